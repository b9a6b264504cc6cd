"""A table of effects: one for each subgroup, or for each pair of arms."""

from dataclasses import replace
from typing import Any

import pandas as pd

from balancing.data import Products
from balancing.data.subgroups import Subgroups
from balancing.errors import DataError
from balancing.estimation.dose import slope
from balancing.estimation.effects import answer
from balancing.estimation.estimate import Estimate
from balancing.estimation.question import Question, every_question
from balancing.estimation.uncertainty import Inference, as_table


def effects_table(inference: Inference, outcome: Any, by: Any, contrast: Any, scale: str | None) -> pd.DataFrame:
    """The table of `Fit.effects`."""
    study = inference.study
    questions = every_question(study, outcome, contrast, scale)
    if isinstance(study, Products):
        if by is not None:
            raise DataError("by= does not go with a dose. Fit each subgroup's rows alone, for a slope in each.")
        return as_table([slope(inference, questions[0])], pd.Index([study.treatment], name="dose", tupleize_cols=False))
    levels: list[Any] = ["arm", "against"][: len(questions[0].arms)]
    keys = [question.arms for question in questions]
    subgroups = study.subgroups if by is None else study.subgroups_by(by)
    if subgroups:
        # The arms are named only where there are several pairs.
        levels, pairs = (levels, keys) if len(questions) > 1 else ([], [()])
        levels, keys = [*subgroups.columns, *levels], [(*cell, *pair) for cell in subgroups.cells for pair in pairs]
    index = pd.MultiIndex.from_tuples(keys, names=levels)
    index = index if len(levels) > 1 else index.get_level_values(0)
    if subgroups and study.subgroups and (subgroups.codes == study.subgroups.codes).all():
        return as_table(_of_separate_fits(inference, subgroups, questions), index)
    questions = _within(inference, subgroups, questions) if subgroups else questions
    return as_table(answer(questions, inference, index.tolist()), index)


def _of_separate_fits(inference: Inference, subgroups: Subgroups, questions: list[Question]) -> list[Estimate]:
    """Each question's answer in each subgroup, where the fit's own `by=` gave each subgroup its own weights."""
    estimates, names = [], [question.arms for question in questions]
    for place, (rows, _) in enumerate(inference.study.parts):
        with subgroups.about(place):
            estimates += answer([question.take(rows) for question in questions], inference.part(place), names)
    # The table's attrs come from the first estimate, so that one must also report the others' methods and failures.
    methods = ", ".join(dict.fromkeys(each.se_method for each in estimates))
    failed = max(each.failed_draws for each in estimates)
    return [replace(each, se_method=methods, failed_draws=failed, scope=inference.scope) for each in estimates]


def _within(inference: Inference, subgroups: Subgroups, questions: list[Question]) -> list[Question]:
    """Each question, asked of each subgroup under the weights of the whole study."""
    study = inference.study
    # The other estimators average predictions over the target's rows in the subgroup.
    settings = inference.settings
    if study.target.known and (settings.estimator not in ("auto", "weighted") or settings.outcome_model is not None):
        raise DataError(
            "After reweight, by= needs estimator='weighted' or 'auto', without outcome_model=, since the target need "
            "not say who is in each subgroup."
        )
    for arm in dict.fromkeys(arm for question in questions for arm in question.arms):
        p = inference.weighting.of(study, arm).values
        for weights in None, p / p.mean():
            subgroups.check_held(arm, study.arms[arm], weights)
    masks = (subgroups.codes == place for place in range(len(subgroups.cells)))
    return [
        replace(question, within=within, subgroup=subgroups.name(place))
        for place, within in enumerate(masks)
        for question in questions
    ]
