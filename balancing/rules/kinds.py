"""The kinds of object that a saved rule is made of, and how each turns into JSON and back.

The names of the kinds and of their fields are the stored format. If a class changes, its entry here must keep them.
"""

import datetime
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA, TableReader
from balancing.data.code import Code
from balancing.data.columns import Term
from balancing.data.encoder import ColumnEncoder, Encoder, Grouping
from balancing.data.formula import Product, Source, parse
from balancing.data.population.cells import Cells
from balancing.data.population.summaries import SummaryFeature
from balancing.data.population.terms import Neither
from balancing.data.profile import Labels
from balancing.data.recipes import CodeColumn, Covariate, Filled, FittedCode, Recipe
from balancing.data.row_functions import Applied, FromData, Predictor, Root, SamplingWeight, Unknown, Where
from balancing.errors import DataError
from balancing.rules.rule import Case, Rule

WHOLE = {"bool": np.bool_, "int": np.int64}


class Stored(NamedTuple):
    """How to store one class. `fields` gives an object's, and `make` takes them by name.

    A *part* may be used many times. So it is written once, and referred to by its number.
    """

    kind: type
    fields: Callable[[Any], dict[str, Any]]
    make: Callable[..., Any]
    is_part: bool = False


def _by_attributes(kind: type, *names: str, is_part: bool = True) -> Stored:
    return Stored(kind, lambda value: {name: getattr(value, name) for name in names}, kind, is_part)


def _as_text(kind: type, make: Callable[[str], Any], text: Callable[[Any], str] = str) -> Stored:
    return Stored(kind, lambda value: {"text": text(value)}, lambda text: make(text))


def _of_column(column: ColumnEncoder) -> dict[str, Any]:
    fields = {"label": column.label, "fill": column.fill}
    if column.labels is None:
        return fields | {"holds": next((name for name, dtype in WHOLE.items() if dtype is column.dtype), "float")}
    if column.is_open:  # text or dates that only code reads, whose values may be each row's own
        return fields | {"holds": "any"}
    fields |= {"holds": "levels", "levels": column.labels.levels, "occurs": column.labels.occurs.tolist()}
    if column.dtype is None:
        return fields
    return fields | {"categories": column.dtype.categories.tolist(), "ordered": bool(column.dtype.ordered)}


def _column(
    label: Hashable,
    fill: Any,
    holds: str,
    levels: Any = (),
    occurs: Any = (),
    categories: Any = None,
    ordered: Any = False,
) -> ColumnEncoder:
    if holds not in ("levels", "any"):
        return ColumnEncoder(label, None, None if holds == "float" else WHOLE[holds], fill)
    dtype = None if categories is None else pd.CategoricalDtype(pd.Index(categories, tupleize_cols=False), ordered)
    labels = Labels(list(levels), np.array(occurs, dtype=bool), dtype, is_cut=holds == "any")
    return ColumnEncoder(label, labels, dtype, fill, is_open=holds == "any")


def _of_code(fitted: FittedCode) -> dict[str, Any]:
    code = fitted.code
    return {"text": code.label, "columns": code.variables, "state": code.state, "levels": fitted.levels}


def _code(text: str, columns: Any, state: Any, levels: Any) -> FittedCode:
    """The Python is made afresh from the text, so what runs is what a reader of the file sees."""
    ((code,),) = parse(f"{{{text}}}", pd.DataFrame(columns=list(columns)), None)
    assert isinstance(code, Code)
    return FittedCode(replace(code, label=text, state=state), None if levels is None else list(levels))


def _of_cells(cells: Cells) -> dict[str, Any]:
    columns = [each.untyped(is_direct=True) for each in cells.columns]
    return {"key": cells.key, "sources": cells.sources, "columns": columns, "parts": cells.parts}


def _of_rule(rule: Rule) -> dict[str, Any]:
    reader = rule.encoder.reader
    return {
        "method": rule.method,
        "estimand": rule.estimand,
        "treatment": reader.treatment,
        "missing": reader.missing,
        "least_weight": reader.least.get(DATA, 0.0),
        "options": dict(rule.options),
        "width": rule.width,
        "columns": rule.encoder.columns,
        "direct": [source for source in rule.encoder.columns if source in reader.direct],
        "ranges": dict(rule.ranges),
        "terms": rule.encoder.recipes,
        "cases": rule.cases,
    }


def _rule(
    treatment: Hashable,
    missing: str,
    least_weight: float,
    columns: Any,
    direct: Any,
    terms: Any,
    options: Any,
    **rest: Any,
) -> Rule:
    codes = (part.code.code for term in terms for part, _ in term.parts if isinstance(part, CodeColumn))
    products: list[Product] = [(part,) for part in dict.fromkeys([*direct, *codes])]
    factors = frozenset(source for source, each in columns.items() if each.labels is not None)
    reader = TableReader(products, missing, treatment, least={DATA: least_weight}, as_labels=factors)
    return Rule(encoder=Encoder(reader, columns, Grouping([]), recipes=terms), options=options, **rest)


