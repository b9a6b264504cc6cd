"""Calibration weights."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import problems
from balancing.modelling import Arm, LeanVariable, Method, check_choice


@dataclass(frozen=True)
class Calibration(Method):
    """The weights nearest to the base weights that balance the means exactly.

    Args:
        distance: "entropy" (raking), "empirical_likelihood", or "linear" (the regression estimator,
            whose weights may be negative).
    """

    distance: str = "entropy"

    merges_rows = True
    warning_on_signs = "so the estimate extrapolates. Stable() is the same distance without negative weights."

    def __post_init__(self) -> None:
        check_choice("distance", self.distance, ("entropy", "empirical_likelihood", "linear"))

    @property
    def signed(self) -> bool:  # type: ignore[override]
        return self.distance == "linear"

    def declare(self, arm: Arm) -> cp.Problem:
        rows = ~arm.outside_target if self.distance == "empirical_likelihood" else None
        if rows is None or not 0 < rows.mean() < 1:
            return problems.calibration(arm.w, arm.lean_X, arm.target, self.distance, arm.sample_weights)
        # −log w cannot reach a weight of 0, so the rows that must get one have no variable.
        w = LeanVariable(int(rows.sum()), nonneg=True, name="w")
        arm.w = cp.hstack([np.zeros(1), w])[np.cumsum(rows) * rows] / rows.mean()
        base = arm.base[rows] / arm.base[rows].mean()
        return problems.calibration(w, arm.lean_X[rows], arm.target, self.distance, base)
