"""The leverage of the regression that some weights imply.

A balanced mean has the noise of the residuals of a regression on what was balanced. That regression bends toward each
row's outcome, so the row's residual shows only a part of its noise. The hat matrix H says how large a part is hidden,
and its diagonal h is the rows' *leverage*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from balancing.solving.structured.structure import pick
from balancing.support.arrays import Array, as_slice, chunks, gram, is_repeated, looked_up, membership, padded
from balancing.support.bases import Codes, Part, dense
from balancing.support.coded import Coded
from balancing.support.rows import added, map_rows, sum_rows
from balancing.support.symmetric import invert_symmetric

SLIGHT = 0.05  # up to this leverage of a cluster, (I − H)⁻¹ − I is taken as H
BATCH = 400  # rows whose features are made dense together
CELLS = 1_000_000  # of those features, which may be of more rows if they are narrow


class FeatureBlock(NamedTuple):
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

    def within(self, rows: slice) -> "FeatureBlock | None":
        """The part of the block that lies in some rows of the study, if any does."""
        first = self.rows.start or 0
        start, stop = max(first, rows.start), min(first + self.matrix.shape[0], rows.stop)
        if start >= stop:
            return None
        own = slice(start - first, stop - first)
        return FeatureBlock(slice(start, stop), self.matrix[own], self.numbers, pick(self.factor, own))

    def scaled(self, factor: Array) -> "FeatureBlock":
        return FeatureBlock(self.rows, self.matrix, self.numbers, self.factor * factor)

    def totals_by(self, codes: Array, count: int, width: int) -> Coded:
        """For each of `count` codes, the sum of the features of the rows that have it."""
        loadings = Codes(self.numbers, width).to_sparse() if self.numbers.ndim == 1 else self.numbers
        return sum_rows(_Totals.of, self.matrix, self.factor, codes[self.rows], count=count, loadings=loadings).matrix


@dataclass(frozen=True)
class _Totals:
    """A chunk's totals by code. They stay coded, unless they are added to another chunk's."""

    matrix: Coded

    @classmethod
    def of(cls, features: Any, factor: Any, codes: Array, count: int, loadings: Any) -> "_Totals":
        return cls(Coded.of(features).summed(sparse.csr_array(membership(codes, count) * factor), loadings))

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(Coded.of(self.matrix.toarray() + other.matrix.toarray()))


class Units(NamedTuple):
    """What was sampled independently.

    Attributes:
        codes: Each sampled row's unit, or None if each row is one.
        number: The number of units.
        strata: Each unit's stratum, or None. There are always some if the units are the rows.
    """

    codes: Array | None
    number: int
    strata: Array | None

    def take(self, rows: Array) -> "Units":
        """The same units, for a study of some of the rows."""
        return Units(rows if self.codes is None else self.codes[rows], self.number, self.strata)


@dataclass(frozen=True)
class Leverage:
    """An arm's residuals are (I − H) × its noise, with H = B G Cᵀ.

    Attributes:
        inverse: G, the inverse of the regression's information, which turns totals into coefficients.
        fits: The blocks of B, which turns the coefficients into fitted values.
        feeds: The blocks of C, which turns the rows' outcomes into the totals.
        others: The blocks by which the same coefficients reach the influence of the target's rows, or another arm's.
    """

    inverse: Array
    fits: list[FeatureBlock]
    feeds: list[FeatureBlock]
    others: tuple[FeatureBlock, ...] = ()

    @classmethod
    def of_regression(cls, rows: slice, design: Array, weights: Array, inverse: Array | None = None) -> "Leverage":
        """The leverage of weighted least squares. A model of more than these rows passes its `inverse` information."""
        if inverse is None:
            inverse = invert_symmetric(gram(design, weights))
        block = FeatureBlock(rows, design, np.arange(design.shape[1]))
        return cls(inverse, [block], [FeatureBlock(rows, design, block.numbers, weights)])

    @classmethod
    def of_mean(cls, rows: slice, weights: Array) -> "Leverage":
        return cls.of_regression(rows, np.broadcast_to(1.0, (len(weights), 1)), weights)

    @property
    def rows(self) -> slice:
        return self.fits[0].rows

    @cached_property
    def by_row(self) -> Array:
        """The diagonal of H."""
        return self._by_chunk(self.fits, map_rows, _diagonal)

    def shown_by_others(self) -> Array:
        """What a row adds to its p × h by also being among the `others`. It is left at 0 where h is slight."""
        others = _within(self.others, self.rows)
        return self._by_chunk(others, map_rows, _diagonal_where, self.by_row > SLIGHT)

    def hidden(self, residuals: Array, p: Array, units: Units, slack: float) -> Array:
        """What would be added to each unit's influence, were its residuals taken from a fit without it.

        If the units have strata, the others in its stratum take its place. Directions in which the leverage is within
        `slack` of 1 are left out.
        """
        codes, count, strata = units
        sampled, width = slice(0, count if codes is None else len(codes)), len(self.inverse)
        shown = [*(fit.scaled(p) for fit in self.fits), *_within(self.others, sampled)]
        if codes is None:
            assert strata is not None
            return padded(self._hidden_by_row(shown, residuals, strata, slack), self.rows, count)

        totals = reduce(add, (block.totals_by(codes, count, width) for block in shown))
        totals = totals if strata is None else _less_the_others(totals, strata)
        fed = reduce(add, (feed.scaled(residuals).totals_by(codes, count, width) for feed in self.feeds))
        hidden = totals.paired(self.inverse, fed)

        # That is enough for a unit of slight leverage. The others need (I − H)⁻¹, with the H of their own rows.
        own = codes[self.rows]
        sizes = np.bincount(own, minlength=count)
        heavy = np.flatnonzero(np.bincount(own, self.by_row, count) > SLIGHT)
        batches = np.cumsum(np.minimum(sizes[heavy], width)) // max(BATCH, CELLS // width)
        for batch in filter(len, np.split(heavy, np.flatnonzero(np.diff(batches)) + 1)):
            parts = self._by_chunk(
                self.fits, sum_rows, _by_unit, own, residuals, wanted=batch, is_small=sizes[batch] <= width
            )
            undone = [_without_itself(parts[unit], slack) for unit in batch.tolist()]
            hidden[batch] = np.einsum("ij,ij->i", totals[batch] @ self.inverse, undone)
        return hidden

    def _hidden_by_row(self, shown: list[FeatureBlock], residuals: Array, strata: Array, slack: float) -> Array:
        """`hidden` where each row is a unit, so that no total of a unit is needed, and its H is one number."""
        sizes, own = np.bincount(strata), strata[self.rows]
        totals = reduce(add, (block.totals_by(strata, len(sizes), len(self.inverse)) for block in shown))
        means = FeatureBlock(
            self.rows, map_rows(_indicators, own, count=len(sizes)), -totals.toarray() / sizes[:, None]
        )
        hidden = self._by_chunk([*_within(shown, self.rows), means], map_rows, _paired)
        rest = 1 - self.by_row
        undone = np.where(self.by_row > SLIGHT, rest / (rest**2 + slack**2), 1)
        return hidden * residuals * undone * looked_up(own, table=sizes / np.maximum(sizes - 1, 1))

    def _by_chunk(
        self,
        fits: list[FeatureBlock],
        step: Callable[..., Any],
        function: Callable[..., Any],
        *arrays: Array,
        **shared: Any,
    ) -> Any:
        """Run `function(leverage, *arrays)` through `map_rows` or `sum_rows`, on a chunk's `fits` and feeds."""
        sides = fits, self.feeds
        rows = [[(block.matrix, block.factor) for block in side] for side in sides]
        numbers = [[block.numbers for block in side] for side in sides]
        return step(_leverage, rows, *arrays, function=function, G=self.inverse, numbers=numbers, **shared)

    def sides(self, rows: slice | Array) -> tuple[Array, Array]:
        """(B G)ᵀ and Cᵀ, on some rows of the arm."""
        width = len(self.inverse)
        return self.inverse.T @ _features(self.fits, rows, width), _features(self.feeds, rows, width)


