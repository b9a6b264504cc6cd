"""From a partition to its block, in two steps.

The `Encoder` runs the design on the witness and the partition together, which gives `Raw` terms in the user's units.
Once a pass has measured these, the `Scaler` standardises them.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Term
from balancing.data import covariates as terms
from balancing.data.code import Code
from balancing.data.coding import coded_levels
from balancing.data.columns import Column
from balancing.data.convert import with_plain_columns
from balancing.data.covariates import Recipe
from balancing.data.formula import Source
from balancing.data.frame import column, find
from balancing.data.moments import Moments
from balancing.data.population.prepare import TARGET
from balancing.data.sample import Sample
from balancing.data.scaling import BLOCK, Scaling, measure, scaled_levels
from balancing.data.selection import Selection
from balancing.data.study import assemble
from balancing.designs import Design
from balancing.errors import DataError, refuse_spread
from balancing.partitions.block import Block, made_up_weights
from balancing.partitions.census import Table, taken
from balancing.partitions.witness import as_numbers, joined
from balancing.support.arrays import Array, chunks
from balancing.support.bases import Part
from balancing.support.coded import Coded
from balancing.support.limits import ENCODING, FEWER, MAX_TERMS, check_matrix

FILLER = "<in use>"  # a column that keeps a row with no covariates from seeming wholly empty
AS_COLUMNS = "Add the terms that you want as columns, with the same type in every partition."


@dataclass(frozen=True, eq=False)
class Raw:
    """A block in the user's units. The last three fields are those of a `Block`.

    `levels` has the terms that are kept as codes. `recipes` has, by its place, how to write each other term, and
    `order` is the order of the rows that they are written in.
    """

    sample: Sample
    terms: list[Term]
    recipes: dict[int, Recipe]
    order: Array
    levels: Coded | None
    borrowed: Mapping[Hashable, int] = field(default_factory=dict)
    index: Any = None
    places: Array | None = None

    def own(self, group: Hashable) -> slice:
        """A group's rows without the witness's. A target of means is one row, which every partition has as its own."""
        rows, is_means = self.sample.groups[group], group == TARGET and not self.sample.target.has_rows
        return slice(rows.start + self.borrowed[group] * (not is_means), rows.stop)

    def columns(self) -> Iterator[Array]:
        """The recipes' columns, a few at a time in one buffer: fresh memory costs more than writing them again."""
        recipes, width = list(self.recipes.values()), max(1, BLOCK // self.sample.size)
        buffer = np.empty((self.sample.size, min(width, len(recipes))), order="F")
        for some in chunks(len(recipes), width):
            for place, recipe in enumerate(recipes[some]):
                recipe.write(self.order, buffer[:, place])
            yield buffer[:, : len(recipes[some])]

    def moments(self) -> dict[Hashable, Moments]:
        """By group that has rows of its own here, the moments of the terms on those rows."""
        parts, s = self.levels.parts if self.levels else (), self.sample.weights
        spans = {group: rows for group in self.sample.groups if (rows := self.own(group)).stop > rows.start}
        found: dict[Hashable, list[Moments]] = {group: [] for group in spans}
        pieces: Iterator[Any] = itertools.chain(self.columns(), parts)
        for piece in pieces:
            for group, rows in spans.items():
                own = replace(piece, basis=piece.basis[rows]) if isinstance(piece, Part) else piece[rows]
                found[group].append(measure(own, None if s is None else s[rows]))
        order = np.argsort(np.concatenate([list(self.recipes), *(part.columns for part in parts)]))
        return {group: Moments.beside(each, order) for group, each in found.items()}

    def signature(self) -> Array:
        """By term: a checksum of its values in the witness's rows, and one of their sizes, to judge the first by."""
        spans = self.sample.groups.items()
        rows = np.concatenate([span.start + np.arange(self.borrowed[group]) for group, span in spans])
        marks, found, values = made_up_weights(len(rows)), np.zeros((2, len(self.terms))), np.empty(len(rows))
        if self.levels is not None:
            found += [marks @ self.levels[rows], marks @ self.levels[rows].bound()]
        for place, recipe in (each for each in self.recipes.items() if not isinstance(each[1], _InPlace)):
            recipe.write(self.order[rows], values)
            found[:, place] = marks @ values, marks @ np.abs(values)
        return found


@dataclass(frozen=True, kw_only=True)
class _InPlace(Recipe):
    """A numeric column, read where it lies in the partition. `shown` are the witness's values, for the rows `at`."""

    own_order: Array
    at: Array
    shown: Array

    def write(self, order: Array, out: Array) -> None:
        if len(self.parts[0][0]):
            super().write(self.own_order, out)
        out[self.at] = self.shown


@dataclass
class _PartRows(Selection):
    """Gaps are filled with the whole table's means, and the terms are left in the user's units."""

    fills: Mapping[Hashable, float] = field(default_factory=dict)

    def mean(self, column: Column, seen: Array) -> float:
        return self.fills[column.label]

    def built(self, sample: Sample, recipes: list[Recipe], order: Array) -> Any:
        levels = coded_levels(recipes, order)
        coded = {place for part in (levels.parts if levels else ()) for place in part.columns.tolist()}
        dense = {place: recipe for place, recipe in enumerate(recipes) if place not in coded}
        advice = f"{FEWER} If only the memory is over its limit, use smaller partitions."
        check_matrix(ENCODING, sample.size, len(dense), advice, MAX_TERMS)
        return Raw(sample, terms.named_apart([recipe.term for recipe in recipes]), dense, order, levels)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Gives any partition's raw terms. Each mapping but `fills` is by table: the "data", and perhaps the "target".

    Attributes:
        witnesses: The witness's rows.
        leaves_out: Whether any row is not in use.
        units: What multiplies the table's weights. Empty if no table has weights.
        fills: By column, the mean that fills its gaps.
        size: The rows in use, of all tables.
        plain: The numeric columns that are each one term, and have no gaps to fill.
        shown: The witness alone, as it is encoded.
    """

    design: Design
    covariates: Any
    tables: Mapping[str, Table]
    witnesses: Mapping[str, pd.DataFrame]
    leaves_out: Mapping[str, bool]
    units: Mapping[str, float]
    fills: Mapping[Hashable, float]
    size: int
    plain: Sequence[Hashable]
    shown: Raw | None = None

    def raw(self, name: str, partition: pd.DataFrame) -> Raw:
        """The terms of a partition of the table `name`. Raises if they differ from the witness's."""
        table, partition = self.tables[name], with_plain_columns(partition.copy(deep=False))
        places = table.in_use(partition) if self.leaves_out[name] and len(partition) else None
        own, frames = partition if places is None else taken(partition, places), {}
        # To copy the plain columns under the witness would cost as much as all the rest. So the design sees flags.
        plain = {label: values for label in self.plain if _is_plain(values := column(own, label, "covariate"))}
        for each, witness in self.witnesses.items():
            copied = dict.fromkeys(find(witness.columns, label) for label in table.labels if label not in plain)
            frame = joined(witness, own if each == name else witness.iloc[:0], list(copied))
            flags = np.ones(len(witness) + len(own) * (each == name), dtype=bool)
            stand_ins = dict.fromkeys([*(find(witness.columns, label) for label in plain), FILLER], flags)
            frames[each] = pd.DataFrame(dict(frame.items()) | stand_ins, copy=False)
        design: Any = self.design
        if "target" in frames:
            design = replace(design, target=frames["target"])
        rows = _PartRows(frames["data"], among=self.size, fills=self.fills)
        try:
            raw: Raw = design.study(rows, self.covariates, None, table.missing)
            raw = replace(raw, sample=design.adopt(raw.sample))
        except DataError as error:  # a formula's count is only of these rows
            error.args = (re.sub(r"(?<=undefined in )[\d,]+ rows?", "some rows", str(error)),)
            raise

        sample, weights = raw.sample, None
        ahead = len(self.witnesses[name]) + len(frames["data"]) * (name == "target")
        self._restore(plain, raw, ahead, len(own))
        if self.units:
            given, weights = table.weights_in(own), np.ones(sample.size)
            weights[ahead : ahead + len(own)] = self.units[name] * (1 if given is None else given)
            weights = weights[sample.positions]
        borrowed = (self.shown or raw).sample.groups
        raw = replace(
            raw,
            sample=replace(sample, frame=pd.DataFrame(), weights=weights),
            borrowed={group: span.stop - span.start for group, span in borrowed.items()},
            index=partition.index,
            places=places,
        )
        self._check_alike(raw)
        return raw

    def _restore(self, plain: dict[Hashable, pd.Series], raw: Raw, ahead: int, count: int) -> None:
        """Put the plain columns in place of their flags. The design saw `count` own rows, after `ahead` others."""
        own_order = raw.order - ahead
        at = np.flatnonzero((own_order < 0) | (own_order >= count))  # the witnesses' rows
        own_order[at] = 0
        shown_order = np.where(raw.order[at] < ahead, raw.order[at], raw.order[at] - count)
        for place, term in ((place, each.term) for place, each in raw.recipes.items() if each.term.column in plain):
            shown = np.concatenate([column(each, term.column, "covariate") for each in self.witnesses.values()])
            parts = ((plain[term.column].to_numpy(), None),)
            raw.recipes[place] = _InPlace(term, parts, own_order=own_order, at=at, shown=shown[shown_order])

    def check_terms(self) -> None:
        """Refuse a formula's code if a row's value depends on other rows.

        We try it on the witness beside many copies of its extreme rows, and beside itself in reverse.
        """
        witness, products = self.witnesses["data"], self.tables["data"].products
        if not (code := tuple(part for part in itertools.chain(*products) if isinstance(part, Code))):
            return
        columns = (as_numbers(column(witness, label, "covariate"), False) for label in terms.labels_of([code]))
        numbers = [np.where(np.isfinite(each), each, np.nan) for each in columns if each is not None]
        for end in (np.nanargmin, np.nanargmax):
            ends = [end(each) for each in numbers if not np.isnan(each).all()]
            self.raw("data", witness.iloc[np.resize(ends, 3 * len(witness)) if ends else []])
        raw, count = self.raw("data", witness.iloc[::-1]), len(witness)
        for recipe in (each for each in raw.recipes.values() if not isinstance(each, _InPlace)):
            for values, _ in recipe.parts:
                if not np.allclose(values[:count], values[count : 2 * count][::-1], rtol=1e-9, atol=0):
                    raise _refuse_term(recipe.term)

    def _check_alike(self, raw: Raw) -> None:
        """A partition must have the witness's terms, and give the witness's rows the values that they have alone."""
        if (shown := self.shown) is None:
            return
        known = {term.name for term in shown.terms}
        if [term.name for term in raw.terms] != [term.name for term in shown.terms]:
            odd = next((term for term in raw.terms if term.name not in known), shown.terms[0])
            raise refuse_spread(f"The covariate {odd.column!r}, whose terms differ between partitions,", AS_COLUMNS)
        if any(isinstance(part, Code) for part in itertools.chain(*self.tables["data"].products)):
            (found, _), (expected, sizes) = raw.signature(), shown.signature()
            for term in itertools.compress(raw.terms, np.abs(found - expected) > 1e-9 * sizes):
                raise _refuse_term(term)

    def frame(self, name: str, block: Block, partition: pd.DataFrame) -> pd.DataFrame:
        """All the columns of a block's rows, for a declaration that reads them."""
        own = with_plain_columns(partition.copy(deep=False)) if name == "data" else partition.iloc[:0]
        return joined(self.witnesses["data"], own if block.places is None or not len(own) else taken(own, block.places))


def _refuse_term(term: Term) -> DataError:
    return refuse_spread(f"The term {term.column!r}, whose value in a row depends on other rows,", AS_COLUMNS)


def _is_plain(series: pd.Series) -> bool:
    return isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"


def plain_columns(table: Table, witnesses: Mapping[str, pd.DataFrame], gaps: Collection[Hashable]) -> list[Hashable]:
    """The numeric columns that are each one term, are in no other term, and have no gaps to fill."""
    if table.are_margins:
        return []
    columns = witnesses["data"].columns
    uses = Counter(find(columns, label) for each in table.products for label in terms.labels_of([each]))
    alone = (part for part, *others in table.products if not others and isinstance(part, Source) and not part.as_factor)
    return [
        label
        for label in (each.label for each in alone)
        if uses[find(columns, label)] == 1
        and (label not in gaps or table.missing == "drop")
        and all(_is_plain(column(each, label, "covariate")) for each in witnesses.values())
    ]


@dataclass(frozen=True, eq=False)
class Scaler:
    """Turns raw terms into a block. By group, `counts` has the whole study's rows, and `totals` their raw weight."""

    terms: list[Term]
    scaling: Scaling
    counts: Mapping[Hashable, int]
    totals: Mapping[Hashable, float]

    def block(self, raw: Raw) -> Block:
        scaling, sample = self.scaling, raw.sample
        numbers = np.empty((sample.size, 1 + len(raw.recipes)), order="F")
        dense = np.array(list(raw.recipes), dtype=int)
        for values, (place, recipe) in zip(numbers.T[1:], raw.recipes.items(), strict=True):
            recipe.write(raw.order, values)
            values -= scaling.centre[place]
            values *= 1 / scaling.scale[place]
        parts, shift = [], np.append(1.0, np.zeros(len(self.terms)))
        for part in raw.levels.parts if raw.levels else ():
            table, shift[1 + part.columns] = scaled_levels(part, scaling.keep(part.columns))
            parts.append(Part(part.basis, table, 1 + part.columns))
        mean = sum(self.totals.values()) / sum(self.counts.values())
        totals = {group: total / mean for group, total in self.totals.items()}
        if sample.weights is not None:
            weights = sample.weights / mean
            for group, rows in sample.groups.items():
                made_up = made_up_weights(raw.borrowed[group]) * totals[group] / self.counts[group]
                weights[rows.start : rows.start + len(made_up)] = made_up
            sample = replace(sample, weights=weights)
        study = assemble(sample, self.terms, scaling, numbers, dense, raw.levels, parts, shift)
        own = {name: getattr(raw, name) for name in ("borrowed", "index", "places")}
        return Block(**vars(study), **own, counts=self.counts, totals=totals)
