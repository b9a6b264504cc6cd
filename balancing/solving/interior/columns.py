"""Products with a tall matrix that is kept as it was declared: dense, sparse, or one row repeated."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array, chunks, is_repeated

CHUNK = 5000  # rows of a Gram matrix's work buffer: NumPy multiplies shorter ones through a copy


class Columns(NamedTuple):
    """Some totals' matrix, and their numbers."""

    matrix: Any
    numbers: Array

    def times(self, y: Array) -> Values:
        return float(self.matrix[0] @ y[self.numbers]) if is_repeated(self.matrix) else self.matrix @ y[self.numbers]

    def totals(self, weights: Values) -> Array:
        weights = weights if np.ndim(weights) else np.full(self.matrix.shape[0], weights)
        return self.matrix[0] * np.sum(weights) if is_repeated(self.matrix) else weights @ self.matrix


def ones(rows: int, number: int) -> Columns:
    return Columns(np.broadcast_to(1.0, (rows, 1)), np.array([number]))


def add_gram(total: Array, parts: list[tuple[Columns, Values]], weights: Values) -> None:
    """total += Bᵀ diag(weights) B, where B has each part's columns times that part's factor."""
    parts = sorted(parts, key=lambda part: type(part[0].matrix) is not np.ndarray)
    root, rows = np.sqrt(weights), parts[0][0].matrix.shape[0]
    factors = [np.broadcast_to(root * factor, rows) for _, factor in parts]
    pairs = [(columns.matrix, factor) for (columns, _), factor in zip(parts, factors, strict=True)]
    dense = [(matrix.T, factor) for matrix, factor in pairs if type(matrix) is np.ndarray]
    thin = [matrix.multiply(factor[:, None]) for matrix, factor in pairs[len(dense) :]]
    numbers = np.concatenate([columns.numbers for columns, _ in parts])
    gram, width = np.zeros((len(numbers), len(numbers))), sum(len(matrix) for matrix, _ in dense)
    step = rows if thin else CHUNK
    buffer = np.empty((width, min(step, rows)))
    for span in chunks(rows, step):
        work, first = buffer[:, : rows - span.start], 0
        for matrix, factor in dense:
            np.multiply(matrix[:, span], factor[span], out=work[first : (first := first + len(matrix))])
        gram[:width, :width] += work @ work.T
    if thin:
        stacked = sparse.hstack(thin, format="csr")
        gram[width:, width:] = (stacked.T @ stacked).toarray()
        gram[width:, :width] = stacked.T @ buffer.T
        gram[:width, width:] = gram[width:, :width].T
    np.add.at(total, (numbers[:, None], numbers), gram)
