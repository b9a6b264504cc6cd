"""Inverse probability weights for three or more arms.

A row's weight is h / π, where π is its probability of being in its own arm, and the *tilt* h is the target's density
over the sample's.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from scipy.special import log_softmax

from balancing.data import Study, overridable
from balancing.data.row_functions import RowValue, SamplingWeight, clipped, linear_predictor
from balancing.modelling.influence.derivative import Derivative
from balancing.modelling.influence.sandwich import Sandwich
from balancing.modelling.toolkit.propensity import overlap
from balancing.modelling.toolkit.propensity.logit import CERTAIN
from balancing.modelling.toolkit.propensity.weights import VANISHING, clipping_notes, in_user_units
from balancing.modelling.weighting import Estimated, Weighting, by_arm
from balancing.solving.structured.losses import Softmax
from balancing.support.arrays import Array
from balancing.support.rows import kept, map_rows


def inverse_multinomial(study: Study, B: Array, lasso: bool = False, clip: float | None = None) -> Weighting:
    """Inverse probability weights, as from `inverse_probability`, but for three or more arms.

    Args:
        study: The rows, such as `task.study`.
        B: The coefficients from `problems.multinomial_regression`, with a row for each column of `study.design` and a
            column for each arm.
        lasso: Whether that regression had a penalty. The standard error then holds its zero coefficients at 0.
        clip: Keep the probabilities between `clip` and 1 − `clip`.
    """
    model = Multinomial(study, B, lasso, clip)
    return model.weighting(model.separated())


@dataclass(frozen=True, eq=False)
class Multinomial:
    """A multinomial logit that was fitted by likelihood. Its fields are the arguments of `inverse_multinomial`.

    Its methods take a `group`, which is an arm's label, or None for all the rows.
    """

    study: Study
    B: Array
    lasso: bool = False
    clip: float | None = None

    @cached_property
    def logs(self) -> Array:
        """Each row's log probability of each arm."""
        return kept(map_rows(log_softmax, self.study.lean_design @ self.B, axis=1))

    @cached_property
    def clipped(self) -> Array:
        """The log probabilities that the weights use."""
        return self.logs if self.clip is None else np.clip(self.logs, np.log(self.clip), np.log1p(-self.clip))

    @cached_property
    def sandwich(self) -> Sandwich:
        """The score equations, which all the arms share."""
        X, s, logs = self.study.lean_design, self.study.base(), self.logs
        free = np.abs(self.B) > 1e-7 if self.lasso else np.ones(self.B.shape, dtype=bool)
        free[0] = True
        loss = Softmax.of(X, s, logs.shape[1])
        scores = s[:, None] * (self.study.membership - np.exp(logs))
        return Sandwich.of(X, scores, loss.hessian(logs, loss.slope(logs)), free.ravel(order="F"), penalised=s)

    @cached_property
    def total(self) -> float:
        """The sum of the target's weights, before they are scaled."""
        return self.tilted(self.study.target.group)[0].sum()

    @cached_property
    def on_total(self) -> Array:
        """Each row's influence on the logarithm of that sum."""
        return self._on_sum(self.study.target_rows, *self.tilted(self.study.target.group)) / self.total

    def weighting(self, separated: Array | None) -> Weighting:
        study, clipped, B, labels = self.study, self.clipped, self.B, list(self.study.groups)
        arms = {arm: self.weights(arm, separated if self.clip is None else None) for arm in study.reweighted}
        model = {
            "propensity": lambda: by_arm({a: study.by_row(np.exp(clipped[:, k]), a) for k, a in enumerate(labels)}),
            "coefficients": lambda: by_arm({a: in_user_units(study, B[:, k] - B[:, 0]) for k, a in enumerate(labels)}),
        }
        notes = clipping_notes(study, (clipped != self.logs).any(axis=1), self.clip)
        return Weighting(arms, multinomial_target(study, self), model=model, notes=notes)

    def separated(self) -> Array | None:
        """As `Logit.separated`: the rows that could not be in some arm, or an error if they leave no weights."""
        if self.lasso:  # which keeps the coefficients finite
            return None
        study, arms = self.study, self.study.reweighted
        masks = [overlap.separated_rows(study, _certain_against(study, self.logs, arm), [arm]) for arm in arms]
        # Each two arms may overlap somewhere, though there is no place where all of them do.
        return overlap.separated_rows(study, reduce(np.logical_or, masks), arms)

    def tilted(self, group: Hashable | None) -> tuple[Array, Array]:
        """A group's weights before they are scaled, and the slopes of their logarithms in each linear predictor."""
        rows, own = self._rows(group), _marked(self.study, group)
        logs, clipped = self.logs[rows], self.clipped[rows]
        log_h, exponents = log_tilt(self.study, clipped)
        moving = (exponents - own) * (clipped == logs)  # a clipped probability does not move
        log_slopes = moving - moving.sum(axis=1, keepdims=True) * np.exp(logs)
        return self.study.base()[rows] * np.exp(log_h - clipped @ own), log_slopes

    def weights(self, group: Hashable | None, separated: Array | None = None) -> Estimated:
        """A group's weights, over the total of the target's. Vanishing ones in `separated` rows are made 0."""
        rows = self._rows(group)
        p, log_slopes = self.tilted(group)
        if separated is not None:
            p = p * ~(separated[rows] & (p < VANISHING * self.study.base()[rows]))
        p = p / self.total

        def influence(u: Array) -> Array:
            return self._on_sum(rows, p * u, log_slopes) - (p @ u) * self.on_total

        derivative = Derivative(influence, leverage=lambda: self.sandwich.leverage(rows, p, log_slopes))
        return Estimated(rows, p, derivative, rule=partial(self._rule, group))

    def _rule(self, group: Hashable) -> RowValue:
        """An arm's weights before they are scaled, for any row."""
        predictors = [linear_predictor(self.study, column[1:], column[0]) for column in self.B.T]
        total = reduce(np.logaddexp, predictors)
        return rule_from_logs(self.study, group, [each - total for each in predictors], self.clip)

    def _on_sum(self, rows: slice, values: Array, log_slopes: Array) -> Array:
        """Each row's influence on the sum of some rows' weighted values: through the model, and directly."""
        result = self.sandwich.influence(self.study.lean_design[rows].T @ (values[:, None] * log_slopes))
        result[rows] += values
        return result

    def _rows(self, group: Hashable | None) -> slice:
        return slice(0, self.study.size) if group is None else self.study.groups[group]


