"""Tell the forms of a target apart, and turn a long table or a Series into a mapping from column to figures.

A *long table* has a line for each figure, with its variable, its level and its value.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from balancing.data.convert import as_frame, is_dask
from balancing.data.covariates import specify
from balancing.data.formula import labels_of
from balancing.data.frame import blank, has_column, misreading
from balancing.data.text import folded, is_blank
from balancing.errors import DataError, listing

HEADINGS = "variable", "level", "value"
CROSSING = ":"
Figures: TypeAlias = Mapping[Hashable, Any] | pd.Series  # by column. A Series may have a key twice


def snapshot(target: Any) -> Any:
    """A copy of the target, which the caller's later edits cannot reach."""
    if isinstance(target, Mapping | pd.Series):
        return _copied(target)
    if is_dask(target) and hasattr(target, "columns"):
        return target.copy()
    if isinstance(target, pd.DataFrame) or hasattr(target, "to_pandas"):
        return as_frame(target, "target")
    raise DataError(f"target must be a DataFrame, or a mapping of means and level shares, not {type(target).__name__}.")


def _copied(value: Any) -> Any:
    if is_dask(value):
        raise DataError("A target's figures must be in memory, and one is a Dask collection. Pass its .compute().")
    if isinstance(value, Mapping):
        return {key: _copied(each) for key, each in value.items()}
    if isinstance(value, pd.Series) and value.dtype == object:
        return pd.Series([_copied(each) for each in value], value.index, dtype=object)
    return value.copy() if isinstance(value, pd.Series | pd.DataFrame) else value


def holds_rows(frame: pd.DataFrame, target: Any, covariates: Any) -> bool:
    """Whether the target is a population's rows. A table that has all the covariates as columns always is."""
    if not isinstance(target, pd.DataFrame) or covariates is None:
        return False
    if _long_columns(frame, target) is None:
        return True
    return all(has_column(target, label) for label in labels_of(specify(frame, covariates, None)))


def as_mapping(frame: pd.DataFrame, target: Any) -> Figures:
    """The target as a mapping from each column, or tuple of columns, to its figures."""
    if isinstance(target, pd.DataFrame):
        columns = _long_columns(frame, target)
        if columns is None:
            raise DataError(
                misreading(target, HEADINGS[0])
                or "With the population's rows as the target, name the covariates: its columns may hold the outcome. "
                f"A long table of figures needs the columns {listing(HEADINGS)}, and this one has "
                f"{listing(target.columns)}."
            )
        target = _from_lines(frame, zip(*columns, strict=True))
    elif isinstance(target, pd.Series) and not all(has_column(frame, key) for key in target.index):
        names = tuple(target.index.names)
        if all(name is not None and has_column(frame, name) for name in names):
            return {names if len(names) > 1 else names[0]: target}
        if len(names) == 2:
            target = _from_lines(frame, ((*key, value) for key, value in target.items()))
    if not len(target):
        raise DataError("The target is empty. Give the figures of at least one column.")
    return target


def _long_columns(frame: pd.DataFrame, table: pd.DataFrame) -> list[list[Any]] | None:
    """A long table's variables, levels and values, found by heading or else by order. None for another table."""
    names = [folded(str(name)).casefold() for name in table.columns]
    places = {heading: names.index(heading) for heading in HEADINGS if names.count(heading) == 1}
    # A spreadsheet leaves empty columns, and to_csv an index.
    others = [
        place
        for place, name in enumerate(names)
        if place not in places.values() and not (name.startswith("unnamed: ") and _holds_nothing(table.iloc[:, place]))
    ]
    lacking = [heading for heading in HEADINGS if heading not in places]
    if len(others) == len(lacking) - 1 and "level" in lacking:
        lacking.remove("level")  # a table of means
    if lacking and len(others) != len(lacking):
        return None
    is_named = "variable" in places
    places |= dict(zip(lacking, others, strict=False))
    variables = table.iloc[:, places["variable"]]
    is_guessed = any(isinstance(name, str) and has_column(frame, name) for name in variables.iloc[:20])
    if not (is_named or (is_guessed and not misreading(table, HEADINGS[0]))):
        return None
    return [table.iloc[:, places[each]].tolist() if each in places else [None] * len(table) for each in HEADINGS]


def _holds_nothing(cells: pd.Series) -> bool:
    """Whether a column is blank, or only numbers the rows."""
    return bool(blank(cells).all()) or (cells.dtype.kind == "i" and cells.tolist() == list(range(len(cells))))


def _from_lines(frame: pd.DataFrame, lines: Iterable[tuple[Any, ...]]) -> dict[Hashable, Any]:
    """The mapping that a long table's lines give.

    A blank variable repeats the one above it, as merged cells do. A lone figure without a level is a mean.
    """
    found: dict[Hashable, dict[Hashable, Any]] = {}
    key = None
    for variable, level, value in lines:
        if not is_blank(variable):
            key = _crossed(frame, variable)
            found.setdefault(key, {})
        if is_blank(level) and is_blank(value):
            continue
        if key is None:
            raise DataError(
                f"The target's first line has the level {level!r} and the value {value!r}, but no variable."
            )
        if isinstance(key, tuple) and isinstance(level, str) and not has_column(frame, key):
            level = tuple(level.split(CROSSING))
        level = None if is_blank(level) else folded(level)
        if level in found[key]:
            if level is None:
                raise DataError(f"The target has two lines for {key!r} without a level. Give each its level.")
            raise DataError(f"The target has two lines for {key!r} = {level!r}. Remove one, or add them up.")
        found[key][level] = value
    empty = [key for key, figures in found.items() if not figures]
    if empty:
        raise DataError(f"The target has no figure for {listing(empty)}. If that line is a note or a title, remove it.")
    return {key: figures[None] if list(figures) == [None] else figures for key, figures in found.items()}


def _crossed(frame: pd.DataFrame, variable: Any) -> Hashable:
    """A variable's key. "sex:age" crosses two columns, as in a formula."""
    variable = tuple(variable) if isinstance(variable, list) else variable
    if not isinstance(variable, str) or variable in frame.columns:
        return variable
    parts = tuple(part.strip() for part in variable.split(CROSSING))
    return parts if len(parts) > 1 and all(has_column(frame, part) for part in parts) else variable.strip()
