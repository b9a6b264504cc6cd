"""Solve a declared problem through its dual, from the partitions' sums.

`Declared` is the client's side. The workers get a `Problem`, which turns a block into its part of the dual's loss, and
then a `Solution`, which gives the block's weights. The words are those of `solving/structured/dual.py`.
"""

import time
import uuid
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from balancing.errors import InfeasibleError, listing
from balancing.modelling import means
from balancing.modelling.checks.exclusion import advice_to_keep, outside_target
from balancing.modelling.checks.infeasibility import no_weights
from balancing.modelling.checks.ranges import out_of_range
from balancing.modelling.influence.choice import solved_arm
from balancing.modelling.influence.rule import Followed, Solved
from balancing.modelling.posed import refuse_mean
from balancing.partitions.block import Block
from balancing.partitions.cluster import Parts
from balancing.partitions.law import Law, doubled_witness, numbers_of
from balancing.partitions.reading import Declaration, Reading
from balancing.partitions.rows import Spread
from balancing.partitions.sums import Extent, SummedLoss, unsolved
from balancing.solving.ours import NEWTON, settings_from
from balancing.solving.repeats import Disagreement
from balancing.solving.sensitivity import Coupling, Weights
from balancing.solving.solver import Solve, Solver
from balancing.solving.structured.dual import among_equalities
from balancing.solving.structured.losses import Conjugate, LogConjugate, Loss
from balancing.solving.structured.matrix import matrix_of
from balancing.solving.structured.newton import Newton, State
from balancing.solving.structured.penalty import Penalty
from balancing.solving.structured.structure import Values
from balancing.solving.verification import TOLERANCE, gap_units
from balancing.support.arrays import Array, is_repeated, padded
from balancing.support.limits import MAX_SQUARE
from balancing.support.rows import Ends


class Piece(NamedTuple):
    """An arm's own rows of a block, as part of the whole problem. Their weights are stretch × the slope + shift."""

    loss: Conjugate
    matrices: list[Any]  # side by side, they are the loss's matrix without its scale
    stretch: Values
    shift: Values


Slopes: TypeAlias = dict[Hashable, tuple[Piece, Array, Array]]


@dataclass(frozen=True, eq=False)
class Problem:
    """What a worker needs to turn a block into losses.

    `levels` has for each arm a cost that is added to all its weights, so that y = 0 is a fair start. As the arm's total
    is fixed, this does not change the solution.
    """

    law: Law
    levels: list[float]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def read(self, block: Block) -> tuple[Reading, dict[Hashable, Piece]]:
        return block.remember(self.token, partial(self._read, block))

    def losses(self, block: Block) -> list[Loss]:
        return [piece.loss for piece in self.read(block)[1].values()]

    def _read(self, block: Block) -> tuple[Reading, dict[Hashable, Piece]]:
        law, pieces = self.law, {}
        # The arms get a copy: in a circle of references, a block that Dask has moved to disk would stay in memory.
        reading = law.declaration.read(replace(block))
        numbers = numbers_of(reading)
        factors = law.factors(block, numbers)
        for place, arm in enumerate(reading.arms):
            if (ahead := block.borrowed[arm.label]) == block.count(arm.label):
                continue
            own = {}
            for name in ("weight", "lower", "upper", "offset", "stretch", "shift"):
                values = numbers[name, place]
                own[name] = (values[0, 0] if is_repeated(values) else values[ahead:, 0]) * factors[name, place][0]
            places = range(len(reading.dual.blocks))
            matrices = [numbers.get((k, place), arm.lean_X)[ahead:] for k in places]
            scale = np.concatenate([factors.get((k, place), np.ones(matrices[k].shape[1])) for k in places])
            matrix = matrix_of(matrices, scale * law.whole(("scale", None))[0])
            offset = own["offset"] + self.levels[place] * own["stretch"]
            loss = type(reading.dual.loss)(matrix, offset, own["weight"], own["lower"], own["upper"])
            pieces[arm.label] = Piece(loss, matrices, own["stretch"], own["shift"])
        return reading, pieces


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    y: Array

    def slopes(self, block: Block) -> Slopes:
        """By arm that the block has: its piece, and its loss's argument and slope."""
        pieces = self.problem.read(block)[1].items()
        return {arm: (piece, z := piece.loss.argument(self.y), piece.loss.slope(z)) for arm, piece in pieces}

    def weights(self, block: Block, slopes: Slopes | None = None) -> dict[Hashable, Array]:
        """By arm that the block has, its own rows' weights. These may be written over any `slopes` that are given."""
        found = {}
        for arm, (piece, _, x) in (slopes or self.slopes(block)).items():
            is_plain = np.all(piece.stretch == 1) and not np.any(piece.shift)
            found[arm] = w = x if is_plain else piece.stretch * x + piece.shift
            for _, outside in () if self.problem.law.declaration.signed else outside_target(block, arm):
                # Rows outside the target should have weight 0, which a solver only comes near.
                if np.abs(w[rows := outside[block.borrowed[arm] :]]).sum() < 1e-8 * block.counts[arm]:
                    w[rows] = 0
        return found


