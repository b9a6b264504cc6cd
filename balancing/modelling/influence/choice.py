"""Choose how to differentiate solved weights: by the rule of `rule.py`, or else as a regression on the terms.

The rule is exact where it applies. Otherwise, weights that balance the terms exactly still behave much as a regression
on those terms does. A *doubt* is a clause, to follow "as" in a message, that says why a derivative may be wrong.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from balancing.modelling.arm import Arm
from balancing.modelling.constraints import Constraint
from balancing.modelling.influence.derivative import Derivative, NoDerivative
from balancing.modelling.influence.loadings import is_loaded, loadings, multiple_of
from balancing.modelling.influence.provenance import UNFOLLOWED, Declare, as_columns, constants_of, trace
from balancing.modelling.influence.rule import Followed, Rule, Solved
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
MOST_OTHERS = 500  # with more such features than this, we doubt the regression without trying them


@dataclass(frozen=True, eq=False)
class Declaration:
    """A solved problem, with the functions that declared it, so that it can be declared again on other rows.

    Attributes:
        features: Further features, beside the terms, whose gaps from the target the problem holds.
        was_fed: Whether the method got arrays from a `weigh`, which may have made them from the target's rows.
    """

    posed: Posed
    method: Declare
    constraints: Sequence[Constraint]
    signed: bool
    features: tuple[Array, ...] = ()
    was_fed: bool = False

    @cached_property
    def rule(self) -> tuple[Rule, str]:
        """The problem's rule, and a doubt or "". Raises `NoDerivative` if there is no rule."""
        posed = self.posed
        try:
            found = posed.sensitivity()
        except Unrecognised as reason:
            raise NoDerivative(f"our solver cannot differentiate the problem: {reason}") from None
        if found.is_flat and posed.problem.objective.expr.is_pwl():
            raise NoDerivative(NOT_STRICT)
        for arm, weights in zip(posed.arms, found.weights, strict=True):
            if not np.abs(weights.w - posed.solutions[arm.label].w).mean() <= 0.05:
                raise NoDerivative("the problem has other optima than these weights")
        probes, doubt = trace(self.method, self.constraints, posed.arms, self.signed)
        arms = []
        for place, (arm, weights) in enumerate(zip(posed.arms, found.weights, strict=True)):
            split, w = probes[place].features if probes else [], posed.solutions[arm.label].w
            others = [*split, *self.features, *(probes[place].means_at_target(w) if probes else ())]
            solved, is_found = solved_arm(arm, weights, others, len(found.gain))
            arms.append(solved)
            if not all(is_found[: len(split)]) or (self.was_fed and not split and not arm.study.target.is_exact):
                doubt = UNFOLLOWED
        return Rule(posed.arms[0].study, arms, found.gain, found.prices), NOT_STRICT if found.is_flat else doubt

    def derivative(self, label: Hashable) -> tuple[Derivative, str]:
        (rule, doubt), arms = self.rule, self.posed.arms
        arm = rule.arms[[each.label for each in arms].index(label)]
        derivative = rule.derivative(arm, "the solved problem")
        return replace(derivative, doubt=lambda _: doubt, is_penalised=is_penalised(self.posed)), doubt


def is_penalised(posed: Posed) -> bool:
    """Whether the objective penalises imbalance, which we tell by its holding a matrix with a row for each weight."""
    matrices = (each for each in constants_of(posed.problem.objective) if np.ndim(each) == 2)
    sizes = [len(each.lean_X) for each in posed.arms]
    return any({*sizes, sum(sizes)} & set(matrix.shape) for matrix in matrices)


