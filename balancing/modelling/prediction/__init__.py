"""Read from a solved problem the rule that gives any row its weight.

The rows affect each other only through a few totals, such as the terms' means. Once each total has its dual variable,
the Lagrangian falls apart into one small problem for each row:

    minimise  cost(w) + price × w   subject to  lower ≤ w ≤ upper

The *price* is the row's features times the dual variables. A new row gets the solution of its own such problem.

- `lagrangian.py` finds the dual variables.
- `row_problem.py` gathers a row's cost, price and bounds, with the help of `atoms.py`, and solves for its weight.
- `constants.py` recognises the declaration's arrays as functions of a row. `redeclared.py` is its last resort.
- `joining.py` allows for what a new row's own weight would do to a kernel's dual variables.
"""

from balancing.modelling.prediction.optimum import Optimum

__all__ = ["Optimum"]
