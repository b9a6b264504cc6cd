"""A Dask DataFrame's columns and types, and how to read a Series beside its rows."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.chunk import WEIGHTS_OPTION
from balancing.data.columns import is_category
from balancing.data.convert import is_dask, with_plain_columns
from balancing.data.frame import column, vector
from balancing.errors import DataError, refuse_on_partitions, silenced
from balancing.partitions.lineage import have_same_rows, numbers_made_text

ADDED = "<series>"  # the column for a Series, when it is read beside the data
WEIGHTS = "<weights>"  # the column for weights that were not given as one
AS_COLUMN = "Make it a column of the data, by a merge on a key if need be, and fit on data = data.persist()."


def as_dask_frame(data: Any) -> Any:
    if not (is_dask(data) and hasattr(data, "map_partitions") and getattr(data, "ndim", 0) == 2):
        raise DataError(f"data must be a Dask DataFrame here, not a {type(data).__name__}.")
    return data.copy()  # Dask lets its owner set a column in place


def meta_of(table: Any) -> pd.DataFrame:
    """The columns and their types, without rows."""
    from dask.dataframe.utils import make_meta

    return make_meta(table)


def beside(table: Any, given: Any, role: str) -> Any:
    """A column label or a Dask Series, as a Dask Series."""
    if not is_dask(given):
        if not (np.isscalar(given) or isinstance(given, tuple) or given is None):
            raise refuse_on_partitions(f"The {role}, which is a {type(given).__name__} in memory,", AS_COLUMN)
        return table[column(meta_of(table), given, role).name]
    if getattr(given, "ndim", 0) != 1 or not hasattr(given, "index") or given.npartitions != table.npartitions:
        raise DataError(f"The {role} is not a Dask Series with the data's {table.npartitions} partitions. {AS_COLUMN}")
    if isinstance(given.dtype, pd.StringDtype):
        frame = given.to_frame()
        return _with_numbers(frame)[frame.columns[0]]
    return given


def _with_numbers(table: Any) -> Any:
    """The table, with the numbers that Dask has turned into text turned back."""
    labels = numbers_made_text(table)
    if not labels:
        return table
    return by_partition(partial(_parsed, labels), table, meta_of(table).astype(dict.fromkeys(labels, float)))


def _parsed(labels: list[Hashable], partition: pd.DataFrame) -> pd.DataFrame:
    for label in labels:
        with suppress(ValueError):  # other text has come in since, and the checks on the column will name it
            partition[label] = partition[label].replace({"True": "1", "False": "0"}).astype(float)
    return partition


def by_partition(function: Callable[..., Any], table: Any, meta: Any, *more: Any, labels: Any = None) -> Any:
    """`map_partitions` on a table's columns, or some of them, with any `more` Series as further arguments.

    Each column goes in by itself. Given the whole frame, Dask's optimiser would read or shuffle it a second time for
    whatever else is computed with the result, and might cut that copy into other partitions.
    """
    labels = list(table.columns.drop_duplicates(keep=False) if labels is None else labels)
    first, *others = *(table[label] for label in labels), *more
    return first.map_partitions(partial(_rebuilt, function, labels), *others, meta=meta, align_dataframes=False)


def _rebuilt(function: Callable[..., Any], labels: list[Hashable], *columns: pd.Series) -> Any:
    frame = pd.DataFrame(
        {place: each.reset_index(drop=True) for place, each in enumerate(columns[: len(labels)])}, copy=False
    )
    frame.columns, frame.index = pd.Index(labels, tupleize_cols=False), columns[0].index
    return function(frame, *columns[len(labels) :])


def with_series(table: Any, series: Any, role: str, labels: list[Hashable] | None = None, name: str = ADDED) -> Any:
    """The table, or its columns `labels`, with a Series as a further column."""
    if not have_same_rows(table, series):
        series = series.map_partitions(partial(_named_by_index, role), meta=meta_of(series))
    meta = (meta_of(table) if labels is None else meta_of(table)[labels]).assign(**{name: meta_of(series)})
    return by_partition(partial(_assigned, role, name), table, meta, series, labels=labels)


def _named_by_index(role: str, series: pd.Series, partition_info: Any = None) -> pd.Series:
    """A partition of a Series from elsewhere. Only its index can show that its rows are the data's."""
    starts_again = partition_info["number"] and len(series) and series.index.equals(pd.RangeIndex(len(series)))
    if starts_again or not series.index.is_unique:
        raise DataError(
            f"The {role} cannot be paired with the data's rows: Dask may give the two in different orders, and the "
            f"labels of the index repeat. {AS_COLUMN}"
        )
    return series


def with_weights(table: Any, given: Any, name: str) -> tuple[Any, Hashable]:
    """The table `name` as the workers should read it, and the label of its weights. It may be a pandas DataFrame."""
    option = WEIGHTS_OPTION[name]
    if not is_dask(table):
        if given is None:
            return table, None
        return table.assign(**{WEIGHTS: vector(table, given, option, name).array}), WEIGHTS
    series = None if given is None else beside(table, given, option)
    if is_dask(given):
        return _with_numbers(with_series(table, series, option, name=WEIGHTS)), WEIGHTS
    return _with_numbers(table), given


def map_with_series(function: Callable[[pd.DataFrame, Any], pd.Series], table: Any, options: Mapping[str, Any]) -> Any:
    """`function(partition, options)` as a lazy Series. Each option is a Dask Series, a column label or a list of those.

    The function is tried on no rows, so that a column which is not there is refused at once.
    """
    table, labels = _with_numbers(as_dask_frame(table)), dict(options)
    for name, given in options.items():
        if is_dask(given):
            labels[name] = f"<{name}>"
            table = with_series(table, beside(table, given, name), name, name=labels[name])
        elif hasattr(given, "shape"):
            beside(table, given, name)  # which refuses values in memory
    on_partition = partial(_on_plain, function, labels)
    return by_partition(on_partition, table, on_partition(meta_of(table)))


def _on_plain(function: Callable[[pd.DataFrame, Any], pd.Series], options: Any, partition: pd.DataFrame) -> pd.Series:
    return function(with_plain_columns(partition.copy(deep=False)), options)


def _assigned(role: str, name: str, partition: pd.DataFrame, series: pd.Series) -> pd.DataFrame:
    if not series.index.equals(partition.index):
        raise DataError(f"The {role} is a Series with another index than the data's. {AS_COLUMN}")
    return partition.assign(**{name: series.array})


def stacked(first: pd.Series, second: pd.Series) -> pd.Series:
    """Two partitions' cells of one column, with their categories united and a new index."""
    if first.dtype != second.dtype and is_category(first) and is_category(second):
        categories = pd.Index(list(dict.fromkeys([*first.cat.categories, *second.cat.categories])), tupleize_cols=False)
        first, second = first.cat.set_categories(categories), second.cat.set_categories(categories)
    elif first.dtype != second.dtype:  # a partition in which a column is wholly missing may give it any type
        if second.isna().all():
            second = first.iloc[:0].reset_index(drop=True).reindex(range(len(second)))
        elif first.isna().all():
            first = second.iloc[:0].reset_index(drop=True).reindex(range(len(first)))
    with silenced():
        return pd.concat([first, second], ignore_index=True)
