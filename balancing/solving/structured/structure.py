"""What the reader finds in a problem, in plain arrays."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from balancing.support.arrays import Array, as_slice, padded

Values: TypeAlias = float | Array  # a float stands for the same value everywhere
Function: TypeAlias = Literal["square", "xlogx", "neglog", "exp", "logistic", "abs"]


class Unrecognised(Exception):
    """The problem is not of a shape that this method knows."""


def pick(values: Any, rows: slice | Array) -> Values:
    """Some rows of values that may be a single number."""
    return values[rows] if getattr(values, "ndim", 0) else values


def as_vector(values: Values, size: int) -> Array:
    """Values that may be a single number, as a vector."""
    return values if np.shape(values) == (size,) else np.full(size, values)  # type: ignore[return-value]


@dataclass(frozen=True)
class _Scaled:
    scale: Values
    offset: Values

    def times(self, factor: Values) -> Self:
        return replace(self, scale=self.scale * factor, offset=self.offset * factor)

    def plus(self, constant: Values) -> Self:
        return replace(self, offset=self.offset + constant)


@dataclass(frozen=True)
class Entries(_Scaled):
    """scale × x[rows] + offset: single entries of the variable, none of them twice."""

    rows: slice | Array  # a slice stands for all the entries

    @property
    def span(self) -> slice | Array:
        """The rows, as a slice if they are a run, so that indexing by them copies nothing."""
        return self.rows if isinstance(self.rows, slice) else as_slice(self.rows)


@dataclass(frozen=True)
class Forms(_Scaled):
    """scale × (x @ matrix) + offset: linear forms in the whole variable."""

    matrix: Any  # an array, or else `Coded` or `Banded`


Affine: TypeAlias = Entries | Forms


@dataclass(frozen=True)
class ObjectiveTerm:
    """Σ weight × function(argument), with weights that are not negative."""

    function: Function
    weight: Values
    argument: Affine


@dataclass(frozen=True)
class SoftmaxTerm:
    """Σ weight × log Σ exp(matrix @ X), by row, for a matrix variable X."""

    weight: Values
    matrix: Array


@dataclass(frozen=True)
class Limit:
    """lower ≤ argument ≤ upper, in `size` entries. `absolute` says that it was written as `abs(argument) <= upper`."""

    argument: Affine
    lower: Values
    upper: Values
    size: int
    absolute: bool = False


@dataclass
class Structure:
    """minimise  linearᵀx + Σ terms   subject to the limits."""

    size: int
    nonneg: bool
    linear: Values = 0.0
    terms: list[ObjectiveTerm] = field(default_factory=list)
    softmax: list[SoftmaxTerm] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)

    def scatter(self, values: Values, rows: slice | Array) -> Values:
        """Values on some entries of the variable, and 0 on the others."""
        return values if isinstance(rows, slice) else padded(values, rows, self.size)

    def gradient(self, argument: Affine, weight: Values) -> Values:
        """The gradient of Σ weight × argument."""
        if isinstance(argument, Entries):
            return self.scatter(weight * argument.scale, argument.rows)
        return argument.matrix @ as_vector(weight * argument.scale, argument.matrix.shape[1])
