"""The many ways to write a constant, a multiple and a product. Matrices are flattened in column order, as in CVXPY."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy import sparse

from balancing.solving.structured.structure import Unrecognised, Values
from balancing.solving.tracing import is_fixed
from balancing.support.arrays import Array, Lean, as_floats
from balancing.support.coded import Coded
from balancing.support.internals import evaluated, value_of

MOST_CELLS = 250_000_000  # of a matrix that a reader has to build itself
LEAST_SPARSE = 200_000  # cells, below which a sparse matrix is faster made dense


def as_array(expr: cp.Expression) -> Array:
    value = evaluated(expr) if expr.args else expr.value
    if getattr(value, "dtype", None) == np.float64 and np.ndim(value) and not sparse.issparse(value):
        return value
    if value is None or np.iscomplexobj(value) or (sparse.issparse(value) and expr.size > MOST_CELLS):
        raise Unrecognised("a constant has no value, or is complex, or is a large sparse matrix")
    return as_floats(value.toarray() if sparse.issparse(value) else value)


def as_matrix(expr: cp.Expression) -> Any:
    """As `as_array`, but codes stay codes. A large sparse matrix becomes a tall `Coded`, or the transpose of one."""
    value: Any = None if expr.args else value_of(expr)
    if isinstance(value, Lean) and value.ndim == 2:
        return value
    is_sparse = sparse.issparse(value) and value.ndim == 2 and not np.iscomplexobj(value)
    if is_sparse and expr.size > max(LEAST_SPARSE, 10 * value.nnz):
        return Coded.of(value) if value.shape[0] >= value.shape[1] else Coded.of(value.T).T
    return as_array(expr)


def as_values(expr: cp.Expression, shape: tuple[int, ...]) -> Values:
    """A constant's entries when it is broadcast to a shape; a float if it has only one."""
    if type(expr) is Promote:
        return as_values(expr.args[0], ())
    if type(expr) is NegExpression:
        return -as_values(expr.args[0], shape)
    value = as_array(expr)
    if value.size == 1:
        return value[0].item() if value.ndim else value.item()
    return (value if value.shape == shape else np.broadcast_to(value, shape)).ravel(order="F")


def as_scaling(expr: cp.Expression) -> tuple[cp.Expression, Values] | None:
    """(inner, factor) if the expression is a constant times an inner one, entry by entry."""
    kind, args = type(expr), expr.args
    if kind is NegExpression:
        return args[0], -1.0
    if kind is cp.conj or (kind in (cp.reshape, cp.transpose) and max(expr.ndim, args[0].ndim) <= 1):
        return args[0], 1.0
    if kind is DivExpression and is_fixed(args[1]) and args[0].size == expr.size:
        return args[0], np.divide(1.0, as_values(args[1], expr.shape))
    if kind is cp.multiply:
        for factor, inner in (args, args[::-1]):
            if is_fixed(factor) and inner.size == expr.size:
                return inner, as_values(factor, expr.shape)
    return None


def as_product(expr: cp.Expression) -> tuple[cp.Expression, Array] | None:
    """(inner, matrix) if the expression is inner @ matrix for a vector, whichever way it is written."""
    if type(expr) is Sum and expr.size == 1:
        return expr.args[0], np.broadcast_to(1.0, (expr.args[0].size, 1))
    if type(expr) is MulExpression:
        for side, (constant, inner) in enumerate((expr.args, expr.args[::-1])):
            if is_fixed(constant) and inner.ndim == 1 and constant.ndim in (1, 2):
                matrix = as_matrix(constant) if side else as_matrix(constant).T
                return inner, matrix if matrix.ndim == 2 else matrix.reshape(inner.size, 1)
    return None
