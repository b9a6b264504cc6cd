"""One arm's curve under weights, with its derivative in every weight.

It is Kaplan and Meier's. With competing events, it is 1 less Aalen and Johansen's cumulative incidence.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from balancing.estimation.survival.spells import COMPETING, EVENT, Spells, from_the_end
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, divided


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Some spells under the weights `w`. Each property has a value for each time."""

    spells: Spells
    w: Array

    @property
    def times(self) -> Array:
        return self.spells.times

    @cached_property
    def events(self) -> Array:
        return self.spells.ending(self.w * (self.spells.status == EVENT))

    @cached_property
    def competing(self) -> Array:
        return self.spells.ending(self.w * (self.spells.status == COMPETING))

    @cached_property
    def survivors(self) -> Array:
        """The weight at risk that has no event of any kind then."""
        return self.spells.until_event.weight_at_risk(self.w)

    @cached_property
    def at_risk(self) -> Array:
        return self.survivors + self.events + self.competing

    @cached_property
    def event_free(self) -> Array:
        """Π (1 − events of any kind / at risk), up to and including each time."""
        return np.cumprod(np.where(self.at_risk > 0, divided(self.survivors, self.at_risk), 1))

    @cached_property
    def _share_of_weight(self) -> Array:
        """The share of the population that each unit of the weight at risk stands for."""
        return divided(np.append(1, self.event_free[:-1]), self.at_risk)

    @cached_property
    def survival(self) -> Array:
        """The chance of not having had the event. Those who had a competing one never will."""
        found = self.event_free + np.cumsum(self._share_of_weight * self.competing)
        return np.minimum.accumulate(np.where(self.events > 0, found, 1))  # so that round-off makes no step

    @cached_property
    def last(self) -> int:
        """The index of the last time at which there is weight at risk."""
        return int(np.flatnonzero(self.at_risk)[-1])

    @property
    def known_until(self) -> float:
        """The time up to which the curve is known. Once everyone has had an event, it stays as it is for ever."""
        return np.inf if self.event_free[-1] < TOLERANCE else float(self.times[self.last])

    @cached_property
    def effective(self) -> Array:
        """Kish's effective number of rows at risk."""
        return divided(self.at_risk**2, self.spells.weight_at_risk(self.w**2))

    @cached_property
    def sizes(self) -> Array:
        """Peto's size of an uncensored sample with as many effective rows at risk. Where none are, the nearest."""
        known = np.flatnonzero(self._share_of_weight)
        sizes = self.effective[known] / np.append(1, self.event_free)[known]
        return np.interp(np.arange(len(self.times)), known, sizes)

    def scores(self, heights: Array) -> Array:
        """The derivative of `heights @ survival` in each spell's weight."""
        spells = self.spells
        # What a unit of weight adds to that sum if it has a competing event at each time, and if it has none.
        if_competing = from_the_end(heights) * self._share_of_weight
        gained = if_competing * self.competing
        if_free = divided(from_the_end(heights * self.event_free + gained) - gained, self.survivors)
        # At each time, a spell counts by how far its own fate is from the average of those at risk.
        lost = np.array([0 * if_free, if_free, if_free - if_competing])  # by status
        expected = divided(self.events * lost[EVENT] + self.competing * lost[COMPETING], self.at_risk)
        return (spells.over(expected) - lost[spells.status, spells.last]) * (self.w > 0)

    def greenwood(self) -> Array:
        """Greenwood's rough standard error of the curve, which takes the weights as known."""
        squares = self.spells.ending(self.w**2 * (self.spells.status == EVENT))
        others = np.where(self.survivors > 0, self.survivors, self.at_risk)
        return self.survival * np.sqrt(np.cumsum(divided(squares, self.at_risk * others)))
