"""The sensitivity of a problem that the dual method solves: one more solve with its last Newton system."""

import cvxpy as cp
import numpy as np

from balancing.solving.sensitivity import Coupling, Sensitivity, Weights
from balancing.solving.structured.bands import rows_of
from balancing.solving.structured.dual import Dual
from balancing.solving.structured.matrix import WIDE
from balancing.solving.structured.newton import State
from balancing.solving.structured.reader import entries_of, read
from balancing.solving.structured.structure import Unrecognised
from balancing.support.limits import MAX_SQUARE
from balancing.support.symmetric import invert_symmetric

MOST_STIFFNESS = 1e10  # beyond it, the inverse of the Hessian is lost in round-off


def differentiate_dual(problem: cp.Problem, weights: list[cp.Expression], solved: State | None) -> Sensitivity:
    """How some expressions for weights move under a small cost. Without the state `solved`, the dual is solved anew."""
    structure = read(problem)
    chosen = [entries_of(expr, structure.size) for expr in weights]
    dual = Dual(structure)
    if dual.groups and len(dual.penalty.ridge) > MAX_SQUARE:
        raise Unrecognised("it penalises too many totals")
    if dual.stiffness > MOST_STIFFNESS:
        raise Unrecognised("its quad_form has too small a ridge")
    y, loss, penalty = dual.solution(solved), dual.loss, dual.penalty
    z = loss.argument(y)
    x = loss.slope(z)
    inverse_curvature = loss.curvature(z, x)
    is_moving = (y != 0) | (penalty.lower == penalty.upper)  # a variable at a kink stays there: its limit is slack
    kept, numbers, matrix = np.arange(len(y)), np.arange(len(y)), loss.matrix
    if len(y) >= WIDE and is_moving.any() and not is_moving.all():
        kept, numbers = np.flatnonzero(is_moving), np.where(is_moving, np.cumsum(is_moving) - 1, -1)
        matrix = matrix.columns(kept)
    ridge = penalty.ridge[kept]
    hessian = matrix.gram(inverse_curvature) + np.diag(ridge) if ridge.any() else matrix.gram(inverse_curvature)
    inverse_hessian = invert_symmetric(hessian, None if is_moving[kept].all() else is_moving)

    # The matrices stay as they were declared, so their columns' scales move into the dual variables.
    scale, ends, found = -loss.matrix.scale[kept], np.cumsum([block.shape[1] for block in dual.blocks]), []
    for each in chosen:
        rows = each.span
        cost_slope = each.scale * inverse_curvature[rows]
        couplings = []
        for block, end in zip(dual.blocks, ends, strict=True):
            features, factor = rows_of(block, rows)
            own = numbers[end - block.shape[1] : end]
            couplings.append(Coupling(features, own, factor * x[rows], factor / each.scale, factor * cost_slope))
        found.append(Weights(each.scale * x[rows] + each.offset, each.scale * cost_slope, couplings))
    inverse_hessian *= scale
    inverse_hessian *= scale[:, None]
    return Sensitivity(found, inverse_hessian, y[kept] * scale)
