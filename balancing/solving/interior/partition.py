"""Deal a programme's rows into parts. A part's rows hold the same expressions, and are few enough for the cache."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from balancing.solving.interior.programme import Key, Place, Programme, Rows, Side, Total
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import Array, Lean, as_slice

MOST_ROWS = 20_000
MOST_PATTERNS = 100  # sets of rows with different expressions. Each slows a step as much as a few thousand rows do


class Part(NamedTuple):
    """Some rows of one frame, with the programme's cost, sides and totals cut down to those rows."""

    frame: int
    rows: slice | Array  # in the frame
    size: int
    cost: Rows
    sides: dict[int, Side]  # by their numbers in the programme
    positions: dict[int, slice | Array]  # by side: where these rows are among all of that side's
    totals: list[Total]
    wholes: list[Total]  # what each of `totals` was cut from


def partition(programme: Programme) -> Iterator[Part]:
    costs, sides, totals = programme.costs, programme.sides, _with_subtotals_joined(programme.totals)
    every = [*costs, *(side.rows for side in sides), *(total.rows for total in totals)]
    places = {id(rows.place): rows.place for rows in every if rows.place}
    # Each part adds a whole Gram matrix to the sums. With codes, adding it costs more than making it, so use few parts.
    most = max([MOST_ROWS, *(len(each.columns) ** 2 // 4 for each in totals if isinstance(each.matrix, Lean))])
    for frame in dict.fromkeys(place.frame for place in places.values()):
        inverses = {name: inverse(place) for name, place in places.items() if place.frame == frame}
        for rows in _alike(frame, [each for each in inverses.values() if each is not None], most):
            # `at` has these rows' positions in each place that holds them, by the place's id.
            found = {name: rows if each is None else each[rows] for name, each in inverses.items()}
            at = {name: as_slice(each) for name, each in found.items() if each[0] >= 0}
            cost = sum((each.take(at[id(each.place)]) for each in costs if id(each.place) in at), Rows())
            positions = {n: at[id(side.rows.place)] for n, side in enumerate(sides) if id(side.rows.place) in at}
            here = {n: Side(sides[n].rows.take(chosen), sides[n].kind) for n, chosen in positions.items()}
            wholes = [each for each in totals if id(each.rows.place) in at]
            shares = [each.take(at[id(each.rows.place)]) for each in wholes]
            yield Part(frame, as_slice(rows), len(rows), cost, here, positions, shares, wholes)


def inverse(place: Place) -> Array | None:
    """For each row of the frame, its position in a place, or −1. None if the place is the whole frame, in order."""
    if len(place.members) == place.frame and np.all(place.members[1:] > place.members[:-1]):
        return None
    positions = np.full(place.frame, -1)
    positions[place.members] = np.arange(len(place.members))
    return positions


def _alike(frame: int, inverses: list[Array], most: int) -> Iterator[Array]:
    """Sets of at most `most` rows. Each place holds all the rows of a set, or none."""
    groups = [np.arange(frame)]
    for positions in inverses:
        halves = (group[(positions[group] >= 0) == is_in] for group in groups for is_in in (True, False))
        groups = [half for half in halves if len(half)]
        if len(groups) > MOST_PATTERNS:
            raise Unrecognised(f"it treats more than {MOST_PATTERNS} sets of rows differently")
    for group in groups:
        yield from np.array_split(group, -(-len(group) // most))


def _with_subtotals_joined(totals: list[Total]) -> list[Total]:
    """The totals, with those over a few rows, such as each region's, joined into a matrix over all rows.

    Otherwise each region's rows would need a part of their own.
    """
    kept = []
    joined: dict[tuple[int, Key], list[tuple[Array, Array, Array]]] = {}
    for total in totals:
        rows = total.rows
        assert rows.place
        is_narrow = len(total.columns) == 1 or 8 * len(rows.place.members) < rows.place.frame
        is_narrow &= not isinstance(total.matrix, Lean | None)
        if rows.terms or not is_narrow or len(rows.place.members) == rows.place.frame:
            kept.append(total)
            continue
        cells = sparse.coo_array(total.matrix)
        for key, values in rows.coefficients.items():
            entries = cells.data * np.broadcast_to(values, len(rows.place.members))[cells.row]
            found = entries, rows.place.members[cells.row], total.columns[cells.col]
            joined.setdefault((rows.place.frame, key), []).append(found)
    for (frame, key), parts in joined.items():
        entries, places, numbers = map(np.concatenate, zip(*parts, strict=True))
        columns, numbers = np.unique(numbers, return_inverse=True)
        matrix = sparse.csr_array((entries, (places, numbers)), (frame, len(columns)))
        kept.append(Total(Rows(Place(frame, np.arange(frame)), {key: 1.0}), columns, matrix))
    return kept
