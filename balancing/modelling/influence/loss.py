"""The sandwich of any smooth loss in a propensity model's coefficients, read off the problem that was solved.

The objective must be Σ s ℓ(η, arm) plus a penalty, where a row has the sampling weight s and the log odds η. A step in
the intercept moves every η alike, so differences in it give the derivatives of all the rows' losses at once.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from balancing.data import Study
from balancing.modelling.influence.derivative import NoDerivative
from balancing.modelling.influence.sandwich import Sandwich
from balancing.modelling.posed import Posed
from balancing.solving.sizes import value_at
from balancing.solving.structured.structure import Unrecognised
from balancing.solving.tracing import direction_of, is_fixed, sources
from balancing.support.arrays import Array, gram, padded
from balancing.support.rows import gather

Part: TypeAlias = Callable[[Array], Array]  # from the coefficients to some entries that the objective adds up
STEP = 1e-4  # of the differences. A lasso's coefficient that is nearer to 0 counts as 0
ROUGH = 1e-3  # the relative error of a general solver, or of a difference across a knot such as Huber's
CLOSE = 1e-7  # the relative error that round-off may leave in a difference
KINK = "the objective has a kink at the solution, other than a lasso's"

# A Logit is given only a study and coefficients, so it finds its problem here. An entry lasts as long as its task.
_SOLVES: "WeakValueDictionary[tuple[Study, tuple[float, ...]], Loss]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Loss:
    """One solve of a problem in one variable. The model's coefficients `beta` are its solution times `sign`."""

    study: Study
    posed: Posed
    beta: Array
    sign: int = 1

    @classmethod
    def note(cls, study: Study, posed: Posed) -> "Loss":
        """Let `find` see the last solve. The copy keeps the values that the parameters had in it."""
        loss = cls(study, copy(posed), np.ravel(posed.values[0]))
        _SOLVES[study, tuple(loss.beta)] = loss
        return loss

    @classmethod
    def find(cls, study: Study, beta: Array) -> "Loss | None":
        """The solve that gave these coefficients, or their negatives."""
        for sign in (1, -1):
            loss = _SOLVES.get((study, tuple(sign * np.ravel(beta))))
            if loss:
                return replace(loss, beta=np.ravel(beta), sign=sign)
        return None

    def sandwich(self) -> Sandwich:
        """Raises `NoDerivative` if the problem has another form."""
        study, beta, problem = self.study, self.beta, self.posed.problem
        X, s = study.lean_design, gather(study.base(), "A standard error from the solved loss")
        if problem.constraints or any(problem.variables()[0].attributes.values()):
            raise NoDerivative("the propensity model's coefficients are constrained")
        direction = direction_of(problem.objective)
        linear, penalties, losses = [], [], []
        with self.posed.as_solved(), np.errstate(all="ignore"):
            for expr, weight in _addends(problem.objective.expr, np.array([direction])):
                part: Part = partial(self._entries, expr, weight)
                (source, entries), *others = sources(expr)
                if expr.is_affine():
                    linear.append(part)
                elif isinstance(source, cp.Variable) and not others:
                    penalties.append((part, np.ravel(entries)))
                else:
                    losses.append(_by_row(study, beta, part, weight))
            losses.append(_linear(study, linear))
            penalty_slopes, penalty_curvatures, free = _penalty(penalties, beta)
        slopes, curvatures, _ = np.sum(losses, axis=0)
        if not np.all(np.abs(slopes @ X + penalty_slopes)[free] <= ROUGH * np.abs(slopes).sum()):
            raise NoDerivative("the objective's gradient is not 0 at the coefficients")
        hessian = gram(X, curvatures)
        plain = Sandwich.of(X, -slopes, hessian + np.diag(penalty_curvatures), free, penalised=s)
        means = [mean for own, _, weight in losses for mean in _means(study, own, weight)]
        return replace(plain, through_constants=partial(_through_constants, study, beta, plain, hessian, means))

    def _entries(self, expr: cp.Expression, weight: Array, beta: Array) -> Array:
        (variable,) = expr.variables()
        try:
            return weight * np.ravel(value_at(expr, {variable.id: self.sign * beta.reshape(variable.shape)}), order="F")
        except Unrecognised as error:
            raise NoDerivative(f"the loss cannot be differentiated: {error}") from None


