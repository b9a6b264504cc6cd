"""Regressions. The first column of each ``X`` is the intercept, which is never penalised."""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, lasso
from problems.symbols import DESIGN, symbols


@symbols(X=DESIGN)
def logistic_regression(
    beta: cp.Variable, X: np.ndarray, t: np.ndarray, weights: Data | None = None, penalty: Number | None = None
) -> cp.Problem:
    """minimise  mean of  weight × (log(1 + exp(xᵀβ)) − t xᵀβ)  +  penalty ‖β‖₁

    ``t`` is 0 or 1. Without a penalty the solution has Σ weight (t − π) x = 0.
    """
    eta = X @ beta
    loss = cp.logistic(eta) - cp.multiply(t, eta)
    objective = cp.mean(loss) if weights is None else weights @ loss / len(t)
    return cp.Problem(cp.Minimize(objective if penalty is None else objective + lasso(beta, penalty)))


@symbols(X=DESIGN, T="T: each row's arm, as a 1 in that arm's column")
def multinomial_regression(
    B: cp.Variable, X: np.ndarray, T: np.ndarray, weights: Data, penalty: Number | None = None
) -> cp.Problem:
    """minimise  mean of  weight × (log Σₐ exp(xᵀBₐ) − Σₐ Tₐ xᵀBₐ)  +  penalty ‖B‖₁

    ``B`` and the 0/1 matrix ``T`` have a column for each arm. No arm is the reference, so the
    penalty treats all alike.
    """
    totals = X.T @ cp.multiply(weights[:, None], T)
    objective = (weights @ cp.log_sum_exp(X @ B, axis=1) - cp.sum(cp.multiply(totals, B))) / len(T)
    return cp.Problem(cp.Minimize(objective if penalty is None else objective + lasso(B, penalty)))


@symbols(X=DESIGN)
def elastic_net(
    beta: cp.Variable, X: np.ndarray, y: np.ndarray, weights: np.ndarray, l2: Number, l1: Number
) -> cp.Problem:
    """minimise  mean of  weight × (y − xᵀβ)²  +  l2 ‖β‖²  +  l1 ‖β‖₁

    Zou and Hastie (2005).
    """
    misfit = weights @ cp.square(y - X @ beta) / len(y)
    return cp.Problem(cp.Minimize(misfit + l2 * cp.sum_squares(beta[1:]) + lasso(beta, l1)))
