"""Solve a wide problem on a working set of its columns.

Most tolerances do not bind, and most of a lasso's coefficients are 0. So we hold those variables at 0, solve for the
others, and check every gradient. Whichever would move joins the set, until none would.
"""

from dataclasses import replace

import numpy as np

from balancing.solving.structured.matrix import WIDE, CodedMatrix
from balancing.solving.structured.newton import Newton, NewtonResult, Point, State, Stopping
from balancing.solving.structured.penalty import Penalty
from balancing.support.arrays import Array, padded

LEAST_ADDED = 50  # variables that may join in one round, however small the set is
MANY_CELLS = 5_000_000  # of a matrix, from which the looser default tolerance applies


def solve_on_working_set(newton: Newton, optional: Array, start: State, warm: bool) -> NewtonResult:
    """`optional` marks the variables that may be left out."""
    if np.count_nonzero(optional) < WIDE:
        return newton.solve(start, warm)
    y, gradient, iterations = start.y, start.gradient, 0
    least = max(LEAST_ADDED, newton.losses[0].matrix.rows // 100)  # on many rows, a round costs more than a column
    working = ~optional | (y != 0)
    if gradient is None:
        gradient = newton.gradient(newton.at(y))
    working[_entering(_further(newton.penalty, start), gradient, working, least)] = True
    working[0] |= not working.any()
    while True:
        chosen = np.flatnonzero(working)
        result = _narrowed(newton, chosen, iterations).solve(State(y[chosen]), warm)
        y, iterations = padded(result.point.y, chosen, len(y)), iterations + result.iterations
        point = Point(y, result.point.z, result.point.slopes)
        if result.status != "optimal":
            return NewtonResult(result.status, point, iterations, None)
        gradient = newton.gradient(point)
        entering = _entering(newton.penalty, gradient, working, least)
        if not len(entering):
            return NewtonResult("optimal", point, iterations, None, gradient)
        working[entering], warm = True, True


def _further(penalty: Penalty, start: State) -> Penalty:
    """The bounds one step further along a path. What would bind there may well bind here."""
    if not start.path:
        return penalty
    last = start.path[-1].penalty
    lower = np.fmax(penalty.lower, 2 * penalty.lower - last.lower)
    upper = np.fmin(penalty.upper, 2 * penalty.upper - last.upper)
    is_open = lower < upper
    return Penalty(penalty.ridge, np.where(is_open, lower, penalty.lower), np.where(is_open, upper, penalty.upper))


def _entering(penalty: Penalty, gradient: Array, working: Array, least: int) -> Array:
    """The variables outside the set that have the steepest descent: up to `least`, or as many as the set has."""
    steepness = np.abs(penalty.residual(np.zeros(len(working)), gradient))
    found = np.flatnonzero(~working & (steepness != 0))
    return found[np.argsort(-steepness[found])[: max(least, np.count_nonzero(working))]]


def _narrowed(newton: Newton, chosen: Array, iterations: int) -> Newton:
    """The problem in the chosen variables alone, after some `iterations` have been spent."""
    penalty, size, matrix = newton.penalty, len(newton.penalty.ridge), newton.losses[0].matrix
    is_large = matrix.rows * size >= MANY_CELLS and not isinstance(matrix, CodedMatrix)
    tol = newton.stopping.tol or (1e-8 if is_large else None)
    return Newton(
        [replace(loss, matrix=loss.matrix.columns(chosen)) for loss in newton.losses],
        Penalty(penalty.ridge[chosen], penalty.lower[chosen], penalty.upper[chosen]),
        newton.mass,
        Stopping(newton.stopping.max_iter - iterations, tol),
        lambda y: newton.is_unbounded(padded(y, chosen, size)),
        is_rough=len(chosen) >= WIDE,
        unformed=newton.unformed,
    )
