"""Cox's model under weights, by Newton's method, with its derivative in every weight.

A spell's hazard is a baseline hazard times its *risk* exp(xᵀβ). At the solution, the x of those who had the event sum
to what the model expects: at each event, the mean x of those at risk, weighted by their risks.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from balancing.errors import SolveError
from balancing.estimation.glm import FLAT, MOST_STEPS
from balancing.estimation.survival.spells import EVENT, Spells
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, gram

MOST_PEOPLE = 100  # for whom one row may count


def people_of(weights: Array) -> Array:
    """How many people each row counts as: 1, unless the weights are all small whole multiples of the least."""
    multiples = weights / weights[weights > 0].min()
    are_whole = multiples.max() < MOST_PEOPLE + 0.5 and np.allclose(multiples, multiples.round(), rtol=0, atol=1e-3)
    return multiples.round() if are_whole else np.ones(len(weights))


class Steps(NamedTuple):
    """Efron's rule takes d tied events in d steps. Each has 1/d of their weight, which then leaves the risk set.

    Breslow's takes them in one step, as if none left before the others.
    """

    indices: Array  # of each step's time
    shares: Array  # 1/d
    gone: Array  # the share of the tied events that has left before the step

    @classmethod
    def of(cls, spells: Spells, w: Array, people: Array | None) -> Self:
        """`people` has the number that each spell counts as in a tie, or is None for Breslow's rule."""
        events = w * (spells.status == EVENT)
        tied = 1 * (spells.ending(events) > 0)
        if people is not None:  # a weight that a solver cannot tell from 0 is nobody
            tied = np.maximum(tied, spells.ending(people * (events > TOLERANCE * w.mean())).astype(int))
        indices = np.repeat(np.arange(len(tied)), tied)
        earlier = np.arange(len(indices)) - indices.searchsorted(indices)
        return cls(indices, 1 / tied[indices], earlier / tied[indices])


@dataclass(frozen=True, eq=False)
class Cox:
    """The model at the coefficients `beta`. Each event bears the penalty ½ `ridge` ‖β‖²."""

    spells: Spells
    X: Array
    w: Array
    steps: Steps
    beta: Array
    ridge: float = 0.0

    @classmethod
    def at_zero(cls, spells: Spells, X: Array, w: Array, people: Array | None, ridge: float = 0.0) -> Self:
        return cls(spells, X, w, Steps.of(spells, w, people), np.zeros(X.shape[1]), ridge)

    def fitted(self) -> Self:
        """The model at the maximum. It stops early where the likelihood `is_flat`."""
        model = self
        for _ in range(MOST_STEPS):
            if model.is_flat:
                return model
            step = model.inverse @ model.score
            size = np.abs(step).max(initial=0)
            if size < 1e-10:
                return model
            step = step / max(1, size / 2)  # so that no risk overflows
            while size > 1e-4 and not replace(model, beta=model.beta + step).likelihood >= model.likelihood:
                step, size = step / 2, size / 2
            model = replace(model, beta=model.beta + step)
        raise SolveError(f"Cox's model did not converge in {MOST_STEPS} steps. Use fewer terms.")

    @cached_property
    def has_event(self) -> Array:
        return 1.0 * (self.spells.status == EVENT)

    @cached_property
    def events(self) -> float:
        return float(self.w @ self.has_event)

    @cached_property
    def log_risks(self) -> Array:
        """Less the largest, so that none overflows."""
        eta = self.X @ self.beta
        return np.minimum(eta - eta[self.w > 0].max(), 0)

    @cached_property
    def risks(self) -> Array:
        return np.exp(self.log_risks)

    @cached_property
    def _step_weights(self) -> Array:
        return self.spells.ending(self.w * self.has_event)[self.steps.indices] * self.steps.shares

    @cached_property
    def _totals(self) -> Array:
        """By step, the total of weight × risk over those at risk."""
        return np.maximum(self._at_risk(self.w * self.risks), 1e-300)

    @cached_property
    def _means(self) -> Array:
        """By step, the mean x of those at risk."""
        return self._at_risk(self.X * (self.w * self.risks)[:, None]) / self._totals[:, None]

    @cached_property
    def _jumps(self) -> Array:
        """By step, the baseline hazard."""
        return self._step_weights / self._totals

    @cached_property
    def expected(self) -> Array:
        """The number of events that the model expects of each spell."""
        return self.risks * self._exposure(self._jumps)

    @property
    def hazards(self) -> Array:
        """By time, the baseline hazard."""
        return self._by_time(self._jumps)

    @cached_property
    def likelihood(self) -> float:
        """The logarithm of the partial likelihood, less the penalty."""
        penalty = self.ridge * self.events * (self.beta @ self.beta) / 2
        return (self.w * self.has_event) @ self.log_risks - self._step_weights @ np.log(self._totals) - penalty

    @cached_property
    def score(self) -> Array:
        return (self.w * (self.has_event - self.expected)) @ self.X - self.ridge * self.events * self.beta

    @cached_property
    def information(self) -> Array:
        within = gram(self.X, self.w * self.expected) - gram(self._means, self._step_weights)
        return within + self.ridge * self.events * np.eye(len(self.beta))

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.information)

    @property
    def is_flat(self) -> bool:
        """Whether some coefficient is infinite, or is not determined."""
        return not len(self.beta) or not np.linalg.eigvalsh(self.information)[0] > FLAT * self.events

    def derivative(self, gradient: Array) -> Array:
        """The derivative of `gradient @ beta` in each spell's weight."""
        if not len(self.beta):
            return 0 * self.w
        direction = self.inverse @ gradient
        own, means = self.X @ direction, self._means @ direction
        observed = self.has_event * (own - self.ridge * self.beta @ direction) - self._at_event(means)
        return (observed - self.expected * own + self.risks * self._exposure(self._jumps * means)) * (self.w > 0)

    def derivative_of_hazards(self, by_time: Array, in_log_risks: Array) -> Array:
        """Likewise for anything that has these slopes in the `hazards` and in the `log_risks`."""
        slopes = by_time[self.steps.indices] / self._totals
        direct = self._at_event(slopes) - self.risks * self._exposure(slopes * self._jumps)
        return direct + self.derivative(in_log_risks @ self.X - (slopes * self._step_weights) @ self._means)

    def _by_time(self, by_step: Array) -> Array:
        return np.bincount(self.steps.indices, by_step, len(self.spells.times))

    def _at_risk(self, values: Array) -> Array:
        """By step, the total of some values over the spells at risk."""
        indices, _, gone = self.steps
        totals = self.spells.at_risk(values)[indices]
        if gone.any():
            totals -= (self.spells.ending((values.T * self.has_event).T)[indices].T * gone).T
        return totals

    def _exposure(self, by_step: Array) -> Array:
        """For each spell, the total of some values over the steps at which it is at risk."""
        missed = self._by_time(by_step * self.steps.gone)[self.spells.last]
        return self.spells.over(self._by_time(by_step)) - self.has_event * missed

    def _at_event(self, by_step: Array) -> Array:
        """For each spell with the event, the mean of some values over the steps of its time."""
        return self.has_event * self._by_time(by_step * self.steps.shares)[self.spells.last]
