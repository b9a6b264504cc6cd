"""What a method is given to work with."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from copy import copy
from functools import partial
from types import MappingProxyType
from typing import Any

import cvxpy as cp
import numpy as np

from balancing.data import Study
from balancing.data.alignment import aligned
from balancing.data.row_functions import Extension
from balancing.errors import DataError, SolveError
from balancing.modelling import constraints, means
from balancing.modelling.arm import Arm, share_variable
from balancing.modelling.calling import is_users
from balancing.modelling.changes import Original
from balancing.modelling.checks.infeasibility import with_worst_term
from balancing.modelling.constraints import Constraint
from balancing.modelling.influence.choice import DeclaredProblem, StepDerivatives, choose
from balancing.modelling.influence.derivative import Deferred
from balancing.modelling.influence.loss import Loss
from balancing.modelling.outcome import Outcome
from balancing.modelling.posed import Posed, Solution
from balancing.modelling.provenance.anchors import Anchors, anchored
from balancing.modelling.provenance.redeclaring import Declaration, Declare
from balancing.modelling.weighting import Estimated, Weighting, checked_weights
from balancing.solving import Alternation, Solver, regression_gaps
from balancing.solving.alternation import Steps, check_steps, run_rounds
from balancing.solving.tracing import uses
from balancing.support.arrays import Array


class Task:
    """One fit's data, solver and constraints. `Method.weigh` gets it.

    Attributes:
        arms: A mapping from label to `Arm`, for each reweighted arm.
        study: All the rows, for a model of the treatment or of the outcome.
    """

    def __init__(
        self,
        study: Study,
        solver: Solver,
        constraints: Sequence[Constraint] = (),
        outcome: Outcome | None = None,
        signed: bool = False,
    ):
        self.study, self.solver = study, solver
        self.constraints, self.outcome, self.signed = constraints, outcome or Outcome(study), signed
        self.arms = MappingProxyType({label: Arm(study, label, self.outcome, signed) for label in study.reweighted})
        self.solved: dict[Hashable, Posed] = {}  # by arm: the last problem that held its weights
        self.by_name: dict[Hashable, Posed] = {}  # every solved problem, under its name in `Fit.problems`
        self.explains = True  # whether to find out why a problem has no weights, which takes more solves
        self.is_sweep = False  # whether one method is run at several tolerances, and no Fit shows its problems
        self.method: object = None  # the call's own
        self.declarers: list[object] = []  # the methods whose declarations have been solved
        self.originals: list[Original] = []  # what the user's functions declared. A resample is never refitted
        self.declarations: dict[Posed, DeclaredProblem] = {}
        self.anchors: Mapping[Hashable, Anchors] = {}  # in a resample: the fit's own, by problem
        self._posed: dict[int, Posed] = {}  # by the id of the declared problem, which each keeps alive
        self._losses: list[Loss] = []  # kept alive, so that a Logit can find the solve that gave its coefficients

    @property
    def y(self) -> Array:
        """The outcome of each row of the study, with 0 for rows that are in no arm. The call needs `outcome=`."""
        return self.outcome.read()

    def join(self) -> Mapping[Hashable, Arm]:
        """The arms, with each `w` made a slice of one variable. A problem in all arms is solved faster so."""
        share_variable(list(self.arms.values()))
        return self.arms

    def solve(self, name: Hashable, problem: cp.Problem) -> None:
        """Solve a problem on the fit's solver, and leave verified values in its variables.

        A problem in an arm's weights also gets the call's `constraints`, and an explanation if it has no solution.
        `name` is its key in `Fit.problems`, and a refit starts warm from the problem of the same name.
        """
        posed = self._pose(problem)
        posed.solve(self.solver, name, self.explains)
        self.by_name[name] = posed
        self.solved |= {arm.label: posed for arm in posed.arms}
        if not (posed.arms or self.outcome.was_seen) and len(problem.variables()) == 1:
            self._losses.append(Loss.note(self.study, posed))

    def solve_declared(
        self, name: Hashable, method: object, declare: Declare, arms: list[Arm], kept: cp.Problem | None = None
    ) -> None:
        """Solve `declare(arms)`, which is this method's declaration, or a problem that was `kept` from before.

        `declare` is remembered, since the standard error may call it on other rows.
        """
        problem = kept or declare(arms)
        if not (kept or self.study.is_resample) and is_users(self.method):
            self.originals.append(Original("method", problem, partial(_declared_anew, declare, arms)))
        declaration = Declaration(declare, self.constraints)
        if is_users(method):
            is_fed = method is not self.method and any(isinstance(each, np.ndarray) for each in vars(method).values())
            ignores_base = not any(arm.has_read_base for arm in arms)
            declaration = Declaration(declare, self.constraints, False, is_fed, ignores_base)
        posed = self._pose(problem)
        if self.anchors.get(name):
            posed.problem = anchored(posed.problem, arms, declaration, self.anchors[name])
        self.solve(name, problem)
        self.declarations[posed] = DeclaredProblem(posed, declaration)

    def solve_model(self, name: Hashable, problem: cp.Problem) -> Array:
        """Solve a problem in the coefficients of `study.design`, and return them. A failure names the worst term."""
        variables = self._pose(problem).declared.variables()
        if len(variables) != 1:
            raise DataError(f"solve_model() needs a problem in one variable, and {name!r} has more. Use solve().")
        try:
            self.solve(name, problem)
        except SolveError as failure:
            gaps = regression_gaps(problem)
            if gaps is None or gaps.shape[:1] != self.study.lean_design.shape[1:]:
                raise
            by_term = gaps[1:].reshape(len(self.study.terms), -1).max(axis=1)
            raise with_worst_term(failure, self.study, by_term, "the estimating equations") from None
        return np.array(variables[0].value)

    def alternate(
        self, steps: Steps, objective: Callable[[], float] | None = None, *, max_iter: int = 100, tol: float = 1e-8
    ) -> Alternation:
        """As `balancing.alternate`, with each step solved by `solve`. Steps in one arm's weights are named for it."""
        check_steps(steps)
        labels = {arm.label for problem, _ in steps.values() for arm in self._pose(problem).arms}
        if len(labels) == 1:
            steps = {self.step(name, *labels): step for name, step in steps.items()}
        return run_rounds(steps, objective, max_iter, tol, self.solver, self.solve)

    def differentiate(self, arm: Arm, *features: Any) -> StepDerivatives:
        """How the solution of this arm's last problem depends on the sample, for a method that derives its own errors.

        `features` are the vectors or matrices, on all the study's rows, whose gaps from the target the problem holds.
        """
        posed = self.solved.get(arm.label)
        if posed is None or posed.arms != [arm]:
            raise DataError(f"differentiate() needs a solved problem in the weights of arm {arm.label!r} alone.")
        columns = tuple(aligned(self.study, each, "The features").reshape(self.study.size, -1) for each in features)
        return StepDerivatives(DeclaredProblem(posed, Declaration(None, self.constraints), columns))

    def extend(self, extension: Extension) -> None:
        """Say how some features that the problems hold extend to new rows, so that the fit can predict."""
        for arm in self.arms.values():
            arm.extensions.append(extension)

    def step(self, name: str, arm: Hashable) -> str:
        """A name for a problem that is solved once for each arm: it has the arm's label if there are several."""
        return name if len(self.arms) == 1 else f"{name}[{arm}]"

    def aside(self, solver: str = "auto", *, constrained: bool = False) -> "Task":
        """A task on the same data, for a search or a check. The Fit shows none of it.

        It has the call's constraints only if it is `constrained`. Such a search expects some problems to have no
        weights, so it spends no time on explaining why.
        """
        task = Task(self.study, Solver(solver), self.constraints if constrained else (), self.outcome, self.signed)
        task.explains = not constrained
        return task

    @contextmanager
    def part(self, key: Hashable, study: Study, rows: Array | None = None) -> Iterator["Task"]:
        """A task on another study, which has these `rows` of this one. The Fit shows its problems as (key, name).

        Without a key they keep their names.
        """
        with nullcontext(self.solver) if key is None else self.solver.part(key) as solver:
            outcome = self.outcome if rows is None else self.outcome.within(study, rows)
            task = Task(study, solver, self.constraints, outcome, self.signed)
            task.explains = self.explains
            yield task
        self.by_name |= {name if key is None else (key, name): posed for name, posed in task.by_name.items()}
        self.originals += task.originals

    def weighting(self, weights: Mapping[Hashable, Any], **parts: Any) -> Weighting:
        """A method's result, from each arm's weights on any scale. `parts` are other fields of `Weighting`."""
        solutions = [self._solution(label, w) for label, w in checked_weights(weights, self.study).items()]
        arms = {}
        for each in solutions:
            posed = self.solved.get(each.arm.label)
            # Weights that were changed after the solve depend on the sample in their own way.
            declaration = self.declarations.get(posed) if posed and posed.solutions[each.arm.label] is each else None
            find = partial(choose, each, solutions, declaration, posed, self.outcome.was_seen)
            arms[each.arm.label] = Estimated(each.arm.index, each.p, Deferred(find))
        return Weighting(arms, **parts)

    def declaration_of(self, posed: Posed) -> Declaration:
        """The functions that declared a problem. If a `weigh` made it by hand, they are only the constraints."""
        found = self.declarations.get(posed)
        return found.declaration if found else Declaration(None, self.constraints)

    def _solution(self, label: Hashable, w: Array) -> Solution:
        arm = self.arms[label]
        last = self.solved[label].solutions[label] if label in self.solved else None
        if last and w is last.w:
            return last
        return Solution(arm, w / w.mean(), last.bounds if last else means.bounds([], arm))

    def _pose(self, problem: cp.Problem) -> Posed:
        if not isinstance(problem, cp.Problem):
            raise DataError(f"A task solves a cp.Problem, not a {type(problem).__name__}.")
        if id(problem) not in self._posed:
            arms = [arm for arm in self.arms.values() if uses(arm.w, problem.objective, *problem.constraints)]
            self._posed[id(problem)] = posed = Posed(problem, arms, self.constraints)
            for arm in arms:
                arm.check_current(posed.problem)
            if arms and not self.study.is_resample and any(map(is_users, self.constraints)):
                again = partial(_constrained_anew, self.constraints, [copy(arm) for arm in arms])
                self.originals.append(Original("constraints", cp.Problem(cp.Minimize(0), posed.extra), again))
        return self._posed[id(problem)]


def _declared_anew(declare: Declare, arms: list[Arm]) -> cp.Problem:
    return declare(share_variable([arm.anew() for arm in arms]))


def _constrained_anew(functions: Sequence[Constraint], arms: list[Arm]) -> cp.Problem:
    return cp.Problem(cp.Minimize(0), [each for arm in arms for each in constraints.declare(functions, arm)])
