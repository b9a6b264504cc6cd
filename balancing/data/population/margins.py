"""The target's share for each of the sample's cells.

An unlisted cell gets a share of 0, or under unlisted="keep" its share of the sample. Two margins *overlap* if both give
the shares of the same rows, as sex by age and race by age both do for the ages. Published figures are rounded, so such
margins seldom agree exactly, and no weights could then match both. They are *reconciled*: moved a little, until they
agree.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from balancing.data.columns import Term
from balancing.data.convert import present
from balancing.errors import TargetError
from balancing.support.arrays import Array, divided

EXACT = 1e-6  # a gap between shares that is always rounding
MOST_ROUNDING = 0.02
ROUNDS = 1000
# For each pair of margins, by number: the groups that each chunk's rows join their cells into, as in `_groups`.
Groupings: TypeAlias = dict[tuple[int, int], list[Array | None]]


@dataclass(frozen=True, eq=False)
class Margin:
    """One margin. Each array and list has an entry for each of the sample's cells."""

    key: Hashable  # the `column` of its terms
    levels: list[Hashable]  # the `level` of each term
    listed: Array  # the target's shares, with sum 1
    is_unlisted: Array
    columns: tuple[Hashable, ...] = ()  # the frame's columns that it crosses
    cells: Sequence[tuple[Hashable, ...]] = ()  # each cell's value in each of those columns
    rounding: float = 0  # as in `Total`
    head_count: float | None = None  # the sum of its figures, if they are counts


class Overlap(NamedTuple):
    """Two margins, by number, that both give the shares of `size` groups of rows. `groups` has each cell's group."""

    margins: tuple[int, int]
    groups: tuple[Array, Array]
    size: int


@dataclass(frozen=True, eq=False)
class Margins:
    """All of a target's margins. If it `keeps` unlisted cells at their share of the sample, it is not wholly known."""

    each: tuple[Margin, ...] = ()
    overlaps: tuple[Overlap, ...] = ()
    keeps: bool = False

    @classmethod
    def of(cls, margins: list[Margin], groupings: Groupings, keeps: bool) -> Self:
        """`groupings` is the sum of what `grouped` gives for each chunk of the sample."""
        overlaps = tuple(each for each in _overlaps(margins, groupings) if _is_rounding(each, margins))
        return cls(tuple(margins), overlaps, keeps)

    @property
    def head_count(self) -> float | None:
        """The greatest of the margins' sums. A smaller one has left some people out, or was rounded."""
        return max((each.head_count for each in self.each if each.head_count), default=None)

    def unlisted(self) -> Iterator[tuple[Hashable, Hashable]]:
        """The `column` and the `level` of each term that the target omits."""
        return ((each.key, each.levels[cell]) for each in self.each for cell in np.flatnonzero(each.is_unlisted))

    def means(self, terms: Sequence[Term], in_sample: Array, others: Array) -> Array:
        """Each term's target, given its mean `in_sample`. A term that is no cell takes its entry of `others`."""
        places, means = self._places(terms), others.copy()
        pairs = list(zip(self.each, places, strict=True))
        # The unlisted cells that are kept hold their shares, and the listed cells divide the rest.
        held = [np.where(self.keeps & margin.is_unlisted & (own >= 0), in_sample[own], 0) for margin, own in pairs]
        free = [margin.listed * (1 - own.sum()) for margin, own in zip(self.each, held, strict=True)]
        _reconcile(free, held, self.overlaps)
        for own, shares in zip(places, map(np.add, free, held), strict=True):
            means[own[own >= 0]] = shares[own >= 0]
        return means

    def slopes(self, terms: Sequence[Term]) -> Any:
        """The derivative of `means`, with a row for each entry of `in_sample`. It ignores any reconciling."""
        slopes = sparse.lil_array((len(terms), len(terms)))
        for margin, own in zip(self.each, self._places(terms), strict=True):
            held = own[margin.is_unlisted & (own >= 0)]
            slopes[np.ix_(held, own[own >= 0])] = -margin.listed[own >= 0]
            slopes[held, held] = 1
        return slopes.tocsr()

    def _places(self, terms: Sequence[Term]) -> list[Array]:
        """By margin: each level's term, or −1."""
        known = {(term.column, term.level): place for place, term in enumerate(terms) if term.level is not None}
        return [np.array([known.get((margin.key, level), -1) for level in margin.levels]) for margin in self.each]


def grouped(margins: list[Margin], codes: list[Array], keeps: bool) -> Groupings:
    """Join the cells of each two margins into groups, by one chunk's rows. `codes` has each row's cell in each margin.

    Cells of the two margins that share a row are joined into a group, so a group has the same rows in both. Thus states
    overlap regions, and the groups are the regions.
    """
    is_live = [(margin.listed > 0) | (keeps & margin.is_unlisted) for margin in margins]
    lacking = [live[own] for live, own in zip(is_live, codes, strict=True) if not live.all()]
    if lacking:
        rows = np.logical_and.reduce(lacking)
        codes = [own[rows] for own in codes]
    if not len(codes[0]):
        return {}
    tables = (place for place, margin in enumerate(margins) if margin.columns)
    # Sorted by their contents, so that the order in which the user gave them changes nothing.
    order = sorted(tables, key=lambda place: (-len(margins[place].levels), sorted(map(str, margins[place].columns))))
    return {
        (a, b): [_groups((codes[a], codes[b]), (margins[a].listed > 0, margins[b].listed > 0))]
        for a, b in itertools.combinations(order, 2)
    }


