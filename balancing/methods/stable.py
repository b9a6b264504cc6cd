"""Stable balancing weights."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import cvxpy as cp

import problems
from balancing.modelling import Arm, Tolerant


@dataclass(frozen=True)
class Stable(Tolerant):
    """The weights of least variance that balance the means.

    Args:
        tolerance: The largest standardised difference allowed: one number; a mapping from column to
            number, in which case the other columns get 0; or "auto", to choose one number without the outcome.
    """

    tolerance: float | Mapping[Hashable, float] | str = 0

    declares_once = True
    merges_rows = True

    def declare(self, arm: Arm) -> cp.Problem:
        return problems.stable_weights(arm.w, arm.lean_X, arm.target, arm.allowance(self.tolerance), arm.sample_weights)
