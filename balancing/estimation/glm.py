"""Weighted linear, logistic and Poisson regression, by Newton's method.

Each solves Σ w (y − μ) x = 0. The weights may be negative, as a signed method's are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.special import expit, logit

from balancing.errors import DataError, SolveError, listing
from balancing.support.arrays import Array, chunks, divided, gram, norm, padded
from balancing.support.bases import Codes, Part
from balancing.support.coded import Coded
from balancing.support.rows import kept, sum_rows

MOST_STEPS = 100
MANY_ROWS, FEW_KINDS = 50_000, 1000
COLLINEAR = 1e-11  # the least share of a column's length that must lie outside the span of the earlier columns
FLAT = 1e-11  # the least information that any direction must have, over the outcome's own variance


class Family(NamedTuple):
    """A kind of regression, as functions of the linear predictor η: the mean μ, the variance dμ/dη, and ∫ μ dη.

    `link` turns μ back into η. The outcome must lie between `low` and `high`.
    """

    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    cumulant: Callable[[Array], Array]
    link: Callable[[Array], Array]
    low: float = -np.inf
    high: float = np.inf


FAMILIES = {
    "gaussian": Family(np.positive, np.ones_like, lambda eta: eta**2 / 2, np.positive),
    "binomial": Family(
        expit, lambda eta: expit(eta) * expit(-eta), lambda eta: np.logaddexp(0, eta), logit, low=0, high=1
    ),
    "poisson": Family(np.exp, np.exp, np.exp, np.log, low=0),
}


@dataclass(frozen=True)
class Fitted:
    """A fitted regression. It is worked out in the columns `Z = X @ basis`, which are orthonormal under the weights.

    The `coefficients` are those of X. `inverse` is the inverse of the information Zᵀ diag(w × variances) Z.
    """

    coefficients: Array
    basis: Array
    Z: Any
    residuals: Array
    variances: Array
    inverse: Array

    def reach(self, index: int) -> Array:
        """How far a coefficient moves for each unit of a row's weighted residual."""
        return self.Z @ (self.inverse @ self.basis[index])


def fit_glm(X: Array, y: Array, w: Array, offset: Array, family: Family, names: list[str]) -> Fitted:
    """Regress y on X under the weights `w`, which sum to 1. Errors call the columns by their `names`.

    Many rows of a few kinds, as person-periods are, are fitted as one row for each kind.
    """
    is_large = isinstance(X, np.ndarray) and len(X) > MANY_ROWS and w.min() >= 0 and not offset.any()
    kinds, examples = _kinds(X) if is_large else (None, None)
    if kinds is None or np.count_nonzero(totals := np.bincount(kinds, w)) < len(names):
        return _newton(X, y, w, offset, family, names)
    means = divided(np.bincount(kinds, w * y), totals)
    found = _newton(X[examples], means, totals, offset[examples], family, names)
    by_kind = Part(Codes(kinds, len(totals)), sparse.csr_array(found.Z), np.arange(len(names)))
    Z, residuals = Coded(len(X), (by_kind,), np.zeros(len(names))), y - (means - found.residuals)[kinds]
    return replace(found, Z=Z, residuals=residuals, variances=found.variances[kinds])


def _kinds(X: Array) -> tuple[Array, Array] | tuple[None, None]:
    """A number for each row, which equal rows share, and one row with each number. None if there are many."""
    keys = X @ np.random.default_rng(0).random(X.shape[1])
    if len(pd.unique(keys[:MANY_ROWS])) > FEW_KINDS:
        return None, None
    kinds, found = pd.factorize(keys)
    examples = padded(np.arange(len(X)), kinds, len(found)).astype(int)
    are_equal = (np.array_equal(X[rows], X[examples[kinds[rows]]]) for rows in chunks(len(X), MANY_ROWS))
    return (kinds, examples) if len(found) <= FEW_KINDS and all(are_equal) else (None, None)


