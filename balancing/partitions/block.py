"""A block is a partition as a `Study`: the witness's rows and the partition's *own*, on the whole study's scale."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.frame import Found
from balancing.data.moments import Moments
from balancing.data.sample import slices
from balancing.partitions.marks import Mark
from balancing.support.arrays import Array, frozen
from balancing.support.bases import Codes

T = TypeVar("T")


@dataclass(frozen=True, eq=False, kw_only=True)
class Block(Study):
    """Each group begins with the rows that it has `borrowed` from the witness, which count in no sum.

    Attributes:
        counts: Each group's rows in the whole study.
        totals: Each group's sampling weight in the whole study, where the mean over all rows is 1.
        index: The partition's index.
        places: The positions in the partition of the rows that are in use, or None if all are.
        mark: The partition's, if the workers keep this block.
    """

    borrowed: Mapping[Hashable, int]
    counts: Mapping[Hashable, int]
    totals: Mapping[Hashable, float]
    index: pd.Index
    places: Array | None
    mark: Mark | None = None
    memory: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def whole_size(self) -> int:
        return sum(self.counts.values())

    def own(self, group: Hashable) -> slice:
        return slice(self.groups[group].start + self.borrowed[group], self.groups[group].stop)

    @property
    def targets(self) -> list[Hashable]:
        """The groups that describe the target."""
        return list(self.groups) if self.target.group is None else [self.target.group]

    def own_shares(self, group: Hashable, among: list[Hashable] | None = None) -> Array:
        """Each own row's share of its group's sampling weight in the whole study, or of that of the groups `among`."""
        rows, total = self.own(group), sum(self.totals[each] for each in among or [group])
        return np.full(rows.stop - rows.start, 1 / total) if self.weights is None else self.weights[rows] / total

    def base(self, rows: slice = slice(None)) -> Array:
        """The sampling weights. Their mean in the whole study is 1: in the group if `rows` are one, else overall."""
        if self.weights is None:
            return super().base(rows)
        means = (self.totals[group] / self.counts[group] for group, span in self.groups.items() if span == rows)
        return self.weights[rows] / next(means, 1.0)

    def share_of(self, group: Hashable) -> float:
        return self.totals[group] / self.whole_size

    @property
    def is_own(self) -> Array:
        found = np.zeros(self.size, dtype=bool)
        for group in self.groups:
            found[self.own(group)] = True
        return found

    @property
    def own_weights(self) -> Array:
        """The sampling weights, with 0 for the witness's rows."""
        return self.is_own * (1.0 if self.weights is None else self.weights)

    def positions_of(self, arm: Hashable) -> Array:
        """The positions in the partition of an arm's own rows."""
        ahead = sum(count for group, count in self.borrowed.items() if not self.target.known or group in self.arms)
        own = self.positions[self.own(arm)] - ahead
        return own if self.places is None else self.places[own]

    def found(self, arm: Hashable, chosen: Array) -> Found:
        """Some of an arm's own rows, as a message names them."""
        return Found.among(self.index, self.positions_of(arm)[chosen])

    def picked(self, chosen: Mapping[Hashable, Array]) -> Self:
        """A block of some rows of each group, by their places in the group. A row may be repeated."""
        rows = np.concatenate([span.start + chosen[group] for group, span in self.groups.items()])
        design = self.lean_design[rows]
        return replace(
            self,
            positions=self.positions[rows],
            groups=slices(list(self.groups), np.array([len(chosen[group]) for group in self.groups]), None),
            weights=None if self.weights is None else self.weights[rows],
            lean_design=frozen(np.asfortranarray(design)) if self.levels is None else design,
            levels=None if self.levels is None else self.levels[rows],
        )

    def remember(self, key: str, make: Callable[[], T]) -> T:
        """Keep what a problem has read off these rows, for the next pass. Only the latest few are kept.

        It holds views of the rows, which a pickle would copy. So a block that moves forgets it, and makes it anew.
        """
        if (found := self.memory.get(key)) is None:
            for old in list(self.memory)[: -len(self.groups)]:
                self.memory.pop(old, None)
            self.memory[key] = found = make()
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"memory": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.levels is None:
            frozen(self.lean_design)

    def __sizeof__(self) -> int:
        """Dask goes by this when it moves blocks to disk."""
        design = self.lean_design
        arrays = [design] if self.levels is None else [part.basis for part in design.parts]
        return _bytes_of(*arrays, self.positions, self.weights, self.places, self.index, self.frame)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outline(Block):
    """The client's stand-in for the whole study, in tables and messages.

    Its counts and moments are the whole study's. Its rows are only the witness's, which are not a fair sample.
    """

    moments: Mapping[Hashable, Moments]  # in the units of X

    def count(self, group: Hashable) -> int:
        return self.counts[group]


def _bytes_of(*values: Any) -> int:
    total = 0
    for each in values:
        if isinstance(each, Codes):
            total += _bytes_of(each.codes, each.values)
        elif isinstance(each, pd.DataFrame):
            total += int(each.memory_usage().sum())
        else:
            total += getattr(each, "nbytes", 0)
    return total


def made_up_weights(count: int) -> Array:
    """Sampling weights for the witness's rows of a group. They differ, and each pair has mean 1."""
    gaps = 0.2 + 0.6 * (np.arange(1, count // 2 + 1) * 0.618034 % 1)
    return np.append(np.column_stack([1 - gaps, 1 + gaps]), [1.0] * (count % 2))
