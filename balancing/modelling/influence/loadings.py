"""Recognise a declared matrix as the terms, or as other features, however it was scaled, sliced or combined."""

from typing import Any

import numpy as np
from scipy import sparse

from balancing.data import Study
from balancing.support.arrays import Array, gram, is_repeated, is_same, solve_symmetric, whitener


def loadings(matrix: Any, factor: Any, study: Study, rows: slice, features: Array | None = None) -> Array:
    """L with features @ L = factor × matrix on an arm's rows, and 0 for any column that has none.

    By default the features are the terms. Rows whose factor is 0 do not count.
    """
    own = (study.X if features is None else features)[rows]
    found = np.zeros((own.shape[1], matrix.shape[1]))
    level = np.max(factor) if np.ndim(factor) else factor
    is_even = np.ndim(factor) == 0 or np.ptp(factor) <= 1e-12 * abs(level)
    if is_even and is_same(matrix, own):
        return level * np.eye(len(found))
    if is_even and is_repeated(matrix):
        return found
    present = np.broadcast_to(np.not_equal(factor, 0), len(own))
    own, matrix = own[present], (matrix * np.broadcast_to(factor, len(present))[:, None])
    matrix = (sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix)[np.flatnonzero(present)]
    if not len(own):
        return found
    cross, squares = own.T @ matrix, np.ravel((matrix * matrix).sum(axis=0)) * (1 - 1e-10)
    # A constant is the weights' total, even if some term is constant in this arm too.
    varies, sizes = ~_is_constant(matrix), np.einsum("ij,ij->j", own, own)
    fits = np.divide(cross**2, sizes[:, None], out=np.zeros_like(cross), where=sizes[:, None] > 0)
    single = np.flatnonzero(varies & (fits.max(axis=0) >= squares))
    best = fits.argmax(axis=0)[single]
    found[best, single] = cross[best, single] / sizes[best]
    if features is None and (rest := varies & ~found.any(axis=0)).any():
        combined = solve_symmetric(own.T @ own, cross)
        rest &= (combined * cross).sum(axis=0) >= squares
        # A combination holds in the target too only if the arm's rows span as much as the study's.
        if rest.any() and _rank(study.design[rows][present]) == _rank(study.design):
            found[:, rest] = combined[:, rest]
    return found


def _rank(matrix: Array) -> int:
    return whitener(gram(matrix, np.ones(len(matrix)))).shape[1]


def _is_constant(columns: Any) -> Array:
    low, high = (each.toarray() if sparse.issparse(each) else each for each in (columns.min(0), columns.max(0)))
    return np.ravel(high - low <= 1e-12 * np.abs(high))
