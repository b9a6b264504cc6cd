"""Rows that the target has no place for, and that balance therefore gives weight 0."""

from collections.abc import Hashable, Iterator

import numpy as np

from balancing.data import Study
from balancing.data.covariates import MISSING
from balancing.data.levels import named_levels
from balancing.errors import counted
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array

NEGLIGIBLE = 1e-4  # of the mean weight: solvers only come near 0


def outside_target(study: Study, arm: Hashable) -> Iterator[tuple[int, Array]]:
    """Each term whose target is at an end of the arm's range, with the rows that exact balance excludes."""
    (low, high), target = study.range_of(arm), study.scaling.target
    if study.target.overlap:  # the overlap has only the values that the other arm has too
        least, most = study.range_of(next(other for other in study.groups if other != arm))
        target = np.where(least == most, least, np.nan)
    edges = (np.minimum(np.abs(low - target), np.abs(high - target)) < 1e-12) & (low < high)
    for place in np.flatnonzero(edges):
        yield int(place), np.abs(study.lean_X[study.arms[arm], place] - target[place]) > 1e-12


def exclusion_notes(study: Study, weighting: Weighting) -> Iterator[str]:
    """A sentence for each covariate on whose account some of an arm's rows have lost their weight."""
    for arm, p in weighting.arms.items():
        lost: dict[Hashable, dict[int, Array]] = {}
        for place, rows in outside_target(study, arm):
            term = study.terms[place]
            # A level that the whole target has excludes the same rows as the levels that it lacks.
            is_lacking = term.level is None or study.in_units(study.lean_X[p.rows.start + rows.argmax()])[place] > 0.5
            if is_lacking and np.abs(p.values[rows]).mean() < NEGLIGIBLE * p.values.mean():
                lost.setdefault(term.column, {})[place] = rows
        for column, by_term in lost.items():
            count, terms = np.logical_or.reduce(list(by_term.values())).sum(), [study.terms[each] for each in by_term]
            if any(term.level is None for term in terms):
                what = f"values of {column!r}"
            elif [term.level for term in terms] == [MISSING]:
                what = f"a missing {column!r}"
            else:
                what = named_levels(study, list(by_term))
            yield (
                f"In arm {arm!r}, {counted(count, 'row')} of {study.count(arm):,} got weight 0 for having {what}, "
                f"which the {'other arm' if study.target.overlap else 'target'} lacks."
            )
