"""Products with a tall matrix that is kept as it was declared: dense, sparse, coded, or one row repeated."""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array, cells, is_repeated, stacked_gram
from balancing.support.coded import Coded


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


def absolute(matrix: Any) -> Any:
    """Each entry's size, roughly."""
    if isinstance(matrix, Coded):
        return matrix.bound()
    return abs(matrix)


def add_gram(total: Array, parts: list[tuple[Columns, Values]], weights: Values) -> None:
    """total += Bᵀ diag(weights) B, where B has each part's columns times that part's factor."""
    rows = parts[0][0].matrix.shape[0]
    if all(type(columns.matrix) is np.ndarray for columns, _ in parts):
        numbers = np.concatenate([columns.numbers for columns, _ in parts])
        factors = [np.broadcast_to(factor, rows) for _, factor in parts]
        gram = stacked_gram([columns.matrix for columns, _ in parts], np.broadcast_to(weights, rows), factors)
        np.add.at(total, (numbers[:, None], numbers), gram)
        return
    coded = [(Coded.of(columns.matrix), columns.numbers, factor) for columns, factor in parts]
    for left, right in combinations_with_replacement(coded, 2):
        block = left[0].gram(np.broadcast_to(weights * left[2] * right[2], rows), right[0])
        total[cells(left[1], right[1])] += block
        if left is not right:
            total[cells(right[1], left[1])] += block.T
