"""A target's median: at most half of the weight lies above it, and at most half below.

If no row has just that value, the two bounds are one equality. Otherwise at most one of them binds, and which depends
on the weights. So a bound becomes a term, with the target of a half, only once some arm's weights have broken it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from balancing.data.sample import sample_of
from balancing.data.study import Study, build
from balancing.support.arrays import Array

HALF = 0.5
ROUND_OFF = 1e-6


def with_broken_medians(study: Study, weights: Callable[[Study], Array]) -> Study | None:
    """The study with a term for each bound that the `weights` break, or None if they break none."""
    if not study.target.bounds:
        return None
    w, rows = weights(study), study.positions[study.sampled]
    free = [(each.term, values[rows]) for each, values in study.target.bounds if each.term not in study.terms]
    shares = {term: max(w[arm] @ values[arm] / w[arm].sum() for arm in study.arms.values()) for term, values in free}
    # Two arms may break opposite bounds. Holding the worse one meets both, and leaves the tied rows their weight.
    worse = {term.column: term for term in sorted(shares, key=lambda term: shares[term])}  # the last one stays
    broken = [(term, values) for term, values in free if term in worse.values() and shares[term] > HALF + ROUND_OFF]
    if not broken:
        return None
    count = len(study.terms)

    def write(place: int, out: Array) -> None:
        out[:] = study.in_own_units(place) if place < count else np.append(broken[place - count][1], HALF)

    levels = study.levels
    if levels is not None:
        levels = replace(levels, shift=np.append(levels.shift, np.zeros(len(broken))))
    built = build(sample_of(study), [*study.terms, *(term for term, _ in broken)], write, levels)
    return replace(built, skipped=study.skipped)
