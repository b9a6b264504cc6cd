"""What lies below the cut, in plain arrays: expressions that have a value in each row, and read only that row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from balancing.solving.interior.smooth import Smooth
from balancing.solving.structured.structure import Unrecognised, Values, pick
from balancing.support.arrays import Array, is_repeated

Key: TypeAlias = int  # a variable with a value in each row, or if negative, the number ~key of one that all rows share
Coefficients: TypeAlias = dict[Key, Values]
Kind: TypeAlias = Literal["free", "positive", "zero"]


def times(first: Values, second: Values) -> Values:
    """A product that spends no pass on a factor of 1."""
    if type(first) is float and first == 1:
        return second
    return first if type(second) is float and second == 1 else first * second


def add_to(total: Coefficients, part: Coefficients, factor: Values = 1.0) -> None:
    for key, value in part.items():
        total[key] = total[key] + times(factor, value) if key in total else times(factor, value)


class Place(NamedTuple):
    """Some rows of a frame. All variables of one length share a frame, which that length names."""

    frame: int
    members: Array

    def is_same(self, other: "Place") -> bool:
        return self.frame == other.frame and (
            self.members is other.members or np.array_equal(self.members, other.members)
        )


class Argument(NamedTuple):
    """factor × the side of this number"""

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
        argument, per = (each and Argument(each.side, change(each.factor)) for each in (self.argument, self.per))
        assert argument
        return Term(change(self.weight), self.function, argument, per)


@dataclass(frozen=True)
class Rows:
    """Σ coefficient × variable + constant + Σ terms. It has no place until it holds a variable of the rows."""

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
        """How much each row moves with its variables. Dividing by it gives the units of a weight."""
        own = [value for key, value in self.coefficients.items() if key >= 0] or list(self.coefficients.values())
        largest: Values = 0.0
        for value in own:
            largest = np.maximum(largest, np.abs(value))
        largest = np.where(largest > 0, largest, 1.0)
        return largest if np.ptp(largest) else float(largest.flat[0])


def common_place(*parts: Rows) -> Place | None:
    places = [part.place for part in parts if part.place]
    if not all(places[0].is_same(other) for other in places[1:]):
        raise Unrecognised("joins different rows")
    return places[0] if places else None


@dataclass(frozen=True)
class Side:
    """An expression with a value of its own in the iterate: one that is bounded, or that a function is applied to."""

    rows: Rows
    kind: Kind


@dataclass(frozen=True)
class Total:
    """rows @ matrix is part of the totals `columns`. Without a matrix it is a sum, and only a sum may have terms."""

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

    starts: list[float] = field(default_factory=list)  # of each variable of the rows, in typical weights
    shared: int = 0
    columns: int = 0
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
        """Hold an expression at 0, or above it, or just name it. An equal side is used again."""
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
