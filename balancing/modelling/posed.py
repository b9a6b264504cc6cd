"""A problem in some arms' weights, with the user's constraints added."""

from collections.abc import Hashable, Sequence

import cvxpy as cp
import numpy as np

from balancing.errors import DataError, InfeasibleError, SolveError
from balancing.modelling.arm import Arm
from balancing.modelling.constraints import Constraint, declare
from balancing.modelling.exclusion import outside_target
from balancing.modelling.infeasibility import explain
from balancing.modelling.linearization import Solution
from balancing.modelling.means import OnMeans, bounds, on_means
from balancing.solving import Solver
from balancing.solving.convexity import implied_constraints
from balancing.solving.structured.reader import Limits
from balancing.solving.verification import TOLERANCE
from balancing.support.internals import share_result, store


class Posed:
    """`declared` is the method's problem. `problem` also has `extra`, the user's constraints."""

    def __init__(self, declared: cp.Problem, arms: list[Arm], constraints: Sequence[Constraint]):
        for arm in arms:
            if arm.w.shape != (len(arm.X),):
                raise DataError(f"arm.w has the shape {arm.w.shape}, but {arm!r} needs one weight a row.")
        self.declared, self.arms = declared, arms
        self.extra = [constraint for arm in arms for constraint in declare(constraints, arm)]
        self.problem = cp.Problem(declared.objective, [*declared.constraints, *self.extra]) if self.extra else declared
        # Of the last solve: its name, the method's own constraints on the means, and each arm's weights.
        self.name: Hashable = None
        self.on_means: list[OnMeans] = []
        self.solutions: dict[Hashable, Solution] = {}

    def solve(self, solver: Solver, name: Hashable) -> None:
        """Leave verified weights in each arm's `w`, or raise an error that says why there are none."""
        limits = Limits()
        self.name = name
        self.on_means = list(on_means(self.declared.constraints, self.arms, limits)) if self.arms else []
        try:
            solver.solve(name, self.problem, self._zero_outside_target, limits)
        except (InfeasibleError, SolveError) as failure:
            if not self.arms:
                raise
            own = [*self.declared.constraints, *implied_constraints(self.declared)]
            raise explain(failure, self.arms, own, self.extra, self.on_means) from None
        share_result(self.problem, self.declared)
        for arm in self.arms:
            w = np.array(arm.w.value, dtype=float)
            self.solutions[arm.label] = Solution(arm, w, bounds(self.on_means, arm))
            if abs((mean := w.mean()) - 1) > TOLERANCE:
                raise DataError(
                    f"The weights of arm {arm.label!r} have mean {mean:.6g}, and must have mean 1. Add the "
                    "constraint cp.mean(arm.w) == 1 to your problem, and write a mean as arm.w @ arm.X / arm.w.size."
                )

    def _zero_outside_target(self) -> None:
        """A solver only brings such rows' weights near 0. Make them 0."""
        for arm in self.arms:
            if isinstance(arm.w, cp.Variable) and arm.w.is_nonneg():
                for _, outside in outside_target(arm.study, arm.label):
                    if np.abs(arm.w.value[outside]).sum() < 1e-8 * arm.w.size:
                        store(arm.w, np.where(outside, 0.0, arm.w.value))
