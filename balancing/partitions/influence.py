"""The rule of `modelling.influence.rule` for a declared problem on partitions, with each of its sums as a pass.

In an arm, p is each row's share of the weight, and u is the estimate's derivative in p. A `Rule` holds what all of a
fit's estimates share. For one estimate it gives a `Linear`, which works out the rows' influence in each block.
`exact.Regression` and `propensity.Sandwich` do the same for other weights.
"""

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
from balancing.partitions.block import Block, Outline
from balancing.partitions.declared import Declared, Piece, Solution, target_totals
from balancing.partitions.reading import PartArm
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, divided, squared
from balancing.support.symmetric import invert_symmetric

ByArm: TypeAlias = Mapping[Hashable, Array]
# Runs one pass, given its name and a function. The function takes a block, and by arm the u of its own rows.
Pass: TypeAlias = Callable[[str, Callable[[Block, ByArm], Any]], Any]


class Fitted(NamedTuple):
    """The regression that an arm's weights imply, on a block. Without `residuals`, each row's is its influence / p."""

    leverage: Leverage
    residuals: Array | None = None
    is_penalised: bool = False


class Linear(Protocol):
    """How one estimate follows the sample through some weights, beyond each row's own p u."""

    def add(self, block: Block, u: ByArm, influences: Array, through_scale: Array) -> dict[Hashable, Fitted]:
        """Add each own row's influence to `influences`, and what it has through the terms' SDs to `through_scale`."""


class _Loaded(NamedTuple):
    """What an arm's couplings measure from the target. A *loading* is how much a coupling holds of a feature."""

    terms: Any  # the terms' loadings
    followed: list[tuple[int, Any, Array]]  # for other features: their key in `_features`, loadings and target means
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
        declaration, reading = declared.declaration, declared.reading
        solution, penalty = declared.solution, declared.penalty
        if doubt := trace(declaration.declare, declaration.constraints, list(reading.arms), declaration.signed)[1]:
            raise NoDerivative(doubt)
        hessian, by_arm = declared.spread.blocks.total("sensitivity", partial(_sensitivity, solution))
        is_moving = penalty.is_moving(solution.y)
        gain = invert_symmetric(hessian + np.diag(penalty.ridge), None if is_moving.all() else is_moving)
        arms = {}
        for place, arm in enumerate(reading.arms):
            totals, sums = by_arm[arm.label]
            count, features = declared.shown.counts[arm.label], _features(arm, declared.shown)
            # Every `split` follows the target. So does a `mean` that is held at exactly the target's value.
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
        loose = [arm for arm, each in self.arms.items() if np.abs(each.gaps).max() > TOLERANCE * outline.count(arm)]
        if loose:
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
    """The `Linear` of a rule. `moves` is the derivative of the prices.

    `scales` has an entry for each set of groups in which the terms' SDs are measured: the groups, the terms' means
    there, the estimate's slopes in the logarithms of the SDs, and the sum of those slopes times the variances.
    """

    rule: Rule
    moves: Array
    scales: list[tuple[list[Hashable], Array, Array, float]]

    def add(self, block: Block, u: ByArm, influences: Array, through_scale: Array) -> dict[Hashable, Fitted]:
        rule, moves, fitted = self.rule, self.moves, {}
        arms = {arm.label: arm for arm in rule.solution.problem.read(block)[0].arms}
        for label in () if block.target.is_exact else rule.arms:
            for group in block.targets:
                for each in self._target(block, arms[label], group):
                    influences[each.rows] += each.times(moves)
        for label, (piece, z, x) in rule.solution.slopes(block).items():
            rows, count, moved = block.own(label), block.counts[label], piece.loss.direction(moves)
            influences[rows] += x * moved - block.own_shares(label) * (rule.arms[label].totals @ moves)
            if label in u:
                found = self._leverage(block, arms, label, piece, piece.loss.curvature(z, x))
                fitted[label] = Fitted(found, u[label] + count * moved / piece.stretch, rule.is_penalised)
        for groups, mean, slopes, usual in self.scales:
            for group in groups:
                own, shares = through_scale[block.own(group)], block.own_shares(group, groups)
                for some, squares in squared(block.lean_X[block.own(group)], mean):
                    own[some] += shares[some] * (squares @ slopes - usual) / 2
        return fitted

    def _leverage(
        self, block: Block, arms: dict[Hashable, PartArm], label: Hashable, piece: Piece, curvature: Array
    ) -> Leverage:
        """That of an arm's own rows. The matrices stay as they were declared, so their scales move into the gain."""
        rows, count, scale = block.own(label), block.counts[label], piece.loss.matrix.scale
        ends = np.cumsum([each.shape[1] for each in piece.matrices])
        parts = [(each, np.arange(end - each.shape[1], end)) for each, end in zip(piece.matrices, ends, strict=True)]
        fits, feeds = ([leverage.Block(rows, *each, factor) for each in parts] for factor in (1.0, curvature))
        others = []
        if self.rule.is_penalised and label in block.targets and not block.target.is_exact:
            unscaled = sparse.diags_array(divided(np.ones(len(scale)), scale))
            for arm in arms.values():
                for _, matrix, loadings, factor in self._target(block, arm, label):
                    others.append(leverage.Block(rows, matrix, loadings @ unscaled, factor * piece.stretch / count))
        return Leverage(self.rule.gain * np.outer(scale, scale), fits, feeds, tuple(others))

    def _target(self, block: Block, arm: PartArm, group: Hashable) -> list[leverage.Block]:
        """How the own rows of a target's group move the right sides of an arm's couplings."""
        rows, (terms, followed, _, _) = block.own(group), self.rule.arms[arm.label]
        factor = -block.counts[arm.label] * block.own_shares(group, block.targets)
        found = [leverage.Block(rows, block.lean_X[rows], terms, factor)] if terms.nnz else []
        features = _features(arm, block) if followed else {}
        return found + [leverage.Block(rows, features[k][rows] - mean, each, factor) for k, each, mean in followed]


