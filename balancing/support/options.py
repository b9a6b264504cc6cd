"""Checks of the options that users pass. Each refusal names the option."""

import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from balancing.errors import DataError, listing


def check_number(name: str, value: object, *, above: float | None = None, below: float = math.inf) -> None:
    """Require a finite number: 0 or more, unless `above` gives a strict lower bound."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (number >= 0 if above is None else number > above) and number < below:
            return
    lower = "that is not negative" if above is None else f"above {above:g}"
    upper = f" and below {below:g}" if below < math.inf else ""
    raise DataError(f"{name} must be a finite number {lower}{upper}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require one of a few values."""
    if not (value is None or np.isscalar(value)) or value not in choices:
        raise DataError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def own_copy(value: Any) -> Any:
    """A copy of a mutable argument, which the caller's later edits cannot reach. An iterator becomes a list."""
    if hasattr(value, "__next__"):
        return list(value)
    if isinstance(value, list) and value and isinstance(value[0], list):
        return [own_copy(each) for each in value]
    return value.copy() if isinstance(value, list | dict | np.ndarray | pd.Series | pd.DataFrame) else value


def as_values(name: str, values: Any) -> list[Any]:
    """The values to try for an option, as a list of plain Python values."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (values := list(values)):
        raise DataError(f"{name} needs a list of values to try, not {values!r}.")
    return [value.item() if isinstance(value, np.generic) else value for value in values]