class Declared:
    """One problem on the client. `shown` is the doubled witness, and `reading` the problem as declared on it."""

    def __init__(self, declaration: Declaration, spread: Spread):
        witness, labels = spread.witness, declaration.labels
        self.shown, self.declaration = doubled_witness(witness, labels), declaration
        reading = declaration.read(self.shown)
        if any(arm.reads_frame for arm in reading.arms):
            spread = spread.with_frames()
        for _ in range(max(len(arm.features) for arm in reading.arms)):  # features may use an earlier split's means
            declaration.goals.update(spread.blocks.total("target means", partial(_goals, declaration)))
            reading = declaration.read(self.shown)
        self.spread, self.reading, self.law = spread, reading, Law.of(declaration, witness, reading)
        self.penalty = Penalty(*(self.law.whole((name, None))[0] for name in ("ridge", "low", "high")))
        self._check_totals()
        self.problem = Problem(self.law, [self._level(place) for place in range(len(labels))])
        posed = reading.posed
        found = list(means.on_means(posed.declared.constraints, posed.arms, posed.limits))
        self.bounds = {arm.label: means.bounds(found, arm) for arm in reading.arms}

    def _check_totals(self) -> None:
        """The equalities must fix each arm's total, or else the level of its costs would matter."""
        reading, equal = self.reading, np.flatnonzero(self.reading.dual.penalty.is_linear)
        matrix = reading.dual.loss.matrix
        for arm, entries in zip(reading.arms, reading.entries, strict=True):
            total = padded(entries.scale, entries.span, matrix.rows)
            if reading.dual.total and not np.ptp(total):
                continue
            if len(equal):  # the arm's total may be a combination of them
                columns = matrix.columns(equal)
                fitted = columns.times(np.linalg.lstsq(columns.gram(np.ones(matrix.rows)), columns.totals(total))[0])
                if np.abs(fitted - total).max() <= 1e-6 * total.max():
                    continue
            raise refuse_mean(arm.label, "are free to have any mean")

    def _level(self, place: int) -> float:
        """The cost at which y = 0 gives an arm about its base weights."""
        weight, lower, offset, stretch, shift = (
            self.law.whole((name, place))[:, 0] for name in ("weight", "lower", "offset", "stretch", "shift")
        )
        base = self.reading.arms[place].base[: len(weight)]
        loss = replace(self.reading.dual.loss, weight=weight, lower=lower)
        levels = np.nan_to_num((loss.price((base - shift) / stretch) - offset) / stretch, posinf=0, neginf=0)
        return float(levels.min() if isinstance(loss, LogConjugate) else levels.mean())

    def solve(self, solver: Solver) -> Solution:
        began, blocks, penalty, law = time.perf_counter(), self.spread.blocks, self.penalty, self.law
        self.source = Parts.shared(self.problem)
        extent, is_crossed = blocks.total("declare", _extent, self.source)
        loss = SummedLoss.of(blocks, self.source, extent)
        self.mass = sum(count / law.whole(("stretch", place)).mean() for place, count in enumerate(law.counts))
        self.sizes = loss.magnitudes() * self.mass
        if is_crossed or (penalty.lower > penalty.upper).any():
            raise self._explained(0 * self.sizes)
        newton = Newton([loss], penalty, [self.mass], settings_from(solver.options), self._has_no_optimum)
        result = newton.solve(start := State(np.zeros(len(self.sizes))), warm=False)
        if result.status != "optimal" and (found := self._disagreement) and found.is_slight:
            self.penalty, self._disagreement = penalty.shifted(found.shift), None
            result = replace(newton, penalty=self.penalty).solve(start, warm=False)
        if result.status == "unbounded":
            raise self._explained(result.point.y)
        forms = -result.point.slopes[0]  # as the weights themselves give them
        excess = np.maximum(penalty.lower - forms, forms - penalty.upper) * (penalty.ridge == 0) / gap_units(self.sizes)
        gap = float(np.nan_to_num(np.max(excess, initial=0), nan=np.inf, posinf=np.inf))
        name, seconds = self.declaration.name, time.perf_counter() - began
        solver.log.append(Solve(name, NEWTON, result.status, result.iterations, seconds, gap, False, ""))
        if result.status != "optimal" or gap > TOLERANCE:
            raise unsolved(name, result, gap, bool(solver.options))
        self.solution = Solution(self.problem, result.point.y)
        return self.solution

    def _has_no_optimum(self, y: Array) -> bool:
        """`Dual.has_no_optimum`, from sums. Here we know each arm's total weight, which is its number of rows."""
        y = y * (self.penalty.ridge == 0)
        least, by_arm = 0.0, self.spread.blocks.total("feasibility", partial(_least_costs, y), self.source)
        for arm, (boxed, at_floor, floor, cheapest) in by_arm.items():
            least += np.fmax(boxed, at_floor + (self.shown.counts[arm] - floor) * cheapest.low)
        excess, size = least - self.penalty.slopes(y) @ y, np.abs(y) @ self.sizes
        if excess > 1e-4 * size:
            self._disagreement = None  # no slight one could explain so much, so spare the passes
        return bool(excess > 1e-9 * size) or self._disagreement is not None

    @cached_property
    def _disagreement(self) -> Disagreement | None:
        """How equalities that repeat each other ask for different values, if any do."""

        def products(equal: Array) -> Array:
            return self.spread.blocks.total("repeats", _products, self.source)[np.ix_(equal, equal)]

        def reach(y: Array) -> float:
            return self.spread.blocks.total("reach", partial(_reach, y), self.source).high * self.mass

        return among_equalities(self.penalty, self.sizes, MAX_SQUARE, products, reach)

    def loaded(self, place: int, others: list[Array]) -> tuple[Solved, list[bool]]:
        """`solved_arm` on the whole problem's scale: which of an arm's forms measure the terms, or `others`."""
        reading, law, start, couplings = self.reading, self.law, 0, []
        rows, stretch, growth = reading.entries[place].span, reading.entries[place].scale, []
        for number, matrix in enumerate(reading.dual.blocks):
            numbers = np.arange(start, start := start + matrix.shape[1])
            couplings.append(Coupling(matrix[rows], numbers, np.zeros(0), 1 / stretch, np.zeros(0)))
            growth.append(law.growth((number, place)) * np.ones(len(numbers)))
        found, is_found = solved_arm(reading.arms[place], Weights(np.zeros(0), np.zeros(0), couplings), others, start)
        factors = np.concatenate(growth) * law.whole(("scale", None))[0] / law.growth(("stretch", place))
        scale = sparse.diags_array(factors)
        followed = tuple(Followed(each.features, each.loadings @ scale) for each in found.followed)
        return Solved(found.rows, found.weights, found.terms @ scale, followed), is_found

    def _explained(self, y: Array) -> InfeasibleError:
        """Why no weights exist: a term's range, or else the terms with the largest of the prices y that prove it.

        To find a minimal conflict, as we do in memory, would take many fits.
        """
        outline, arms = self.spread.outline, self.reading.arms
        lead = no_weights({arm.label: outline.count(arm.label) for arm in arms})
        advice = "Leave a covariate out, keep only the rows where the arms overlap, or use a method with a tolerance."
        for arm in arms if not self.declaration.signed else ():
            if found := out_of_range(outline, arm.label, self.bounds[arm.label].allowance):
                return InfeasibleError(f"{lead} {found[0]} {advice}{advice_to_keep(outline)}", found[1])
        prices = np.abs([self.loaded(place, [])[0].terms @ y for place in range(len(arms))]).max(axis=0)
        ranked = (place for place in np.argsort(-prices) if prices[place] > 0.05 * prices.max())
        columns = list(dict.fromkeys(outline.terms[place].column for place in ranked))
        extra = " and ".join(dict.fromkeys(each.label for each in self.reading.posed.extra))
        cause = "The constraints cannot all hold" + f", with {extra} among them" * bool(extra)
        cause += f". The means of {listing(columns, 30)} have the most part in that" * bool(columns)
        advice = f"Relax a constraint. If that is not enough, {advice.lower()}" if extra else advice
        return InfeasibleError(f"{lead} {cause}. {advice}", columns)


