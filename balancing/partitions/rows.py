"""Prepare a spread study: a census, the terms' moments, and the standardised blocks that the workers keep."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import covariates as terms
from balancing.data.columns import read_labels
from balancing.data.convert import is_spread
from balancing.data.frame import column
from balancing.data.moments import Moments
from balancing.data.population.prepare import MOST_PEOPLE, TARGET
from balancing.data.sample import SAMPLE, slices
from balancing.data.scaling import scaling_from
from balancing.data.selection import DROPPED, NEGLIGIBLE, by_group, check_target_kept, left_out, warn_of_constants
from balancing.data.text import folded
from balancing.designs import Treatment
from balancing.errors import DataError, collected, warn
from balancing.partitions.block import Block, Outline
from balancing.partitions.census import Census, Table
from balancing.partitions.cluster import Job, Parts
from balancing.partitions.encoding import Encoder, Raw, Scaler, plain_columns
from balancing.partitions.lineage import may_change_order
from balancing.partitions.marks import PERSIST, Mark, check_among
from balancing.partitions.tables import by_partition, meta_of, tables_of
from balancing.request import Request
from balancing.support.arrays import Array
from balancing.support.rows import added


@dataclass(frozen=True, eq=False)
class Spread:
    """A study on the workers.

    Attributes:
        data: The user's Dask DataFrame, with a column for any weights that were given as a Series.
        partitions: Those of the "data", and perhaps of the "target".
        marks: Those of each table's partitions.
        witness: The witness alone, as a block on the client.
        blocks: The data's, and then any of a target's rows.
    """

    data: Any
    partitions: dict[str, Parts]
    marks: dict[str, list[Mark]]
    encoder: Encoder
    scaler: Scaler
    witness: Block
    outline: Outline
    blocks: Parts
    people: float | None  # how many the target's rows stand for, if they are counted
    has_frames: bool = False

    @property
    def sampled(self) -> Parts:
        """The data's blocks alone."""
        return Parts(self.blocks.values[: self.data.npartitions], client=self.blocks.client)

    @property
    def of_target(self) -> Parts:
        """The blocks of a target's own rows."""
        return Parts(self.blocks.values[self.data.npartitions :], client=self.blocks.client)

    def with_frames(self) -> "Spread":
        """The same study, with blocks that keep all the user's columns, at the cost of their memory."""
        if self.has_frames:
            return self
        # A weight may now depend on any column, so the marks must cover them all.
        before = self.encoder.tables["data"]
        table = replace(before, declared=tuple(self.data.columns.drop_duplicates(keep=False)))
        marks = self.partitions["data"].total("marks", partial(_marked, before, table), Parts(self.marks["data"]))
        encoder = replace(self.encoder, tables={**self.encoder.tables, "data": table})
        spread = replace(self, marks=self.marks | {"data": marks}, encoder=encoder, has_frames=True)
        values, blocks, shared = list[Any](), iter(self.blocks.values), Parts.shared(encoder)
        for name, parts in self.partitions.items():
            own = Parts([next(blocks) for _ in parts.values])
            values += own.map("frame", partial(_framed, name), parts, Parts(spread.marks[name]), shared).values
        return replace(spread, blocks=Parts(values).kept())

    def series(self, function: Callable[[Block], dict[Hashable, Array]], name: str, otherwise: float) -> Any:
        """A Dask Series of what `function` gives, by group, for a block's own rows. Other rows get `otherwise`.

        It is made from the user's frame, and not from the kept blocks. So Dask knows that the frame and the Series are
        aligned, whatever their index.
        """
        encoder, scaler, marks, has_frames = self.encoder, self.scaler, self.marks["data"], self.has_frames
        is_unordered, is_sorted = may_change_order(self.data), self.data.known_divisions

        def of_partition(rows: pd.DataFrame) -> pd.Series:
            # The order may be the fit's by chance, and yet another when the user computes the frame itself.
            if is_unordered and not (is_sorted and rows.index.is_unique):
                raise DataError(
                    f"No row can be given its {name}, as Dask may give the rows in another order each time. It does so "
                    f"after sort_values, and after a merge or another shuffle without a Client. {PERSIST}"
                )
            check_among(marks, rows, encoder.tables["data"].marked(rows))
            block, values = scaler.block(encoder.raw("data", rows)), np.full(len(rows), otherwise)
            if has_frames:
                block = replace(block, frame=encoder.frame("data", block, rows))
            for group, own in function(block).items():
                values[block.positions_of(group)] = own
            return pd.Series(values, rows.index, name=name, copy=False)

        meta = pd.Series([], meta_of(self.data).index, float, name)
        return by_partition(Job(of_partition, raises=True), self.data, meta)


