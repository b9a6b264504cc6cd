"""Hessians of a dual that has thousands of soft forms. Each solves its Newton system without being formed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.sparse.linalg import LinearOperator, cg

from balancing.solving.structured.matrix import Matrix
from balancing.solving.structured.quadratic import Quadratic
from balancing.solving.structured.structure import Entries
from balancing.support.arrays import Array, padded

MOST_PRODUCTS = 500  # in one solve. Conjugate gradients that stop early still give a step downhill


@dataclass
class Unformed:
    """matrixᵀ diag(weights) matrix. Conjugate gradients suit the totals of many groups, which seldom overlap."""

    matrix: Matrix
    weights: Array

    def __matmul__(self, d: Array) -> Array:
        return self.matrix.totals(self.weights * self.matrix.times(d))

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        return self.matrix.gram_diagonal(self.weights)

    def solve(self, free: Array, right: Array, extra: Array, accuracy: float) -> Array:
        """Solve the system that has `extra` on its diagonal, and only the rows and columns `free`."""
        scale = 1 / np.sqrt(self._diagonal + extra)[free]

        def times(x: Array) -> Array:
            d = padded(scale * x, free, len(extra))
            return scale * (self @ d + extra * d)[free]

        operator = LinearOperator((len(free), len(free)), times, dtype=float)
        # Half the digits will do, since a further Newton step costs only a few products.
        return scale * cg(operator, scale * right, rtol=np.sqrt(accuracy), maxiter=MOST_PRODUCTS)[0]


@dataclass
class ByRows(Unformed):
    """The same, where the first columns are the factors of some quadratic forms, and are nearly as many as the rows.

    Woodbury's identity trades those columns for the rows whose weights are not at a bound. The matrix in these rows
    is a part of K, so it takes no product to form.
    """

    terms: Sequence[Quadratic]

    def solve(self, free: Array, right: Array, extra: Array, accuracy: float) -> Array:
        ridge = np.concatenate([np.full(term.F.shape[1], 0.5 / term.weight) for term in self.terms])
        rows, root, lower = self._factor
        own, others = right[: len(ridge)] / ridge, free[len(ridge) :]
        border = self.matrix.columns(others) if len(others) else self.matrix
        # The first column is what the factors' variables do to the rows, and the rest are the other forms.
        columns = [self.matrix.times(padded(own, slice(len(own)), len(extra))), *map(border.times, np.eye(len(others)))]
        sides = np.array(columns)[:, rows] * root
        solved = cho_solve((lower, True), sides.T, check_finite=False)
        products = sides[1:] @ solved
        d = np.linalg.solve(products[:, 1:] + np.diag(extra[others]), right[len(ridge) :] - products[:, 0])
        moves = padded(root * (solved[:, 0] + solved[:, 1:] @ d), rows, self.matrix.rows)
        return np.concatenate([own - self.matrix.totals(moves)[: len(ridge)] / ridge, d])

    @cached_property
    def _factor(self) -> tuple[Array, Array, Array]:
        """The rows that move, the roots R of their weights, and Cholesky's factor of I + R (the forms' Hessian) R."""
        rows = np.flatnonzero(self.weights) if self.weights.any() else np.arange(1)  # LAPACK takes no empty matrix
        root, total = np.sqrt(self.weights[rows]), None
        for term in self.terms:
            assert isinstance(term.x, Entries)
            places = padded(np.arange(len(term.K)), term.x.rows, self.matrix.rows)[rows].astype(int)
            scale = padded(term.x.scale, term.x.rows, self.matrix.rows)[rows] * root * np.sqrt(2 * term.weight)
            part = term.K[np.ix_(places, places)]
            part[np.diag_indices(len(rows))] -= term.ridge
            part *= scale
            part *= scale[:, None]
            total = part if total is None else total + part
        assert total is not None
        total[np.diag_indices(len(rows))] += 1
        return rows, root, cholesky(total.T, lower=True, overwrite_a=True, check_finite=False)