def _groups(codes: tuple[Array, Array], is_listed: tuple[Array, Array]) -> Array | None:
    """The group of each cell of the first margin, and then of the second.

    None if all cells with a share are in one group, so that the margins do not overlap. The first rows usually show
    that.
    """
    (a, b), (first, second) = codes, map(len, is_listed)
    head = slice(50 * (first + second))
    if present(b[head][a[head] == a[0]], second)[is_listed[1]].all():
        return None
    for rows in head, slice(None):
        groups = _components(a[rows], np.add(b[rows], first, dtype=np.int32), first + second)
        if not np.ptp(groups[np.concatenate(is_listed)]):
            return None
    return groups


def _components(starts: Array, ends: Array, size: int) -> Array:
    """A number for each of `size` cells, which is the same for cells that some links join."""
    from scipy.sparse.csgraph import connected_components

    links = sparse.csr_array((np.ones(len(starts), dtype=bool), (starts, ends)), (size, size))
    return connected_components(links, directed=False)[1]


def _overlaps(margins: list[Margin], groupings: Groupings) -> Iterator[Overlap]:
    """Each pair of margins that overlap. Cells that any chunk joins are in one group."""
    for (a, b), by_chunk in groupings.items():
        found = [groups for groups in by_chunk if groups is not None]
        if len(found) < len(by_chunk):
            continue
        size = len(found[0])
        # Each cell is linked to the first cell of its group.
        firsts = [np.unique(groups, return_index=True)[1][groups] for groups in found]
        groups = _components(np.tile(np.arange(size), len(found)), np.concatenate(firsts), size)
        if np.ptp(groups[np.append(margins[a].listed, margins[b].listed) > 0]):
            first, second = np.split(groups, [len(margins[a].levels)])
            yield Overlap((a, b), (first, second), groups.max() + 1)


def _is_rounding(overlap: Overlap, margins: list[Margin]) -> bool:
    """Whether rounding explains how two margins differ. If not, and they name the same column, this raises."""
    pair, totals, allowed = [margins[place] for place in overlap.margins], [], np.full(overlap.size, EXACT)
    for margin, groups in zip(pair, overlap.groups, strict=True):
        share = np.bincount(groups, margin.listed, overlap.size)
        totals.append(share)
        cells = np.bincount(groups, ~margin.is_unlisted, overlap.size)
        allowed += margin.rounding / 2 * ((1 - share) * cells + share * (cells.sum() - cells))
    excess = np.abs(totals[0] - totals[1]) - np.minimum(allowed, MOST_ROUNDING)
    if excess.max() <= 0:
        return True
    if set(pair[0].columns) & set(pair[1].columns):
        raise _refuse_disagreement(overlap, margins, totals, int(excess.argmax()))
    return False  # a method with a tolerance may still serve both


def _refuse_disagreement(overlap: Overlap, margins: list[Margin], totals: list[Array], worst: int) -> TargetError:
    """The worst group is named by the values that all its cells share."""
    pair, alike = [margins[place] for place in overlap.margins], dict[Hashable, Hashable]()
    for margin, groups in zip(pair, overlap.groups, strict=True):
        by_column = zip(*itertools.compress(margin.cells, groups == worst), strict=True)
        alike |= {name: own[0] for name, own in zip(margin.columns, by_column, strict=False) if len(set(own)) == 1}
    first, second = (f"{100 * each[worst]:.6g}%" for each in totals)
    return TargetError(
        f"The target's margins {pair[0].key!r} and {pair[1].key!r} disagree beyond rounding: they give the rows with "
        f"{' and '.join(f'{name!r} = {level!r}' for name, level in alike.items())} the shares {first} and {second}. "
        "Take both from one source, or leave one out.",
        [margins[place].key for place in sorted(overlap.margins)],
    )


def _reconcile(free: list[Array], held: list[Array], overlaps: Sequence[Overlap]) -> None:
    """Scale the `free` shares in place until the margins agree. The `held` shares stay.

    Each pair of margins meets at the geometric mean of their groups' shares, which is the nearest in entropy.
    """
    for _ in range(ROUNDS):
        worst = 0.0
        for places, groups, count in overlaps:
            sides = list(zip(places, groups, strict=True))
            moving, fixed = (np.array([np.bincount(own, part[k], count) for k, own in sides]) for part in (free, held))
            worst = max(worst, np.ptp(moving + fixed, axis=0).max())
            common = np.sqrt(np.prod(moving + fixed, axis=0))
            for (place, own), total, room in zip(sides, moving, common / common.sum() - fixed, strict=True):
                free[place] *= divided(np.maximum(room, 0), total)[own]
        if worst < 1e-13:
            return
