"""The functions of one column, called *atoms*, from which a stepwise model builds its terms.

An atom is the constant 1, a *line* (the column x itself), or a *step* (1 where x is above a knot, and 0 elsewhere).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from balancing.support.arrays import Array

MOST_KNOTS = 255  # the most for one column


@dataclass(frozen=True)
class Atoms:
    """Atom 0 is the constant. Atom k is the line of `columns[k]` if `knots[k]` is NaN, and otherwise a step.

    Lines and steps are centred, so that a product is the same whatever a column's origin or a step's direction.
    """

    columns: Array
    knots: Array
    centres: Array
    low: Array  # by column. A line is flat beyond the values that were seen.
    high: Array

    def of(self, X: Array, chosen: Array) -> Array:
        """A column for each of the chosen atoms, on the rows of X."""
        columns, knots = self.columns[chosen], self.knots[chosen]
        x = X[:, columns].clip(self.low[columns], self.high[columns])
        return np.where(chosen == 0, 1, np.where(np.isnan(knots), x, x > knots) - self.centres[chosen])


class Scan:
    """Sums over the rows of X for every atom at once. A column's steps take one cumulative sum."""

    def __init__(self, X: Array, shares: Array):
        means = shares @ X
        self.lines = X - means
        knots = [_knots(x) for x in X.T]
        sizes = np.array([len(each) for each in knots])
        owners = np.repeat(np.arange(X.shape[1]), sizes)  # each knot's column
        self.ends = np.cumsum(sizes)[owners]
        # Each row goes in the bin of the last knot that it lies above.
        bins = [(np.zeros(0, dtype=int),) * 2]
        for column in np.flatnonzero(sizes):
            above = np.searchsorted(knots[column], X[:, column])
            rows = np.flatnonzero(above)
            bins.append((sizes[:column].sum() + above[rows] - 1, rows))
        indices = tuple(np.concatenate(part) for part in zip(*bins, strict=True))
        self.bins = sparse.csr_array((np.ones(len(indices[0])), indices), shape=(sizes.sum(), len(X)))
        self.share_above = self._above(shares[:, None])
        self.atoms = Atoms(
            np.concatenate([[0], np.arange(X.shape[1]), owners]),
            np.concatenate([np.full(1 + X.shape[1], np.nan), *knots]),
            np.concatenate([[0], means, self.share_above[:, 0]]),
            X.min(axis=0),
            X.max(axis=0),
        )
        self.numeric = 1 + np.flatnonzero(sizes)  # the lines of the columns that have more than two values

    def sums(self, V: Array) -> Array:
        """atomsᵀ V"""
        total = V.sum(axis=0)
        return np.vstack([total, self.lines.T @ V, self._above(V) - self.share_above * total])

    def sums_of_squares(self, V: Array) -> Array:
        """(atoms²)ᵀ V"""
        total, share = V.sum(axis=0), self.share_above
        return np.vstack([total, np.square(self.lines).T @ V, (1 - 2 * share) * self._above(V) + share**2 * total])

    def _above(self, V: Array) -> Array:
        """For each knot, the sum of V over the rows that lie above it."""
        running = np.vstack([np.zeros(V.shape[1]), np.cumsum(self.bins @ V, axis=0)])
        return running[self.ends] - running[:-1]


def _knots(x: Array) -> Array:
    """The knots of a column's steps. A column with two values has none, since its line is already a step.

    Each knot is a value that was seen, so that round-off puts no other value on the wrong side.
    """
    values = np.unique(x)[:-1]
    if len(values) > MOST_KNOTS:
        values = np.intersect1d(values, np.quantile(x, np.linspace(0, 1, MOST_KNOTS), method="lower"))
    return values if len(values) > 1 else values[:0]
