"""Products with a tall matrix that is kept as it was declared: dense, sparse, coded, or one row repeated."""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array, cells, is_repeated, stacked_gram
from balancing.support.coded import Coded


class Columns(NamedTuple):
    """A matrix with a column for each of some totals, and those totals' numbers."""

    matrix: Any
    numbers: Array

    def times(self, y: Array) -> Values:
        """matrix @ y, where y has an entry for every total. One float if all rows are alike."""
        return float(self.matrix[0] @ y[self.numbers]) if is_repeated(self.matrix) else self.matrix @ y[self.numbers]

    def totals(self, weights: Values) -> Array:
        """weights @ matrix"""
        weights = weights if np.ndim(weights) else np.full(self.matrix.shape[0], weights)
        return self.matrix[0] * np.sum(weights) if is_repeated(self.matrix) else weights @ self.matrix


def ones(rows: int, number: int) -> Columns:
    """A column of ones, which makes the total of this number a plain sum."""
    return Columns(np.broadcast_to(1.0, (rows, 1)), np.array([number]))


def absolute(matrix: Any) -> Any:
    """Each entry's absolute value, or for a coded matrix a bound on it."""
    return matrix.bound() if isinstance(matrix, Coded) else abs(matrix)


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
    for first, second in combinations_with_replacement(coded, 2):
        (left, left_numbers, left_factor), (right, right_numbers, right_factor) = first, second
        block = left.gram(np.broadcast_to(weights * left_factor * right_factor, rows), right)
        total[cells(left_numbers, right_numbers)] += block
        if first is not second:
            total[cells(right_numbers, left_numbers)] += block.T
