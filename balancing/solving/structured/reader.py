"""Read a structure off a problem's expression tree.

Every case that is not listed here raises `Unrecognised`: the reader never guesses. Matrices are
flattened in column order, as CVXPY does.
"""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.wraps import psd_wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Equality, Inequality
from scipy import sparse

from balancing.solving.structured.bands import Band, Banded
from balancing.solving.structured.quadratic import LEAST_RIDGE, Quadratic, factor, factor_with_ridge
from balancing.solving.structured.structure import (
    Affine,
    Entries,
    Forms,
    Function,
    Limit,
    ObjectiveTerm,
    SoftmaxTerm,
    Structure,
    Unrecognised,
    Values,
    as_vector,
    pick,
)
from balancing.solving.structured.syntax import (
    LEAST_SPARSE,
    MOST_CELLS,
    as_array,
    as_matrix,
    as_product,
    as_scaling,
    as_values,
)
from balancing.solving.tracing import direction_of, is_fixed
from balancing.support.arrays import Array, as_slice, is_frozen, padded
from balancing.support.coded import Coded
from balancing.support.memory import remembered

ALL = slice(None)
LEAST_BANDED = 200_000  # cells, below which a matrix in one arm's weights is faster padded with zeros

# atom: (its function, the sign that makes it convex)
ATOMS: dict[type, tuple[Function, int]] = {
    cp.entr: ("xlogx", -1),
    cp.log: ("neglog", -1),
    cp.exp: ("exp", 1),
    cp.logistic: ("logistic", 1),
    cp.abs: ("abs", 1),
}


@dataclass(frozen=True)
class _Unfactored(ObjectiveTerm):
    """A quad_form of the argument. How its matrix is factored depends on the other terms."""

    matrix: cp.Expression


class Limits:
    """Reads each linear constraint once, for the solver, the check and the report of one solve.

    CVXPY's dual value of `abs(x) <= t` does not say which side binds. After a solve by the dual method, `signed` has
    that value with its sign, by the constraint's id.
    """

    def __init__(self, read: dict[int, Limit] | None = None):
        self._read = read or {}
        self.signed: dict[int, Array] = {}

    def renewed(self, constraints: list[cp.Constraint]) -> "Limits":
        """The `Limits` for the next solve, which keep what was read of the constraints that have no parameter."""
        fixed = (id(each) for each in constraints if id(each) in self._read and not each.parameters())
        return Limits({name: self._read[name] for name in fixed})

    def of(self, constraint: cp.Constraint, size: int | None = None) -> Limit:
        """A linear constraint in one variable, whose `size` may be known already."""
        if id(constraint) not in self._read:
            self._read[id(constraint)] = _limit(constraint, size or _blank(constraint.variables()).size)
        return self._read[id(constraint)]


def read(problem: cp.Problem, limits: Limits | None = None) -> Structure:
    """The structure of a problem in one variable."""
    limits = limits or Limits()
    structure = _blank(problem.variables())
    _add(structure, problem.objective.expr, direction_of(problem.objective))
    structure.limits = [limits.of(constraint, structure.size) for constraint in problem.constraints]
    _factor_quadratics(structure)
    return structure


def entries_of(expr: cp.Expression, size: int) -> Entries:
    """An expression that only picks and scales entries of a problem's one variable."""
    found = _affine(expr, size)
    if not isinstance(found, Entries):
        raise Unrecognised("a weight reads several entries of the variable")
    return found


def forms_of(expr: cp.Expression, size: int) -> Forms:
    """An expression that sums entries of a problem's one variable."""
    found = _affine(expr, size)
    if not isinstance(found, Forms):
        raise Unrecognised("it sums nothing")
    return found


def _blank(variables: list[cp.Variable]) -> Structure:
    """A structure with nothing in it yet, if the variables are one that we can handle."""
    if len(variables) != 1:
        raise Unrecognised("it has more than one variable")
    (variable,) = variables
    attributes = {name for name, value in variable.attributes.items() if value is not None and value is not False}
    if attributes - {"nonneg"}:
        raise Unrecognised(f"its variable is declared {', '.join(sorted(attributes))}")
    return Structure(variable.size, nonneg=bool(attributes))


