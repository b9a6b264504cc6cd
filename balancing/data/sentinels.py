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
CUSTOMARY = frozenset([*_POSITIVE, *(-code for code in _POSITIVE), -9])
FAR = 5  # times the other values' range: how far out any other number must lie
MANY = 10  # distinct values. A scale with fewer may have steps of any size, as doses do.


def sentinels_in(values: Array) -> dict[float, int]:
    """The repeated values that lie far outside all the others, with their counts. 0 is never one: it means "none"."""
    if not _may_have_sentinels(values):
        return {}
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    distinct = distinct.astype(float)
    is_customary = np.isin(distinct.round(2), list(CUSTOMARY))
    if len(others := distinct[~is_customary]) < 2:
        return {}
    # A customary code need not lie very far out, but 99 beside 95 is a measurement.
    distance = np.maximum(others[0] - distinct, distinct - others[-1])
    is_far = distance > np.maximum((others[-1] - others[0]) / 2, np.abs(distinct) / 4)
    if len(others) > MANY:
        is_far[distinct == others[0]] = others[1] - others[0] > FAR * (others[-1] - others[1])
        is_far[distinct == others[-1]] = others[-1] - others[-2] > FAR * (others[-2] - others[0])
    found = is_far & (counts > 1) & (distinct != 0)
    return dict(zip(distinct[found].tolist(), counts[found].tolist(), strict=True))


def _may_have_sentinels(values: Array) -> bool:
    """A quick test of the column's two ends, which spares an ordinary column the sorting."""
    if values.dtype.kind == "b" or not len(values):
        return False
    ends = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if ends == (0, 1):
        return False
    if any(round(end, 2) in CUSTOMARY or np.isinf(end) for end in ends):
        return True
    some = values[:: len(values) // 200 + 1]
    for end in filter(None, ends):
        rest = some[(some != end) & np.isfinite(some)].astype(float)
        is_far = not len(rest) or np.abs(rest - end).min() > FAR * np.ptp(rest)
        if is_far and np.count_nonzero(values == end) > 1:
            return True
    return False


def warn_of_sentinels(role: str, label: Hashable, found: Mapping[float, int]) -> None:
    if codes := [int(code) if code.is_integer() else code for code in found]:
        where = " and ".join(f"{code} in {counted(found[code], 'row')}" for code in codes)
        warn(
            f"The {role} {label!r} is {where}, far outside all its other values, and that is taken as a measurement. "
            f"If it is a code for no answer, make it missing with {masking(label, codes)}."
        )
