"""What Dask's expression for a collection says of its rows. Nothing else here knows those expressions.

They are not public, and their module has moved between versions. So we know each kind of step by its class's name.
"""

import inspect
from collections.abc import Hashable
from typing import Any

import pandas as pd

from balancing.partitions.marks import as_numbers


def _collections() -> Any:
    """The module that defines Dask's DataFrame."""
    from dask.dataframe import DataFrame

    return inspect.getmodule(DataFrame)


def _steps(expression: Any, kind: str) -> list[Any]:
    return [step for step in expression.walk() if type(step).__name__ == kind]


def ordered_shuffles() -> Any:
    """A context in which a shuffle keeps its order each time, unless the user's own call asked for one on disk."""
    import dask
    from dask.utils import get_default_shuffle_method

    return dask.config.set({"dataframe.shuffle.method": "tasks"} if get_default_shuffle_method() == "disk" else {})


def _shuffles_on_disk(collection: Any) -> bool:
    """That is how Dask shuffles without a Client. The rows then come in the order in which its tasks happen to run."""
    return bool(_steps(collection.expr.lower_completely(), "DiskShuffle"))


def may_change_order(table: Any) -> bool:
    """Whether the user may see the rows in another order than ours. `compute` sorts in one piece, which moves ties."""
    return _shuffles_on_disk(table) or bool(_steps(table.expr, "SortValues"))


def have_same_rows(table: Any, series: Any) -> bool:
    """Whether a Series is made from the table's own partitions, so that their rows can be paired by position."""
    with ordered_shuffles():
        return _collections().expr.are_co_aligned(table.expr, series.expr) and not _shuffles_on_disk(series)


def numbers_made_text(table: Any) -> list[Hashable]:
    """The text columns that held numbers at their source, as objects. Dask turns all objects into text."""
    sources = [step.frame.iloc[:] for step in _steps(table.expr, "FromPandas")]
    for step in _steps(table.expr, "ArrowStringConversion"):
        source = _collections().new_collection(step.frame)
        if source.ndim == 2 and (source.dtypes == "object").any():
            sources.append(source.partitions[0].compute())
    numbers = {
        label
        for source in sources
        for label, values in pd.DataFrame(source).items()
        if values.dtype == object and as_numbers(values) is not None and values.notna().any()
    }
    return [label for label, dtype in table.dtypes.items() if label in numbers and isinstance(dtype, pd.StringDtype)]
