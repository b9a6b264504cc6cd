"""Calibration weights."""

import cvxpy as cp
import numpy as np

from problems.pieces import Data, Number, moment_balance
from problems.symbols import symbols


@symbols()
def calibration(
    w: cp.Variable, X: Data, target: Number, distance: str = "entropy", base: np.ndarray | None = None
) -> cp.Problem:
    """minimise  Σ D(p, q)   subject to  Xᵀp = target,  Σ p = 1

    D is p log(p / q) for "entropy", q log(q / p) for "empirical_likelihood" and (p − q)² / q for
    "linear". The first two keep p positive; the third lets it go negative if ``w`` may.
    Deville and Särndal (1992); Chan, Yam and Zhang (2016).
    """
    q = np.ones(w.size) if base is None else base
    distances = {
        "entropy": lambda: cp.sum(cp.rel_entr(w, q)),
        "empirical_likelihood": lambda: q @ (np.log(q) - cp.log(w)),
        "linear": lambda: cp.sum_squares((w - q) / np.sqrt(q)),
    }
    if distance not in distances:
        raise ValueError(f"distance must be one of {list(distances)}, not {distance!r}.")
    return cp.Problem(
        cp.Minimize(distances[distance]() / w.size),
        [(cp.mean(w) == 1).set_label("total"), moment_balance(w, X, target)],
    )
