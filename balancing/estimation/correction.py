"""The corrected standard error and its degrees of freedom, for when few rows carry the weight.

A heavy row pulls the fit toward itself, so its residual understates its noise. Dividing the residual by 1 − h, for the
row's leverage h, gives the one that a fit without that row would leave.

A row's leverage is near 1 if, say, it alone has some level. Its residual is then 0 whatever its noise, so it is given
the pooled variance of the other rows.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from balancing.data import Study
from balancing.data.levels import Levels
from balancing.errors import warn
from balancing.estimation.sampling import Sampling, target_deviations
from balancing.estimation.sandwich import influence_through_scale
from balancing.estimation.settings import RESAMPLED
from balancing.estimation.statistic import ArmMean
from balancing.modelling.influence.derivative import derivative_of
from balancing.modelling.influence.leverage import Leverage, Units
from balancing.modelling.weighting import regression_predictions
from balancing.support.arrays import Array, divided, effective_size, norm, padded
from balancing.support.rows import additive

NEAR_ONE = 0.99  # above this leverage, a row's residual shows too little of its noise to be scaled up
WHOLE = 0.9999  # above this one, round-off cannot tell it from 1
PENALISED_WHOLE = 1 - 1e-7  # WHOLE under a penalty, which may come close to all the rows
TINY_LEVEL = 3  # rows, too few to show their own noise to the bootstrap
SATURATED = (
    "se='linearized' is too small here: the weights balance nearly as many features as there are rows. "
    "Use se='corrected'."
)


@dataclass(frozen=True)
class Noise:
    """What one arm's rows show of their noise: their residuals in a regression, and that regression's leverage.

    Attributes:
        p: The arm's weights, times the ArmMean's `hidden`.
        is_exact: Whether the residuals are that regression's own, so that even a small one can be scaled up.
        is_penalised: Whether the method penalises imbalance, rather than constraining it.
        reach: The factor by which each outcome's noise enters its residual, as in `ArmMean`.
    """

    rows: slice
    p: Array
    residuals: Array
    leverage: Leverage
    is_exact: bool = False
    is_penalised: bool = False
    reach: Array | float = 1.0

    @property
    def whole(self) -> float:
        return PENALISED_WHOLE if self.is_penalised else WHOLE

    @cached_property
    def high_leverage(self) -> Array:
        """A mask of the rows whose leverage is near 1. If they hold most of the weight, the threshold is raised."""
        high_leverage = self.leverage.by_row > NEAR_ONE
        is_most = self.is_exact and high_leverage.any() and np.abs(self.p) @ high_leverage > np.abs(self.p).sum() / 2
        return self.leverage.by_row > self.whole if is_most else high_leverage

    def hidden_by_row(self) -> Array:
        """What is added to each row's influence, when its residual is divided by 1 − h."""
        h, high_leverage = self.leverage.by_row, self.high_leverage
        shown = self.p * h
        if self.is_penalised:  # h may then be so large that it matters how much the row shows as one of the target's
            shown += self.leverage.shown_by_others()
        shown *= self.residuals
        shown[high_leverage] = 0
        return np.divide(shown, 1 - h, out=shown, where=~high_leverage)

    def hidden_by_unit(self, sampling: Sampling) -> Array:
        """What is added to each unit's total influence, when its residuals come from a fit without that unit."""
        units = Units(sampling.units, sampling.unit_count, sampling.strata)
        slack = 1 - (self.whole if self.is_exact else NEAR_ONE)
        return self.leverage.hidden(self.residuals * ~self.high_leverage, self.p, units, slack)


