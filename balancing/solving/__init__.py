"""Choose a solver, solve, verify and start warm. Knows no method and no DataFrame of users' data."""

from balancing.solving.alternation import Alternation, alternate
from balancing.solving.attempt import Start
from balancing.solving.ours import regression_gaps
from balancing.solving.solver import Solver

__all__ = ["Alternation", "Solver", "Start", "alternate", "regression_gaps"]
