"""A numeric column's published mean, standard deviation and median, each as a term and its target."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA
from balancing.data.columns import Term
from balancing.data.formula import Source
from balancing.data.population.figures import Figure, read_figures
from balancing.data.population.medians import HALF
from balancing.data.population.spelling import loosely
from balancing.data.recipes import Encoded, Recipe
from balancing.data.selection import Selection
from balancing.errors import DataError, TargetError, listing, suggestion
from balancing.support.arrays import Array

STATISTICS: dict[Hashable, str] = {"mean": "mean", "sd": "sd", "std": "sd", "median": "median"}


def is_margin(given: Any, dtype: Any, levels: Callable[[], list[Hashable]]) -> bool:
    """Whether a column's figures are for levels, and not statistics such as its mean. A level may be named "SD"."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        return False
    keys = given.index if isinstance(given, pd.Series) else given
    if not any(isinstance(key, str) and loosely(key) in STATISTICS for key in keys):
        return True
    if pd.api.types.is_numeric_dtype(dtype):
        return False
    known = set(map(loosely, levels()))
    return any(loosely(key) in known for key in keys)


@dataclass(frozen=True, eq=False)
class SummaryFeature:
    """The feature whose mean matches one of a column's statistics.

    Attributes:
        statistic: "value", or else what is measured from the `centre`: its "square", or being "above" or "below".
        target: The feature's mean in the target. A row whose value is missing gets it too, so that the figures hold
            among the other rows.
    """

    source: Source
    statistic: str
    centre: float
    target: float

    def __call__(self, rows: Encoded) -> Array:
        values = rows.columns[self.source].values
        if self.statistic == "square":
            values = np.square(values.astype(float) - self.centre)
        elif self.statistic == "above":
            values = values > self.centre
        elif self.statistic == "below":
            values = values < self.centre
        return np.where(rows.gaps[self.source], self.target, values) if self.source in rows.gaps else values


def summary_recipes(label: Hashable, given: Any, source: Source, rows: Selection) -> tuple[list[Recipe], list[Recipe]]:
    """A term for each statistic that is given, with its target; and the two bounds of a median that has ties."""
    fitted, profile = rows.encoder.columns[source], rows.profiles[DATA]
    if fitted.levels is not None:
        raise DataError(
            f"{fitted.label!r} is a factor, so its target must map levels to shares. It has {listing(fitted.levels)}."
        )
    few = profile.numbers[source].few
    wanted = {name: _in_units(label, name, figure, few) for name, figure in _figures(label, given).items()}
    filled = profile.filled.get((source,), 0) / profile.used

    def recipe(name: Hashable, kind: str, centre: float, target: float) -> Recipe:
        term = Term(name, label, filled=filled, is_variance=kind == "square")
        return Recipe(term, ((SummaryFeature(source, kind, centre, target), None),), target)

    recipes = [recipe(label, "value", 0, wanted["mean"])] if "mean" in wanted else []
    if "sd" in wanted:
        _check_sd(label, wanted, few)
        mean = wanted["mean"]
        name = f"({label} {'+' if mean < 0 else '-'} {abs(mean):.10g})^2"
        recipes.append(recipe(name, "square", mean, wanted["sd"] ** 2))
    if "median" not in wanted:
        return recipes, []
    median = wanted["median"]
    above = recipe(f"{label} > {median:.10g}", "above", median, HALF)
    if not rows.total(partial(_count_ties, source, median)):
        return [*recipes, above], []
    return recipes, [above, recipe(f"{label} < {median:.10g}", "below", median, HALF)]


def _count_ties(source: Source, median: float, rows: Encoded) -> int:
    is_tied = rows.columns[source].values == median
    return int(np.count_nonzero(is_tied & ~rows.gaps[source] if source in rows.gaps else is_tied))


def _figures(label: Hashable, given: Any) -> dict[str, Figure]:
    lines = given.items() if isinstance(given, Mapping | pd.Series) else [("mean", given)]
    named: dict[str, Any] = {}
    for key, value in lines:
        name = STATISTICS.get("mean" if key is None else loosely(key))
        if name is None:
            known = dict.fromkeys(STATISTICS.values())
            raise DataError(f"The target of {label!r} has {key!r}, which cannot be matched. {suggestion(key, known)}")
        if name in named:
            raise DataError(f"The target of {label!r} gives its {name} twice.")
        named[name] = value
    figures = read_figures([(f"The target {name} of {label!r}", value) for name, value in named.items()])
    return dict(zip(named, figures, strict=True))


def _in_units(label: Hashable, name: str, figure: Figure, few: Array) -> float:
    """A figure in its column's units. Only that of a 0/1 column may be a percentage, and it needs its % sign.

    A mean of 52 for such a column is refused here, or the failed solve would advise a tolerance. `few` is as in
    `Numbers`.
    """
    value = figure.value / 100 if figure.is_percent else figure.value
    is_flag = bool(((few == 0) | (few == 1)).all())
    is_share = -1e-9 <= value <= 1 + 1e-9
    if figure.is_percent and not is_flag:
        raise DataError(
            f"The target {name} of {label!r} is {figure.value:g}%, but the column holds more than 0 and 1, so that "
            f"may mean {figure.value:g} or {value:g}. Give it as a number in the column's units."
        )
    if not is_share and (figure.is_percent or (name == "mean" and is_flag)):
        fix = f"If it is a percentage, pass {value / 100:.10g}." if 1 < value <= 100 else ""
        fix = "If it is a count, divide it by the population's size." if value > 100 else fix
        raise TargetError(
            f"{label!r} holds only 0 and 1, so its target must be a share between 0 and 1, and {value:.10g} is no "
            f"share. {'' if figure.is_percent else fix}".rstrip(),
            [label],
        )
    return value


def _check_sd(label: Hashable, wanted: Mapping[str, float], few: Array) -> None:
    if "mean" not in wanted:
        raise DataError(
            f"The target of {label!r} has an sd but no mean. An SD is measured from the mean, so give both."
        )
    if not 0 < wanted["sd"] < 1e150:
        raise DataError(f"The target sd of {label!r} must be above 0 and below 1e150, not {wanted['sd']:g}.")
    if len(few) < 3:
        raise DataError(f"{label!r} has at most two values, so its mean already fixes its SD. Leave the sd out.")
