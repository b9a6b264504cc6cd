"""All the partitions' losses as one, which Newton's method takes for any other."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from balancing.errors import SolveError
from balancing.solving.structured.losses import Loss
from balancing.solving.structured.matrix import Matrix
from balancing.solving.structured.newton import Result
from balancing.spread.block import Block
from balancing.spread.cluster import Parts
from balancing.support.arrays import Array

ALL = slice(None)


class Source(Protocol):
    def losses(self, block: Block) -> list[Loss]:
        """Those of a block's own rows, as they are in the whole problem."""


class Extent(NamedTuple):
    """Some losses' rows, and each column's sum of squares."""

    rows: int
    squares: Array | float

    @classmethod
    def of(cls, losses: list[Loss]) -> "Extent":
        squares = sum(loss.magnitudes() ** 2 * loss.matrix.rows for loss in losses)
        return cls(sum(loss.matrix.rows for loss in losses), squares)


@dataclass(frozen=True)
class Summed(Loss):
    """Its argument is y itself, and its slope the whole gradient. So a step sends y out, and gets only sums back."""

    parts: Parts
    source: Parts
    name: str = "Newton step"

    @classmethod
    def of(cls, parts: Parts, source: Parts, extent: Extent) -> Self:
        sizes = np.sqrt(np.divide(extent.squares, extent.rows))
        shape = Matrix([np.broadcast_to(0.0, (extent.rows, len(sizes)))], np.ones(len(sizes)), sizes)
        return cls(shape, 0.0, 1.0, parts, source)

    def direction(self, step: Array) -> Array:
        return step.copy()

    def slope(self, z: Array) -> Array:
        return self.parts.total(self.name, partial(_gradient, z), self.source)

    def gradient(self, slope: Array) -> Array:
        return slope

    def curvature(self, z: Array, slope: Array) -> Array:
        return self.parts.total(f"{self.name} curvature", partial(_hessian, z), self.source)

    def hessian(self, z: Array, slope: Array, is_rough: bool = False) -> Array:
        return self.curvature(z, slope)

    def thinned(self, stride: int) -> tuple[Loss, slice]:
        samples = self.parts.map("sample", partial(_Sample.of, stride), self.source).kept()
        extent = samples.total("sample size", lambda sample: Extent.of(sample.losses))
        return replace(self.of(samples, self.source, extent), name="rough step"), ALL


@dataclass(frozen=True)
class _Sample:
    losses: list[Loss]

    @classmethod
    def of(cls, stride: int, block: Block, source: Source) -> Self:
        return cls([loss.thinned(stride)[0] for loss in source.losses(block)])

    def __sizeof__(self) -> int:
        return sum(8 * loss.matrix.rows * min(len(loss.matrix.scale) + 2, 100) for loss in self.losses)


def _points(y: Array, part: Block | _Sample, source: Source) -> list[tuple[Loss, Array, Array]]:
    losses = part.losses if isinstance(part, _Sample) else source.losses(part)
    return [(loss, z := loss.argument(y), loss.slope(z)) for loss in losses]


def _gradient(y: Array, part: Block | _Sample, source: Source) -> Any:
    return reduce(np.add, (loss.gradient(slope) for loss, _, slope in _points(y, part, source)), 0.0)


def _hessian(y: Array, part: Block | _Sample, source: Source) -> Any:
    return reduce(np.add, (loss.hessian(z, slope) for loss, z, slope in _points(y, part, source)), 0.0)


def unsolved(name: Any, result: Result, gap: float, has_options: bool) -> SolveError:
    advice = (
        "Allow more iterations, or leave solver_options out."
        if has_options
        else "No other solver can work on partitions. Allow a tolerance, or fit a sample in memory to see why."
    )
    return SolveError(
        f"No verified solution for problem {name!r}: NEWTON ended with status {result.status!r} and a worst gap of "
        f"{gap:.3g}. {advice}"
    )
