"""Mehrotra's predictor and corrector, on the blocks of rows and the master problem together.

Each step first finds the *predictor*, which aims at a gap of 0. How far that could go decides a target μ for each slack
times its dual value. The *corrector* aims at μ, and is the step that is taken.

A conservative step stops before any row reaches its bound. An aggressive step goes as far as a typical row can, and
leaves the other rows to catch up. Aggressive steps are faster, but no theory says that they converge.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from balancing.solving.interior.block import LEAST_CURVATURE, BlockIterate, BlockSums, RowBlock
from balancing.solving.interior.decomposition import Decomposition
from balancing.solving.interior.master import Failed, MasterProblem, MasterStep
from balancing.solving.interior.partition import partition
from balancing.solving.interior.programme import Coefficients
from balancing.solving.structured.structure import Unrecognised, Values
from balancing.support.arrays import Array
from balancing.support.symmetric import whitener

TOLERANCE = 1e-10  # of the gap, relative to the objective's scale
ROUND_OFF = 1e-7  # an error that is accepted when steps no longer reduce it
SETTLED = 1e-7  # of a typical weight: how far the next step may still move one
WELL_INSIDE = 1e-2  # the error at which an iterate is kept for a warm start. The last one is too near the bounds
SHORT_STEP = 0.02  # a step length that makes no real progress
TO_BOUNDARY = 0.995  # the fraction of the way to the nearest bound that a step may go
TIE_BREAK = 1e-7  # times the totals' squares. A smaller term, such as a tiny ridge, says nothing of the scale
MOST_SCALE = 1e3  # times the first scale. Beyond that, the dual variables are diverging


@dataclass(frozen=True)
class Iterate:
    """A point from which a later solve can start, if its problem has the same `layout`."""

    layout: Any
    points: list[BlockIterate]
    y: Array
    v: Array
    slacks: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # pickled as None, since it is several times the size of the weights


class InteriorPoint:
    """The interior point on one problem: call `start`, and then `run`.

    `y` has the totals' dual values, and `v` the shared variables. `u` and `duals` are the master problem's variables
    and dual values. A curved total may be less than its linking variable. The difference is in `slacks`, and has a
    barrier as a row's slack does, and whose dual value is called kappa.

    Tolerances are relative to three sizes. If each weight moves by the `typical_weight`, the totals move by about
    `sizes`, and the objective's parts by about `scale`.

    A weight beside its bound is only as exact as the gap's root. So a method that `settles` goes on past its tolerance,
    until the weights stop moving.
    """

    def __init__(self, decomposition: Decomposition, settles: bool = False):
        self.settles = settles
        self.programme, self.means = decomposition.programme, decomposition.means
        self.master = MasterProblem(decomposition)
        parts = list(partition(self.programme))
        if not parts:
            raise Unrecognised("none of it is on the rows")
        self.rows = max(part.dimension for part in parts)
        self.blocks = [RowBlock(part, self.rows / part.dimension, self.programme.columns) for part in parts]
        self.curved = np.array(self.programme.curved, dtype=int)
        self.barrier_weight = 0.1 * self.rows / max(len(self.curved), 1)  # of a total's slack, in rows
        # The pairs of a slack and its dual value, each times its barrier's weight. The gap is μ times this number.
        self.pairs = sum(block.barrier_weight * block.part.size * len(block.positive) for block in self.blocks)
        self.pairs += self.barrier_weight * len(self.curved)
        self.typical_weight = decomposition.typical_weight
        shapes = [(block.part.size, block.order, block.positive, block.zero) for block in self.blocks]
        self.layout = shapes, self.programme.columns, self.programme.shared, self.programme.curved, self.typical_weight
        self.iterations = 0

    def start(self, earlier: Iterate | None = None) -> None:
        """Begin with equal weights, and a gap as large as the objective's scale; or at an earlier iterate."""
        programme, master, typical_weight = self.programme, self.master, self.typical_weight
        self.y, self.v = np.zeros(programme.columns), np.zeros(programme.shared)
        self.u, self.duals = np.zeros(len(master.q)), np.zeros(len(master.b))
        self.kept: Iterate | None = None  # for a later warm start
        self.error, self._has_stepped = np.inf, False
        x: Coefficients = {key: typical_weight * start for key, start in enumerate(programme.starts)}
        for block in self.blocks:
            block.start(x, self.v, typical_weight)
        self.sizes = np.zeros(programme.columns)
        on_rows = sum(block.measure(typical_weight, self.sizes) for block in self.blocks)
        self.sizes[self.sizes == 0] = typical_weight
        units = np.ones(len(master.q))
        units[master.linked], units[master.shared] = self.sizes[master.columns], typical_weight
        scales = [each for each in (on_rows, np.abs(master.q * units).max()) if each > 0]
        quadratic = (master.P.diagonal() * units**2).max()
        if max(scales, default=0) <= TIE_BREAK * quadratic:
            scales.append(quadratic or 1.0)
        self.scale = self.first_scale = max(scales)
        self.least_scale = 1e-4 * min(scales)  # every gradient vanishes at an unconstrained optimum
        self.slacks = self.sizes[self.curved]
        self.y[self.curved] = self.scale / self.rows * self.barrier_weight / self.slacks
        for block in self.blocks:
            block.centre(self.scale / self.rows)
        if earlier:
            self.y, self.v, self.slacks = earlier.y, earlier.v, earlier.slacks
            for block, point in zip(self.blocks, earlier.points, strict=True):
                block.start(point.x, self.v, typical_weight, point)

    def run(self, most: int, tolerance: float, is_aggressive: bool) -> str:
        """Step until there is a status to return. An aggressive run gives up at the first sign of trouble."""
        short = diverging = inexact = 0  # how many steps in succession have had each fault
        while True:
            previous = self.error
            try:
                sums, step = self._predict()
                self.error = self._error(sums, step)
                if self.kept is None and self.error <= WELL_INSIDE:
                    present = (block.point for block in self.blocks)
                    points = [BlockIterate(x, slacks, {}, duals) for x, slacks, _, duals in present]
                    self.kept = Iterate(self.layout, points, self.y, self.v, self.slacks)
                inexact = 0 if step.is_exact else inexact + 1
                is_stuck = inexact == 2 or self.error > previous / 2
                accepted = max(ROUND_OFF, tolerance) if is_stuck else tolerance
                is_last = is_stuck or self.iterations >= most
                if inexact <= 2 and self.error <= accepted and (is_last or not self._is_moving(step)):
                    return "optimal"
                if self.iterations >= most:
                    return "user_limit"
                length = self._correct(sums, step, is_aggressive)
            except Failed as failure:
                if failure.is_unbounded and not self._has_stepped:
                    return "unbounded"
                return "optimal" if self.error <= ROUND_OFF else "numerical_error"
            self.iterations += 1
            short = short + 1 if length < SHORT_STEP else 0
            is_slow = self.iterations > 3 and self.error > previous / 2 > ROUND_OFF
            diverging = diverging + 1 if is_slow and self._is_far() else 0
            if diverging >= 3:
                # Along a true ray the scale stays bounded. If it grew, or this is the second run, we have stalled.
                return "unbounded" if is_aggressive and self.scale <= MOST_SCALE * self.first_scale else "stalled"
            if short >= (5 if is_aggressive else 20) or (is_aggressive and self.scale > 1e6 * self.first_scale):
                return "stalled"

    def differentiate(self) -> tuple[Array, float]:
        """The inverse Hessian of a `Sensitivity` at the optimum, totals first and then shared variables; and μ."""
        sums, _ = self._predict()
        gram = sums.gram[:-1, :-1]
        # Totals that repeat each other move together, and only such moves have a derivative.
        units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        whitening = whitener(gram / np.outer(units, units)) / units[:, None] if gram.any() else gram
        moves = linalg.block_diag(gram @ whitening, np.eye(len(self.v)))
        slopes = self.master.differentiate(sums.unconstrained, sums.coupling[-1], self.y, self.v, self.u, moves)
        mu = max(sums.gap / max(self.pairs, 1), LEAST_CURVATURE * self.scale / self.rows)
        return -slopes @ linalg.block_diag(whitening.T, np.eye(len(self.v))), mu

    def _is_moving(self, step: MasterStep) -> bool:
        moves = (block.longest_move(step.dy, step.dv) for block in self.blocks)
        return self.settles and max(moves) > SETTLED * self.typical_weight

    def _is_far(self) -> bool:
        """Whether some variable has outgrown every constant that could have stopped it."""
        values = [self.v, *(each for block in self.blocks for each in block.point.x.values())]
        constants = [self.typical_weight, self.master.b, *(each.expr.constant for each in self.programme.constraints)]
        largest = max(np.abs(each).max(initial=0) for each in values)
        return all(largest > 1e9 * np.abs(each).max(initial=0) for each in constants)

    def _predict(self) -> tuple[BlockSums, MasterStep]:
        """The blocks' sums at this point, and the step that aims at a gap of 0."""
        columns, shared, kappa = len(self.y), len(self.v), self.y[self.curved]
        gram, coupling = np.zeros((columns + 1, columns + 1)), np.zeros((columns + 1, shared))
        sums = BlockSums(np.zeros(columns), gram, coupling, curvature=np.zeros((shared, shared)))
        for block in self.blocks:
            block.linearise(self.y, self.v, self.scale / self.rows / self.typical_weight**2, sums)
        sums.gap += self.slacks @ kappa
        self.scale = self.typical_weight * sums.gradient_size + self.sizes[self.curved] @ kappa + self.least_scale
        gram = sums.gram[:-1, :-1] + np.diag(1e-16 * self.sizes**2 / self.scale)
        gram[self.curved, self.curved] += self.slacks / kappa
        # Clarabel's tolerances are absolute, and the steps shrink with the gap.
        relative_gap = np.clip(sums.gap / self.scale or 1, TOLERANCE, 1)
        self.master.factorise(gram, sums, self.scale * np.sqrt(relative_gap))
        return sums, self._step(sums, 0.0)

    def _step(self, sums: BlockSums, slacks: Values) -> MasterStep:
        """The master problem's step. `slacks` is what each curved total should leave below its link."""
        unconstrained = sums.unconstrained
        unconstrained[self.curved] += slacks
        return self.master.step(unconstrained, sums.coupling[-1], self.y, self.v, self.u)

    def _error(self, sums: BlockSums, step: MasterStep) -> float:
        """The worst of the gap, of the squared Newton decrement, and of the constraints' residuals."""
        master, violations = self.master, sums.totals.copy()
        violations[master.columns] -= self.u[master.linked]
        violations[self.curved] = np.maximum(violations[self.curved], 0)
        residual = max(sums.residual, np.abs(self.v - self.u[master.shared]).max(initial=0)) / self.typical_weight
        residual = max(residual, np.abs(violations / self.sizes).max(initial=0))
        decrement = sums.gram[-1, -1] + step.dy @ sums.gram[:-1, :-1] @ step.dy + step.dv @ sums.curvature @ step.dv
        gap = sums.gap + master.gap(self.u, self.duals)
        if not np.isfinite(gap + decrement + residual):
            raise Failed("NumericalError")
        # Dual values that run off to infinity must not loosen the test.
        error = max(max(gap, decrement) / min(self.scale, MOST_SCALE * self.first_scale), residual / 10)
        return error if self._has_stepped else max(error, 1.0)

    def _correct(self, sums: BlockSums, step: MasterStep, is_aggressive: bool) -> float:
        """Choose μ, and take the step that aims at it. Returns the step's length, which is at most 1.

        The further the predictor `step` could go, the smaller is μ.
        """
        kappa, slacks = self.y[self.curved], self.slacks
        ratio = step.dy[self.curved] / kappa
        overshoots, crosses = zip(*(block.predict(step.dy, step.dv) for block in self.blocks), strict=True)
        length = 1 / max(1, *overshoots, *-ratio, *1 + ratio)
        targets = slacks * ratio * (1 + ratio)
        if self.pairs:
            shrinks = 1 - length + length**2 * (sum(crosses) - targets @ kappa) / sums.gap
            # A gap far below the other errors would leave no barrier to guide the steps that mend them.
            least = min(sums.gap, 1e-4 * self.error * self.scale)
            centring = min(shrinks, 1) ** 3  # Mehrotra's rule
            mu = max(centring * sums.gap, least) / self.pairs
            damping = np.sqrt(length)
            for block in self.blocks:
                block.aim(mu, damping, sums)
            targets = mu * self.barrier_weight / kappa + damping * targets
            step = self._step(sums, targets)
        # Among many rows, a few always block the step. If they blocked the predictor early, let them fall behind.
        is_aggressive = is_aggressive and length < 0.5
        ratio = step.dy[self.curved] / kappa
        move = targets - slacks * (1 + ratio)
        overshoots = tuple(block.correct(step.dy, step.dv, is_aggressive) for block in self.blocks)
        length = TO_BOUNDARY / max(TO_BOUNDARY, *overshoots, *-ratio, *-move / slacks)
        for block in self.blocks:
            block.advance(length, is_aggressive)
        self.y = self.y + length * step.dy
        self.v = self.v + length * step.dv
        self.slacks = slacks + length * move
        share = length if self._has_stepped else 1.0  # u starts at 0, which need not be in the master problem's cones
        self._has_stepped = True
        self.u = self.u + share * (step.u - self.u)
        self.duals = self.duals + share * (step.duals - self.duals)
        return length
