"""Solve an unconstrained regression: least squares, logistic, multinomial or exponential, with a lasso."""

from functools import partial

import numpy as np

from balancing.solving.attempt import Answer
from balancing.solving.structured.losses import Exponential, Logistic, Loss, Softmax, Square
from balancing.solving.structured.matrix import matrix_of
from balancing.solving.structured.newton import Newton, State, Stopping
from balancing.solving.structured.penalty import Penalty
from balancing.solving.structured.structure import Forms, ObjectiveTerm, Structure, Unrecognised
from balancing.solving.structured.working import solve_on_working_set
from balancing.support.arrays import is_frozen
from balancing.support.limits import MAX_SQUARE


def solve_regression(structure: Structure, start: State | None, stopping: Stopping) -> Answer:
    """Solve from earlier coefficients if there are some, and afresh if that fails."""
    newton, size = as_newton(structure, stopping), structure.size
    optional = (newton.penalty.lower < newton.penalty.upper) & (not structure.softmax)
    solve = partial(solve_on_working_set, newton, optional)
    warm = False
    if start is not None and len(start.y) == size:
        result = solve(State(start.y), warm=True)
        warm = result.status == "optimal"
    if not warm:
        result = solve(State(np.zeros(size)), warm=False)
    return Answer(result.status, result.iterations, result.point.y, [], State(result.point.y), warm)


def as_newton(structure: Structure, stopping: Stopping) -> Newton:
    """A regression's losses and its penalty."""
    size = structure.size
    matrices = [each.argument.matrix for each in structure.terms if isinstance(each.argument, Forms)]
    if size > MAX_SQUARE and not (matrices and all(map(is_frozen, matrices))):
        raise Unrecognised("it has too many coefficients")
    ridge, lasso, linear = np.zeros(size), np.zeros(size), np.full(size, structure.linear)
    losses: list[Loss] = []
    for term in structure.terms:
        argument = term.argument
        if isinstance(argument, Forms):
            losses.append(_loss(term, argument))
        elif term.function == "square":
            ridge += structure.scatter(2 * term.weight * argument.scale**2, argument.rows)
            linear += structure.gradient(argument, 2 * term.weight * argument.offset)
        elif term.function == "abs" and not np.any(argument.offset):
            lasso += structure.scatter(term.weight * np.abs(argument.scale), argument.rows)
        else:
            raise Unrecognised("a penalty is neither a ridge nor a lasso")
    for softmax in structure.softmax:
        losses.append(Softmax.of(softmax.matrix, softmax.weight, size // softmax.matrix.shape[1]))
    if not losses:
        raise Unrecognised("it has no loss")

    mass = [_mass(loss) for loss in losses]
    return Newton(losses, Penalty(ridge, linear - lasso, linear + lasso), mass, stopping)


def _mass(loss: Loss) -> float:
    """Σ |slope| where every coefficient is 0."""
    # Numbers that hold for all the rows become one row.
    z = np.zeros((1, 1)) if isinstance(loss, Softmax) else loss.offset + np.zeros(1) * loss.weight
    return float(np.abs(loss.slope(z)).mean() * loss.matrix.rows)


def _loss(term: ObjectiveTerm, forms: Forms) -> Loss:
    width = len(forms.matrix)
    if term.function == "square" and np.all(forms.scale):
        # A row's scale moves into its weight, which spares a copy of the matrix.
        matrix = matrix_of([forms.matrix.T], np.ones(width))
        return Square(matrix, forms.offset / forms.scale, 2 * term.weight * forms.scale**2)
    if np.ndim(forms.scale):
        matrix = matrix_of([(forms.matrix * forms.scale).T], np.ones(width))
    else:
        matrix = matrix_of([forms.matrix.T], np.full(width, forms.scale))
    if term.function == "square":
        return Square(matrix, forms.offset, 2 * term.weight)
    if term.function == "exp":
        return Exponential(matrix, forms.offset, term.weight)
    if term.function == "logistic":
        return Logistic(matrix, forms.offset, term.weight)
    raise Unrecognised("a loss is not smooth")
