"""The levels of factors and flags, and the target's rows that hold one which an arm lacks."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from balancing.data.study import Study
from balancing.errors import DataError, InfeasibleError, counted, listing, warn
from balancing.support.arrays import Array

MOST_NAMED = 50  # levels of one factor


class Level(NamedTuple):
    """`place` is that of its term, and `rows` marks the study's rows that have it."""

    name: Hashable
    place: int
    rows: Array


def levels_of(study: Study) -> Iterator[Level]:
    """Each level of a factor or a flag."""
    low, high = study.scaling.low.min(axis=0), study.scaling.high.max(axis=0)
    for place in np.flatnonzero(study.scaling.two_valued).tolist():
        term, upper = study.terms[place], study.lean_X[:, place] > (low[place] + high[place]) / 2
        if term.level is not None:
            yield Level(term.name, place, upper)
        else:  # a flag has one term for its two levels
            for ends, side in ((high, upper), (low, ~upper)):
                yield Level(f"{term.name} = {study.for_message(ends, place):g}", place, side)


def named_levels(study: Study, places: Sequence[int], most: int = 5) -> str:
    """Some levels of one factor, for a message: their count, and the first several."""
    terms = [study.terms[place] for place in places]
    names, column = listing((term.level for term in terms), most), terms[0].column
    return f"level {names} of {column!r}" if len(terms) == 1 else f"{len(terms):,} levels of {column!r} ({names})"


def trimmed(study: Study) -> Study:
    """The study without the target's rows that hold a level which a reweighted arm lacks."""
    if not study.target.has_rows:
        raise DataError("overlap='trim' leaves out rows of the target, so it needs the target as a DataFrame.")
    kept, lacking = _overlap(study, np.ones(study.size, dtype=bool))
    if not lacking:
        return replace(study, trims=True)
    if empty := _emptied(study, kept):
        columns = dict.fromkeys(study.terms[each.place].column for found in lacking.values() for each in found)
        raise InfeasibleError(
            f"overlap='trim' leaves no row of {empty[0]!r}: {_described(study, lacking)}. Leave a covariate out, or "
            "merge its levels.",
            columns,
        )
    whole, left = len(kept[study.target_rows]), np.count_nonzero(kept[study.target_rows])
    note = (
        f"The target has changed: overlap='trim' left out {whole - left:,} of its {whole:,} rows, as "
        f"{_described(study, lacking)}. Estimates describe only the other {counted(left, 'row')}."
    )
    warn(note)
    scope = f"the {left:,} of {whole:,} target rows whose levels every arm has"
    return replace(study.take(np.flatnonzero(kept)), notes=(*study.notes, note), scope=scope, trims=True)


def usable(study: Study, rows: Array) -> Array:
    """The rows of a bootstrap draw or of a fold, trimmed again if the study was: they may lack more levels."""
    return rows[_overlap(study, np.bincount(rows, minlength=study.size) > 0)[0][rows]] if study.trims else rows


def advice_to_trim(study: Study) -> str:
    """A sentence to follow another, which lists every level that an arm lacks. Empty if there is none."""
    kept, lacking = _overlap(study, np.ones(study.size, dtype=bool))
    if not lacking:
        return ""
    advice = f" In all, {_described(study, lacking)}."
    if study.target.has_rows and not _emptied(study, kept):
        rows = counted(np.count_nonzero(~kept), "row")
        advice += f" Pass overlap='trim' to leave out the target's {rows} with such a level."
    return advice


def _emptied(study: Study, kept: Array) -> list[Hashable]:
    return [group for group, rows in study.groups.items() if not kept[rows].any()]


def _overlap(study: Study, kept: Array) -> tuple[Array, dict[Hashable, list[Level]]]:
    """Which of some rows stay, and the levels that each arm lacks.

    If the arms are the target too, a row that goes may have been an arm's last in another level. So this repeats.
    """
    lacking: dict[Hashable, list[Level]] = {}
    target = study.target_rows
    while not _emptied(study, kept):
        lost = np.zeros(study.size, dtype=bool)
        for level in levels_of(study):
            held = level.rows & kept
            for arm in study.reweighted if held[target].any() else ():
                if not held[study.arms[arm]].any():
                    lacking.setdefault(arm, []).append(level)
                    lost[target] |= held[target]
        if not lost.any():
            break
        kept = kept & ~lost
    return kept, lacking


def _described(study: Study, lacking: dict[Hashable, list[Level]]) -> str:
    clauses = []
    for arm, found in lacking.items():
        factors: dict[Hashable, list[int]] = {}
        for level in (each for each in found if study.terms[each.place].level is not None):
            factors.setdefault(study.terms[level.place].column, []).append(level.place)
        flags = [each.name for each in found if study.terms[each.place].level is None]
        parts = [named_levels(study, places, MOST_NAMED) for places in factors.values()]
        clauses.append(f"arm {arm!r} lacks {', '.join([*parts, listing(flags, MOST_NAMED)] if flags else parts)}")
    return "; ".join(clauses)
