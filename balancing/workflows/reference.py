"""The rough truth that `tune` aims at: matching, with a regression for the differences that the matches leave."""

from dataclasses import dataclass, replace

import numpy as np

from balancing.methods.matching import Matching
from balancing.modelling import (
    Estimated,
    OutcomeModel,
    Task,
    Weighting,
    double_selection,
    polynomial,
    regression_predictions,
    screen,
)

MOST_PRODUCTS, MOST_CELLS = 50_000, 200_000_000  # beyond either, the regression takes no products


@dataclass(frozen=True)
class AdjustedMatching(Matching):
    """Predicts the outcome by least squares on selected terms and products, and corrects that by the matches.

    The correction is the matched rows' mean residual. Matches are few, so it is shrunk toward 0 by how noisy it is.
    """

    needs_outcome = True

    def weigh(self, task: Task) -> Weighting:
        study, matched = task.study, super().weigh(task)
        products = len(study.terms) ** 2 / 2
        terms = polynomial(study, 2 if products <= min(MOST_PRODUCTS, MOST_CELLS / study.size) else 1)
        weights, predictions = {}, {}
        for label, arm in task.arms.items():
            found = screen(terms.M[arm.index], arm.y, arm.base, terms.parents)
            chosen = double_selection(terms.M, arm, found, terms.parents)
            design = np.column_stack([np.ones(study.size), terms.M[:, chosen]])
            predictions[label] = regression_predictions(design, arm.index, arm.base, task.y)
            # The residuals average 0 under the base weights, so a blend with those shrinks the correction.
            base = study.shares(arm.index)
            tilt = matched.arms[label].values - base
            parts = tilt * (arm.y - predictions[label].values[arm.index])
            square, noise = parts.sum() ** 2, parts @ parts
            weights[label] = Estimated(arm.index, base + tilt * (1 - noise / square if square > noise else 0))
        return replace(matched, arms=weights, outcome_model=OutcomeModel(task.y, predictions))
