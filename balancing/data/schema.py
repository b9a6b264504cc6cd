"""The schema sample: the rows on which a formula's code is fitted, since only running it can show what it gives.

Rows that lie in one chunk are their own sample. Of several chunks, each gives a few rows that show every level of each
result. The code then runs on one chunk at a time, which is right only if a row's value depends on no other row. So the
sample's rows must get the same values among other rows as they got in their chunks.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.code import Code, check_defined, check_length, unwrapped
from balancing.data.columns import Column
from balancing.data.formula import Source, sources_of
from balancing.data.recipes import Encoded
from balancing.errors import DataError, refuse_on_partitions
from balancing.support.arrays import Array
from balancing.support.limits import MAX_FEATURES, MAX_LEVELS
from balancing.support.rows import added

ORDINARY = 32  # evenly spaced rows of each chunk
MANY_ROWS = 5000  # up to which the chunks' samples are only put together
ROUND_OFF = 1e-9  # of a value, which vectorised functions may compute in another way among other rows


def schema_sample(total: Callable[..., Any], parts: Sequence[Source | Code], size: int) -> Encoded:
    """The rows to fit some parts of a formula on. `total` adds up a function of each chunk of the `size` rows."""
    sample: SchemaSample = total(partial(SchemaSample.of, parts, size))
    for code, count in sample.infinite.items():
        check_defined(code.label, count)
    for code in sample.results:
        if not sample.is_row_by_row(code):
            raise _refuse(code)
    return sample.rows


def habits_of(code: Code, rows: Encoded, value: Any) -> tuple[bool, bool]:
    """`is_row_by_row` and `reads_types`, as in `FittedCode`, for some code that gave these rows this `value`."""
    is_row_by_row, reads_types = False, True
    with suppress(DataError, ValueError, TypeError):  # it may hold a value for each of the fit's rows, or be no table
        sample = SchemaSample(_read_by([code], rows), {code: _columns_of(value, code, rows.size)}, {}).thinned(ORDINARY)
        first, every = pd.factorize(sample.results[code][0])[0], np.arange(sample.rows.size)
        alone = every[[0]], every[[first.argmax()]]  # two rows whose values differ
        is_row_by_row = sample.is_row_by_row(code) and all(sample.agrees(code, each) for each in alone)
        plain = {source: replace(each, dtype=None) for source, each in sample.rows.columns.items()}
        reads_types = not replace(sample, rows=Encoded(len(every), plain)).agrees(code, every)
    return is_row_by_row, reads_types


def _read_by(parts: Sequence[Source | Code], rows: Encoded) -> Encoded:
    return Encoded(rows.size, {source: rows.columns[source] for source in sources_of([tuple(parts)])})


@dataclass(frozen=True, eq=False)
class SchemaSample:
    """Some rows, and the `results` that each code gave them in their own chunks. Two samples add up.

    Attributes:
        infinite: By code, how many of all the chunks' rows it gave an infinite value.
    """

    rows: Encoded
    results: dict[Code, list[Array]]
    infinite: dict[Code, int]

    @classmethod
    def of(cls, parts: Sequence[Source | Code], size: int, rows: Encoded) -> "SchemaSample | None":
        if rows.size == size:
            return cls(rows, {}, {})
        if not rows.size:
            return None
        results = {part: _result(part, rows) for part in parts if isinstance(part, Code)}
        infinite = {code: _count_infinite(columns) for code, columns in results.items()}
        return cls(_read_by(parts, rows), results, infinite).thinned(ORDINARY)

    def __add__(self, other: "SchemaSample") -> "SchemaSample":
        results = {}
        for code, columns in self.results.items():
            if len(columns) != len(other.results[code]):
                raise _refuse(code)
            results[code] = [np.append(*pair) for pair in zip(columns, other.results[code], strict=True)]
        both = SchemaSample(self.rows + other.rows, results, added(self.infinite, other.infinite))
        return both.thinned(MANY_ROWS // 2) if both.rows.size > MANY_ROWS else both

    def thinned(self, ordinary: int) -> "SchemaSample":
        """Some ordinary rows, those at the ends of each column and result, and a row for each level of a result."""
        chosen = [np.linspace(0, self.rows.size - 1, ordinary).astype(int), *self._ends()]
        for columns in self.results.values():
            for values in columns:
                if values.dtype == object:
                    # More levels than a term may have are enough to have it refused.
                    chosen.append(np.flatnonzero(~pd.Series(values).duplicated())[: MAX_FEATURES + 2])
                else:
                    chosen.append(np.array([values.argmin(), values.argmax()]))
        kept = np.unique(np.concatenate(chosen))
        results = {code: [values[kept] for values in columns] for code, columns in self.results.items()}
        return replace(self, rows=_taken(self.rows, kept), results=results)

    def _ends(self) -> Iterator[Array]:
        """The rows in which the columns are least, and then those in which they are greatest."""
        for end in (np.argmin, np.argmax):
            yield np.array([end(column.values) for column in self.rows.columns.values()], dtype=int)

    def is_row_by_row(self, code: Code) -> bool:
        """Try the code on the sample alone, on the sample in reverse, and after many copies of its extreme rows."""
        every = np.arange(self.rows.size)
        crowded = [np.append(np.resize(ends, 3 * len(every)), every) for ends in self._ends() if len(ends)]
        return all(self.agrees(code, order) for order in (every, every[::-1], *crowded))

    def agrees(self, code: Code, order: Array) -> bool:
        """Whether the code gives some of the rows, in some order, the results that they had."""
        found, expected = _result(code, _taken(self.rows, order)), self.results[code]
        return len(found) == len(expected) and all(map(_are_same, found, (each[order] for each in expected)))


def _result(code: Code, rows: Encoded) -> list[Array]:
    return _columns_of(rows.value_of(code), code, rows.size)


def _columns_of(value: Any, code: Code, size: int) -> list[Array]:
    """The columns of the code's value: floats if they are numbers, and objects if they are a factor's labels."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    is_factor = metadata is not None and metadata.kind.value == "categorical"
    value = unwrapped(value)
    table = pd.DataFrame(np.atleast_1d(value) if np.isscalar(value) else value)
    check_length(code.label, len(table), size)
    columns = []
    for _, series in table.items():
        if pd.api.types.is_numeric_dtype(series.dtype) and not is_factor:
            columns.append(series.to_numpy(dtype=float, na_value=np.nan))
        else:
            columns.append(series.to_numpy(dtype=object, na_value=None))
    return columns


