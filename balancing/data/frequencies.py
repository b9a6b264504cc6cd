"""`frequency_weights`: each row stands for so many identical rows.

The rows are really repeated, so every method and every standard error is right by construction. What the user passes
in has a value for each of their own rows, and so has what they get back.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from balancing.data.alignment import in_study_order
from balancing.data.columns import read_numbers
from balancing.data.frame import empty_rows, has_column, name_of, rows_named, users_rows, vector, without_columns
from balancing.errors import DataError
from balancing.support.arrays import Array
from balancing.support.limits import size_of

OPTION = "frequency_weights"
MOST_CELLS = 200_000_000


class Repeated(pd.DataFrame):
    """A table whose rows are repeated. `origins` has each row's position in the user's, whose index is `labels`."""

    _metadata: ClassVar[list[str]] = ["origins", "labels"]
    origins: Array
    labels: pd.Index

    @classmethod
    def of(cls, rows: pd.DataFrame, origins: Array, labels: pd.Index) -> "Repeated":
        found = cls(rows)
        found.origins, found.labels = origins, labels
        return found

    def is_index_of(self, given: Any) -> bool:
        """Whether `given` is a table that was made from these rows, and not from the user's."""
        return isinstance(given, pd.Series | pd.DataFrame) and given.index[: len(self)].equals(self.index)


def read_counts(frame: pd.DataFrame, given: Any) -> Array:
    """How many rows each row stands for."""
    counts = read_numbers(vector(frame, given, OPTION), name_of(frame, given, OPTION), OPTION).copy()
    counts[empty_rows(frame, np.flatnonzero(np.isnan(counts)))] = 1  # they are left out later, with the usual warning
    with np.errstate(invalid="ignore"):
        bad = np.flatnonzero(~((counts >= 0) & (np.abs(counts - counts.round()) < 1e-6)))
    if len(bad):
        raise DataError(
            f"{OPTION} must be whole numbers from 0 up, but it is {counts[bad[0]]:g} or the like in "
            f"{rows_named(frame, bad)}. If these are a survey's weights, pass them as sample_weights=."
        )
    return counts.round()


def repeated(frame: pd.DataFrame, given: Any) -> pd.DataFrame:
    """The frame, with each row as often as the option says."""
    if given is None:
        return frame
    counts = read_counts(frame, given)
    total, width = int(counts.sum()), frame.shape[1]
    if not total:
        raise DataError(f"{OPTION} is 0 in every row.")
    if total * (width + 10) > MOST_CELLS:  # a fit keeps about ten numbers of its own for each row
        raise DataError(
            f"{OPTION} stands for {total:,} rows of {width:,} columns, which would take {size_of(total, width + 10)} "
            f"of memory. The limit is {size_of(MOST_CELLS, 1)}. Keep only the columns that you need. If these are a "
            "survey's weights, pass them as sample_weights=."
        )
    origins = np.repeat(np.arange(len(frame)), counts.astype(int))
    return Repeated.of(frame.iloc[origins], origins, frame.index)


def as_given(frame: Any, found: Any, power: float = 0) -> Any:
    """A result with a row for each of the user's rows: the mean of its copies, times their number to some `power`.

    Whatever is no table of the frame's rows stays as it is.
    """
    if not isinstance(frame, Repeated):
        return found
    if isinstance(found, Mapping):
        return {name: as_given(frame, each, power) for name, each in found.items()}
    if not frame.is_index_of(found):
        return found
    copies = found.groupby(frame.origins)
    by_row = copies.mean().mul(copies.size() ** power, axis=0) if power else copies.first()
    whole = by_row.reindex(range(len(frame.labels)), fill_value=0 if power else np.nan).set_axis(frame.labels)
    return whole.rename(found.name) if isinstance(found, pd.Series) else whole


@vector.register
def _vector(frame: Repeated, given: Any, role: str, table: str = "data") -> pd.Series:
    if np.isscalar(given) or given is None or has_column(frame, given) or frame.is_index_of(given):
        return vector.dispatch(object)(frame, given, role, table)
    return vector(users_rows(frame), given, role, table).iloc[frame.origins]


@in_study_order.register
def _in_study_order(frame: Repeated, given: Any, positions: Array, what: str) -> Any:
    if frame.is_index_of(given):
        return given.iloc[positions]
    is_table = isinstance(given, pd.Series | pd.DataFrame)
    if is_table and positions.max() < len(frame) and given.index.equals(frame.index[positions]):
        return given  # it was made from arm.rows
    # A population's rows come after the data's.
    beyond = np.maximum(positions - len(frame) + 1, 0)
    own = np.where(beyond > 0, len(frame.labels) - 1 + beyond, frame.origins[positions - beyond])
    return in_study_order(users_rows(frame), given, own, what)


@rows_named.register
def _rows_named(frame: Repeated, positions: Array) -> str:
    return rows_named(users_rows(frame), np.unique(frame.origins[positions]))


@users_rows.register
def _users_rows(frame: Repeated) -> pd.DataFrame:
    return pd.DataFrame(index=frame.labels)


@without_columns.register
def _without_columns(frame: Repeated) -> Repeated:
    return Repeated.of(pd.DataFrame(index=frame.index), frame.origins, frame.labels)
