"""Along a path the bounds keep moving one way, and the dual variables follow them smoothly between kinks."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from balancing.solving.structured.penalty import Penalty
from balancing.support.arrays import Array

LONGEST = 5


class Mark(NamedTuple):
    """A solution, the penalty that it had, and how far along the line of bounds that lies."""

    y: Array
    penalty: Penalty
    place: float


Trail: TypeAlias = tuple[Mark, ...]


def ahead(trail: Trail, penalty: Penalty) -> tuple[Array, float] | None:
    """Where a polynomial through the last solutions points, and that place. None if the bounds leave their line."""
    if len(trail) < 2:
        return None
    first, last = trail[-2:]
    bounds = last.penalty.slopes(last.y)
    earlier, now = bounds - first.penalty.slopes(last.y), penalty.slopes(last.y) - bounds
    ratio = float(now @ earlier / (earlier @ earlier))
    if not (0 < ratio < 3 and np.abs(now - ratio * earlier).max() < 1e-6 * np.abs(now).max()):
        return None
    place, ys = last.place + ratio * (last.place - first.place), np.array([mark.y for mark in trail])
    is_kept = (ys * last.y > 0) | (ys == last.y) | (is_fixed := penalty.lower == penalty.upper)
    smooth = [*is_kept.all(axis=1).tolist()[::-1], False].index(False)  # the last ones, with no kink between them
    places = [mark.place for mark in trail[-max(smooth, 2) :]]
    shares = [math.prod([(place - other) / (own - other) for other in places if other != own]) for own in places]
    y = np.array(shares) @ ys[-len(places) :]
    return np.where((y * last.y > 0) | is_fixed, y, 0), place


def extended(trail: Trail, y: Array, penalty: Penalty, place: float | None) -> Trail:
    """With one more solution. Without a place it leaves the line, and begins a new one from the last."""
    if place is None:
        return *(Mark(mark.y, mark.penalty, 0.0) for mark in trail[-1:]), Mark(y, penalty, 1.0)
    return *trail[1 - LONGEST :], Mark(y, penalty, place)
