"""Direct balancing."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import problems
from balancing.modelling import Arm, Method, check_choice, check_number


@dataclass(frozen=True)
class Direct(Method):
    """The weights that minimise the imbalance in the means. There is always a solution.

    Args:
        norm: 2, or "inf" for the largest imbalance.
        ridge: The penalty on ‖p‖², which trades balance for a larger effective sample.
    """

    norm: int | str = 2
    ridge: float = 1e-3

    def __post_init__(self) -> None:
        if isinstance(self.norm, float) and self.norm == np.inf:
            object.__setattr__(self, "norm", "inf")
        check_choice("norm", self.norm, (2, "inf"))
        check_number("ridge", self.ridge)

    @property
    def needs_all_rows(self) -> str:  # type: ignore[override]
        return "norm='inf'" if self.norm == "inf" else ""

    def declare(self, arm: Arm) -> cp.Problem:
        ridge = cp.Parameter(nonneg=True, name="ridge", value=self.ridge)
        return problems.direct_balancing(arm.w, arm.lean_X, arm.target, ridge, self.norm, arm.sample_weights)
