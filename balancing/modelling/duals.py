"""The dual variable of each term's balance constraint, as `Fit.duals` shows it.

These need not be unique. A factor's levels sum to 1, so adding one number to all their dual variables changes no
weight. Solvers leave that number to round-off, so we report those that have the least norm.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality

from balancing.modelling.means import OnMeans
from balancing.modelling.posed import Solution
from balancing.solving.structured.reader import Limits
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, as_slice, gram
from balancing.support.internals import evaluated
from balancing.support.limits import MAX_SQUARE
from balancing.support.symmetric import null_space


def dual_values(found: list[OnMeans], solutions: list[Solution], limits: Limits) -> Callable[[], Array] | None:
    """A function that gives each term's absolute dual value, or None if no constraint on the means has one.

    It is for one standardised unit, whatever units the constraint has. A term that is left free has 0. If its upper and
    lower bounds both bind, their values offset.
    """
    solved = [each for each in found if each.constraint.dual_value is not None]
    if not solved:
        return None
    # The last place takes the entries that have no term.
    total, is_comparable = np.zeros(len(solutions[0].arm.target) + 1), len(solutions) == 1 or len(solved) == 1
    is_equal = np.zeros(len(total), dtype=bool)
    for each in solved:
        dual, (left, right) = np.ravel(each.constraint.dual_value), each.constraint.args
        if id(each.constraint) in limits.signed:
            dual = limits.signed[id(each.constraint)]
        elif type(left) is cp.abs:  # the side that binds gives the sign, unless the two sides meet
            dual = dual * np.where(np.ravel(evaluated(left.args[0])) < 0, -1, 1)
            is_comparable &= bool(np.all(evaluated(right)))
        np.add.at(total, each.terms, dual * np.nan_to_num(each.unit, nan=1))
        is_equal[each.terms] |= isinstance(each.constraint, Equality)
        is_comparable &= bool(np.isfinite(each.unit).all())  # or else no dual value can move between constraints
    total, is_equal = total[:-1], is_equal[:-1]
    return partial(_least, total, is_equal, solutions) if is_comparable else partial(np.abs, total)


def _least(duals: Array, is_equal: Array, solutions: list[Solution]) -> Array:
    """The absolute dual values of least norm that give the same weights. An inequality's may not change its sign."""
    from scipy.optimize import nnls

    may_rise = may_fall = is_equal
    if len(solutions) == 1:
        (solution,) = solutions
        gap = solution.p @ solution.arm.lean_X - solution.arm.target
        # A level that was left out is held by the others.
        is_equal = is_equal | ((np.abs(gap) <= TOLERANCE) & ~solution.bounds.constrained)
        may_rise = is_equal | (gap >= solution.bounds.high - TOLERANCE)
        may_fall = is_equal | (gap <= solution.bounds.low + TOLERANCE)
    held = np.flatnonzero(may_rise | may_fall)
    if not 2 <= len(held) <= MAX_SQUARE:
        return np.abs(duals)
    null = null_space(np.add.reduce([_covariance(each, held) for each in solutions]))
    if not null.size:
        return np.abs(duals)
    least = duals[held] - null @ (null.T @ duals[held])
    side, size = 1.0 * may_rise[held] - may_fall[held], np.abs(least).max()
    if (side * least).min() < -1e-9 * size:
        # The shortest move with side × (least + null @ move) ≥ 0. Lawson and Hanson (1974), chapter 23.
        system, goal = np.vstack([side * null.T, -side * least / size - 1e-9]), np.append(np.zeros(null.shape[1]), 1)
        residual = system @ nnls(system, goal)[0] - goal
        if abs(residual[-1]) < 1e-9:
            return np.abs(duals)
        least = least - size * null @ residual[:-1] / residual[-1]
    result = np.abs(duals)
    result[held] = np.abs(least) * (np.abs(least) > 1e-8 * size)
    return result


def _covariance(solution: Solution, terms: Array) -> Array:
    X = solution.arm.lean_X[:, as_slice(terms)]
    shares = np.full_like(solution.w, 1 / len(X))
    means = shares @ X
    covariance = gram(X, shares) - np.outer(means, means)
    varies = covariance.diagonal() > 1e-12
    return covariance * np.outer(varies, varies)
