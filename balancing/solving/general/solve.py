"""CVXPY's own solvers, with tolerances at which they give right answers."""

import functools
import time
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from balancing.errors import silenced
from balancing.solving.attempt import Attempt, Start, Unsuitable
from balancing.solving.general.equilibration import solve_equilibrated, with_typical_cost
from balancing.solving.general.optimality import Gap, duality_gap
from balancing.solving.general.settings import COST, INTERIOR_POINT, TIME_LIMITS, settings_of
from balancing.solving.general.workspace import Workspace
from balancing.solving.repeats import reconciled
from balancing.solving.sizes import Perturbation
from balancing.solving.verification import TOLERANCE

# Compiling for parameters takes memory in proportion to their entries times the variables'.
MOST_PARAMETER_CELLS = 20_000_000
MOST_UNITS = 3  # of the objective, to try in turn
NONLINEAR_INTEGER = ("GUROBI", "MOSEK", "CPLEX", "XPRESS", "COPT", "SCIP")


@functools.cache
def installed() -> list[str]:
    """The solvers that CVXPY has here. Asking takes several milliseconds."""
    return list(cp.installed_solvers())


def candidates(problem: cp.Problem) -> list[str]:
    """The solvers that "auto" tries, best first. ECOS is GPL, so it runs only when named."""
    if problem.is_mixed_integer():
        return ["HIGHS"] if problem.is_lp() else [name for name in NONLINEAR_INTEGER if name in installed()]
    return ["CLARABEL", "OSQP", "SCS"] if problem.is_qp() else ["CLARABEL", "SCS"]


def solve_general(
    problem: cp.Problem, solver: str, options: Mapping[str, Any], start: Start | None, seconds: float | None = None
) -> Attempt:
    """Solve a problem, through an earlier compilation of the same declaration if there is one.

    The objective's size is a guess at first. If that was far off, and the answer is not optimal, we solve again.
    """
    deadline = None if options or seconds is None else time.perf_counter() + seconds
    earlier = start.workspace if start and start.solver == solver else None
    favourite = start.settings if start else None
    with silenced():  # we verify the answer, and say ourselves what is wrong with it
        perturbation = Perturbation(problem)
        sizes = perturbation.term_sizes()
        unit = max(min(sizes), 1e-6 * max(sizes))  # the smallest term may be all that decides the weights
        if problem.is_mixed_integer():
            unit /= 1e4  # their absolute tolerances are looser
        if earlier and _is_near(earlier.unit, unit) and earlier.suits(problem):
            workspace = earlier
        else:
            workspace = Workspace(problem, solver, perturbation, unit)
        for _ in range(MOST_UNITS):
            with workspace.lock:
                workspace.load(problem)
                attempt, better = _solve(problem, workspace, solver, options, favourite, deadline)
            if better is None:
                break
            workspace = Workspace(problem, solver, Perturbation(problem, is_solved=True), better)
    return attempt


def _is_near(first: float, second: float) -> bool:
    return 0.01 < first / second < 100


def _solve(
    original: cp.Problem,
    workspace: Workspace,
    solver: str,
    options: Mapping[str, Any],
    favourite: dict[str, Any] | None,
    deadline: float | None,
) -> tuple[Attempt, float | None]:
    """Try the solver's settings in turn. Also returns a better unit for the objective, if the answer calls for one.

    The `favourite` settings, which worked last time, go first.
    """
    problem = workspace.problem
    cells = sum(leaf.size for leaf in problem.parameters()) * sum(leaf.size for leaf in problem.variables())
    once_only = cells > MOST_PARAMETER_CELLS or not problem.is_dpp()  # then parameters are compiled as constants
    every = settings_of(solver, options, problem)
    every.sort(key=lambda settings: settings != favourite)
    try:
        data, *way_back = problem.get_problem_data(solver, ignore_dpp=once_only, solver_opts=dict(every[0]))
    except cp.SolverError:
        kind = "integer problem" if problem.is_mixed_integer() else "problem"
        raise Unsuitable(f"it does not take this kind of {kind}") from None
    data = reconciled(data)
    if data is None:
        return Attempt(cp.INFEASIBLE, False, None, False, Start(solver)), None
    # A solver that starts warm keeps its earlier settings, so it may do so only if those are the ones wanted.
    last, workspace.settings = workspace.settings, None
    for settings in every:
        scaled, workspace.cost = with_typical_cost(data, settings.get(COST))
        limit = {}
        if deadline and solver in TIME_LIMITS:
            limit[TIME_LIMITS[solver]] = max(deadline - time.perf_counter(), 1e-3)
        warm = settings == last == every[0]
        status, gap = _run(problem, (scaled, *way_back), solver, settings | limit, warm, options)
        converged, iterations, better, caveat = _claims_optimum(status, solver), None, None, ""
        if status in cp.settings.SOLUTION_PRESENT:
            workspace.deliver(original)
            iterations = problem.solver_stats.num_iters
        if gap:
            error, size = gap.relative(original, workspace.unit / workspace.cost)
            if not error <= TOLERANCE:
                better = None if _is_near(size, workspace.unit) else size
                caveat, converged = f", but up to {error:.2g} from the optimum", False
        if converged:
            workspace.settings = settings
        # A verdict in the first steps may be round-off in repeated equalities, and costs little to check.
        has_verdict = status in (cp.INFEASIBLE, cp.UNBOUNDED) and (problem.solver_stats.num_iters or 0) > 2
        # Our other settings cannot help if the user's own tolerances let the solver stop short.
        if converged or better or has_verdict or (gap and options):
            break
    # A solver's warm start assumes the same sparsity, which another compilation need not have.
    left = Start(solver, workspace=None if once_only else workspace, settings=workspace.settings)
    return Attempt(status, converged, iterations, last is not None, left, caveat), better


def _claims_optimum(status: str, solver: str) -> bool:
    return status == cp.OPTIMAL or (status == cp.OPTIMAL_INACCURATE and solver in INTERIOR_POINT)


def _run(
    problem: cp.Problem, compiled: Any, solver: str, settings: dict[str, Any], warm: bool, options: Mapping[str, Any]
) -> tuple[str, Gap | None]:
    """Call the solver once. Returns its status, and the duality gap if it claims an optimum.

    `options` are the user's, and get the blame if it raises.
    """
    data, chain, inverse = compiled
    settings = {name: value for name, value in settings.items() if name != COST}
    verbose = settings.pop("verbose", False)  # this option and the next are CVXPY's own
    warm = settings.pop("warm_start", True) and warm

    def solve(data: dict[str, Any]) -> Any:
        return chain.solve_via_data(problem, data, warm, verbose, settings)

    try:
        solution = solve_equilibrated(data, solve) if solver == "OSQP" and settings.get("scaling") == 0 else solve(data)
    except Exception as error:  # each solver rejects bad options and data in its own way
        if options:
            raise Unsuitable(f"it rejects solver_options={dict(options)} ({error})") from None
        return f"solver_error ({error})", None
    if _was_interrupted(solver, solution):
        raise KeyboardInterrupt
    try:
        problem.unpack_results(solution, chain, inverse)
    except (cp.SolverError, ValueError):
        return "solver_error", None
    return problem.status, duality_gap(compiled, solver, solution) if _claims_optimum(problem.status, solver) else None


def _was_interrupted(solver: str, solution: Any) -> bool:
    """These solvers catch Ctrl-C themselves, and report it as a status."""
    match solver:
        case "OSQP":
            return bool(solution.info.status_val == 10)
        case "SCS":
            return bool(solution["info"]["status_val"] == -5)
        case "ECOS":
            return bool(solution["info"]["exitFlag"] == -4)
    return False
