"""Stable balancing weights."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import cvxpy as cp

import problems
from balancing.modelling import Arm, Method, checked_tolerance


@dataclass(frozen=True)
class Stable(Method):
    """The weights of least variance that balance the means.

    Args:
        tolerance: The largest standardised difference allowed: one number, or a mapping from column
            to number, in which case the other columns get 0.
    """

    tolerance: float | Mapping[Hashable, float] = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "tolerance", checked_tolerance(self.tolerance))

    def declare(self, arm: Arm) -> cp.Problem:
        return problems.stable_weights(arm.w, arm.X, arm.target, arm.allowance(self.tolerance), arm.sample_weights)
