"""Scale a compiled problem, so that a solver's absolute tolerances and step sizes suit it."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from balancing.solving.repeats import DENSE_ROW
from balancing.support.arrays import Array


def with_typical_cost(data: dict[str, Any], size: float | None) -> tuple[dict[str, Any], float]:
    """The problem with its objective multiplied up, and the multiplier.

    The objective's median coefficient becomes at least `size`. It is never scaled down, which would loosen the solver's
    absolute tolerances.
    """
    if size is None:
        return data, 1.0
    parts = {key: data[key] for key in ("P", "q", "c") if data.get(key) is not None}
    sizes = [np.abs(part.diagonal() if key == "P" else part) for key, part in parts.items()]
    medians = [float(np.median(each[each > 0])) for each in sizes if each.any()]
    cost = max(1.0, size / medians[0]) if medians else 1.0
    return {**data, **{key: cost * part for key, part in parts.items()}}, cost


def solve_equilibrated(data: dict[str, Any], solve: Callable[[dict[str, Any]], Any]) -> Any:
    """Solve  minimise xᵀPx/2 + qᵀx  subject to  Ax = b, Fx ≤ G  at a better scale for OSQP, and scale back.

    OSQP scales each row by its largest entry, which gives a row that sums n weights n times the influence of a
    bound on one. It then stalls on LaLonde. Scaling by length treats them alike.
    """
    stacked = sparse.vstack([data["A"], data["F"]], format="csr")
    columns = _column_scales(stacked)
    lengths = np.sqrt(stacked.multiply(stacked) @ columns**2)
    # The few rows that couple the weights converge faster with a larger scale than the bounds.
    coupling = (np.diff(stacked.indptr) > DENSE_ROW) | (abs(stacked) @ (columns != 1) > 0)
    rows = np.where(coupling, 3, 1) / np.where(lengths > 0, lengths, 1)
    curvatures = data["P"].diagonal() * columns**2
    slope = np.abs(data["q"] * columns).max(initial=0)
    cost = 2 / np.median(curvatures[curvatures > 0]) if curvatures.any() else 1 / (slope or 1)

    equal, unequal = np.split(rows, [data["A"].shape[0]])
    scaled = {
        "P": _scaled(data["P"], cost * columns, columns),
        "q": cost * columns * data["q"],
        "A": _scaled(data["A"], equal, columns),
        "b": equal * data["b"],
        "F": _scaled(data["F"], unequal, columns),
        "G": unequal * data["G"],
    }
    result = solve({**data, **scaled})
    return SimpleNamespace(**{**vars(result), "x": result.x * columns, "y": result.y * rows / cost})


def _column_scales(matrix: Any) -> Array:
    """A scale for each variable. It shrinks an auxiliary one, like the t of |Xᵀp| ≤ t, that outweighs a dense row."""
    scales = np.ones(matrix.shape[1])
    for row in np.flatnonzero(np.diff(matrix.indptr) > DENSE_ROW):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        sizes = np.abs(matrix.data[span])
        largest = sizes.argmax()
        rest = np.linalg.norm(np.delete(sizes, largest))
        if sizes[largest] == 1 and 0 < rest < 1:
            scales[matrix.indices[span][largest]] = rest
    return scales


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    """diag(rows) @ matrix @ diag(columns). Explicit zeros stay, so that OSQP can update its factors in place."""
    matrix = sparse.csc_array(matrix, copy=True)
    matrix.data *= rows[matrix.indices] * np.repeat(columns, np.diff(matrix.indptr))
    return matrix
