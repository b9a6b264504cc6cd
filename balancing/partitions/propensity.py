"""The inverse probabilities of a fitted model of the treatment on a block, and how they follow the sample."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_softmax

from balancing.modelling.influence.derivative import Derivative
from balancing.modelling.toolkit.propensity import overlap
from balancing.modelling.toolkit.propensity.logit import Logit, Omega, arm_powers, certain_rows, log_slope, power
from balancing.modelling.toolkit.propensity.multinomial import arm_exponents, certain_against
from balancing.modelling.toolkit.propensity.weights import log_odds_limit, model_leverage
from balancing.modelling.weighting import Estimated
from balancing.partitions.block import Block, Outline
from balancing.partitions.influence import ByArm, Fitted, Linear, Pass
from balancing.partitions.rows import Spread
from balancing.solving.structured.losses import Softmax
from balancing.support.arrays import Array, gram
from balancing.support.symmetric import invert_symmetric


@dataclass(frozen=True, eq=False)
class Chances(ABC):
    """A fitted model of the treatment. Its slopes and scores have a column for each linear predictor."""

    coefficients: Array
    free: Array | None  # marks the coefficients that a lasso has not set to 0
    clip: float | None
    loose: dict[Hashable, Array] = field(default_factory=dict)  # by arm, directions in which they run off to infinity
    omega: Omega | None = None

    @abstractmethod
    def ratios(self, block: Block, arm: Hashable) -> Array:
        """On an arm's own rows: its weights over its sampling weights."""

    @abstractmethod
    def log_slopes(self, block: Block, arm: Hashable) -> Array:
        """The derivatives of the ratios' logarithms in each linear predictor."""

    @abstractmethod
    def scores(self, block: Block) -> Array:
        """Each row's score times its sampling weight, and 0 in the witness's rows."""

    @abstractmethod
    def information(self, block: Block) -> Array:
        """The block's part of the information matrix."""

    @abstractmethod
    def certain(self, block: Block, arm: Hashable) -> Array:
        """A mask of the rows whose treatment the model takes as certain, as far as this arm's weights go."""

    @abstractmethod
    def chances(self, block: Block) -> tuple[Array, Array]:
        """By row: each group's probability, and whether clipping changed any of them."""

    def weights(self, block: Block) -> dict[Hashable, Array]:
        found = {}
        for arm in block.reweighted:
            ratios = self.ratios(block, arm)
            if arm in self.loose and self.clip is None and self.omega is not None:
                is_separated = self._separated(block, arm)[block.own(arm)]
                ratios[is_separated & (ratios < 1e-4)] = 0  # where the solver was heading
            found[arm] = ratios if block.weights is None else ratios * block.weights[block.own(arm)]
        return found

    def certain_products(self, block: Block) -> dict[Hashable, Array | None]:
        """By arm, the Gram matrix of any certain rows."""
        found = {arm: self.certain(block, arm) & block.is_own for arm in block.reweighted}
        return {arm: gram(block.lean_design, 1.0 * rows) if rows.any() else None for arm, rows in found.items()}

    def separated_counts(self, arm: Hashable, block: Block) -> dict[Hashable, int]:
        separated = self._separated(block, arm)
        return {group: int(separated[block.own(group)].sum()) for group in block.groups}

    def _separated(self, block: Block, arm: Hashable) -> Array:
        return overlap.runs_off(block.lean_design, self.certain(block, arm), self.loose[arm], block.whole_size)


class Logistic(Chances):
    def _model(self, block: Block) -> Logit:
        return Logit(block, self.coefficients, self.omega)

    @property
    def _limit(self) -> float:
        return log_odds_limit(self.clip)

    def ratios(self, block: Block, arm: Hashable) -> Array:
        return power(self._odds(block, arm)[1], *arm_powers(block, arm))

    def log_slopes(self, block: Block, arm: Hashable) -> Array:
        eta, clipped = self._odds(block, arm)
        return (log_slope(clipped, *arm_powers(block, arm)) * (clipped == eta))[:, None]

    def _odds(self, block: Block, arm: Hashable) -> tuple[Array, Array]:
        """The log odds of an arm's own rows, before and after clipping."""
        eta = block.lean_design[block.own(arm)] @ self.coefficients
        return eta, eta if self.clip is None else np.clip(eta, -self._limit, self._limit)

    def scores(self, block: Block) -> Array:
        return (block.own_weights * self._model(block).scores()[0])[:, None]

    def information(self, block: Block) -> Array:
        return gram(block.lean_design, -block.own_weights * self._model(block).scores()[1])

    def certain(self, block: Block, arm: Hashable) -> Array:
        return certain_rows(self._model(block))

    def chances(self, block: Block) -> tuple[Array, Array]:
        eta = self._model(block).eta
        clipped = np.clip(eta, -self._limit, self._limit)
        return expit(np.column_stack([-clipped, clipped])), clipped != eta


