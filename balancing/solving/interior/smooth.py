"""The smooth convex functions of one number that a row may hold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array


class Smooth(NamedTuple):
    """A function f, with what the interior point must know of it."""

    at: Callable[[Any], tuple[Array, Array, Values]]  # gives f, f′ and f″
    needs_positive: bool  # whether its argument must stay above 0
    max_step: float = np.inf  # the most that one step may change its argument, since f″ changes fast
    is_steep: bool = False  # whether its slope at 0 is infinite


def _xlogx(x: Array) -> tuple[Array, Array, Array]:
    log = np.log(x)
    return x * log, log + 1, 1 / x


def _neglog(x: Array) -> tuple[Array, Array, Array]:
    slope = -1 / x
    return -np.log(x), slope, slope * slope


def _exp(x: Array) -> tuple[Array, Array, Array]:
    exp = np.exp(x)
    return exp, exp, exp


def _xexp(x: Array) -> tuple[Array, Array, Array]:
    exp = np.exp(x)
    return x * exp, (x + 1) * exp, (x + 2) * exp


def _logistic(x: Array) -> tuple[Array, Array, Array]:
    value = np.logaddexp(0, x)
    return value, np.exp(x - value), np.exp(x - 2 * value)


SQUARE = Smooth(lambda x: (x * x, 2 * x, 2.0), needs_positive=False)
XLOGX = Smooth(_xlogx, needs_positive=True, is_steep=True)
NEGLOG = Smooth(_neglog, needs_positive=True, is_steep=True)
EXP = Smooth(_exp, needs_positive=False, max_step=3)
XEXP = Smooth(_xexp, needs_positive=True, max_step=3)
LOGISTIC = Smooth(_logistic, needs_positive=False, max_step=3)


def power(p: float, needs_positive: bool = True) -> Smooth:
    """xᵖ, or its negative if that is the convex one."""
    sign = -1 if 0 < p < 1 else 1

    def at(x: Array) -> tuple[Array, Array, Array]:
        base = x ** (p - 2)
        lower = base * x
        return sign * lower * x, sign * p * lower, sign * p * (p - 1) * base

    return SQUARE if p == 2 else Smooth(at, needs_positive, is_steep=p < 1)
