"""How a solved problem's weights move when a small cost c is put on each.

The rows affect each other only through a few *couplings*: totals over the rows, and variables that they share. Each
coupling has one variable: a total's dual variable, or the shared variable itself. The cost acts in two ways:

- Directly, a weight falls by  c / φ″.
- The couplings' variables move by  −H⁻¹ Σ c × slope in the cost × matrix,  where H is the Hessian in them. A weight
  then falls by  slope in the cost × matrix @ move  for each total, and rises by as much for each shared variable.
"""

from typing import Any, NamedTuple

from balancing.solving.structured.structure import Values
from balancing.support.arrays import Array


class Coupling(NamedTuple):
    """Some couplings, and the part that some rows have in them: a row's part is its row of `matrix` times its `value`.

    Attributes:
        numbers: Which coupling each column is. A column whose dual variable is 0, and stays so, may have the number −1.
        slope: The derivative of the value in the row's weight. None for a shared variable.
        cost_slope: How fast a cost on that weight lowers a total's value, or raises a shared one.
        is_total: False for the coefficients of which the weights are made. They act as a total's dual variables do.
    """

    matrix: Any
    numbers: Array
    value: Array
    slope: Values | None
    cost_slope: Array
    is_total: bool = True


class Weights(NamedTuple):
    """One expression's weights. `inverse_curvature` is 1 / φ″, or 0 at a bound."""

    w: Array
    inverse_curvature: Array
    couplings: list[Coupling]

    def moving(self) -> "Weights":
        """The same weights, without the columns whose dual variables stay at 0."""
        couplings = []
        for each in self.couplings:
            kept = each.numbers >= 0
            if kept.any():
                couplings.append(each if kept.all() else Coupling(each.matrix[:, kept], each.numbers[kept], *each[2:]))
        return Weights(self.w, self.inverse_curvature, couplings)


class Sensitivity(NamedTuple):
    """`is_flat` says that some weight is held by neither curvature nor a bound, as in a linear programme."""

    weights: list[Weights]
    inverse_hessian: Array
    duals: Array
    is_flat: bool = False
