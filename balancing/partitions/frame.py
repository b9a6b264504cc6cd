"""The user's Dask DataFrame as a study's `frame`. A column is read when it is asked for, and stays on the workers."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from balancing.data.alignment import in_study_order
from balancing.data.columns import Column, read_labels
from balancing.data.convert import as_series
from balancing.data.frame import Found, rows_named, series_of, vector, without_columns
from balancing.errors import DataError, refuse_on_partitions
from balancing.partitions.array import METHODS, GroupRows, Partitioned
from balancing.partitions.cluster import Job, Parts
from balancing.partitions.graph import Graph, Input, Node, beneath, evaluate, step_of
from balancing.partitions.lineage import may_change_order
from balancing.partitions.marks import CHANGED, PERSIST, Mark, mark_of, runs_among
from balancing.partitions.tables import beside, by_partition, meta_of, stacked, with_series
from balancing.support.arrays import Array, as_floats
from balancing.support.rows import kept, map_rows, sum_rows


@dataclass(frozen=True)
class Reading:
    """A Dask Series that has been read, with its checksum in each partition."""

    series: Any
    marks: list[Mark]


@dataclass(frozen=True, eq=False)
class PartitionedFrame:
    """Stands for the data, or with `positions` for some of its rows.

    Attributes:
        data: The Dask DataFrame.
        marked: The columns that the study was made from.
        marks: Their checksum in each partition.
        encode: Makes a partition's block.
        readings: The columns that some array still depends on.
    """

    data: Any
    graph: Graph
    marked: list[Hashable]
    marks: list[Mark]
    encode: Callable[[pd.DataFrame], Any]
    readings: WeakKeyDictionary[Node, Reading]
    positions: Partitioned | None = None

    @property
    def columns(self) -> pd.Index:
        return self.data.columns

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @property
    def sizes(self) -> Array:
        """The rows in each partition. Those of a target come after the data's, and have none."""
        sizes = np.zeros(self.graph.partitions, dtype=int)
        sizes[: len(self.marks)] = [size for size, _ in self.marks]
        return sizes

    def __len__(self) -> int:
        return int(self.sizes.sum()) if self.positions is None else len(self.positions)

    @property
    def iloc(self) -> "Positional":
        return Positional(lambda positions: replace(self, positions=positions))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list):
            columns = [self[label] for label in key]
            return columns[0].map_chunks(pd.concat, [columns], {"axis": 1})
        if isinstance(key, Partitioned | slice):
            raise refuse_on_partitions("Choosing rows of the data")
        if isinstance(shown := meta_of(self.data)[key], pd.DataFrame):
            return shown  # the label is repeated, which the caller will report
        return self.read(self.data[key], "column")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "data" not in vars(self):
            raise AttributeError(name)
        if hasattr(pd.DataFrame, name):
            raise refuse_on_partitions(
                f"A DataFrame's .{name}", "Read the columns that you need, as in arm.rows['age']."
            )
        if name not in self.columns:
            raise AttributeError(f"The data has no column {name!r}.")
        return self[name]

    def read(self, series: Any, role: str) -> Partitioned:
        """A Dask Series as an array.

        Dask computes the rows afresh, and might give them in another order. So the columns that the study was made
        from, and any that are still in use, are read beside it and must have their earlier checksums.
        """
        from dask.base import tokenize

        name, earlier = tokenize(series), dict(self.readings)
        node = next((each for each, reading in earlier.items() if tokenize(reading.series) == name), None)
        if node is None:
            table, labels = self.data, self.marked
            for number, each in enumerate([*(reading.series for reading in earlier.values()), series]):
                table = with_series(table, each, role, labels, name=f"<series {number}>")
                labels = [*labels, f"<series {number}>"]
            expected = Parts(list(map(list, zip(self.marks, *(each.marks for each in earlier.values()), strict=True))))
            blocks = Parts(self.graph.vectors.kept.values[: len(self.marks)], client=self.graph.client)  # type: ignore[union-attr]
            cells = blocks.map(role, partial(_checked, self.marked, series.name), Parts.of(table), expected).kept()
            marks = cells.total("checksum", lambda chunk: [_mark(chunk)])
            padding = [None] * (len(self.sizes) - len(self.marks))
            node = Node(tokenize(name, marks), self.sizes, kept=Parts([*cells.values, *padding]))
            self.readings[node] = Reading(series, marks)
        whole = Partitioned(self.graph, [GroupRows(node)], as_series(meta_of(series)))
        return whole if self.positions is None else whole.iloc[self.positions]


