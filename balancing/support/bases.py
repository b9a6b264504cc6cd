"""The parts of a coded matrix, and the arithmetic on their bases.

A part is a tall *basis*, with a row for each row of data, times a small *table*. A basis is a NumPy array, a sparse
array, or a factor's `Codes`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from balancing.support.arrays import Array, as_slice, chunks, gram, is_same

Basis: TypeAlias = Any
CHUNK = 200_000  # cells of a work buffer, which should stay in cache
RUN = 16_384  # rows that `sum_by` adds one by one


@dataclass(frozen=True, eq=False)
class Codes:
    """A matrix with one entry in each row, in the column that the row's code names. It is 1, or the row's value."""

    codes: Array
    width: int
    values: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.width

    def __getitem__(self, rows: slice | Array) -> "Codes":
        return Codes(self.codes[rows], self.width, None if self.values is None else self.values[rows])

    def __matmul__(self, other: Array) -> Array:
        return self.weigh(other.take(self.codes, axis=0, mode="wrap").T).T  # the default mode checks each code

    def weigh(self, weights: Array) -> Array:
        """Each row's weight times its entry."""
        return weights if self.values is None else weights * self.values

    def to_sparse(self, weights: Array | None = None) -> Any:
        """The matrix as a sparse array, with each row times its weight."""
        entries = self.weigh(np.ones(len(self.codes)) if weights is None else weights)
        return sparse.csr_array((entries, self.codes, np.arange(len(self.codes) + 1)), self.shape)


@dataclass(frozen=True, eq=False)
class Part:
    """`basis @ table` is added to the given columns. The table is sparse, and None stands for the identity."""

    basis: Basis
    table: Any
    columns: Array

    def to_basis(self, values: Array) -> Array:
        """table @ values"""
        return values if self.table is None else self.table @ values

    def from_basis(self, values: Any) -> Any:
        """tableᵀ @ values"""
        return values if self.table is None else self._transposed @ values

    @cached_property
    def _transposed(self) -> Any:
        return self.table.T

    def shares_codes(self, other: "Part") -> bool:
        return isinstance(self.basis, Codes) and self.basis.codes is getattr(other.basis, "codes", None)

    def entry_pairs(self, other: "Part", is_used: Array) -> tuple[Array, tuple[Array, Array], Array]:
        """For two parts on the same codes: every pair of an entry from each table, in the row of one code.

        Returns each pair's code, its two columns in the coded matrices, and its product. Codes that are not used are
        skipped.
        """
        left, right = self.table, other.table
        widths = np.diff(right.indptr)
        counts = np.diff(left.indptr) * widths * is_used
        codes = np.repeat(np.arange(len(counts)), counts)
        first, second = np.divmod(np.arange(len(codes)) - (np.cumsum(counts) - counts)[codes], widths[codes])
        first, second = first + left.indptr[codes], second + right.indptr[codes]
        indices = self.columns[left.indices[first]], other.columns[right.indices[second]]
        return codes, indices, left.data[first] * right.data[second]

    def chosen(self, indices: Array) -> "Part":
        """This part within a new matrix. For each new column, `indices` has its position in this part, or −1."""
        columns = np.flatnonzero(indices >= 0)
        own = as_slice(indices[columns])
        if self.table is None:
            return Part(self.basis[:, own], None, columns)
        return Part(self.basis, self.table[:, own], columns)

    def times(self, scale: Array) -> "Part":
        """This part with each column times its scale. `scale` has an entry for every column of the coded matrix."""
        if self.table is None:
            return Part(self.basis, sparse.diags_array(scale[self.columns], format="csr"), self.columns)
        table = self.table.copy()
        table.data *= scale[self.columns[table.indices]]
        return Part(self.basis, table, self.columns)


def stored(basis: Basis) -> Any:
    """A basis as an array that NumPy or SciPy knows."""
    return basis.to_sparse() if isinstance(basis, Codes) else basis


def dense(matrix: Any) -> Array:
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


def sum_by(codes: Array, weights: Array, width: int) -> Array:
    """The sum of the weights for each code: np.bincount, but faster and with less round-off.

    Adding row by row loses digits, and collinear levels would then seem independent. So the rows are added in runs, and
    the sums are adjusted to agree with the weights' total.
    """
    sums, weights = np.zeros(width), np.asarray(weights, dtype=float)
    for rows in chunks(len(codes), max(RUN, 16 * width)):
        part = np.zeros(width) if rows.start else sums
        np.add.at(part, codes[rows], weights[rows])
        if rows.start:
            sums += part
    if 16 * width < len(codes):
        size = np.abs(sums).sum()
        if 0 < size < np.inf:
            sums += (weights.sum() - sums.sum()) / size * np.abs(sums)
    return sums


def totals(weights: Any, basis: Basis) -> Array:
    """weights @ basis, for a vector, or for a dense or sparse matrix with a set of weights in each row."""
    if isinstance(basis, Codes) and weights.ndim == 1:
        return sum_by(basis.codes, basis.weigh(weights), basis.width)
    return dense(weights @ stored(basis))


def scaled(basis: Basis, factor: Array) -> Basis:
    """The basis with each row times its factor."""
    if isinstance(basis, Codes):
        return replace(basis, values=basis.weigh(factor))
    return sparse.diags_array(factor) @ basis if sparse.issparse(basis) else basis * factor[:, None]


def mapped(basis: Basis, function: Callable[[Any], Any]) -> Basis:
    """The basis with a function applied to each entry. The function must leave 0 and 1 as they are."""
    if isinstance(basis, Codes):
        return basis if basis.values is None else replace(basis, values=function(basis.values))
    return function(basis)


def are_same(first: Basis, second: Basis) -> bool:
    if isinstance(first, Codes) and isinstance(second, Codes):
        return is_same(first.codes, second.codes) and are_same(first.values, second.values)
    if sparse.issparse(first) and sparse.issparse(second):
        return first is second or (first.shape == second.shape and not (first != second).nnz)
    return first is second or is_same(first, second)


def cross(left: Basis, right: Basis, weights: Array) -> Any:
    """leftᵀ diag(weights) right. For two factors, this is their weighted cross table."""
    if isinstance(left, Codes) and isinstance(right, Codes):
        weights = left.weigh(right.weigh(weights))
        cells = left.codes * right.width
        cells += right.codes
        return sum_by(cells, weights, left.width * right.width).reshape(left.width, right.width)
    if isinstance(left, np.ndarray):
        return gram(left, weights, right) if isinstance(right, np.ndarray) else cross(right, left, weights).T
    weighted = (left.to_sparse(weights) if isinstance(left, Codes) else scaled(left, weights)).T
    if isinstance(right, np.ndarray):  # SciPy would first copy the whole into the order of rows
        return np.column_stack([weighted @ column for column in right.T])
    return weighted @ stored(right)


def paired(left: Basis, middle: Array, right: Basis) -> Array:
    """The diagonal of  left @ middle @ rightᵀ."""
    if isinstance(left, Codes) and isinstance(right, Codes):
        return left.weigh(right.weigh(middle[left.codes, right.codes]))
    if isinstance(right, Codes) or (sparse.issparse(right) and isinstance(left, np.ndarray)):
        return paired(right, middle.T, left)
    found, middle = np.empty(left.shape[0]), np.ascontiguousarray(middle)
    for rows in chunks(len(found), max(256, CHUNK // middle.shape[1])):
        np.einsum("ij,ij->i", left[rows] @ middle, dense(right[rows]), out=found[rows])
    return found
