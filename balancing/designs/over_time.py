"""The design of `balance_over_time`: a treatment in each of several periods."""

from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study, Target, periods, usual
from balancing.data.frame import find
from balancing.data.products import Products, named_period, step_of, steps_of_columns
from balancing.data.sample import SAMPLE
from balancing.data.selection import Selection
from balancing.data.stages import Stage, of_being_seen, regrouped, with_terms
from balancing.designs.base import Design
from balancing.designs.residuals.study import ResidualStudy
from balancing.errors import DataError, counted, listing, warn
from balancing.estimation.adjustment import known_for_all
from balancing.modelling import Task
from balancing.modelling.toolkit.propensity.stages import Weigh, fit_stage, multiplied, multiplier_of, of_stages
from balancing.modelling.weighting import Weighting, known_weights
from balancing.reporting.distributions import Variable, variable_of
from balancing.support.arrays import Array
from balancing.support.options import own_copy


@dataclass(frozen=True, eq=False)
class OverTime(Design):
    """The rows are one arm, with a treatment in each period. The covariates are a list for each period."""

    treatments: Any
    observed: Any = None

    def __post_init__(self) -> None:
        given = self.treatments
        if isinstance(given, str | Set | Mapping) or not isinstance(given, Iterable) or not (given := list(given)):
            raise DataError(
                f"treatments must list each period's column in order, as in ['a1', 'a2'], not {given!r}. "
                "If the data has a row for each unit and period, pass unit= and time= too."
            )
        object.__setattr__(self, "treatments", given)
        object.__setattr__(self, "observed", own_copy(self.observed))

    @property
    def treatment_columns(self) -> list[Hashable]:
        return self.treatments

    @property
    def needs(self) -> list[str]:
        return ["over_time"] if self.observed is None else ["over_time", "observed"]

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        return None if "ATE" in estimands else "balance treatments over time, whose target is that of the ATE"

    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        return periods.over_time(rows.frame, self.treatments, covariates, sample_weights, missing, self.observed)

    def adopt(self, study: Study) -> Study:
        return PeriodsStudy.of(study)

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        return periods.with_other_terms(study, covariates, missing)


class PeriodsStudy(ResidualStudy):
    """Several treatments in turn. Their effects are the coefficients of a regression."""

    no_arms = "needs one treatment's arms"
    instead_of_arms = "Over time, fit a model such as fit.regress('y ~ {}')."
    correlated = "a treatment with a covariate less its linear fit on the past"
    heading = "Residual's correlation"

    def weigh_in_stages(self, task: Task, weigh: Weigh, stabilise: Weigh) -> Weighting:
        """A stage for each period, after one for staying if any rows left in it; and then one for being seen."""
        fitted, multipliers, notes = [], [], []
        for period in range(len(self.treatments)):
            if staying := _of_staying(self, period):
                fitted.append((staying, fit_stage(task, staying, weigh)))
            whole, plain = (_stage(self, period, with_covariates) for with_covariates in (True, False))
            if whole and plain:
                fitted.append((whole, fit_stage(task, whole, weigh)))
                multipliers.append(multiplier_of(plain, fit_stage(task, plain, stabilise), -1))
            decided = int(self.is_present(period).sum()) - (len(whole.rows) if whole else 0)
            if decided:
                name = self.treatment_name(period)
                notes.append(f"The last treatment decides the {name} in {counted(decided, 'row')}.")
        stayed = np.flatnonzero(self.is_present(len(self.treatments) - 1))
        if len(stayed) > self.count(SAMPLE):
            seen = of_being_seen(self, SAMPLE, stayed)
            fitted.append((seen, fit_stage(task, seen, weigh)))
        multipliers += [multiplier_of(*each) for each in fitted]
        base = known_weights(slice(None), self.shares(), self.size)
        found = of_stages({arm: multiplied(self, rows, base, multipliers) for arm, rows in self.arms.items()}, fitted)
        return replace(found, notes=(*notes, *found.notes))

    def known_for_all(self, values: Array) -> Array | None:
        """Only the terms that every row has can give a value to the rows that left."""
        design = self.Z[:, steps_of_columns(self.plain) < self.steps.min()]
        return usual(known_for_all)(replace(self.plain, lean_design=design), values)

    def warn_of_mediators(self, columns: set[Hashable]) -> None:
        used = [term for term in self.plain.terms if find(self.frame.columns, term.column) in columns]
        first = min((term.period for term in used if term.is_treatment), default=np.inf)
        later = dict.fromkeys(term.column for term in used if term.period > first and not term.is_treatment)
        if later:
            warn(
                f"The formula adjusts for {listing(later)}, which an earlier treatment may have changed. That takes a "
                "part of its effect away. The weights allow for such covariates already, so leave them out."
            )

    def variable_to_draw(self, covariate: Any) -> tuple[Variable, int]:
        """A later period's covariate is drawn less its fit on the past. The first period's stays as it is."""
        plain, variable = self.plain, variable_of(self.plain, covariate)
        name, indices = variable.name, 1 + plain.names.get_indexer(variable.labels)
        for each in self.residuals:
            own = np.isin(each.columns, indices)
            if not own.any():
                continue
            if not each.period:
                return variable, 0
            terms = each.columns[own] - 1
            sds = plain.scale[terms] * each.sizes[own]
            labels = pd.Index([f"residual of {plain.terms[term].name}" for term in terms])
            return Variable(f"residual of {name}", labels, each.values[:, own] * sds, len(terms) > 1), each.period
        raise DataError(f"{name!r} is not a covariate of any period, so it has no treatment to be compared by.")


