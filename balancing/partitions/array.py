"""An array whose rows stay on the workers, and which takes ordinary NumPy code.

Work on each row is only recorded. A sum over the rows runs a pass, and gives a NumPy result. Whatever needs all the
rows in one place, such as a median, is refused where it asks for them.

The array is a CVXPY constant too. So a method declares its problem once, at its true size.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import pandas as pd

from balancing.errors import refuse_on_partitions
from balancing.partitions.graph import MOST_STEPS, Graph, Input, Node, beneath, filled, step_of
from balancing.support.arrays import Array, Lean, as_floats, as_slice
from balancing.support.bases import dense
from balancing.support.internals import as_constant, is_called_by_cvxpy
from balancing.support.rows import Chunked, added, chunked_among

FEW = 20_000_000  # cells, of the rows that may be fetched by their numbers
ADVICE = "Work it out first, and give it as a number or as a column of the data."
# What an operator does if the other side is a CVXPY expression.
IN_CVXPY = {
    np.add: cp.Expression.__add__,
    np.subtract: cp.Expression.__sub__,
    np.multiply: cp.Expression.__mul__,
    np.true_divide: cp.Expression.__truediv__,
    np.matmul: cp.Expression.__matmul__,
    np.equal: cp.Expression.__eq__,
    np.less_equal: cp.Expression.__le__,
    np.greater_equal: cp.Expression.__ge__,
}
FUNCTIONS: dict[Any, Callable[..., Any]] = {}  # what NumPy's functions do, from `functions.py`
METHODS: dict[str, Callable[[Any], Any]] = {}  # and an array's or a Series' further attributes


@dataclass(eq=False)
class GroupRows:
    """One group's part of an array. A slice shares it, so that writing to either changes both, as in NumPy."""

    node: Node
    is_writable: bool = True


