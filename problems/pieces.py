"""The parts that the problems share. Use them to declare your own."""

from typing import TypeAlias

import cvxpy as cp
import numpy as np

from problems.checks import checked

Data: TypeAlias = np.ndarray | cp.Expression
Number: TypeAlias = float | np.ndarray | cp.Expression


@checked
def imbalance(w: cp.Expression, X: Data, target: Number) -> cp.Expression:
    """Xᵀp − target

    The weighted means, less the means that they should have.
    """
    return w @ X / w.size - target


@checked
def simplex(w: cp.Expression) -> list[cp.Constraint]:
    """Σ p = 1,  p ≥ 0

    Labelled "total" and "nonnegative". A ``nonneg=True`` variable needs only the first.
    """
    total = (cp.mean(w) == 1).set_label("total")
    return [total] if w.is_nonneg() else [total, (w >= 0).set_label("nonnegative")]


@checked
def moment_balance(w: cp.Expression, X: Data, target: Number, tolerance: Number = 0) -> cp.Constraint:
    """|Xᵀp − target| ≤ tolerance

    Labelled "balance". A constant tolerance of 0 gives an equality, which solvers handle better.
    """
    gap = imbalance(w, X, target)
    exact = not isinstance(tolerance, cp.Expression) and not np.any(tolerance)
    return (gap == 0 if exact else cp.abs(gap) <= tolerance).set_label("balance")


@checked
def dispersion(w: cp.Expression, base: np.ndarray | None = None) -> cp.Expression:
    """Σ p² / (n q)

    This is ‖p‖², one over the effective sample size, when the base weights are equal.
    """
    return cp.sum_squares(w if base is None else w / np.sqrt(base)) / w.size**2


def lasso(coefficients: cp.Expression, penalty: Number) -> cp.Expression:
    """Σ penalty |coefficient|, over all coefficients but the first: the intercept."""
    return cp.sum(cp.multiply(penalty, cp.abs(coefficients[1:])))
