"""The studies into which person-periods are sorted: for one model of all the periods, or for each cell by itself.

A *cell* is the rows of one period that had the same treatment in the period before.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from balancing.data import Study, Target
from balancing.data.columns import Column
from balancing.data.sample import SAMPLE, Sample
from balancing.data.stages import NOT_SEEN, SEEN, Stage, regrouped, with_terms
from balancing.data.timetable import Timetable
from balancing.support.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class InPeriods(Study):
    """A study of person-periods, whose terms are the covariates. The rows in which a unit leaves unseen are lost."""

    timetable: Timetable

    def take(self, rows: Array) -> Self:
        return self.of(Study.of(self).take(rows), timetable=self.timetable.take(rows))

    @cached_property
    def is_seen(self) -> Array:
        return np.arange(self.size) < self.count(SAMPLE)

    @cached_property
    def is_open(self) -> Array:
        """A mask of the rows whose cell has several treatments."""
        timetable = self.timetable
        return _varies(timetable.counts(timetable.treatments.values)).ravel()[timetable.cells]

    def pooled_stages(self) -> Iterator[Stage]:
        """That of the treatment, and under each treatment that of leaving. Their terms have the cell's two factors."""
        timetable = self.timetable
        name, treatments = timetable.treatments.label, timetable.treatments.values
        factors = timetable.periods, timetable.last_treatments
        models = list(self._by_choices(np.arange(self.size)))
        for number, rows in enumerate(models, 1):
            key = name if len(models) == 1 else f"{name} #{number}"
            yield Stage(key, "In the model of the treatment", *self.compared(rows, factors, is_lost=None))
        for code, label in enumerate(timetable.labels if self.lost else []):
            if len(rows := self._undecided(np.flatnonzero(treatments == code), self.is_seen)):
                target = Target(name="AO", description="AO")
                sample, rows = regrouped(self, rows, ~self.is_seen[rows], [SEEN, NOT_SEEN], target, None)
                own = with_terms(replace(sample, observed=(SEEN,)), self, rows, factors=factors)
                yield Stage(f"leaving[{label}]", f"In the model of leaving under {name} = {label!r}", rows, own)

    def _by_choices(self, rows: Array) -> Iterator[Array]:
        """The rows of each model of the treatment. Of three or more, some may never follow another, or miss a period.

        The rows that have fewer to choose from then get a model of their own.
        """
        timetable, treatments = self.timetable, self.timetable.treatments.values
        if not len(rows := self._undecided(rows, treatments)):
            return
        occurs = timetable.counts(treatments[rows], rows) > 0
        choices = (occurs.any(axis=1, keepdims=True) & occurs.any(axis=0)).reshape(-1, occurs.shape[2])
        kinds = np.unique(choices, axis=0, return_inverse=True)[1].ravel()[timetable.cells[rows]]
        if not np.ptp(kinds):
            yield rows
            return
        for some in rows_by(kinds):
            yield from self._by_choices(rows[some])

    def _undecided(self, rows: Array, codes: Array) -> Array:
        """Those of some rows whose code neither their period nor their last treatment always decides.

        A treatment that is never stopped decides the next one, and so does a period in which nobody switches.
        """
        varies = _varies(self.timetable.counts(codes[rows], rows))
        # The first period has no last treatment, and says nothing of the units that enter later.
        is_kept = np.vstack([varies[0], np.outer(varies[1:].any(axis=1), varies[1:].any(axis=0))])
        return rows[is_kept.ravel()[self.timetable.cells[rows]]]

    def cell_stages(self) -> Iterator[Stage]:
        """One for each cell whose rows differ in their treatment, or in whether they stay."""
        timetable = self.timetable
        for rows in rows_by(timetable.cells):
            is_lost, row = ~self.is_seen[rows], rows[0]
            if (self.is_open[row] or is_lost.any()) and not is_lost.all():
                name = timetable.period_name(timetable.periods.values[row])
                if last := timetable.last_treatments.values[row]:
                    name += f", after {timetable.treatments.label} = {timetable.labels[last - 1]!r}"
                yield Stage(name, f"At {name}", *self.compared(rows, (), is_lost))

    def compared(self, rows: Array, factors: Sequence[Column], is_lost: Array | None) -> tuple[Array, Sample]:
        """Some rows in their new order, and their study: each treatment's rows are to resemble them all."""
        treatments = self.timetable.treatments
        target = Target(name="ATE", description=f"ATE of {treatments.label}")
        codes, labels = treatments.values[rows], self.timetable.labels
        sample, rows = regrouped(self, rows, codes, labels, target, treatments.label, is_lost)
        return rows, with_terms(sample, self, rows, factors=factors)


def rows_by(codes: Array) -> list[Array]:
    """The rows of each code that occurs."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _varies(counts: Array) -> Array:
    return np.count_nonzero(counts, axis=-1) > 1
