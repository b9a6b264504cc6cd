"""Prepare a study whose rows lie in partitions. Each is one chunk for the code of `data/`, which runs on the workers.

A first pass profiles the partitions, and a second finds the terms' moments. A third leaves each partition on the
workers as a standardised *block*. Gaps to fill, a formula's code and overlapping margins each add a pass.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.chunk import DATA, TARGET, Chunk, TableReader
from balancing.data.convert import is_spread, with_plain_columns
from balancing.data.encoder import Encoder
from balancing.data.formula import labels_of
from balancing.data.frame import column, find
from balancing.data.matrix import RawTerms
from balancing.data.moments import Moments
from balancing.data.profile import Profile
from balancing.data.recipes import Encoded, Feature
from balancing.data.sample import Sample, slices
from balancing.data.scaling import Scaling, scaling_from
from balancing.data.selection import Result, Selection
from balancing.data.study import assemble
from balancing.errors import DataError, refuse_spread
from balancing.partitions.cluster import Parts
from balancing.partitions.marks import CHANGED, Mark, mark_of
from balancing.partitions.tables import WEIGHTS, meta_of, with_weights
from balancing.request import Request
from balancing.support.arrays import Array, frozen
from balancing.support.bases import Codes
from balancing.support.rows import added


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of a study that lie in one partition. All but the last two fields are as in a `Study`.

    Attributes:
        groups: Every group's rows here, which may be none.
        positions: In the partition.
        weights: With mean 1 in the whole study, or None.
        index: The partition's.
        mark: The partition's, if the workers keep this block.
    """

    groups: dict[Hashable, slice]
    lean_design: Any
    positions: Array
    weights: Array | None
    repeats: Array | None
    index: pd.Index
    mark: Mark | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.lean_design, np.ndarray):
            frozen(self.lean_design)

    def __sizeof__(self) -> int:
        """Dask goes by this when it moves blocks to disk."""
        arrays = [self.positions, self.weights, self.repeats, self.index]
        design = self.lean_design
        for basis in [design] if isinstance(design, np.ndarray) else [part.basis for part in design.parts]:
            arrays += [basis.codes, basis.values] if isinstance(basis, Codes) else [basis]
        return sum(each.nbytes for each in arrays if each is not None)


@dataclass(frozen=True, eq=False)
class Prepared:
    """A study on the workers.

    Attributes:
        metadata: The study without its rows: its arrays are empty, but its `groups` are those of all the rows.
        sizes: By block and by group, the number of rows.
        blocks: The data's, and then a target's. A target of figures is one block, with its one row.
        data: The user's Dask DataFrame, with a column for any weights that were given as a Series.
        partitions: The data's.
        marked: The columns that the study is made from, and `marks` their checksum in each of those partitions.
        block_of: Makes the block of any rows of the data.
    """

    metadata: Study
    sizes: Array
    blocks: Parts
    data: Any
    partitions: Parts
    marked: list[Hashable]
    marks: list[Mark]
    block_of: Callable[[pd.DataFrame], Block]


def prepare(request: Request) -> Prepared:
    """Run the request's design on the partitions."""
    design: Any = request.design
    target = getattr(design, "target", None)
    if is_spread(target):
        design = replace(design, target=meta_of(target))
        if not design.has_rows(meta_of(request.data), request.covariates):
            raise DataError("A Dask target holds a population's rows: name the covariates. Give figures in memory.")
    rows = PartitionedSelection(request.data, target)
    metadata = design.study(rows, request.covariates, request.sample_weights, request.missing)
    return replace(rows.prepared, metadata=metadata)


@dataclass(frozen=True)
class Table:
    """How the workers read a partition of the table `name`. `weights` is the label of a column, or None."""

    name: str
    weights: Hashable
    marked: list[Hashable]

    def chunk(self, reader: TableReader, partition: pd.DataFrame) -> Chunk:
        frame = with_plain_columns(partition.copy(deep=False))
        # Weights that are no column of the user's must not keep a row from being wholly empty.
        weights = frame.pop(WEIGHTS).rename(None) if self.weights == WEIGHTS else self.weights
        return reader.read(frame, weights, self.name)

    def terms(self, encoder: Encoder, typical: int, partition: pd.DataFrame) -> RawTerms:
        chunk = self.chunk(encoder.reader, partition)
        return encoder.terms_of([chunk], encoder.encode(chunk), typical)


@dataclass(frozen=True, eq=False)
class Standardiser:
    """Makes blocks on the whole study's scale. `mean` is that of the study's raw sampling weights."""

    encoder: Encoder
    typical: int
    scaling: Scaling
    mean: float
    rowless: Sample

    def study(self, raw: RawTerms) -> Study:
        sample = replace(
            self.rowless,
            positions=raw.positions(of_means=0),
            groups=dict(zip(self.encoder.grouping.names, raw.spans, strict=True)),
            weights=raw.weights(self.mean),
            repeats=raw.repeats,
        )
        numbers, parts, shift = raw.standardised(self.scaling)
        terms = [recipe.term for recipe in raw.recipes]
        return assemble(sample, terms, self.scaling, numbers, raw.dense, raw.levels, parts, shift)

    def block(self, raw: RawTerms, index: pd.Index, mark: Mark | None = None) -> Block:
        own = self.study(raw)
        return Block(own.groups, own.lean_design, own.positions, own.weights, own.repeats, index, mark)


