"""A tall matrix kept as the blocks that the problem declared, so that none is copied."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from balancing.support.arrays import Array, chunks, frozen
from balancing.support.coded import Coded
from balancing.support.limits import check_square

SMALL = 1_000_000  # cells, below which one copy costs less than looping over blocks
CHUNK = 50_000  # cells of a Gram matrix's work buffer, which should stay in cache
WIDE = 100  # columns, from which a Gram matrix costs far more than the rest of a step


class Matrix:
    """The columns of several blocks side by side, each times its scale."""

    def __init__(self, blocks: Sequence[Array], scale: Array):
        self.rows = len(blocks[0])
        self.scale = scale
        self.blocks = [block.T for block in blocks]  # one row here is one column of the matrix
        # Fresh memory is slow to touch, so a few long blocks of contiguous columns stay where they are.
        is_ready = self.rows > 4096 and len(blocks) <= 3 and all(block.strides[0] <= 8 for block in blocks)
        if self.rows * len(scale) <= SMALL and not is_ready and not (len(blocks) == 1 and blocks[0].flags.f_contiguous):
            self.blocks = [np.concatenate(self.blocks, out=np.empty((len(scale), self.rows)))]
        ends = np.cumsum([len(block) for block in self.blocks])
        self.spans = [slice(end - len(block), end) for end, block in zip(ends, self.blocks, strict=True)]
        self._last: tuple[Array, Array, Array] | None = None  # weights, their Gram matrix, and its largest diagonal

    def times(self, y: Array) -> Array:
        """matrix @ y"""
        y = y * self.scale
        parts = [
            y[span] @ block[:, :1] if _is_repeated(block) else y[span] @ block
            for span, block in zip(self.spans, self.blocks, strict=True)
        ]
        parts.sort(key=len)
        total = parts.pop()
        for part in parts:
            total += part
        return total if len(total) == self.rows else np.full(self.rows, total[0])

    def totals(self, weights: Array) -> Array:
        """weights @ matrix"""
        parts = [block[:, 0] * weights.sum() if _is_repeated(block) else block @ weights for block in self.blocks]
        return np.concatenate(parts) * self.scale

    def gram(self, weights: Array) -> Array:
        """matrixᵀ diag(weights) matrix, for weights that are not negative. Rows of weight 0 are free.

        Where few weights changed, as when rows reach a bound, a wide matrix updates its last result.
        """
        if len(self.scale) < WIDE:
            return self._gram(weights)
        if self._last is not None:
            old, total, peak = self._last
            change = weights - old
            if np.count_nonzero(change) < 0.7 * np.count_nonzero(weights):
                for sign, combine in ((1, np.add), (-1, np.subtract)):
                    if (part := np.maximum(sign * change, 0)).any():
                        total = combine(total, self._gram(part))
                        peak = np.maximum(peak, total.diagonal())
                if (total.diagonal() >= 0.01 * peak).all():  # or else cancellation has cost too many digits
                    self._last = weights.copy(), frozen(total), peak
                    return total
        total = frozen(self._gram(weights))
        self._last = weights.copy(), total, total.diagonal()
        return total

    def rough_gram(self, weights: Array) -> Array:
        """In single precision, which takes half the time. A little more on the diagonal covers its round-off."""
        unit = weights.max() or 1.0
        total = self._gram(weights / unit, np.float32)
        total *= unit
        total.flat[:: len(total) + 1] *= 1 + 1e-5
        return total if np.isfinite(total.diagonal().sum()) and total.diagonal().all() else self.gram(weights)

    def _gram(self, weights: Array, dtype: type = float) -> Array:
        check_square(width := len(self.scale))
        step = max(CHUNK // width, 2048)
        sparse = 0.4 if width < WIDE else 0.9  # the share of rows below which it pays to gather them
        total = np.zeros((width, width))
        buffer = np.empty(width * min(step, self.rows), dtype)
        for rows in chunks(self.rows, step):
            chunk = weights[rows]
            positive = chunk > 0
            used = np.flatnonzero(positive) if np.count_nonzero(positive) < sparse * len(chunk) else None
            root = np.sqrt(chunk if used is None else chunk[used])
            work = buffer[: width * len(root)].reshape(width, len(root))
            for span, block in zip(self.spans, self.blocks, strict=True):
                np.multiply(block[:, rows] if used is None else _take(block[:, rows], used), root, out=work[span])
            total += work @ work.T
        total *= np.outer(self.scale, self.scale)
        return total

    def magnitudes(self) -> Array:
        """Each column's root mean square; of a large matrix, roughly."""
        squares = []
        for block in self.blocks:
            head = block[:, :32_768]
            square = np.einsum("ij,ij->i", head, head) / head.shape[1]
            for column in np.flatnonzero(square == 0):
                square[column] = block[column] @ block[column] / self.rows
            squares.append(square)
        return np.sqrt(np.concatenate(squares)) * np.abs(self.scale)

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
            for place in np.flatnonzero((span.start <= chosen) & (chosen < span.stop)):
                whole[place] = block[chosen[place] - span.start]
        return Matrix([whole.T], self.scale[chosen])


class CodedMatrix(Matrix):
    """The same, where some block is coded or sparse."""

    def __init__(self, whole: Coded, scale: Array):
        self.whole, self.scale, self.rows = whole, scale, len(whole)
        self._scaled = whole if np.all(scale == 1) else whole * scale

    def times(self, y: Array) -> Array:
        return self.whole.times(y * self.scale)

    def totals(self, weights: Array) -> Array:
        return self.whole.totals(weights) * self.scale

    def gram(self, weights: Array) -> Array:
        return self._scaled.gram(weights)

    def rough_gram(self, weights: Array) -> Array:
        return self.gram(weights)

    def magnitudes(self) -> Array:
        return self._magnitudes

    @cached_property
    def _magnitudes(self) -> Array:
        squares = self.whole.squares().totals(np.full(self.rows, 1 / self.rows))
        return np.sqrt(np.abs(squares)) * np.abs(self.scale)

    def take(self, rows: Array) -> Matrix:
        return CodedMatrix(self.whole[rows], self.scale)

    def columns(self, chosen: Array) -> Matrix:
        return CodedMatrix(self.whole[:, chosen], self.scale[chosen])


def matrix_of(blocks: Sequence[Any], scale: Array) -> Matrix:
    if all(isinstance(block, np.ndarray) for block in blocks):
        return Matrix(blocks, scale)
    return CodedMatrix(Coded.beside(blocks), scale)


def _is_repeated(block: Array) -> bool:
    """Whether this is one value broadcast over the rows, as a sum's coefficients are."""
    return block.strides[1] == 0


def _take(block: Array, columns: Array) -> Array:
    # take is the faster, but first copies an array that is not contiguous.
    return block.take(columns, axis=1) if block.flags.c_contiguous else block[:, columns]
