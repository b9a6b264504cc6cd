"""Dask computes a partition again whenever it is needed. Its *mark* shows whether it still has the fit's rows."""

import zlib
from collections.abc import Hashable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
import pandas as pd

from balancing.data.convert import as_series
from balancing.data.text import plain
from balancing.errors import DataError
from balancing.partitions.witness import as_numbers

Mark: TypeAlias = tuple[int, int]  # the number of rows, and a checksum of their values in order

PERSIST = "Fit on data = data.persist(), or write the data to Parquet and read it back."
CHANGED = (
    "The data's rows, or their order, have changed since the fit first read them, as they may each time that Dask "
    f"repeats a shuffle, a merge or a random draw. {PERSIST}"
)


def mark_of(rows: pd.DataFrame, labels: Sequence[Hashable]) -> Mark:
    """It goes by values and not by types, since a column's type may change when Dask joins some partitions."""
    checksum = 0
    for label in labels if len(rows) else ():
        series = as_series(rows[label])
        if (values := as_numbers(series, False)) is None:
            values, levels = pd.factorize(series.astype(str) if series.dtype == object else series)
            checksum = zlib.crc32(repr([plain(level) for level in levels.tolist()]).encode(), checksum)
        checksum = zlib.crc32(np.ascontiguousarray(values, dtype=float).data, checksum)
    return len(rows), checksum


def check_among(marks: Sequence[Mark], rows: pd.DataFrame, labels: Sequence[Hashable]) -> None:
    """Raise unless the rows are those of one marked partition, or of several in turn: Dask may join small files."""
    piece = cache(lambda start, stop: mark_of(rows.iloc[start:stop], labels))
    starts = np.cumsum([0, *(size for size, _ in marks)])
    for first in np.flatnonzero(np.isin(starts + len(rows), starts)).tolist():
        cuts = starts[first : starts.searchsorted(starts[first] + len(rows)) + 1] - starts[first]
        if all(piece(*cuts[k : k + 2]) == marks[first + k] for k in range(len(cuts) - 1)):
            return
    raise DataError(CHANGED)
