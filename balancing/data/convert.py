"""Bring Arrow, Polars and NumPy containers into pandas. Neither pyarrow nor Polars has to be installed."""

from typing import Any

import numpy as np
import pandas as pd

from balancing.errors import DataError
from balancing.support.arrays import Array

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
MOST_COPIED = 4_000_000  # cells. A larger frame shares its memory with the user's, until pandas edits either.


def from_array(array: Array, name: str) -> pd.DataFrame:
    """A copy of a NumPy array as a table, whose columns are 0, 1, … A vector is one column."""
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must have a row for each unit, and a column for each covariate: it is {array.shape}.")
    return pd.DataFrame(array, copy=True).infer_objects()


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A snapshot of the user's table, which their later edits through pandas cannot reach."""
    if is_dask(data):
        raise DataError(
            f"{name} is a Dask collection, and only balance() and reweight() take a Dask DataFrame. "
            "If it fits in memory, pass its .compute()."
        )
    if isinstance(data, pd.DataFrame):
        # Copy-on-write does not see an edit to an array that the frame was made from with copy=False.
        frame = data.copy(deep=data.size <= MOST_COPIED or not COPY_ON_WRITE)
    elif not hasattr(data, "to_pandas") or not isinstance(frame := _converted(data, name), pd.DataFrame):
        raise DataError(f"{name} must be a pandas DataFrame, or have to_pandas(); it is a {type(data).__name__}.")
    return with_plain_columns(frame)


def is_dask(value: Any) -> bool:
    """Whether it is a Dask collection, or a subclass of one. Dask need not be installed."""
    return hasattr(type(value), "__dask_graph__")


def with_plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, with each Arrow column that pandas cannot index replaced in place. Pass only our own copy."""
    for place, dtype in enumerate(frame.dtypes):
        if _is_awkward(dtype):
            frame.isetitem(place, as_series(frame.iloc[:, place]).array)
    return frame


def as_series(values: Any) -> pd.Series:
    """One column, with a dictionary as a category and masked values as missing.

    Integers stay integers beside a missing value, since floats would merge labels above 2**53.
    """
    if isinstance(values, pd.Series):
        if not _is_awkward(values.dtype):
            return values
        return _from_arrow(values.array.__arrow_array__()).set_axis(values.index).rename(values.name)
    if _library(values) == "pyarrow":
        return _from_arrow(values)
    if _library(values) == "polars":
        return _from_polars(values)
    if isinstance(values, np.ma.MaskedArray):
        data = pd.array(values.data) if values.dtype.kind in "iu" else values.data
        return pd.Series(data).mask(np.ma.getmaskarray(values))
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return as_series(pd.Series(values.to_flat_index() if isinstance(values, pd.Index) else values))
    return pd.Series(np.asarray(values, dtype=None if hasattr(values, "__array__") else object))


def present(codes: Array, count: int) -> Array:
    """For each of `count` levels, whether it occurs among the codes. A missing value has the code −1."""
    for part in (codes[:10_000], codes):  # the first rows usually have them all
        if (found := np.bincount(np.add(part, 1, dtype=int), minlength=count + 1)[1:] > 0).all():
            break
    return found


def factorized(series: pd.Series) -> tuple[Array, list[Any]]:
    """Codes, with −1 where a value is missing, and the values that occur. A category keeps its order."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        codes, found = pd.factorize(series)
        return codes, found.tolist()
    codes, levels = series.array.codes, series.dtype.categories
    if (occurs := present(codes, len(levels))).all():
        return codes, levels.tolist()
    return np.append(np.cumsum(occurs) - 1, -1)[codes], levels[occurs].tolist()


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _is_awkward(dtype: Any) -> bool:
    """Whether it is an Arrow type that pandas can hold, but cannot index or factorise as it does its own."""
    if not isinstance(dtype, pd.ArrowDtype):
        return False
    arrow = dtype.pyarrow_dtype
    return bool(arrow.num_fields) or str(arrow).startswith(("dictionary", "string_view", "binary_view"))


def _converted(table: Any, name: str) -> Any:
    """table.to_pandas(), or if that fails, the table converted column by column."""
    labels, columns = [], []
    if _library(table) == "polars" and hasattr(table, "get_columns"):
        labels, columns = table.columns, table.get_columns()
    elif _library(table) == "pyarrow" and hasattr(table, "column_names"):
        labels, columns = table.column_names, table.columns
    try:
        frame = table.to_pandas()
    except Exception as error:  # Polars needs pyarrow for this, and one odd column stops either library
        if not columns:
            raise DataError(f"{name}.to_pandas() failed: {error}") from error
        return pd.DataFrame(dict(enumerate(map(as_series, columns)))).set_axis(labels, axis=1)
    for label, values in zip(labels, columns, strict=True):
        if _are_integers_with_nulls(values) and isinstance(frame.get(label), pd.Series):  # to_pandas() made them floats
            frame[label] = as_series(values).array
    return frame


def _are_integers_with_nulls(values: Any) -> bool:
    if _library(values) == "polars":
        return values.dtype.is_integer() and values.null_count() > 0
    return str(values.type).startswith(("int", "uint")) and values.null_count > 0


def _from_arrow(values: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(values.type):
        # Decoded and encoded again, as a dictionary may hold a null, hold a value twice, or differ between chunks.
        chunks = getattr(values, "chunks", [values])
        entries = [_from_arrow(chunk.dictionary) for chunk in chunks] or [pd.Series([])]
        categories = pd.Index(pd.concat(entries).dropna().unique())
        codes = [
            np.append(categories.get_indexer(entry), -1)[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
            for entry, chunk in zip(entries, chunks, strict=False)
        ]
        return pd.Series(pd.Categorical.from_codes(np.concatenate(codes or [[]]), categories, values.type.ordered))
    if _is_awkward(pd.ArrowDtype(values.type)):
        return pd.Series(values.to_pylist(), dtype=object)
    return values.to_pandas(types_mapper=pd.ArrowDtype if _are_integers_with_nulls(values) else None).rename(None)


def _from_polars(values: Any) -> pd.Series:
    kind = values.dtype.base_type().__name__
    if kind in ("Enum", "Categorical"):
        ordered = kind == "Enum"
        categories = values.dtype.categories if ordered else values.drop_nulls().unique(maintain_order=True)
        found = pd.Categorical(values.to_list(), categories.to_list(), ordered)
    elif kind.endswith("128"):
        found = np.array(values.to_list(), dtype=object)
    elif _are_integers_with_nulls(values):
        found = pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), values.is_null().to_numpy(), copy=True)
    elif values.dtype.is_float() or values.dtype.is_integer():
        found = values.to_numpy().copy()
    else:  # to_numpy() gives a struct two dimensions, and crashes on dates in Polars 1.0
        found = values.to_list()
    return pd.Series(found, name=values.name or None)
