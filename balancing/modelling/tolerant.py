"""Methods that have a tolerance, and the choice of one from the covariates alone."""

import math
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from balancing.errors import InfeasibleError, SolveError, warn
from balancing.modelling.arm import Arm
from balancing.modelling.method import Method, redefined
from balancing.modelling.task import Task
from balancing.modelling.tolerance import allowance, checked_tolerance
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, row_squares
from balancing.support.internals import store
from balancing.support.options import check_choice

USUAL = (0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0)
WIDER = (0.15, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0)  # tried only if no usual tolerance has weights


class Tolerant(Method):
    """A base class for a method whose option `tolerance` may be "auto".

    "auto" tries a grid of tolerances, and takes the one whose weights would balance bootstrap samples best, as in Wang
    and Zubizarreta (2020). Your `declare` never sees "auto": `self.tolerance` is then the number being tried.

    Attributes:
        tolerance: A number, a mapping from columns to numbers, or "auto". Make it a field of your subclass.
        declares_once: Set it to True in the class that defines `declare`, if that passes the tolerance to
            `arm.allowance` and uses it nowhere else. A sweep of the tolerance then builds the problem only once.
    """

    tolerance: Any

    def __init_subclass__(cls, **options: Any) -> None:
        """The promise holds only for the declaration beside which it was made, and if that is solved as usual."""
        super().__init_subclass__(**options)
        new = redefined(cls, "declare", "declare_jointly", "weigh", "solve_declared")
        if new or "declares_once" in vars(cls):
            cls.declares_once = new == {"declare"} and vars(cls).get("declares_once", False)

    def __post_init__(self) -> None:
        if isinstance(self.tolerance, str):
            check_choice("A tolerance in words", self.tolerance, ("auto",))
            object.__setattr__(self, "merges_rows", False)  # the choice goes by each row's own weight
        else:
            object.__setattr__(self, "tolerance", checked_tolerance(self.tolerance))

    def weigh(self, task: Task) -> Weighting:
        if not isinstance(self.tolerance, str):
            return replace(self.solve_declared(task), model={"tolerance": self.tolerance})
        tolerance = self._choose(task.aside(constrained=True))
        task.declarers.append(self)
        weighting = self.with_options({"tolerance": tolerance}).solve_declared(task)
        note = f"tolerance='auto' chose {tolerance:g}."
        if tolerance in WIDER:
            warn(
                f"{note} No weights balance every term to within {USUAL[0]:g}, so the arms overlap poorly, and "
                "estimates rest on a regression that extrapolates."
            )
        return replace(weighting, model={"tolerance": tolerance}, notes=(note,))

    def _kept_problem(self, task: Task, arm: Arm) -> cp.Problem | None:
        """In a sweep, the arm's last problem with this tolerance stored in it. None if it must be declared again."""
        if not (task.is_sweep and arm.label in task.solved and self.declares_once):
            return None
        problem, values = task.solved[arm.label].declared, allowance(self.tolerance, task.study)
        parameters = [each for each in problem.parameters() if any(each is made for made in arm.allowances)]
        if len(parameters) != 1 or not values.any():  # a tolerance of 0 gives an equality
            return None
        store(parameters[0], values)
        return problem

    def _choose(self, search: Task) -> float:
        """The usual tolerance with the least bootstrap imbalance, or else the first wider one that has weights.

        If none has weights it is the widest, whose failure the caller's own solve then explains.
        """
        search.is_sweep = True
        found = {}
        for tolerance in USUAL:
            imbalance = self._imbalance(tolerance, search)
            if imbalance == math.inf:
                break
            found[tolerance] = imbalance
        if found:
            # Near ties go to the smallest tolerance, so that round-off does not choose.
            return min(each for each in found if found[each] <= min(found.values()) * (1 + 1e-5))
        return next((each for each in WIDER if self._imbalance(each, search) < math.inf), WIDER[-1])

    def _imbalance(self, tolerance: float, search: Task) -> float:
        try:
            weighting = self.with_options({"tolerance": tolerance}).solve_declared(search)
        except (InfeasibleError, SolveError):
            return math.inf
        arms = search.arms.items()
        return sum(_bootstrap_imbalance(weighting.arms[label].values, arm.lean_X, arm.target) for label, arm in arms)


def _bootstrap_imbalance(p: Array, X: Array, target: Array) -> float:
    """The mean over bootstrap samples of the squared imbalance, as each row keeps its weight.

    That is the squared gap plus the variance of the weighted means, so it needs no draws and no seed.
    """
    means = p @ X
    distances = row_squares(X) - 2 * (X @ means) + means @ means
    return float(np.square(means - target).sum() + np.square(p) @ distances)
