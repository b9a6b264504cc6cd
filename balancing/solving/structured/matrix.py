"""A tall matrix, kept as the blocks of columns that the problem declared, so that no large one is copied."""

import math
from collections.abc import Sequence
from functools import cached_property, singledispatch
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from balancing.solving.structured.bands import Banded, rows_of
from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array, frozen, is_repeated, is_same, stacked_gram
from balancing.support.bases import Codes
from balancing.support.coded import Coded
from balancing.support.limits import check_square
from balancing.support.memory import remembered, totals

SMALL = 1_000_000  # cells, below which one copy costs less than looping over blocks
SAMPLE = 32_768  # rows, which are enough to tell the size of a dense column
WIDE = 100  # columns, from which a Gram matrix costs far more than the rest of a step


class EqualRows:
    """Groups of equal rows. `numbers` has the cell of each row, and `examples` has one row of each cell."""

    def __init__(self, numbers: Array, examples: Array):
        self.numbers, self.examples = numbers, examples
        self.counts = np.bincount(numbers)

    def sum(self, values: Values) -> Array:
        return np.bincount(self.numbers, values) if np.ndim(values) else self.counts * values

    def mean(self, values: Values) -> Values:
        return self.sum(values) / self.counts if np.ndim(values) else values


class Matrix:
    """The columns of several blocks side by side, each times its scale."""

    blocks: Sequence[Array] = ()  # a coded or a banded matrix has no dense ones

    def __init__(self, blocks: Sequence[Array], scale: Array, magnitudes: Array | None = None):
        self.rows = len(blocks[0])
        self.scale, self._declared, self._magnitudes = scale, blocks, magnitudes
        self.blocks = [block.T for block in blocks]  # one row here is one column of the matrix
        # Fresh memory is slow to touch, so a few long blocks of contiguous columns stay where they are.
        is_ready = self.rows > 4096 and len(blocks) <= 3 and all(block.strides[0] <= 8 for block in blocks)
        is_ready |= len(blocks) == 1 and blocks[0].flags.f_contiguous
        if self.rows * len(scale) <= SMALL and not is_ready:
            self.blocks = [np.concatenate(self.blocks, out=np.empty((len(scale), self.rows)))]
        ends = np.cumsum([len(block) for block in self.blocks])
        self.spans = [slice(end - len(block), end) for end, block in zip(ends, self.blocks, strict=True)]
        self._last: tuple[Array, Array, Array] | None = None  # weights, their Gram matrix, and its largest diagonal

    def times(self, y: Array) -> Array:
        """matrix @ y"""
        y = y * self.scale
        parts = [
            y[span] @ block[:, :1] if is_repeated(block.T) else y[span] @ block
            for span, block in zip(self.spans, self.blocks, strict=True)
        ]
        parts.sort(key=len)
        total = parts.pop()
        for part in parts:
            total += part
        return total if len(total) == self.rows else np.full(self.rows, total[0])

    def totals(self, weights: Array) -> Array:
        """weights @ matrix"""
        parts = [
            block[:, 0] * weights.sum() if is_repeated(block.T) else totals(weights, block.T) for block in self.blocks
        ]
        return np.concatenate(parts) * self.scale

    def gram(self, weights: Array) -> Array:
        """matrixᵀ diag(weights) matrix, for weights that are not negative. Rows of weight 0 cost no time.

        Where few weights changed, as when rows reach a bound, a wide matrix updates its last result.
        """
        if len(self.scale) < WIDE:
            return self._gram(weights)
        if self._last is not None:
            old, total, peak = self._last
            change = weights - old
            if np.count_nonzero(change) < 0.7 * np.count_nonzero(weights):
                for sign, combine in ((1, np.add), (-1, np.subtract)):
                    part = np.maximum(sign * change, 0)
                    if part.any():
                        total = combine(total, self._gram(part))
                        peak = np.maximum(peak, total.diagonal())
                if (total.diagonal() >= 0.01 * peak).all():  # or else cancellation has cost too many digits
                    self._last = weights.copy(), frozen(total), peak
                    return total
        total = frozen(self._gram(weights))
        self._last = weights.copy(), total, total.diagonal()
        return total

    def _gram(self, weights: Array) -> Array:
        total = stacked_gram([block.T for block in self.blocks], weights)
        total *= np.outer(self.scale, self.scale)
        return total

    def rough_gram(self, weights: Array) -> "Array | ImplicitGram":
        """The Gram matrix, or where possible only the means to multiply by it."""
        return ImplicitGram(self, weights) if len(self.blocks) == 1 else self.gram(weights)

    def gram_diagonal(self, weights: Array) -> Array:
        """The Gram matrix's diagonal. For dense columns it is an estimate, as if the weights were equal."""
        return self.magnitudes() ** 2 * weights.sum()

    @cached_property
    def single(self) -> Array:
        """The only block, in single precision. In extreme units that overflows, and `System` turns to Cholesky."""
        return self.blocks[0].astype(np.float32)

    def equal_rows(self) -> EqualRows | None:
        """The cells of equal rows. None unless there are far fewer cells than rows."""
        return None

    def summed(self, losses: Sequence[Any], mass: Sequence[float]) -> Any:
        """Some losses on such matrices as one, if each pass over the rows is costly to start. Otherwise None."""
        return None

    def magnitudes(self) -> Array:
        """Each column's root mean square; of a large matrix, roughly."""
        if self._magnitudes is None:
            self._magnitudes = self._sizes() * np.abs(self.scale)
        return self._magnitudes

    def _sizes(self) -> Array:
        return np.concatenate([remembered(_root_mean_squares, block) for block in self._declared])

    def take(self, rows: Array) -> "Matrix":
        """A copy of some rows."""
        whole = np.empty((len(self.scale), len(rows)))
        for span, block in zip(self.spans, self.blocks, strict=True):
            for column, out in zip(block, whole[span], strict=True):
                out[:] = column[rows]
        return Matrix([whole.T], self.scale)

    def columns(self, chosen: Array) -> "Matrix":
        """A copy of some columns."""
        whole = np.empty((len(chosen), self.rows))
        for span, block in zip(self.spans, self.blocks, strict=True):
            for index in np.flatnonzero((span.start <= chosen) & (chosen < span.stop)):
                whole[index] = block[chosen[index] - span.start]
        return Matrix([whole.T], self.scale[chosen], self.magnitudes()[chosen])


