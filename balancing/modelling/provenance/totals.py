"""A declaration's totals over the rows, and what each would be if the target stood in for the weighted arm."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.sum import Sum
from scipy import sparse

from balancing.modelling.arm import Arm
from balancing.modelling.provenance.loadings import is_loaded, mean_of, shifted_loadings, spread_of
from balancing.modelling.provenance.restating import Restated
from balancing.solving.structured.bands import rows_of
from balancing.solving.structured.reader import forms_of
from balancing.solving.structured.structure import Forms, Unrecognised
from balancing.solving.tracing import linearised, nodes, rebuilt
from balancing.support.arrays import Array, end_to_end, is_repeated, is_same
from balancing.support.coded import Coded


class Part(NamedTuple):
    """What one arm's weights add to a total: scale × (w @ matrix)."""

    matrix: Any
    scale: Any


class Total(NamedTuple):
    """A sum over rows. It has a part for each arm that it reads, by the arm's place."""

    node: cp.Expression
    parts: dict[int, Part]
    offset: Any


def totals_of(problem: Restated) -> list[Total]:
    """The places where a problem first sums its weights."""
    return [_read(node, problem.weights) for node in sums_of(problem.roots, problem.weights)]


def sums_of(roots: list[Any], weights: list[cp.Variable]) -> list[cp.Expression]:
    ids = {w.id for w in weights}

    def is_sum(node: cp.Expression) -> bool:
        is_product = type(node) in (MulExpression, Sum) and node.is_affine()
        return is_product and set() < {each.id for each in node.variables()} <= ids

    return [node for node in nodes(*roots) if is_sum(node) and not any(map(is_sum, nodes(*node.args)))]


def _read(node: cp.Expression, weights: list[cp.Variable]) -> Total:
    places = [place for place, w in enumerate(weights) if any(w is each for each in node.variables())]
    spans = dict(zip(places, end_to_end(weights[place].size for place in places), strict=True))
    x = cp.Variable(spans[places[-1]].stop)
    joined = rebuilt(node, {id(weights[k]): x[span] if len(spans) > 1 else x for k, span in spans.items()})
    try:
        forms = forms_of(joined, x.size)
    except Unrecognised:
        slopes, offset = linearised(joined, [x])
        forms = Forms(1.0, offset, Coded.of(slopes.T))
    parts = {place: rows_of(forms.matrix, span) for place, span in spans.items()}
    return Total(node, {k: Part(matrix, forms.scale * each) for k, (matrix, each) in parts.items()}, forms.offset)


def as_matrix(features: Any) -> Any:
    return features.reshape(-1, 1) if features.ndim == 1 else features


class Columns(NamedTuple):
    """Some columns for all the rows of the study. If they are made from the terms, `on_terms` has their loadings.

    The noise in each one's mean in the target counts by its entry of `stakes`.
    """

    values: Any
    on_terms: Any = None
    stakes: Any = 1.0


@dataclass(frozen=True, eq=False)
class Extended:
    """An arm's `matrix`, for all the rows of the study: features @ loadings + shift.

    The shift is NaN for a column that only the arm's own rows have.
    """

    arm: Arm
    matrix: Any
    features: Any
    loadings: Any
    shift: Array
    are_terms: bool

    @classmethod
    def of(cls, matrix: Any, arm: Arm, others: Iterator[Any]) -> "Extended":
        """Look among the terms, the features that the arm was given, and at last some `others` that cost more."""
        terms, width = arm.study.lean_X, matrix.shape[1]
        best = cls(arm, matrix, terms, sparse.csc_array((terms.shape[1], width)), np.full(width, np.nan), True)
        if is_repeated(matrix):
            return best
        given = list(map(as_matrix, arm.features))
        # Wide features are not the terms, and are costly to compare with them.
        whole = [each for each in given if width > terms.shape[1] and is_same(matrix, each[arm.index])]
        for features in chain(whole, [terms], given, others):
            found = cls(arm, matrix, features, *shifted_loadings(matrix, features, arm.index), features is terms)
            best = max(best, found, key=lambda each: is_loaded(each.loadings).sum())
            is_missing = np.isnan(best.shift)
            if not is_missing.any() or not best.spread[is_missing].any():
                break
        return best

    @cached_property
    def is_terms(self) -> bool:
        return is_same(self.matrix, self.arm.lean_X)

    @property
    def is_given(self) -> bool:
        """Whether the arm itself gave the matrix."""
        return self.is_terms or any(is_same(self.matrix, as_matrix(each)[self.arm.index]) for each in self.arm.features)

    @cached_property
    def in_arm(self) -> Array:
        """Each column's mean in the arm, before weighting."""
        if self.is_terms:
            return self.arm.study.means_of(self.arm.label)
        return self.matrix[0] if is_repeated(self.matrix) else mean_of(self.matrix)

    @cached_property
    def spread(self) -> Array:
        """Each column's SD in the arm."""
        if self.is_terms:  # near enough, and it takes no pass over the rows
            return self.arm.study.sd
        return 0 * self.in_arm if is_repeated(self.matrix) else spread_of(self.matrix, self.in_arm)

    @cached_property
    def in_target(self) -> Array:
        """Each column's mean in the target, or NaN if that is unknown."""
        study, rows = self.arm.study, self.arm.study.target_rows
        means = self.arm.target if self.are_terms else study.shares(rows) @ self.features[rows]
        found = means @ self.loadings + self.shift
        return np.where(np.isnan(found) & (self.spread == 0), self.in_arm, found) if np.isnan(found).any() else found

    def columns(self, is_chosen: Array, stakes: Array) -> list[Columns]:
        """Some of the columns on all the rows, if any of them vary."""
        chosen = np.flatnonzero(is_chosen & is_loaded(self.loadings))
        if not len(chosen):
            return []
        found, shift = self.loadings[:, chosen], self.shift[chosen]
        if found.nnz > len(chosen):
            values = self.features @ found.toarray() + shift
        elif np.array_equal(found.indices, np.arange(found.shape[0])) and not (shift.any() or np.ptp(found.data)):
            values, found = self.features, found / found.data[0]  # a multiple will do, and needs no copy
        else:
            values = self.features[:, found.indices] * found.data + shift
        return [Columns(values, found if self.are_terms else None, stakes[chosen])]
