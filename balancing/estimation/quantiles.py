"""Weighted quantiles, with Woodruff's interval.

The share of the weight at or below a value is a mean, so the engine knows its error. A quantile's interval is that
share's, read back through the weighted distribution. No density is estimated, so ties do no harm.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from balancing.data import Study
from balancing.errors import DataError, warn
from balancing.estimation import intervals
from balancing.estimation.combining import correlation, linear
from balancing.estimation.effects import Means
from balancing.estimation.estimate import Estimate, traced
from balancing.estimation.question import Question
from balancing.estimation.uncertainty import Inference
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array
from balancing.support.options import check_number
from balancing.support.rows import gather

ROUND_OFF = 1e-9  # of a share. A solver leaves about so much in weights that should be equal


class Distribution(NamedTuple):
    """An arm's distinct outcomes in order, and the share of its weight at or below each."""

    values: Array
    shares: Array

    @classmethod
    def of(cls, study: Study, weighting: Weighting, question: Question, arm: Hashable) -> "Distribution":
        weights = weighting.of(study, arm).within(question.within)
        has_weight = weights.values != 0
        values, places = np.unique(question.y[weights.rows][has_weight], return_inverse=True)
        totals = np.bincount(places, weights.values[has_weight]).cumsum()
        return cls(values, np.maximum.accumulate(totals / totals[-1]))  # under negative weights a share can fall back

    def quantile(self, q: float) -> float:
        """The least value whose share reaches q."""
        return float(self.values[self.shares[:-1].searchsorted(q - ROUND_OFF)])

    def cut(self, q: float) -> float:
        """The value whose share is nearest to q: the quantile, or with many ties perhaps the value before it."""
        return float(self.values[np.abs(self.shares[: max(1, len(self.shares) - 1)] - q).round(9).argmin()])


class Woodruff(NamedTuple):
    """An arm's q-th quantile, with the Estimate of the `share` at or below it."""

    distribution: Distribution
    q: float
    share: Estimate

    def margin(self, level: float) -> float:
        """Of the share."""
        return self.share.se * intervals.critical_value(level, self.share.df)

    def ends(self, level: float) -> intervals.Interval:
        margin, q = self.margin(level), self.q
        return intervals.Interval(*map(self.distribution.quantile, (q, q - margin, q + margin)))

    @property
    def slope(self) -> float:
        """The quantile's derivative in the share, over the 95% interval. A higher share is a lower quantile."""
        _, low, high = self.ends(0.95)
        return (low - high) / (2 * self.margin(0.95)) if high > low else 0.0


def quantile_of(inference: Inference, question: Question, q: float) -> Estimate:
    """One arm's quantile, or the difference of two arms'."""
    study, arms = inference.study, question.arms
    check_number("The quantile", q, above=0, below=1)
    gather(study.positions, "A quantile")
    inference.check_estimator("a quantile")
    if inference.settings.outcome_model is not None:
        raise DataError("A quantile takes no outcome_model=, which predicts a mean.")

    def distributions(weighting: Weighting) -> list[Distribution]:
        return [Distribution.of(study, weighting, question, arm) for arm in arms]

    def about_shares(found: list[Distribution]) -> Question:
        below = study.zeros()
        for arm, each in zip(arms, found, strict=True):
            rows = inference.weighting.of(study, arm).rows
            below[rows] = question.y[rows] <= each.cut(q)
        return replace(question, y=below)

    alone = distributions(inference.weighting)
    means = Means([about_shares(alone)], inference)
    adjusted = distributions(means.adjusted_weighting(question))
    uncertain = means.errors(about_shares(adjusted).by_arm)
    shares = [uncertain.estimate(index, arms, question.scale) for index in range(len(arms))]
    parts = [Woodruff(each, q, share) for each, share in zip(adjusted, shares, strict=True)]
    return quantile_estimate(parts, alone, f"the {q:g} quantile of {question.name}")


def quantile_estimate(parts: list[Woodruff], alone: list[Distribution], name: str) -> Estimate:
    """The first part's quantile, less any second's. `alone` has their distributions under the weights alone."""
    (_, q, first), signs = parts[0], np.array([1, -1][: len(parts)])
    arms, adjusted = first.arms, [each.distribution for each in parts]
    value, weights_alone = (float(signs @ [each.quantile(q) for each in found]) for found in (adjusted, alone))
    estimate = replace(
        first,
        **intervals.summary(value, math.nan, first.level, min(each.share.df for each in parts), is_log=False),
        **traced(None),
        weights_alone=weights_alone,
        outcome=name,
    )
    if len(arms) == 1:
        estimate = replace(estimate, estimand="Quantile", scale="quantile")
    return _with_interval(estimate, parts, signs) if _are_bounded(parts, arms, first.level) else estimate


def _are_bounded(parts: list[Woodruff], arms: tuple[Hashable, ...], level: float) -> bool:
    """Whether each share has an interval that stays between 0 and 1."""
    for arm, each in zip(arms, parts, strict=True):
        if each.margin(level) >= min(each.q, 1 - each.q):
            warn(
                f"Arm {arm!r} has too few rows beyond its {each.q:g} quantile to bound it, so the standard error is "
                "unknown." + " Ask for a quantile nearer to 0.5." * (each.q != 0.5)
            )
            return False
    return all(each.share.internals for each in parts)


def _with_interval(estimate: Estimate, parts: list[Woodruff], signs: Array) -> Estimate:
    shares = [each.share for each in parts]
    slopes = signs * [each.slope for each in parts]
    se, sources = linear(shares, slopes.tolist()) if np.isfinite(slopes).all() else (math.nan, None)
    rho = correlation(*shares) if len(parts) == 2 else 0.0

    def ends(level: float) -> tuple[float, float]:
        first, *second = (each.ends(level) for each in parts)
        return intervals.of_difference(first, second[0], rho) if second else (first.low, first.high)

    reason = f"{estimate.se_reason} The interval is Woodruff's.".strip()
    ci, p_value = ends(estimate.level), intervals.p_value_of(ends)
    if math.isnan(se):  # a time to an event may lie beyond the follow-up
        warn(
            f"The interval, from {ci[0]:.6g} to {ci[1]:.6g}, goes past the follow-up, so the standard error is unknown."
        )
    return replace(estimate, **traced(sources), se=se, ci=ci, p_value=p_value, se_reason=reason)
