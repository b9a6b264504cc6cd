"""Dask computes a partition again whenever it is needed. Its *mark* shows whether it still has the fit's rows."""

import zlib
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from balancing.data.columns import numbers_in
from balancing.data.convert import as_series
from balancing.data.text import plain
from balancing.errors import DataError
from balancing.support.arrays import Array

Mark: TypeAlias = tuple[int, int]  # the number of rows, and a checksum of their values in order

PERSIST = "Fit on data = data.persist(), or write the data to Parquet and read it back."
CHANGED = (
    "The data's rows, or their order, have changed since the fit first read them, as they may each time that Dask "
    f"repeats a shuffle, a merge or a random draw. {PERSIST}"
)


def as_numbers(series: pd.Series) -> Array | None:
    """A column's numbers, or None if it holds anything else. What is wrong with it is said when it is read."""
    try:
        return numbers_in(series, series.name)
    except DataError:
        return None


def mark_of(rows: pd.DataFrame, labels: Sequence[Hashable]) -> Mark:
    """It goes by values and not by types, since a column's type may change when Dask joins some partitions."""
    checksum = 0
    for label in labels if len(rows) else ():
        series = as_series(rows[label])
        values = as_numbers(series)
        if values is None:
            values, levels = pd.factorize(series.astype(str) if series.dtype == object else series)
            checksum = zlib.crc32(repr([plain(level) for level in levels.tolist()]).encode(), checksum)
        checksum = zlib.crc32(np.ascontiguousarray(values, dtype=float).data, checksum)
    return len(rows), checksum


def runs_among(marks: Sequence[Any], rows: pd.DataFrame, checksums: Callable[[pd.DataFrame], Any]) -> list[Any]:
    """Which partitions these rows are: one, or several in turn, since Dask may join small files. Raises if none.

    `marks` has each partition's `checksums`. The result has the first run that matches, and the last if that is
    another. A run is a list of partitions, each as its number and its slice of the rows.
    """
    piece = cache(lambda start, stop: checksums(rows.iloc[start:stop]))
    starts, runs = np.cumsum([0, *(size for (size, _), *_ in marks)]), []
    for first in np.flatnonzero(np.isin(starts + len(rows), starts)).tolist():
        cuts = starts[first : starts.searchsorted(starts[first] + len(rows)) + 1] - starts[first]
        run = [(first + k, slice(*ends)) for k, ends in enumerate(pairwise(cuts.tolist()))]
        if all(piece(own.start, own.stop) == marks[number] for number, own in run):
            runs.append(run)
    if not runs:
        raise DataError(CHANGED)
    return runs[:1] + runs[1:][-1:]