def _within(blocks: Sequence[FeatureBlock], rows: slice) -> list[FeatureBlock]:
    return list(filter(None, (block.within(rows) for block in blocks)))


def _leverage(rows: Any, *arrays: Array, function: Callable[..., Any], G: Array, numbers: Any, **shared: Any) -> Any:
    fits, feeds = (
        [FeatureBlock(slice(None), matrix, own, factor) for (matrix, factor), own in zip(*side, strict=True)]
        for side in zip(rows, numbers, strict=True)
    )
    return function(Leverage(G, fits, feeds), *arrays, **shared)


def _diagonal(leverage: Leverage) -> Array:
    if not all(isinstance(block.matrix, np.ndarray) for block in leverage.fits):
        return _paired(leverage).clip(0, 1)
    h = np.zeros(len(leverage.fits[0].matrix))
    for rows in chunks(len(h), max(1024, 100_000 // len(leverage.inverse))):
        np.einsum("ji,ji->i", *leverage.sides(rows), out=h[rows])
    return np.clip(h, 0, 1, out=h)


def _paired(leverage: Leverage, rows: slice | Array = slice(None)) -> Array:
    """The diagonal of B G Cᵀ on some rows, with no coded matrix made dense."""
    total: Any = 0.0
    for fit, feed in product(leverage.fits, leverage.feeds):
        middle = fit.own(leverage.inverse[:, as_slice(feed.numbers)])
        paired = Coded.of(fit.matrix[rows]).paired(middle, Coded.of(feed.matrix[rows]))
        total = total + pick(fit.factor, rows) * pick(feed.factor, rows) * paired
    return total


def _diagonal_where(leverage: Leverage, is_chosen: Array) -> Array:
    chosen = np.flatnonzero(is_chosen)
    return padded(_paired(leverage, chosen) if len(chosen) else 0.0, chosen, len(is_chosen))


def _indicators(codes: Array, count: int) -> Coded:
    return Coded(len(codes), (Part(Codes(codes, count), None, np.arange(count)),), np.zeros(count))


def _by_unit(leverage: Leverage, codes: Array, residuals: Array, wanted: Array, is_small: Array) -> dict[int, Any]:
    """What a chunk adds to the H of each wanted unit, in whichever form is the smaller.

    A small unit has a list of its rows of B G, C and the residuals. A large one has the sums Cᵀ B G and Cᵀ r.
    """
    rows = np.flatnonzero(np.isin(codes, wanted))
    rows = rows[np.argsort(codes[rows], kind="stable")]
    found: dict[int, Any] = {}
    small = rows[is_small[wanted.searchsorted(codes[rows])]]
    sides = [leverage.sides(some) for some in np.split(small, range(BATCH, len(small), BATCH))]
    (lefts, rights), end = map(np.hstack, zip(*sides, strict=True)), 0
    members = np.split(rows, codes[rows].searchsorted(wanted[1:]))
    for unit, own, is_listed in zip(wanted.tolist(), members, is_small, strict=True):
        if is_listed:
            start, end = end, end + len(own)
            found[unit] = [(lefts[:, start:end], rights[:, start:end], residuals[own])]
            continue
        for some in chunks(len(own), BATCH):
            left, right = leverage.sides(own[some])
            found[unit] = added(found.get(unit), (right @ left.T, right @ residuals[own[some]]))
    return found


def _without_itself(part: Any, slack: float) -> Array:
    """Cᵀ (I − H)⁻¹ residuals, from a unit's sum in `_by_unit`. Directions with H within `slack` of 1 are left out."""
    if isinstance(part, tuple):
        rights, (H, residuals) = None, part
    else:
        lefts, rights, residuals = (np.concatenate(each, axis=-1) for each in zip(*part, strict=True))
        H = lefts.T @ rights
    rest = np.eye(len(H)) - H
    undone = np.linalg.solve(rest @ rest + slack**2 * np.eye(len(H)), rest @ residuals)
    return undone if rights is None else rights @ undone


def _less_the_others(totals: Coded, strata: Array) -> Coded:
    """Each cluster's totals less the mean of the others in its stratum."""
    sizes, within = np.bincount(strata), Codes(strata, int(strata.max()) + 1)
    means = sparse.csr_array(totals.totals(within.to_sparse().T) / -sizes[:, None])
    centred = replace(totals, parts=(*totals.parts, Part(within, means, np.arange(totals.shape[1]))))
    return centred * (sizes / np.maximum(sizes - 1, 1))[strata, None]


def _features(blocks: list[FeatureBlock], rows: slice | Array, width: int) -> Array:
    """The blocks' features on some rows, added into one dense matrix that has a row for each feature."""
    parts = [(block, block.matrix[rows]) for block in blocks]
    features, is_written = np.zeros((width, parts[0][1].shape[0])), np.zeros(width, dtype=bool)
    for block, matrix in parts:
        matrix, indices = dense(matrix).T, as_slice(block.numbers)
        factor = pick(block.factor, rows)
        if isinstance(indices, slice) and not is_written[indices].any():
            np.multiply(matrix, factor, out=features[indices])  # saves two passes
        else:
            features[indices] += matrix * factor
        is_written[indices] = True
    return features
