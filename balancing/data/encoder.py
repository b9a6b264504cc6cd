"""The encoder: fitted from the tables' profiles, it gives any rows their terms. It holds no row of the data."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA, TARGET, Chunk, TableReader
from balancing.data.columns import Column, check_factor, check_not_counter, recoded
from balancing.data.convert import present
from balancing.data.formula import Source, sources_of
from balancing.data.frame import Found
from balancing.data.matrix import RawTerms
from balancing.data.profile import Labels, Numbers, Profile, over_tables
from balancing.data.recipes import Encoded, Recipe
from balancing.data.sentinels import warn_of_sentinels
from balancing.errors import DataError, MissingValues, listing
from balancing.support.arrays import Array
from balancing.support.rows import Ends, added

MISSING = "missing"
# The most people that a population counts as, for each row of the sample. More would change a propensity model's
# weights less than its round-off does.
MOST_PEOPLE = 10_000


@dataclass(frozen=True, eq=False)
class ColumnEncoder:
    """How one covariate is encoded.

    Attributes:
        labels: Its profile, if it is a factor.
        dtype: As in `Column`.
        fill: The mean or the extra level that stands in for a gap. None if the fit filled no gap in it.
        is_open: Whether it may have new levels, as text or dates may if only a formula's code reads them.
        ends: Its least and its greatest value, if it is numeric.
    """

    label: Hashable
    labels: Labels | None
    dtype: Any
    fill: Any = None
    is_open: bool = False
    ends: Ends | None = None

    @classmethod
    def of_factor(cls, source: Source, labels: Labels, rows: int, distinct: Callable[[], int], for_code: bool) -> Self:
        count = distinct() if labels.is_cut else len(labels.levels)
        check_factor(labels.as_column(source.label), count, rows, source.as_factor, for_code)
        return cls(source.label, labels, labels.dtype, is_open=for_code and labels.dtype is None)

    @classmethod
    def of_numbers(cls, label: Hashable, numbers: Numbers, rows: int, distinct: Callable[[], int]) -> Self:
        if numbers.counter is not None:
            check_not_counter(label, rows, numbers.counter, distinct)
        warn_of_sentinels("covariate", label, numbers.extremes.sentinels())
        return cls(label, None, numbers.dtype, ends=Ends.of(numbers.extremes.values))

    def untyped(self, is_direct: bool) -> Self:
        """For code that does not ask for its type. If it gives no terms itself, it then needs no levels either."""
        if self.labels is None or is_direct:
            return replace(self, dtype=None)
        return replace(self, labels=Labels([], np.zeros(0, dtype=bool), is_cut=True), dtype=None, is_open=True)

    def with_level(self) -> Self:
        """A factor's gaps get a level of their own."""
        return replace(self, fill=f"<{MISSING}>" if MISSING in (self.levels or []) else MISSING)

    def with_mean(self, mean: float) -> Self:
        """Numbers are filled with their mean, and so are no longer whole."""
        return replace(self, fill=mean, dtype=None)

    @property
    def is_filled(self) -> bool:
        return self.fill is not None

    @cached_property
    def levels(self) -> list[Any] | None:
        """A factor's levels. Any for the gaps comes last."""
        if self.labels is None:
            return None
        return [*self.labels.levels, self.fill] if self.is_filled else self.labels.levels

    @property
    def occurring(self) -> list[int]:
        """The codes of the levels that the fit's rows have."""
        assert self.labels is not None
        return np.flatnonzero(np.append(self.labels.occurs, self.is_filled)).tolist()

    def codes_of(self, levels: Sequence[Hashable]) -> list[int]:
        """The codes of some of a factor's levels, in any spelling. None stands for a gap."""
        assert self.labels is not None
        places, last = self.labels.places_of(list(levels)), len(self.labels.levels)
        return [last if level is None else place for level, place in zip(levels, places, strict=True)]

    def transform(self, own: Column, gaps: Array | None) -> Column:
        """A chunk's column with the fitted levels, and with its gaps filled."""
        if self.labels is not None:
            return self._factor(self.labels, own, gaps)
        values = own.values
        if own.levels:
            if not all(isinstance(level, Real) for level in own.levels):
                raise DataError(
                    f"Column {self.label!r} holds {listing(own.levels)}, but held numbers in the fit's rows."
                )
            values = np.array(own.levels, dtype=float)[values]
        if self.is_filled:
            values = values.astype(float)
            values[gaps] = self.fill
        if self.dtype not in (None, own.dtype) and not np.array_equal(values.astype(self.dtype), values):
            raise DataError(f"The formula reads {self.label!r} as {self.dtype.__name__}, and some values here are not.")
        return Column(self.label, values, None, self.dtype)

    def _factor(self, labels: Labels, own: Column, gaps: Array | None) -> Column:
        codes, levels = own.values, own.levels or []
        if not labels.is_cut and levels is not labels.levels:
            places = np.array(labels.places_of(levels), dtype=int)
            if places.min(initial=0) < 0 and not self.is_open:  # a file may have turned labels into text, or back
                by_text = {str(level): code for code, level in enumerate(labels.levels)}
                places = np.where(places < 0, [by_text.get(str(level), -1) for level in levels], places)
            is_known = np.append(labels.occurs, False)[places]
            unseen = np.flatnonzero(~is_known & present(codes, len(levels)))
            if not len(unseen):
                codes, levels = recoded(codes, places, len(labels.levels)), labels.levels
            elif not self.is_open:
                raise DataError(
                    f"Column {self.label!r} has the level {listing(levels[code] for code in unseen)}, which none of "
                    "the fit's rows has. Merge it with a level that they have, or leave those rows out."
                )
        if gaps is not None:
            codes, levels = np.where(gaps, len(levels), codes), [*levels, self.fill]
        return Column(self.label, codes, levels, self.dtype)


