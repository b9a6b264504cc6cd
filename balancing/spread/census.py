"""The first pass: count what is wrong with the rows, and gather the witness."""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import covariates as terms
from balancing.data.columns import (
    Column,
    check_not_counter,
    may_count_rows,
    read_covariate,
    read_labels,
    read_numbers,
    refuse_levels,
)
from balancing.data.convert import as_series, with_plain_columns
from balancing.data.formula import Product, Source
from balancing.data.frame import Found, blank, column, empty_rows, find
from balancing.data.rows import EMPTY, left_out, refuse_weights
from balancing.data.text import folded
from balancing.data.treatment import read_treatment, refuse_arms, refuse_missing
from balancing.errors import DataError, warn
from balancing.spread.cluster import Ends, Parts
from balancing.spread.witness import Witness, numbers_of
from balancing.support.arrays import Array

ADDED = "<series>"  # the column for weights or an outcome that were given as a Series


class Census(NamedTuple):
    """`used` counts rows before any are dropped for their gaps, and `weights` has their sum, top and fractions."""

    rows: int
    empty: int
    bad_weights: Found
    weightless: int
    no_arm: Found
    used: int
    weights: tuple[float, Ends, int]
    gaps: dict[Hashable, int]
    dropped: dict[Hashable, int]  # by arm
    fills: dict[Hashable, Array]  # by numeric column: Σ s x and Σ s, where it has a value
    counters: dict[Hashable, Ends]  # by numeric column: its ends, or NaN if it cannot be one that counts the rows
    witness: Witness

    @property
    def kept(self) -> int:
        return self.used - sum(self.dropped.values())