class Multinomial(Chances):
    def _logs(self, design: Any) -> tuple[Array, Array]:
        """The log probabilities, before and after clipping."""
        logs = log_softmax(design @ self.coefficients, axis=1) if len(design) else self.coefficients[:0]
        return logs, logs if self.clip is None else np.clip(logs, np.log(self.clip), np.log1p(-self.clip))

    def ratios(self, block: Block, arm: Hashable) -> Array:
        return np.exp(self._logs(block.lean_design[block.own(arm)])[1] @ arm_exponents(block, arm))

    def log_slopes(self, block: Block, arm: Hashable) -> Array:
        logs, clipped = self._logs(block.lean_design[block.own(arm)])
        moving = arm_exponents(block, arm) * (clipped == logs)
        return moving - moving.sum(axis=1, keepdims=True) * np.exp(logs)

    def scores(self, block: Block) -> Array:
        return block.own_weights[:, None] * (block.membership - np.exp(self._logs(block.lean_design)[0]))

    def information(self, block: Block) -> Array:
        logs = self._logs(block.lean_design)[0]
        loss = Softmax.of(block.lean_design, block.own_weights, len(block.groups))
        return loss.hessian(logs, loss.slope(logs))

    def certain(self, block: Block, arm: Hashable) -> Array:
        return certain_against(block, self._logs(block.lean_design)[0], arm)

    def chances(self, block: Block) -> tuple[Array, Array]:
        logs, clipped = self._logs(block.lean_design)
        return np.exp(clipped), (clipped != logs).any(axis=1)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """How a model's weights follow the sample: a row moves the coefficients by its score over the information."""

    chances: Chances
    totals: dict[Hashable, float]  # by arm, of the weights
    inverse: Array  # of the information
    drift: Array  # the sum of the scores
    pulls: dict[Hashable, Array]  # by arm, `_pulls` with u = 1

    source = Derivative.source

    @property
    def arms(self) -> list[Hashable]:
        return list(self.totals)

    @classmethod
    def of(cls, chances: Chances, spread: Spread, totals: dict[Hashable, float]) -> "Sandwich":
        def sums(block: Block) -> tuple[Any, ...]:
            pulls = {arm: _pulls(chances, totals, block, {arm: np.ones(1)}) for arm in block.reweighted}
            return chances.information(block), np.ravel(chances.scores(block).T @ block.lean_design), pulls

        information, drift, pulls = spread.blocks.total("sensitivity", sums)
        return cls(chances, totals, invert_symmetric(information, chances.free), drift, pulls)

    def linear(self, outline: Outline, total: Pass) -> Linear:
        return _Moved(self, self.inverse @ total("pulls", partial(_pulls, self.chances, self.totals)))


def _pulls(chances: Chances, totals: dict[Hashable, float], block: Block, u: ByArm) -> Array:
    """A block's part of the derivative of Σ p u in the coefficients."""
    total, weights = np.zeros(chances.coefficients.size), chances.weights(block)
    for arm in (each for each in u if each in weights):
        slopes = chances.log_slopes(block, arm).T * (weights[arm] * u[arm] / totals[arm])
        total += np.ravel(slopes @ block.lean_design[block.own(arm)])
    return total


@dataclass(frozen=True, eq=False)
class _Moved:
    """The `Linear` of a sandwich. `adjoint` is the inverse information times the estimate's pulls."""

    sandwich: Sandwich
    adjoint: Array

    def add(self, block: Block, u: ByArm, influences: Array, through_scale: Array) -> dict[Hashable, Fitted]:
        sandwich, chances = self.sandwich, self.sandwich.chances
        design, scores, fitted = block.lean_design, chances.scores(block), {}
        influences += (scores * (design @ self.adjoint.reshape((design.shape[1], -1), order="F"))).sum(axis=1)
        # Under a lasso, the scores do not sum to 0.
        influences -= block.own_weights * (sandwich.drift @ self.adjoint / block.whole_size)
        for arm, w in chances.weights(block).items():
            if arm in u and len(w):
                p, slopes = Estimated(block.own(arm), w / sandwich.totals[arm]), chances.log_slopes(block, arm)
                fitted[arm] = Fitted(model_leverage(p, design, scores, slopes, sandwich.inverse, sandwich.pulls[arm]))
        return fitted
