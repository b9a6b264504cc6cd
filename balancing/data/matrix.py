"""The terms of some rows in the user's units, which are written out only as they are standardised."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from balancing.data.coding import coded_levels
from balancing.data.moments import Moments
from balancing.data.recipes import Encoded, Recipe
from balancing.data.scaling import BLOCK, Scaling, measure, scaled_levels
from balancing.support.arrays import Array, chunks
from balancing.support.bases import Part
from balancing.support.coded import Coded
from balancing.support.limits import ENCODING, FEWER, MAX_TERMS, check_matrix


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

    def positions(self, of_means: int) -> Array:
        """Each sorted row's position in its table. A row of means is given the position `of_means`."""
        positions = self.places[self.order]
        return np.append(positions, of_means) if self.has_means else positions

    def weights(self, mean: float | None = None) -> Array | None:
        """The sorted rows' sampling weights over a `mean`, by default their own. A row of means has the weight 1."""
        if self.rows.weights is None:
            return None
        weights = self.rows.weights[self.order] / (mean or self.rows.weights.mean())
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

    @cached_property
    def dense(self) -> Array:
        """The places of the terms that are not kept as codes."""
        is_dense = np.ones(len(self.recipes), dtype=bool)
        for part in self._parts:
            is_dense[part.columns] = False
        advice = f"{FEWER} If only the memory is over its limit, use smaller partitions."
        check_matrix(ENCODING, self.size, int(is_dense.sum()), advice, MAX_TERMS)
        return np.flatnonzero(is_dense)

    @property
    def _parts(self) -> tuple[Part, ...]:
        return () if self.levels is None else self.levels.parts

    def moments(self) -> dict[int, Moments]:
        """The terms' moments in each group that has rows here, by its number. All chunks' moments give the scaling."""
        spans = {group: rows for group, rows in enumerate(self.spans) if rows.stop > rows.start}
        if not spans:
            return {}
        weights, repeats = self.weights(mean=1.0), self.repeats
        s = {group: None if weights is None else weights[rows] for group, rows in spans.items()}
        found: dict[int, list[Moments]] = {group: [] for group in spans}
        for block in self._dense_blocks():
            for group, rows in spans.items():
                found[group].append(measure(block[rows], s[group]))
        for part in self._parts:
            for group, rows in spans.items():
                found[group].append(measure(replace(part, basis=part.basis[rows]), s[group]))
        order = np.argsort(np.concatenate([self.dense, *(part.columns for part in self._parts)]))
        moments = {group: Moments.beside(each, order) for group, each in found.items()}
        if weights is not None and repeats is not None:
            squares = weights**2 / repeats  # a row that stands for r people is r rows, each of weight s / r
            for group, rows in spans.items():
                moments[group] = replace(moments[group], squared_total=squares[rows].sum())
        return moments

    def _dense_blocks(self) -> Iterator[Array]:
        """The dense terms, a few at a time in one buffer: fresh memory costs more than writing them again."""
        width = max(1, BLOCK // self.size)
        buffer = np.empty((self.size, min(width, len(self.dense))), order="F")
        for some in chunks(len(self.dense), width):
            for column, place in enumerate(self.dense[some]):
                self.write(place, buffer[:, column])
            yield buffer[:, : len(self.dense[some])]

    def standardised(self, scaling: Scaling) -> tuple[Array, list[Part], Array]:
        """The terms on a scaling that was found elsewhere, as the `numbers`, `parts` and `shift` of `assemble`."""
        numbers = np.empty((self.size, 1 + len(self.dense)), order="F")
        for values, place in zip(numbers.T[1:], self.dense, strict=True):
            self.write(place, values)
            values -= scaling.centre[place]
            values *= 1 / scaling.scale[place]
        parts, shift = [], np.append(1.0, np.zeros(len(self.recipes)))
        for part in self._parts:
            table, shift[1 + part.columns] = scaled_levels(part, scaling.keep(part.columns))
            parts.append(Part(part.basis, table, 1 + part.columns))
        return numbers, parts, shift
