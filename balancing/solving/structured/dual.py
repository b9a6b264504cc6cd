"""Solve a weighting problem through its dual.

    minimise  Σ φ(w) + cᵀw + Σ κ (Fᵀw − f)²   subject to  l ≤ Aᵀw ≤ u,  lower ≤ w ≤ upper

Each column of F and A gives a linear form in the weights, or *form* for short. Those of F are *soft*, as they are only
penalised. The dual has one variable y for each form, so it is small however many rows there are. Given these dual
variables, each weight is a known function of its entry of z = −(c + [F A] y).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate

import numpy as np

from balancing.solving.attempt import Answer
from balancing.solving.repeats import Disagreement, disagreement
from balancing.solving.structured.continuation import ContinuationPath, extended, predicted
from balancing.solving.structured.losses import (
    Conjugate,
    EntropyConjugate,
    LogConjugate,
    ShiftedEntropyConjugate,
    SquareConjugate,
)
from balancing.solving.structured.matrix import WIDE, Matrix, matrix_of
from balancing.solving.structured.newton import Newton, NewtonResult, State, Stopping
from balancing.solving.structured.penalty import Penalty
from balancing.solving.structured.quadratic import Quadratic
from balancing.solving.structured.structure import Entries, Forms, Limit, Structure, Unrecognised, Values
from balancing.solving.structured.unformed import ByRows, Unformed
from balancing.solving.structured.working import solve_on_working_set
from balancing.support.arrays import Array, is_frozen, is_repeated, padded
from balancing.support.coded import Coded
from balancing.support.limits import MAX_ARMS, MAX_SQUARE

MOST_KEPT = 500  # columns of a Hessian that is kept for the next solve
MANY_GROUPS = 500  # sparse soft forms, from which the Hessian is not formed
# The `stiffness` that Newton's method takes from a cold start, for any φ, for squares, and for those with no cap.
EASY, EASY_SQUARES, EASY_UNCAPPED = 3, 250, 2.5e8
EASING = 3  # the ratio of φ from one problem to the next, on the way to a stiff one
CONJUGATES: dict[str, type[Conjugate]] = {
    "xlogx": EntropyConjugate,
    "square": SquareConjugate,
    "neglog": LogConjugate,
}


def solve_dual(structure: Structure, start: State | None, stopping: Stopping) -> Answer:
    """Solve from an earlier dual if there is one, and afresh if that fails."""
    dual = Dual(structure)
    if np.greater(dual.loss.lower, dual.loss.upper).any() or (dual.penalty.lower > dual.penalty.upper).any():
        return Answer("infeasible", 0, np.zeros(structure.size), [], None, warm=False)
    answer = _solve(dual, start, stopping)
    if answer.status != "optimal" and dual.disagreement and dual.disagreement.is_slight:
        # Make the equalities agree. Verification allows so small a change.
        dual.penalty, dual.disagreement = dual.penalty.shifted(dual.disagreement.shift), None
        return _solve(dual, None, stopping)
    return answer


def _solve(dual: "Dual", start: State | None, stopping: Stopping) -> Answer:
    newton = Newton(
        [dual.loss],
        dual.penalty,
        [dual.mass],
        stopping,
        dual.has_no_optimum,
        unformed=dual.unformed,
        round_off=dual.round_off,
    )
    solve = partial(solve_on_working_set, newton, dual.optional)
    if dual.stages:
        return dual.answer(_solve_stiff(dual, newton), warm=False)
    if start is not None:
        # Constraints that were added since come last, and start at 0.
        y = np.zeros_like(dual.penalty.ridge)
        y[: len(start.y)] = start.y[: len(y)]
        start = start if len(y) == len(start.y) else State(y)
        y, t = predicted(start.path, dual.penalty) or (y, None)
        result = solve(State(dual.penalty.allowed(y), start.hessian, start.path, start.gradient), warm=True)
        if result.status in ("optimal", "unbounded"):
            return dual.answer(result, warm=True, path=start.path, t=t)
    return dual.answer(solve(State(dual.cold_start(dual.loss)), warm=False), warm=False)


def _solve_stiff(dual: "Dual", newton: Newton) -> NewtonResult:
    """Begin with a far larger φ, and shrink it by stages. Or else each step throws weights from bound to bound."""
    y, last, iterations = None, None, 0
    for stage in range(dual.stages, -1, -1):
        loss = replace(dual.loss, weight=dual.loss.weight * float(EASING) ** stage)
        stopping = Stopping(newton.stopping.max_iter - iterations, 1e-3 if stage else newton.stopping.tol)
        start = State(dual.cold_start(loss) if y is None else y)
        result = solve_on_working_set(replace(newton, losses=[loss], stopping=stopping), dual.optional, start, False)
        iterations += result.iterations
        if result.status != "optimal":
            break
        found = result.point.y  # which is nearly linear in φ's weight
        y, last = found if last is None else dual.penalty.allowed(found + (found - last) / EASING), found
    return replace(result, iterations=iterations)


@dataclass(frozen=True)
class _Total:
    """A form that fixes Σ w at `value`. Every weight has the same `coefficient` in it."""

    column: int
    coefficient: float
    value: float


class Dual:
    """The dual of a structure, as a loss and a penalty for Newton's method.

    Attributes:
        forms: The forms, block by block.
        blocks: Their matrices, as they were declared.
        soft: The number of soft forms, which come first.
        groups: How many of those are a user's own sparse columns, such as the totals of clusters.
        total: The form that fixes Σ w, if there is one.
        mass: A typical Σ |w|.
    """

    def __init__(self, structure: Structure):
        self.structure = structure
        function, weight, linear = _separable(structure)
        origin = _origin(structure)
        lower: Values = -np.inf if function == "square" else origin
        if structure.nonneg:
            lower = np.maximum(lower, 0.0)
        upper: Values = np.inf
        for limit in structure.limits:
            if isinstance(limit.argument, Entries):
                low, high = _bounds(limit, limit.argument, structure.size)
                lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        if function == "neglog" and np.any(np.less_equal(upper, 0)):
            raise Unrecognised("a weight whose logarithm is taken is held at 0")
        conjugate = CONJUGATES[function]
        if np.any(origin):
            conjugate = ShiftedEntropyConjugate
            if np.any(np.greater(lower, origin)):
                raise Unrecognised("a shifted weight has a lower bound above its shift")
        forms, self.penalty = _forms(structure)
        soft = [term.argument.matrix for term in structure.terms if isinstance(term.argument, Forms)]
        self.soft = sum(block.shape[1] for block in soft)
        self.groups = sum(block.shape[1] for block in soft if isinstance(block, Coded) and not block.is_frozen)
        self.forms = forms
        self.blocks = blocks = [each.matrix for each in forms]
        self.most_forms = min(MAX_SQUARE, 4 * structure.size + 2000)
        # Very many other forms of a user's own are likely to be sparse, which suits a general solver.
        if sum(block.shape[1] for block in blocks if not is_frozen(block)) - self.groups > self.most_forms:
            raise Unrecognised("it has too many linear forms")
        scale = np.concatenate([np.full(each.matrix.shape[1], each.scale) for each in forms])
        self.loss = conjugate(matrix_of(blocks, -scale), -linear, weight, lower, upper)
        self.total = self._find_total(blocks, scale)
        self.mass = abs(self.total.value) if self.total else self._typical_mass()

    def solution(self, solved: State | None) -> Array:
        """The optimal dual variables. Without the state that our own solve left, the dual is solved anew."""
        if solved is None:
            answer = solve_dual(self.structure, None, Stopping())
            if answer.status != "optimal" or not isinstance(answer.state, State):
                raise Unrecognised(f"the dual method ended with the status {answer.status!r}")
            solved = answer.state
        return solved.y

    @property
    def unformed(self) -> Callable[[Matrix, Array], Unformed] | None:
        """What stands for the Hessian, if that would take too long to form."""
        if self.groups >= MANY_GROUPS:
            return Unformed
        rank = sum(term.F.shape[1] for term in self.quadratics)
        return partial(ByRows, terms=self.quadratics) if rank >= max(WIDE, self.structure.size / 3) else None

    @cached_property
    def quadratics(self) -> list[Quadratic]:
        """The quadratic forms in the weights themselves."""
        return [term for term in self.structure.terms if isinstance(term, Quadratic) and isinstance(term.x, Entries)]

    @cached_property
    def stiffness(self) -> float:
        """The trace of those forms' Hessian, over the curvature of φ at a typical weight."""
        if not self.quadratics:
            return 0.0
        trace = sum(2 * term.weight * np.sum(term.x.scale**2 * term.K.diagonal()) for term in self.quadratics)
        w = self.loss.start(self.mass / self.structure.size)
        rise = self.loss.phi_prime(1.01 * w) - self.loss.phi_prime(w)
        return float(np.nan_to_num(trace * np.mean(0.01 * w / rise), posinf=0))

    @property
    def stages(self) -> int:
        """How many easier problems must lead up to this one."""
        is_square = isinstance(self.loss, SquareConjugate)
        easy = EASY_SQUARES if is_square else EASY
        if self.stiffness < (EASY_UNCAPPED if is_square and np.isinf(self.loss.upper).all() else easy):
            return 0
        return int(math.log(self.stiffness / easy, EASING))

    @property
    def optional(self) -> Array:
        """The forms that a working set may leave out: inequalities, and equalities too if they outnumber weights."""
        is_hard, is_open = self.penalty.ridge == 0, self.penalty.lower < self.penalty.upper
        optional = is_hard if np.count_nonzero(is_hard & ~is_open) > self.structure.size else is_open
        if self.total:
            optional[self.total.column] = False
        return optional

    @cached_property
    def sizes(self) -> Array:
        """Each form's typical size."""
        return self.loss.magnitudes() * self.mass

    def _find_total(self, blocks: list[Array], scale: Array) -> _Total | None:
        fixed = self.penalty.is_linear
        for block, start in zip(blocks, accumulate((each.shape[1] for each in blocks), initial=0), strict=False):
            own = slice(start, start + block.shape[1])
            if not fixed[own].any():
                continue
            first = block[0] * scale[own]
            for index in np.flatnonzero(fixed[own] & (self.penalty.upper[own] * first > 0) & (block[0] == block[-1])):
                if is_repeated(block) or np.ptp(block[:, index]) == 0:
                    return _Total(start + int(index), first[index], self.penalty.upper[start + index] / first[index])
        return None

    def _typical_mass(self) -> float:
        """A lower bound on Σ |w| that the limits imply, roughly."""
        magnitudes = self.loss.magnitudes()
        needed = np.abs(self.penalty.residual(0 * magnitudes, 0 * magnitudes))[magnitudes > 0]
        return float(np.max(needed / magnitudes[magnitudes > 0], initial=0)) or 1.0

    def cold_start(self, loss: Conjugate) -> Array:
        """The dual at which the weights have about the right total."""
        y = np.zeros_like(self.penalty.ridge)
        if self.total:
            w = loss.start(self.total.value / self.structure.size)
            shifts = loss.offset - loss.phi_prime(w)
            shift = np.max(shifts) if isinstance(loss, LogConjugate) else np.mean(shifts)
            y[self.total.column] = shift / self.total.coefficient
        return y

    @cached_property
    def disagreement(self) -> Disagreement | None:
        """How the equalities disagree. To find out costs as much as a step, so we ask only when the steps stall."""
        is_equality, matrix = self.penalty.is_linear & (self.sizes > 0), self.loss.matrix
        if not 2 <= is_equality.sum() <= self.most_forms:
            return None
        if not is_equality.all():
            matrix = matrix.columns(np.flatnonzero(is_equality))
        gram = matrix.gram(np.broadcast_to(1.0, matrix.rows))
        goal, sizes = self.penalty.upper[is_equality], self.sizes[is_equality]
        found = disagreement(gram, goal, sizes, lambda y: np.abs(matrix.times(y)).max() * self.mass)
        return found and Disagreement(padded(found.shift, is_equality, len(is_equality)), found.is_slight)

    @cached_property
    def _totals(self) -> list[tuple[slice | Array, float]]:
        """Sets of rows, such as arms, each with the fixed sum of its weights. Empty unless each row is in just one."""
        if self.total:
            return [(slice(None), self.total.value)]
        found: list[tuple[slice | Array, float]] = []
        is_left = np.ones(self.structure.size, dtype=bool)
        for index in np.flatnonzero(self.penalty.is_linear)[:MAX_ARMS]:
            column = -self.loss.matrix.columns(np.array([index])).times(np.ones(1))
            rows = np.flatnonzero(column)
            if len(rows) and is_left[rows].all() and not np.ptp(column[rows]):
                found.append((rows, self.penalty.upper[index] / column[rows[0]]))
                is_left[rows] = False
                if not is_left.any():
                    return found
        return []

    def round_off(self, y: Array) -> float:
        """That of a typical weight, relative to it. Under a tiny ridge, weights are differences of huge numbers."""
        if not (self.soft and isinstance(self.loss, SquareConjugate)):
            return 0.0
        cancelled = np.abs(y) @ self.loss.magnitudes() / np.mean(self.loss.weight)
        return float(np.finfo(float).eps * cancelled * self.structure.size / self.mass)

    def has_no_optimum(self, y: Array) -> bool:
        return self.proves_infeasible(y) or self.disagreement is not None

    def proves_infeasible(self, y: Array) -> bool:
        """Whether yᵀAᵀw exceeds the most that the limits allow, for every w within its bounds (Farkas's lemma)."""
        y = np.concatenate([np.zeros(self.soft), y[self.soft :]])
        cost = -self.loss.direction(y)
        least = self.loss.least_cost(cost)
        if np.all(np.isfinite(self.loss.lower)) and self._totals:
            # Put each weight at its lower bound, and the rest of each total on its cheapest row.
            floor = np.broadcast_to(self.loss.lower, cost.shape)
            spares = sum((total - floor[rows].sum()) * cost[rows].min() for rows, total in self._totals)
            least = max(least, cost @ floor + spares)
        excess, size = least - self.penalty.slopes(y) @ y, np.abs(y) @ self.sizes
        if excess > 1e-4 * size:
            self.disagreement = None  # no slight one could explain so much, so spare the search
        return bool(excess > 1e-9 * size)

    def answer(self, result: NewtonResult, warm: bool, path: ContinuationPath = (), t: float | None = None) -> Answer:
        """The weights, each constraint's dual value, and the state for the next solve."""
        y, (z,), (w,) = result.point.y, result.point.z, result.point.slopes
        if result.status == "unbounded":
            return Answer("infeasible", result.iterations, w, [], None, warm)
        duals, first, unclaimed = [], self.soft, None
        for limit in self.structure.limits:
            if isinstance(limit.argument, Forms):
                dual, first = y[first : first + limit.size].copy(), first + limit.size
            else:
                # A bound's dual value is z − φ′(w). Of several bounds on one weight, the first that binds claims it.
                if unclaimed is None:
                    unclaimed = np.nan_to_num(z - self.loss.phi_prime(w), nan=0, posinf=0, neginf=0)
                low, high = _bounds(limit, limit.argument, len(w))
                binding = ((unclaimed > 0) & (w >= high)) | ((unclaimed < 0) & (w <= low))
                dual = np.where(binding, unclaimed, 0)[limit.argument.rows] / limit.argument.scale
                unclaimed[binding] = 0
            duals.append(dual)
        hessian = result.hessian if len(y) <= MOST_KEPT else None
        state = State(y, hessian, extended(path, y, self.penalty, t), result.gradient)
        return Answer(result.status, result.iterations, w, duals, state, warm)


