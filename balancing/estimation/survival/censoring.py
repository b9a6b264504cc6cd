"""Censoring weights, by which those who stay stand for those like them who dropped out.

In each arm, Cox's model gives a row's chance of not yet having been censored. Its weight at a time is the arm's plain
chance over that one. So weights change with time, and each row is cut into spells in which its weight is constant.
"""

import sys
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from balancing.data import Study
from balancing.data.histories import Histories
from balancing.data.model import covariate_matrix
from balancing.errors import DataError, about, listing, warn
from balancing.estimation.adjustment.features import standardised
from balancing.estimation.adjustment.screening import LEVEL
from balancing.estimation.survival.cox import Cox
from balancing.estimation.survival.follow_up import FollowUp
from balancing.estimation.survival.spells import COMPETING, EVENT, NO_EVENT, Spells
from balancing.modelling.weighting import Estimated
from balancing.support.arrays import Array, gram, padded
from balancing.support.bases import dense
from balancing.support.symmetric import solve_symmetric

MOST_STRETCHES = 20  # of time, in each of which a row has one weight
MOST_TERMS, CENSORED_A_TERM = 50, 10  # for "auto"
WHOLE, MOST_PHASES = (0, sys.maxsize), 10
RIDGE = 0.005  # keeps the coefficients finite where a term decides who is censored first
FURTHEST_AHEAD = 0.5  # the most hazard that a weight allows for before it has been borne


class Dropout(NamedTuple):
    """What an arm's model is fitted to: spells whose event is censoring, and their terms with their names.

    Each of the `phases` of the follow-up has coefficients of its own. It is a pair of indices of times, as in a slice.
    """

    spells: Spells
    X: Array
    names: list[Hashable]
    phases: tuple[tuple[int, int], ...] = (WHOLE,)

    def model(self, s: Array, people: Array, phase: tuple[int, int], columns: slice = slice(None)) -> Cox:
        """At 0, under the sampling weights s. `people` is as for `Steps`. Both have a value for each row."""
        spells, (start, stop) = self.spells, phase
        spells = replace(spells, status=spells.status * (start <= spells.last) * (spells.last < stop))
        return Cox.at_zero(spells, self.X[:, columns], s[spells.rows], people[spells.rows], RIDGE)