def noises_of(
    means: list[ArmMean], influences: Array, leverages: dict[Hashable, Leverage], with_regressions: bool = True
) -> list[Noise]:
    """Each arm's Noise. Its mean may go through several regressions, and the one with the most leverage is taken.

    `leverages` is a cache of the weights' own leverage by arm, which all the rows of a table share.
    """
    derivatives, noises = [derivative_of(mean.weights.influence) for mean in means], []
    # In a joint problem, a row's residual has a part from each arm's outcomes.
    known = sum(each.residuals(mean.slopes) for each, mean in zip(derivatives, means, strict=True) if each.residuals)
    for derivative, mean in zip(derivatives, means, strict=True):
        rows, p = mean.weights.rows, mean.weights.values
        if mean.arm not in leverages:
            leverages[mean.arm] = derivative.leverage_of(rows, p)
        leverage = leverages[mean.arm]
        if derivative.residuals and not isinstance(known, int):
            noise = Noise(rows, p, known[rows], leverage, True, derivative.is_penalised, mean.reach)
        else:
            noise = Noise(rows, p, divided(influences[rows], p), leverage, reach=mean.reach)
        for fit in filter(None, (find() for find in mean.regressions if with_regressions)):
            so_far, by_fit = (np.square(mean.loads) @ each.leverage.by_row for each in (noise, fit))
            if by_fit > so_far * (1 + 1e-10):  # they may be the same regression, and round-off must not choose
                residuals = divided(mean.slopes, mean.reach) if fit.residuals is None else fit.residuals
                noise = Noise(rows, p * mean.reach, residuals, fit.leverage)
        noises.append(noise if mean.hidden is None else replace(noise, p=noise.p * mean.hidden))
    return noises


class Error(NamedTuple):
    """An error's deviations, by unit and by the row of any outside target. `pooled` is what none of them shows."""

    by_unit: Array | None
    by_target_row: Array | None
    pooled: float = 0.0

    @classmethod
    def of(cls, influences: Array, study: Study, sampling: Sampling) -> "Error":
        """The plain sandwich."""
        return cls(sampling.deviations(sampling.totals(study.folded(influences))), target_deviations(study, influences))

    @property
    def se(self) -> float:
        shown = (norm(each) for each in (self.by_unit, self.by_target_row) if each is not None)
        return norm(np.array([*shown, self.pooled]))


def linearized_influences(
    means: list[ArmMean], influences: Array, leverages: dict[Hashable, Leverage], warns: bool
) -> Array:
    """The influences whose squares sum to the linearized variance.

    A method that penalises imbalance may fit a feature for each row, so its residuals are divided by √(1 − h).
    """
    if not any(derivative_of(mean.weights.influence).is_penalised for mean in means):
        return influences
    rows, noises = influences.copy(), noises_of(means, influences, leverages, with_regressions=False)
    for noise in (each for each in noises if each.is_penalised):
        if warns and np.abs(noise.p) @ noise.leverage.by_row > NEAR_ONE * np.abs(noise.p).sum():
            warn(SATURATED)
        rows[noise.rows] += noise.p * noise.residuals * ((1 - np.minimum(noise.leverage.by_row, NEAR_ONE)) ** -0.5 - 1)
    return rows


def corrected_error(
    means: list[ArmMean], influences: Array, study: Study, sampling: Sampling, leverages: dict[Hashable, Leverage]
) -> tuple[Error, dict[Hashable, Array]]:
    """The error, and by arm the rows that were given the pooled variance."""
    rows, noises = influences + influence_through_scale(means), noises_of(means, influences, leverages)
    is_by_row = sampling.strata is None and (sampling.units is None or sampling.cluster_count == len(sampling.units))
    if is_by_row:
        for noise in noises:
            rows[noise.rows] += noise.hidden_by_row()
    totals = sampling.totals(study.folded(rows))
    if not is_by_row:
        totals = sum((noise.hidden_by_unit(sampling) for noise in noises), totals)
    high_leverage, pooled = {}, [0.0]
    for mean, noise in zip(means, noises, strict=True):
        high_leverage[mean.arm] = noise.high_leverage
        size = norm(noise.p * noise.reach * noise.high_leverage) if noise.high_leverage.any() else 0
        if size:
            pooled.append(size * _pooled_sd([noise, *noises], mean))
    return Error(sampling.deviations(totals), target_deviations(study, rows), norm(np.array(pooled))), high_leverage


