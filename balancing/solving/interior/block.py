"""The interior point's work on one part of the rows. It gives the small problem sums, and gets a few numbers back.

Each side has a *slack* s, which stands for the side's value. The value less the slack is the *residual*, and the steps
take it to 0. Terms are evaluated at the slacks, which are always inside their domains. A positive or a zero side has a
dual value z, and the totals have dual values y. The *gap* is Σ s z, and is 0 at the optimum.

A side's *normal* is its gradient in the variables, and a *bend* is a second derivative. `level` is a typical weight.

One step calls `linearise`, `predict`, `aim`, `correct` and `advance`, in that order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from balancing.solving.interior.columns import Columns, absolute, add_gram, ones
from balancing.solving.interior.elimination import Elimination
from balancing.solving.interior.partition import Part
from balancing.solving.interior.programme import Coefficients, Key, Rows, Term, add_to, times
from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array

SOFTEST, STIFFEST = 1e-11, 1e11  # multiples of a typical curvature, which stand for none and for an equality's
KEPT = 0.3  # the least share of its slack and of its dual value that a row keeps in a bold step


class Point(NamedTuple):
    """A block's iterate. `x` is by the variables' keys, and the others are by the sides' numbers."""

    x: Coefficients
    slacks: Coefficients
    residuals: Coefficients
    duals: Coefficients


class Moves(NamedTuple):
    """How the rows answer a cost on their variables. Each pair is a value and a pull, as in a `Coupling`."""

    compliance: Values
    totals: list[tuple[Values, Values]]
    shared: dict[Key, tuple[Values, Values]]


@dataclass
class Sums:
    """What the blocks add up for the small problem, once each row's own variables are eliminated.

    B is the totals' gradient in those variables, g is the Lagrangian's gradient, and H is its Hessian.
    """

    totals: Array
    gram: Array  # [B g]ᵀ H⁻¹ [B g]
    coupling: Array  # how the totals, and last the Lagrangian, move with the shared variables
    curvature: Array  # in the shared variables
    gap: float = 0.0
    force: float = 0.0  # the size of the terms that must cancel in g
    residual: float = 0.0  # the largest of any side


