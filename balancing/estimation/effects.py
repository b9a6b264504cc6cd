"""From questions about an outcome's means to Estimates: choose the estimator, and form the intervals."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from balancing.data import Study
from balancing.errors import warn
from balancing.estimation import cautions, intervals
from balancing.estimation.estimate import Estimate
from balancing.estimation.estimators import Mean, evaluate
from balancing.estimation.learning import reliance, with_learned_model
from balancing.estimation.question import Question
from balancing.estimation.sandwich import as_known
from balancing.estimation.uncertainty import ALL, Inference, Values
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, effective_size


def answer(questions: Sequence[Question], inference: Inference, names: Sequence[Hashable] = ()) -> list[Estimate]:
    """An Estimate for each question. `names` tell the questions apart in warnings.

    All are about one outcome, so they share its model and the bootstrap's draws.
    """
    study, weighting, settings, sampling = inference.study, inference.weighting, inference.settings, inference.sampling
    arms = tuple(dict.fromkeys(arm for question in questions for arm in question.arms))
    whole, estimator, source = replace(questions[0], arms=arms), inference.estimator, ""
    if learner := settings.learner:
        weighting = with_learned_model(weighting, learner, whole, study, sampling.clusters)
        # Each cross-fitted model's error is offset by the other, unless the target itself is learned.
        if weighting.folds is not None and weighting.target is None:
            weighting, source = as_known(study, weighting), "the residuals, as both models are cross-fitted"
    own_model = _uses_own_model(whole, estimator, study, weighting)

    def statistic(draw: Study, weights: Weighting, rows: slice | Array) -> Values:
        if learner and not isinstance(rows, slice):
            clusters = None if sampling.clusters is None else sampling.clusters[rows[draw.sampled]]
            weights = with_learned_model(weights, learner, whole.take(rows), draw, clusters)
        return _evaluated([each.take(rows) for each in questions], estimator, draw, weights, own_model)

    found = statistic(study, weighting, ALL)
    arm_gaps = cautions.target_gaps(arms, study, weighting)
    if not (is_adjusted := estimator in ("augmented", "wls")):
        cure = ", or adjust for what is left with estimator='augmented'"
        cautions.warn_of_imbalance(arm_gaps, arms, study, weighting, cure)
    absorbing = "weighted" if learner else estimator  # a cross-fitted model takes up none of a cluster's own noise
    uncertain = replace(inference, weighting=weighting).errors(statistic, found, whole.name, names, absorbing, source)
    estimates, remarks = [], cautions.Remarks(names)
    for place, question in enumerate(questions):
        means, se = found.means(place), uncertain.se[place]
        if question.within is None:
            gaps = arm_gaps[[arms.index(arm) for arm in question.arms]]
        else:
            gaps = cautions.subgroup_gaps(question, study, weighting)
        with remarks.about(place):
            if not is_adjusted and question.within is not None:
                cautions.warn_of_subgroup_imbalance(gaps, means, study)
            if question.is_binary and question.scale != "mean" and not np.isnan(se):
                cautions.check_events(question, study, weighting)
        estimate = uncertain.estimate(
            place,
            question.is_ratio,
            estimator=estimator,
            estimand="Mean" if question.scale == "mean" else study.target.name,
            outcome=question.name,
            arms=question.arms,
            scale=question.scale,
            max_asmd=float(cautions.imbalance(gaps).max()),
            min_ess=min(effective_size(mean.loads) for mean in means),
            scope=inference.scope,
            outcome_model=f"{learner.name} in {learner.folds} folds" if learner else "",
        )
        if learner:
            estimate = replace(estimate, se_reason=(estimate.se_reason + reliance(means, weighting, se)).strip())
        if question.is_binary and question.scale == "mean" and not np.isnan(se):
            weights = means[0].loads if question.within is None else means[0].loads[means[0].loads != 0]
            estimate = as_share(estimate, effective_size(weights), len(weights), sampling.df)
        estimates.append(estimate)
    remarks.give()
    return estimates


def _evaluated(
    questions: list[Question], estimator: str, study: Study, weighting: Weighting, own_model: bool
) -> Values:
    """The questions' values. Derivatives are large, so only the first's are kept, and the rest are found on demand."""

    def one(place: int) -> tuple[float, list[Mean]]:
        return evaluate(questions[place], estimator, study, weighting, own_model)

    value, means = one(0)
    values = np.array([value, *(one(place)[0] for place in range(1, len(questions)))])
    return Values(values, lambda place: one(place)[1] if place else means)


def as_share(estimate: Estimate, kish: float, rows: int, df: float) -> Estimate:
    """The same estimate of a 0/1 outcome's mean, with Korn and Graubard's interval. `kish` is the effective size.

    That interval makes its own allowance for few rows, so `df` counts only the clusters and strata.
    """
    value, se = estimate.estimate, estimate.se
    if not intervals.is_share(value):
        return estimate
    low, high = intervals.korn_graubard(value, se, estimate.level, df, kish, rows)
    return replace(
        estimate, ci=(float(low), float(high)), p_value=intervals.p_value(value, se, df), df=df, is_share=True
    )


def _uses_own_model(question: Question, estimator: str, study: Study, weighting: Weighting) -> bool:
    """Whether the weighting has a model of this outcome. Warns if the estimator needs one, and it has another's."""
    if (model := weighting.outcome_model) is None:
        return False
    rows = [study.arms[arm] for arm in question.arms]
    if all(np.array_equal(model.outcome[part], question.y[part]) for part in rows):
        return True
    if estimator == "augmented":
        warn(
            f"The method learned from another outcome than {question.name!r}, so least squares stands in for its "
            "outcome model. For the method's own estimate, refit with this outcome=."
        )
    return False