def _pooled_sd(noises: list[Noise], mean: ArmMean) -> float:
    """The SD of the residuals whose leverage is not near 1, in the first of the `noises` that has any.

    If none has, it is the SD of the outcome itself.
    """
    for each in noises:
        shares = np.abs(each.p) * ~each.high_leverage
        total = np.sum(shares * np.square(each.reach))
        if total > 1e-6:
            # A residual has 1 − h of its row's variance, and under a penalty as little as the square of that.
            shown = (1 - each.leverage.by_row * ~each.high_leverage) ** (2 if each.is_penalised else 1)
            return norm(each.residuals * np.sqrt(shares / total / shown))
    shares = np.abs(mean.weights.values)
    return norm(mean.slopes * np.sqrt(shares / np.average(np.square(mean.reach + 0 * shares), weights=shares)))


def unseen_error(means: list[ArmMean], study: Study, method: str) -> float:
    """The error that this kind of standard error cannot show."""
    bias = sum(abs(mean.bias) for mean in means)  # the arms' may lean the same way
    if method == "bootstrap":
        return norm(np.array([bias, _error_of_tiny_levels(means, study)]))
    if method in RESAMPLED:
        return bias
    choices = (part.choice_error(u) for mean in means for part, u in mean.parts if part.choice_error)
    return norm(np.array([bias, *choices]))


def _error_of_tiny_levels(means: list[ArmMean], study: Study) -> float:
    """The standard error of the rows in tiny levels, whose noise no draw shows. They get the pooled variance."""
    levels, errors = Levels(study), []
    for mean in (each for each in means if each.arm in study.reweighted):
        rows, p = mean.weights.rows, np.abs(mean.weights.values)
        counts = levels.totals(p > 0, rows).round()
        is_tiny = levels.rows_with(np.flatnonzero((counts > 0) & (counts <= TINY_LEVEL)))[rows]
        if is_tiny.any() and p[~is_tiny].any():
            u = padded(divided(mean.slopes, mean.reach), rows, study.size)
            residuals = (u - regression_predictions(study.lean_design, rows, p, u).values)[rows]
            sd = norm(residuals * np.sqrt(p * ~is_tiny / p[~is_tiny].sum()))
            errors.append(sd * norm((p * mean.reach)[is_tiny]))
    return norm(np.array(errors))


def degrees_of_freedom(means: list[ArmMean], sampling: Sampling, high_leverage: Mapping[Hashable, Array]) -> float:
    """Satterthwaite's (Σ p²)² / Σ p⁴, over the rows of both arms. For a cluster, p is its total weight in an arm.

    The pooled variance, which the `high_leverage` rows were given, has the other rows' effective size as its
    degrees of freedom.
    """
    squares, pooled, pooled_squares = [], 0.0, 0.0
    for mean in means:
        p, rows = mean.loads, high_leverage.get(mean.arm)
        if rows is not None and rows.any() and (p * ~rows).any():
            variance, p = np.square(p) @ rows, p * ~rows
            pooled += variance
            pooled_squares += variance**2 / effective_size(np.abs(p))
        if sampling.clusters is not None:
            p = np.bincount(sampling.clusters[mean.weights.rows], p, sampling.cluster_count or 0)
        squares.append(np.square(p))
    units = np.concatenate(squares) if sampling.clusters is None else np.add.reduce(squares)
    total, total_squares = sums_of_powers(units)
    return min(float((total + pooled) ** 2 / (total_squares + pooled_squares)), sampling.df)


@additive
def sums_of_powers(values: Array) -> tuple[float, float]:
    """Σ x and Σ x²"""
    return values.sum(), float(values @ values)
