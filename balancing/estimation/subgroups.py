"""A table of effects: one for each subgroup, or for each pair of arms."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.columns import is_category
from balancing.data.frame import vector
from balancing.data.text import check_case
from balancing.errors import DataError
from balancing.estimation.effects import answer
from balancing.estimation.question import Question, every_question, name_of
from balancing.estimation.uncertainty import Inference, as_table
from balancing.support.arrays import Array, padded


def effects_table(inference: Inference, outcome: Any, by: Any, contrast: Any, scale: str | None) -> pd.DataFrame:
    study = inference.study
    questions = every_question(study, outcome, contrast, scale)
    levels: list[Hashable] = [*("arm", "against")[: len(questions[0].arms)]]
    keys = [question.arms for question in questions]
    if by is not None:
        # The other estimators average predictions over the target's rows in the subgroup.
        if study.target.known and inference.estimator != "weighted":
            raise DataError(
                "After reweight, by= needs estimator='weighted', since the target does not say who is in each subgroup."
            )
        names, subgroups = _subgroups(inference, by, questions)
        # The arms are named only where there are several pairs.
        levels, pairs = (levels, keys) if len(questions) > 1 else ([], [()])
        levels, keys = [*names, *levels], [(*label, *pair) for label in subgroups for pair in pairs]
        questions = [
            replace(question, within=within, subgroup=_named(names, label))
            for label, within in subgroups.items()
            for question in questions
        ]
    index = pd.MultiIndex.from_tuples(keys, names=levels)
    index = index if len(levels) > 1 else index.get_level_values(0)
    return as_table(answer(questions, inference, index.tolist()), index)


def _subgroups(
    inference: Inference, by: Any, questions: list[Question]
) -> tuple[list[Hashable], dict[tuple[Hashable, ...], Array]]:
    """The columns' names, and each subgroup's rows by its labels."""
    study = inference.study
    is_list = isinstance(by, list) and len(by) != len(study.frame)
    if not (columns := by if is_list else [by]):
        raise DataError("by= is empty. Name a column, or leave it out.")
    names = [name_of(study, each, "subgroup") for each in columns]
    read = [_labels(study, each, name) for each, name in zip(columns, names, strict=True)]
    cells, codes = np.unique(np.column_stack([codes for codes, _ in read]), axis=0, return_inverse=True)
    labels = [tuple(levels[code] for code, (_, levels) in zip(cell, read, strict=True)) for cell in cells]
    codes = padded(codes.ravel() + 1, study.sampled, study.size).astype(int)  # a known target's rows are in none
    for arm in dict.fromkeys(arm for question in questions for arm in question.arms):
        p, own = inference.weighting.of(study, arm).values, codes[study.arms[arm]]
        for what, totals in ("rows", np.bincount(own)), ("weight", np.bincount(own, p / p.mean())):
            if len(lacking := np.flatnonzero(np.pad(totals, (0, len(labels)))[1 : 1 + len(labels)] <= 1e-9)):
                named = _named(names, labels[lacking[0]])
                others = f" Nor have {len(lacking) - 1:,} more of the {len(labels):,}." * (len(lacking) > 1)
                raise DataError(
                    f"The subgroup {named} has no {what} in arm {arm!r}, so nothing can be estimated there.{others} "
                    "Merge it with another, or cut a number into ranges with pd.cut."
                )
    return names, {label: codes == place for place, label in enumerate(labels, 1)}


def _named(columns: list[Hashable], labels: tuple[Hashable, ...]) -> str:
    return ", ".join(f"{column} = {label!r}" for column, label in zip(columns, labels, strict=True))


def _labels(study: Study, given: Any, name: Hashable) -> tuple[Array, list[Hashable]]:
    codes, levels = study.labels(given, "subgroup")
    if not is_category(vector(study.frame, given, "subgroup")):
        check_case(name, levels)
    return codes, levels
