"""The solver that the log calls NEWTON: Newton's method on the dual where that applies, and else the interior point."""

import time
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints.cones import Cone

from balancing.errors import NeedsAllRows, listing
from balancing.solving.attempt import Answer, Attempt, Start, Unsuitable
from balancing.solving.interior.method import Iterate
from balancing.solving.interior.solve import solve_interior
from balancing.solving.structured.dual import solve_dual
from balancing.solving.structured.newton import State, Stopping
from balancing.solving.structured.quadratic import check_factors
from balancing.solving.structured.reader import Limits, read
from balancing.solving.structured.regression import as_newton, solve_regression
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import Array
from balancing.support.internals import SolverStats, gather_constants, write_back
from balancing.support.options import check_count, check_number

NEWTON = "NEWTON"


def solve_ours(problem: cp.Problem, options: Mapping[str, Any], start: Start | None, limits: Limits) -> Attempt:
    """Solve a problem of a recognised shape, and write the values back."""
    began = time.perf_counter()
    try:
        answer, shape = _solve(problem, settings_from(options), start or Start(NEWTON), limits)
    except Unrecognised as reason:
        raise Unsuitable(f"it does not recognise the problem, because {reason}") from None
    if answer.status in ("optimal", "user_limit"):
        # A cone's dual value has a layout of its own.
        shaped = zip(answer.duals, problem.constraints, strict=True)
        duals = [
            dual if isinstance(each, Cone) else np.reshape(dual, each.shape, order="F")[()] for dual, each in shaped
        ]
        stats = SolverStats(NEWTON, solve_time=time.perf_counter() - began, num_iters=answer.iterations)
        write_back(problem, answer.status, answer.values(problem.variables()), duals, stats)
    next_start = Start(NEWTON, answer.state, shape)
    return Attempt(answer.status, answer.status == "optimal", answer.iterations, answer.warm, next_start)


def _solve(problem: cp.Problem, stopping: Stopping, start: Start, limits: Limits) -> tuple[Answer, frozenset[str]]:
    """The answer, and the `shape` of its `Start`. The interior point takes what Newton's method cannot finish."""
    if not all(each.size for each in problem.constraints):
        raise Unrecognised("a constraint has no entries")
    stalled, obstacle = None, "the dual method cannot finish"
    try:
        structure = read(problem, limits)
        shape: frozenset[str] = frozenset(term.function for term in structure.terms)
        state = start.state if start.shape == shape and isinstance(start.state, State) else None
        is_regression = not (structure.limits or structure.nonneg)
        answer = (solve_regression if is_regression else solve_dual)(structure, state, stopping)
        if answer.status == "optimal":
            check_factors(structure, answer.x)
        if is_regression:
            return answer, shape
        for index, dual in enumerate(answer.duals):
            if structure.limits[index].absolute:
                answer.duals[index] = np.abs(dual)
                if answer.status == "optimal":  # or else the interior point's dual values may replace these
                    limits.signed[id(problem.constraints[index])] = dual
        if answer.status in ("optimal", "infeasible") or stopping != Stopping():
            return answer, shape
        stalled = answer
    except (Unrecognised, np.linalg.LinAlgError) as reason:
        obstacle = f"the dual method does not recognise, as {reason},"
    try:
        gather_constants(problem, f"A problem that {obstacle}")
        answer = solve_interior(problem, start.state if isinstance(start.state, Iterate) else None, stopping)
    except (Unrecognised, NeedsAllRows):
        if stalled is None:
            raise
        return stalled, shape
    return replace(answer, iterations=answer.iterations + (stalled.iterations if stalled else 0)), frozenset()


def can_solve(problem: cp.Problem) -> bool:
    """Whether we find the optimum. The problem stays as it is."""
    try:
        with np.errstate(all="ignore"):
            return _solve(problem, Stopping(), Start(NEWTON), Limits())[0].status == "optimal"
    except (Unrecognised, NeedsAllRows):
        return False


def regression_gaps(problem: cp.Problem) -> Array | None:
    """By coefficient, how far a regression's estimating equation is from holding now; None if we cannot tell."""
    (variable,) = problem.variables()
    if variable.value is None:
        return None
    try:
        newton = as_newton(read(problem), Stopping())
    except Unrecognised:
        return None
    x = np.ravel(variable.value, order="F")
    gaps = newton.penalty.residual(x, newton.gradient(newton.at(x)))
    return np.abs(gaps).reshape(variable.shape, order="F")


def settings_from(options: Mapping[str, Any]) -> Stopping:
    known = [field.name for field in fields(Stopping)]
    unknown = [name for name in options if name not in known]
    if unknown:
        raise Unsuitable(f"it has no option {listing(unknown)} (its solver_options are {listing(known)})")
    stopping = Stopping(**options)
    check_count("max_iter", stopping.max_iter, least=0)
    if stopping.tol is not None:
        check_number("tol", stopping.tol, above=0)
    return stopping
