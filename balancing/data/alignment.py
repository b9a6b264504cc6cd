"""Put values from a user's code into the study's order, which is by arm. Whatever has an index is aligned by it."""

from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.sample import Sample
from balancing.errors import DataError, listing
from balancing.support.arrays import Array, as_floats


def aligned(study: Sample, given: Any, what: str, rows: slice = slice(None)) -> Array:
    """The numbers that `given` has for some rows of the study. Errors call them `what`.

    An array is taken to have those rows already. A table may have the rows of the user's data, in any order.
    """
    positions = study.positions[rows]
    given = in_study_order(study.frame, given, positions, what)
    try:
        values = as_floats(given)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be numbers, and this {type(given).__name__} is not: {error}") from None
    if values.shape[:1] != positions.shape:
        raise DataError(f"{what} must have {len(positions):,} rows, not the shape {values.shape}.")
    return values


@singledispatch
def in_study_order(frame: Any, given: Any, positions: Array, what: str) -> Any:
    """A table's rows for some positions in the frame. Anything else stays as it is."""
    if hasattr(given, "to_pandas") and len(given) > positions.max():
        return np.asarray(given)[positions]  # Polars and Arrow have no index, so their order is the data's
    if isinstance(given, pd.Series | pd.DataFrame):
        return given.iloc[_places(given.index, frame.index, positions, what)]
    return given


def _places(index: pd.Index, labels: pd.Index, positions: Array, what: str) -> Array:
    """Where a table with this `index` has the rows at some positions in the data, whose own index is `labels`."""
    if index[: len(labels)].equals(labels) and positions.max() < len(index):
        return positions
    if positions.max() >= len(labels):  # the rows of a population come after the data's
        raise DataError(f"{what} must have the sample's rows and then the target's, as pd.concat([data, target]) has.")
    wanted = labels[positions]
    if index.equals(wanted):
        return np.arange(len(index))
    if not (index.is_unique and labels.is_unique):
        raise DataError(f"{what} cannot be aligned by an index with repeated labels. Keep the data's rows and order.")
    places = index.get_indexer(wanted)
    if (places < 0).any():
        raise DataError(
            f"{what} are aligned by their index, which lacks the rows {listing(wanted[places < 0].tolist())}. Keep "
            "the data's index. What you compute from arm.X or study.X has no such index, so pass that as an array."
        )
    return places
