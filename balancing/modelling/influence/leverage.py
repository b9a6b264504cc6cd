"""The leverage of the regression that some weights imply.

A balanced mean has the noise of the residuals of a regression on what was balanced. That regression bends toward each
row's outcome, so the row's residual shows only a part of its noise. The hat matrix H says how large a part is hidden,
and its diagonal h is the rows' *leverage*.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from balancing.solving.structured.structure import pick
from balancing.support.arrays import Array, as_slice, cells, chunks, gram, is_repeated
from balancing.support.bases import Codes, Part, dense
from balancing.support.coded import Coded
from balancing.support.symmetric import invert_symmetric

SLIGHT = 0.05  # up to this leverage of a cluster, (I − H)⁻¹ − I is taken as H
BATCH = 400  # rows whose features are made dense together


class Block(NamedTuple):
    """Features of some rows of a study: `matrix` times a `factor` for each row.

    `numbers` says which of all the features its columns are. A matrix in its place gives them as combinations.
    """

    rows: slice
    matrix: Any
    numbers: Array
    factor: Any = 1.0

    def own(self, coefficients: Array) -> Array:
        """The coefficients of `matrix`, given those of all the features."""
        return coefficients[self.numbers] if self.numbers.ndim == 1 else self.numbers @ coefficients

    def times(self, coefficients: Array) -> Array:
        """features @ coefficients, for a vector or a matrix of them."""
        own = self.own(coefficients)
        # NumPy is slow on a repeated row.
        return (self.factor * (self.matrix[:1] @ own if is_repeated(self.matrix) else self.matrix @ own).T).T

    def add_totals(self, totals: Array, weights: Any) -> None:
        """totals += weights @ features, where each row of `weights` gives a row of totals."""
        weights = weights * self.factor
        matrix = self.matrix
        sums = np.multiply.outer(weights.sum(axis=-1), matrix[0]) if is_repeated(matrix) else weights @ matrix
        if self.numbers.ndim == 1:
            totals[..., self.numbers] += sums
        else:
            totals += sums @ self.numbers

    def summed(self, weights: Any, width: int) -> Coded:
        """weights @ features, for sparse weights."""
        loadings = Codes(self.numbers, width).to_sparse() if self.numbers.ndim == 1 else self.numbers
        return Coded.of(self.matrix).summed(sparse.csr_array(weights * self.factor), loadings)


@dataclass(frozen=True)
class Leverage:
    """An arm's residuals are (I − H) × its noise, with H = B gain Cᵀ.

    Attributes:
        gain: The inverse of the regression's information, which turns totals into coefficients.
        fits: The blocks of B, which turns the coefficients into fitted values.
        feeds: The blocks of C, which turns the rows' outcomes into the totals.
        others: The blocks by which the same coefficients reach the influence of the target's rows, or another arm's.
    """

    gain: Array
    fits: list[Block]
    feeds: list[Block]
    others: tuple[Block, ...] = ()

    @classmethod
    def of_regression(cls, rows: slice, design: Array, weights: Array) -> "Leverage":
        """The leverage of weighted least squares."""
        block = Block(rows, design, np.arange(design.shape[1]))
        inverse = invert_symmetric(gram(design, weights))
        return cls(inverse, [block], [Block(rows, design, block.numbers, weights)])

    @classmethod
    def of_mean(cls, rows: slice, weights: Array) -> "Leverage":
        return cls.of_regression(rows, np.broadcast_to(1.0, (len(weights), 1)), weights)

    @cached_property
    def by_row(self) -> Array:
        """The diagonal of H."""
        h = np.zeros(self.fits[0].matrix.shape[0])
        if all(isinstance(block.matrix, np.ndarray) for block in self.fits):
            for rows in chunks(len(h), max(1024, 100_000 // len(self.gain))):
                np.einsum("ji,ji->i", *self._sides(rows), out=h[rows])
        else:
            for fit, feed in product(self.fits, self.feeds):
                middle = self.gain[cells(fit.numbers, feed.numbers)]
                h += fit.factor * feed.factor * Coded.of(fit.matrix).paired(middle, Coded.of(feed.matrix))
        return np.clip(h, 0, 1, out=h)

    def shown_by_others(self) -> Array:
        """What a row adds to its p × h by also being among the `others`. It is left at 0 where h is slight."""
        chosen, shown, start = np.flatnonzero(self.by_row > SLIGHT), np.zeros(len(self.by_row)), self.fits[0].rows.start
        moves = self.gain @ _features(self.feeds, chosen, len(self.gain))
        for block in (each for each in self.others if each.rows.start <= start < each.rows.stop):
            places = chosen + start - block.rows.start
            features = dense(block.matrix[places])
            shown[chosen] += pick(block.factor, places) * np.einsum("ij,ji->i", features, block.own(moves))
        return shown

    def hidden(self, residuals: Array, p: Array, members: Any, strata: Array | None, room: float) -> Array:
        """What each cluster's influence would gain, were its residuals taken from a fit without it.

        `members` has a 0/1 row for each cluster. If clusters have `strata`, the others in its stratum take its place.
        Directions in which the leverage is within `room` of 1 are left out.
        """
        own, width = members[:, self.fits[0].rows].tocsr(), len(self.gain)
        others = (block.summed(members[:, block.rows], width) for block in self.others)
        shown = reduce(add, [*(fit.summed(own * p, width) for fit in self.fits), *others])
        fed = reduce(add, (feed.summed(own * residuals, width) for feed in self.feeds))
        shown = shown if strata is None else _less_the_others(shown, strata)
        gains, heavy = shown.paired(self.gain, fed), np.flatnonzero(own @ self.by_row > SLIGHT)
        batches = np.cumsum(np.diff(own.indptr)[heavy]) // BATCH
        for batch in filter(len, np.split(heavy, np.flatnonzero(np.diff(batches)) + 1)):
            gains[batch] = np.einsum("ij,ij->i", shown[batch] @ self.gain, list(self._fed(own[batch], residuals, room)))
        return gains

    def _fed(self, members: Any, residuals: Array, room: float) -> Iterator[Array]:
        """For each of some clusters, Cᵀ (I − H)⁻¹ residuals with the H of its own rows."""
        clusters = np.split(members.indices, members.indptr[1:-1])
        small = [rows for rows in clusters if len(rows) <= len(self.gain)]
        (lefts, rights), end = self._sides(np.concatenate([np.zeros(0, dtype=int), *small])), 0
        for rows in clusters:
            if len(rows) <= len(self.gain):
                own = slice(end, end := end + len(rows))
                yield rights[:, own] @ _undo(lefts[:, own].T @ rights[:, own], residuals[rows], room)
                continue
            H, total = np.zeros_like(self.gain), np.zeros(len(self.gain))
            for some in chunks(len(rows), BATCH):
                left, right = self._sides(rows[some])
                H, total = H + right @ left.T, total + right @ residuals[rows[some]]
            yield _undo(H, total, room)

    def _sides(self, rows: slice | Array) -> tuple[Array, Array]:
        """(B gain)ᵀ and Cᵀ, on some rows of the arm."""
        return self.gain.T @ _features(self.fits, rows, len(self.gain)), _features(self.feeds, rows, len(self.gain))


def _less_the_others(totals: Coded, strata: Array) -> Coded:
    """Each cluster's totals less the mean of the others in its stratum."""
    sizes, within = np.bincount(strata), Codes(strata, int(strata.max()) + 1)
    means = sparse.csr_array(totals.totals(within.to_sparse().T) / -sizes[:, None])
    centred = replace(totals, parts=(*totals.parts, Part(within, means, np.arange(totals.shape[1]))))
    return centred * (sizes / (sizes - 1))[strata, None]


def _features(blocks: list[Block], rows: slice | Array, width: int) -> Array:
    """The blocks' features on some rows, added into one dense matrix that has a row for each feature."""
    parts = [(block, block.matrix[rows]) for block in blocks]
    features, is_written = np.zeros((width, parts[0][1].shape[0])), np.zeros(width, dtype=bool)
    for block, matrix in parts:
        matrix, places = dense(matrix).T, as_slice(block.numbers)
        factor = pick(block.factor, rows)
        if isinstance(places, slice) and not is_written[places].any():
            np.multiply(matrix, factor, out=features[places])  # saves two passes
        else:
            features[places] += matrix * factor
        is_written[places] = True
    return features


def _undo(H: Array, residuals: Array, room: float) -> Array:
    """(I − H)⁻¹ residuals, without the directions in which H is within `room` of 1."""
    rest = np.eye(len(H)) - H
    return np.linalg.solve(rest @ rest + room**2 * np.eye(len(H)), rest @ residuals)
