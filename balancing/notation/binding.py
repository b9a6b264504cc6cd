"""Which constraints of a solved problem bind: which hold with equality, so that the solution rests against them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, NonPos, Zero

from balancing.notation.tree import Tree
from balancing.solving.ours import NEWTON
from balancing.solving.sizes import Perturbation
from balancing.solving.structured.reader import Limits
from balancing.solving.verification import TOLERANCE, units_of
from balancing.support.arrays import Array
from balancing.support.bases import dense
from balancing.support.internals import evaluated

LOOSE = 1e-3  # how far from its bound a solver at loose settings may leave a constraint that binds
ROUGH = 1e-4  # of a variable's mean size: the same for its own sign or bounds, which have no dual value
MOST_NAMED = 8
LOGARITHMS = (cp.entr, cp.log, cp.rel_entr, cp.kl_div)


class Slack(NamedTuple):
    """For each entry of a constraint: its distance from the bound, its scale, the bound's size, and its dual value."""

    distance: Array
    units: Array | float
    bound: Array | float
    dual: Any


def is_solved(problem: cp.Problem) -> bool:
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def is_current(problem: cp.Problem) -> bool:
    """Whether a solved problem's variables and parameters still hold its solution, as far as can be told."""
    if any(each.value is None for each in (*problem.variables(), *problem.parameters())):
        return False
    unit = _unit(problem)
    size = abs(problem.value) + LOOSE * unit
    if not abs(np.ravel(evaluated(problem.objective.expr))[0] - problem.value) <= LOOSE * size:
        return False
    for constraint in problem.constraints:
        slack = _slack(constraint)
        if slack:
            if not np.all(-slack.distance <= LOOSE * np.maximum(slack.units, slack.bound)):
                return False
            if slack.dual is not None and np.sum(slack.dual * slack.distance) > 10 * LOOSE * (size + unit):
                return False  # complementary slackness fails
    return True


def state(constraint: cp.Constraint, problem: cp.Problem, names: Sequence[object] = ()) -> str:
    """One of "binds", "binds for age", "binds in 3 of 8" and "slack", or "". `names` are those of its entries."""
    if isinstance(constraint, Equality | Zero):
        return "binds"
    slack = _slack(constraint)
    if not slack:
        return ""
    binds = slack.distance <= 0
    if not _keeps_positive(problem.objective.expr, constraint):
        binds |= _at_bound(slack, _unit(problem))
        if slack.dual is None and getattr(problem.solver_stats, "solver_name", NEWTON) != NEWTON:
            binds |= slack.distance <= ROUGH * np.abs(slack.distance).mean()
    if binds.all() or not binds.any():
        return "binds" if binds.any() else "slack"
    if len(names) == len(binds) and binds.sum() <= MOST_NAMED:
        return f"binds for {', '.join(str(name) for name, each in zip(names, binds, strict=True) if each)}"
    return f"binds in {binds.sum():,} of {len(binds):,}"


def _unit(problem: cp.Problem) -> float:
    """The objective's size, to which its value and all dual values are relative."""
    with np.errstate(all="ignore"):
        return max(Perturbation(problem, is_solved=True).term_sizes())


def _at_bound(slack: Slack, unit: float) -> Array:
    """The entries that are at their bound to the verified accuracy, or are near it and have a dual value above 0."""
    distance, units, bound, dual = slack
    binds = (distance <= TOLERANCE * units) & ((distance <= LOOSE * bound) | (bound == 0))
    if dual is not None:
        has_dual = dual * units / unit > np.maximum(distance / units, TOLERANCE)
        binds |= (distance <= LOOSE * np.maximum(units, bound)) & has_dual
    return binds


def _slack(constraint: cp.Constraint) -> Slack | None:
    """None for a cone in which we cannot measure it."""
    duals = [_flat(each.value) for each in constraint.dual_variables if each.value is not None]
    dual = np.real(duals[0]) if duals else None
    if isinstance(constraint, SOC):
        radius, vectors = (dense(each.value) for each in constraint.args)
        lengths = np.linalg.norm(vectors, axis=constraint.axis if vectors.ndim > 1 else None)
        return Slack(_flat(radius) - lengths, np.maximum(_flat(radius), 1), np.abs(_flat(radius)), dual)
    if isinstance(constraint, PSD) and constraint.expr.ndim == 2:
        matrix = dense(constraint.expr.value)
        values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
        if dual is not None and dual.size == matrix.size:
            least = np.real(vectors[:, 0])
            return Slack(values[:1], max(values[-1], 1), 0.0, least @ dual.reshape(matrix.shape) @ least)
        return Slack(values[:1], max(values[-1], 1), 0.0, None)
    if not isinstance(constraint, Equality | Inequality | Zero | NonNeg | NonPos):
        return None
    excess = _flat(evaluated(constraint.expr)) * (-1 if isinstance(constraint, NonNeg) else 1)
    units = units_of(constraint, Limits()) if isinstance(constraint, Equality | Inequality) else 1.0
    if isinstance(constraint, Equality | Zero):
        return Slack(-np.abs(excess), units, _bound(constraint), None)
    return Slack(-excess, units, _bound(constraint), dual if duals and len(duals[0]) == len(excess) else None)


def _flat(value: Any) -> Array:
    return np.ravel(dense(value), order="F")


def _bound(constraint: cp.Constraint) -> Array:
    """The size of the side that has no variable, or 0."""
    side = next((each.value for each in constraint.args if not each.variables()), 0.0)
    sizes = np.abs(_flat(np.broadcast_to(dense(side), constraint.shape)))
    return np.where(np.isfinite(sizes), sizes, 0.0)


def _keeps_positive(objective: cp.Expression, constraint: cp.Constraint) -> bool:
    """Whether the constraint is x ≥ 0, and the objective takes the logarithm of x. Then x may be tiny, but is not 0."""
    if not isinstance(constraint, Inequality) or constraint.args[0].variables() or _bound(constraint).any():
        return False
    parts = Tree([objective]).expressions
    return any(isinstance(part, LOGARITHMS) and part.args[0] is constraint.args[1] for part in parts)
