"""The terms of a target that is given by figures, each with the mean that it should have."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA, TableReader
from balancing.data.columns import Term
from balancing.data.covariates import specify
from balancing.data.encoder import MISSING
from balancing.data.formula import Product, Source, columns_of, labels_of
from balancing.data.frame import column, find, has_column
from balancing.data.population.cells import Cells, as_level
from balancing.data.population.figures import COUNTS, Total, rescaling_notes, totals_of
from balancing.data.population.margins import EXACT, Margin, Margins, grouped
from balancing.data.population.medians import HALF
from balancing.data.population.summaries import is_margin, summary_recipes
from balancing.data.population.tables import Figures
from balancing.data.profile import Mean
from balancing.data.recipes import Encoded, Feature, Filled, Recipe
from balancing.data.selection import Selection
from balancing.errors import DataError, counted, listing
from balancing.support.arrays import Array
from balancing.support.limits import ENCODING, FEWER, check_columns

TIED = "at the median"


class Entry(NamedTuple):
    """One key of the target: the columns that it reads, and its figures as they were given."""

    key: Hashable
    sources: tuple[Source, ...]
    given: Any


def entries_of(rows: Selection, target: Figures) -> list[Entry]:
    frame = rows.frame
    check_columns(ENCODING, len(frame), len(target), FEWER)
    entries: dict[frozenset[Hashable], Entry] = {}
    for key, given in target.items():
        labels = key if isinstance(key, tuple) and key and not has_column(frame, key) else (key,)
        first, *_ = (column(frame, label, "target's variable") for label in labels)
        columns = frozenset(find(frame.columns, label) for label in labels)
        if len(columns) < len(labels):
            raise DataError(f"The target's margin {key!r} crosses a column with itself.")
        if columns in entries:
            raise DataError(f"The target gives {entries[columns].key!r} twice. Keep the one that you mean.")
        if len(labels) > 1 and not isinstance(given, Mapping | pd.Series | pd.DataFrame):
            raise DataError(f"The target of {key!r} crosses columns, so it must map tuples of levels to shares.")
        levels = partial(rows.levels_of, TableReader([(Source(labels[0], as_factor=True),)], "raise"))
        as_factor = len(labels) > 1 or is_margin(given, first.dtype, levels)
        entries[columns] = Entry(key, tuple(Source(label, as_factor) for label in labels), given)
    return list(entries.values())


def chosen(frame: pd.DataFrame, entries: list[Entry], covariates: Any, may_omit: bool = False) -> list[Entry]:
    """The entries whose columns the covariates name, in their order and spelling."""
    products = specify(frame, covariates, None)
    read = [columns_of(frame, [entry.sources]) for entry in entries]
    if not all(_is_plain(frame, product, read) for product in products):
        raise DataError("A target of means needs plain columns as covariates. Add the formula's terms as columns.")
    named = {find(frame.columns, label): label for label in labels_of(products)}
    pairs = [pair for pair in zip(entries, read, strict=True) if not may_omit or pair[1] <= set(named)]
    odd = set(named) ^ set().union(*(columns for _, columns in pairs))
    if odd:
        raise DataError(
            "The target and the covariates must name the same columns, but only one has "
            f"{listing(named.get(label, label) for label in sorted(odd, key=str))}."
        )
    rank = {label: place for place, label in enumerate(named)}
    pairs.sort(key=lambda pair: min(rank[label] for label in pair[1]))
    return [entry if len(columns) > 1 else Entry(named[next(iter(columns))], *entry[1:]) for entry, columns in pairs]


def _is_plain(frame: pd.DataFrame, product: Product, read: list[frozenset[Hashable]]) -> bool:
    """Whether a product is one column, or crosses columns that the target crosses too."""
    is_crossed = len(product) == 1 or any(columns_of(frame, [product]) <= columns for columns in read)
    return is_crossed and all(isinstance(part, Source) for part in product)


def fit_figures(rows: Selection, entries: list[Entry], keep: bool) -> tuple[list[Recipe], Margins, list[Recipe]]:
    """The entries' terms with their targets, the margins, and the bounds of the medians that have ties."""
    columns, profile = rows.encoder.columns, rows.profiles[DATA]
    tables = [entry for entry in entries if entry.sources[0].as_factor]
    cells = {key: Cells.of(key, sources, columns, profile) for key, sources, _ in tables}
    check_columns(ENCODING, rows.size, sum(len(each.parts) for each in cells.values()), FEWER)
    listed = {key: cells[key].listed(given) for key, _, given in tables}
    totals = totals_of({key: list(figures.values()) for key, figures in listed.items()})
    recipes: list[Recipe] = []
    bounds: list[Recipe] = []
    margins: list[Margin] = []
    features: list[Feature] = []  # for each margin, what gives each row's cell

    def unlist(key: Hashable, level: str, mask: Feature) -> None:
        """Give some rows a margin of their own, in which the target lists only the other rows."""
        margins.append(Margin(key, [None, level], np.array([1.0, 0.0]), np.array([False, True])))
        features.append(mask)
        recipes.append(Recipe(Term(f"{key}[{level}]", key, level), ((mask, None),)))

    for key, (source, *_), given in entries:
        if key in cells:
            margins.append(_margin(rows.frame, cells[key], list(listed[key]), totals[key]))
            features.append(cells[key])
            recipes += _cell_recipes(cells[key], margins[-1])
            continue
        own, tied = summary_recipes(key, given, source, rows)
        recipes += own
        bounds += tied
        if columns[source].is_filled:
            unlist(key, MISSING, Filled(source))
    if not recipes:
        recipes += [each for each in bounds if rows.total(partial(_mean_of, each.parts[0][0])).value > HALF]
    if not recipes:  # the sample has the medians already. A study needs a term, so the ties keep their own share
        above, below = bounds[:2]
        unlist(above.term.column, TIED, Neither(above.parts[0][0], below.parts[0][0]))
        keep = True

    keeps = keep and any(margin.is_unlisted.any() for margin in margins)
    groupings = rows.total(partial(_grouped, margins, features, keeps)) if len(tables) > 1 else {}
    found = Margins.of(margins, groupings, keeps)
    rows.notes += rescaling_notes(totals)
    in_sample: dict[tuple[Hashable, Hashable], float] = {}
    if keeps:
        counts, weights = rows.total(partial(_cell_totals, margins, features))
        rows.notes += _keeping_notes(margins, counts)
        for margin, own_weights in zip(margins, weights, strict=True):
            shares = own_weights / own_weights.sum()
            in_sample |= {(margin.key, level): share for level, share in zip(margin.levels, shares, strict=True)}
    return _with_targets(recipes, found, in_sample, rows.notes), found, bounds


