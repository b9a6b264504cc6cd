"""Record how each array follows from the partitions, and work out sums over them in passes.

An array's *chunk* is its rows of one group in one partition. Nothing is computed until a sum is asked for. Each worker
then follows the recorded steps on its own chunks. The steps are pure functions, so a sum is found only once.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn
from weakref import WeakValueDictionary

import numpy as np

from balancing.errors import refuse_on_partitions
from balancing.partitions.cluster import Parts, pickled
from balancing.support.arrays import Array
from balancing.support.internals import loads

MOST_STEPS = 12  # a vector that takes more steps than this is kept, since it will probably be needed again
MOST_REMEMBERED = 100_000  # bytes of one sum


class Input(NamedTuple):
    """Stands, among a step's arguments, for the chunk of the input with this number."""

    number: int


@dataclass(eq=False)
class Node:
    """One group's chunks of an array, or of the terms of a sum.

    Attributes:
        token: A hash of all the steps behind it.
        sizes: Its number of rows in each partition.
        step: A pickled function with its arguments, which makes a chunk from those of the `inputs`.
        is_costly: Whether the workers should keep the chunks, once they have made them.
        row: Its one row, if all its rows are the same.
        kept: What the workers hold: for each partition, a dict with the chunk under its token. A node with no step is
            a source, and there they hold the value itself.
    """

    token: str
    sizes: Array
    step: bytes = b""
    inputs: Sequence["Node"] = ()
    is_costly: bool = False
    row: Array | None = None
    kept: Parts | None = None


def step_of(function: Callable[..., Any], /, *arguments: Any, **shared: Any) -> bytes:
    return pickled((function, arguments, shared))


class Graph:
    """The nodes of one study.

    Attributes:
        blocks: The source of each partition's block.
        vectors: The same without the matrix, which Dask may have moved to disk.
        number: Each partition's number.
        layouts: The groups' sizes in the whole study, and in a problem of all the reweighted arms.
    """

    def __init__(self, blocks: Parts, layouts: list[list[Array]]):
        self.layouts, self.client, self.partitions = layouts, blocks.client, len(blocks.values)
        vectors = blocks.map("vectors", partial(replace, lean_design=None)).kept()
        sizes = np.sum(layouts[0], axis=0)
        self.blocks, self.vectors = Node("blocks", sizes, kept=blocks), Node("vectors", sizes, kept=vectors)
        self.number = Node("number", sizes)
        self._nodes: WeakValueDictionary[str, Node] = WeakValueDictionary()
        self._sums: dict[str, bytes] = {}

    def __reduce__(self) -> NoReturn:
        raise refuse_on_partitions("A pickled Fit")

    def node(self, step: bytes, inputs: Sequence[Node], sizes: Array, **more: Any) -> Node:
        """The node that this step makes. If there is one already, it may have been kept."""
        token = hashlib.blake2b(step + "".join(each.token for each in inputs).encode(), digest_size=16).hexdigest()
        return self._nodes.setdefault(token, Node(token, sizes, step, inputs, **more))

    def totals(self, name: str, terms: Sequence[Node]) -> list[Any]:
        """Each node's sum over the partitions, or None if it has no rows. All take one pass, which has this name."""
        found = {each.token: loads(self._sums[each.token]) for each in terms if each.token in self._sums}
        unknown = [each for each in terms if each.token not in found and each.sizes.any()]
        if unknown:
            self._keep([node for node in beneath(unknown) if node.is_costly and not node.kept])
            _, tasks, plan, stores = self._planned(unknown)
            for token, total in tasks.total(name, plan, *stores).items():
                found[token] = total
                if len(payload := pickled(total)) < MOST_REMEMBERED:
                    self._sums[token] = payload
        return [found.get(each.token) for each in terms]

    def _keep(self, nodes: list[Node]) -> None:
        if not nodes:
            return
        numbers, tasks, plan, stores = self._planned(nodes)
        held = dict(zip(numbers, tasks.map("keep", plan, *stores).kept().values, strict=True))
        kept = Parts([held.get(number) for number in range(self.partitions)])
        for node in nodes:
            node.kept = kept

    def _planned(self, wanted: Sequence[Node]) -> tuple[list[int], Parts, Callable[..., Any], list[Parts]]:
        """The partitions that have rows of some nodes, a task for each, its function, and what that reads."""
        nodes = list(beneath(wanted))
        steps = {node.token: (node.step, [each.token for each in node.inputs]) for node in nodes if not node.kept}
        sources = {id(node.kept): node for node in nodes if node.kept}.values()
        numbers = [number for number in range(self.partitions) if any(each.sizes[number] for each in wanted)]
        tasks = [Order(number, [each.token for each in wanted if each.sizes[number]]) for number in numbers]
        stores = [Parts([node.kept.values[number] for number in numbers]) for node in sources if node.kept]
        names = [None if node.step else node.token for node in sources]
        return numbers, Parts(tasks, client=self.client), partial(_run, steps, names), stores


class Order:
    """Asks the partition with this number for its chunks of some nodes."""

    def __init__(self, number: int, tokens: list[str]):
        self.number, self.tokens = number, tokens


def beneath(nodes: Sequence[Node], past_kept: bool = False) -> Iterator[Node]:
    """Some nodes and all that they are made from, once each. The search ends at what the workers hold."""
    waiting, seen = list(nodes), set()
    while waiting:
        node = waiting.pop()
        if node.token not in seen:
            seen.add(node.token)
            yield node
            if past_kept or not node.kept:
                waiting += node.inputs


def _run(steps: dict[str, Any], names: list[str | None], order: Order, *stores: Any) -> dict[str, Any]:
    known = {"number": order.number}
    for name, store in zip(names, stores, strict=True):
        known |= {name: store} if name else store or {}
    return {token: evaluate(token, steps, known) for token in order.tokens}


def evaluate(token: str, steps: dict[str, Any], known: dict[str, Any]) -> Any:
    """One chunk, from the `steps` of its node and of those beneath it. `known` has the chunks that are at hand."""
    if token not in known:
        step, inputs = steps[token]
        function, arguments, shared = loads(step)
        known[token] = function(*filled(arguments, [evaluate(each, steps, known) for each in inputs]), **shared)
    return known[token]


def filled(arguments: Any, chunks: Sequence[Any]) -> Any:
    """The arguments, with a chunk in the place of each `Input`."""
    if isinstance(arguments, Input):
        return chunks[arguments.number]
    if isinstance(arguments, list | tuple):
        return [filled(each, chunks) for each in arguments]
    return arguments
