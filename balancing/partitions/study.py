"""Make a `Study` whose arrays stay on the workers, from the blocks that they hold."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from balancing.data import Study
from balancing.partitions import preparation
from balancing.partitions.array import Partitioned, GroupRows
from balancing.partitions.frame import PartitionedFrame
from balancing.partitions.graph import Graph, Input, step_of
from balancing.partitions.preparation import Block
from balancing.request import Request
from balancing.support.arrays import Array


def prepare(request: Request) -> Study:
    found = preparation.prepare(request)
    metadata, sizes = found.metadata, found.sizes
    labels = list(metadata.groups)
    layouts = [list(sizes.T), [sizes[:, labels.index(arm)] for arm in metadata.reweighted]]
    graph = Graph(found.blocks, layouts)
    frame = PartitionedFrame(found.data, graph, found.marked, found.marks, found.block_of, WeakKeyDictionary())
    starts = frame.sizes.cumsum() - frame.sizes

    def array(read: Callable[..., Any], empty: Array, **shared: Any) -> Partitioned:
        steps = (step_of(read, Input(0), Input(1), group=group, **shared) for group in labels)
        inputs = [graph.vectors if empty.ndim == 1 else graph.blocks, graph.number]
        nodes = (graph.node(step, inputs, own) for step, own in zip(steps, sizes.T, strict=True))
        return Partitioned(graph, [GroupRows(node) for node in nodes], empty, is_frozen=True)

    study = replace(
        metadata,
        frame=frame,
        positions=array(_positions, np.zeros(0, dtype=int), starts=starts),
        lean_design=array(_field, np.zeros((0, 1 + len(metadata.terms))), name="lean_design"),
        weights=None if metadata.weights is None else array(_field, np.zeros(0), name="weights"),
        repeats=None if metadata.repeats is None else array(_field, np.zeros(0), name="repeats"),
        levels=None,
    )
    return request.design.adopt(study)


def _field(block: Block, number: int, group: Hashable, name: str) -> Any:
    return getattr(block, name)[block.groups[group]]


def _positions(block: Block, number: int, group: Hashable, starts: Array) -> Array:
    """In the whole frame. A target's rows come after its end."""
    return starts[number] + block.positions[block.groups[group]]
