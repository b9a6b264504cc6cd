"""The rule of `modelling.influence.rule` for a declared problem on partitions, with each of its sums as a pass."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from balancing.errors import DataError
from balancing.modelling.influence import leverage
from balancing.modelling.influence.choice import is_penalised
from balancing.modelling.influence.derivative import NoDerivative
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.influence.provenance import UNFOLLOWED, trace
from balancing.solving.verification import TOLERANCE
from balancing.spread.block import Block, Outline
from balancing.spread.declared import Declared, Solution, target_totals
from balancing.spread.reading import PartArm
from balancing.support.arrays import Array, divided, squared
from balancing.support.symmetric import invert_symmetric

ByArm: TypeAlias = Mapping[Hashable, Array]
# One pass. Its function takes a block and, by arm, the estimate's derivative u in each own row's share of the weight.
Pass: TypeAlias = Callable[[str, Callable[[Block, ByArm], Any]], Any]


class Fitted(NamedTuple):
    """The regression that an arm's weights imply, on a block. Without `residuals`, a row's is its whole influence."""

    leverage: Leverage
    residuals: Array | None = None
    is_penalised: bool = False


class Linear(Protocol):
    """How one estimate follows the sample through some weights, beyond each row's own p u."""

    def add(self, block: Block, u: ByArm, influences: Array, through_scale: Array) -> dict[Hashable, Fitted]:
        """Add each own row's influence to the block's arrays."""


class _Loaded(NamedTuple):
    """What an arm's couplings measure from the target: the terms, and features by their place, with their means."""

    terms: Any
    followed: list[tuple[int, Any, Array]]
    totals: Array  # Σ slope × matrix
    gaps: Array  # Σ w X


@dataclass(frozen=True, eq=False)
class Rule:
    solution: Solution
    gain: Array
    arms: dict[Hashable, _Loaded]
    is_penalised: bool

    source = "the solved problem"

    @classmethod
    def of(cls, declared: Declared, gaps: ByArm) -> "Rule":
        """Raises `NoDerivative` if there is none."""
        declaration, reading, solution, penalty = (
            declared.declaration,
            declared.reading,
            declared.solution,
            declared.penalty,
        )
        if doubt := trace(declaration.declare, declaration.constraints, list(reading.arms), declaration.signed)[1]:
            raise NoDerivative(doubt)
        hessian, by_arm = declared.spread.blocks.total("sensitivity", partial(_sensitivity, solution))
        is_moving = (solution.y != 0) | (penalty.lower == penalty.upper)  # a limit that does not bind keeps its price
        gain = invert_symmetric(hessian + np.diag(penalty.ridge), None if is_moving.all() else is_moving)
        arms = {}
        for place, arm in enumerate(reading.arms):
            totals, sums = by_arm[arm.label]
            count, features = declared.shown.counts[arm.label], _features(arm, declared.shown)
            # A `mean` that is held at exactly the target's is no known number.
            kept = [
                k
                for k, (weighted, target, plain, squares) in sums.items()
                if k < len(arm.features) or np.abs(weighted / count - target) <= 1e-6 * np.sqrt(squares - plain**2)
            ]
            found, is_found = declared.loaded(place, [features[k] for k in kept])
            if not all(is_found[: len(arm.features)]):
                raise NoDerivative(UNFOLLOWED)
            loadings = {id(each.features): each.loadings for each in found.followed}
            followed = [(k, loadings[id(features[k])], sums[k][1]) for k in kept if id(features[k]) in loadings]
            arms[arm.label] = _Loaded(found.terms, followed, totals, gaps[arm.label] * count)
        return cls(solution, gain, arms, is_penalised(reading.posed))

    def linear(self, outline: Outline, total: Pass) -> Linear:
        moves = -self.gain @ total("pulls", partial(_pulls, self.solution))
        slopes = np.zeros(len(outline.terms))
        if loose := [
            arm for arm, each in self.arms.items() if np.abs(each.gaps).max() > TOLERANCE * outline.count(arm)
        ]:
            falls = total("scales", partial(_falls, self.solution, moves))
            for arm in loose:  # a gap that remains is measured in a scale that is estimated too
                terms, _, _, gaps = self.arms[arm]
                slopes -= (terms @ self.solution.y) * falls[arm] + (terms @ moves) * gaps
        scales = []
        for groups, counts in outline.scale_sources() if slopes.any() else ():
            moments = sum((outline.moments[group] for group in groups[1:]), outline.moments[groups[0]])
            scales.append((groups, moments.mean, slopes * counts, moments.sd**2 @ (slopes * counts)))
        return _Moved(self, moves, scales)


