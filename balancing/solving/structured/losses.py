"""Smooth losses Σ f(z), whose argument is z = matrix @ y + offset. Newton's method needs only f′ and f″."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from balancing.solving.structured.matrix import EqualRows, Matrix, matrix_of
from balancing.solving.structured.structure import Values, pick
from balancing.support.arrays import Array
from balancing.support.rows import map_rows


@dataclass(frozen=True)
class Loss(ABC):
    """One f for each row. Every field but the matrix is a number, or has a value for each row."""

    matrix: Matrix
    offset: Values
    weight: Values

    @abstractmethod
    def slope(self, z: Array) -> Array:
        """f′(z)"""

    @abstractmethod
    def curvature(self, z: Array, slope: Array) -> Array:
        """f″(z)"""

    def direction(self, step: Array) -> Array:
        """How z moves along a step in y."""
        return self.matrix.times(step)

    def argument(self, y: Array) -> Array:
        z = self.direction(y)
        z += self.offset
        return z

    def gradient(self, slope: Array) -> Array:
        return self.matrix.totals(slope)

    def hessian(self, z: Array, slope: Array, is_rough: bool = False) -> Any:
        return (self.matrix.rough_gram if is_rough else self.matrix.gram)(self.curvature(z, slope))

    def magnitudes(self) -> Array:
        return self.matrix.magnitudes()

    def take(self, rows: Array) -> Self:
        """The loss on some of the rows."""
        picked = {field.name: pick(getattr(self, field.name), rows) for field in fields(self)}
        return replace(self, **{**picked, "matrix": self.matrix.take(rows)})  # type: ignore[arg-type]

    def thinned(self, stride: int) -> tuple["Loss", slice | Array]:
        """The loss on about one row in `stride`, and which entries of z are its own."""
        rows = self.matrix.rows
        # Runs of neighbouring rows are gathered several times faster than single rows.
        run = 64 if rows > 4096 else 1
        sample = (np.arange(0, max(rows - run, 1), run * stride)[:, None] + np.arange(run)).ravel()
        return self.take(sample), sample

    def pooled(self, cells: EqualRows) -> Self:
        """The loss with one row for each cell. It is the same loss if a cell's rows differ only in a base weight."""
        return replace(self.take(cells.examples), **self._pooled(cells))

    def _pooled(self, cells: EqualRows) -> dict[str, Any]:
        return {"weight": cells.sum(self.weight), "offset": cells.mean(self.offset)}


class Square(Loss):
    """weight × z² / 2"""

    def slope(self, z: Array) -> Array:
        return self.weight * z

    def curvature(self, z: Array, slope: Array) -> Array:
        return np.full_like(z, self.weight)


class Exponential(Loss):
    """weight × exp(z)"""

    def slope(self, z: Array) -> Array:
        slope = np.exp(z)
        slope *= self.weight
        return slope

    def curvature(self, z: Array, slope: Array) -> Array:
        return slope


class Logistic(Loss):
    """weight × log(1 + exp(z))"""

    def slope(self, z: Array) -> Array:
        odds = -z
        np.exp(odds, out=odds)  # in place, since fresh memory is slow to touch
        odds += 1
        return np.divide(self.weight, odds, out=odds)

    def curvature(self, z: Array, slope: Array) -> Array:
        return slope / (1 + np.exp(z))


@dataclass(frozen=True)
class Softmax(Loss):
    """weight × log Σ exp(z), where a row of z has an entry for each class."""

    classes: int

    @classmethod
    def of(cls, design: Array, weight: Values, classes: int) -> Self:
        return cls(matrix_of([design], np.ones(design.shape[1])), 0.0, weight, classes)

    def direction(self, step: Array) -> Array:
        return np.column_stack([self.matrix.times(part) for part in np.split(step, self.classes)])

    def slope(self, z: Array) -> Array:
        return np.reshape(self.weight, (-1, 1)) * map_rows(softmax, z, axis=1)

    def curvature(self, z: Array, slope: Array) -> Array:
        """By row and pair of classes, minus the mixed second derivative. `hessian` sums these for the diagonal."""
        return slope[:, :, None] * map_rows(softmax, z, axis=1)[:, None, :]

    def gradient(self, slope: Array) -> Array:
        return np.concatenate([self.matrix.totals(column) for column in slope.T])

    def hessian(self, z: Array, slope: Array, is_rough: bool = False) -> Array:
        pairs, width = self.curvature(z, slope), len(self.matrix.scale)
        total = np.zeros((self.classes, width, self.classes, width))
        for a, b in zip(*np.triu_indices(self.classes, 1), strict=True):
            block = self.matrix.gram(pairs[:, a, b])
            total[a, :, b] = total[b, :, a] = -block
            total[a, :, a] += block
            total[b, :, b] += block
        return total.reshape(self.classes * width, -1)

    def magnitudes(self) -> Array:
        return np.tile(self.matrix.magnitudes(), self.classes)


