"""The long form of `balance_over_time`: one row for each unit and period.

`stages.py` sorts the rows into the studies that a method is run on, and `weights.py` multiplies their weights over each
unit's periods. `study.py` has the steps of the engine that differ.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from balancing.data import Study, Target
from balancing.data.chunk import TableReader
from balancing.data.covariates import all_recipes, specify
from balancing.data.encoder import Grouping
from balancing.data.frame import rows_named, users_rows
from balancing.data.prepare import with_other_terms
from balancing.data.sample import SAMPLE, read_flag
from balancing.data.selection import Selection
from balancing.data.timetable import Timetable, check_roles
from balancing.designs.base import Design
from balancing.designs.over_time import OverTime
from balancing.designs.person_periods.study import PersonPeriodStudy
from balancing.errors import DataError, counted
from balancing.methods import IPW, Entropy, Tilting
from balancing.modelling import Method
from balancing.support.arrays import Array
from balancing.support.options import own_copy


@dataclass(frozen=True, eq=False)
class PersonPeriods(Design):
    """The rows are one arm. Each has its own treatment, and the covariates that were measured before it."""

    treatment: Hashable
    unit: Hashable
    time: Hashable
    censored: Any = None

    def __post_init__(self) -> None:
        for name in ("treatment", "unit", "time"):
            if (given := getattr(self, name)) is None or not isinstance(given, Hashable):
                raise DataError(
                    f"With a row for each unit and period, the treatment, unit= and time= must each name one column, "
                    f"but the {name} is {given!r:.60}."
                )
        object.__setattr__(self, "censored", own_copy(self.censored))

    @property
    def treatment_columns(self) -> list[Hashable]:
        return [self.treatment]

    @property
    def needs(self) -> list[str]:
        return [] if self.censored is None else ["observed"]

    unmet_by = OverTime.unmet_by

    def preferred_methods(self, study: Study) -> list[Method]:
        """Too few may switch in some period for any exact balance. IPW's one model pools the periods."""
        return [Tilting(), Entropy(), IPW()]

    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        frame = rows.frame
        if missing == "drop":
            raise DataError("missing='drop' would leave gaps in the units' periods. Fill them, or use 'indicator'.")
        if users_rows(frame) is not frame:
            raise DataError("frequency_weights= does not go with unit=. Repeat the units, each under its own label.")
        check_roles(frame, self.treatment, self.unit, self.time)
        products = specify(frame, covariates, self.treatment)
        rows.POLICIES = ("raise", "indicator")
        rows.read(TableReader(products, missing), sample_weights)
        rows.fit(Grouping([SAMPLE]))
        target = Target(name="MSM", description=f"marginal structural model of {self.treatment}")
        study = rows.study(all_recipes(rows, products), target, [SAMPLE], self.treatment, self._is_seen(rows))
        timetable = Timetable.read(frame, study.positions, self.treatment, self.unit, self.time)
        found = PersonPeriodStudy.of(study, timetable=timetable)
        if (after := timetable.histories.last(~found.is_seen, False)).any():
            raise DataError(
                f"{timetable.about(after)} comes after the row in which censored= says that it left, in "
                f"{rows_named(frame, study.positions[after])}. End each unit's rows with that one."
            )
        if not found.is_open.any():
            raise DataError(f"The period and the last treatment decide {self.treatment!r} in every row: none compare.")
        late = np.count_nonzero(timetable.periods.values[timetable.histories.is_first])
        notes = [f"{counted(late, 'unit', 'enters', 'enter')} after the first period"] if late else []
        notes += [f"{counted(count, 'unit', 'leaves', 'leave')} unseen" for count in found.lost.values()]
        return replace(found, notes=(*rows.notes, *notes))

    def _is_seen(self, rows: Selection) -> Array | None:
        if self.censored is None:
            return None
        meaning, advice = "in the row in which a unit leaves unseen and 0 in the others", "Fill its gaps with 0."
        is_seen = np.ones(len(rows.frame), dtype=bool)
        is_seen[rows.positions] = ~read_flag(rows.frame, self.censored, rows.positions, "censored", meaning, advice)
        return is_seen

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        assert isinstance(study, PersonPeriodStudy)
        return study.of(with_other_terms(study, covariates, missing), timetable=study.timetable)

    def check_matching(self) -> None:
        raise DataError("tune() aims at a matching of arms, and treatments over time have none.")
