"""The separable part of Newton's problem, and the small quadratic programme that each step solves."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrs

from balancing.support.arrays import Array


class System:
    """A Hessian with more on its diagonal. It keeps its last factor, since the later steps free the same variables."""

    def __init__(self, hessian: Array, extra: Array):
        self._hessian, self._extra, self.diagonal = hessian, extra, hessian.diagonal() + extra
        self._free, self._factor = np.zeros(0, dtype=int), hessian[:0, :0]

    def times(self, d: Array) -> Array:
        return self._hessian @ d + self._extra * d

    def solve(self, free: Array, right: Array) -> Array:
        """On some rows and columns: by Cholesky, unless round-off has left them indefinite."""
        if not len(free):
            return right
        if len(free) != len(self._free) or (free != self._free).any():
            is_whole = len(free) == len(self.diagonal)
            matrix = self._hessian.copy() if is_whole else self._hessian.take(free, axis=0).take(free, axis=1)
            matrix.flat[:: len(free) + 1] = self.diagonal[free]
            try:
                # NumPy factorises, because SciPy's BLAS has threads of its own that would compete with NumPy's.
                self._free, self._factor = free, np.linalg.cholesky(matrix.T).T
            except np.linalg.LinAlgError:
                return np.linalg.solve(matrix, right)
        return dpotrs(self._factor, right)[0]


@dataclass(frozen=True)
class Penalty:
    """Σ ridge y² / 2 + (upper × y if y > 0, else lower × y), with lower ≤ upper.

    A linear term has equal slopes, a lasso has a kink at 0, and an infinite slope forbids one sign.
    """

    ridge: Array
    lower: Array
    upper: Array

    def times(self, factor: float) -> "Penalty":
        return Penalty(self.ridge * factor, self.lower * factor, self.upper * factor)

    def allowed(self, y: Array) -> Array:
        """y without the signs that are forbidden."""
        return np.where(np.isinf(self.slopes(y)), 0.0, y)

    def slopes(self, sign: Array) -> Array:
        """The slope on the given side of the kink, and 0 at the kink."""
        return np.where(sign > 0, self.upper, np.where(sign < 0, self.lower, 0.0))

    def residual(self, y: Array, gradient: Array) -> Array:
        """The smallest subgradient, given the gradient of all that is smooth."""
        return gradient + np.where(y == 0, np.minimum(np.maximum(-gradient, self.lower), self.upper), self.slopes(y))

    def step(self, y: Array, gradient: Array, hessian: System, slack: Array) -> Array:
        """The d that minimises gradientᵀd + dᵀ hessian d / 2 + kinks(y + d), by active sets.

        A coordinate leaves its kink only if it would gain more than `slack`.
        """
        kinked = self.lower < self.upper
        if not kinked.any():
            return hessian.solve(np.arange(len(y)), -gradient - self.upper)

        def value(d: Array) -> float:
            return float(d @ (gradient + hessian.times(d) / 2) + self.slopes(y + d) @ (y + d))

        d = np.zeros_like(y)
        sign = np.where(kinked, np.sign(y), 1.0)
        one_at_a_time = False
        for _ in range(50 + 10 * len(y)):
            free = np.flatnonzero(sign)
            move = np.zeros_like(y)
            right = -(gradient + hessian.times(d) + self.slopes(sign))[free]
            move[free] = hessian.solve(free, right)
            crossing = kinked & (sign * (y + d + move) < 0)
            if crossing.any():
                clipped = np.where(crossing, -y, d + move)
                if value(clipped) < value(d):
                    d, sign[crossing] = clipped, 0
                    continue
                reach = np.where(crossing, -(y + d) / np.where(crossing, move, 1), np.inf)
                first = reach <= reach.min()
                one_at_a_time |= bool(reach.min() == 0)  # entering together, they blocked each other
                d, sign[first] = np.where(first, -y, d + reach.min() * move), 0
                continue
            d += move
            gain = np.where(sign == 0, self.residual(np.zeros_like(y), gradient + hessian.times(d)), 0.0)
            entering = np.flatnonzero(np.abs(gain) > slack)
            if not len(entering):
                break
            # At most double the free set: a lasso with many terms keeps few of them.
            order = np.argsort(-np.abs(gain[entering]) / np.sqrt(hessian.diagonal[entering]))
            entering = entering[order[: 1 if one_at_a_time else max(16, len(free))]]
            sign[entering], one_at_a_time = -np.sign(gain[entering]), False
        return d
