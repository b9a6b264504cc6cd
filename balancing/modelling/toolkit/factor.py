"""Approximate a kernel's n × n matrix K by FFᵀ, where F has few columns, without ever forming K.

The method is pivoted Cholesky. Each column of F comes from one row of the data, its *pivot*, which is chosen among the
rows that the earlier columns approximate worst.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from balancing.data.row_functions import Extension, FromData, NewRows
from balancing.support.arrays import Array, canonical_order, chunks, frozen, row_squares, sort_with_order

PIVOTS = "the rows that are its kernel's pivots"


@dataclass(frozen=True)
class Factor:
    """K ≈ FFᵀ. `pivots` has the row behind each column of F, and `rest` is the diagonal of K − FFᵀ.

    With `pivoted`, other rows have the same columns.
    """

    F: Array
    pivots: Array
    rest: Array
    pivoted: "Pivots | None" = None

    @property
    def error(self) -> float:
        """A bound on every entry of |K − FFᵀ|."""
        return float(self.rest.max())

    @property
    def extension(self) -> Extension:
        """F for new rows, to pass to `task.extend`."""
        assert self.pivoted
        return Extension(self.F, self.pivoted.combined, self)


@dataclass(frozen=True, eq=False)
class Pivots:
    """Gives any rows the columns of a factor. With L the pivots' own rows of F, they are  K(rows, pivots) L⁻ᵀ.

    Attributes:
        points_of: The points of some rows, as the `kernel` takes them. `points` are the pivots'.
        diagonal: The kernel between each of some points and itself.
    """

    factor: Factor
    points: Array
    points_of: Callable[[NewRows], Array]
    kernel: Callable[[Array, Array], Array]
    diagonal: Callable[[Array], Array]

    @cached_property
    def _L(self) -> Array:
        return self.factor.F[self.factor.pivots]

    def columns(self, rows: NewRows) -> Array:
        return solve_triangular(self._L, self.kernel(self.points, self.points_of(rows)), lower=True).T

    def rest(self, rows: NewRows, columns: Array) -> Array:
        """As in `Factor`."""
        return self.diagonal(self.points_of(rows)) - row_squares(columns)

    def combined(self, coefficients: Array) -> FromData:
        by_pivot = solve_triangular(self._L, coefficients, lower=True, trans="T")

        def function(rows: NewRows) -> Array:
            Z = self.points_of(rows)
            return np.concatenate([self.kernel(Z[some], self.points) @ by_pivot for some in chunks(len(Z), 512)])

        return FromData(function, PIVOTS)


def pivoted_cholesky(
    Z: Array,
    kernel: Callable[[Array, Array], Array],
    diagonal: Array,
    tolerance: float,
    cap: int,
    ties: Sequence[Array],
) -> Factor:
    """Factor the matrix `kernel(Z, Z)`, given its `diagonal`, until the error is `tolerance` or F has `cap` columns.

    Pivots are taken a block at a time, from a pool of the worst rows, so that the work is in matrix products. `ties`
    has keys that order the rows where their values do not.
    """
    order = canonical_order(Z, last=ties)[::-1]  # breaks ties among pivots
    Ft = np.empty((cap, len(Z)))  # pages beyond the final rank are never touched
    residual = diagonal.copy()
    pivots: list[int] = []
    while len(pivots) < cap and residual.max() > tolerance:
        rank = len(pivots)
        ranked = order[sort_with_order(-residual[order].astype(np.float32))[1]]
        pool = ranked[:512]
        pooled = Ft[:rank].take(pool, axis=1)
        # A pivot far below a residual outside the pool would magnify round-off there.
        floor = max(tolerance, 0.03 * residual[ranked[len(pool)]]) if len(pool) < len(Z) else tolerance
        K = kernel(Z[pool], Z[pool])
        chosen, L = _greedy_pivots(K, pooled, residual[pool], floor, min(64, cap - rank))
        inverse, new = np.linalg.inv(L), pool[chosen]
        known = pooled[:, chosen].T
        for rows in chunks(len(Z), 2048):
            block = kernel(Z[new], Z[rows])
            block -= known @ Ft[:rank, rows]
            block = np.matmul(inverse, block, out=Ft[rank : rank + len(new), rows])
            residual[rows] -= row_squares(block.T)
        residual[new] = 0
        pivots += new.tolist()
    return Factor(frozen(Ft)[: len(pivots)].T, np.array(pivots), np.maximum(residual, 0))


def _greedy_pivots(K: Array, Ft: Array, diagonal: Array, floor: float, most: int) -> tuple[list[int], Array]:
    """Plain pivoted Cholesky of K − FFᵀ on the pool. Returns the pivots, and their rows of the triangular factor.

    It stops at `most` pivots, or when no residual is above `floor`.
    """
    columns = np.zeros((most, len(K)))
    chosen: list[int] = []
    floor = max(floor, 1e-4 * diagonal.max())  # keeps the triangle well conditioned
    while len(chosen) < most:
        pivot, done = int(diagonal.astype(np.float32).argmax()), len(chosen)
        if chosen and diagonal[pivot] <= floor:
            break
        schur = K[pivot] - Ft[:, pivot] @ Ft
        columns[done] = (schur - columns[:done, pivot] @ columns[:done]) / np.sqrt(diagonal[pivot])
        columns[done, pivot] = np.sqrt(diagonal[pivot])
        diagonal = diagonal - columns[done] ** 2
        chosen.append(pivot)
    return chosen, np.tril(columns[: len(chosen), chosen].T)
