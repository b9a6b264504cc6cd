"""The two convex steps of data-driven variable decomposition (Kuang et al., 2017).

    J = mean ((y − Uα) W(β) − Uγ)² + μ ‖α ⊙ β‖² + τ mean logloss(β) + λ ‖α‖₁ + δ ‖β‖₁ + η ‖γ‖₁

with W = (t − π) / (π (1 − π)). The first column of ``U`` is the intercept, which is never penalised.
``s`` are sampling weights with mean 1. J is not convex in β, so that step has no declaration.
"""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, lasso
from problems.symbols import symbols

COVARIATES = "U: an intercept and the covariates, one column each"


@symbols(U=COVARIATES)
def d2vd_adjustment(
    alpha: cp.Variable, U: np.ndarray, W: Data, rest: Data, overlap: Data, l1: Number, s: np.ndarray
) -> cp.Problem:
    """minimise  mean (rest − W ⊙ Uα)² + Σ overlap α² + λ ‖α‖₁

    ``rest`` is y ⊙ W − Uγ, and ``overlap`` is μβ² without the intercept.
    """
    misfit = s @ cp.square(rest - cp.multiply(W, U @ alpha)) / len(U)
    return cp.Problem(cp.Minimize(misfit + overlap @ cp.square(alpha[1:]) + lasso(alpha, l1)))


@symbols(U=COVARIATES)
def d2vd_effect(gamma: cp.Variable, U: np.ndarray, transformed: Data, l1: Number, s: np.ndarray) -> cp.Problem:
    """minimise  mean (transformed − Uγ)² + η ‖γ‖₁

    ``transformed`` is the adjusted transformed outcome (y − Uα) ⊙ W.
    """
    misfit = s @ cp.square(transformed - U @ gamma) / len(U)
    return cp.Problem(cp.Minimize(misfit + lasso(gamma, l1)))
