"""Inverse probability weights from a cross-fitted classifier."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from balancing.data import Study, overridable
from balancing.data.row_functions import FittedRows, FromData, NewRows, RowValue
from balancing.errors import InfeasibleError, counted
from balancing.modelling.influence.derivative import Deferred, NoDerivative
from balancing.modelling.toolkit.crossfit import Learner
from balancing.modelling.toolkit.folds import Folds
from balancing.modelling.toolkit.propensity.multinomial import rule_from_logs
from balancing.modelling.toolkit.propensity.weights import clipping_notes
from balancing.modelling.weighting import Estimated, Weighting, by_arm
from balancing.support.arrays import Array


def inverse_learned(study: Study, learner: Learner, cluster: Any = None, clip: float | None = None) -> Weighting:
    """Inverse probability weights, as from `inverse_probability`, but with a cross-fitted classifier as the model.

    Args:
        study: The rows, such as `task.study`.
        learner: The classifier. Each row's probabilities come from a copy that has not seen the row's fold.
        cluster: Each row's cluster, as a column label or as values. A cluster stays in one fold.
        clip: Keep the probabilities between `clip` and 1 − `clip`.
    """
    clusters = None if cluster is None else study.labels(cluster, "cluster")[0]
    folds, labels = Folds.deal(study, learner.folds, learner.seed, clusters), list(study.groups)
    fitted = learner.predict(folds, study.group_numbers, labels).values
    if clusters is None:  # equal rows get their mean prediction, or their weights would depend on the frame's order
        alike = folds.alike()
        fitted = np.column_stack([np.bincount(alike, each) / np.bincount(alike) for each in fitted.T])[alike]
    propensities = fitted if clip is None else np.clip(fitted, clip, 1 - clip)

    shown = {study.treated: propensities[:, 1]} if len(labels) == 2 else dict(zip(labels, propensities.T, strict=True))
    model = {"propensity": lambda: by_arm({arm: study.by_row(each, "propensity") for arm, each in shown.items()})}
    notes = clipping_notes(study, (propensities != fitted).any(axis=1), clip)
    weighting, classifier = learned_weights(study, propensities), _Classifier(learner, folds, fitted)
    arms = {arm: replace(p, rule=partial(classifier.rule, arm, clip)) for arm, p in weighting.arms.items()}
    return replace(weighting, arms=arms, model=model, notes=notes, folds=folds.numbers)


@dataclass(frozen=True, eq=False)
class _Classifier:
    """Each group's probability for any row. It must not come from a model that has seen the row.

    So a row that equals one of the study's gets the `held_out` probabilities of that one. Any other gets those of a
    model that is fitted to all the study's rows.
    """

    learner: Learner
    folds: Folds
    held_out: Array

    def rule(self, arm: Hashable, clip: float | None) -> RowValue:
        study = self.folds.study
        own = study.groups[arm]
        every = FromData(partial(self._probabilities, FittedRows(study, own), self.held_out[own]), "its learner")
        chances = map(every.column, range(len(study.groups)))
        return rule_from_logs(study, arm, [np.log(each) for each in chances], clip)

    @cached_property
    def _model(self) -> Any:
        study, order = self.folds.study, self.folds.order
        s = study.base()[order]
        return self.learner.fitted(self.folds.features[order], study.group_numbers[order], s if np.ptp(s) else None)

    def _probabilities(self, fitted: FittedRows, held_out: Array, rows: NewRows) -> Array:
        places = fitted.find(rows)
        found, is_new = held_out[places], places < 0
        if is_new.any():
            found[is_new] = self._model.predict_proba(self.folds.features_of(rows.standardised(fitted.study)[is_new]))
        return found


@overridable
def learned_weights(study: Study, propensities: Array) -> Weighting:
    """The weights, from each row's propensity score for each group."""
    s, labels, group = study.base(), list(study.groups), study.target.group
    density = np.ones(study.size) if group is None else propensities[:, labels.index(group)]
    total = s[study.target_rows].sum()
    arms = {}
    for arm in study.reweighted:
        rows = study.groups[arm]
        own = propensities[rows, labels.index(arm)]
        impossible = np.count_nonzero(own < 1e-12)
        if impossible:
            raise InfeasibleError(
                f"The model gives {counted(impossible, 'row')} of arm {arm!r} no chance of being in it, so the weights "
                "would be infinite. Pass clip=0.01, or use a smoother model."
            )
        arms[arm] = Estimated(rows, s[rows] * (density[rows] / own) / total, Deferred(unknown_derivative))
    return Weighting(arms)


def unknown_derivative() -> NoReturn:
    raise NoDerivative("the propensity comes from a learner, whose error only outcome_model= can offset")
