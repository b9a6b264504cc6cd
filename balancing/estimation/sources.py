"""Where an estimate's error comes from, row by row. That is what lets two estimates of the same rows combine.

An estimate's *deviations* split its error among independent sources: the sampled units, or the resamples. Their squares
sum to its variance, and their products with another estimate's sum to the covariance.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data.frame import checksums_of, rows_named, series_of, without_columns
from balancing.data.frequencies import as_given
from balancing.errors import DataError, NeedsAllRows, listing
from balancing.support.arrays import Array, norm
from balancing.support.rows import Ends, additive, gather

DOMINANT = 0.25  # of the variance, above which a printout names the row
OTHER_DATA = "If they come from independent samples, pass independent=True."


class Keyed(NamedTuple):
    """Numbers for some rows, clusters or resamples, whose `keys` are the same in any fit of the data."""

    keys: Array
    values: Array

    def has_keys_of(self, other: "Keyed") -> bool:
        return self.keys is other.keys or np.array_equal(self.keys, other.keys)

    def times(self, factor: float) -> "Keyed":
        return Keyed(self.keys, factor * self.values)

    def plus(self, other: "Keyed") -> "Keyed":
        """The sum, where a key that only one has counts as 0 in the other."""
        if self.has_keys_of(other):
            return Keyed(self.keys, self.values + other.values)
        keys, places = np.unique(np.append(self.keys, other.keys), return_inverse=True)
        return Keyed(keys, np.bincount(places, np.append(self.values, other.values)))

    def agrees_with(self, other: "Keyed") -> bool:
        """Whether the keys that both have hold the same values."""
        if self.has_keys_of(other):
            return np.array_equal(self.values, other.values)
        _, own, others = np.intersect1d(self.keys, other.keys, assume_unique=True, return_indices=True)
        return np.array_equal(self.values[own], other.values[others])


class Pairing(NamedTuple):
    """What two estimates must share for their deviations to pair up: the `kind` of source, and a mark on each row."""

    kind: str
    marks: Keyed


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What tells a table's rows from another's: its `frame` without any column, and checksums of some by label."""

    frame: Any
    checksums: Mapping[Hashable, int]

    @classmethod
    def of(cls, frame: Any) -> "Fingerprint":
        return cls(without_columns(frame), checksums_of(frame))

    def difference(self, other: "Fingerprint") -> str:
        """Words for why the two have different rows, or ""."""
        if self.frame is other.frame:
            return ""
        if not self.frame.index.equals(other.frame.index):
            sizes = " and ".join(dict.fromkeys(f"{len(each.frame):,}" for each in (self, other)))
            return f"have {sizes} rows, with different indexes"
        # Two samples of one size have the same default index. But a user may well change a column between two fits.
        shared = [label for label in self.checksums if label in other.checksums]
        changed = [label for label in shared if self.checksums[label] != other.checksums[label]]
        is_other = changed and 2 * len(changed) >= len(shared)
        return f"share an index, but differ in {listing(changed)}" if is_other else ""

    def is_shuffled(self, other: "Fingerprint") -> bool:
        own, theirs = self.frame.index, other.frame.index
        return len(own) == len(theirs) and not own.equals(theirs) and bool(own.isin(theirs).all())


@dataclass(frozen=True, eq=False)
class Sources:
    """An estimate's sources of error.

    Attributes:
        influence: By position in the `data`, or None if it is not known.
        deviations: By table: those of the data, and those of any outside target whose rows are a sample.
    """

    data: Fingerprint
    pairing: Pairing
    influence: Keyed | None
    deviations: Mapping[Fingerprint, Keyed]

    def __eq__(self, other: object) -> bool:
        """By their deviations, so that vars() of two equal estimates are equal."""
        if not isinstance(other, Sources) or len(self.deviations) != len(other.deviations):
            return False
        pairs = zip(self.deviations.values(), other.deviations.values(), strict=True)
        return all(own.has_keys_of(theirs) and own.agrees_with(theirs) for own, theirs in pairs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Rows on a cluster cannot be pickled, but the Estimate can, without them."""
        try:
            gather(self.pairing.marks.keys, "A pickled influence")
        except NeedsAllRows:
            return type(None), ()
        return Sources, tuple(vars(self).values())

    @property
    def error(self) -> float:
        return norm(np.array([norm(each.values) for each in self.deviations.values()]))

    def scaled(self, slope: float, stretch: float = 1) -> "Sources":
        """Those of `slope` times the estimate. `stretch` multiplies the deviations alone."""
        deviations = {name: each.times(slope * stretch) for name, each in self.deviations.items()}
        return replace(self, influence=self.influence and self.influence.times(slope), deviations=deviations)

    def plus(self, other: "Sources") -> "Sources":
        """Those of the sum of two estimates."""
        check_paired(self, other)
        deviations = dict(self.deviations)
        for table, each in other.deviations.items():
            own = self.data if table is other.data else self._same_target(table)
            deviations[own] = deviations[own].plus(each) if own in deviations else each
        influence = self.influence and other.influence and self.influence.plus(other.influence)
        return replace(self, influence=influence, deviations=deviations)

    def _same_target(self, target: Fingerprint) -> Fingerprint:
        """Our own target if it has the same rows. Otherwise the two are independent samples."""
        for own in (each for each in self.deviations if each is not self.data):
            if not own.difference(target):
                return own
            if own.is_shuffled(target):
                raise DataError(
                    "These estimates cannot be combined, because their targets have one index in two orders. Sort both "
                    "alike if they are the same rows, and otherwise give them different indexes."
                )
        return target

    def influence_by_row(self) -> pd.Series | None:
        """A row that stands for f identical ones has their f squares, and so √f times the influence of one."""
        if self.influence is None:
            return None
        return as_given(self.data.frame, series_of(self.data.frame, *self.influence, "influence", 0.0), power=0.5)

    def dominant_row(self) -> str:
        """Words for any row that holds over a quarter of the variance, or ""."""
        if self.influence is None:
            return ""
        positions, values = self.influence
        norms, ends = _sizes(values)
        whole = norm(np.array(norms))
        limit = np.sqrt(DOMINANT) * whole * (1 + 1e-9)
        if not ends.high > limit:
            return ""
        heavy = np.abs(values) > limit
        share = (norm(values * heavy) / whole) ** 2
        return f"{share:.0%} of the variance comes from {rows_named(self.data.frame, positions[heavy])}"


@additive
def _sizes(values: Array) -> tuple[list[float], Ends]:
    return [norm(values)], Ends.of(np.abs(values))


def check_paired(first: Sources, other: Sources) -> None:
    """Refuse two estimates unless they are of the same rows, and split their errors among the same sources."""
    if first.data.frame is not other.data.frame:
        for each in first, other:
            gather(each.pairing.marks.keys, "Combining the estimates of different fits")
    if difference := first.data.difference(other.data):
        raise DataError(
            f"These estimates are of different rows: their data {difference}. Fit both to one table, in one order, "
            f"and give the rows that one leaves out 0 in sample_weights=. {OTHER_DATA}"
        )
    if first.pairing.kind != other.pairing.kind or not first.pairing.marks.agrees_with(other.pairing.marks):
        kinds = dict.fromkeys(each.pairing.kind for each in (first, other))
        found = (
            f"from different {next(iter(kinds))}" if len(kinds) == 1 else " and ".join(f"from {kind}" for kind in kinds)
        )
        raise DataError(
            f"These estimates cannot be combined, because their errors come {found}. Give them the same cluster=, "
            "strata= and se=. If either needs refits, use se='jackknife' for both."
        )
