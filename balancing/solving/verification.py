"""Recompute a problem's constraints from the values that will be returned."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from balancing.arrays import Array
from balancing.solving.internals import store
from balancing.solving.reader import read_limit
from balancing.solving.structure import Forms, Unrecognised, Values

TOLERANCE = 1e-6
STANDARDISED = ("total", "balance")  # labels of the constraints that need no change of units


def worst_gap(problem: cp.Problem) -> tuple[float, str]:
    """The largest violation in standardised units, and what is violated.

    Negative round-off is first clipped from nonnegative variables, so that the check sees the
    weights that the user gets.
    """
    gaps = [(0.0, "")]
    for variable in problem.variables():
        value = variable.value
        if value is None or not np.isfinite(np.sum(value)):
            return np.inf, "the solution"
        if variable.is_nonneg() and (least := np.min(value)) < 0:
            gaps.append((-least, "the sign of the weights"))
            store(variable, np.maximum(value, 0))
    for place, constraint in enumerate(problem.constraints):
        gaps.append((_gap(constraint), constraint.label or f"constraint {place + 1}"))
    return max(gaps)


def _gap(constraint: cp.Constraint) -> float:
    if isinstance(constraint, Equality | Inequality):
        excess = np.ravel(constraint.expr.value, order="F")
        excess = np.abs(excess) if isinstance(constraint, Equality) else np.maximum(excess, 0)
        if constraint.label not in STANDARDISED and excess.any():
            excess = excess / _units(constraint)
    else:
        excess = constraint.violation()
    worst = float(np.max(excess, initial=0))
    return np.inf if np.isnan(worst) else worst


def _units(constraint: cp.Constraint) -> Values:
    """A constraint in dollars, or in billionths, is judged by the spread of its own coefficients."""
    try:
        forms = read_limit(constraint).argument
    except Unrecognised:
        return max(1.0, *(float(np.max(np.abs(side.value))) for side in constraint.args))
    if not isinstance(forms, Forms):
        return np.abs(forms.scale)
    spread: Array = np.array([column.std() if np.ptp(column) else abs(column[0]) for column in forms.matrix.T])
    spread = spread * np.abs(forms.scale) * len(forms.matrix)
    return np.where((spread > 100) | ((spread > 0) & (spread < 0.01)), spread, 1.0)
