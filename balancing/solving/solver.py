"""Try solvers until one gives a verified answer, and keep the record."""

import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

from balancing.errors import DataError, InfeasibleError, NeedsAllRows, SolveError, listing, suggestion
from balancing.solving.attempt import Attempt, Start, Unsuitable
from balancing.solving.convexity import check_convex
from balancing.solving.general.solve import NONLINEAR_INTEGER, candidates, installed, solve_general
from balancing.solving.ours import NEWTON, can_solve, solve_ours
from balancing.solving.structured.reader import Limits
from balancing.solving.verification import TOLERANCE, worst_gap
from balancing.support.internals import gather_constants, value_of

LEAST_PATIENCE = 10.0  # seconds for each solver that "auto" tries after Clarabel, which seldom does better
ON_A_SAMPLE = "No other solver can work on partitions. Fit a sample of the rows in memory to see why."


class Solve(NamedTuple):
    """One row of the log."""

    problem: Hashable
    solver: str
    status: str
    iterations: int | None
    seconds: float
    violation: float
    warm: bool
    note: str  # why our own solver passed the problem on


class Solver:
    """Solves the problems of one fit. A problem starts warm from the last one of the same name."""

    def __init__(
        self,
        name: str = "auto",
        options: Mapping[str, Any] | None = None,
        starts: Mapping[Hashable, Start] | None = None,
    ):
        self.name = str(name).upper()
        if self.name not in ("AUTO", NEWTON) and self.name not in installed():
            known = ["auto", NEWTON, *installed()]
            raise DataError(f"solver={name!r} is not installed. {suggestion(name, known)}")
        if not isinstance(options, Mapping | None):
            raise DataError(f"solver_options must be a mapping such as {{'max_iter': 500}}, not {options!r}.")
        self.options = dict(options or {})
        self.starts = dict(starts or {})
        self.problems: dict[Hashable, cp.Problem] = {}
        self.log: list[Solve] = []

    def solve(
        self, name: Hashable, problem: cp.Problem, tidy: Callable[[], None] | None = None, limits: Limits | None = None
    ) -> None:
        """Leave verified values in the problem's variables, or raise.

        `tidy` may round the solution before it is verified. `limits` keeps what is read of the constraints.
        """
        unset = [parameter.name() for parameter in problem.parameters() if parameter.value is None]
        if unset:
            raise DataError(f"Problem {name!r} has no value for the Parameter {listing(unset)}. Set its .value.")
        failures: list[str] = []
        refusals: dict[str, str] = {}  # by solver
        limits, patience, advice = limits or Limits(), None, ""
        for solver in self._candidates(problem):
            began = time.perf_counter()
            try:
                with np.errstate(all="ignore"):
                    attempt = self._attempt(solver, problem, self.starts.get(name), limits, patience)
                    if attempt.converged and tidy:
                        tidy()
                    gap, where = worst_gap(problem, limits) if attempt.has_values else (np.nan, "")
            except Unsuitable as reason:
                refusals[solver] = f"{solver} cannot be used: {reason}."
                continue
            except NeedsAllRows:
                if not (failures or refusals):
                    raise
                _check_not_missing(name, problem)
                advice = "" if self.options else ON_A_SAMPLE
                break
            seconds = time.perf_counter() - began
            status, note = attempt.status + attempt.caveat, refusals.get(NEWTON, "")
            self.log.append(Solve(name, solver, status, attempt.iterations, seconds, gap, attempt.warm, note))
            if attempt.converged and gap <= TOLERANCE:
                self.problems[name], self.starts[name] = problem, attempt.start
                return
            _discard(attempt, problem, limits)
            failures.append(_failure(self.log[-1], attempt, where))
            if self.name == "AUTO" and solver != NEWTON:
                patience = patience or LEAST_PATIENCE + seconds / 4
        advice = advice or self._advice(problem, has_run=bool(failures))
        if failures:
            raise SolveError(
                f"No verified solution for problem {name!r}: {'; '.join(failures)}. A solution must be optimal "
                f"and meet every constraint to {TOLERANCE:g}. {advice}"
            )
        if self.name == "AUTO" and not candidates(problem):
            raise DataError(advice)  # which says it all
        raise DataError(" ".join([*refusals.values(), advice]))

    def _advice(self, problem: cp.Problem, has_run: bool) -> str:
        """What the user might try, now that the solver has failed, or has refused to run."""
        general = candidates(problem)
        if not general:
            return (
                "A problem with integer variables and a nonlinear objective or constraint needs one of the solvers "
                f"{listing(NONLINEAR_INTEGER)}. SCIP is free: pip install pyscipopt. Or make the problem linear."
            )
        if self.options and has_run:
            return "Leave solver_options out, or allow more iterations and tighter tolerances."
        if self.options:  # the refusal may be of the options or of the problem
            return "Leave solver_options out, and use solver='auto'."
        if self.name not in ("AUTO", NEWTON) and can_solve(problem):
            return f"Use solver={NEWTON!r}, or solver='auto'."
        if self.name not in ("AUTO", general[0]):
            return f"Use solver={general[0]!r}, or solver='auto'."
        return "Bring the variables and the data to sizes near 1, or name another solver."

    def table(self, since: int = 0) -> pd.DataFrame:
        return pd.DataFrame(self.log[since:], columns=list(Solve.__annotations__))

    @contextmanager
    def part(self, key: Hashable) -> Iterator["Solver"]:
        """A solver for a part of the fit. Afterwards this one keeps the part's problems, each under (key, name)."""
        named = ((name, start) for name, start in self.starts.items() if isinstance(name, tuple) and len(name) == 2)
        own = Solver(self.name, self.options, {name[1]: start for name, start in named if name[0] == key})
        yield own
        self.problems |= {(key, name): problem for name, problem in own.problems.items()}
        self.starts |= {(key, name): start for name, start in own.starts.items()}
        self.log += [Solve((key, each.problem), *each[1:]) for each in own.log]

    def portable_starts(self) -> dict[Hashable, Start]:
        """The starts that help on other data."""
        return {name: start.portable() for name, start in self.starts.items()}

    def _candidates(self, problem: cp.Problem) -> Iterator[str]:
        if self.name in ("AUTO", NEWTON):
            yield NEWTON
        # Only now, as CVXPY's check scans all the data. Our reader checks convexity as it goes.
        check_convex(problem)
        if self.name != NEWTON:
            yield from candidates(problem) if self.name == "AUTO" else [self.name]

    def _attempt(
        self, solver: str, problem: cp.Problem, start: Start | None, limits: Limits, patience: float | None
    ) -> Attempt:
        if solver == NEWTON:
            return solve_ours(problem, self.options, start, limits)
        gather_constants(problem, f"solver={solver!r}")
        try:
            return solve_general(problem, solver, self.options, start, patience)
        except (ValueError, cp.error.ParameterError) as error:
            raise DataError(f"CVXPY cannot compile the problem: {error}") from None


