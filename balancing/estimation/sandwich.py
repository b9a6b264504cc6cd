"""Each row's influence on an estimate, and whether that is known.

The influence is the estimate's derivative in the logarithm of the row's sampling weight. The *sandwich* standard error
is the root of the sum of the squared influences.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from balancing.data import Study
from balancing.estimation.statistic import ArmMean, OutcomeRegression
from balancing.modelling.influence.derivative import NoDerivative, derivative_of, first_reason
from balancing.modelling.weighting import Estimated, Weighting, known_weights
from balancing.support.arrays import Array, padded


def influence(means: list[ArmMean]) -> Array:
    """Each row's influence on an estimate, by the chain rule."""
    with np.errstate(all="ignore"):
        return reduce(np.add, (part.influence(u) for mean in means for part, u in mean.parts if part.influence))


def pooled_mean(
    study: Study,
    weighting: Weighting,
    arm: Hashable,
    scores: Array,
    regressions: tuple[Callable[[], OutcomeRegression | None], ...] = (),
    reach: Array | float = 1.0,
) -> ArmMean:
    """One arm's part in an estimate that pools the arms, such as a regression, as an ArmMean.

    `scores` are the estimate's derivatives in the arm's `Weighting.pooled` weights. The part is the arm's total weight
    times its weighted mean score, and both of those are estimated.
    """
    weights = weighting.of(study, arm)
    rows, p = weights.rows, weights.values
    counts = (study.base() if weighting.counts is None else weighting.counts)[rows]
    mean = p @ scores / p.sum()
    total = Estimated(rows, counts, lambda u: padded(counts * u, rows, study.size))
    parts = [(weights, (scores - mean) * (counts.sum() / p.sum())), (total, np.full_like(p, mean))]
    return ArmMean(arm, mean * counts.sum(), parts, regressions, reach)


def influence_through_scale(means: list[ArmMean]) -> Array | float:
    """What the terms' scales add to each row's influence, since they are estimated too."""
    parts = ((derivative_of(mean.weights.influence).through_scale, mean.slopes) for mean in means)
    return sum(function(u) for function, u in parts if function)


class Basis(NamedTuple):
    """What an analytic standard error would rest on.

    Attributes:
        influences: Each row's influence, or None if that is unknown.
        source: Where the influences come from, as words that follow "From".
        fallback_reason: A clause that says why they are unknown or may be wrong, or "".
    """

    influences: Array | None = None
    source: str = ""
    fallback_reason: str = ""


def basis_of(means: list[ArmMean], weighting: Weighting) -> Basis:
    try:
        derivatives = {mean.arm: (derivative_of(mean.weights.influence), mean.slopes) for mean in means}
        influences = influence(means)
    except NoDerivative as reason:
        return Basis(fallback_reason=str(reason))
    sources = (each.source for arm, (each, _) in derivatives.items() if arm in weighting.arms)
    source = max(sources, key=lambda origin: origin.is_fallback, default="the target's own rows")
    return Basis(influences, source, first_reason(derivatives.values()))


def as_known(study: Study, weighting: Weighting) -> Weighting:
    """The same weights, as if they were not estimated."""
    target = weighting.of_target(study)
    target = known_weights(target.rows, target.values, study.size)
    # Inverse probabilities are scaled by the target's size, and other weights by their own sum.
    arms = {
        arm: known_weights(p.rows, p.values, study.size, None if abs(p.values.sum() - 1) < 1e-6 else target)
        for arm, p in weighting.arms.items()
    }
    return replace(weighting, arms=arms, target=target, counts=weighting.pooled(study))
