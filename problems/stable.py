"""Stable balancing weights."""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, moment_balance, simplex
from problems.symbols import symbols


@symbols()
def stable_weights(
    w: cp.Variable, X: Data, target: Number, tolerance: Number = 0, base: np.ndarray | None = None
) -> cp.Problem:
    """minimise  Σ (p − q)² / q   subject to  |Xᵀp − target| ≤ tolerance,  p in the simplex

    Zubizarreta (2015).
    """
    deviation = w - 1 if base is None else (w - base) / np.sqrt(base)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(deviation) / w.size),
        [*simplex(w), moment_balance(w, X, target, tolerance)],
    )
