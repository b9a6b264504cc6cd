"""Find the rows that exact balance must give weight 0, and write the notes that tell the user.

If the target has no smokers, an arm can match it only by giving its own smokers no weight. Such rows are *outside* the
target. A level is *unlisted* if the sample has it but the target's figures omit it.
"""

from collections.abc import Hashable, Iterator
from functools import reduce

import numpy as np

from balancing.data import Study, overridable
from balancing.data.encoder import MISSING
from balancing.data.levels import named_levels
from balancing.errors import counted
from balancing.modelling.weighting import Estimated, Weighting
from balancing.support.arrays import Array

NEGLIGIBLE = 1e-4  # of the mean weight: solvers only come near 0
KEEP = "Pass unlisted='keep' to hold such rows at their share of the sample."


def outside_target(study: Study, arm: Hashable) -> Iterator[tuple[int, Array]]:
    """The index of each term whose target is at an end of the arm's range, with a mask of the rows not at that end."""
    (low, high), target = study.range_of(arm), wanted_means(study, arm)
    edges = (np.minimum(np.abs(low - target), np.abs(high - target)) < 1e-12) & (low < high)
    for index in np.flatnonzero(edges):
        yield int(index), np.abs(study.lean_X[study.arms[arm], index] - target[index]) > 1e-12


@overridable
def wanted_means(study: Study, arm: Hashable) -> Array:
    """Each term's target mean, or NaN where it is not known before the weights are."""
    return study.scaling.target


def lost_outside_target(study: Study, arm: Hashable, p: Estimated) -> list[int]:
    """The indices of the terms on whose account some of an arm's rows got weight 0."""
    return [index for index, rows in outside_target(study, arm) if _are_zero(p, rows)]


def _are_zero(p: Estimated, rows: Array) -> bool:
    return bool(np.abs(p.values) @ rows / rows.sum() / p.values.mean() < NEGLIGIBLE)


def exclusion_notes(study: Study, weighting: Weighting) -> Iterator[str]:
    """A sentence for each covariate on whose account some of an arm's rows have lost their weight, or should have."""
    for arm, p in weighting.arms.items():
        outside = dict(outside_target(study, arm))
        if not outside:
            continue
        unlisted, wanted = unlisted_indices(study), study.in_units(wanted_means(study, arm))
        lost: dict[tuple[Hashable, bool], list[int]] = {}  # by covariate, and by whether the weights are 0
        for index, rows in outside.items():
            term = study.terms[index]
            is_zero = _are_zero(p, rows)
            # If the whole target has one level, name only the levels that it lacks: they exclude the same rows.
            if (term.level is None or wanted[index] < 0.5) and (is_zero or index in unlisted):
                lost.setdefault((term.column, is_zero), []).append(index)
        for (_, is_zero), indices in lost.items():
            count = reduce(np.logical_or, (outside[index] for index in indices)).sum()
            fate = "got weight 0" if is_zero else "are weighted toward a share of 0"
            advice = f" {KEEP}" if unlisted & set(indices) else ""
            yield (
                f"In arm {arm!r}, {counted(count, 'row')} of {study.count(arm):,} {fate} for having "
                f"{_named(study, indices)}, which {study.target.holder} lacks.{advice}"
            )


def advice_to_keep(study: Study) -> str:
    """Advice to append to a message, with a leading space. It is "" if no level is unlisted."""
    indices = sorted(unlisted_indices(study))
    if not indices:
        return ""
    first = [index for index in indices if study.terms[index].column == study.terms[indices[0]].column]
    return f" Rows with {_named(study, first)} must have the share 0, as the target omits them. {KEEP}"


@overridable
def unlisted_indices(study: Study) -> set[int]:
    """The indices of the unlisted levels that must get the share 0."""
    levels = set(study.target.margins.unlisted())
    return {index for index, term in enumerate(study.terms) if (term.column, term.level) in levels}


def _named(study: Study, indices: list[int]) -> str:
    """Words for some terms of one covariate, to follow "rows with"."""
    levels, column = [study.terms[index].level for index in indices], study.terms[indices[0]].column
    if None in levels:
        return f"values of {column!r}"
    return f"a missing {column!r}" if levels == [MISSING] else named_levels(study, indices)
