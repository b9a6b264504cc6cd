"""Read one column as numbers or as a factor."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal
from functools import singledispatch
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from balancing.data.convert import factorized
from balancing.data.text import (
    are_yes_and_no,
    as_flag,
    check_case,
    check_not_numbers,
    folded,
    plain,
    refuse_bytes,
    refuse_date,
    refuse_identifier,
)
from balancing.errors import DataError, listing
from balancing.support.arrays import Array
from balancing.support.limits import MANY_LEVELS, MAX_LEVELS, ROWS_A_LEVEL, size_of
from balancing.support.rows import Ends

DATE_KINDS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
WHOLE_KINDS = {"boolean": np.bool_, "integer": np.int64}
IDENTIFIER_NAME = re.compile(r"(.*[ _.])?(id|ID|Id)|.*[a-z](ID|Id)|(id|ID)[ _.].*|seqn|SEQN|Unnamed: \d+")


@dataclass(frozen=True)
class Term:
    """One column of the matrix: its name in tables, and the user's covariate that it comes from."""

    name: Hashable
    column: Hashable
    level: Hashable | None = None
    filled: float = 0  # the share of rows in which a missing value was filled in
    is_variance: bool = False  # whether it is (column − a known mean)², which matches an SD
    period: int = 0  # the first in which its value is known
    is_treatment: bool = False  # whether it is a dose, or a period's treatment
    is_exact: bool = False  # whether it is balanced exactly under any tolerance, as the mean beside a correlation is
    value: float = field(default=0, compare=False)  # in every row, if it was skipped as constant


def named_apart(terms: list[Term]) -> list[Term]:
    """The terms with distinct names. A name that we made gets a prime (') if it clashes with any other."""
    taken = {term.name for term in terms if term.name == term.column}
    distinct = []
    for term in terms:
        name = term.name
        while term.name != term.column and name in taken:
            name = f"{name}'"
        taken.add(name)
        distinct.append(term if name is term.name else replace(term, name=name))
    return distinct


def names_of(terms: list[Term]) -> pd.Index:
    return pd.Index([term.name for term in terms], name="term", tupleize_cols=False)


@dataclass(frozen=True)
class Column:
    """Numbers in their own dtype, or a factor's codes into `levels`, with -1 where it is missing."""

    label: Hashable
    values: Array
    levels: list[Any] | None = None
    dtype: Any = None  # the user's: a category, or bool or int even if gaps have turned the values into floats

    def missing(self) -> Array | None:
        """Where a value is missing or infinite; None if nowhere."""
        if self.levels is None and (self.values.dtype.kind != "f" or np.isfinite(self.values.sum())):
            return None
        mask = ~np.isfinite(self.values) if self.levels is None else self.values < 0
        return mask if mask.any() else None

    def take(self, rows: Array) -> "Column":
        return replace(self, values=self.values[rows])

    def __add__(self, other: "Column") -> "Column":
        """This column with another's rows under it. Neither may have gaps."""
        if self.levels is None or other.levels is None or self.levels == other.levels:
            return replace(self, values=np.concatenate([self.values, other.values]))
        levels, places = levels_among(self.levels + other.levels, is_sorted=False)
        codes = np.concatenate([self.values, np.add(other.values, len(self.levels), dtype=int)])
        return replace(self, values=recoded(codes, places, len(levels)), levels=levels)

    def series(self) -> pd.Series:
        """A copy of a column without gaps, in the user's kind of dtype: what a formula's code sees."""
        if self.levels is None:
            whole = self.dtype and max(float(self.values.max()), -float(self.values.min())) < 2**63
            return pd.Series(self.values.astype(self.dtype if whole else float))
        if self.dtype is None:
            return pd.Series(pd.Series(self.levels).array.take(self.values))
        # Unused categories stay, as they count in `cat.codes`.
        categories = {folded(level): level for level in (*self.dtype.categories, *self.levels)}
        values = pd.Categorical.from_codes(self.values, self.levels)
        return pd.Series(values.set_categories(list(categories.values()), self.dtype.ordered))


