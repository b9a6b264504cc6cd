"""The sensitivity of any problem that the interior point solves, from the Newton system at its last iterate."""

from collections import defaultdict
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from balancing.solving.interior.decomposition import Decomposition
from balancing.solving.interior.master import Failed
from balancing.solving.interior.method import InteriorPoint, Iterate
from balancing.solving.interior.partition import inverse
from balancing.solving.interior.programme import Coefficients, Key, Programme, RowExpr, RowTotal
from balancing.solving.interior.screening import solve_screened
from balancing.solving.interior.solve import optimise, solve_whole
from balancing.solving.sensitivity import Coupling, Sensitivity, Weights
from balancing.solving.structured.newton import Stopping
from balancing.solving.structured.structure import Unrecognised, pick
from balancing.support.arrays import Array, as_slice
from balancing.support.coded import Coded

# A weight is flat if only the barrier curves it. Its μ / φ″ is then a slack squared, and otherwise near 0.
FLAT = 1e-5


def differentiate_interior(problem: cp.Problem, weights: list[cp.Expression], start: Iterate | None) -> Sensitivity:
    """The sensitivity of these weights. It solves the problem again, as the last iterate is too large to keep."""
    screened = solve_screened(problem, partial(solve_whole, start=None, stopping=Stopping()))
    if screened:
        problem = screened[0]
    decomposition = Decomposition(problem, weights)
    on_rows = [decomposition.as_row_expr(expr) for expr in weights]
    method = InteriorPoint(decomposition)
    status, _ = optimise(problem, method, start, Stopping())
    if status != "optimal":
        raise Unrecognised(f"the interior point ended with the status {status!r}")
    try:
        inverse_hessian, mu = method.differentiate()
    except Failed as failure:
        raise Unrecognised(f"the interior point's last step failed ({failure})") from None
    found = [_weights(method, expr.size, *each) for expr, each in zip(weights, on_rows, strict=True)]
    is_flat = any(np.max(each.inverse_curvature * mu / np.maximum(each.w**2, 1)) > FLAT for each in found)
    return Sensitivity(found, inverse_hessian, np.concatenate([method.y, 0 * method.v]), is_flat)


def _weights(method: InteriorPoint, size: int, entries: Array, row_expr: RowExpr) -> Weights:
    """One vector of weights with its inverse curvatures and couplings, gathered from the blocks.

    The vector has `size` entries. Those that hold variables are `entries`, and `row_expr` is their expression.
    """
    assert row_expr.index
    own, total_count = _tied_to(set(row_expr.coefficients), method.programme), len(method.y)
    positions = inverse(row_expr.index)
    positions = np.arange(row_expr.index.dimension) if positions is None else positions
    w, inverse_curvature = np.zeros((2, size))
    totals: dict[int, RowTotal] = {}
    # By total or shared variable: each row's value, and its slope in the cost.
    parts: dict[int, Array] = defaultdict(lambda: np.zeros((2, size)))
    shared: dict[Key, Array] = defaultdict(lambda: np.zeros((2, size)))
    for block in method.blocks:
        if block.part.dimension != row_expr.index.dimension:
            continue
        inside = positions[block.part.rows] >= 0
        if not inside.any():
            continue
        at = positions[block.part.rows][inside]
        cost: Coefficients = {key: np.zeros(block.part.size) for key in row_expr.coefficients}
        for key, values in row_expr.coefficients.items():
            cost[key][inside] = pick(values, at)  # type: ignore[index]
        response = block.differentiate(cost, method.y, method.v)
        here = entries[at]
        w[here] = pick(row_expr.constant, at) + pick(sum(cost[key] * block.point.x[key] for key in cost), inside)
        inverse_curvature[here] = pick(response.inverse_curvature, inside)
        for whole, pair in zip(block.part.wholes, response.totals, strict=True):
            if _keys(whole.expr, method.programme) & own:
                totals[id(whole)] = whole
                parts[id(whole)][0, here], parts[id(whole)][1, here] = (pick(each, inside) for each in pair)
        for key, pair in response.shared.items():
            shared[key][0, here], shared[key][1, here] = (pick(each, inside) for each in pair)

    ones, couplings = np.broadcast_to(1.0, (size, 1)), []
    for name, (value, cost_slope) in parts.items():
        total = totals[name]
        matrix = ones if total.matrix is None else _on_entries(total, row_expr.index.members, entries, size)
        slope = np.divide(cost_slope, inverse_curvature, out=np.zeros(size), where=inverse_curvature > 0)
        couplings.append(Coupling(matrix, total.columns, value, slope, cost_slope))
    for key, (value, cost_slope) in shared.items():  # the shared variables are numbered after the totals
        couplings.append(Coupling(ones, np.array([total_count + ~key]), value, None, cost_slope))
    return Weights(w, inverse_curvature, couplings)


def _on_entries(total: RowTotal, members: Array, entries: Array, size: int) -> Any:
    """A total's matrix with a row for each weight, which is 0 if the total does not read that weight."""
    assert total.expr.index
    positions = inverse(total.expr.index)
    at = members if positions is None else positions[members]
    if len(entries) == size and at.min() >= 0:
        return total.matrix[as_slice(at)]
    if isinstance(total.matrix, Coded):
        return total.matrix[at[at >= 0]].placed(entries[at >= 0], size)
    cells = np.ones(np.count_nonzero(at >= 0)), (entries[at >= 0], at[at >= 0])
    return sparse.csr_array(cells, (size, total.matrix.shape[0])) @ total.matrix


def _keys(row_expr: RowExpr, programme: Programme) -> set[Key]:
    """The rows' own variables that an expression reads."""
    arguments = (each for term in row_expr.terms for each in (term.argument, term.per) if each)
    inner = (_keys(programme.constraints[each.constraint].expr, programme) for each in arguments)
    return {key for key in row_expr.coefficients if key >= 0}.union(*inner)


def _tied_to(keys: set[Key], programme: Programme) -> set[Key]:
    """These variables, and all that some chain of constraints ties to them.

    Their dimension would not tell, since unrelated variables may happen to have the same one.
    """
    constraints = [_keys(constraint.expr, programme) for constraint in programme.constraints]
    while True:
        more = keys.union(*(constraint for constraint in constraints if constraint & keys))
        if more == keys:
            return keys
        keys = more
