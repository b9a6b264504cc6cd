"""The sensitivity of a solved problem, whichever solver solved it."""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from balancing.solving.interior.derivative import differentiate_interior
from balancing.solving.interior.method import Iterate
from balancing.solving.sensitivity import Sensitivity
from balancing.solving.structured.derivative import differentiate_dual
from balancing.solving.structured.newton import State
from balancing.solving.structured.structure import Unrecognised


def differentiate(problem: cp.Problem, weights: list[cp.Expression], state: State | Iterate | None) -> Sensitivity:
    """How some expressions for weights move under a small cost. Raises `Unrecognised` if neither method can tell.

    `state` is what our solver left, if it was used. The problem stays as it is.
    """
    with np.errstate(all="ignore"):
        if not isinstance(state, Iterate):
            with suppress(Unrecognised, np.linalg.LinAlgError):
                return differentiate_dual(problem, weights, state)
        return differentiate_interior(problem, weights, state if isinstance(state, Iterate) else None)
