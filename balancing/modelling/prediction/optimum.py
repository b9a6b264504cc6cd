"""The rule of each arm whose weights solve a problem."""

from collections.abc import Hashable
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.index import special_index

from balancing.data.row_functions import RowValue, SamplingWeight, sum_of
from balancing.errors import NoRule
from balancing.modelling.arm import Arm
from balancing.modelling.posed import Posed
from balancing.modelling.prediction.atoms import calculus_of
from balancing.modelling.prediction.constants import Recogniser
from balancing.modelling.prediction.joining import own_price
from balancing.modelling.prediction.lagrangian import Lagrangian, is_by_row, lagrangian_of
from balancing.modelling.prediction.row_problem import RowProblem, picked
from balancing.modelling.provenance.redeclaring import Declaration
from balancing.solving.structured.structure import Unrecognised
from balancing.solving.structured.syntax import as_scaling
from balancing.solving.tracing import nodes, rebuilt
from balancing.support.arrays import is_same
from balancing.support.internals import evaluated, value_of


class Optimum:
    """A solved problem. Its arms share one Lagrangian, which is found when a rule is first asked for."""

    def __init__(self, posed: Posed, declaration: Declaration):
        self.posed, self.declaration = posed, declaration

    @cached_property
    def lagrangian(self) -> Lagrangian:
        return lagrangian_of(self.posed)

    def rule(self, label: Hashable) -> RowValue:
        """The function of a row that gives an arm's weights."""
        arm = self.posed.solutions[label].arm
        known = Recogniser(arm, self.declaration, arm.index)
        try:
            with self.posed.as_solved(), np.errstate(all="ignore"):
                weight = self._of_dual_variables(arm, known) if _is_free(arm) else self._of_coefficients(arm, known)
                weight = weight * known.guard() if self._has_arrays(arm) else weight
        except Unrecognised as reason:
            raise NoRule(str(reason)) from None
        return weight if known.only is None else weight * (SamplingWeight(known.only) / known.only)

    def _has_arrays(self, arm: Arm) -> bool:
        """Whether the problem holds anything for each row but the terms themselves."""
        problem = self.posed.problem
        values = (value_of(each) for each in problem.constants() if arm.w.size in each.shape)
        has_mask = any(type(node) is special_index for node in nodes(problem.objective, *problem.constraints))
        return has_mask or not all(is_same(each, arm.lean_X) for each in values)

    def _of_dual_variables(self, arm: Arm, known: Recogniser) -> RowValue:
        lagrangian = self.lagrangian
        entries, moving = picked(lagrangian.weights[arm.label], lagrangian.x)
        known = known.among(moving)
        problem = RowProblem(lagrangian.x, entries.span, known)
        for constraint in lagrangian.bounds:
            problem.bound(constraint)
        for forms, y in lagrangian.forms:
            problem.add_forms(forms, y)
        for part, multiplier in lagrangian.parts:
            problem.add(part, multiplier)
        scale, offset = known.vector(entries.scale), known.vector(entries.offset)
        if (price := own_price(self.posed, known, sum_of([scale * problem.unknown, offset]))) is not None:
            problem.own_price = scale * price
        return sum_of([scale * problem.solution(), offset])

    def _of_coefficients(self, arm: Arm, known: Recogniser) -> RowValue:
        """Weights such as exp(X @ beta) state their own rule. The bounds on them hold for new rows too."""
        w = cp.Variable(arm.w.size)
        problem = RowProblem(w, slice(None), known)
        for constraint in (rebuilt(each, {id(arm.w): w}) for each in self.posed.problem.constraints):
            if all(each is w for each in constraint.variables()) and is_by_row(constraint):
                problem.bound(constraint)
        if not arm.signed and self.posed.solutions[arm.label].w.min() >= 0:
            problem.bound(w >= 0)
        return problem.clipped(_as_solved(arm.w, known))


def _is_free(arm: Arm) -> bool:
    """Whether each weight is an entry of a variable, to itself."""
    try:
        (variable,) = arm.w.variables()
        picked(arm.w, variable)
    except (Unrecognised, ValueError):
        return False
    return variable.ndim == 1


def _as_solved(expr: cp.Expression, known: Recogniser) -> RowValue:
    if scaling := as_scaling(expr):
        return known.vector(scaling[1]) * _as_solved(scaling[0], known)
    if type(expr) is AddExpression:
        return sum_of(_as_solved(arg, known) for arg in expr.args)
    if expr.is_affine():
        return known.vector(np.asarray(evaluated(expr)))
    return calculus_of(expr).value(*(_as_solved(arg, known) for arg in expr.args))
