"""Mehrotra's predictor and corrector, on the blocks of rows and the small problem together.

Each step first finds the *predictor*, which aims at a gap of 0. How far that could go decides a target μ for each slack
times its dual value. The *corrector* aims at μ, and is the step that is taken.

A careful step stops before any row reaches its bound. A *bold* step goes as far as a typical row can, and leaves the
other rows to catch up. Bold steps are faster, but no theory says that they converge.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from balancing.solving.interior.block import SOFTEST, Block, Point, Sums
from balancing.solving.interior.decomposition import Cut
from balancing.solving.interior.master import Failed, Small, Step
from balancing.solving.interior.partition import partition
from balancing.solving.structured.structure import Unrecognised, Values
from balancing.support.arrays import Array
from balancing.support.symmetric import whitener

TOLERANCE = 1e-10  # of the gap, relative to the objective's scale
ROUND_OFF = 1e-7  # an error that is accepted when steps no longer reduce it
WELL_INSIDE = 1e-2  # the error at which an iterate is kept for a warm start. The last one is too near the bounds


@dataclass(frozen=True)
class Iterate:
    """A point from which a later solve can start, if its problem has the same `layout`."""

    layout: Any
    points: list[Point]
    y: Array
    v: Array
    room: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # pickled as None, since it is several times the size of the weights


class Method:
    """The interior point on one problem: call `start`, and then `run`.

    `y` has the totals' dual values, and `v` the shared variables. `u` and `duals` are the small problem's variables and
    dual values. A curved total may be less than its link. The difference is its `room`, which has a barrier as a row's
    slack does, and whose dual value is called kappa.

    Tolerances are relative to three sizes. `level` is a typical weight. If each weight moves by that much, the totals
    move by about `sizes`, and the objective's parts by about `scale`.
    """

    def __init__(self, cut: Cut):
        self.programme, self.small, self.means = cut.programme, Small(cut), cut.means
        if not (parts := list(partition(self.programme))):
            raise Unrecognised("none of it is on the rows")
        self.rows = max(part.frame for part in parts)
        self.blocks = [Block(part, self.rows / part.frame, self.programme.columns) for part in parts]
        self.curved = np.array(self.programme.curved, dtype=int)
        self.importance = 0.1 * self.rows / max(len(self.curved), 1)  # of a room's barrier, in rows
        # The pairs of a slack and its dual value, each counted by its importance. The gap is μ times this number.
        self.pairs = sum(block.importance * block.part.size * len(block.positive) for block in self.blocks)
        self.pairs += self.importance * len(self.curved)
        self.level = cut.level
        shapes = [(block.part.size, block.order, block.positive, block.zero) for block in self.blocks]
        self.layout = shapes, self.programme.columns, self.programme.shared, self.programme.curved, self.level
        self.iterations = 0

    def start(self, earlier: Iterate | None = None) -> None:
        """Begin with equal weights, and a gap as large as the objective's scale; or at an earlier iterate."""
        programme, small, level = self.programme, self.small, self.level
        self.y, self.v = np.zeros(programme.columns), np.zeros(programme.shared)
        self.u, self.duals = np.zeros(len(small.q)), np.zeros(len(small.b))
        self.kept: Iterate | None = None  # for a later warm start
        self.error, self._has_stepped = np.inf, False
        for block in self.blocks:
            block.start({key: level * start for key, start in enumerate(programme.starts)}, self.v, level)
        self.sizes = np.zeros(programme.columns)
        below = sum(block.measure(level, self.sizes) for block in self.blocks)
        self.sizes[self.sizes == 0] = level
        units = np.ones(len(small.q))
        units[small.linked], units[small.shared] = self.sizes[small.columns], level
        scales = [each for each in (below, np.abs(small.q * units).max()) if each > 0]
        scales = scales or [(small.P.diagonal() * units**2).max() or 1.0]
        self.scale = self.first_scale = max(scales)
        self.least_scale = 1e-4 * min(scales)  # all forces vanish at an optimum that nothing resists
        self.room = self.sizes[self.curved]
        self.y[self.curved] = self.scale / self.rows * self.importance / self.room
        for block in self.blocks:
            block.centre(self.scale / self.rows)
        if earlier:
            self.y, self.v, self.room = earlier.y, earlier.v, earlier.room
            for block, point in zip(self.blocks, earlier.points, strict=True):
                block.start(point.x, self.v, level, point)

    def run(self, most: int, tolerance: float, is_bold: bool) -> str:
        """Step until there is a status to return. A bold run gives up at the first sign of trouble."""
        short = runaway = inexact = 0  # how many steps in succession have had each fault
        while True:
            previous = self.error
            try:
                sums, step = self._predict()
                self.error = self._error(sums, step)
                if self.kept is None and self.error <= WELL_INSIDE:
                    present = (block.point for block in self.blocks)
                    points = [Point(x, slacks, {}, duals) for x, slacks, _, duals in present]
                    self.kept = Iterate(self.layout, points, self.y, self.v, self.room)
                inexact = 0 if step.is_exact else inexact + 1
                is_stuck = inexact == 2 or self.error > previous / 2
                if inexact <= 2 and self.error <= (max(ROUND_OFF, tolerance) if is_stuck else tolerance):
                    return "optimal"
                if self.iterations >= most:
                    return "user_limit"
                length = self._correct(sums, step, is_bold)
            except Failed as failure:
                if failure.args[0] == "DualInfeasible" and not self._has_stepped:
                    return "unbounded"
                return "optimal" if self.error <= ROUND_OFF else "numerical_error"
            self.iterations += 1
            short = short + 1 if length < 0.02 else 0
            is_slow = self.iterations > 3 and self.error > previous / 2 > ROUND_OFF
            runaway = runaway + 1 if is_slow and self._is_far() else 0
            if runaway >= 3:
                # Along a true ray the scale stays bounded. If it grew, or a bold run failed first, we have stalled.
                return "unbounded" if is_bold and self.scale <= 1e3 * self.first_scale else "stalled"
            if short >= (5 if is_bold else 20) or (is_bold and self.scale > 1e6 * self.first_scale):
                return "stalled"

    def differentiate(self) -> tuple[Array, float]:
        """The gain of a `Sensitivity` at the optimum, for the totals and then the shared variables; and μ."""
        sums, _ = self._predict()
        gram, drift = sums.gram[:-1, :-1], sums.totals - sums.gram[:-1, -1]
        # Totals that repeat each other move together, and only such moves have a derivative.
        units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        whitening = whitener(gram / np.outer(units, units)) / units[:, None] if gram.any() else gram
        moves = linalg.block_diag(gram @ whitening, np.eye(len(self.v)))
        slopes = self.small.differentiate(drift, sums.coupling[-1], self.y, self.v, self.u, moves)
        mu = max(sums.gap / max(self.pairs, 1), SOFTEST * self.scale / self.rows)
        return -slopes @ linalg.block_diag(whitening.T, np.eye(len(self.v))), mu

    def _is_far(self) -> bool:
        """Whether some variable has outgrown every constant that could have stopped it."""
        values = [self.v, *(each for block in self.blocks for each in block.point.x.values())]
        constants = [self.level, self.small.b, *(side.rows.constant for side in self.programme.sides)]
        largest = max(np.abs(each).max(initial=0) for each in values)
        return all(largest > 1e9 * np.abs(each).max(initial=0) for each in constants)

    def _predict(self) -> tuple[Sums, Step]:
        """The blocks' sums at this point, and the step that aims at a gap of 0."""
        columns, shared, kappa = len(self.y), len(self.v), self.y[self.curved]
        wide = columns + 1
        sums = Sums(np.zeros(columns), np.zeros((wide, wide)), np.zeros((wide, shared)), np.zeros((shared, shared)))
        for block in self.blocks:
            block.linearise(self.y, self.v, self.scale / self.rows / self.level**2, sums)
        sums.gap += self.room @ kappa
        self.scale = self.level * sums.force + self.sizes[self.curved] @ kappa + self.least_scale
        gram = sums.gram[:-1, :-1] + np.diag(1e-16 * self.sizes**2 / self.scale)
        gram[self.curved, self.curved] += self.room / kappa
        # Clarabel's tolerances are absolute, and the steps shrink with the gap.
        self.small.factorise(gram, sums, self.scale * np.sqrt(np.clip(sums.gap / self.scale or 1, 1e-10, 1)))
        return sums, self._step(sums, 0.0)

    def _step(self, sums: Sums, room: Values) -> Step:
        """The small problem's step. `room` is what each curved total should leave below its link."""
        drift = sums.totals - sums.gram[:-1, -1]
        drift[self.curved] += room
        return self.small.step(drift, sums.coupling[-1], self.y, self.v, self.u)

    def _error(self, sums: Sums, step: Step) -> float:
        """The worst of the gap, of what a Newton step would still gain, and of the constraints' residuals."""
        small, misses = self.small, sums.totals.copy()
        misses[small.columns] -= self.u[small.linked]
        misses[self.curved] = np.maximum(misses[self.curved], 0)
        residual = max(sums.residual, np.abs(self.v - self.u[small.shared]).max(initial=0)) / self.level
        residual = max(residual, np.abs(misses / self.sizes).max(initial=0))
        gain = sums.gram[-1, -1] + step.dy @ sums.gram[:-1, :-1] @ step.dy + step.dv @ sums.curvature @ step.dv
        gap = sums.gap + small.gap(self.u, self.duals)
        if not np.isfinite(gap + gain + residual):
            raise Failed("NumericalError")
        # Dual values that run off to infinity must not loosen the test.
        error = max(max(gap, gain) / min(self.scale, 1e3 * self.first_scale), residual / 10)
        return error if self._has_stepped else max(error, 1.0)

    def _correct(self, sums: Sums, step: Step, is_bold: bool) -> float:
        """Choose μ, and take the step that aims at it. Returns the step's length, which is at most 1.

        The further the predictor `step` could go, the smaller is μ.
        """
        kappa, room = self.y[self.curved], self.room
        ratio = step.dy[self.curved] / kappa
        overshoots, crosses = zip(*(block.predict(step.dy, step.dv) for block in self.blocks), strict=True)
        length = 1 / max(1, *overshoots, *-ratio, *1 + ratio)
        aims = room * ratio * (1 + ratio)
        if self.pairs:
            shrinks = 1 - length + length**2 * (sum(crosses) - aims @ kappa) / sums.gap
            # A gap far below the other errors would leave no barrier to guide the steps that mend them.
            least = min(sums.gap, 1e-4 * self.error * self.scale)
            mu, trust = max(min(shrinks, 1) ** 3 * sums.gap, least) / self.pairs, np.sqrt(length)
            for block in self.blocks:
                block.aim(mu, trust, sums)
            aims = mu * self.importance / kappa + trust * aims
            step = self._step(sums, aims)
        # Among many rows, a few always block the step. If they blocked the predictor early, let them fall behind.
        is_bold = is_bold and length < 0.5
        ratio = step.dy[self.curved] / kappa
        move = aims - room * (1 + ratio)
        overshoots = tuple(block.correct(step.dy, step.dv, is_bold) for block in self.blocks)
        length = 0.995 / max(0.995, *overshoots, *-ratio, *-move / room)
        for block in self.blocks:
            block.advance(length, is_bold)
        self.y, self.v, self.room = self.y + length * step.dy, self.v + length * step.dv, room + length * move
        share = length if self._has_stepped else 1.0  # u starts at 0, which need not be in the small problem's cones
        self._has_stepped = True
        self.u, self.duals = self.u + share * (step.u - self.u), self.duals + share * (step.duals - self.duals)
        return length
