"""From an estimate and its standard error to an interval and a p-value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from balancing.support.arrays import Array

FEW_EVENTS = 5
ROUND_OFF = 1e-9
LEAST_P_VALUE = 1e-12  # a level cannot come much nearer to 1


class Interval(NamedTuple):
    """An estimate with the ends of its interval, which need not be symmetric."""

    value: float
    low: float
    high: float


def symmetric(value: float, se: float, level: float, df: float) -> tuple[float, float]:
    """Student's interval, which for infinite degrees of freedom is the normal one."""
    margin = se * critical_value(level, df)
    return value - margin, value + margin


def p_value(value: float, se: float, df: float) -> float:
    with np.errstate(all="ignore"):
        z = -np.abs(np.divide(value, se))
    return float(2 * (special.ndtr(z) if df == np.inf else special.stdtr(df, z)))


def of_difference(first: Interval, second: Interval, correlation: float = 0.0) -> tuple[float, float]:
    """The interval of first − second. The two margins that lead to each end add up as standard errors do."""

    def added(a: float, b: float) -> float:
        return np.hypot(a - correlation * b, b * np.sqrt(max(1 - correlation**2, 0))) if correlation else np.hypot(a, b)

    value = first.value - second.value
    below = added(first.value - first.low, second.high - second.value)
    above = added(first.high - first.value, second.value - second.low)
    return float(value - below), float(value + above)


def p_value_of(ends: Callable[[float], tuple[float, float]]) -> float:
    """1 less the level at which an interval just reaches 0. `ends` gives the interval at any level."""
    from scipy.optimize import bisect

    def side(log_p: float) -> int:
        low, high = ends(1 - np.exp(log_p))
        return 1 if low > 0 or high < 0 else -1

    least = np.log(LEAST_P_VALUE)
    if side(0) == side(least):
        return LEAST_P_VALUE if side(0) > 0 else 1.0
    return float(np.exp(bisect(side, least, 0, xtol=1e-9)))


def summary(value: float, se: float, level: float, df: float, is_log: bool) -> dict[str, Any]:
    """The numbers of an Estimate, by field. If the value `is_log`, as a ratio's is, they go back to its own scale."""
    with np.errstate(all="ignore"):
        estimate, low, high = (np.exp if is_log else np.asarray)([value, *symmetric(value, se, level, df)]).tolist()
    own_se = float(se) * (estimate if is_log else 1)
    return {"estimate": estimate, "se": own_se, "ci": (low, high), "p_value": p_value(value, se, df), "df": float(df)}


def log_log(shares: Array, se: Array, level: float, df: float) -> tuple[Array, Array]:
    """The ends of a survival curve's interval. It is formed for log(−log S), which keeps it between 0 and 1."""
    with np.errstate(all="ignore"):
        power = np.exp(
            np.where((shares > 0) & (shares < 1), se / shares / -np.log(shares), se) * critical_value(level, df)
        )
        return shares**power + 0 * se, shares ** (1 / power) + 0 * se  # an unknown se must give NaN, but 1**NaN is 1


def is_share(value: float) -> bool:
    """Whether a 0/1 outcome's mean is between 0 and 1. With a regression, or unusual weights, it need not be."""
    return -ROUND_OFF < value < 1 + ROUND_OFF


def has_few_events(share: Any, size: Any) -> Any:
    """Whether the rarer of a 0/1 outcome's values is too rare for a normal approximation."""
    return size * np.minimum(share, 1 - share) < FEW_EVENTS - 1e-6


def korn_graubard(share: Any, se: Any, level: float, df: float, kish: Any, rows: int) -> tuple[Array, Array]:
    """An interval for a share: Clopper and Pearson's, for the simple random sample that has this standard error.

    `kish` is the effective size of the `rows`, and `df` the degrees of freedom of their clusters and strata. `share`,
    `se` and `kish` may be arrays.
    """
    is_extreme = np.minimum(share, 1 - share) < ROUND_OFF
    share = np.where(is_extreme, share > 0.5, share)
    size = np.where(is_extreme, kish, share * (1 - share) / np.maximum(se, ROUND_OFF) ** 2)
    # Otherwise one event on a light row would give a far narrower interval than no event.
    size = np.where(has_few_events(share, kish), np.minimum(size, kish), size)
    if df < rows - 1 and level > 0:
        size = size * (critical_value(level, rows - 1) / critical_value(level, df)) ** 2
    events, others, tail = size * share, size * (1 - share), (1 - level) / 2
    is_normal = size > 1e12  # the beta quantiles lose their digits, and are the normal ones by then
    normal = symmetric(share, se, level, df)
    low = np.where(is_normal, normal[0], np.where(events == 0, 0, special.betaincinv(events, others + 1, tail)))
    high = np.where(is_normal, normal[1], np.where(others == 0, 1, special.betaincinv(events + 1, others, 1 - tail)))
    return low, high


def critical_value(level: float, df: float) -> float:
    """How many standard errors make an interval's margin."""
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if df == np.inf else special.stdtrit(df, tail))
