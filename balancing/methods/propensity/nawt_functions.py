"""Call the functions that a user gives NAWT, and check what they return."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.errors import DataError
from balancing.modelling import Study, counted

Function = Callable[[Any], Any]
PROBABILITIES = np.linspace(0.001, 0.999, 999)


def check_omega(omega: Any) -> None:
    if not callable(omega):
        raise DataError(f"omega must be a function, such as lambda pi: pi**2, not a {type(omega).__name__}.")
    if not _omegas(omega, PROBABILITIES).any():
        raise DataError("omega is 0 for every probability, so no row would count.")


def mirrored(omega: Function, sides: list[bool]) -> Function:
    """The sum of ω(1 − π) for a side that is treated, and of ω(π) for one that is not, on the scale of 1."""
    return partial(_mirrored, omega, sides, _omegas(omega, PROBABILITIES).mean())


def _mirrored(omega: Function, sides: list[bool], scale: float, pi: np.ndarray) -> np.ndarray:
    return np.add.reduce([_omegas(omega, 1 - pi if is_treated else pi) for is_treated in sides]) / scale


def _omegas(omega: Function, pi: np.ndarray) -> np.ndarray:
    values = _numbers("omega", omega, pi.copy(), "a NumPy array of probabilities")
    if values.shape not in ((), pi.shape):
        raise DataError(f"omega must return a number for each probability, not the shape {values.shape}.")
    values = np.broadcast_to(values, pi.shape)
    is_wrong = ~(np.isfinite(values) & (values >= 0)) & np.isfinite(pi)
    if is_wrong.any():
        index = is_wrong.argmax()
        raise DataError(f"omega must be finite and not negative, but is {values[index]:.3g} at {pi[index]:.3g}.")
    return values


def balance_features(balance: Function, study: Study) -> np.ndarray:
    """An intercept, and the user's functions of the terms, standardised. There is a row for each of the study's."""
    X = study.in_units(study.X)
    # Standardising has left round-off, which would spoil a test such as X["income"] == 0.
    digits = 13 - np.ceil(np.log10(np.abs(X).max(axis=0, initial=1e-280))).astype(int)
    terms = pd.DataFrame(np.column_stack(list(map(np.round, X.T, digits))), columns=study.names)
    values = _numbers("balance", balance, terms, f"a DataFrame of the terms {list(study.names[:12])}")
    if values.ndim not in (1, 2) or len(values) != study.size:
        raise DataError(f"balance must return {study.size:,} rows, as it was given, not the shape {values.shape}.")
    values = values.reshape(study.size, -1)
    if count := np.count_nonzero(~np.isfinite(values).all(axis=1)):
        raise DataError(f"balance gives missing or infinite values in {counted(count, 'row')}.")
    varies = np.ptp(values, axis=0) > 1e-12 * np.abs(values).max(axis=0)
    if not varies.any():
        raise DataError("balance must return at least one column that varies.")
    values = values[:, varies] - values[:, varies].mean(axis=0)
    return np.column_stack([np.ones(study.size), values / np.abs(values).max(axis=0)])


def _numbers(name: str, function: Function, argument: Any, described: str) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(argument), dtype=float)
    except Exception as error:
        raise DataError(f"{name} must take {described}, and return numbers. It raised {error!r}.") from error
