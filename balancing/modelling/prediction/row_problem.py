"""One row's own problem, gathered from a Lagrangian:  minimise  cost(x) + price × x  within bounds."""

from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Equality

from balancing.data.row_functions import Root, RowValue, Unknown, Where, sum_of
from balancing.modelling.prediction.atoms import calculus_of
from balancing.modelling.prediction.constants import Recogniser
from balancing.modelling.prediction.lagrangian import is_by_row
from balancing.solving.structured.bands import rows_of
from balancing.solving.structured.reader import entries_of, forms_of, inner_parts
from balancing.solving.structured.structure import Entries, Forms, Unrecognised, Values, as_vector, pick
from balancing.solving.structured.syntax import as_scaling, as_values
from balancing.solving.tracing import is_fixed, linearised
from balancing.support.arrays import Array, padded
from balancing.support.internals import evaluated, own_domain

MIXED = "a row's cost or bound depends on the weights of other rows"


def picked(expr: cp.Expression, x: cp.Variable) -> tuple[Entries, slice | Array]:
    """An affine expression as single entries of x, and which of its own entries those are. The others are fixed."""
    with suppress(Unrecognised):
        return entries_of(expr, x.size), slice(None)
    if expr.is_affine():
        slopes, offset = linearised(expr, [x])
        slopes.eliminate_zeros()
        moving = np.flatnonzero(np.diff(slopes.indptr))
        if 0 < len(moving) == slopes.nnz == len(np.unique(slopes.indices)):
            return Entries(slopes.data, offset[moving], slopes.indices), moving
    raise Unrecognised(MIXED)


class CostTerm(NamedTuple):
    """multiplier × atom. `places` are the atom's entries that belong to the arm's rows, in their order."""

    atom: cp.Expression
    multiplier: RowValue
    places: slice | Array


