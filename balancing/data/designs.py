"""The ways to make a study from a frame. They differ only in how they find its arms, its terms and its target."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from balancing.data.population import prepare as known
from balancing.data.population.tables import as_mapping, holds_rows, snapshot
from balancing.data.prepare import prepare, with_other_terms
from balancing.data.study import Study
from balancing.errors import DataError
from balancing.support.options import check_choice, own_copy

ESTIMANDS = ("ATT", "ATC", "ATE", "ATO", "AO")


@dataclass(frozen=True)
class Treatment:
    """A column sorts the rows into arms, and the estimand finds the target among the same rows."""

    treatment: Hashable
    estimand: str = "ATT"
    treated: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.estimand, str):
            object.__setattr__(self, "estimand", self.estimand.upper())
        check_choice("estimand", self.estimand, ESTIMANDS)

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        """What a method with these estimands cannot do here, if anything."""
        return None if self.estimand in estimands else f"do estimand={self.estimand!r}"

    def study(self, frame: pd.DataFrame, covariates: Any, sample_weights: Any, missing: str) -> Study:
        return prepare(frame, self.treatment, covariates, self.estimand, self.treated, sample_weights, missing)

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        return with_other_terms(study, covariates, missing)


@dataclass(frozen=True, eq=False)
class Population:
    """The rows are one arm, and the target is known: by its own rows, or by figures such as means and shares."""

    target: Any
    target_weights: Any = None
    unlisted: str = "zero"

    def __post_init__(self) -> None:
        check_choice("unlisted", self.unlisted, ("zero", "keep"))
        object.__setattr__(self, "target", snapshot(self.target))
        object.__setattr__(self, "target_weights", own_copy(self.target_weights))

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        """A method that serves the ATT can weight an arm to rows outside it."""
        return None if "ATT" in estimands else "weight a sample to a known population"

    def study(self, frame: pd.DataFrame, covariates: Any, sample_weights: Any, missing: str) -> Study:
        if holds_rows(frame, self.target, covariates):
            if self.unlisted == "keep":
                raise DataError(
                    "unlisted='keep' needs a target of shares or counts, not of rows. Pass the target's margins, "
                    "such as {'region': target['region'].value_counts()}."
                )
            return known.to_rows(frame, self.target, self.target_weights, covariates, sample_weights, missing)
        if self.target_weights is not None:
            raise DataError(
                "target_weights= needs the target as a DataFrame of its rows or cells, and the covariates named. "
                "Means and margins have no rows to weigh."
            )
        figures = as_mapping(frame, self.target)
        return known.to_figures(frame, figures, self.unlisted == "keep", covariates, sample_weights, missing)

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        if study.target.has_rows:
            return known.with_terms_of_rows(study, self.target, covariates, missing)
        figures = as_mapping(study.frame, self.target)
        return known.with_terms_of_figures(study, figures, self.unlisted == "keep", covariates, missing)


Design: TypeAlias = Treatment | Population
