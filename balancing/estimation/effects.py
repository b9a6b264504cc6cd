"""From questions about an outcome's means to Estimates: choose the estimator, and form the intervals."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from balancing.data import Study, overridable
from balancing.errors import warn
from balancing.estimation import cautions, shares
from balancing.estimation.adjustment import Adjustment, Needs, choose, in_subgroup
from balancing.estimation.estimate import Estimate
from balancing.estimation.estimators import evaluate
from balancing.estimation.learning import with_learned_model
from balancing.estimation.question import Question
from balancing.estimation.sampling import target_has_columns
from balancing.estimation.sandwich import as_known
from balancing.estimation.shares import Share
from balancing.estimation.statistic import Statistic, Values
from balancing.estimation.uncertainty import Inference, Uncertain
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, effective_size


def answer(questions: Sequence[Question], inference: Inference, names: Sequence[Hashable] = ()) -> list[Estimate]:
    """An Estimate for each question. `names` tell the questions apart in warnings.

    All are about one outcome, so they share its model and the bootstrap's draws. Those of one subgroup come together.
    """
    means = Means(questions, inference)
    uncertain = means.errors(questions, names)
    whole, study = means.whole, inference.study
    if whole.shares_outcomes(study) and whole.is_binary and uncertain.method != "none":  # it has no exact interval
        cautions.check_events(whole.name, whole.y, study, inference.weighting)
    return [means.estimate(question, uncertain, index) for index, question in enumerate(questions)]


@overridable
def answer_one(study: Study, question: Question, inference: Inference) -> Estimate:
    """The Estimate of `Fit.effect` or `Fit.mean`."""
    return answer([question], inference)[0]


class Means:
    """Estimates of one outcome's means and of their contrasts, with its model, and each subgroup's adjustment."""

    def __init__(self, questions: Sequence[Question], inference: Inference):
        study, weighting = inference.study, inference.weighting
        arms = tuple(dict.fromkeys(arm for question in questions for arm in question.arms))
        self.whole, self.source = replace(questions[0], arms=arms), ""
        self.learner, self.estimator = inference.settings.learner, inference.estimator
        if self.learner:
            clusters = inference.sampling.clusters
            weighting = with_learned_model(weighting, self.learner, self.whole, study, clusters, inference.is_adjusted)
            # Each cross-fitted model's error is offset by the other, unless the target itself is learned.
            if weighting.folds is not None and weighting.target is None:
                weighting, self.source = as_known(study, weighting), "the residuals, as both models are cross-fitted"
        self.inference = replace(inference, weighting=weighting)
        self.own_model = _can_use_own_model(study, self.whole, weighting)
        if weighting.outcome_model and not self.own_model and self.estimator == "augmented":
            if self.inference.is_adjusted:
                self.estimator = "weighted"  # the adjustment's own regression needs no such model
            else:
                warn(
                    f"The method learned from another outcome than {self.whole.name!r}, so least squares stands in for "
                    "its outcome model. For the method's own estimate, refit with this outcome=."
                )
        groups = _by_subgroup(questions)
        self.adjustments = {}
        for name, own in groups.items():
            adjustment = self._adjustment(own)
            # The calibrations of many subgroups would not all fit in memory.
            self.adjustments[name] = adjustment if len(groups) == 1 else replace(adjustment, remembered=None)

    def errors(
        self, questions: Sequence[Question], names: Sequence[Hashable] = (), statistic: Statistic | None = None
    ) -> Uncertain:
        """The errors of the questions' answers, or of a `statistic` that is made from them."""
        # A cross-fitted model takes up none of a cluster's own noise.
        absorbing = "weighted" if self.learner else self.estimator
        statistic = statistic or partial(self.statistic, questions)
        return self.inference.errors(statistic, self.whole.name, names, absorbing, self.source)

    def adjusted_weighting(self, question: Question) -> Weighting:
        """The weights under which a question is answered."""
        return self.adjustments[question.subgroup].applied(self.inference.study, self.inference.weighting).weighting

    def estimate(self, question: Question, uncertain: Uncertain, index: int, is_exact: bool = True) -> Estimate:
        """The Estimate of the question at this index. Unless it `is_exact`, a 0/1 outcome's interval is symmetric."""
        study, weighting, learner = self.inference.study, self.inference.weighting, self.learner
        alone = [weighting.of(study, arm).within(question.within) for arm in question.arms]
        means = [weights.mean(question.y)[0] for weights in alone]

        def own_shares() -> list[Share]:
            if not self.whole.is_binary or question.shares_outcomes(study):  # Newcombe's shares are independent
                return []
            if question.scale == "mean":
                return [_share(uncertain, index)]
            if not any(map(shares.needs_exact_interval, means, (weights.effective_size for weights in alone))):
                return []
            by_arm = self.errors(question.by_arm)
            return [_share(by_arm, 0), _share(by_arm, 1)]

        return uncertain.estimate(
            index,
            question.arms,
            question.scale,
            self.estimator,
            own_shares if is_exact else list,
            weights_alone=float(question.on_own_scale(np.array(means))),
            outcome_model=f"{learner.name} in {learner.folds} folds" if learner else "",
        )

    def _adjustment(self, questions: list[Question]) -> Adjustment:
        study, weighting, whole = self.inference.study, self.inference.weighting, self.whole
        if not self.inference.is_adjusted:
            return Adjustment(Needs((), whole.y))
        response = whole.y.copy()
        if self.own_model and weighting.outcome_model:
            for arm, predictions in weighting.outcome_model.predictions.items():
                response[study.arms[arm]] -= predictions.values[study.arms[arm]]
        needs = in_subgroup(study, Needs(whole.arms, response, whole.is_binary), questions[0].within)
        return choose(study, weighting, needs, partial(self._unadjusted, questions))

    def statistic(
        self, questions: Sequence[Question], study: Study, weighting: Weighting, rows: slice | Array
    ) -> Values:
        if self.learner and not isinstance(rows, slice):
            clusters = self.inference.sampling.clusters
            clusters = None if clusters is None else clusters[rows[study.sampled]]
            whole = self.whole.take(rows)
            weighting = with_learned_model(weighting, self.learner, whole, study, clusters, self.inference.is_adjusted)
        groups = _by_subgroup(questions)
        parts = [self.adjustments[name].of(partial(self._unadjusted, own)) for name, own in groups.items()]
        return _in_turn(parts, study, weighting, rows)

    def _unadjusted(self, questions: list[Question], study: Study, weighting: Weighting, rows: slice | Array) -> Values:
        def one(question: Question, *_: object) -> Values:
            asked = replace(question.take(rows), is_bounded=self.inference.is_adjusted and self.whole.is_binary)
            value, means = evaluate(asked, self.estimator, study, weighting, self.own_model)
            return Values(np.array([value]), lambda _: means)

        return _in_turn([partial(one, each) for each in questions], study, weighting, rows)