@dataclass(frozen=True, eq=False)
class _Moved:
    """`moves` is the derivative of the prices. `scales` has groups, their means, and slopes in their variances."""

    rule: Rule
    moves: Array
    scales: list[tuple[list[Hashable], Array, Array, float]]

    def add(self, block: Block, u: ByArm, influences: Array, through_scale: Array) -> dict[Hashable, Fitted]:
        rule, moves, fitted = self.rule, self.moves, {}
        arms = {arm.label: arm for arm in rule.solution.problem.read(block)[0].arms}
        for label in () if block.target.known else rule.arms:
            for group in block.targets:
                for each in self._target(block, arms[label], group):
                    influences[each.rows] += each.times(moves)
        for label, (piece, z, x) in rule.solution.slopes(block).items():
            rows, count, moved = block.own(label), block.counts[label], piece.loss.direction(moves)
            influences[rows] += x * moved - block.own_shares(label) * (rule.arms[label].totals @ moves)
            if label not in u:
                continue
            scale, ends = piece.loss.matrix.scale, np.cumsum([each.shape[1] for each in piece.blocks])
            parts = [
                (rows, each, np.arange(end - each.shape[1], end)) for each, end in zip(piece.blocks, ends, strict=True)
            ]
            curvature = piece.loss.curvature(z, x)
            fits, feeds = ([leverage.Block(*each, factor) for each in parts] for factor in (1.0, curvature))
            unscaled, others = sparse.diags_array(divided(np.ones(len(scale)), scale)), []
            if rule.is_penalised and label in block.targets and not block.target.known:
                for _, matrix, loadings, factor in (
                    b for arm in arms.values() for b in self._target(block, arm, label)
                ):
                    others.append(leverage.Block(rows, matrix, loadings @ unscaled, factor * piece.stretch / count))
            found = Leverage(rule.gain * np.outer(scale, scale), fits, feeds, tuple(others))
            fitted[label] = Fitted(found, u[label] + count * moved / piece.stretch, rule.is_penalised)
        for groups, mean, slopes, usual in self.scales:
            for group in groups:
                own, shares = through_scale[block.own(group)], block.own_shares(group, groups)
                for some, squares in squared(block.lean_X[block.own(group)], mean):
                    own[some] += shares[some] * (squares @ slopes - usual) / 2
        return fitted

    def _target(self, block: Block, arm: PartArm, group: Hashable) -> list[leverage.Block]:
        """A group's rows move the right side of each of an arm's couplings that is measured from the target."""
        rows, (terms, followed, _, _) = block.own(group), self.rule.arms[arm.label]
        factor = -block.counts[arm.label] * block.own_shares(group, block.targets)
        found = [leverage.Block(rows, block.lean_X[rows], terms, factor)] if terms.nnz else []
        features = _features(arm, block) if followed else {}
        return found + [leverage.Block(rows, features[k][rows] - mean, each, factor) for k, each, mean in followed]


def _features(arm: PartArm, block: Block) -> dict[int, Array]:
    """By place: those of each `split`, and then the column of each `mean` that every group has."""
    found = dict(enumerate(arm.features))
    for place, column in enumerate(arm.means if len(block.arms) == len(block.groups) else (), len(found)):
        found[place] = np.full((block.size, 1), np.nan)
        with suppress(DataError):  # it is missing in some other arm
            found[place] = arm.centred(column)
    return found


def _sensitivity(solution: Solution, block: Block) -> tuple[Any, dict[Hashable, Any]]:
    """The Hessian, and by arm its couplings' totals and its features' sums."""
    slopes, weights, found = solution.slopes(block), solution.weights(block), {}
    for arm in solution.problem.read(block)[0].arms:
        sums, rows, size = {}, block.own(arm.label), block.whole_size
        for place, values in _features(arm, block).items():
            own = np.concatenate([values[block.own(group)] for group in block.groups])
            weighted = weights.get(arm.label, np.zeros(0)) @ values[rows]
            sums[place] = weighted, target_totals(block, values), own.sum(axis=0) / size, (own**2).sum(axis=0) / size
        own_slopes = slopes.get(arm.label)
        found[arm.label] = own_slopes and own_slopes[0].loss.gradient(own_slopes[2]), sums
    return sum(piece.loss.hessian(z, x) for piece, z, x in slopes.values()), found


def _pulls(solution: Solution, block: Block, u: ByArm) -> Array:
    total = np.zeros(len(solution.y))
    for arm, (piece, z, x) in solution.slopes(block).items():
        if arm in u:
            total += piece.loss.gradient(piece.stretch * piece.loss.curvature(z, x) * u[arm]) / block.counts[arm]
    return total


def _falls(solution: Solution, moves: Array, block: Block, u: ByArm) -> dict[Hashable, Array]:
    """By arm, the terms' totals under how fast each weight falls."""
    found = {}
    for arm, (piece, z, x) in solution.slopes(block).items():
        costs = piece.loss.direction(moves) + piece.stretch * u.get(arm, 0.0) / block.counts[arm]
        found[arm] = (piece.stretch * piece.loss.curvature(z, x) * costs) @ block.lean_X[block.own(arm)]
    return found