def _goals(declaration: Declaration, block: Block) -> dict[tuple[Hashable, int], Array]:
    """A block's part of the declaration's `goals`."""
    return {
        (arm.label, number): target_totals(block, features)
        for arm in declaration.read(block).arms
        for number, features in enumerate(arm.features)
    }


def target_totals(block: Block, features: Array) -> Array:
    """A block's part of the target's means."""
    return np.add.reduce(
        [block.own_shares(group, block.targets) @ features[block.own(group)] for group in block.targets]
    )


def _extent(block: Block, problem: Problem) -> tuple[Extent, int]:
    """The extent of a block's losses, and in how many of them some lower bound is above the upper one."""
    pieces = problem.read(block)[1].values()
    return Extent.of(problem.losses(block)), sum(bool(np.any(each.loss.lower > each.loss.upper)) for each in pieces)


def _least_costs(y: Array, block: Block, problem: Problem) -> dict[Hashable, tuple[float, float, float, Ends]]:
    """By arm, what weights cost at the prices y.

    The four values are the least cost within the bounds, the cost with every weight at its lower bound, the total
    weight then, and the range over the rows of what one more unit of weight costs.
    """
    found = {}
    for arm, (loss, _, stretch, shift) in problem.read(block)[1].items():
        cost, floor = -loss.direction(y), np.broadcast_to(loss.lower, loss.matrix.rows)
        at_floor = cost @ floor if np.isfinite(floor).all() else np.nan
        found[arm] = loss.least_cost(cost), at_floor, np.sum(stretch * floor + shift), Ends.of(cost / stretch)
    return found


def _products(block: Block, problem: Problem) -> Any:
    return sum(loss.matrix.gram(np.ones(loss.matrix.rows)) for loss in problem.losses(block))


def _reach(y: Array, block: Block, problem: Problem) -> Ends:
    return Ends.of(np.array([np.abs(loss.direction(y)).max() for loss in problem.losses(block)]))
