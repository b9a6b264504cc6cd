"""Fit a method's model of the treatment from the partitions' sums."""

import time
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import count
from typing import Any

import numpy as np

from balancing.modelling.toolkit.propensity import overlap
from balancing.modelling.toolkit.propensity.multinomial import free_coefficients
from balancing.partitions.block import Block, Outline
from balancing.partitions.cluster import Parts
from balancing.partitions.propensity import Chances, Logistic, Multinomial
from balancing.partitions.rows import Spread
from balancing.partitions.sums import Extent, SummedLoss, unsolved
from balancing.solving.ours import NEWTON, settings_from
from balancing.solving.solver import Solve, Solver
from balancing.solving.structured.losses import Loss
from balancing.solving.structured.newton import Newton, Settings, State
from balancing.solving.structured.penalty import Penalty
from balancing.solving.structured.reader import read
from balancing.solving.structured.regression import as_newton
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, gram

PATIENCE = 6  # slow steps, after which it pays to ask whether there is a minimum at all


@dataclass(frozen=True, eq=False)
class _Regression:
    """Turns a block into its part of the problem that the method's `propensity_model` declares.

    That problem is a mean over the rows, plus a penalty. So a block's mean counts by the block's share of the rows.
    """

    method: Any
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def read(self, block: Block) -> Newton:
        def scaled() -> Newton:
            structure = read(self.method.propensity_model(replace(block, weights=block.own_weights))[0])
            own, share = as_newton(structure, Settings()), block.size / block.whole_size
            losses = [replace(loss, weight=loss.weight * share) for loss in own.losses]
            penalty = Penalty.of_regression(own.penalty.ridge, own.penalty.linear * share, own.penalty.lasso)
            return Newton(losses, penalty, [sum(own.mass) * share], Settings())

        return block.remember(self.token, scaled)

    def losses(self, block: Block) -> list[Loss]:
        return list(self.read(block).losses)


def _declared(block: Block, regression: _Regression) -> tuple[Extent, Array, float]:
    """A block's part of the extent, of the linear term, and of the mass."""
    own = regression.read(block)
    return Extent.of(list(own.losses)), own.penalty.linear, own.mass[0]


def fit_chances(method: Any, spread: Spread, solver: Solver, check_exists: Callable[[], None]) -> Chances:
    """Fit the model. `check_exists` raises if the loss has no minimum; it is costly, so it is called only in doubt."""
    began, outline, blocks = time.perf_counter(), spread.outline, spread.blocks
    overlap.check_overlap(outline)
    problem, as_model = method.propensity_model(spread.witness)
    shown, source = as_newton(read(problem), Settings()).penalty, Parts.shared(_Regression(method))
    extent, linear, mass = blocks.total("declare", _declared, source)
    lasso, slow = shown.lasso, count(1)

    def is_unbounded(y: Array) -> bool:
        if next(slow) == PATIENCE:
            check_exists()
        return False

    loss, penalty = SummedLoss.of(blocks, source, extent), Penalty.of_regression(shown.ridge, linear, lasso)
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
        chances: Chances = Multinomial(B, free_coefficients(B, bool(lasso.any())).ravel(order="F"), clip)
    else:
        model = as_model(found)
        chances = Logistic(model.beta, model.active, clip, omega=model.omega)
    return chances if lasso.any() else _with_separation(chances, spread)


def _with_separation(chances: Chances, spread: Spread) -> Chances:
    """The model with its `loose` directions. Raises if an arm would have to stand for rows that they separate."""
    outline, blocks, products = spread.outline, spread.blocks, cache(partial(design_products, spread))
    for arm, certain in blocks.total("certain rows", chances.certain_products).items():
        if certain is not None:
            loose, loadings = overlap.loose_directions(np.array([products() - certain, certain]))
            chances = replace(chances, loose=chances.loose | {arm: loose})
            counts = blocks.total("separation", partial(chances.separated_counts, arm))
            overlap.check_separated(outline, counts, [arm], partial(_loose_columns, outline, loadings))
    return chances


def _loose_columns(outline: Outline, loadings: Array, *arms: Hashable) -> list[Hashable]:
    return overlap.loose_columns(outline, loadings)


def design_products(spread: Spread) -> Array:
    """The Gram matrix of the whole study's design."""
    return spread.blocks.total("products", lambda block: gram(block.lean_design, 1.0 * block.is_own))