@dataclass(frozen=True, eq=False)
class Table:
    """How to read the partitions of the "data", or of the "target"."""

    name: str
    treatment: Hashable
    products: list[Product]
    weights: Hashable
    missing: str
    are_margins: bool = False

    @property
    def option(self) -> str:
        return "sample_weights" if self.name == "data" else "target_weights"

    @property
    def labels(self) -> list[Hashable]:
        return [self.treatment] * (self.treatment is not None) + terms.labels_of(self.products)

    def marked(self, frame: Any) -> list[Hashable]:
        """The few columns that `mark` reads, as the frame spells them."""
        return list(dict.fromkeys(find(frame.columns, label) for label in self.labels[:3]))

    def mark(self, frame: pd.DataFrame) -> int:
        """A number that changes with the order of the rows, which Dask may not keep when it repeats a shuffle."""
        rows = slice(None, None, len(frame) // 100 + 1)
        return zlib.crc32(repr([as_series(frame[each].iloc[rows]).tolist() for each in self.marked(frame)]).encode())

    def weights_in(self, frame: pd.DataFrame) -> Array | None:
        if self.weights is None:
            return None
        return read_numbers(column(frame, self.weights, self.option, self.name), self.weights, self.option)

    def in_use(self, frame: pd.DataFrame) -> Array:
        """The positions of a partition's rows that are in use."""
        return self._sifted(frame)[0]

    def counted(self, partitions: Parts) -> Census:
        if (census := partitions.total("census", self._census)) is None:
            raise DataError(f"The {self.name} has 0 rows.")
        counts: Any = census[:-1]
        return Census(*(*counts, census.witness.reduced()))

    def _census(self, frame: pd.DataFrame) -> Census | None:
        if not len(frame):
            return None
        kept, gaps, census = self._sifted(frame := with_plain_columns(frame.copy(deep=False)))
        witness = Witness(taken(frame, kept), self.treatment, self.products, self.are_margins, frozenset(gaps))
        return census(witness.reduced())

    def _sifted(self, frame: pd.DataFrame) -> tuple[Array, dict[Hashable, int], partial[Census]]:
        suspects = np.flatnonzero(blank(column(frame, self.labels[0], "covariate", self.name)))
        empty = empty_rows(frame.drop(columns=ADDED) if self.weights == ADDED and len(suspects) else frame, suspects)
        rows, bad, weightless = np.arange(len(frame)), Found(), 0
        rows = np.delete(rows, empty) if len(empty) else rows
        if (s := self.weights_in(taken(frame, rows))) is not None:
            bad = Found.among(frame.index, rows[~(np.isfinite(s) & (s >= 0))])
            weightless, rows, s = int(np.count_nonzero(s == 0)), rows[s > 0], s[s > 0]
        used, arms = taken(frame, rows), Column(None, np.zeros(len(rows), dtype=np.int8), [self.name])
        if self.treatment is not None:
            arms = read_treatment(column(used, self.treatment, "treatment"), self.treatment)
        gaps, fills, counters, is_whole = {}, {}, {}, np.ones(len(rows), dtype=bool)
        for source in terms.sources_of(self.products):
            values = numbers_of(series := column(used, label := source.label, "covariate", self.name), source.as_factor)
            mask = (read_labels(series, label) if values is None else Column(label, values)).missing()
            if mask is not None:
                gaps[label] = int(mask.sum())
                is_whole &= ~mask | (self.missing != "drop")
            if values is not None:
                counters[label] = Ends.of(values) if may_count_rows(label, values) else Ends(np.nan, np.nan)
            if values is not None and self.missing == "indicator":
                seen = (np.ones(len(rows)) if s is None else s) * (True if mask is None else ~mask)
                fills[label] = np.array([seen @ np.nan_to_num(values, posinf=0, neginf=0), seen.sum()])
        counts = np.bincount(arms.values[~is_whole & (arms.values >= 0)])
        dropped = {folded((arms.levels or [])[code]): int(counts[code]) for code in np.flatnonzero(counts)}
        sums = (len(rows), Ends(1.0, 1.0), 0) if s is None else (s.sum(), Ends.of(s), int(np.count_nonzero(s % 1)))
        no_arm = Found.among(frame.index, rows[arms.values < 0])
        found = len(frame), len(empty), bad, weightless, no_arm, len(rows), sums, gaps, dropped, fills, counters
        return rows[is_whole] if dropped else rows, gaps, partial(Census, *found)

    def checked(self, census: Census, whole: Any) -> list[str]:
        """Notes on the rows that are left out, or the error that a frame in memory would get. `whole` is the table."""
        notes = [left_out(census.empty, self.name, *EMPTY)] if census.empty else []
        if notes and census.empty < census.rows:
            warn(f"{notes[0]}.")
        if census.bad_weights:
            raise refuse_weights(self.option, str(census.bad_weights))
        if census.weightless:
            notes.append(left_out(census.weightless, self.name, f"has {self.option} of 0", f"have {self.option} of 0"))
        if not census.used:
            raise DataError(f"No rows are left: {notes[-1]}.")
        if census.no_arm:
            raise refuse_missing(self.treatment, str(census.no_arm))

        def distinct(label: Hashable) -> int:
            values = column(whole, label, "covariate").nunique()
            return int(values.compute() if hasattr(values, "compute") else values)

        if self.treatment in census.witness.many:
            raise refuse_arms(self.treatment, distinct(self.treatment))
        for source in (part for product in self.products for part in product if isinstance(part, Source)):
            if source.label in census.witness.many:
                series = column(census.witness.rows, source.label, "covariate")
                is_declared = source.as_factor or isinstance(series.dtype, pd.CategoricalDtype)
                read_covariate(series.iloc[:1000], source.label, source.as_factor, among=census.used)  # as for dates
                raise refuse_levels(source.label, distinct(source.label), census.used, is_declared)
        for label, ends in census.counters.items():
            if np.isfinite(ends.low):
                check_not_counter(label, census.rows, ends.low, ends.high, partial(distinct, label))
        return notes


def taken(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Some rows in their order, without a copy if they are all."""
    return frame if len(rows) == len(frame) else frame.iloc[rows]
