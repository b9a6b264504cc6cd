"""Stretches of follow-up on a grid of times, and sums over those that are at risk."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from balancing.support.arrays import Array, totals_by

NO_EVENT, EVENT, COMPETING = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Spells:
    """A *spell* is a stretch of time in which one row of the study is *at risk* of the event.

    Attributes:
        times: The grid, from 0.
        rows: Each spell's row. A row may be cut into several.
        first: The index of the first time at which it is at risk.
        last: That of the last one, at which it ends.
        status: How it ends: NO_EVENT, EVENT or COMPETING.
    """

    times: Array
    rows: Array
    first: Array
    last: Array
    status: Array

    @classmethod
    def joined(cls, parts: Sequence["Spells"]) -> "Spells":
        columns = ((each.rows, each.first, each.last, each.status) for each in parts)
        return cls(parts[0].times, *map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, some: Any) -> "Spells":
        return Spells(self.times, self.rows[some], self.first[some], self.last[some], self.status[some])

    @property
    def until_event(self) -> "Spells":
        """The same spells, without the time of any event: what their rows got through. One may then be empty."""
        return Spells(self.times, self.rows, self.first, self.last - (self.status != NO_EVENT), 0 * self.status)

    def cut(self, edges: Array) -> "Spells":
        """Each spell's part in each stretch of time. `edges` has the index at which each begins, and the end."""
        lowest, highest = (edges.searchsorted(each, "right") - 1 for each in (self.first, self.last))
        origins = np.repeat(np.arange(len(self)), highest - lowest + 1)
        stretches = lowest[origins] + np.arange(len(origins)) - origins.searchsorted(origins)
        whole = self[origins]
        first, last = np.maximum(whole.first, edges[stretches]), np.minimum(whole.last, edges[stretches + 1] - 1)
        return Spells(self.times, whole.rows, first, last, np.where(last == whole.last, whole.status, NO_EVENT))

    def ending(self, values: Array) -> Array:
        """By time, the total of some values over the spells that end then."""
        return self._by_time(self.last + 1, values)[1:]

    def at_risk(self, values: Array) -> Array:
        """By time, the total of some values over the spells at risk. It is summed from the end, for precision."""
        changes = self.ending(values)
        if self.first.any():
            changes -= self._by_time(self.first, values)[1:]
        return from_the_end(changes)

    def weight_at_risk(self, w: Array) -> Array:
        """Likewise for weights. It is exactly 0 where no spell has any, whatever the round-off."""
        return np.maximum(self.at_risk(w), 0) * (self.at_risk(1.0 * (w > 0)) > 0)

    def over(self, by_time: Array) -> Array:
        """For each spell, the total of a value for each time, over the times at which it is at risk."""
        before = np.append(0, by_time.cumsum())
        return before[self.last + 1] - before[self.first]

    def _by_time(self, indices: Array, values: Array) -> Array:
        count = len(self.times) + 1
        return np.bincount(indices, values, count) if values.ndim == 1 else totals_by(indices, values, count=count)


def from_the_end(values: Array) -> Array:
    """Each value plus all the later ones."""
    return np.cumsum(values[::-1], axis=0)[::-1]
