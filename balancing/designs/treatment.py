"""The design of `balance`: one treatment, and a target among the same rows or outside them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from balancing.data import Study, periods
from balancing.data.population.prepare import Arms
from balancing.data.prepare import prepare, with_other_terms, within
from balancing.data.sample import read_subgroups
from balancing.data.selection import Selection
from balancing.designs.base import Design
from balancing.designs.dose import DoseStudy
from balancing.designs.overlap import OverlapTarget
from balancing.designs.population import Population, options_of_target
from balancing.designs.subgroups import SubgroupStudy
from balancing.errors import DataError
from balancing.methods import Tilting
from balancing.modelling import Method
from balancing.support.options import check_choice, own_copy

ESTIMANDS = ("ATT", "ATC", "ATE", "ATO", "AO", "ADRF")


@dataclass(frozen=True, eq=False)
class Treatment(Design):
    """A column sorts the rows into arms or gives each a dose, and the estimand finds the target among the same rows.

    A `target` from outside takes the estimand's place, and every arm is then weighted to it.
    """

    treatment: Hashable
    estimand: str = "ATT"
    treated: Any = None
    by: Any = None
    observed: Any = None
    target: Any = None
    target_weights: Any = None
    unlisted: str = "auto"
    target_known: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.estimand, str):
            object.__setattr__(self, "estimand", self.estimand.upper())
        check_choice("estimand", self.estimand, ESTIMANDS)
        for name in ("by", "observed"):
            object.__setattr__(self, name, own_copy(getattr(self, name)))
        self._check_target()
        if self.population:  # which has made its own copies
            object.__setattr__(self, "target", self.population.target)
            object.__setattr__(self, "target_weights", self.population.target_weights)
        if self.is_dose and self.treated is not None:
            raise DataError("treated= has no meaning for estimand='ADRF', since a dose has no arms.")
        if self.is_dose and self.by is not None:
            raise DataError(
                "by= does not go with estimand='ADRF': the subgroups would still confound the dose. Fit each "
                "subgroup's rows alone, or put the subgroup among the covariates."
            )
        if self.estimand == "AO" and self.observed is not None:
            raise DataError("observed= does not go with estimand='AO', whose treatment already flags the rows seen.")

    def _check_target(self) -> None:
        if self.target is None:
            for name in options_of_target(self):
                raise DataError(f"{name}= belongs to target=, and does nothing without it.")
        elif callable(self.target):
            raise DataError(
                "target= takes a population's rows or figures, and not a function. For the effect of a policy, call "
                "bl.reweight(data, policy, covariates), with the treatment among the covariates."
            )
        elif self.estimand != "ATT":
            raise DataError(
                f"estimand={self.estimand!r} does not go with target=, since each says whom the arms should resemble. "
                "Leave one of them out."
            )
        elif self.by is not None:
            raise DataError(
                "by= does not go with target=, which describes one population. Fit each subgroup's rows to its own "
                "target, or leave by= out here and pass it to fit.effects()."
            )

    @cached_property
    def population(self) -> Population | None:
        """The design that reads a target from outside, if there is one."""
        if self.target is None:
            return None
        return Population(self.target, self.target_weights, self.unlisted, self.target_known)

    @property
    def is_dose(self) -> bool:
        return self.estimand == "ADRF"

    @property
    def treatment_columns(self) -> list[Hashable]:
        return [self.treatment]

    @property
    def needs(self) -> list[str]:
        used = {"ADRF": self.is_dose, "by": self.by is not None, "observed": self.observed is not None}
        return [name for name, is_used in used.items() if is_used]

    def unmet_by(self, estimands: tuple[str, ...]) -> str | None:
        """A dose's target is that of the ATE."""
        if self.population:
            return None if "ATT" in estimands else "weight the arms to target="
        is_met = self.estimand in estimands or (self.is_dose and "ATE" in estimands)
        return None if is_met else f"do estimand={self.estimand!r}"

    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        treatment, observed = self.treatment, self.observed
        if self.population:
            arms = Arms(treatment, self.treated, observed)
            return self.population.study_of(arms, rows, covariates, sample_weights, missing)
        if self.is_dose:
            return periods.of_dose(rows.frame, treatment, covariates, sample_weights, missing, observed)
        study = prepare(rows, treatment, covariates, self.estimand, self.treated, sample_weights, missing, observed)
        return study if self.by is None else within(study, self.by)

    def adopt(self, study: Study) -> Study:
        if self.population:
            return self.population.adopt(study)
        if self.is_dose:
            return DoseStudy.of(study)
        if self.estimand == "ATO":
            study = replace(study, target=OverlapTarget.of(study.target))
        return study if self.by is None else SubgroupStudy.of(study)

    def with_terms(self, study: Study, covariates: Any, missing: str) -> Study:
        if self.population:
            return self.population.with_terms(study, covariates, missing)
        return (periods.with_other_terms if self.is_dose else with_other_terms)(study, covariates, missing)

    def preferred_methods(self, study: Study) -> list[Method]:
        return [Tilting()] if self.estimand in ("ATE", "AO") and len(study.groups) == 2 else []

    def check_columns(self, rows: Selection) -> None:
        if self.by is not None:
            read_subgroups(rows.frame, self.by, rows.positions)

    def check_outcome(self, rows: Selection, outcome: Any) -> None:
        if self.estimand != "AO":
            super().check_outcome(rows, outcome)

    def check_matching(self) -> None:
        if self.is_dose:
            raise DataError("tune() aims at a matching of arms, and a dose has none. Pass a known slope as reference=.")
