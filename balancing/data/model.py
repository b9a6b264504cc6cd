"""The outcome and the columns of a regression's formula, on the rows of a study's arms."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from balancing.data import covariates
from balancing.data.code import Code, encoded, evaluate, run
from balancing.data.columns import Column
from balancing.data.formula import Source, quoted, read_terms, sides
from balancing.data.frame import find, has_column, rows_named
from balancing.data.study import Study
from balancing.errors import DataError, MissingValues, along_with, listing, warn
from balancing.support.arrays import Array, padded

FormulaTerm: TypeAlias = list[tuple[str, Any]]  # a formula's term, as `read_terms` gives it


@dataclass(frozen=True)
class ModelMatrix:
    """`y` and `X` have a row for each row of the study, with 0 for those in no arm.

    A term such as `treat:sex` has two sides. `factors` has the columns of the sides that read only treatments, and
    `moderators` those of the sides that go with them. Each is None if there are none.
    """

    outcome: Hashable
    y: Array
    names: list[str]
    X: Array
    factors: Array | None = None
    moderators: Array | None = None


def model_matrix_of(study: Study, formula: Any) -> ModelMatrix:
    """A formula's outcome and columns. A factor's first level is its reference, unlike a covariate's."""
    left, right = sides(formula) if isinstance(formula, str) else ("", "")
    if not (left.strip() and right.strip()):
        raise DataError(f"A regression needs a formula with an outcome and terms, as 'y ~ treat', not {formula!r:.80}.")
    rows = np.concatenate([np.arange(study.size)[each] for each in study.arms.values()])
    rows = rows[np.argsort(study.positions[rows])]  # a formula's code, such as x.shift(), sees the user's order
    if not (terms := read_terms(right, study.frame)):
        raise DataError(f"The formula {formula!r} has no terms, not even an intercept.")
    parts = {label: part for term in terms for label, part in term if part is not None}
    with along_with(lambda: _columns(study, list(parts.values()), rows)):
        outcome, y = _outcome(study, left.strip(), rows)
    if outcome in parts:
        raise DataError(f"The outcome {outcome!r} is on both sides of the formula.")
    sources = covariates.sources_of([tuple(parts.values())])
    study.warn_of_mediators({find(study.frame.columns, source.label) for source in sources})
    names, X = _encoded(study, terms, rows, right.strip())
    if len(set(names)) < len(names):
        raise DataError(f"Two coefficients would be named {max(names, key=names.count)!r}. Rename that column.")
    factors, moderators = (
        _encoded(study, [[("1", None)], *side], rows, right.strip())[1][:, 1:] if side else None
        for side in _sides(study, terms)
    )
    return ModelMatrix(outcome, y, names, X, factors, moderators)


def _encoded(study: Study, terms: list[FormulaTerm], rows: Array, text: str) -> tuple[list[str], Array]:
    """The names and the columns of some terms, with 0 outside these rows."""
    import formulaic
    from formulaic.parser import types

    parts = {label: part for term in terms for label, part in term if part is not None}
    columns = _columns(study, list(parts.values()), rows)
    plain = {source.label: each for source, each in columns.items() if not source.as_factor}
    values = {
        label: run(part, plain) if isinstance(part, Code) else _series(columns[part], study, rows)
        for label, part in parts.items()
    }
    factors = (
        [types.Factor(label, eval_method="lookup" if part else "literal") for label, part in term] for term in terms
    )
    formula = formulaic.Formula([types.Term(each) for each in factors])
    names, found = encoded(formula, values, len(rows), text, full_rank=True)
    X = np.zeros((study.size, len(names)))
    X[rows] = found
    return names, X


