"""A numeric column's published mean, standard deviation and median, each as a term and its target."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.columns import Term, read_labels
from balancing.data.covariates import Recipe
from balancing.data.population.figures import Figure, read_figures
from balancing.data.population.medians import HALF
from balancing.data.population.spelling import loosely
from balancing.errors import DataError, TargetError, suggestion
from balancing.support.arrays import Array

STATISTICS: dict[Hashable, str] = {"mean": "mean", "sd": "sd", "std": "sd", "median": "median"}


def is_margin(given: Any, column: pd.Series) -> bool:
    """Whether a column's figures are for levels, and not statistics such as its mean. A level may be named "mean"."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        return False
    keys = given.index if isinstance(given, pd.Series) else given
    if not any(isinstance(key, str) and loosely(key) in STATISTICS for key in keys):
        return True
    if pd.api.types.is_numeric_dtype(column.dtype):
        return False
    levels = set(map(loosely, read_labels(column, column.name).levels or []))
    return any(loosely(key) in levels for key in keys)


def summary_recipes(
    label: Hashable, given: Any, values: Array, gaps: Array | None
) -> tuple[list[Recipe], list[Recipe]]:
    """A term for each statistic that is given, with its target; and the two bounds of a median that has ties.

    A row whose value is missing gets each term's target, so that the figures hold among the other rows.
    """
    figures = _figures(label, given)
    seen = values if gaps is None else values[~gaps]
    wanted = {name: _in_units(label, name, figure, seen) for name, figure in figures.items()}
    terms = []
    if "mean" in wanted:
        terms.append((label, values, wanted["mean"], False))
    if "sd" in wanted:
        _check_sd(label, wanted, seen)
        name = f"({label} {'+' if wanted['mean'] < 0 else '-'} {abs(wanted['mean']):.10g})^2"
        terms.append((name, np.square(values.astype(float) - wanted["mean"]), wanted["sd"] ** 2, True))
    median = wanted.get("median")
    has_ties = median is not None and bool((seen == median).any())
    if median is not None:
        terms.append((f"{label} > {median:.10g}", values > median, HALF, False))
    if has_ties:
        terms.append((f"{label} < {median:.10g}", values < median, HALF, False))
    filled = 0 if gaps is None else float(gaps.mean())
    recipes = []
    for term_name, own, mean, is_spread in terms:
        complete = own if gaps is None else np.where(gaps, mean, own)
        recipes.append(Recipe(Term(term_name, label, None, filled, is_spread), ((complete, None),), mean))
    return (recipes[:-2], recipes[-2:]) if has_ties else (recipes, [])


def _figures(label: Hashable, given: Any) -> dict[str, Figure]:
    lines = given.items() if isinstance(given, Mapping | pd.Series) else [("mean", given)]
    named: dict[str, Any] = {}
    for key, value in lines:
        if (name := STATISTICS.get("mean" if key is None else loosely(key))) is None:
            known = dict.fromkeys(STATISTICS.values())
            raise DataError(f"The target of {label!r} has {key!r}, which cannot be matched. {suggestion(key, known)}")
        if name in named:
            raise DataError(f"The target of {label!r} gives its {name} twice.")
        named[name] = value
    figures = read_figures([(f"The target {name} of {label!r}", value) for name, value in named.items()])
    return dict(zip(named, figures, strict=True))


def _in_units(label: Hashable, name: str, figure: Figure, values: Array) -> float:
    """A figure in its column's units. Only that of a 0/1 column may be a percentage, and it needs its % sign.

    A mean of 52 for such a column is refused here, or the failed solve would advise a tolerance.
    """
    value = figure.value / 100 if figure.is_percent else figure.value
    is_share = -1e-9 <= value <= 1 + 1e-9
    if figure.is_percent and not _is_flag(values):
        raise DataError(
            f"The target {name} of {label!r} is {figure.value:g}%, but the column holds more than 0 and 1, so that "
            f"may mean {figure.value:g} or {value:g}. Give it as a number in the column's units."
        )
    if not is_share and (figure.is_percent or (name == "mean" and _is_flag(values))):
        fix = f"If it is a percentage, pass {value / 100:.10g}." if 1 < value <= 100 else ""
        fix = "If it is a count, divide it by the population's size." if value > 100 else fix
        raise TargetError(
            f"{label!r} holds only 0 and 1, so its target must be a share between 0 and 1, and {value:.10g} is no "
            f"share. {'' if figure.is_percent else fix}".rstrip(),
            [label],
        )
    return value


def _is_flag(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _check_sd(label: Hashable, wanted: Mapping[str, float], values: Array) -> None:
    if "mean" not in wanted:
        raise DataError(
            f"The target of {label!r} has an sd but no mean. An SD is measured from the mean, so give both."
        )
    if not 0 < wanted["sd"] < 1e150:
        raise DataError(f"The target sd of {label!r} must be above 0 and below 1e150, not {wanted['sd']:g}.")
    if ((values == values.min()) | (values == values.max())).all():
        raise DataError(f"{label!r} has at most two values, so its mean already fixes its SD. Leave the sd out.")
