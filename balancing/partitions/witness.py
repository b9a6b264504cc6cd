"""The witness: a few of the data's rows, which between them show every arm, every level and every column's gaps.

Each partition is read with the witness's rows ahead of its own. So it gets the same terms as the others, whichever
levels it lacks, and the checks that a frame in memory gets. A formula or a declaration that depends on other rows
betrays itself too, because it gives the witness's rows different numbers in different partitions.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import covariates as terms
from balancing.data.code import Code
from balancing.data.columns import is_category, numbers_in
from balancing.data.convert import factorized
from balancing.data.formula import Product, Source
from balancing.data.frame import column
from balancing.data.treatment import read_treatment
from balancing.errors import DataError, silenced
from balancing.support.arrays import Array
from balancing.support.limits import MAX_ARMS, MAX_LEVELS, MAX_TERMS

FEW_VALUES = 400  # of a column that only a formula's code reads, which may make a level of each
MANY_ROWS = 5000  # up to which the partitions' rows are only put together, since sifting them costs more


def as_numbers(series: pd.Series, as_factor: bool) -> Array | None:
    """A column's numbers, or None if it is not read as numbers. Any fault is raised later, when the witness is read."""
    try:
        return None if as_factor else numbers_in(series, series.name)
    except DataError:
        return None


@dataclass(frozen=True, eq=False)
class Witness:
    """Rows that stand for some partitions. The sum of two witnesses stands for the partitions of both."""

    rows: pd.DataFrame
    treatment: Hashable
    products: list[Product]
    are_margins: bool  # whether each product is a margin of the target
    gaps: frozenset[Hashable]  # the columns that have missing values
    many: frozenset[Hashable] = frozenset()  # the columns that have too many levels to show

    def __add__(self, other: "Witness") -> "Witness":
        rows = joined(self.rows, other.rows)
        both = replace(self, rows=rows, gaps=self.gaps | other.gaps, many=self.many | other.many)
        return both.reduced() if len(rows) > MANY_ROWS else both

    def reduced(self) -> "Witness":
        """The witness with only the rows that it needs."""
        if not len(frame := self.rows):
            return self
        series = {each: column(frame, each.label, "covariate") for each in terms.sources_of(self.products)}
        numbers = {source: as_numbers(own, source.as_factor) for source, own in series.items()}
        codes = {source: factorized(series[source])[0] + 1 for source, values in numbers.items() if values is None}
        arms = np.zeros(len(frame), dtype=np.int8)
        if self.treatment is not None:
            codes[Source(self.treatment)] = arms = _arm_codes(column(frame, self.treatment, "treatment"))
        many = self.many | {source.label for source, own in codes.items() if own.max() > MAX_LEVELS}
        arms = arms if arms.max() <= 2 * MAX_ARMS else 0 * arms

        # In each arm: a row of each level, and of each cell of crossed factors.
        direct = {*itertools.chain(*self.products), Source(self.treatment)}
        chosen: list[Any] = [
            (_firsts(own) if own is arms else _firsts(arms, own))[: None if source in direct else FEW_VALUES]
            for source, own in codes.items()
        ]
        chosen += [_firsts(arms, *(codes[each] for each in crossed)) for crossed in self._crossings(codes)]
        # Of the numbers that a formula's code reads: the first distinct values, and the two ends.
        code = tuple(part for part in itertools.chain(*self.products) if type(part) is Code)
        plain = {source: values for source, values in numbers.items() if values is not None}
        for source in set(terms.sources_of([code])) & set(plain):
            finite = np.nan_to_num(values := plain[source], nan=np.nanmedian(values[:1000]))
            chosen += [_firsts(pd.factorize(values)[0] + 1)[:FEW_VALUES], [finite.argmin(), finite.argmax()]]
        # In each arm: enough ordinary rows for no column to seem constant, or a combination of the others.
        ordinary = min(32 + 2 * len(plain), 1000)
        for rows in filter(len, (np.flatnonzero(arms == arm) for arm in range(int(arms.max()) + 1))):
            chosen.append(some := rows[np.unique(np.linspace(0, len(rows) - 1, ordinary).astype(int))])
            chosen += [list(_varied(values, rows, some)) for values in plain.values()]
        # A gap in each numeric column that has one. A factor's gaps are one of its levels.
        chosen += [[np.isfinite(values).argmin()] for source, values in plain.items() if source.label in self.gaps]
        positions = np.unique(np.concatenate(chosen).astype(int))
        return replace(self, rows=frame.iloc[positions], many=many)

    def _crossings(self, codes: dict[Source, Array]) -> Iterator[list[Source]]:
        """The factors whose cells matter: those of a product, and those of any two margins, which may overlap."""
        factors = [
            [part for part in product if isinstance(part, Source) and part in codes] for product in self.products
        ]
        yield from (each for each in factors if len(each) > 1)
        if self.are_margins:
            yield from (first + second for first, second in itertools.combinations(filter(None, factors), 2))


