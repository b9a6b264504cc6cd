"""A problem in some arms' weights, with the user's constraints added."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from balancing.errors import DataError, InfeasibleError, SolveError
from balancing.modelling.arm import Arm
from balancing.modelling.checks.exclusion import outside_target
from balancing.modelling.checks.infeasibility import check_solution, explain
from balancing.modelling.constraints import Constraint, declare
from balancing.modelling.means import MeanBounds, OnMeans, bounds, on_means
from balancing.solving import Solver
from balancing.solving.convexity import implied_constraints
from balancing.solving.derivative import differentiate
from balancing.solving.sensitivity import Sensitivity
from balancing.solving.structured.reader import Limits
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array
from balancing.support.internals import evaluated, share_result, store

LOOSE = 1e-4  # No constraint can hold the mean of exp(B θ). Only optimality does, which a solver meets less closely.


@dataclass(frozen=True, eq=False)
class Solution:
    """An arm's weights, with mean 1, and the bounds on its means under which they were found."""

    arm: Arm
    w: Array
    bounds: MeanBounds

    @cached_property
    def p(self) -> Array:
        return self.w / len(self.w)

    @cached_property
    def is_exact(self) -> bool:
        return bool(np.abs(self.p @ self.arm.lean_X - self.arm.target).max(initial=0) <= TOLERANCE)


class Posed:
    """A problem as it is solved. `declared` is the method's own, and `problem` adds `extra`, the user's constraints."""

    def __init__(self, declared: cp.Problem, arms: list[Arm], constraints: Sequence[Constraint]):
        for arm in arms:
            if arm.w.shape != (len(arm.lean_X),):
                raise DataError(f"arm.w has the shape {arm.w.shape}, but {arm!r} needs one weight a row.")
        self.declared, self.arms = declared, arms
        self.extra = [constraint for arm in arms for constraint in declare(constraints, arm)]
        self.problem = cp.Problem(declared.objective, [*declared.constraints, *self.extra]) if self.extra else declared
        # Of the last solve: its name, and each arm's weights.
        self.name: Hashable = None
        self.limits = Limits()
        self.solutions: dict[Hashable, Solution] = {}
        self.values: list[Array] = []  # of the problem's variables
        self.state: Any = None  # what our solver left
        self._parameters: list[tuple[cp.Parameter, Any]] = []

    @cached_property
    def on_means(self) -> list[OnMeans]:
        """The method's own constraints on the terms' means."""
        return list(on_means(self.declared.constraints, self.arms))

    def solve(self, solver: Solver, name: Hashable, explains: bool = True) -> None:
        """Leave verified weights in each arm's `w`, or raise an error that says why there are none."""
        self.name, self.limits = name, self.limits.renewed(self.problem.constraints)
        for each in self.on_means:
            each.read()
        try:
            solver.solve(name, self.problem, self._zero_outside_target, self.limits)
            for arm in self.arms:
                check_solution(arm.study, arm)
        except (InfeasibleError, SolveError) as failure:
            if not (self.arms and explains):
                raise
            own = [*self.declared.constraints, *implied_constraints(self.declared)]
            raise explain(failure, self.arms, own, self.extra, self.on_means) from None
        share_result(self.problem, self.declared)
        self.state = solver.starts[name].state
        self.values = [each.value for each in self.problem.variables()]
        self._parameters = [(each, each.value) for each in self.problem.parameters() if type(each) is cp.Parameter]
        for arm in self.arms:
            w = evaluated(arm.w) * 1.0  # a copy, which a later solve leaves alone
            if not arm.w.is_affine() and abs(w.mean() - 1) <= LOOSE:
                w /= w.mean()
            self.solutions[arm.label] = Solution(arm, w, bounds(self.on_means, arm))
            if abs(w.mean() - 1) > TOLERANCE:
                raise DataError(
                    f"The weights of arm {arm.label!r} have mean {w.mean():.7g}, and must have mean 1. Add the "
                    "constraint cp.mean(arm.w) == 1 to your problem, and write a mean as arm.w @ arm.X / arm.w.size."
                )

    def sensitivity(self) -> Sensitivity:
        """How the weights of the last solve move under a small cost. Call it `as_solved`."""
        return differentiate(self.problem, [arm.w for arm in self.arms], self.state)

    @contextmanager
    def as_solved(self) -> Iterator[None]:
        """Give each parameter its value of the last solve for a while, since a user may have changed one."""
        values = [(each, value, each.value) for each, value in self._parameters]
        try:
            for parameter, then, _ in values:
                store(parameter, then)
            yield
        finally:
            for parameter, _, now in values:
                store(parameter, now)

    def _zero_outside_target(self) -> None:
        """A solver only brings such rows' weights near 0. Make them 0."""
        for arm in self.arms:
            if isinstance(arm.w, cp.Variable) and arm.w.is_nonneg():
                for _, outside in outside_target(arm.study, arm.label):
                    if np.abs(arm.w.value) @ outside < 1e-8 * arm.w.size:
                        store(arm.w, np.where(outside, 0.0, arm.w.value))
