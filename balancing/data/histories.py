"""Rows that follow one another in time, as one person's do, and running totals along them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from balancing.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Histories:
    """`previous` has the row before each row, or −1 for the first of a history."""

    previous: Array

    @classmethod
    def of(cls, units: Array, times: Array) -> Self:
        """Each unit's rows, in the order of their times. Both are numbered from 0."""
        order = np.argsort(units * (int(times.max()) + 1) + times, kind="stable")
        previous = np.full(len(order), -1)
        previous[order[1:]] = np.where(np.diff(units[order]) == 0, order[:-1], -1)
        return cls(previous)

    @property
    def is_first(self) -> Array:
        return self.previous < 0

    @cached_property
    def following(self) -> Array:
        """The row after each row, or −1 for the last of a history."""
        following, later = np.full(len(self.previous), -1), np.flatnonzero(~self.is_first)
        following[self.previous[later]] = later
        return following

    @cached_property
    def _links(self) -> list[tuple[Array, Array]]:
        """The first rows beside their second ones, then the second beside their third, and so on."""
        links, rows = [], np.flatnonzero(self.is_first)
        while len(rows := rows[self.following[rows] >= 0]):
            links.append((rows, rows := self.following[rows]))
        return links

    @cached_property
    def origins(self) -> Array:
        """The first row of each row's history."""
        return self.so_far(np.arange(len(self.previous)) * self.is_first)

    def last(self, values: Array, otherwise: float) -> Array:
        """The value of the row before each row. A first row gets `otherwise`."""
        return np.where(self.is_first, otherwise, values[self.previous])

    def so_far(self, values: Array) -> Array:
        """Each row's value plus those of the rows before it."""
        totals = values.copy()
        for earlier, later in self._links:
            totals[later] += totals[earlier]
        return totals

    def from_here(self, values: Array) -> Array:
        """Each row's value plus those of the rows after it. This takes a derivative back through `so_far`."""
        totals = values.copy()
        for earlier, later in reversed(self._links):
            totals[earlier] += totals[later]
        return totals
