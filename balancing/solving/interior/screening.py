"""Solve a problem with very many bounds on a working set of them.

We screen each long inequality, and each ∞-norm of a long vector in the objective. At the optimum, few entries of such a
constraint are active. So we keep some entries, solve that relaxed problem, and check the others. Those that are
violated join the working set, until none is.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Inequality

from balancing.solving.attempt import Answer
from balancing.solving.interior.decomposition import MOST_INNER
from balancing.solving.sizes import value_at
from balancing.solving.structured.syntax import as_product
from balancing.solving.tracing import is_fixed, nodes
from balancing.support.arrays import Array, Lean, frozen, padded
from balancing.support.internals import shared

LONG = 500  # entries of a constraint, from which a working set pays
FIRST = 100  # entries in the first working set
PRUNINGS = 10  # rounds in which entries may also leave the set. Without a limit, the rounds could cycle
ENTRYWISE = (AddExpression, DivExpression, NegExpression, cp.multiply, cp.abs)


def solve_screened(problem: cp.Problem, solve: Callable[[cp.Problem], Answer]) -> tuple[cp.Problem, Answer] | None:
    """The last relaxed problem, and the answer to the whole one. None if there is nothing to gain."""
    screened = [each for each in problem.constraints if type(each) is Inequality and _is_long(each.expr)]
    screened += [node for node in nodes(problem.objective) if type(node) is cp.norm_inf and _is_long(node.args[0])]
    if not screened:
        return None
    values = {each.id: np.ones(each.shape) for each in problem.variables()}
    chosen = {id(each): np.sort(np.argsort(-_violations(each, values))[:FIRST]) for each in screened}
    iterations = 0
    for count in itertools.count():
        relaxed = cp.Problem(*_rebuilt([problem.objective, problem.constraints], chosen))
        answer = solve(relaxed)
        iterations += answer.iterations
        if answer.status != "optimal":
            return (relaxed, answer) if answer.status == "infeasible" else None
        variables = relaxed.variables()
        values = {each.id: value for each, value in zip(variables, answer.values(variables), strict=True)}
        grown = {id(each): _grown(each, chosen[id(each)], values, count < PRUNINGS) for each in screened}
        if all(np.isin(grown[name], chosen[name]).all() for name in chosen):
            break
        chosen = grown
        if all(_size(each) <= min(2 * len(chosen[id(each)]), MOST_INNER) for each in screened):
            return None
    duals = list(answer.duals)
    for number, constraint in enumerate(problem.constraints):
        if id(constraint) in chosen:
            duals[number] = padded(duals[number], chosen[id(constraint)], constraint.size)
    x = np.concatenate([np.ravel(values[each.id], order="F") for each in problem.variables()])
    return relaxed, replace(answer, iterations=iterations, x=x, duals=duals)


def _is_long(expr: cp.Expression) -> bool:
    """Whether this is a long vector of totals, of which `_entries` can take some."""
    return expr.ndim == 1 and expr.size >= LONG and not is_fixed(expr) and _is_separable(expr)


def _is_separable(expr: cp.Expression) -> bool:
    """Whether some entries of an expression can be had for less than all of them."""
    if is_fixed(expr) or expr.size == 1 or type(expr) is Promote:
        return True
    if type(expr) in ENTRYWISE:
        return all(map(_is_separable, expr.args))
    product = as_product(expr) if type(expr) is MulExpression else None
    if product is None or product[0].size <= FIRST:
        return False
    # Codes make all the columns nearly as cheap as a few.
    return not isinstance(product[1], Lean) or expr.size > MOST_INNER


def _entries(expr: cp.Expression, chosen: Array) -> cp.Expression:
    """The chosen entries of a separable expression, built from only those columns of its matrices."""
    if expr.size == 1:
        return expr
    if is_fixed(expr):
        return expr[chosen]
    if type(expr) is Promote:
        return cp.promote(expr.args[0], chosen.shape)
    if type(expr) in ENTRYWISE:
        return expr.copy([_entries(arg, chosen) for arg in expr.args])
    product = as_product(expr)
    assert product
    columns = product[1][:, chosen]
    return product[0] @ shared(columns if isinstance(columns, Lean) else frozen(columns))


def _rebuilt(node: Any, chosen: Mapping[int, Array]) -> Any:
    """A part of a problem, with each screened constraint on its working set. `chosen` has the sets, by id."""
    if isinstance(node, list):
        return [_rebuilt(each, chosen) for each in node]
    if id(node) in chosen:
        args = [_entries(arg, chosen[id(node)]) for arg in node.args]
        return args[0] <= args[1] if type(node) is Inequality else cp.norm_inf(args[0])
    if isinstance(node, cp.Constraint) or not any(id(part) in chosen for part in nodes(node)):
        return node
    return node.copy([_rebuilt(arg, chosen) for arg in node.args])


def _size(constraint: Any) -> int:
    return int(constraint.size if type(constraint) is Inequality else constraint.args[0].size)


def _violations(constraint: Any, values: Mapping[int, Array]) -> Array:
    """By how much each entry of an inequality is violated, or each entry's absolute value under a norm."""
    if type(constraint) is Inequality:
        return value_at(constraint.expr, values)
    return np.abs(value_at(constraint.args[0], values))


def _grown(constraint: Any, chosen: Array, values: Mapping[int, Array], prunes: bool) -> Array:
    """The next working set. It gains the worst entries that the set's own do not cover, and at most doubles."""
    violations = _violations(constraint, values)
    violations -= max(violations[chosen].max(), 0)
    violated = np.flatnonzero(violations > 0)
    most = max(FIRST, len(chosen))
    if prunes and len(violated) and len(violations) > MOST_INNER:  # the set must stay below MOST_INNER
        chosen = chosen[violations[chosen] > -0.1 * violations.max()]
    return np.union1d(chosen, violated[np.argsort(-violations[violated])[:most]])
