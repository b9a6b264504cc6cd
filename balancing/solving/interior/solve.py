"""Solve a problem by the interior point, tell why if that fails, and read off the values and dual values."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from balancing.solving.attempt import Answer
from balancing.solving.convexity import check_convex, implied_constraints
from balancing.solving.interior.block import Block
from balancing.solving.interior.decomposition import Cut
from balancing.solving.interior.method import TOLERANCE, Iterate, Method
from balancing.solving.interior.screening import solve_screened
from balancing.solving.repeats import SLIGHT
from balancing.solving.sizes import ZERO
from balancing.solving.structured.newton import Settings
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import Array

MOST_BOLD_STEPS = 70


def solve_interior(problem: cp.Problem, start: Iterate | None, settings: Settings) -> Answer:
    """Solve on a working set of the bounds if there are very many, and otherwise solve the whole problem."""
    check_convex(problem)
    screened = solve_screened(problem, partial(solve_whole, start=None, settings=settings))
    return screened[1] if screened else solve_whole(problem, start, settings)


def solve_whole(
    problem: cp.Problem, start: Iterate | None, settings: Settings, means: dict[int, float] | None = None
) -> Answer:
    method = Method(cut := Cut(problem, means=means))
    status, warm = optimise(problem, method, start, settings)
    if status not in ("optimal", "user_limit"):
        return Answer(status, method.iterations, np.zeros(0), [], None, warm)
    answer = Answer(status, method.iterations, *_read(problem, cut, method), method.kept, warm)
    # Unless a constraint tells their size, the tolerances suit variables near 1. Far smaller ones need a second solve.
    if cut.keys and not cut.means and ZERO < (size := np.abs(answer.x).mean()) < 1e-3:
        second = solve_whole(problem, None, settings, dict.fromkeys(cut.keys, size))
        return second if second.status == "optimal" else answer
    return answer


def optimise(problem: cp.Problem, method: Method, start: Iterate | None, settings: Settings) -> tuple[str, bool]:
    """Run the method until it has a verdict. Returns the status, and whether the warm start found the optimum.

    It tries bold steps from the warm start, then bold steps from a cold one, and last the careful steps.
    """
    start = start if start and start.layout == method.layout else None
    warm = start is not None and _run(method, settings, True, start) == "optimal"
    status = "optimal" if warm else _run(method, settings, True)
    if status != "optimal" and method.iterations < settings.max_iter:
        status = _after_failure(problem, method, settings, status)
    return status, warm


def _after_failure(problem: cp.Problem, method: Method, settings: Settings, status: str) -> str:
    """The verdict when a bold run has found no optimum. Only a problem known to be feasible is called unbounded."""
    if (is_feasible := _is_feasible(problem, method.means)) is False:
        return "infeasible"
    if status != "unbounded":
        status = _run(method, settings, False)
    return "stalled" if status == "unbounded" and not is_feasible else status


def _run(method: Method, settings: Settings, is_bold: bool, start: Iterate | None = None) -> str:
    method.start(start)
    most = min(settings.max_iter, method.iterations + MOST_BOLD_STEPS) if is_bold else settings.max_iter
    return method.run(most, settings.tol or TOLERANCE, is_bold)


def _is_feasible(problem: cp.Problem, means: dict[int, float]) -> bool | None:
    """Whether the constraints can be met, or None if that cannot be told.

    It lets every constraint be missed by the same amount, and minimises that amount.
    """
    miss = cp.Variable(nonneg=True)
    relaxed = implied_constraints(problem)
    for each in problem.constraints:
        if type(each) is Inequality:
            relaxed.append(each.args[0] <= each.args[1] + miss)
        else:
            relaxed.append(cp.abs(each.expr) <= miss if type(each) is Equality else each)
    try:
        method = Method(Cut(cp.Problem(cp.Minimize(miss), relaxed), means=means))
    except Unrecognised:
        return None
    if all(_run(method, Settings(), is_bold) != "optimal" for is_bold in (True, False)):
        return None
    least = float(method.small.read(method.u, method.duals)[0][miss.id])
    return bool(least - 10 * method.error * method.scale <= SLIGHT)


def _read(problem: cp.Problem, cut: Cut, method: Method) -> tuple[Array, list[Any]]:
    """The variables end to end, and each constraint's dual value."""
    values, duals = method.small.read(method.u, method.duals)
    settled = [_settled(block, method.level, method.scale / method.rows) for block in method.blocks]
    for variable in problem.variables():
        if (key := cut.keys.get(variable.id)) is not None:
            values[variable.id] = whole = np.zeros(variable.size)
            for block, x in zip(method.blocks, settled, strict=True):
                if key in x:
                    whole[block.part.rows] = x[key] * cut.units[variable.id]
    paid: set[int] = set()  # if two constraints share a side, only the first gets its dual value
    for number, held in cut.on_rows.items():
        duals[number] = np.zeros(problem.constraints[number].size)
        for entries, side, factor in held:
            dual = np.zeros(len(entries))
            for block in method.blocks:
                if side in block.part.sides and side not in paid:
                    dual[block.part.positions[side]] = block.point.duals[side]
            duals[number][entries] += factor * dual
            paid.add(side)
    flat = [np.ravel(values.get(each.id, np.zeros(each.size)), order="F") for each in problem.variables()]
    return np.concatenate(flat), [duals[number] for number in range(len(problem.constraints))]


def _settled(block: Block, level: float, worth: float) -> dict[int, Any]:
    """The block's variables, each put exactly on any bound that holds it, so that zeros are zeros.

    `worth` is one row's share of the objective's scale.
    """
    x, slacks, _, duals = block.point
    x = dict(x)
    for number, side in block.part.sides.items():
        (key, coefficient), *others = side.rows.coefficients.items() or [(-1, 0.0)]
        if others or key < 0 or side.rows.terms or side.kind == "free":  # no plain bound on one own variable
            continue
        slack, value = slacks[number], coefficient * x[key] + side.rows.constant
        if number in block.steep:  # the optimum is never on this bound, and the function has no value beyond it
            is_moved, goal = value <= 0, slack
        else:
            is_moved, goal = (value <= 1e-7 * level) & (slack * worth <= np.abs(duals[number]) * level**2), 0.0
        is_moved = is_moved & (coefficient != 0) & (value >= -1e-7 * level)
        x[key] = np.where(is_moved, (goal - side.rows.constant) / coefficient + 0.0, x[key])
    return x