def _addends(expr: cp.Expression, weight: Array) -> Iterator[tuple[cp.Expression, Array]]:
    """Split weight @ expr into its affine parts and its other atoms, each with a weight for each entry."""
    inner = expr.args[0] if expr.args else expr
    if isinstance(expr, AffAtom) and not expr.is_affine():
        args = [arg if is_fixed(arg) else cp.Variable(arg.shape, value=np.zeros(arg.shape)) for arg in expr.args]
        jacobians = expr.copy(args).grad
        for arg, stand_in in zip(expr.args, args, strict=True):
            if arg is not stand_in:
                jacobian = jacobians[stand_in]  # a number, if both have one entry
                yield from _addends(arg, jacobian @ weight if np.ndim(jacobian) else jacobian * weight)
    elif type(expr) is cp.norm1 and expr.size == 1:
        yield from _addends(cp.sum(cp.abs(inner)), weight)
    elif type(expr) is cp.quad_over_lin and expr.size == 1 and is_fixed(expr.args[1]):
        yield from _addends(cp.sum(cp.square(inner)), weight / expr.args[1].value)
    elif isinstance(expr, Power) and isinstance(inner, Pnorm) and expr.p.value == inner.p == 2 and expr.size == 1:
        yield from _addends(cp.sum_squares(inner.args[0]), weight)
    elif not is_fixed(expr):
        yield expr, weight


def _differences(part: Part, beta: Array, direction: Array) -> tuple[Array, Array, Array]:
    """Each entry's slope and curvature in a direction, and whether it has a kink: a curvature like 1 / step."""
    far_down, down, middle, up, far_up = (part(beta + k * STEP * direction) for k in (-10, -1, 0, 1, 10))
    slopes, curvatures = (up - down) / (2 * STEP), (up - 2 * middle + down) / STEP**2
    wider = (far_up - 2 * middle + far_down) / (10 * STEP) ** 2
    return slopes, curvatures, np.abs(curvatures) > 3 * np.abs(wider) + np.abs(slopes).max()


def _is_alike(values: Array, others: Array, tolerance: float = CLOSE) -> bool:
    return bool(np.all(np.abs(values - others) <= tolerance * np.abs(values).max(initial=0)))


def _penalty(parts: list[tuple[Part, Array]], beta: Array) -> tuple[Array, Array, Array]:
    """The penalty's slope and curvature in each coefficient, and a mask of those that no lasso holds at 0."""

    def penalty(point: Array) -> Array:
        return sum((np.bincount(entries, part(point), len(beta)) for part, entries in parts), 0 * beta)

    ones = np.ones(len(beta))
    at_one = _differences(penalty, ones, ones)[0][1:]
    if not _is_alike(at_one[at_one != 0], at_one[at_one != 0][:1]):
        raise NoDerivative("the penalty differs between terms, by numbers that may come from the sample")
    slopes, curvatures, kinks = _differences(penalty, beta, ones)
    held = _differences(penalty, 0 * ones, ones)[2] & (np.abs(beta) <= STEP)
    if np.any(kinks & ~held):
        raise NoDerivative(KINK)
    if held.all():
        raise NoDerivative("the lasso holds every coefficient at 0, even the intercept")
    return slopes, curvatures, ~held


def _probes(study: Study) -> Array:
    """A few directions of the coefficients. An identity that holds in them all is no coincidence."""
    width = study.lean_design.shape[1]
    return np.random.default_rng(0).normal(size=(4, width)) / np.sqrt(width)


