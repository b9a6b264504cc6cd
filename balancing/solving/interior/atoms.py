"""Translate CVXPY's elementwise atoms into expressions on the rows.

A smooth atom, such as exp, becomes a `SmoothTerm`. An atom with a kink, such as abs or maximum, becomes an epigraph
variable, which must lie above each of the atom's linear pieces. The problem is convex, so at the optimum nothing is
gained by leaving that variable above the largest piece.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from balancing.solving.convexity import needs_positive
from balancing.solving.interior.programme import Programme, RowExpr, RowIndex, SmoothTerm, common_index
from balancing.solving.interior.smooth import EXP, LOGISTIC, NEGLOG, SQUARE, XEXP, XLOGX, Smooth, power
from balancing.solving.structured.structure import Unrecognised

# atom: (its function, the sign of that function in it)
SMOOTH: dict[type, tuple[Smooth, float]] = {
    cp.entr: (XLOGX, -1.0),
    cp.log: (NEGLOG, -1.0),
    cp.exp: (EXP, 1.0),
    cp.xexp: (XEXP, 1.0),
    cp.logistic: (LOGISTIC, 1.0),
}


class AtomTranslator:
    """Adds to a programme the variables and the constraints that the atoms on one set of rows need."""

    def __init__(self, programme: Programme, index: RowIndex):
        self.programme, self.index = programme, index

    def apply(self, atom: cp.Expression, args: list[RowExpr]) -> RowExpr:
        """The atom as an expression on the rows. `args` are its arguments, which are translated already."""
        if isinstance(atom, Power) and atom.p_used == 0:
            return RowExpr(self.index, constant=1.0)
        kind = type(atom)
        x = self.affine(args[0], atom.args[0])
        if kind in SMOOTH:
            function, sign = SMOOTH[kind]
            return self.term(function, x) * sign
        if kind is cp.log1p:
            return self.term(NEGLOG, x + RowExpr(constant=1.0)) * -1.0
        if isinstance(atom, Power):
            p = float(atom.p_used)
            return x if p == 1 else self.term(power(p, needs_positive(atom)), x) * _sign(atom)
        if kind is cp.abs:
            return self.absolute(x)
        if kind is cp.huber:  # the least of inner² + 2M|x − inner|
            inner = self.programme.variable(self.index, start=0) * x.unit()
            return self.term(SQUARE, inner) + self.absolute(x - inner) * (2 * float(atom.M.value))
        others = [self.affine(row_expr, arg) for row_expr, arg in zip(args[1:], atom.args[1:], strict=True)]
        if kind in (cp.maximum, cp.minimum):
            return self.above(*(each * _sign(atom) for each in (x, *others))) * _sign(atom)
        if kind is cp.rel_entr:
            return self._divergence(x, *others)
        if kind is cp.kl_div:
            return self._divergence(x, *others) - x + others[0]
        raise Unrecognised("is not an atom that it knows on the rows")

    def affine(self, row_expr: RowExpr, expr: cp.Expression) -> RowExpr:
        """An affine argument for a function: `row_expr` itself, or a new variable that bounds it if it is curved."""
        if not row_expr.terms:
            return row_expr
        epigraph = self.programme.variable(self.index)
        self.programme.add_constraint((epigraph - row_expr) * _sign(expr), "positive")
        return epigraph

    def term(self, function: Smooth, x: RowExpr, per: RowExpr | None = None) -> RowExpr:
        """function(x), or with `per` the perspective  per × function(x / per)."""
        argument = self.programme.add_constraint(self._indexed(x), "positive" if function.needs_positive else "free")
        divisor = None if per is None else self.programme.add_constraint(self._indexed(per), "positive")
        return RowExpr(self.index, terms=(SmoothTerm(1.0, function, argument, divisor),))

    def absolute(self, x: RowExpr) -> RowExpr:
        return self.above(x, x * -1.0)

    def above(self, *pieces: RowExpr) -> RowExpr:
        """The largest of some pieces, as a new variable that lies above each."""
        unit = next((each.unit() for each in pieces if each.coefficients), 1.0)
        top = self.programme.variable(self.index) * unit
        for piece in pieces:
            self.programme.add_constraint(top - piece, "positive")
        return top

    def _divergence(self, x: RowExpr, y: RowExpr) -> RowExpr:
        """x log(x / y)"""
        if x.coefficients and y.coefficients:
            return self.term(XLOGX, x, per=y)
        base = (y if x.coefficients else x).constant
        if not np.all(np.greater(base, 0)):
            raise Unrecognised("has a base weight that is not positive")
        if x.coefficients:
            return self.term(XLOGX, x * (1 / base)) * base
        return self.term(NEGLOG, y * (1 / base)) * base

    def _indexed(self, row_expr: RowExpr) -> RowExpr:
        return replace(row_expr, index=common_index(row_expr, RowExpr(self.index)))


def _sign(expr: cp.Expression) -> float:
    """1 for a convex expression, and −1 for a concave one."""
    return 1.0 if expr.is_convex() else -1.0
