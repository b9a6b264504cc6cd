"""Merge the rows that have the same terms. Raking 200,000 people is then a problem in a few thousand cells."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from balancing.data.study import Study
from balancing.support.arrays import Array
from balancing.support.bases import Codes

ROWS_A_CELL = 3  # with fewer, merging saves nothing


@dataclass(frozen=True, eq=False)
class MergedRows:
    """`merged` is a study with one row for each cell, and `numbers` has each original row's cell."""

    merged: Study
    numbers: Array

    @classmethod
    def of(cls, study: Study) -> Self | None:
        """None unless all the terms are coded levels, with many rows for each of their combinations."""
        bases = [] if study.levels is None else [part.basis for part in study.lean_design.parts]
        if study.trims or not (bases and all(isinstance(each, Codes) and each.values is None for each in bases)):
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
        return cls(study.take(np.sort(firsts)), np.argsort(np.argsort(firsts))[numbers])

    def under(self, rows: Array, weights: Array, repeats: Array | None) -> tuple[Study, Array, Array]:
        """The study of the cells, if some `rows` have these sampling `weights` and `repeats`.

        It also gives each row's cell in that study, and the row's share of its cell's weight.
        """
        numbers, count = self.numbers[rows], self.merged.size
        totals = np.bincount(numbers, weights, count)
        squares = np.bincount(numbers, weights**2 if repeats is None else weights**2 / repeats, count)
        is_held = totals > 0
        # A cell counts in a variance as its effective number of rows, so that tolerances keep their scale.
        sizes = totals**2 / np.where(is_held, squares, 1)
        study = replace(self.merged, weights=totals, repeats=sizes, is_resample=True).take(np.flatnonzero(is_held))
        return study, numbers if is_held.all() else (np.cumsum(is_held) - 1)[numbers], weights / totals[numbers]
