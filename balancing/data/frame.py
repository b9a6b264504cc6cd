"""Find a table's columns and rows. A `role`, such as "outcome", is what an error message calls the column."""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.convert import as_series, factorized, is_dask
from balancing.data.text import is_blank, refuse_bytes
from balancing.errors import DataError, NoSuchColumn, counted, listing, suggestion
from balancing.support.arrays import Array

CHECKED_ROWS, CHECKED_COLUMNS = 50, 20


def find(labels: pd.Index, label: Any) -> Any:
    """The label as `labels` spell it. It changes only if just one of them matches but for the spaces around it."""
    matches = _but_for_spaces(labels, label)
    return matches[0] if len(matches) == 1 else label


def _but_for_spaces(labels: pd.Index, label: Any) -> list[str]:
    if not isinstance(label, str) or label in labels:
        return []
    return [name for name in labels.unique() if isinstance(name, str) and name.strip() == label.strip()]


def has_column(frame: pd.DataFrame, label: Any) -> bool:
    try:
        return label in frame.columns or find(frame.columns, label) in frame.columns
    except TypeError:
        return False


def column(frame: pd.DataFrame, label: Any, role: str, table: str = "data") -> pd.Series:
    """The one column with this label."""
    if not has_column(frame, label):
        if not np.isscalar(label) and not isinstance(label, tuple):
            raise DataError(f"The {role} must be a column label, not a {type(label).__name__}.")
        if matches := _but_for_spaces(frame.columns, label):
            raise DataError(f"The {role} {label!r} could be any of the {table}'s columns {listing(matches)}. Name one.")
        if isinstance(label, bytes):
            raise refuse_bytes(f"The {role}", label)
        cause = misreading(frame, label) or suggestion(label, frame.columns)
        raise NoSuchColumn(f"The {role} {label!r} is not a column of the {table}. {cause}")
    found = frame[find(frame.columns, label)]
    if isinstance(found, pd.DataFrame):
        raise DataError(f"The {table} has {found.shape[1]} columns labelled {label!r}. Rename the duplicates.")
    return found


@singledispatch
def vector(frame: Any, given: Any, role: str, table: str = "data") -> pd.Series:
    """A value for each row, given as a column label, an array, or a Series with the frame's index."""
    if is_dask(given):
        raise DataError(
            f"The {role} is a Dask collection, but the {table} is in memory. Make it a column of the Dask DataFrame "
            "before you compute that, so that their rows stay paired."
        )
    if isinstance(given, pd.Series):
        if not given.index.equals(frame.index):
            raise DataError(
                f"The {role} is a Series with another index than the {table}'s. Align it with "
                f".reindex({table}.index), or pass .to_numpy() to go by position."
            )
        return as_series(given)
    if np.isscalar(given) or given is None or has_column(frame, given):
        return column(frame, given, role, table)
    values = given if hasattr(given, "__array__") else np.asarray(given, dtype=object)
    # NumPy would convert a whole Arrow array, or fail to, just to tell its shape.
    shape = (len(values),) if hasattr(values, "null_count") and not hasattr(values, "shape") else np.shape(values)
    if shape != (len(frame),):
        raise DataError(
            f"The {role} must be one column label, or a value for each of the {len(frame):,} rows. "
            f"It has shape {shape}."
        )
    return as_series(values)


def name_of(frame: pd.DataFrame, given: Any, role: str) -> Hashable:
    """A name for something that `vector` takes: its label, its own name, or else its role."""
    return given if has_column(frame, given) else getattr(given, "name", None) or role


@dataclass(frozen=True)
class Found:
    """How many rows have some fault, and their first few index labels. Add two to combine two tables' faults."""

    count: int = 0
    labels: tuple[Hashable, ...] = ()

    @classmethod
    def among(cls, index: pd.Index, positions: Array) -> "Found":
        return cls(len(positions), tuple(index[np.unique(positions)[:5]].tolist()))

    def __add__(self, other: "Found") -> "Found":
        return Found(self.count + other.count, (self.labels + other.labels)[:5])

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        return f"{counted(self.count, 'row')} (index {listing(self.labels)}{', ...' * (self.count > 5)})"


@singledispatch
def rows_named(frame: Any, positions: Array) -> str:
    """Some rows for a message: their count, and the first few labels."""
    return str(Found.among(frame.index, positions))


@singledispatch
def series_of(frame: Any, positions: Array, values: Array, name: Hashable, otherwise: float) -> pd.Series:
    """A Series with the frame's index and order, which has these values at some positions."""
    whole = np.full(len(frame), otherwise)
    whole[positions] = values
    return pd.Series(whole, index=frame.index, name=name, copy=False)


@singledispatch
def users_rows(frame: Any) -> Any:
    """A table with the rows that the user gave. They are the frame's own, unless those were repeated."""
    return frame


@singledispatch
def without_columns(frame: Any) -> Any:
    """What `series_of` and `rows_named` need of a frame, for a result that must not keep the data."""
    return frame if is_dask(frame) else pd.DataFrame(index=frame.index)


def checksums_of(frame: Any) -> dict[Hashable, int]:
    """A checksum of a few cells in each of the first columns, to tell tables apart. One on Dask has none."""
    if not isinstance(frame, pd.DataFrame):
        return {}
    cells = frame.iloc[:: len(frame) // CHECKED_ROWS + 1, :CHECKED_COLUMNS]
    return {label: zlib.crc32(ascii(own.tolist()).encode()) for label, own in cells.items()}


def blank(cells: pd.Series) -> Array:
    """Where a column is missing, or holds only spaces."""
    found = cells.isna().to_numpy()
    if pd.api.types.is_numeric_dtype(cells.dtype):
        return found
    try:
        codes, labels = factorized(cells)
    except TypeError:  # it holds lists
        codes, labels = np.arange(len(cells)), cells.tolist()
    spaces = [code for code, cell in enumerate(labels) if is_blank(cell)]
    return found | np.isin(codes, spaces) if spaces else found


def advice_on_marks(gaps: pd.Series, label: Hashable) -> str:
    """A sentence on those of a column's gaps that pandas does not take for missing, such as "NA". Empty if none."""
    if not (marks := gaps.dropna().unique().tolist()[:20]):
        return ""
    return f"It holds {listing(marks)} there. First make that missing, with {masking(label, marks)}. "


def masking(label: Hashable, values: list[Any]) -> str:
    """The ways to make some values of a column missing, for a message."""
    shown = "[" + ", ".join(f"float('{each}')" if each in (np.inf, -np.inf) else repr(each) for each in values) + "]"
    own = f"data[{label!r}]"
    return f"{own} = {own}.mask({own}.isin({shown})), or read_csv(na_values={{{label!r}: {shown}}})"


def empty_rows(frame: pd.DataFrame, suspects: Array) -> Array:
    """Those of the suspect positions at which every cell is blank."""
    for place in range(frame.shape[1]):
        if not len(suspects):
            break
        suspects = suspects[blank(frame.iloc[suspects, place])]
    return suspects


def misreading(frame: pd.DataFrame, label: Hashable) -> str | None:
    """Advice for a table that lacks a column, if it has the shape that a wrong separator or a title line leaves."""
    if frame.shape[1] != 1 and "Unnamed: 1" not in frame.columns:
        return None
    return (
        f"The table has {listing(frame.columns)}, and no {label!r}. If its file was misread, give read_csv the "
        "separator, as in sep=';', or skip the lines above the header with skiprows=."
    )
