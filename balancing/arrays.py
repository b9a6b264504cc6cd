"""Array helpers that every layer uses."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]

RANK_TOLERANCE = 1e-11


def frozen(values: Array) -> Array:
    """Make an array read-only, so that problems, fits and users can share it without a copy."""
    values.flags.writeable = False
    return values


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def weighted_variance(values: Array, weights: Array) -> Array:
    """The variance by column: ddof 1 for equal weights, and free of the weights' scale."""
    p = weights / weights.sum()
    correction = 1 - p @ p
    squares = p @ np.square(values - p @ values)
    return squares / correction if correction > 1e-12 else np.zeros_like(squares)


def canonical_order(Z: Array, *first: Array) -> Array:
    """An order of standardised rows, after any `first` key, that the order of rows or columns does not change."""
    squares = np.einsum("ij,ij->i", Z, Z)
    keys = (Z @ (squares @ Z), squares, *first)
    return np.lexsort([np.round(key / (np.abs(key).max() or 1), 7) for key in keys])


def gram(matrix: Array, weights: Array) -> Array:
    """matrixᵀ diag(weights) matrix, without a copy of the whole matrix."""
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    for start in range(0, len(matrix), 8192):
        block = matrix[start : start + 8192]
        total += (block.T * weights[start : start + 8192]) @ block
    return total


def whitener(covariance: Array, floor: float = RANK_TOLERANCE) -> Array:
    """W with Wᵀ covariance W = I, on the directions with more than `floor` of the largest variance."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > floor * values.max()
    return vectors[:, kept] / np.sqrt(values[kept])


def solve_symmetric(matrix: Array, right: Array) -> Array:
    """Solve a symmetric system that collinear columns may have made singular."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale <= 1e-10 * scale.max()] = np.inf
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = np.abs(values) > RANK_TOLERANCE * np.abs(values).max()
    basis = vectors[:, kept] / scale[:, None]
    return (basis / values[kept]) @ (basis.T @ right)
