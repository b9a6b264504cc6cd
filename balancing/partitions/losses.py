"""A problem's matrix on partitions, and its losses as one sum, so that a step of Newton's method takes one pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from balancing.partitions.array import Partitioned
from balancing.solving.structured.losses import Loss
from balancing.solving.structured.matrix import WIDE, Matrix, matrix_of, matrix_with
from balancing.support.arrays import Array
from balancing.support.rows import added, chunked_among, map_rows, sum_rows

TASK = 30_000_000  # multiplications, which take about as long as Dask needs to start a task


class PartitionedMatrix(Matrix):
    """Each chunk becomes a `Matrix` of its own. `chosen` has the columns that are in use, if only some are."""

    def __init__(self, blocks: Sequence[Any], scale: Array, chosen: Array | None = None):
        first = next(chunked_among(blocks))
        self.partitions = len(first.nodes[0].sizes)
        self.blocks = [first.beside(block) for block in blocks]
        self.rows, self._magnitudes = len(first), None
        self.whole_scale, self.chosen = scale, chosen
        self.scale = scale if chosen is None else scale[chosen]

    @property
    def shared(self) -> dict[str, Any]:
        return {"scale": self.whole_scale, "chosen": self.chosen}

    def times(self, y: Array) -> Array:
        return map_rows(_times, self.blocks, y=y, **self.shared)

    def totals(self, weights: Array) -> Array:
        return sum_rows(_totals, self.blocks, weights, **self.shared)

    def gram(self, weights: Array) -> Array:
        return sum_rows(_gram, self.blocks, weights, **self.shared)

    def rough_gram(self, weights: Array) -> Array:
        return self.gram(weights)

    def _sizes(self) -> Array:
        sizes = np.sqrt(sum_rows(_squares, self.blocks, width=len(self.whole_scale)) / self.rows)
        return sizes if self.chosen is None else sizes[self.chosen]

    def columns(self, chosen: Array) -> Matrix:
        return PartitionedMatrix(self.blocks, self.whole_scale, chosen if self.chosen is None else self.chosen[chosen])

    def summed(self, losses: Sequence[Loss], mass: Sequence[float]) -> Loss:
        sizes = np.average([loss.magnitudes() for loss in losses], axis=0, weights=mass if any(mass) else None)
        shape = np.broadcast_to(0.0, (sum(loss.matrix.rows for loss in losses), len(sizes)))
        return SummedLoss(_Shape(shape, sizes), 0.0, 1.0, tuple(losses), self.partitions)


@matrix_with.register
def _(block: Partitioned, blocks: Sequence[Any], scale: Array) -> Matrix:
    return PartitionedMatrix(blocks, scale)


class _Shape(Matrix):
    """All that Newton's method asks of a `SummedLoss`'s matrix: its shape, and its columns' sizes."""

    def __init__(self, shape: Array, sizes: Array):
        self.rows, self.scale, self._magnitudes = len(shape), np.ones(len(sizes)), sizes


@dataclass(frozen=True)
class SummedLoss(Loss):
    """Its argument is y itself, and its slope the whole gradient. So a step sends y out, and gets only sums back.

    With a `stride`, about one row in so many stands for the others. A cheap Hessian comes with each gradient and is
    `kept`, which saves a pass.
    """

    losses: tuple[Loss, ...]
    partitions: int
    stride: int = 1
    kept: dict[bytes, Array] = field(default_factory=dict)

    def direction(self, step: Array) -> Array:
        return step.copy()

    def slope(self, z: Array) -> Array:
        is_cheap = len(z) < WIDE and self.matrix.rows / self.stride / self.partitions * len(z) ** 2 < TASK
        gradient, hessian = self._derivatives(z, is_cheap)
        self.kept.clear()
        if is_cheap:
            self.kept[z.tobytes()] = hessian
        return gradient

    def gradient(self, slope: Array) -> Array:
        return slope

    def curvature(self, z: Array, slope: Array) -> Array:
        found = self.kept.get(z.tobytes())
        return self._derivatives(z, True)[1] if found is None else found

    def hessian(self, z: Array, slope: Array, is_rough: bool = False) -> Array:
        return self.curvature(z, slope)

    def thinned(self, stride: int) -> tuple[Loss, slice]:
        return replace(self, stride=stride, kept={}), slice(None)

    def _derivatives(self, y: Array, with_hessian: bool) -> tuple[Array, Array]:
        total = None
        for loss in self.losses:
            matrix: Any = loss.matrix
            values = [getattr(loss, each.name) for each in fields(loss)[1:]]
            options = {"kind": type(loss), "y": y, "with_hessian": with_hessian, "stride": self.stride}
            total = added(total, sum_rows(_Newton_step, matrix.blocks, values, **options, **matrix.shared))
        return total  # type: ignore[return-value]


# These run on a chunk.


def _matrix(blocks: list[Any], scale: Array, chosen: Array | None) -> Matrix:
    return matrix_of(blocks, scale) if chosen is None else matrix_of(blocks, scale).columns(chosen)


def _times(blocks: list[Any], y: Array, **shared: Any) -> Array:
    return _matrix(blocks, **shared).times(y)


def _totals(blocks: list[Any], weights: Array, **shared: Any) -> Array:
    return _matrix(blocks, **shared).totals(weights)


def _gram(blocks: list[Any], weights: Array, **shared: Any) -> Array:
    return _matrix(blocks, **shared).gram(weights)


def _squares(blocks: list[Any], width: int) -> Array:
    return matrix_of(blocks, np.ones(width)).magnitudes() ** 2 * len(blocks[0])


def _Newton_step(
    blocks: list[Any], values: list[Any], kind: type[Loss], y: Array, with_hessian: bool, stride: int, **shared: Any
) -> tuple[Array, Array | None]:
    loss = kind(_matrix(blocks, **shared), *values)
    loss = loss.thinned(stride)[0] if stride > 1 else loss
    times = len(blocks[0]) / loss.matrix.rows
    z = loss.argument(y)
    slope = loss.slope(z)
    return times * loss.gradient(slope), times * loss.hessian(z, slope) if with_hessian else None
