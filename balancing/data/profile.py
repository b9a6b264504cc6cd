"""The profile of a table: all that an `Encoder` is fitted from. The profiles of two chunks add up to that of both."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA, NEGLIGIBLE, TARGET, Chunk, TableReader
from balancing.data.columns import Column, crossed, levels_among, may_count_rows
from balancing.data.convert import present
from balancing.data.formula import Product, Source, sources_of
from balancing.data.frame import Found, column
from balancing.data.population.spelling import respellings
from balancing.data.sentinels import Extremes
from balancing.data.text import folded
from balancing.support.arrays import Array
from balancing.support.limits import MAX_LEVELS
from balancing.support.rows import Ends, added


@dataclass(frozen=True)
class Mean:
    """A weighted mean, with the total weight behind it."""

    value: float
    weight: float

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> "Mean":
        if not len(values):
            return cls(0.0, 0.0)
        if weights is None:
            return cls(values.mean(dtype=float), len(values))
        return cls(np.average(values, weights=weights / weights.max()), weights.sum())

    def __add__(self, other: "Mean") -> "Mean":
        weight = self.weight + other.weight
        return Mean(self.value + (other.value - self.value) * (other.weight / weight), weight) if weight else self


@dataclass(frozen=True, eq=False)
class Labels:
    """The profile of a factor.

    Attributes:
        occurs: For each level, whether a row that is kept has it.
        dtype: The category, if the column is one.
        is_cut: Whether it has more levels than any factor may, so that only some of them are here.
    """

    levels: list[Any]
    occurs: Array
    dtype: Any = None
    is_cut: bool = False

    @classmethod
    def of(cls, factor: Column, occurs: Array) -> "Labels":
        return cls(factor.levels or [], occurs, factor.dtype).cut()

    def cut(self) -> "Labels":
        """At most as many levels as a factor may have, so that an identifier's profile stays small."""
        if len(self.levels) <= MAX_LEVELS:
            return self
        some = np.linspace(0, len(self.levels) - 1, MAX_LEVELS).astype(int)
        return Labels([self.levels[code] for code in some], self.occurs[some], self.dtype, is_cut=True)

    def __add__(self, other: "Labels") -> "Labels":
        levels, places = levels_among(self.levels + other.levels)
        occurs = np.bincount(places, np.append(self.occurs, other.occurs), len(levels)) > 0 if levels else self.occurs
        both = Labels(levels, occurs, None, self.is_cut or other.is_cut)
        categories = [each.dtype for each in (self, other) if each.dtype is not None]
        return (both.in_order_of(categories) if categories else both).cut()

    def in_order_of(self, dtypes: list[pd.CategoricalDtype]) -> "Labels":
        """The levels in the user's order. Of two orders, an ordered one wins, and then the longer."""
        leader = max(dtypes, key=lambda dtype: (bool(dtype.ordered), len(dtype.categories)))
        declared = {folded(level): level for level in leader.categories}
        codes = {folded(level): code for code, level in enumerate(self.levels)}
        categories = declared | dict(zip(codes, self.levels, strict=True))
        # A level that the order omits has no place in it.
        is_ordered = bool(leader.ordered) and len(categories) == len(declared)
        dtype = pd.CategoricalDtype(pd.Index(list(categories.values()), dtype=object, tupleize_cols=False), is_ordered)
        order = [codes[key] for key in categories if key in codes]
        return Labels([self.levels[code] for code in order], self.occurs[order], dtype, self.is_cut)

    def as_column(self, label: Hashable) -> Column:
        """A column with one row for each level."""
        return Column(label, np.arange(len(self.levels)), self.levels, self.dtype)

    def places_of(self, levels: list[Any]) -> list[int]:
        """The place here of each of a chunk's own levels, or −1 for one that is not here."""
        if levels == self.levels:
            return list(range(len(levels)))
        places = {folded(level): code for code, level in enumerate(self.levels)}
        return [places.get(folded(level), -1) for level in levels]


@dataclass(frozen=True, eq=False)
class Numbers:
    """The profile of a numeric column.

    Attributes:
        dtype: As in `Column`.
        counter: Its ends, if it may be a column that only counts the rows.
        few: Up to three of its distinct values in the rows that are kept, if a target's figures need them.
    """

    dtype: Any
    extremes: Extremes
    counter: Ends | None
    few: Array

    def __add__(self, other: "Numbers") -> "Numbers":
        return Numbers(
            self.dtype if self.dtype == other.dtype else None,
            self.extremes + other.extremes,
            self.counter + other.counter if self.counter and other.counter else None,
            np.union1d(self.few, other.few)[:3],
        )


