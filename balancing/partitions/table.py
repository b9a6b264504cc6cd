"""The balance table from sums. Its two *stages* are before and after weighting.

A KS statistic is the largest gap between two groups' distribution functions, and no pass can sort all the rows. So a
pass counts the weight in some bins, and the next cuts up only those bins in which the largest gap could still lie.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.partitions.block import Block
from balancing.partitions.cluster import Parts
from balancing.partitions.weighing import Weighed, Weigher
from balancing.reporting.groups import groups, pairs
from balancing.reporting.table import as_reported, ks_statistics, table_of
from balancing.support.arrays import Array, sort_with_order, squared
from balancing.support.rows import Ends

PRECISION = 1e-7  # of a KS statistic
BINS = 200_000  # that one pass asks about, for all terms together
CELLS = 2**16  # of the grid that tells, without a sort, which rows may lie in those bins


def balance_table(weighed: Weighed) -> pd.DataFrame:
    outline, blocks, weigher = weighed.spread.outline, weighed.spread.blocks, Parts.shared(weighed.weigher)
    stages = groups(outline, None), groups(outline, weighed.weighting)
    labels = [next((label for label, rows in outline.groups.items() if rows == each.rows), None) for each in stages[0]]
    means = np.array([[each.means for each in stage] for stage in stages])
    squares, sizes, negatives = blocks.total("variances", partial(_squares, labels, means), weigher)
    corrections = 1 - sizes
    variances = np.where(corrections[..., None] > 1e-12, squares / corrections[..., None], 0)
    # A term that is constant in a group has no variance there, whatever round-off says.
    variances *= [np.ones(means.shape[2]) if label is None else np.less(*outline.range_of(label)) for label in labels]
    # Where factors are codes, the same value may differ in its last digits between partitions.
    is_rounded = any(len(product) > 1 for product in weighed.spread.encoder.tables["data"].products)

    def largest_gaps(places: Array) -> Array:
        most = int(np.clip(BINS // len(places), 256, 8192))
        searches = {place: _Search(outline.lean_X[:, place], most, len(labels)) for place in places}
        while asked := {place: bins for place, each in searches.items() if (bins := each.asked) is not None}:
            count = partial(_count, labels, bool(negatives), is_rounded)
            for place, found in blocks.total("distributions", count, weigher, Parts.shared(asked)).items():
                searches[place].learn(*found)
        return np.transpose([each.best for each in searches.values()])

    reported = [as_reported(outline, *each) for each in zip(variances, corrections, strict=True)]
    return table_of(outline, stages, reported, ks_statistics(outline, *stages, largest_gaps=largest_gaps))


def _shares(labels: list[Hashable], block: Block, weigher: Weigher) -> list[tuple[Any, Array]]:
    """For each group, the terms and a row of weights for each stage. The label None stands for all groups together."""
    after, every = weigher.shares(block), block.own_weights / block.whole_size
    return [
        (block.lean_X, np.array([every, every]))
        if label is None
        else (block.lean_X[block.own(label)], np.array([block.own_shares(label), after[label]]))
        for label in labels
    ]


def _squares(labels: list[Hashable], means: Array, block: Block, weigher: Weigher) -> tuple[Array, Array, int]:
    """By stage and group: Σ p (x − mean)² and Σ p². Also how many weights are negative."""
    squares, (terms, shares) = np.zeros(means.shape), zip(*_shares(labels, block, weigher), strict=True)
    for stage, group in np.ndindex(means.shape[:2]):
        X, mean = terms[group], means[stage, group]
        own = sum((shares[group][stage, rows] @ each for rows, each in squared(X, mean)), 0 * mean)
        # A coded matrix's squares are sums of terms, which cancel in a constant column.
        noise = 0 if isinstance(X, np.ndarray) else 1e-12 * (X.shift - mean) ** 2 * np.abs(shares[group][stage]).sum()
        squares[stage, group] = own * (np.abs(own) >= noise)
    return squares, np.transpose([np.square(p).sum(axis=1) for p in shares]), sum(int((p < 0).sum()) for p in shares)


class _Bins(NamedTuple):
    """Closed intervals, in order and apart."""

    lefts: Array
    rights: Array


def _count(
    labels: list[Hashable], is_signed: bool, is_rounded: bool, block: Block, weigher: Weigher, asked: dict[int, _Bins]
) -> dict[int, tuple[Array, Ends]]:
    """By term: each bin's positive and any negative weight, by group and stage, and the ends of its values."""
    (terms, signed), found = zip(*_shares(labels, block, weigher), strict=True), {}
    shares = [np.array([np.maximum(p, 0), np.maximum(-p, 0)]) if is_signed else p[None] for p in signed]
    for place, (lefts, rights) in asked.items():
        weights = np.zeros((len(labels), 1 + is_signed, 2, len(lefts)))
        ends = Ends(np.full(len(lefts), np.inf), np.full(len(lefts), -np.inf))
        for group, X in enumerate(terms):
            values = np.round(X[:, place], 11) if is_rounded else X[:, place]
            if not len(near := _near(values, lefts, rights)):
                continue
            ordered, order = sort_with_order(values[near])
            first, last = ordered.searchsorted(lefts), ordered.searchsorted(rights, side="right")
            totals = np.zeros((*weights.shape[1:3], len(order) + 1))
            np.cumsum(shares[group].take(near[order], axis=-1), axis=-1, out=totals[..., 1:])
            weights[group] = totals[..., last] - totals[..., first]
            low, high = ordered.take(first, mode="clip"), ordered.take(last - 1, mode="clip")
            ends += Ends(np.where(last > first, low, np.inf), np.where(last > first, high, -np.inf))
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

    def __init__(self, shown: Array, most: int, groups: int):
        """The first cuts follow the values that the witness has `shown`."""
        self.most, self.best = most, np.zeros(2)
        knots = np.unique(shown)
        cuts = np.unique(np.interp(np.linspace(0, len(knots) - 1, most), np.arange(len(knots)), knots))
        self.asked: _Bins | None = _Bins(np.append(-np.inf, np.nextafter(cuts, np.inf)), np.append(cuts, np.inf))
        self._parents, self._before = np.zeros(len(cuts) + 1, dtype=int), np.zeros((groups, 2, 1))
        self._waiting = _Open(np.zeros(0), np.zeros(0), np.zeros((groups, 2, 0)), np.zeros((2, 0)))

    def learn(self, weights: Array, ends: Ends) -> None:
        """Take in what `_count` found in the bins that were asked about, and choose the next ones."""
        rises, falls = weights[:, 0], weights[:, 1:].sum(axis=1)
        before = np.cumsum(rises - falls, axis=-1) - (rises - falls)
        # Each bin was cut from a parent. To its left are the weight before that parent, and the parent's earlier bins.
        before += self._before[..., self._parents] - before[..., self._parents.searchsorted(self._parents)]
        bounds = np.zeros((2, len(self._parents)))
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
