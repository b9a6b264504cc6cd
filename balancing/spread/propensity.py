"""A model of the treatment, fitted from the partitions' sums, and the inverse probabilities that it gives."""

import time
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from scipy.special import expit, log_softmax

from balancing.modelling.influence.derivative import Derivative
from balancing.modelling.propensity import overlap
from balancing.modelling.propensity.logit import Logit, Omega, arm_powers, certain_rows, log_slope, power
from balancing.modelling.propensity.multinomial import arm_exponents, certain_against, free_coefficients
from balancing.modelling.propensity.weights import model_leverage
from balancing.modelling.weighting import Estimated
from balancing.solving.ours import NEWTON, settings_from
from balancing.solving.solver import Solve, Solver
from balancing.solving.structured.losses import Loss, Softmax
from balancing.solving.structured.newton import Newton, Settings, State
from balancing.solving.structured.penalty import Penalty
from balancing.solving.structured.reader import read
from balancing.solving.structured.regression import as_newton
from balancing.solving.verification import TOLERANCE
from balancing.spread.block import Block, Outline
from balancing.spread.cluster import Parts
from balancing.spread.influence import ByArm, Fitted, Linear, Pass
from balancing.spread.rows import Spread
from balancing.spread.sums import Extent, Summed, unsolved
from balancing.support.arrays import Array, gram
from balancing.support.symmetric import invert_symmetric

PATIENCE = 6  # slow steps, after which it pays to ask whether there is a minimum at all


@dataclass(frozen=True, eq=False)
class _Regression:
    """The method's `propensity_model` is a mean over rows and a penalty. So a block's counts by its size."""

    method: Any
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def read(self, block: Block) -> Newton:
        def scaled() -> Newton:
            own = as_newton(
                read(self.method.propensity_model(replace(block, weights=block.own_weights))[0]), Settings()
            )
            share, (ridge, lower, upper) = block.size / block.whole_size, vars(own.penalty).values()
            losses = [replace(loss, weight=loss.weight * share) for loss in own.losses]
            linear, lasso = (upper + lower) / 2 * share, (upper - lower) / 2
            return Newton(losses, Penalty(ridge, linear - lasso, linear + lasso), [sum(own.mass) * share], Settings())

        return block.remember(self.token, scaled)

    def losses(self, block: Block) -> list[Loss]:
        return list(self.read(block).losses)


def _declared(block: Block, regression: _Regression) -> tuple[Extent, Array, float]:
    own = regression.read(block)
    return Extent.of(list(own.losses)), (own.penalty.lower + own.penalty.upper) / 2, own.mass[0]


def fit_chances(method: Any, spread: Spread, solver: Solver, check_exists: Callable[[], None]) -> "Chances":
    """`check_exists` raises if the loss has no minimum."""
    began, outline, blocks = time.perf_counter(), spread.outline, spread.blocks
    overlap.check_overlap(outline)
    problem, as_model = method.propensity_model(spread.witness)
    shown, source = as_newton(read(problem), Settings()).penalty, Parts.shared(_Regression(method))
    extent, linear, mass = blocks.total("declare", _declared, source)
    lasso, slow = (shown.upper - shown.lower) / 2, count(1)

    def is_unbounded(y: Array) -> bool:
        if next(slow) == PATIENCE:
            check_exists()
        return False

    loss, penalty = Summed.of(blocks, source, extent), Penalty(shown.ridge, linear - lasso, linear + lasso)
    newton = Newton([loss], penalty, [mass], settings_from(solver.options), is_unbounded)
    result = newton.solve(State(np.zeros(len(linear))), warm=False)
    gap = float(np.abs(penalty.residual(result.point.y, newton.gradient(result.point))).max() / mass)
    seconds = time.perf_counter() - began
    solver.log.append(Solve("propensity", NEWTON, result.status, result.iterations, seconds, gap, False, ""))
    if result.status != "optimal" or not gap <= TOLERANCE:
        check_exists()
        raise unsolved("propensity", result, gap, bool(solver.options))

    clip, found = getattr(method, "clip", None), result.point.y
    if len(outline.groups) > 2:
        B = found.reshape((-1, len(outline.groups)), order="F")
        chances: Chances = _Multinomial(B, free_coefficients(B, lasso.any()).ravel(order="F"), clip)
    else:
        model = as_model(found)
        chances = _Logistic(model.beta, model.active, clip, omega=model.omega)
    return chances if lasso.any() else _with_separation(chances, spread)


def _with_separation(chances: "Chances", spread: Spread) -> "Chances":
    """With the directions in which its coefficients run off. Raises if an arm would have to stand for such rows."""
    outline, blocks = spread.outline, spread.blocks
    for arm, certain in blocks.total("certain rows", chances.certain_products).items():
        if certain is not None:
            loose, loadings = overlap.loose_directions(np.array([design_products(spread) - certain, certain]))
            chances = replace(chances, loose=chances.loose | {arm: loose})
            counts = blocks.total("separation", partial(chances.separated_counts, arm))
            overlap.check_separated(outline, counts, [arm], partial(_loose_columns, outline, loadings))
    return chances


