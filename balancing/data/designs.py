"""The ways to make a study from a frame. They differ only in how they find its arms, its terms and its target.

Every design has the same four members:

- `study` builds the study.
- `with_terms` gives that study's rows other covariates, to show their balance.
- `needs` lists the `DESIGNS` that a method must serve.
- `unmet_by` takes a method's estimands, and returns None if they will do. Otherwise it returns words to follow
  "cannot".
"""

from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from balancing.data import periods
from balancing.data.convert import is_spread
from balancing.data.population import prepare as known
from balancing.data.population.tables import as_mapping, holds_rows, snapshot
from balancing.data.prepare import prepare, with_other_terms, within
from balancing.data.selection import Selection
from balancing.data.study import Study
from balancing.errors import DataError
from balancing.support.options import check_choice, own_copy

ESTIMANDS = ("ATT", "ATC", "ATE", "ATO", "AO", "ADRF")
# What `Method.designs` may hold, each as words that follow "cannot".
DESIGNS = {
    "by": "balance within subgroups (by=)",
    "ADRF": "balance a dose (estimand='ADRF')",
    "over_time": "balance treatments over time (balance_over_time)",
    "observed": "allow for outcomes that were not seen (observed=)",
}


@dataclass(frozen=True, eq=False)
class Treatment:
    """A column sorts the rows into arms or gives each a dose, and the estimand finds the target among the same rows."""

    treatment: Hashable
    estimand: str = "ATT"
    treated: Any = None
    by: Any = None
    observed: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.estimand, str):
            object.__setattr__(self, "estimand", self.estimand.upper())
        check_choice("estimand", self.estimand, ESTIMANDS)
        for name in ("by", "observed"):
            object.__setattr__(self, name, own_copy(getattr(self, name)))
        if self.is_dose and self.treated is not None:
            raise DataError("treated= has no meaning for estimand='ADRF', since a dose has no arms.")
        if self.is_dose and self.by is not None:
            raise DataError(
                "by= does not go with estimand='ADRF': the subgroups would still confound the dose. Fit each "
                "subgroup's rows alone, or put the subgroup among the covariates."
            )
        if self.estimand == "AO" and self.observed is not None:
            raise DataError("observed= does not go with estimand='AO', whose treatment already flags the rows seen.")

    @property
    def is_dose(self) -> bool:
        return self.estimand == "ADRF"

    @property
    def needs(self) -> list[str]:
        used = {"ADRF": self.is_dose, "by": self.by is not None, "observed": self.observed is not None}
        return [name for name, is_used in used.items() if is_used]

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        """A dose's target is that of the ATE."""
        is_met = self.estimand in estimands or (self.is_dose and "ATE" in estimands)
        return None if is_met else f"do estimand={self.estimand!r}"

    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        treatment, observed = self.treatment, self.observed
        if self.is_dose:
            return periods.of_dose(rows.frame, treatment, covariates, sample_weights, missing, observed)
        study = prepare(rows, treatment, covariates, self.estimand, self.treated, sample_weights, missing, observed)
        return study if self.by is None else within(study, self.by)

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        return (periods.with_other_terms if self.is_dose else with_other_terms)(study, covariates, missing)


@dataclass(frozen=True, eq=False)
class OverTime:
    """The rows are one arm, with a treatment in each period. The covariates are a list for each period."""

    treatments: Any
    observed: Any = None

    def __post_init__(self) -> None:
        given = self.treatments
        if isinstance(given, str | Set | Mapping) or not isinstance(given, Iterable) or not (given := list(given)):
            raise DataError(f"treatments must list each period's column in order, as in ['a1', 'a2'], not {given!r}.")
        object.__setattr__(self, "treatments", given)
        object.__setattr__(self, "observed", own_copy(self.observed))

    @property
    def needs(self) -> list[str]:
        return ["over_time"] + ["observed"] * (self.observed is not None)

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        return None if "ATE" in estimands else "balance treatments over time, whose target is that of the ATE"

    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        return periods.over_time(rows.frame, self.treatments, covariates, sample_weights, missing, self.observed)

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        return periods.with_other_terms(study, covariates, missing)


@dataclass(frozen=True, eq=False)
class Population:
    """The rows are one arm, and the target is known: by its own rows, or by figures such as means and shares."""

    target: Any
    target_weights: Any = None
    unlisted: str = "auto"
    target_known: bool = False

    def __post_init__(self) -> None:
        check_choice("unlisted", self.unlisted, ("auto", "zero", "keep"))
        check_choice("target_known", self.target_known, (True, False))
        object.__setattr__(self, "target", snapshot(self.target))
        object.__setattr__(self, "target_weights", own_copy(self.target_weights))

    @property
    def needs(self) -> list[str]:
        return []

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        """A method that serves the ATT can weight an arm to rows outside it."""
        return None if "ATT" in estimands else "weight a sample to a known population"

    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        if is_spread(self.target):
            raise DataError(
                "The target is a Dask DataFrame, so the sample must be one too. Make it one with dd.from_pandas()."
            )
        if self.has_rows(rows.frame, covariates):
            target, weights = self.target, self.target_weights
            return known.to_rows(rows, target, weights, self.target_known, covariates, sample_weights, missing)
        figures = as_mapping(rows.frame, self.target)
        return known.to_figures(rows, figures, self.unlisted != "zero", covariates, sample_weights, missing)

    def has_rows(self, frame: pd.DataFrame, covariates: Any) -> bool:
        """Whether the target is given by its rows. Refuses the options that belong to the other kind."""
        if holds_rows(frame, self.target, covariates):
            if self.unlisted == "keep":
                margin = "target['region'].value_counts()"
                if self.target_weights is not None:
                    margin = "weights.groupby(target['region']).sum() / weights.sum()"
                raise DataError(
                    "unlisted='keep' needs a target of shares or counts, not of rows. Pass only the target's margins, "
                    f"such as {{'region': {margin}}}."
                )
            return True
        if self.target_weights is not None:
            raise DataError(
                "target_weights= needs the target as a DataFrame of its rows or cells, and the covariates named. "
                "Means and margins have no rows to weigh."
            )
        return False

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        if study.target.has_rows:
            return known.with_terms_of_rows(study, self.target, covariates, missing)
        figures = as_mapping(study.frame, self.target)
        return known.with_terms_of_figures(study, figures, self.unlisted != "zero", covariates, missing)


Design: TypeAlias = Treatment | OverTime | Population
