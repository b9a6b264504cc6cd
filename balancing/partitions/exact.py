"""What to do where the rule of `influence.py` does not apply, but the weights balance the terms exactly.

We then take them to follow the sample as a regression of the outcome on the terms does.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from balancing.modelling.influence import leverage
from balancing.modelling.influence.choice import EXPLAINED, MOST_OTHERS, by_regression, with_others
from balancing.modelling.influence.derivative import NoDerivative
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.influence.provenance import as_columns, constants_of
from balancing.modelling.posed import Posed
from balancing.partitions.block import Block, Outline
from balancing.partitions.declared import Declared, Solution
from balancing.partitions.influence import ByArm, Fitted, Linear, Pass
from balancing.support.arrays import Array, gram, is_same
from balancing.support.bases import dense
from balancing.support.coded import Coded
from balancing.support.symmetric import invert_symmetric, solve_symmetric


@dataclass(frozen=True, eq=False)
class Regression:
    """The regression that stands in for one arm's problem."""

    solution: Solution
    arm: Hashable
    is_signed: bool
    doubt: str  # why the rule does not apply
    others: list[int]  # which of the problem's constants have a value for each row, but are not the terms

    @classmethod
    def of(cls, declared: Declared, arm: Hashable, is_signed: bool, doubt: str) -> "Regression":
        X = declared.shown.lean_X[declared.shown.arms[arm]]
        found = enumerate(_constants(declared.reading.posed))
        others = [place for place, each in found if as_columns(each, len(X)) is not None and not is_same(each, X)]
        return cls(declared.solution, arm, is_signed, doubt, others)

    @property
    def arms(self) -> list[Hashable]:
        return [self.arm]

    @property
    def source(self) -> str:
        return by_regression(self.doubt)

    def rows(self, block: Block) -> tuple[Any, Array, Array]:
        """On the arm's own rows: the design, the balancing weights, and the weights of the regression."""
        w = self.solution.weights(block).get(self.arm, np.zeros(0))
        slope = block.own_shares(self.arm) * block.counts[self.arm] if self.is_signed else w
        return block.lean_design[block.own(self.arm)], w, slope

    def linear(self, outline: Outline, total: Pass) -> Linear:
        products, pulls = total("pulls", self._pulls)
        gain, count = invert_symmetric(products), outline.count(self.arm)
        moves = -gain @ pulls / count
        if self.others:  # the regression knows only the terms, so no other feature may predict its residuals
            products, totals, squares, size = total("other features", partial(self._explained, moves * count))
            others = len(products) - len(moves)
            explained = totals @ solve_symmetric(products, totals) / squares - others * size / count**2
            if squares and (others > min(count / 4, MOST_OTHERS) or explained > EXPLAINED):
                raise NoDerivative(with_others(self.doubt))
        return _Moved(self, gain, moves)

    def _pulls(self, block: Block, u: ByArm) -> tuple[Array, Array]:
        design, _, slope = self.rows(block)
        return gram(design, slope), (slope * u[self.arm]) @ design

    def _explained(self, coefficients: Array, block: Block, u: ByArm) -> tuple[Any, ...] | None:
        design, _, slope = self.rows(block)
        if not len(slope):
            return None
        constants, count = _constants(self.solution.problem.read(block)[0].posed), block.count(self.arm)
        others = np.column_stack([dense(as_columns(constants[place], count)) for place in self.others])
        Z = Coded.beside([design, np.nan_to_num(others[-len(slope) :], posinf=0, neginf=0)])
        residuals = u[self.arm] + design @ coefficients
        return gram(Z, slope), (slope * residuals) @ Z, slope @ residuals**2, slope @ slope


def _constants(posed: Posed) -> list[Any]:
    return constants_of(posed.problem.objective, *posed.problem.constraints)


@dataclass(frozen=True, eq=False)
class _Moved:
    """The `Linear` of a regression. `moves` is minus its coefficients, over the arm's number of rows."""

    regression: Regression
    gain: Array
    moves: Array

    def add(self, block: Block, u: ByArm, influences: Array, through_scale: Array) -> dict[Hashable, Fitted]:
        arm, moves = self.regression.arm, self.moves
        (design, w, slope), rows, count = self.regression.rows(block), block.own(arm), block.counts[arm]
        at_target = np.append(1, block.scaling.target) @ moves  # which is the arm's weighted mean too
        for group in () if block.target.is_exact else block.targets:
            moved = block.lean_design[block.own(group)] @ moves - at_target
            influences[block.own(group)] -= count * block.own_shares(group, block.targets) * moved
        moved, numbers = design @ moves, np.arange(len(moves))
        influences[rows] += w * moved - count * block.own_shares(arm) * at_target
        fits, feeds = ([leverage.Block(rows, design, numbers, factor)] for factor in (1.0, slope))
        return {arm: Fitted(Leverage(self.gain, fits, feeds), u[arm] + count * moved)}
