"""The target of the ATO."""

from collections.abc import Hashable
from functools import reduce

import numpy as np
from scipy.special import logsumexp

from balancing.data import Study, Target, usual
from balancing.data.row_functions import RowValue
from balancing.modelling.influence.derivative import Deferred, derivative_of
from balancing.modelling.toolkit.propensity.learned import unknown_derivative
from balancing.modelling.toolkit.propensity.logit import Logit, log_slope, power
from balancing.modelling.toolkit.propensity.multinomial import Multinomial
from balancing.modelling.toolkit.propensity.weights import powered_weights, target_mass
from balancing.modelling.weighting import Estimated, OverlapWeights, Weighting
from balancing.support.arrays import Array, padded
from balancing.support.rows import map_rows


class OverlapTarget(Target):
    """All rows, each counted by h = 1 / Σ 1/π over the arms (Li and Li, 2019). For two arms, that is π(1 − π).

    The propensity scores π are the method's to estimate.
    """

    holder = "another arm"

    def tilt(self, study: Study) -> tuple[int, int]:
        return 1, 1

    def target_mass(self, study: Study, eta: Array) -> Array:
        return usual(target_mass)(study, eta) * power(eta, 1, 1)

    def target_gradient(self, study: Study, eta: Array, slopes: Array) -> Array:
        return slopes * log_slope(eta, 1, 1)

    def modelled_target(self, study: Study, model: Logit, limit: float) -> OverlapWeights:
        eta = np.clip(model.eta, -limit, limit)
        weights = powered_weights(model, slice(0, study.size), (1, 1), limit, None)
        mass = self.target_mass(study, eta) / study.size

        def influence(u: Array) -> Array:
            through_model = model.influence(mass * log_slope(eta, 1, 1) * (eta == model.eta))
            return u * (mass - study.shares() * mass.sum() + through_model)

        share = Estimated(slice(1), mass.sum(keepdims=True), weights.influence and influence)
        return OverlapWeights(weights.rows, weights.values, weights.influence, share=share)

    def log_tilt(self, study: Study, logs: Array) -> tuple[Array, Array]:
        log_h = -map_rows(logsumexp, -logs, axis=1)
        return log_h, np.exp(log_h[:, None] - logs)

    def log_tilt_of_row(self, study: Study, logs: dict[Hashable, RowValue]) -> RowValue:
        return -reduce(np.logaddexp, (-each for each in logs.values()))

    def multinomial_target(self, study: Study, model: Multinomial) -> OverlapWeights:
        weights, mean = model.weights(None), model.total / study.size
        share = Estimated(slice(1), np.array([mean]), lambda u: u * mean * (model.on_total - study.shares()))
        return OverlapWeights(weights.rows, weights.values, weights.influence, share=share)

    def learned_weights(self, study: Study, propensities: Array) -> Weighting:
        """The weights h / π. With two arms, that is a row's chance of being in the other."""
        # Each 1/π is taken relative to the row's largest, since a classifier may give a probability of 0.
        least = propensities.min(axis=1, keepdims=True)
        inverses = np.where(propensities == least, 1, least / propensities)
        weights = inverses / inverses.sum(axis=1, keepdims=True)
        s, mass = study.base(), study.base() * weights[:, 0] * propensities[:, 0]
        total = mass.sum()
        arms = {
            arm: Estimated(rows, s[rows] * weights[rows, index] / total, Deferred(unknown_derivative))
            for index, (arm, rows) in enumerate(study.groups.items())
        }
        share = Estimated(slice(1), np.array([total / study.size]), Deferred(unknown_derivative))
        target = OverlapWeights(slice(0, study.size), mass / total, Deferred(unknown_derivative), share=share)
        return Weighting(arms, target)

    def terms_beyond(self, study: Study, arm: Hashable, other: Hashable) -> tuple[Array, Array]:
        """The target is the overlap itself, so that only has to exist."""
        (low, high), (other_low, other_high) = study.range_of(arm), study.range_of(other)
        return other_low > high, other_high < low

    def too_many_separated(self, study: Study, group: Hashable) -> int:
        return study.count(group)

    def wanted_means(self, study: Study, arm: Hashable) -> Array:
        """The overlap has only the values that all the other arms have. If those are many, the mean is not known."""
        lows, highs = zip(*(study.range_of(other) for other in study.groups if other != arm), strict=True)
        least, most = np.max(lows, axis=0), np.min(highs, axis=0)
        return np.where(least == most, least, np.nan)

    def adjustment_target(self, study: Study, weighting: Weighting) -> Estimated:
        """The average of the weighted arms. If they agree, they leave nothing to adjust."""
        arms = list(weighting.arms.values())

        def influence(u: Array) -> Array:
            return reduce(np.add, (derivative_of(p.influence)(p.mean(u)[1]) for p in arms)) / len(arms)

        values = reduce(np.add, (padded(p.values / p.values.sum(), p.rows, study.size) for p in arms)) / len(arms)
        return Estimated(slice(0, study.size), values, influence)
