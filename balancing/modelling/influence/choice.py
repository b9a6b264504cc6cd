"""Choose how to differentiate solved weights: by the problem's influence function, or as a regression on the terms.

The first is exact where it applies. Otherwise, weights that balance the terms exactly still behave much as a regression
on those terms does. The reason for a fallback is a clause, to follow "as" in a message.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from balancing.modelling.arm import Arm
from balancing.modelling.constraints import Constraint
from balancing.modelling.influence.derivative import Derivative, Fallback, NoDerivative, Origin
from balancing.modelling.influence.loadings import is_loaded, loadings, multiple_of
from balancing.modelling.influence.provenance import UNTRACED, Declare, as_columns, constants_of, trace
from balancing.modelling.influence.solved import EstimatedFeatures, InfluenceFunction, SolvedArm
from balancing.modelling.posed import Posed, Solution
from balancing.solving.sensitivity import Weights
from balancing.solving.structured.structure import Unrecognised
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, effective_size, gram, is_same
from balancing.support.bases import dense
from balancing.support.coded import Coded
from balancing.support.rows import row_by_row
from balancing.support.symmetric import solve_symmetric

READS_OUTCOME = "the weights were found with the outcome"
UNDECLARED = "the weights are not the solution of one declared problem"
NOT_STRICT = "the objective is not strictly convex in the weights"
# If features other than the terms explain this share of the residuals' variance, the standard error is 15% off.
EXPLAINED = 0.25
MOST_OTHERS = 500  # with more such features than this, we distrust the regression without trying them


@dataclass(frozen=True, eq=False)
class DeclaredProblem:
    """A solved problem, with the functions that declared it, so that it can be declared again on other rows.

    Attributes:
        features: Further features, beside the terms, whose gaps from the target the problem holds.
        was_fed: Whether the method got arrays from a `weigh`, which may have made them from the target's rows.
    """

    posed: Posed
    method: Declare
    constraints: Sequence[Constraint]
    features: tuple[Array, ...] = ()
    was_fed: bool = False

    @cached_property
    def function(self) -> tuple[InfluenceFunction, str]:
        """The influence function, and any reason for a fallback. Raises `NoDerivative` if there is no function."""
        posed = self.posed
        try:
            found = posed.sensitivity()
        except Unrecognised as error:
            raise NoDerivative(f"our solver cannot differentiate the problem: {error}") from None
        if found.is_flat and posed.problem.objective.expr.is_pwl():
            raise NoDerivative(NOT_STRICT)
        for arm, weights in zip(posed.arms, found.weights, strict=True):
            if not np.abs(weights.w - posed.solutions[arm.label].w).mean() <= 0.05:
                raise NoDerivative("the problem has other optima than these weights")
        tracers, reason = trace(self.method, self.constraints, posed.arms)
        arms = []
        for index, (arm, weights) in enumerate(zip(posed.arms, found.weights, strict=True)):
            split = tracers[index].features if tracers else []
            means = tracers[index].means_at_target(posed.solutions[arm.label].w) if tracers else ()
            solved, is_found = _solved_arm(arm, weights, [*split, *self.features, *means], len(found.inverse_hessian))
            arms.append(solved)
            if not all(is_found[: len(split)]) or (self.was_fed and not split and not arm.study.target.is_exact):
                reason = UNTRACED
        return InfluenceFunction(
            posed.arms[0].study, arms, found.inverse_hessian, found.duals
        ), NOT_STRICT if found.is_flat else reason

    def derivative(self, arm: Arm) -> tuple[Derivative, str]:
        """One arm's derivative, and any reason for a fallback."""
        function, reason = self.function
        derivative = function.derivative(function.arms[self.posed.arms.index(arm)], Origin("the solved problem"))
        # We take an objective to penalise imbalance if it holds a matrix with a row for each weight.
        matrices = (each for each in constants_of(self.posed.problem.objective) if np.ndim(each) == 2)
        sizes = [len(each.lean_X) for each in self.posed.arms]
        is_penalised = any({*sizes, sum(sizes)} & set(matrix.shape) for matrix in matrices)
        return replace(derivative, fallback_reason=lambda _: reason, is_penalised=is_penalised), reason


@dataclass(frozen=True)
class StepDerivatives:
    """The derivatives of one step of a method, as `Task.differentiate` returns them.

    The step is a problem in one arm's weights p, with its parameters held at their last values. Each u has a row for
    each weight, and may have several columns. If it has no influence function, both methods raise an error that
    sends `se="auto"` on to the bootstrap.
    """

    declaration: DeclaredProblem

    def influence(self, u: Array) -> Array:
        """Each row's influence on Σ p u, for all the rows of the study."""
        return self._function.influence(self._function.arms[0], u)

    def response(self, u: Array) -> Array:
        """The derivative of p in ε, as ε Σ p u is added to the objective."""
        return self._function.response(self._function.arms[0], u)

    @property
    def _function(self) -> InfluenceFunction:
        function, reason = self.declaration.function
        if reason:
            raise NoDerivative(reason)
        return function


