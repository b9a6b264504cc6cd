"""Equalities that repeat each other, as two tables with a common margin do, and that do not quite agree.

No solver converges on them, though a disagreement of 1e-9 is far inside what verification allows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from balancing.solving.verification import gap_units
from balancing.support.arrays import Array
from balancing.support.limits import MAX_FEATURES
from balancing.support.symmetric import null_space

SLIGHT = 9e-7  # in standardised units: just inside what verification allows
ROUND_OFF = 1e-12  # a relative disagreement that no solver notices
DENSE_ROW = 20  # entries, beyond which a compiled equality is taken for a total over the rows


class Disagreement(NamedTuple):
    """`shift` is the least to subtract from the right-hand sides to make them agree. A slight one passes the check."""

    shift: Array
    is_slight: bool


def disagreement(products: Array, goal: Array, sizes: Array, support: Callable[[Array], float]) -> Disagreement | None:
    """How the equalities A x = goal disagree, if they do.

    `products` is A Aᵀ, `sizes` has each row's typical size, and `support(y)` is the largest yᵀA x.
    """
    repeats = null_space(products / np.outer(sizes, sizes))
    relative = repeats @ (repeats.T @ (goal / sizes))
    worst = np.abs(relative).max()
    # Rows that only nearly repeat each other are separate constraints.
    if worst < ROUND_OFF or not support(relative / sizes) < 1e-8 * worst:
        return None
    shift = relative * sizes
    return Disagreement(shift, np.abs(shift / gap_units(sizes)).max() <= SLIGHT)


def reconciled(data: dict[str, Any]) -> dict[str, Any] | None:
    """The compiled problem, with its dense equalities shifted until they agree. None if they are too far apart."""
    if data.get("A") is None or not hasattr(data.get("dims"), "zero"):
        return data
    equalities = sparse.csr_array(data["A"])[: data["dims"].zero]
    rows = np.flatnonzero(np.diff((equalities != 0).indptr) > DENSE_ROW)
    if not 2 <= len(rows) <= MAX_FEATURES:
        return data
    A = equalities[rows][:, np.unique(equalities[rows].indices)].toarray()
    products, width = A @ A.T, A.shape[1]
    found = disagreement(
        products, data["b"][rows], np.sqrt(products.diagonal() * width), lambda y: np.abs(y @ A).max() * width
    )
    if found is None:
        return data
    b = data["b"].copy()
    b[rows] -= found.shift
    return {**data, "b": b} if found.is_slight else None
