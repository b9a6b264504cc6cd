"""A quadratic form xᵀKx as sums of squares, through K = δI + FFᵀ.

The factor F reproduces K to round-off. The ridge δ is 0, unless the objective has no other term for each weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dpstrf
from scipy.sparse.linalg import LinearOperator, eigsh

from balancing.solving.structured.structure import Affine, Entries, ObjectiveTerm, Structure, Unrecognised
from balancing.support.arrays import Array

# These are shares of K's diagonal.
LEAST_PIVOT = 1e-12  # a smaller one is round-off
MOST_ERROR = 1e-10  # of the factor. K is not positive semidefinite if it leaves more
LEAST_RIDGE = 1e-9  # that the dual method can work with. If K holds less, so much is added

MOST_ADDED = 1e-6  # of the form's gradient: what an added ridge may change it by


@dataclass(frozen=True)
class Quadratic(ObjectiveTerm):
    """weight × xᵀ(K − ridge I)x, whose `argument` is x @ F. `added` is a ridge that the problem does not have."""

    x: Affine
    K: Array
    F: Array
    ridge: float
    added: float


def factor(K: Array, ridge: float = 0.0) -> tuple[Array, float]:
    """F with K = ridge I + FFᵀ, by Cholesky's method with pivots, and that ridge."""
    scale = np.sqrt(np.abs(K.diagonal()))  # so that each entry of x may have its own unit
    scale[scale == 0] = scale.max() or 1.0
    scaled = K / scale
    scaled /= scale[:, None]
    scaled[np.diag_indices(len(K))] -= ridge / scale**2
    lower, pivots, rank, _ = dpstrf(np.asfortranarray(scaled.T), tol=LEAST_PIVOT, lower=True, overwrite_a=True)
    order, F = pivots - 1, np.zeros((len(K), rank), order="F")
    for column in range(rank):
        F[order[column:], column] = lower[column:, column]
    F *= scale[:, None]
    rest = order[rank:]
    error = K[np.ix_(rest, rest)] - F[rest] @ F[rest].T - ridge * np.eye(len(rest))
    if not (rank and np.all(np.abs(error) <= MOST_ERROR * np.outer(scale[rest], scale[rest]))):
        raise Unrecognised("the matrix of its quad_form is 0, or is not positive semidefinite")
    return F, ridge


def factor_with_ridge(K: Array) -> tuple[Array, float]:
    """As `factor`, with nearly the largest ridge that K holds, which is its least eigenvalue."""
    lower, failed = dpotrf(K.T, lower=True, clean=False)
    least = 0.0 if failed else K[0, 0]
    if not failed and len(K) > 1:
        inverse = LinearOperator(K.shape, lambda x: K[0, 0] * dtrsv(lower, dtrsv(lower, x, lower=1), lower=1, trans=1))
        start = np.random.default_rng(0).normal(size=len(K))
        least /= eigsh(inverse, k=1, v0=start, tol=0.01, return_eigenvectors=False)[0]
    # The estimate may be 1% too high.
    return factor(K, 0.98 * least if least > LEAST_RIDGE * K.diagonal().mean() else 0.0)


def check_factors(structure: Structure, solution: Array) -> None:
    """Raise unless each K gives the gradient that its factor gave. The optimality conditions then hold for K too."""
    for term in structure.terms:
        if isinstance(term, Quadratic):
            inner = solution[term.x.rows] if isinstance(term.x, Entries) else solution @ term.x.matrix
            x, scale = term.x.scale * inner + term.x.offset, np.sqrt(np.abs(term.K.diagonal()))
            gradient = (term.K @ x + x @ term.K) / 2
            error = gradient - term.F @ (x @ term.F) - term.ridge * x
            if not np.all(np.abs(error) <= MOST_ERROR * scale * (scale @ np.abs(x))):
                raise Unrecognised("the factor of its quad_form does not reproduce the matrix")
            if term.added * np.abs(x).max() > MOST_ADDED * np.abs(gradient).max():
                raise Unrecognised("its quad_form is too flat at the solution")
