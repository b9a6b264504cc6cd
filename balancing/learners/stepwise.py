"""Forward selection among lines, steps and their products, after Friedman's MARS (1991)."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y

from balancing.errors import DataError
from balancing.learners.atoms import Scan
from balancing.support.arrays import Array, sorted_by
from balancing.support.options import check_count, check_number

FEW_NUMBERS = 40  # up to so many numeric columns, two of them may interact though neither matters alone
MOST_REFUSED = 2000  # candidates that may fail the robust test before the search ends
COLLINEAR = 1e-7  # of a candidate's squared norm. If no more lies outside the basis, that is only round-off


class Stepwise(RegressorMixin, BaseEstimator):
    """Least squares on terms that are chosen one at a time: lines, steps, and products of two of them.

    Nothing is shrunk, so its errors lean far less on the confounders than those of boosting or of a forest.

    Args:
        penalty: A term must lower the residual sum of squares by this many residual variances, and a product by twice
            as many.
        max_terms: The search stops at about this many terms, or at one for every five rows.
    """

    def __init__(self, penalty: float = 6, max_terms: int = 150):
        self.penalty, self.max_terms = penalty, max_terms

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the terms, and fit them."""
        check_number("penalty", self.penalty, above=0)
        check_count("max_terms", self.max_terms)
        X, y = check_X_y(X, y, dtype=float, y_numeric=True)
        s = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        if s.shape != y.shape or not (np.isfinite(s).all() and s.min() >= 0 and s.any()):
            raise DataError("sample_weight needs a finite number for each row. None may be negative, nor all zero.")
        self.n_features_in_, used = X.shape[1], s > 0
        X, y, s = X[used], y[used].astype(float), s[used] / s[used].mean()
        self.columns_, self.signs_ = _arrangement(X, y, s)
        search = _ForwardSearch(X[:, self.columns_] * self.signs_, y, s)
        search.run(self.penalty, min(self.max_terms, len(y) // 5))
        self.atoms_, self.pairs_ = search.scan.atoms, np.array(search.pairs)
        products = self._products(X)
        self.scales_ = np.sqrt(s @ np.square(products) / len(s))
        root, centre = np.sqrt(s), s @ y / len(s)
        self.coef_ = np.linalg.lstsq(products / self.scales_ * root[:, None], (y - centre) * root)[0]
        self.coef_[0] += centre
        return self

    def terms(self, X: Any) -> Array:
        """The chosen terms, on one scale. The first is the constant. A standard error allows for their fit."""
        check_is_fitted(self)
        X = check_array(X, dtype=float)
        if X.shape[1] != self.n_features_in_:
            raise DataError(
                f"X has {X.shape[1]} features, but Stepwise is expecting {self.n_features_in_} features as input."
            )
        return self._products(X) / self.scales_

    def predict(self, X: Any) -> Array:
        """The fitted sum of the terms."""
        return self.terms(X) @ self.coef_

    def _products(self, X: Array) -> Array:
        X = X[:, self.columns_] * self.signs_
        return self.atoms_.of(X, self.pairs_[:, 0]) * self.atoms_.of(X, self.pairs_[:, 1])


def _arrangement(X: Array, y: Array, s: Array) -> tuple[Array, Array]:
    """An order and a sign for the columns, from their values alone.

    The order breaks ties between terms, and the sign decides to which side of a step the gap between two values goes.
    """
    Z = X - s @ X / len(s)
    Z /= np.sqrt(s @ Z**2) + (np.ptp(X, axis=0) == 0)
    columns = sorted_by(-np.abs((s * y - s * (s @ y) / len(s)) @ Z))  # by their correlations with y
    return columns, np.where(s @ Z**3 < 0, -1, 1)[columns]  # so that each is skewed to the right


class _ForwardSearch:
    """The forward search. Each term is a pair of atoms, and `basis` is an orthonormal basis of the terms so far.

    A candidate is any atom times a *parent*: an atom that may be a factor of a product, as the constant and the atoms
    in use may. Rows are scaled by the roots of their weights s.

    Three arrays have a row for each atom and a column for each parent. `scores` has the candidate's inner product with
    the residuals, and `norms` its squared norm outside the span of the basis. The candidate would lower the residual
    sum of squares by score² / norm. A norm below `least` is only round-off.
    """

    def __init__(self, X: Array, y: Array, s: Array):
        self.X, self.root, self.scan = X, np.sqrt(s), Scan(X, s / len(s))
        self.pairs, self.basis = [(0, 0)], self.root[:, None] / np.sqrt(len(s))
        self.residuals = self.root * (y - s @ y / len(s))
        self.residuals /= np.abs(self.residuals).max() if np.ptp(y) else np.inf
        self.parents: list[int] = []
        self.values = np.zeros((len(y), 0))
        self.scores, self.norms, self.least = np.zeros((3, len(self.scan.atoms.knots), 0))
        self._adopt([0, *(self.scan.numeric if len(self.scan.numeric) <= FEW_NUMBERS else ())])

    def run(self, penalty: float, most: int) -> None:
        """Add the best candidate, until none is worth its penalty or there are `most` terms."""
        refused: list[tuple[int, int]] = []
        while len(self.pairs) < most:
            variance = self.residuals @ self.residuals / (len(self.X) - len(self.pairs))
            if variance <= 1e-16:  # a perfect fit
                return
            thresholds = penalty * np.where(np.equal(self.parents, 0), 1, 2)
            f_statistics = np.square(self.scores) / np.where(self.norms > self.least, self.norms, np.inf) / variance
            gains = f_statistics - thresholds
            gains[tuple(np.array(refused, dtype=int).reshape(-1, 2).T)] = 0
            passing = np.flatnonzero(gains > 0)
            # Rounded, so that round-off does not choose between equals.
            ranked = passing[np.argsort(-gains.flat[passing].round(5), kind="stable")]
            for best in ranked[: MOST_REFUSED - len(refused)]:
                atom, index = divmod(int(best), len(self.parents))
                # Under skewed noise a term can owe its gain to a few rows. Its robust t statistic then stays small.
                products = self._outside(atom, self.parents[index]) * self.residuals
                if products.sum() ** 2 > thresholds[index] / 2 * (products @ products):
                    self._add(atom, self.parents[index])
                    break
                refused.append((atom, index))
            else:
                return

    def _outside(self, *pair: int) -> Array:
        """A product, less its part in the span of the terms so far."""
        column = self.root * self.scan.atoms.of(self.X, np.array(pair)).prod(axis=1)
        return column - self.basis @ (column @ self.basis)

    def _add(self, atom: int, parent: int) -> None:
        """Add a product and its two factors as terms, unless the terms so far span them already."""
        for pair in dict.fromkeys([(parent, 0), (atom, 0), (atom, parent)]):
            cell = pair[0], self.parents.index(pair[1])
            if self.norms[cell] <= self.least[cell]:
                continue
            direction = self._outside(*pair)
            direction -= self.basis @ (direction @ self.basis)
            direction /= np.linalg.norm(direction)
            along, overlaps = direction @ self.residuals, self.scan.sums(self.values * direction[:, None])
            self.residuals -= along * direction
            self.scores -= along * overlaps
            self.norms -= np.square(overlaps)
            self.pairs.append(pair)
            self.basis = np.column_stack([self.basis, direction])
        if atom not in self.parents:
            self._adopt([atom])

    def _adopt(self, atoms: list[int]) -> None:
        """Make parents of these atoms."""
        values = self.root[:, None] * self.scan.atoms.of(self.X, np.array(atoms, dtype=int))
        lengths = self.scan.sums_of_squares(np.square(values))
        norms = lengths.copy()
        for index, value in enumerate(values.T):
            norms[:, index] -= np.square(self.scan.sums(self.basis * value[:, None])).sum(axis=1)
        self.parents += atoms
        self.values = np.hstack([self.values, values])
        self.scores = np.hstack([self.scores, self.scan.sums(values * self.residuals[:, None])])
        self.norms, self.least = np.hstack([self.norms, norms]), np.hstack([self.least, COLLINEAR * lengths])