@singledispatch
def read_labels(cells: Any, label: Hashable) -> Column:
    """A Series or an array as a factor. Levels are sorted, or in a category's own order; blanks are missing."""
    series = cells if isinstance(cells, pd.Series) else pd.Series(cells, copy=False)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":  # these have one spelling, and may be many
        codes, numbers = pd.factorize(series, sort=True)
        return Column(label, recoded(codes, np.arange(len(numbers)), len(numbers)), numbers.tolist())
    try:
        codes, found = factorized(series)
    except TypeError:
        raise DataError(f"Column {label!r} holds lists or other values that are not labels.") from None
    undecoded = [level for level in found if isinstance(level, bytes)]
    if undecoded:
        raise refuse_bytes(f"Column {label!r}", max(undecoded, key=len))
    levels, places = levels_among(found, is_sorted=not is_category(series))
    return Column(label, recoded(codes, places, len(levels)), levels, series.dtype if is_category(series) else None)


def levels_among(values: Sequence[Any], is_sorted: bool = True) -> tuple[list[Any], list[int]]:
    """The levels that some values spell, and each value's place among them: −1 for a blank.

    A level keeps its spelling. If the values spell it in several ways, it takes the `folded` spelling.
    """
    spellings = [plain(value) for value in values]
    keys = [folded(spelling) if isinstance(spelling, str) else spelling for spelling in spellings]
    names: dict[Any, Any] = {}
    for key, spelling in zip(keys, spellings, strict=True):
        if names.setdefault(key, spelling) != spelling:
            names[key] = key
    levels = [name for key, name in names.items() if key not in ("", np.inf, -np.inf)]
    if is_sorted:
        levels.sort(key=_in_order)
    place = {level: code for code, level in enumerate(levels)}
    return levels, [place.get(names[key], -1) for key in keys]


def _in_order(level: Any) -> tuple[int, Any]:
    if isinstance(level, timedelta):  # as text, "10 days" would come before "2 days"
        return 0, level.total_seconds()
    return (0, level) if isinstance(level, Real | Decimal) else (1, str(level))


def recoded(codes: Array, places: Sequence[int] | Array, levels: int) -> Array:
    """Codes into some new `levels`, given each old level's place among them. A missing value keeps the code −1."""
    # Narrow codes are quick to pass over. There is room for one more level, the missing one.
    table = np.array([*places, -1], np.min_scalar_type(-levels - 2))
    if np.array_equal(table[:-1], np.arange(len(places))):
        return codes.astype(table.dtype)
    return table.take(codes, mode="wrap")


