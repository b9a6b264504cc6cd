"""Array helpers that every layer uses."""

from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from scipy import linalg

Array: TypeAlias = np.ndarray[Any, Any]

RANK_TOLERANCE = 1e-11
_frozen: WeakValueDictionary[int, Array] = WeakValueDictionary()


def frozen(values: Array) -> Array:
    """Make an array of our own read-only, so that problems, fits and users can share it without a copy."""
    values.flags.writeable = False
    owner = _owner(values)
    _frozen[id(owner)] = owner
    return values


def is_frozen(values: Array) -> bool:
    """Whether this is a view of a `frozen` array. Someone else's read-only view can change under it."""
    return not values.flags.writeable and id(_owner(values)) in _frozen


def _owner(values: Any) -> Any:
    while isinstance(base := values.obj if isinstance(values, memoryview) else values.base, np.ndarray | memoryview):
        values = base
    return values


def is_same(first: Any, second: Any) -> bool:
    """Whether two dense arrays are equal. Views of the same memory need no pass."""
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray) and first.shape == second.shape):
        return False
    is_view = first.ctypes.data == second.ctypes.data and first.strides == second.strides
    return is_view or (np.array_equal(first.flat[:8], second.flat[:8]) and np.array_equal(first, second))


def is_repeated(matrix: Any) -> bool:
    """Whether a matrix is one row broadcast over all, as a sum's coefficients are."""
    return type(matrix) is np.ndarray and matrix.strides[0] == 0


def norm(values: Array) -> float:
    """The root sum of squares. SciPy's, unlike NumPy's, does not overflow or underflow in extreme units."""
    return float(linalg.norm(values, check_finite=False))


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def chunks(count: int, size: int) -> list[slice]:
    """Slices of at most `size` that cover `count` rows."""
    return [slice(start, start + size) for start in range(0, count, size)]


def as_slice(rows: Array) -> slice | Array:
    """Row numbers, as a slice if they are a run. A slice of a matrix is no copy."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and np.all(rows[1:] > rows[:-1])
    return slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows


def weighted_variance(values: Array, weights: Array) -> Array:
    """The variance by column: ddof 1 for equal weights, and free of the weights' scale."""
    p = weights / weights.sum()
    correction = 1 - p @ p
    mean = p @ values
    squares = np.add.reduce([p[rows] @ np.square(values[rows] - mean) for rows in chunks(len(p), 4096)])
    return squares / correction if correction > 1e-12 else np.zeros_like(squares)


def sort_with_order(values: Array) -> tuple[Array, Array]:
    """The sorted values and their stable argsort.

    NumPy sorts integers several times faster than it argsorts. So each value becomes an integer of the same
    rank, whose last bits give way to its place.
    """
    keys = np.add(values, 0.0, dtype=float).view(np.int64)  # the sum turns −0 into 0
    keys ^= (keys >> 63) & np.iinfo(np.int64).max  # a negative float's bits run backwards
    last_bits = (1 << len(keys).bit_length()) - 1
    keys &= ~last_bits
    keys |= np.arange(len(keys))
    keys.sort()
    order = np.bitwise_and(keys, last_bits, out=keys)
    ordered = values[order]
    if not (ordered[:-1] <= ordered[1:]).all():  # some differ only in those bits
        mended = np.argsort(ordered, kind="stable")  # quick on what is nearly sorted
        return ordered[mended], order[mended]
    return ordered, order


def canonical_order(Z: Array, *first: Array) -> Array:
    """An order of standardised rows, after any `first` key, that the order of rows or columns does not change."""
    squares = np.einsum("ij,ij->i", Z, Z)
    order = np.arange(len(Z))
    for key in (Z @ (squares @ Z), squares, *first):
        order = order[sort_with_order(np.round(key[order] / (np.abs(key).max() or 1), 7))[1]]
    return order


def gram(matrix: Array, weights: Array) -> Array:
    """matrixᵀ diag(weights) matrix, without a copy of the whole matrix."""
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    for rows in chunks(len(matrix), 8192):
        total += (matrix[rows].T * weights[rows]) @ matrix[rows]
    return total


def whitener(covariance: Array, floor: float = RANK_TOLERANCE) -> Array:
    """W with Wᵀ covariance W = I, on the directions with more than `floor` of the largest variance."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > floor * values.max()
    return vectors[:, kept] / np.sqrt(values[kept])


def independent(products: Array) -> Array:
    """Which columns the earlier ones do not determine, given their Gram matrix."""
    factor = np.zeros_like(products)
    for place in range(len(products)):
        rest = products[place:, place] - factor[place:, :place] @ factor[place, :place]
        if rest[0] > RANK_TOLERANCE * products[place, place]:
            factor[place:, place] = rest / np.sqrt(rest[0])
    return factor.diagonal() > 0


def solve_symmetric(matrix: Array, right: Array) -> Array:
    """Solve a symmetric system that collinear columns may have made singular."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale <= 1e-10 * scale.max()] = np.inf
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = np.abs(values) > RANK_TOLERANCE * np.abs(values).max()
    basis = vectors[:, kept] / scale[:, None]
    return (basis / values[kept]) @ (basis.T @ right)


def invert_symmetric(matrix: Array, free: Array | None = None) -> Array:
    """The inverse that `solve_symmetric` applies. With a mask, that of the `free` rows and columns, and 0 elsewhere."""
    if free is None:
        return solve_symmetric(matrix, np.eye(len(matrix)))
    inverse, part = np.zeros_like(matrix), np.ix_(free, free)
    inverse[part] = invert_symmetric(matrix[part])
    return inverse
