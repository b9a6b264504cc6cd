"""Choose how to differentiate solved weights: by the problem's influence function, or as a regression on the terms.

The first is exact where it applies. Otherwise, weights that balance the terms exactly still behave much as a regression
on those terms does. The reason for a fallback is a clause, to follow "as" in a message.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from balancing.modelling.arm import Arm
from balancing.modelling.influence.declared import Derived, derive
from balancing.modelling.influence.derivative import Derivative, Fallback, NoDerivative
from balancing.modelling.influence.solved import InfluenceFunction
from balancing.modelling.posed import Posed, Solution
from balancing.modelling.provenance.redeclaring import Declaration, as_columns
from balancing.solving.structured.structure import Unrecognised
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, effective_size, gram, is_same
from balancing.support.bases import dense
from balancing.support.coded import Coded
from balancing.support.internals import value_of
from balancing.support.rows import row_by_row
from balancing.support.symmetric import solve_symmetric

READS_OUTCOME = "the weights were found with the outcome"
UNDECLARED = "the weights are not the solution of one declared problem"
# If features other than the terms explain this share of the residuals' variance, the standard error is 15% off.
EXPLAINED = 0.25
MOST_OTHERS = 500  # with more such features than this, we distrust the regression without trying them


@dataclass(frozen=True, eq=False)
class DeclaredProblem:
    """A solved problem and its declaration. Its method may vouch that it holds the gaps of some `features`."""

    posed: Posed
    declaration: Declaration
    features: tuple[Array, ...] = ()

    @cached_property
    def derived(self) -> Derived:
        """Raises `NoDerivative` if there is no influence function."""
        try:
            with self.posed.as_solved(), np.errstate(all="ignore"):
                return derive(self.posed, self.declaration, self.features)
        except Unrecognised as error:
            raise NoDerivative(f"our solver cannot differentiate the problem: {error}") from None

    def derivative(self, arm: Arm) -> tuple[Derivative, str]:
        """One arm's derivative, and any reason for a fallback."""
        function, source, reason, is_penalised = self.derived
        derivative = function.derivative(function.arms[self.posed.arms.index(arm)], source)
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
        function, _, reason, _ = self.declaration.derived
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


@row_by_row
def _beside(design: Any, others: list[Any]) -> Coded:
    """The design, and then the finite values of some other matrices."""
    finite = np.nan_to_num(np.column_stack([dense(each) for each in others]), posinf=0, neginf=0)
    return Coded.beside([design, finite])


def _other_features(
    own: Solution, slope: Array, function: InfluenceFunction, posed: Posed | None, reason: str, u: Array
) -> str:
    """A reason to leave the regression on the terms too, if the problem holds features that predict its residuals."""
    arm, constants = own.arm, [] if posed is None else [*posed.problem.constants(), *posed.problem.parameters()]
    found = (as_columns(value, len(u)) for value in map(value_of, constants) if not is_same(value, arm.lean_X))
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