def _loose_columns(outline: Outline, loadings: Array, *arms: Hashable) -> list[Hashable]:
    return overlap.loose_columns(outline, loadings)


def design_products(spread: Spread) -> Array:
    return spread.blocks.total("products", lambda block: gram(block.lean_design, 1.0 * block.is_own))


@dataclass(frozen=True, eq=False)
class Chances:
    """A fitted model. `free` marks the coefficients that a lasso has left, and `loose` has by arm those that run off.

    Its arrays have a row for each row of a block, and a column for each linear predictor.
    """

    coefficients: Array
    free: Array | None
    clip: float | None
    loose: dict[Hashable, Array] = field(default_factory=dict)
    omega: Omega | None = None

    def ratios(self, block: Block, arm: Hashable) -> Array:
        """On an arm's own rows: its weights over its sampling weights."""
        raise NotImplementedError

    def log_slopes(self, block: Block, arm: Hashable) -> Array:
        """Of those, in each linear predictor."""
        raise NotImplementedError

    def scores(self, block: Block) -> Array:
        """Weighted, and so 0 in the witness's rows."""
        raise NotImplementedError

    def information(self, block: Block) -> Array:
        raise NotImplementedError

    def certain(self, block: Block, arm: Hashable) -> Array:
        raise NotImplementedError

    def chances(self, block: Block) -> tuple[Array, Array]:
        """Each group's probability, and whether clipping changed any of a row's."""
        raise NotImplementedError

    def weights(self, block: Block) -> dict[Hashable, Array]:
        found = {}
        for arm in block.reweighted:
            ratios = self.ratios(block, arm)
            if arm in self.loose and self.clip is None and self.omega is not None:
                ratios[self._separated(block, arm)[block.own(arm)] & (ratios < 1e-4)] = (
                    0  # where the solver was heading
                )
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


class _Logistic(Chances):
    def _model(self, block: Block) -> Logit:
        return Logit(block, self.coefficients, self.omega)

    @property
    def _limit(self) -> float:
        return np.inf if self.clip is None else np.log((1 - self.clip) / self.clip)

    def ratios(self, block: Block, arm: Hashable) -> Array:
        return power(self._odds(block, arm)[1], *arm_powers(block, arm))

    def log_slopes(self, block: Block, arm: Hashable) -> Array:
        eta, clipped = self._odds(block, arm)
        return (log_slope(clipped, *arm_powers(block, arm)) * (clipped == eta))[:, None]

    def _odds(self, block: Block, arm: Hashable) -> tuple[Array, Array]:
        """Their logarithms on an arm's own rows, before and after clipping."""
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


class _Multinomial(Chances):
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
        logs, loss = (
            self._logs(block.lean_design)[0],
            Softmax.of(block.lean_design, block.own_weights, len(block.groups)),
        )
        return loss.hessian(logs, loss.slope(logs))

    def certain(self, block: Block, arm: Hashable) -> Array:
        return certain_against(block, self._logs(block.lean_design)[0], arm)

    def chances(self, block: Block) -> tuple[Array, Array]:
        logs, clipped = self._logs(block.lean_design)
        return np.exp(clipped), (clipped != logs).any(axis=1)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """`inverse` is the information's, `drift` the scores' sum, and `pulls` those of each arm's total weight."""

    chances: Chances
    totals: dict[Hashable, float]
    inverse: Array
    drift: Array
    pulls: dict[Hashable, Array]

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
    total, weights = np.zeros(chances.coefficients.size), chances.weights(block)
    for arm in (each for each in u if each in weights):
        slopes = chances.log_slopes(block, arm).T * (weights[arm] * u[arm] / totals[arm])
        total += np.ravel(slopes @ block.lean_design[block.own(arm)])
    return total


@dataclass(frozen=True, eq=False)
class _Moved:
    sandwich: Sandwich
    adjoint: Array

    def add(self, block: Block, u: ByArm, influences: Array, through_scale: Array) -> dict[Hashable, Fitted]:
        chances, totals, inverse, drift, pulls = vars(self.sandwich).values()
        design, scores, fitted = block.lean_design, chances.scores(block), {}
        influences += (scores * (design @ self.adjoint.reshape((design.shape[1], -1), order="F"))).sum(axis=1)
        influences -= block.own_weights * (drift @ self.adjoint / block.whole_size)  # a lasso's do not sum to 0
        for arm, w in chances.weights(block).items():
            if arm in u and len(w):
                p, slopes = Estimated(block.own(arm), w / totals[arm]), chances.log_slopes(block, arm)
                fitted[arm] = Fitted(model_leverage(p, design, scores, slopes, inverse, pulls[arm]))
        return fitted