def _in_turn(statistics: Sequence[Statistic], study: Study, weighting: Weighting, rows: slice | Array) -> Values:
    """Statistics of one length, as one. Their derivatives are large, so only the last one's are kept."""

    @lru_cache(maxsize=1)
    def part(number: int) -> Values:
        return statistics[number](study, weighting, rows)

    values, words = [], list[str]()
    for each in map(part, range(len(statistics))):
        values.append(each.values)
        words += map(each.adjusted_for, range(len(each.values)))
    length = len(values[0])
    return Values(np.concatenate(values), lambda index: part(index // length).means(index % length), words.__getitem__)


def _by_subgroup(questions: Sequence[Question]) -> dict[str, list[Question]]:
    groups: dict[str, list[Question]] = {}
    for question in questions:
        groups.setdefault(question.subgroup, []).append(question)
    return groups


def _share(uncertain: Uncertain, index: int) -> Share:
    """Korn and Graubard's interval makes its own allowance for few rows, so its `df` are the design's alone."""
    mean, sampling = uncertain.found.means(index)[0], uncertain.inference.sampling
    df, unsampled = sampling.df, max(sampling.correction.max(), 1e-100)  # a census is as good as endless rows
    loads = mean.loads if np.isscalar(mean.reach) else mean.loads[mean.loads != 0]
    return Share(uncertain.found.values[index], uncertain.se[index], effective_size(loads) / unsampled, len(loads), df)


def _can_use_own_model(study: Study, question: Question, weighting: Weighting) -> bool:
    """Whether the weighting has a model of this outcome, and the rows over which to average its predictions."""
    if question.within is not None and not target_has_columns(study):
        return False
    model, rows = weighting.outcome_model, [rows for arm, rows in study.arms.items() if arm in question.arms]
    if model is None:
        return False
    differs = (model.outcome != question.y) & (True if question.within is None else question.within)
    return not any(differs[part].any() for part in rows)
