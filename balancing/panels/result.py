"""What `balance_panel` returns: the cohorts' fits, and their effects."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NoReturn, Unpack

import numpy as np
import pandas as pd

from balancing.data.frame import find, has_column, name_of
from balancing.data.panel import CONTROL
from balancing.errors import DataError, NoRule, counted, listing
from balancing.estimation import Estimate, Inference, InferenceSettings, Options, ReplicateWeights
from balancing.estimation.bands import independent_rows, with_band
from balancing.estimation.estimate import as_table
from balancing.estimation.settings import check_options
from balancing.fit import Fit
from balancing.panels.averages import Averages
from balancing.panels.cells import Cells
from balancing.panels.comparisons import Comparison, Units, unweighted
from balancing.reporting.summary import worst_imbalance
from balancing.support.arrays import Array
from balancing.support.display import Summarised, Summary
from balancing.support.internals import Portable
from balancing.support.options import check_choice

OVERALL = "the overall effect"


class _CohortFit(Fit):
    @property
    def _rule(self) -> NoReturn:
        raise NoRule(
            "A cohort's fit has no rule for a panel's rows: its treatment marks the cohort, and its covariates are "
            "those of one period. For a rule, make such a table of units, and call bl.balance on it."
        )


@dataclass(frozen=True, eq=False)
class Compared:
    """A panel with its comparisons. A PanelFit is the public face of one."""

    units: Units
    comparisons: list[Comparison]
    controls: str

    @property
    def scope(self) -> str:
        """Whom the estimates are for, if not every treated unit at every time."""
        panel, last = self.units.panel, max(max(each.periods) for each in self.comparisons)
        parts = [f"the times up to {panel.time(last)!r}, which have controls"] * (last < panel.never - 1)
        for each in self.comparisons:
            parts += [f"{scope} in {each.name}" for scope in (each.run.study.scope, each.run.weighting.scope) if scope]
        return "; ".join(parts)

    @property
    def notes(self) -> list[str]:
        panel, notes = self.units.panel, []
        if alone := dict.fromkeys(each.cohort for each in self.comparisons if each.size == 1):
            notes.append(
                f"{counted(len(alone), 'cohort', 'has', 'each have')} only 1 unit: {listing(map(panel.time, alone))}. "
                "Such a cohort's own standard error is unknown, but it counts in the averages."
            )
        notes += [
            f"The {each.name} cannot be balanced, so a regression among its controls stands in for the weights. Its "
            f"own standard error is unknown, but it counts in the averages. {each.failure}"
            for each in self.comparisons
            if each.failure
        ]
        return notes + [f"Estimates describe only {self.scope}."] * bool(self.scope)

    @cached_property
    def replicates(self) -> ReplicateWeights | None:
        weights, scale = self.units.weights, self.comparisons[0].run.request.replicate_scale
        return ReplicateWeights.of(
            self.units.study, weights["replicate_weights"], scale, weights["sample_weights"], False
        )

    def label(self, by: str | None, cohort: int, period: int) -> Hashable:
        """The row of a table that a cell is in, or None. Only an event study and the cells show the time before."""
        time = self.units.panel.time
        if by is None or by == "event":
            return (time(cohort), time(period)) if by is None else period - cohort
        return {"cohort": time(cohort), "time": time(period), OVERALL: OVERALL}[by] if period >= cohort else None

    def outcomes(self, given: Any) -> Array:
        """An outcome by period, for each row of the units' study. It is read only for those that are compared."""
        units, frame = self.units, self.units.panel.frame
        if has_column(frame, given) and find(frame.columns, given) in self.comparisons[0].run.study.covariates:
            raise DataError(
                f"The outcome {given!r} is among the covariates. Controls that match its last level drift back to "
                "their own, which passes for an effect. If you mean to assume otherwise, balance a copy of the column."
            )
        is_compared = np.zeros(len(units.panel.units), dtype=bool)
        for each in self.comparisons:
            is_compared[units.numbers[each.rows]] = True
        return units.panel.outcomes(given, is_compared)[units.numbers]

    def averages(self, outcome: Any, by: str | None, cluster: Any, options: Mapping[str, Any]) -> Averages:
        check_options(options, Options)
        panel = self.units.panel
        name, outcomes = name_of(panel.frame, outcome, "outcome"), self.outcomes(outcome)
        design = {"cluster": cluster, "strata": options.get("strata"), "fpc": options.get("fpc")}
        settings = InferenceSettings(**{**options, **{key: panel.by_unit(each, key) for key, each in design.items()}})
        study = replace(self.units.study, scope=self.scope)
        whole = Inference.of(study, unweighted(study), lambda _: unweighted, settings, self.replicates)

        parts, labels = [], []
        for each in self.comparisons:
            own = {period: self.label(by, each.cohort, period) for period in each.periods}
            if periods := [period for period, label in own.items() if label is not None]:
                parts.append(Cells(each, periods, whole, outcomes, name))
                labels += [own[period] for period in periods]
        names: list[Any] = list(dict.fromkeys(labels))
        return Averages(whole, parts, labels, sorted(names) if by == "event" else names)


