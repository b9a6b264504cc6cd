"""Estimators of the target's mean outcome under one arm.

Each gives its value, and its derivative in everything estimated that it uses. The chain rule then
gives each row's influence.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from balancing.data import Study
from balancing.estimation.question import Question
from balancing.modelling.weighting import Estimated, OutcomeModel, Weighting, regression_predictions
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, gram
from balancing.support.symmetric import solve_symmetric


@dataclass(frozen=True)
class Mean:
    """`parts` has the derivative in each thing that is estimated, the arm's weights first.

    `regression` gives the arm's design and weights in the outcome's regression, if that has any say in the mean.
    """

    arm: Hashable
    value: float
    parts: list[tuple[Estimated, Array]]
    regression: Callable[[], tuple[Array, Array] | None] | None = None

    @property
    def weights(self) -> Estimated:
        return self.parts[0][0]

    @property
    def slopes(self) -> Array:
        """The derivative in each weight."""
        return self.parts[0][1]


@dataclass(frozen=True)
class Inputs:
    study: Study
    arm: Hashable
    y: Array
    weights: Estimated
    target: Estimated
    model: OutcomeModel | None

    def regression(self, design: Array | None, fit_weights: Array) -> tuple[Array, Array] | None:
        """A regression has no say in the mean if the weights balance its features."""
        if design is None:
            return None
        own, p, shares = design[self.weights.rows], self.weights.values, self.target.values
        gaps = p @ own / p.sum() - shares @ design[self.target.rows] / shares.sum()
        return (own, fit_weights) if np.abs(gaps).max() > TOLERANCE else None


def weighted(inputs: Inputs) -> Mean:
    """Σ p y / Σ p"""
    value, slopes = inputs.weights.mean(inputs.y)
    return Mean(inputs.arm, value, [(inputs.weights, slopes)])


def horvitz_thompson(inputs: Inputs) -> Mean:
    """Σ p y, where inverse probabilities need not sum to 1."""
    y = inputs.y[inputs.weights.rows]
    return Mean(inputs.arm, float(inputs.weights.values @ y), [(inputs.weights, y)])


def augmented(inputs: Inputs) -> Mean:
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
    return Mean(inputs.arm, predicted + correction, parts, regression)


def wls(inputs: Inputs) -> Mean:
    """The target's mean prediction from the arm's regression under the final weights."""
    design, weights, target = inputs.study.lean_design, inputs.weights, inputs.target
    X, (centre, _) = design[weights.rows], weights.mean(inputs.y)
    y, information = inputs.y[weights.rows] - centre, gram(X, weights.values)
    predictions = design @ solve_symmetric(information, (weights.values * y) @ X)
    predicted, in_target = target.mean(predictions)
    leverage = X @ solve_symmetric(information, target.values @ design[target.rows])
    parts = [(weights, leverage * (y - predictions[weights.rows])), (target, in_target)]
    return Mean(inputs.arm, centre + predicted, parts, partial(inputs.regression, design, weights.values))


ESTIMATORS: dict[str, Callable[[Inputs], Mean]] = {
    "weighted": weighted,
    "horvitz_thompson": horvitz_thompson,
    "augmented": augmented,
    "wls": wls,
}


def evaluate(
    question: Question, estimator: str, study: Study, weighting: Weighting, own_model: bool
) -> tuple[float, list[Mean]]:
    """The estimate, and each arm's mean with its parts scaled to be the estimate's derivatives."""
    target, model = weighting.of_target(study), weighting.outcome_model if own_model else None
    means = [
        # The target's own arm needs no adjustment.
        ESTIMATORS["weighted" if arm == study.target.group else estimator](
            Inputs(study, arm, question.y, weighting.of(study, arm), target, model)
        )
        for arm in question.arms
    ]
    value, slopes = question.combine([mean.value for mean in means])
    return value, [
        replace(mean, parts=[(part, slope * u) for part, u in mean.parts])
        for slope, mean in zip(slopes, means, strict=True)
    ]