@dataclass(frozen=True, eq=False)
class Censoring:
    """The models of the arms that have one, and all the arms' spells, cut where their weights change.

    Attributes:
        origins: For each spell, the uncut one that it is a part of.
        ends: For each, the index of the last time in its stretch.
        histories: They join the spells of one person.
    """

    dropouts: Mapping[Hashable, Dropout]
    people: Array
    spells: Spells
    origins: Array
    ends: Array
    histories: Histories

    @classmethod
    def of(cls, follow_up: FollowUp, whole: Spells, dropouts: Mapping[Hashable, Dropout], people: Array) -> "Censoring":
        """`whole` has the uncut spells."""
        size, count = len(follow_up.spells), len(whole.times)
        # The arms' stretches are numbered one after another. The rows of an arm without a model have one for all time.
        edges = [np.array([0, count]), *(_edges(each.spells, MOST_STRETCHES) for each in dropouts.values())]
        offsets = np.zeros(size, dtype=int)
        for number, each in enumerate(dropouts.values(), 1):
            offsets[each.spells.rows] = number * (count + 1)
        edge = np.concatenate([each + number * (count + 1) for number, each in enumerate(edges)])
        offsets = offsets[whole.rows]
        first, last = (edge.searchsorted(each + offsets, "right") - 1 for each in (whole.first, whole.last))

        origins = np.repeat(np.arange(len(whole)), last - first + 1)
        finals = np.cumsum(last - first + 1) - 1  # each uncut spell's last part
        stretches = np.arange(len(origins)) - (finals - last)[origins]
        starts, ends = edge[stretches] - offsets[origins], edge[stretches + 1] - 1 - offsets[origins]
        uncut = whole[origins]
        status = np.where(ends >= uncut.last, uncut.status, NO_EVENT)
        spells = replace(uncut, first=np.maximum(uncut.first, starts), last=np.minimum(uncut.last, ends), status=status)

        final_of_row = np.full(size + 1, -1)  # the extra one is for the rows that follow none
        final_of_row[whole.rows] = finals
        previous = np.arange(len(origins)) - 1
        previous[finals - (last - first)] = final_of_row[follow_up.histories.previous[whole.rows]]
        return cls(dropouts, people, spells, origins, ends, Histories(previous))

    def description(self) -> str:
        """Words to follow "Censoring"."""
        parts = (f"in arm {arm!r} by {listing(each.names)}" for arm, each in self.dropouts.items())
        return f"weighted {', and '.join(parts)}" if self.dropouts else ""

    def factors(self, s: Array) -> Estimated:
        """Each spell's censoring weight, under the sampling weights s."""
        parts = []
        for dropout in self.dropouts.values():
            places = np.full(len(s), -1)
            places[dropout.spells.rows] = np.arange(len(dropout.X))
            places = places[self.spells.rows]
            # The model without terms stabilises the weights.
            for phase, (sign, columns) in product(dropout.phases, [(1, slice(None)), (-1, slice(0))]):
                own = np.flatnonzero((places >= 0) & (self.ends >= phase[0]) & (self.spells.first < phase[1]))
                model = dropout.model(s, self.people, phase, columns)
                if model.events:  # a resample may have no censored row
                    parts.append(_Hazard(model.fitted(), sign, own, places[own], self))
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

    def __init__(self, model: Cox, sign: int, own: Array, places: Array, censoring: Censoring):
        self.model, self.sign, self.own, self.places = model, sign, own, places
        self.spells = censoring.spells[own]
        self.stretches = replace(self.spells, last=censoring.ends[own] - 1)  # censoring at a time counts after it
        self.risks = model.risks[places]
        self.borne = self.risks * self.spells.over(model.hazards)
        self.ahead = self.risks * self.stretches.over(model.hazards) / 2

    def influence(self, in_borne: Array, in_ahead: Array) -> Array:
        """The influence of each of the model's rows, on something with these slopes in all the spells' hazards."""
        in_borne, in_ahead = in_borne[self.own], in_ahead[self.own] * (self.ahead < FURTHEST_AHEAD)
        by_time = self.spells.at_risk(in_borne * self.risks) + self.stretches.at_risk(in_ahead * self.risks / 2)
        by_row = np.bincount(self.places, in_borne * self.borne + in_ahead * self.ahead, len(self.model.w))
        return self.sign * self.model.w * self.model.derivative_of_hazards(by_time, by_row)


