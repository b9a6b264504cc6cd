"""Restate inequalities and objectives in the form that solvers need, and turn the dual values back.

An infinite bound is left out. |x| ≤ 0 becomes an equality: as two bounds it would have no interior, and no unique dual
value. Any other |x| ≤ t becomes two bounds, since CVXPY's auxiliary variable for |x| makes first-order solvers crawl.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Inequality
from scipy import sparse

from balancing.solving.sizes import Perturbation
from balancing.solving.tracing import has_product, is_fixed
from balancing.support.arrays import Array

BOUND, EQUALITY, ABSENT = range(3)


class Restated:
    """One constraint, restated as `parts`.

    Each part is a pair of signs and a constraint. The signs are ±1 at the original's entries that the part covers, and
    0 at the others. They are None if the constraint stays as it was written.
    """

    def __init__(self, constraint: cp.Constraint):
        self._kinds = kinds = _kinds(constraint)
        self.parts: list[tuple[Any, cp.Constraint]] = [(None, constraint)]
        if kinds is None:
            return
        left, right = constraint.args
        bound, equal = kinds == BOUND, kinds == EQUALITY
        inner = left.args[0] if _is_absolute(left) else left
        self.parts = []
        if bound.any():
            self.parts.append((1 * bound, _entries(inner, bound) <= _entries(right, bound)))
        if bound.any() and inner is not left:
            self.parts.append((-1 * bound, -_entries(inner, bound) <= _entries(right, bound)))
        if equal.any():
            self.parts.append((1 * equal, _entries(inner, equal) == 0))

    def suits(self, constraint: cp.Constraint) -> bool:
        """Whether the same constraint, with other parameter values, is stated in the same way."""
        return bool(np.array_equal(np.asarray(self._kinds), np.asarray(_kinds(constraint))))

    def dual(self, duals: Mapping[int, Any]) -> Any:
        """The constraint's dual value from those of its parts, by id; None if the solver gives none."""
        if any(part.id not in duals for _, part in self.parts):
            return None
        if self._kinds is None:
            return duals[self.parts[0][1].id]
        net = np.zeros(self._kinds.shape)
        for signs, part in self.parts:
            net[signs != 0] += signs[signs != 0] * duals[part.id]
        return np.abs(net)[()]


def rescaled(expr: cp.Expression, perturbation: Perturbation, solver: str) -> cp.Expression:
    """The same expression, with a very small or large scale moved out of each power and norm: ‖w/n‖² is ‖w‖²/n².

    CVXPY gives the argument or the result an auxiliary variable, which a solver cannot tell from 0 if it is tiny.
    """
    if is_fixed(expr) or not expr.args:
        return expr
    args = [rescaled(arg, perturbation, solver) for arg in expr.args]
    degree = _degree(expr)
    if degree:
        size = perturbation.change(expr.args[0]).mean()
        far = 1e5 if has_product(args[0]) else 100  # a weighted mean moves little because its terms cancel
        if solver == "ECOS":  # it takes a square as a cone that holds 1 ± the square, which must then be near 1
            size, far = size * np.sqrt(args[0].size if type(expr) is cp.quad_over_lin else 1), 1
        if 0 < size < 1 / far or far < size < np.inf:
            return size**degree * expr.copy([args[0] / size, *args[1:]])
    return expr if all(new is old for new, old in zip(args, expr.args, strict=True)) else expr.copy(args)


def _degree(atom: cp.Expression) -> float | None:
    """The d for which atom(c x) = cᵈ atom(x), for the atoms that have one."""
    if isinstance(atom, Power):
        return float(atom.p_used)
    if isinstance(atom, Pnorm | cp.norm1 | cp.norm_inf | cp.abs | cp.max):
        return 1
    return 2 if type(atom) is cp.quad_over_lin else None


def _kinds(constraint: cp.Constraint) -> Array | None:
    """BOUND, EQUALITY or ABSENT for each entry of an inequality. None if the constraint stays as it was written."""
    if type(constraint) is not Inequality:
        return None
    left, right = constraint.args
    if bool(left.variables()) == bool(right.variables()):
        return None
    limit = -left.value if right.variables() else right.value
    limit = limit.toarray() if sparse.issparse(limit) else limit
    kinds = np.where(np.isposinf(limit), ABSENT, np.where((limit == 0) & _is_absolute(left), EQUALITY, BOUND))
    return np.broadcast_to(kinds, constraint.shape) if kinds.any() or _is_absolute(left) else None


def _is_absolute(side: cp.Expression) -> bool:
    return type(side) is cp.abs and bool(side.variables()) and side.args[0].is_affine() and side.args[0].is_real()


def _entries(side: cp.Expression, chosen: Array) -> cp.Expression:
    """Some entries of one side of a constraint, which may be broadcast to the other."""
    indices = np.broadcast_to(np.arange(side.size).reshape(side.shape, order="F"), chosen.shape)
    return cp.vec(side, order="F")[indices[chosen]]
