"""Standardise the terms: centre each on the target's mean, and divide it by the scale on which imbalance is measured.

The scale is the SD in the target's group. If the target is the whole sample, it is the root of the arms' mean variance.
A term that has no variance there takes the whole sample's SD. A two-valued term has no Bessel correction, so a share p
has the variance p(1 − p).

`_standardise` holds these rules. It reads the columns through one of three classes with the same methods: `_Dense` for
an array, `_Sparse` for a factor's codes, and `_Measured` for rows of which only the moments are here.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from balancing.data.moments import Moments
from balancing.support import bases
from balancing.support.arrays import Array
from balancing.support.bases import Part, sum_by

T = TypeVar("T")
BLOCK = 500_000  # cells, so that each pass over a block finds it in cache


@dataclass(frozen=True)
class Scaling:
    """For each column: standardised = (raw − centre) / scale. The rest is in standardised units."""

    centre: Array
    scale: Array
    target: Array  # the target's mean: 0 but for round-off
    sd: Array  # of the whole sample, with ddof 1
    two_valued: Array
    constant: Array
    low: Array  # these three have a row for each of the layout's arms, and then for each of its parts
    high: Array
    means: Array

    @classmethod
    def joined(cls, parts: Sequence["Scaling"]) -> "Scaling":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts], axis=-1) for f in fields(cls)))

    def keep(self, columns: Array) -> "Scaling":
        return Scaling(*(getattr(self, field.name)[..., columns] for field in fields(self)))


class Layout(NamedTuple):
    """How the rows fall into arms, and how much each row counts."""

    arms: list[slice]
    s: Array | None  # the sampling weights
    target: int | None  # the target's place among the arms, or None for the whole sample
    means_only: bool  # whether the target is the last arm, whose one row holds its means
    repeats: Array | None = None  # how many rows each row counts as in a variance
    parts: Sequence[slice] = ()  # more runs of rows, whose ranges and means are wanted too


def standardise(X: Array, write: Callable[[int, Array], None], layout: Layout) -> list[Scaling]:
    """Fill X by `write`, and standardise each block of columns while it is in cache. Returns each block's scaling."""

    def work(start: int) -> Scaling:
        block = X[:, start : start + width]
        with np.errstate(all="ignore"):
            for place in range(block.shape[1]):
                write(start + place, block[:, place])
            return _standardise(_Dense(block, layout), layout)

    width = max(1, BLOCK // len(X))
    return in_threads(work, range(0, X.shape[1] or 1, width), X.size)  # without columns, there is one empty block


def in_threads(work: Callable[[int], T], starts: range, cells: int) -> list[T]:
    """work(start) for each start, in threads if there are enough cells for those to pay."""
    if cells < 8 * BLOCK:
        return list(map(work, starts))
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        return list(pool.map(work, starts))


def scaling_of_levels(raw: Part, layout: Layout) -> Scaling:
    """The scaling of a factor's terms."""
    with np.errstate(all="ignore"):
        return _standardise(_Sparse(raw, layout), layout)


def scaled_levels(raw: Part, scaling: Scaling) -> tuple[Any, Array]:
    """The table and the shift that give a factor's terms on this scaling."""
    with np.errstate(all="ignore"):
        table, centre = raw.table, scaling.centre
        # A level that nearly all rows have is written as 1 less the others, or its Gram matrix would lose digits.
        if raw.basis.values is None and (common := 1.0 * (centre > 0.9)).any():
            ones = sparse.csr_array(np.ones((table.shape[0], 1))) @ sparse.csr_array(common[None])
            table, centre = table - ones, centre - common
        table = table.copy()
        table.data /= scaling.scale[table.indices]
        return table, -centre / scaling.scale


class _Dense:
    """The columns of an array, which are changed in place. The methods take an arm by its place in the layout."""

    def __init__(self, X: Array, layout: Layout):
        self.X, self.arms, self.s = X, [*layout.arms, *layout.parts], layout.s

    def ends(self, arm: int) -> tuple[Array, Array]:
        return self.X[self.arms[arm]].min(axis=0), self.X[self.arms[arm]].max(axis=0)

    def is_two_valued(self, arms: int, least: Array, most: Array) -> Array:
        """Which columns hold only their least and their greatest value, in the first `arms` arms."""
        X = self.X[: self.arms[arms - 1].stop]
        found = ((X[:64] == least) | (X[:64] == most)).all(axis=0)
        for place in np.flatnonzero(found):
            found[place] = ((X[:, place] == least[place]) | (X[:, place] == most[place])).all()
        return found

    def mean(self, arm: int | None) -> Array:
        X, s, rows = self.X, self.s, slice(None) if arm is None else self.arms[arm]
        return X[rows].mean(axis=0) if s is None else np.einsum("i,ij->j", s[rows], X[rows]) / s[rows].sum()

    def move(self, centre: Array, unit: Array) -> None:
        self.X -= centre
        if np.any(unit != 1):
            self.X /= unit

    def sums(self, arm: int) -> tuple[Array, Array]:
        """Σ s x and Σ s x². Unlike @, einsum starts no BLAS threads beside ours."""
        block = self.X[self.arms[arm]]
        weighted = block if self.s is None else block * self.s[self.arms[arm], None]
        return weighted.sum(axis=0), np.einsum("ij,ij->j", weighted, block)

    def finish(self, scale: Array) -> None:
        self.X *= 1 / scale


class _Sparse:
    """A factor's columns, read from their entries other than 0. Rows that are alike give one entry."""

    def __init__(self, raw: Part, layout: Layout):
        self.width, self.zero = len(raw.columns), np.zeros(len(raw.columns))  # what a 0 has become
        self.arms, self.count = [], len(layout.arms)
        for rows in (*layout.arms, *layout.parts):
            basis, s = raw.basis[rows], np.broadcast_to(1.0, rows.stop - rows.start)
            s = s if layout.s is None else layout.s[rows]
            if basis.values is None:
                s = bases.totals(s, basis)
                cells, s = raw.table[np.flatnonzero(s)].tocoo(), s[s > 0]
            else:
                cells = (basis.to_sparse() @ raw.table).tocoo()
            has_zero = np.bincount(cells.col, minlength=self.width) < len(s)
            zeros = has_zero * (s.sum() - sum_by(cells.col, s[cells.row], self.width))
            self.arms.append(_Entries(cells.col, cells.data.copy(), s[cells.row], s.sum(), has_zero, zeros))

    def ends(self, arm: int) -> tuple[Array, Array]:
        entries = self.arms[arm]
        low, high = np.where(entries.has_zero, 0, np.inf), np.where(entries.has_zero, 0, -np.inf)
        np.minimum.at(low, entries.columns, entries.values)
        np.maximum.at(high, entries.columns, entries.values)
        return low, high

    def is_two_valued(self, arms: int, least: Array, most: Array) -> Array:
        found = np.ones(self.width, dtype=bool)
        for each in self.arms[:arms]:
            found &= ~each.has_zero | (least == 0) | (most == 0)
            found[each.columns[(each.values != least[each.columns]) & (each.values != most[each.columns])]] = False
        return found

    def mean(self, arm: int | None) -> Array:
        arms = range(self.count) if arm is None else [arm]
        return np.add.reduce([self.sums(each)[0] for each in arms]) / sum(self.arms[each].total for each in arms)

    def move(self, centre: Array, unit: Array) -> None:
        self.zero = -centre / unit
        for each in self.arms:
            each.values[:] = (each.values - centre[each.columns]) / unit[each.columns]

    def sums(self, arm: int) -> tuple[Array, Array]:
        each = self.arms[arm]
        first, second = (
            sum_by(each.columns, each.s * each.values**power, self.width) + each.zeros * self.zero**power
            for power in (1, 2)
        )
        return first, second

    def finish(self, scale: Array) -> None:
        pass


class _Entries(NamedTuple):
    """One arm's entries other than 0, each with its column, its value and its weight s."""

    columns: Array
    values: Array
    s: Array
    total: float  # the arm's weight
    has_zero: Array  # by column
    zeros: Array  # by column: the weight of the rows that hold 0


class _Measured:
    """Columns whose rows are in other partitions, read from each arm's moments."""

    def __init__(self, arms: Sequence[Moments]):
        self.arms = list(arms)

    def ends(self, arm: int) -> tuple[Array, Array]:
        return self.arms[arm].low, self.arms[arm].high

    def is_two_valued(self, arms: int, least: Array, most: Array) -> Array:
        return reduce(add, self.arms[:arms]).two_valued

    def mean(self, arm: int | None) -> Array:
        return (reduce(add, self.arms) if arm is None else self.arms[arm]).mean

    def move(self, centre: Array, unit: Array) -> None:
        self.arms = [replace(each, mean=(each.mean - centre) / unit, sd=each.sd / unit) for each in self.arms]

    def sums(self, arm: int) -> tuple[Array, Array]:
        each = self.arms[arm]
        return each.total * each.mean, each.total * (each.mean**2 + each.sd**2)

    def finish(self, scale: Array) -> None:
        pass


def measure(raw: Array | Part, s: Array | None) -> Moments:
    """The moments of some dense columns, or of a factor's, under the sampling weights s. Dense ones are overwritten."""
    rows = len(raw) if isinstance(raw, np.ndarray) else raw.basis.shape[0]
    layout = Layout([slice(0, rows)], s, None, False)
    X = _Dense(raw, layout) if isinstance(raw, np.ndarray) else _Sparse(raw, layout)
    with np.errstate(all="ignore"):
        low, high = X.ends(0)
        two_valued, mean = X.is_two_valued(1, low, high), np.clip(X.mean(0), low, high)
        X.move(mean, unit := _unit(high - low))
        total, squares = (rows, rows) if s is None else (float(s.sum()), float(s @ s))
        return Moments(total, squares, low, high, two_valued, mean, unit * np.sqrt(X.sums(0)[1] / total))


def scaling_from(arms: Sequence[Moments], target: int | None, means_only: bool) -> Scaling:
    """What `standardise` would find, were the arms' rows here."""
    totals, squares = np.array([(each.total, each.squared_total) for each in arms]).T
    # Each arm stands as one row, which is repeated as often as its effective size.
    layout = Layout([slice(k, k + 1) for k in range(len(arms))], totals, target, means_only, totals**2 / squares)
    with np.errstate(all="ignore"):
        return _standardise(_Measured(arms), layout)


def _unit(spans: Array) -> Array:
    """What to divide columns by before squaring them: 1, or their range if the squares would overflow or vanish."""
    return np.where((spans == 0) | ((spans > 1e-100) & (spans < 1e100)), 1.0, spans)


def _standardise(X: _Dense | _Sparse | _Measured, layout: Layout) -> Scaling:
    arms, s, target, means_only, repeats, parts = layout
    count, arms = len(arms), [*arms, *parts]
    low, high = map(np.array, zip(*map(X.ends, range(len(arms))), strict=True))
    round_off = 8 * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high))
    flat = high - low <= round_off  # by arm and column
    span = high.max(axis=0) - low.min(axis=0)
    constant = span <= round_off.max(axis=0)
    real = slice(0, count - means_only)  # the arms whose rows are data
    least, most = low[real].min(axis=0), high[real].max(axis=0)
    two_valued = X.is_two_valued(real.stop, least, most)

    centre = X.mean(target)
    if target is not None:
        centre = np.where(flat[target], low[target], centre)
    unit = _unit(np.where(constant, 1.0, span))
    X.move(centre, unit)

    # Each arm's mean and variance, and then the whole sample's.
    sums, squares = map(np.array, zip(*map(X.sums, range(len(arms))), strict=True))
    squared = None if s is None else s**2 / (1 if repeats is None else repeats)
    totals, squared_totals = (
        np.array([rows.stop - rows.start if each is None else each[rows].sum() for rows in arms])
        for each in (s, squared)
    )
    means = sums / totals[:, None]
    variances = np.where(flat, 0, np.maximum(squares / totals[:, None] - means**2, 0))
    variances *= np.where(two_valued, 1, _bessel(totals, squared_totals)[:, None])
    total = totals[real].sum()
    mean = sums[real].sum(axis=0) / total
    whole = np.where(most - least <= round_off[0], 0, np.maximum(squares[real].sum(axis=0) / total - mean**2, 0))
    bessel = _bessel(total, squared_totals[real].sum())

    variance = variances[:count].mean(axis=0) if target is None else variances[target]
    if means_only:  # a mean gives a variance only to a two-valued term
        variance = np.where(two_valued, (centre - least) * (most - centre) / unit**2, 0)
    scale = np.sqrt(np.where(variance > 0, variance, whole * np.where(two_valued, 1, bessel)))
    scale[~(scale > 0)] = 1.0
    X.finish(scale)
    return Scaling(
        centre=centre,
        scale=scale * unit,
        target=(mean if target is None else means[target]) / scale,
        sd=np.sqrt(whole * bessel) / scale,
        two_valued=two_valued,
        constant=constant,
        low=(low - centre) / unit * (1 / scale),
        high=(high - centre) / unit * (1 / scale),
        means=means / scale,
    )


def _bessel(total: Array, squared_total: Array) -> Array:
    """n / (n − 1) for the effective size n; 0 for a single row."""
    gap = 1 - squared_total / total**2
    return np.where(gap > 1e-12, np.divide(1, gap), 0)