def _mark(cells: pd.Series) -> Mark:
    return mark_of(cells.to_frame(0), [0])


def _checked(marked: list[Hashable], name: Hashable, block: Any, rows: pd.DataFrame, expected: list[Mark]) -> pd.Series:
    """The last column of a partition that was read again, if the others are as they were."""
    *earlier, new = (as_series(rows[label]) for label in rows.columns[len(marked) :])
    found = [mark_of(rows, marked), *map(_mark, earlier)]
    if found != list(map(tuple, expected)) or not rows.index.equals(block.index):
        raise DataError(CHANGED)
    return new.rename(name)


class Positional:
    """`.iloc`, for the positions of a study's rows."""

    def __init__(self, take: Callable[[Partitioned], Any]):
        self._take = take

    def __getitem__(self, positions: Any) -> Any:
        if not isinstance(positions, Partitioned):
            raise refuse_on_partitions("Choosing rows by their positions")
        return self._take(positions)


def _taken(whole: Partitioned, positions: Partitioned) -> Partitioned:
    """whole[positions], for an array with all the data's rows."""
    graph, (source,) = whole.graph, whole.nodes
    step = step_of(_at_positions, Input(0), Input(1), Input(2), starts=source.sizes.cumsum() - source.sizes)
    nodes = (graph.node(step, [source, each, graph.number], each.sizes) for each in positions.nodes)
    return Partitioned(graph, [GroupRows(node) for node in nodes], whole.empty)


def _at_positions(chunk: Any, positions: Array, number: int, starts: Array) -> Any:
    return chunk.take(positions - starts[number], axis=0)


METHODS["iloc"] = lambda whole: Positional(partial(_taken, whole))


@vector.register
def _vector(frame: PartitionedFrame, given: Any, role: str, table: str = "data") -> Partitioned:
    return frame.read(beside(frame.data, given, role), role)


@in_study_order.register
def _in_study_order(frame: PartitionedFrame, given: Any, positions: Partitioned, what: str) -> Any:
    if isinstance(given, pd.Series | pd.DataFrame):
        raise refuse_on_partitions(f"{what}, which are in memory,", "Take them from arm.study.frame or arm.study.X.")
    is_whole_column = isinstance(given, Partitioned) and np.array_equal(
        [each.sizes for each in given.nodes], [frame.sizes]
    )
    if not is_whole_column or given.has_rows_of(positions):
        return given
    if positions.max() >= len(frame):
        raise DataError(f"{what} must have the target's rows too. Take them from arm.study.X.")
    return _taken(given, positions)


@read_labels.register
def _read_labels(cells: Partitioned, name: Hashable) -> Column:
    """The distinct values are read as a column in memory would be. Each chunk then looks its own up."""
    distinct = reduce(stacked, sum_rows(_distinct, cells))
    distinct = _distinct(distinct)[0]
    found = read_labels(distinct, name)
    codes = map_rows(_looked_up, cells, distinct=pd.Index(distinct, tupleize_cols=False), codes=found.values)
    return Column(name, kept(codes), found.levels, found.dtype)


def _distinct(cells: Any) -> list[pd.Series]:
    return [pd.Series(cells).drop_duplicates().reset_index(drop=True)]


