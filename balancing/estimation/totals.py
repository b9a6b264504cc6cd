"""A total is a mean times the population's size. That size is a head count, or else the sum of the sampling weights."""

from dataclasses import replace

import numpy as np

from balancing.data import Study
from balancing.errors import DataError, warn
from balancing.estimation.adjustment.features import part_of
from balancing.estimation.effects import Means
from balancing.estimation.estimate import Estimate
from balancing.estimation.question import Question
from balancing.estimation.sampling import Sampling
from balancing.estimation.statistic import ArmMean, Values
from balancing.estimation.uncertainty import Inference
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, padded


def population_size(study: Study) -> float:
    """The number of people that the target stands for. Rows that have no sampling weights count as one each."""
    if study.target.head_count is not None:
        return study.target.head_count
    rows = study.counting_rows
    total = rows.stop - rows.start if study.weights is None else study.weights[rows].sum()
    return study.unit * float(total) / study.target.kept_share


def check_population(study: Study, weighting: Weighting, has_weights: bool, what: str) -> None:
    """Refuse `what` needs the population's size, unless there is one. `has_weights` is whether the sample has any."""
    target, rows = study.target, study.counting_rows
    if not target.has_size or weighting.scope:
        whose = weighting.scope or f"the {target.name}"
        raise DataError(f"{what} needs the population's size, and there is none for {whose}. Estimate a mean.")
    if target.head_count is None and not has_weights:
        raise DataError(
            f"{what} needs the population's size, and this fit has none. Give sample_weights= that sum to it, or "
            "give a target of head counts, of rows with target_weights=, or of all the population's rows with "
            "target_known=True."
        )
    if (size := population_size(study)) < (rows.stop - rows.start) * (1 + 1e-6):
        source = "the sum of the sampling weights" if target.head_count is None else "the target's head count"
        warn(
            f"{what} takes the population's size to be {size:,.6g}, which is {source}, and is no more than the number "
            "of rows. If the weights were rescaled, give each the number of people that its row stands for."
        )


def population_weights(study: Study, weighting: Weighting) -> Array:
    """Each row's weight, scaled so that every arm sums to the population's size."""
    return weighting.with_totals(study, dict.fromkeys(study.arms, population_size(study)))


def total_of(inference: Inference, question: Question) -> Estimate:
    """The total of an outcome that is 0 outside the question's domain."""
    size, is_known = population_size(inference.study), inference.study.target.head_count is not None
    sampling = replace(inference.sampling, has_fixed_arms=False)
    means = Means([question], replace(inference, sampling=sampling))

    def statistic(study: Study, weighting: Weighting, rows: slice | Array) -> Values:
        """The total over the original `size`, which keeps it on the scale of the mean."""
        found = means.statistic([question], study, weighting, rows)

        def with_size(index: int) -> list[ArmMean]:
            (mean,) = found.means(index)
            return [replace(mean, parts=[*mean.parts, part_of(found.values[index] * _on_log_size(study, sampling))])]

        return (
            found if is_known else Values(found.values * population_size(study) / size, with_size, found.adjusted_for)
        )

    uncertain = means.errors([question], statistic=statistic)
    # A count has a share's interval, unless that would bound it by a size which is itself uncertain.
    mean = means.estimate(question, uncertain, 0, is_exact=is_known or uncertain.found.values[0] < 0.5)
    return replace(
        mean,
        estimate=size * mean.estimate,
        se=size * mean.se,
        ci=(size * mean.ci[0], size * mean.ci[1]),
        weights_alone=size * mean.weights_alone,
        _sources=mean.internals and mean.internals.scaled(size),
        estimand="Total",
        scale="total",
        is_share=False,
    )


def _on_log_size(study: Study, sampling: Sampling) -> Array:
    """Each row's influence on the logarithm of the size. The number of units was fixed, so an average one has none."""
    rows, count = study.counting_rows, sampling.unit_count
    influences = padded(study.shares(rows), rows, study.size)
    influences[study.sampled] -= (
        1 / count / (1 if sampling.units is None else sampling.by_row(np.bincount(sampling.units)))
    )
    return influences
