"""The study of a treatment's arms, whose target lies among the same rows."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from balancing.data.chunk import DATA, TableReader
from balancing.data.covariates import all_recipes, specify
from balancing.data.encoder import Grouping
from balancing.data.frame import column, find
from balancing.data.selection import Reselection, Selection
from balancing.data.study import Study
from balancing.data.target import Target
from balancing.data.treatment import arrange, as_arms, refuse_arms


def prepare(
    rows: Selection,
    treatment: Hashable,
    covariates: Any,
    estimand: str,
    treated: Any,
    sample_weights: Any,
    missing: str,
    observed: Any,
) -> Study:
    column(rows.frame, treatment, "treatment")
    products = specify(rows.frame, covariates, treatment)
    rows.read(TableReader(products, missing, treatment), sample_weights)
    grouping, treated = grouping_of(rows, treatment, estimand, treated)
    rows.fit(grouping)
    with_outcomes = [treated] if estimand == "AO" else grouping.names
    target = target_among(grouping.names, estimand, treatment, treated)
    return rows.study(all_recipes(rows, products), target, with_outcomes, treatment, observed)


def grouping_of(rows: Selection, treatment: Hashable, estimand: str, treated: Any) -> tuple[Grouping, Hashable | None]:
    """The arms, and the treated one's label. Rows that will be dropped count, so that no arm can vanish unnoticed."""
    labels = rows.profiles[DATA].arms
    assert labels is not None
    if labels.is_cut:
        raise refuse_arms(treatment, rows.distinct(treatment))
    arms = as_arms(labels.as_column(treatment))
    codes, treated = arrange(arms.take(labels.occurs), estimand, treated)
    numbers = np.full(len(labels.levels), -1)
    for number, code in enumerate(codes.values()):
        numbers[arms.values == code] = number
    return Grouping(list(codes), labels, numbers), treated


def within(study: Study, by: Any) -> Study:
    """The same study, to be balanced within subgroups."""
    subgroups = study.subgroups_by(by)
    for arm, rows in {**study.groups, **study.arms}.items():
        subgroups.check_held(arm, rows)
    names = subgroups.columns if isinstance(by, Hashable | list) else []  # an array or a Series is no column
    columns = {find(study.frame.columns, name) for name in names}
    return replace(study, subgroups=subgroups, covariates=study.covariates | columns)


def target_among(labels: list[Hashable], estimand: str, treatment: Hashable, treated: Hashable | None) -> Target:
    """The target that an estimand finds in the sample itself."""
    description = f"{estimand} of {treatment}"
    if treated is not None and labels != [0, 1]:
        description += f", with {treated!r} as {'observed' if estimand == 'AO' else 'treated'}"
    group = {"ATT": treated, "ATC": labels[0]}.get(estimand)
    return Target(name=estimand, description=description, group=group, overlap=estimand == "ATO")


def with_other_terms(study: Study, covariates: Any, missing: str) -> Study:
    """The same rows with other terms, to show their balance."""
    rows, products = Reselection(study), specify(study.frame, covariates, study.treatment)
    rows.read(TableReader(products, missing))
    rows.fit(Grouping(list(study.groups)))
    return rows.with_terms(all_recipes(rows, products))
