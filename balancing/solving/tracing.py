"""Find what a problem or a constraint is a function of, and put other parts in their place."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, cast

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from scipy import sparse

from balancing.support.arrays import Array, end_to_end


def nodes(*roots: cp.Expression | cp.Constraint) -> Iterator[cp.Expression]:
    """Every part of some expressions or constraints, once."""
    waiting, seen = list(roots), set()
    while waiting:
        node = waiting.pop()
        if id(node) not in seen:
            seen.add(id(node))
            waiting += node.args
            yield node


def is_fixed(expr: cp.Expression) -> bool:
    """Whether an expression has no variable."""
    return all(map(is_fixed, expr.args)) if expr.args else not _is_variable(cast(Hashable, type(expr)))


@functools.cache
def _is_variable(kind: type) -> bool:
    """isinstance is slow on CVXPY's classes."""
    return issubclass(kind, cp.Variable)


def direction_of(objective: cp.Minimize | cp.Maximize) -> float:
    """The sign that makes an objective's expression one to minimise."""
    return 1.0 if isinstance(objective, cp.Minimize) else -1.0


def has_product(constraint: cp.Constraint | cp.Expression) -> bool:
    """Whether a constraint multiplies two arrays, as every constraint on a weighted mean of data does."""
    return any(isinstance(node, MulExpression) and not any(map(_is_scalar, node.args)) for node in nodes(constraint))


def _is_scalar(expr: cp.Expression) -> bool:
    return expr.size == 1 or type(expr) is Promote


def uses(expr: cp.Expression, *roots: cp.Expression | cp.Constraint) -> bool:
    """Whether any of the roots depends on an expression. A slice counts only as itself, and not as its variable."""
    parts = [expr] if type(expr) is index else expr.variables()
    return any(node is part for node in nodes(*roots) for part in parts)


def sources(expr: cp.Expression) -> Iterator[tuple[cp.Expression, Array]]:
    """The parts of which an expression is a function entry by entry. Each comes with the entries of it that are used.

    For `abs(w @ X - m)[2:] - t`, with a variable t, they are `w @ X` with 2, 3, …, and t.
    """
    moving = [arg for arg in expr.args if not is_fixed(arg)]
    if type(expr) in (index, special_index):
        for source, entries in sources(expr.args[0]):
            yield source, np.asarray(expr.numeric([entries]))
    elif type(expr) is MulExpression or not moving or any(not _is_alike(arg, expr) for arg in moving):
        yield expr, np.arange(expr.size).reshape(expr.shape)
    else:
        yield from ((source, entries.reshape(expr.shape)) for arg in moving for source, entries in sources(arg))


def _is_alike(first: cp.Expression, second: cp.Expression) -> bool:
    return first.shape == second.shape or first.size == second.size == 1


def rebuilt(node: Any, new: Mapping[int, cp.Expression], then: Callable[[Any], Any] | None = None) -> Any:
    """An expression or a constraint with some parts replaced, by id. `then` may replace any part that was kept."""
    if id(node) in new:
        return new[id(node)]
    if not node.args or is_fixed(node):
        return node
    args = [rebuilt(arg, new, then) for arg in node.args]
    found = node if all(map(operator.is_, args, node.args)) else node.copy(args)
    return then(found) if then else found


def linearised(expr: cp.Expression, variables: Sequence[cp.Variable]) -> tuple[Any, Array]:
    """The sparse A and the b of an affine expression A x + b. x is some variables end to end, and any others are 0."""
    at_zero = {id(each): cp.Variable(each.shape, value=np.zeros(each.shape)) for each in expr.variables()}
    expr = rebuilt(expr, at_zero)
    slopes = {id(variable): slope for variable, slope in expr.grad.items()}
    sizes = [each.size for each in variables]
    found = sparse.csr_array((expr.size, sum(sizes)))
    for each, span in zip(variables, end_to_end(sizes), strict=True):
        if id(each) in at_zero:
            slope = slopes[id(at_zero[id(each)])]
            cells = sparse.coo_array([[slope]] if np.isscalar(slope) else slope)
            found += sparse.csr_array((cells.data, (cells.col, cells.row + span.start)), found.shape)
    return found, np.ravel(expr.value, order="F")
