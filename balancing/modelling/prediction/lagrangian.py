"""A solved problem's Lagrangian, in one variable that holds the weights of all its arms."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import Equality, Inequality

from balancing.modelling.posed import Posed
from balancing.solving import Solver
from balancing.solving.structured.dual import Dual
from balancing.solving.structured.newton import State
from balancing.solving.structured.reader import read
from balancing.solving.structured.structure import Forms, Unrecognised, Values
from balancing.solving.tracing import direction_of, is_fixed, nodes, rebuilt, uses
from balancing.support.arrays import Array, end_to_end

# The nodes whose entries each read one entry of each argument. Any other mixes rows, as a sum does.
ENTRYWISE = (
    *(cp.Variable, Elementwise, AddExpression, NegExpression, DivExpression, cp.multiply),
    *(index, special_index, Hstack, Promote, cp.reshape, cp.transpose, cp.conj),
)


@dataclass(frozen=True)
class Lagrangian:
    """Σ multiplier × part + Σ dual variable × form,  which the solution minimises within some bounds.

    Attributes:
        weights: Each arm's, as an expression in the variable `x`.
        bounds: The constraints that hold row by row.
    """

    x: cp.Variable
    weights: dict[Hashable, cp.Expression]
    parts: list[tuple[cp.Expression, Values]]
    forms: list[tuple[Forms, Array]]
    bounds: list[cp.Constraint]


def lagrangian_of(posed: Posed) -> Lagrangian:
    if posed.state is None or isinstance(posed.state, State):
        with suppress(Unrecognised):
            return _of_dual_method(posed)
    return _of_any_problem(posed)


def is_by_row(expr: Any) -> bool:
    return all(isinstance(node, ENTRYWISE) for node in nodes(expr) if _moves(node))


def _moves(node: Any) -> bool:
    return isinstance(node, cp.Expression) and not is_fixed(node)


def _minimised(objective: Any) -> tuple[cp.Expression, Values]:
    return objective.expr, direction_of(objective)


def _of_dual_method(posed: Posed) -> Lagrangian:
    """The dual method's own variables are those of the constraints, and of the totals that the objective squares."""
    problem = posed.problem
    dual, (x,) = Dual(read(problem, posed.limits)), problem.variables()
    y, spans = dual.solution(posed.state), end_to_end(block.shape[1] for block in dual.blocks)
    forms = [(each, y[span]) for each, span in zip(dual.forms, spans, strict=True)]
    bounds = [*x.domain, *filter(is_by_row, problem.constraints)]
    return Lagrangian(x, {arm.label: arm.w for arm in posed.arms}, [_minimised(problem.objective)], forms, bounds)


def _of_any_problem(posed: Posed) -> Lagrangian:
    """Solve a copy in which every total has a constraint, and so a dual variable."""
    problem = posed.problem
    if problem.is_mixed_integer():
        raise Unrecognised("it has integer variables")
    own = list({each.id: each for arm in posed.arms for each in arm.w.variables()}.values())
    spans = end_to_end(each.size for each in own)
    x = cp.Variable(spans[-1].stop, nonneg=all(each.is_nonneg() for each in own))
    new = {id(each): cp.Variable(each.shape, **each.attributes) for each in problem.variables()}
    new |= {id(each): x[span] if len(own) > 1 else x for each, span in zip(own, spans, strict=True)}
    declared = [each for variable in own for each in variable.domain]
    given = [_plainly(rebuilt(each, new)) for each in (*problem.constraints, *declared)]

    links: list[cp.Constraint] = []
    objective, *constraints = (_linked(root, x, links) for root in (rebuilt(problem.objective, new), *given))
    copy = cp.Problem(objective, constraints + links)
    Solver().solve("the rule for new rows", copy)

    # At the solution, the weights are optimal for the values that any other variables have.
    solved = {id(each): cp.Constant(each.value) for each in copy.variables() if each is not x}
    parts, bounds = [_minimised(rebuilt(objective, solved))], []
    for constraint in (each for each in copy.constraints if uses(x, each)):
        if not isinstance(constraint, Equality | Inequality):
            raise Unrecognised(f"its weights stand in a constraint of the kind {type(constraint).__name__}")
        if is_by_row(alone := rebuilt(constraint, solved)):
            bounds.append(alone)
        else:
            parts.append((alone.expr, np.ravel(constraint.dual_value, order="F")))
    return Lagrangian(x, {arm.label: rebuilt(arm.w, new) for arm in posed.arms}, parts, [], bounds)


def _plainly(constraint: cp.Constraint) -> cp.Constraint:
    """A bound on the largest or the least weight, as a bound on each."""
    if type(constraint) is not Inequality:
        return constraint
    left, right = constraint.args
    if type(left) in (cp.max, cp.norm_inf) and is_by_row(left.args[0]) and constraint.size == 1:
        return (left.args[0] if type(left) is cp.max else cp.abs(left.args[0])) <= right
    if type(right) is cp.min and is_by_row(right.args[0]) and constraint.size == 1:
        return left <= right.args[0]
    return constraint


def _linked(node: Any, x: cp.Variable, links: list[cp.Constraint], is_linear: bool = True) -> Any:
    """The node with a new variable for each total that it is not linear in. `links` gets what ties the two."""
    if not (node.args and uses(x, node)):
        return node
    passes_on = is_linear and (node.is_atom_affine() if _moves(node) else _is_linear_root(node))
    found = node.copy([_linked(arg, x, links, passes_on) for arg in node.args])
    if is_linear or isinstance(found, ENTRYWISE) or not uses(x, found):
        return found
    link = cp.Variable(found.shape)
    links.append(found == link if found.is_affine() else found <= link if found.is_convex() else link <= found)
    return nonneg_wrap(link) if found.is_nonneg() else link


def _is_linear_root(root: Any) -> bool:
    return isinstance(root, cp.Minimize | cp.Maximize | Equality | Inequality)
