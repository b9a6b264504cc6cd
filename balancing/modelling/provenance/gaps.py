"""Tell which of a problem's totals are measured from the target, however they were typed.

Put the target in the place of the weighted arm, so that every weighted mean is the target's own. Whatever then comes to
0 is a *gap*: the number in it is the target's mean, and has that mean's noise. `arm.gap` and `arm.imbalance` come to 0
by their making. A mean that was copied or rounded comes much nearer than an independent number would, and two bounds on
either side of it come equally near.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.constraints import Equality, Inequality
from scipy.spatial import KDTree

from balancing.modelling.provenance.totals import Extended, Total
from balancing.solving.tracing import is_fixed, linearised, nodes, rebuilt
from balancing.support.arrays import Array, effective_size, end_to_end
from balancing.support.bases import dense
from balancing.support.internals import evaluated

# Distances from the target's mean, in its standard errors.
EXACT = 1e-5
NEAR = 0.05  # the true mean comes so near in 1 sample of 25
ROUNDED = 0.2  # the most that is put down to the last digit of one number
FARTHEST = 0.5  # the most that is put down to the rounding of many numbers together


class Form(NamedTuple):
    """An affine expression in the totals. Each array has a value for each of its entries.

    Attributes:
        root: The place of the objective or constraint that holds it.
        slopes: Its derivative in each total.
        offset: Its value when they are all 0.
        at_target: Its value when the target stands in for the weighted arm.
        error: The standard error of that, which is 0 for an entry that reads no feature.
        value: The first in units of the second.
        before: How much more it is at the unweighted arm, in the same units. This tells one feature from another.
    """

    expr: cp.Expression
    root: int
    slopes: Any
    offset: Array
    at_target: Array
    error: Array
    value: Array
    before: Array


class ArmTotal(NamedTuple):
    """The arm at some `place` adds  scale × its weighted means of the columns  to a total's entries, its `span`."""

    total: cp.Expression
    span: slice
    place: int
    scale: Any
    columns: Extended


class Gaps:
    """The gaps in some `roots`: an objective and constraints. `extended` has the columns of each total's parts.

    Attributes:
        parts: Each arm's part in each total.
        is_gap: Which of all the totals' entries are measured from the target.
        gaps: The expressions that are gaps in every entry.
        forms: All those that read some feature.
        others: Those of them that hold some other number, which is taken as known.
    """

    def __init__(self, roots: list[Any], totals: list[Total], extended: list[dict[int, Extended]]):
        self._stand_ins = {id(each.node): cp.Variable(each.node.shape) for each in totals}
        sizes = [each.node.size for each in totals]
        self._spans = dict(zip(self._stand_ins, end_to_end(sizes), strict=True))
        self.is_gap, self._values = np.zeros(sum(sizes), dtype=bool), np.zeros((3, sum(sizes)))
        self.parts = [
            ArmTotal(total.node, self._spans[id(total.node)], place, total.parts[place].scale * len(each.matrix), each)
            for total, parts in zip(totals, extended, strict=True)
            for place, each in parts.items()
        ]
        self.gaps: list[cp.Expression] = []
        self._measure(totals)
        self.forms: list[Form] = []
        for place, root in enumerate(roots):
            for expr in filter(self._has_features, forms_in(root, set(self._spans))):
                # A gap may be a part of a form, as in  gap <= 0.1.
                for node in reversed([node for node in nodes(expr) if type(node) is AddExpression][1:]):
                    self._settle(self._form(node, place), EXACT)
                self.forms.append(self._form(expr, place))
        inexact = [form for form in self.forms if not self._settle(form, EXACT)]
        for form, allowed in zip(inexact, _allowances(inexact, roots), strict=True):
            self._settle(form, allowed)
        self._settle_expanded_squares(roots[0], [form for form in inexact if not form.root])
        self.others = [
            form for form in inexact if (~self.are_gaps(form) & (form.error > 0)).any() and self._has_goal(form)
        ]

    def are_gaps(self, form: Form) -> Array:
        """Which of a form's entries read features, and only in gaps."""
        return (form.error > 0) & (abs(form.slopes) @ (~self.is_gap & (self._values[2] > 0)) == 0)

    def only_gaps_in(self, expr: cp.Expression) -> bool:
        """Whether an expression reads the variables only through gaps."""
        if id(expr) in self._spans:
            span = self._spans[id(expr)]
            return bool(self.is_gap[span].any() and (self.is_gap[span] | (self._values[2, span] == 0)).all())
        return bool(expr.args) and all(self.only_gaps_in(arg) for arg in expr.args if not is_fixed(arg))

    def errors_of(self, expr: cp.Expression) -> Array:
        """The standard error of each entry of an affine expression, from the target's noise."""
        return self._form(expr, 0).error

    def _measure(self, totals: list[Total]) -> None:
        """Each total's value at the target and at the unweighted arm, and its variance. It may be a gap by itself."""
        for total in totals:
            self._values[:2, self._spans[id(total.node)]] = total.offset
        for _, span, _, scale, each in self.parts:
            study = each.arm.study
            size = 1e12 if study.target.is_exact else effective_size(study.shares(study.target_rows))
            self._values[:2, span] += scale * each.in_target, scale * each.in_arm
            self._values[2, span] += np.square(scale * each.spread) / size
        at_target, _, variance = self._values
        self.is_gap |= (np.abs(at_target) <= EXACT * np.sqrt(variance)) & (variance > 0)
        self.gaps += [total.node for total in totals if self.only_gaps_in(total.node)]

    def _settle_expanded_squares(self, objective: Any, forms: list[Form]) -> None:
        """In  ‖z‖² − 2 mᵀz  nothing comes to 0, but the objective's slope in the weights does."""
        forms = [form for form in forms if not self.are_gaps(form).any() and np.isfinite(form.at_target).all()]
        parts = [part for part in self.parts if id(part.total) in self._in(objective)]
        if not forms or len({part.place for part in parts}) > 1:
            return
        ones = {id(each): cp.Constant(np.ones(each.shape)) for each in objective.variables()}
        expr, at_target = rebuilt(objective.expr, ones | self._stand_ins), np.nan_to_num(self._values[0])
        is_open = sum(abs(form.slopes).sum(axis=0) for form in forms) > 0
        spreads = []
        for values in at_target, at_target + is_open * np.sqrt(self._values[2]):  # and a standard error away
            for name, each in self._stand_ins.items():
                each.value = values[self._spans[name]].reshape(each.shape, order="F")
            slopes = {id(each): slope for each, slope in expr.grad.items()}
            by_total = [slopes[id(self._stand_ins[id(part.total)])] for part in parts]
            if any(slope is None for slope in by_total):
                return
            pairs = zip(parts, by_total, strict=True)
            spreads.append(
                np.std(sum(part.columns.matrix @ (part.scale * np.ravel(dense(slope))) for part, slope in pairs))
            )
        if spreads[0] < NEAR * spreads[1]:
            for form in forms:
                self._settle(form, np.inf)
            self.gaps += [node for node in nodes(objective) if type(node) is MulExpression and self._in(node)]

    def _in(self, expr: Any) -> set[int]:
        """The totals that an expression holds, by id."""
        return {*map(id, nodes(expr))} & set(self._spans)

    def _has_goal(self, form: Form) -> bool:
        """A mere difference between arms has none."""
        places = {part.place for part in self.parts if form.slopes[:, part.span].nnz}
        return len(places) == 1 or bool(form.offset.any())

    def _has_features(self, expr: cp.Expression) -> bool:
        return any(self._values[2, self._spans[name]].any() for name in self._in(expr))

    def _form(self, expr: cp.Expression, root: int) -> Form:
        slopes, offset = linearised(rebuilt(expr, self._stand_ins), list(self._stand_ins.values()))
        slopes.eliminate_zeros()
        at_target, in_arm, variance = self._values
        error = np.sqrt((slopes * slopes) @ variance)
        unit = np.where(error > 0, error, np.nan)
        value = slopes @ at_target + offset
        return Form(expr, root, slopes, offset, value, error, value / unit, slopes @ (in_arm - at_target) / unit)

    def _settle(self, form: Form, allowed: Any) -> bool:
        """Mark the totals behind the entries that are near enough to 0, and say whether that is all of them."""
        is_gap = np.abs(form.value) <= allowed
        self.is_gap |= abs(form.slopes).T @ is_gap > 0
        is_whole = bool(is_gap.any() and (is_gap | (form.error == 0)).all())
        if is_whole:
            self.gaps.append(form.expr)
        return is_whole


