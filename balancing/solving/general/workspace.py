"""The copy of a problem that a general solver works on.

Refits share the copy, so they need not compile it again. And a solve never changes a problem that an earlier Fit shows.
"""

import threading
from typing import Any

import cvxpy as cp
import numpy as np

from balancing.solving.general.restating import Restated, rescaled
from balancing.solving.sizes import Perturbation
from balancing.support.internals import WithoutInferredBounds, copy_of, same_but_for_parameters, store, write_back


class Workspace:
    """`problem` is what gets compiled. Hold `lock` from `load` to `deliver`.

    Its objective is the original's divided by `unit`, since solvers' tolerances suit an objective of about 1.
    """

    def __init__(self, original: cp.Problem, solver: str, perturbation: Perturbation, unit: float):
        self.unit = unit
        self.lock = threading.Lock()
        self.settings: dict[str, Any] | None = None  # those of the last solve, if it succeeded
        self.cost = 1.0  # what the last settings multiplied the compiled objective by
        self._twin = copy_of(original)
        self.load(original)
        self._restated = [Restated(each) for each in self._twin.constraints]
        parts = [part for each in self._restated for _, part in each.parts]
        objective = type(original.objective)(rescaled(self._twin.objective.expr, perturbation, solver))
        self.problem = WithoutInferredBounds(objective / unit, parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # pickled as None, since a solver's state cannot leave its process

    def suits(self, original: cp.Problem) -> bool:
        """Whether this copy can stand for a problem: they may differ only in their parameters' values."""
        return same_but_for_parameters(self._twin, original) and all(
            ours.suits(theirs) for ours, theirs in zip(self._restated, original.constraints, strict=True)
        )

    def load(self, original: cp.Problem) -> None:
        for ours, theirs in zip(self._twin.parameters(), original.parameters(), strict=True):
            store(ours, theirs.value)

    def deliver(self, original: cp.Problem) -> None:
        """Give the original the solution that has just been found."""
        solution = self.problem.solution
        values = [solution.primal_vars.get(each.id, np.zeros(each.shape)) for each in self._twin.variables()]
        factor = self.unit / self.cost
        found = {
            key: [factor * part for part in dual] if isinstance(dual, list) else factor * dual  # a cone's has parts
            for key, dual in solution.dual_vars.items()
            if dual is not None
        }
        duals = [each.dual(found) for each in self._restated]
        write_back(original, solution.status, values, duals, self.problem.solver_stats)
