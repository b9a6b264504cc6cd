"""The numbers and arrays of one problem, each written as itself, as a symbol, or as a simple function of a symbol.

CVXPY copies an array and forgets its name, so arrays are recognised by their values.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from balancing.notation import maths
from balancing.notation.maths import Math
from balancing.notation.symbols import ROUND_OFF, Symbol, Symbols, is_uniform
from balancing.support.arrays import Array, Lean, is_same
from balancing.support.bases import are_same, dense

BY_CHANCE = 4  # an array of so few entries may be the square or a multiple of another by chance
COMPARED_FIRST = 8  # entries that are compared before all are


class Constants:
    """`named` has arrays and numbers after their labels. Where two are equal, the first gives the name."""

    def __init__(self, symbols: Symbols, named: Sequence[tuple[str, Any]]):
        self._symbols, self._named = symbols, named
        self._known: dict[Hashable, list[Symbol]] = {}
        self._sizes: dict[int, Symbol] = {}
        self._families: list[Symbol] = []

    def written(self, value: Any, index: str, label: str, suffix: str = "") -> Math:
        """With an index, one entry of a vector. `label` is the constant's own, or ""."""
        if label:
            return self._use(value, label, index, suffix)
        is_column = isinstance(value, np.ndarray) and value.shape[1:] == (1,)
        for name, named in self._named:
            if are_same(named, value) or (is_column and are_same(named, value[:, 0])):
                return self._use(named, name, index)
        if np.prod(value.shape) == 1 or is_uniform(value):
            return maths.number(dense(value).flat[0].item())
        if _is_identity(value):
            return self._use(value, "I: the identity", "")
        for name, named in self._named:
            derived = self._derived(name, named, value, index)
            if derived:
                return derived
        transpose = self._find(value.T) if value.ndim == 2 and not self._find(value) else None
        if transpose:
            return maths.transposed(self._symbols.use(transpose))
        return self._use(value, "", index)

    def name_of(self, value: Any) -> str:
        return next((name for name, named in self._named if are_same(named, value)), "")

    def family(self, values: list[Any], label: str) -> Symbol:
        """One symbol for the values that a constant takes in the rounds of a loop."""
        for known in self._families:
            if len(known.value) == len(values) and all(map(are_same, known.value, values)):
                return known
        shapes = {each.shape for each in values}
        held = values if max(shapes) else np.array(values)
        symbol = self._symbols.new(label, "data", max(shapes), held, self._symbols.indices[-1])
        if len(shapes) > 1:
            symbol = replace(symbol, meaning=f"{symbol.meaning} (the size is the largest)")
        self._families.append(symbol)
        return symbol

    def size(self, rows: int, subscript: str) -> Math:
        """The symbol for a number of rows, which the formula divides by."""
        if rows not in self._sizes:
            self._sizes[rows] = self._symbols.new(f"n{subscript}" if subscript else "", "size", (), rows)
        return self._symbols.use(self._sizes[rows])

    def _derived(self, name: str, named: Any, value: Any, index: str) -> Math | None:
        """The value as the transpose, a power, a multiple, a column or a row of a named array, if it is one."""
        if named.ndim == 2 and are_same(named.T, value):
            return maths.transposed(self._use(named, name, ""))
        if not (isinstance(named, np.ndarray | Lean) and isinstance(value, np.ndarray)):
            return None
        if named.shape == value.shape and value.size > BY_CHANCE:
            exponent = _exponent(named, value)
            if exponent:
                return maths.power(self._use(named, name, index), maths.number(exponent))
            factor = _factor(named, value)
            if factor:
                return maths.times(maths.number(factor), self._use(named, name, index))
        if named.ndim != 2:
            return None
        for matrix, key in ((named, "[:, {}]"), (named.T, "[{}, :]")):
            position = _column(matrix, value)
            if position is not None:
                brackets = Math(key.format(position), key.format(position).replace(":", "{:}"))
                part = maths.joined([self._use(named, name, ""), brackets], "", "", maths.Precedence.ATOM)
                return maths.subscripted(part, index) if index else part
        return None

    def _use(self, value: Any, label: str, index: str, suffix: str = "") -> Math:
        symbol = self._find(value, label)
        if not symbol:
            symbol = self._symbols.new(label, "data", value.shape, value, suffix)
            self._known.setdefault((label, *_fingerprint(value)), []).append(symbol)
        return self._symbols.use(symbol, index)

    def _find(self, value: Any, label: str = "") -> Symbol | None:
        candidates = self._known.get((label, *_fingerprint(value)), [])
        return next((each for each in candidates if are_same(each.value, value)), None)


def _exponent(named: Any, value: Array) -> float | None:
    for exponent, function in ((0.5, np.sqrt), (2, np.square)):
        if np.array_equal(function(named[:COMPARED_FIRST]), value[:COMPARED_FIRST]) and is_same(function(named), value):
            return exponent
    return None


def _factor(named: Any, value: Array) -> float | None:
    first = np.asarray(named[:COMPARED_FIRST])
    largest = np.abs(first).argmax()
    factor = (value[:COMPARED_FIRST].flat[largest] / first.flat[largest]).item()
    is_near = partial(np.allclose, rtol=ROUND_OFF, atol=0)
    if is_near(factor * first, value[:COMPARED_FIRST]) and is_near(factor * np.asarray(named), value):
        return factor
    return None


def _is_identity(value: Any) -> bool:
    if isinstance(value, Lean) or value.ndim != 2 or value.shape[0] != value.shape[1]:
        return False
    return bool((value.diagonal() == 1).all() and (value != 0).sum() == value.shape[0])


def _column(named: Any, value: Array) -> int | None:
    if named.shape[:1] != value.shape:
        return None
    positions = np.flatnonzero((np.asarray(named[:COMPARED_FIRST]) == value[:COMPARED_FIRST, None]).all(axis=0))
    for position in positions:
        if np.array_equal(np.ravel(named[:, position : position + 1]), value):
            return int(position)
    return None


def _fingerprint(value: Any) -> tuple[Hashable, ...]:
    """What equal arrays share, so that few need to be compared in full."""
    return value.shape, value.flat[:COMPARED_FIRST].tobytes() if isinstance(value, np.ndarray) else b""
