"""Make a `Study` whose arrays stay on the workers, from the blocks that they hold."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.partitions.array import GroupRows, Partitioned
from balancing.partitions.frame import PartitionedFrame
from balancing.partitions.graph import Input, step_of
from balancing.support.arrays import Array, frozen
from balancing.support.bases import Codes
from balancing.support.coded import Coded


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of a study that lie in one partition, with that partition's `index`. The rest is as in a `Study`.

    Every group is here, though it may be empty. The `positions` are in the partition.
    """

    groups: dict[Hashable, slice]
    lean_design: Any
    positions: Array
    weights: Array | None
    repeats: Array | None
    index: pd.Index

    @classmethod
    def of(cls, study: Study, index: pd.Index) -> "Block":
        return cls(study.groups, study.lean_design, study.positions, study.weights, study.repeats, index)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.lean_design, np.ndarray):
            frozen(self.lean_design)

    def __sizeof__(self) -> int:
        """Dask goes by this when it moves blocks to disk."""
        arrays = [self.positions, self.weights, self.repeats, self.index]
        design = self.lean_design
        for basis in [part.basis for part in design.parts] if isinstance(design, Coded) else [design]:
            arrays += [basis.codes, basis.values] if isinstance(basis, Codes) else [basis]
        return sum(each.nbytes for each in arrays if each is not None)


def on_workers(metadata: Study, frame: PartitionedFrame, sizes: Array) -> Study:
    """A study that has no rows, given those of the frame's blocks. `sizes` counts them by block and by group."""
    graph, labels = frame.graph, list(metadata.groups)
    starts = frame.sizes.cumsum() - frame.sizes

    def array(read: Callable[..., Any], empty: Array, **shared: Any) -> Partitioned:
        steps = (step_of(read, Input(0), Input(1), group=group, **shared) for group in labels)
        inputs = [graph.vectors if empty.ndim == 1 else graph.blocks, graph.number]
        nodes = (graph.node(step, inputs, own) for step, own in zip(steps, sizes.T, strict=True))
        return Partitioned(graph, [GroupRows(node) for node in nodes], empty, is_frozen=True)

    return replace(
        metadata,
        frame=frame,
        positions=array(_positions, np.zeros(0, dtype=int), starts=starts),
        lean_design=array(_field, np.zeros((0, 1 + len(metadata.terms))), name="lean_design"),
        weights=None if metadata.weights is None else array(_field, np.zeros(0), name="weights"),
        repeats=None if metadata.repeats is None else array(_field, np.zeros(0), name="repeats"),
        levels=None,
    )


def _field(block: Block, number: int, group: Hashable, name: str) -> Any:
    return getattr(block, name)[block.groups[group]]


def _positions(block: Block, number: int, group: Hashable, starts: Array) -> Array:
    """In the whole frame. A target's rows come after its end."""
    return starts[number] + block.positions[block.groups[group]]
