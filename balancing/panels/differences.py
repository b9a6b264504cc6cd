"""Difference in differences, with each cohort's controls weighted by any method."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Unpack

import pandas as pd

from balancing.data.covariates import NoCovariates
from balancing.data.frame import find, has_column, name_of
from balancing.data.panel import CONTROL, Panel
from balancing.designs import Treatment
from balancing.errors import DataError, counted, listing, warn
from balancing.estimation import Estimate, Inference, InferenceSettings, Options, ReplicateWeights
from balancing.estimation.bands import independent_rows, with_band
from balancing.estimation.estimate import as_table
from balancing.estimation.replicate_weights import replicate_columns
from balancing.estimation.settings import check_options
from balancing.fit import Fit
from balancing.modelling.calling import is_users
from balancing.modelling.constraints import Constraint
from balancing.modelling.function import AnyMethod
from balancing.panels.averages import Averages
from balancing.panels.cells import Cells
from balancing.panels.comparisons import Comparison, Units, compare, unweighted
from balancing.reporting import imbalances
from balancing.request import Request
from balancing.support.display import Summarised, Summary
from balancing.support.internals import Portable
from balancing.support.options import check_choice

OVERALL = "the overall effect"


def balance_panel(
    data: Any,
    treatment: Hashable,
    covariates: Sequence[Hashable] | str | None = None,
    method: AnyMethod | str = "auto",
    *,
    unit: Hashable,
    time: Hashable,
    controls: str = "never",
    outcome: Any = None,
    sample_weights: Any = None,
    frequency_weights: Any = None,
    replicate_weights: Any = None,
    replicate_scale: float | Sequence[float] | None = None,
    constraints: Sequence[Constraint] = (),
    missing: str = "raise",
    overlap: str = "raise",
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
) -> "PanelFit":
    """Find weights for a difference in differences (Callaway and Sant'Anna, 2021).

    A *cohort* is the units that adopt the treatment at one time. The method weights the controls to resemble each
    cohort in turn. The other arguments are those of `balance`, and a unit's weights may not change with time.

    Args:
        data: A row for every unit at every time.
        treatment: The column that is 0 until a unit adopts the treatment, and 1 from then on.
        covariates: A list or a formula, or None. They are read in the last period before each cohort adopts.
        unit: The column that says whose each row is.
        time: The column that says when: numbers, dates or an ordered category.
        controls: "never" for the units that are never treated, or "not_yet" to add those that are not treated yet.
        outcome: Only for methods that learn from it. They are given each unit's mean change after the cohort adopts.

    Raises:
        DataError: The data or an option cannot be used.
        InfeasibleError: No cohort can be balanced. If only some cannot, a regression stands in for their weights.
        SolveError: The solver gave no verified answer.
    """
    check_choice("controls", controls, ("never", "not_yet"))
    panel = Panel.read(data, treatment, unit, time)
    has_none = covariates is None or (isinstance(covariates, list | tuple | pd.Index) and not len(covariates))
    request = Request.of(
        design=Treatment(treatment),
        data=panel.frame.iloc[:0],
        covariates=NoCovariates() if has_none else covariates,
        method=method,
        outcome=outcome,
        replicate_scale=replicate_scale,
        constraints=constraints,
        missing=missing,
        overlap=overlap,
        solver=solver,
        solver_options=solver_options,
    )
    if has_none and request.method.needs_terms:
        _check_nothing_to_honour(request)
    given = {"sample_weights": sample_weights, "frequency_weights": frequency_weights, "replicate_weights": None}
    weights = {option: panel.by_unit(each, option) for option, each in given.items()}
    if replicate_weights is not None:
        columns = replicate_columns(replicate_weights).items()
        weights["replicate_weights"] = pd.DataFrame(
            {name: panel.by_unit(each, "replicate_weights") for name, each in columns}
        )
    units = Units(panel, weights)
    fit = PanelFit(Compared(units, compare(units, request, controls), controls))
    for note in fit.internals.notes:
        warn(note)
    return fit


def _check_nothing_to_honour(request: Request) -> None:
    """Without covariates each of our methods gives equal weights, and so none is run."""
    options = {
        "A method of your own": is_users(request.method),
        "outcome=": request.outcome is not None,
        "constraints=": request.constraints,
        "solver=": request.solver != "auto" or request.solver_options,
    }
    for name in (name for name, is_given in options.items() if is_given):
        raise DataError(f"{name} does nothing without covariates, as nothing is solved. Name some, or leave it out.")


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
        parts += [f"{each.run.study.scope} in {each.name}" for each in self.comparisons if each.run.study.scope]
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

    def averages(self, outcome: Any, by: str | None, cluster: Any, options: Mapping[str, Any]) -> Averages:
        check_options(options, Options)
        units, panel = self.units, self.units.panel
        if (
            has_column(panel.frame, outcome)
            and find(panel.frame.columns, outcome) in self.comparisons[0].run.study.covariates
        ):
            raise DataError(
                f"The outcome {outcome!r} is among the covariates. Controls that match its last level drift back to "
                "their own, which passes for an effect. If you mean to assume otherwise, balance a copy of the column."
            )
        name, outcomes = name_of(panel.frame, outcome, "outcome"), panel.outcomes(outcome, units.is_used)[units.numbers]
        design = {"cluster": cluster, "strata": options.get("strata"), "fpc": options.get("fpc")}
        settings = InferenceSettings(**{**options, **{key: panel.by_unit(each, key) for key, each in design.items()}})
        study = replace(units.study, scope=self.scope)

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
        self.internals = compared

    @property
    def fits(self) -> Mapping[Hashable, Fit]:
        """Each cohort's Fit, by its time of adoption. Its rows are the cohort and its controls, indexed by unit.

        Under `controls="not_yet"` the controls dwindle. Each key is then a cohort, with the time from which its Fit
        serves. The first serves before adoption too.
        """
        return MappingProxyType({each.key: Fit(each.run) for each in self.internals.comparisons})

    def balance_table(self, covariates: Any = None, *, missing: str | None = None) -> pd.DataFrame:
        """The `Fit.balance_table` of each of the `fits`, under its key."""
        tables = {key: fit.balance_table(covariates, missing=missing) for key, fit in self.fits.items()}
        return pd.concat(tables, names=["cohort"] if self.internals.controls == "never" else ["cohort", "time"])

    def effect(self, outcome: Any, *, cluster: Any = None, **options: Unpack[Options]) -> Estimate:
        """Estimate the mean effect over all the treated units, at all their treated times.

        Args:
            outcome: A column label, an array, or a Series with the frame's index.
            cluster: Each row's cluster, if the units were drawn in groups. A unit's own rows always count as one.
            **options: `estimator`, `se`, `strata`, `fpc`, `level`, `draws` and `seed`, as for `Fit.effect`.
        """
        return self.internals.averages(outcome, OVERALL, cluster, options).estimates[0]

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
        averages = self.internals.averages(outcome, by, cluster, options)
        index = pd.Index(averages.names).set_names(by or ["cohort", "time"])
        table = as_table(averages.estimates, index)
        return with_band(table, independent_rows(averages.correlation, table.attrs["level"]))

    def _summary(self) -> Summary:
        found = self.internals
        panel, runs = found.units.panel, [each.run for each in found.comparisons]
        span = f"{counted(len(panel.times), 'time')}, from {panel.time(0)} to {panel.time(-1)}"
        lines = [
            ("Method", ", ".join(dict.fromkeys(repr(run.request.method) for run in runs))),
            ("Panel", f"{counted(found.units.study.size, 'unit')} at {span}"),
            ("Controls", "never treated" if found.controls == "never" else "never or not yet treated"),
            *(("Note", note) for note in (*found.units.study.notes, *found.notes)),
        ]
        table: list[tuple[str, ...]] = [("", "Units", "Controls", "Effective", "Worst |SMD| before", "after")]
        for each, run in zip(found.comparisons, runs, strict=True):
            sizes = f"{each.size:,}", f"{run.study.count(CONTROL):,}", f"{run.weighting.ess:,.1f}"
            worst = (imbalances(run.study, stage).to_numpy().max(initial=0) for stage in (None, run.weighting))
            table.append((each.name.capitalize(), *sizes, *(f"{value:.4f}" for value in worst)))
        return Summary("Balancing weights for a panel", lines, table)