def _by_row(study: Study, beta: Array, part: Part, weight: Array) -> Array:
    """An atom's slope, curvature and weight in each row. Its entries must be all the rows, or one arm's, in order."""
    intercept, probe = padded(1.0, slice(1), len(beta)), _probes(study)[0]
    slopes, curvatures, kinks = _differences(part, beta, intercept)
    if kinks.any():
        raise NoDerivative(KINK)
    moved, moves = _differences(part, beta, probe)[0], study.lean_design @ probe
    spans = [rows for rows in (slice(None), *study.groups.values()) if len(moves[rows]) == len(slopes)]
    spans = [rows for rows in spans if _is_alike(moved, slopes * moves[rows], ROUGH)]
    if len(spans) != 1:
        raise NoDerivative("the objective holds more than a loss for each row and a penalty for each coefficient")
    for eta in np.quantile(study.lean_design @ beta, [0.1, 0.5, 0.9]):
        # At the same log odds, an arm's rows must differ only by their sampling weights.
        each = padded(_differences(part, eta * intercept, intercept)[0], spans[0], study.size) / study.base()
        if not all(_is_alike(each[rows], each[rows][0]) for rows in study.groups.values()):
            raise NoDerivative("the loss does not count an arm's rows by their sampling weights alone")
    return padded(np.column_stack([slopes, curvatures, weight]), spans[0], study.size).T


def _linear(study: Study, parts: list[Part]) -> Array:
    """As `_by_row`, for the affine parts. They may be summed beforehand, so they are matched to the arms' totals."""
    probes, arms = _probes(study), study.membership * study.base()[:, None]
    rises = np.array([sum(np.sum(part(probe) - part(0 * probe)) for part in parts) for probe in probes], dtype=float)
    totals = probes @ (arms.T @ study.lean_design).T
    multiples, _, rank, _ = np.linalg.lstsq(totals, rises, rcond=CLOSE)
    if rises.any() and not (rank == len(multiples) and _is_alike(rises, totals @ multiples)):
        raise NoDerivative("the loss's linear part cannot be traced to the arms' totals of study.design")
    multiples[np.abs(multiples) < CLOSE * np.abs(multiples).max()] = 0
    slopes = arms @ multiples
    return np.array([slopes, 0 * slopes, slopes])


def _means(study: Study, slopes: Array, weight: Array) -> Iterator[tuple[slice, Array]]:
    """Each arm's part of a loss that is a mean: the rows by whose size it is divided, and its gradient."""
    n, s, spans = study.size, study.base(), list(study.groups.values())
    for own, other in (spans, spans[::-1]):
        multiple = abs(weight[own].mean()) / (s[own].mean() if np.ptp(weight[own]) else 1)
        for rows in (slice(None), own, other):
            if np.isclose(multiple * s[rows].sum(), [1, 1 / 2, n, n / 2], CLOSE, 0).any():
                yield rows, slopes[own] @ study.lean_design[own]
                break
        else:
            # A number that was typed has few digits. So may a ratio of the arms' sizes.
            sizes, numbers = np.array([s[own].sum(), s[other].sum()]), [multiple, multiple * n]
            is_short = np.isclose(numbers, [float(f"{each:.2g}") for each in numbers], CLOSE, 0).any()
            if not is_short or np.isclose(np.c_[numbers], [*sizes / n, *sizes / sizes[::-1]], CLOSE, 0).any():
                raise NoDerivative("the loss is multiplied by a number that may come from the sample")


def _through_constants(
    study: Study, beta: Array, sandwich: Sandwich, hessian: Array, means: list[tuple[slice, Array]], gradient: Array
) -> Array:
    """Each row's influence through the arms' sizes, and through the centres and scales on which a penalty acts."""
    adjoint, totals = sandwich.inverse @ gradient, sandwich.scores @ study.lean_design
    left = gradient - hessian @ adjoint  # what a refit does not undo, when new units move the log odds
    result = study.scale_influence(-(left * beta + totals * adjoint)[1:])
    target = study.target_rows
    result[target] -= study.shares(target) * (study.lean_X[target] @ (left[0] * beta + totals[0] * adjoint)[1:])
    for rows, pull in means:
        result += (padded(study.shares(rows), rows, study.size) - study.shares()) * (pull @ adjoint)
    return result