def _discard(attempt: Attempt, problem: cp.Problem, limits: Limits) -> None:
    """Clear what could be taken for the result of an attempt that has failed."""
    limits.signed.clear()
    if not attempt.has_values:
        for variable in problem.variables():
            variable.value = None  # an earlier solve's would pass for this one's


def _failure(solve: Solve, attempt: Attempt, where: str) -> str:
    """How an attempt failed, in words. Raises if it shows that no other solver can succeed."""
    if attempt.status == cp.INFEASIBLE:
        raise InfeasibleError(f"The constraints of problem {solve.problem!r} cannot all hold, says {solve.solver}.")
    if attempt.status == cp.UNBOUNDED:
        raise SolveError(f"Problem {solve.problem!r} is unbounded, says {solve.solver}: its objective has no optimum.")
    ended = f"{solve.solver} ended with status {solve.status!r}"
    if solve.violation > TOLERANCE:
        return f"{ended} and a worst gap of {solve.violation:.3g} (in {where})"
    return ended if attempt.has_values else f"{ended} and no values"


def _check_not_missing(name: Hashable, problem: cp.Problem) -> None:
    """Name a NaN as the cause of a failure. CVXPY would, if it got to compile the problem."""
    for value in map(value_of, problem.constants()):
        if not sparse.issparse(value) and np.isnan(value).any():
            raise DataError(f"Problem {name!r} has a missing value (NaN) among its constants.")