def crossed(columns: Sequence[Column]) -> tuple[Array, list[tuple[Hashable, ...]]]:
    """Cross some factors. Returns each row's cell, and for each cell its level of each factor.

    A cell is a combination of levels that some row has. The cells are numbered in the order of their levels.
    """
    codes: Any = 0
    cells: list[tuple[Hashable, ...]] = [()]
    for column in columns:
        levels = column.levels or []
        pairs = read_labels(codes * len(levels) + column.values, column.label)
        cells = [(*cells[pair // len(levels)], levels[pair % len(levels)]) for pair in pairs.levels or []]
        codes = pairs.values.astype(np.int64)
    return codes, cells


def is_category(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype)


def _holds_dates(series: pd.Series) -> bool:
    return series.dtype.kind in "mM" or infer_dtype(series, skipna=True) in DATE_KINDS


def numbers_in(series: pd.Series, label: Hashable) -> Array | None:
    """A column's values, without a copy where possible. None unless all are real numbers or missing."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return series.to_numpy()
    if dtype.kind == "c":
        raise DataError(f"Column {label!r} holds complex numbers.")
    if is_category(series) or (len(series) and isinstance(series.iloc[0], str)):
        return None
    if _holds_dates(series):
        raise refuse_date(label)
    if pd.api.types.is_numeric_dtype(dtype) or all(isinstance(v, Real | Decimal | np.bool_) for v in series.dropna()):
        values = np.full(len(series), np.nan)
        present = series.notna().to_numpy()
        values[present] = series[present].to_numpy(dtype=float)
        return values
    return None


def read_numbers(series: pd.Series, label: Hashable, role: str) -> Array:
    """A column that has to be numeric, as float64. "yes" and "no" are 1 and 0."""
    values = numbers_in(series.astype(object) if is_category(series) else series, label)
    if values is not None:
        return values.astype(float, copy=False)
    found = read_labels(series, label)
    levels = found.levels or []
    if are_yes_and_no(levels):
        return np.array([*map(as_flag, levels), np.nan])[found.values]
    check_not_numbers(label, levels, codes_allowed=False)
    raise DataError(
        f"The {role} must be numeric, or yes and no, but {label!r} holds the labels {listing(levels)}. Give each its "
        "number with .map({label: number, ...}), which makes any that you leave out missing."
    )


def read_column(series: pd.Series, label: Hashable, as_labels: bool = False, for_code: bool = False) -> Column:
    """A covariate as numbers if it holds nothing else, and otherwise as a factor. A category is always a factor.

    `for_code` says that only a formula's code reads the column. It then gives no terms itself, so it may hold dates.
    """
    if as_labels or (for_code and _holds_dates(series)):
        return read_labels(series, label)
    values = numbers_in(series, label)
    if values is None:
        return read_labels(series, label)
    is_float = series.dtype.kind == "f"
    return Column(label, values, dtype=None if is_float else WHOLE_KINDS.get(infer_dtype(series, skipna=True)))


def read_covariate(series: pd.Series, label: Hashable) -> Column:
    """One whole column as numbers or as a factor, with the checks that a covariate gets."""
    found = read_column(series, label)
    values = found.values
    if found.levels is not None:
        check_factor(found, len(found.levels), len(values))
    elif may_count_rows(label, values):
        check_not_counter(label, len(values), Ends.of(values), lambda: len(pd.unique(values)))
    return found


def check_factor(factor: Column, count: int, rows: int, as_factor: bool = False, for_code: bool = False) -> None:
    """Refuse labels that are really numbers, dates or identifiers. The whole column has `count` levels in `rows` rows.

    Text is trusted more if the user asked for it `as_factor`. If it is only `for_code`, it may have very many levels.
    """
    label, levels = factor.label, factor.levels or []
    if for_code and infer_dtype(levels) in DATE_KINDS:
        return
    if factor.dtype is None and not as_factor:
        check_not_numbers(label, levels, codes_allowed=True)
        if count > max(20, rows / 2):
            raise refuse_identifier(label, count, rows, "If it is a factor, use .astype('category').")
    if factor.dtype is None:
        check_case(label, levels)
    if count > max(MANY_LEVELS, min(MAX_LEVELS, rows // ROWS_A_LEVEL)) and not for_code:
        raise DataError(
            f"Factor {label!r} has {count:,} levels, whose cross table would take {size_of(count, count)} of memory. "
            f"The limit is {MAX_LEVELS:,} levels, and beyond {MANY_LEVELS:,} there must be {ROWS_A_LEVEL} rows for "
            "each. Group them, or leave the column out if it is an identifier."
        )


def may_count_rows(label: Hashable, values: Array) -> bool:
    """A quick test for a row counter: distinct whole numbers at first, and an integer dtype or a name like "id"."""
    if values.dtype.kind == "b" or not (values.dtype.kind in "iu" or IDENTIFIER_NAME.fullmatch(str(label))):
        return False
    head = values[:100]
    return len(set(head.tolist())) == len(head) and not np.any(head % 1)


def check_not_counter(label: Hashable, rows: int, ends: Ends, distinct: Callable[[], int]) -> None:
    """Refuse a column that `may_count_rows`, if its values all differ and are consecutive or named like "id"."""
    if rows < 100 or not (IDENTIFIER_NAME.fullmatch(str(label)) or int(ends.high) - int(ends.low) + 1 == rows):
        return
    if distinct() >= rows:
        raise refuse_identifier(label, rows, rows, "If it is a measurement, rename it and use .astype(float).")
