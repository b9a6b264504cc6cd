"""Which entries an expression reads, when it only rearranges or adds up those of its arguments.

Entries are numbered column by column, as CVXPY numbers them.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from scipy import sparse

from balancing.solving.structured.structure import Unrecognised
from balancing.solving.structured.syntax import MOST_CELLS, as_matrix
from balancing.solving.tracing import is_fixed
from balancing.support.arrays import Array
from balancing.support.internals import value_of

STACKS = (Hstack, Vstack, Concatenate)
REARRANGEMENTS = (
    *STACKS,
    index,
    special_index,
    cp.reshape,
    cp.transpose,
    Promote,
    broadcast_to,
    nonneg_wrap,
    nonpos_wrap,
)


def is_rearrangement(expr: cp.Expression) -> bool:
    return type(expr) in REARRANGEMENTS


def source(expr: cp.Expression, entries: Array) -> tuple[Array, Array]:
    """For some entries of a rearrangement: the argument that each comes from, and its entry there."""
    starts = np.cumsum([0, *(arg.size for arg in expr.args)])
    numbers = [
        start + np.arange(arg.size).reshape(arg.shape, order="F") for start, arg in zip(starts, expr.args, strict=False)
    ]
    chosen = np.ravel(expr.numeric(numbers), order="F")[entries].astype(int)
    parts = np.searchsorted(starts, chosen, side="right") - 1
    return parts, chosen - starts[parts]


def pieces(expr: cp.Expression, few: int) -> list[Array]:
    """An expression's entries, split into sets. Within a set, every stack reads just one of its arguments."""
    labels = _labels(expr, few)
    return [np.arange(expr.size)] if labels is None else [np.flatnonzero(labels == each) for each in np.unique(labels)]


def _labels(expr: cp.Expression, few: int) -> Array | None:
    """For each entry, the number of its set in `pieces`. None if there is no stack to split them."""
    if expr.size <= few or not expr.args:
        return None
    is_entrywise = isinstance(expr, AddExpression | Elementwise | cp.multiply | DivExpression | NegExpression | cp.conj)
    inner = [
        _labels(arg, few) if (is_entrywise or is_rearrangement(expr)) and not is_fixed(arg) else None
        for arg in expr.args
    ]
    if type(expr) not in STACKS and all(each is None for each in inner):
        return None
    shaped = [
        np.zeros(arg.shape, int) if each is None else each.reshape(arg.shape, order="F")
        for each, arg in zip(inner, expr.args, strict=True)
    ]
    if is_entrywise:
        labels = np.ravel_multi_index(list(np.broadcast_arrays(*shaped)), [each.max() + 1 for each in shaped])
    else:
        labels = expr.numeric([each * len(shaped) + number for number, each in enumerate(shaped)])
    return np.unique(np.ravel(labels, order="F"), return_inverse=True)[1]


def as_map(expr: cp.Expression) -> tuple[cp.Expression, Any] | None:
    """(inner, matrix) if the expression's entries are inner's entries @ matrix. A sparse matrix stays sparse."""
    if type(expr) is Sum:
        (inner,) = expr.args
        if expr.size == 1:
            return inner, np.broadcast_to(1.0, (inner.size, 1))
        kept = np.sum(np.broadcast_to(False, inner.shape), axis=expr.axis, keepdims=True).shape
        columns = np.broadcast_to(np.arange(expr.size).reshape(kept, order="F"), inner.shape).ravel(order="F")
        return inner, sparse.csr_array((np.ones(inner.size), (np.arange(inner.size), columns)))
    if type(expr) is not MulExpression or not all(arg.ndim in (1, 2) for arg in expr.args):
        return None
    is_left = is_fixed(expr.args[0])
    constant, inner = expr.args if is_left else expr.args[::-1]
    value = value_of(constant)
    matrix = sparse.csr_array(value, dtype=float) if sparse.issparse(value) else as_matrix(constant)
    if matrix.ndim == 1:
        matrix = matrix.reshape((-1, 1))
    elif is_left:
        matrix = matrix.T
    copies = inner.size // matrix.shape[0]
    if copies > 1:  # inner is a matrix too
        if copies * matrix.size > MOST_CELLS // 10:
            raise Unrecognised("is too large a product of matrices")
        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        identity = sparse.eye_array(copies)
        matrix = sparse.kron(identity, matrix) if is_left else sparse.kron(matrix, identity)
    return inner, sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