def _marked(before: Table, after: Table, partition: pd.DataFrame, mark: Mark) -> list[Mark]:
    return [after.mark(before.unchanged(partition, mark))]


def _framed(name: str, block: Block, partition: pd.DataFrame, mark: Mark, encoder: Encoder) -> Block:
    return replace(block, frame=encoder.frame(name, block, encoder.tables[name].unchanged(partition, mark)), mark=mark)


def prepare(request: Request) -> Spread:
    """Take the census, measure the terms, and leave the standardised blocks on the workers."""
    tables, wholes = tables_of(request)
    partitions = {
        name: Parts.of(each) if is_spread(each) else Parts(Parts.shared(each).values) for name, each in wholes.items()
    }
    found = {name: table.counted(partitions[name]) for name, table in tables.items()}
    for name, ends in ((name, each.weight_ends) for name, each in found.items()):
        if ends.low < NEGLIGIBLE * ends.high:  # only the first count can tell how small is negligible
            tables[name] = replace(tables[name], least=float(NEGLIGIBLE * ends.high))
            found[name] = tables[name].counted(partitions[name])
    notes = [note for name, table in tables.items() for note in table.checked(found[name], wholes[name])]
    encoder = _encoder(request, tables, found)
    with collected():
        shown = encoder.raw("data", encoder.witnesses["data"].iloc[:0])
    encoder = replace(encoder, shown=shown)
    encoder.check_terms()
    dropped = _dropped(found, shown)
    if dropped:
        notes.append(left_out(sum(dropped.values()), "data", DROPPED, DROPPED) + by_group(dropped, shown.sample.target))

    shared, marks = Parts.shared(encoder), {name: each.marks for name, each in found.items()}
    measured = (
        each.total("moments", partial(_measured, name), Parts(marks[name]), shared) for name, each in partitions.items()
    )
    moments, counts, filled, said = reduce(added, measured)
    people = None
    if TARGET in counts and not shown.sample.target.has_rows:
        counts[TARGET] = 1
    elif "target" in tables and _is_counted(tables["target"], found["target"]):
        moments[TARGET] = replace(moments[TARGET], squared_total=moments[TARGET].total * encoder.units["target"])
        people = moments[TARGET].total / encoder.units["target"]
    for message in said.messages:
        warn(message)

    scaler = _scaler(shown, moments, counts, filled / sum(each.kept for each in found.values()))
    sample = replace(shown.sample, frame=encoder.witnesses["data"], notes=(*notes, *shown.sample.notes))
    witness = scaler.block(replace(shown, sample=sample))
    own = {each.name: getattr(witness, each.name) for each in fields(witness) if each.init}
    outline = Outline(**own, moments={group: _standardised(moments[group], scaler) for group in sample.groups})
    warn_of_constants(outline)
    check_target_kept(outline, dropped)
    both = shared, Parts.shared(scaler)
    built = (
        each.map("standardise", partial(_block, name), Parts(marks[name]), *both) for name, each in partitions.items()
    )
    blocks = Parts([value for each in built for value in each.values]).kept()
    return Spread(wholes["data"], partitions, marks, encoder, scaler, witness, outline, blocks, people)


def _scaler(shown: Raw, moments: dict[Hashable, Moments], counts: dict[Hashable, int], filled: Array) -> Scaler:
    """`filled` has by term the share of the rows in which a gap was filled."""
    groups, target = list(shown.sample.groups), shown.sample.target
    place = None if target.group is None else groups.index(target.group)
    scaling = scaling_from([moments[group] for group in groups], place, not target.has_rows)
    named = [
        replace(term, filled=float(share)) if share else term for term, share in zip(shown.terms, filled, strict=True)
    ]
    totals = {group: moments[group].total for group in groups}
    if not target.has_rows:
        totals[TARGET] = totals[SAMPLE] / counts[SAMPLE]
    return Scaler(named, scaling, {group: counts[group] for group in groups}, totals)


def _is_counted(table: Table, census: Census) -> bool:
    """Whether a table's weights are whole numbers, which count as repeated rows."""
    return table.weights is not None and not census.fractional


