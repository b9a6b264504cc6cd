"""Run a user's declaration again, on the study with some new rows added at its end.

Only the declaration itself can compute a feature such as `np.log(arm.rows["age"])`. More rows may shift and rescale its
features, and the study's own rows show how. They also show if a feature is no function of its own row.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cvxpy.atoms.affine.index import special_index

from balancing.data import Study
from balancing.data.frame import column, find
from balancing.data.row_functions import Extension, FromData, NewRows
from balancing.errors import DataError, NoRule
from balancing.modelling.arm import Arm
from balancing.modelling.provenance.loadings import shifted_loadings
from balancing.modelling.provenance.redeclaring import Declaration, WholeStudy, as_columns
from balancing.solving.tracing import nodes
from balancing.support.arrays import Array, chunks, padded
from balancing.support.bases import dense
from balancing.support.internals import value_of
from balancing.support.rows import gather

NEW = object()  # the group of the new rows
MOST_ROWS = 5_000  # with which a declaration is run, beside the study's own. It may form a matrix of all pairs
TRIAL_ROWS = 100
AGAIN = "Declaring a problem again"
DECLARATION = "the fit's rows, among which its declaration must be run again"
AS_COVARIATE = "Add such a feature to the data as a column, and make it a covariate."


def redeclared(arm: Arm, declaration: Declaration) -> Extension | None:
    """The arrays that a declaration makes from the covariates, or None if it reads anything else."""
    study, values = arm.study, None
    with suppress(DataError):
        positions = gather(study.positions, AGAIN)
        table = partial(study.frame.take, positions[:1])
        first = NewRows.of(study.lean_X[:1], study.as_given(slice(1)), table, study.terms, study.scaling)
        values = arrays_with(first, arm, declaration)
    if values is None:
        return None
    values = values[:-1, np.isfinite(values).all(axis=0)]

    def combined(coefficients: Array) -> FromData:
        return FromData(partial(_extended, arm, declaration, values @ coefficients), DECLARATION)

    return Extension(values, combined)


def _extended(arm: Arm, declaration: Declaration, known: Array, rows: NewRows) -> Array:
    """The feature that has the `known` values in the study's rows."""
    found = []
    for some in map(rows.take, chunks(len(rows.weights), MOST_ROWS)):
        if (values := arrays_with(some, arm, declaration)) is not None:
            values = values[:, np.isfinite(values).all(axis=0)]
            loadings, shift = shifted_loadings(known[:, None], values, slice(0, len(known)))
        if values is None or np.isnan(shift[0]):
            raise NoRule(
                "A feature of the declaration cannot be worked out for these rows: it is undefined there, or its "
                f"value in one row depends on the others. {AS_COVARIATE}"
            )
        found.append(values[len(known) :] @ loadings.toarray()[:, 0] + shift[0])
    return np.concatenate(found)


def arrays_with(rows: NewRows, arm: Arm, declaration: Declaration) -> Array | None:
    """The declaration's constants and masks as columns, for the study's rows and then some new ones."""
    study = _with_rows(arm.study, rows)
    arms: list[Any] = [WholeStudy(arm, study)]
    found = []
    for node in nodes(*declaration.roots(arms) or []):
        if not (node.args or node.variables()):
            found.append(as_columns(value_of(node), study.size))
        elif type(node) is special_index and node.args[0].shape == (study.size,):
            found.append(padded(1.0, node.numeric([np.arange(study.size)]), study.size)[:, None])
    matrices = [dense(each) for each in found if each is not None and each.shape[1] < arm.study.size]
    return np.hstack(matrices) if matrices else None


def _with_rows(study: Study, rows: NewRows) -> Study:
    """The study with more rows, as a last group. Its frame has only the covariates, and labels that no user's has."""
    labels, table, count, size = list(study.covariates), rows.table(), len(rows.weights), len(study.frame)
    new = pd.DataFrame({find(study.frame.columns, each): column(table, each, "covariate").array for each in labels})
    frame = pd.concat([study.frame[labels], new]).set_axis(pd.RangeIndex(-size - count, 0))
    positions = np.where(study.positions < size, study.positions, study.positions + count)  # a target's come last
    return replace(
        study,
        frame=frame,
        positions=np.append(positions, size + np.arange(count)),
        groups={**study.groups, NEW: slice(study.size, study.size + count)},
        weights=None if study.weights is None else np.append(study.weights, rows.weights / study.unit),
        repeats=None if study.repeats is None else np.append(study.repeats, np.ones(count)),
        lean_design=np.vstack([study.design, np.column_stack([np.ones(count), rows.standardised(study)])]),
        levels=None,
        subgroups=None,
    )


def trial_rows(study: Study) -> NewRows:
    """Some of the study's rows, with numbers between its own and as far beyond them as gets no warning."""
    assert study.encoder is not None
    own = gather(study.positions, AGAIN)[study.sampled]
    rng, encoder = np.random.default_rng(0), study.encoder
    table = study.frame.iloc[rng.choice(own, TRIAL_ROWS)].reset_index(drop=True)
    for each in encoder.columns.values():
        if each.ends and column(study.frame, each.label, "covariate").nunique() > 2:
            values = rng.permutation(_around(each.ends.low, each.ends.high))
            table[find(table.columns, each.label)] = values if each.dtype is None else np.ceil(values).astype(int)
    s = study.as_given(study.sampled)
    s = _around(s.min(), s.max()) if np.ptp(s) else np.full(TRIAL_ROWS, s[0])
    raw = encoder.transform(table)
    return NewRows(raw.matrix, raw.terms, s, partial(table.take, raw.order))


def _around(low: float, high: float) -> Array:
    """Values across a range, and half its length beyond. Those of a positive column stay so, for its logarithm."""
    least = low - (high - low) / 2
    return np.linspace(max(least, low / 2) if low >= 0 else least, high + (high - low) / 2, TRIAL_ROWS)