class ImplicitGram:
    """A Gram matrix that is known by its products, in single precision. Dozens of them cost less than forming it."""

    def __init__(self, matrix: Matrix, weights: Array):
        self._matrix, self._weights, self._unit = matrix, weights, weights.max() or 1.0
        self._single = (weights / self._unit).astype(np.float32)

    def __matmul__(self, d: Array) -> Array:
        rows, sizes = self._matrix.single, self._matrix.scale
        d = d * sizes
        unit = np.abs(d).max() or 1.0
        return rows @ (self._single * ((d / unit).astype(np.float32) @ rows)) * (sizes * (unit * self._unit))

    def diagonal(self) -> Array:
        return self._matrix.gram_diagonal(self._weights)

    def toarray(self) -> Array:
        return self._matrix.gram(self._weights)


class CodedMatrix(Matrix):
    """A `Matrix` in which some block is coded or sparse."""

    def __init__(self, whole: Coded, scale: Array, magnitudes: Array | None = None):
        self.whole, self.scale, self.rows, self._magnitudes = whole, scale, len(whole), magnitudes

    def times(self, y: Array) -> Array:
        return self.whole.times(y * self.scale)

    def totals(self, weights: Array) -> Array:
        return self.whole.totals(weights) * self.scale

    def gram(self, weights: Array) -> Array:
        return self._scaled.gram(weights)

    def gram_diagonal(self, weights: Array) -> Array:
        return np.abs(self._squares.totals(weights)) * self.scale**2

    @cached_property
    def _squares(self) -> Coded:
        return self.whole.squares()

    @cached_property
    def _scaled(self) -> Coded:
        return self.whole * self.scale

    def equal_rows(self) -> EqualRows | None:
        bases = [part.basis for part in self.whole.parts]
        if not (bases and all(isinstance(each, Codes) and each.values is None for each in bases)):
            return None
        count = math.prod(each.width for each in bases)
        if count > 2 * self.rows:
            return None
        cells = np.ravel_multi_index([each.codes for each in bases], [each.width for each in bases], mode="wrap")
        examples = np.full(count, -1)
        examples[cells] = np.arange(self.rows)
        is_held = examples >= 0
        if 3 * np.count_nonzero(is_held) > self.rows:
            return None
        return EqualRows((np.cumsum(is_held) - 1).take(cells, mode="wrap"), examples[is_held])

    def _sizes(self) -> Array:
        squares = np.zeros(len(self.scale))
        for part in self.whole.parts:  # a rare level may not be among the first rows
            rows = min(self.rows, SAMPLE) if isinstance(part.basis, np.ndarray) else self.rows
            alone = Coded(self.rows, (part,), np.zeros(len(squares)))[:rows]
            squares += alone.squares().totals(np.broadcast_to(1 / rows, rows))
        return np.sqrt(squares + self.whole.shift**2)

    def take(self, rows: Array) -> Matrix:
        return CodedMatrix(self.whole[rows], self.scale)

    def columns(self, chosen: Array) -> Matrix:
        return CodedMatrix(self.whole[:, chosen], self.scale[chosen], self.magnitudes()[chosen])