class Partitioned(Lean, Chunked, cp.Constant):
    """Its rows are those of some groups in turn, and within a group those of the partitions in turn.

    Attributes:
        empty: A chunk without rows, which shows its type and its other axes. It may be a pandas Series or DataFrame.
        axis: The axis that has the rows. It is 1 for a transposed matrix.
        is_frozen: Whether these are the study's own terms.
    """

    __hash__ = cp.Constant.__hash__

    def __init__(self, graph: Graph, groups: Sequence[GroupRows], empty: Any, axis: int = 0, is_frozen: bool = False):
        self.graph, self.groups, self.empty, self.axis, self.is_frozen = graph, list(groups), empty, axis, is_frozen
        self.ends = list(accumulate((int(each.node.sizes.sum()) for each in groups), initial=0))
        as_constant(self, (*empty.shape[:axis], self.ends[-1], *empty.shape[axis + 1 :]))

    # What it is.

    @property
    def shape(self) -> Any:
        # CVXPY copies a NumPy array that it takes into an expression. It cannot copy this one, which therefore must
        # not change from then on. Every atom asks for the shape, and a constraint negates its right side.
        if is_called_by_cvxpy():
            self.forbid_writing()
        return self._shape

    def __neg__(self) -> "Partitioned":
        if is_called_by_cvxpy():
            self.forbid_writing()
        return entrywise(np.negative, self)

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return len(self._shape)

    @property
    def size(self) -> int:
        return math.prod(self._shape)

    @property
    def dtype(self) -> Any:  # type: ignore[override]
        return self.empty.dtype

    @property
    def value(self) -> "Partitioned":
        """As CVXPY keeps a constant: in floats, and without an index."""
        is_plain = not self.is_pandas and self.dtype == float
        return self if is_plain else self.map_chunks(np.asarray, [self], {"dtype": float}, self.axis)

    @property
    def is_pandas(self) -> bool:
        return isinstance(self.empty, pd.Series | pd.DataFrame)

    @property
    def nodes(self) -> list[Node]:
        return [each.node for each in self.groups]

    def is_complex(self) -> bool:
        return False

    def is_zero(self) -> bool:
        return False  # CVXPY asks this of whatever it adds, and it is not worth a pass

    def is_pos(self) -> bool:
        return bool(self.value.min() > 0)

    def is_nonneg(self) -> bool:
        return bool(self.value.min() >= 0)

    def is_nonpos(self) -> bool:
        return bool(self.value.max() <= 0)

    def name(self) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return f"<array of the shape {self.shape}, on partitions>"

    def __getattr__(self, name: str) -> Any:
        if name in METHODS:
            return METHODS[name](self)
        if not name.startswith("_") and name not in ("toarray", "to_pandas") and hasattr(self.empty, name):
            self.refuse(f"The method .{name}, which may depend on other rows,")
        raise AttributeError(f"An array on partitions has no {name!r}.")

    # The three steps of `support/rows.py`.

    def map_chunks(
        self, function: Callable[..., Any], arrays: Sequence[Any], shared: dict[str, Any], axis: int = 0
    ) -> "Partitioned":
        arguments, inputs = self._arguments(arrays)
        call = partial(_called, function, arguments, shared)
        # Many functions fail on no rows, so two rows of zeros show what comes out. Text has no zeros.
        is_pandas = any(each.is_pandas for each in inputs)
        with np.errstate(all="ignore"):
            shown = call([each.empty if is_pandas else each.repeated(2) for each in inputs])
        is_pandas = isinstance(shown, pd.Series | pd.DataFrame)
        empty = shown.iloc[:0] if is_pandas else np.asarray(dense(shown)).take([], axis)
        step, groups = step_of(function, *arguments, **shared), []
        reads_matrix = any(each.ndim > 1 for each in inputs)
        for nodes in zip(*(each.nodes for each in inputs), strict=True):
            if not is_pandas and all(each.row is not None for each in nodes):
                node = self._constant(np.asarray(dense(call([each.row for each in nodes]))), nodes[0].sizes, axis)
            else:
                node = self.graph.node(step, nodes, nodes[0].sizes, is_costly=reads_matrix and empty.ndim == 1)
            groups.append(GroupRows(node))
        return Partitioned(self.graph, groups, empty, axis)

    def sum_chunks(self, function: Callable[..., Any], arrays: Sequence[Any], shared: dict[str, Any]) -> Any:
        arguments, inputs = self._arguments(arrays)
        call = partial(_called, function, arguments, shared)
        if not self.ends[-1]:
            return call([each.empty for each in inputs])
        for node in (node for each in inputs if each.ndim == 1 for node in each.nodes):
            node.is_costly |= node.row is None and len(list(beneath([node]))) > MOST_STEPS
        step, terms, known = step_of(function, *arguments, **shared), [], {}
        for nodes in zip(*(each.nodes for each in inputs), strict=True):
            terms.append(term := self.graph.node(step, nodes, nodes[0].sizes))
            if all(each.row is not None for each in nodes):  # no pass is needed
                known[term] = _times(call([each.row for each in nodes]), int(term.sizes.sum()))
        unknown = [term for term in terms if term not in known]
        name = getattr(function, "__name__", "sum").strip("_<>").replace("_", " ")
        known |= dict(zip(unknown, self.graph.totals(name, unknown), strict=True))
        return reduce(added, (known[term] for term in terms))

    def keep(self) -> None:
        for node in self.nodes:
            node.is_costly = node.row is None

    def refuse(self, what: str, advice: str = "") -> NoReturn:
        raise refuse_on_partitions(what, advice)

    def toarray(self) -> NoReturn:
        self.refuse("Code that asks for all the rows of an array", ADVICE)

    def __iter__(self) -> Iterator[Array]:
        return self.toarray()

    def __bool__(self) -> bool:
        raise ValueError("The truth value of an array is ambiguous. Use .any() or .all().")

    def _arguments(self, arrays: Sequence[Any]) -> tuple[list[Any], list["Partitioned"]]:
        """The arguments with an `Input` in the place of each array, and those arrays."""
        inputs: list[Partitioned] = []

        def replaced(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return [replaced(each) for each in value]
            if isinstance(value, Shared):
                return value.array
            if not getattr(value, "ndim", 0):
                return value
            inputs.append(self.beside(value))
            return Input(len(inputs) - 1)

        return replaced(arrays), inputs

    # New arrays on the same rows.

    def has_rows_of(self, other: "Partitioned") -> bool:
        pairs = zip(self.nodes, other.nodes, strict=False)
        return self.ends == other.ends and all(np.array_equal(own.sizes, theirs.sizes) for own, theirs in pairs)

    def beside(self, values: Any, axis: int = 0) -> "Partitioned":
        """Values for these same rows. If they are in memory, as `np.ones(n)` is, they are sent to the workers."""
        if isinstance(values, Partitioned):
            if not self.has_rows_of(values):
                self.refuse("Pairing the rows of different arms or tables")
            return values
        values = np.asarray(values)
        if values.shape[axis] != self.ends[-1]:
            raise ValueError(f"The shapes {self.shape} and {values.shape} have different numbers of rows.")
        groups = []
        for node, own in zip(self.nodes, np.split(values, self.ends[1:-1], axis), strict=True):
            first = own[(slice(None),) * axis + (slice(1),)]
            if first.size and (not own.strides[axis] or (own == first).all()):
                groups.append(GroupRows(self._constant(first.copy(), node.sizes, axis)))
            else:
                step = step_of(_part, Input(0), values=own, sizes=node.sizes, axis=axis)
                groups.append(GroupRows(self.graph.node(step, [self.graph.number], node.sizes, is_costly=True)))
        return Partitioned(self.graph, groups, first.take([], axis), axis)

    def _constant(self, row: Array, sizes: Array, axis: int = 0) -> Node:
        step = step_of(_repeated, Input(0), row=row, sizes=sizes, axis=axis)
        return self.graph.node(step, [self.graph.number], sizes, row=row)

    def repeated(self, count: int) -> Array:
        """So many rows of zeros, in memory."""
        return np.zeros((*self.shape[: self.axis], count, *self.shape[self.axis + 1 :]), self.empty.dtype)

    def row_numbers(self) -> "Partitioned":
        """np.arange(rows)"""
        groups = []
        for node, start in zip(self.nodes, self.ends, strict=False):
            step = step_of(_numbers, Input(0), ends=start + np.append(0, node.sizes.cumsum()))
            groups.append(GroupRows(self.graph.node(step, [self.graph.number], node.sizes)))
        return Partitioned(self.graph, groups, np.zeros(0, dtype=int))

    def placed(self, rows: slice, size: int, scale: Any = 1.0) -> "Partitioned":
        """An array of `size` rows that has these, times a scale, at `rows`, and 0 in the others."""
        own = self if np.ndim(scale) == 0 and scale == 1 else (self.T * scale).T
        layout = next(each for each in self.graph.layouts if np.sum(each) == size)
        zeros = [GroupRows(self._constant(np.zeros((1, *self.shape[1:])), sizes)) for sizes in layout]
        whole = Partitioned(self.graph, zeros, np.zeros((0, *self.shape[1:])))
        whole[rows] = own
        return whole

    def copy(self) -> "Partitioned":
        return Partitioned(self.graph, [GroupRows(node) for node in self.nodes], self.empty, self.axis)

    @property
    def T(self) -> "Partitioned":
        if self.ndim < 2:
            return self
        return self._as_view(self.map_chunks(_transposed, [self], {}, 1 - self.axis))

    def _as_view(self, found: "Partitioned") -> "Partitioned":
        """In NumPy, to write to this would change the original. Here it would not, so that is forbidden."""
        found.is_frozen = self.is_frozen
        found.forbid_writing()
        return found

    def forbid_writing(self) -> None:
        for group in self.groups:
            group.is_writable = False

    def equals(self, other: Any) -> bool:
        if not (isinstance(other, Partitioned) and self.shape == other.shape and self.has_rows_of(other)):
            return False
        return self.nodes == other.nodes or bool(np.array_equal(self, other))

    # NumPy's operators and functions.

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, cp.Expression) and not isinstance(each, Partitioned) for each in inputs):
            return IN_CVXPY[ufunc](*inputs) if ufunc in IN_CVXPY else NotImplemented
        if method != "__call__" or ufunc.nout > 1 or (ufunc.signature and ufunc is not np.matmul):
            self.refuse(f"This use of np.{ufunc.__name__}", ADVICE)
        (out,), where = options.pop("out", (None,)), options.pop("where", None)
        found = _product(*inputs) if ufunc is np.matmul else entrywise(ufunc, *inputs, **options)
        if out is not None and not isinstance(out, Partitioned):
            self.toarray()
        if out is None or out.is_pandas:  # for a Series, += may change the type
            return found
        out[:] = found if where is None else entrywise(np.where, where, found, out)
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            self.refuse(f"np.{function.__name__}, which depends on other rows,", ADVICE)
        return FUNCTIONS[function](*arguments, **options)

    # Indexing.

    def __getitem__(self, key: Any) -> Any:
        if isinstance(self.empty, pd.DataFrame) and not isinstance(key, Partitioned | slice):
            return self.map_chunks(operator.getitem, [self, Shared(key)], {})
        rows, *rest = (key or (slice(None),)) if isinstance(key, tuple) else (key,)
        if self.axis:
            found = self.T[rest[0] if rest else slice(None)]
            return found[(slice(None),) * (found.ndim - 1) + (rows,)].T
        if isinstance(rows, Partitioned):
            found = self._chosen(rows)
        elif (groups := self._groups_in(rows)) is not None:
            found = Partitioned(self.graph, groups, self.empty, 0, self.is_frozen)
        else:
            return self._fetched(rows, rest)
        if all(isinstance(each, slice) and each == slice(None) for each in rest):
            return found
        return self._as_view(found.map_chunks(_columns, [found], {"key": rest}))

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.is_frozen or self.is_pandas or not all(group.is_writable for group in self.groups):
            raise ValueError("This array on partitions is read-only. Make a new one, as with np.where.")
        if isinstance(key, Partitioned):
            old, new = self, entrywise(np.where, key, value, self)  # the value is one number
        elif (groups := self._groups_in(key)) is not None:
            old = Partitioned(self.graph, groups, self.empty, self.axis)
            is_whole = isinstance(value, Partitioned) and value.shape == old.shape and value.dtype == old.dtype
            new = old.beside(value) if is_whole else entrywise(_written, old, value)
        else:
            self.refuse("Setting rows by their numbers", ADVICE)
        for group, node in zip(old.groups, new.nodes, strict=True):
            group.node = node

    def _groups_in(self, rows: Any) -> list[GroupRows] | None:
        """The groups that make up a slice, or None if it is no slice of whole groups."""
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i" and rows.ndim == 1 and len(rows) > 1:
            rows = as_slice(rows)
        if not isinstance(rows, slice):
            return None
        start, stop, step = rows.indices(self.ends[-1])
        if (start, stop, step) == (0, self.ends[-1], 1):
            return self.groups
        is_whole = step == 1 and start < stop and start in self.ends and stop in self.ends
        return self.groups[self.ends.index(start) : self.ends.index(stop)] if is_whole else None

    def _chosen(self, mask: "Partitioned") -> "Partitioned":
        """self[mask]. One pass counts the chosen rows of each chunk."""
        if mask.dtype.kind != "b":
            self.refuse("Choosing rows by their numbers", ADVICE)
        graph, count, choose = self.graph, step_of(_counted, Input(0), Input(1)), step_of(_at, Input(0), Input(1))
        terms = [graph.node(count, [node, graph.number], node.sizes) for node in self.beside(mask).nodes]
        groups = []
        for own, chosen, counts in zip(self.nodes, mask.nodes, graph.totals("count", terms), strict=True):
            sizes = np.array([(counts or {}).get(number, 0) for number in range(len(own.sizes))])
            groups.append(GroupRows(graph.node(choose, [own, chosen], sizes)))
        return Partitioned(graph, groups, self.empty)

    def _fetched(self, rows: Any, columns: list[Any]) -> Any:
        """A few rows by their numbers, in memory."""
        count = self.ends[-1]
        numbers = np.arange(*rows.indices(count)) if isinstance(rows, slice) else np.asarray(rows)
        numbers = np.flatnonzero(numbers) if numbers.dtype == bool else numbers.astype(int)
        if numbers.size * self.size > FEW * count:
            self.toarray()
        if numbers.size and not -count <= numbers.min() <= numbers.max() < count:
            raise IndexError(f"The array has only {count:,} rows.")
        wanted, order = np.unique(numbers % count, return_inverse=True)
        terms = []
        for node, start in zip(self.nodes, self.ends, strict=False):
            ends = start + np.append(0, node.sizes.cumsum())
            step = step_of(_rows, Input(0), Input(1), wanted=wanted, ends=ends)
            terms.append(self.graph.node(step, [node, self.graph.number], np.diff(wanted.searchsorted(ends))))
        found = [self.empty, *(chunk for chunks in self.graph.totals("a few rows", terms) for chunk in chunks or ())]
        return np.concatenate(found)[(order.reshape(numbers.shape)[()], *columns)]


