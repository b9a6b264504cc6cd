"""A damped proximal Newton method for  minimise Σ losses(y) + penalty(y)  in a few variables.

Both the dual of a weighting problem and a penalised regression have this form. The method needs no
function values, which lose half their digits near the optimum: it works on slopes alone. Its *error* is the largest
entry of the smallest subgradient, each relative to its typical size.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from balancing.solving.structured.continuation import ContinuationPath
from balancing.solving.structured.losses import Loss
from balancing.solving.structured.matrix import CodedMatrix, EqualRows, Matrix
from balancing.solving.structured.penalty import Penalty
from balancing.solving.structured.system import System
from balancing.solving.structured.unformed import Unformed
from balancing.support.arrays import Array

MANY_ROWS = 60_000  # from here on, a sample of the rows gives the start and the Hessian
# The rows that the sample needs for each column. A factor's level gets more: it has few rows, and its Hessian is cheap.
SAMPLE_PER_COLUMN, SAMPLE_PER_LEVEL = 100, 1000
CHEAP_HESSIAN = 3_000_000  # multiplications, which take about as long as the rest of a step
NEAR = 1e-5  # an error at which Newton's own steps converge fast
ROUND_OFF = 1e-8  # an error that is accepted when steps no longer reduce it


@dataclass(frozen=True)
class Stopping:
    """When to stop. These are the options that `solver_options` may set."""

    max_iter: int = 200
    tol: float | None = None  # by default 1e-10, or 1e-8 on a large matrix, where each digit costs a pass


@dataclass(frozen=True)
class State:
    """Where to start. The Hessian only shapes the first step, so a stale one does no harm."""

    y: Array
    hessian: Array | None = None
    path: ContinuationPath = ()
    gradient: Array | None = None  # of a wide problem, where it suggests the first working set


@dataclass(frozen=True)
class Point:
    """An iterate, with each loss's argument and slope there."""

    y: Array
    z: list[Array]
    slopes: list[Array]


@dataclass(frozen=True)
class NewtonResult:
    status: str
    point: Point
    iterations: int
    hessian: Array | None
    gradient: Array | None = None


