"""Kaplan and Meier's curve and Cox's hazard ratio under weights, each with its derivative in every row's weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from balancing.support.arrays import Array, divided, padded

FARTHEST = 200.0  # of a log hazard ratio


@dataclass(frozen=True, eq=False)
class RiskSets:
    """One arm's rows on a grid of `times`, under the weights `w`.

    `places` has each row's own time as a place in the grid, and `event` is 1 if the row had the event then. A row is
    *at risk* up to and including its own time.
    """

    times: Array
    places: Array
    event: Array
    w: Array

    def totals(self, values: Array) -> Array:
        """By time, the total of some values over the rows whose own time it is."""
        return np.bincount(self.places, values, len(self.times))

    def staying(self, values: Array) -> Array:
        """By time, the total of some values over the rows at risk. Summing from the end keeps the last few's digits."""
        return _from_the_end(self.totals(values))

    @cached_property
    def events(self) -> Array:
        return self.totals(self.w * self.event)

    @cached_property
    def at_risk(self) -> Array:
        return self.staying(self.w)

    @cached_property
    def survivors(self) -> Array:
        """By time, the weight at risk that has no event then."""
        return np.append(self.at_risk[1:], 0) + self.totals(self.w * (1 - self.event))

    @cached_property
    def survival(self) -> Array:
        """Π (1 − events / at risk), up to and including each time."""
        return np.cumprod(np.where(self.events > 0, divided(self.survivors, self.at_risk), 1))

    @cached_property
    def sizes(self) -> Array:
        """By time, Peto's size of an uncensored sample with as many effective rows at risk."""
        effective = divided(self.at_risk**2, self.staying(self.w**2))
        return divided(effective, np.append(1, self.survival[:-1]))

    def scores(self, heights: Array) -> Array:
        """The derivative of `heights @ survival` in each row's weight."""
        later = divided(_from_the_end(heights * self.survival), self.survivors)
        expected = np.cumsum(later * divided(self.events, self.at_risk))
        return (expected[self.places] - self.event * later[self.places]) * (self.w > 0)

    def greenwood(self) -> Array:
        """Greenwood's rough standard error of the curve, which takes the weights as known."""
        squares = divided(self.totals(self.w**2 * self.event), self.at_risk * self.survivors)
        return self.survival * np.sqrt(np.cumsum(squares))


def cox(first: RiskSets, second: RiskSets) -> tuple[float, list[Array]]:
    """The log hazard ratio of the first arm against the second, and its derivative in the weights of each arm's rows.

    At that ratio, the first arm has as many events as its share of the hazard predicts. Ties are treated as Breslow
    does. Each arm must have an event while the other is at risk, or the result is infinite.
    """
    from scipy.optimize import brentq

    both = np.flatnonzero((first.at_risk > 0) & (second.at_risk > 0) & (first.events + second.events > 0))
    odds, own, other = np.log(first.at_risk[both] / second.at_risk[both]), first.events[both], second.events[both]

    def excess(beta: float) -> float:
        return float(own @ expit(-odds - beta) - other @ expit(odds + beta))

    if not excess(-FARTHEST) > 0 > excess(FARTHEST):
        return np.inf, []
    beta = round(brentq(excess, -FARTHEST, FARTHEST, xtol=1e-14), 12)  # so that equal arms give exactly 0
    shares = expit(odds + beta), expit(-odds - beta)
    information, scores = (own + other) @ (shares[0] * shares[1]), []
    for arm, share, gap in (first, shares[0], shares[1]), (second, shares[1], -shares[0]):
        gaps = padded(gap, both, len(arm.times))
        hazards = padded((own + other) * share / arm.at_risk[both], both, len(arm.times))
        found = arm.event * gaps[arm.places] - np.cumsum(gaps * hazards)[arm.places]
        scores.append(found * (arm.w > 0) / information)
    return beta, scores


def _from_the_end(values: Array) -> Array:
    return np.cumsum(values[::-1])[::-1]
