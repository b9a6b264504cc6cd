"""Entropy balancing."""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, moment_balance, simplex
from problems.symbols import symbols


@symbols()
def entropy_balancing(
    w: cp.Variable, X: Data, target: Number, tolerance: Number = 0, base: np.ndarray | None = None
) -> cp.Problem:
    """minimise  Σ p log(p / q)   subject to  |Xᵀp − target| ≤ tolerance,  p in the simplex

    Hainmueller (2012).
    """
    divergence = -cp.entr(w) if base is None else cp.rel_entr(w, base)
    return cp.Problem(
        cp.Minimize(cp.mean(divergence)),
        [*simplex(w), moment_balance(w, X, target, tolerance)],
    )
