"""Array helpers that every layer uses."""

from collections.abc import Iterable, Iterator, Sequence
from functools import singledispatch
from itertools import accumulate, pairwise
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import linalg, sparse

from balancing.support.limits import check_square
from balancing.support.rows import additive, row_by_row, sum_rows

Array: TypeAlias = np.ndarray[Any, Any]

LARGE = 200  # columns, from which the work on a square matrix outweighs Python's own
CHUNK = 5000  # rows in the work buffer of a Gram matrix. With fewer, NumPy would multiply through a copy
_frozen: WeakValueDictionary[int, Array] = WeakValueDictionary()


class Lean(NDArrayOperatorsMixin):
    """A read-only matrix that is not stored cell by cell. `Coded` is the main kind."""

    ndim, dtype = 2, np.dtype(float)
    is_frozen: bool  # whether these are a study's own terms

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def T(self) -> "Lean":
        raise NotImplementedError

    def toarray(self) -> Array:
        raise NotImplementedError

    def operate(self, ufunc: np.ufunc, other: Any, is_first: bool) -> Any:
        """ufunc(self, other), or ufunc(other, self) unless `is_first`. NotImplemented falls back on `toarray`."""
        raise NotImplementedError

    def equals(self, other: Any) -> bool:
        return np.array_equal(self, other)

    def __getitem__(self, key: Any) -> Any:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<coded matrix of {self.shape[0]:,} rows and {self.shape[1]:,} columns>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Lean) for each in options.get("out", ())):
            raise ValueError("A coded matrix is read-only.")
        if method == "__call__" and len(inputs) == 2 and not options:
            is_first = inputs[0] is self
            other = inputs[1] if is_first else inputs[0]
            found = self.operate(ufunc, other, is_first)
            if found is not NotImplemented:
                return found
        operands = (each.toarray() if isinstance(each, Lean) else each for each in inputs)
        return getattr(ufunc, method)(*operands, **options)


def frozen(values: Array) -> Array:
    """Make an array of our own read-only, so that problems, fits and users can share it without a copy."""
    values.flags.writeable = False
    owner = owner_of(values)
    _frozen[id(owner)] = owner
    return values


def is_frozen(values: Array) -> bool:
    """Whether this is a view of a `frozen` array. Being read-only is not enough: a view's base may change."""
    if isinstance(values, Lean):
        return values.is_frozen
    return not values.flags.writeable and id(owner_of(values)) in _frozen


def owner_of(values: Any) -> Any:
    """The array that owns a view's memory."""
    while isinstance(base := values.obj if isinstance(values, memoryview) else values.base, np.ndarray | memoryview):
        values = base
    return values


def is_same(first: Any, second: Any) -> bool:
    """Whether two dense or coded arrays are equal. Views of the same memory need no pass."""
    kinds = np.ndarray, Lean
    if not (isinstance(first, kinds) and isinstance(second, kinds) and first.shape == second.shape):
        return False
    if isinstance(first, Lean):
        return first.equals(second)
    if isinstance(second, Lean):
        return second.equals(first)
    is_view = first.ctypes.data == second.ctypes.data and first.strides == second.strides
    return is_view or (np.array_equal(first.flat[:8], second.flat[:8]) and np.array_equal(first, second))


def is_repeated(matrix: Any) -> bool:
    """Whether a matrix is one row broadcast over all, as a sum's coefficients are."""
    return type(matrix) is np.ndarray and matrix.strides[0] == 0


@singledispatch
def as_floats(values: Any) -> Array:
    """Numbers as a float array, which is no copy if they are one already."""
    return np.asarray(values, dtype=float)


@row_by_row
def looked_up(codes: Array, *, table: Array) -> Array:
    """table[codes]"""
    return table[codes]


@additive
def totals_by(codes: Array, values: Array, *, count: int) -> Array:
    """For each of `count` codes, the sum of the rows of `values` that have it."""
    return membership(codes, count) @ values


def membership(codes: Array, count: int) -> Any:
    """A sparse 0/1 matrix with a row for each code, and a column for each row."""
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes)))


def norm(values: Array) -> float:
    """The root sum of squares. SciPy's, unlike NumPy's, does not overflow or underflow in extreme units."""
    return float(linalg.norm(sum_rows(_norms, values), check_finite=False))


def _norms(values: Array) -> list[float]:
    return [linalg.norm(values, check_finite=False)]


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def chunks(count: int, size: int) -> list[slice]:
    """Slices of at most `size` that cover `count` rows."""
    return [slice(start, start + size) for start in range(0, count, size)]