def _separable(structure: Structure) -> tuple[str, Values, Values]:
    """φ's function and weight, as the conjugates define them, and the linear term c."""
    terms = [term for term in structure.terms if isinstance(term.argument, Entries)]
    functions = {term.function for term in terms}
    if structure.softmax or len(functions) != 1 or not functions <= set(CONJUGATES):
        raise Unrecognised("its objective is not one of entropy, squares and −log in the weights")
    (function,) = functions
    weight: Values = 0.0
    linear = structure.linear
    for term in terms:
        assert isinstance(term.argument, Entries)
        scale, offset, rows = term.argument.scale, term.argument.offset, term.argument.rows
        if function == "square":
            part, slope = 2 * term.weight * scale**2, 2 * term.weight * scale * offset
        elif np.any(np.less_equal(scale, 0)) or (function == "neglog" and np.any(offset)):
            raise Unrecognised("it takes the logarithm of a shifted weight")
        elif function == "xlogx":
            part, slope = term.weight * scale, term.weight * scale * (np.log(scale) + 1)
        else:
            part, slope = term.weight, 0.0
        weight, linear = weight + structure.scatter(part, rows), linear + structure.scatter(slope, rows)
    if not (np.all(np.greater(weight, 0)) and np.all(np.isfinite(weight))):
        raise Unrecognised("its objective is not strictly convex in every weight")
    return function, weight, linear


