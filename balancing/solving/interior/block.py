"""The interior point's work on one part of the rows. It gives the master problem sums, and gets a few numbers back.

Each constraint has a slack s, which stands for the value of its expression. The value less the slack is the primal
residual, and the steps take it to 0. Terms are evaluated at the slacks, which are always inside their domains. A
positive or a zero constraint has a dual variable z, and the totals have dual variables y. The duality gap is Σ s z, and
is 0 at the optimum. A constraint's normal is its gradient in the variables.

One step calls `linearise`, `predict`, `aim`, `correct` and `advance`, in that order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from balancing.solving.interior.columns import Columns, absolute, add_gram, ones
from balancing.solving.interior.elimination import Elimination
from balancing.solving.interior.partition import ProgrammePart
from balancing.solving.interior.programme import Coefficients, Key, RowExpr, SmoothTerm, add_to, times
from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array

# Multiples of a typical curvature. The least keeps the Newton system regular, and the most enforces an equality.
LEAST_CURVATURE, MOST_CURVATURE = 1e-11, 1e11
KEPT = 0.3  # the least share of its slack and of its dual value that a row keeps in an aggressive step


class BlockIterate(NamedTuple):
    """A block's iterate. `x` is by the variables' keys, and the others are by the constraints' numbers."""

    x: Coefficients
    slacks: Coefficients
    residuals: Coefficients
    duals: Coefficients


class Response(NamedTuple):
    """How the rows answer a cost on their variables. Each pair is a value and its slope in that cost."""

    inverse_curvature: Values
    totals: list[tuple[Values, Values]]
    shared: dict[Key, tuple[Values, Values]]


@dataclass
class BlockSums:
    """What the blocks add up for the master problem, once each row's own variables are eliminated.

    B is the totals' gradient in those variables, g is the Lagrangian's gradient, and H is its Hessian.
    """

    totals: Array
    gram: Array  # [B g]ᵀ H⁻¹ [B g]
    coupling: Array  # how the totals, and last the Lagrangian, move with the shared variables
    curvature: Array  # in the shared variables
    gap: float = 0.0
    gradient_size: float = 0.0  # the size of the terms that must cancel in g
    residual: float = 0.0  # the largest of any constraint

    @property
    def unconstrained(self) -> Array:
        """The totals after a Newton step in which neither their dual variables nor the shared variables move."""
        return self.totals - self.gram[:-1, -1]