class PanelFit(Portable, Summarised):
    """Each cohort's verified weights, and the effects that they give. Made by `balance_panel`."""

    def __init__(self, compared: Compared):
        self._compared = compared
        compared.replicates  # noqa: B018  (they are checked now)

    @property
    def fits(self) -> Mapping[Hashable, Fit]:
        """Each cohort's Fit, by its time of adoption. Its rows are the cohort and its controls, indexed by unit.

        Under `controls="not_yet"` the controls dwindle. Each key is then a cohort, with the time from which its Fit
        serves. The first serves before adoption too.
        """
        return MappingProxyType({each.key: _CohortFit(each.run) for each in self._compared.comparisons})

    def balance_table(self, covariates: Any = None, *, missing: str | None = None) -> pd.DataFrame:
        """The `Fit.balance_table` of each of the `fits`, under its key."""
        tables = {key: fit.balance_table(covariates, missing=missing) for key, fit in self.fits.items()}
        return pd.concat(tables, names=["cohort"] if self._compared.controls == "never" else ["cohort", "time"])

    def effect(self, outcome: Any, *, cluster: Any = None, **options: Unpack[Options]) -> Estimate:
        """Estimate the mean effect over all the treated units, at all their treated times.

        Args:
            outcome: A column label, an array, or a Series with the frame's index.
            cluster: Each row's cluster, if the units were drawn in groups. A unit's own rows always count as one.
            **options: `estimator`, `se`, `strata`, `fpc`, `level`, `draws` and `seed`, as for `Fit.effect`.
        """
        return self._compared.averages(outcome, OVERALL, cluster, options).estimates[0]

    def effects(
        self, outcome: Any, by: str | None = None, *, cluster: Any = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """A table of effects, with a row for each cohort and time. The other arguments are those of `effect`.

        `ci_low` and `ci_high` are a band that holds for all the rows at once, and `p_value` allows for them all too.
        `pointwise_low` and `pointwise_high` are each row's own interval. Changes are measured from the period before
        adoption, which therefore has no row.

        Args:
            by: Average by "event", the number of periods since adoption, which is negative before it. Or average the
                treated times by "cohort" or by "time".
        """
        if by is not None:
            check_choice("by", by, ("event", "cohort", "time"))
        averages = self._compared.averages(outcome, by, cluster, options)
        index = pd.Index(averages.names).set_names(by or ["cohort", "time"])
        table = as_table(averages.estimates, index)
        return with_band(table, independent_rows(averages.correlation, table.attrs["level"]))

    def _summary(self) -> Summary:
        found = self._compared
        panel, runs = found.units.panel, [each.run for each in found.comparisons]
        span = f"{counted(len(panel.times), 'time')}, from {panel.time(0)} to {panel.time(-1)}"
        lines = [
            ("Method", ", ".join(dict.fromkeys(repr(run.request.method) for run in runs))),
            ("Panel", f"{counted(found.units.study.size, 'unit')} at {span}"),
            ("Controls", "never treated" if found.controls == "never" else "never or not yet treated"),
            *(("Note", note) for note in found.notes),
        ]
        for each, run in zip(found.comparisons, runs, strict=True):
            lines += [("Note", f"For {each.name}: {note}") for note in (*run.study.notes, *run.weighting.notes)]
        table: list[tuple[str, ...]] = [("", "Units", "Controls", "Effective", "Worst |SMD| before", "after")]
        for each, run in zip(found.comparisons, runs, strict=True):
            sizes = f"{each.size:,}", f"{run.study.count(CONTROL):,}", f"{run.weighting.ess:,.1f}"
            worst = (worst_imbalance(run.study, stage)[0] for stage in (None, run.weighting))
            table.append((each.name, *sizes, *(f"{value:.4f}" for value in worst)))
        return Summary("Balancing weights for a panel", lines, table)
