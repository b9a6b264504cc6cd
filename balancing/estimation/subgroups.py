"""Estimates for a part of the rows: a table with a row for each subgroup or pair of arms, or the domain of `where=`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from balancing.data import Study, overridable
from balancing.data.subgroups import Subgroups
from balancing.errors import about
from balancing.estimation.effects import answer
from balancing.estimation.estimate import Estimate, as_table
from balancing.estimation.question import Question, every_question
from balancing.estimation.uncertainty import Inference
from balancing.support.arrays import Array


@overridable
def effects_table(
    study: Study, inference: Inference, outcome: Any, by: Any, contrast: Any, scale: str | None
) -> pd.DataFrame:
    """The table of `Fit.effects`."""
    questions = every_question(study, outcome, contrast, scale)
    levels: list[Any] = ["arm", "against"][: len(questions[0].arms)]
    keys = [question.arms for question in questions]
    subgroups = own_subgroups(study) if by is None else study.subgroups_by(by)
    if subgroups:
        # The arms are named only where there are several pairs.
        levels, pairs = (levels, keys) if len(questions) > 1 else ([], [()])
        levels, keys = [*subgroups.columns, *levels], [(*cell, *pair) for cell in subgroups.cells for pair in pairs]
    index = pd.MultiIndex.from_tuples(keys, names=levels)
    index = index if len(levels) > 1 else index.get_level_values(0)
    names = index.tolist()
    if not subgroups:
        return as_table(answer(questions, inference, names), index)
    return as_table(answer_within(study, inference, subgroups, questions, names), index)


@overridable
def own_subgroups(study: Study) -> Subgroups | None:
    """The subgroups of a table that is given no `by`."""
    return None


@overridable
def answer_within(
    study: Study, inference: Inference, subgroups: Subgroups, questions: list[Question], names: list[Any]
) -> list[Estimate]:
    """Each question's answer in each subgroup, under the weights of the whole study. `names` tell them apart."""
    return answer(questions_within(study, inference, subgroups, questions), inference, names)


@overridable
def questions_within(
    study: Study, inference: Inference, subgroups: Subgroups, questions: list[Question]
) -> list[Question]:
    """Each question, asked of each subgroup in turn."""
    for arm in dict.fromkeys(arm for question in questions for arm in question.arms if arm in study.arms):
        p = inference.weighting.of(study, arm).values
        for weights in None, p / p.mean():
            subgroups.check_held(arm, study.arms[arm], weights)
    masks = (subgroups.codes == index for index in range(len(subgroups.cells)))
    return [
        replace(question, within=mask, subgroup=subgroups.name(index))
        for index, mask in enumerate(masks)
        for question in questions
    ]


def in_domain(inference: Inference, ask: Callable[[Array | None], Question]) -> Question:
    """A question about the rows of `where=`, or about all. `ask` poses it, given the rows whose outcome it may read."""
    if (domain := inference.domain) is None:
        return ask(None)
    if inference.settings.outcome_model is None and inference.settings.estimator != "augmented":
        question = ask(domain.rows)
    else:
        with about("The outcome model is fitted to all the rows, even under where="):
            question = ask(None)
    return questions_within(inference.study, inference, domain, [question])[0]