@overridable
def log_tilt(study: Study, logs: Array) -> tuple[Array, Array]:
    """log h, and its slope in each of the log probabilities. h is 1 for the ATE, and π_target for the ATT."""
    exponents = _marked(study, study.target.group)
    return logs @ exponents, exponents


def rule_from_logs(study: Study, arm: Hashable, logs: list[RowValue], clip: float | None) -> RowValue:
    """An arm's weight h / π for any row, given its log probability of each group."""
    if clip is not None:
        logs = [clipped(each, np.log(clip), np.log1p(-clip)) for each in logs]
    by_group = dict(zip(study.groups, logs, strict=True))
    return SamplingWeight() * np.exp(log_tilt_of_row(study, by_group) - by_group[arm])


@overridable
def log_tilt_of_row(study: Study, logs: dict[Hashable, RowValue]) -> RowValue:
    """log h for any row, given its log probability of each arm."""
    return 0.0 if study.target.group is None else logs[study.target.group]


@overridable
def multinomial_target(study: Study, model: Multinomial) -> Estimated | None:
    """The weights of the target's rows, if they depend on the model."""
    return None


def _marked(study: Study, group: Hashable | None) -> Array:
    """1 for this group, and 0 for the others."""
    return np.array([float(each == group) for each in study.groups])


def _certain_against(study: Study, logs: Array, arm: Hashable) -> Array:
    """Which rows of other arms could hardly be in this arm, and which of its own could hardly be in some other."""
    rows, index = study.groups[arm], list(study.groups).index(arm)
    certain = (study.membership * logs).sum(axis=1) - logs[:, index] > CERTAIN
    certain[rows] = logs[rows, np.arange(len(study.groups)) != index].min(axis=1) - logs[rows, index] < -CERTAIN
    return certain
