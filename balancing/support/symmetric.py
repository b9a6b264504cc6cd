"""Symmetric matrices that collinear columns may have made singular."""

import numpy as np

from balancing.support.arrays import LARGE, Array

RANK_TOLERANCE = 1e-11  # of the largest eigenvalue. A smaller one is round-off
RIDGE = 1e-13  # enough for Cholesky's method on a singular matrix, and well below the rank tolerance


def whitener(covariance: Array, floor: float = RANK_TOLERANCE) -> Array:
    """W with Wᵀ covariance W = I, on the directions with more than `floor` of the largest variance."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > floor * values.max()
    return vectors[:, kept] / np.sqrt(values[kept])


def independent(products: Array) -> Array:
    """Which columns the earlier ones do not determine, given their Gram matrix."""
    factor = np.zeros_like(products)
    for index in range(len(products)):
        rest = products[index:, index] - factor[index:, :index] @ factor[index, :index]
        if rest[0] > RANK_TOLERANCE * products[index, index]:
            factor[index:, index] = rest / np.sqrt(rest[0])
    return factor.diagonal() > 0


def solve_symmetric(matrix: Array, right: Array) -> Array:
    """Solve a symmetric system that collinear columns may have made singular."""
    root, signs, _ = _factorised(matrix)
    return root.T @ (signs * (root @ right).T).T


def invert_symmetric(matrix: Array, free: Array | None = None) -> Array:
    """The inverse that `solve_symmetric` applies. With a mask, that of the `free` rows and columns, and 0 elsewhere."""
    if free is None:
        root, signs, _ = _factorised(matrix)
        return (root.T if np.all(signs > 0) else root.T * signs) @ root
    inverse, part = np.zeros_like(matrix), np.ix_(free, free)
    inverse[part] = invert_symmetric(matrix[part])
    return inverse


def null_space(matrix: Array) -> Array:
    """An orthonormal basis of the null space, as columns."""
    return np.linalg.qr(_factorised(matrix)[2])[0]


def _factorised(matrix: Array) -> tuple[Array, Array, Array]:
    """R and the signs S for which Rᵀ S R is the inverse, and columns that span the null space."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale <= 1e-10 * scale.max()] = np.inf  # so that dividing by it empties a negligible column
    found = _by_cholesky(matrix, scale) if len(matrix) >= LARGE else None
    root, signs, null = found or _by_eigenvalues(matrix, scale)
    root /= scale
    return root, signs, null / np.where(np.isinf(scale), 1, scale)[:, None]


def _by_eigenvalues(matrix: Array, scale: Array) -> tuple[Array, Array, Array]:
    """What `_factorised` returns, but for the matrix divided by its scale on both sides."""
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = np.abs(values) > RANK_TOLERANCE * np.abs(values).max()
    return (vectors[:, kept] / np.sqrt(np.abs(values[kept]))).T, np.sign(values[kept]), vectors[:, ~kept]


def _by_cholesky(matrix: Array, scale: Array) -> tuple[Array, Array, Array] | None:
    """The same, several times faster. None if the matrix is indefinite, or its rank is in doubt.

    With a tiny ridge the Cholesky factor exists. A column that the earlier ones determine then shows as a huge row of
    the factor's inverse.
    """
    root: Array = matrix / scale
    root /= scale[:, None]
    root.flat[:: len(root) + 1] += RIDGE
    try:
        root = np.linalg.cholesky(root.T)
    except np.linalg.LinAlgError:
        return None
    _invert_lower(root)
    sizes = np.einsum("ij,ij->i", root, root)
    is_null = sizes > 1 / RANK_TOLERANCE
    if not np.all(is_null | (sizes < 1e7)):
        return None
    null = np.linalg.qr(root[is_null].T)[0]
    root[is_null] = 0
    root -= (root @ null) @ null.T
    return root, np.ones(len(root)), null


def _invert_lower(matrix: Array) -> None:
    """Invert a lower triangle in place. SciPy can, but its BLAS has threads that would compete with NumPy's."""
    half = len(matrix) // 2
    if half < 32:
        matrix[:] = np.tril(np.linalg.inv(matrix))
        return
    first, last = matrix[:half, :half], matrix[half:, half:]
    _invert_lower(first)
    _invert_lower(last)
    matrix[half:, :half] = -(last @ matrix[half:, :half] @ first)
