"""Block minimisation: solve declared problems in turn until their common objective stops falling."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from balancing.errors import DataError, warn
from balancing.solving.solver import Solver
from balancing.support.options import check_count, check_number

Steps: TypeAlias = Mapping[Any, tuple[cp.Problem, Callable[[], object]]]
RISE = 1e-6  # of the objective's size. A smaller rise is within the solvers' accuracy


@dataclass(frozen=True)
class Alternation:
    """What `alternate` did. The solution itself is in your variables.

    Attributes:
        history: The objective after each round.
        converged: Whether it stopped on the tolerance.
        solves: One row a solve, as in `Fit.solves`.
    """

    history: list[float]
    converged: bool
    solves: pd.DataFrame


def alternate(
    steps: Steps,
    objective: Callable[[], float] | None = None,
    *,
    max_iter: int = 100,
    tol: float = 1e-8,
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
) -> Alternation:
    """Minimise an objective block by block, with warm starts and without compiling again.

    Args:
        steps: For each block, `name: (problem, feed)`. `feed()` runs just before the problem is
            solved, and sets its parameters from the other blocks' current values.
        objective: Gives the whole objective after a round. By default, the last problem's value.
        max_iter: The most rounds. Running out of them gives a `BalanceWarning`.
        tol: Stop when a round lowers the objective by less than this share of its size, and moves no variable by more
            than √tol of the largest.
        solver: "auto", or any solver that CVXPY has.
        solver_options: Passed to the solver.
    """
    check_steps(steps)
    session = Solver(solver, solver_options)
    return run_rounds(steps, objective, max_iter, tol, session, session.solve)


def check_steps(steps: Any) -> None:
    if not (isinstance(steps, Mapping) and steps and all(map(_is_step, steps.values()))):
        raise DataError("steps must map each block's name to a pair: (cp.Problem, function that sets its parameters).")


def run_rounds(
    steps: Steps,
    objective: Callable[[], float] | None,
    max_iter: int,
    tol: float,
    solver: Solver,
    solve: Callable[[Any, cp.Problem], object],
) -> Alternation:
    """`solve` solves one step, and leaves its record in the log of `solver`."""
    check_count("max_iter", max_iter)
    check_number("tol", tol)
    history: list[float] = []
    converged, earlier = False, len(solver.log)
    variables = [variable for problem, _ in steps.values() for variable in problem.variables()]
    x = np.zeros(0)
    for _ in range(max_iter):
        for name, (problem, feed) in steps.items():
            feed()
            solve(name, problem)
        history.append(float(problem.value if objective is None else objective()))
        last, x = x, np.concatenate([np.ravel(variable.value) for variable in variables])
        if len(history) < 2:
            continue
        # An objective near 0 is judged by how far it has fallen. A large constant in it hides a fall, but not a move.
        fall = history[-2] - history[-1]
        size = max(abs(history[-1]), history[0] - history[-1])
        has_moved = np.abs(x - last).max() > np.sqrt(tol) * np.abs(x).max()
        if has_moved and fall < -RISE * size:
            warn(
                f"The objective rose from {history[-2]:.8g} to {history[-1]:.8g} in round {len(history)}, so the "
                "alternation stopped. Each step must minimise the same objective over its own block."
            )
            break
        converged = bool(fall <= tol * size and not has_moved)
        if converged:
            break
    else:
        warn(f"The alternation has not converged after max_iter={max_iter} rounds. Raise max_iter.")
    return Alternation(history, converged, solver.table(since=earlier))


def _is_step(step: Any) -> bool:
    return isinstance(step, tuple | list) and len(step) == 2 and isinstance(step[0], cp.Problem) and callable(step[1])
