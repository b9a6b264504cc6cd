"""The influence function of a weighted sum, read from the solved problem.

A problem's rows meet only in a few *couplings*, such as the balance constraints, each of which has a dual variable.
`solving/sensitivity.py` defines these words.

Add a cost of ε Σ w u to the objective. The sum Σ w u is then the optimal value's derivative in ε, and a row's part in
the optimal value is its own term of the Lagrangian. So the row's influence is that term's derivative in ε:

    w u  +  its part in each coupling × the derivative of its dual variable,   less the arm's mean of this.

A target's row has no such term. It moves the right side of each coupling that is measured from the target's mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from balancing.data import Study, overridable
from balancing.modelling.influence.derivative import Derivative, Influence, Origin
from balancing.modelling.influence.leverage import FeatureBlock, Leverage
from balancing.solving.sensitivity import Coupling, Weights
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, gram, padded
from balancing.support.symmetric import invert_symmetric


class EstimatedFeatures(NamedTuple):
    """Features of all the study's rows. `features @ loadings` is what an arm's couplings measure from the target."""

    features: Array
    loadings: Any


class SolvedArm(NamedTuple):
    """One arm of a problem. `terms` has the loadings of the study's terms, and `estimated` those of other features.

    `kernels` has a matrix M for each term of the objective that is the target's mean of M @ w.
    """

    rows: slice
    weights: Weights
    terms: Any
    estimated: tuple[EstimatedFeatures, ...] = ()
    kernels: Sequence[Array] = ()


@dataclass(frozen=True, eq=False)
class InfluenceFunction:
    """The derivatives of one solved problem's weights. The last two fields are those of its `Sensitivity`.

    Each u has a value for each of an arm's rows. It may be a vector, or have a column for each outcome.
    """

    study: Study
    arms: list[SolvedArm]
    inverse_hessian: Array
    duals: Array

    @classmethod
    def of_regression(cls, study: Study, rows: slice, w: Array, slope: Array) -> "InfluenceFunction":
        """The influence function of weights that are a function h(zᵀy) of each row z of the design. `slope` is h′."""
        features = study.lean_design
        numbers, own = np.arange(features.shape[1]), features[rows]
        inverse_hessian = invert_symmetric(gram(own, slope))
        weights = Weights(w, slope, [Coupling(own, numbers, w, 1.0, slope)])
        terms = sparse.csc_array((len(study.terms), len(numbers)))
        estimated = EstimatedFeatures(features, sparse.eye_array(len(numbers), format="csc"))
        return cls(study, [SolvedArm(rows, weights, terms, (estimated,))], inverse_hessian, 0 * numbers)

    def derivative(self, arm: SolvedArm, source: Origin) -> Derivative:
        """The derivative of one arm's weights p, which are scaled to sum to 1."""
        influence, residuals = partial(self.influence, arm), partial(self.residuals, arm)
        return Derivative(influence, source, partial(self.leverage, arm), residuals, partial(self.through_scale, arm))

    def influence(self, arm: SolvedArm, u: Array) -> Array:
        """Each row's influence on Σ p u."""
        moves = self._moves(arm, u)
        result = padded((u.T * arm.weights.w).T / len(u), arm.rows, self.study.size)
        for each in self.arms:
            for block in _parts(each):
                result[each.rows] += block.times(moves)
            totals = result[each.rows].sum(axis=0)
            result[each.rows] -= (totals[..., None] * row_shares(self.study, each.rows)).T
        for block in self._target:
            result[block.rows] += block.times(moves)
        for each in self.arms:
            for M in () if self.study.target.is_exact else each.kernels:
                rows, falls = self.study.target_rows, M @ self.falls(each, moves, u if each is arm else None)
                result[rows] += (self.study.shares(rows) * (self.study.shares(rows) @ falls - falls).T).T
        return with_influence_through_terms(self.study, result, self, arm, moves, u)

    def residuals(self, arm: SolvedArm, u: Array) -> Array:
        """The residuals of u in the regression that the problem implies. They are 0 outside the problem's arms."""
        moves, result = self._moves(arm, u), padded(u, arm.rows, self.study.size)
        for block in (block for each in self.arms for block in _fits(each)):
            result[block.rows] += block.times(moves)
        return result

    def leverage(self, arm: SolvedArm) -> Leverage:
        totals = (each for each in arm.weights.couplings if each.slope is not None)
        feeds = [
            FeatureBlock(arm.rows, each.matrix, each.numbers, each.cost_slope / len(each.cost_slope)) for each in totals
        ]
        others = (block for each in self.arms if each is not arm for block in _parts(each))
        return Leverage(self.inverse_hessian, _fits(arm), feeds, (*others, *self._target, *self._through_kernels(arm)))

    def _through_kernels(self, arm: SolvedArm) -> Iterator[FeatureBlock]:
        """What `target_blocks` would give for a kernel's factor, in those rows of the target that are the arm's own."""
        if not (arm.kernels and self.study.target_rows.start <= arm.rows.start < self.study.target_rows.stop):
            return
        shares = padded(self.study.shares(self.study.target_rows), self.study.target_rows, self.study.size)[arm.rows]
        is_held = sum((abs(each.loadings).sum(axis=0) for each in arm.estimated), abs(arm.terms).sum(axis=0)) > 0
        for block in (each for each in _fits(arm) if not is_held[each.numbers].any()):
            means = arm.weights.w @ block.matrix / len(shares)
            yield FeatureBlock(arm.rows, block.matrix - means, block.numbers, -shares * block.factor)

    def through_scale(self, arm: SolvedArm, u: Array) -> Array:
        """Each row's influence on Σ p u through the terms' scales, which are estimated from the sample too."""
        # The derivative of Σ p u in the logarithm of each term's scale, in which a gap that remains is measured.
        X, slopes = self.study.lean_X, np.zeros((len(self.study.terms), *u.shape[1:]))
        for each in self.arms:
            gaps = each.weights.w @ X[each.rows] if each.terms.nnz else np.zeros(1)
            if np.abs(gaps).max() > TOLERANCE * len(each.weights.w):
                moves = self._moves(arm, u)
                falls = self.falls(each, moves, u if each is arm else None)
                slopes += (each.terms @ self.duals * (falls.T @ X[each.rows]) - (each.terms @ moves).T * gaps).T
        if not slopes.any():
            return padded(np.zeros_like(u), arm.rows, self.study.size)
        return by_column(self.study.scale_influence, slopes)

    def response(self, arm: SolvedArm, u: Array) -> Array:
        """The derivative of the arm's p, as ε Σ p u is added to the objective."""
        return self.falls(arm, self._moves(arm, u), u) / -len(u)

    def falls(self, arm: SolvedArm, moves: Array, u: Array | None) -> Array:
        """How fast each weight falls as the dual variables move. Pass u if this is the arm that bears the cost."""
        signs = (-1 if each.slope is None else 1 for each in arm.weights.couplings)
        falls = reduce(np.add, (sign * block.times(moves) for sign, block in zip(signs, _pulls(arm), strict=True)))
        return falls if u is None else falls + (u.T * arm.weights.inverse_curvature).T / len(u)

    def _moves(self, arm: SolvedArm, u: Array) -> Array:
        """The derivative of the dual variables in ε, as ε Σ p u is added to the objective."""
        pulls = np.zeros((*u.shape[1:], len(self.inverse_hessian)))
        for block in _pulls(arm):
            block.add_totals(pulls, u.T)
        return self.inverse_hessian @ pulls.T / -len(u)

    @cached_property
    def _target(self) -> list[FeatureBlock]:
        """The blocks that turn the dual variables' moves into the influence of the target's rows."""
        return [block for arm in self.arms for block in target_blocks(self.study, arm)]


