"""Synthetic control, and synthetic difference in differences."""

import cvxpy as cp

from problems.pieces import Data, Number, dispersion, imbalance, simplex
from problems.symbols import symbols

OUTCOMES = {"X": "Y: the outcomes, with a row for each weight", "target": "y: the outcomes to reproduce"}


@symbols(**OUTCOMES)
def synthetic_control(w: cp.Expression, X: Data, target: Number, ridge: Number) -> cp.Problem:
    """minimise  mean (Xᵀp − target)² + ridge ‖p‖²   subject to  p in the simplex

    ``X`` has each control's outcomes before the treatment, and ``target`` has the treated unit's. Abadie, Diamond and
    Hainmueller (2010), with a ridge that chooses among equal fits.
    """
    gap = imbalance(w, X, target)
    misfit = cp.sum_squares(gap) / gap.size
    return cp.Problem(cp.Minimize(misfit + ridge * dispersion(w)), simplex(w))


@symbols(**OUTCOMES)
def synthetic_did(w: cp.Expression, X: Data, target: Number, ridge: Number) -> cp.Problem:
    """minimise  mean (c + Xᵀp − target)² + ridge ‖p‖²   over c, and p in the simplex

    The intercept c lets the paths be parallel, and not equal. For the time weights, ``X`` has a row for each earlier
    period, and ``target`` has each control's later mean. Arkhangelsky et al. (2021).
    """
    intercept = cp.Variable(name="c").set_label("c: the intercept")
    gap = intercept + imbalance(w, X, target)
    misfit = cp.sum_squares(gap) / gap.size
    return cp.Problem(cp.Minimize(misfit + ridge * dispersion(w)), simplex(w))
