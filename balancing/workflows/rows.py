"""A table with a row for each of many fits, some of which may fail."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import fields
from inspect import getfullargspec
from typing import Any, TypeVar

import pandas as pd

from balancing.api import balance
from balancing.designs import Treatment
from balancing.errors import BalancingError, DataError, suggestion
from balancing.estimation import InferenceSettings
from balancing.modelling import Method
from balancing.request import Request
from balancing.support.parallel import run_all

Item = TypeVar("Item")
BALANCE_OPTIONS = [name for name in getfullargspec(balance).kwonlyargs if name != "outcome"]
EFFECT_OPTIONS = ("contrast", "scale", *(field.name for field in fields(InferenceSettings)))


def split_options(options: Mapping[str, Any], *groups: Sequence[str]) -> list[dict[str, Any]]:
    """Keyword arguments, sorted by the function that they are for."""
    known = [name for group in groups for name in group]
    for name in options:
        if name not in known:
            raise DataError(f"There is no argument {name!r}. {suggestion(name, known)}")
    return [{name: options[name] for name in group if name in options} for group in groups]


def request_for(data: Any, treatment: Hashable, covariates: Any, method: Method, options: Mapping[str, Any]) -> Request:
    """The request of `balance` with these arguments."""
    plain = Request.of(data=data, design=Treatment(treatment), covariates=covariates, method=method)
    return plain.changed(options)


def tabulate(
    row: Callable[[Item], dict[str, Any]], items: Sequence[Item], columns: list[str], title: str
) -> pd.DataFrame:
    """A table of `row(item)` for each item. `title` names the progress bar.

    After the given columns come `warning` and `error`, which are "" if there is none, and `min_ess`.
    """

    def attempt(item: Item) -> dict[str, Any]:
        try:
            return {**row(item), "error": ""}
        except BalancingError as error:
            return {"error": f"{type(error).__name__}: {error}"}

    rows = [
        {**cells, "warning": " ".join(dict.fromkeys(messages))} for cells, messages in run_all(attempt, items, title)
    ]
    return pd.DataFrame(rows, columns=[*columns, "warning", "error", "min_ess"])