def _count_infinite(columns: list[Array]) -> int:
    masks = [np.isinf(values) for values in columns if values.dtype != object]
    return int(np.count_nonzero(np.logical_or.reduce(masks)))


def _are_same(first: Array, second: Array) -> bool:
    if first.dtype == object or second.dtype == object:
        return np.array_equal(first, second)
    least = ROUND_OFF**1.5 * np.abs(second).max(initial=0, where=np.isfinite(second))  # a spline's 0 is not exact
    return np.allclose(first, second, rtol=ROUND_OFF, atol=least, equal_nan=True)


def _taken(rows: Encoded, chosen: Array) -> Encoded:
    return Encoded(len(chosen), {source: _lean(column.take(chosen)) for source, column in rows.columns.items()})


def _lean(column: Column) -> Column:
    """The column without its unused levels, if it has more than a factor may: dates have about one for each row."""
    if column.levels is None or len(column.levels) <= MAX_LEVELS + 1:
        return column
    used, codes = np.unique(column.values, return_inverse=True)
    return replace(column, values=codes, levels=[column.levels[code] for code in used])


def _refuse(code: Code) -> Exception:
    return refuse_on_partitions(
        f"The term {code.label!r}, whose value in a row depends on other rows,",
        "Add the terms that you want as columns, with the same type in every partition.",
    )
