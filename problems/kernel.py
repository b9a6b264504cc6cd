"""Kernel-distance balancing, on a factor F of the kernel matrix: K ≈ FFᵀ.

For signed weights v the squared kernel distance vᵀKv is then ‖Fᵀv‖², and no n × n matrix is needed.
The ridge is on χ² = Σ (p − q)² / (n q), which is ‖p − q‖² if the base shares q are equal.
Equation numbers are those of the KDB paper.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, dispersion, imbalance, moment_balance, simplex
from problems.symbols import named, symbols


@symbols()
def kernel_balancing(
    w: cp.Variable,
    F: Data,
    embedding: Number,
    ridge: Number = 1e-3,
    X: Data | None = None,
    target: Number = 0,
    base: np.ndarray | None = None,
) -> cp.Problem:
    """minimise  ‖Fᵀp − embedding‖² + ridge χ²   subject to  Xᵀp = target,  p in the simplex

    ``embedding`` is the mean of the target's rows of F. Without ``X`` no moment is constrained.
    Equation 4.12, with the ridge of equation 4.10.
    """
    n = w.size
    distance = cp.sum_squares(imbalance(w, F, embedding))
    chi_squared = dispersion(w - (1 if base is None else base), base)
    moments = [] if X is None else [moment_balance(w, X, target)]
    # The factor n keeps the objective above the solvers' absolute tolerances.
    return cp.Problem(cp.Minimize(n * (distance + ridge * chi_squared)), [*simplex(w), *moments])


@symbols()
def three_way_kernel_balancing(
    ws: Sequence[cp.Expression],
    Fs: Sequence[Data],
    embedding: Number,
    between: float,
    ridge: Number = 1e-3,
    Xs: Sequence[Data] | None = None,
    target: Number = 0,
    bases: Sequence[np.ndarray] | None = None,
) -> cp.Problem:
    """minimise  (‖g₀‖² + ‖g₁‖² + between ‖g₁ − g₀‖²) / √(1 + 2 between) + ridge χ²,   g = Fᵀp − embedding

    The sum weighs the arms' common gap by 1 and their difference by 1 + 2 between. Dividing by the geometric mean
    keeps the ridge's strength. Huling and Mak (2024) weigh the three distances equally.

    Each arm has its entry in ``ws``, ``Fs``, ``Xs`` and ``bases``, and the constraints of ``kernel_balancing``.
    With k arms, each pair counts between / (k − 1), and k / (k − 1) stands for 2.
    """
    gaps = [imbalance(w, F, embedding) for w, F in zip(ws, Fs, strict=True)]
    # The same sum, with one square for each arm. A square for each pair too would take twice as long.
    centre, stretch = sum(gaps) / len(ws), np.sqrt(1 + between * len(ws) / (len(ws) - 1))
    distance = sum(cp.sum_squares(centre + stretch * (gap - centre)) for gap in gaps) / stretch
    chi_squared = sum(dispersion(w - bases[a], bases[a]) if bases else dispersion(w - 1) for a, w in enumerate(ws))
    moments = [moment_balance(w, X, target) for w, X in zip(ws, Xs or [], strict=False)]
    totals = [constraint for w in ws for constraint in simplex(w)]
    return cp.Problem(cp.Minimize(sum(w.size for w in ws) * (distance + ridge * chi_squared)), [*totals, *moments])


@symbols()
def two_way_kernel_balancing(
    w: cp.Variable,
    F: np.ndarray,
    treated: np.ndarray,
    ridge: Number = 1e-3,
    X: np.ndarray | None = None,
    base: np.ndarray | None = None,
) -> cp.Problem:
    """minimise  ‖F₁ᵀp₁ − F₀ᵀp₀‖² + ridge χ²   subject to  X₁ᵀp₁ = X₀ᵀp₀,  p₁ and p₀ in simplices

    ``w`` is nonnegative and holds both arms, each at mean 1; the boolean ``treated`` tells them
    apart. Equations 4.8 and 4.10.
    """
    arms = np.column_stack([treated / treated.sum(), ~treated / (~treated).sum()])
    signed = cp.multiply(named(arms @ [1, -1], "a: 1/n1 in the treated rows, −1/n0 in the controls"), w)
    distance = cp.sum_squares(signed @ F)
    deviation = w - 1 if base is None else (w - base) / np.sqrt(base)
    chi_squared = cp.sum_squares(cp.multiply(named(arms @ [1, 1], "c: the same, without the sign"), deviation))
    moments = [] if X is None else [(signed @ X == 0).set_label("balance")]
    return cp.Problem(
        cp.Minimize(w.size * (distance + ridge * chi_squared)),
        [(w @ named(arms, "A: a column for each arm, with 1/n in its rows") == 1).set_label("total"), *moments],
    )
