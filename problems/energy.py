"""Energy balancing, on a factor F of the distance kernel: ‖x‖ + ‖y‖ − ‖x − y‖ ≈ F(x)ᵀF(y).

For signed weights v that sum to 0, the energy distance −Σ vᵢ vⱼ ‖xᵢ − xⱼ‖ is then ‖Fᵀv‖².
The ridge is on χ² = Σ (p − q)² / (n q), which is ‖p − q‖² if the base shares q are equal.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, dispersion, imbalance, moment_balance, simplex
from problems.symbols import symbols


@symbols()
def energy_balancing(
    ws: Sequence[cp.Expression],
    Fs: Sequence[Data],
    embedding: Number,
    ridge: Number = 1e-4,
    Xs: Sequence[Data] = (),
    target: Number = 0,
    bases: Sequence[np.ndarray] = (),
) -> cp.Problem:
    """minimise  Σₐ ‖gₐ‖² + Σ_{a<b} ‖gₐ − g_b‖² + ridge χ²,   gₐ = Fₐᵀpₐ − embedding,   each pₐ in the simplex

    Each arm has its entry in ``ws``, ``Fs``, and perhaps ``Xs`` and ``bases``. One arm alone has no pairs. With ``Xs``,
    each arm's means are also held at the ``target``. Huling and Mak (2024).
    """
    gaps = [imbalance(w, F, embedding) for w, F in zip(ws, Fs, strict=True)]
    if len(gaps) > 1:  # stretching the gaps about their centre adds the pairs' squares, with no term for each
        centre = sum(gaps) / len(gaps)
        gaps = [centre + np.sqrt(1 + len(gaps)) * (gap - centre) for gap in gaps]
    energy = sum(cp.sum_squares(gap) for gap in gaps)
    chi_squared = sum(dispersion(w - bases[a], bases[a]) if bases else dispersion(w - 1) for a, w in enumerate(ws))
    constraints = [each for w in ws for each in simplex(w)]
    constraints += [moment_balance(w, X, target) for w, X in zip(ws, Xs, strict=False)]
    return cp.Problem(cp.Minimize(sum(w.size for w in ws) * (energy + ridge * chi_squared)), constraints)