@dataclass(frozen=True)
class StepDerivatives:
    """The derivatives of one step of a method, as `Task.differentiate` returns them.

    The step is a problem in one arm's weights p, with its parameters held at their last values. Each u has a row for
    each weight, and may have several columns. If the rule does not apply, both methods raise an error that sends
    `se="auto"` on to the bootstrap.
    """

    declaration: Declaration

    def influence(self, u: Array) -> Array:
        """Each row's influence on Σ p u, for all the rows of the study."""
        return self._rule.influence(self._rule.arms[0], u)

    def response(self, u: Array) -> Array:
        """The derivative of p in ε, as ε Σ p u is added to the objective."""
        return self._rule.response(self._rule.arms[0], u)

    @property
    def _rule(self) -> Rule:
        rule, doubt = self.declaration.rule
        if doubt:
            raise NoDerivative(doubt)
        return rule


def choose(
    own: Solution, every: list[Solution], declaration: Declaration | None, posed: Posed | None, saw_outcome: bool
) -> Derivative:
    """The derivative of one arm's weights, `own`. Raises `NoDerivative` if there is none.

    `every` has the solutions of all the arms, and `posed` is the last problem that held this arm's weights.
    """
    if saw_outcome:
        raise NoDerivative(READS_OUTCOME)
    derivative = None
    try:
        derivative, doubt = declaration.derivative(own.arm.label) if declaration else (None, UNDECLARED)
    except NoDerivative as reason:
        doubt = str(reason)
    if doubt and all(each.is_exact for each in every):
        arm, w = own.arm, own.w
        slope = w if w.min() > -TOLERANCE else arm.base
        rule = Rule.of_regression(arm.study, arm.index, w, slope)
        derivative = rule.derivative(rule.arms[0], by_regression(doubt))
        return replace(derivative, doubt=partial(_other_features, own, slope, rule, posed, doubt))
    if derivative is None:
        raise NoDerivative(doubt)
    return derivative


def by_regression(doubt: str) -> str:
    return f"a regression on the terms, which are balanced exactly, as {doubt}"


def with_others(doubt: str) -> str:
    return f"{doubt}, and the problem holds more than the terms"


def solved_arm(arm: Arm, weights: Weights, others: list[Array], width: int) -> tuple[Solved, list[bool]]:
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
        for place in [0, *whole] if multiple_of(coupling.matrix, arm.lean_X) else whole or range(len(candidates)):
            part = loadings(coupling.matrix, coupling.slope, study, rows, candidates[place])
            cells = part.tocoo()
            kept = (is_open & (coupling.numbers >= 0))[cells.col]
            places = cells.row[kept], coupling.numbers[cells.col[kept]]
            found[place] += sparse.csc_array((cells.data[kept], places), found[place].shape)
            is_found[place] |= bool(part.nnz)
            is_open &= ~is_loaded(part)
    followed = (Followed(each, total) for each, total in zip(others, found[1:], strict=True) if total.nnz)
    return Solved(rows, weights.moving(), found[0], tuple(followed)), is_found[1:]


@row_by_row
def _beside(design: Any, others: list[Any]) -> Coded:
    """The design, and then the finite values of some other matrices."""
    finite = np.nan_to_num(np.column_stack([dense(each) for each in others]), posinf=0, neginf=0)
    return Coded.beside([design, finite])


def _other_features(own: Solution, slope: Array, rule: Rule, posed: Posed | None, reason: str, u: Array) -> str:
    """A doubt about the regression on the terms, if the problem holds other features that predict its residuals."""
    arm, roots = own.arm, () if posed is None else (posed.problem.objective, *posed.problem.constraints)
    found = (as_columns(value, len(u)) for value in constants_of(*roots) if not is_same(value, arm.lean_X))
    others = [each for each in found if each is not None]
    doubt, count = with_others(reason), sum(each.shape[1] for each in others)
    if not count or not (residuals := rule.residuals(rule.arms[0], u)[arm.index]).any():
        return ""
    if count > min(len(u) / 4, MOST_OTHERS):
        return doubt
    Z, residuals = _beside(arm.study.lean_design[arm.index], others), residuals / np.abs(residuals).max()
    products = (slope * residuals) @ Z
    explained = products @ solve_symmetric(gram(Z, slope), products) / (slope @ residuals**2)
    return doubt if explained - count / effective_size(slope) > EXPLAINED else ""
