"""The rows' half of a decomposed problem: expressions that have a value in each row, and read only that row.

A variable is a row's *own* if it has a value in each row, as the weights do. It is *shared* if all rows read the same
number, as they do the t of w ≤ t. Each has a *key*: own variables count from 0, and shared variable k has the key ~k,
which is negative.

Own variables of the same dimension have the same rows. An expression may cover only some of them, as w[:10] does, and
its `RowIndex` says which.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from balancing.solving.interior.smooth import Smooth
from balancing.solving.structured.structure import Unrecognised, Values, pick
from balancing.support.arrays import Array, is_repeated

Key: TypeAlias = int
Coefficients: TypeAlias = dict[Key, Values]
Kind: TypeAlias = Literal["free", "positive", "zero"]
ROUND_OFF = 1e-15  # relative. Scaling one constraint in two ways changes its coefficients by no more


def times(first: Values, second: Values) -> Values:
    """first × second, without a pass over the rows if either is 1."""
    if type(first) is float and first == 1:
        return second
    return first if type(second) is float and second == 1 else first * second


def add_to(total: Coefficients, part: Coefficients, factor: Values = 1.0) -> None:
    """total += factor × part, key by key."""
    for key, value in part.items():
        total[key] = total[key] + times(factor, value) if key in total else times(factor, value)


class RowIndex(NamedTuple):
    """Some rows, the `members`, of the vectors of this dimension."""

    dimension: int
    members: Array

    def is_same(self, other: "RowIndex") -> bool:
        return self.dimension == other.dimension and (
            self.members is other.members or np.array_equal(self.members, other.members)
        )


class Argument(NamedTuple):
    """A function's argument: `factor` times the slack of the constraint that has this number."""

    constraint: int
    factor: Values


@dataclass(frozen=True)
class SmoothTerm:
    """weight × f(argument), or with `per` the perspective weight × per × f(argument / per)."""

    weight: Values
    function: Smooth
    argument: Argument
    per: Argument | None = None

    def mapped(self, change: Callable[[Values], Values]) -> "SmoothTerm":
        """The same term, with `change` applied to its weight and to its arguments' factors."""
        argument = Argument(self.argument.constraint, change(self.argument.factor))
        per = Argument(self.per.constraint, change(self.per.factor)) if self.per else None
        return SmoothTerm(change(self.weight), self.function, argument, per)


@dataclass(frozen=True)
class RowExpr:
    """An expression with a value in each row:  Σ coefficient × variable + constant + Σ terms.

    `index` is None while the expression reads none of the rows' own variables.
    """

    index: RowIndex | None = None
    coefficients: Coefficients = field(default_factory=dict)
    constant: Values = 0.0
    terms: tuple[SmoothTerm, ...] = ()

    def __add__(self, other: "RowExpr") -> "RowExpr":
        coefficients = dict(self.coefficients)
        add_to(coefficients, other.coefficients)
        index = common_index(self, other)
        return RowExpr(index, coefficients, self.constant + other.constant, self.terms + other.terms)

    def __mul__(self, factor: Values) -> "RowExpr":
        coefficients = {key: times(value, factor) for key, value in self.coefficients.items()}
        terms = tuple(replace(term, weight=times(term.weight, factor)) for term in self.terms)
        return RowExpr(self.index, coefficients, self.constant * factor if np.any(self.constant) else 0.0, terms)

    def __sub__(self, other: "RowExpr") -> "RowExpr":
        return self + other * -1.0

    def take(self, rows: slice | Array) -> "RowExpr":
        """The expression on some of its rows, without its index."""
        coefficients = {key: pick(value, rows) for key, value in self.coefficients.items()}
        terms = tuple(term.mapped(lambda values: pick(values, rows)) for term in self.terms)
        return RowExpr(None, coefficients, pick(self.constant, rows), terms)

    def unit(self) -> Values:
        """Each row's largest absolute coefficient. Dividing by it puts the expression in the units of a weight."""
        own = [value for key, value in self.coefficients.items() if key >= 0] or list(self.coefficients.values())
        largest: Values = 0.0
        for value in own:
            largest = np.maximum(largest, np.abs(value))
        largest = np.where(largest > 0, largest, 1.0)
        return largest if np.ptp(largest) else float(largest.flat[0])


def common_index(*parts: RowExpr) -> RowIndex | None:
    """The index that some expressions share, or None if none of them has one."""
    indices = [part.index for part in parts if part.index]
    if not all(indices[0].is_same(other) for other in indices[1:]):
        raise Unrecognised("joins different rows")
    return indices[0] if indices else None


@dataclass(frozen=True)
class RowConstraint:
    """The constraint  expr = s  in each row, where s is a slack variable.

    A "positive" slack must be at least 0, and a "zero" one must be 0. A "free" one is only a function's argument.
    """

    expr: RowExpr
    kind: Kind


@dataclass(frozen=True)
class RowTotal:
    """Adds  expr @ matrix  to the totals whose numbers are `columns`.

    Without a matrix it adds the plain sum over the rows. Only such a sum may have terms.
    """

    expr: RowExpr
    columns: Array
    matrix: Any = None

    def take(self, rows: slice | Array) -> "RowTotal":
        matrix = self.matrix
        if is_repeated(matrix) and not isinstance(rows, slice):
            matrix = matrix[: len(rows)]  # one row repeated
        elif matrix is not None:
            matrix = matrix[rows]
        return RowTotal(self.expr.take(rows), self.columns, matrix)


@dataclass
class Programme:
    """minimise  Σ costs + G(totals, shared variables)   subject to the constraints.  G is the master problem."""

    starts: list[float] = field(default_factory=list)  # each own variable's first value, in typical weights
    shared: int = 0  # how many shared variables there are
    columns: int = 0  # how many totals
    costs: list[RowExpr] = field(default_factory=list)
    constraints: list[RowConstraint] = field(default_factory=list)
    totals: list[RowTotal] = field(default_factory=list)
    curved: list[int] = field(default_factory=list)  # totals that are convex, and which G sees an upper bound of
    inner: list[int] = field(default_factory=list)  # totals that must be 0, and which G does not see

    def variable(self, index: RowIndex, start: float = 1.0) -> RowExpr:
        self.starts.append(start)
        return RowExpr(index, {len(self.starts) - 1: 1.0})

    def new_columns(self, count: int) -> Array:
        self.columns += count
        return np.arange(self.columns - count, self.columns)

    def add_constraint(self, expr: RowExpr, kind: Kind) -> Argument:
        """Add a constraint, unless an equal one exists, and return the expression as a multiple of that constraint."""
        unit = expr.unit()
        expr = expr * (1 / unit)
        for number, constraint in enumerate(self.constraints):
            is_as_strict = constraint.kind == kind or (constraint.kind == "positive" and kind == "free")
            if is_as_strict and _is_same(constraint.expr, expr):
                return Argument(number, unit)
        self.constraints.append(RowConstraint(expr, kind))
        return Argument(len(self.constraints) - 1, unit)


def _is_same(first: RowExpr, second: RowExpr) -> bool:
    if first.terms or second.terms or first.coefficients.keys() != second.coefficients.keys():
        return False
    assert first.index and second.index
    pairs = [(first.constant, second.constant), *((a, second.coefficients[k]) for k, a in first.coefficients.items())]
    if not first.index.is_same(second.index):
        return False
    return all(np.all(np.abs(a - b) <= ROUND_OFF * np.abs(a)) for a, b in pairs)
