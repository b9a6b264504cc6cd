"""A CVXPY problem in mathematical notation, read from its expression tree."""

from balancing.notation.fits import of_fit
from balancing.notation.layout import Formulation
from balancing.notation.statement import of_problem

__all__ = ["Formulation", "of_fit", "of_problem"]
