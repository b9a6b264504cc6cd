"""Kaplan and Meier's curve and Cox's hazard ratio under weights, each with its derivative in every row's weight."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import expit

from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, divided

FARTHEST = 200.0  # of a log hazard ratio
TIES = "efron", "breslow"


@dataclass(frozen=True, eq=False)
class RiskSets:
    """One arm's rows on a grid of `times`, under the weights `w`.

    `indices` has each row's own time as an index of the grid, and `event` is 1 if the row had the event then. A row
    is *at risk* up to and including its own time. Rows have different `numbers`, but for a bootstrap's copies of one.
    """

    times: Array
    indices: Array
    event: Array
    w: Array
    numbers: Array

    def totals(self, values: Array) -> Array:
        """By time, the total of some values over the rows whose own time it is."""
        return np.bincount(self.indices, values, len(self.times))

    def staying(self, values: Array) -> Array:
        """By time, the total of some values over the rows at risk. Summing from the end keeps the last few's digits."""
        return _from_the_end(self.totals(values))

    @cached_property
    def events(self) -> Array:
        return self.totals(self.w * self.event)

    @cached_property
    def tied(self) -> Array:
        """By time, how many different rows have the event. A weight that a solver cannot tell from 0 is no row."""
        rows = np.flatnonzero(self.event * self.w > TOLERANCE * self.w.mean())
        firsts = np.unique(self.numbers[rows], return_index=True)[1]
        return np.bincount(self.indices[rows[firsts]], minlength=len(self.times))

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
    def last(self) -> int:
        """The index of the last time at which there is weight at risk."""
        return int(np.count_nonzero(self.at_risk)) - 1

    @property
    def known_until(self) -> float:
        """The time up to which the curve is known. One that has reached 0 stays there for ever."""
        return np.inf if self.survival[-1] < TOLERANCE else float(self.times[self.last])

    @cached_property
    def sizes(self) -> Array:
        """By time, Peto's size of an uncensored sample with as many effective rows at risk. The last one is kept."""
        effective = divided(self.at_risk**2, self.staying(self.w**2))
        sizes = divided(effective, np.append(1, self.survival[:-1]))
        sizes[self.last :] = sizes[self.last]
        return sizes

    def scores(self, heights: Array) -> Array:
        """The derivative of `heights @ survival` in each row's weight."""
        later = divided(_from_the_end(heights * self.survival), self.survivors)
        expected = np.cumsum(later * divided(self.events, self.at_risk))
        return (expected[self.indices] - self.event * later[self.indices]) * (self.w > 0)

    def greenwood(self) -> Array:
        """Greenwood's rough standard error of the curve, which takes the weights as known."""
        squares = divided(self.totals(self.w**2 * self.event), self.at_risk * self.survivors)
        return self.survival * np.sqrt(np.cumsum(squares))


def cox(first: RiskSets, second: RiskSets, ties: str) -> tuple[float, list[Array]]:
    """The log hazard ratio of the first arm against the second, and its derivative in the weights of each arm's rows.

    At that ratio, the first arm has as many events as its share of the hazard predicts. Each arm must have an event
    while the other is at risk, or the result is infinite.

    Efron's rule takes d tied events in d steps. Each step has 1/d of their weight, which then leaves the risk set.
    Breslow's takes them in one step, as if none left before the others.
    """
    from scipy.optimize import brentq

    is_compared = (first.at_risk > 0) & (second.at_risk > 0) & (first.events + second.events > 0)
    counts = is_compared * (np.maximum(first.tied + second.tied, 1) if ties == "efron" else 1)
    # For each step: its time's index, that time's number of steps, and the share of the tied events that has not left.
    indices = np.repeat(np.arange(len(counts)), counts)
    steps = counts[indices]
    left = (counts.cumsum()[indices] - np.arange(len(indices))) / steps
    at_risk = [arm.survivors[indices] + left * arm.events[indices] for arm in (first, second)]
    odds, own, other = np.log(at_risk[0] / at_risk[1]), first.events[indices] / steps, second.events[indices] / steps

    def excess(beta: float) -> float:
        return float(own @ expit(-odds - beta) - other @ expit(odds + beta))

    if not excess(-FARTHEST) > 0 > excess(FARTHEST):
        return np.inf, []
    beta = round(brentq(excess, -FARTHEST, FARTHEST, xtol=1e-14), 12)  # so that equal arms give exactly 0
    shares = expit(odds + beta), expit(-odds - beta)
    information, scores = (own + other) @ (shares[0] * shares[1]), []
    by_time = partial(np.bincount, indices, minlength=len(counts))
    for arm, risk, share, gap in zip((first, second), at_risk, shares, (shares[1], -shares[0]), strict=True):
        expected = gap * (own + other) * share / risk
        # A row's own event counts at the steps' mean, and spares it the hazard of the steps after it has left.
        at_event = by_time(gap / steps + (1 - left) * expected)
        found = arm.event * at_event[arm.indices] - by_time(expected).cumsum()[arm.indices]
        scores.append(found * (arm.w > 0) / information)
    return beta, scores


def _from_the_end(values: Array) -> Array:
    return np.cumsum(values[::-1])[::-1]
