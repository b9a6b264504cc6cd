"""Find the levels that the target has and an arm lacks, and trim the target's rows that hold them.

No weights can balance such a level. Here each of a flag's two values counts as a level too.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from balancing.data.overriding import overridable
from balancing.data.study import Study
from balancing.errors import InfeasibleError, counted, listing, warn
from balancing.support.arrays import Array, as_floats

MOST_NAMED = 50  # levels of one factor


class Level(NamedTuple):
    name: Hashable
    place: int  # of its term
    value: float  # of that term, in the user's units


class Levels:
    """Numbers every level of a study's factors and flags. `places` has each level's term.

    A flag's two levels share one term. The terms are standardised, so a level's term is not 0 or 1: it is `_own` in the
    rows that have the level, and `_other` in the rest.
    """

    def __init__(self, study: Study):
        self._study, two_valued = study, np.flatnonzero(study.scaling.two_valued)
        is_flag = np.array([study.terms[place].level is None for place in two_valued], dtype=bool)
        self.places = np.repeat(two_valued, 1 + is_flag)
        is_lower = np.diff(self.places, prepend=-1) == 0
        low, high = study.scaling.low.min(axis=0)[self.places], study.scaling.high.max(axis=0)[self.places]
        self._own, self._other = np.where(is_lower, low, high), np.where(is_lower, high, low)

    def __getitem__(self, level: int) -> Level:
        study, place = self._study, self.places[level]
        term, value = study.terms[place], study.for_message(np.full(len(study.terms), self._own[level]), place)
        return Level(f"{term.name} = {value:g}" if term.level is None else term.name, place, value)

    def totals(self, values: Array, rows: slice) -> Array:
        """For each level, the sum of `values` over the rows that have it. There is a value for each of `rows`."""
        if not len(self.places):
            return np.zeros(0)
        values = as_floats(values)
        totals = (values @ self._study.lean_X[rows])[self.places]
        return (totals - values.sum() * self._other) / (self._own - self._other)

    def are_held(self, chosen: Array, rows: slice) -> Array:
        """For each level, whether any chosen row has it. `chosen` is a mask over `rows`."""
        return self.totals(chosen, rows) > 0.5

    def rows_with(self, levels: Any) -> Array:
        """Which of the study's rows have any of some levels."""
        slopes = 1 / (self._own - self._other)[levels]
        by_term = np.bincount(self.places[levels], slopes, len(self._study.terms))
        return self._study.lean_X @ by_term - slopes @ self._other[levels] > 0.5


def named_levels(study: Study, places: Sequence[int], most: int = 5) -> str:
    """Some levels of one factor, for a message: their count, and the first several."""
    terms = [study.terms[place] for place in places]
    names, column = listing((term.level for term in terms), most), terms[0].column
    return f"level {names} of {column!r}" if len(terms) == 1 else f"{len(terms):,} levels of {column!r} ({names})"


@overridable
def trimmed(study: Study) -> Study:
    """The study without the target's rows that hold a level which a reweighted arm lacks."""
    study.target.need_rows("overlap='trim' leaves out rows of the target, so it needs the target as a DataFrame.")
    kept, causes, lost = np.zeros(study.size, dtype=bool), list[str](), []
    for place, rows in enumerate(_by_subgroup(study, np.ones(study.size, dtype=bool))):
        own, lacking = _overlap(study, rows)
        cause = _described(study, lacking) + (f" where {study.subgroups.name(place)}" if study.subgroups else "")
        if empty := _emptied(study, own):
            columns = dict.fromkeys(study.terms[each.place].column for found in lacking.values() for each in found)
            advice = "Leave a covariate out, or merge its levels."
            raise InfeasibleError(f"overlap='trim' leaves no row of {empty[0]!r}: {cause}. {advice}", columns)
        kept, causes = kept | own, causes + [cause] * bool(lacking)
        lost += [(place, study.terms[each.place].name, each.value) for found in lacking.values() for each in found]
    if not causes:
        return replace(study, trims=True)
    whole, left = len(kept[study.target_rows]), np.count_nonzero(kept[study.target_rows])
    note = (
        f"The target has changed: overlap='trim' left out {whole - left:,} of its {whole:,} rows, as "
        f"{'; '.join(causes)}. Estimates describe only the other {counted(left, 'row')}."
    )
    warn(note)
    scope = f"the {left:,} of {whole:,} target rows whose levels every arm has"
    if (people := study.target.head_count) is not None:
        people *= float(study.shares(study.target_rows) @ kept[study.target_rows])
        study = replace(study, target=replace(study.target, head_count=people))
    rest = study.take(np.flatnonzero(kept))
    return replace(rest, notes=(*study.notes, note), scope=scope, trims=True, lost_levels=tuple(lost))


def usable(study: Study, rows: Array) -> Array:
    """The rows of a bootstrap draw or of a fold, trimmed again if the study was: they may lack more levels."""
    if not study.trims:
        return rows
    parts = _by_subgroup(study, np.bincount(rows, minlength=study.size) > 0)
    return rows[reduce(np.logical_or, (_overlap(study, each)[0] for each in parts))[rows]]


def _by_subgroup(study: Study, chosen: Array) -> Iterator[Array]:
    """A mask of the chosen rows in each subgroup, or the mask itself if there are no subgroups."""
    if (subgroups := study.subgroups) is None:
        return iter([chosen])
    return (chosen & (subgroups.codes == k) for k in range(len(subgroups.cells)))


def advice_to_trim(study: Study) -> str:
    """Sentences to end an error message with, which list every level that an arm lacks. Empty if none does."""
    kept, lacking = _overlap(study, np.ones_like(study.positions, dtype=bool))
    if not lacking:
        return ""
    advice = f" In all, {_described(study, lacking)}."
    if study.target.has_rows and not _emptied(study, kept):
        rows = counted(np.count_nonzero(~kept), "row")
        advice += f" Pass overlap='trim' to leave out the target's {rows} with such a level."
    return advice


def _emptied(study: Study, kept: Array) -> list[Hashable]:
    """The groups that have no kept row."""
    return [group for group, rows in {**study.groups, **study.arms}.items() if not kept[rows].any()]


def _overlap(study: Study, kept: Array) -> tuple[Array, dict[Hashable, list[Level]]]:
    """Trim the rows that `kept` marks. Returns a mask of those that stay, and the levels that each arm lacks.

    If the arms are the target too, a row that goes may have been its arm's last with some other level. So the trimming
    repeats until nothing changes.
    """
    lacking: dict[Hashable, list[Level]] = {}
    target, levels = study.target_rows, Levels(study)
    while not _emptied(study, kept):
        is_wanted, lost = levels.are_held(kept[target], target), []
        for arm in study.reweighted:
            rows = study.arms[arm]
            if found := np.flatnonzero(is_wanted & ~levels.are_held(kept[rows], rows)).tolist():
                lacking.setdefault(arm, []).extend(levels[each] for each in found)
                lost += found
        if not lost:
            break
        kept = kept.copy()
        kept[target] &= ~levels.rows_with(lost)[target]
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
