"""Read from a declared problem which terms' means it bounds, and how tightly.

A method may write its balance constraints in any way, so we recognise them by the matrix of terms that they hold. Dual
values and explanations of infeasibility all rest on this reading.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality
from scipy import sparse

from balancing.modelling.arm import Arm
from balancing.solving.structured.reader import Limits
from balancing.solving.structured.structure import Forms, Limit, Unrecognised
from balancing.solving.tracing import has_product, nodes, sources, uses
from balancing.support.arrays import Array, Lean, is_same
from balancing.support.internals import value_of


@dataclass(frozen=True, eq=False)
class OnMeans:
    """A constraint whose every entry is about the weighted mean of one term."""

    constraint: cp.Constraint
    terms: Array  # of each entry
    arms: list[Arm]  # whose means it reads
    limit: Limit | None  # the constraint as bounds on linear forms, if it can be read so


@dataclass(frozen=True)
class MeanBounds:
    """low ≤ imbalance ≤ high, by term. `unread` marks the terms that have a constraint whose bounds we cannot tell."""

    low: Array
    high: Array
    unread: Array

    @property
    def constrained(self) -> Array:
        return self.unread | np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def allowance(self) -> Array:
        """How far each mean may be from its target. It is infinite where no bound is known."""
        return np.maximum(-self.low, self.high)


def on_means(constraints: list[cp.Constraint], arms: list[Arm], limits: Limits) -> Iterator[OnMeans]:
    """The constraints that are about the terms' means, or about some of them."""
    for constraint in constraints:
        is_vector = isinstance(constraint, Equality | Inequality) and len(constraint.shape) <= 1
        if not (is_vector and has_product(constraint)):
            continue
        found = [entries for source, entries in sources(constraint.expr) if _is_means(source, arms)]
        if found and all(np.array_equal(entries, found[0]) for entries in found[1:]):
            try:
                limit = limits.of(constraint)
            except Unrecognised:
                limit = None
            involved = [arm for arm in arms if len(arms) == 1 or uses(arm.w, constraint)]
            yield OnMeans(constraint, np.ravel(found[0]), involved, limit)


def bounds(found: list[OnMeans], arm: Arm) -> MeanBounds:
    """The bounds that the constraints on this arm alone put on its imbalance. One that is a variable is ignored."""
    size = len(arm.target)
    low, high, unread = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size, dtype=bool)
    for each in found:
        if each.arms != [arm] or not (each.limit or all(uses(part, arm.w) for part in each.constraint.variables())):
            continue
        ends = _ends(each, arm)
        if ends is None:
            unread[each.terms] = True
        else:
            np.maximum.at(low, each.terms, ends.min(axis=0))
            np.minimum.at(high, each.terms, ends.max(axis=0))
    return MeanBounds(low, high, unread)


def _ends(found: OnMeans, arm: Arm) -> Array | None:
    """The two values of the imbalance at which each entry of a constraint binds, if they can be told."""
    limit, terms = found.limit, found.terms
    forms = limit and limit.argument
    if limit and isinstance(forms, Forms) and _begins_as_terms(forms.matrix, arm, terms):
        sides = np.array([np.full(len(terms), side) for side in (limit.lower, limit.upper)])
        with np.errstate(all="ignore"):
            ends = (sides - forms.offset) / (forms.scale * len(arm.lean_X)) - arm.target[terms]
        return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)  # an entry that is multiplied by 0 says nothing
    return np.zeros((2, len(terms))) if isinstance(found.constraint, Equality) else None


def _begins_as_terms(matrix: Array, arm: Arm, terms: Array) -> bool:
    """Whether a matrix holds these terms of the arm, judging by eight rows. It may hold other arms' rows too."""
    if np.array_equal(terms, np.arange(matrix.shape[1])) and is_same(matrix, arm.lean_X):
        return True
    first = np.asarray(matrix[:8] if len(matrix) <= len(arm.lean_X) else matrix[next(sources(arm.w))[1][:8]])
    expected = np.asarray(arm.lean_X[:8])[:, terms]
    return first.shape == expected.shape and np.allclose(first, expected, rtol=1e-12, atol=1e-12)


def _is_means(source: cp.Expression, arms: list[Arm]) -> bool:
    """Whether an expression has an entry for each term, and is made from the matrix of terms."""
    if source.shape != arms[0].target.shape:
        return False
    constants = (value_of(node) for node in nodes(source) if isinstance(node, cp.Constant) and node.ndim == 2)
    matrices = (side for value in constants if not sparse.issparse(value) for side in (value, value.T))
    return any(matrix.shape[1] == source.size and _holds_terms(matrix, arm) for matrix in matrices for arm in arms)


def _holds_terms(matrix: Array, arm: Arm) -> bool:
    """Whether a matrix is the terms of the study, of the arm, or of some of the arm's rows."""
    if any(is_same(matrix, X) for X in (arm.lean_X, arm.study.lean_X)):
        return True
    # A method may have replaced arm.w, so that only some rows have a variable.
    is_part = len(matrix) < len(arm.lean_X) and [len(matrix)] == [variable.size for variable in arm.w.variables()]
    return is_part and ((isinstance(matrix, Lean) and matrix.is_frozen) or bool(np.isin(matrix, arm.X).all()))