def _features(arm: PartArm, block: Block) -> dict[int, Array]:
    """What a declaration has read beside the terms, numbered: each `split`'s features, then each `mean`'s column."""
    found = dict(enumerate(arm.features))
    for place, column in enumerate(arm.means if len(block.arms) == len(block.groups) else (), len(found)):
        found[place] = np.full((block.size, 1), np.nan)
        with suppress(DataError):  # it is missing in some other arm
            found[place] = arm.centred(column)
    return found


def _sensitivity(solution: Solution, block: Block) -> tuple[Any, dict[Hashable, Any]]:
    """A block's part of the Hessian, and by arm of its couplings' totals and of four sums for each of its features.

    Those give the arm's weighted total, the target's mean, and the mean and the mean square over all rows.
    """
    slopes, found = solution.slopes(block), {}
    hessian = sum(piece.loss.hessian(z, x) for piece, z, x in slopes.values())
    totals = {arm: piece.loss.gradient(x) for arm, (piece, _, x) in slopes.items()}
    weights = solution.weights(block, slopes)  # last, as it may write over the slopes
    for arm in solution.problem.read(block)[0].arms:
        sums, rows, size = {}, block.own(arm.label), block.whole_size
        for place, values in _features(arm, block).items():
            own = np.concatenate([values[block.own(group)] for group in block.groups])
            weighted = weights.get(arm.label, np.zeros(0)) @ values[rows]
            sums[place] = weighted, target_totals(block, values), own.sum(axis=0) / size, (own**2).sum(axis=0) / size
        found[arm.label] = totals.get(arm.label), sums
    return hessian, found


def _pulls(solution: Solution, block: Block, u: ByArm) -> Array:
    """A block's part of how fast a cost of u on the weights would change the couplings, at fixed prices."""
    total = np.zeros(len(solution.y))
    for arm, (piece, z, x) in solution.slopes(block).items():
        if arm in u:
            total += piece.loss.gradient(piece.stretch * piece.loss.curvature(z, x) * u[arm]) / block.counts[arm]
    return total


def _falls(solution: Solution, moves: Array, block: Block, u: ByArm) -> dict[Hashable, Array]:
    """By arm, Σ f X, where f is how fast each weight falls under a cost of u, once the prices have moved."""
    found = {}
    for arm, (piece, z, x) in solution.slopes(block).items():
        costs = piece.loss.direction(moves) + piece.stretch * u.get(arm, 0.0) / block.counts[arm]
        found[arm] = (piece.stretch * piece.loss.curvature(z, x) * costs) @ block.lean_X[block.own(arm)]
    return found
