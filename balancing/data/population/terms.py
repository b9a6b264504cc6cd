"""The terms of a target that is given by figures, each with the mean that it should have."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import covariates as terms
from balancing.data.columns import Column, Term
from balancing.data.covariates import MISSING, Recipe
from balancing.data.formula import Product, Source
from balancing.data.frame import column, find, has_column
from balancing.data.population.cells import Cells, as_level
from balancing.data.population.figures import Total, rescaling_notes, totals_of
from balancing.data.population.margins import EXACT, Margin, Margins
from balancing.data.population.medians import HALF
from balancing.data.population.summaries import is_margin, summary_recipes
from balancing.data.population.tables import Figures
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


def entries_of(frame: pd.DataFrame, target: Figures) -> list[Entry]:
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
        as_factor = len(labels) > 1 or is_margin(given, first)
        entries[columns] = Entry(key, tuple(Source(label, as_factor) for label in labels), given)
    return list(entries.values())


def chosen(frame: pd.DataFrame, entries: list[Entry], covariates: Any, may_omit: bool = False) -> list[Entry]:
    """The entries whose columns the covariates name, in their order and spelling."""
    products = terms.specify(frame, covariates, None)
    read = [terms.columns_of(frame, [entry.sources]) for entry in entries]
    if not all(_is_plain(frame, product, read) for product in products):
        raise DataError("A target of means needs plain columns as covariates. Add the formula's terms as columns.")
    named = {find(frame.columns, label): label for label in terms.labels_of(products)}
    pairs = [pair for pair in zip(entries, read, strict=True) if not may_omit or pair[1] <= set(named)]
    if odd := set(named) ^ set().union(*(columns for _, columns in pairs)):
        raise DataError(
            "The target and the covariates must name the same columns, but only one has "
            f"{listing(named.get(label, label) for label in sorted(odd, key=str))}."
        )
    rank = {label: place for place, label in enumerate(named)}
    pairs.sort(key=lambda pair: min(rank[label] for label in pair[1]))
    return [entry if len(columns) > 1 else Entry(named[next(iter(columns))], *entry[1:]) for entry, columns in pairs]


def _is_plain(frame: pd.DataFrame, product: Product, read: list[frozenset[Hashable]]) -> bool:
    """Whether a product is one column, or crosses columns that the target crosses too."""
    is_crossed = len(product) == 1 or any(terms.columns_of(frame, [product]) <= columns for columns in read)
    return is_crossed and all(isinstance(part, Source) for part in product)


def encode(
    rows: Selection, entries: list[Entry], keep: bool, missing: str
) -> tuple[list[Recipe], Margins, list[Recipe]]:
    """The entries' terms with their targets, on the rows that are left in use; the margins; and the medians' bounds."""
    columns, gaps, _ = rows.read([entry.sources for entry in entries], missing)
    tables = [entry for entry in entries if entry.sources[0].as_factor]
    cells = {entry.key: Cells.of(entry.key, [columns[source] for source in entry.sources]) for entry in tables}
    check_columns(ENCODING, rows.size, sum(len(each.parts) for each in cells.values()), FEWER)
    listed = {key: cells[key].listed(given, [each in gaps for each in sources]) for key, sources, given in tables}
    totals = totals_of({key: list(figures.values()) for key, figures in listed.items()})
    recipes, bounds, margins, codes = list[Recipe](), list[Recipe](), [], []

    def unlist(key: Hashable, level: str, mask: Array) -> None:
        """Give some rows a margin of their own, in which the target lists only the other rows."""
        margins.append(Margin(key, [None, level], np.array([1.0, 0.0]), np.array([False, True])))
        codes.append(mask.view(np.int8))
        recipes.append(Recipe(Term(f"{key}[{level}]", key, level), ((mask, None),)))

    for key, (source, *_), given in entries:
        if key in cells:
            margins.append(margin := _margin(rows.frame, cells[key], list(listed[key]), totals[key]))
            codes.append(cells[key].codes)
            recipes += _cell_recipes(cells[key], margin)
            continue
        own, tied = summary_recipes(key, given, _numbers(columns[source]), mask := gaps.get(source))
        recipes, bounds = recipes + own, bounds + tied
        if mask is not None:
            unlist(key, MISSING, mask)
    recipes = recipes or [each for each in bounds if np.average(each.parts[0][0], weights=rows.weights) > HALF]
    if not recipes:  # the sample has the medians already. A study needs a term, so the ties keep their own share
        (above, below), keep = bounds[:2], True
        unlist(above.term.column, TIED, ~(above.parts[0][0] | below.parts[0][0]))
    found = Margins.of(margins, codes, keep)
    rows.notes += rescaling_notes(totals) + (_keeping_notes(found, codes) if found.keeps else [])
    return _with_targets(recipes, found, codes, rows), found, bounds


def _with_targets(recipes: list[Recipe], margins: Margins, codes: list[Array], rows: Selection) -> list[Recipe]:
    """The recipes, with a target for each cell's term too. Adds a note if reconciling moved any share."""
    own, in_sample = [each.term for each in recipes], _shares(margins, codes, rows.weights) if margins.keeps else {}
    shares = np.array([in_sample.get((term.column, term.level), 0) for term in own])
    given = np.array([recipe.mean for recipe in recipes], dtype=float)
    means = margins.means(own, shares, given)
    moves = np.abs(means - replace(margins, overlaps=()).means(own, shares, given)) if margins.overlaps else 0 * means
    if moved := dict.fromkeys(term.column for term in itertools.compress(own, moves > EXACT)):
        rows.notes.append(
            f"the margins {listing(moved)} were made to agree, which moved no share by more than {moves.max():.2g}"
        )
    return [replace(recipe, mean=mean) for recipe, mean in zip(recipes, means.tolist(), strict=True)]