def _newton(X: Array, y: Array, w: Array, offset: Array, family: Family, names: list[str]) -> Fitted:
    basis = orthonormal(X, w, names)
    Z, is_linear = kept(X @ basis), family.low == -np.inf
    used = (w != 0) | is_linear
    # The start is the outcome's mean, kept off the ends of its range.
    centre = np.clip(w @ y, family.low + 1e-3 * (not w @ y > 0), family.high - 1e-3 * (not w @ y < 1))
    typical = float(family.variance(family.link(centre)))
    beta = (np.abs(w) * (family.link(centre) - offset)) @ Z

    def predictor(beta: Array) -> Array:
        return (Z @ beta + offset) * used  # a row without weight may be far enough out to overflow

    def loss(eta: Array) -> float:
        if w.min() < 0:  # the root need not be a minimum
            return norm((w * (y - family.mean(eta))) @ Z)
        return float(w @ (family.cumulant(eta) - y * eta))

    eta = predictor(beta)
    for number in range(MOST_STEPS):
        variances, residuals = family.variance(eta), y - family.mean(eta)
        sizes, directions = np.linalg.eigh(gram(Z, w * variances))
        if abs(sizes[least := np.abs(sizes).argmin()]) < FLAT * typical:
            raise separated(X, w, basis @ directions[:, least], names, is_linear)
        inverse = directions / sizes @ directions.T
        step = inverse @ ((w * residuals) @ Z)
        # A linear model's second step only mends the round-off of its first.
        has_converged = number == 2 if is_linear else np.abs(step).max() < 1e-10
        if has_converged:
            return Fitted(basis @ beta, basis, Z, residuals, variances, inverse)
        ceiling = np.inf if is_linear or np.abs(step).max() < 1e-4 else loss(eta)
        for _ in range(50):
            eta = predictor(beta + step)
            if ceiling == np.inf or loss(eta) <= ceiling:
                break
            step = step / 2
        beta = beta + step
    cause = " Its weights include negative ones, so it may have no solution." if w.min() < 0 else ""
    raise SolveError(f"The regression did not converge in {MOST_STEPS} steps.{cause} Use fewer terms.")


@dataclass(frozen=True)
class _Triangle:
    """The R of some rows' QR factors. It has their sums of squares and products, so it stands in for them."""

    R: Array

    @classmethod
    def of(cls, rows: Array) -> "_Triangle":
        return cls(np.asarray(np.linalg.qr(rows, mode="r")))

    def __add__(self, other: "_Triangle") -> "_Triangle":
        return self.of(np.vstack([self.R, other.R]))


def orthonormal(X: Array, w: Array, names: list[str]) -> Array:
    """The basis for which `X @ basis` is orthonormal under the weights. Raises a DataError for a collinear column.

    QR keeps twice the digits that a Gram matrix would. Columns such as a year and its square need them.
    """
    if (rows := np.count_nonzero(w)) < len(names):
        raise DataError(f"The regression has {len(names):,} coefficients, but only {rows:,} rows with weight.")
    scaled = X * np.sqrt(np.abs(w))[:, None]
    units = np.abs(scaled).max(axis=0)
    units[units == 0] = 1
    scaled /= units
    R = sum_rows(_Triangle.of, scaled).R
    if not (is_new := np.abs(R.diagonal()) > COLLINEAR * np.linalg.norm(R, axis=0)).all():
        raise DataError(
            f"The regression cannot estimate {names[is_new.argmin()]!r}: on the rows with weight, that column is 0 or "
            "follows from earlier ones. Leave a term out, or merge levels."
        )
    return linalg.solve_triangular(R, np.eye(len(R))) / units[:, None]


def separated(X: Array, w: Array, direction: Array, names: list[str], is_linear: bool = False) -> DataError:
    """The error for a likelihood that is flat along `X @ direction`. It names the intercept only if nothing else."""
    sizes = np.abs(direction) * np.ptp(X[w != 0], axis=0)
    names = [names[index] for index in np.argsort(-sizes, kind="stable") if sizes[index] >= sizes.max() / 20]
    if is_linear:
        return DataError(f"The regression cannot estimate {listing(names)}: negative weights cancel the others there.")
    return DataError(
        f"The regression is separated by {listing(names)}: some rows' outcomes are predicted perfectly, as when a "
        "level has no events, so a coefficient is infinite. Leave that term out, or merge its levels."
    )
