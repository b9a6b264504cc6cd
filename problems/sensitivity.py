"""How far hidden confounding could move a weighted mean."""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, imbalance
from problems.symbols import symbols


@symbols(w="w: the weights")
def sensitivity_bound(r: cp.Variable, w: np.ndarray, X: Data, y: np.ndarray, gamma: Number) -> cp.Problem:
    """maximise  Σ p r y   subject to  1/Γ ≤ r ≤ Γ,  Σ p r = 1,  Xᵀ(p r) = Xᵀp

    The weights ``w`` are given, and ``r`` is the factor by which each is wrong. For the least mean, pass ``-y``.
    This is Tan's marginal sensitivity model, with balance kept as in Dorn and Guo (2023).
    """
    true = cp.multiply(w, r)
    return cp.Problem(
        cp.Maximize(r @ (w * y) / r.size),
        [
            (gamma * r >= 1).set_label("least factor"),
            (r <= gamma).set_label("greatest factor"),
            (cp.mean(true) == 1).set_label("total"),
            (imbalance(true, X, w @ X / r.size) == 0).set_label("balance"),
        ],
    )
