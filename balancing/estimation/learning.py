"""Cross-fit the learner of `outcome_model=`, and say when a learner should not be trusted."""

from dataclasses import replace

import numpy as np

from balancing.data import Study
from balancing.errors import DataError, counted, warn
from balancing.estimation.estimators import Mean
from balancing.estimation.question import Question
from balancing.modelling.crossfit import Folds, Learner
from balancing.modelling.weighting import OutcomeModel, Weighting
from balancing.support.arrays import Array, norm


def with_learned_model(
    weighting: Weighting, learner: Learner, question: Question, study: Study, clusters: Array | None
) -> Weighting:
    """The same weights, with the learner's predictions from each reweighted arm."""
    if learner.is_classifier and not question.is_binary:
        raise DataError(
            f"outcome_model={learner.name} is a classifier, but {question.name!r} has other values than 0 and 1. "
            "Use a regressor."
        )
    folds, predictions = Folds.deal(study, learner.folds, learner.seed, clusters, question.y), {}
    for arm in (each for each in question.arms if each in weighting.arms):
        found = learner.predict(folds, question.y, [arm])
        predictions[arm] = replace(found, values=found.values[:, 1]) if learner.is_classifier else found
        y, own = question.y[study.arms[arm]], predictions[arm].values[study.arms[arm]]
        if np.ptp(y) and (ratio := norm(y - own) / norm(y - y.mean())) > 2:
            warn(
                f"outcome_model={learner.name} predicts {question.name!r} badly in arm {arm!r}: its errors are "
                f"{ratio:.3g} times as large as those of the arm's mean. Use a model that overfits less."
            )
    return replace(weighting, outcome_model=OutcomeModel(question.y, predictions))


def reliance(means: list[Mean], weighting: Weighting, se: float) -> str:
    """A sentence to append, or "", if the learner moves the estimate so far that a small bias in it would matter."""
    predictions = weighting.outcome_model.predictions if weighting.outcome_model else {}
    parts = (u @ part.values for mean in means for part, u in mean.parts if part is predictions.get(mean.arm))
    shift = abs(sum(map(float, parts)))
    if not shift > 2 * se > 0:
        return ""
    return f" The learner moves the estimate by {shift / se:,.0f} standard errors, and the interval omits its bias."


def warn_of_split_clusters(folds: Array | None, clusters: Array | None) -> None:
    """Warn if a propensity model's folds split clusters, as they may if only the estimate was told of the clusters."""
    if folds is None or clusters is None:
        return
    pairs = np.unique(np.column_stack([clusters, folds[: len(clusters)]]), axis=0)
    if count := np.count_nonzero(np.bincount(pairs[:, 0]) > 1):
        warn(
            f"The folds of the propensity model split {counted(count, 'cluster')}, so it has seen rows like those that "
            "it predicts. Name the clusters there too, as in IPW(model=..., cluster=...)."
        )
