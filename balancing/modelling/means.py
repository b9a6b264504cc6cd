"""Read from a declared problem which terms' means it bounds, and how tightly.

A method may write its balance constraints in any way and in any units, so we recognise them by the columns that its
weights multiply. Dual values and explanations of infeasibility all rest on this reading.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.constraints import Equality, Inequality

from balancing.modelling.arm import Arm
from balancing.modelling.provenance.loadings import shifted_loadings
from balancing.solving.structured.reader import Limits
from balancing.solving.structured.structure import Entries, Unrecognised
from balancing.solving.structured.syntax import as_product, as_scaling, as_values
from balancing.solving.tracing import has_product, is_fixed, rebuilt, sources, uses
from balancing.support.arrays import Array, Lean, is_repeated, is_same


class Means(NamedTuple):
    """An expression whose entries are  slope × the imbalance of a term + origin.  The slope is NaN if it is unknown."""

    terms: Array
    slope: Any
    origin: Any


class OnMeans:
    """A constraint whose entries are each about one weighted mean, and at least some about a term's.

    Attributes:
        terms: Of each entry, or −1 if it has none.
        arms: Whose means it reads.
        unit: How fast each entry rises with its term's imbalance, or NaN if that is unknown.
        ends: The two values of the imbalance at which each entry binds, or None if they are unknown.
    """

    def __init__(self, constraint: cp.Constraint, found: list[tuple[cp.Expression, Array, Means]], arms: list[Arm]):
        (source, entries, means), *others = found
        self.constraint, self.arms, self.terms = constraint, arms, means.terms[entries]
        self._slope, self._origin = (np.broadcast_to(each, means.terms.shape)[entries] for each in means[1:])
        # The same constraint in the first arm's means themselves, which is quick to read.
        stand_ins = {id(each): cp.Constant(np.zeros(each.shape)) for each, _, _ in others}
        self._short = rebuilt(constraint, stand_ins | {id(source): cp.Variable(source.shape)})
        self.unit: Array = np.full(len(self.terms), np.nan)
        self.ends: Array | None = None

    def read(self) -> None:
        """Find the `unit` and the `ends` at the parameters' present values."""
        with suppress(Unrecognised), np.errstate(all="ignore"):
            limit = Limits().of(self._short)
            if isinstance(limit.argument, Entries):
                scale, offset = limit.argument.scale, limit.argument.offset
                self.unit = np.where(np.isnan(self._slope), np.sign(scale), scale * self._slope)
                sides = np.array([np.full(len(self.terms), side) for side in (limit.lower, limit.upper)])
                ends = ((sides - offset) / scale - self._origin) / self._slope
                if not np.isnan(self._slope[self.terms >= 0]).any():  # an entry that is multiplied by 0 says nothing
                    self.ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
        if self.ends is None and isinstance(self.constraint, Equality):
            self.ends = np.zeros((2, len(self.terms)))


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


def on_means(constraints: list[cp.Constraint], arms: list[Arm]) -> Iterator[OnMeans]:
    """The constraints that are about the terms' means, or about some of them."""
    if not (arms and arms[0].study.terms):
        return
    for constraint in constraints:
        is_vector = isinstance(constraint, Equality | Inequality) and len(constraint.shape) <= 1
        if not (is_vector and has_product(constraint)):
            continue
        found = []
        for source, entries in sources(constraint.expr):
            with suppress(Unrecognised):
                found.append((source, np.ravel(entries), _as_means(source, arms)))
        terms = [means.terms[entries] for _, entries, means in found]
        if found and terms[0].max() >= 0 and all(np.array_equal(each, terms[0]) for each in terms[1:]):
            yield OnMeans(constraint, found, [arm for arm in arms if len(arms) == 1 or uses(arm.w, constraint)])


def bounds(found: list[OnMeans], arm: Arm) -> MeanBounds:
    """The bounds that the constraints on this arm alone put on its imbalance. One that is a variable is ignored."""
    size = len(arm.target) + 1  # the last place takes the entries that have no term
    low, high, unread = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size, dtype=bool)
    for each in found:
        if each.arms != [arm] or not all(uses(part, arm.w) for part in each.constraint.variables()):
            continue
        if each.ends is None:
            unread[each.terms] = True
        else:
            np.maximum.at(low, each.terms, each.ends.min(axis=0))
            np.minimum.at(high, each.terms, each.ends.max(axis=0))
    return MeanBounds(low[:-1], high[:-1], unread[:-1])


def _as_means(expr: cp.Expression, arms: list[Arm]) -> Means:
    """An expression as means of terms. Raises `Unrecognised` if it is not made of weighted means."""
    moving = [arg for arg in expr.args if not is_fixed(arg)]
    if type(expr) is Hstack and len(moving) == len(expr.args):
        parts = (np.broadcast_arrays(*_as_means(arg, arms)) for arg in moving)
        return Means(*map(np.concatenate, zip(*parts, strict=True)))
    if type(expr) is AddExpression and len(moving) == 1:
        terms, slope, origin = _as_means(moving[0], arms)
        return Means(terms, slope, origin + sum(as_values(arg, expr.shape) for arg in expr.args if is_fixed(arg)))
    if scaling := as_scaling(expr):
        terms, slope, origin = _as_means(scaling[0], arms)
        return Means(terms, slope * scaling[1], origin * scaling[1])
    if product := as_product(expr):
        root, factor = _unscaled(product[0])
        matrix = product[1]
        for arm in (arm for arm in arms if len(arms) == 1 or uses(arm.w, expr)):
            own, unit = _unscaled(arm.w)
            ratio: Any = factor / unit if root is own else np.nan  # what the weights are multiplied by
            if is_repeated(matrix) and np.ndim(ratio):  # the sum of the weights times a column
                matrix, ratio = ratio[:, None], 1.0
            size = len(matrix) * (ratio if not np.ndim(ratio) else np.nan if np.ptp(ratio) else np.max(ratio))
            if _holds_terms(matrix, arm):
                return Means(np.arange(len(arm.target)), size, size * arm.target)
            if np.isfinite(size) and not is_repeated(matrix):
                found, shift = shifted_loadings(matrix, arm.study.lean_X, arm.index)
                is_term, first = np.diff(found.indptr) == 1, found.indptr[:-1]
                terms, slopes = np.append(found.indices, 0)[first], np.append(found.data, 0)[first]
                return Means(np.where(is_term, terms, -1), size * slopes, size * (shift + slopes * arm.target[terms]))
    raise Unrecognised("it is no weighted mean")


def _unscaled(expr: cp.Expression) -> tuple[cp.Expression, Any]:
    """What an expression is a multiple of, entry by entry, and that multiple."""
    inner, factor = as_scaling(expr) or (None, 1.0)
    if inner is None:
        return expr, 1.0
    root, further = _unscaled(inner)
    return root, factor * further


def _holds_terms(matrix: Array, arm: Arm) -> bool:
    """Whether a matrix is the terms of the study, of the arm, or of some of the arm's rows."""
    if any(is_same(matrix, X) for X in (arm.lean_X, arm.study.lean_X)):
        return True
    # A method may have replaced arm.w, so that only some rows have a variable.
    is_part = len(matrix) < len(arm.lean_X) and [len(matrix)] == [variable.size for variable in arm.w.variables()]
    if not (is_part and matrix.shape[1] == len(arm.target)):
        return False
    return (isinstance(matrix, Lean) and matrix.is_frozen) or bool(np.isin(matrix, arm.X).all())
