"""Prepare a study whose rows lie in partitions. Each is one chunk for the code of `data/`, which runs on the workers.

A first pass profiles the partitions, and a second finds the terms' moments. A third leaves each partition on the
workers as a standardised *block*. Only what depends on the fitted levels adds a pass: a formula's code, the
overlaps of several margins, and the ties of a median.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.chunk import DATA, TARGET, TableReader
from balancing.data.convert import is_dask, with_plain_columns
from balancing.data.encoder import Encoder
from balancing.data.formula import labels_of
from balancing.data.frame import column, find
from balancing.data.population.tables import holds_rows
from balancing.data.profile import Profile
from balancing.data.recipes import Encoded, Feature
from balancing.data.sample import Sample, slices
from balancing.data.scaling import scaling_from
from balancing.data.selection import Result, Selection, study_of
from balancing.errors import DataError, refuse_on_partitions
from balancing.partitions.cluster import Parts
from balancing.partitions.frame import PartitionedFrame
from balancing.partitions.graph import Graph
from balancing.partitions.marks import CHANGED, Mark, mark_of
from balancing.partitions.study import Block, on_workers
from balancing.partitions.tables import WEIGHTS, meta_of, with_weights
from balancing.request import Request
from balancing.support.rows import added


def prepare(request: Request) -> Study:
    """Run the request's design on the partitions."""
    design: Any = request.design
    target = getattr(design, "target", None)
    if is_dask(target):
        design = replace(design, target=meta_of(target))
        if not holds_rows(meta_of(request.data), design.target, request.covariates):
            raise DataError("A Dask target holds a population's rows: name the covariates. Give figures in memory.")
    rows = PartitionedSelection(request.data, target)
    return design.adopt(design.study(rows, request.covariates, request.sample_weights, request.missing))


@dataclass(frozen=True)
class Table:
    """How the workers read the table `name`: by the label of its `weights`, and with a checksum of the `marked`."""

    name: str
    weights: Hashable
    marked: list[Hashable]

    def arguments(self, partition: pd.DataFrame) -> tuple[pd.DataFrame, Any, str]:
        """Those of `TableReader.read` and of `Encoder.transform`."""
        frame = with_plain_columns(partition.copy(deep=False))
        # Weights that are no column of the user's must not keep a row from being wholly empty.
        weights = frame.pop(WEIGHTS).rename(None) if self.weights == WEIGHTS else self.weights
        return frame, weights, self.name


