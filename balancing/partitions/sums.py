"""The sum of all the blocks' losses as one `Loss`, so that Newton's method runs on the client as it does in memory."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from balancing.errors import SolveError
from balancing.partitions.block import Block
from balancing.partitions.cluster import Parts
from balancing.solving.structured.losses import Loss
from balancing.solving.structured.matrix import WIDE, Matrix
from balancing.solving.structured.newton import Result
from balancing.support.arrays import Array

ALL = slice(None)
TASK = 30_000_000  # multiplications, which take about as long as Dask needs to start a task


class Source(Protocol):
    def losses(self, block: Block) -> list[Loss]:
        """The losses of a block's own rows, as they are in the whole problem."""


class Extent(NamedTuple):
    """How many rows some losses have, and each column's sum of squares."""

    rows: int
    squares: Array | float

    @classmethod
    def of(cls, losses: list[Loss]) -> "Extent":
        squares = sum(loss.magnitudes() ** 2 * loss.matrix.rows for loss in losses)
        return cls(sum(loss.matrix.rows for loss in losses), squares)


@dataclass(frozen=True)
class SummedLoss(Loss):
    """Its argument is y itself, and its slope the whole gradient. So a step sends y out, and gets only sums back.

    The shared `source` gives the losses of each of the `parts`. The matrix has only a shape and its columns' sizes.
    Where the Hessian `is_cheap`, it comes with each gradient and is `kept`, which saves a pass.
    """

    parts: Parts
    source: Parts
    is_cheap: bool
    name: str = "Newton step"
    kept: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, parts: Parts, source: Parts, extent: Extent) -> Self:
        sizes = np.sqrt(np.divide(extent.squares, extent.rows))
        shape = Matrix([np.broadcast_to(0.0, (extent.rows, len(sizes)))], np.ones(len(sizes)), sizes)
        return cls(shape, 0.0, 1.0, parts, source, _is_cheap(shape, parts))

    def direction(self, step: Array) -> Array:
        return step.copy()

    def slope(self, z: Array) -> Array:
        gradient, hessian = self.parts.total(self.name, partial(_derivatives, z, self.is_cheap), self.source)
        self.kept.clear()
        self.kept.update({z.tobytes(): hessian} if self.is_cheap else {})
        return gradient

    def gradient(self, slope: Array) -> Array:
        return slope

    def curvature(self, z: Array, slope: Array) -> Array:
        if (found := self.kept.get(z.tobytes())) is not None:
            return found
        return self.parts.total(f"{self.name} curvature", partial(_derivatives, z, True), self.source)[1]

    def hessian(self, z: Array, slope: Array, is_rough: bool = False) -> Array:
        return self.curvature(z, slope)

    def thinned(self, stride: int) -> tuple[Loss, slice]:
        samples = self.parts.map("sample", partial(_Sample.of, stride), self.source).kept()
        is_cheap = _is_cheap(self.matrix, samples, stride)
        return replace(self, parts=samples, is_cheap=is_cheap, name="rough step", kept={}), ALL


def _is_cheap(matrix: Matrix, parts: Parts, stride: int = 1) -> bool:
    width = len(matrix.scale)
    return width < WIDE and matrix.rows / stride / len(parts.values) * width**2 < TASK


@dataclass(frozen=True)
class _Sample:
    """Some rows of each of a block's losses, and how many of all its rows each of them stands for."""

    losses: list[tuple[Loss, float]]

    @classmethod
    def of(cls, stride: int, block: Block, source: Source) -> Self:
        pairs = ((loss.thinned(stride)[0], loss) for loss in source.losses(block))
        return cls([(some, loss.matrix.rows / some.matrix.rows) for some, loss in pairs])

    def __sizeof__(self) -> int:
        return sum(8 * loss.matrix.rows * min(len(loss.matrix.scale) + 2, WIDE) for loss, _ in self.losses)


def _derivatives(y: Array, with_hessian: bool, part: Block | _Sample, source: Source) -> tuple[Any, Any]:
    gradient: Any = 0.0
    hessian: Any = 0.0
    losses = part.losses if isinstance(part, _Sample) else [(each, 1.0) for each in source.losses(part)]
    for loss, times in losses:
        slope = loss.slope(z := loss.argument(y))
        gradient = gradient + times * loss.gradient(slope)
        if with_hessian:
            hessian = hessian + times * loss.hessian(z, slope)
    return gradient, hessian


def unsolved(name: Any, result: Result, gap: float, has_options: bool) -> SolveError:
    advice = "No other solver can work on partitions. Fit a sample of the rows in memory to see why."
    if has_options:
        advice = "Allow more iterations." if result.status == "user_limit" else "Leave solver_options out."
    return SolveError(
        f"No verified solution for problem {name!r}: NEWTON ended with status {result.status!r} and a worst gap of "
        f"{gap:.3g}. {advice}"
    )