@dataclass(frozen=True, eq=False)
class Grouping:
    """Which group each row is in. Without a treatment, the data is one group. A target's table is the last.

    Attributes:
        names: The groups, in the study's order.
        labels: The profile of the treatment, if there is one.
        numbers: The group of each of its labels, by its place among the `names`, or −1 for none.
    """

    names: list[Hashable]
    labels: Labels | None = None
    numbers: Array | None = None

    def of_labels(self, levels: list[Any]) -> Array:
        """The group of each of some of the treatment's labels."""
        assert self.labels is not None
        assert self.numbers is not None
        return np.append(self.numbers, -1)[self.labels.places_of(levels)]

    def of_table(self, table: str) -> int:
        """The group of a table that has no treatment."""
        return len(self.names) - 1 if table == TARGET else 0

    def of_rows(self, chunk: Chunk) -> Array:
        """The group of each row that is kept."""
        if chunk.treatment is None:
            return chunk.kept(np.full(len(chunk.used.positions), self.of_table(chunk.table), dtype=np.int8))
        treatment = chunk.treatment
        groups = recoded(chunk.kept(treatment.values), self.of_labels(treatment.levels or []), len(self.names))
        if groups.min(initial=0) < 0:
            raise DataError(f"The treatment {treatment.label!r} must be one of {listing(self.names)} in every row.")
        return groups

    def dropped(self, profiles: Mapping[str, Profile]) -> dict[Hashable, int]:
        """For each group that lost any rows for their gaps, how many."""
        counts = np.zeros(len(self.names), dtype=int)
        for table, profile in profiles.items():
            groups = [self.of_table(table)] if profile.arms is None else self.of_labels(list(profile.dropped))
            for group, count in zip(groups, profile.dropped.values(), strict=False):
                counts[group] += count
        return {name: int(count) for name, count in zip(self.names, counts, strict=True) if count}


