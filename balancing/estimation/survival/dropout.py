"""Cox's model of who drops out of an arm: whether one is needed, and which terms it has."""

import sys
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from balancing.data import Study
from balancing.data.model import covariate_matrix
from balancing.errors import DataError, about, warn
from balancing.estimation.adjustment.features import standardised
from balancing.estimation.adjustment.screening import LEVEL
from balancing.estimation.survival.cox import Cox, people_of
from balancing.estimation.survival.follow_up import FollowUp
from balancing.estimation.survival.spells import COMPETING, EVENT, NO_EVENT, Spells
from balancing.support.arrays import Array, gram
from balancing.support.bases import dense
from balancing.support.symmetric import solve_symmetric

MOST_STRETCHES = 20  # of time, in each of which a row has one censoring weight
MOST_TERMS, CENSORED_A_TERM = 50, 10  # for "auto"
WHOLE, MOST_PHASES = (0, sys.maxsize), 10
RIDGE = 0.005  # keeps the coefficients finite where a term decides who is censored first


class Dropout(NamedTuple):
    """What an arm's model is fitted to: spells whose event is censoring, and their terms with their names.

    Each of the `phases` of the follow-up has coefficients of its own. It is a pair of indices of times, as in a slice.
    """

    spells: Spells
    X: Array
    names: list[Hashable]
    people: Array  # as for `Steps`
    phases: tuple[tuple[int, int], ...] = (WHOLE,)

    @property
    def stretches(self) -> Array:
        """The edges of the stretches of time."""
        return _edges(self.spells, MOST_STRETCHES)

    def model(self, s: Array, phase: tuple[int, int], columns: slice = slice(None)) -> Cox:
        """At 0, under the sampling weights s of all the study's rows."""
        spells, (start, stop) = self.spells, phase
        spells = replace(spells, status=spells.status * (start <= spells.last) * (spells.last < stop))
        return Cox.at_zero(spells, self.X[:, columns], s[spells.rows], self.people, RIDGE)


def _edges(spells: Spells, most: int) -> Array:
    """The index at which each of at most so many parts of the time begins, and the end. Each has as many censorings."""
    after = np.append(0, np.unique(spells.last[spells.status == EVENT]) + 1)
    count = min(len(after), most)
    return np.append(after[np.arange(count) * len(after) // count], len(spells.times))


def chosen_dropouts(
    study: Study,
    follow_up: FollowUp,
    arms: Mapping[Hashable, Spells],
    censoring: Any,
    held: Array | None = None,
) -> dict[Hashable, Dropout]:
    """What the option `censoring=` asks for. `arms` has each arm's spells, and `held` a regression's own columns."""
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
    with about("In censoring=, which is 'auto', 'independent' or covariates"):
        given = None if word == "auto" else covariate_matrix(study, censoring)
    follow_up.check_not_outcome(given[0] if given else [], "censoring=")
    # The tests and the counts take whole sampling weights as so many rows.
    s, dropouts = study.base(), {}
    people = study.from_arms(people_of(study.of_arms(s, study.arms)), study.arms)
    s *= people.sum() / study.of_arms(s, study.arms).sum()
    for arm, spells in arms.items():
        rows = spells.rows
        # Censoring after the last event changes nothing. That at a study's end would only dilute the model.
        matters = follow_up.is_censored[rows] & (spells.last < spells.last[spells.status != NO_EVENT].max(initial=0))
        if matters.any():
            leaving = replace(spells.until_event, status=EVENT * matters)
            names, X = (given[0], given[1][rows]) if given else _strongest_terms(study, leaving, s[rows], people[rows])
            dropout = Dropout(leaving, _standardised(X, s[rows]), names, people[rows])
            if given or max(_evidence(dropout, spells, s, held)) > -ndtri(LEVEL / 2 / len(arms)):
                dropouts[arm] = _in_phases(dropout, s)
    if given and not dropouts:
        warn("censoring= does nothing here: no row with weight is censored before its arm's last event.")
    return dropouts


def _standardised(X: Array, s: Array) -> Array:
    """The columns that vary, with mean 0 and SD 1 under the sampling weights."""
    X = standardised(X)
    X -= s @ X / s.sum()
    return X / np.sqrt(s @ X**2 / s.sum())


def _strongest_terms(study: Study, leaving: Spells, s: Array, people: Array) -> tuple[list[Hashable], Array]:
    """The fit's terms. If too few were censored to fit them all, those that censoring follows most closely."""
    plain = study.as_measured
    X, null = plain.lean_X[leaving.rows], Cox.at_zero(leaving, np.empty((len(s), 0)), s, None)
    count = int(np.clip(people @ null.has_event // CENSORED_A_TERM, 1, MOST_TERMS))
    pulls = np.abs((s * (null.has_event - null.expected)) @ X) / plain.sd
    chosen = np.sort(np.argsort(-pulls.round(9), kind="stable")[:count])
    return list(dict.fromkeys(plain.terms[index].column for index in chosen)), dense(X[:, chosen])


def _in_phases(dropout: Dropout, s: Array) -> Dropout:
    """Cut the follow-up into phases, if a score test shows that the model's slope changes with time.

    It does where the sick drop out, and then everyone is censored alike as the study ends.
    """
    count = int(dropout.people @ (dropout.spells.status == EVENT)) // (2 * CENSORED_A_TERM * max(len(dropout.X.T), 1))
    if count < 2:
        return dropout
    phases = tuple(pairwise(_edges(dropout.spells, min(count, MOST_PHASES)).tolist()))
    beta = dropout.model(s, WHOLE).fitted().beta
    # The fitted score's own coefficient should be 1 in every phase.
    along = Dropout(dropout.spells, dropout.X @ beta[:, None], [], dropout.people)
    models = (replace(along.model(s, phase), beta=np.ones(1), ridge=1e-12) for phase in phases)
    statistic = sum(each.score @ each.inverse @ each.score for each in models if each.events)
    return Dropout(*dropout[:-1], phases) if statistic > chdtri(max(len(phases) - 1, 1), LEVEL) else dropout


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
