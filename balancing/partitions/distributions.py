"""Kolmogorov and Smirnov's statistics, before and after weighting, without a sort of all the rows.

Each is the largest gap between two groups' distribution functions. A pass counts the weight in some bins, and the next
cuts up only those bins in which the largest gap could still lie.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from balancing.partitions.array import Partitioned
from balancing.reporting.groups import Group, pairs
from balancing.reporting.table import largest_gaps
from balancing.support.arrays import Array, padded, sort_with_order
from balancing.support.rows import Ends, sum_rows

PRECISION = 1e-7  # of a statistic
BINS = 200_000  # that one pass asks about, for all terms together
CELLS = 2**16  # of the grid that tells, without a sort, which rows may lie in those bins


@largest_gaps.register
def _largest_gaps(X: Partitioned, stages: Sequence[list[Group]], places: Array, ends: Array) -> Array:
    most, count = int(np.clip(BINS // len(places), 256, 8192)), len(stages[0])
    shares = [[padded(stage[group].p, stage[group].rows, len(X)) for stage in stages] for group in range(count)]
    is_signed = any(group.p.min() < 0 for stage in stages for group in stage)
    # The terms are standardised, so the first cuts lie closest together near 0.
    knots = {place: np.append(ends[:, place], np.arange(-3, 4).clip(*ends[:, place])) for place in places}
    searches = {place: _Search(knots[place], most, count, len(stages)) for place in places}
    while asked := {place: each.asked for place, each in searches.items() if each.asked is not None}:
        for place, found in sum_rows(_distributions, X, shares, is_signed=is_signed, asked=asked).items():
            searches[place].learn(*found)
    return np.transpose([each.best for each in searches.values()])


class _Bins(NamedTuple):
    """Closed intervals, in order and apart."""

    lefts: Array
    rights: Array


def _distributions(
    X: Any, signed: list[Any], is_signed: bool, asked: dict[int, _Bins]
) -> dict[int, tuple[Array, Ends]]:
    """By term: each bin's positive and any negative weight, by group and stage, and the ends of its values."""
    held = [group for group, own in enumerate(signed) if np.any(own)]  # a chunk has the rows of one arm
    p, found = np.array([signed[group] for group in held]).reshape(len(held), len(signed[0]), len(X)), {}
    shares = np.stack([np.maximum(p, 0), np.maximum(-p, 0)], axis=1) if is_signed else p[:, None]
    for place, (lefts, rights) in asked.items():
        weights = np.zeros((len(signed), *shares.shape[1:3], len(lefts)))
        ends = Ends(np.full(len(lefts), np.inf), np.full(len(lefts), -np.inf))
        values = X[:, place]
        near = _near(values, lefts, rights)
        if len(near):
            ordered, order = sort_with_order(values[near])
            first, last = ordered.searchsorted(lefts), ordered.searchsorted(rights, side="right")
            totals = np.zeros((*shares.shape[:3], len(order) + 1))
            np.cumsum(shares.take(near[order], axis=-1), axis=-1, out=totals[..., 1:])
            weights[held] = totals[..., last] - totals[..., first]
            low, high = ordered.take(first, mode="clip"), ordered.take(last - 1, mode="clip")
            ends = Ends(np.where(last > first, low, np.inf), np.where(last > first, high, -np.inf))
        found[place] = weights, ends
    return found


def _near(values: Array, lefts: Array, rights: Array) -> Array:
    """The places of all the values that are in some bin, and of a few more."""
    if not 0 < (width := rights[-1] - lefts[0]) < np.inf:
        return np.arange(len(values))

    def cell(x: Array) -> Array:
        return np.clip((x - lefts[0]) / width * CELLS + 1, 0, CELLS + 2).astype(np.int32)

    edges = np.bincount(cell(lefts), minlength=CELLS + 4) - np.bincount(cell(rights) + 1, minlength=CELLS + 4)
    return np.flatnonzero((np.cumsum(edges) > 0)[cell(values)])


@dataclass
class _Open:
    """Bins in which a gap may exceed the best so far. The last axis of each array runs over the bins."""

    low: Array
    high: Array
    before: Array  # by group and stage, the weight to the left of the bin
    bounds: Array  # by stage, the most that a gap within the bin can be

    def take(self, chosen: Array) -> "_Open":
        return _Open(*(each[..., chosen] for each in vars(self).values()))

    def __add__(self, other: "_Open") -> "_Open":
        both = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Open(*(np.concatenate(pair, axis=-1) for pair in both))


class _Search:
    """The search for one term's largest gaps. Within a bin a gap grows by at most the bin's weight, so few stay open.

    `asked` has about `most` bins for the next pass, and is None at the end. `best` has each stage's largest gap so far.
    """

    def __init__(self, knots: Array, most: int, groups: int, stages: int):
        """The first cuts are evenly spaced between each two `knots`."""
        self.most, self.best = most, np.zeros(stages)
        knots = np.unique(knots)
        cuts = np.unique(np.interp(np.linspace(0, len(knots) - 1, most), np.arange(len(knots)), knots))
        self.asked: _Bins | None = _Bins(np.append(-np.inf, np.nextafter(cuts, np.inf)), np.append(cuts, np.inf))
        self._parents, self._before = np.zeros(len(cuts) + 1, dtype=int), np.zeros((groups, stages, 1))
        self._waiting = _Open(np.zeros(0), np.zeros(0), np.zeros((groups, stages, 0)), np.zeros((stages, 0)))

    def learn(self, weights: Array, ends: Ends) -> None:
        """Take in what `_distributions` found in the bins that were asked about, and choose the next ones."""
        rises, falls = weights[:, 0], weights[:, 1:].sum(axis=1)
        before = np.cumsum(rises - falls, axis=-1) - (rises - falls)
        # Each bin was cut from a parent. To its left are the weight before that parent, and the parent's earlier bins.
        before += self._before[..., self._parents] - before[..., self._parents.searchsorted(self._parents)]
        bounds = np.zeros((len(self.best), len(self._parents)))
        for a, b in pairs(len(weights)):
            gap, up, down = before[a] - before[b], rises[a] + falls[b], falls[a] + rises[b]
            self.best = np.maximum(self.best, np.abs(gap + up - down).max(axis=1))
            bounds = np.maximum(bounds, np.maximum(gap + up, down - gap))
        every = self._waiting + _Open(ends.low, ends.high, before, bounds).take(ends.low < ends.high)
        excess = (every.bounds - self.best[:, None]).max(axis=0)
        ranked = np.argsort(-excess)[: np.count_nonzero(excess > PRECISION)]
        chosen, self._waiting = ranked[: self.most // 3], every.take(ranked[self.most // 3 :])
        self._ask(every.take(chosen[np.argsort(every.low[chosen])]))

    def _ask(self, bins: _Open) -> None:
        """Cut each bin evenly. Its least value has a bin to itself, so that ties come to an end."""
        if not len(bins.low):
            self.asked = None
            return
        rights = np.linspace(bins.low, bins.high, self.most // len(bins.low), axis=1)
        lefts = np.column_stack([bins.low, np.nextafter(rights[:, :-1], np.inf)])
        is_real = lefts <= rights
        self.asked = _Bins(lefts[is_real], rights[is_real])
        self._parents, self._before = np.nonzero(is_real)[0], bins.before