def _addends(expr: cp.Expression) -> list[cp.Expression]:
    if any(arg.size != expr.size for arg in expr.args if not is_fixed(arg)):
        raise Unrecognised("it broadcasts the variable")
    return list(expr.args)


def _affine(expr: cp.Expression, size: int) -> Affine:
    """An affine expression of a variable that has `size` entries."""
    if isinstance(expr, cp.Variable):
        return Entries(1.0, 0.0, ALL)
    if scaling := as_scaling(expr):
        return _affine(scaling[0], size).times(scaling[1])
    if product := as_product(expr):
        return _multiply(_affine(product[0], size), product[1], size)
    if type(expr) is AddExpression:
        first, *others = (_affine(arg, size) for arg in _addends(expr) if not is_fixed(arg))
        for other in others:
            first = _sum(first, other)
        return first.plus(sum(as_values(arg, expr.shape) for arg in expr.args if is_fixed(arg)))
    if type(expr) in (index, special_index):
        (inner,) = expr.args
        chosen = expr.numeric([np.arange(inner.size).reshape(inner.shape, order="F")])
        return _select(_affine(inner, size), np.ravel(chosen, order="F"))
    if type(expr) is Promote:
        return _select(_affine(expr.args[0], size), np.zeros(expr.size, dtype=int))
    if type(expr) is Hstack and expr.ndim == 1:
        return _stack(expr.args, size)
    raise Unrecognised(f"it uses {type(expr).__name__}")


def _stack(parts: list[cp.Expression], size: int) -> Affine:
    """Entries of the variable end to end, as when the weights of several arms are joined. Or else means."""
    found = [None if is_fixed(part) else _affine(part, size) for part in parts]
    forms = [each for each in found if isinstance(each, Forms) and type(each.matrix) is np.ndarray]
    if len(forms) == len(parts):
        constants = np.concatenate([np.full(each.matrix.shape[1], each.offset) for each in forms])
        return Forms(1.0, constants, np.hstack([each.matrix * each.scale for each in forms]))
    scales, offsets, rows = [], [], []
    for part, entries in zip(parts, found, strict=True):
        if not isinstance(entries, Entries):
            raise Unrecognised("it stacks something other than entries of the variable")
        scales.append(np.full(part.size, entries.scale))
        offsets.append(np.full(part.size, entries.offset))
        rows.append(np.arange(size)[entries.rows])
    scale, offset = (each if np.ptp(each) else float(each[0]) for each in map(np.concatenate, (scales, offsets)))
    chosen = np.concatenate(rows)
    if np.array_equal(chosen, np.arange(size)):
        return Entries(scale, offset, ALL)
    return _select(Entries(1.0, 0.0, ALL), chosen).times(scale).plus(offset)


def _multiply(inner: Affine, matrix: Any, size: int) -> Forms:
    """inner @ matrix"""
    offset = as_vector(inner.offset, len(matrix)) @ matrix if np.any(inner.offset) else 0.0
    if isinstance(inner, Entries) and isinstance(inner.rows, slice) and np.ndim(inner.scale) == 0:
        return Forms(inner.scale, offset, matrix)  # the usual case, which copies nothing
    if isinstance(inner, Entries) and hasattr(matrix, "placed"):  # it stays as it is stored
        if isinstance(inner.rows, slice):
            return Forms(1.0, offset, matrix * np.reshape(inner.scale, (-1, 1)))
        return Forms(1.0, offset, matrix.placed(inner.rows, size, inner.scale))
    is_worth_sharing = is_frozen(matrix) and size * matrix.shape[1] >= LEAST_BANDED and np.ndim(inner.scale) == 0
    if is_worth_sharing and isinstance(inner, Entries) and isinstance(inner.span, slice):
        return Forms(1.0, offset, Banded(size, [Band(inner.span, matrix, float(inner.scale))]))
    if size * matrix.shape[1] > MOST_CELLS:
        raise Unrecognised("a product of its matrices is too large")
    scaled = np.asarray(matrix) * np.reshape(inner.scale, (-1, 1))
    if isinstance(inner, Forms):
        return Forms(1.0, offset, inner.matrix @ scaled)
    return Forms(1.0, offset, scaled if isinstance(inner.rows, slice) else padded(scaled, inner.rows, size))


