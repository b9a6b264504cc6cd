"""Features that a declaration asks for beside the terms, for all the study's rows and in the user's units."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from balancing.data.alignment import aligned
from balancing.data.chunk import TableReader
from balancing.data.covariates import all_recipes, specify
from balancing.data.encoder import Grouping
from balancing.data.overriding import overridable
from balancing.data.selection import Reselection
from balancing.data.study import Study
from balancing.errors import DataError
from balancing.support.arrays import as_slice
from balancing.support.coded import Coded
from balancing.support.rows import gather

GAP = "The features of arm.gap()"


@overridable
def check_target_rows(study: Study, what: str) -> None:
    """Refuse `what` if the target has no mean of new features."""
    study.target.need_rows(f"{what} needs the target's rows: pass the target as a DataFrame, not as means.")


def table_of(study: Study) -> pd.DataFrame:
    """The study's rows of the user's data, and then those of a target from outside."""
    if study.target.frame is None:
        return study.frame.iloc[study.positions]
    positions = gather(study.positions, "A table of the sample and the target")
    return pd.concat([study.frame, study.target.frame]).iloc[positions]


def features_of(study: Study, given: Any) -> tuple[Any, list[Hashable]]:
    """What `arm.gap` was given, as values and their names. One label gives a vector, unless it is a factor's."""
    is_one = isinstance(given, Hashable) and not (callable(given) or hasattr(given, "shape"))
    if not (is_one or isinstance(given, list | pd.Index)):
        check_target_rows(study, "arm.gap()")
        return _computed(study, given)
    values, names = _terms(study, [given] if is_one else list(given)) or _encoded(study, given)
    return (values[:, 0] if is_one and len(names) == 1 else values), names


def _terms(study: Study, labels: list[Hashable]) -> tuple[Any, list[Hashable]] | None:
    """The labels' own terms, if they all have some. Even a target of figures has their means."""
    found = [[k for k, term in enumerate(study.terms) if label in (term.column, term.name)] for label in labels]
    if not (found and all(found) and study.as_measured is study):
        return None
    places = np.concatenate(found)
    return study.lean_X[:, as_slice(places)] * study.scale[places], list(study.names[places])


def _encoded(study: Study, covariates: Any) -> tuple[Any, list[Hashable]]:
    """Columns or a formula, read as covariates are. Gaps are filled only if the fit fills them."""
    check_target_rows(study, "arm.gap() of these features")
    gather(study.positions, "arm.gap() of more than the covariates", "Give it a function of the rows.")
    rows, products = Reselection(study, study.target.frame), specify(study.frame, covariates, study.treatment)
    fills = study.encoder is not None and study.encoder.reader.missing == "indicator"
    rows.read(TableReader(products, "indicator" if fills else "raise"))
    rows.fit(Grouping(list(study.groups)))
    raw = rows.raw_terms(all_recipes(rows, products))
    return raw.matrix(), [term.name for term in raw.terms]


def _computed(study: Study, given: Any) -> tuple[Any, list[Hashable]]:
    """A function of the rows, which sees them all at once, or values that the user has worked out."""
    values = given(table := table_of(study)) if callable(given) else given
    names = list(values.columns) if isinstance(values, pd.DataFrame) else []
    if sparse.issparse(values) and values.shape[0] == study.size:
        return Coded.of(values), names
    if callable(given) and isinstance(values, pd.Series | pd.DataFrame) and values.index.equals(table.index):
        values = values.to_numpy(na_value=np.nan)  # it has the study's order, whatever its labels
    values = aligned(study, values, GAP)
    if values.ndim > 2:
        raise DataError(f"{GAP} must be a value or a row of values for each row, not of the shape {values.shape}.")
    return values, names
