"""How to compute each term from any rows. A `Recipe` holds no rows itself, so a fit can keep it.

A *feature* is a function that gives each of some `Encoded` rows a number or a code. A term is a product of features.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from balancing.data.code import VALUE, Code, model_columns, run, spec_with_levels
from balancing.data.columns import Column, Term, named_apart
from balancing.data.formula import Source
from balancing.support.arrays import Array

Feature: TypeAlias = Callable[["Encoded"], Array]


@dataclass(frozen=True, eq=False)
class Encoded:
    """The covariates of some rows, in their table's order, with the fitted levels and without gaps.

    Attributes:
        gaps: For each column that the fit fills, the rows in which it did.
        weights: The sampling weights, on one scale for all chunks, or None.
    """

    size: int
    columns: dict[Source, Column]
    gaps: dict[Source, Array] = field(default_factory=dict)
    weights: Array | None = None
    computed: dict[Feature, Array] = field(default_factory=dict, init=False, repr=False)

    def __getitem__(self, feature: Feature) -> Array:
        """A feature's values. Each is computed once."""
        if feature not in self.computed:
            self.computed[feature] = feature(self)
        return self.computed[feature]

    def __add__(self, other: "Encoded") -> "Encoded":
        """These rows with others under them."""
        columns = {source: own + other.columns[source] for source, own in self.columns.items()}
        gaps = {source: np.append(own, other.gaps[source]) for source, own in self.gaps.items()}
        weights = None if self.weights is None or other.weights is None else np.append(self.weights, other.weights)
        return Encoded(self.size + other.size, columns, gaps, weights)

    def value_of(self, code: Code) -> Any:
        """What a formula's code gives on these rows."""
        return run(code, {label: self.columns[Source(label)] for label in code.variables})


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column's numbers, or its codes."""

    source: Source

    def __call__(self, rows: Encoded) -> Array:
        return rows.columns[self.source].values


@dataclass(frozen=True, eq=False)
class Filled:
    """Whether a column's value was missing."""

    source: Source

    def __call__(self, rows: Encoded) -> Array:
        return rows.gaps[self.source]


@dataclass(frozen=True, eq=False)
class FittedCode:
    """The columns that a formula's code gives. The `code` has the state that it learned from the fit's rows.

    Attributes:
        levels: Those of its value, if that is a factor.
        is_row_by_row: Whether a row's value then depends on no other row. A rank does, for one.
        reads_types: Whether it gives other values for plain floats and text, as the codes of a category would.
    """

    code: Code
    levels: list[Any] | None
    is_row_by_row: bool = True
    reads_types: bool = True

    def __call__(self, rows: Encoded) -> Array:
        spec = spec_with_levels(self.levels)
        return model_columns(spec, {VALUE: rows.value_of(self.code)}, rows.size, self.code.label)[1]


@dataclass(frozen=True, eq=False)
class CodeColumn:
    """One of the columns that a formula's code gives."""

    code: FittedCode
    place: int

    def __call__(self, rows: Encoded) -> Array:
        return rows[self.code][:, self.place] if rows.size else np.empty(0)


@dataclass(frozen=True)
class Recipe:
    """How to compute a term: it is the product of its `parts`.

    A part is (feature, None) for numbers, or (feature, code) for the indicator of one level. If the target is given by
    figures, `mean` is its value of the term.
    """

    term: Term
    parts: tuple[tuple[Feature, int | None], ...]
    mean: float | None = None

    def write(self, rows: Encoded, order: Array, out: Array) -> None:
        """Put the term's values for the rows `order` into a column. If that is longer, it ends with the `mean`."""
        if len(out) > len(order):
            out[-1] = self.mean
            out = out[:-1]
        for place, (feature, level) in enumerate(self.parts):
            values = rows[feature]
            if place == 0 and level is None and values.dtype == out.dtype and values.flags.c_contiguous:
                values.take(order, out=out, mode="wrap")  # the default mode would fill a buffer first
                continue
            part = values[order] if level is None else values[order] == level
            if place:
                out *= part
            else:
                out[:] = part


def with_distinct_names(recipes: list[Recipe]) -> list[Recipe]:
    pairs = zip(recipes, named_apart([recipe.term for recipe in recipes]), strict=True)
    return [recipe if term is recipe.term else replace(recipe, term=term) for recipe, term in pairs]
