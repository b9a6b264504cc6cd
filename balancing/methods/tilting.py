"""Inverse probability tilting."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import cvxpy as cp

import problems
from balancing.modelling import Arm, Tolerant


@dataclass(frozen=True)
class Tilting(Tolerant):
    """Entropy balancing for an arm that is part of its own target: each row stands for itself, and then for others.

    Args:
        tolerance: As for `Entropy`.
    """

    tolerance: float | Mapping[Hashable, float] | str = 0

    designs = ("by", "observed")
    declares_once = True
    merges_rows = True

    def declare(self, arm: Arm) -> cp.Problem:
        tolerance = arm.allowance(self.tolerance)
        return problems.inverse_probability_tilting(
            arm.w, arm.lean_X, arm.target, arm.share, tolerance, arm.sample_weights
        )
