"""The typical sizes of a problem's variables and of its objective. A tolerance means nothing without them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.constraints import Equality

from balancing.solving.structured.structure import Unrecognised, Values
from balancing.solving.structured.syntax import as_scaling
from balancing.solving.tracing import is_fixed, nodes
from balancing.support.arrays import Array
from balancing.support.internals import value_of

ZERO = 1e-8  # a variable that is smaller than this is 0, as far as a solver can tell
STEP = 0.1  # of a variable's size. Over the whole size, an exponential would change beyond all proportion


def variable_means(problem: cp.Problem) -> dict[int, float]:
    """By id, the mean of each variable whose sums are fixed: 1 for weights, and 1/n for shares."""
    found: dict[int, list[float]] = {}
    for constraint in filter(fixes_sums, problem.constraints):
        (variable,) = constraint.variables()
        at_0, at_1 = (np.sum(value_at(constraint.expr, {variable.id: np.full(variable.shape, x)})) for x in (0.0, 1.0))
        mean = abs(at_0 / (at_1 - at_0)) if at_0 != at_1 else 0  # the root of an affine function
        if mean > 0:
            found.setdefault(variable.id, []).append(mean)
    # Rounded, so that weights have exactly the mean 1.
    return {key: float(f"{np.median(means):.6g}") for key, means in found.items()}


def fixes_sums(constraint: cp.Constraint) -> bool:
    """Whether it is an equality on sums of one variable, with no negative factor to make the entries cancel."""
    if type(constraint) is not Equality or len(constraint.variables()) != 1:
        return False
    sums = [node for node in nodes(constraint) if type(node) in (Sum, MulExpression) and not is_fixed(node)]
    return bool(sums) and all(arg.is_nonneg() for node in sums for arg in node.args if is_fixed(arg))


class Perturbation:
    """Two values of each variable, which show how far an expression moves when the variables grow by their own size.

    The first is the solution if the problem `is_solved`, and a guess if not.
    """

    def __init__(self, problem: cp.Problem, is_solved: bool = False):
        self._objective, means = problem.objective.expr, variable_means(problem)
        self._before: dict[int, Array] = {}
        self._after: dict[int, Array] = {}
        for variable in problem.variables():
            start = np.full(variable.shape, means.get(variable.id, float(variable.is_nonneg())))
            size = start.mean() or 1 / min(variable.size, 30)  # coefficients, which together move X @ β by about 1
            solved_size = np.abs(variable.value).mean() if is_solved else 0
            if solved_size > ZERO:
                start, size = variable.value, solved_size
            steps = STEP * np.random.default_rng(0).random(variable.shape)  # unequal, or a variance would not change
            self._before[variable.id], self._after[variable.id] = start, start + size * steps

    def change(self, expr: cp.Expression) -> Array:
        """How far each entry of an expression moves. NaN if it has no value there."""
        try:
            return np.abs(np.ravel(value_at(expr, self._after) - value_at(expr, self._before), order="F")) / STEP
        except (Unrecognised, AttributeError, ValueError):  # we cannot evaluate it, or it is outside its domain
            return np.full(expr.size, np.nan)

    def term_sizes(self) -> list[float]:
        """How far each term of the objective moves. A constant is no term."""
        terms = list(_terms(self._objective, 1.0))
        changes = [np.sum(np.abs(factor) * self.change(term)) for term, factor in terms]
        # A term may be flat here, or have no value. If all are so, their factors are all that we know.
        factors = [np.sum(np.abs(factor) * np.ones(term.size)) for term, factor in terms]
        return [each for each in changes if 0 < each < np.inf] or [each for each in factors if each > 0] or [1.0]


def _terms(expr: cp.Expression, factor: Values) -> Iterator[tuple[cp.Expression, Values]]:
    """The parts that vary in  Σ factor × expr,  each with its own factor."""
    if is_fixed(expr):
        return
    scaling = None
    with suppress(Unrecognised):  # a complex factor
        scaling = as_scaling(expr)
    if scaling:
        yield from _terms(scaling[0], factor * scaling[1])
    elif type(expr) is Sum and expr.size == 1:
        yield from _terms(expr.args[0], float(np.sum(factor)))
    elif type(expr) is AddExpression and all(arg.shape == expr.shape or is_fixed(arg) for arg in expr.args):
        for arg in expr.args:
            yield from _terms(arg, factor)
    else:
        yield expr, factor


def value_at(expr: cp.Expression, values: Mapping[int, Array]) -> Any:
    """An expression's value at some values of its variables, by id. The variables stay as they are."""
    if is_fixed(expr):
        return value_of(expr)
    if type(expr) is cp.perspective:
        raise Unrecognised("it uses perspective")  # to evaluate that would set the variables
    return expr.numeric([value_at(arg, values) for arg in expr.args]) if expr.args else values[expr.id]