def choose(
    own: Solution, every: list[Solution], declaration: DeclaredProblem | None, posed: Posed | None, saw_outcome: bool
) -> Derivative:
    """The derivative of one arm's weights, `own`. Raises `NoDerivative` if there is none.

    `every` has the solutions of all the arms, and `posed` is the last problem that held this arm's weights.
    """
    if saw_outcome:
        raise NoDerivative(READS_OUTCOME)
    derivative = None
    try:
        derivative, reason = declaration.derivative(own.arm) if declaration else (None, UNDECLARED)
    except NoDerivative as error:
        reason = str(error)
    if reason and all(each.is_exact for each in every):
        arm, w = own.arm, own.w
        slope = w if w.min() > -TOLERANCE else arm.base
        function = InfluenceFunction.of_regression(arm.study, arm.index, w, slope)
        source = Fallback(f"a regression on the terms, which are balanced exactly, as {reason}")
        derivative = function.derivative(function.arms[0], source)
        return replace(derivative, fallback_reason=partial(_other_features, own, slope, function, posed, reason))
    if derivative is None:
        raise NoDerivative(reason)
    return derivative


def _solved_arm(arm: Arm, weights: Weights, others: list[Array], width: int) -> tuple[SolvedArm, list[bool]]:
    """Find which of an arm's couplings are gaps from the target, in the terms or in some `others` features.

    `width` is the number of couplings. The second result says, for each of the `others`, whether a coupling holds it.
    """
    study, rows, candidates = arm.study, arm.index, [None, *others]
    found = [sparse.csc_array((len(study.terms) if each is None else each.shape[1], width)) for each in candidates]
    is_found = [False] * len(candidates)
    for coupling in (each for each in weights.couplings if each.slope is not None):
        # On few rows a single column may match by chance, so a match of the whole matrix comes first.
        whole = [k for k, each in enumerate(others, 1) if multiple_of(coupling.matrix, each[rows])]
        is_open = np.ones(len(coupling.numbers), dtype=bool)
        if multiple_of(coupling.matrix, arm.lean_X):
            whole.insert(0, 0)  # the terms are the first candidate
        for index in whole or range(len(candidates)):
            part = loadings(coupling.matrix, coupling.slope, study, rows, candidates[index])
            cells = part.tocoo()
            kept = (is_open & (coupling.numbers >= 0))[cells.col]
            entries = cells.row[kept], coupling.numbers[cells.col[kept]]
            found[index] += sparse.csc_array((cells.data[kept], entries), found[index].shape)
            is_found[index] |= bool(part.nnz)
            is_open &= ~is_loaded(part)
    estimated = (EstimatedFeatures(each, total) for each, total in zip(others, found[1:], strict=True) if total.nnz)
    return SolvedArm(rows, weights.moving(), found[0], tuple(estimated)), is_found[1:]


@row_by_row
def _beside(design: Any, others: list[Any]) -> Coded:
    """The design, and then the finite values of some other matrices."""
    finite = np.nan_to_num(np.column_stack([dense(each) for each in others]), posinf=0, neginf=0)
    return Coded.beside([design, finite])


def _other_features(
    own: Solution, slope: Array, function: InfluenceFunction, posed: Posed | None, reason: str, u: Array
) -> str:
    """A reason to leave the regression on the terms too, if the problem holds features that predict its residuals."""
    arm, roots = own.arm, () if posed is None else (posed.problem.objective, *posed.problem.constraints)
    found = (as_columns(value, len(u)) for value in constants_of(*roots) if not is_same(value, arm.lean_X))
    others = [each for each in found if each is not None]
    count = sum(each.shape[1] for each in others)
    if not count:
        return ""
    residuals = function.residuals(function.arms[0], u)[arm.index]
    if not residuals.any():
        return ""
    reason += ", and the problem holds more than the terms"
    if count > min(len(u) / 4, MOST_OTHERS):
        return reason
    Z, residuals = _beside(arm.study.lean_design[arm.index], others), residuals / np.abs(residuals).max()
    products = (slope * residuals) @ Z
    explained = products @ solve_symmetric(gram(Z, slope), products) / (slope @ residuals**2)
    return reason if explained - count / effective_size(slope) > EXPLAINED else ""
