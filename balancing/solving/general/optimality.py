"""Check a general solver's claim of an optimum, on the problem as CVXPY compiled it:

    minimise  xᵀPx/2 + qᵀx   subject to  s = b − Ax  in some cones

At the optimum, the dual values y make the *residual* Px + q + Aᵀy zero, and also each product of a slack s and its dual
value. What is left of these is the *duality gap*, which bounds how far the objective is above its minimum.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from balancing.solving.sizes import Perturbation
from balancing.support.arrays import Array

KNOWN_CONES = ("CLARABEL", "SCS", "ECOS")  # other solvers lay out a curved cone's dual values in ways of their own


class Gap(NamedTuple):
    """The duality gap, and two sizes to judge it by. All are in the solver's units, and ignore any constant."""

    value: float
    objective: float  # the size of the objective's terms
    constraints: float  # how far the optimum could move if each coefficient of the constraints changed by its own size

    def relative(self, solved: cp.Problem, unit: float) -> tuple[float, float]:
        """The gap relative to the objective's size, and that size. `unit` turns the solver's units into the user's."""
        # The terms have no size at an optimum of 0. So we add a part of how far the objective could change.
        change = min(Perturbation(solved, is_solved=True).term_sizes())
        size = unit * (self.objective + 1e-4 * self.constraints) + 0.1 * change
        return unit * self.value / size, size


def duality_gap(compiled: Any, solver: str, answer: Any) -> Gap | None:
    """The gap of a solver's own `answer`. None if it has no dual values that we can read, as with integers."""
    data, chain, inverse = compiled
    if data.get("dualized") or not {"b", "A"} <= set(data):
        return None
    programme = data[cp.settings.PARAM_PROB]
    solution = chain.solver.invert(answer, inverse[-1])
    equalities = programme.cone_dims.zero
    linear = equalities + programme.cone_dims.nonneg
    duals: list[Any] = [(solution.dual_vars or {}).get(each.id) for each in programme.constraints]
    if programme.is_mixed_integer() or any(each is None for each in duals):
        return None
    x = np.ravel(*solution.primal_vars.values())
    y = np.concatenate([answer["y"], answer["z"]] if solver == "ECOS" else [np.zeros(0), *map(np.ravel, duals)])
    if len(y) > linear and solver not in KNOWN_CONES:
        return None
    y[equalities:linear] = np.maximum(y[equalities:linear], 0)

    A, b = _constraints(data, len(x))
    q = data["q"] if "q" in data else data["c"]
    Px = data["P"] @ x if "P" in data else np.zeros(len(x))
    residual = Px + q + A.T @ y
    products = y * (b - A @ x)
    # In a curved cone only the products' sum is 0.
    gap = np.abs(products[:linear]).sum() + abs(products[linear:].sum())
    # That distance suits a linear objective. A quadratic one stops falling far sooner.
    gap += np.abs(residual) @ _distances(data, x, residual) * (0.01 if Px.any() else 1)
    if not (q.any() or Px.any()):
        return None  # nothing can be better
    return Gap(gap, x @ Px + np.abs(q) @ np.abs(x), np.abs(y) @ abs(A) @ np.abs(x))


def _constraints(data: dict[str, Any], width: int) -> tuple[Any, Array]:
    """A and b. Some solvers take the inequalities apart from the equalities, under other letters."""
    pairs = [("A", "b"), ("F", "G") if "F" in data else ("G", "h")]
    parts = [(data[left], data[right]) for left, right in pairs if data.get(left) is not None]
    matrices, sides = zip((sparse.csr_array((0, width)), np.zeros(0)), *parts, strict=True)
    return sparse.vstack(matrices, format="csr"), np.concatenate(sides)


def _distances(data: dict[str, Any], x: Array, residual: Array) -> Array:
    """How far each entry of x might move down its residual: by its variable's mean size, or to its bound."""
    starts = sorted(data[cp.settings.PARAM_PROB].var_id_to_col.values())
    distances = np.concatenate([np.full(len(part), part.mean()) for part in np.split(np.abs(x), starts[1:])])
    for bound, is_towards in ((data.get("lower_bounds"), residual > 0), (data.get("upper_bounds"), residual < 0)):
        if bound is not None:
            distances = np.where(is_towards, np.minimum(distances, np.abs(x - bound)), distances)
    return distances