def _origin(structure: Structure) -> Values:
    """The c of an entropy in w − c, and 0 for any other objective."""
    arguments = [term.argument for term in structure.terms if term.function == "xlogx"]
    entropies = [each for each in arguments if isinstance(each, Entries)]
    if not any(np.any(each.offset) for each in entropies):
        return 0.0
    if len(entropies) == 1 and isinstance(entropies[0].rows, slice):
        return -entropies[0].offset / entropies[0].scale
    # Each arm of a joint problem has a term of its own.
    origin, counts = np.zeros(structure.size), np.zeros(structure.size)
    for each in entropies:
        origin = origin + structure.scatter(-each.offset / each.scale, each.rows)
        counts[each.rows] += 1
    if counts.max() > 1:
        raise Unrecognised("a shifted weight has several entropies")
    return origin


def _forms(structure: Structure) -> tuple[list[Forms], Penalty]:
    """All the forms, the soft ones first and then those of each limit, and the penalty on their dual variables."""
    found, penalties = [], []
    for term in structure.terms:
        forms = term.argument
        if isinstance(forms, Forms):
            if term.function != "square" or not np.all(np.greater(term.weight, 0)):
                raise Unrecognised("a term that couples the weights is not a square")
            size = forms.matrix.shape[1]
            goal = np.full(size, -forms.offset)
            found.append(forms)
            penalties.append((np.full(size, 0.5 / term.weight), goal, goal))
    for limit in structure.limits:
        forms = limit.argument
        if isinstance(forms, Forms):
            lower, upper = (np.full(limit.size, side - forms.offset) for side in (limit.lower, limit.upper))
            found.append(forms)
            penalties.append((np.zeros(limit.size), lower, upper))
    if not found:
        raise Unrecognised("nothing couples the weights")
    return found, Penalty(*map(np.concatenate, zip(*penalties, strict=True)))


def _bounds(limit: Limit, entries: Entries, size: int) -> tuple[Values, Values]:
    """A limit on single entries, as bounds on the whole variable."""
    if not np.all(entries.scale):
        raise Unrecognised("a bound has a coefficient of 0")
    ends = [(side - entries.offset) / entries.scale for side in (limit.lower, limit.upper)]
    rising = np.greater(entries.scale, 0)
    low, high = np.where(rising, ends[0], ends[1])[()], np.where(rising, ends[1], ends[0])[()]
    if isinstance(entries.rows, slice):
        return low, high
    is_bound = padded(1.0, entries.rows, size) > 0
    lower = np.where(is_bound, padded(low, entries.rows, size), -np.inf)
    return lower, np.where(is_bound, padded(high, entries.rows, size), np.inf)