def _of_staying(study: Products, period: int) -> Stage | None:
    """The stage of whether those who had the last treatment stay for this period's. None if all do."""
    rows = np.flatnonzero(study.steps >= step_of(period))
    stays = study.is_present(period)[rows]
    if stays.all():
        return None
    known = np.count_nonzero(steps_of_columns(study.plain)[1:] < study.steps[rows].min())  # the terms that all have
    where = f"In the model of who stayed for {named_period(study.treatments, period)}"
    stage = of_being_seen(study, SAMPLE, rows, stays, int(known))
    return Stage(f"observed[{study.treatments[period]}]", where, stage.rows, stage.sample)


def _stage(study: Products, period: int, with_covariates: bool) -> Stage | None:
    """The stage of one period's treatment. None if the previous treatment decides this one in every row.

    Its terms are the earlier treatments, and if `with_covariates` the covariates up to this period. A row is left out
    if all who had its previous treatment go on alike, as when a treatment is never stopped.
    """
    treatments, plain = study.treatments, study.plain
    codes, labels = _arms(study, period)
    rows = np.flatnonzero(study.is_present(period))
    if period:
        last, earlier = _arms(study, period - 1)
        table = np.bincount(last[rows] * len(labels) + codes[rows], minlength=len(earlier) * len(labels))
        rows = rows[(np.count_nonzero(table.reshape(len(earlier), -1), axis=1) > 1)[last[rows]]]
    if not len(rows):
        return None
    indices = [
        index
        for index, term in enumerate(plain.terms)
        if (term.period < period if term.is_treatment else with_covariates and term.period <= period)
    ]
    name = treatments[period] if with_covariates else f"{treatments[period]}, to stabilise"
    target = Target(name="ATE", description=f"ATE of {treatments[period]}")
    sample, rows = regrouped(plain, rows, codes[rows], labels, target, treatments[period])
    where = f"In {named_period(treatments, period)}"
    return Stage(name, where, rows, with_terms(sample, plain, rows, indices))


def _arms(study: Products, period: int) -> tuple[Array, list[Hashable]]:
    codes, levels, has_arms = study.treatment_labels(period)
    if not has_arms:
        raise DataError(
            f"A propensity model needs arms, but the {study.treatment_name(period)} is a number "
            f"with {len(levels):,} values. Use a declared method such as Entropy(), or group it into a few "
            "categories, as pd.qcut does."
        )
    return codes, levels
