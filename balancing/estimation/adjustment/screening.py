"""Find the squares and products of some columns that an outcome depends on.

They join a weighted regression one at a time, while their t statistics pass Bonferroni's bound over all of them.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtri

from balancing.support.arrays import Array, as_slice, divided, gram, squared
from balancing.support.rows import Ends, additive, kept
from balancing.support.symmetric import invert_symmetric

Pair: TypeAlias = tuple[int, int]

LEVEL = 0.05  # the chance of finding any product, if there is none
ROWS_A_COLUMN = 2  # with fewer, the rows cannot even fit the columns themselves
MOST_PAIRS = 30
MOST_WORK = 4e9  # multiplications in one pass over all the pairs. It limits the columns that are paired
TRIED = 8  # the pairs that get the exact test after each pass
SLACK = 2  # a pass may understate a t statistic by this factor, since a skewed column explains much of its own square
MANY_ROWS = 100_000  # beyond which exact tests are costly, so only the best pair gets that slack
ROUND_OFF = 1e-12  # of a sum of squares


def is_wide(columns: int, weights: Array) -> bool:
    """Whether so many columns are too many for least squares on the rows that have weight."""
    return ROWS_A_COLUMN * columns > int(np.count_nonzero(weights > 1e-6 * weights.max()))


def pairs_that_matter(design: Any, y: Array, weights: Array) -> list[Pair]:
    """The pairs of columns whose product predicts y, beyond the design itself. Its first column is the intercept."""
    count, total, ends = _with_weight(weights, y)
    if ends.low == ends.high or is_wide(design.shape[1], weights):
        return []
    if 2 * count < len(weights):
        used = weights != 0
        design, y, weights = design[used], y[used], weights[used]
    regression = _LeastSquares(design, y, weights / total, count, ends)
    columns = regression.strongest(max(2, int(np.sqrt(MOST_WORK / len(y)))))
    if not len(columns):
        return []
    sizes = regression.sizes(columns)
    first, second = np.triu_indices(len(columns))
    bound = -ndtri(LEVEL / 2 / len(first))
    pairs: list[Pair] = []
    while len(pairs) < MOST_PAIRS and regression.variance > ROUND_OFF:
        rough = regression.rough_t(columns, sizes)[first, second]
        best = np.argsort(-rough.round(6), kind="stable")[:TRIED]
        with_slack = 1 if len(y) > MANY_ROWS else TRIED
        best = best[rough[best] > np.where(np.arange(len(best)) < with_slack, bound / SLACK, bound)]
        candidates = [(int(columns[first[k]]), int(columns[second[k]])) for k in best]
        added = [pair for pair in candidates if regression.try_adding(pair, bound)]
        if not added:
            break
        pairs += added
    return pairs


@additive
def _with_weight(weights: Array, y: Array) -> tuple[int, float, Ends]:
    """Of the rows that have weight: their number, their total weight, and the ends of y."""
    return int(np.count_nonzero(weights)), weights.sum(), Ends.of(y[weights != 0])


@additive
def _variances(p: Array, column: Array, residuals: Array) -> tuple[float, float]:
    """The robust variance of a column's slope, and the residuals' own variance."""
    loads = p * column
    return np.square(divided(loads * residuals, 1 - loads * column)).sum(), p @ residuals**2


@additive
def _squared_products(columns: Any, p: Array, *, means: Array) -> Array:
    return np.add.reduce([gram(block, np.square(p[rows])) for rows, block in squared(columns, means)])


@additive
def _projections(design: Any, added: list[Array], p: Array, values: Array) -> tuple[Array, Array, float]:
    """The mean product of some values with each column of the design, with each that was added, and with themselves."""
    weighted = p * values
    return weighted @ design, np.array([weighted @ each for each in added]), weighted @ values


@additive
def _sums(p: Array, column: Array, residuals: Array) -> tuple[float, float, float]:
    """Σ p x², Σ p x r and Σ (p x)², for a column x."""
    loads = p * column
    return loads @ column, loads @ residuals, loads @ loads


class _LeastSquares:
    """Least squares under the shares p, to which products can be added. The outcome is scaled to an SD of 1.

    `rows` counts the rows that have weight, and `ends` are those of their outcomes.
    """

    def __init__(self, design: Any, y: Array, p: Array, rows: int, ends: Ends):
        self.design, self.p, self.rows = design, p, rows
        mean = p @ y
        y = (y - mean) / max(ends.high - mean, mean - ends.low)  # before squaring, which could overflow
        y /= np.sqrt(p @ y**2)
        products = gram(design, p)
        self.means, self.inverse = products[0], invert_symmetric(products)
        self.sds = np.sqrt(np.maximum(products.diagonal() - self.means**2, 0))
        self.slopes = self.inverse @ ((p * y) @ design)
        self.residuals = y - design @ self.slopes
        self.added: list[Array] = []  # each product, less its fit on what came before, with a mean square of 1
        self.variance = float(p @ self.residuals**2)

    def strongest(self, count: int) -> Array:
        """The columns that vary, or so many of those as predict the outcome best."""
        varying = np.flatnonzero(self.sds > 1e-6 * (1 + np.abs(self.means)))
        return np.sort(varying[np.argsort(-np.abs(self.slopes * self.sds)[varying], kind="stable")[:count]])

    def sizes(self, columns: Array) -> Array:
        """For every pair of some columns, Σ p² times their squared product, about their means."""
        return _squared_products(self._chosen(columns), self.p, means=self.means[columns])

    def rough_t(self, columns: Array, sizes: Array) -> Array:
        """Every pair's t statistic at once, were the noise even and the products unrelated to the design."""
        pulls = gram(self._chosen(columns), self.p * self.residuals)  # the residuals have lost the columns' means
        return np.abs(pulls) / np.sqrt(np.maximum(sizes * self.variance, ROUND_OFF / self.rows))

    def _chosen(self, columns: Array) -> Any:
        return self.design[:, as_slice(columns)]

    def try_adding(self, pair: Pair, bound: float) -> bool:
        """Add the pair's product if its t statistic passes the bound."""
        first, second = (self.design[:, index] - self.means[index] for index in pair)
        product = first * second
        on_design, on_added, whole = _projections(self.design, self.added, self.p, product)
        rest = product - self.design @ (self.inverse @ on_design)
        for each, slope in zip(self.added, on_added, strict=True):
            rest -= slope * each
        size, slope, squared_loads = _sums(self.p, rest, self.residuals)
        if size <= ROUND_OFF * whole:
            return False
        rest, slope, squared_loads = rest / np.sqrt(size), slope / np.sqrt(size), squared_loads / size
        # The robust variance allows for uneven noise. It is too small if a few rows agree by chance, so the plain
        # one must pass too.
        plain = squared_loads * max(self.variance - slope**2, 0)
        plain *= self.rows / max(self.rows - len(self.inverse) - len(self.added) - 1, 1)
        if slope**2 <= bound**2 * plain:
            return False
        residuals = self.residuals - slope * rest
        robust, variance = _variances(self.p, rest, residuals)
        if slope**2 <= bound**2 * robust:
            return False
        self.residuals, self.added = kept(residuals), [*self.added, kept(rest)]
        self.variance = float(variance)
        return True
