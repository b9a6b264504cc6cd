"""The corrected standard error and its degrees of freedom, for when few rows carry the weight.

A heavy row pulls the fit toward itself, so its residual understates its noise. Dividing the residual by 1 − h, for the
row's leverage h, gives the one that a fit without that row would leave.

A *lone* row has h near 1, as when it alone has some level. Its residual is 0 whatever its noise, so it *borrows* the
variance of the other rows.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from balancing.data import Study
from balancing.data.levels import Levels
from balancing.errors import warn
from balancing.estimation.estimators import Mean
from balancing.estimation.sampling import Sampling, target_error
from balancing.estimation.sandwich import influence_through_scale
from balancing.modelling.influence.derivative import derivative_of
from balancing.modelling.influence.leverage import Leverage, Units
from balancing.modelling.weighting import regression_predictions
from balancing.support.arrays import Array, divided, effective_size, norm, padded

ALONE = 0.99  # above this leverage, a row's residual shows too little of its noise to be scaled up
WHOLE = 0.9999  # above this one, round-off cannot tell it from 1
PENALISED_WHOLE = 1 - 1e-7  # WHOLE under a penalty, which may come close to all the rows
TINY_LEVEL = 3  # rows, too few to show their own noise to the bootstrap
TOO_RICH = (
    "se='linearized' is too small here: the weights balance nearly as many features as there are rows. "
    "Use se='corrected'."
)


@dataclass(frozen=True)
class Noise:
    """What one arm's rows show of their noise: their residuals in a regression, and that regression's leverage.

    Attributes:
        p: The arm's weights.
        is_exact: Whether the residuals are that regression's own, so that even a small one can be scaled up.
        is_penalised: Whether the method penalises imbalance, rather than constraining it.
        reach: The factor by which each outcome's noise enters its residual, as in `Mean`.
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
    def lone(self) -> Array:
        """A mask of the rows that borrow a variance. If most of the weight would have to, the threshold is raised."""
        lone = self.leverage.by_row > ALONE
        is_most = self.is_exact and lone.any() and np.abs(self.p) @ lone > np.abs(self.p).sum() / 2
        return self.leverage.by_row > self.whole if is_most else lone

    def hidden_by_row(self) -> Array:
        """What each row's influence gains, when its residual is divided by 1 − h."""
        h, lone = self.leverage.by_row, self.lone
        shown = self.p * h
        if self.is_penalised:  # h may then be so large that it matters how much the row shows as one of the target's
            shown += self.leverage.shown_by_others()
        shown *= self.residuals
        shown[lone] = 0
        return np.divide(shown, 1 - h, out=shown, where=~lone)

    def hidden_by_unit(self, sampling: Sampling) -> Array:
        """What each unit's total influence gains, when its residuals come from a fit without that unit."""
        units = Units(sampling.units, sampling.unit_count, sampling.strata)
        room = 1 - (self.whole if self.is_exact else ALONE)
        return self.leverage.hidden(self.residuals * ~self.lone, self.p, units, room)


def noises_of(
    means: list[Mean], influences: Array, leverages: dict[Hashable, Leverage], with_regressions: bool = True
) -> list[Noise]:
    """Each arm's Noise. Its mean may go through several regressions, and the one with the most leverage is taken.

    `leverages` is a cache of the weights' own leverage by arm, which all the rows of a table share.
    """
    derivatives, noises = [derivative_of(mean.weights.influence) for mean in means], []
    # In a joint problem, a row's residual has a part from each arm's outcomes.
    known = sum(each.residuals(mean.slopes) for each, mean in zip(derivatives, means, strict=True) if each.residuals)
    for derivative, mean in zip(derivatives, means, strict=True):
        rows, p = mean.weights.rows, mean.weights.values
        if (leverage := leverages.get(mean.arm)) is None:
            leverages[mean.arm] = leverage = derivative.leverage_of(rows, p)
        if derivative.residuals and not isinstance(known, int):
            noise = Noise(rows, p, known[rows], leverage, True, derivative.is_penalised, mean.reach)
        else:
            noise = Noise(rows, p, divided(influences[rows], p), leverage, reach=mean.reach)
        for fit in filter(None, (find() for find in mean.regressions if with_regressions)):
            so_far, by_fit = (np.square(mean.loads) @ each.leverage.by_row for each in (noise, fit))
            if by_fit > so_far * (1 + 1e-10):  # they may be the same regression, and round-off must not choose
                residuals = divided(mean.slopes, mean.reach) if fit.residuals is None else fit.residuals
                noise = Noise(rows, p * mean.reach, residuals, fit.leverage)
        noises.append(noise)
    return noises