class Block:
    """One part of the rows, with its iterate.

    `importance` multiplies its barrier, so that a short frame counts as much as the frame of the weights.
    """

    normals: dict[int, Coefficients]  # by side
    ds: Coefficients  # the step in each side's slack
    dz: Coefficients  # the step in each side's dual value
    aims: Coefficients  # by positive side: (μ − the predicted Δs Δz) / s
    _values: Coefficients  # of the rows' own variables and the shared ones
    _bends: Coefficients  # the terms' curvature, by side
    _perspectives: list[tuple[Values, Coefficients, Values]]  # the bend, normal and residual of each term with `per`

    def __init__(self, part: Part, importance: float, columns: int):
        self.part, self.importance = part, importance
        self.gradient_column = columns  # in the sums, g comes after the totals
        self.columns = [
            ones(part.size, each.columns[0]) if each.matrix is None else Columns(each.matrix, each.columns)
            for each in part.totals
        ]
        self.positive = [number for number, side in part.sides.items() if side.kind == "positive"]
        self.zero = [number for number, side in part.sides.items() if side.kind == "zero"]
        every = [part.cost, *(side.rows for side in part.sides.values()), *(total.rows for total in part.totals)]
        keys = sorted({key for rows in every for key in rows.coefficients if key >= 0}, reverse=True)
        # Eliminating a variable passes its totals on to the later variables. So the weights, which have most, go last.
        self.order = sorted(
            keys, key=lambda key: sum(len(t.columns) for t in part.totals if key in t.rows.coefficients)
        )
        terms = [term for rows in every for term in rows.terms]
        self.reaches = [(term.argument, term.function.reach) for term in terms if term.function.reach < np.inf]
        self.steep = {term.argument.side for term in terms if term.function.is_steep}
        self.steep |= {term.per.side for term in terms if term.per}

    def start(self, x: Coefficients, shared: Array, level: float, earlier: Point | None = None) -> None:
        """Begin at x, with each slack well inside or else where it was earlier."""
        self.point = point = Point({key: x[key] for key in self.order}, {}, {}, dict(earlier.duals) if earlier else {})
        self._begin(shared)
        for number, side in self.part.sides.items():  # a side's arguments come before it
            value = slack = self._expand(side.rows, 0.0)[1]
            if side.kind == "positive":
                slack = earlier.slacks[number] if earlier else np.maximum(value, level)
            point.slacks[number] = slack = 0.0 if side.kind == "zero" else slack
            point.residuals[number] = value - slack if np.any(value != slack) else 0.0

    def measure(self, level: float, sizes: Array) -> float:
        """Roughly how far the cost moves if each variable moves by `level`. Adds each total's move to `sizes`."""

        def moves(rows: Rows) -> Values:
            self._bends = {}
            slopes = self._expand(rows, 1.0)[0].values()
            bends = [level * bend for bend in self._bends.values()]
            return level * sum((np.abs(each) for each in (*slopes, *bends)), 0.0)

        for total, (matrix, numbers) in zip(self.part.totals, self.columns, strict=True):
            sizes[numbers] += Columns(absolute(matrix), numbers).totals(moves(total.rows))
        return self._sum(moves(self.part.cost))

    def centre(self, mu: float) -> None:
        """Choose the dual values so that s z = μ in every row."""
        self.point.duals.update({n: mu * self.importance / self.point.slacks[n] for n in self.positive})
        self.point.duals.update(dict.fromkeys(self.zero, 0.0))

    def linearise(self, y: Array, shared: Array, stiffness: float, sums: Sums) -> None:
        """Factorise the Newton system at this point, and add to the sums. `stiffness` is a typical curvature."""
        (_, slacks, residuals, duals), part = self.point, self.part
        self._begin(shared)
        gradient = self._expand(part.cost, 1.0, with_value=False)[0]
        sums.force += sum(self._sum(np.abs(each)) for each in gradient.values())
        for number, side in part.sides.items():
            self.normals[number] = side.rows.coefficients
            if side.rows.terms:
                self.normals[number], value = self._expand(side.rows, -duals[number])
                # A curved side's slack drifts from its value at each step. Where there is room, take the value.
                slacks[number] = np.where(value > 0.5 * slacks[number], value, slacks[number])
                residuals[number] = value - slacks[number]
        slopes = []
        for total, columns in zip(part.totals, self.columns, strict=True):
            slope, value = self._expand(total.rows, y[total.columns[0]])
            sums.totals[columns.numbers] += columns.totals(value)
            add_to(gradient, slope, columns.times(y))
            slopes.append(slope)

        self.stiffness = stiffness * self.importance
        self.system = system = Elimination(self.order, SOFTEST * self.stiffness)
        for number, side in part.sides.items():
            if side.kind == "positive":
                bend = duals[number] / slacks[number]
                sums.gap += self._dot(slacks[number], duals[number])
                sums.force += self._sum(duals[number])
            else:
                bend = (STIFFEST if side.kind == "zero" else SOFTEST) * self.stiffness
            bend = bend + self._bends[number] if number in self._bends else bend
            self._add_square(gradient, bend, self.normals[number], residuals[number])
            sums.residual = max(sums.residual, np.max(np.abs(residuals[number])))
        for number in self.zero:
            add_to(gradient, self.normals[number], -duals[number])
        for perspective in self._perspectives:
            self._add_square(gradient, *perspective)
        self._bends, self._perspectives, self._values = {}, [], {}

        self.inverse = {key: 1 / system.pivots.get(key, system.floor) for key in self.order}
        self.gradient, self.slopes = system.forward(gradient), [system.forward(slope) for slope in slopes]
        pairs = [*zip(self.columns, self.slopes, strict=True), (ones(part.size, self.gradient_column), self.gradient)]
        for key in self.order:
            if present := [(columns, slope[key]) for columns, slope in pairs if key in slope]:
                add_gram(sums.gram, present, self.inverse[key])
        for columns, slope in pairs:
            for key in _shared(slope):
                sums.coupling[columns.numbers, ~key] += columns.totals(slope[key])
        for bend, normal in system.rest:
            add_gram(sums.curvature, [(ones(part.size, ~key), value) for key, value in normal.items()], bend)

    def predict(self, dy: Array, dv: Array) -> tuple[float, float]:
        """Try the step that aims at a gap of 0. Returns its overshoot, and Σ Δs Δz.

        The overshoot is the step's length, divided by the length at which the first s or z would reach 0.
        """
        self._find_step(dy, dv)
        self.aims, overshoot, cross = {}, 0.0, 0.0
        for number in self.positive:
            slack = self.point.slacks[number]
            ratio = self.ds[number] / slack
            overshoot = max(overshoot, -np.min(ratio), 1 + np.max(ratio))
            self.aims[number] = self.point.duals[number] * ratio * (1 + ratio)
            cross -= self._dot(self.aims[number], slack)
        return overshoot, cross

    def aim(self, mu: float, trust: float, sums: Sums) -> None:
        """Aim at s z = μ instead, and allow for the share `trust` of the predicted Δs Δz. Updates the sums."""
        change: Coefficients = {}
        for number in self.positive:
            self.aims[number] = mu * self.importance / self.point.slacks[number] + times(self.aims[number], trust)
            add_to(change, self.normals[number], self.aims[number])
        for key, value in self.system.forward(change).items():
            if key < 0:
                sums.coupling[-1, ~key] -= self._sum(value)
                continue
            self.gradient[key] = self.gradient.get(key, 0.0) - value
            value = value * self.inverse[key]
            for columns, slope in zip(self.columns, self.slopes, strict=True):
                if key in slope:
                    sums.gram[columns.numbers, -1] -= columns.totals(times(slope[key], value))

    def correct(self, dy: Array, dv: Array, is_bold: bool) -> float:
        """Find the step to take. Returns its overshoot in the worst row, or if bold in a typical row."""
        self._find_step(dy, dv)
        _, slacks, _, duals = self.point
        self.dz = {number: -STIFFEST * self.stiffness * self.ds[number] for number in self.zero}
        overshoot = max((np.max(np.abs(self.ds[a.side] * a.factor)) / reach for a, reach in self.reaches), default=0)
        for number in self.positive:
            ratio = self.ds[number] / slacks[number]
            self.dz[number] = dz = self.aims[number] - duals[number] * (1 + ratio)
            if is_bold:
                falls = np.minimum(np.minimum(ratio, dz / duals[number]), 0)
                overshoot = max(overshoot, np.sqrt(self._dot(falls, falls) / self.part.size))
            else:
                overshoot = max(overshoot, -np.min(ratio), -np.min(dz / duals[number]))
        return overshoot

    def advance(self, length: float, is_bold: bool) -> None:
        """Take this share of the step. After a bold step, put back each row that has come too near its bound."""
        old = self.point
        self.point = new = Point({key: value + length * self.step[key] for key, value in old.x.items()}, {}, {}, {})
        for number, move in self.ds.items():
            slack, residual = old.slacks[number], old.residuals[number]
            if number in self.zero:
                new.slacks[number], new.residuals[number] = 0.0, residual + length * (move - residual)
            else:
                new.slacks[number], new.residuals[number] = slack + length * move, (1 - length) * residual
        new.duals.update({number: dual + length * self.dz[number] for number, dual in old.duals.items()})
        for number in self.positive if is_bold else ():
            kept = np.maximum(new.slacks[number], KEPT * old.slacks[number])
            new.residuals[number] = new.residuals[number] + (new.slacks[number] - kept)
            new.slacks[number], new.duals[number] = kept, np.maximum(new.duals[number], KEPT * old.duals[number])
        del self.step, self.ds, self.dz, self.aims, self.system, self.gradient, self.slopes, self.inverse

    def differentiate(self, cost: Coefficients, y: Array, shared: Array) -> Moves:
        """How the rows answer a small `cost` on their variables. Call it after `linearise`, in place of a step.

        A shared variable's value is the Lagrangian's slope in that variable.
        """
        normals, forward = self.normals, self.system.forward(cost)
        self._begin(shared)
        self.normals = normals

        def pull(slope: Coefficients) -> Values:
            keys = (key for key in self.order if key in slope and key in forward)
            return sum((slope[key] * forward[key] * self.inverse[key] for key in keys), 0.0)

        gradient, totals = self._expand(self.part.cost, 1.0, with_value=False)[0], []
        for total, columns, eliminated in zip(self.part.totals, self.columns, self.slopes, strict=True):
            slope, value = self._expand(total.rows, 0.0)
            add_to(gradient, {key: slope[key] for key in _shared(slope)}, columns.times(y))
            totals.append((value, pull(eliminated)))
        for number, dual in self.point.duals.items():
            add_to(gradient, normals[number], -dual)
        return Moves(pull(forward), totals, {key: (gradient[key], forward.get(key, 0.0)) for key in _shared(gradient)})

    def _begin(self, shared: Array) -> None:
        """Prepare to evaluate expressions at the present point, with these values of the shared variables."""
        self._values = {**self.point.x, **{~number: value for number, value in enumerate(shared)}}
        self._bends, self._perspectives, self.normals = {}, [], {}

    def _find_step(self, dy: Array, dv: Array) -> None:
        """Find the step in each variable and slack, from those in the totals' duals and the shared variables."""
        pull = dict(self.gradient)
        for columns, slope in zip(self.columns, self.slopes, strict=True):
            add_to(pull, {key: value for key, value in slope.items() if key >= 0}, columns.times(dy))
        step: Coefficients = {key: -pull.get(key, 0.0) * self.inverse[key] for key in self.order}
        self.step = self.system.back({**step, **{~number: value for number, value in enumerate(dv)}})
        self.ds = {n: _affine(normal, self.step, self.point.residuals[n]) for n, normal in self.normals.items()}

    def _add_square(self, gradient: Coefficients, bend: Values, normal: Coefficients, residual: Values) -> None:
        """Add  bend × (normal · step + residual)² / 2  to the Newton system."""
        self.system.add(bend, normal)
        if not _is_zero(residual):
            add_to(gradient, normal, bend * residual)

    def _expand(self, rows: Rows, multiplier: Values, with_value: bool = True) -> tuple[Coefficients, Values]:
        """An expression's gradient and value. Its curvature, times the multiplier, is kept for the Newton system."""
        gradient = dict(rows.coefficients)
        value = _affine(rows.coefficients, self._values, rows.constant) if with_value else 0.0
        for term in rows.terms:
            height, slopes = self._term(term, times(term.weight, multiplier))
            for side, slope in slopes:
                add_to(gradient, self.part.sides[side].rows.coefficients, slope)
            if with_value:
                value = value + term.weight * height + sum(slope * self.point.residuals[n] for n, slope in slopes)
        return gradient, value

    def _term(self, term: Term, weight: Values) -> tuple[Values, list[tuple[int, Values]]]:
        """A term's value without its weight, and its weighted slope in each side. Keeps its bend, times `weight`."""
        (side, factor), slacks = term.argument, self.point.slacks
        argument = times(factor, slacks[side])
        if term.per is None:
            height, slope, bend = term.function.at(argument)
            add_to(self._bends, {side: bend}, weight * factor * factor)
            return height, [(side, term.weight * factor * slope)]
        per = term.per.factor * slacks[term.per.side]
        height, slope, bend = term.function.at(ratio := argument / per)
        normal: Coefficients = {}
        shares = (side, factor), (term.per.side, -ratio * term.per.factor)
        for number, share in shares:
            add_to(normal, self.part.sides[number].rows.coefficients, share)
        self._perspectives.append((weight * bend / per, normal, sum(a * self.point.residuals[n] for n, a in shares)))
        other = term.weight * term.per.factor * (height - ratio * slope)
        return per * height, [(side, term.weight * factor * slope), (term.per.side, other)]

    def _sum(self, values: Values) -> float:
        """The sum over the rows, of an array or of one number that holds in every row."""
        return float(values.sum() if isinstance(values, np.ndarray) and values.ndim else values * self.part.size)

    def _dot(self, first: Values, second: Values) -> float:
        return float(np.dot(first, second)) if np.ndim(first) and np.ndim(second) else self._sum(first * second)


def _shared(coefficients: Coefficients) -> list[Key]:
    return [key for key in coefficients if key < 0]


def _is_zero(values: Values) -> bool:
    return np.ndim(values) == 0 and values == 0


def _affine(coefficients: Coefficients, values: Coefficients, constant: Values) -> Values:
    """constant + Σ coefficient × value, without passes over the rows to multiply by ±1 or to add 0."""
    total = constant
    for key, coefficient in coefficients.items():
        if type(coefficient) is float and coefficient == -1:
            total = total - values[key]
        else:
            total = times(coefficient, values[key]) if _is_zero(total) else total + times(coefficient, values[key])
    return total
