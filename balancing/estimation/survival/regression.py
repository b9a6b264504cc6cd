"""Cox's model with any terms, as `Fit.regress` gives it."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.model import model_matrix_of
from balancing.errors import DataError
from balancing.estimation.adjustment import Needs
from balancing.estimation.estimate import as_table
from balancing.estimation.regression import moderators_of
from balancing.estimation.survival.cohort import Cohort, Measured, whole_arms
from balancing.estimation.survival.cox import TIES, Coefficients
from balancing.estimation.survival.follow_up import FollowUp, read_times
from balancing.estimation.uncertainty import Inference
from balancing.support.arrays import Array
from balancing.support.options import check_choice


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
    study, weighting = inference.study, inference.weighting
    check_choice("ties", ties, TIES)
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
    spells, arms = cohort.spells, tuple(study.arms)
    facts = cohort.facts(arms)
    if not facts["events"]:
        raise DataError(f"No row with weight has the event {follow_up.events.name!r}, so there is no hazard to model.")

    def fitted(w: Mapping[Hashable, Array]) -> Coefficients:
        people = cohort.people[spells.rows] if ties == "efron" else None
        return Coefficients.of(spells, X[spells.rows], np.concatenate([*w.values()]), people, names)

    def by_arm(values: Array) -> dict[Hashable, Array]:
        return {arm: values[span] for arm, span in cohort.spans.items()}

    def measure(w: Mapping[Hashable, Array]) -> Measured:
        found = fitted(w)
        return Measured(found.values, lambda index: by_arm(found.scores(index)))

    alone = fitted(cohort.weights(study, weighting))
    residuals = cohort.by_row(by_arm(alone.model.has_event - alone.model.expected))
    needs = Needs(arms, residuals, True, moderators=moderators_of(inference, design), factors=design.factors)
    uncertain = inference.errors(cohort.adjustment(needs, measure).of(cohort.statistic(measure)), design.outcome, names)
    cohort.warn_of_few_events(arms)
    estimates = [
        uncertain.estimate(index, arms, "difference", "Cox regression", weights_alone=value, **facts)
        for index, value in enumerate(alone.values.tolist())
    ]
    table = as_table(estimates, pd.Index(names, name="coefficient"))
    table.attrs["censoring"] = facts["censoring"]
    return table
