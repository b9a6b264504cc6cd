"""How a study of person-periods is weighted, estimated and shown."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from balancing.data import Study, usual
from balancing.data.formula import quoted
from balancing.data.frame import find, has_column, rows_named
from balancing.data.histories import Histories
from balancing.data.sample import SAMPLE
from balancing.data.subgroups import Subgroups
from balancing.designs.joining import duals_of_parts, label_of_duals
from balancing.designs.person_periods.stages import InPeriods, rows_by
from balancing.designs.person_periods.weights import ProductWeights, StagewiseAdjustment, chained
from balancing.errors import DataError, InfeasibleError, NoRule, collected, counted, listing, warn
from balancing.estimation import Needs
from balancing.estimation.adjustment import Adjustment
from balancing.estimation.intervals import FEW_EVENTS
from balancing.estimation.sampling import Sampling, sampling_of
from balancing.estimation.survival.cohort import Members
from balancing.estimation.survival.spells import NO_EVENT, Spells
from balancing.modelling import Method, Task, running
from balancing.modelling.toolkit.propensity.stages import Weigh, fit_stage, log_of_product
from balancing.modelling.weighting import Estimated, Weighting
from balancing.reporting import Group, Report, balance_table, imbalances, paper_table
from balancing.reporting.summary import Details
from balancing.support.arrays import Array, divided, padded

MOST_WARNINGS = 3  # about the cells
TOO_FEW = " If few units switch in a period, use IPW(), whose one model pools the periods, or Entropy('auto')."


class PersonPeriodStudy(InPeriods):
    """Its effects are those of a regression, or of keeping to one treatment."""

    worst_of = ", worst period"
    advice_on_few_events = ""
    advice_on_few_rows = "Fit a simpler model"
    rows_may_merge = False

    @property
    def has_effect(self) -> bool:
        return True

    # The weights

    def weigh_study(self, method: Method, task: Task) -> Weighting:
        """Run the method in each cell, unless it takes all the periods at once."""
        if method.pools_periods:
            return usual(running.weigh_study)(self, method, task)
        try:
            with collected() as messages:
                fitted = [(stage, fit_stage(task, stage, partial(running.run, method))) for stage in self.cell_stages()]
        except InfeasibleError as error:
            error.args = (f"{error}{TOO_FEW}",)
            raise
        for message in messages[:MOST_WARNINGS]:
            warn(message)
        if messages[MOST_WARNINGS:]:
            warn(f"The other periods gave {counted(len(messages) - MOST_WARNINGS, 'more warning')}.{TOO_FEW}")
        duals = duals_of_parts(self, {stage.name: (stage.sample, each) for stage, each in fitted})
        return replace(chained(self, fitted, may_calibrate=True), duals=duals)

    def weigh_in_stages(self, task: Task, weigh: Weigh, stabilise: Weigh) -> Weighting:
        return chained(self, [(stage, fit_stage(task, stage, weigh)) for stage in self.pooled_stages()], False)

    def fitted_parts(self, weighting: Weighting) -> NoReturn:
        raise NoRule("in the long form, a row's weight depends on its unit's earlier rows")

    def warn_of_codes(self, weighting: Weighting) -> None:
        """All the rows together are not meant to be balanced."""

    # The estimates

    def need_arms(self, what: str, instead: str = "") -> None:
        formula = f"event ~ {quoted(self.treatment)} + {quoted(self.timetable.periods.label)}"
        raise DataError(
            f"{what} needs one treatment's arms. Over time, use fit.survival(), or fit a model such as "
            f"fit.regress({formula!r}, family='binomial')."
        )

    def labels(self, given: Any, role: str) -> tuple[Array, list[Hashable]]:
        units = self.timetable.units  # which have been read already
        return (units.values, units.levels or []) if given is units.label else super().labels(given, role)

    def sampling_of(self, cluster: Any, strata: Any, fpc: Any) -> Sampling:
        """The units are the clusters, unless larger ones are named."""
        timetable = self.timetable
        found = usual(sampling_of)(self, timetable.units.label if cluster is None else cluster, strata, fpc)
        assert found.units is not None
        if (moved := (timetable.histories.last(found.units, 0) != found.units) & ~timetable.histories.is_first).any():
            raise DataError(
                f"{timetable.about(moved)} is in another cluster or stratum than before. It needs just one."
            )
        return found

    def plain_adjustment(self, needs: Needs) -> Adjustment:
        return StagewiseAdjustment(replace(needs, arms=()))

    def facts_of_arms(self, weighting: Weighting, arms: tuple[Hashable, ...]) -> dict[str, float]:
        return {}

    def check_events_are_last(self, has_event: Array, name: Hashable) -> None:
        if (after := self.timetable.histories.last(has_event, False)).any():
            raise DataError(
                f"{self.timetable.about(after)} comes after its event {name!r}, in "
                f"{rows_named(self.frame, self.positions[after])}. End each unit's rows with its event, and fit again. "
                "For an outcome that can recur, use fit.regress() with family='poisson' or 'gaussian'."
            )
        periods = self.timetable.periods.values
        leaving, going_on = np.bincount(periods, ~self.is_seen), np.bincount(periods, self.is_seen & ~has_event)
        if (ended := (leaving >= FEW_EVENTS) & (going_on == 0) & (np.bincount(periods, has_event) > 0)).any():
            raise DataError(
                f"At {self.timetable.period_name(ended.argmax())}, censored= marks every row that lacks the event "
                f"{name!r}, so all would seem to have it. Mark only the rows whose outcome was not seen. A unit that "
                "was seen to its last period's end has censored= 0 there."
            )

    def check_outcome(self, given: Any) -> None:
        """The period may be a covariate, and yet be the time of an event."""
        if not (has_column(self.frame, given) and self._is_period(given)):
            super().check_outcome(given)

    def _is_period(self, label: Hashable) -> bool:
        return bool(find(self.frame.columns, label) == find(self.frame.columns, self.timetable.periods.label))

    def warn_of_mediators(self, columns: set[Hashable]) -> None:
        origins = self.timetable.histories.origins
        changing = {
            term.column: None
            for index, term in enumerate(self.terms)
            if find(self.frame.columns, term.column) in columns
            and not self._is_period(term.column)
            and np.any((values := self.in_own_units(index)) != values[origins])
        }
        if changing:
            warn(
                f"The formula adjusts for {listing(changing)}, which an earlier treatment may have changed. That takes "
                "a part of its effect away. The weights allow for such covariates already, so leave them out."
            )

    def arms_to_follow(self) -> dict[Hashable, Members]:
        """Per protocol: a unit is followed for as long as it keeps to its first treatment."""
        histories, treatments = self.timetable.histories, self.timetable.treatments.values
        keeps = (histories.so_far(1 * (treatments != treatments[histories.origins])) == 0) & self.is_seen
        rows = {label: np.flatnonzero(keeps & (treatments == code)) for code, label in enumerate(self.timetable.labels)}
        return {label: Members(SAMPLE, own) for label, own in rows.items() if len(own)}

    def joined_rows(self, spells: Spells, clusters: Array | None, has_entry: bool) -> tuple[Spells, Histories | None]:
        """A row is at risk from the time of the one before it. A unit that enters late is so only from its own."""
        histories = self.timetable.histories
        first = histories.last(spells.last + 1, 0)
        if (stalled := (first > spells.last) & self.is_seen).any():
            raise DataError(
                f"{self.timetable.about(stalled)} has a time that is no later than in the period before. Give each row "
                f"its own, such as time={self.timetable.periods.label!r}."
            )
        if has_entry:
            return spells, histories
        is_later = self.timetable.periods.values > 0
        if len(np.unique(spells.last[~is_later & self.is_seen & (spells.status == NO_EVENT)])) > 1:
            raise DataError(
                "The time differs between units in the first period, so it is not known when each came to be at risk. "
                "Pass entry= with the time at which each row begins."
            )
        return replace(spells, first=np.where(histories.is_first & is_later, spells.last, first)), histories

    # The tables and the plots

    @cached_property
    def _periods(self) -> dict[int, tuple[Array, Study]]:
        """The rows and the study of each period's open cells."""
        timetable, found = self.timetable, dict[int, tuple[Array, Study]]()
        for rows in rows_by(timetable.periods.values):
            if len(rows := rows[self.is_open[rows]]) and self.is_seen[rows].any():
                rows, own = self.compared(rows, [timetable.last_treatments], ~self.is_seen[rows])
                found |= {int(timetable.periods.values[rows[0]]): (rows, own)} if isinstance(own, Study) else {}
        if not found:
            raise DataError("No covariate varies within any period, so there is no balance to show.")
        return found

    def _by_period(self, weighting: Weighting | None) -> dict[int, tuple[Study, Any]]:
        """Each period's study, with its rows' own factors. Those are scaled so that each arm stands for every cell."""
        if weighting is None:
            return {period: (own, None) for period, (_, own) in self._periods.items()}
        weights, cells, s = weighting.arms[SAMPLE], self.timetable.cells, self.base()
        if isinstance(weights, ProductWeights):
            w = s * np.exp(log_of_product(weights.multipliers, self.size))
        else:
            w = padded(weights.values, weights.rows, self.size)
        codes = cells * len(self.timetable.labels) + self.timetable.treatments.values
        w = divided(w * np.bincount(cells, s)[cells], np.bincount(codes, w * self.is_seen)[codes])
        return {
            period: (own, Weighting({arm: Estimated(span, w[rows[span]]) for arm, span in own.arms.items()}))
            for period, (rows, own) in self._periods.items()
        }

    def imbalances(self, weighting: Weighting | None) -> pd.DataFrame:
        parts = self._by_period(weighting).items()
        table = pd.DataFrame({self.timetable.period_name(period): imbalances(*part)[""] for period, part in parts})
        return table.reindex(self.names).dropna(how="all")  # without the last treatment, which is no covariate

    def balance_table(self, weighting: Weighting) -> pd.DataFrame:
        parts, time = self._by_period(weighting), self.timetable.periods
        periods = Subgroups([time.label], [((time.levels or [])[period],) for period in parts], time.values)
        return periods.stacked([balance_table(*part) for part in parts.values()])

    def paper_table(self, weighting: Weighting, method: str, labels: Any) -> Report:
        period, part = next(iter(self._by_period(weighting).items()))
        return paper_table(*part, f"{method}, at {self.timetable.period_name(period)}", labels)

    def summary_details(self, weighting: Weighting) -> Details:
        timetable, weights = self.timetable, weighting.with_mean_one(self)
        units, periods = (
            counted(timetable.histories.is_first.sum(), "unit"),
            counted(len(timetable.periods.levels or []), "period"),
        )
        return [
            ("Rows", f"{self.size:,}, of {units} in {periods}"),
            ("Largest weight", f"{weights.max():,.1f} times the mean"),
        ], []

    dual_label = label_of_duals

    def shows_target(self) -> bool:
        return False

    def has_distributions(self) -> bool:
        return False

    def t_statistics(self, compared: list[Group]) -> Array:
        return np.full(len(self.terms), np.nan)

    def groups_to_draw(self, weighting: Weighting, covariate: Any) -> Any:
        raise DataError("Each period has its own distributions. Use fit.balance_table() or bl.plots.love().")
