"""Merge the rows that have the same terms. Raking 200,000 people is then a problem in a few thousand cells."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from balancing.data.coding import LEAST_CELLS
from balancing.data.study import Study
from balancing.support.arrays import Array, divided, padded
from balancing.support.bases import Codes

ROWS_A_CELL = 3  # with fewer, merging saves nothing


class Merged(NamedTuple):
    """A `study` with a row for each cell that has weight. `totals` has every cell's weight, on the user's scale."""

    study: Study
    totals: Array

    def factors(self, values: Array) -> Array:
        """For every cell, a value of the study's over the cell's weight."""
        return divided(padded(values, np.flatnonzero(self.totals), len(self.totals)), self.totals)


@dataclass(frozen=True, eq=False)
class AlikeRows:
    """A study's rows, sorted into cells.

    Attributes:
        examples: The study of one row from each cell.
        numbers: The cell of each row of the study.
        in_frame: The cell of each row of the data. Those that are not in use have one more cell, which has no weight.
        outside: Each cell's sum of weights in the rows of an outside target, and its sum of their squares.
    """

    examples: Study
    numbers: Array
    in_frame: Array
    outside: tuple[Array, Array]

    @classmethod
    def of(cls, study: Study) -> Self | None:
        """None unless all the terms are coded levels, with many rows for each of their combinations."""
        bases = [] if study.levels is None else [part.basis for part in study.lean_design.parts]
        are_levels = bases and all(isinstance(each, Codes) and each.values is None for each in bases)
        if study.trims or not (are_levels and study.rows_may_merge):
            return None
        # Rows may merge only within a group, a subgroup, and those seen or those lost.
        ends = sorted({rows.stop for rows in (*study.groups.values(), *study.arms.values())})
        keys = [np.searchsorted(ends, np.arange(study.size), "right"), study.fit_numbers.astype(int)]
        keys += [each.codes for each in bases]
        widths = [int(each.max()) + 1 for each in keys]
        if math.prod(widths) >= 2**63:
            return None
        _, firsts, numbers = np.unique(np.ravel_multi_index(keys, widths), return_index=True, return_inverse=True)
        if ROWS_A_CELL * len(firsts) > study.size:
            return None
        count, numbers, sampled = len(firsts), np.argsort(np.argsort(firsts))[numbers], study.sampled
        in_frame = np.full(len(study.frame), count)
        in_frame[study.positions[sampled]] = numbers[sampled]
        rest = slice(sampled.stop, None)
        weights = study.unit * (1 + study.zeros(rest) if study.weights is None else study.weights[rest])
        squares = weights**2 if study.repeats is None else weights**2 / study.repeats[rest]
        outside = np.bincount(numbers[rest], weights, count + 1), np.bincount(numbers[rest], squares, count + 1)
        examples = study.take(np.sort(firsts))
        if count * len(study.terms) < LEAST_CELLS:
            examples = replace(examples, lean_design=examples.design, levels=None)
        return cls(examples, numbers, in_frame, outside)

    def merged(self, weights: Array) -> Merged:
        """The cells, under a sampling weight for each row of the data."""
        count = self.examples.size
        sums = (np.bincount(self.in_frame, each, count + 1) for each in (weights, weights**2))
        totals, squares = map(np.add, sums, self.outside)
        totals[count] = 0
        # A cell counts in a variance as its effective number of rows, so that tolerances keep their scale.
        sizes = divided(totals**2, squares)[:count]
        study = replace(self.examples, weights=totals[:count], unit=1.0, repeats=sizes, is_resample=True)
        return Merged(study.take(np.flatnonzero(totals)), totals)
