"""A cache of what has been worked out from matrices that do not change. An entry lives as long as its matrix does."""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import finalize

import numpy as np

from balancing.support.arrays import LARGE, Array, is_frozen, owner_of

Result = TypeVar("Result")
_known: dict[int, dict[Any, Any]] = {}  # by the id of the array that owns the memory


def _notes(matrix: Array) -> dict[Any, Any]:
    """The cache of one view of a matrix, by the function that made each entry."""
    owner = owner_of(matrix)
    if id(owner) not in _known:
        finalize(owner, _known.pop, id(owner), None)
    return _known.setdefault(id(owner), {}).setdefault((matrix.ctypes.data, matrix.shape, matrix.strides), {})


def remembered(function: Callable[[Array], Result], matrix: Array, is_constant: bool = False) -> Result:
    """function(matrix), which is worked out only once if the matrix is frozen, or is a constant of a problem."""
    if not (is_constant or is_frozen(matrix)):
        return function(matrix)
    notes = _notes(matrix)
    if function not in notes:
        notes[function] = function(matrix)
    return notes[function]


def totals(weights: Array, matrix: Any) -> Array:
    """weights @ matrix. The last answer is used again if the weights are a multiple of the last ones.

    The solver, the check of its answer and the balance table each ask for this product. On a wide matrix it is most of
    their work.
    """
    if not (isinstance(matrix, np.ndarray) and matrix.shape[1] >= LARGE and is_frozen(matrix)):
        return weights @ matrix
    notes = _notes(matrix)
    if totals in notes:
        last_weights, last_totals = notes[totals]
        with np.errstate(all="ignore"):
            ratio = weights.sum() / last_weights.sum()
            if (np.abs(weights - ratio * last_weights) <= 1e-14 * np.abs(weights)).all():
                return ratio * last_totals
    found = weights @ matrix
    notes[totals] = weights.copy(), found.copy()
    return found
