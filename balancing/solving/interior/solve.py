"""Solve a problem by the interior point, tell why if that fails, and read off the values and dual values."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from balancing.solving.attempt import Answer
from balancing.solving.convexity import check_convex, implied_constraints
from balancing.solving.interior.block import RowBlock
from balancing.solving.interior.decomposition import Decomposition
from balancing.solving.interior.method import TOLERANCE, InteriorPoint, Iterate
from balancing.solving.interior.screening import solve_screened
from balancing.solving.repeats import SLIGHT
from balancing.solving.sizes import ZERO
from balancing.solving.structured.newton import Stopping
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import Array

MOST_AGGRESSIVE_STEPS = 70
TINY = 1e-3  # a mean size of the variables that is too far below 1 for the tolerances
ON_BOUND = 1e-7  # of a typical weight. The last iterate leaves an active bound no more slack than this


def solve_interior(problem: cp.Problem, start: Iterate | None, stopping: Stopping) -> Answer:
    """Solve on a working set of the bounds if there are very many, and otherwise solve the whole problem."""
    check_convex(problem)
    screened = solve_screened(problem, partial(solve_whole, start=None, stopping=stopping))
    return screened[1] if screened else solve_whole(problem, start, stopping)


def solve_whole(
    problem: cp.Problem, start: Iterate | None, stopping: Stopping, means: dict[int, float] | None = None
) -> Answer:
    decomposition = Decomposition(problem, means=means)
    method = InteriorPoint(decomposition, settles=stopping.tol is None)
    status, warm = optimise(problem, method, start, stopping)
    if status not in ("optimal", "user_limit"):
        return Answer(status, method.iterations, np.zeros(0), [], None, warm)
    answer = Answer(status, method.iterations, *_read(problem, decomposition, method), method.kept, warm)
    # Unless a constraint tells their size, the tolerances suit variables near 1. Far smaller ones need a second solve.
    size = np.abs(answer.x).mean()
    if decomposition.keys and not decomposition.means and ZERO < size < TINY:
        second = solve_whole(problem, None, stopping, dict.fromkeys(decomposition.keys, size))
        return second if second.status == "optimal" else answer
    return answer


def optimise(problem: cp.Problem, method: InteriorPoint, start: Iterate | None, stopping: Stopping) -> tuple[str, bool]:
    """Run the method until it has a verdict. Returns the status, and whether the warm start found the optimum.

    It tries aggressive steps from the warm start, then from a cold one, and last the conservative steps.
    """
    start = start if start and start.layout == method.layout else None
    warm = start is not None and _run(method, stopping, True, start) == "optimal"
    status = "optimal" if warm else _run(method, stopping, True)
    if status != "optimal" and method.iterations < stopping.max_iter:
        status = _after_failure(problem, method, stopping, status)
    return status, warm


def _after_failure(problem: cp.Problem, method: InteriorPoint, stopping: Stopping, status: str) -> str:
    """The verdict when an aggressive run has failed. Only a problem known to be feasible is called unbounded."""
    is_feasible = _is_feasible(problem, method.means)
    if is_feasible is False:
        return "infeasible"
    if status != "unbounded":
        status = _run(method, stopping, False)
    return "stalled" if status == "unbounded" and not is_feasible else status


def _run(method: InteriorPoint, stopping: Stopping, is_aggressive: bool, start: Iterate | None = None) -> str:
    method.start(start)
    most = min(stopping.max_iter, method.iterations + MOST_AGGRESSIVE_STEPS) if is_aggressive else stopping.max_iter
    return method.run(most, stopping.tol or TOLERANCE, is_aggressive)


def _is_feasible(problem: cp.Problem, means: dict[int, float]) -> bool | None:
    """Whether the constraints can be met, or None if that cannot be told.

    This is a phase I problem: it lets every constraint be violated by the same amount, and minimises that amount.
    """
    violation = cp.Variable(nonneg=True)
    relaxed = implied_constraints(problem)
    for each in problem.constraints:
        if type(each) is Inequality:
            relaxed.append(each.args[0] <= each.args[1] + violation)
        else:
            relaxed.append(cp.abs(each.expr) <= violation if type(each) is Equality else each)
    try:
        method = InteriorPoint(Decomposition(cp.Problem(cp.Minimize(violation), relaxed), means=means))
    except Unrecognised:
        return None
    if all(_run(method, Stopping(), is_aggressive) != "optimal" for is_aggressive in (True, False)):
        return None
    least = float(method.master.read(method.u, method.duals)[0][violation.id])
    return bool(least - 10 * method.error * method.scale <= SLIGHT)


def _read(problem: cp.Problem, decomposition: Decomposition, method: InteriorPoint) -> tuple[Array, list[Any]]:
    """The variables end to end, and each constraint's dual value."""
    values, duals = method.master.read(method.u, method.duals)
    snapped = [_snapped(block, method.typical_weight, method.scale / method.rows) for block in method.blocks]
    for variable in problem.variables():
        key = decomposition.keys.get(variable.id)
        if key is not None:
            values[variable.id] = whole = np.zeros(variable.size)
            for block, x in zip(method.blocks, snapped, strict=True):
                if key in x:
                    whole[block.part.rows] = x[key] * decomposition.units[variable.id]
    claimed: set[int] = set()  # of two equal constraints, only the first gets its dual value
    for number, held in decomposition.on_rows.items():
        duals[number] = np.zeros(problem.constraints[number].size)
        for entries, constraint, factor in held:
            dual = np.zeros(len(entries))
            for block in method.blocks:
                if constraint in block.part.constraints and constraint not in claimed:
                    dual[block.part.positions[constraint]] = block.point.duals[constraint]
            duals[number][entries] += factor * dual
            claimed.add(constraint)
    flat = [np.ravel(values.get(each.id, np.zeros(each.size)), order="F") for each in problem.variables()]
    return np.concatenate(flat), [duals[number] for number in range(len(problem.constraints))]


def _snapped(block: RowBlock, typical_weight: float, row_scale: float) -> dict[int, Any]:
    """The block's variables, each put exactly on any bound that holds it, so that zeros are zeros.

    `row_scale` is one row's share of the objective's scale.
    """
    x, slacks, _, duals = block.point
    x = dict(x)
    for number, constraint in block.part.constraints.items():
        (key, coefficient), *others = constraint.expr.coefficients.items() or [(-1, 0.0)]
        is_simple_bound = not (others or key < 0 or constraint.expr.terms or constraint.kind == "free")
        if not is_simple_bound:
            continue
        slack = slacks[number]
        value = coefficient * x[key] + constraint.expr.constant
        if number in block.steep:  # the optimum is never on this bound, and the function has no value beyond it
            is_moved, goal = value <= 0, slack
        else:
            is_active = slack * row_scale <= np.abs(duals[number]) * typical_weight**2
            is_moved, goal = (value <= ON_BOUND * typical_weight) & is_active, 0.0
        is_moved = is_moved & (coefficient != 0) & (value >= -ON_BOUND * typical_weight)
        x[key] = np.where(is_moved, (goal - constraint.expr.constant) / coefficient + 0.0, x[key])
    return x
