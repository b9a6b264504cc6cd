"""Features that are some other function of the covariates, such as `np.log(arm.rows["age"])`.

Only the declaration itself can compute those. So it is run again, on the study with the new rows added at its end. That
may shift and rescale its features, and the study's own rows show how. They also show if a feature is no function of
its own row.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.frame import column, find
from balancing.data.row_functions import Extension, FromData, NewRows
from balancing.errors import DataError, NoRule
from balancing.modelling.arm import Arm
from balancing.modelling.provenance.loadings import shifted_loadings
from balancing.modelling.provenance.redeclaring import Declaration, WholeStudy, as_columns
from balancing.solving.tracing import nodes
from balancing.support.arrays import Array
from balancing.support.bases import dense
from balancing.support.internals import value_of
from balancing.support.rows import gather

NEW = object()  # the group of the new rows
MOST_ROWS = 5_000  # with which a declaration is run, beside the study's own. It may form a matrix of all pairs


def redeclared(arm: Arm, declaration: Declaration) -> Extension | None:
    """The arrays that a declaration makes from the covariates, or None if it reads anything else."""
    study, values = arm.study, None
    with suppress(DataError):
        first = study.frame.iloc[gather(study.positions, "Declaring a problem again")[:1]]
        values = _features(arm, declaration, first, study.in_units(study.X[:1]), np.array([study.unit]))
    if values is None:
        return None

    def combined(coefficients: Array) -> FromData:
        function = partial(_extended, arm, declaration, values[:-1] @ coefficients)
        return FromData(function, "the fit's rows, among which its declaration must be run again")

    return Extension(values[:-1], combined)


def _extended(arm: Arm, declaration: Declaration, known: Array, rows: NewRows) -> Array:
    """The feature that has the `known` values in the study's rows."""
    table, terms, found = rows.table(), rows.terms(list(arm.study.names)), []
    for start in range(0, len(table), MOST_ROWS):
        some = slice(start, start + MOST_ROWS)
        values = _features(arm, declaration, table.iloc[some], np.asarray(terms[some]), rows.weights[some])
        if values is not None:
            loadings, shift = shifted_loadings(known[:, None], values, slice(0, len(known)))
        if values is None or np.isnan(shift[0]):
            raise NoRule(
                "The declaration's features cannot be worked out for these rows: they are undefined there, or their "
                "value in one row depends on the others. Add them to the data as columns, and make those covariates."
            )
        found.append(values[len(known) :] @ loadings.toarray()[:, 0] + shift[0])
    return np.concatenate(found)


def _features(arm: Arm, declaration: Declaration, table: pd.DataFrame, terms: Array, s: Array) -> Array | None:
    """All the finite columns among the declaration's constants, for the study's rows and then for some new ones."""
    study = _with_rows(arm.study, table, terms, s)
    arms: list[Any] = [WholeStudy(arm, study)]
    constants = (node for node in nodes(*declaration.roots(arms) or []) if not (node.args or node.variables()))
    found = (as_columns(value_of(each), study.size) for each in constants)
    matrices = [dense(each) for each in found if each is not None and each.shape[1] < arm.study.size]
    if not matrices:
        return None
    values = np.hstack(matrices)
    return values[:, np.isfinite(values).all(axis=0)]


def _with_rows(study: Study, table: pd.DataFrame, terms: Array, s: Array) -> Study:
    """The study with more rows, as a last group. Its frame has only the covariates, and labels that no user's has."""
    labels, count, size = list(study.covariates), len(table), len(study.frame)
    new = pd.DataFrame({find(study.frame.columns, each): column(table, each, "covariate").array for each in labels})
    frame = pd.concat([study.frame[labels], new]).set_axis(pd.RangeIndex(-size - count, 0))
    positions = np.where(study.positions < size, study.positions, study.positions + count)  # a target's come last
    design = np.column_stack([np.ones(count), (terms - study.scaling.centre) / study.scale])
    return replace(
        study,
        frame=frame,
        positions=np.append(positions, size + np.arange(count)),
        groups={**study.groups, NEW: slice(study.size, study.size + count)},
        weights=None if study.weights is None else np.append(study.weights, s / study.unit),
        repeats=None if study.repeats is None else np.append(study.repeats, np.ones(count)),
        lean_design=np.vstack([study.design, design]),
        levels=None,
        subgroups=None,
    )
