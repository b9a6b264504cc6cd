"""One margin: the sample's cells in a column or in several crossed ones, and the target's figure for each."""

import operator
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from balancing.data.columns import crossed, recoded
from balancing.data.encoder import ColumnEncoder
from balancing.data.formula import Source
from balancing.data.population.figures import SLACK, Figure, read_figures
from balancing.data.population.spelling import Spelling, loosely
from balancing.data.profile import Profile
from balancing.data.recipes import Encoded
from balancing.data.text import folded, is_blank, plain
from balancing.errors import DataError, TargetError, listing, nearest
from balancing.support.arrays import Array

TOTALS = {"total", "totals", "all", "sum", "overall"}


@dataclass(frozen=True, eq=False)
class Cells:
    """The sample's cells in one margin. `parts` has each cell's code in each column."""

    key: Hashable
    sources: tuple[Source, ...]
    columns: list[ColumnEncoder]
    parts: list[tuple[int, ...]]

    @classmethod
    def of(
        cls, key: Hashable, sources: tuple[Source, ...], fitted: Mapping[Source, ColumnEncoder], profile: Profile
    ) -> Self:
        """The cells that have rows, in the order of their levels."""
        columns = [fitted[source] for source in sources]
        if len(columns) == 1:
            return cls(key, sources, columns, [(code,) for code in columns[0].occurring])
        by_column = zip(columns, zip(*profile.cells[sources], strict=True), strict=True)
        codes = [column.codes_of(levels) for column, levels in by_column]
        return cls(key, sources, columns, sorted(zip(*codes, strict=True)))

    def __call__(self, rows: Encoded) -> Array:
        """Each row's cell."""
        columns = [rows.columns[source] for source in self.sources]
        if len(columns) > 1:
            codes, found = crossed(columns)
        else:
            codes, found = columns[0].values, [(level,) for level in columns[0].levels or []]
        places = {self.levels(part): place for place, part in enumerate(self.parts)}
        if found == list(places):
            return codes
        cells = recoded(codes, [places.get(cell, -1) for cell in found], len(places))
        if cells.min(initial=0) < 0:
            unseen = listing(as_level(found[code]) for code in np.unique(codes[cells < 0]))
            raise DataError(f"The margin {self.key!r} has the cell {unseen}, which none of the fit's rows has.")
        return cells

    def levels(self, part: tuple[int, ...]) -> tuple[Hashable, ...]:
        return tuple((column.levels or [])[code] for column, code in zip(self.columns, part, strict=True))

    def listed(self, given: Any) -> dict[int, Figure]:
        """The target's figure for each cell that it lists, by the cell's number."""
        lines = list(self._lines(_in_order(given, [column.label for column in self.columns]), ()))
        repeated = [levels for levels, count in Counter(levels for levels, _ in lines).items() if count > 1]
        if repeated:
            raise _refuse_repeats(repr(self.key), map(as_level, repeated))
        named = [(f"The share of {self.key!r} = {as_level(levels)!r}", value) for levels, value in lines]
        figures = _without_totals([levels for levels, _ in lines], read_figures(named, are_parts=True), self.columns)
        spellings = [Spelling(column.levels or []) for column in self.columns]
        missing = [len(column.levels or []) - 1 if column.is_filled else None for column in self.columns]
        places: dict[tuple[int | None, ...], int] = {part: place for place, part in enumerate(self.parts)}
        found: dict[int, Figure] = {}
        spelt: dict[int, tuple[Hashable, ...]] = {}
        lacking = []
        for levels, figure in figures:
            part = tuple(map(_code, spellings, levels, missing))
            place = places.get(part)
            if place is None:  # the sample lacks it, which matters unless its share is 0
                lacking += [(levels, part)] if figure.value else []
                continue
            before = found.get(place, Figure(0))
            if not before.value:
                found[place], spelt[place] = figure, levels
            elif list(map(folded, levels)) == list(map(folded, spelt[place])):  # as value_counts gives stray spaces
                found[place] = Figure(before.value + figure.value, figure.is_percent)
            elif figure.value:
                level = as_level(self.levels(self.parts[place]))
                raise DataError(
                    f"The target's levels {listing(map(as_level, (spelt[place], levels)))} of {self.key!r} could each "
                    f"be the sample's {level!r}. If they mean the same, spell them alike. If not, the sample lacks one."
                )
        if lacking:
            raise self._refuse_lacking(lacking, [self.parts[place] for place in found])
        return self._with_rest(found, missing) if len(figures) == len(found) == 1 else found

    def _with_rest(self, found: dict[int, Figure], missing: list[int | None]) -> dict[int, Figure]:
        """A margin of one figure is complete if that is a share, and just one other cell can take the rest."""
        ((place, figure),) = found.items()
        others = [k for k, part in enumerate(self.parts) if k != place and all(map(operator.ne, part, missing))]
        level, whole = as_level(self.levels(self.parts[place])), 100 if figure.is_percent else 1
        if not others or figure.value < 0:
            return found
        if figure.value > whole:
            raise DataError(
                f"The target of {self.key!r} has only {figure.value:,.10g}{'%' * figure.is_percent} for {level!r}, "
                "which is no share. If it is a count, divide it by the population's total, or give the other levels' "
                "counts too. If it is a percentage, write it as text, such as '49%'."
            )
        if len(others) == 1:
            return found | {others[0]: Figure(whole - figure.value, figure.is_percent)}
        if figure.value < (1 - SLACK) * whole:
            raise DataError(
                f"The target of {self.key!r} has a share only for {level!r}, and the sample has {len(others)} other "
                "levels. Give their shares too, or make a 0/1 column for this level and give its mean."
            )
        return found

    def _lines(self, given: Any, above: tuple[Hashable, ...]) -> Iterator[tuple[tuple[Hashable, ...], Any]]:
        """Each cell's levels and figure, from keys that are tuples or from mappings within mappings."""
        width = len(self.columns)
        for key, value in given.items():
            levels = (*above, *(key if isinstance(key, tuple) and (width > 1 or len(key) == 1) else [key]))
            if len(levels) < width and isinstance(value, Mapping | pd.Series):
                yield from self._lines(value, levels)
            elif len(levels) == width:
                yield levels, value
            else:
                raise DataError(
                    f"The target of {self.key!r} crosses {width} columns, so each of its keys must be a tuple of "
                    f"{width} levels, and {as_level(levels)!r} is not."
                )

    def _refuse_lacking(self, lacking: list[tuple[Any, Any]], listed: list[tuple[int, ...]]) -> TargetError:
        for place, column in enumerate(self.columns):
            unknown = list(dict.fromkeys(plain(levels[place]) for levels, part in lacking if part[place] is None))
            if unknown:
                own, taken = column.levels or [], {part[place] for part in listed}
                free = [level for code, level in enumerate(own) if code not in taken]
                return TargetError(
                    f"The target gives a share to level {listing(unknown)} of {column.label!r}, which the sample "
                    f"lacks: it has {listing(own)}. {_advice(unknown[0], free, own)}",
                    [self.key],
                )
        return TargetError(
            f"The target gives a share to the cell {listing(as_level(levels) for levels, _ in lacking)} of "
            f"{self.key!r}, which the sample lacks. Merge such a cell with another, or give the columns' margins "
            "separately.",
            [self.key],
        )


