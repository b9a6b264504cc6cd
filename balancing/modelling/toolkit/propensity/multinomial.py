"""Inverse probability weights for three or more arms."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import log_softmax

from balancing.data import Study
from balancing.modelling.influence.derivative import Deferred, Derivative
from balancing.modelling.influence.sandwich import Sandwich
from balancing.modelling.toolkit.propensity import overlap
from balancing.modelling.toolkit.propensity.logit import CERTAIN
from balancing.modelling.toolkit.propensity.weights import clipping_notes, in_user_units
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
    logs = kept(map_rows(log_softmax, study.lean_design @ B, axis=1))
    active = np.abs(B) > 1e-7 if lasso else np.ones(B.shape, dtype=bool)
    active[0] = True
    clipped = logs if clip is None else np.clip(logs, np.log(clip), np.log1p(-clip))

    labels = list(study.groups)
    s, arms, fitted = study.base(), {}, _Multinomial(study, logs, active)
    for arm in study.reweighted:
        rows = study.groups[arm]
        # The weights are π_target / π_arm for the ATT, and 1 / π_arm for the ATE.
        exponents = np.array([-1.0 if each == arm else float(each == study.target.group) for each in labels])
        if not lasso:
            overlap.separated_rows(study, _certain_against(study, logs, arm), [arm])
        p = s[rows] * np.exp(clipped[rows] @ exponents) / s[study.target_rows].sum()
        moving = exponents * (clipped[rows] == logs[rows])
        arms[arm] = Estimated(rows, p, Deferred(partial(fitted.derivative, rows, p, moving)))
    model = {
        "propensity": lambda: by_arm({arm: study.by_row(np.exp(clipped[:, k]), arm) for k, arm in enumerate(labels)}),
        "coefficients": lambda: by_arm({arm: in_user_units(study, B[:, k] - B[:, 0]) for k, arm in enumerate(labels)}),
    }
    return Weighting(arms, model=model, notes=clipping_notes(study, (clipped != logs).any(axis=1), clip))


def _certain_against(study: Study, logs: Array, arm: Hashable) -> Array:
    """Which rows of other arms could hardly be in this arm, and which of its own could hardly be in some other."""
    rows, index = study.groups[arm], list(study.groups).index(arm)
    certain = (study.membership * logs).sum(axis=1) - logs[:, index] > CERTAIN
    certain[rows] = logs[rows, np.arange(len(study.groups)) != index].min(axis=1) - logs[rows, index] < -CERTAIN
    return certain


@dataclass(frozen=True, eq=False)
class _Multinomial:
    """`logs` are the log probabilities, and `active` marks the coefficients that a lasso has left free."""

    study: Study
    logs: Array
    active: Array

    @cached_property
    def sandwich(self) -> Sandwich:
        """The score equations, which all the arms share."""
        X, s, logs = self.study.lean_design, self.study.base(), self.logs
        loss = Softmax.of(X, s, logs.shape[1])
        scores = s[:, None] * (self.study.membership - np.exp(logs))
        return Sandwich.of(X, scores, loss.hessian(logs, loss.slope(logs)), self.active.ravel(order="F"), penalised=s)

    def derivative(self, rows: slice, p: Array, exponents: Array) -> Derivative:
        """Of weights p, in which each row's probabilities have these `exponents`."""
        study, sandwich = self.study, self.sandwich
        log_slopes = exponents - exponents.sum(axis=1, keepdims=True) * np.exp(self.logs[rows])

        def influence(u: Array) -> Array:
            result = sandwich.influence(sandwich.design[rows].T @ ((p * u)[:, None] * log_slopes))
            result[rows] += p * u
            result[study.target_rows] -= (p @ u) * study.shares(study.target_rows)
            return result

        return Derivative(influence, leverage=partial(sandwich.leverage, rows, p, log_slopes))
