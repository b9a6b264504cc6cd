"""Methods that solve one declared problem for each reweighted arm."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator
from functools import partial

import cvxpy as cp
import numpy as np

from balancing.arm import Arm
from balancing.arrays import Array
from balancing.constraints import declare
from balancing.errors import DataError, InfeasibleError, SolveError
from balancing.methods.base import Method, Task
from balancing.methods.infeasibility import explain, warn_out_of_range
from balancing.methods.linearization import Response, calibrated_influence
from balancing.solving import store
from balancing.solving.verification import TOLERANCE
from balancing.weighting import Estimated, Weighting


class PerArm(Method):
    """A subclass gives `declare`; the rest has defaults that suit weights that balance means."""

    @abstractmethod
    def declare(self, arm: Arm) -> cp.Problem:
        """The method's problem for one arm."""

    def arm(self, task: Task, label: Hashable) -> Arm:
        return Arm(task.study, label)

    def allowance(self, arm: Arm) -> Array | None:
        """How far each term's mean may be from its target, or None if the means are not constrained."""
        return np.zeros(len(arm.target))

    def response(self, arm: Arm, w: Array) -> Response:
        """How the weights follow the sample. By default as entropy weights do, on the terms in balance."""
        allowance = self.allowance(arm)
        gap = np.abs(w @ arm.X / len(w) - arm.target)
        return Response(w, hard=gap <= TOLERANCE if allowance is None else gap >= allowance - TOLERANCE)

    def weigh(self, task: Task) -> Weighting:
        arms = [self.arm(task, label) for label in task.study.reweighted]
        solved, failures = {}, []
        for arm in arms:
            try:
                solved[arm.label] = self._solve(task, arm)
            except InfeasibleError as error:
                failures.append(error)
        if failures:
            # The hardest arm's tolerance works for all of them.
            raise max(failures, key=lambda error: np.inf if error.tolerance is None else error.tolerance)
        duals = {arm.label: cost for arm in arms if (cost := self.costs(task, arm)) is not None}
        return Weighting(solved, duals=duals)

    def costs(self, task: Task, arm: Arm) -> Array | None:
        """The dual values of the balance constraint."""
        constraints = task.solver.problems[arm.label].constraints
        duals = [each.dual_value for each in constraints if each.label == "balance" and each.shape == arm.target.shape]
        return np.abs(duals[0]) if duals and duals[0] is not None else None

    def _solve(self, task: Task, arm: Arm) -> Estimated:
        allowance = self.allowance(arm)
        w = solve_arm(task, arm.label, [arm], *constrain(task, self.declare(arm), [arm]), allowance)[0]
        influence = partial(_influence, self, arm, w)
        return Estimated(task.study.arms[arm.label], w / len(w), influence)


def _influence(method: PerArm, arm: Arm, w: Array, u: Array) -> Array:
    return calibrated_influence(arm._study, arm.label, w, method.response(arm, w), u)


def constrain(task: Task, problem: cp.Problem, arms: list[Arm]) -> tuple[cp.Problem, list[cp.Constraint]]:
    """A problem with the user's constraints added, and those constraints."""
    extra = [constraint for arm in arms for constraint in declare(task.constraints, arm)]
    return (cp.Problem(problem.objective, [*problem.constraints, *extra]) if extra else problem), extra


def solve_arm(
    task: Task,
    name: Hashable,
    arms: list[Arm],
    problem: cp.Problem,
    extra: list[cp.Constraint],
    allowance: Array | None,
) -> list[Array]:
    """Verified weights for the arms of one problem, or an error that says why there are none."""
    try:
        task.solver.solve(name, problem, tidy=partial(_zero_outside_target, arms))
    except (InfeasibleError, SolveError) as failure:
        raise explain(failure, arms, problem, extra, allowance) from None
    weights = [np.array(arm.w.value, dtype=float) for arm in arms]
    for arm, w in zip(arms, weights, strict=True):
        if abs(w.mean() - 1) > TOLERANCE:
            raise DataError(
                f"The weights of arm {arm.label!r} have mean {w.mean():.6g}, and must have mean 1. Add the "
                "constraint cp.mean(arm.w) == 1 to your problem, and write a mean as arm.w @ arm.X / arm.w.size."
            )
        if allowance is None:
            warn_out_of_range(arm._study, arm.label)
    return weights


def outside_target(arm: Arm) -> Iterator[Array]:
    """For each term whose target is at an end of the arm's range, the rows that exact balance excludes."""
    low, high = arm._study.range_of(arm.label)
    edges = (np.minimum(np.abs(low - arm.target), np.abs(high - arm.target)) < 1e-12) & (low < high)
    return (np.abs(arm.X[:, place] - arm.target[place]) > 1e-12 for place in np.flatnonzero(edges))


def _zero_outside_target(arms: list[Arm]) -> None:
    """A solver only brings such rows' weights near 0. Make them 0."""
    for arm in arms:
        if isinstance(arm.w, cp.Variable) and arm.w.is_nonneg():
            for outside in outside_target(arm):
                if np.abs(arm.w.value[outside]).sum() < 1e-8 * arm.w.size:
                    store(arm.w, np.where(outside, 0.0, arm.w.value))
