"""The sensitivity of a problem that the dual method solves: one more solve with its last Newton system."""

import cvxpy as cp
import numpy as np

from balancing.solving.sensitivity import Coupling, Sensitivity, Weights
from balancing.solving.structured.dual import Dual, solve_dual
from balancing.solving.structured.newton import Settings, State
from balancing.solving.structured.reader import entries_of, read
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import as_slice, invert_symmetric


def differentiate_dual(problem: cp.Problem, weights: list[cp.Expression], solved: State | None) -> Sensitivity:
    """`solved` is where the dual method ended, if it was the solver."""
    structure = read(problem)
    chosen = [entries_of(expr, structure.size) for expr in weights]
    dual = Dual(structure)
    if solved is None:
        answer = solve_dual(structure, None, Settings())
        if answer.status != "optimal" or not isinstance(answer.state, State):
            raise Unrecognised(f"the dual method ended with the status {answer.status!r}")
        solved = answer.state
    y, loss, penalty = solved.y, dual.loss, dual.penalty
    x = loss.slope(z := loss.argument(y))
    compliance = loss.curvature(z, x)
    # A limit that does not bind keeps its price of 0.
    is_moving = (y != 0) | (penalty.lower == penalty.upper)
    gain = invert_symmetric(loss.matrix.gram(compliance) + np.diag(penalty.ridge), is_moving)

    # The matrices stay as they were declared, so their columns' scales move into the prices.
    scale, ends, found = -loss.matrix.scale, np.cumsum([block.shape[1] for block in dual.blocks]), []
    for each in chosen:
        rows = each.rows if isinstance(each.rows, slice) else as_slice(each.rows)
        pull = each.scale * compliance[rows]
        couplings = [
            Coupling(block[rows], np.arange(end - block.shape[1], end), x[rows], 1 / each.scale, pull)
            for block, end in zip(dual.blocks, ends, strict=True)
        ]
        found.append(Weights(each.scale * x[rows] + each.offset, each.scale * pull, couplings))
    return Sensitivity(found, gain * np.outer(scale, scale), y * scale)
