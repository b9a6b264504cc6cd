"""Guess the next solution along a path of fits, such as one whose tolerance keeps shrinking.

The bounds then move along a line, and the dual variables follow them smoothly until a limit starts or stops binding.
A *trail* is the last few solutions on that line, through which we extrapolate.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from balancing.solving.structured.penalty import Penalty
from balancing.support.arrays import Array

LONGEST = 5  # solutions in a trail


class Mark(NamedTuple):
    """A solution, the penalty that it had, and how far along the line of bounds that lies."""

    y: Array
    penalty: Penalty
    place: float


Trail: TypeAlias = tuple[Mark, ...]


def ahead(trail: Trail, penalty: Penalty) -> tuple[Array, float] | None:
    """The guess of y under this penalty, and its place on the line. None if the bounds have left the line."""
    if len(trail) < 2:
        return None
    first, last = trail[-2:]
    bounds = last.penalty.slopes(last.y)
    earlier, now = bounds - first.penalty.slopes(last.y), penalty.slopes(last.y) - bounds
    ratio = float(now @ earlier / (earlier @ earlier))
    if not (0 < ratio < 3 and np.abs(now - ratio * earlier).max() < 1e-6 * np.abs(now).max()):
        return None
    place, ys = last.place + ratio * (last.place - first.place), np.array([mark.y for mark in trail])
    has_no_kink = penalty.lower == penalty.upper
    is_on_same_side = ((ys * last.y > 0) | (ys == last.y) | has_no_kink).all(axis=1)
    smooth = [*is_on_same_side.tolist()[::-1], False].index(False)  # how many of the last have no kink between them
    places = [mark.place for mark in trail[-max(smooth, 2) :]]
    # Lagrange's polynomial through those solutions.
    shares = [math.prod([(place - other) / (own - other) for other in places if other != own]) for own in places]
    y = np.array(shares) @ ys[-len(places) :]
    return np.where((y * last.y > 0) | has_no_kink, y, 0), place


def extended(trail: Trail, y: Array, penalty: Penalty, place: float | None) -> Trail:
    """The trail with one more solution. If that has no `place`, a new line runs from the last solution to it."""
    if place is None:
        return *(Mark(mark.y, mark.penalty, 0.0) for mark in trail[-1:]), Mark(y, penalty, 1.0)
    return *trail[1 - LONGEST :], Mark(y, penalty, place)
