"""The terms of some rows in the user's units, which are written out only as they are standardised."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from balancing.data.coding import coded_levels, dense_among
from balancing.data.columns import Term
from balancing.data.moments import Moments
from balancing.data.recipes import Encoded, Recipe
from balancing.data.scaling import BLOCK, measure
from balancing.support.arrays import Array, chunks
from balancing.support.bases import Part
from balancing.support.coded import Coded
from balancing.support.limits import FEWER


@dataclass(frozen=True, eq=False)
class RawTerms:
    """Some rows, sorted into groups, with the recipes for their terms.

    Attributes:
        members: Each group's rows, by their places among the `rows`.
        places: The position of each of the `rows` in its table.
        counts: How many people each of the `rows` stands for, if a target's rows are counted.
        typical: As in `coded_levels`, or 0 to go by these rows.
        has_means: Whether the last group is one more row, which holds the means of a target of figures.
    """

    recipes: Sequence[Recipe]
    rows: Encoded
    members: list[Array]
    places: Array
    counts: Array | None = None
    typical: int = 0
    has_means: bool = False

    @property
    def terms(self) -> list[Term]:
        return [recipe.term for recipe in self.recipes]

    @cached_property
    def order(self) -> Array:
        return np.concatenate(self.members)

    @property
    def size(self) -> int:
        return len(self.order) + self.has_means

    @property
    def sizes(self) -> Array:
        """Each group's number of rows."""
        sizes = np.array([len(rows) for rows in self.members])
        sizes[-1] += self.has_means
        return sizes

    @property
    def spans(self) -> list[slice]:
        """Each group's rows, once they are sorted."""
        ends = np.cumsum(self.sizes).tolist()
        return [slice(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]

    def positions(self, length: int) -> Array:
        """Each sorted row's position in its table. A row of means comes after the table's `length`."""
        positions = self.places[self.order]
        return np.append(positions, length) if self.has_means else positions

    def mean_weight(self, mean: float | None = None) -> float:
        """The `mean` that is given, or else that of these rows' sampling weights."""
        return mean or (1.0 if self.rows.weights is None else float(self.rows.weights.mean()))

    def weights(self, mean: float | None = None) -> Array | None:
        """The sorted rows' sampling weights over a `mean`, by default their own. A row of means has the weight 1."""
        if self.rows.weights is None:
            return None
        weights = self.rows.weights[self.order] / self.mean_weight(mean)
        return np.append(weights, 1.0) if self.has_means else weights

    @property
    def repeats(self) -> Array | None:
        return None if self.counts is None else self.counts[self.order]

    @cached_property
    def levels(self) -> Coded | None:
        """The terms that are kept as codes."""
        return coded_levels(self.recipes, self.rows, self.order, self.size, self.typical or self.size)

    def write(self, place: int, out: Array) -> None:
        """Put one term's values into a column."""
        self.recipes[place].write(self.rows, self.order, out)

    def matrix(self) -> Any:
        """All the terms, with a large factor's levels still as codes."""
        coded = () if self.levels is None else self.levels.parts
        dense = dense_among(len(self.recipes), coded, self.size)
        values = np.empty((self.size, len(dense)), order="F")
        for column, place in zip(values.T, dense, strict=True):
            self.write(place, column)
        if self.levels is None:
            return values
        return replace(self.levels, parts=(*coded, Part(values, None, dense))) if len(dense) else self.levels

    def moments(self) -> dict[int, Moments]:
        """The terms' moments in each group that has rows here, by its number. All chunks' moments give the scaling."""
        spans = {group: rows for group, rows in enumerate(self.spans) if rows.stop > rows.start}
        if not spans:
            return {}
        coded = () if self.levels is None else self.levels.parts
        advice = f"{FEWER} If only the memory is over its limit, use smaller partitions."
        dense, weights = dense_among(len(self.recipes), coded, self.size, advice), self.weights(mean=1.0)
        found: dict[int, list[Moments]] = {group: [] for group in spans}
        pieces: Iterator[Any] = itertools.chain(self._few_at_a_time(dense), coded)
        for piece in pieces:
            for group, rows in spans.items():
                own = replace(piece, basis=piece.basis[rows]) if isinstance(piece, Part) else piece[rows]
                found[group].append(measure(own, None if weights is None else weights[rows]))
        order = np.argsort(np.concatenate([dense, *(part.columns for part in coded)]))
        moments = {group: Moments.beside(each, order) for group, each in found.items()}
        if weights is not None and self.repeats is not None:
            squares = weights**2 / self.repeats  # a row that stands for r people is r rows, each of weight s / r
            for group, rows in spans.items():
                moments[group] = replace(moments[group], squared_total=squares[rows].sum())
        return moments

    def _few_at_a_time(self, places: Array) -> Iterator[Array]:
        """Some terms' columns, in one buffer: fresh memory costs more than writing them again."""
        width = max(1, BLOCK // self.size)
        buffer = np.empty((self.size, min(width, len(places))), order="F")
        for some in chunks(len(places), width):
            for column, place in enumerate(places[some]):
                self.write(place, buffer[:, column])
            yield buffer[:, : len(places[some])]
