"""Find a number that stands for a missing value, such as an age of 999. Left in, it dominates a mean."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from balancing.data.frame import masking
from balancing.errors import counted, warn
from balancing.support.arrays import Array

# What codebooks use: 96 to 99, 77, 88 and 99.9, with any more digits and either sign, and −9.
_POSITIVE = [
    code
    for power in (10**digits for digits in range(2, 11))
    for code in (*range(power - 4, power), power // 9 * 7, power // 9 * 8, power - 0.1, power - 0.01)
]
CUSTOMARY = np.sort([*_POSITIVE, *(-code for code in _POSITIVE), -9]).round(2)
# How far from the other values a number must lie, in multiples of their range.
FAR_IF_CUSTOMARY, FAR = 0.75, 5
MANY = 10  # distinct values. A scale with fewer may have steps of any size, as doses do.
SAMPLED = 1000


@dataclass(frozen=True, eq=False)
class Extremes:
    """Those of a column's distinct values that can show a sentinel, with their counts. Two chunks' extremes add up.

    They are the customary codes, and the lowest and the highest few of the others.
    """

    values: Array
    counts: Array
    is_customary: Array

    @classmethod
    def of(cls, values: Array) -> "Extremes":
        if not len(values):
            return cls._counted(values)
        if values.dtype.kind == "b":
            return FLAG
        ends = [np.fmin.reduce(values), np.fmax.reduce(values)]
        if ends == [0, 1]:
            return FLAG
        if len(values) <= 2 * SAMPLED:
            return cls._counted(values)
        # A sample spares an ordinary column the sorting. The ends go in twice, since a sentinel is a repeated value.
        sample = cls._counted(np.append(values[:: len(values) // SAMPLED], ends * 2))
        if any(np.count_nonzero(values == suspect) > 1 for suspect in sample.sentinels()):
            return cls._counted(values)
        counts = np.maximum(sample.counts - 2 * np.isin(sample.values, ends), 1)
        return cls(sample.values, counts, sample.is_customary)

    @classmethod
    def _counted(cls, values: Array) -> "Extremes":
        return cls._among(*np.unique(values[np.isfinite(values)].astype(float), return_counts=True))

    @classmethod
    def _among(cls, distinct: Array, counts: Array) -> "Extremes":
        rounded = distinct.clip(-1e11, 1e11).round(2)
        is_customary = CUSTOMARY.take(CUSTOMARY.searchsorted(rounded), mode="clip") == rounded
        is_kept = np.ones(len(distinct), dtype=bool)
        is_kept[np.flatnonzero(~is_customary)[MANY:-MANY]] = False
        return cls(distinct[is_kept], counts[is_kept], is_customary[is_kept])

    def __add__(self, other: "Extremes") -> "Extremes":
        distinct, places = np.unique(np.append(self.values, other.values), return_inverse=True)
        return self._among(distinct, np.bincount(places, np.append(self.counts, other.counts)).astype(int))

    def sentinels(self) -> dict[float, int]:
        """The repeated values that lie far outside all the others, with their counts. 0 is never one: it is "none"."""
        values, others = self.values, self.values[~self.is_customary]
        if len(others) < 2 or self.counts.max() < 2:
            return {}
        # Only customary codes lie beyond the others. 99 beside 94 and 95 is a measurement, however narrow their range.
        low, high = others[0], others[-1]
        distance = np.maximum(low - values, values - high)
        is_far = distance > np.maximum(FAR_IF_CUSTOMARY * (high - low), np.abs(values) / 4)
        if len(others) > MANY:
            is_far[values == low] = others[1] - low > FAR * (high - others[1])
            is_far[values == high] = high - others[-2] > FAR * (others[-2] - low)
        found = is_far & (self.counts > 1) & (values != 0)
        return dict(zip(values[found].tolist(), self.counts[found].tolist(), strict=True))


FLAG = Extremes(np.array([0.0, 1.0]), np.array([1, 1]), np.array([False, False]))


def sentinels_in(values: Array) -> dict[float, int]:
    return Extremes.of(values).sentinels()


def warn_of_sentinels(role: str, label: Hashable, found: Mapping[float, int]) -> None:
    codes = [int(code) if code.is_integer() else code for code in found]
    if codes:
        where = " and ".join(f"{code} in {counted(found[code], 'row')}" for code in codes)
        warn(
            f"The {role} {label!r} is {where}, far outside all its other values, and that is taken as a measurement. "
            f"If it is a code for no answer, make it missing with {masking(label, codes)}."
        )
