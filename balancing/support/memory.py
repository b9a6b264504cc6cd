"""A cache of what has been worked out from our own frozen matrices. An entry lives as long as its matrix does."""

from collections.abc import Callable
from typing import Any
from weakref import finalize

import numpy as np

from balancing.support.arrays import LARGE, Array, is_frozen, owner_of

_known: dict[int, dict[Any, Any]] = {}  # by the id of the array that owns the memory


def _notes(matrix: Array) -> dict[Any, Any]:
    """The cache of one view of a matrix, by the function that made each entry."""
    if (name := id(owner := owner_of(matrix))) not in _known:
        finalize(owner, _known.pop, name, None)
    return _known.setdefault(name, {}).setdefault((matrix.ctypes.data, matrix.shape, matrix.strides), {})


def remembered(function: Callable[[Array], Array], matrix: Array) -> Array:
    """function(matrix), which is worked out only once if the matrix is frozen."""
    if not is_frozen(matrix):
        return function(matrix)
    if function not in (notes := _notes(matrix)):
        notes[function] = function(matrix)
    return notes[function]


def totals(weights: Array, matrix: Any) -> Array:
    """weights @ matrix. The last answer is used again if the weights are a multiple of the last ones.

    The solver, the check of its answer and the balance table each ask for this product. On a wide matrix it is most of
    their work.
    """
    if not (isinstance(matrix, np.ndarray) and matrix.shape[1] >= LARGE and is_frozen(matrix)):
        return weights @ matrix
    if last := (notes := _notes(matrix)).get(totals):
        with np.errstate(all="ignore"):
            ratio = weights.sum() / last[0].sum()
            if (np.abs(weights - ratio * last[0]) <= 1e-14 * np.abs(weights)).all():
                return ratio * last[1]
    notes[totals] = weights.copy(), (found := weights @ matrix).copy()
    return found
