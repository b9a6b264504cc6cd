"""Imbalance as the objective, not as a constraint."""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, dispersion, imbalance, simplex
from problems.symbols import symbols


@symbols()
def direct_balancing(
    w: cp.Variable,
    X: Data,
    target: Number,
    ridge: Number = 1e-3,
    norm: int | str = 2,
    base: np.ndarray | None = None,
) -> cp.Problem:
    """minimise  ‖Xᵀp − target‖² + ridge ‖p‖²   subject to  p in the simplex

    ``norm`` is 2 or "inf". Equations 4 and 5 of Kuang et al. (2019), with a ridge.
    """
    gap = imbalance(w, X, target)
    bias = cp.sum_squares(gap) if norm == 2 else cp.square(cp.norm(gap, norm))
    # The factor n keeps the objective above the solvers' absolute tolerances.
    return cp.Problem(cp.Minimize(w.size * (bias + ridge * dispersion(w, base))), simplex(w))


@symbols()
def residual_balancing(
    w: cp.Variable, X: Data, target: Number, zeta: float = 0.5, base: np.ndarray | None = None
) -> cp.Problem:
    """minimise  ζ ‖Xᵀp − target‖∞² + (1 − ζ) ‖p‖²   subject to  p in the simplex

    The weights of approximate residual balancing. Athey, Imbens and Wager (2018).
    """
    bias = cp.square(cp.norm(imbalance(w, X, target), "inf"))
    # The factor n keeps the objective above the solvers' absolute tolerances.
    return cp.Problem(cp.Minimize(w.size * (zeta * bias + (1 - zeta) * dispersion(w, base))), simplex(w))
