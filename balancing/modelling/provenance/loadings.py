"""Recognise a declared matrix as some features, however it was scaled, sliced or combined.

The matrix's *loadings* are the coefficients that make each of its columns from the features. With them, the same
columns can be made for the target's rows, which the declaration never showed.
"""

from typing import Any

import numpy as np
from scipy import sparse

from balancing.support.arrays import Array, gram, is_repeated, is_same, sum_of_squares
from balancing.support.symmetric import solve_symmetric, whitener

MOST_PAIRS = 10_000_000  # of a column and a feature, that are compared one by one
HEAD = 500  # rows, which are compared before all are


def loadings(matrix: Any, features: Any, rows: slice, factor: Any = 1.0) -> Any:
    """The sparse L with features[rows] @ L = factor × matrix, and 0 for a column that is constant or has none.

    Rows whose factor is 0 do not count.
    """
    own, shape = features[rows], (features.shape[1], matrix.shape[1])
    if shape[0] * shape[1] > MOST_PAIRS or not np.any(factor):
        return sparse.csc_array(shape)
    everywhere = np.ones_like(features[:, 0])
    factor = factor * everywhere[rows]
    present = 1.0 * (factor != 0)
    cross, squares, sizes = gram(own, factor, matrix), _squares(matrix, factor**2), _squares(own, present)
    # A constant column stands for the weights' total, even if some feature happens to be constant in this arm too.
    varies = (factor @ matrix) ** 2 < (1 - 1e-12) * squares * present.sum()
    squares = squares * (1 - 1e-10)  # a fit is exact if it explains this much
    fits = np.divide(cross**2, sizes[:, None], out=np.zeros_like(cross), where=sizes[:, None] > 0)
    is_exact = (fits >= squares) & varies
    single = np.flatnonzero(is_exact.any(axis=0))
    # One of two levels is minus the other, so prefer the feature of the same sign.
    best, found = (is_exact * (1 + (cross > 0))).argmax(axis=0)[single], np.zeros_like(cross)
    found[best, single] = cross[best, single] / sizes[best]
    rest = varies & ~found.any(axis=0)
    if rest.any() and shape[0] ** 2 <= MOST_PAIRS:
        products = gram(own, present)
        combined = solve_symmetric(products, cross)
        rest &= (combined * cross).sum(axis=0) >= squares
        # A combination holds in the target too only if the arm's rows span as much as the study's.
        if rest.any() and _rank(gram(features, everywhere)) == _rank(products) < present.sum() - 1:
            found[:, rest] = combined[:, rest]
    return sparse.csc_array(found)


def shifted_loadings(matrix: Any, features: Any, rows: slice) -> tuple[Any, Array]:
    """L and the shift with features[rows] @ L + shift = matrix. The shift is NaN for a column that has none."""
    own = features[rows]
    multiple = multiple_of(matrix, own)
    if multiple:
        return sparse.eye_array(own.shape[1], format="csc") * multiple, np.zeros(own.shape[1])
    if _is_long(matrix, own) and matrix.shape[1] < own.shape[1]:  # the first rows spare a pass over all the features
        likely = np.unique(shifted_loadings(matrix[:HEAD], own[:HEAD], slice(None))[0].indices)
        if 0 < len(likely) <= matrix.shape[1]:
            found, shift = shifted_loadings(matrix, features[:, likely], rows)
            if not np.isnan(shift).any():
                return sparse.eye_array(own.shape[1], format="csc")[:, likely] @ found, shift
    means, centre = mean_of(matrix), mean_of(own)
    found = loadings(matrix - means, features - centre, rows)
    found = sparse.csc_array(found @ sparse.diags_array(1.0 * (spread_of(matrix, means) > 0)))
    found.eliminate_zeros()
    return found, np.where(is_loaded(found), means - centre @ found, np.nan)


def multiple_of(matrix: Any, other: Any) -> float:
    """The number c for which matrix = c × other, or 0 if there is none or they are constant."""
    if matrix.shape != other.shape or is_repeated(matrix):
        return 0.0
    if is_same(matrix, other):
        return 1.0
    if _is_long(matrix, other) and np.ptp(other[:HEAD], axis=0).any() and not multiple_of(matrix[:HEAD], other[:HEAD]):
        return 0.0
    mixture = np.cos(np.arange(matrix.shape[1]))  # any arbitrary one tells two matrices apart
    first, second = matrix @ mixture, other @ mixture
    if not np.ptp(second) > 0:
        return 0.0
    multiple = float(first @ second / (second @ second))
    return multiple if np.abs(first - multiple * second).max() <= 1e-9 * np.abs(first).max() else 0.0


def is_loaded(loadings: Any) -> Array:
    """Which columns of the sparse loadings have an entry, and so were recognised."""
    return np.diff(loadings.indptr) > 0


def mean_of(matrix: Any) -> Array:
    return np.ones_like(matrix[:, 0]) @ matrix / len(matrix)


def spread_of(matrix: Any, means: Array) -> Array:
    """Each column's SD, which is 0 if only round-off keeps it from being constant."""
    sd = np.sqrt(np.abs(sum_of_squares(matrix, np.ones_like(matrix[:, 0]), centre=means)) / len(matrix))
    return sd * (sd > 1e-12 * np.abs(means))


def _is_long(*matrices: Any) -> bool:
    return all(isinstance(each, np.ndarray) and len(each) > 10 * HEAD for each in matrices)


def _squares(matrix: Any, weights: Array) -> Array:
    return sum_of_squares(matrix, weights, centre=np.zeros(matrix.shape[1]))


def _rank(products: Array) -> int:
    scale = np.sqrt(products.diagonal()) + 1e-300
    return whitener(products / scale / scale[:, None]).shape[1]