@dataclass(frozen=True)
class Conjugate(Loss):
    """The conjugate of φ = weight × (a convex function) on [lower, upper].

    Its slope is the w that maximises z w − φ(w): the balancing weight, in closed form.
    """

    lower: Values
    upper: Values

    @abstractmethod
    def phi_prime(self, w: Values) -> Values:
        """φ′(w)"""

    def start(self, mean: float) -> Values:
        """Some weights that have this mean, and at which φ is defined."""
        return mean

    def least_cost(self, cost: Array) -> float:
        """The least that Σ cost × w can be, for w within the bounds."""
        return np.sum(cost * np.where(cost > 0, self.lower, np.where(cost < 0, self.upper, 0)))

    def pooled(self, cells: EqualRows) -> Self:
        return replace(super().pooled(cells), lower=cells.sum(self.lower), upper=cells.sum(self.upper))

    def _clip(self, w: Array, floor: float) -> Array:
        """Apply the bounds in place. No weight is below `floor`, so a lower bound that is no higher can be skipped."""
        if np.ndim(self.lower) or self.lower > floor:
            np.maximum(w, self.lower, out=w)
        if np.ndim(self.upper) or self.upper < np.inf:
            np.minimum(w, self.upper, out=w)
        return w

    def _inside(self, curvature: Array, w: Array) -> Array:
        """The curvature, with 0 for each weight that is at a bound, and so does not move."""
        if not (np.ndim(self.lower) or np.ndim(self.upper)) and self.upper == np.inf and w.min() > self.lower:
            return curvature
        curvature *= (w > self.lower) & (w < self.upper)
        return curvature


class EntropyConjugate(Conjugate):
    """φ = weight × (w log w − w)"""

    def phi_prime(self, w: Values) -> Values:
        return self.weight * np.log(w)

    def slope(self, z: Array) -> Array:
        w = z * (1 / self.weight)
        return self._clip(np.exp(w, out=w), floor=0)

    def curvature(self, z: Array, slope: Array) -> Array:
        return self._inside(slope * (1 / self.weight), slope)

    def _pooled(self, cells: EqualRows) -> dict[str, Any]:
        weight = cells.mean(self.weight)
        return {"weight": weight, "offset": weight * np.log(cells.sum(np.exp(self.offset / self.weight)))}


class ShiftedEntropyConjugate(EntropyConjugate):
    """The same φ, of w − lower. Each weight is then its lower bound plus an exponential, as in tilting."""

    def phi_prime(self, w: Values) -> Values:
        return super().phi_prime(w - self.lower)

    def start(self, mean: float) -> Values:
        return self.lower + (mean - float(np.mean(self.lower)))

    def slope(self, z: Array) -> Array:
        w = np.exp(z * (1 / self.weight))
        w += self.lower
        return np.minimum(w, self.upper, out=w)

    def curvature(self, z: Array, slope: Array) -> Array:
        return self._inside((slope - self.lower) * (1 / self.weight), slope)


class SquareConjugate(Conjugate):
    """φ = weight × w² / 2"""

    def phi_prime(self, w: Values) -> Values:
        return self.weight * w

    def slope(self, z: Array) -> Array:
        return self._clip(z * (1 / self.weight), floor=-np.inf)

    def curvature(self, z: Array, slope: Array) -> Array:
        return self._inside(np.full_like(z, 1 / self.weight), slope)

    def _pooled(self, cells: EqualRows) -> dict[str, Any]:
        weight = 1 / cells.sum(1 / self.weight)
        return {"weight": weight, "offset": weight * cells.sum(self.offset / self.weight)}


class LogConjugate(Conjugate):
    """φ = −weight × log w"""

    def phi_prime(self, w: Values) -> Values:
        return -np.divide(self.weight, w)

    def slope(self, z: Array) -> Array:
        return self._clip(np.where(z < 0, -self.weight / z, np.inf), floor=0)

    def curvature(self, z: Array, slope: Array) -> Array:
        return self._inside(slope * slope / self.weight, slope)