def _sum(left: Affine, right: Affine) -> Affine:
    offset = left.offset + right.offset
    if isinstance(left, Forms) and isinstance(right, Forms):
        return Forms(1.0, offset, left.matrix * left.scale + right.matrix * right.scale)
    if isinstance(left, Entries) and isinstance(right, Entries) and left.rows is right.rows:
        return Entries(left.scale + right.scale, offset, left.rows)
    raise Unrecognised("it adds different entries of the variable")


def _select(inner: Affine, chosen: Array) -> Affine:
    scale, offset = pick(inner.scale, chosen), pick(inner.offset, chosen)
    if isinstance(inner, Forms):
        return Forms(scale, offset, inner.matrix[:, chosen])
    if not isinstance(as_slice(chosen), slice) and len(np.unique(chosen)) < len(chosen):
        raise Unrecognised("it repeats entries of the variable")
    return Entries(scale, offset, chosen if isinstance(inner.rows, slice) else inner.rows[chosen])


def inner_parts(expr: cp.Expression, weight: Values) -> list[tuple[cp.Expression, Values]] | None:
    """Σ weight × expr as such sums over its arguments, each with its own weight. None unless it is linear in them."""
    if type(expr) is AddExpression:
        return [(arg, weight) for arg in _addends(expr)]
    if scaling := as_scaling(expr):
        return [(scaling[0], weight * scaling[1])]
    if type(expr) is Sum and expr.size == 1:
        return [(expr.args[0], float(np.sum(weight)))]
    if product := as_product(expr):
        return [(product[0], product[1] @ as_vector(weight, expr.size))]
    return None


def _add(structure: Structure, expr: cp.Expression, weight: Values) -> None:
    """Add Σ weight × expr to the objective. Constants do not move the solution, and are left out."""
    if is_fixed(expr):
        return
    if isinstance(expr, cp.Variable) or type(expr) in (index, special_index, Hstack):
        structure.linear = structure.linear + structure.gradient(_affine(expr, structure.size), weight)
    elif parts := inner_parts(expr, weight):
        for inner, own in parts:
            _add(structure, inner, own)
    elif type(expr) in (cp.rel_entr, cp.kl_div):
        _add_divergence(structure, expr, weight)
    else:
        _add_atom(structure, expr, weight)


def _add_term(structure: Structure, function: Function, weight: Values, argument: cp.Expression) -> None:
    if not np.all(np.greater_equal(weight, 0)):
        raise Unrecognised("it is not convex")
    weight = float(np.sum(weight)) if np.size(weight) == 1 else weight
    structure.terms.append(ObjectiveTerm(function, weight, _affine(argument, structure.size)))


def _add_atom(structure: Structure, expr: cp.Expression, weight: Values) -> None:
    kind, inner = type(expr), expr.args[0]
    if kind in ATOMS:
        _add_term(structure, ATOMS[kind][0], ATOMS[kind][1] * weight, inner)
    elif kind is cp.norm1 and expr.size == 1:
        _add_term(structure, "abs", weight, inner)
    elif kind is cp.quad_over_lin and expr.size == 1 and is_fixed(expr.args[1]) and expr.args[1].is_nonneg():
        _add_term(structure, "square", np.divide(weight, as_values(expr.args[1], ())), inner)
    elif isinstance(expr, Power) and expr.p.value == 2:
        squared_norm = isinstance(inner, Pnorm) and inner.p == 2 and inner.size == 1
        _add_term(structure, "square", weight, inner.args[0] if squared_norm else inner)
    elif kind is QuadForm and is_fixed(expr.args[1]) and np.all(np.greater(weight, 0)):
        argument = _affine(inner, structure.size)
        structure.terms.append(_Unfactored("square", float(np.sum(weight)), argument, expr.args[1]))
    elif kind is cp.log_sum_exp and expr.axis == 1 and type(inner) is MulExpression:
        matrix, variable = inner.args
        if not (is_fixed(matrix) and isinstance(variable, cp.Variable) and np.all(np.greater_equal(weight, 0))):
            raise Unrecognised("its log_sum_exp is not a multinomial loss")
        structure.softmax.append(SoftmaxTerm(weight, as_matrix(matrix)))
    else:
        raise Unrecognised(f"it uses {kind.__name__}")


