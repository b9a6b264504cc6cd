"""What has been worked out from one of our own read-only matrices, kept for as long as the matrix lives."""

from collections.abc import Callable
from typing import Any
from weakref import finalize

import numpy as np

from balancing.support.arrays import LARGE, Array, is_frozen, owner_of

_known: dict[int, dict[Any, Any]] = {}  # by the id of the array that owns the memory


def _notes(matrix: Array) -> dict[Any, Any]:
    if (name := id(owner := owner_of(matrix))) not in _known:
        finalize(owner, _known.pop, name, None)
    return _known.setdefault(name, {}).setdefault((matrix.ctypes.data, matrix.shape, matrix.strides), {})


def remembered(function: Callable[[Array], Array], matrix: Array) -> Array:
    """function(matrix)"""
    if not is_frozen(matrix):
        return function(matrix)
    if function not in (notes := _notes(matrix)):
        notes[function] = function(matrix)
    return notes[function]


def totals(weights: Array, matrix: Any) -> Array:
    """weights @ matrix. The solver, the check and the table ask in turn, and on a wide matrix little else costs."""
    if not (isinstance(matrix, np.ndarray) and matrix.shape[1] >= LARGE and is_frozen(matrix)):
        return weights @ matrix
    if last := (notes := _notes(matrix)).get(totals):
        with np.errstate(all="ignore"):
            ratio = weights.sum() / last[0].sum()
            if (np.abs(weights - ratio * last[0]) <= 1e-14 * np.abs(weights)).all():
                return ratio * last[1]
    notes[totals] = weights.copy(), (found := weights @ matrix).copy()
    return found