class Segment(NamedTuple):
    """Some consecutive rows of a matrix, which hold `features @ table`. The table is sparse."""

    rows: slice
    features: Matrix
    table: Any

    @classmethod
    def of(cls, blocks: Sequence[Any], rows: slice) -> "Segment":
        """These rows of some blocks side by side. Features that several blocks hold are kept once."""
        distinct: list[Any] = []
        sources: list[int] = []  # for each column of the blocks, the feature that it is a multiple of
        multipliers: list[float] = []
        for block in blocks:
            features, multiplier = rows_of(block, rows)
            index = next((k for k, each in enumerate(distinct) if is_same(each, features)), len(distinct))
            if index == len(distinct):
                distinct.append(features)
            first = sum(each.shape[1] for each in distinct[:index])
            sources += range(first, first + block.shape[1])
            multipliers += [multiplier] * block.shape[1]
        table = sparse.csc_array((multipliers, (sources, range(len(sources)))))
        return cls(rows, matrix_of(distinct, np.ones(table.shape[0])), table)


class BandedMatrix(Matrix):
    """A `Matrix` in which some block is `Banded`. The work is done arm by arm, on each arm's own features."""

    def __init__(self, rows: int, segments: Sequence[Segment], scale: Array):
        self.rows, self.segments, self.scale, self._magnitudes = rows, segments, scale, None

    def times(self, y: Array) -> Array:
        found = np.zeros(self.rows)
        for rows, features, table in self.segments:
            found[rows] = features.times(table @ (y * self.scale))
        return found

    def totals(self, weights: Array) -> Array:
        return sum(features.totals(weights[rows]) @ table for rows, features, table in self.segments) * self.scale

    def gram(self, weights: Array) -> Array:
        check_square(len(self.scale))
        total = np.zeros((len(self.scale), len(self.scale)))
        for rows, features, table in self.segments:
            scaled = (table @ sparse.diags_array(self.scale)).T
            total += scaled @ (scaled @ features.gram(weights[rows])).T
        return total

    def gram_diagonal(self, weights: Array) -> Array:
        parts = (features.gram_diagonal(weights[rows]) @ table**2 for rows, features, table in self.segments)
        return sum(parts) * self.scale**2

    def _sizes(self) -> Array:
        squares = np.zeros(len(self.scale))
        for _, features, table in self.segments:
            squares += features.rows * (features.magnitudes() @ table) ** 2  # each column comes from one feature
        return np.sqrt(squares / self.rows)

    def take(self, rows: Array) -> Matrix:
        """A copy of some rows, which must be in order."""
        segments = []
        for own, features, table in self.segments:
            start, stop = np.searchsorted(rows, [own.start, own.stop])
            if start < stop:
                segments.append(Segment(slice(start, stop), features.take(rows[start:stop] - own.start), table))
        return BandedMatrix(len(rows), segments, self.scale)

    def columns(self, chosen: Array) -> Matrix:
        segments = []
        for rows, features, table in self.segments:
            used = np.unique(table[:, chosen].indices)
            segments.append(Segment(rows, features.columns(used), table[:, chosen][used]))
        return BandedMatrix(self.rows, segments, self.scale[chosen])


def matrix_of(blocks: Sequence[Any], scale: Array) -> Matrix:
    """The blocks side by side, each column times its scale."""
    for block in blocks:
        if not isinstance(block, np.ndarray):
            return matrix_with(block, blocks, scale)
    return Matrix(blocks, scale)


@singledispatch
def matrix_with(lean: Any, blocks: Sequence[Any], scale: Array) -> Matrix:
    """`matrix_of`, where one of the blocks is not stored cell by cell. Its type chooses the kind of matrix."""
    bands = [band for block in blocks if isinstance(block, Banded) for band in block.bands]
    if bands:
        size = len(blocks[0])
        edges = sorted({0, size, *(band.rows.start for band in bands), *(band.rows.stop for band in bands)})
        return BandedMatrix(size, [Segment.of(blocks, slice(*ends)) for ends in pairwise(edges)], scale)
    return CodedMatrix(Coded.beside(blocks), scale)


def _root_mean_squares(block: Array) -> Array:
    if is_repeated(block):
        return np.abs(block[0])
    head = block[:SAMPLE]
    squares = np.einsum("ij,ij->j", head, head) / len(head)
    for column in np.flatnonzero(squares == 0):
        squares[column] = block[:, column] @ block[:, column] / len(block)
    return np.sqrt(squares)
