"""The covariate balancing propensity score (Imai and Ratkovic, 2014), as Zhao's (2019) convex losses.

``X1`` and ``X0`` are the treated and the control rows, with an intercept. ``s1`` and ``s0`` are their
sampling weights, on one scale for both arms. π is the logistic function of xᵀβ.
"""

import cvxpy as cp
import numpy as np

from problems.symbols import named, symbols

ARMS = {f"X{arm}": f"X{arm}: an intercept and the terms, in one arm's rows" for arm in "01"}
ARMS |= {f"s{arm}": f"s{arm}: the sampling weights of one arm's rows" for arm in "01"}


@symbols(**ARMS)
def cbps_att(beta: cp.Variable, X1: np.ndarray, X0: np.ndarray, s1: np.ndarray, s0: np.ndarray) -> cp.Problem:
    """minimise  Σ₀ s exp(xᵀβ) − Σ₁ s xᵀβ

    The gradient is zero where the controls, weighted by π / (1 − π), have the treated totals.
    This is the dual of entropy balancing.
    """
    totals = named(s1 @ X1, "T1: the other arm's totals, X1ᵀs1")
    return cp.Problem(cp.Minimize(s0 @ cp.exp(X0 @ beta) - totals @ beta))


@symbols(**ARMS)
def cbps_ate(beta: cp.Variable, X1: np.ndarray, X0: np.ndarray, s1: np.ndarray, s0: np.ndarray) -> cp.Problem:
    """minimise  Σ₀ s (exp(xᵀβ) + xᵀβ) + Σ₁ s (exp(−xᵀβ) − xᵀβ)

    The gradient is zero where the arms, weighted by 1 / π and 1 / (1 − π), have equal totals.
    """
    controls = s0 @ cp.exp(X0 @ beta) + named(s0 @ X0, "T0: the totals X0ᵀs0") @ beta
    treated = s1 @ cp.exp(-(X1 @ beta)) - named(s1 @ X1, "T1: the totals X1ᵀs1") @ beta
    return cp.Problem(cp.Minimize(controls + treated))