def forms_in(node: Any, totals: set[int], is_summed: bool = True) -> Iterator[cp.Expression]:
    """The largest affine parts that hold totals, given by id. An objective's linear terms hold no goal."""
    if isinstance(node, Equality | Inequality) and node.expr.is_affine():
        node, is_summed = node.expr, False
    if isinstance(node, cp.Expression) and node.is_affine():
        if not is_summed and totals & {*map(id, nodes(node))}:
            yield node
        return
    for arg in node.args:
        yield from forms_in(arg, totals, is_summed and isinstance(node, cp.Minimize | cp.Maximize | AffAtom))


def _allowances(forms: list[Form], roots: list[Any]) -> list[Array]:
    """How far from 0 each entry may be, and still count as a copy of the target's mean."""
    if not forms:
        return []
    value, before = (np.concatenate([getattr(form, name) for form in forms]) for name in ("value", "before"))
    is_bound = [isinstance(roots[form.root], Inequality) and roots[form.root].expr is form.expr for form in forms]
    bounds = np.flatnonzero(np.repeat(is_bound, [len(form.value) for form in forms]) & np.isfinite(value))
    distance = np.abs(value)
    if len(bounds):  # the other side of a bound has the opposite features, and the distance is that of their centre
        points = np.column_stack([before[bounds] * 1e6, value[bounds] / 2])
        apart, nearest = KDTree(points).query(points * [-1, 1], k=[1, 2], p=np.inf)
        others = np.where(nearest == np.arange(len(bounds))[:, None], np.inf, apart).min(axis=1)
        distance[bounds] = np.minimum(distance[bounds], others)
    is_near = distance <= np.concatenate([_last_digits(form) for form in forms]).clip(NEAR)
    # Each of several independent numbers may come fairly near by chance, but hardly all of them at once.
    is_read = np.isfinite(distance)
    count, worst = len(np.unique(np.abs(before[is_read]).round(6))), distance[is_read].max(initial=0)
    is_near |= worst <= FARTHEST and (0.8 * worst) ** count <= 0.8 * NEAR
    return np.split(np.where(is_near, np.inf, 0), np.cumsum([len(form.value) for form in forms])[:-1])


def _last_digits(form: Form) -> Array:
    """For each entry, the most that rounding can have moved a number that is added in it."""
    found = np.zeros(len(form.value))
    for addend in filter(is_fixed, form.expr.args if type(form.expr) is AddExpression else []):
        numbers = np.ravel(np.broadcast_to(evaluated(addend), form.expr.shape), order="F")
        digits = np.array([len(np.format_float_positional(each).partition(".")[2]) for each in numbers])
        half = 0.5 * 10.0**-digits / np.where(form.error > 0, form.error, np.inf)
        found = np.maximum(found, half * (half <= ROUNDED) * (numbers != 0))
    return found
