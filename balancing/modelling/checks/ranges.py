"""Find a term whose target lies outside the values that an arm has."""

from collections.abc import Hashable

import numpy as np

from balancing.data import Study, overridable
from balancing.data.levels import named_levels
from balancing.errors import listing
from balancing.support.arrays import Array


def out_of_range(study: Study, arm: Hashable, allowance: Array | float) -> tuple[str, list[Hashable]] | None:
    """Sentences on the term whose target is furthest outside an arm's values, and a list of that term's covariate.

    It is None if every target is within the `allowance` of the arm's range.
    """
    low, high = study.range_of(arm)
    target = study.scaling.target
    excess = np.maximum(low - target, target - high) - allowance
    if excess.max(initial=0) <= 1e-9:
        return None
    # A level that the arm lacks explains more than its siblings' surplus does.
    lacking = np.array([term.level is not None for term in study.terms]) & (high < target) & (excess > 1e-9)
    index = int(np.argmax(np.where(lacking, excess, -1) if lacking.any() else excess))
    term = study.terms[index]
    goal, least, most = (study.for_message(values, index) for values in (target, low, high))
    if lacking[index]:
        indices = [int(other) for other in np.flatnonzero(lacking) if study.terms[other].column == term.column]
        share = sum(study.for_message(target, other) for other in indices)
        text = f"No row of {study.arm_name(arm)} has {named_levels(study, indices)}, whose target share is {share:.4g}."
        text += spelling_hint(study, arm, index)
    else:
        text = f"The target mean of {term.name!r} is {goal:.6g}, but arm {arm!r} has only "
        text += f"values from {least:.6g} to {most:.6g}."
    others = dict.fromkeys(study.terms[other].column for other in np.flatnonzero(excess > 1e-9))
    del others[term.column]
    return f"{text} The arms do not overlap there{f', nor in {listing(others)}' if others else ''}.", [term.column]


@overridable
def spelling_hint(study: Study, arm: Hashable, place: int) -> str:
    """A sentence on how the arm may spell a level that it seems to lack. Rows of one table spell their levels alike."""
    return ""
