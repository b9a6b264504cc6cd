"""Inverse probability weights for three or more arms."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import log_softmax

from balancing.data import Study
from balancing.modelling.influence.derivative import Deferred, Derivative
from balancing.modelling.toolkit.propensity import overlap
from balancing.modelling.toolkit.propensity.logit import CERTAIN
from balancing.modelling.toolkit.propensity.weights import clipping_notes, in_user_units, model_leverage
from balancing.modelling.weighting import Estimated, Weighting, by_arm
from balancing.solving.structured.losses import Softmax
from balancing.support.arrays import Array
from balancing.support.rows import kept, map_rows
from balancing.support.symmetric import invert_symmetric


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
    active = free_coefficients(B, lasso)
    clipped = logs if clip is None else np.clip(logs, np.log(clip), np.log1p(-clip))

    labels = list(study.groups)
    s, arms, fitted = study.base(), {}, _Multinomial(study, logs, active)
    for arm in study.reweighted:
        rows, exponents = study.groups[arm], arm_exponents(study, arm)
        if not lasso:
            overlap.separated_rows(study, certain_against(study, logs, arm), [arm])
        p = s[rows] * np.exp(clipped[rows] @ exponents) / s[study.target_rows].sum()
        moving = exponents * (clipped[rows] == logs[rows])
        arms[arm] = Estimated(rows, p, Deferred(partial(_derivative, fitted, Estimated(rows, p), moving)))
    model = {
        "propensity": lambda: by_arm({arm: study.by_row(np.exp(clipped[:, k]), arm) for k, arm in enumerate(labels)}),
        "coefficients": lambda: by_arm({arm: in_user_units(study, B[:, k] - B[:, 0]) for k, arm in enumerate(labels)}),
    }
    return Weighting(arms, model=model, notes=clipping_notes(study, (clipped != logs).any(axis=1), clip))


def free_coefficients(B: Array, lasso: bool) -> Array:
    active = np.abs(B) > 1e-7 if lasso else np.ones(B.shape, dtype=bool)
    active[0] = True
    return active


def arm_exponents(study: Study, arm: Hashable) -> Array:
    """Each group's exponent in an arm's weights, which are π_target / π_arm for the ATT, and 1 / π_arm for the ATE."""
    return np.array([-1.0 if each == arm else float(each == study.target.group) for each in study.groups])


def certain_against(study: Study, logs: Array, arm: Hashable) -> Array:
    """Which rows of other arms could hardly be in this arm, and which of its own could hardly be in some other."""
    rows, place = study.groups[arm], list(study.groups).index(arm)
    certain = (study.membership * logs).sum(axis=1) - logs[:, place] > CERTAIN
    certain[rows] = logs[rows, np.arange(len(study.groups)) != place].min(axis=1) - logs[rows, place] < -CERTAIN
    return certain


@dataclass(frozen=True, eq=False)
class _Multinomial:
    """`logs` are the log probabilities, and `active` marks the coefficients that a lasso has left free."""

    study: Study
    logs: Array
    active: Array

    @cached_property
    def sandwich(self) -> tuple[Array, Array]:
        """Each row's weighted scores, and the inverse of the information. All the arms share them."""
        study, logs, s = self.study, self.logs, self.study.base()
        loss = Softmax.of(study.lean_design, s, logs.shape[1])
        inverse = invert_symmetric(loss.hessian(logs, loss.slope(logs)), self.active.ravel(order="F"))
        return s[:, None] * (study.membership - np.exp(logs)), inverse


def _derivative(model: _Multinomial, weights: Estimated, exponents: Array) -> Derivative:
    study, (scores, inverse) = model.study, model.sandwich
    X, s, rows, p = study.lean_design, study.base(), weights.rows, weights.values
    log_slopes = exponents - exponents.sum(axis=1, keepdims=True) * np.exp(model.logs[rows])

    def influence(u: Array) -> Array:
        adjoint = inverse @ (X[rows].T @ ((p * u)[:, None] * log_slopes)).ravel(order="F")
        result = (scores * (X @ adjoint.reshape(model.active.shape, order="F"))).sum(axis=1)
        result -= s * result.mean()
        result[rows] += p * u
        result[study.target_rows] -= (p @ u) * study.shares(study.target_rows)
        return result

    return Derivative(influence, leverage=partial(model_leverage, weights, X, scores, log_slopes, inverse))