# A subclass comes before its parent.
KINDS = {
    "rule": Stored(Rule, _of_rule, _rule),
    "case": _by_attributes(Case, "subgroup", "arm", "weight", "largest", "unseen", is_part=False),
    # From a row to its terms
    "source": _by_attributes(Source, "label", "as_factor", is_part=False),
    "column": Stored(ColumnEncoder, _of_column, _column),
    "term": Stored(
        Recipe,
        lambda each: {"name": each.term.name, "parts": each.parts},
        lambda name, parts: Recipe(Term(name, name), parts),
    ),
    "covariate": _by_attributes(Covariate, "source"),
    "was missing": _by_attributes(Filled, "source"),
    "code": Stored(FittedCode, _of_code, _code, is_part=True),
    "column of code": _by_attributes(CodeColumn, "code", "place"),
    "cell": Stored(Cells, _of_cells, Cells, is_part=True),
    "statistic": _by_attributes(SummaryFeature, "source", "statistic", "centre", "target"),
    "neither": _by_attributes(Neither, "above", "below"),
    # From its terms to its weight
    "predictor": _by_attributes(Predictor, "terms", "centre", "slopes"),
    "sampling weight": _by_attributes(SamplingWeight, "only"),
    "operation": _by_attributes(Applied, "operation", "arguments"),
    "where": _by_attributes(Where, "condition", "value", "otherwise"),
    "root": _by_attributes(Root, "rising", "goal", "lower", "upper"),
    "unknown": _by_attributes(Unknown),
    # The values that JSON lacks
    "mapping": Stored(dict, lambda value: {"items": list(value.items())}, lambda items: dict(items)),
    "array": Stored(np.ndarray, lambda value: {"values": value.tolist()}, lambda values: np.array(values, dtype=float)),
    "float": _as_text(float, float),
    "decimal": _as_text(Decimal, Decimal),
    "interval": _by_attributes(pd.Interval, "left", "right", "closed", is_part=False),
    "period": Stored(pd.Period, lambda value: {"ordinal": value.ordinal, "freq": value.freqstr}, pd.Period),
    "timestamp": _as_text(datetime.datetime, pd.Timestamp),
    "date": _as_text(datetime.date, datetime.date.fromisoformat),
    "time": _as_text(datetime.time, datetime.time.fromisoformat),
    "duration": _as_text(datetime.timedelta, pd.Timedelta),
}


class Writer:
    """Turns objects into JSON's values. `parts` gets each part, after any that it refers to."""

    def __init__(self) -> None:
        self.parts: list[Any] = []
        self._numbers: dict[Any, int] = {}

    def write(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list | tuple):
            return [self.write(each) for each in value]
        name = next((name for name, each in KINDS.items() if isinstance(value, each.kind)), None)
        if name is None:
            raise _refuse(value)
        if not KINDS[name].is_part:
            return self._whole(name, value)
        if value not in self._numbers:
            self.parts.append(self._whole(name, value))
            self._numbers[value] = len(self.parts) - 1
        return {"part": self._numbers[value]}

    def _whole(self, name: str, value: Any) -> dict[str, Any]:
        return {"kind": name} | {key: self.write(each) for key, each in KINDS[name].fields(value).items()}


def _refuse(value: Any) -> DataError:
    if isinstance(value, FromData):
        return DataError(
            f"This rule cannot be saved without the data: it needs {value.holds}. fit.predict() works while you hold "
            "the fit. To save a rule, use a method such as Entropy(), with every feature among the covariates."
        )
    return DataError(f"The rule cannot be saved, as the label {value!r} is a {type(value).__name__}. Make it text.")


class Reader:
    """The reverse of `Writer`. It can make only the `KINDS`, and none of those runs code unless it is `trusted`."""

    def __init__(self, trusted: bool):
        self.trusted = trusted
        self._parts: list[Any] = []

    def rule(self, rule: Any, parts: Any) -> Rule:
        for part in parts:
            self._parts.append(self._read(part))
        if not isinstance(found := self._read(rule), Rule):
            raise TypeError("it holds something else")
        return found

    def _read(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self._read, value))
        if not isinstance(value, dict):
            return value
        if "part" in value:
            return self._parts[value["part"]]
        stored = KINDS[value["kind"]]
        if stored.kind is FittedCode and not self.trusted:
            raise DataError(
                f"This rule's formula holds Python code, such as {value['text']!r:.200}, which can do whatever your "
                "own code can. If you trust whoever wrote the file, pass trust=True."
            )
        return stored.make(**{key: self._read(each) for key, each in value.items() if key != "kind"})
