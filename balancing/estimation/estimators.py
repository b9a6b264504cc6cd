"""Estimators of the target's mean outcome under one arm.

Each gives its value, and its derivative in everything estimated that it uses. The chain rule then
gives each row's influence.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from balancing.data import Study, overridable
from balancing.errors import DataError
from balancing.estimation.question import Question
from balancing.estimation.statistic import ArmMean, OutcomeRegression
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.weighting import Estimated, OutcomeModel, Weighting, regression_predictions
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, gram
from balancing.support.symmetric import solve_symmetric


@dataclass(frozen=True)
class EstimatorInputs:
    """What an estimator gets: the outcome of every row, the arm's weights, the target's, and any outcome model."""

    study: Study
    arm: Hashable
    y: Array
    weights: Estimated
    target: Estimated
    model: OutcomeModel | None

    def regression(self, design: Array | None, fit_weights: Array) -> OutcomeRegression | None:
        """The regression on this design, or None if the weights balance the design, so that it changes nothing."""
        if design is None:
            return None
        own, p, shares = design[self.weights.rows], self.weights.values, self.target.values
        gaps = p @ own / p.sum() - shares @ design[self.target.rows] / shares.sum()
        if not np.abs(gaps).max() > TOLERANCE:
            return None
        return OutcomeRegression(Leverage.of_regression(self.weights.rows, own, fit_weights))


def weighted(inputs: EstimatorInputs) -> ArmMean:
    """Σ p y / Σ p"""
    value, slopes = inputs.weights.mean(inputs.y)
    return ArmMean(inputs.arm, value, [(inputs.weights, slopes)])


def horvitz_thompson(inputs: EstimatorInputs) -> ArmMean:
    """Σ p y, where inverse probabilities need not sum to 1."""
    y = inputs.y[inputs.weights.rows]
    return ArmMean(inputs.arm, float(inputs.weights.values @ y), [(inputs.weights, y)])


def augmented(inputs: EstimatorInputs) -> ArmMean:
    """The target's mean prediction, plus the weighted mean residual."""
    study, weights, target, model = inputs.study, inputs.weights, inputs.target, inputs.model
    if model is None:
        predictions = regression_predictions(study.lean_design, weights.rows, study.base(weights.rows), inputs.y)
    else:
        predictions = model.predictions[inputs.arm]
    residuals = inputs.y - predictions.values
    predicted, in_target = target.mean(predictions.values)
    if model is None or model.normalise:
        (correction, in_weights), total = weights.mean(residuals), weights.values.sum()
    else:
        correction, in_weights, total = weights.values @ residuals[weights.rows], residuals[weights.rows], 1
    in_predictions = 0 * residuals
    in_predictions[target.rows] += target.values
    in_predictions[weights.rows] -= weights.values / total
    parts = [(weights, in_weights), (target, in_target), (predictions, in_predictions)]
    regression = partial(inputs.regression, predictions.design, study.base(weights.rows))
    return ArmMean(inputs.arm, predicted + correction, parts, (regression,))


def wls(inputs: EstimatorInputs) -> ArmMean:
    """The target's mean prediction from the arm's regression under the final weights."""
    design, weights, target = inputs.study.lean_design, inputs.weights, inputs.target
    X, (centre, _) = design[weights.rows], weights.mean(inputs.y)
    y, information = inputs.y[weights.rows] - centre, gram(X, weights.values)
    predictions = design @ solve_symmetric(information, (weights.values * y) @ X)
    predicted, in_target = target.mean(predictions)
    reach = X @ solve_symmetric(information, target.values @ design[target.rows])
    parts = [(weights, reach * (y - predictions[weights.rows])), (target, in_target)]
    return ArmMean(inputs.arm, centre + predicted, parts, (partial(inputs.regression, design, weights.values),))


ESTIMATORS: dict[str, Callable[[EstimatorInputs], ArmMean]] = {
    "weighted": weighted,
    "horvitz_thompson": horvitz_thompson,
    "augmented": augmented,
    "wls": wls,
}


def in_subgroup(estimator: Callable[[EstimatorInputs], ArmMean], inputs: EstimatorInputs, within: Array) -> ArmMean:
    """The estimator within a subgroup. The weights and the target are cut to its rows, and divided by its share."""
    weights, target = inputs.weights, inputs.target
    own, targeted = within[weights.rows], within[target.rows]
    held = weights.values @ own
    if not held > 0:
        raise DataError(f"A subgroup has no weight in arm {inputs.arm!r}.")
    share = held if estimator is weighted else target.values @ targeted  # a weighted mean needs no target
    if not share > 0:
        raise DataError(f"A subgroup has no rows in the target, as estimator={estimator.__name__!r} needs.")
    p = Estimated(weights.rows, weights.values * own / share)
    q = Estimated(target.rows, target.values * targeted / share)
    mean = estimator(replace(inputs, weights=p, target=q))
    parts, others = [(weights, own * mean.slopes / share)], [each for each in mean.parts[1:] if each[0] is not q]
    if estimator is not weighted:
        in_target = next((u for part, u in mean.parts if part is q), 0 * q.values)
        parts.append((target, targeted * (in_target - q.values @ in_target - p.values @ mean.slopes) / share))

    def own_mean() -> OutcomeRegression | None:
        if own.all():
            return None
        return OutcomeRegression(Leverage.of_regression(p.rows, 1.0 * own[:, None], np.abs(p.values)))

    return ArmMean(
        mean.arm, mean.value, parts + others, (*mean.regressions, own_mean), own * weights.values.sum() / held
    )


def evaluate(
    question: Question, estimator: str, study: Study, weighting: Weighting, own_model: bool
) -> tuple[float, list[ArmMean]]:
    """The estimate, and each arm's mean with its parts scaled to be the estimate's derivatives."""
    target, model = weighting.of_target(study), weighting.outcome_model if own_model else None
    means = []
    for arm in question.arms:
        function = ESTIMATORS[estimator if arm in weighting.arms else "weighted"]  # the target needs no adjustment
        inputs = EstimatorInputs(study, arm, question.y, weighting.of(study, arm), target, model)
        means.append(function(inputs) if question.within is None else in_subgroup(function, inputs, question.within))
    values = [mean.value for mean in means]
    value, slopes = question.combine(np.clip(values, 0, 1).tolist() if question.is_bounded else values)
    means = [
        replace(mean, parts=[(part, slope * u) for part, u in mean.parts])
        for slope, mean in zip(slopes, means, strict=True)
    ]
    return value, sources_of_noise(study, means)


@overridable
def sources_of_noise(study: Study, means: list[ArmMean]) -> list[ArmMean]:
    """An estimate's means, with one for each set of outcomes. Each arm has its own."""
    return means
