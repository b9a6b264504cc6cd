"""Kernel-distance balancing, on a factor F of the kernel matrix: K ≈ FFᵀ.

For signed weights v the squared kernel distance vᵀKv is then ‖Fᵀv‖², and no n × n matrix is needed.
Equation numbers are those of the KDB paper.
"""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, imbalance, moment_balance, simplex


def kernel_balancing(
    w: cp.Variable,
    F: Data,
    embedding: Number,
    ridge: Number = 1e-3,
    X: Data | None = None,
    target: Number = 0,
    base: np.ndarray | None = None,
) -> cp.Problem:
    """minimise  ‖Fᵀp − embedding‖² + ridge ‖p − q‖²   subject to  Xᵀp = target,  p in the simplex

    ``embedding`` is the mean of the target's rows of F. Without ``X`` no moment is constrained.
    Equation 4.12, with the ridge of equation 4.10.
    """
    n = w.size
    distance = cp.sum_squares(imbalance(w, F, embedding))
    spread = cp.sum_squares(w - (1 if base is None else base)) / n**2
    moments = [] if X is None else [moment_balance(w, X, target)]
    # The factor n keeps the objective above the solvers' absolute tolerances.
    return cp.Problem(cp.Minimize(n * (distance + ridge * spread)), [*simplex(w), *moments])


def two_way_kernel_balancing(
    w: cp.Variable,
    F: np.ndarray,
    treated: np.ndarray,
    ridge: Number = 1e-3,
    X: np.ndarray | None = None,
    base: np.ndarray | None = None,
) -> cp.Problem:
    """minimise  ‖F₁ᵀp₁ − F₀ᵀp₀‖² + ridge ‖p − q‖²   subject to  X₁ᵀp₁ = X₀ᵀp₀,  p₁ and p₀ in simplices

    ``w`` is nonnegative and holds both arms, each at mean 1; the boolean ``treated`` tells them
    apart. Equations 4.8 and 4.10.
    """
    arms = np.column_stack([treated / treated.sum(), ~treated / (~treated).sum()])
    signed = cp.multiply(arms @ [1, -1], w)
    distance = cp.sum_squares(signed @ F)
    spread = cp.sum_squares(cp.multiply(arms @ [1, 1], w - (1 if base is None else base)))
    moments = [] if X is None else [(signed @ X == 0).set_label("balance")]
    return cp.Problem(
        cp.Minimize(w.size * (distance + ridge * spread)),
        [(w @ arms == 1).set_label("total"), *moments],
    )
