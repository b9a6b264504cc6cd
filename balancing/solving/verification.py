"""Recompute a problem's constraints from the values that will be returned."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from scipy import sparse

from balancing.solving.sizes import fixes_sums
from balancing.solving.structured.reader import Limits
from balancing.solving.structured.structure import Forms, Unrecognised, Values
from balancing.support.arrays import Array, is_frozen, is_repeated, weighted_variance
from balancing.support.coded import Coded
from balancing.support.internals import evaluated, store

TOLERANCE = 1e-6


def worst_gap(problem: cp.Problem, limits: Limits | None = None) -> tuple[float, str]:
    """The largest violation in standardised units, and what is violated.

    Negative round-off is first clipped from nonnegative variables, so that the check sees the
    weights that the user gets.
    """
    gaps = [(0.0, "")]
    for variable in problem.variables():
        value = variable.value
        if value is None or not np.isfinite(np.sum(value)):
            return np.inf, "the solution"
        least = np.min(value) if variable.is_nonneg() else 0
        if least < 0:
            gaps.append((-least, "the sign of the weights"))
            store(variable, np.maximum(value, 0))
    for index, constraint in enumerate(problem.constraints):
        gaps.append((_gap(constraint, limits or Limits()), constraint.label or f"constraint {index + 1}"))
    return max(gaps)


def _gap(constraint: cp.Constraint, limits: Limits) -> float:
    if isinstance(constraint, Equality | Inequality):
        excess = np.ravel(evaluated(constraint.expr), order="F")
        excess = np.abs(excess) if isinstance(constraint, Equality) else np.maximum(excess, 0)
        if excess.any():
            excess = excess / units_of(constraint, limits)
    else:
        excess = constraint.violation()
    worst = float(np.max(excess, initial=0))
    return np.inf if np.isnan(worst) else worst


def units_of(constraint: cp.Constraint, limits: Limits) -> Values:
    """What to divide a violation by. A constraint in dollars, or in billionths, goes by its coefficients' size."""
    try:
        forms = limits.of(constraint).argument
    except Unrecognised:
        values = [side.value for side in constraint.args]
        sizes = [np.abs(value.data if sparse.issparse(value) else value) for value in values]
        largest = max(float(np.max(size, where=np.isfinite(size), initial=0)) for size in sizes)
        # Nothing cancels in a sum such as a transport plan's margin, so it is judged by its own size however small.
        is_total = fixes_sums(constraint) and all(side.is_nonneg() and np.any(side.value) for side in constraint.args)
        return largest if is_total else max(largest, 1.0)
    if not isinstance(forms, Forms):
        return np.abs(forms.scale)
    sd: Array = np.ones(1)  # our own terms are standardised already
    if is_repeated(forms.matrix):
        sd = np.abs(forms.matrix[0])
    elif not is_frozen(forms.matrix):
        sd = _standard_deviations(forms.matrix)
    return gap_units(sd * np.abs(forms.scale) * len(forms.matrix))


def _standard_deviations(matrix: Any) -> Array:
    """Each column's standard deviation, or its value if it has only one."""
    if isinstance(matrix, Coded):
        sd = np.sqrt(np.abs(weighted_variance(matrix, np.ones(len(matrix)))))
    else:
        sd = np.std(matrix, axis=0) * (np.ptp(matrix, axis=0) > 0)
    return np.where(sd > 0, sd, np.abs(matrix[0]))


def gap_units(sizes: Array) -> Array:
    """The unit of each form's violation: its typical size, or 1 if that is about the size of a standardised term."""
    return np.where((sizes > 100) | ((sizes > 0) & (sizes < 0.01)), sizes, 1.0)