def _encoder(request: Request, tables: dict[str, Table], found: dict[str, Census]) -> Encoder:
    """The encoder that the censuses call for. Raises if gaps are not allowed, or if they leave a group no rows."""
    used, data = sum(each.used for each in found.values()), found["data"]
    gaps = reduce(added, (each.gaps for each in found.values()))
    terms.check_gaps(
        {label: gaps[label] for label in tables["data"].labels if label in gaps}, used, request.missing, True
    )
    if not any(each.kept for each in found.values()):
        raise DataError(f"No rows are left: {left_out(used, 'data', DROPPED, DROPPED)}.")
    if "target" in found:
        slices([SAMPLE, TARGET], np.array([each.kept for each in found.values()]), None)  # raises if one is empty
    if isinstance(request.design, Treatment):
        _check_arms_kept(data, request.design.treatment)
    units = {"data": 1 / data.weight_ends.high}
    if target := found.get("target"):
        total = target.total_weight
        people = min(total, MOST_PEOPLE * data.used) if _is_counted(tables["target"], target) else target.used
        units["target"] = units["data"] * data.total_weight / data.used * people / total
    sums = reduce(added, ({label: each * units[name] for label, each in found[name].fills.items()} for name in found))
    witnesses = {name: each.witness.rows for name, each in found.items()}
    design: Any = request.design
    if target:  # its rows come with each partition
        design = replace(design, target=pd.DataFrame(), target_weights=None)
    return Encoder(
        design=design,
        covariates=request.covariates,
        tables=tables,
        witnesses=witnesses,
        leaves_out={name: each.kept < each.rows for name, each in found.items()},
        units=units if any(table.weights is not None for table in tables.values()) else {},
        fills={label: total / weight for label, (total, weight) in sums.items() if weight},
        size=used,
        plain=plain_columns(tables["data"], witnesses, gaps),
    )


def _check_arms_kept(census: Census, treatment: Hashable) -> None:
    """Raise if all the rows of some arm were dropped for their gaps."""
    shown = read_labels(column(census.witness.rows, treatment, "treatment"), treatment).levels or []
    lost = [arm for arm in census.dropped if arm not in map(folded, shown)]
    slices(lost, np.zeros(len(lost)), treatment)


def _dropped(found: dict[str, Census], shown: Raw) -> dict[Hashable, int]:
    """By group, the rows that were dropped for their gaps."""
    groups = shown.sample.groups
    if shown.sample.target.known:
        counts = [each.used - each.kept for each in found.values()]
    else:
        counts = [found["data"].dropped.get(folded(group), 0) for group in groups]
    return {group: count for group, count in zip(groups, counts, strict=False) if count}


@dataclass(frozen=True)
class _Said:
    """A partition's warnings on the terms. In a sum, those of the longest partition stand for all."""

    rows: int
    messages: list[str]

    def __add__(self, other: "_Said") -> "_Said":
        return other if other.rows > self.rows else self


def _measured(name: str, partition: pd.DataFrame, mark: Mark, encoder: Encoder) -> tuple[Any, ...]:
    """The groups' moments and sizes, how many rows have a filled value in each term, and the warnings."""
    with collected() as messages:
        raw = encoder.raw(name, encoder.tables[name].unchanged(partition, mark))
    assert encoder.shown is not None
    counts = {group: raw.own(group).stop - raw.own(group).start for group in raw.sample.groups}
    own, shown = (
        np.array([term.filled for term in each.terms]) * (each.sample.size - (not each.sample.target.has_rows))
        for each in (raw, encoder.shown)
    )
    return raw.moments(), counts, np.round(own - shown), _Said(len(partition), messages)


def _block(name: str, partition: pd.DataFrame, mark: Mark, encoder: Encoder, scaler: Scaler) -> Block:
    return replace(scaler.block(encoder.raw(name, encoder.tables[name].unchanged(partition, mark))), mark=mark)


def _standardised(moments: Moments, scaler: Scaler) -> Moments:
    """Moments of the raw terms, in the units of X."""
    scaling, kept = scaler.scaling, ~scaler.scaling.constant
    low, high, mean = (
        (each - scaling.centre)[kept] / scaling.scale[kept] for each in (moments.low, moments.high, moments.mean)
    )
    sd = (moments.sd / scaling.scale)[kept]
    return replace(moments, low=low, high=high, mean=mean, sd=sd, two_valued=moments.two_valued[kept])
