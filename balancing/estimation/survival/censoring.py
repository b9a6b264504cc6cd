"""Censoring weights, by which those who stay stand for those like them who dropped out.

In each arm, Cox's model gives a row's chance of not yet having been censored. Its weight at a time is the arm's plain
chance over that one. So weights change with time, and each row is cut into spells in which its weight is constant.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from balancing.data.histories import Histories
from balancing.errors import listing
from balancing.estimation.survival.cox import Cox
from balancing.estimation.survival.dropout import Dropout
from balancing.estimation.survival.spells import Spells
from balancing.modelling.weighting import Estimated
from balancing.support.arrays import Array, padded

FURTHEST_AHEAD = 0.5  # the most hazard that a weight allows for before it has been borne


@dataclass(frozen=True, eq=False)
class Censoring:
    """The models of the arms that have one, and all the arms' spells, cut at the edges of those models' stretches.

    `persons` has a number for each row, which the rows of one history share.
    """

    dropouts: Mapping[Hashable, Dropout]
    spells: Spells
    persons: Array

    @cached_property
    def histories(self) -> Histories:
        return Histories.of(self.persons[self.spells.rows], self.spells.last)

    def description(self) -> str:
        """Words to follow "Censoring"."""
        parts = (f"in arm {arm!r} by {listing(each.names)}" for arm, each in self.dropouts.items())
        return f"weighted {', and '.join(parts)}"

    def factors(self, s: Array) -> Estimated:
        """Each spell's censoring weight, under the sampling weights s."""
        parts = []
        for dropout in self.dropouts.values():
            places = np.full(len(s), -1)
            places[dropout.spells.rows] = np.arange(len(dropout.X))
            places, edges = places[self.spells.rows], dropout.stretches
            ends = edges[edges.searchsorted(self.spells.first, "right")] - 1  # of each spell's stretch
            # The model without terms stabilises the weights.
            for phase, (sign, columns) in product(dropout.phases, [(1, slice(None)), (-1, slice(0))]):
                own = np.flatnonzero((places >= 0) & (ends >= phase[0]) & (self.spells.first < phase[1]))
                model = dropout.model(s, phase, columns)
                if model.events:  # a resample may have no censored row
                    parts.append(_Hazard(model.fitted(), sign, own, places[own], self.spells[own], ends[own]))
        borne, ahead = np.zeros((2, len(self.spells)))
        for each in parts:
            borne[each.own] += each.sign * each.borne
            ahead[each.own] += each.sign * np.minimum(each.ahead, FURTHEST_AHEAD)
        factors = np.exp(self.histories.last(self.histories.so_far(borne), 0) + ahead)

        def influence(u: Array) -> Array:
            in_ahead = u * factors
            in_borne = self.histories.from_here(in_ahead) - in_ahead
            found = (padded(each.influence(in_borne, in_ahead), each.model.spells.rows, len(s)) for each in parts)
            return sum(found, np.zeros(len(s)))

        return Estimated(slice(None), factors, influence)


class _Hazard:
    """What one model gives its `own` spells, whose rows have these `places` in it.

    `borne` is the hazard of censoring over each spell, which counts in all the person's later ones. A spell's own
    weight is that of its stretch's middle, which lies the hazard `ahead` of its start.
    """

    def __init__(self, model: Cox, sign: int, own: Array, places: Array, spells: Spells, ends: Array):
        self.model, self.sign, self.own, self.places, self.spells = model, sign, own, places, spells
        self.stretches = replace(spells, last=ends - 1)  # censoring at a time counts after it
        self.risks = model.risks[places]
        self.borne = self.risks * self.spells.over(model.hazards)
        self.ahead = self.risks * self.stretches.over(model.hazards) / 2

    def influence(self, in_borne: Array, in_ahead: Array) -> Array:
        """The influence of each of the model's rows, on something with these slopes in all the spells' hazards."""
        in_borne, in_ahead = in_borne[self.own], in_ahead[self.own] * (self.ahead < FURTHEST_AHEAD)
        by_time = self.spells.at_risk(in_borne * self.risks) + self.stretches.at_risk(in_ahead * self.risks / 2)
        by_row = np.bincount(self.places, in_borne * self.borne + in_ahead * self.ahead, len(self.model.w))
        return self.sign * self.model.w * self.model.derivative_of_hazards(by_time, by_row)
