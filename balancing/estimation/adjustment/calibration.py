"""Calibrate an arm's weights to some features, and trace that step back for a standard error.

The shares p become  p + |p| zᵀλ,  for each row's features z, with the λ that gives the features their target's means.
A weighted mean is then the target's mean prediction from weighted least squares on z.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from balancing.estimation.adjustment.features import Features
from balancing.estimation.adjustment.shrinkage import FREE, components
from balancing.estimation.statistic import ArmMean, OutcomeRegression
from balancing.modelling.influence.leverage import FeatureBlock, Leverage
from balancing.modelling.weighting import Estimated
from balancing.support.arrays import Array, divided, effective_size, gram, norm
from balancing.support.symmetric import invert_symmetric, null_space

# Ridges to try in turn, if weights that stay positive would balance the features only by resting on a few rows.
RELAXATIONS = (0, 1e-3, 1e-2, 0.1, 1, 10)
CLOSED = 1e-8  # a gap that is only round-off
ROUND_OFF = 1e-12  # of the largest value
LEAST_KEPT = 0.5  # of the effective size that signed weights would have


class LinearStep:
    """One linear calibration of the shares p, which sum to 1 but for any rows that were dropped.

    `ridge` has a penalty for each feature's slope.
    """

    def __init__(self, features: Features, p: Array, ridge: Array):
        self.features, self.p, self.ridge = features, p, ridge
        information = gram(features.matrix, np.abs(p))
        self.variances = information.diagonal() - information[0] ** 2
        self.inverse = _inverse(information + np.diag(ridge), features.units)
        self.multipliers = self.inverse @ (features.goal - p @ features.matrix)
        self.shares = p + np.abs(p) * (features.matrix @ self.multipliers)

    def slopes(self, u: Array) -> Array:
        """The coefficients of u's regression on the features."""
        return self.inverse @ ((np.abs(self.p) * u) @ self.features.matrix)

    def without_sign_changes(self) -> "LinearStep":
        """The calibration of the rows that are left, once those whose weight would change its sign are dropped."""
        step = self
        while (turned := step.shares * step.p < 0).any():
            step = LinearStep(self.features, step.p * ~turned, self.ridge)
        return step


def _inverse(information: Array, units: Array) -> Array:
    """The inverse that gives the shortest slopes, in the features' units.

    That matters where the arm lacks a level: it then gets the average of the other levels' slopes.
    """
    inverse, null = invert_symmetric(information), null_space(information)
    if null.size:
        lengths = null * np.square(units)[:, None]
        onto = np.linalg.lstsq(null.T @ lengths, lengths.T)[0]
        inverse -= null @ (onto @ inverse)
        inverse -= (inverse @ onto.T) @ null.T
    return inverse


@dataclass(frozen=True, eq=False)
class Recalibration:
    """An arm's `weights`, with those of the rows `inside` calibrated.

    Attributes:
        features: All of them, even if the steps use only their components.
        signed: The step in which a weight may change its sign.
        step: The one that is used.
        ridge: The penalty for having many features, or 0.
    """

    weights: Estimated
    inside: Array
    features: Features
    signed: LinearStep
    step: LinearStep
    ridge: float

    @classmethod
    def of(
        cls, weights: Estimated, inside: Array, features: Features, base: Array, ridge: float, is_bounded: bool
    ) -> "Recalibration":
        """`base` has the arm's sampling weights."""
        p = shares_inside(weights.values, inside)
        used = components(features, np.abs(p), shares_inside(base, inside)).features if ridge else features
        penalty = ridge * (np.arange(len(used.goal)) >= FREE)
        signed = LinearStep(used, p, penalty)
        found = cls(weights, inside, features, signed, signed, ridge)
        return found.bounded() if is_bounded else found

    def bounded(self, is_usable: Callable[[Array], bool] = lambda _: True) -> "Recalibration":
        """Without changes of sign, under the least extra ridge whose shares rest on enough rows and are usable."""
        signed, used = self.signed, self.signed.features
        for extra in RELAXATIONS:
            step = LinearStep(used, signed.p, signed.ridge + extra * used.units**2) if extra else signed
            step = step.without_sign_changes()
            if effective_size(step.shares) >= LEAST_KEPT * effective_size(signed.shares) and is_usable(step.shares):
                break
        return replace(self, step=step)

    @cached_property
    def total(self) -> float:
        return float(self.weights.values @ self.inside)

    @cached_property
    def calibrated(self) -> Estimated:
        return Estimated(self.weights.rows, np.where(self.inside, self.total * self.step.shares, self.weights.values))

    def traced_back(self, mean: ArmMean) -> ArmMean:
        """An ArmMean under the calibrated weights, with its derivatives in the original ones and in the target."""
        step, u, total = self.step, mean.slopes, self.total
        ratios, slopes = divided(step.shares, step.p), step.slopes(u)
        residuals = u - step.features.matrix @ slopes
        # A row's weight counts only by its residual, since the calibration undoes the rest.
        in_weights = ratios * residuals
        in_weights += step.shares @ u - step.p @ in_weights
        parts = [
            (self.weights, np.where(self.inside, in_weights, u)),
            *mean.parts[1:],
            *step.features.derivatives(-total * step.shares, slopes),
            *step.features.derivatives(total * np.abs(step.p) * residuals, step.multipliers),
        ]
        # A coefficient may not depend on some rows at all. Their reach is then round-off, and must not divide.
        reach = mean.reach * (np.abs(mean.reach) > ROUND_OFF * np.abs(mean.reach).max())
        regressions = (*mean.regressions, lambda: OutcomeRegression(self.leverage, divided(residuals, reach)))
        return replace(
            mean, parts=parts, regressions=regressions, reach=mean.reach * ratios, bias=total * self._bias(u)
        )

    @cached_property
    def leverage(self) -> Leverage:
        matrix, rows = self.step.features.matrix, self.weights.rows
        numbers = np.arange(matrix.shape[1])
        return Leverage(
            self.step.inverse,
            [FeatureBlock(rows, matrix, numbers)],
            [FeatureBlock(rows, matrix, numbers, abs(self.step.p))],
        )

    def _bias(self, u: Array) -> float:
        """How large a bias in the mean of u the imbalance that is still left may cause."""
        # What signed weights would have removed too is known from their regression.
        forgone = 0.0
        if self.step is not self.signed:
            fitted = self.signed.features.matrix @ self.signed.slopes(u)
            forgone = (self.signed.shares - self.step.shares) @ fitted
        # The rest has unknown slopes. They are taken to be random, and large enough to explain u's variance.
        p = np.abs(self.signed.p)
        sd = norm((u - p @ u) * np.sqrt(p))
        return float(np.hypot(forgone, self._left * sd))

    @cached_property
    def _left(self) -> float:
        """The length of the imbalance that even signed weights leave, over the root of all that varies."""
        matrix, goal, units, _ = self.features
        gaps = norm((goal - self.signed.shares @ matrix)[1:] / units[1:])
        if gaps < CLOSED:
            return 0.0
        step = self.signed
        variance = (step.variances[1:] / np.square(step.features.units[1:])).sum()
        return gaps / np.sqrt(max(variance + effective_size(step.p) * self.ridge, 1))


def shares_inside(weights: Array, inside: Array) -> Array:
    return weights * inside / (weights @ inside)