@dataclass(frozen=True)
class Newton:
    """One problem. `mass` is a typical Σ |slope| of each loss, which sets the gradient's units.

    When the steps stall, `is_unbounded(y)` is asked whether y shows that there is no minimum, and `round_off(y)` for
    the least error that floats allow there. `is_rough` says not to form the Hessian, but only its products with
    vectors, for as long as conjugate gradients converge fast. With `unformed`, which takes the matrix and the rows'
    curvatures, it is never formed.
    """

    losses: Sequence[Loss]
    penalty: Penalty
    mass: Sequence[float]
    stopping: Stopping
    is_unbounded: Callable[[Array], bool] = lambda y: False
    is_rough: bool = False
    unformed: Callable[[Matrix, Array], Unformed] | None = None
    round_off: Callable[[Array], float] = lambda y: 0.0

    def solve(self, start: State, warm: bool) -> NewtonResult:
        """Minimise from a start, which is `warm` if it comes from an earlier solve."""
        matrix = self.losses[0].matrix
        summed = matrix.summed(self.losses, self.mass)
        if summed:
            result = replace(self, losses=[summed], mass=[sum(self.mass)]).solve(start, warm)
            return replace(result, point=self.at(result.point.y))
        rows, size = matrix.rows, len(start.y)
        tol = self.stopping.tol or (1e-8 if rows >= max(MANY_ROWS, 200 * size) else 1e-10)
        if self.unformed:
            return self.iterate(self.at(start.y), None, tol)
        cells = matrix.equal_rows() if rows >= MANY_ROWS / 4 and len(self.losses) == 1 else None
        if cells:
            return self._solve_pooled(cells, start, tol)
        needed = size * (SAMPLE_PER_LEVEL if isinstance(matrix, CodedMatrix) else SAMPLE_PER_COLUMN)
        if rows >= max(MANY_ROWS, 2 * needed) and all(loss.matrix.rows == rows for loss in self.losses):
            return self._solve_sampled(min(16, rows // max(12_000, needed)), start, warm, tol)
        is_rough = self.is_rough and len(self.losses) == 1
        rough_hessian = partial(self.hessian, rows=slice(None), is_rough=True) if is_rough else None
        return self.iterate(self.at(start.y), start.hessian, tol, rough_hessian)

    def _solve_sampled(self, stride: int, start: State, warm: bool, tol: float) -> NewtonResult:
        """One row in `stride` gives the start and the Hessian."""
        losses, (sample, *_) = zip(*(loss.thinned(stride) for loss in self.losses), strict=True)
        share = losses[0].matrix.rows / self.losses[0].matrix.rows
        mass = [each * share for each in self.mass]
        coarse = Newton(losses, self.penalty.times(share), mass, Stopping(min(15, self.stopping.max_iter)))
        y = start.y
        if not warm:
            # The sample may just lack a minimum, as when nearly every row is treated. A looser test would miss that.
            rough = coarse.iterate(coarse.at(y), None, NEAR)
            y = rough.point.y if rough.status == "optimal" else y

        def sampled_hessian(point: Point) -> Array:
            return coarse.hessian(point, sample) / share

        result = self.iterate(self.at(y), start.hessian, tol, sampled_hessian)
        # The sample's solution can be out of bounds, or wild, on the other rows.
        return self.iterate(self.at(start.y), None, tol) if result.status == "numerical_error" else result

    def _solve_pooled(self, cells: EqualRows, start: State, tol: float) -> NewtonResult:
        """Solve with one row for each cell of equal rows. From there, the whole problem seldom needs a step."""
        pooled = replace(self, losses=[self.losses[0].pooled(cells)])
        first = pooled.iterate(pooled.at(start.y), start.hessian, tol / 10)
        if first.status != "optimal":
            return self.iterate(self.at(start.y), start.hessian, tol)
        rest = replace(self, stopping=replace(self.stopping, max_iter=self.stopping.max_iter - first.iterations))
        result = rest.iterate(self.at(first.point.y), first.hessian, tol)
        return replace(result, iterations=first.iterations + result.iterations)

    def at(self, y: Array) -> Point:
        z = [loss.argument(y) for loss in self.losses]
        return Point(y, z, [loss.slope(each) for loss, each in zip(self.losses, z, strict=True)])

    def gradient(self, point: Point) -> Array:
        parts = (loss.gradient(slope) for loss, slope in zip(self.losses, point.slopes, strict=True))
        return sum(parts, self.penalty.ridge * point.y)

    def hessian(self, point: Point, rows: slice | Array, is_rough: bool = False) -> Any:
        if self.unformed:
            return self.unformed(self.losses[0].matrix, self.losses[0].curvature(point.z[0], point.slopes[0]))
        parts = zip(self.losses, point.z, point.slopes, strict=True)
        return reduce(np.add, (loss.hessian(z[rows], slope[rows], is_rough) for loss, z, slope in parts))

    def iterate(
        self, point: Point, hessian: Any, tol: float, rough_hessian: Callable[[Point], Any] | None = None
    ) -> NewtonResult:
        """Step until the error is below `tol`. `rough_hessian` is a cheap stand-in, used until it slows the steps."""
        penalty, (unit, squares) = self.penalty, self._units()
        previous, damping, curvature, status = np.inf, 0.0, 0.0, "user_limit"
        length, longest = 1.0, 64
        system: System | None = None
        for iteration in range(self.stopping.max_iter + 1):
            gradient = self.gradient(point)
            error = float((np.abs(penalty.residual(point.y, gradient)) / unit).max())
            is_round_off = previous / 1.5 < error <= previous <= ROUND_OFF
            if error <= tol or is_round_off:
                status = "optimal"
            elif not math.isfinite(error):
                status = "numerical_error"
            elif iteration >= 3 and error > previous / 2 and self.is_unbounded(point.y):
                status = "unbounded"
            elif iteration >= 20 and error > previous / 2 and self.round_off(point.y) > 10 * ROUND_OFF:
                status = "numerical_error"
            if status != "user_limit" or iteration == self.stopping.max_iter:
                break

            is_direct = system is not None and system.is_direct
            is_implicit = hessian is not None and not isinstance(hessian, np.ndarray)
            is_too_rough = is_direct if is_implicit else error > 0.4 * previous
            if is_too_rough:
                rough_hessian = None  # the columns are nearly alike, or the weight sits on rows that the sample misses
            costs_nothing = is_implicit and not is_direct
            if hessian is None or costs_nothing or not self._is_still_good(error, previous, tol):
                system = hessian = None  # frees their memory
                hessian = self.hessian(point, slice(None)) if rough_hessian is None else rough_hessian(point)
            if system is None or damping:
                # Collinear columns and weights at their bounds make the Hessian singular.
                curvature = max(curvature, (hessian.diagonal() / squares).max())
                extra = 1e-12 * hessian.diagonal() + (damping + 1e-16) * (curvature or 1.0) * squares
                if self.unformed:
                    extra[penalty.ridge > 0] = 0
                system = System(hessian, penalty.ridge + extra, is_direct)
            system.aim(min(max(error, 0.1 * tol / error), 0.01))  # Newton's step itself leaves about error²
            step = penalty.step(point.y, gradient, system, tolerance=0.1 * tol * unit)
            # Round-off in a direction that is flat can call for a longer step, which only overshoots in the others.
            longest = 1 if length > 1 and previous / 1.5 < error < NEAR else longest
            length, point = self._search(point, step, gradient, longest)
            damping = max(10 * damping, 1e-9) if length < 0.05 else damping / 10 if length >= 0.5 else damping
            previous = error
        return NewtonResult(status, point, iteration, hessian if isinstance(hessian, np.ndarray) else None)

    def _units(self) -> tuple[Array, Array]:
        """By variable: the typical size of its gradient, and the mean square of its column. Neither is 0."""
        magnitudes, zeros = [loss.magnitudes() for loss in self.losses], np.zeros(len(self.penalty.ridge))
        unit = sum(size * mass for size, mass in zip(magnitudes, self.mass, strict=True))
        unit = unit + np.abs(self.penalty.residual(zeros, zeros))
        squares = sum(np.square(size) for size in magnitudes)
        # An empty column, as of a group with no rows, is damped by its square. With a ridge it must not be.
        empty = np.where(self.penalty.ridge > 0, np.finfo(float).tiny, 1.0)
        return np.where(unit > 0, unit, 1.0), np.where(squares > 0, squares, empty)

    def _is_still_good(self, error: float, previous: float, tol: float) -> bool:
        """Whether to keep the last Hessian. It is the costly part of a step, and barely changes near the solution."""
        is_first = previous == np.inf
        is_cheap = self.losses[0].matrix.rows * len(self.penalty.ridge) ** 2 < CHEAP_HESSIAN
        if is_cheap and error * (0.01 if is_first else error / previous) > tol:
            return False  # at this rate the old one would need a further step, which costs more
        return error < 0.02 if is_first else error < 0.1 * previous and (previous < 1e-3 or self.is_rough)

    def _search(self, point: Point, step: Array, gradient: Array, longest: float) -> tuple[float, Point]:
        """Go along a step until the objective has nearly stopped falling. Returns the step's multiple, and the point.

        Slopes are relative to the first, which is −1. The minimum lies between the multiples `low` and `high`.
        """
        y, penalty = point.y, self.penalty
        directions = [loss.direction(step) for loss in self.losses]
        start = -float((gradient + penalty.slopes(np.where(y == 0, step, y))) @ step)
        if not start > 0:
            return 0.0, point
        low, low_slope, best = 0.0, -1.0, point
        high, high_slope, length = np.inf, np.inf, 1.0
        for trial in range(60):
            moved = y + length * step
            z = [old + (new if length == 1 else length * new) for old, new in zip(point.z, directions, strict=True)]
            here = Point(moved, z, [loss.slope(each) for loss, each in zip(self.losses, z, strict=True)])
            slope: float = sum(float(np.vdot(a, b)) for a, b in zip(here.slopes, directions, strict=True))
            slope += float((penalty.ridge * moved + penalty.slopes(np.where(moved == 0, y, moved))) @ step)
            slope = slope / start if math.isfinite(slope) else np.inf
            if -0.3 <= slope <= 0.1:
                return length, here
            if slope > 0:
                high, high_slope = length, slope
            else:
                low, low_slope, best = length, slope, here
                # Where the solution runs off to infinity, longer steps save many iterations.
                nears_kink = (penalty.lower < penalty.upper) & (y * step < 0) & (np.abs(step) >= np.abs(y) / 64)
                if high == np.inf and (nears_kink.any() or length >= longest):
                    break
            if high == np.inf:
                length *= 2
            elif low == 0:
                length = high * max(1 / (1 + high_slope), 0.3 if trial < 3 else 0.01)
            else:
                length = low + (high - low) * min(max(low_slope / (low_slope - high_slope), 0.2), 0.8)
            if high - low < 0.01 * low:
                break
        return low, best