class RowBlock:
    """One part of the rows, with its iterate.

    `barrier_weight` multiplies its barrier, so that a short vector counts as much as the vector of weights.
    """

    normals: dict[int, Coefficients]  # by constraint
    ds: Coefficients  # the step in each constraint's slack
    dz: Coefficients  # the step in each constraint's dual value
    targets: Coefficients  # by positive constraint: (μ − the predicted Δs Δz) / s
    _values: Coefficients  # of the rows' own variables and the shared ones
    _second_derivatives: Coefficients  # of the terms, by constraint
    _perspectives: list[tuple[Values, Coefficients, Values]]  # each one's curvature, normal and residual

    def __init__(self, part: ProgrammePart, barrier_weight: float, columns: int):
        self.part, self.barrier_weight = part, barrier_weight
        self.gradient_column = columns  # in the sums, g comes after the totals
        self.columns = [
            ones(part.size, each.columns[0]) if each.matrix is None else Columns(each.matrix, each.columns)
            for each in part.totals
        ]
        self.positive = [number for number, constraint in part.constraints.items() if constraint.kind == "positive"]
        self.zero = [number for number, constraint in part.constraints.items() if constraint.kind == "zero"]
        every = [part.cost, *(each.expr for each in part.constraints.values()), *(each.expr for each in part.totals)]
        keys = sorted({key for row_expr in every for key in row_expr.coefficients if key >= 0}, reverse=True)
        # Eliminating a variable passes its totals on to the later variables. So the weights, which have most, go last.
        counts = {key: sum(len(each.columns) for each in part.totals if key in each.expr.coefficients) for key in keys}
        self.order = sorted(keys, key=lambda key: counts[key])
        terms = [term for row_expr in every for term in row_expr.terms]
        self.max_steps = [(term.argument, term.function.max_step) for term in terms if term.function.max_step < np.inf]
        self.steep = {term.argument.constraint for term in terms if term.function.is_steep}
        self.steep |= {term.per.constraint for term in terms if term.per}

    def start(self, x: Coefficients, shared: Array, typical_weight: float, earlier: BlockIterate | None = None) -> None:
        """Begin at x, with each slack well inside or else where it was earlier."""
        duals = dict(earlier.duals) if earlier else {}
        self.point = point = BlockIterate({key: x[key] for key in self.order}, slacks={}, residuals={}, duals=duals)
        self._begin(shared)
        for number, constraint in self.part.constraints.items():  # a constraint's arguments come before it
            _, value = self._expand(constraint.expr, 0.0)
            if constraint.kind == "positive":
                slack = earlier.slacks[number] if earlier else np.maximum(value, typical_weight)
            else:
                slack = 0.0 if constraint.kind == "zero" else value
            point.slacks[number] = slack
            point.residuals[number] = value - slack if np.any(value != slack) else 0.0

    def measure(self, typical_weight: float, sizes: Array) -> float:
        """Roughly how far the cost moves if each variable moves by a typical weight. Adds the totals' to `sizes`."""

        def moves(row_expr: RowExpr) -> Values:
            self._second_derivatives = {}
            slopes = self._expand(row_expr, 1.0)[0].values()
            slope_changes = [typical_weight * each for each in self._second_derivatives.values()]
            return typical_weight * sum((np.abs(each) for each in (*slopes, *slope_changes)), 0.0)

        for total, (matrix, numbers) in zip(self.part.totals, self.columns, strict=True):
            sizes[numbers] += Columns(absolute(matrix), numbers).totals(moves(total.expr))
        return self._sum(moves(self.part.cost))

    def centre(self, mu: float) -> None:
        """Choose the dual values so that s z = μ in every row."""
        for number in self.positive:
            self.point.duals[number] = mu * self.barrier_weight / self.point.slacks[number]
        self.point.duals.update(dict.fromkeys(self.zero, 0.0))

    def linearise(self, y: Array, shared: Array, typical_curvature: float, sums: BlockSums) -> None:
        """Factorise the Newton system at this point, and add to the sums."""
        part = self.part
        _, slacks, residuals, duals = self.point
        self._begin(shared)
        gradient = self._expand(part.cost, 1.0, with_value=False)[0]
        sums.gradient_size += sum(self._sum(np.abs(each)) for each in gradient.values())
        for number, constraint in part.constraints.items():
            self.normals[number] = constraint.expr.coefficients
            if constraint.expr.terms:
                self.normals[number], value = self._expand(constraint.expr, -duals[number])
                # A curved constraint's slack drifts from its value at each step. Reset it where that is safe.
                slacks[number] = np.where(value > 0.5 * slacks[number], value, slacks[number])
                residuals[number] = value - slacks[number]
        slopes = []
        for total, columns in zip(part.totals, self.columns, strict=True):
            slope, value = self._expand(total.expr, y[total.columns[0]])
            sums.totals[columns.numbers] += columns.totals(value)
            add_to(gradient, slope, columns.times(y))
            slopes.append(slope)

        self.typical_curvature = typical_curvature * self.barrier_weight
        self.system = system = Elimination(self.order, LEAST_CURVATURE * self.typical_curvature)
        for number, constraint in part.constraints.items():
            if constraint.kind == "positive":
                curvature = duals[number] / slacks[number]
                sums.gap += self._dot(slacks[number], duals[number])
                sums.gradient_size += self._sum(duals[number])
            else:
                curvature = (MOST_CURVATURE if constraint.kind == "zero" else LEAST_CURVATURE) * self.typical_curvature
            if number in self._second_derivatives:
                curvature = curvature + self._second_derivatives[number]
            self._add_square(gradient, curvature, self.normals[number], residuals[number])
            sums.residual = max(sums.residual, np.max(np.abs(residuals[number])))
        for number in self.zero:
            add_to(gradient, self.normals[number], -duals[number])
        for perspective in self._perspectives:
            self._add_square(gradient, *perspective)
        self._second_derivatives, self._perspectives, self._values = {}, [], {}

        # Eliminate the rows' own variables. The Schur complement goes to the master problem.
        self.inverse = {key: 1 / system.pivots.get(key, system.floor) for key in self.order}
        self.gradient = system.forward(gradient)
        self.slopes = [system.forward(slope) for slope in slopes]
        pairs = [*zip(self.columns, self.slopes, strict=True), (ones(part.size, self.gradient_column), self.gradient)]
        for key in self.order:
            present = [(columns, slope[key]) for columns, slope in pairs if key in slope]
            if present:
                add_gram(sums.gram, present, self.inverse[key])
        for columns, slope in pairs:
            for key in _shared(slope):
                sums.coupling[columns.numbers, ~key] += columns.totals(slope[key])
        for curvature, normal in system.rest:
            add_gram(sums.curvature, [(ones(part.size, ~key), value) for key, value in normal.items()], curvature)

    def predict(self, dy: Array, dv: Array) -> tuple[float, float]:
        """Try the step that aims at a gap of 0. Returns its overshoot, and Σ Δs Δz.

        The overshoot is the step's length, divided by the length at which the first s or z would reach 0.
        """
        self._find_step(dy, dv)
        self.targets, overshoot, cross = {}, 0.0, 0.0
        for number in self.positive:
            slack = self.point.slacks[number]
            ratio = self.ds[number] / slack
            overshoot = max(overshoot, -np.min(ratio), 1 + np.max(ratio))
            self.targets[number] = self.point.duals[number] * ratio * (1 + ratio)
            cross -= self._dot(self.targets[number], slack)
        return overshoot, cross

    def longest_move(self, dy: Array, dv: Array) -> float:
        """How far the step that aims at a gap of 0 would move any row's variable."""
        self._find_step(dy, dv)
        return max((float(np.max(np.abs(self.step[key]))) for key in self.order), default=0.0)

    def aim(self, mu: float, damping: float, sums: BlockSums) -> None:
        """Aim at s z = μ instead, and allow for the share `damping` of the predicted Δs Δz. Updates the sums."""
        change: Coefficients = {}
        for number in self.positive:
            centring = mu * self.barrier_weight / self.point.slacks[number]
            self.targets[number] = centring + times(self.targets[number], damping)
            add_to(change, self.normals[number], self.targets[number])
        for key, value in self.system.forward(change).items():
            if key < 0:
                sums.coupling[-1, ~key] -= self._sum(value)
                continue
            self.gradient[key] = self.gradient.get(key, 0.0) - value
            value = value * self.inverse[key]
            for columns, slope in zip(self.columns, self.slopes, strict=True):
                if key in slope:
                    sums.gram[columns.numbers, -1] -= columns.totals(times(slope[key], value))

    def correct(self, dy: Array, dv: Array, is_aggressive: bool) -> float:
        """Find the step to take. Returns its overshoot in the worst row, or if aggressive in a typical row."""
        self._find_step(dy, dv)
        _, slacks, _, duals = self.point
        self.dz = {number: -MOST_CURVATURE * self.typical_curvature * self.ds[number] for number in self.zero}
        overshoot = 0.0
        for argument, max_step in self.max_steps:
            overshoot = max(overshoot, np.max(np.abs(self.ds[argument.constraint] * argument.factor)) / max_step)
        for number in self.positive:
            ratio = self.ds[number] / slacks[number]
            self.dz[number] = dz = self.targets[number] - duals[number] * (1 + ratio)
            if is_aggressive:
                falls = np.minimum(np.minimum(ratio, dz / duals[number]), 0)
                overshoot = max(overshoot, np.sqrt(self._dot(falls, falls) / self.part.size))
            else:
                overshoot = max(overshoot, -np.min(ratio), -np.min(dz / duals[number]))
        return overshoot

    def advance(self, length: float, is_aggressive: bool) -> None:
        """Take this share of the step. After an aggressive step, put back each row that has come too near its bound."""
        old = self.point
        x = {key: value + length * self.step[key] for key, value in old.x.items()}
        duals = {number: dual + length * self.dz[number] for number, dual in old.duals.items()}
        self.point = new = BlockIterate(x, slacks={}, residuals={}, duals=duals)
        for number, move in self.ds.items():
            slack, residual = old.slacks[number], old.residuals[number]
            if number in self.zero:
                new.slacks[number], new.residuals[number] = 0.0, residual + length * (move - residual)
            else:
                new.slacks[number], new.residuals[number] = slack + length * move, (1 - length) * residual
        if is_aggressive:
            for number in self.positive:
                kept = np.maximum(new.slacks[number], KEPT * old.slacks[number])
                new.residuals[number] = new.residuals[number] + (new.slacks[number] - kept)
                new.slacks[number] = kept
                new.duals[number] = np.maximum(new.duals[number], KEPT * old.duals[number])
        del self.step, self.ds, self.dz, self.targets, self.system, self.gradient, self.slopes, self.inverse

    def differentiate(self, cost: Coefficients, y: Array, shared: Array) -> Response:
        """How the rows answer a small `cost` on their variables. Call it after `linearise`, in place of a step.

        A shared variable's value is the Lagrangian's slope in that variable.
        """
        normals, forward = self.normals, self.system.forward(cost)
        self._begin(shared)
        self.normals = normals

        def cost_slope(slope: Coefficients) -> Values:
            keys = (key for key in self.order if key in slope and key in forward)
            return sum((slope[key] * forward[key] * self.inverse[key] for key in keys), 0.0)

        gradient, _ = self._expand(self.part.cost, 1.0, with_value=False)
        totals = []
        for total, columns, eliminated in zip(self.part.totals, self.columns, self.slopes, strict=True):
            slope, value = self._expand(total.expr, 0.0)
            add_to(gradient, {key: slope[key] for key in _shared(slope)}, columns.times(y))
            totals.append((value, cost_slope(eliminated)))
        for number, dual in self.point.duals.items():
            add_to(gradient, normals[number], -dual)
        by_shared = {key: (gradient[key], forward.get(key, 0.0)) for key in _shared(gradient)}
        return Response(cost_slope(forward), totals, by_shared)

    def _begin(self, shared: Array) -> None:
        """Prepare to evaluate expressions at the present point, with these values of the shared variables."""
        self._values = {**self.point.x, **{~number: value for number, value in enumerate(shared)}}
        self._second_derivatives, self._perspectives, self.normals = {}, [], {}

    def _find_step(self, dy: Array, dv: Array) -> None:
        """Find the step in each variable and slack, from those in the totals' duals and the shared variables."""
        gradient = dict(self.gradient)
        for columns, slope in zip(self.columns, self.slopes, strict=True):
            add_to(gradient, {key: value for key, value in slope.items() if key >= 0}, columns.times(dy))
        step: Coefficients = {key: -gradient.get(key, 0.0) * self.inverse[key] for key in self.order}
        self.step = self.system.back({**step, **{~number: value for number, value in enumerate(dv)}})
        self.ds = {n: _affine(normal, self.step, self.point.residuals[n]) for n, normal in self.normals.items()}

    def _add_square(self, gradient: Coefficients, curvature: Values, normal: Coefficients, residual: Values) -> None:
        """Add  curvature × (normal · step + residual)² / 2  to the Newton system."""
        self.system.add(curvature, normal)
        if not _is_zero(residual):
            add_to(gradient, normal, curvature * residual)

    def _expand(self, row_expr: RowExpr, multiplier: Values, with_value: bool = True) -> tuple[Coefficients, Values]:
        """An expression's gradient and value. Its curvature, times the multiplier, is kept for the Newton system."""
        gradient = dict(row_expr.coefficients)
        value = _affine(row_expr.coefficients, self._values, row_expr.constant) if with_value else 0.0
        for term in row_expr.terms:
            f, slopes = self._term(term, times(term.weight, multiplier))
            for number, slope in slopes:
                add_to(gradient, self.part.constraints[number].expr.coefficients, slope)
            if with_value:
                value = value + term.weight * f + sum(slope * self.point.residuals[n] for n, slope in slopes)
        return gradient, value

    def _term(self, term: SmoothTerm, weight: Values) -> tuple[Values, list[tuple[int, Values]]]:
        """A term's value without its weight, and its weighted slope in each constraint's slack.

        Its second derivative, times `weight`, is kept for the Newton system.
        """
        number, factor = term.argument
        argument = times(factor, self.point.slacks[number])
        if term.per is None:
            f, slope, second_derivative = term.function.at(argument)
            add_to(self._second_derivatives, {number: second_derivative}, weight * factor * factor)
            return f, [(number, term.weight * factor * slope)]
        # A perspective's Hessian has rank one:  f″ / per × normal normalᵀ.
        per = term.per.factor * self.point.slacks[term.per.constraint]
        ratio = argument / per
        f, slope, second_derivative = term.function.at(ratio)
        normal: Coefficients = {}
        residual: Values = 0.0
        for each, share in ((number, factor), (term.per.constraint, -ratio * term.per.factor)):
            add_to(normal, self.part.constraints[each].expr.coefficients, share)
            residual = residual + share * self.point.residuals[each]
        self._perspectives.append((weight * second_derivative / per, normal, residual))
        slope_in_per = term.weight * term.per.factor * (f - ratio * slope)
        return per * f, [(number, term.weight * factor * slope), (term.per.constraint, slope_in_per)]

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