class PartitionedSelection(Selection):
    """The tables are Dask DataFrames, and `frame` has only the data's columns. A target in memory is one partition."""

    def __init__(self, data: Any, target: Any):
        super().__init__(meta_of(data))
        self.given = {DATA: data, TARGET: target}
        self.wholes: dict[str, Any] = {}  # with a column for their weights
        self.read_as: dict[str, Table] = {}
        self.partitions: dict[str, Parts] = {}
        self.marks: dict[str, list[Mark]] = {}

    def check_not_empty(self) -> None:
        """Only the profile can tell."""

    def profile(self, reader: TableReader) -> dict[str, Profile]:
        for name, (frame, _) in self.tables.items():
            reader.read(frame.iloc[:0], None, name)  # a column that is not there is refused before any work
        profiles = {}
        for name, (frame, given) in self.tables.items():
            whole, weights = with_weights(self.given[name], given, name)
            labels = [reader.treatment_in(name), *labels_of(reader.products), weights]
            marked = [find(frame.columns, label) for label in labels if label is not None]
            self.wholes[name], self.read_as[name] = whole, Table(name, weights, list(dict.fromkeys(marked)))
            self.partitions[name] = Parts.of(whole) if is_dask(whole) else Parts(Parts.shared(whole).values)
            profile = partial(_profile, self.read_as[name], reader)
            profiles[name], self.marks[name] = self.partitions[name].total("profile", profile)
        return profiles

    def _passes(self, function: Callable[[Table, pd.DataFrame], Any]) -> Iterator[tuple[Parts, list[Any]]]:
        """Each table's partitions, and the arguments that run a function on them. It is sent to each worker once."""
        sent = Parts.shared(function)
        for name, partitions in self.partitions.items():
            yield partitions, [partial(_if_unchanged, self.read_as[name]), Parts(self.marks[name]), sent]

    def _total(self, name: str, function: Callable[[Table, pd.DataFrame], Any]) -> Any:
        return reduce(added, (parts.total(name, *call) for parts, call in self._passes(function)))

    def total(self, function: Callable[[Encoded], Result]) -> Result:
        return self._total("terms", partial(_of_encoded, self.encoder, function))

    def distinct(self, label: Hashable) -> int:
        import dask.dataframe as dd

        columns = []
        for name, whole in self.wholes.items():
            in_use = partial(_in_use, self.read_as[name], self.reader, label)
            meta = column(meta_of(whole), label, "covariate")
            columns.append(whole.map_partitions(in_use, meta=meta) if is_dask(whole) else in_use(whole))
        return int(dd.concat(columns).nunique().compute())

    def head(self, table: str, rows: int) -> pd.DataFrame:
        sizes = np.cumsum([size for size, _ in self.marks[table]])
        first = Parts(self.partitions[table].values[: sizes.searchsorted(rows) + 1])
        head = pd.concat(first.total("first rows", lambda partition: [partition.iloc[:rows]]))
        return head.iloc[:rows].drop(columns=WEIGHTS, errors="ignore")

    def by_row(self, feature: Feature, what: str) -> NoReturn:
        raise refuse_on_partitions(what)

    def built(self, rowless: Sample, observed: Any) -> Study:
        if observed is not None:
            raise refuse_on_partitions("observed=")
        if rowless.target.margins.keeps:
            raise refuse_on_partitions(
                "Keeping the levels that the target omits", "List them, or pass unlisted='zero'."
            )
        target, names = rowless.target, self.encoder.grouping.names
        typical = max(size for marks in self.marks.values() for size, _ in marks)
        moments, counts = self._total("moments", partial(_moments, self.encoder, typical))
        mean = sum(each.total for each in moments.values()) / self.size
        empty = self.encoder.transform(self.frame, typical=typical)
        figures = None if target.has_rows else replace(empty, has_means=True)
        if figures is not None:
            moments, counts = moments | figures.moments(), [*counts, figures.sizes]
        sizes = np.array(counts)
        groups = slices(names, sizes.sum(axis=0), rowless.treatment)
        place = None if target.group is None else names.index(target.group)
        scaling = scaling_from([moments[number] for number in range(len(names))], place, not target.has_rows)
        standardise = partial(study_of, rowless, scaling=scaling, mean=mean)
        metadata = replace(standardise(empty), groups=groups)

        block = partial(_block, self.encoder, typical, standardise)
        blocks = [parts.map("standardise", *call) for parts, call in self._passes(block)]
        if figures is not None:
            blocks.append(Parts.shared(Block.of(standardise(figures), pd.RangeIndex(1))))
        layouts = [list(sizes.T), [sizes[:, names.index(arm)] for arm in metadata.reweighted]]
        graph = Graph(Parts([value for each in blocks for value in each.values]).kept(), layouts)
        data = self.read_as[DATA]
        block_of = partial(block, data)
        frame = PartitionedFrame(self.wholes[DATA], graph, data.marked, self.marks[DATA], block_of, WeakKeyDictionary())
        return on_workers(metadata, frame, sizes)


# These run on the workers.


def _profile(table: Table, reader: TableReader, partition: pd.DataFrame) -> tuple[Profile, list[Mark]]:
    return Profile.of(reader.read(*table.arguments(partition)), reader), [mark_of(partition, table.marked)]


def _in_use(table: Table, reader: TableReader, label: Hashable, partition: pd.DataFrame) -> pd.Series:
    return column(partition, label, "covariate").iloc[reader.read(*table.arguments(partition)).used.positions]


def _if_unchanged(table: Table, partition: pd.DataFrame, mark: Mark, function: Callable[..., Any]) -> Any:
    """Dask computes a partition afresh for each pass, so it must still have the mark that the profile gave it."""
    if mark_of(partition, table.marked) != tuple(mark):
        raise DataError(CHANGED)
    return function(table, partition)


def _of_encoded(encoder: Encoder, function: Callable[[Encoded], Any], table: Table, partition: pd.DataFrame) -> Any:
    return function(encoder.encode(encoder.reader.read(*table.arguments(partition))))


def _moments(encoder: Encoder, typical: int, table: Table, partition: pd.DataFrame) -> tuple[Any, list[Any]]:
    raw = encoder.transform(*table.arguments(partition), typical)
    return raw.moments(), [raw.sizes]


def _block(encoder: Encoder, typical: int, standardise: Callable[..., Study], table: Table, partition: Any) -> Block:
    return Block.of(standardise(encoder.transform(*table.arguments(partition), typical)), partition.index)