@overridable
def target_blocks(study: Study, arm: SolvedArm) -> list[FeatureBlock]:
    """The blocks through which the target's rows move one arm's couplings."""
    if study.target.is_exact:
        return []
    rows = study.target_rows
    factor, ones = -len(arm.weights.w) * row_shares(study, rows), np.broadcast_to(1.0, (rows.stop - rows.start, 1))
    blocks = [FeatureBlock(rows, study.lean_X[rows], arm.terms, factor)] if arm.terms.nnz else []
    for features, loadings in arm.estimated:
        mean = study.shares(rows) @ features[rows] @ loadings
        blocks += [FeatureBlock(rows, features[rows], loadings, factor), FeatureBlock(rows, ones, -mean[None], factor)]
    return blocks


@overridable
def with_influence_through_terms(
    study: Study, direct: Array, function: InfluenceFunction, arm: SolvedArm, moves: Array, u: Array
) -> Array:
    """The `direct` influences, plus any through terms that are made from the sample. Measured terms add none."""
    return direct


def row_shares(study: Study, rows: slice) -> Array | float:
    """The sampling weights of some rows, with sum 1: one number if they are all equal."""
    return 1 / (rows.stop - rows.start) if study.weights is None else study.shares(rows)


def on_terms(arm: SolvedArm, study: Study) -> Any:
    """The terms' loadings, whether a coupling holds them alone or beside an intercept."""
    return sum((each.loadings[1:] for each in arm.estimated if each.features is study.lean_design), arm.terms)


def by_column(function: Influence, values: Array) -> Array:
    return function(values) if values.ndim == 1 else np.column_stack([function(each) for each in values.T])


def _parts(arm: SolvedArm) -> list[FeatureBlock]:
    """Each row's part in the couplings."""
    return [FeatureBlock(arm.rows, each.matrix, each.numbers, each.value) for each in arm.weights.couplings]


def _fits(arm: SolvedArm) -> list[FeatureBlock]:
    """The blocks that turn the dual variables' moves into minus the implied regression's fitted values."""
    size, couplings = len(arm.weights.w), arm.weights.couplings
    return [FeatureBlock(arm.rows, *each[:2], size * each.slope) for each in couplings if each.slope is not None]


def _pulls(arm: SolvedArm) -> list[FeatureBlock]:
    """How a cost on each row's weight pulls on the couplings."""
    return [FeatureBlock(arm.rows, each.matrix, each.numbers, each.cost_slope) for each in arm.weights.couplings]
