"""Recognise a declared matrix as the terms, or as other features, however it was scaled, sliced or combined.

The matrix's *loadings* are the coefficients that make each of its columns from the features. With them, the same
columns can be made for the target's rows, which the declaration never showed.
"""

from typing import Any

import numpy as np
from scipy import sparse

from balancing.data import Study
from balancing.support.arrays import Array, chunks, gram, is_repeated, is_same
from balancing.support.coded import Coded
from balancing.support.symmetric import solve_symmetric, whitener


def loadings(matrix: Any, factor: Any, study: Study, rows: slice, features: Array | None = None) -> Any:
    """The sparse L with features @ L = factor × matrix on an arm's rows, and 0 for any column that has none.

    By default the features are the terms. Rows whose factor is 0 do not count.
    """
    own = (study.lean_X if features is None else features)[rows]
    level = np.max(factor) if np.ndim(factor) else factor
    is_even = np.ndim(factor) == 0 or np.ptp(factor) <= 1e-12 * abs(level)
    multiple = multiple_of(matrix, own) if is_even and level else 0
    if multiple:
        return sparse.eye_array(own.shape[1], format="csc") * (level * multiple)
    if (is_even and is_repeated(matrix)) or not np.any(factor):
        return sparse.csc_array((own.shape[1], matrix.shape[1]))
    factor = factor * np.ones_like(study.base(rows))
    matrix = Coded.of(matrix) if sparse.issparse(matrix) else matrix
    present = 1.0 * (factor != 0)
    cross, squares, sizes = gram(own, factor, matrix), _squares(matrix, factor**2), _squares(own, present)
    # A constant column stands for the weights' total, even if some term happens to be constant in this arm too.
    varies = (factor @ matrix) ** 2 < (1 - 1e-12) * squares * present.sum()
    squares = squares * (1 - 1e-10)  # a fit is exact if it explains this much
    fits = np.divide(cross**2, sizes[:, None], out=np.zeros_like(cross), where=sizes[:, None] > 0)
    single = np.flatnonzero(varies & (fits.max(axis=0) >= squares))
    best, found = fits.argmax(axis=0)[single], np.zeros_like(cross)
    found[best, single] = cross[best, single] / sizes[best]
    rest = varies & ~found.any(axis=0)
    if features is None and rest.any():
        combined, design = solve_symmetric(gram(own, present), cross), study.lean_design
        rest &= (combined * cross).sum(axis=0) >= squares
        # A combination holds in the target too only if the arm's rows span as much as the study's.
        if rest.any() and _rank(design[rows], present) == _rank(design, np.ones_like(study.base())):
            found[:, rest] = combined[:, rest]
    return sparse.csc_array(found)


def multiple_of(matrix: Any, other: Any) -> float:
    """The number c for which matrix = c × other, or 0 if there is none."""
    if is_same(matrix, other):
        return 1.0
    if not (isinstance(matrix, np.ndarray) and isinstance(other, np.ndarray) and matrix.shape == other.shape):
        return 0.0
    head = other[:1024]
    index = np.unravel_index(np.abs(head).argmax(), head.shape)
    if not (matrix[index] and np.ptp(head, axis=0).any()):  # a constant may as well be the weights' total
        return 0.0
    multiple, spans = float(matrix[index] / other[index]), chunks(len(matrix), 1024)
    is_multiple = all(np.allclose(matrix[rows], multiple * other[rows], 1e-9, 1e-300) for rows in spans)
    return multiple if is_multiple else 0.0


def is_loaded(loadings: Any) -> Array:
    """Which columns of the sparse loadings have an entry, and so were recognised."""
    return np.diff(loadings.indptr) > 0


def _squares(matrix: Any, weights: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.einsum("i,ij,ij->j", weights, matrix, matrix)
    return gram(matrix, weights).diagonal().copy()


def _rank(matrix: Any, weights: Array) -> int:
    return whitener(gram(matrix, weights)).shape[1]
