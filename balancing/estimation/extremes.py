"""Solve `problems.sensitivity_bound`, in which each row's weight may be wrong by a factor between 1/Γ and Γ.

The dual values are the coefficients of a quantile regression of the outcome on the terms. Rows above its plane get the
greatest factor, and rows below it the least. So in a large sample only the rows near the plane, the *working set*, need
a factor each. The rest merge into one row for each side. The duality gap on all the rows tells when that is exact.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

import problems
from balancing.solving import Solver
from balancing.support.arrays import Array, norm
from balancing.support.internals import LeanVariable, shared

FEWEST_ROWS = 20_000  # below which a working set saves nothing
ROUNDS, GAP = 3, 1e-9


def greatest_rise(w: Array, X: Any, y: Array, gamma: float, solver: str, name: Hashable) -> tuple[float, Array]:
    """How far the weighted mean of y can rise, if each weight changes by a factor of up to Γ and X keeps its means.

    It also gives each row's residual from the plane.
    """
    w = w / w.mean()
    y = y - w @ y / len(w)
    unit = norm(y * np.sqrt(np.abs(w) / len(w)))

    def solve(w: Array, X: Any, y: Array) -> tuple[float, Array, Array]:
        """The optimum, and the plane's intercept and slopes."""
        with np.errstate(all="ignore"):  # CVXPY 1.9.0 finds a sum's shape by adding up uninitialised memory
            problem = problems.sensitivity_bound(LeanVariable(len(w), name="r"), w / w.mean(), shared(X), y, gamma)
        Solver(solver).solve(name, problem)
        *_, total, balance = problem.constraints
        return float(problem.value), total.dual_value, balance.dual_value

    y, size = y / unit, int((len(w) * (1 + X.shape[1])) ** (2 / 3))
    if isinstance(X, np.ndarray) and len(w) > max(FEWEST_ROWS, 3 * size) and w.min() > 0:
        # Evenly spaced in the running total, so that each row is drawn in proportion to its weight.
        marks = np.linspace(0, len(w), size, endpoint=False)
        drawn, counts = np.unique(w.cumsum().searchsorted(marks), return_counts=True)
        _, intercept, slopes = solve(1.0 * counts, X[drawn], y[drawn])
        residuals, is_own = y - intercept - X @ slopes, np.zeros(len(w), dtype=bool)
        for _ in range(ROUNDS):
            is_own[np.argpartition(np.abs(residuals), size)[:size]] = True
            sides = [w * side for side in (~is_own & (residuals > 0), ~is_own & (residuals <= 0)) if side.any()]
            merged = (np.concatenate([each[is_own], [side @ each / side.sum() for side in sides]]) for each in (X, y))
            rise, intercept, slopes = solve(np.append(w[is_own], np.sum(sides, axis=1)), *merged)
            earlier, residuals = residuals, y - intercept - X @ slopes
            dual_bound = w @ row_rises(residuals, gamma) / len(w)
            if dual_bound - rise < GAP * (1 + rise):
                return unit * max(rise, 0.0), unit * residuals
            is_own |= (earlier > 0) != (residuals > 0)
            if is_own.mean() > 0.5:
                break
    rise, intercept, slopes = solve(w, X, y)
    return unit * max(rise, 0.0), unit * (y - intercept - X @ slopes)


def row_rises(residuals: Array, gamma: float) -> Array:
    """What each row adds at the worst factor on its weight. The rise is the weighted mean of these."""
    return np.maximum((gamma - 1) * residuals, (1 / gamma - 1) * residuals)
