"""Inverse probability tilting."""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, moment_balance, simplex
from problems.symbols import symbols


@symbols()
def inverse_probability_tilting(
    w: cp.Variable, X: Data, target: Number, share: float, tolerance: Number = 0, base: np.ndarray | None = None
) -> cp.Problem:
    """minimise  Σ r log(r / q),  r = p − share q   subject to  |Xᵀp − target| ≤ tolerance,  p in the simplex

    ``share`` is the part of the target that the arm's own rows make up. Each row stands for itself, and r is its weight
    for the others. The weights are then one over a logistic probability. Graham, Pinto and Egel (2012).
    """
    divergence = -cp.entr(w - share) if base is None else cp.rel_entr(w - share * base, base)
    return cp.Problem(
        cp.Minimize(cp.mean(divergence)),
        [*simplex(w), moment_balance(w, X, target, tolerance)],
    )
