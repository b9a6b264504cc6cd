"""Cross-fit the learner of `outcome_model=`, and say when a learner should not be trusted."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import DataError, counted, warn
from balancing.estimation.question import Question
from balancing.modelling.toolkit.crossfit import Learner, by_least_squares
from balancing.modelling.toolkit.folds import Folds
from balancing.modelling.weighting import Estimated, OutcomeModel, Weighting
from balancing.support.arrays import Array, norm
from balancing.support.parallel import run_all

SEARCHED_ROWS = 20_000  # the most in which Stepwise looks for its terms. They are then fitted to all the rows


def with_learned_model(
    weighting: Weighting, learner: Learner, question: Question, study: Study, clusters: Array | None, is_adjusted: bool
) -> Weighting:
    """The same weights, with the learner's predictions from each reweighted arm, `unshrunk` if it `is_adjusted`."""
    if learner.is_classifier and not question.is_binary:
        raise DataError(
            f"outcome_model={learner.name} is a classifier, but {question.name!r} has other values than 0 and 1. "
            "Use a regressor."
        )
    folds, predictions = Folds.deal(study, learner.folds, learner.seed, clusters, question.y), {}
    folds = replace(folds, numbers=study.unfolded(folds.numbers))
    for arm in (each for each in question.arms if each in weighting.arms):
        found = learner.predict(folds, question.y, [arm])
        predictions[arm] = replace(found, values=found.values[:, 1]) if learner.is_classifier else found
        y, own = question.y[study.arms[arm]], predictions[arm].values[study.arms[arm]]
        if np.ptp(y) and (ratio := norm(y - own) / norm(y - y.mean())) > 2:
            warn(
                f"outcome_model={learner.name} predicts {question.name!r} badly in arm {arm!r}: its errors are "
                f"{ratio:.3g} times as large as those of the arm's mean. Use a model that overfits less."
            )
        if is_adjusted and not learner.is_least_squares:
            predictions[arm] = unshrunk(predictions[arm].values, folds, question.y, arm)
    return replace(weighting, outcome_model=OutcomeModel(question.y, predictions))


def unshrunk(predictions: Array, folds: Folds, y: Array, arm: Hashable) -> Estimated:
    """Least squares on the terms that `Stepwise` chooses for y, and then on a learner's predictions too.

    Boosting and forests shrink toward the mean, so their errors follow the confounders and bias an effect. Here they
    count only for what they add to terms that are not shrunk. The learner sees y as it is, so it may be a classifier.
    """
    from balancing.learners import Stepwise

    study, seen = folds.study, np.zeros(len(y), dtype=bool)
    seen[study.arms[arm]] = True
    s, ordered = study.base(), folds.order[seen[folds.order]]
    # A bootstrap draw's copies of a row would pass for evidence of a term.
    is_first = np.append(True, np.diff(study.positions[ordered]) != 0)

    def chosen(fold: int) -> Any:
        train = ordered[(folds.numbers[ordered] != fold) & is_first]
        train = train[:: math.ceil(len(train) / SEARCHED_ROWS)]
        return Stepwise().fit(folds.features[train], y[train], s[train])

    models = [model for model, _ in run_all(chosen, range(folds.numbers.max() + 1), "Stepwise")]
    learned = predictions - predictions.mean()
    learned /= np.abs(learned).max() or 1

    def terms(fold: int) -> Array:
        return np.column_stack([models[fold].terms(folds.features), learned])

    return by_least_squares(terms, folds, y, s * seen)


def warn_of_split_clusters(study: Study, folds: Array | None, clusters: Array | None) -> None:
    """Warn if a propensity model's folds split clusters, as they may if only the estimate was told of the clusters."""
    if folds is None or clusters is None:
        return
    fits = study.fit_numbers[study.sampled]  # each has a model of its own
    spans = pd.Series(folds[study.sampled]).groupby([clusters, fits]).nunique()
    if count := spans[spans > 1].index.get_level_values(0).nunique():
        warn(
            f"The folds of the propensity model split {counted(count, 'cluster')}, so it has seen rows like those that "
            "it predicts. Name the clusters there too, as in IPW(model=..., cluster=...)."
        )