def as_level(levels: tuple[Hashable, ...]) -> Hashable:
    """A cell as the user writes it: a tuple only if it is crossed."""
    return tuple(map(plain, levels)) if len(levels) > 1 else plain(levels[0])


def _refuse_repeats(margin: str, levels: Iterable[Hashable]) -> DataError:
    return DataError(
        f"The target of {margin} gives {listing(levels)} twice. Keep the figure that you mean. If they are parts of "
        "one figure, add them up, as groupby(...).sum() does."
    )


def _code(spelling: Spelling, level: Any, missing: int | None) -> int | None:
    """The sample's code for a level of the target. None unless just one level matches."""
    if is_blank(level):
        return missing
    codes = spelling.codes(level)
    return codes[0] if len(codes) == 1 else None


def _in_order(given: Any, labels: list[Hashable]) -> Any:
    """A margin's figures, with any table turned into a Series whose index follows the order of the labels.

    If an index names its columns, the names are believed over their order.
    """
    if isinstance(given, pd.DataFrame):
        if set(labels) <= set(given.columns):
            given = given.set_index(labels)
        if given.index.nlevels == len(labels) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        elif given.index.nlevels + given.columns.nlevels == len(labels):
            if given.columns.has_duplicates:  # which pandas cannot stack
                raise _refuse_repeats(listing(labels), given.columns[given.columns.duplicated()].unique())
            given = given.stack(list(range(given.columns.nlevels)), future_stack=True).dropna()
        else:
            raise DataError(f"The target of {listing(labels)} is a table without just one figure for each level.")
    if isinstance(given, pd.Series) and len(labels) > 1 and set(given.index.names) == set(labels):
        return given.reorder_levels([given.index.names.index(label) for label in labels])
    return given


def _without_totals(
    lines: list[tuple[Hashable, ...]], figures: list[Figure], columns: list[ColumnEncoder]
) -> list[tuple[tuple[Hashable, ...], Figure]]:
    """Each line with its figure, but for the lines of totals.

    Those are named as totals, and must add up to a whole multiple of the rest: a cross table may have totals by row, by
    column and overall.
    """
    pairs = list(zip(lines, figures, strict=True))
    suspects = {place for place, levels in enumerate(lines) if any(map(_names_a_total, levels, columns))}
    total = sum(figure.value for place, figure in enumerate(figures) if place in suspects)
    rest = sum(figure.value for place, figure in enumerate(figures) if place not in suspects)
    if any(abs(total - times * rest) <= SLACK * total for times in range(1, 2 ** len(columns))):
        return [pair for place, pair in enumerate(pairs) if place not in suspects]
    return pairs


def _names_a_total(level: Any, column: ColumnEncoder) -> bool:
    if isinstance(level, str) and level.strip().casefold() in TOTALS:
        return loosely(level) not in map(loosely, column.levels or [])
    return level is None  # a long table's heading line may carry the total


def _advice(level: Any, free: list[Hashable], every: list[Hashable]) -> str:
    """What to do about a level that the sample lacks. `free` are the sample's levels that have no figure yet."""
    if is_blank(level):
        return "If it is a label such as 'None' or 'NA', read the table with read_csv(keep_default_na=False)."
    codes = Spelling(every).codes(level)
    if codes:
        return f"It could be any of {listing(every[code] for code in codes)}, so spell it as the sample does."
    if isinstance(level, str) and not any(isinstance(each, str | pd.Interval) for each in every):
        return "The sample has numbers there. Give them the target's labels, with pd.cut or .map."
    guess = nearest(level, free) or nearest(level, every)
    return f"{guess} If it is spelt right, merge that level with another.".lstrip()
