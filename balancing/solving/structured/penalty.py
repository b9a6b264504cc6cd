"""The part of Newton's problem that has a term for each variable, and the quadratic programme that each step solves."""

from dataclasses import dataclass

import numpy as np

from balancing.solving.structured.system import System
from balancing.support.arrays import LARGE, Array

PATIENCE = 20  # changes of a large free set, after which a step that falls short costs less than the best one


@dataclass(frozen=True)
class Penalty:
    """Σ ridge y² / 2 + (upper × y if y > 0, else lower × y), with lower ≤ upper.

    A linear term has equal slopes, a lasso has a kink at 0, and an infinite slope forbids one sign.
    """

    ridge: Array
    lower: Array
    upper: Array

    @property
    def is_linear(self) -> Array:
        """The terms with no ridge and no kink. In a dual they are the equalities."""
        return (self.lower == self.upper) & (self.ridge == 0)

    def times(self, factor: float) -> "Penalty":
        return Penalty(self.ridge * factor, self.lower * factor, self.upper * factor)

    def shifted(self, shift: Array) -> "Penalty":
        """The penalty less shiftᵀy. In a dual, this lowers the limits by `shift`."""
        return Penalty(self.ridge, self.lower - shift, self.upper - shift)

    def allowed(self, y: Array) -> Array:
        """y, with 0 for each entry whose sign is forbidden."""
        return np.where(np.isinf(self.slopes(y)), 0.0, y)

    def slopes(self, sign: Array) -> Array:
        """The slope on the given side of the kink, and 0 at the kink."""
        return np.where(sign > 0, self.upper, np.where(sign, self.lower, 0.0))

    def residual(self, y: Array, gradient: Array) -> Array:
        """The smallest subgradient, given the gradient of all that is smooth."""
        least, most = np.where(y > 0, self.upper, self.lower), np.where(y < 0, self.lower, self.upper)
        return gradient + np.minimum(np.maximum(-gradient, least), most)

    def step(self, y: Array, gradient: Array, hessian: System, tolerance: Array) -> Array:
        """The d that minimises gradientᵀd + dᵀ hessian d / 2 + kinks(y + d), by active sets.

        A variable is either held at its kink, or free on one side of it. We solve for the free ones, hold any that
        would cross the kink, and then free those whose subgradient exceeds `tolerance`, until none does.
        """
        kinked = self.lower < self.upper
        if not kinked.any():
            return hessian.solve(np.arange(len(y)), -gradient - self.upper)

        def value(d: Array, slope: Array) -> float:
            return float(d @ (gradient + slope) / 2 + self.slopes(y + d) @ (y + d))

        def enter(slope: Array, most: int) -> bool:
            """Free up to `most` of the held variables, and say whether any was freed."""
            subgradient = np.where(sign, 0.0, self.residual(sign, slope))
            (entering,) = (np.abs(subgradient) > tolerance).nonzero()
            if not len(entering):
                return False
            steepness = np.abs(subgradient[entering]) / np.sqrt(hessian.diagonal[entering])
            entering = entering[np.argsort(-steepness)[:most]]
            sign[entering] = -np.sign(subgradient[entering])
            return True

        d, slope = np.zeros(len(y)), gradient  # of the smooth part, at d
        sign = np.where(kinked, np.sign(y), 1.0)  # the side of each free variable, and 0 for a held one
        # At most double the free set: a lasso with many terms keeps few of them.
        enter(slope, max(16, int(np.count_nonzero(sign))))
        one_at_a_time = False
        for count in range(50 + 10 * len(y)):
            if len(y) >= LARGE and count >= PATIENCE and d.any():
                break
            (free,) = sign.nonzero()
            move = np.zeros(len(y))
            move[free] = hessian.solve(free, -(slope + self.slopes(sign))[free])
            crossing = kinked & (sign * (y + d + move) < 0)
            if crossing.any():
                clipped = np.where(crossing, -y, d + move)
                clipped_slope = gradient + hessian.times(clipped)
                if value(clipped, clipped_slope) < value(d, slope):
                    d, slope = clipped, clipped_slope
                    sign[crossing] = 0
                    continue
                # To stop them all at their kinks did not help, so go only as far as the first kink.
                to_kink = np.where(crossing, -(y + d) / np.where(crossing, move, 1), np.inf)
                first = to_kink <= to_kink.min()
                one_at_a_time |= bool(to_kink.min() == 0)  # entering together, they blocked each other
                d = np.where(first, -y, d + to_kink.min() * move)
                sign[first] = 0
                slope = gradient + hessian.times(d)
                continue
            d += move
            slope = gradient + hessian.times(d)
            if not enter(slope, 1 if one_at_a_time else max(16, len(free))):
                break
            one_at_a_time = False
        return d
