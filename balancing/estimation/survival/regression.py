"""Cox's model of a cohort: for a hazard ratio, or with any terms for `Fit.regress`."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.model import model_matrix_of
from balancing.errors import DataError
from balancing.estimation.adjustment import Needs
from balancing.estimation.estimate import as_table
from balancing.estimation.glm import orthonormal, separated
from balancing.estimation.regression import moderators_of
from balancing.estimation.survival.cohort import Cohort, Measured, whole_arms
from balancing.estimation.survival.cox import Cox, people_of
from balancing.estimation.survival.follow_up import FollowUp, read_times
from balancing.estimation.survival.spells import Spells
from balancing.estimation.uncertainty import Inference
from balancing.support.arrays import Array, end_to_end
from balancing.support.options import check_choice


class CoxModel:
    """Cox's model of some arms of a cohort. `X` has a row for each row of the study, and `names` are its columns'."""

    def __init__(self, cohort: Cohort, arms: tuple[Hashable, ...], X: Array, names: list[str], ties: str):
        check_choice("ties", ties, ("efron", "breslow"))
        parts = [cohort.spells[cohort.spans[arm]] for arm in arms]
        self.spells, self.spans = Spells.joined(parts), dict(zip(arms, end_to_end(map(len, parts)), strict=True))
        self.cohort, self.X, self.names = cohort, X[self.spells.rows], names
        counts = cohort.inference.weighting.counts
        counts = cohort.inference.study.base() if counts is None else counts
        self.people = people_of(counts[self.spells.rows]) if ties == "efron" else None

    @cached_property
    def alone(self) -> tuple[Cox, Array]:
        return self._fitted(self.cohort.alone)

    def _fitted(self, weights: Mapping[Hashable, Array]) -> tuple[Cox, Array]:
        """The fit in orthonormal columns, and the basis that turns its coefficients into those of `X`."""
        X, w = self.X, np.concatenate([weights[arm] for arm in self.spans])
        # The baseline hazard takes the place of an intercept.
        basis = orthonormal(np.column_stack([np.ones(len(X)), X]), w / w.sum(), ["Intercept", *self.names])[:, 1:]
        found = Cox.at_zero(self.spells, X @ basis[1:] + basis[0], w, self.people).fitted()
        if found.is_flat:
            raise separated(X, w, basis[1:] @ np.linalg.eigh(found.information)[1][:, 0], self.names)
        return found, basis[1:]

    def measure(self, weights: Mapping[Hashable, Array]) -> Measured:
        """The coefficients."""
        found, basis = self.alone if weights is self.cohort.alone else self._fitted(weights)
        return Measured(basis @ found.beta, lambda index: self.by_arm(found.derivative(basis[index])))

    def by_arm(self, values: Array) -> dict[Hashable, Array]:
        return {arm: values[span] for arm, span in self.spans.items()}


def cox_regression(
    inference: Inference,
    formula: str,
    event: Any = None,
    entry: Any = None,
    cause: Any = None,
    ties: str = "efron",
    censoring: Any = None,
) -> pd.DataFrame:
    """A table with a row for each coefficient, which is a log hazard ratio."""
    study = inference.study
    inference.check_estimator("a regression")
    if event is None:
        raise DataError(
            "family='cox' needs event=, which is 1 where the time ends in the event and 0 where it is censored."
        )
    design = model_matrix_of(study, formula, lambda time: read_times(study, time, event))
    names = [name for name in design.names if name != "Intercept"]
    if not names:
        raise DataError("Cox's model has no intercept, so its formula needs a term.")
    X = design.X[:, np.isin(design.names, names)]
    follow_up = FollowUp.of(inference, design.y, design.outcome, event, entry, cause)
    if censoring is None:
        censoring = "auto" if inference.is_adjusted else "independent"
    cohort = Cohort.of(inference, follow_up, whole_arms(study), censoring, X)
    arms = tuple(study.arms)
    model, facts = CoxModel(cohort, arms, X, names, ties), cohort.facts(arms)
    if not facts["events"]:
        raise DataError(f"No row with weight has the event {follow_up.events.name!r}, so there is no hazard to model.")
    alone, basis = model.alone
    residuals = cohort.by_row(model.by_arm(alone.has_event - alone.expected))
    needs = Needs(arms, residuals, True, moderators=moderators_of(inference, design), factors=design.factors)
    statistic = cohort.adjustment(needs, model.measure).of(cohort.statistic(model.measure))
    uncertain = inference.errors(statistic, design.outcome, names)
    cohort.warn_of_few_events(arms)
    estimates = [
        uncertain.estimate(index, arms, "difference", "Cox regression", weights_alone=value, **facts)
        for index, value in enumerate((basis @ alone.beta).tolist())
    ]
    table = as_table(estimates, pd.Index(names, name="coefficient"))
    table.attrs["censoring"] = facts["censoring"]
    return table
