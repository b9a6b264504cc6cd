"""Approximate residual balancing."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd

import problems
from balancing.modelling import (
    Arm,
    Estimated,
    Method,
    OutcomeModel,
    Task,
    Weighting,
    by_arm,
    check_count,
    check_number,
    cross_validated_penalty,
    polynomial,
    regression_predictions,
)

L1_SHARE = 0.9  # of the elastic net's penalty, as in the paper


@dataclass(frozen=True)
class ARB(Method):
    """An elastic net predicts the outcome, and weights that nearly balance the means correct it.

    Args:
        zeta: The weight on the largest imbalance, against 1 − zeta on ‖p‖².
        degree: Both steps use all powers and products of the covariates up to this degree.
    """

    zeta: float = 0.5
    degree: int = 1

    designs = ("by", "observed")
    needs_outcome = True
    needs_all_rows = "its elastic net"

    def __post_init__(self) -> None:
        check_number("zeta", self.zeta, above=0, below=1)
        check_count("degree", self.degree)

    def declare(self, arm: Arm) -> cp.Problem:
        X, target = (arm.X, arm.target) if self.degree == 1 else arm.split(polynomial(arm.study, self.degree).M)
        return problems.residual_balancing(arm.w, X, target, self.zeta, arm.sample_weights)

    def weigh(self, task: Task) -> Weighting:
        weighting = self.solve_declared(task)
        terms = polynomial(task.study, self.degree)
        design, units = np.column_stack([np.ones(len(terms.M)), terms.M]), pd.Series(terms.units, terms.names)
        fits = {label: _elastic_net(task, arm, design, units) for label, arm in task.arms.items()}
        outcome_model = OutcomeModel(task.y, {arm: predictions for arm, (predictions, _) in fits.items()})
        coefficients = by_arm({arm: slopes for arm, (_, slopes) in fits.items()})
        return replace(weighting, outcome_model=outcome_model, model={"coefficients": coefficients})


def _elastic_net(task: Task, arm: Arm, design: np.ndarray, units: pd.Series) -> tuple[Estimated, pd.Series]:
    """One arm's outcome model: its predictions, and its slopes in the user's units."""
    rows, s = arm.index, arm.base
    centre = s @ arm.y / len(s)
    sd = np.sqrt(s @ np.square(arm.y - centre) / len(s))
    y = (arm.y - centre) / sd if sd > 1e-13 * abs(centre) else np.zeros(len(s))
    penalty = cross_validated_penalty(design[rows, 1:], y, s, L1_SHARE)
    beta = cp.Variable(design.shape[1], name="beta")
    l2, l1 = penalty * (1 - L1_SHARE), 2 * penalty * L1_SHARE
    task.solve(task.step("outcome", arm.label), problems.elastic_net(beta, design[rows], y, s, l2, l1))

    active = np.append(True, np.abs(beta.value[1:]) > 1e-7)
    values = centre + sd * (design @ beta.value)
    ridge = len(s) * l2 * np.diag(np.arange(active.sum()) > 0)
    predictions = regression_predictions(design[:, active], rows, s, task.y, values, ridge)
    return predictions, (sd * beta.value[1:] / units).rename("coefficient")