@dataclass(frozen=True, eq=False)
class Neither:
    """Whether a row is neither above a median nor below it."""

    above: Feature
    below: Feature

    def __call__(self, rows: Encoded) -> Array:
        return ~(rows[self.above] | rows[self.below])


def _mean_of(feature: Feature, rows: Encoded) -> Mean:
    return Mean.of(rows[feature], rows.weights)


def _codes(features: list[Feature], rows: Encoded) -> list[Array]:
    """Each row's cell in each margin. A mask has the two cells 0 and 1."""
    found = (rows[feature] for feature in features)
    return [values.view(np.int8) if values.dtype == bool else values for values in found]


def _grouped(margins: list[Margin], features: list[Feature], keeps: bool, rows: Encoded) -> Any:
    return grouped(margins, _codes(features, rows), keeps)


def _cell_totals(margins: list[Margin], features: list[Feature], rows: Encoded) -> tuple[tuple[Array, ...], ...]:
    """By margin, each cell's number of rows; and then by margin, its weight."""
    pairs = list(zip(margins, _codes(features, rows), strict=True))
    counts = tuple(np.bincount(codes, minlength=len(margin.levels)) for margin, codes in pairs)
    return counts, tuple(np.bincount(codes, rows.weights, len(margin.levels)) for margin, codes in pairs)


def _with_targets(
    recipes: list[Recipe], margins: Margins, in_sample: Mapping[tuple[Hashable, Hashable], float], notes: list[str]
) -> list[Recipe]:
    """The recipes, with a target for each cell's term too. Adds a note if reconciling moved any share."""
    own = [each.term for each in recipes]
    shares = np.array([in_sample.get((term.column, term.level), 0) for term in own])
    given = np.array([recipe.mean for recipe in recipes], dtype=float)
    means = margins.means(own, shares, given)
    moves = np.abs(means - replace(margins, overlaps=()).means(own, shares, given)) if margins.overlaps else 0 * means
    moved = dict.fromkeys(term.column for term in itertools.compress(own, moves > EXACT))
    if moved:
        notes.append(
            f"the margins {listing(moved)} were made to agree, which moved no share by more than {moves.max():.2g}"
        )
    return [replace(recipe, mean=mean) for recipe, mean in zip(recipes, means.tolist(), strict=True)]


def _margin(frame: pd.DataFrame, cells: Cells, places: list[int], total: Total) -> Margin:
    """`places` has the cell of each of the total's shares."""
    listed, is_unlisted = np.zeros(len(cells.parts)), np.ones(len(cells.parts), dtype=bool)
    listed[places], is_unlisted[places] = total.shares, False
    columns = tuple(find(frame.columns, each.label) for each in cells.columns)
    levels = [*map(cells.levels, cells.parts)]
    people = total.sum if total.kind == COUNTS else None
    return Margin(cells.key, [*map(as_level, levels)], listed, is_unlisted, columns, levels, total.rounding, people)


def _cell_recipes(cells: Cells, margin: Margin) -> list[Recipe]:
    labels = [each.label for each in cells.columns] if len(cells.columns) > 1 else [cells.key]
    names = (":".join(map("{}[{}]".format, labels, cell)) for cell in margin.cells)
    pairs = enumerate(zip(names, margin.levels, strict=True))
    return [Recipe(Term(name, margin.key, level), ((cells, code),)) for code, (name, level) in pairs]


def _keeping_notes(margins: list[Margin], counts: tuple[Array, ...]) -> list[str]:
    return [
        f"kept at their share of the sample: {counted(own[margin.is_unlisted].sum(), 'row')} with "
        f"{listing(itertools.compress(margin.levels, margin.is_unlisted))} for {margin.key!r}"
        for margin, own in zip(margins, counts, strict=True)
        if margin.is_unlisted.any()
    ]