def linearized_error(
    means: list[Mean], influences: Array, study: Study, sampling: Sampling, leverages: dict[Hashable, Leverage]
) -> float:
    """The plain sandwich standard error.

    A method that penalises imbalance may fit a feature for each row, so its residuals are divided by √(1 − h).
    """
    rows = influences.copy()
    if any(derivative_of(mean.weights.influence).is_penalised for mean in means):
        noises = noises_of(means, influences, leverages, with_regressions=False)
        for noise in (each for each in noises if each.is_penalised):
            if np.average(noise.leverage.by_row, weights=np.abs(noise.p)) > ALONE:
                warn(TOO_RICH)
            rows[noise.rows] += noise.p * noise.residuals * ((1 - np.minimum(noise.leverage.by_row, ALONE)) ** -0.5 - 1)
    return float(np.hypot(sampling.error(sampling.totals(rows[study.sampled])), target_error(study, rows)))


def corrected_error(
    means: list[Mean], influences: Array, study: Study, sampling: Sampling, leverages: dict[Hashable, Leverage]
) -> tuple[float, dict[Hashable, Array]]:
    """The standard error, and by arm the rows that have borrowed a variance."""
    rows, noises = influences + influence_through_scale(means), noises_of(means, influences, leverages)
    is_by_row = sampling.strata is None and (sampling.units is None or sampling.cluster_count == len(sampling.units))
    for noise in noises if is_by_row else ():
        rows[noise.rows] += noise.hidden_by_row()
    totals = sampling.totals(rows[study.sampled])
    if not is_by_row:
        totals = sum((noise.hidden_by_unit(sampling) for noise in noises), totals)
    pairs = list(zip(means, noises, strict=True))
    borrowed = [
        size * _borrowed_sd([noise, *noises], mean)
        for mean, noise in pairs
        if noise.lone.any() and (size := norm(noise.p * noise.reach * noise.lone))
    ]
    lone = {mean.arm: noise.lone for mean, noise in pairs}
    return norm(np.array([sampling.error(totals), target_error(study, rows), *borrowed])), lone


def shown_variance(h: Array, is_penalised: bool) -> Array:
    """The share of a row's variance that its residual has. Under a penalty it may be as little as (1 − h)²."""
    return (1 - h) ** 2 if is_penalised else 1 - h


def _borrowed_sd(noises: list[Noise], mean: Mean) -> float:
    """The SD that lone rows borrow: that of the other residuals, in the first of the `noises` that has any.

    If all rows are lone, it is the SD of the outcome itself.
    """
    for each in noises:
        shares = np.abs(each.p) * ~each.lone
        if (total := np.sum(shares * np.square(each.reach))) > 1e-6:
            shown = shown_variance(each.leverage.by_row * ~each.lone, each.is_penalised)
            return norm(each.residuals * np.sqrt(shares / total / shown))
    shares = np.abs(mean.weights.values)
    return norm(mean.slopes * np.sqrt(shares / np.average(np.square(mean.reach + 0 * shares), weights=shares)))


def unseen_error(means: list[Mean], study: Study, is_bootstrap: bool) -> float:
    """The error that the influences cannot show, or that the bootstrap's draws cannot."""
    bias = sum(abs(mean.bias) for mean in means)  # the arms' may lean the same way
    if is_bootstrap:
        return norm(np.array([bias, _lent_error(means, study)]))
    choices = (part.choice_error(u) for mean in means for part, u in mean.parts if part.choice_error)
    return norm(np.array([bias, *choices]))


def _lent_error(means: list[Mean], study: Study) -> float:
    """The standard error of the rows in tiny levels, whose noise no bootstrap draw shows. They borrow a variance."""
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


def degrees_of_freedom(means: list[Mean], sampling: Sampling, lone: Mapping[Hashable, Array]) -> float:
    """Satterthwaite's (Σ p²)² / Σ p⁴, over the rows of both arms. For a cluster, p is its total weight in an arm.

    The variance that `lone` rows have borrowed gets the effective size of the other rows as its degrees of freedom.
    """
    squares, borrowed, spread = [], 0.0, 0.0
    for mean in means:
        p = mean.loads
        if mean.arm in lone and (rows := lone[mean.arm]).any() and (p * ~rows).any():
            variance, p = np.square(p) @ rows, p * ~rows
            borrowed, spread = borrowed + variance, spread + variance**2 / effective_size(np.abs(p))
        if sampling.clusters is not None:
            p = np.bincount(sampling.clusters[mean.weights.rows], p, sampling.cluster_count or 0)
        squares.append(np.square(p))
    units = np.concatenate(squares) if sampling.clusters is None else np.add.reduce(squares)
    return min(float((units.sum() + borrowed) ** 2 / (units @ units + spread)), sampling.df)