def end_to_end(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of these sizes, from 0."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def as_slice(rows: Array) -> slice | Array:
    """Row numbers as a slice if they are consecutive, since indexing by a slice copies nothing."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and np.all(rows[1:] > rows[:-1])
    return slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows


def padded(values: Any, rows: Array | slice, size: int) -> Array:
    """An array with these values in some rows, and 0 in the others."""
    if hasattr(values, "placed"):
        return values.placed(rows, size)
    whole = np.zeros((size, *np.shape(values)[1:]))
    whole[rows] = values
    return whole


@row_by_row
def divided(top: Array, bottom: Array | float) -> Array:
    """top / bottom, and 0 where the bottom is 0."""
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom != 0)


def cells(rows: Array, columns: Array) -> Any:
    """An index for a block of a matrix, which copies nothing if the block is in one piece."""
    first, second = as_slice(rows), as_slice(columns)
    return (first, second) if isinstance(first, slice) or isinstance(second, slice) else np.ix_(first, second)


def squared(matrix: Any, centre: Array | float = 0.0) -> Iterator[tuple[slice, Any]]:
    """Yields some rows at a time, each time with their part of (matrix − centre)²."""
    for rows in chunks(len(matrix), 4096 if isinstance(matrix, np.ndarray) else 65_536):
        block = matrix[rows] - centre
        yield rows, np.square(block, out=block) if isinstance(block, np.ndarray) else block.squares()


def weighted_variance(values: Any, weights: Array, mean: Array | None = None) -> Array:
    """The variance by column: ddof 1 for equal weights, and free of the weights' scale."""
    p = weights / weights.sum()
    correction = 1 - p @ p
    squares = sum_of_squares(values, p, centre=p @ values if mean is None else mean)
    return squares / correction if correction > 1e-12 else np.zeros_like(squares)


@additive
def sum_of_squares(values: Any, p: Array, *, centre: Array) -> Array:
    """By column, Σ p (value − centre)²."""
    squares = np.add.reduce([p[rows] @ block for rows, block in squared(values, centre)])
    if not isinstance(values, np.ndarray):  # its squares are sums of terms, which cancel in a constant column
        squares[np.abs(squares) < 1e-12 * (values.shift - centre) ** 2 * np.abs(p).sum()] = 0
    return squares


def sort_with_order(values: Array) -> tuple[Array, Array]:
    """The sorted values and their stable argsort.

    NumPy sorts integers several times faster than it argsorts. So each value becomes an integer that sorts as the value
    does, and that integer's last bits are replaced by the value's position.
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


def quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """For each share, the least value that has so much of the weight at or below it."""
    ordered, order = sort_with_order(values)
    totals = weights[order].cumsum()
    return ordered[totals[:-1].searchsorted(shares * totals[-1] * (1 - 1e-12))]


@row_by_row
def row_squares(matrix: Any) -> Array:
    """Each row's sum of squares."""
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->i", matrix, matrix)
    return matrix.squares() @ np.ones(matrix.shape[1])


def sorted_by(*keys: Array) -> Array:
    """The order of the first key, with its ties broken by the next. Values that agree to seven digits are tied."""
    order = np.arange(len(keys[0]))
    for key in reversed(keys):
        order = order[sort_with_order(np.round(key[order] / (np.abs(key).max() or 1), 7))[1]]
    return order


def projected(Z: Any, values: Array) -> Array:
    """Each row of Z along the direction Σ value × row. Negating or reordering the columns does not change it."""
    direction = values @ Z
    direction[np.abs(direction) < 1e-10 * np.abs(values).sum()] = 0  # in symmetric rows it is only round-off
    return Z @ direction


def canonical_order(Z: Any, *first: Array, last: Sequence[Array] = ()) -> Array:
    """An order of the standardised rows Z that does not depend on how the rows or the columns were arranged.

    It sorts by any `first` keys, the last of them foremost, then by the rows' values, and then by the `last` keys.
    """
    squares = row_squares(Z)
    return sorted_by(*reversed(first), squares, projected(Z, squares), *last)


@additive
def gram(matrix: Any, weights: Array, other: Any = None) -> Array:
    """matrixᵀ diag(weights) matrix, or with `other` on the right, and without a copy of either."""
    other = matrix if other is None else other
    if not isinstance(matrix, np.ndarray):
        return matrix.gram(weights, other)
    if not isinstance(other, np.ndarray):
        return other.gram(weights, matrix).T
    if other is matrix and np.min(weights, initial=0) >= 0:
        return stacked_gram([matrix], weights)
    check_square(min(matrix.shape[1], other.shape[1]))
    total = np.zeros((matrix.shape[1], other.shape[1]))
    for rows in chunks(len(matrix), CHUNK):
        total += (matrix[rows].T * weights[rows]) @ other[rows]
    return total


def stacked_gram(blocks: Sequence[Array], weights: Array, factors: Sequence[Array] = ()) -> Array:
    """Bᵀ diag(weights) B, where B is some dense blocks side by side. Rows of weight 0 cost next to nothing.

    `factors` may give each block a multiplier for each row. No weight may be negative, since half the work is saved by
    multiplying with the weights' roots.
    """
    width = sum(block.shape[1] for block in blocks)
    check_square(width)
    total, buffer = np.zeros((width, width)), np.empty(width * min(CHUNK, len(weights)))
    share = 0.4 if width < 100 else 0.9  # if a smaller share of the rows has weight, it pays to gather those
    for rows in chunks(len(weights), CHUNK):
        chunk = weights[rows]
        used = np.flatnonzero(chunk) if np.count_nonzero(chunk != 0) < share * len(chunk) else slice(None)
        root, first = np.sqrt(chunk[used]), 0
        work = buffer[: width * len(root)].reshape(width, len(root))
        for index, block in enumerate(blocks):
            factor = root * factors[index][rows][used] if factors else root
            np.multiply(block[rows].T[:, used], factor, out=work[first : first + block.shape[1]])
            first += block.shape[1]
        total += work @ work.T
    return total