def _edges(spells: Spells, most: int) -> Array:
    """The index at which each of at most so many parts of the time begins, and the end. Each has as many censorings."""
    after = np.append(0, np.unique(spells.last[spells.status == EVENT]) + 1)
    count = min(len(after), most)
    return np.append(after[np.arange(count) * len(after) // count], len(spells.times))


def chosen_dropouts(
    study: Study,
    follow_up: FollowUp,
    arms: Mapping[Hashable, Array],
    censoring: Any,
    people: Array,
    held: Array | None = None,
) -> dict[Hashable, Dropout]:
    """What the option `censoring=` asks for. `arms` has each arm's rows, and `held` a regression's own columns."""
    word = censoring if isinstance(censoring, str) else ""
    if word == "independent":
        return {}
    if follow_up.is_split:
        cause = "Rows begin just when others end, as one person's rows of start and stop times do"
        advice = "Pass cluster= with each row's person, even if each has only one row."
        if word != "auto":
            raise DataError(f"{cause}, so it is not known which were censored. {advice}")
        warn(f"{cause}. Each is taken as independent of the others, and so is censoring. {advice}")
        return {}
    with about("censoring= must be 'auto', 'independent' or covariates"):
        given = None if word == "auto" else covariate_matrix(study, censoring)
    dropouts = {}
    for arm, rows in arms.items():
        spells = follow_up.spells[rows]
        # Censoring after the last event changes nothing. That at a study's end would only dilute the model.
        matters = follow_up.is_censored[rows] & (spells.last < spells.last[spells.status != NO_EVENT].max(initial=0))
        if matters.any():
            leaving = replace(spells.until_event, status=EVENT * matters)
            names, X = _strongest_terms(study, leaving) if given is None else (given[0], given[1][rows])
            dropout = Dropout(leaving, _standardised(X, study.base()[rows]), names)
            if given or max(_evidence(dropout, spells, study.base(), held)) > -ndtri(LEVEL / 2 / len(arms)):
                dropouts[arm] = _in_phases(dropout, study.base(), people)
    return dropouts


def _standardised(X: Array, s: Array) -> Array:
    """The columns that vary, with mean 0 and SD 1 under the sampling weights."""
    X = standardised(X)
    X -= s @ X / s.sum()
    return X / np.sqrt(s @ X**2 / s.sum())


def _strongest_terms(study: Study, leaving: Spells) -> tuple[list[Hashable], Array]:
    """The fit's terms. If too few were censored to fit them all, those that censoring follows most closely."""
    plain, s = study.as_measured, study.base()[leaving.rows]
    X, null = plain.lean_X[leaving.rows], Cox.at_zero(leaving, np.empty((len(s), 0)), s, None)
    count = int(np.clip(null.has_event.sum() // CENSORED_A_TERM, 1, MOST_TERMS))
    pulls = np.abs((s * (null.has_event - null.expected)) @ X) / plain.sd
    chosen = np.sort(np.argsort(-pulls.round(9), kind="stable")[:count])
    return list(dict.fromkeys(plain.terms[index].column for index in chosen)), dense(X[:, chosen])


def _in_phases(dropout: Dropout, s: Array, people: Array) -> Dropout:
    """Cut the follow-up into phases, if a score test shows that the model's slope changes with time.

    It does where the sick drop out, and then everyone is censored alike as the study ends.
    """
    count = int(np.count_nonzero(dropout.spells.status)) // (2 * CENSORED_A_TERM * max(len(dropout.X.T), 1))
    if count < 2:
        return dropout
    phases = tuple(pairwise(_edges(dropout.spells, min(count, MOST_PHASES)).tolist()))
    beta = dropout.model(s, people, WHOLE).fitted().beta
    along = Dropout(dropout.spells, dropout.X @ beta[:, None], [])  # its one term's coefficient is 1 throughout, or not
    models = (replace(along.model(s, people, phase), beta=np.ones(1), ridge=1e-12) for phase in phases)
    statistic = sum(each.score @ each.inverse @ each.score for each in models if each.events)
    return Dropout(*dropout[:3], phases) if statistic > chdtri(max(len(phases) - 1, 1), LEVEL) else dropout


def _evidence(dropout: Dropout, spells: Spells, s: Array, held: Array | None) -> Iterator[float]:
    """For each kind of event, a z statistic for whether those who are likelier to have it are censored at another rate.

    Censoring biases an estimate only through terms that predict both. So the statistic is the censoring's score along
    the event's coefficients, and both are noisy, as in Sobel's test of a product.
    """
    X, w = dropout.X, s[spells.rows]
    if held is not None:  # a regression allows for its own columns
        Z = np.column_stack([np.ones(len(X)), _standardised(held[spells.rows], w)])
        X = X - Z @ solve_symmetric(gram(Z, w), gram(Z, w, X))
    leaving = Cox.at_zero(dropout.spells, X, w, None, RIDGE)
    for kind in np.intersect1d((EVENT, COMPETING), spells.status):
        event = Cox.at_zero(replace(spells, status=EVENT * (spells.status == kind)), X, w, None, RIDGE)
        slopes = event.inverse @ event.score
        variance = slopes @ leaving.information @ slopes + leaving.score @ event.inverse @ leaving.score
        yield abs(slopes @ leaving.score) / np.sqrt(variance + 1e-12)
