"""From an estimate and its standard error to an interval and a p-value."""

import numpy as np
from scipy import special

from balancing.support.arrays import Array

FEW_EVENTS = 5
ROUND_OFF = 1e-9


def symmetric(value: float, se: float, level: float, df: float) -> tuple[float, float]:
    """Student's interval, which for infinite degrees of freedom is the normal one."""
    margin = se * _quantile(level, df)
    return value - margin, value + margin


def p_value(value: float, se: float, df: float) -> float:
    with np.errstate(all="ignore"):
        z = -np.abs(np.divide(value, se))
    return float(2 * (special.ndtr(z) if df == np.inf else special.stdtr(df, z)))


def summary(value: float, se: float, level: float, df: float, is_log: bool) -> tuple[float, float, float, float, float]:
    """The estimate, its standard error, the ends of its interval, and its p-value.

    If the value `is_log`, as a ratio's is, the first four are taken back to the ratio's own scale.
    """
    with np.errstate(all="ignore"):
        estimate, low, high = (np.exp if is_log else np.asarray)([value, *symmetric(value, se, level, df)]).tolist()
    return estimate, float(se) * (estimate if is_log else 1), low, high, p_value(value, se, df)


def log_log(shares: Array, se: Array, level: float, df: float) -> tuple[Array, Array]:
    """The ends of a survival curve's interval. It is formed for log(−log S), which keeps it between 0 and 1."""
    with np.errstate(all="ignore"):
        power = np.exp(np.where((shares > 0) & (shares < 1), se / shares / -np.log(shares), se) * _quantile(level, df))
        return shares**power + 0 * se, shares ** (1 / power) + 0 * se  # an unknown se must give NaN, but 1**NaN is 1


def is_share(value: float) -> bool:
    """Whether a 0/1 outcome's mean is between 0 and 1. With a regression, or unusual weights, it need not be."""
    return -ROUND_OFF < value < 1 + ROUND_OFF


def has_few_events(share: float, size: float) -> bool:
    """Whether the rarer of a 0/1 outcome's values is too rare for a normal approximation."""
    return size * min(share, 1 - share) < FEW_EVENTS - 1e-6


def korn_graubard(share: float, se: float, level: float, df: float, kish: float, rows: int) -> tuple[float, float]:
    """An interval for a share: Clopper and Pearson's, for the simple random sample that has this standard error.

    `kish` is the effective size of the `rows`, and `df` the degrees of freedom of their clusters and strata.
    """
    share = float(np.clip(share, 0, 1))
    if min(share, 1 - share) < ROUND_OFF:
        share, size = round(share), kish
    else:
        size = share * (1 - share) / max(se, ROUND_OFF) ** 2
    if has_few_events(share, kish):
        # Otherwise one event on a light row would give a far narrower interval than no event.
        size = min(size, kish)
    if df < rows - 1:
        size *= (_quantile(level, rows - 1) / _quantile(level, df)) ** 2
    if size > 1e12:  # the beta quantiles lose their digits, and are the normal ones by then
        return symmetric(share, se, level, df)
    events, others, tail = size * share, size * (1 - share), (1 - level) / 2
    return (
        special.betaincinv(events, others + 1, tail) if events else 0.0,
        special.betaincinv(events + 1, others, 1 - tail) if others else 1.0,
    )


def _quantile(level: float, df: float) -> float:
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if df == np.inf else special.stdtrit(df, tail))
