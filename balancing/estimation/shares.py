"""Intervals for a 0/1 outcome's mean, and for a contrast of two such means when events are few."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from balancing.estimation import intervals
from balancing.estimation.estimate import Estimate

LINKS = {"difference": np.asarray, "ratio": np.log, "odds_ratio": logit}


class Share(NamedTuple):
    """A 0/1 outcome's mean. `kish` is the effective size of its `rows`, and `df` counts their clusters and strata."""

    value: float
    se: float
    kish: float
    rows: int
    df: float

    def ends(self, level: float) -> tuple[float, float]:
        low, high = intervals.korn_graubard(self.value, self.se, level, self.df, self.kish, self.rows)
        return float(low), float(high)


def needs_exact_interval(share: float, size: float) -> bool:
    """Whether an arm has too few events for a contrast's symmetric interval. That takes more than one mean does."""
    return bool(intervals.has_few_events(share, size / 2))


def with_exact_interval(estimate: Estimate, shares: list[Share]) -> Estimate:
    """The same estimate with Korn and Graubard's interval for one share, or Newcombe's for a contrast of two."""
    if not shares or not all(intervals.is_share(each.value) and np.isfinite(each.se) for each in shares):
        return estimate
    if len(shares) == 2:
        return _newcombe(estimate, *shares)
    (share,) = shares
    p_value = intervals.p_value(share.value, share.se, share.df)
    ess = estimate.min_ess or share.kish  # `pool` needs it, even in a table
    return replace(estimate, ci=share.ends(estimate.level), p_value=p_value, df=share.df, is_share=True, min_ess=ess)


def _newcombe(estimate: Estimate, first: Share, second: Share) -> Estimate:
    """Newcombe's interval squares and adds the margins of the two shares' intervals."""
    link = LINKS[estimate.scale]

    def ends(level: float) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            a, b = (intervals.Interval(*link([each.value, *each.ends(level)])) for each in (first, second))
        return intervals.of_difference(a, b)

    low, high = ends(estimate.level) if estimate.scale == "difference" else np.exp(ends(estimate.level))
    reason = f"{estimate.se_reason} Events are few, so the interval is Newcombe's.".strip()
    return replace(estimate, ci=(float(low), float(high)), p_value=intervals.p_value_of(ends), se_reason=reason)