class RowProblem:
    """The problem of a row of one arm, whose rows have the entries `span` of the variable x."""

    def __init__(self, x: cp.Variable, span: slice | Array, known: Recogniser):
        self.x, self.span, self.known = x, span, known
        self.costs: list[CostTerm] = []
        self.prices: list[RowValue] = []
        self.unknown = Unknown()
        self.own_price: RowValue | None = None  # what the row's own x adds to its price, if that counts
        self.lower: list[RowValue] = []
        self.upper: list[RowValue] = []

    def solution(self) -> RowValue:
        """The x at which the cost's slope offsets the price, or else the bound that it runs into."""
        if not self.costs:
            raise Unrecognised("its objective is flat in each weight, so the dual variables do not determine them")
        price, ((atom, multiplier, places), *others) = sum_of(self.prices), self.costs
        (u, *rest), inverse = atom.args, calculus_of(atom).inverse
        if inverse and not others and self.own_price is None and u.is_affine() and all(map(is_fixed, rest)):
            scale, offset = self._affine(u, places)
            best = inverse(price * (-1 / (multiplier * scale)), *(self._constant(each, places) for each in rest))
            return self.clipped(sum_of([best, -offset]) / scale)
        slopes = [each.multiplier * self.at(self.unknown, each.atom, each.places)[1] for each in self.costs]
        slope = sum_of([*slopes, self.own_price or 0.0])
        return Root(slope, -price, reduce(np.maximum, self.lower, -np.inf), reduce(np.minimum, self.upper, np.inf))

    def clipped(self, value: RowValue) -> RowValue:
        value = reduce(np.maximum, self.lower, value)
        return reduce(np.minimum, self.upper, value)

    def add_forms(self, forms: Forms, y: Values) -> None:
        matrix, multiplier = rows_of(forms.matrix, self.span)
        self.prices.append(self.known.price(matrix, as_vector(y * forms.scale * multiplier, matrix.shape[1])))

    def add(self, expr: cp.Expression, multiplier: Values) -> None:
        """Add  Σ multiplier × expr  to the Lagrangian."""
        if is_fixed(expr) or not np.any(multiplier):
            return
        if expr.is_affine() and is_by_row(expr):
            entries, moving = picked(expr, self.x)
            by_row = as_vector(pick(multiplier, moving) * entries.scale, self.x[entries.rows].size)
            whole = by_row if isinstance(entries.rows, slice) else padded(by_row, entries.rows, self.x.size)
            return self.add_forms(Forms(1.0, 0.0, whole[:, None]), 1.0)
        with suppress(Unrecognised):
            return self.add_forms(forms_of(expr, self.x.size), multiplier)
        for inner, own in inner_parts(expr, multiplier) or self._add_atom(expr, multiplier):
            self.add(inner, own)

    def _add_atom(self, atom: cp.Expression, multiplier: Values) -> list[tuple[cp.Expression, Values]]:
        """Add an elementwise atom. For any other, return the elementwise ones that have the same slopes."""
        kind, u = type(atom), atom.args[0]
        if isinstance(atom, Power) and atom.p_used == 2 and isinstance(u, Pnorm) and u.p == 2:
            return [(cp.sum_squares(u.args[0]), multiplier)]
        if atom.is_affine():  # a selection from some totals, or a stack of them
            slopes, _ = linearised(atom, [self.x])
            return [(self.x, as_vector(multiplier, atom.size) @ slopes)]
        if not all(map(is_by_row, atom.args)):  # a function of totals, which have their dual variables
            return []
        if isinstance(atom, Elementwise):
            self._add_cost(atom, multiplier)
            return []
        multiplier = float(np.sum(multiplier))
        if kind is cp.quad_over_lin and atom.size == 1:
            return [(cp.square(u), multiplier / as_values(atom.args[1], ()))]
        if kind is cp.norm1 and atom.size == 1:
            return [(cp.abs(u), multiplier)]
        if isinstance(atom, Pnorm) and atom.size == 1 and (p := float(atom.p)) > 1:
            powers = cp.square(u) if p == 2 else cp.power(cp.abs(u), p)
            return [(powers, multiplier / (p * evaluated(atom) ** (p - 1)))]
        if kind is cp.log_sum_exp and atom.size == 1:
            return [(cp.exp(u - evaluated(atom)), multiplier)]
        if kind in (cp.max, cp.min, cp.norm_inf) and atom.size == 1:  # its solved value bounds every row
            u, end = cp.abs(u) if kind is cp.norm_inf else u, evaluated(atom)
            self.bound(end <= u if kind is cp.min else u <= end)
            return []
        raise Unrecognised(f"it applies {kind.__name__} to the weights")

    def _add_cost(self, atom: cp.Expression, multiplier: Values) -> None:
        inner = atom
        while not inner.is_affine():
            inner = next(arg for arg in inner.args if not is_fixed(arg))
        places = self._places(picked(inner, self.x)[0])
        if not isinstance(places, slice) and (places < 0).any():
            if (places >= 0).any():
                raise Unrecognised("its objective treats some rows apart, by their position")
            return
        self.costs.append(CostTerm(atom, self.known.vector(pick(multiplier, places)), places))
        for constraint in own_domain(atom):
            if constraint.expr.is_affine():
                self.bound(constraint)

    def bound(self, constraint: cp.Constraint) -> None:
        """Add a constraint that holds row by row."""
        if not constraint.variables():
            return
        left, right = constraint.args
        if type(left) is cp.abs:
            sides = [left.args[0] - right, -left.args[0] - right]
        else:
            sides = [left - right, right - left] if isinstance(constraint, Equality) else [left - right]
        for side in sides:
            if not side.is_affine():
                raise Unrecognised("a bound on each weight is not linear")
            entries, _ = picked(side, self.x)
            self._add_bound(entries, self._places(entries))

    def _add_bound(self, entries: Entries, places: slice | Array) -> None:
        """scale × x + offset ≤ 0. A row that it does not cover, or for which it is infinite, stays free."""
        scale, end = pick(entries.scale, places), pick(-entries.offset / entries.scale, places)
        is_bound = np.isfinite(end) if isinstance(places, slice) else np.isfinite(end) & (places >= 0)
        if not np.any(is_bound):
            return
        if np.min(scale) < 0 < np.max(scale):
            raise Unrecognised("a constraint bounds some weights from above and others from below")
        side, free = (self.upper, np.inf) if np.max(scale) > 0 else (self.lower, -np.inf)
        if np.all(is_bound):
            side.append(self.known.vector(end))
        else:
            value = self.known.among(is_bound).vector(pick(end, is_bound))
            side.append(Where(self.known.vector(is_bound - 0.5), value, free))

    def _places(self, entries: Entries) -> slice | Array:
        """Where each of the arm's rows stands among some entries of x, or −1 if it is not among them."""
        if isinstance(entries.rows, slice):
            return self.span
        return (padded(1.0 + np.arange(len(entries.rows)), entries.rows, self.x.size)[self.span] - 1).astype(int)

    def _constant(self, expr: cp.Expression, places: slice | Array) -> RowValue:
        return self.known.vector(pick(as_values(expr, expr.shape), places))

    def _affine(self, expr: cp.Expression, places: slice | Array) -> tuple[RowValue, RowValue]:
        entries, _ = picked(expr, self.x)
        own: Any = self._places(entries)
        if not np.all(own == places):
            raise Unrecognised(MIXED)
        return self.known.vector(pick(entries.scale, places)), self.known.vector(pick(entries.offset, places))

    def at(self, x: RowValue, expr: cp.Expression, places: slice | Array) -> tuple[RowValue, RowValue]:
        """An expression's value in a row, and its slope in that row's x."""
        if is_fixed(expr):
            return self._constant(expr, places), 0.0
        if expr.is_affine():
            scale, offset = self._affine(expr, places)
            return sum_of([scale * x, offset]), scale
        if scaling := as_scaling(expr):
            factor = self.known.vector(pick(scaling[1], places))
            value, slope = self.at(x, scaling[0], places)
            return factor * value, factor * slope
        values, slopes = zip(*(self.at(x, arg, places) for arg in expr.args), strict=True)
        if type(expr) is AddExpression:
            return sum_of(values), sum_of(slopes)
        calculus = calculus_of(expr)
        chain = zip(expr.args, calculus.slopes(*values), slopes, strict=True)
        return calculus.value(*values), sum_of(outer * inner for arg, outer, inner in chain if not is_fixed(arg))
