"""The numbers and arrays of one problem, each written as itself, as a symbol, or as a simple function of a symbol.

CVXPY copies an array and forgets its name, so arrays are recognised by their values.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from balancing.notation import maths
from balancing.notation.maths import Math
from balancing.notation.symbols import Symbol, Symbols, is_uniform
from balancing.support.arrays import Array, Lean, is_same

PROBED = 8  # entries that are compared before all are


class Constants:
    """`named` has arrays and numbers after their labels. Where two are equal, the first gives the name."""

    def __init__(self, symbols: Symbols, named: Sequence[tuple[str, Any]]):
        self._symbols, self._named = symbols, named
        self._known: dict[Hashable, list[Symbol]] = {}
        self._sizes: dict[int, Symbol] = {}

    def written(self, value: Any, index: str, label: str) -> Math:
        """With an index, one entry of a vector. `label` is the constant's own, or ""."""
        if label:
            return self._symbols.use(self._symbol(value, label), index)
        if not np.prod(value.shape) > 1 and value.size:
            return maths.number((value.toarray() if sparse.issparse(value) else value).item())
        is_column = isinstance(value, np.ndarray) and value.shape[1:] == (1,)
        for name, named in self._named:
            if _is_equal(named, value) or (is_column and _is_equal(named, value[:, 0])):
                return self._symbols.use(self._symbol(named, name), index)
        if is_uniform(value):
            return maths.number(value.flat[0].item())
        if found := self._derived(value, index):
            return found
        if value.ndim == 2 and not self._find(value) and (known := self._find(value.T)):
            return maths.transposed(self._symbols.use(known))
        return self._symbols.use(self._symbol(value, ""), index)

    def size(self, rows: int, mark: str) -> Math:
        """The symbol for a number of rows, which the formula divides by."""
        if rows not in self._sizes:
            self._sizes[rows] = self._symbols.new(f"n{mark}" if mark else "", "size", (), rows)
        return self._symbols.use(self._sizes[rows])

    def _derived(self, value: Any, index: str) -> Math | None:
        """The transpose, the root, the square or a column of a named array, if that is what the value is."""
        for name, named in self._named:
            if named.ndim == 2 and _is_equal(named.T, value):
                return maths.transposed(self._symbols.use(self._symbol(named, name)))
            if not (isinstance(named, np.ndarray | Lean) and isinstance(value, np.ndarray)):
                continue
            if exponent := _exponent(named, value):
                return maths.power(self._symbols.use(self._symbol(named, name), index), maths.number(exponent))
            if (place := _column(named, value)) is not None:
                matrix, key = self._symbols.use(self._symbol(named, name)), Math(f"[:, {place}]", f"[{{:}}, {place}]")
                column = maths.joined([matrix, key], "", "", maths.Level.ATOM)
                return maths.subscripted(column, index) if index else column
        return None

    def _symbol(self, value: Any, label: str) -> Symbol:
        if not (symbol := self._find(value, label)):
            symbol = self._symbols.new(label, "data", value.shape, value)
            self._known.setdefault((label, *_probe(value)), []).append(symbol)
        return symbol

    def _find(self, value: Any, label: str = "") -> Symbol | None:
        candidates = self._known.get((label, *_probe(value)), [])
        return next((each for each in candidates if _is_equal(each.value, value)), None)


def _exponent(named: Any, value: Array) -> float | None:
    for exponent, function in ((0.5, np.sqrt), (2, np.square)) if named.shape == value.shape else ():
        if np.array_equal(function(named[:PROBED]), value[:PROBED]) and is_same(function(named), value):
            return exponent
    return None


def _column(named: Any, value: Array) -> int | None:
    if named.ndim != 2 or named.shape[:1] != value.shape:
        return None
    places = np.flatnonzero((np.asarray(named[:PROBED]) == value[:PROBED, None]).all(axis=0))
    return next((int(place) for place in places if np.array_equal(np.ravel(named[:, place : place + 1]), value)), None)


def _probe(value: Any) -> tuple[Hashable, ...]:
    """What equal arrays share, so that few need to be compared in full."""
    return value.shape, value.flat[:PROBED].tobytes() if isinstance(value, np.ndarray) else b""


def _is_equal(first: Any, second: Any) -> bool:
    if sparse.issparse(first) and sparse.issparse(second):
        return bool(first.shape == second.shape and not (first != second).nnz)
    return first is second or is_same(first, second)