@as_floats.register
def _as_floats(values: Partitioned) -> Partitioned:
    return values.value


@dataclass(frozen=True)
class Shared:
    """An argument that every chunk gets whole."""

    array: Any


def entrywise(function: Callable[..., Any], /, *operands: Any, **shared: Any) -> Partitioned:
    """A function of arrays that broadcast against each other, entry by entry."""
    first, *others = chunked_among(operands)
    operands = tuple(np.asarray(each) if isinstance(each, list | tuple) else each for each in operands)
    shape = np.broadcast_shapes(*map(np.shape, operands))
    behind = first.ndim - first.axis  # the rows' axis, counted from the last
    if any(each.ndim - each.axis != behind for each in others) or shape[-behind] != first.ends[-1]:
        first.refuse("Pairing each row with other rows")

    def operand(value: Any) -> Any:
        if isinstance(value, Partitioned):
            return value
        has_rows = np.ndim(value) >= behind and np.shape(value)[-behind] == first.ends[-1] > 1
        return first.beside(value, np.ndim(value) - behind) if has_rows else Shared(value)

    return first.map_chunks(function, [operand(each) for each in operands], shared, len(shape) - behind)


def _product(left: Any, right: Any) -> Any:
    """left @ right. It is a sum over the rows if they are the inner axis, and otherwise has a value for each row."""
    if isinstance(left, Partitioned) and left.axis < left.ndim - 1:
        return left.map_chunks(operator.matmul, [left, Shared(_in_memory(right))], {})
    if isinstance(right, Partitioned) and right.axis > 0:
        return right.map_chunks(operator.matmul, [Shared(_in_memory(left)), right], {}, np.ndim(left) - 1)
    own = left if isinstance(left, Partitioned) else right
    return own.sum_chunks(_totals, [own.beside(left, np.ndim(left) - 1), own.beside(right)], {})


