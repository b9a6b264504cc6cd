"""How a solved problem's weights move when a small cost c is put on each.

The rows meet only in a few couplings: totals over the rows, and variables that they share. Each coupling has a price:
a total's dual value, or the shared variable itself. The cost moves the prices by  −gain @ Σ c pull matrix.  A weight
then falls by  compliance × c,  falls by  pull × matrix @ move  for each total, and rises by that for each variable.
"""

from typing import Any, NamedTuple

from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array


class Coupling(NamedTuple):
    """The couplings of these `numbers`, as some rows meet them. Each row's part is its row of `matrix` times `value`.

    `slope` is the derivative of the value in the row's weight, and is None for a shared variable. `pull` is how fast
    a cost on that weight lowers a total's value, or raises a shared variable's. A column whose price is 0, and stays
    so, may have the number −1.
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

    def moving(self) -> "Weights":
        """Without the columns that have the number −1."""
        couplings = [
            each if kept.all() else Coupling(each.matrix[:, kept], each.numbers[kept], *each[2:])
            for each in self.couplings
            if (kept := each.numbers >= 0).any()
        ]
        return Weights(self.w, self.compliance, couplings)


class Sensitivity(NamedTuple):
    """`is_flat` says that some weight is held by neither curvature nor a bound, as in a linear programme."""

    weights: list[Weights]
    gain: Array
    prices: Array
    is_flat: bool = False
