"""Which constraints of a solved problem bind: which hold with equality, so that the solution rests against them."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from balancing.solving.structured.reader import Limits
from balancing.solving.tracing import is_fixed
from balancing.solving.verification import TOLERANCE, units_of
from balancing.support.arrays import Array
from balancing.support.internals import evaluated

LOOSE = 1e-3  # how far from its bound a solver at loose settings may leave a constraint that binds
# A variable's own sign or bounds have no price to go by, and these solvers stop further from them.
ROUGH, ROUGH_SOLVERS = 1e-4, ("SCS", "OSQP")
MOST_NAMED = 4
LOGARITHMS = (cp.entr, cp.log, cp.rel_entr, cp.kl_div)


def is_solved(problem: cp.Problem) -> bool:
    leaves = [*problem.variables(), *problem.parameters()]
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) and all(each.value is not None for each in leaves)


def state(constraint: cp.Constraint, problem: cp.Problem, names: Sequence[object] = ()) -> str:
    """One of "binds", "binds for age", "binds in 3 of 8", "slack" and "violated". `names` are its entries'."""
    if not isinstance(constraint, Equality | Inequality | Zero | NonNeg | NonPos):
        duals = [each.value for each in constraint.dual_variables]
        if any(each is None for each in duals):
            return ""
        return "binds" if max(np.abs(each).max() for each in duals) > TOLERANCE else "slack"
    is_equality = isinstance(constraint, Equality | Zero)
    room = np.ravel(evaluated(constraint.expr), order="F") * (1 if isinstance(constraint, NonNeg) else -1)
    units = units_of(constraint, Limits()) if isinstance(constraint, Equality | Inequality) else 1.0
    if not np.all((np.abs(room) if is_equality else -room) <= LOOSE * np.maximum(units, _bound(constraint))):
        return "violated"  # something was changed after the solve
    if is_equality:
        return "binds"
    binds = room <= 0
    if not _keeps_positive(problem.objective.expr, constraint):
        is_rough = constraint.dual_value is None and getattr(problem.solver_stats, "solver_name", "") in ROUGH_SOLVERS
        binds |= _at_bound(constraint, room, units, ROUGH if is_rough else TOLERANCE)
    if binds.all() or not binds.any():
        return "binds" if binds.any() else "slack"
    if len(names) == len(binds) and binds.sum() <= MOST_NAMED:
        return f"binds for {', '.join(str(name) for name, each in zip(names, binds, strict=True) if each)}"
    return f"binds in {binds.sum():,} of {len(binds):,}"


def _at_bound(constraint: cp.Constraint, room: Array, units: Array | float, accuracy: float) -> Array:
    """The entries that are at their bound to this accuracy, or are near it and have a price."""
    bound = _bound(constraint)
    binds = (room <= accuracy * units) & ((room <= LOOSE * bound) | (bound == 0))
    if constraint.dual_value is not None and np.size(constraint.dual_value) == len(room):
        price = np.ravel(constraint.dual_value, order="F") * units
        binds |= (room <= LOOSE * np.maximum(units, bound)) & (price > np.maximum(room / units, TOLERANCE))
    return binds


def _bound(constraint: cp.Constraint) -> Array:
    """The size of the side that has no variable, or 0."""
    side = next((each.value for each in constraint.args if is_fixed(each)), 0.0)
    side = side.toarray() if hasattr(side, "toarray") else side
    sizes = np.abs(np.ravel(np.broadcast_to(side, constraint.shape), order="F"))
    return np.where(np.isfinite(sizes), sizes, 0.0)


def _keeps_positive(node: cp.Expression, constraint: cp.Constraint) -> bool:
    """Whether the constraint is x ≥ 0, and the objective takes the logarithm of x. Then x may be tiny, but is not 0."""
    if not isinstance(constraint, Inequality) or _bound(constraint).any() or not is_fixed(constraint.args[0]):
        return False
    if isinstance(node, LOGARITHMS) and node.args[0] is constraint.args[1]:
        return True
    return any(_keeps_positive(each, constraint) for each in node.args if isinstance(each, cp.Expression))