def _in_memory(value: Any) -> Any:
    return value.toarray() if isinstance(value, Partitioned) else value


def _times(total: Any, count: int) -> Any:
    """The sum of so many equal totals."""
    if count <= 1:
        return total if count else None
    return added(_times(added(total, total), count // 2), total if count % 2 else None)


# These run on a chunk. `number` is that of its partition.


def _called(function: Callable[..., Any], arguments: list[Any], shared: dict[str, Any], chunks: list[Any]) -> Any:
    return function(*filled(arguments, chunks), **shared)


def _totals(left: Any, right: Any) -> Any:
    return left @ right


def _transposed(chunk: Any) -> Any:
    return chunk.T


def _columns(chunk: Any, key: list[Any]) -> Any:
    return chunk[(slice(None), *key)]


def _written(chunk: Array, value: Any) -> Array:
    return np.full_like(chunk, value)


def _at(chunk: Any, mask: Any) -> Any:
    return chunk[np.asarray(mask)]


def _counted(mask: Any, number: int) -> dict[int, int]:
    return {number: int(np.count_nonzero(mask))}


def _rows(chunk: Any, number: int, wanted: Array, ends: Array) -> list[Array]:
    first, last = wanted.searchsorted(ends[number : number + 2])
    return [dense(getattr(chunk, "iloc", chunk)[wanted[first:last] - ends[number]])]


def _part(number: int, values: Array, sizes: Array, axis: int) -> Array:
    return np.split(values, sizes.cumsum(), axis)[number].copy()


def _repeated(number: int, row: Array, sizes: Array, axis: int) -> Array:
    chunk = np.broadcast_to(row, (*row.shape[:axis], sizes[number], *row.shape[axis + 1 :]))
    return chunk if chunk.ndim > 1 else chunk.copy()  # a matrix of one repeated row is known by its strides


def _numbers(number: int, ends: Array) -> Array:
    return np.arange(ends[number], ends[number + 1])
