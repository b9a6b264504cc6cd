"""The design of `reweight`: one sample, and a target from outside it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.convert import is_dask
from balancing.data.population import prepare as known
from balancing.data.population.tables import as_mapping, holds_rows, snapshot
from balancing.data.sample import read_outcome
from balancing.data.selection import Selection
from balancing.designs.base import Design
from balancing.designs.known import FiguresTarget, KeptSharesTarget, KnownTarget
from balancing.errors import DataError
from balancing.support.options import check_choice, own_copy


@dataclass(frozen=True, eq=False)
class Population(Design):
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

    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        return self.study_of(known.Arms(), rows, covariates, sample_weights, missing)

    def study_of(self, arms: known.Arms, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        """The study in which each of the `arms` is to resemble the target."""
        if is_dask(self.target):
            raise DataError(
                "The target is a Dask DataFrame, so the sample must be one too. Make it one with dd.from_pandas()."
            )
        if self.has_rows(rows.frame, covariates):
            target, weights = self.target, self.target_weights
            return known.to_rows(rows, arms, target, weights, self.target_known, covariates, sample_weights, missing)
        figures = as_mapping(rows.frame, self.target)
        return known.to_figures(rows, arms, figures, self.unlisted != "zero", covariates, sample_weights, missing)

    def adopt(self, study: Study) -> Study:
        target = study.target
        if target.has_rows:
            return replace(study, target=KnownTarget.of(replace(target, frame=self.target)))
        return replace(study, target=(KeptSharesTarget if target.margins.keeps else FiguresTarget).of(target))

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
            return known.with_terms_of_rows(study, study.target.frame, covariates, missing)
        figures = as_mapping(study.frame, self.target)
        return known.with_terms_of_figures(study, figures, self.unlisted != "zero", covariates, missing)

    def check_outcome(self, rows: Selection, outcome: Any) -> None:
        read_outcome(rows.frame, outcome, rows.positions, is_reweighted=True, is_flagged=False)


def options_of_target(design: Design) -> list[str]:
    """Those of a population's options that were given, and so must be refused where there is none."""
    defaults: dict[str, Any] = {"target_weights": None, "target_known": False, "unlisted": "auto"}
    return [name for name, default in defaults.items() if not np.array_equal(getattr(design, name), default)]