@dataclass(frozen=True, eq=False)
class Profile:
    """What was counted in some chunks of one table. From `bad_weights` on, the fields are about the rows in use.

    Attributes:
        used: The rows that are neither `empty` nor `weightless`. Some may yet be `dropped` for their gaps.
        weights: The mean of the weights, if there are any.
        fractional: How many of a target's weights are not whole numbers.
        arms: The treatment's labels.
        marks: What the treatment's column holds where it names no arm, such as "NA".
        dropped: By the treatment's label, or under None if there is no treatment.
        means: By numeric column, the value that would fill its gaps.
        filled: By product, the rows in which it would read a filled value.
        cells: For each crossed margin, the combinations of `folded` levels that occur. None stands for a gap.
    """

    rows: int
    empty: int
    weightless: int
    tiny: int
    used: int
    bad_weights: Found = field(default_factory=Found)
    weights: Mean | None = None
    weight_ends: Ends | None = None
    fractional: int = 0
    arms: Labels | None = None
    no_arm: Found = field(default_factory=Found)
    marks: list[Any] = field(default_factory=list)
    gaps: dict[Source, Found] = field(default_factory=dict)
    dropped: dict[Hashable, int] = field(default_factory=dict)
    factors: dict[Source, Labels] = field(default_factory=dict)
    numbers: dict[Source, Numbers] = field(default_factory=dict)
    means: dict[Source, Mean] = field(default_factory=dict)
    filled: dict[Product, int] = field(default_factory=dict)
    cells: dict[tuple[Any, ...], dict[tuple[Hashable, ...], int]] = field(default_factory=dict)

    @property
    def kept(self) -> int:
        return self.used - sum(self.dropped.values())

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(**added(vars(self), vars(other)))

    @classmethod
    def of(cls, chunk: Chunk, reader: TableReader) -> "Profile":
        used = chunk.used
        found: dict[str, Any] = {}
        if chunk.treatment is not None and len(chunk.frame):
            found |= _of_treatment(chunk, chunk.treatment)
        if len(used.positions):  # a column without rows may have any type
            found |= _of_weights(chunk) | _of_covariates(chunk, reader)
        return cls(len(chunk.frame), used.empty, used.weightless, used.tiny, len(used.positions), **found)


def _found(chunk: Chunk, mask: Array) -> Found:
    positions = chunk.used.positions[mask]
    return replace(Found.among(chunk.frame.index, positions[:5]), count=len(positions))


def _of_weights(chunk: Chunk) -> dict[str, Any]:
    weights = chunk.used.weights
    if weights is None:
        return {}
    is_bad = ~(np.isfinite(weights) & (weights > 0))
    if is_bad.any():
        return {"bad_weights": _found(chunk, is_bad)}
    ends = Ends.of(weights)
    return {
        "weights": Mean((weights / ends.high).mean() * ends.high, len(weights)),  # their sum might overflow
        "weight_ends": ends,
        "fractional": int(np.count_nonzero(weights % 1)) if chunk.table == TARGET else 0,
    }


def _of_treatment(chunk: Chunk, treatment: Column) -> dict[str, Any]:
    found: dict[str, Any] = {"arms": Labels.of(treatment, present(treatment.values, len(treatment.levels or [])))}
    is_missing = treatment.missing()
    if is_missing is not None:
        cells = column(chunk.frame, treatment.label, "treatment").iloc[chunk.used.positions[is_missing]]
        found |= {"no_arm": _found(chunk, is_missing), "marks": cells.dropna().unique().tolist()[:20]}
    return found


