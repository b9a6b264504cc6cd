"""Read a *panel*: a table with a row for every unit at every time, whose treatment is 0 until a unit adopts it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA, TableReader
from balancing.data.columns import Column, read_labels
from balancing.data.convert import as_frame, factorized
from balancing.data.faults import refuse_no_rows, warn_of_empty_rows
from balancing.data.frame import find, has_column, name_of, rows_named, vector
from balancing.data.sample import read_complete, read_groups
from balancing.data.sentinels import Extremes, warn_of_sentinels
from balancing.data.timetable import Timetable, check_roles, read_periods
from balancing.errors import DataError, counted, listing
from balancing.support.arrays import Array

CONTROL, TREATED = 0, 1
ARMS = TREATED, CONTROL  # an effect is the first against the second


@dataclass(frozen=True, eq=False)
class Panel:
    """A *period* is a time's place among the `times`. A *cohort* is the units that adopt the treatment in one period.

    Attributes:
        rows: The position in the frame of each unit's row in each period.
        adoption: Each unit's first treated period. It is `never` for a unit that has none.
    """

    frame: pd.DataFrame
    treatment: Hashable
    units: pd.Index
    times: pd.Index
    rows: Array
    adoption: Array

    @classmethod
    def read(cls, data: Any, treatment: Hashable, unit: Hashable, time: Hashable) -> "Panel":
        frame = as_frame(data)
        check_roles(frame, treatment, unit, time)
        used = TableReader([], "raise", treatment).used(frame, None, DATA)
        if not len(positions := used.positions):
            raise refuse_no_rows(DATA)
        warn_of_empty_rows(used.empty, DATA)
        units, periods = read_groups(frame, unit, positions, "unit"), read_periods(frame, time, positions)
        timetable = Timetable(units, periods, _read_treatment(frame, treatment, positions))
        timetable.check_no_repeats(frame, positions)
        _check_complete(timetable)

        labels = [pd.Index(each.levels, name=each.label, tupleize_cols=False) for each in (units, periods)]
        places = np.empty([len(each) for each in labels], dtype=int)
        places[units.values, periods.values] = np.arange(len(positions))
        _check_adoption(timetable, places)
        adoption = np.count_nonzero(timetable.treatments.values[places] == CONTROL, axis=1)
        return cls(frame, treatment, labels[0], labels[1], positions[places], adoption)

    @property
    def never(self) -> int:
        return len(self.times)

    def time(self, period: int) -> Hashable:
        """A period's time, as a Python value."""
        return self._labels[period]

    @cached_property
    def _labels(self) -> list[Hashable]:
        return self.times.tolist()

    def cross_section(self, period: int, members: Array, is_treated: Array) -> pd.DataFrame:
        """Some units' rows in one period, with the units as their index. The treatment then marks those to compare."""
        table = self.frame.iloc[self.rows[members, period]].set_axis(self.units[members].rename(None))
        table[find(table.columns, self.treatment)] = is_treated[members].astype(int)
        return table

    def outcomes(self, given: Any, used: Array) -> Array:
        """An outcome by unit and period. It is read only for the units that a mask marks, and is 0 for the others."""
        name, columns = name_of(self.frame, given, "outcome"), self.frame.columns
        roles = {"the treatment": self.treatment, "the unit": self.units.name, "the time": self.times.name}
        for role, label in roles.items():
            if has_column(self.frame, given) and find(columns, given) == find(columns, label):
                raise DataError(f"The outcome {given!r} is {role}.")
        advice = "Every unit needs an outcome at every time. Fill those in, or remove their units or their times."
        values = read_complete(self.frame, given, self.rows[used].ravel(), "outcome", advice)
        warn_of_sentinels("outcome", name, Extremes.of(values).sentinels())
        table = np.zeros(self.rows.shape)
        table[used] = values.reshape(-1, len(self.times))
        return table

    def by_unit(self, given: Any, option: str) -> pd.Series | None:
        """An option that is given for each row, with the index of a `cross_section`. It may not change with time."""
        if given is None:
            return None
        cells = vector(self.frame, given, option)
        codes = factorized(cells)[0] if cells.dtype.kind in "biuf" else read_labels(cells, option).values
        if (changes := np.ptp(codes[self.rows], axis=1) > 0).any():
            raise DataError(
                f"{option}= changes with time in {counted(changes.sum(), 'unit')}, such as "
                f"{listing(self.units[changes].tolist(), 3)}. Give each unit one value, as "
                f"data.groupby({self.units.name!r})[column].transform('first') does."
            )
        return cells.iloc[self.rows[:, 0]].set_axis(self.units.rename(None))


def _read_treatment(frame: pd.DataFrame, label: Hashable, positions: Array) -> Column:
    rule = "It must be 0 until a unit adopts it, and 1 from then on."
    values = read_complete(frame, label, positions, "treatment", rule)
    if (is_other := (values != CONTROL) & (values != TREATED)).any():
        raise DataError(
            f"The treatment {label!r} is {values[is_other][0]:g} or the like in "
            f"{rows_named(frame, positions[is_other])}. {rule} If you have each unit's time of adoption, test whether "
            "the row's time has reached it."
        )
    if not values.any():
        raise DataError(f"No unit is ever treated: the treatment {label!r} is 0 in every row.")
    return Column(label, values.astype(np.int8), [CONTROL, TREATED])


def _check_complete(timetable: Timetable) -> None:
    """The timetable has no repeats, so a unit with too few rows lacks a time."""
    units, periods = timetable.units, timetable.periods
    count = len(periods.levels or [])
    if len(short := np.flatnonzero(np.bincount(units.values) < count)):
        lacking = np.setdiff1d(np.arange(count), periods.values[units.values == short[0]])
        names = [(units.levels or [])[each] for each in short]
        raise DataError(
            f"Unit {names[0]!r} is missing at {timetable.period_name(lacking[0])}, and every unit needs a row at each "
            f"of the {count:,} times. In all, {counted(len(names), 'unit', 'lacks', 'lack')} some: {listing(names)}. "
            "Add those rows, or remove those units or times."
        )


def _check_adoption(timetable: Timetable, places: Array) -> None:
    """`places` has the timetable's row of each unit in each period."""
    treatments, labels = timetable.treatments.values, timetable.units.levels or []
    if (stops := treatments < timetable.histories.last(treatments, CONTROL)).any():
        raise DataError(
            f"{timetable.about(stops)} is untreated, after it was treated. In a panel the treatment never stops. For "
            "the effect of having adopted it, keep it at 1 from then on. Otherwise use balance_over_time()."
        )
    if len(always := np.flatnonzero(treatments[places[:, 0]])):
        raise DataError(
            f"{counted(len(always), 'unit', 'is', 'are')} treated from the first period, {timetable.period_name(0)}: "
            f"{listing(labels[each] for each in always)}. A change needs a period before the treatment, so remove "
            "such units, or add earlier times."
        )
