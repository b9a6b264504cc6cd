"""The census, which is the first pass: count the rows and what is wrong with them, and gather the witness."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import covariates as terms
from balancing.data.columns import (
    Column,
    check_not_counter,
    is_category,
    may_count_rows,
    read_covariate,
    read_labels,
    read_numbers,
    refuse_levels,
)
from balancing.data.convert import with_plain_columns
from balancing.data.formula import Product, Source
from balancing.data.frame import Found, blank, column, empty_rows, find
from balancing.data.selection import EMPTY, left_out, refuse_weights, weightless
from balancing.data.sentinels import sentinels_in, warn_of_sentinels
from balancing.data.text import folded
from balancing.data.treatment import read_treatment, refuse_arms, refuse_missing
from balancing.errors import DataError, along_with, warn
from balancing.partitions.cluster import Parts
from balancing.partitions.marks import CHANGED, Mark, mark_of
from balancing.partitions.witness import Witness, as_numbers
from balancing.support.arrays import Array
from balancing.support.rows import Ends, added

ADDED = "<series>"  # the column for an outcome, when it is read beside the data
WEIGHTS = "<weights>"  # the column for weights that were not given as one


@dataclass(frozen=True, eq=False)
class Census:
    """What was counted in a partition. The sum of these is the census of the table."""

    rows: int
    empty: int
    bad_weights: Found
    weightless: int
    no_arm: Found
    used: int  # rows that are neither empty nor weightless. The fields below are about these.
    total_weight: float
    weight_ends: Ends
    fractional: int  # weights that are not whole numbers
    gaps: dict[Hashable, int]  # by column, its missing values
    dropped: dict[Hashable, int]  # by arm, the rows that are dropped for their gaps
    fills: dict[Hashable, Array]  # by numeric column: Σ s x and Σ s, where it has a value
    counters: dict[Hashable, Ends]  # by numeric column: its ends, or NaN if it cannot be one that counts the rows
    sentinels: dict[Hashable, dict[float, int]]  # by numeric column: the counts of its likely codes for no answer
    witness: Witness
    marks: list[Mark] = field(default_factory=list)  # of all the partitions, once they are added up

    @property
    def kept(self) -> int:
        return self.used - sum(self.dropped.values())

    def __add__(self, other: "Census") -> "Census":
        return Census(**added(vars(self), vars(other)))

    def reduced(self) -> "Census":
        return replace(self, witness=self.witness.reduced())


@dataclass(frozen=True, eq=False)
class Table:
    """How to read the partitions of the "data", or of the "target". `weights` is the label of a column, or None."""

    name: str
    treatment: Hashable
    products: list[Product]
    weights: Hashable
    missing: str
    are_margins: bool = False
    declared: tuple[Hashable, ...] = ()  # the further columns that a declaration may read
    least: float = 0  # a smaller weight counts as 0

    @property
    def option(self) -> str:
        return "sample_weights" if self.name == "data" else "target_weights"

    @property
    def labels(self) -> list[Hashable]:
        return [self.treatment] * (self.treatment is not None) + terms.labels_of(self.products)

    def marked(self, frame: Any) -> list[Hashable]:
        """All the columns that a row's weight depends on, as the frame spells them.

        Rows that are alike in these have the same weight, so no harm is done if they change places.
        """
        labels = [*self.labels, *[self.weights] * (self.weights is not None), *self.declared]
        return list(dict.fromkeys(find(frame.columns, label) for label in labels))

    def mark(self, frame: pd.DataFrame) -> Mark:
        return mark_of(frame, self.marked(frame))

    def unchanged(self, frame: pd.DataFrame, mark: Mark) -> pd.DataFrame:
        """A partition that was read again. Raises unless it has the `mark` that it had at first."""
        if self.mark(frame) != mark:
            raise DataError(CHANGED)
        return frame

    def weights_in(self, frame: pd.DataFrame) -> Array | None:
        if self.weights is None:
            return None
        s = read_numbers(column(frame, self.weights, self.option, self.name), self.weights, self.option)
        return np.where((s > 0) & (s < self.least), 0, s) if self.least else s

    def in_use(self, frame: pd.DataFrame) -> Array:
        """The positions of a partition's rows that are in use."""
        rows = self._not_empty(frame)
        if (s := self.weights_in(taken(frame, rows))) is not None:
            rows = rows[s > 0]
        if self.missing != "drop":
            return rows
        is_whole = np.ones(len(rows), dtype=bool)
        for _, _, is_gap in self._covariates(taken(frame, rows)):
            if is_gap is not None:
                is_whole &= ~is_gap
        return rows[is_whole]

    def _not_empty(self, frame: pd.DataFrame) -> Array:
        suspects = np.flatnonzero(blank(column(frame, self.labels[0], "covariate", self.name)))
        empty = empty_rows(frame.drop(columns=WEIGHTS, errors="ignore") if len(suspects) else frame, suspects)
        return np.delete(np.arange(len(frame)), empty) if len(empty) else np.arange(len(frame))

    def _covariates(self, frame: pd.DataFrame) -> Iterator[tuple[Hashable, Array | None, Array | None]]:
        """For each column that the terms read: its label, its values if they are numbers, and a mask of any gaps."""
        for source in terms.sources_of(self.products):
            series = column(frame, label := source.label, "covariate", self.name)
            values = as_numbers(series, source.as_factor)
            yield label, values, (read_labels(series, label) if values is None else Column(label, values)).missing()

    def _arms(self, frame: pd.DataFrame) -> Column:
        """Without a treatment, all the rows are one arm that has the table's name."""
        if self.treatment is None:
            return Column(None, np.zeros(len(frame), dtype=np.int8), [self.name])
        return read_treatment(column(frame, self.treatment, "treatment"), self.treatment)

    def counted(self, partitions: Parts) -> Census:
        def count(frame: pd.DataFrame) -> tuple[Census | None, list[Mark]]:
            census = self._census(with_plain_columns(frame.copy(deep=False))).reduced() if len(frame) else None
            return census, [self.mark(frame)]

        census, marks = partitions.total("census", count)
        if census is None:
            raise DataError(f"The {self.name} has 0 rows.")
        return replace(census.reduced(), marks=marks)

    def _census(self, frame: pd.DataFrame) -> Census:
        """That of one partition. Its witness still has all the rows in use."""
        rows = self._not_empty(frame)
        empty, bad, zeros = len(frame) - len(rows), Found(), 0
        if (s := self.weights_in(taken(frame, rows))) is not None:
            bad = Found.among(frame.index, rows[~(np.isfinite(s) & (s >= 0))])
            zeros, rows, s = int(np.count_nonzero(s == 0)), rows[s > 0], s[s > 0]
        arms = self._arms(used := taken(frame, rows))
        gaps, fills, counters, sentinels, is_whole = {}, {}, {}, {}, np.ones(len(rows), dtype=bool)
        for label, values, is_gap in self._covariates(used):
            if is_gap is not None:
                gaps[label] = int(is_gap.sum())
                is_whole &= ~is_gap | (self.missing != "drop")
            if values is not None:
                counters[label] = Ends.of(values) if may_count_rows(label, values) else Ends(np.nan, np.nan)
                sentinels[label] = sentinels_in(values)
            if values is not None and self.missing == "indicator":
                seen = (np.ones(len(rows)) if s is None else s) * (True if is_gap is None else ~is_gap)
                fills[label] = np.array([seen @ np.nan_to_num(values, posinf=0, neginf=0), seen.sum()])
        counts = np.bincount(arms.values[~is_whole & (arms.values >= 0)])
        dropped = {folded((arms.levels or [])[code]): int(counts[code]) for code in np.flatnonzero(counts)}
        if dropped:
            del used  # it may be a copy, and here comes another
            used = taken(frame, rows[is_whole])
        return Census(
            rows=len(frame),
            empty=empty,
            bad_weights=bad,
            weightless=zeros,
            no_arm=Found.among(frame.index, rows[arms.values < 0]),
            used=len(rows),
            total_weight=len(rows) if s is None else s.sum(),
            weight_ends=Ends(1.0, 1.0) if s is None else Ends.of(s),
            fractional=0 if s is None else int(np.count_nonzero(s % 1)),
            gaps=gaps,
            dropped=dropped,
            fills=fills,
            counters=counters,
            sentinels=sentinels,
            witness=Witness(used, self.treatment, self.products, self.are_margins, frozenset(gaps)),
        )

    def checked(self, census: Census, whole: Any) -> list[str]:
        """Notes on the rows that are left out. Raises as a frame in memory would. `whole` is the user's own frame."""
        notes = [left_out(census.empty, self.name, *EMPTY)] if census.empty else []
        if notes and census.empty < census.rows:
            warn(f"{notes[0]}.")
        if census.bad_weights:
            raise refuse_weights(self.option, str(census.bad_weights))
        if census.weightless:
            notes.append(left_out(census.weightless, self.name, *weightless(self.option, self.least > 0)))
        if not census.used:
            raise DataError(f"No rows are left: {notes[-1]}.")
        if census.no_arm:
            gaps = {label: census.gaps[label] for label in self.labels if label in census.gaps}
            with along_with(lambda: terms.check_gaps(gaps, census.used, self.missing, True)):
                cells = column(census.witness.rows, self.treatment, "treatment")
                raise refuse_missing(self.treatment, str(census.no_arm), cells)
        for label, found in census.sentinels.items():
            warn_of_sentinels("covariate", label, found)

        def distinct(label: Hashable) -> int:
            values = column(whole, label, "covariate").nunique()
            return int(values.compute() if hasattr(values, "compute") else values)

        if self.treatment in census.witness.many:
            raise refuse_arms(self.treatment, distinct(self.treatment))
        for source in (part for product in self.products for part in product if isinstance(part, Source)):
            if source.label in census.witness.many:
                series = column(census.witness.rows, source.label, "covariate")
                is_declared = source.as_factor or is_category(series)
                # This raises a more telling error where there is one, as for dates.
                read_covariate(series.iloc[:1000], source.label, source.as_factor, among=census.used)
                raise refuse_levels(source.label, distinct(source.label), census.used, is_declared)
        for label, ends in census.counters.items():
            if np.isfinite(ends.low):
                check_not_counter(label, census.rows, ends.low, ends.high, partial(distinct, label))
        return notes


def taken(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Some rows in their order, without a copy if they are all."""
    return frame if len(rows) == len(frame) else frame.iloc[rows]
