"""Choose penalties and terms for outcome models. scikit-learn runs the searches."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from balancing.errors import silenced
from balancing.support.arrays import Array, canonical_order, chunks

FOLDS = 5
LEAST_ADDED = 200  # columns that may join the lasso at once
MOST_PLAIN = 1_000  # terms that are no products, beyond which the screen does not try them all at once
HIDDEN = 0.8  # a fall of the residual SD to this share shows that the screen has missed much


def fold_numbers(X: Array, *strata: Array, folds: int = FOLDS) -> Array:
    """Deal the rows into folds, in an order that comes from their values and not from the frame."""
    numbers = np.empty(len(X), dtype=int)
    numbers[canonical_order(X, *strata)] = np.arange(len(X)) % folds
    return numbers


def plug_in_level(rows: int, terms: int) -> float:
    """A lasso penalty that the correlations of pure noise with the terms rarely exceed.

    Belloni, Chen, Chernozhukov and Hansen (2012).
    """
    return float(1.1 * ndtri(1 - 0.1 / np.log(max(rows, 3)) / (2 * terms)) / np.sqrt(rows))


def centred(X: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """Rows on which least squares without an intercept is weighted least squares with one."""
    p, root = weights / weights.sum(), np.sqrt(weights)
    return (X - p @ X) * root[:, None], (y - p @ y) * root


@dataclass(frozen=True)
class Screen:
    """The terms that predict the outcome, their least-squares coefficients, and the residual SD."""

    kept: Array
    coefficients: Array
    noise: float


def screen(X: Array, y: Array, s: Array, parents: list[list[int]] | None = None) -> Screen:
    """Choose the columns of X that predict y, under the sampling weights s.

    It is a lasso at the plug-in penalty, iterated with the residual SD that its terms leave. The result has
    the indices of the `kept` columns, their least-squares `coefficients`, and that SD as `noise`.

    A product brings its `parents` along: their coefficients depend on where the covariates are
    centred, so they can be small without being 0.
    """
    X = np.asarray(X, dtype=float)
    b = centred(X[:, :0], y, s)[1]
    noise = float(np.sqrt(np.mean(b * b)))
    found = Screen(np.zeros(0, dtype=int), np.zeros(0), noise or 1.0)
    if not noise > 1e-13 * np.abs(y).max():
        return found
    A, b = _Standardised(X, s), b / noise
    level, sigma = plug_in_level(*X.shape), 0.5  # from the full SD, a few strong terms can hide each other
    relief, beta = np.ones(X.shape[1]), np.zeros(X.shape[1])
    plain = [term for term in range(X.shape[1]) if not (parents and parents[term])]
    may_widen = len(plain) <= MOST_PLAIN
    for _ in range(40):
        beta, correlation = _lasso(A, b, level * sigma, relief, beta)
        # Terms tied with a chosen one are kept too, so that the order of the columns has no say.
        kept = np.flatnonzero(correlation >= level * sigma * (1 - 1e-5))
        if parents:
            kept = np.union1d(kept, [parent for term in kept for parent in parents[term]]).astype(int)
        previous = sigma
        coefficients, sigma = _least_squares(A.columns(kept), b)
        found = Screen(kept, coefficients * noise / A.sd[kept], sigma * noise)
        if abs(sigma - previous) < 1e-6 * sigma:
            # Many terms of one size pass for noise, and so hide each other. Least squares on all of them shows it.
            wider = np.union1d(kept, plain).astype(int)
            if not (may_widen and len(kept) < len(wider) < len(b) / 2):
                break
            kept, may_widen = wider, False
            coefficients, sigma = _least_squares(A.columns(wider), b)
            if sigma > HIDDEN * previous:
                break
        # A strong term is penalised less next time. Its shrinkage would pull in idle terms that it correlates with.
        relief = np.ones(X.shape[1])
        relief[kept] = np.maximum(1, np.abs(coefficients) / (level * sigma))
    return found


def _least_squares(A: Array, b: Array) -> tuple[Array, float]:
    """The coefficients and the residual SD, for centred data in which b has an SD of 1."""
    coefficients, _, rank, _ = np.linalg.lstsq(A, b, rcond=1e-9)
    squares = np.square(b - A @ coefficients).sum()
    return coefficients, max(float(np.sqrt(squares / max(len(b) - rank - 1, 1))), 1e-4)


class _Standardised:
    """The rows of `centred`, with each column divided by its SD. They are not stored, as X may fill the memory."""

    def __init__(self, X: Array, s: Array):
        self.X, self.root, p = X, np.sqrt(s), s / s.sum()
        self.mean = p @ X
        blocks = chunks(X.shape[1], max(1, 100_000 // len(X)))
        self.sd = np.sqrt(np.concatenate([s @ np.square(X[:, each] - self.mean[each]) for each in blocks]) / len(X))
        self.sd[self.sd < 1e-9] = np.inf

    def columns(self, indices: Array) -> Array:
        return (self.X[:, indices] - self.mean[indices]) * self.root[:, None] / self.sd[indices]

    def products(self, v: Array) -> Array:
        """The mean of v times each column."""
        u = v * self.root
        return (u @ self.X - u.sum() * self.mean) / self.sd / len(u)


def _lasso(A: _Standardised, b: Array, penalty: float, relief: Array, start: Array) -> tuple[Array, Array]:
    """A lasso in which a column's penalty is divided by its `relief`: the coefficients, and the gradients so scaled.

    It is solved on the columns in use. Those that would leave 0 join them, until none would.
    """
    from sklearn.linear_model import lasso_path

    beta, working = start.copy(), (start != 0) | (len(start) <= LEAST_ADDED)
    while True:
        chosen, residuals = np.flatnonzero(working), b
        if len(chosen):
            columns = np.asfortranarray(A.columns(chosen) * relief[chosen])
            options = {"coef_init": beta[chosen] / relief[chosen], "tol": 1e-10, "max_iter": 5000, "copy_X": False}
            with silenced():
                found = lasso_path(columns, b, alphas=[penalty], **options)[1][:, 0]
            beta[chosen], residuals = found * relief[chosen], b - columns @ found
        correlation = np.abs(A.products(residuals)) * relief
        entering = np.flatnonzero(~working & (correlation > penalty * (1 + 1e-9)))
        if not len(entering):
            return beta, correlation
        working[entering[np.argsort(-correlation[entering])[: max(LEAST_ADDED, len(chosen))]]] = True


def cross_validated_penalty(X: Array, y: Array, s: Array, l1_share: float) -> float:
    """The elastic net's penalty with the least cross-validated error, on scikit-learn's scale."""
    from sklearn.linear_model import enet_path

    A, b = centred(X, y, s)
    largest = np.abs(b @ A).max() / len(b) / l1_share
    if len(b) < 2 * FOLDS or not largest > 0:
        return float(largest) or 1.0
    grid = largest * np.logspace(0, -4 if len(b) > X.shape[1] else -2.5, 25)
    errors, numbers = np.zeros(len(grid)), fold_numbers(X, np.abs(b))
    whole = np.column_stack([np.sqrt(s), A, b])  # the first column is the intercept's
    folds = (whole[numbers == fold] for fold in range(FOLDS))
    # A fold's triangle has the same sums of squares and products as its rows, so it stands in for them.
    triangles = [np.asarray(np.linalg.qr(rows, mode="r")) for rows in folds]
    for fold, test in enumerate(triangles):
        train = np.vstack(triangles[:fold] + triangles[fold + 1 :])
        mass = train[:, 0] @ train[:, 0]
        means = train[:, 0] @ train[:, 1:] / mass
        train, test = (part[:, 1:] - np.outer(part[:, 0], means) for part in (train, test))
        train = np.asfortranarray(train * np.sqrt(len(train) / mass))  # scikit-learn divides by the number of rows
        with silenced():
            path = enet_path(train[:, :-1], train[:, -1], l1_ratio=l1_share, alphas=grid, tol=1e-7)[1]
        errors += np.square(test[:, -1:] - test[:, :-1] @ path).sum(axis=0)
    # The largest penalty that ties with the best, so that round-off does not choose.
    return float(grid[np.argmax(errors <= errors.min() * (1 + 1e-4))])
