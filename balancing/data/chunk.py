"""Read a chunk of a table: find its rows in use, and their weights, treatment and covariates.

In memory a table is one chunk, and in Dask each partition is one. Reading judges nothing that depends on other chunks,
so a factor has only the chunk's own levels here, and a gap is only counted.
"""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data.columns import Column, is_category, read_column, read_numbers
from balancing.data.formula import Product, Source, sources_of
from balancing.data.frame import blank, column, empty_rows, find, vector
from balancing.data.text import folded
from balancing.data.treatment import treatment_labels
from balancing.support.arrays import Array

DATA, TARGET = "data", "target"  # the tables, as messages call them
WEIGHTS_OPTION = {DATA: "sample_weights", TARGET: "target_weights"}
# A weight below this share of the largest counts as 0. It moves no mean, and dividing by it costs a solver its digits.
NEGLIGIBLE = 1e-10


class Used(NamedTuple):
    """The positions of the rows in use, and their weights as given. The rest count the rows that are left out."""

    positions: Array
    weights: Array | None = None
    empty: int = 0
    weightless: int = 0
    tiny: int = 0  # of the weightless, those whose weight is not quite 0


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows of a table, as they were read. All its arrays are for the rows that are `used`.

    Attributes:
        gaps: For each covariate that has missing values here, where they are.
        is_kept: Which rows missing="drop" leaves, or None if it leaves all.
    """

    table: str
    frame: pd.DataFrame
    used: Used
    treatment: Column | None
    columns: dict[Source, Column]
    gaps: dict[Source, Array]
    is_kept: Array | None

    def kept(self, values: Array) -> Array:
        """An array without the rows that are dropped for their gaps."""
        return values if self.is_kept is None else values[self.is_kept]


@dataclass(frozen=True)
class TableReader:
    """What to read from each chunk. The last three fields depend on all the chunks, so only a profile can set them.

    Attributes:
        are_margins: Whether the products are the keys of a target's figures.
        unread: By column, a mask of the frame's rows that had left the study. Their cells are blank, but are no gaps.
        least: By table, the weight below which a row counts for nothing.
        as_labels: The columns that are factors, even in a chunk that holds only numbers.
        respelt: By column, the sample's spelling of each level that the target spells otherwise.
    """

    products: list[Product]
    missing: str
    treatment: Hashable = None
    are_margins: bool = False
    unread: Mapping[Hashable, Array] = field(default_factory=dict)
    least: Mapping[str, float] = field(default_factory=dict)
    as_labels: frozenset[Source] = frozenset()
    respelt: Mapping[Source, Mapping[Hashable, Hashable]] = field(default_factory=dict)

    @property
    def direct(self) -> set[Source]:
        """The columns that give terms themselves. The others are read only by a formula's code."""
        return {part for part in itertools.chain.from_iterable(self.products) if isinstance(part, Source)}

    def treatment_in(self, table: str) -> Hashable:
        """The treatment's label, or None. A target's rows are in no arm."""
        return self.treatment if table == DATA else None

    def read(self, frame: pd.DataFrame, weights: Any = None, table: str = DATA) -> Chunk:
        """`weights` is the user's option: a column label, or a value for each row."""
        return self.read_rows(frame, self.used(frame, weights, table), table)

    def read_rows(self, frame: pd.DataFrame, used: Used, table: str = DATA) -> Chunk:
        """As `read`, for rows that are chosen already."""
        treatment = None
        if self.treatment_in(table) is not None:
            # All the rows name the arms, so that an arm cannot vanish unnoticed.
            treatment = treatment_labels(column(frame, self.treatment, "treatment"), self.treatment)
            if len(used.positions) < len(frame):
                treatment = treatment.take(used.positions)
        columns, gaps, direct = {}, {}, self.direct
        for source in sources_of(self.products):
            series = taken(column(frame, source.label, "covariate", table), used.positions)
            if table == TARGET and source in self.respelt:
                series = _respelt(series, self.respelt[source])
            unread = self.unread.get(find(frame.columns, source.label))
            if unread is not None:
                series = series.mask(unread[used.positions])
            as_labels = source.as_factor or source in self.as_labels
            columns[source] = read_column(series, source.label, as_labels, for_code=source not in direct)
            mask = columns[source].missing()
            if mask is not None and unread is not None and not mask.all():  # a column without values stays a fault
                mask &= ~unread[used.positions]
            if mask is not None and mask.any():
                gaps[source] = mask
        is_kept = ~np.logical_or.reduce(list(gaps.values())) if gaps and self.missing == "drop" else None
        return Chunk(table, frame, used, treatment, columns, gaps, is_kept)

    def used(self, frame: pd.DataFrame, given: Any, table: str) -> Used:
        """The rows that are neither wholly empty nor weightless. A bad weight stays, for the profile to find."""
        if self.treatment_in(table) is not None:
            first = column(frame, self.treatment, "treatment")
        elif self.products:
            first = column(frame, sources_of(self.products)[0].label, "covariate", table)
        else:
            first = frame.iloc[:, 0]
        empty = empty_rows(frame, np.flatnonzero(blank(first)))
        positions = np.delete(np.arange(len(frame)), empty) if len(empty) else np.arange(len(frame))
        if given is None:
            return Used(positions, empty=len(empty))
        option = WEIGHTS_OPTION[table]
        series = vector(frame, given, option, table)
        weights = read_numbers(taken(series, positions), series.name or option, option)
        largest = weights.max(initial=0, where=np.isfinite(weights))
        is_tiny = (weights > 0) & (weights < self.least.get(table, NEGLIGIBLE * largest))
        is_weightless = is_tiny | (weights == 0)
        weightless = int(np.count_nonzero(is_weightless))
        if weightless:
            positions, weights = positions[~is_weightless], weights[~is_weightless]
        return Used(positions, weights, len(empty), weightless, int(np.count_nonzero(is_tiny)))


def taken(series: pd.Series, positions: Array) -> pd.Series:
    """Some rows in their order, without a copy if they are all."""
    return series if len(positions) == len(series) else series.iloc[positions]


def _respelt(series: pd.Series, spellings: Mapping[Hashable, Hashable]) -> pd.Series:
    levels = series.cat.categories if is_category(series) else series.dropna().unique()
    return series.map({level: spellings.get(folded(level), level) for level in levels})
