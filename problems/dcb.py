"""The two convex steps of differentiated confounder balancing (Kuang et al., 2017 and 2019).

    J = (βᵀ(m − Mᵀp))² + λ Σ (c + p)(y − Mβ)² + δ ‖p‖² + μ ‖β‖² + ν ‖β‖₁

J is convex in β for fixed p, and in p for fixed β. A product of two parameters is not DPP, so each
step takes the other block's products ready made.

With the base shares q for p in the squared errors, the step in p is ``dcb_balance``.
"""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, dispersion, simplex
from problems.symbols import symbols


@symbols()
def dcb_confounders(beta: cp.Variable, gap: Data, R: Data, r: Data, l2: Number, l1: Number) -> cp.Problem:
    """minimise  (βᵀgap)² + ‖Rβ − r‖² + μ ‖β‖² + ν ‖β‖₁

    ``gap`` is m − Mᵀp. ``R`` and ``r`` are the rows of M and y times √(λ (c + p)), or anything
    shorter with the same Gram matrix. Equation 20 of the 2019 paper.
    """
    bias = cp.square(gap @ beta)
    misfit = cp.sum_squares(R @ beta - r)
    return cp.Problem(cp.Minimize(bias + misfit + l2 * cp.sum_squares(beta) + l1 * cp.norm1(beta)))


@symbols()
def dcb_balance(w: cp.Variable, score: Data, weight_penalty: Number, base: np.ndarray | None = None) -> cp.Problem:
    """minimise  (scoreᵀp)² + δ ‖p‖²   subject to  p in the simplex

    ``score`` is (M − m)β, a row's predicted outcome less the target's.
    """
    bias = cp.square(w @ score / w.size)
    # The factor n keeps the objective above the solvers' absolute tolerances.
    return cp.Problem(cp.Minimize(w.size * (bias + weight_penalty * dispersion(w, base))), simplex(w))


@symbols()
def dcb_weights(
    w: cp.Variable, score: Data, misfit: Data, weight_penalty: Number, base: np.ndarray | None = None
) -> cp.Problem:
    """minimise  (scoreᵀp)² + misfitᵀp + δ ‖p‖²   subject to  p in the simplex

    ``score`` is as in ``dcb_balance``, and ``misfit`` is λ (y − Mβ)². Equation 21 of the 2019 paper.
    """
    bias = cp.square(w @ score / w.size)
    return cp.Problem(
        cp.Minimize(bias + w @ misfit / w.size + weight_penalty * dispersion(w, base)),
        simplex(w),
    )
