"""Estimators of the target's mean outcome under one arm.

Each gives its value, and its derivative in everything estimated that it uses. The chain rule then
gives each row's influence.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from balancing.data import Study
from balancing.errors import DataError
from balancing.estimation.question import Question
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.weighting import Estimated, OutcomeModel, Weighting, regression_predictions
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, gram
from balancing.support.symmetric import solve_symmetric


class OutcomeRegression(NamedTuple):
    """A regression of an arm's outcomes. If `residuals` is None, they are the Mean's `slopes` over its `reach`."""

    leverage: Leverage
    residuals: Array | None = None


@dataclass(frozen=True)
class Mean:
    """One arm's part in an estimate, with the derivatives that its standard error needs.

    Attributes:
        parts: Each estimated thing that the value uses, with the value's derivative in it. The arm's weights come
            first. The target's weights and an outcome model's predictions may follow.
        regressions: A function for each regression behind the value. It gives None if that regression changes nothing.
        reach: How much each row's outcome counts, beside its weight. In a subgroup's mean it is 0 for the other rows.
        bias: How large a bias the imbalance that no adjustment could remove may cause. The standard error includes it.
    """

    arm: Hashable
    value: float
    parts: list[tuple[Estimated, Array]]
    regressions: tuple[Callable[[], OutcomeRegression | None], ...] = ()
    reach: Array | float = 1.0
    bias: float = 0.0

    @property
    def weights(self) -> Estimated:
        return self.parts[0][0]

    @property
    def slopes(self) -> Array:
        """The derivative in each weight."""
        return self.parts[0][1]

    @cached_property
    def loads(self) -> Array:
        """Each outcome's share of the estimate."""
        return self.weights.values * (self.reach / self.weights.values.sum())


@dataclass(frozen=True)
class Inputs:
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
    return Mean(inputs.arm, predicted + correction, parts, (regression,))


def wls(inputs: Inputs) -> Mean:
    """The target's mean prediction from the arm's regression under the final weights."""
    design, weights, target = inputs.study.lean_design, inputs.weights, inputs.target
    X, (centre, _) = design[weights.rows], weights.mean(inputs.y)
    y, information = inputs.y[weights.rows] - centre, gram(X, weights.values)
    predictions = design @ solve_symmetric(information, (weights.values * y) @ X)
    predicted, in_target = target.mean(predictions)
    reach = X @ solve_symmetric(information, target.values @ design[target.rows])
    parts = [(weights, reach * (y - predictions[weights.rows])), (target, in_target)]
    return Mean(inputs.arm, centre + predicted, parts, (partial(inputs.regression, design, weights.values),))


ESTIMATORS: dict[str, Callable[[Inputs], Mean]] = {
    "weighted": weighted,
    "horvitz_thompson": horvitz_thompson,
    "augmented": augmented,
    "wls": wls,
}


def in_subgroup(estimator: Callable[[Inputs], Mean], inputs: Inputs, within: Array) -> Mean:
    """The estimator within a subgroup. The weights and the target are cut to its rows, and divided by its share."""
    weights, target = inputs.weights, inputs.target
    own, targeted = within[weights.rows], within[target.rows]
    if not (held := weights.values @ own) > 0:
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
        return (
            None
            if own.all()
            else OutcomeRegression(Leverage.of_regression(p.rows, 1.0 * own[:, None], np.abs(p.values)))
        )

    return Mean(mean.arm, mean.value, parts + others, (*mean.regressions, own_mean), own * weights.values.sum() / held)


def evaluate(
    question: Question, estimator: str, study: Study, weighting: Weighting, own_model: bool
) -> tuple[float, list[Mean]]:
    """The estimate, and each arm's mean with its parts scaled to be the estimate's derivatives."""
    target, model = weighting.of_target(study), weighting.outcome_model if own_model else None
    means = []
    for arm in question.arms:
        function = ESTIMATORS[estimator if arm in weighting.arms else "weighted"]  # the target needs no adjustment
        inputs = Inputs(study, arm, question.y, weighting.of(study, arm), target, model)
        means.append(function(inputs) if question.within is None else in_subgroup(function, inputs, question.within))
    values = [mean.value for mean in means]
    value, slopes = question.combine(np.clip(values, 0, 1).tolist() if question.is_bounded else values)
    return value, [
        replace(mean, parts=[(part, slope * u) for part, u in mean.parts])
        for slope, mean in zip(slopes, means, strict=True)
    ]
