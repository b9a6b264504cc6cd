"""Read a table with one row for each unit and period: whose each row is, when, and under which treatment."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from balancing.data.columns import Column, is_category
from balancing.data.frame import column, find, has_column, rows_named
from balancing.data.histories import Histories
from balancing.data.sample import read_groups
from balancing.data.treatment import read_treatment, refuse_missing
from balancing.errors import DataError, listing
from balancing.support.arrays import Array
from balancing.support.limits import MAX_ARMS


@dataclass(frozen=True, eq=False)
class Timetable:
    """Each column has a code for each row of a study. `units` has more codes than levels if a resample repeats some."""

    units: Column
    periods: Column
    treatments: Column

    @classmethod
    def read(
        cls, frame: pd.DataFrame, positions: Array, treatment: Hashable, unit: Hashable, time: Hashable
    ) -> "Timetable":
        """That of some of the frame's rows. It refuses a repeat or a gap in a unit's periods."""
        found = cls(
            read_groups(frame, unit, positions, "unit"),
            read_periods(frame, time, positions),
            _read_treatments(frame, treatment, positions),
        )
        found.check_no_repeats(frame, positions)
        periods = found.periods.values
        steps = periods - found.histories.last(periods, -1)
        if (gaps := (steps > 1) & ~found.histories.is_first).any():
            raise DataError(
                f"{found.about(gaps)} comes after a gap: a period that other units have is missing before "
                f"{rows_named(frame, positions[gaps])}. Fill it in, or end the unit's rows there and mark the last "
                "with censored=."
            )
        return found

    def check_no_repeats(self, frame: pd.DataFrame, positions: Array) -> None:
        if (repeats := self.periods.values == self.histories.last(self.periods.values, -1)).any():
            raise DataError(
                f"{self.about(repeats)} is repeated, in {rows_named(frame, positions[repeats])}. Each unit needs one "
                "row for each period. Remove the duplicates, or name a column that tells the units apart."
            )

    @cached_property
    def histories(self) -> Histories:
        return Histories.of(self.units.values, self.periods.values)

    @cached_property
    def last_treatments(self) -> Column:
        """The treatment in the period before. Its first level is for a unit's first row."""
        codes = self.histories.last(self.treatments.values + 1, 0)
        return Column(f"last {self.treatments.label}", codes, ["none", *self.labels])

    @property
    def labels(self) -> list[Hashable]:
        """The treatments."""
        return self.treatments.levels or []

    @cached_property
    def cells(self) -> Array:
        """Each row's *cell*, which is its period together with its last treatment."""
        return self.periods.values * (len(self.labels) + 1) + self.last_treatments.values

    def counts(self, codes: Array, rows: Array | slice = slice(None)) -> Array:
        """How many of some rows have each of their codes, by period and last treatment."""
        shape = len(self.periods.levels or []), len(self.labels) + 1, int(codes.max(initial=0)) + 1
        return np.bincount(self.cells[rows] * shape[2] + codes, minlength=np.prod(shape)).reshape(shape)

    def period_name(self, period: int) -> str:
        return f"{self.periods.label} = {(self.periods.levels or [])[period]!r}"

    def about(self, marked: Array) -> str:
        """Words for the first row of a mask, to begin a sentence."""
        row = marked.argmax()
        unit = (self.units.levels or [])[self.units.values[row]]
        return f"Unit {unit!r} at {self.period_name(self.periods.values[row])}"

    def take(self, rows: Array) -> "Timetable":
        """Some rows, which are sorted and may repeat. Each further copy of a unit's rows is another unit."""
        copies = np.arange(len(rows)) - rows.searchsorted(rows)
        units = replace(self.units, values=self.units.values[rows] + copies * (self.units.values.max() + 1))
        return Timetable(units, self.periods.take(rows), self.treatments.take(rows))


def check_roles(frame: pd.DataFrame, treatment: Hashable, unit: Hashable, time: Hashable) -> None:
    for role, label in ("treatment", treatment), ("unit", unit), ("time", time):
        if label is not None and not has_column(frame, label) and label in list(frame.index.names):
            raise DataError(f"The {role} {label!r} is in the index, and must be a column. Pass data.reset_index().")
        column(frame, label, role)
    if len({find(frame.columns, label) for label in (treatment, unit, time)}) < 3:
        raise DataError("The treatment, unit= and time= must be three different columns.")


def read_periods(frame: pd.DataFrame, time: Hashable, positions: Array) -> Column:
    """Some rows' periods, whose levels are in the order of time."""
    cells = column(frame, time, "time")
    if is_category(cells) and not cells.cat.ordered:  # its levels are in no order that the user has vouched for
        cells = cells.astype(object)
    found = replace(read_groups(frame, cells, positions, "time"), label=time)
    text = [level for level in found.levels or [] if isinstance(level, str)]
    if text and not is_category(cells):
        raise DataError(
            f"The time {time!r} holds text, such as {listing(text, 3)}, whose order is not known. Make it numbers, "
            "dates with pd.to_datetime, or a category with pd.Categorical(times, in_order, ordered=True)."
        )
    return found


def _read_treatments(frame: pd.DataFrame, label: Hashable, positions: Array) -> Column:
    cells = column(frame, label, "treatment").iloc[positions]
    found = read_treatment(cells, label)
    if (gaps := found.missing()) is not None:
        error = refuse_missing(label, rows_named(frame, positions[gaps]), cells[gaps])
        raise type(error)(f"{error} If a unit has left by then, mark its last row that has a treatment with censored=.")
    occurs = np.bincount(found.values) > 0
    levels = [level for level, is_used in zip(found.levels or [], occurs, strict=False) if is_used]
    if not 1 < len(levels) <= MAX_ARMS:
        raise DataError(
            f"With a row for each period, a treatment needs 2 to {MAX_ARMS} values, and {label!r} has {len(levels):,}."
            + " Group it into a few categories, as pd.qcut does." * (len(levels) > 1)
        )
    return Column(label, (occurs.cumsum() - 1)[found.values], levels)
