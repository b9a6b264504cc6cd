"""CVXPY's elementwise atoms as functions of a row, with their derivatives."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from scipy import special

from balancing.data.row_functions import RowValue, clipped
from balancing.solving.structured.structure import Unrecognised


class Calculus(NamedTuple):
    """An atom f(u, …).

    Attributes:
        slopes: Its derivative in each argument.
        inverse: Given a value t and the other arguments, the u at which the first derivative is t. None if that has no
            closed form.
    """

    value: Callable[..., RowValue]
    slopes: Callable[..., list[RowValue]]
    inverse: Callable[..., RowValue] | None = None


ATOMS = {
    cp.entr: Calculus(special.entr, lambda u: [-np.log(u) - 1], lambda t: np.exp(-1 - t)),
    cp.log: Calculus(np.log, lambda u: [1 / u], lambda t: 1 / np.maximum(t, 0)),
    cp.log1p: Calculus(lambda u: np.log(1 + u), lambda u: [1 / (1 + u)]),
    cp.exp: Calculus(np.exp, lambda u: [np.exp(u)]),
    cp.xexp: Calculus(lambda u: u * np.exp(u), lambda u: [(1 + u) * np.exp(u)]),
    cp.logistic: Calculus(lambda u: np.logaddexp(0, u), lambda u: [special.expit(u)]),
    cp.abs: Calculus(np.abs, lambda u: [np.sign(u)]),
    cp.rel_entr: Calculus(special.rel_entr, lambda u, q: [np.log(u / q) + 1, -u / q], lambda t, q: q * np.exp(t - 1)),
    cp.kl_div: Calculus(special.kl_div, lambda u, q: [np.log(u / q), 1 - u / q], lambda t, q: q * np.exp(t)),
}


def calculus_of(atom: cp.Expression) -> Calculus:
    kind = type(atom)
    if isinstance(atom, Power):
        return _power(float(atom.p_used))
    if kind is cp.huber:
        M = float(atom.M.value)
        return Calculus(lambda u: 2 * special.huber(M, u), lambda u: [2 * clipped(u, -M, M)])
    if kind in (cp.maximum, cp.minimum):
        return _extreme(np.maximum if kind is cp.maximum else np.minimum)
    if kind not in ATOMS:
        raise Unrecognised(f"it applies {kind.__name__} to the weights")
    return ATOMS[kind]


def _power(p: float) -> Calculus:
    def odd(u: RowValue, power: float) -> RowValue:
        return u if power == 1 else np.sign(u) * np.abs(u) ** power

    if p > 1:
        return Calculus(lambda u: np.abs(u) ** p, lambda u: [p * odd(u, p - 1)], lambda t: odd(t / p, 1 / (p - 1)))
    return Calculus(lambda u: u**p, lambda u: [p * u ** (p - 1)])


def _extreme(ufunc: np.ufunc) -> Calculus:
    """Only the piece that gives the value has a slope."""

    def slopes(*pieces: RowValue) -> list[RowValue]:
        value = reduce(ufunc, pieces)
        return [np.heaviside(-np.abs(each - value), 1) for each in pieces]

    return Calculus(lambda *pieces: reduce(ufunc, pieces), slopes)
