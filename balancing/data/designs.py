"""The ways to make a study from a frame. They differ only in how they find its arms, its terms and its target."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from balancing.data.convert import as_frame
from balancing.data.prepare import prepare, prepare_population, with_other_terms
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
        return with_other_terms(study, None, covariates, missing)


@dataclass(frozen=True, eq=False)
class Population:
    """The rows are one arm, and the target is known: a frame of its rows, or a mapping of its means."""

    target: Any

    def __post_init__(self) -> None:
        given = self.target
        if isinstance(given, Mapping | pd.Series):
            object.__setattr__(self, "target", {label: own_copy(mean) for label, mean in given.items()})
        elif isinstance(given, pd.DataFrame) or hasattr(given, "to_pandas"):
            object.__setattr__(self, "target", as_frame(given, "target"))
        else:
            kind = type(given).__name__
            raise DataError(f"target must be a DataFrame, or a mapping of means and level shares, not {kind}.")

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        """A method that serves the ATT can weight an arm to rows outside it."""
        return None if "ATT" in estimands else "weight a sample to a known population"

    def study(self, frame: pd.DataFrame, covariates: Any, sample_weights: Any, missing: str) -> Study:
        return prepare_population(frame, self.target, covariates, sample_weights, missing)

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        return with_other_terms(study, self.target, covariates, missing)


Design: TypeAlias = Treatment | Population
