"""Continuation: predict the next solution along a path of fits, such as one whose tolerance keeps shrinking.

The bounds then move along a line, with a parameter t. The dual variables follow them smoothly until a limit starts or
stops binding, so we extrapolate from the last few solutions.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from balancing.solving.structured.penalty import Penalty
from balancing.support.arrays import Array

LONGEST = 5  # points that a path keeps
FURTHEST = 3  # times the last step in t: how far we extrapolate
COLLINEAR = 1e-6  # of their move: how far the bounds may be from the line


class PathPoint(NamedTuple):
    """A solution, the penalty that it had, and the parameter t of that penalty's bounds."""

    y: Array
    penalty: Penalty
    t: float


ContinuationPath: TypeAlias = tuple[PathPoint, ...]


def predicted(path: ContinuationPath, penalty: Penalty) -> tuple[Array, float] | None:
    """The prediction of y under this penalty, and its t. None if the bounds have left the line."""
    if len(path) < 2:
        return None
    previous, last = path[-2:]
    bounds = last.penalty.slopes(last.y)
    last_move = bounds - previous.penalty.slopes(last.y)
    move = penalty.slopes(last.y) - bounds
    ratio = float(move @ last_move / (last_move @ last_move))
    if not (0 < ratio < FURTHEST and np.abs(move - ratio * last_move).max() < COLLINEAR * np.abs(move).max()):
        return None
    t = last.t + ratio * (last.t - previous.t)

    # Use the last points that have no kink between them, but at least two.
    ys = np.array([point.y for point in path])
    has_no_kink = penalty.lower == penalty.upper
    is_on_same_side = ((ys * last.y > 0) | (ys == last.y) | has_no_kink).all(axis=1)
    count = max(2, int(np.cumprod(is_on_same_side[::-1]).sum()))
    ts = [point.t for point in path[-count:]]
    lagrange_basis = [math.prod([(t - other) / (own - other) for other in ts if other != own]) for own in ts]
    y = np.array(lagrange_basis) @ ys[-count:]
    return np.where((y * last.y > 0) | has_no_kink, y, 0), t


def extended(path: ContinuationPath, y: Array, penalty: Penalty, t: float | None) -> ContinuationPath:
    """The path with one more solution. If that has no t, a new line runs from the last solution to it."""
    if t is None:
        origin = [PathPoint(point.y, point.penalty, 0.0) for point in path[-1:]]
        return *origin, PathPoint(y, penalty, 1.0)
    return *path[1 - LONGEST :], PathPoint(y, penalty, t)
