"""What lies below the cut, in plain arrays: expressions that have a value in each row, and read only that row.

A variable is a row's *own* if it has a value in each row, as the weights do. It is *shared* if all rows read the same
number, as they do the t of w ≤ t. Each has a *key*: own variables count from 0, and shared variable k has the key ~k,
which is negative.

Own variables of the same length have the same rows, which are called a *frame*. An expression may cover only some rows
of its frame, as w[:10] does. Those rows are its *place*.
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


def times(first: Values, second: Values) -> Values:
    """first × second, without a pass over the rows if either is 1."""
    if type(first) is float and first == 1:
        return second
    return first if type(second) is float and second == 1 else first * second


def add_to(total: Coefficients, part: Coefficients, factor: Values = 1.0) -> None:
    """total += factor × part, key by key."""
    for key, value in part.items():
        total[key] = total[key] + times(factor, value) if key in total else times(factor, value)


class Place(NamedTuple):
    """Some rows of a frame. `frame` is the frame's length, which also identifies it."""

    frame: int
    members: Array

    def is_same(self, other: "Place") -> bool:
        return self.frame == other.frame and (
            self.members is other.members or np.array_equal(self.members, other.members)
        )


class Argument(NamedTuple):
    """A function's argument: `factor` times the value of the side that has this number."""

    side: int
    factor: Values


@dataclass(frozen=True)
class Term:
    """weight × f(argument), or with `per` the perspective weight × per × f(argument / per)."""

    weight: Values
    function: Smooth
    argument: Argument
    per: Argument | None = None

    def mapped(self, change: Callable[[Values], Values]) -> "Term":
        """The same term, with `change` applied to its weight and to its arguments' factors."""
        argument, per = (each and Argument(each.side, change(each.factor)) for each in (self.argument, self.per))
        assert argument
        return Term(change(self.weight), self.function, argument, per)


@dataclass(frozen=True)
class Rows:
    """An expression with a value in each row:  Σ coefficient × variable + constant + Σ terms.

    `place` is None while the expression reads none of the rows' own variables.
    """

    place: Place | None = None
    coefficients: Coefficients = field(default_factory=dict)
    constant: Values = 0.0
    terms: tuple[Term, ...] = ()

    def __add__(self, other: "Rows") -> "Rows":
        coefficients = dict(self.coefficients)
        add_to(coefficients, other.coefficients)
        return Rows(common_place(self, other), coefficients, self.constant + other.constant, self.terms + other.terms)

    def __mul__(self, factor: Values) -> "Rows":
        coefficients = {key: times(value, factor) for key, value in self.coefficients.items()}
        terms = tuple(replace(term, weight=times(term.weight, factor)) for term in self.terms)
        return Rows(self.place, coefficients, self.constant * factor if np.any(self.constant) else 0.0, terms)

    def __sub__(self, other: "Rows") -> "Rows":
        return self + other * -1.0

    def take(self, rows: slice | Array) -> "Rows":
        """The expression on some of its rows, without its place."""
        coefficients = {key: pick(value, rows) for key, value in self.coefficients.items()}
        terms = tuple(term.mapped(lambda values: pick(values, rows)) for term in self.terms)
        return Rows(None, coefficients, pick(self.constant, rows), terms)

    def unit(self) -> Values:
        """Each row's largest absolute coefficient. Dividing by it puts the expression in the units of a weight."""
        own = [value for key, value in self.coefficients.items() if key >= 0] or list(self.coefficients.values())
        largest: Values = 0.0
        for value in own:
            largest = np.maximum(largest, np.abs(value))
        largest = np.where(largest > 0, largest, 1.0)
        return largest if np.ptp(largest) else float(largest.flat[0])


def common_place(*parts: Rows) -> Place | None:
    """The place that some expressions share, or None if none of them has a place."""
    places = [part.place for part in parts if part.place]
    if not all(places[0].is_same(other) for other in places[1:]):
        raise Unrecognised("joins different rows")
    return places[0] if places else None


@dataclass(frozen=True)
class Side:
    """An expression whose value the interior point tracks as a number of its own, its slack.

    A "positive" side must be at least 0, and a "zero" side must be 0. A "free" side is only a function's argument.
    """

    rows: Rows
    kind: Kind


@dataclass(frozen=True)
class Total:
    """Adds  rows @ matrix  to the totals whose numbers are `columns`.

    Without a matrix it adds the plain sum over the rows. Only such a sum may have terms.
    """

    rows: Rows
    columns: Array
    matrix: Any = None

    def take(self, rows: slice | Array) -> "Total":
        matrix = self.matrix
        if is_repeated(matrix) and not isinstance(rows, slice):
            matrix = matrix[: len(rows)]  # one row repeated
        elif matrix is not None:
            matrix = matrix[rows]
        return Total(self.rows.take(rows), self.columns, matrix)


@dataclass
class Programme:
    """minimise  Σ costs + G(totals, shared variables)   subject to the sides.  G is the small problem."""

    starts: list[float] = field(default_factory=list)  # each own variable's first value, in typical weights
    shared: int = 0  # how many shared variables there are
    columns: int = 0  # how many totals
    costs: list[Rows] = field(default_factory=list)
    sides: list[Side] = field(default_factory=list)
    totals: list[Total] = field(default_factory=list)
    curved: list[int] = field(default_factory=list)  # totals that are convex, and which G sees an upper bound of
    inner: list[int] = field(default_factory=list)  # totals that must be 0, and which G does not see

    def variable(self, place: Place, start: float = 1.0) -> Rows:
        self.starts.append(start)
        return Rows(place, {len(self.starts) - 1: 1.0})

    def new_columns(self, count: int) -> Array:
        self.columns += count
        return np.arange(self.columns - count, self.columns)

    def side(self, rows: Rows, kind: Kind) -> Argument:
        """Add a side, unless an equal one exists, and return the expression as a multiple of that side."""
        unit = rows.unit()
        rows = rows * (1 / unit)
        for number, side in enumerate(self.sides):
            if (side.kind == kind or (side.kind, kind) == ("positive", "free")) and _is_same(side.rows, rows):
                return Argument(number, unit)
        self.sides.append(Side(rows, kind))
        return Argument(len(self.sides) - 1, unit)


def _is_same(first: Rows, second: Rows) -> bool:
    if first.terms or second.terms or first.coefficients.keys() != second.coefficients.keys():
        return False
    assert first.place and second.place
    pairs = [(first.constant, second.constant), *((a, second.coefficients[k]) for k, a in first.coefficients.items())]
    return first.place.is_same(second.place) and all(np.all(np.abs(a - b) <= 1e-15 * np.abs(a)) for a, b in pairs)