def _looked_up(cells: Any, distinct: pd.Index, codes: Array) -> Array:
    return np.where(pd.isna(cells), -1, codes[distinct.get_indexer(cells)])


@rows_named.register
def _rows_named(frame: PartitionedFrame, positions: Partitioned) -> str:
    graph = frame.graph
    index = GroupRows(graph.node(step_of(_index, Input(0)), [graph.vectors], frame.sizes))
    labels = _taken(Partitioned(graph, [index], np.zeros(0, dtype=object)), positions)
    first = sorted(sum_rows(_first_labels, positions, labels), key=lambda pair: pair[0])[:5]
    return str(Found(len(positions), tuple(label for _, label in first)))


def _index(block: Any) -> pd.Index:
    return block.index


def _first_labels(positions: Array, labels: pd.Index) -> list[tuple[int, Hashable]]:
    first = np.argsort(positions)[:5]
    return list(zip(positions[first].tolist(), labels[first].tolist(), strict=True))


@without_columns.register
def _without_columns(frame: PartitionedFrame) -> PartitionedFrame:
    """It holds none of them here."""
    return frame


@series_of.register
def _series_of(frame: PartitionedFrame, positions: Partitioned, values: Any, name: Hashable, otherwise: float) -> Any:
    """A lazy Dask Series.

    It is made from the user's frame, and not from what the workers hold. So it outlasts them, and Dask knows that the
    frame and the Series are aligned, whatever their index.
    """
    values = positions.beside(as_floats(values))
    nodes = list(beneath([*positions.nodes, *values.nodes], past_kept=True))
    steps = {node.token: (node.step, [each.token for each in node.inputs]) for node in nodes}
    readings = {node.token: frame.readings[node] for node in nodes if node in frame.readings}
    labels = {token: reading.series.name for token, reading in readings.items()}
    marks = list(zip(frame.marks, *(reading.marks for reading in readings.values()), strict=True))
    groups = [(own.token, value.token, own.sizes) for own, value in zip(positions.nodes, values.nodes, strict=True)]
    marked, encode, sizes = frame.marked, frame.encode, frame.sizes
    is_unordered, is_sorted = may_change_order(frame.data), frame.data.known_divisions

    def checksums(rows: pd.DataFrame) -> tuple[Mark, ...]:
        return mark_of(rows, marked), *(_mark(as_series(rows[label])) for label in labels.values())

    def of_one(number: int, rows: pd.DataFrame) -> Array:
        found = np.full(len(rows), otherwise)
        known = {"number": number, **dict.fromkeys(["blocks", "vectors"], encode(rows))} if len(rows) else {}
        known |= {token: as_series(rows[label]) for token, label in labels.items()}
        for own, value, counts in groups:
            if counts[number]:
                found[evaluate(own, steps, known) - sizes[:number].sum()] = evaluate(value, steps, known)
        return found

    def of_partition(rows: pd.DataFrame) -> pd.Series:
        # The order may be the fit's by chance, and yet another when the user computes the frame itself.
        if is_unordered and not (is_sorted and rows.index.is_unique):
            raise DataError(
                f"No row can be given its {name}, as Dask may give the rows in another order each time. It does so "
                f"after sort_values, and after a merge or another shuffle without a Client. {PERSIST}"
            )
        first, *others = (_joined(of_one, run, rows) for run in runs_among(marks, rows, checksums))
        if any(not np.array_equal(first, each, equal_nan=True) for each in others):
            raise refuse_on_partitions(f"A {name} that goes by a row's position, where several partitions are alike,")
        return pd.Series(first, rows.index, name=name, copy=False)

    meta = pd.Series([], meta_of(frame.data).index, float, name)
    return by_partition(Job(of_partition, raises=True), frame.data, meta)


def _joined(function: Callable[[int, pd.DataFrame], Array], run: Sequence[tuple[int, slice]], rows: Any) -> Array:
    return np.concatenate([np.zeros(0), *(function(number, rows.iloc[own]) for number, own in run)])