@dataclass(frozen=True, eq=False)
class Encoder:
    """Reads any rows as the fit's were read, and gives them the fit's terms in the user's units.

    Attributes:
        units: By table, the weight that counts as 1. Empty if no table has weights.
        is_counted: Whether the target's weights are whole numbers, which count as so many rows.
        recipes: One for each term, constant ones included. They are fitted last, since they need the `columns`.
    """

    reader: TableReader
    columns: dict[Source, ColumnEncoder]
    grouping: Grouping
    units: Mapping[str, float] = field(default_factory=dict)
    is_counted: bool = False
    recipes: Sequence[Recipe] = ()

    @classmethod
    def fit(
        cls,
        reader: TableReader,
        profiles: Mapping[str, Profile],
        grouping: Grouping,
        units: Mapping[str, float],
        distinct: Callable[[Hashable], int],
    ) -> "Encoder":
        """Check each covariate, and settle its levels and its fill.

        `distinct` counts a column's values, which a profile cannot. Only a column that may be an identifier needs it.
        """
        used, gaps = over_tables(profiles, "used"), over_tables(profiles, "gaps")
        factors, numbers = over_tables(profiles, "factors"), over_tables(profiles, "numbers")
        columns, direct = {}, reader.direct
        for source in sources_of(reader.products):
            count = partial(distinct, source.label)
            if source in factors:
                fitted = ColumnEncoder.of_factor(source, factors[source], used, count, for_code=source not in direct)
            else:
                fitted = ColumnEncoder.of_numbers(source.label, numbers[source], used, count)
            if reader.missing == "indicator" and source in gaps:
                fitted = fitted.with_level() if source in factors else fitted.with_mean(_mean(source, profiles, units))
            columns[source] = fitted
        return cls(replace(reader, as_labels=frozenset(factors)), columns, grouping, units, _is_counted(profiles))

    def transform(self, frame: pd.DataFrame, weights: Any = None, table: str = DATA, typical: int = 0) -> RawTerms:
        """The terms of any rows that have the fit's columns. `typical` is as in `coded_levels`."""
        chunk = self.reader.read(frame, weights, table)
        return self.terms_of([chunk], self.encode(chunk), typical)

    def encode(self, chunk: Chunk) -> Encoded:
        """A chunk's covariates and weights, in the rows that are kept."""
        size = len(chunk.used.positions) if chunk.is_kept is None else int(np.count_nonzero(chunk.is_kept))
        columns, gaps = {}, {}
        for source, fitted in self.columns.items():
            own, mask = chunk.columns[source], chunk.gaps.get(source)
            if chunk.is_kept is not None:
                own, mask = own.take(chunk.is_kept), None
            if fitted.is_filled:
                gaps[source] = np.zeros(size, dtype=bool) if mask is None else mask
            elif mask is not None:
                rows = Found.among(chunk.frame.index, chunk.used.positions[mask])
                raise MissingValues(f"Column {source.label!r} is missing in {rows}, and the fit filled no gap in it.")
            columns[source] = fitted.transform(own, gaps.get(source))
        weights = None
        if self.units:
            given = np.ones(size) if chunk.used.weights is None else chunk.kept(chunk.used.weights)
            weights = given / self.units[chunk.table]
        return Encoded(size, columns, gaps, weights)

    def terms_of(self, chunks: list[Chunk], rows: Encoded, typical: int = 0) -> RawTerms:
        """The terms of some chunks, whose `rows` are encoded already, one chunk under the other."""
        groups, positions, repeats, start = [], [], [], 0
        for chunk in chunks:
            own = chunk.kept(chunk.used.positions)
            groups.append(self.grouping.of_rows(chunk))
            positions.append(own + start if start else own)
            if self.is_counted:
                counts = chunk.used.weights if chunk.table == TARGET else None
                repeats.append(np.ones(len(own)) if counts is None else chunk.kept(counts))
            start += len(chunk.frame)
        every = _joined(groups)
        members = [np.flatnonzero(every == number) for number in range(len(self.grouping.names))]
        return RawTerms(self.recipes, rows, members, _joined(positions), _joined(repeats) if repeats else None, typical)


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _is_counted(profiles: Mapping[str, Profile]) -> bool:
    return TARGET in profiles and profiles[TARGET].weights is not None and not profiles[TARGET].fractional


def units_of(profiles: Mapping[str, Profile]) -> dict[str, float]:
    """By table, the weight that counts as 1. In the data it is the largest, so that no sum can overflow.

    An average row of a target counts as much as one of the data. If its weights are head counts, each person does.
    """
    if all(profile.weights is None for profile in profiles.values()):
        return {}
    means = {table: 1.0 if profile.weights is None else profile.weights.value for table, profile in profiles.items()}
    ends = profiles[DATA].weight_ends
    units = {DATA: 1.0 if ends is None else ends.high}
    if TARGET in profiles:
        rows = profiles[TARGET].used
        people = min(means[TARGET] * rows, MOST_PEOPLE * profiles[DATA].used) if _is_counted(profiles) else rows
        units[TARGET] = means[TARGET] * (rows / people) * (units[DATA] / means[DATA])
    return units


def _mean(source: Source, profiles: Mapping[str, Profile], units: Mapping[str, float]) -> float:
    """A numeric column's weighted mean in the rows that have a value."""
    means = {table: profile.means[source] for table, profile in profiles.items()}
    scaled = (replace(mean, weight=mean.weight / units.get(table, 1)) for table, mean in means.items())
    return float(reduce(added, scaled).value)