def _arm_codes(series: pd.Series) -> Array:
    """A code for each row's arm, and 0 for none. Each spelling of an arm has its own code."""
    return (read_treatment(series, series.name).values if series.dtype.kind in "biuf" else factorized(series)[0]) + 1


def _firsts(*codes: Array) -> Array:
    """The first row of each combination of some codes. The head of the table usually has them all, so it goes first."""
    most = math.prod(int(own.max()) - int(own.min()) + 1 for own in codes)
    for rows in slice(10_000), slice(None):
        cells = np.zeros(len(codes[0][rows]), dtype=np.int64)
        for own in codes:
            cells = pd.factorize(cells * (int(own.max()) + 1) + own[rows])[0]
        if cells.max() + 1 == most:
            break
    return np.flatnonzero(np.diff(np.maximum.accumulate(cells), prepend=-1))[: MAX_TERMS * 2]


def _varied(values: Array, rows: Array, some: Array) -> Iterator[int]:
    """Rows to add to `some` until they show three values, if `rows` do. A rare flag must not pass for a constant."""
    seen = list(np.unique(values[some][np.isfinite(values[some])]))
    while len(seen) < 3 and (others := np.isfinite(own := values[rows]) & ~np.isin(own, seen)).any():
        seen.append(own[first := others.argmax()])
        yield rows[first]


def joined(first: pd.DataFrame, second: pd.DataFrame, labels: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """Two frames, one under the other, with their categories united. With `labels`: those columns, and a new index."""
    if labels is not None:
        columns = {each: _under(first[each], second[each]) for each in labels}
        return pd.DataFrame(columns, copy=False)
    if not (len(first) and len(second)):
        return first if len(first) else second
    if not first.columns.equals(second.columns):
        raise DataError(f"The partitions differ in their columns: {list(first)} and {list(second)}.")
    pairs = zip(first.items(), second.items(), strict=True)
    whole = pd.DataFrame({place: _under(a, b) for place, ((_, a), (_, b)) in enumerate(pairs)}, copy=False)
    whole.columns, whole.index = first.columns, first.index.append(second.index)
    return whole


def _under(first: pd.Series, second: pd.Series) -> Any:
    if not len(second):
        return first.reset_index(drop=True)
    if first.dtype == second.dtype and isinstance(first.dtype, np.dtype) and first.dtype.kind in "biuf":
        return np.concatenate([first.to_numpy(), second.to_numpy()])
    if first.dtype != second.dtype and is_category(first) and is_category(second):
        categories = pd.Index(list(dict.fromkeys([*first.cat.categories, *second.cat.categories])), tupleize_cols=False)
        first, second = first.cat.set_categories(categories), second.cat.set_categories(categories)
    elif first.dtype != second.dtype:  # a partition in which a column is wholly missing may give it any type
        if second.isna().all():
            second = first.iloc[:0].reset_index(drop=True).reindex(range(len(second)))
        elif first.isna().all():
            first = second.iloc[:0].reset_index(drop=True).reindex(range(len(first)))
    with silenced():
        return pd.concat([first, second], ignore_index=True)