class PartitionedSelection(Selection):
    """The tables are Dask DataFrames, and `frame` has only the data's columns. A target in memory is one partition."""

    prepared: Prepared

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
            labels = [reader.treatment, *labels_of(reader.products), weights]
            marked = [find(frame.columns, label) for label in labels if label is not None]
            self.wholes[name], self.read_as[name] = whole, Table(name, weights, list(dict.fromkeys(marked)))
            self.partitions[name] = Parts.of(whole) if is_spread(whole) else Parts(Parts.shared(whole).values)
            profile = partial(_profile, self.read_as[name], reader)
            profiles[name], self.marks[name] = self.partitions[name].total("profile", profile)
        return profiles

    def _passes(self, function: Callable[..., Any], shared: Any) -> Iterator[tuple[Parts, list[Any]]]:
        """Each table's partitions, and the arguments that call `function` on them, as `_if_unchanged` does."""
        sent = Parts.shared(shared)
        for name, partitions in self.partitions.items():
            yield partitions, [partial(_if_unchanged, function, self.read_as[name]), Parts(self.marks[name]), sent]

    def _total(self, name: str, function: Callable[..., Any], shared: Any) -> Any:
        return reduce(added, (parts.total(name, *call) for parts, call in self._passes(function, shared)))

    def total(self, function: Callable[[Encoded], Result]) -> Result:
        return self._total("terms", partial(_of_encoded, function), self.encoder)

    def distinct(self, label: Hashable) -> int:
        import dask.dataframe as dd

        columns = []
        for name, whole in self.wholes.items():
            in_use = partial(_in_use, self.read_as[name], self.reader, label)
            meta = column(meta_of(whole), label, "covariate")
            columns.append(whole.map_partitions(in_use, meta=meta) if is_spread(whole) else in_use(whole))
        return int(dd.concat(columns).nunique().compute())

    def head(self, table: str, rows: int) -> pd.DataFrame:
        sizes = np.cumsum([size for size, _ in self.marks[table]])
        first = Parts(self.partitions[table].values[: sizes.searchsorted(rows) + 1])
        head = pd.concat(first.total("first rows", lambda partition: [partition.iloc[:rows]]))
        return head.iloc[:rows].drop(columns=WEIGHTS, errors="ignore")

    def by_row(self, feature: Feature, what: str) -> NoReturn:
        raise refuse_spread(what)

    def built(self, rowless: Sample, observed: Any) -> Study:
        if observed is not None:
            raise refuse_spread("observed=")
        if rowless.target.margins.keeps:
            raise refuse_spread("Keeping the levels that the target omits", "List them, or pass unlisted='zero'.")
        encoder, target, names = self.encoder, rowless.target, self.encoder.grouping.names
        typical = max(size for marks in self.marks.values() for size, _ in marks)
        moments, sizes = self._total("moments", partial(_moments, typical), encoder)
        mean = sum(each.total for each in moments.values()) / self.size
        empty = encoder.transform(self.frame, typical=typical)
        figures = None if target.has_rows else replace(empty, has_means=True)
        if figures is not None:
            moments, sizes = moments | figures.moments(), [*sizes, figures.sizes]
        groups = slices(names, np.sum(sizes, axis=0), rowless.treatment)
        place = None if target.group is None else names.index(target.group)
        scaling = scaling_from([moments[number] for number in range(len(names))], place, not target.has_rows)
        standardiser = Standardiser(encoder, typical, scaling, mean, rowless)
        metadata = replace(standardiser.study(empty), groups=groups)

        blocks = [parts.map("standardise", *call) for parts, call in self._passes(_block, standardiser)]
        if figures is not None:
            blocks.append(Parts.shared(standardiser.block(figures, pd.RangeIndex(1))))
        data = self.read_as[DATA]
        self.prepared = Prepared(
            metadata=metadata,
            sizes=np.array(sizes),
            blocks=Parts([block for each in blocks for block in each.values]).kept(),
            data=self.wholes[DATA],
            partitions=self.partitions[DATA],
            marked=data.marked,
            marks=self.marks[DATA],
            block_of=partial(_block, data, standardiser),
        )
        return metadata


# These run on the workers.


def _profile(table: Table, reader: TableReader, partition: pd.DataFrame) -> tuple[Profile, list[Mark]]:
    return Profile.of(table.chunk(reader, partition), reader), [mark_of(partition, table.marked)]


def _in_use(table: Table, reader: TableReader, label: Hashable, partition: pd.DataFrame) -> pd.Series:
    return column(partition, label, "covariate").iloc[table.chunk(reader, partition).used.positions]


def _if_unchanged(function: Callable[..., Any], table: Table, partition: pd.DataFrame, mark: Mark, shared: Any) -> Any:
    """Dask computes a partition afresh for each pass, so it must still have the mark that the profile gave it."""
    if mark_of(partition, table.marked) != tuple(mark):
        raise DataError(CHANGED)
    return function(table, shared, partition, mark)


def _of_encoded(function: Callable[[Encoded], Any], table: Table, encoder: Encoder, partition: Any, mark: Mark) -> Any:
    return function(encoder.encode(table.chunk(encoder.reader, partition)))


def _moments(
    typical: int, table: Table, encoder: Encoder, partition: pd.DataFrame, mark: Mark
) -> tuple[dict[int, Moments], list[Array]]:
    raw = table.terms(encoder, typical, partition)
    return raw.moments(), [raw.sizes]


def _block(table: Table, standardiser: Standardiser, partition: pd.DataFrame, mark: Mark | None = None) -> Block:
    return standardiser.block(table.terms(standardiser.encoder, standardiser.typical, partition), partition.index, mark)