def _sides(study: Study, terms: list[FormulaTerm]) -> tuple[list[FormulaTerm], list[FormulaTerm]]:
    """Of the terms that read a treatment: the sides that are functions of a dose or of periods, and the moderators."""
    treatments = {find(study.frame.columns, each) for each in study.treatments}
    factors, moderators = dict[tuple, None](), dict[tuple, None]()
    for term in terms:
        own, others, has_treatment = [], [], False
        for label, part in (pair for pair in term if pair[1] is not None):
            sources = covariates.sources_of([(part,)])
            rest = [each for each in sources if find(study.frame.columns, each.label) not in treatments]
            has_treatment |= len(rest) < len(sources)
            if not rest:
                own.append((label, part))
            elif len(rest) == len(sources):
                others.append((label, part))
            else:  # code such as I(treat * age)
                others += [(str(each.label), each) for each in rest]
        if own:
            factors[tuple(own)] = None
        if has_treatment and others:
            moderators[tuple(others)] = None
    return study.functions_of_treatments([list(each) for each in factors]), [list(each) for each in moderators]


def _outcome(study: Study, text: str, rows: Array) -> tuple[Hashable, Array]:
    """The name of the formula's left side, and its value in each row of the study."""
    terms = [[(text, Source(text))]] if has_column(study.frame, text) else read_terms(f"0 + {text}", study.frame)
    part = terms[0][0][1] if len(terms) == 1 == len(terms[0]) else None
    if isinstance(part, Source) and not part.as_factor:
        if study.has_effect:
            study.check_outcome(part.label)
        return part.label, study.outcome(part.label, study.arms)
    if isinstance(part, Code):
        columns = {source.label: each for source, each in _columns(study, [part], rows).items()}
        if len(found := evaluate(part, columns, len(rows))) == 1:
            return part.label, padded(found[0].values, rows, study.size)
    raise DataError(f"The left of the formula must be one numeric outcome, not {text!r}. Write arithmetic in I(...).")


def _columns(study: Study, parts: list[Source | Code], rows: Array) -> dict[Source, Column]:
    positions = study.positions[rows]
    columns = covariates.read(study.frame, [(part,) for part in parts], positions)
    masks = {source.label: column.missing() for source, column in columns.items()}
    if gaps := [
        f"column {label!r} is missing or infinite in {rows_named(study.frame, positions[mask])}"
        for label, mask in masks.items()
        if mask is not None
    ]:
        raise MissingValues(
            f"The formula's {', and its '.join(gaps)}. No row is dropped in silence. Impute the values several times, "
            "and join the estimates with bl.pool. A fit without those rows would make the others stand for them, which "
            "is right only if they could have had a value."
        )
    return columns


def _series(column: Column, study: Study, rows: Array) -> pd.Series:
    """A column as formulaic should see it.

    Whole numbers become floats, whose products cannot overflow. Levels that were floats in the data are floats again,
    so that the coefficients' names show them as the user has them.
    """
    label = find(study.frame.columns, column.label)
    if study.treatment is not None and label == find(study.frame.columns, study.treatment):
        column = _as_arms(column, study, rows)
    if column.levels is None:
        return pd.Series(column.values.astype(float))
    if not np.ptp(column.values):
        raise DataError(f"The formula's factor {column.label!r} has only one level in these rows. Leave it out.")
    dtype = study.frame[label].dtype
    is_float = (dtype.categories if isinstance(dtype, pd.CategoricalDtype) else study.frame[label]).dtype.kind == "f"
    levels = pd.Index(column.levels, dtype=float if is_float else object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(column.values, levels).remove_unused_categories())


def _as_arms(column: Column, study: Study, rows: Array) -> Column:
    """The treatment, coded so that its coefficient is the treated less the controls."""
    arms, numbers = list(study.arms), study.group_numbers[rows]
    if column.levels is None and len(arms) > 2:
        warn(
            f"The formula takes the arms {listing(arms)} as numbers, and fits one slope through them. For a "
            f"coefficient for each, write C({quoted(column.label)})."
        )
    if len(arms) != 2 or (column.levels is None and not np.ptp(column.values - numbers)):
        return column
    return Column(column.label, numbers, arms)
