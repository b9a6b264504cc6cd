"""Find a number that stands for a missing value, such as an age of 999. Left in, it dominates a mean."""

from collections.abc import Hashable, Mapping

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


def sentinels_in(values: Array) -> dict[float, int]:
    """The repeated values that lie far outside all the others, with their counts. 0 is never one: it means "none"."""
    if values.dtype.kind == "b" or not len(values):
        return {}
    ends = [np.fmin.reduce(values), np.fmax.reduce(values)]
    if ends == [0, 1]:
        return {}
    if len(values) > 2 * SAMPLED:
        # A sample and the two ends spare an ordinary column the sorting.
        suspects = _far_out(np.append(values[:: len(values) // SAMPLED], ends * 2))
        if not any(np.count_nonzero(values == each) > 1 for each in suspects):
            return {}
    return _far_out(values)


def _far_out(values: Array) -> dict[float, int]:
    distinct, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    rounded = distinct.clip(-1e11, 1e11).round(2)
    others = distinct[CUSTOMARY.take(CUSTOMARY.searchsorted(rounded), mode="clip") != rounded]
    if len(others) < 2 or counts.max() < 2:
        return {}
    # Only customary codes lie beyond the others. 99 beside 94 and 95 is a measurement, however narrow their range.
    low, high = others[0], others[-1]
    distance = np.maximum(low - distinct, distinct - high)
    is_far = distance > np.maximum(FAR_IF_CUSTOMARY * (high - low), np.abs(distinct) / 4)
    if len(others) > MANY:
        is_far[distinct == low] = others[1] - low > FAR * (high - others[1])
        is_far[distinct == high] = high - others[-2] > FAR * (others[-2] - low)
    found = is_far & (counts > 1) & (distinct != 0)
    return dict(zip(distinct[found].tolist(), counts[found].tolist(), strict=True))


def warn_of_sentinels(role: str, label: Hashable, found: Mapping[float, int]) -> None:
    if codes := [int(code) if code.is_integer() else code for code in found]:
        where = " and ".join(f"{code} in {counted(found[code], 'row')}" for code in codes)
        warn(
            f"The {role} {label!r} is {where}, far outside all its other values, and that is taken as a measurement. "
            f"If it is a code for no answer, make it missing with {masking(label, codes)}."
        )
