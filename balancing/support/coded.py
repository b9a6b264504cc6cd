"""A matrix that keeps each factor as one code for each row, and not as a column for each level.

A product with it is then a look-up, its totals are counts, and its Gram matrix is made of cross tables.

The matrix is a sum of parts, each a tall basis times a small table, plus a `shift` that is added to every row. A
factor's table scales its levels, and the shift centres them. Any operation that is not listed here works on the dense
matrix.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from balancing.support import bases
from balancing.support.arrays import Array, Lean, as_slice, cells, chunks, is_repeated, is_same
from balancing.support.bases import Codes, Part, dense
from balancing.support.internals import shared
from balancing.support.limits import MAX_TERMS, check_matrix, check_square

ADVICE = "arm.X, general solvers and some methods need a column for each level. Group the levels, or use Entropy()."


@dataclass(frozen=True, eq=False, repr=False)
class Coded(Lean):
    """Slices, sums and products with vectors are written as for an array, and give coded matrices again."""

    rows: int
    parts: tuple[Part, ...]
    shift: Array
    is_frozen: bool = False

    @classmethod
    def of(cls, matrix: Any) -> "Coded":
        """Any matrix as a coded one. Nothing is copied, unless it is sparse in another format than CSR."""
        if isinstance(matrix, Coded):
            return matrix
        rows, width = matrix.shape
        if is_repeated(matrix):
            return cls(rows, (), matrix[0])
        basis = sparse.csr_array(matrix, dtype=float) if sparse.issparse(matrix) else np.asarray(matrix)
        return cls(rows, (Part(basis, None, np.arange(width)),), np.zeros(width))

    @classmethod
    def beside(cls, matrices: Sequence[Any]) -> "Coded":
        """The matrices side by side, as np.hstack puts them."""
        blocks = [cls.of(matrix) for matrix in matrices]
        starts = itertools.accumulate((block.shape[1] for block in blocks), initial=0)
        pairs = zip(blocks, starts, strict=False)
        parts = (Part(part.basis, part.table, part.columns + start) for block, start in pairs for part in block.parts)
        return cls(blocks[0].rows, tuple(parts), np.concatenate([block.shift for block in blocks]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, len(self.shift)

    @property
    def T(self) -> "Transposed":
        return Transposed(self, self.is_frozen)

    def toarray(self) -> Array:
        check_matrix("Expanding the factors", *self.shape, ADVICE, MAX_TERMS + 1)
        whole = np.empty(self.shape, order="F")
        whole[:] = self.shift
        for part in self.parts:
            block = bases.stored(part.basis) if part.table is None else bases.stored(part.basis) @ part.table
            if sparse.issparse(block):
                found = block.tocoo()
                np.add.at(whole, (found.row, part.columns[found.col]), found.data)
            else:
                whole[:, as_slice(part.columns)] += block
        return whole

    def __getitem__(self, key: Any) -> Any:
        rows: Any
        columns: Any
        rows, columns = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
        if not (_is_index(rows) and _is_index(columns)) or (np.ndim(rows) and np.ndim(columns)):
            return self.toarray()[key]
        if isinstance(rows, int | np.integer):
            return self._rows(np.array([rows])).toarray()[0, columns]
        chosen = self._rows(rows)
        if chosen is not self:
            return chosen[:, columns]
        if isinstance(columns, int | np.integer):
            return self._column(range(self.shape[1])[columns])
        return self if isinstance(columns, slice) and columns == slice(None) else self._columns(columns)

    def _rows(self, rows: Any) -> "Coded":
        if isinstance(rows, slice):
            count = len(range(self.rows)[rows])
            if rows.step is None and count == self.rows:
                return self
        else:
            rows = np.flatnonzero(rows) if np.asarray(rows).dtype == bool else np.asarray(rows, dtype=int)
            count = len(rows)
        return replace(self, rows=count, parts=tuple(replace(part, basis=part.basis[rows]) for part in self.parts))

    def _columns(self, columns: Any) -> "Coded":
        chosen, parts = np.arange(self.shape[1])[columns], []
        for part in self.parts:
            indices = np.full(self.shape[1], -1)
            indices[part.columns] = np.arange(len(part.columns))
            if (indices[chosen] >= 0).any():
                parts.append(part.chosen(indices[chosen]))
        return replace(self, parts=tuple(parts), shift=self.shift[chosen])

    def _column(self, index: int) -> Array:
        found = np.full(self.rows, self.shift[index])
        for part in self.parts:
            own = part.columns == index
            if own.any():
                is_plain = part.table is None and isinstance(part.basis, np.ndarray)
                found += part.basis[:, own.argmax()] if is_plain else part.basis @ part.to_basis(1.0 * own)
        return found

    def times(self, other: Array) -> Array:
        """self @ other"""
        total, shift = None, self.shift @ other
        for part in self.parts:
            own = part.to_basis(other[part.columns])
            if total is None and isinstance(part.basis, Codes) and part.basis.values is None:
                own, shift = own + shift, 0 * shift  # saves a pass
            product = part.basis @ own
            total = product if total is None else np.add(total, product, out=total)
        if total is None:
            return np.full((self.rows, *other.shape[1:]), shift)
        return np.add(total, shift, out=total) if np.any(shift) else total

    def totals(self, weights: Any) -> Array:
        """weights @ self"""
        return self._totals(weights, [bases.totals(weights, part.basis) for part in self.parts])

    def _totals(self, weights: Any, sums: list[Array]) -> Array:
        """weights @ self, given the `sums` of the weights over each part's basis."""
        found = np.multiply.outer(weights.sum(axis=-1), self.shift)
        for part, each in zip(self.parts, sums, strict=True):
            found[..., as_slice(part.columns)] += part.from_basis(each.T).T
        return found

    def gram(self, weights: Array, other: Any = None) -> Array:
        """selfᵀ diag(weights) other, and by default with itself."""
        other = self if other is None else Coded.of(other)
        check_square(min(self.shape[1], other.shape[1]))
        sums = [bases.totals(weights, part.basis) for part in self.parts]
        own = self._totals(weights, sums)
        others = own if other is self else other.totals(weights)
        # First every product that involves a shift, and then those of two parts.
        total = np.column_stack([self.shift, own - weights.sum() * self.shift]) @ np.array([others, other.shift])
        for left, right, is_twice in self._pairs(other):
            if left.shares_codes(right):  # their cross table is a diagonal
                counts = sums[self.parts.index(left)]
                if right.basis.values is not None:
                    counts = bases.totals(weights * right.basis.values, left.basis)
                codes, indices, products = left.entry_pairs(right, counts != 0)
                entries = products * counts[codes]
                np.add.at(total, indices, entries)
                if is_twice:
                    np.add.at(total, indices[::-1], entries)
                continue
            block = dense(left.from_basis(right.from_basis(bases.cross(right.basis, left.basis, weights)).T))
            total[cells(left.columns, right.columns)] += block
            if is_twice:
                total[cells(right.columns, left.columns)] += block.T
        return total

    def paired(self, middle: Array, other: "Coded") -> Array:
        """The diagonal of  self @ middle @ otherᵀ."""
        found = self.times(middle @ other.shift)
        if self.shift.any():
            found += replace(other, shift=0 * other.shift).times(self.shift @ middle)
        for left, right, is_twice in self._pairs(other):
            if left.shares_codes(right):
                basis = left.basis
                codes, indices, products = left.entry_pairs(right, np.bincount(basis.codes, minlength=basis.width) > 0)
                entries = middle[indices] + middle[indices[::-1]] if is_twice else middle[indices]
                found += right.basis.weigh(basis @ bases.sum_by(codes, products * entries, basis.width))
                continue
            block = middle[cells(left.columns, right.columns)]
            block = block + middle[cells(right.columns, left.columns)].T if is_twice else block
            found += bases.paired(right.basis, right.to_basis(left.to_basis(block).T), left.basis)
        return found

    def _pairs(self, other: "Coded") -> Iterator[tuple[Part, Part, bool]]:
        """Each pair of a part from each matrix, and whether it also stands for its mirror image."""
        is_symmetric = other is self
        for (a, left), (b, right) in itertools.product(enumerate(self.parts), enumerate(other.parts)):
            if a <= b or not is_symmetric:
                yield left, right, is_symmetric and a < b

    def squares(self) -> "Coded":
        """The matrix of each entry's square. No two parts may add to the same entry."""
        parts = []
        for part in self.parts:
            basis = bases.mapped(part.basis, lambda values: values * values)
            square = Part(basis, None if part.table is None else part.table * part.table, part.columns)
            if self.shift[part.columns].any():
                linear = part.times(2 * self.shift)
                if basis is part.basis:
                    square = Part(basis, square.table + linear.table, part.columns)
                else:
                    parts.append(linear)
            parts.append(square)
        return Coded(self.rows, tuple(parts), self.shift**2)

    def bound(self) -> "Coded":
        """A matrix whose entries are at least this one's absolute values, and not much more."""
        parts = (
            Part(bases.mapped(p.basis, abs), None if p.table is None else abs(p.table), p.columns) for p in self.parts
        )
        return Coded(self.rows, tuple(parts), np.abs(self.shift))

    def equals(self, other: Any) -> bool:
        if isinstance(other, Coded) and len(self.parts) == len(other.parts) and is_same(self.shift, other.shift):
            pairs = itertools.product(zip(self.parts, other.parts, strict=True), ("columns", "table", "basis"))
            if all(bases.are_same(getattr(a, name), getattr(b, name)) for (a, b), name in pairs):
                return True
        spans = [slice(8), *chunks(self.rows, max(1, 1_000_000 // self.shape[1]))]
        return all(np.array_equal(self[rows], other[rows]) for rows in spans)

    def operate(self, ufunc: np.ufunc, other: Any, is_first: bool) -> Any:
        if isinstance(other, cp.Expression):
            return _with_expression(self, ufunc, other, is_first)
        if ufunc is np.matmul:
            is_plain = isinstance(other, np.ndarray) and other.ndim in (1, 2)
            if is_plain and (other.shape[0] == self.shape[1] if is_first else other.shape[-1] == self.rows):
                return self.times(other) if is_first else self.totals(other)
        elif ufunc is np.add and np.shape(other) == self.shape:
            other = Coded.of(other)
            return Coded(self.rows, self.parts + other.parts, self.shift + other.shift)
        elif ufunc is np.multiply and np.shape(other) == (self.rows, 1) != (1, 1):
            return self._scaled(np.ravel(other))
        elif np.shape(other) in ((), (1, 1), self.shift.shape, (1, len(self.shift))):
            by_column = np.broadcast_to(np.ravel(other), self.shift.shape)
            if ufunc is np.add or (ufunc is np.subtract and is_first):
                return Coded(self.rows, self.parts, ufunc(self.shift, by_column))
            if ufunc is np.multiply or (ufunc is np.divide and is_first):
                scale = ufunc(1.0, by_column)
                return Coded(self.rows, tuple(part.times(scale) for part in self.parts), self.shift * scale)
        return NotImplemented

    def placed(self, rows: Array, size: int, factor: Array | float = 1.0) -> "Coded":
        """A matrix of `size` rows that has this one's at the indices `rows`, each times its factor, and 0 elsewhere."""
        sources, factors = np.zeros(size, dtype=int), np.zeros(size)
        sources[rows], factors[rows] = np.arange(self.rows), factor
        return self[sources] * factors[:, None]

    def summed(self, weights: Any, loadings: Any) -> "Coded":
        """weights @ self @ loadings, for two sparse matrices. The sums of codes stay sparse."""
        parts, loadings = [], sparse.csr_array(loadings)
        every = [(weights @ bases.stored(part.basis), part.table, loadings[part.columns]) for part in self.parts]
        every.append((weights.sum(axis=1)[:, None], None, sparse.csr_array(self.shift[None] @ loadings)))
        for basis, table, onward in every:
            table = onward if table is None else table @ onward
            basis = sparse.csr_array(basis) if sparse.issparse(basis) else basis
            columns = np.unique(table.indices)
            if len(columns):
                parts.append(Part(basis, table[:, columns], columns))
        return Coded(weights.shape[0], tuple(parts), np.zeros(loadings.shape[1]))

    def _scaled(self, factor: Array) -> "Coded":
        """Each row times its factor."""
        parts = [replace(part, basis=bases.scaled(part.basis, factor)) for part in self.parts]
        shifted = np.flatnonzero(self.shift)
        if len(shifted):
            parts.append(Part(factor[:, None], sparse.csr_array(self.shift[None, shifted]), shifted))
        return Coded(self.rows, tuple(parts), 0 * self.shift)


@dataclass(frozen=True, eq=False, repr=False)
class Transposed(Lean):
    matrix: Coded
    is_frozen: bool

    @property
    def T(self) -> Coded:
        return self.matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.T.shape[::-1]

    def toarray(self) -> Array:
        return self.T.toarray().T

    def __getitem__(self, key: Any) -> Any:
        return self.T[key[::-1] if isinstance(key, tuple) else (slice(None), key)].T

    def equals(self, other: Any) -> bool:
        return self.T.equals(other.T)

    def operate(self, ufunc: np.ufunc, other: Any, is_first: bool) -> Any:
        if isinstance(other, cp.Expression):
            return _with_expression(self, ufunc, other, is_first)
        if ufunc is np.matmul:
            found = self.T.operate(ufunc, np.transpose(other), not is_first)
        else:
            found = self.T.operate(ufunc, other.T if isinstance(other, Lean) else np.atleast_2d(other).T, is_first)
        return found if found is NotImplemented else found.T


def _with_expression(matrix: Lean, ufunc: np.ufunc, expr: cp.Expression, is_first: bool) -> Any:
    if ufunc is not np.matmul:
        return NotImplemented
    return shared(matrix) @ expr if is_first else expr @ shared(matrix)


def _is_index(key: Any) -> bool:
    return isinstance(key, int | np.integer | slice) or np.ndim(key) == 1
