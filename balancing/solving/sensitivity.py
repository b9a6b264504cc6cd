"""How a solved problem's weights move when a small cost c is put on each.

The rows meet only in a few couplings: totals over the rows, and variables that they share. Each coupling has a price,
which for a total is its dual value. The cost moves the prices by  −gain @ Σ c pull matrix,  and each weight by
−(compliance c + Σ pull matrix @ that move).
"""

from typing import Any, NamedTuple

from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array


class Coupling(NamedTuple):
    """The couplings of these `numbers`, as some rows meet them. Each row's part is its row of `matrix` times `value`.

    `slope` is the derivative of the value in the row's weight, and is None for a shared variable. `pull` is how fast
    the value falls with a cost on that weight.
    """

    matrix: Any
    numbers: Array
    value: Array
    slope: Values | None
    pull: Array


class Weights(NamedTuple):
    """One expression's weights. `compliance` is 1 / φ″, or 0 at a bound."""

    w: Array
    compliance: Array
    couplings: list[Coupling]


class Sensitivity(NamedTuple):
    """`is_flat` says that some weight is held by neither curvature nor a bound, as in a linear programme."""

    weights: list[Weights]
    gain: Array
    prices: Array
    is_flat: bool = False