def _numbers(found: Column) -> Array:
    if found.levels is not None:
        raise DataError(
            f"{found.label!r} is a factor, so its target must map levels to shares. It has {listing(found.levels)}."
        )
    return found.values


def _margin(frame: pd.DataFrame, cells: Cells, places: list[int], total: Total) -> Margin:
    """`places` has the cell of each of the total's shares."""
    listed, is_unlisted = np.zeros(len(cells.parts)), np.ones(len(cells.parts), dtype=bool)
    listed[places], is_unlisted[places] = total.shares, False
    columns = tuple(find(frame.columns, each.label) for each in cells.columns)
    levels = [*map(cells.levels, cells.parts)]
    return Margin(cells.key, [*map(as_level, levels)], listed, is_unlisted, columns, levels, total.rounding)


def _cell_recipes(cells: Cells, margin: Margin) -> list[Recipe]:
    labels = [each.label for each in cells.columns] if len(cells.columns) > 1 else [cells.key]
    names = (":".join(map("{}[{}]".format, labels, cell)) for cell in margin.cells)
    pairs = enumerate(zip(names, margin.levels, strict=True))
    return [Recipe(Term(name, margin.key, level), ((cells.codes, code),)) for code, (name, level) in pairs]


def _shares(margins: Margins, codes: list[Array], weights: Array | None) -> dict[tuple[Hashable, Hashable], float]:
    """The sample's share of each cell."""
    found: dict[tuple[Hashable, Hashable], float] = {}
    for margin, own in zip(margins.each, codes, strict=True):
        totals = np.bincount(own, weights, len(margin.levels))
        found |= {(margin.key, level): share for level, share in zip(margin.levels, totals / totals.sum(), strict=True)}
    return found


def _keeping_notes(margins: Margins, codes: list[Array]) -> list[str]:
    return [
        f"kept at their share of the sample: {counted(np.count_nonzero(margin.is_unlisted[own]), 'row')} with "
        f"{listing(itertools.compress(margin.levels, margin.is_unlisted))} for {margin.key!r}"
        for margin, own in zip(margins.each, codes, strict=True)
        if margin.is_unlisted.any()
    ]
