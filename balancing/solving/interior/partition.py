"""Deal a programme's rows into parts. A part's rows hold the same expressions, and are few enough for the cache."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from balancing.solving.interior.programme import Key, Programme, RowConstraint, RowExpr, RowIndex, RowTotal
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import Array, Lean, as_slice

MOST_ROWS = 20_000
MOST_PATTERNS = 100  # sets of rows with different expressions. Each slows a step as much as a few thousand rows do


class ProgrammePart(NamedTuple):
    """Some rows of the vectors of one dimension, with the programme's cost, constraints and totals on those rows."""

    dimension: int
    rows: slice | Array  # in those vectors
    size: int
    cost: RowExpr
    constraints: dict[int, RowConstraint]  # by their numbers in the programme
    positions: dict[int, slice | Array]  # by constraint: where these rows are among all of that constraint's
    totals: list[RowTotal]
    wholes: list[RowTotal]  # what each of `totals` was taken from


def partition(programme: Programme) -> Iterator[ProgrammePart]:
    costs, constraints, totals = programme.costs, programme.constraints, _with_subtotals_joined(programme.totals)
    every = [*costs, *(constraint.expr for constraint in constraints), *(total.expr for total in totals)]
    indices = {id(each.index): each.index for each in every if each.index}
    # Each part adds a whole Gram matrix to the sums. With codes, adding it costs more than making it, so use few parts.
    most = max([MOST_ROWS, *(len(each.columns) ** 2 // 4 for each in totals if isinstance(each.matrix, Lean))])
    for dimension in dict.fromkeys(index.dimension for index in indices.values()):
        inverses = {name: inverse(index) for name, index in indices.items() if index.dimension == dimension}
        for rows in _alike(dimension, [each for each in inverses.values() if each is not None], most):
            # `at` has these rows' positions in each index that holds them, by the index's id.
            found = {name: rows if each is None else each[rows] for name, each in inverses.items()}
            at = {name: as_slice(each) for name, each in found.items() if each[0] >= 0}
            cost = sum((each.take(at[id(each.index)]) for each in costs if id(each.index) in at), RowExpr())
            positions = {
                n: at[id(constraint.expr.index)]
                for n, constraint in enumerate(constraints)
                if id(constraint.expr.index) in at
            }
            here = {
                n: RowConstraint(constraints[n].expr.take(chosen), constraints[n].kind)
                for n, chosen in positions.items()
            }
            wholes = [each for each in totals if id(each.expr.index) in at]
            shares = [each.take(at[id(each.expr.index)]) for each in wholes]
            yield ProgrammePart(dimension, as_slice(rows), len(rows), cost, here, positions, shares, wholes)


def inverse(index: RowIndex) -> Array | None:
    """For each row, its position in an index, or −1. None if the index has all the rows, in order."""
    if len(index.members) == index.dimension and np.all(index.members[1:] > index.members[:-1]):
        return None
    positions = np.full(index.dimension, -1)
    positions[index.members] = np.arange(len(index.members))
    return positions


def _alike(dimension: int, inverses: list[Array], most: int) -> Iterator[Array]:
    """Sets of at most `most` rows. Each index holds all the rows of a set, or none."""
    groups = [np.arange(dimension)]
    for positions in inverses:
        halves = (group[(positions[group] >= 0) == is_in] for group in groups for is_in in (True, False))
        groups = [half for half in halves if len(half)]
        if len(groups) > MOST_PATTERNS:
            raise Unrecognised(f"it treats more than {MOST_PATTERNS} sets of rows differently")
    for group in groups:
        yield from np.array_split(group, -(-len(group) // most))


def _with_subtotals_joined(totals: list[RowTotal]) -> list[RowTotal]:
    """The totals, with those over a few rows, such as each region's, joined into a matrix over all rows.

    Otherwise each region's rows would need a part of their own.
    """
    kept = []
    joined: dict[tuple[int, Key], list[tuple[Array, Array, Array]]] = {}
    for total in totals:
        expr = total.expr
        assert expr.index
        is_narrow = len(total.columns) == 1 or 8 * len(expr.index.members) < expr.index.dimension
        is_narrow &= not isinstance(total.matrix, Lean | None)
        if expr.terms or not is_narrow or len(expr.index.members) == expr.index.dimension:
            kept.append(total)
            continue
        cells = sparse.coo_array(total.matrix)
        for key, values in expr.coefficients.items():
            entries = cells.data * np.broadcast_to(values, len(expr.index.members))[cells.row]
            found = entries, expr.index.members[cells.row], total.columns[cells.col]
            joined.setdefault((expr.index.dimension, key), []).append(found)
    for (dimension, key), parts in joined.items():
        entries, indices, numbers = map(np.concatenate, zip(*parts, strict=True))
        columns, numbers = np.unique(numbers, return_inverse=True)
        matrix = sparse.csr_array((entries, (indices, numbers)), (dimension, len(columns)))
        kept.append(RowTotal(RowExpr(RowIndex(dimension, np.arange(dimension)), {key: 1.0}), columns, matrix))
    return kept
