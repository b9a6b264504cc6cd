"""A ridge regression, for an arm that has about as many features as rows.

Shrinking the slopes leaves some of the imbalance, and so some bias. A confounder's slope lines up with its imbalance,
so most of that bias would lie in one direction: that in which the arm differed from the target. That one is not shrunk.
"""

from typing import NamedTuple

import numpy as np

from balancing.estimation.adjustment.features import ALONE, Features
from balancing.support.arrays import Array
from balancing.support.bases import dense
from balancing.support.limits import MAX_SQUARE, MAX_TERMS, check_matrix
from balancing.support.symmetric import RANK_TOLERANCE

RIDGES = np.logspace(-3, 3, 25)  # times the components' mean variance
FREE = 2  # the intercept, and the direction of the imbalance


class Components(NamedTuple):
    """Fewer features that fit the same: the `FREE` ones, and then the principal components of what they leave.

    `variances` are the components', and `vectors` their values times the roots of the weights, with length 1.
    """

    features: Features
    variances: Array
    vectors: Array
    free: Array  # as `vectors`, for the free features
    used: Array  # the rows that have weight


def components(features: Features, weights: Array, base: Array) -> Components:
    """`weights` and `base` are the arm's shares, after weighting and before."""
    used, units = np.flatnonzero(weights), features.units[1:]
    check_matrix("The adjustment", len(used), len(units), ALONE, MAX_TERMS)
    check_matrix("The adjustment", len(used), len(used), ALONE, 2 * MAX_SQUARE)
    direction = (features.goal - base @ features.matrix)[1:] / units
    direction /= np.linalg.norm(direction) or 1
    root = np.sqrt(weights[used])
    X = dense(features.matrix[used])[:, 1:] / units * root[:, None]
    free = np.linalg.qr(np.column_stack([root, X @ direction]))[0]
    X -= free @ (free.T @ X)
    variances, vectors = np.linalg.eigh(X @ X.T)
    kept = variances > RANK_TOLERANCE * max(variances.max(), 1)
    variances, vectors = variances[kept], vectors[:, kept]

    basis = np.zeros((1 + len(units), FREE + len(variances)))
    basis[0, 0] = 1
    basis[1:, 1:] = np.column_stack([direction, X.T @ vectors / np.sqrt(variances)]) / units[:, None]
    matrix, goal, _, derivatives = features
    own_units = np.append(0, np.ones(1 + len(variances)))
    reduced = Features(matrix @ basis, goal @ basis, own_units, lambda a, c: derivatives(a, basis @ c))
    return Components(reduced, variances, vectors, free, used)


def best_ridge(found: Components, weights: Array, y: Array) -> float:
    """The ridge under which the other rows predict each row best."""
    y = (y - weights @ y)[found.used] * np.sqrt(weights[found.used])
    y /= np.abs(y).max() or 1
    y -= found.free @ (y @ found.free)
    ridges = RIDGES * (found.variances.mean() if len(found.variances) else 1)
    kept = found.variances[:, None] / np.add.outer(found.variances, ridges)  # by component and ridge
    residuals = y[:, None] - found.vectors @ (kept * (y @ found.vectors)[:, None])
    leverage = np.square(found.free).sum(axis=1)[:, None] + np.square(found.vectors) @ kept
    errors = np.square(residuals / np.maximum(1 - leverage, 1e-6)).sum(axis=0)
    return float(ridges[errors.round(9).argmin()])