def _factor_quadratics(structure: Structure) -> None:
    """Write each quad_form as squares. Those of single entries come first, which is where `ByRows` needs them."""
    quadratics = [term for term in structure.terms if isinstance(term, _Unfactored)]
    structure.terms = [term for term in structure.terms if not isinstance(term, _Unfactored)]
    is_separable = any(isinstance(term.argument, Entries) and np.any(term.weight) for term in structure.terms)
    for term in quadratics:
        x, matrix = term.argument, term.matrix.args[0] if type(term.matrix) is psd_wrap else term.matrix
        is_coded = isinstance(x, Forms) and isinstance(x.matrix, Coded) and x.matrix.is_frozen
        if is_coded or (matrix.size > LEAST_SPARSE and sparse.issparse(matrix.value)):
            raise Unrecognised("a factor of its quad_form would make a large matrix dense")
        K = as_array(matrix)
        needs_ridge = isinstance(x, Entries) and not is_separable
        F, ridge = remembered(factor_with_ridge if needs_ridge else factor, K, isinstance(matrix, cp.Constant))
        added = LEAST_RIDGE * K.diagonal().mean() if needs_ridge and not ridge else 0.0
        squares = Quadratic("square", term.weight, _multiply(x, F, structure.size), x, K, F, ridge, added)
        structure.terms.insert(0 if isinstance(x, Entries) else len(structure.terms), squares)
        if needs_ridge:
            structure.terms.append(ObjectiveTerm("square", term.weight * (ridge + added), x))


def _add_divergence(structure: Structure, expr: cp.Expression, weight: Values) -> None:
    """rel_entr(x, y) is x log x − x log y, and kl_div adds y − x."""
    x, y = expr.args
    fixed, moving = (x, y) if is_fixed(x) else (y, x)
    if not is_fixed(fixed) or moving.size != expr.size:
        raise Unrecognised("both sides of its divergence vary")
    base = as_values(fixed, expr.shape)
    if not np.all(np.greater(base, 0)):
        raise Unrecognised("a base weight is not positive")
    extra = float(type(expr) is cp.kl_div)
    if moving is x:
        _add_term(structure, "xlogx", weight, x)
        _add(structure, x, -weight * (np.log(base) + extra))
    else:
        _add_term(structure, "neglog", weight * base, y)
        _add(structure, y, weight * extra)


def _limit(constraint: cp.Constraint, size: int) -> Limit:
    if type(constraint) not in (Equality, Inequality) or is_fixed(constraint.expr):
        raise Unrecognised("a constraint is not linear in the variable")
    left, right = constraint.args
    if type(constraint) is Equality:
        return Limit(_affine(constraint.expr, size), 0.0, 0.0, constraint.size)
    if type(left) is cp.abs and is_fixed(right) and left.size == constraint.size:
        width = as_values(right, constraint.shape)
        return Limit(_affine(left.args[0], size), -width, width, constraint.size, absolute=True)
    # An infinite bound is none. As an offset it would meet the other side's infinity, and give NaN.
    argument = _affine(constraint.expr, size)
    infinite = np.isinf(argument.offset)
    upper = np.where(infinite, -argument.offset, 0.0)[()]
    offset = np.where(infinite, 0.0, argument.offset)[()]
    return Limit(replace(argument, offset=offset), -np.inf, upper, constraint.size)
