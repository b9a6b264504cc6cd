"""What NumPy's functions, and the methods of an array or a Series, do on partitions. Any other is refused by name."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.partitions.array import ADVICE, FEW, FUNCTIONS, METHODS, Partitioned, Shared, entrywise
from balancing.support.bases import dense
from balancing.support.rows import Ends, chunked_among, map_rows, sum_rows

# Methods that give each row a value from that row alone. Of a Series' accessors, only a few members do not.
ROW_METHODS = "abs astype between clip eq fillna ge gt isin isna le lt map mask ne notna replace round to_numpy where"
LOOK_UP = "isin", "map", "replace"  # whose argument is a table, and not a value for each row
ACROSS_ROWS = "cat", "get_dummies", "freq"


def implements(*functions: Callable[..., Any]) -> Callable[[Any], Any]:
    def register(implementation: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


# Sums over the rows.


class Reductions(NamedTuple):
    """What one pass finds out about an array, so that its sum, its ends and `any` take no more."""

    count: Any
    total: Any
    ends: Ends
    nonzero: Any


def _summary(chunk: Any, axis: int | None) -> Reductions:
    # As in pandas, a Series' missing values do not count.
    values = chunk.dropna().to_numpy() if isinstance(chunk, pd.Series) else dense(chunk)
    ends = Ends(values.min(axis), values.max(axis)) if values.size else Ends(np.inf, -np.inf)
    count = values.size if axis is None else values.shape[axis]
    return Reductions(count, values.sum(axis), ends, np.count_nonzero(values, axis))


def _reduction(function: Callable[..., Any], read: Callable[[Reductions], Any]) -> None:
    def reduced(array: Partitioned, axis: int | None = None, keepdims: bool = False, initial: Any = None) -> Any:
        if axis is not None and axis % array.ndim != array.axis:
            return array.map_chunks(function, [array], {"axis": axis, "keepdims": keepdims}, array.axis * keepdims)
        if isinstance(array.empty, pd.DataFrame):
            array.refuse(f"A DataFrame's {function.__name__}", "Take it of each column, or of .to_numpy().")
        found = read(sum_rows(_summary, array, axis=axis if array.ndim > 1 else None))
        found = found if initial is None else function([found, np.broadcast_to(initial, np.shape(found))], axis=0)
        return np.expand_dims(found, array.axis) if keepdims else found

    FUNCTIONS[function] = reduced


_reduction(np.sum, lambda summary: summary.total)
_reduction(np.mean, lambda summary: summary.total / summary.count)
_reduction(np.min, lambda summary: summary.ends.low)
_reduction(np.max, lambda summary: summary.ends.high)
_reduction(np.ptp, lambda summary: summary.ends.high - summary.ends.low)
_reduction(np.count_nonzero, lambda summary: summary.nonzero)
_reduction(np.any, lambda summary: np.greater(summary.nonzero, 0))
_reduction(np.all, lambda summary: np.equal(summary.nonzero, summary.count))


@implements(np.var)
def _var(array: Partitioned, axis: int | None = None, ddof: int = 0) -> Any:
    if axis is not None and axis % array.ndim != array.axis:
        return map_rows(np.var, array, axis=axis, ddof=ddof)
    mean = np.mean(array, axis=axis, keepdims=axis is not None)
    squares = sum_rows(_summary, np.square(array - mean), axis=axis if array.ndim > 1 else None)
    return squares.total / (squares.count - ddof)


@implements(np.std)
def _std(array: Partitioned, axis: int | None = None, ddof: int = 0) -> Any:
    return np.sqrt(np.var(array, axis=axis, ddof=ddof))


@implements(np.average)
def _average(array: Any, axis: int | None = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(array, axis=axis)
    return (weights @ array if not axis else array @ weights) / np.sum(weights)


@implements(np.dot, np.vdot)
def _dot(left: Any, right: Any) -> Any:
    return left @ right


@implements(np.allclose)
def _allclose(*arrays: Any, **options: Any) -> bool:
    return bool(np.isclose(*arrays, **options).all())


@implements(np.array_equal)
def _array_equal(first: Any, second: Any) -> bool:
    return np.shape(first) == np.shape(second) and bool((first == second).all())


@implements(np.einsum)
def _einsum(formula: str, *operands: Any) -> Any:
    inputs, _, output = formula.partition("->")
    pairs = list(zip(inputs.split(","), operands, strict=True))
    row, own = next((axes[each.axis], each) for axes, each in pairs if isinstance(each, Partitioned))
    arrays = [own.beside(each, axes.index(row)) if row in axes else Shared(each) for axes, each in pairs]
    if row in output:
        return own.map_chunks(np.einsum, [formula, *arrays], {}, output.index(row))
    return own.sum_chunks(np.einsum, [formula, *arrays], {})


@implements(np.bincount)
def _bincount(codes: Partitioned, weights: Any = None, minlength: int = 0) -> Any:
    return sum_rows(np.bincount, codes, weights, minlength=minlength or int(codes.max()) + 1)


@implements(np.flatnonzero)
def _flatnonzero(mask: Partitioned) -> Any:
    count = np.count_nonzero(mask)
    if count > FEW:
        mask.toarray()
    return np.concatenate(sum_rows(_where_true, mask, mask.row_numbers())) if count else np.zeros(0, dtype=int)


def _where_true(mask: Any, numbers: Any) -> list[Any]:
    return [numbers[np.flatnonzero(mask)]]


@implements(np.argmax)
def _argmax(array: Partitioned) -> int:
    return int(np.where(array == array.max(), array.row_numbers(), len(array)).min())


@implements(np.argmin)
def _argmin(array: Partitioned) -> int:
    return _argmax(-array)


# A value for each row.

for _function in np.clip, np.isclose, np.nan_to_num, np.round, np.around:
    FUNCTIONS[_function] = partial(entrywise, _function)


@implements(np.where)
def _where(mask: Any, *values: Any) -> Any:
    return entrywise(np.where, mask, *values) if values else (np.flatnonzero(mask),)


def _with_tables(function: Callable[..., Any], array: Any, *tables: Any, **options: Any) -> Partitioned:
    """A function that looks each value up in some tables, which are in memory."""
    return map_rows(function, array, *(Shared(np.asarray(each)) for each in tables), **options)


FUNCTIONS.update({each: partial(_with_tables, each) for each in (np.isin, np.digitize, np.interp)})


@implements(np.column_stack)
def _column_stack(arrays: Any) -> Partitioned:
    return map_rows(np.column_stack, list(arrays))


@implements(np.stack, np.vstack)
def _stack(vectors: Any, axis: int = 0) -> Any:
    if any(np.ndim(each) != 1 for each in vectors):
        next(chunked_among(vectors)).refuse("Stacking matrices", "Use np.concatenate.")
    return np.column_stack(vectors) if axis else np.column_stack(vectors).T


@implements(np.concatenate)
def _concatenate(arrays: Any, axis: int = 0) -> Any:
    first = next(chunked_among(arrays))
    if any(each.axis for each in chunked_among(arrays)):
        return np.concatenate([each.T for each in arrays], 1 - axis % 2).T
    if axis % first.ndim:
        return map_rows(np.concatenate, list(arrays), axis=axis)
    if not all(isinstance(each, Partitioned) for each in arrays):
        first.toarray()
    return Partitioned(first.graph, [group for each in arrays for group in each.copy().groups], first.empty)


@implements(np.hstack)
def _hstack(arrays: Any) -> Any:
    return np.concatenate(arrays, axis=np.ndim(arrays[0]) - 1)


@implements(np.full_like)
def _full_like(array: Partitioned, value: Any, dtype: Any = None, shape: Any = None) -> Partitioned:
    if np.ndim(value):
        return np.zeros_like(array, dtype, shape=shape) + value
    return array.beside(np.broadcast_to(np.array(value, dtype or array.dtype), shape or array.shape), array.axis)


FUNCTIONS[np.zeros_like] = FUNCTIONS[np.empty_like] = lambda array, *more, **options: _full_like(
    array, 0, *more, **options
)
FUNCTIONS[np.ones_like] = lambda array, *more, **options: _full_like(array, 1, *more, **options)


# Shapes.

FUNCTIONS[np.shape] = lambda array: array.shape
FUNCTIONS[np.ndim] = lambda array: array.ndim
FUNCTIONS[np.size] = lambda array: array.size
FUNCTIONS[np.iscomplexobj] = lambda array: False
FUNCTIONS[np.transpose] = lambda array: array.T
FUNCTIONS[np.copy] = Partitioned.copy


@implements(np.reshape)
def _reshape(array: Partitioned, *shape: Any, order: str = "C") -> Partitioned:
    """Only between a vector and a matrix of one column, since any other change would mix the rows."""
    wanted = np.broadcast_to(0, array.shape).reshape(*shape).shape
    if wanted == array.shape:
        return array
    if array.axis or {wanted, array.shape} != {(len(array),), (len(array), 1)}:
        array.refuse("Reshaping an array", ADVICE)
    return array[:, None] if array.ndim == 1 else array[:, 0]


@implements(np.ravel)
def _ravel(array: Partitioned, order: str = "C") -> Partitioned:
    return _reshape(array, -1)


@implements(np.broadcast_to)
def _broadcast_to(array: Partitioned, shape: Any) -> Partitioned:
    return array if array.shape == np.broadcast_shapes(shape) else array + np.broadcast_to(0.0, shape)


# Methods. CVXPY's own, such as `sum`, would give expressions.


def _as_method(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(array: Partitioned, *arguments: Any, **options: Any) -> Any:
        if function in (np.std, np.var) and isinstance(array.empty, pd.Series):
            options.setdefault("ddof", 1)
        return FUNCTIONS[function](array, *arguments, **options)

    return method


for _name in [
    "sum",
    "mean",
    "min",
    "max",
    "std",
    "var",
    "ptp",
    "any",
    "all",
    "argmax",
    "argmin",
    "dot",
    "ravel",
    "reshape",
]:
    setattr(Partitioned, _name, _as_method(getattr(np, _name)))
for _name in "cumsum", "prod":
    setattr(Partitioned, _name, _as_method(getattr(np, _name)))
    FUNCTIONS[getattr(np, _name)] = lambda array, *_, **__: array.toarray()


class Member:
    """A method of each chunk, such as `isin`, or an accessor, such as `str`."""

    def __init__(self, array: Partitioned, *path: str):
        self._array, self._path = array, path

    def __getattr__(self, name: str) -> Any:
        if name in ACROSS_ROWS:
            self._array.refuse(f"The method .{name}, which may depend on other rows,")
        path = (*self._path, name)
        is_method = callable(_member(self._array.empty, path))
        return Member(self._array, *path) if is_method else map_rows(_member, self._array, path=path)

    def __call__(self, *arguments: Any, **options: Any) -> Partitioned:
        if self._path[-1] in LOOK_UP and list(chunked_among(arguments)):
            self._array.refuse(f"The method .{self._path[-1]} of another column")
        given = [each if isinstance(each, Partitioned) else Shared(each) for each in arguments]
        return map_rows(_call_member, self._array, *given, path=self._path, options=options)


def _member(chunk: Any, path: tuple[str, ...]) -> Any:
    for name in path:
        chunk = getattr(chunk, name)
    return chunk


def _call_member(chunk: Any, *arguments: Any, path: tuple[str, ...], options: dict[str, Any]) -> Any:
    return _member(chunk, path)(*arguments, **options)


for _name in *ROW_METHODS.split(), "str", "dt":
    METHODS[_name] = lambda array, name=_name: Member(array, name)  # type: ignore[misc]
METHODS["values"] = lambda array: array.to_numpy()
METHODS["columns"] = lambda array: array.empty.columns