def _of_covariates(chunk: Chunk, reader: TableReader) -> dict[str, Any]:
    factors, numbers, means = {}, {}, {}
    for source, own in chunk.columns.items():
        if own.levels is not None:
            count = len(own.levels)
            occurs = np.ones(count, dtype=bool) if chunk.is_kept is None else present(chunk.kept(own.values), count)
            factors[source] = Labels.of(own, occurs)
            continue
        counter = Ends.of(own.values) if may_count_rows(own.label, own.values) else None
        few = _few(chunk.kept(own.values)) if reader.are_margins else np.empty(0)
        numbers[source] = Numbers(own.dtype, Extremes.of(own.values), counter, few)
        if reader.missing == "indicator":
            seen = slice(None) if (gaps := own.missing()) is None else ~gaps
            weights = chunk.used.weights
            means[source] = Mean.of(own.values[seen], None if weights is None else weights[seen])
    crossings = [product for product in reader.products if reader.are_margins and len(product) > 1]
    return {
        "gaps": {source: _found(chunk, mask) for source, mask in chunk.gaps.items()},
        "dropped": _dropped(chunk),
        "factors": factors,
        "numbers": numbers,
        "means": means,
        "filled": _filled(chunk, reader.products) if chunk.gaps and reader.missing == "indicator" else {},
        "cells": {sources: _cells(chunk, sources) for sources in crossings},
    }


def _dropped(chunk: Chunk) -> dict[Hashable, int]:
    if chunk.is_kept is None:
        return {}
    if chunk.treatment is None:
        return {None: int(np.count_nonzero(~chunk.is_kept))}
    codes, levels = chunk.treatment.values[~chunk.is_kept], chunk.treatment.levels or []
    counts = np.bincount(codes[codes >= 0])
    return {levels[code]: int(counts[code]) for code in np.flatnonzero(counts)}


def _filled(chunk: Chunk, products: list[Product]) -> dict[Product, int]:
    """A factor that a product reads directly does not count, since its missing rows get a level to themselves."""
    counts = {}
    for product in products:
        parts = tuple(part for part in product if not isinstance(part, Source) or chunk.columns[part].levels is None)
        masks = [chunk.gaps[source] for source in sources_of([parts]) if source in chunk.gaps]
        counts[product] = int(np.count_nonzero(np.logical_or.reduce(masks)))
    return counts


def _few(values: Array) -> Array:
    """Up to three distinct values. The first rows usually have that many."""
    found = np.unique(values[:100])
    found = found[np.isfinite(found)]
    while len(found) < 3:
        is_new = np.isfinite(values)
        for value in found:
            is_new &= values != value
        if not is_new.any():
            break
        found = np.append(found, values[is_new.argmax()])
    return found[:3]


def _cells(chunk: Chunk, sources: tuple[Any, ...]) -> dict[tuple[Hashable, ...], int]:
    """The number of rows in each cell of some crossed factors."""
    factors = []
    for source in sources:
        own = chunk.columns[source]
        # A gap's code of −1 becomes 0, with the level None.
        factors.append(Column(own.label, chunk.kept(own.values) + 1, [None, *map(folded, own.levels or [])]))
    codes, cells = crossed(factors)
    return dict(zip(cells, np.bincount(codes).tolist(), strict=True))


def over_tables(profiles: Mapping[str, Profile], name: str) -> Any:
    """One field of the profiles, added up over the tables."""
    return reduce(added, (getattr(profile, name) for profile in profiles.values()))


def profiled(
    reader: TableReader, profile: Callable[[TableReader], dict[str, Profile]]
) -> tuple[TableReader, dict[str, Profile]]:
    """Each table's profile, and the reader that gave it. Chunks that disagree are read again, in the same way."""
    while True:
        profiles = profile(reader)
        amended = _amended(reader, profiles)
        if amended is None:
            return reader, profiles
        reader = amended


def _amended(reader: TableReader, profiles: Mapping[str, Profile]) -> TableReader | None:
    """The reader with what no chunk could know by itself, or None if that changes nothing."""
    for table, profile in profiles.items():
        ends = profile.weight_ends
        if ends is not None and ends.low < NEGLIGIBLE * ends.high and table not in reader.least:
            return replace(reader, least={**reader.least, table: NEGLIGIBLE * ends.high})
    factors = {source for profile in profiles.values() for source in profile.factors}
    mixed = {source for profile in profiles.values() for source in profile.numbers if source in factors}
    if mixed:
        return replace(reader, as_labels=reader.as_labels | mixed)
    if TARGET not in profiles:
        return None
    ours, theirs = profiles[DATA].factors, profiles[TARGET].factors
    shared = (ours.keys() & theirs.keys()) - reader.respelt.keys()
    found = {source: respellings(ours[source].levels, theirs[source].levels) for source in shared}
    respelt = {source: spellings for source, spellings in found.items() if spellings}
    if not respelt:
        return None
    # A target's "1" may become the sample's 1, so such a column may be numbers after all.
    return replace(reader, respelt={**reader.respelt, **respelt}, as_labels=reader.as_labels - respelt.keys())
