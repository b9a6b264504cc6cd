"""Run a formula's operations on integers and booleans, but in float64 where those would give a wrong number."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd


def guarded(kinds: str, owner: Any, name: str, /, *args: Any, **options: Any) -> Any:
    """`owner.name(*args, **options)`. If that overflows or fails, the same call on floats.

    Only arrays whose dtype kind is among `kinds` are turned into floats. Even int64 overflows in `income**4`, and NumPy
    does not say so. Only a second run in floats can tell.
    """

    def widened(value: Any) -> Any:
        return value.astype(float) if _dtype(value).kind in kinds else value

    def in_floats() -> Any:
        with suppress(Exception):  # `a & b` has no meaning in floats, and needs none
            if any(_dtype(value).kind in kinds for value in (owner, *args)):
                return getattr(widened(owner), name)(*map(widened, args), **options)
        return None

    try:
        result = getattr(owner, name)(*args, **options)
    except Exception:  # NumPy refuses `k**-1` for integers, and `a - b` for booleans
        if (wide := in_floats()) is None:
            raise
        return wide
    dtype = _dtype(result)
    if dtype.kind not in "biuO" and dtype != np.float16:  # NumPy's exp and log of a boolean are float16
        return result
    wide = in_floats()
    return wide if _dtype(wide).kind == "f" and not _fits(np.asarray(wide), dtype) else result


def _dtype(value: Any) -> np.dtype[Any]:
    """An array's NumPy dtype, and void for anything else."""
    dtype = value.dtype if isinstance(value, pd.Series | np.ndarray | np.generic) else None
    return dtype if isinstance(dtype, np.dtype) else np.dtype("V")


def _fits(values: Any, dtype: np.dtype[Any]) -> bool:
    """Whether a dtype can hold these values. float16 is never trusted to."""
    if dtype == np.float16:
        return False
    if dtype.kind == "b":
        return not np.any((values < 0) | (values > 1))
    limits = np.iinfo(np.int64 if dtype.kind == "O" else dtype)  # pandas keeps larger integers as objects
    return not np.any((values < limits.min) | (values >= limits.max + 1.0))
