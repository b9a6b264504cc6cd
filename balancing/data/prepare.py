"""The study of a treatment's arms, whose target lies among the same rows."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from balancing.data import covariates as terms
from balancing.data.frame import column, find, rows_named
from balancing.data.selection import Selection
from balancing.data.study import Study
from balancing.data.target import Target
from balancing.data.treatment import arrange, read_treatment, refuse_missing
from balancing.errors import along_with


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
    frame = rows.frame
    arms = read_treatment(series := column(frame, treatment, "treatment"), treatment)
    products = terms.specify(frame, covariates, treatment)
    rows.leave_out_empty(np.flatnonzero(arms.values < 0))

    def check_arms() -> None:
        if len(gaps := rows.positions[arms.values[rows.positions] < 0]):
            raise refuse_missing(treatment, rows_named(frame, gaps), series.iloc[gaps])

    with along_with(check_arms, lambda: rows.read(products, missing)):
        rows.weigh(sample_weights)
        check_arms()
    # The arms are found before rows are dropped for their covariates, so that an arm cannot vanish unnoticed.
    codes, treated = arrange(arms if rows.kept is None else arms.take(rows.kept), estimand, treated)
    recipes = rows.encode(products, missing)
    with_outcomes = [treated] if estimand == "AO" else list(codes)
    target = _target_among(list(codes), estimand, treatment, treated)
    return rows.study(arms, codes, with_outcomes, target, products, recipes, observed)


def within(study: Study, by: Any) -> Study:
    """The same study, to be balanced within subgroups."""
    subgroups = study.subgroups_by(by)
    for arm, rows in {**study.groups, **study.arms}.items():
        subgroups.check_held(arm, rows)
    names = subgroups.columns if isinstance(by, Hashable | list) else []  # an array or a Series is no column
    columns = {find(study.frame.columns, name) for name in names}
    return replace(study, subgroups=subgroups, covariates=study.covariates | columns)


def _target_among(labels: list[Hashable], estimand: str, treatment: Hashable, treated: Hashable | None) -> Target:
    """The target that an estimand finds in the sample itself."""
    description = f"{estimand} of {treatment}"
    if treated is not None and labels != [0, 1]:
        description += f", with {treated!r} as {'observed' if estimand == 'AO' else 'treated'}"
    group = {"ATT": treated, "ATC": labels[0]}.get(estimand)
    return Target(name=estimand, description=description, group=group, overlap=estimand == "ATO")


def with_other_terms(study: Study, covariates: Any, missing: str) -> Study:
    """The same rows with other terms, to show their balance."""
    rows = Selection.of(study)
    return rows.with_terms(study, rows.encode(terms.specify(study.frame, covariates, study.treatment), missing))
