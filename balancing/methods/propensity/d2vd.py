"""Data-driven variable decomposition."""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import expit

import problems
from balancing.methods.propensity.base import Propensity
from balancing.methods.propensity.d2vd_objective import Objective
from balancing.modelling import (
    Estimated,
    Logit,
    OutcomeModel,
    Sandwich,
    Study,
    Task,
    Weighting,
    check_choice,
    check_count,
    check_number,
    check_overlap,
    regression_predictions,
    screen,
)

ALPHA, BETA, GAMMA = range(3)


@dataclass(frozen=True)
class D2VD(Propensity):
    """Splits the covariates into confounders, adjustment variables and irrelevant ones, for the ATE.

    The penalties apply to means over rows, on standardised covariates, with the outcome in units of
    its residual SD. An ℓ₁ penalty of None is set from the sample's size.

    Args:
        separation: μ, which keeps a variable out of one of the two models. 0 is the paper's D2VD(−).
        propensity_fit: τ, on the propensity model's log loss.
        l1_adjustment: λ, on the outcome's coefficients α.
        l1_confounder: δ, on the propensity's coefficients β.
        l1_effect: η, on the conditional effect's coefficients γ.
        refit: Estimate by the augmented estimator, with least squares on the chosen variables. False
            gives the paper's mean of the transformed outcome, which is biased.
        max_iter: The most rounds of the alternation.
    """

    separation: float = 100
    propensity_fit: float = 30
    l1_adjustment: float | None = None
    l1_confounder: float | None = None
    l1_effect: float | None = None
    refit: bool = True
    max_iter: int = 500

    estimands = ("ATE",)
    needs_outcome = True
    note_on_formulation = "Each round also improves β. That step is not convex, so it is no CVXPY problem."
    needs_all_rows = "its gradient steps"

    def __post_init__(self) -> None:
        check_number("separation", self.separation)
        check_number("propensity_fit", self.propensity_fit, above=0)
        for name in ("l1_adjustment", "l1_confounder", "l1_effect"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        check_choice("refit", self.refit, (True, False))
        check_count("max_iter", self.max_iter)

    def weigh(self, task: Task) -> Weighting:
        check_overlap(task.study)
        study, s, t = task.study, task.study.base(), task.study.is_treated
        U = study.design / np.append(1, study.sd)
        centre, unit = s @ task.y / len(s), screen(U[:, 1:], task.y, s).noise
        J = Objective(U, t, (task.y - centre) / unit, s, self.separation, self.propensity_fit, self._l1(U, t, s))
        theta, history = _minimise(task, J, self.max_iter)
        theta[:, 1:] *= np.abs(theta[:, 1:]) > 1e-7  # a general solver's zeros

        confounders, adjustments = self._decompose(J, theta)
        p = s * np.abs(J.W(theta[BETA])) / len(s)
        propensity, arms = Logit(study, theta[BETA] / np.append(1, study.sd), omega=None), {}
        for arm, rows in study.arms.items():
            influence = partial(_weight_influence, J, theta, rows, p[rows])
            arms[arm] = Estimated(rows, p[rows], influence, rule=partial(propensity.rule, arm))
        if self.refit:
            design = U[:, np.append(True, confounders | adjustments)]
            predictions = {
                arm: regression_predictions(design, rows, s[rows], task.y) for arm, rows in study.arms.items()
            }
            effects = predictions[study.treated].values - predictions[study.control].values
        else:
            values = centre + unit * U @ theta[ALPHA]
            shared = Estimated(slice(None), values, lambda v: _influence(J, theta, ALPHA, unit * v))
            predictions, effects = dict.fromkeys(study.arms, shared), unit * U @ theta[GAMMA]
        model = {
            **_by_column(study, confounders, adjustments, self.separation > 0),
            "history": history,
            "conditional_effect": study.by_row(effects, "conditional_effect"),
            "propensity": study.by_row(expit(U @ theta[BETA]), "propensity"),
        }
        return Weighting(arms, outcome_model=OutcomeModel(task.y, predictions, normalise=self.refit), model=model)

    def _l1(self, U: np.ndarray, t: np.ndarray, s: np.ndarray) -> np.ndarray:
        """By default, each penalty is a bound on the noise in its block's gradient at an irrelevant variable."""
        share = s @ t / len(s)
        variance, rows = share * (1 - share), s.sum() ** 2 / (s @ s)
        of_alpha = 2 * np.sqrt(share**-3 + (1 - share) ** -3)
        noise = np.array([of_alpha, self.propensity_fit * np.sqrt(variance), 2 / np.sqrt(variance)])
        defaults = 1.1 * noise * np.sqrt(np.log(max(U.shape[1] - 1, 2)) / rows)
        given = (self.l1_adjustment, self.l1_confounder, self.l1_effect)
        return np.array([default if value is None else value for default, value in zip(defaults, given, strict=True)])

    def _decompose(self, J: Objective, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The separation term shrinks α β but never makes it 0, so a variable in both goes to the stronger."""
        in_outcome, in_propensity = theta[ALPHA, 1:] != 0, theta[BETA, 1:] != 0
        if not self.separation:
            return in_propensity, in_outcome
        confounders = in_propensity & (np.abs(theta[BETA, 1:]) >= np.abs(theta[ALPHA, 1:]))
        return confounders, in_outcome & ~confounders


def _minimise(task: Task, J: Objective, max_iter: int) -> tuple[np.ndarray, list[float]]:
    U, s, (m, k) = J.U, J.s, J.U.shape
    alpha, gamma = cp.Variable(k, name="alpha", value=np.zeros(k)), cp.Variable(k, name="gamma", value=np.zeros(k))
    W = cp.Parameter(m, name="W").set_label("W: (t − π) / (π (1 − π)), at the last β")
    rest = cp.Parameter(m, name="rest").set_label("rest: y ⊙ W − Uγ")
    transformed = cp.Parameter(m, name="transformed").set_label("transformed: (y − Uα) ⊙ W")
    overlap = cp.Parameter(k - 1, nonneg=True, name="overlap").set_label("overlap: separation × β²")

    # Start from the propensity model alone, so that a variable that predicts the treatment is claimed by it.
    start = cp.Variable(k, name="beta")
    beta = task.solve_model("start", problems.logistic_regression(start, U, J.t, s, J.l1[BETA] / J.propensity_fit))

    def theta() -> np.ndarray:
        return np.array([alpha.value, beta, gamma.value])

    def feed_adjustment() -> None:
        W.value = J.W(beta)
        rest.value = J.y * W.value - U @ gamma.value
        overlap.value = J.separation * beta[1:] ** 2

    def feed_effect() -> None:
        beta[:] = J.improve_beta(theta())
        transformed.value = (J.y - U @ alpha.value) * J.W(beta)

    steps = {
        "adjustment": (problems.d2vd_adjustment(alpha, U, W, rest, overlap, J.l1[ALPHA], s), feed_adjustment),
        "effect": (problems.d2vd_effect(gamma, U, transformed, J.l1[GAMMA], s), feed_effect),
    }
    history = task.alternate(steps, lambda: J(theta()), max_iter=max_iter, tol=1e-11).history
    return theta(), history


def _by_column(study: Study, confounders: np.ndarray, adjustments: np.ndarray, disjoint: bool) -> dict[str, list[Any]]:
    """A factor has a role if one of its levels has."""
    columns = study.columns
    first = list(dict.fromkeys(compress(columns, confounders)))
    second = list(dict.fromkeys(compress(columns, adjustments)))
    return {
        "confounders": first,
        "adjustments": [column for column in second if not (disjoint and column in first)],
        "irrelevant": [column for column in dict.fromkeys(columns) if column not in first + second],
    }


def _influence(J: Objective, theta: np.ndarray, block: int, slopes: np.ndarray) -> np.ndarray:
    """Each row's influence, through the nonzero coefficients, on Σ slopes × U theta[block]."""
    active = theta != 0
    active[:, 0] = True
    gradient = np.zeros_like(theta)
    gradient[block] = slopes @ J.U
    scores = -J.row_slopes(theta) * J.s / len(J.s)
    return Sandwich.of(J.U, scores.T, J.hessian(theta), active.ravel(), penalised=J.s).influence(gradient.T)


def _weight_influence(J: Objective, theta: np.ndarray, rows: slice, p: np.ndarray, u: np.ndarray) -> np.ndarray:
    slopes = np.zeros(len(J.s))
    slopes[rows] = p * u * (expit(J.U @ theta[BETA]) - J.t)[rows]
    influence = _influence(J, theta, BETA, slopes) - (p @ u) * J.s / len(J.s)
    influence[rows] += p * u
    return influence
