"""Decompose a problem into a programme on the rows and a master problem, which a few totals and variables couple.

The expression tree is split where a long expression shrinks to a short one, as it does at a sum or at w @ X. What lies
towards the weights becomes a `Programme`. The rest stays a CVXPY problem, in which a linking variable stands for each
total of the rows and each variable that they share. Every case that is not listed here raises `Unrecognised`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero
from scipy import sparse

from balancing.solving.convexity import quoted
from balancing.solving.interior.atoms import AtomTranslator
from balancing.solving.interior.columns import absolute
from balancing.solving.interior.indexing import as_map, is_rearrangement, pieces, source
from balancing.solving.interior.programme import Kind, Programme, RowExpr, RowIndex, RowTotal, common_index
from balancing.solving.interior.smooth import EXP, SQUARE, power
from balancing.solving.sizes import variable_means
from balancing.solving.structured.structure import Unrecognised, Values, pick
from balancing.solving.structured.syntax import as_scaling, as_values
from balancing.solving.tracing import is_fixed, linearised, nodes, uses
from balancing.support.arrays import Array

FEW = 64  # entries: a longer expression stays on the rows
MOST_LINKS = 500  # totals that the master problem sees. Each step gives Clarabel a dense matrix of this size
MOST_INNER = 3000  # totals that it does not see. Each step factorises a matrix of this size


class Quoted(Unrecognised):
    """An `Unrecognised` whose message already quotes the expression at fault."""


class Link(NamedTuple):
    """A variable of the master problem that equals some totals, or some shared variables."""

    variable: cp.Variable
    numbers: Array


class ConstraintEntries(NamedTuple):
    """Some entries of a CVXPY constraint, and the number of the programme's constraint that they became.

    Their dual values are `factor` times that one's.
    """

    entries: Array
    constraint: int
    factor: Values


class Decomposition:
    """A problem in two halves: the `programme`, and the master problem's `objective` and constraints.

    Each constraint goes to `in_master` or to `on_rows`, under its number in the problem. `keys` has the key of each
    long variable, by its id. The expressions in `kept` stay on the rows, however short they are.

    On the rows, each long variable is divided by its entry of `units`, which brings it to the size of the
    `typical_weight`. A transport plan, for one, has entries far smaller than the weights that it sums to.
    """

    def __init__(self, problem: cp.Problem, kept: Sequence[cp.Expression] = (), means: dict[int, float] | None = None):
        self.programme = Programme()
        self.totals: list[Link] = []
        self.shared: list[Link] = []
        self.linking: list[cp.Constraint] = []  # between the links and what they stand for
        self.in_master: dict[int, cp.Constraint] = {}
        self.on_rows: dict[int, list[ConstraintEntries]] = {}
        # What has been translated, by id. Each entry also holds its original, so that no other object gets that id.
        self._known: dict[Any, Any] = {}
        every = [node for node in nodes(problem.objective, *problem.constraints) if isinstance(node, cp.Expression)]
        longest = max(node.size for node in every if not is_fixed(node))
        self._kept = kept
        self._few = max(1, min(FEW, longest // 2, *(each.size - 1 for each in kept)))
        if any(node.is_complex() for node in every if not node.args) or problem.is_mixed_integer():
            raise Unrecognised("it has integer variables or complex numbers")
        if any(type(node) is cp.transforms.indicator for node in every):
            raise Unrecognised("it has constraints inside an indicator")
        self.means = variable_means(problem) if means is None else means
        long = [each for each in problem.variables() if each.size > self._few]
        self.typical_weight = max((self.means.get(each.id, 0) for each in long if each.ndim == 1), default=0) or 1.0
        self.units = {each.id: self.means.get(each.id, self.typical_weight) / self.typical_weight for each in long}
        self.keys = {each.id: self._declare(each) for each in long}
        sign = 1.0 if type(problem.objective) is cp.Minimize else -1.0
        self.objective = self._minimised(problem.objective.expr, sign)
        for number, constraint in enumerate(problem.constraints):
            if constraint.size > self._few and type(constraint) in (Equality, Inequality, NonNeg, Zero):
                self.on_rows[number] = list(self._add_constraint(constraint))
            else:
                self.in_master[number] = constraint.copy([self._in_master(arg) for arg in constraint.args])

    def as_row_expr(self, expr: cp.Expression) -> tuple[Array, RowExpr]:
        """The entries of some weights that hold variables, and those entries as an expression on the rows."""
        if self._only_picks(expr):
            parts = [(entries, row_expr) for entries, row_expr in self._parts(expr) if row_expr.coefficients]
            if len(parts) == 1 and min(parts[0][1].coefficients) >= 0:
                return parts[0]
        raise Unrecognised("a weight is not a variable of its own")

    def _declare(self, variable: cp.Variable) -> int:
        """Add a long variable and its declared bounds to the programme, and return its key."""
        attributes = {name: on for name, on in variable.attributes.items() if on is not None and on is not False}
        unknown = set(attributes) - {"nonneg", "nonpos", "pos", "neg", "bounds"}
        if unknown:
            raise Unrecognised(f"the variable {variable.name()} is declared {', '.join(sorted(unknown))}")
        everywhere = np.arange(variable.size)
        row_expr = self.programme.variable(RowIndex(variable.size, everywhere)) * self.units[variable.id]
        ends: list[tuple[float, Values]] = []  # the sign is 1 for a lower bound, and −1 for an upper one
        if variable.is_nonneg():
            ends.append((1.0, 0.0))
        if variable.is_nonpos():
            ends.append((-1.0, 0.0))
        for sign, end in zip((1.0, -1.0), attributes.get("bounds", ()), strict=False):
            ends.append((sign, as_values(cp.Expression.cast_to_const(end), variable.shape)))
        for sign, end in ends:
            self._bound((row_expr - RowExpr(constant=end)) * sign, everywhere, "positive")
        return next(iter(row_expr.coefficients))

    # The master problem

    def _minimised(self, expr: cp.Expression, weight: float) -> cp.Expression:
        """The master problem's part of  weight × expr.  Any sums over rows go to the programme's costs instead."""
        if is_fixed(expr):
            return cp.Constant(0.0)
        if type(expr) is AddExpression:
            parts = [self._minimised(arg, weight) for arg in expr.args]
            parts = [part for part in parts if not is_fixed(part)]
            return sum(parts[1:], parts[0]) if parts else cp.Constant(0.0)
        scaling = as_scaling(expr)
        if scaling:
            inner, factor = scaling
            return self._minimised(inner, weight * float(factor))
        summands = self._summands(expr)
        if summands is None:
            return weight * cp.sum(self._in_master(expr))
        self.programme.costs += [row_expr * weight for row_expr in summands]
        return cp.Constant(0.0)

    def _in_master(self, expr: cp.Expression) -> cp.Expression:
        """An expression for the master problem, with links for whatever it reads from the rows."""
        if is_fixed(expr) or (not expr.args and expr.id not in self.keys):
            return expr
        if id(expr) not in self._known:
            link = self._link(expr)
            if link is None:
                try:
                    link = expr.copy([self._in_master(arg) for arg in expr.args])
                except Unrecognised as reason:
                    raise _quoting(expr, reason) from None
            else:
                link = link if link.shape == expr.shape else cp.reshape(link, expr.shape, order="F")
                # The atoms above may be convex only because of this sign.
                if expr.is_nonneg():
                    link = nonneg_wrap(link)
                elif expr.is_nonpos():
                    link = nonpos_wrap(link)
            self._known[id(expr)] = expr, link
        return self._known[id(expr)][1]

    def _link(self, expr: cp.Expression) -> cp.Expression | None:
        """What stands for an expression in the master problem. None if the tree is split further down."""
        if not expr.args:
            return self._linked(expr, sparse.eye_array(expr.size, format="csr"))
        if is_rearrangement(expr) and len(expr.args) == 1 and expr.args[0].size > max(expr.size, self._few):
            ones = np.ones(expr.size), (source(expr, np.arange(expr.size))[1], np.arange(expr.size))
            return self._linked(expr.args[0], sparse.csr_array(ones, (expr.args[0].size, expr.size)))
        product = as_map(expr)
        if product and product[0].size > self._few:
            return self._linked(*product)
        # A small subgroup's totals are totals too.
        if product and product[0].size > 1 and len(product[0].variables()) == 1 and self._only_picks(product[0]):
            slopes, offset = linearised(product[0], product[0].variables())
            matrix = sparse.csr_array(product[1] if sparse.issparse(product[1]) else np.asarray(product[1]))
            return self._linked(product[0].variables()[0], sparse.csr_array(slopes.T @ matrix)) + offset @ matrix
        if expr.size > 1 or expr.args[0].size <= self._few:
            return None
        summands = self._summands(expr)
        return self._extreme(expr) if summands is None else self._sum(summands)

    def _only_picks(self, expr: cp.Expression) -> bool:
        """Whether an expression only picks, scales and adds entries of long variables."""
        is_own = all(each.id in self.keys for each in expr.variables()) and expr.is_affine()
        return is_own and not any(as_map(node) for node in nodes(expr) if not is_fixed(node))

    def _linked(self, inner: cp.Expression, matrix: Any) -> cp.Expression:
        """What stands for  inner @ matrix  in the master problem."""
        # Each read of arm.imbalance is a new product with the same matrix.
        memory = (matrix.ctypes.data, matrix.shape, matrix.strides) if type(matrix) is np.ndarray else id(matrix)
        name = id(inner), memory
        if name not in self._known:
            if inner.is_affine():
                columns, offset = self._product(inner, matrix)
                link = self._new_link(columns) + offset if np.any(offset) else self._new_link(columns)
            else:
                link = cp.hstack([self._sum(self._weighted(inner, column)) for column in _columns(matrix)])
            self._known[name] = matrix, link
        return self._known[name][1]

    def _new_link(self, columns: Array) -> cp.Variable:
        if self.programme.columns - len(self.programme.inner) > MOST_LINKS:
            raise Unrecognised(f"needs more than {MOST_LINKS} numbers from the rows")
        self.totals.append(Link(cp.Variable(len(columns)), columns))
        return self.totals[-1].variable

    def _product(self, inner: cp.Expression, matrix: Any) -> tuple[Array, Values]:
        """Add totals for  inner @ matrix.  Returns their numbers, and the constant that they leave out."""
        parts, offset = list(self._parts(inner)), 0.0
        columns = self.programme.new_columns(matrix.shape[1])
        for entries, row_expr in parts:
            part = matrix if len(parts) == 1 else matrix[entries]
            if np.any(row_expr.constant):
                offset = offset + np.full(len(entries), row_expr.constant) @ part
            if row_expr.coefficients:
                self.programme.totals.append(RowTotal(replace(row_expr, constant=0.0), columns, part))
        return columns, offset

    def _sum(self, summands: list[RowExpr]) -> cp.Expression:
        """A link for a sum over rows. It lies above a convex sum, and below a concave one."""
        weights = [term.weight for row_expr in summands for term in row_expr.terms]
        sign = -1.0 if any(np.any(np.less(weight, 0)) for weight in weights) else 1.0
        columns = self.programme.new_columns(1)
        self.programme.totals += [RowTotal(row_expr * sign, columns) for row_expr in summands]
        if weights:
            self.programme.curved += list(columns)
        return sign * self._new_link(columns)[0]

    def _summands(self, expr: cp.Expression) -> list[RowExpr] | None:
        """The expressions whose sums over the rows add up to a scalar `expr`. None if it is no such sum."""
        product = as_map(expr)
        if product and product[0].size > self._few:
            return self._weighted(product[0], next(_columns(product[1])))
        if not expr.args or expr.args[0].size <= self._few:
            return None
        if type(expr) is cp.norm1:
            return [translator.absolute(x) for translator, x in self._arguments(expr)]
        if type(expr) is cp.quad_over_lin and is_fixed(expr.args[1]):
            factor = 1 / as_values(expr.args[1], ())
            return [translator.term(SQUARE, x) * factor for translator, x in self._arguments(expr)]
        if type(expr) is cp.quad_over_lin:
            per = self._share(expr.args[1], np.zeros(1, dtype=int))
            return [translator.term(SQUARE, x, per) for translator, x in self._arguments(expr)]
        return None

    def _extreme(self, expr: cp.Expression) -> cp.Expression | None:
        """A link for a largest entry, a norm or the like, through a new shared variable t. None for other atoms."""
        kind, count = type(expr), expr.args[0].size
        is_norm = isinstance(expr, Pnorm) and expr.p > 1
        if not (is_norm or kind in (cp.max, cp.min, cp.norm_inf, cp.sum_largest, cp.log_sum_exp)):
            return None
        parts = self._arguments(expr)
        unit = max(float(np.max(x.unit())) for _, x in parts) * (count ** (1 / float(expr.p)) if is_norm else 1)
        (number,), link = self._new_shared(1)
        t, top = RowExpr(coefficients={~int(number): unit}), unit * link[0]
        if kind is cp.sum_largest:
            return expr.k * top + self._sum([translator.above(x - t, RowExpr()) for translator, x in parts])
        if kind is cp.log_sum_exp:
            self.linking.append(self._sum([translator.term(EXP, x - t) for translator, x in parts]) <= 1)
        elif is_norm:  # t ≥ Σ t |x / t|ᵖ
            terms = []
            for translator, x in parts:
                base = x if expr.p == 2 else translator.absolute(x)
                terms.append(translator.term(power(float(expr.p)), base, per=t))
            self.linking.append(self._sum(terms) <= top)
        else:
            for sign in {cp.max: [1.0], cp.min: [-1.0], cp.norm_inf: [1.0, -1.0]}[kind]:
                for _, x in parts:
                    self.programme.add_constraint(t - x * sign, "positive")
        return -top if kind is cp.min else top

    def _new_shared(self, count: int) -> tuple[Array, cp.Variable]:
        self.programme.shared += count
        self.shared.append(Link(cp.Variable(count), np.arange(self.programme.shared - count, self.programme.shared)))
        return self.shared[-1].numbers, self.shared[-1].variable

    # The rows

    def _add_constraint(self, constraint: cp.Constraint) -> Iterator[ConstraintEntries]:
        """Add a long constraint to the programme, and say where each of its entries went."""
        if type(constraint) in (Equality, Zero):
            forms: list[tuple[cp.Expression, Kind]] = [(-constraint.expr, "zero")]
        elif type(constraint) is NonNeg:
            forms = [(constraint.expr, "positive")]
        elif type(constraint.args[0]) is cp.abs and constraint.args[0].args[0].is_affine():  # |x| ≤ limit
            x, limit = constraint.args[0].args[0], constraint.args[1]
            forms = [(limit - x, "positive"), (limit + x, "positive")]
        else:
            forms = [(-constraint.expr, "positive")]
        for expr, kind in forms:
            if is_fixed(expr):
                raise Unrecognised("a long constraint has no variable")
            for entries, row_expr in self._parts(expr):
                yield from self._bound(row_expr, entries, kind)

    def _bound(self, row_expr: RowExpr, entries: Array, kind: Kind) -> list[ConstraintEntries]:
        """Add a constraint for those rows whose bound is finite. The list is empty if there are none."""
        assert row_expr.index
        finite = np.not_equal(row_expr.constant, np.inf)  # an infinite bound is none
        if not np.all(finite):
            if not np.any(finite):
                return []
            index = RowIndex(row_expr.index.dimension, row_expr.index.members[finite])
            row_expr, entries = replace(row_expr.take(finite), index=index), entries[finite]
        constraint, unit = self.programme.add_constraint(row_expr, kind)
        return [ConstraintEntries(entries, constraint, 1 / unit)]

    def _parts(self, expr: cp.Expression) -> Iterator[tuple[Array, RowExpr]]:
        """A long expression as pairs: some entries, and those entries on the rows. A stack gives several pairs."""
        for entries in pieces(expr, self._few):
            row_expr = self._row_expr(expr, entries)
            yield entries, row_expr if row_expr.index else replace(row_expr, index=RowIndex(expr.size, entries))

    def _weighted(self, expr: cp.Expression, weights: Values) -> list[RowExpr]:
        return [row_expr * pick(weights, entries) for entries, row_expr in self._parts(expr)]

    def _arguments(self, atom: cp.Expression) -> list[tuple[AtomTranslator, RowExpr]]:
        """The parts of an atom's first argument, made affine."""
        parts = [(AtomTranslator(self.programme, x.index), x) for _, x in self._parts(atom.args[0]) if x.index]
        return [(translator, translator.affine(row_expr, atom.args[0])) for translator, row_expr in parts]

    def _row_expr(self, expr: cp.Expression, entries: Array) -> RowExpr:
        """Some entries of an expression, as an expression on the rows."""
        if is_fixed(expr):
            return RowExpr(constant=pick(as_values(expr, expr.shape), entries))
        try:
            return self._read(expr, entries)
        except Unrecognised as reason:
            raise _quoting(expr, reason) from None

    def _read(self, expr: cp.Expression, entries: Array) -> RowExpr:
        if is_rearrangement(expr) and expr.size > 1:
            parts, chosen = source(expr, entries)
            return self._row_expr(expr.args[parts[0]], chosen)
        if expr.size <= self._few:
            return self._share(expr, entries)
        if not expr.args:
            return RowExpr(_index(expr.size, entries), {self.keys[expr.id]: self.units[expr.id]})
        product = as_map(expr)
        if product:
            return self._long_product(expr, *product, entries)
        scaling = None if type(expr) is AddExpression else as_scaling(expr)
        if scaling:
            inner, scale = scaling
            return self._row_expr(inner, entries) * pick(scale, entries)
        if not isinstance(expr, AddExpression | Elementwise | cp.multiply):
            raise Unrecognised("is not an atom that it knows on the rows")
        args = [self._row_expr(arg, _broadcast(arg, expr, entries)) for arg in expr.args]
        if type(expr) is AddExpression:
            return sum(args[1:], args[0])
        if type(expr) is cp.multiply:
            factor, row_expr = args if is_fixed(expr.args[0]) else args[::-1]
            return row_expr * factor.constant
        return AtomTranslator(self.programme, common_index(*args) or RowIndex(expr.size, entries)).apply(expr, args)

    def _share(self, expr: cp.Expression, entries: Array) -> RowExpr:
        """Some entries of a short expression that the rows read, as shared variables that are tied to it."""
        if ("shared", id(expr)) not in self._known:
            value = cp.vec(self._in_master(expr), order="F")
            numbers, link = self._new_shared(expr.size)
            if expr.is_affine():
                self.linking.append(link == value)
            else:
                self.linking.append(link >= value if expr.is_convex() else link <= value)
            self._known["shared", id(expr)] = expr, numbers
        numbers = self._known["shared", id(expr)][1]
        if expr.size == 1:
            return RowExpr(coefficients={~int(numbers[0]): 1.0})
        return RowExpr(coefficients={~int(number): 1.0 * (entries == each) for each, number in enumerate(numbers)})

    def _long_product(self, expr: cp.Expression, inner: cp.Expression, matrix: Any, entries: Array) -> RowExpr:
        """Some entries of a long  inner @ matrix:  X @ beta, or the means of a kernel's many features."""
        is_short = inner.size <= min(MOST_LINKS // 2, expr.size // 4) and not any(uses(w, inner) for w in self._kept)
        if is_short or inner.size <= self._few:
            keys = self._share(inner, np.arange(inner.size)).coefficients
            pairs = zip(keys, _columns(matrix.T), strict=True)
            return RowExpr(coefficients={key: pick(row, entries) for key, row in pairs})
        if not inner.is_affine():
            raise Unrecognised("has many sums of a curved function")
        if ("long", id(expr)) not in self._known:
            # A general solver would keep a sparse product sparse.
            if len(self.programme.inner) + expr.size > (MOST_LINKS if sparse.issparse(matrix) else MOST_INNER):
                raise Unrecognised("has too many entries that each read several rows")
            # Its entries become rows of their own, tied to the totals. So Clarabel never sees a wide matrix.
            columns, offset = self._product(inner, matrix)
            self.programme.inner += list(columns)
            unit = max(self.units.get(each.id, 1.0) for each in inner.variables())
            sizes = np.full(matrix.shape[0], unit) @ absolute(matrix)
            variable = self.programme.variable(RowIndex(expr.size, np.arange(expr.size)), start=0)
            row_expr = variable * np.where(sizes, sizes, 1)
            self.programme.totals.append(RowTotal(row_expr, columns, -sparse.eye_array(expr.size, format="csr")))
            self._known["long", id(expr)] = expr, row_expr + RowExpr(constant=offset)
        return replace(self._known["long", id(expr)][1].take(entries), index=_index(expr.size, entries))


def _index(dimension: int, entries: Array) -> RowIndex:
    if np.bincount(entries).max() > 1:
        raise Unrecognised("is read twice in the same row")
    return RowIndex(dimension, entries)


def _broadcast(arg: cp.Expression, expr: cp.Expression, entries: Array) -> Array:
    """The entries of an argument that some entries of an expression read."""
    if arg.size == expr.size:
        return entries
    numbers = np.arange(arg.size).reshape(arg.shape, order="F")
    return np.broadcast_to(numbers, expr.shape).ravel(order="F")[entries]


def _columns(matrix: Any) -> Iterator[Values]:
    """Each column of a matrix: a dense vector, or one float if it repeats a single number."""
    for number in range(matrix.shape[1]):
        column = matrix[:, [number]].toarray()[:, 0] if sparse.issparse(matrix) else matrix[:, number]
        yield column if column.strides[0] else float(column[0])


def _quoting(expr: cp.Expression, reason: Unrecognised) -> Unrecognised:
    """The reason, beginning with the expression unless it quotes a smaller one already."""
    return reason if isinstance(reason, Quoted) or not expr.args else Quoted(f"{quoted(expr)} {reason}")
