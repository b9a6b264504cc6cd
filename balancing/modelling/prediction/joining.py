"""The weight that a new row would get if it joined a fit that balances a kernel's features.

Those features are about as many as the rows, so a row's own weight moves their dual variables, and with them its own
price. The fit's rows have paid for that. A new row that did not could get a thousand times their weight.

A weight w raises the row's price by  aᵀH⁻¹(w a − b).  Here a is what a unit of that weight adds to the totals, and H is
the Hessian in their dual variables. If the row would join the target too, as for the ATE, it adds b to their goals.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from balancing.data.row_functions import FittedRows, FromData, NewRows, RowValue, SamplingWeight
from balancing.modelling.posed import Posed
from balancing.modelling.prediction.constants import Recogniser
from balancing.modelling.provenance.loadings import multiple_of
from balancing.modelling.toolkit.factor import PIVOTS, Factor
from balancing.solving.sensitivity import Weights
from balancing.support.arrays import Array, chunks

AT_ONCE = 2_000  # rows


class Addends(NamedTuple):
    """Some entries of a or b, for any rows: those of the dual variables with these `numbers` are slope × columns."""

    numbers: Array
    slope: float
    columns: FromData


def own_price(posed: Posed, known: Recogniser, weight: RowValue) -> RowValue | None:
    """What a row's own `weight` adds to its price: 0 for one of the fit's rows. None if the problem has no kernel."""
    arm = known.arm
    factor = next((each.source for each in arm.extensions if isinstance(each.source, Factor)), None)
    if factor is None or (pivots := factor.pivoted) is None:
        return None
    sensitivity, kernel = posed.sensitivity(), FromData(pivots.columns, PIVOTS)
    a, b = list[Addends](), list[Addends]()
    for each, weights in zip(posed.arms, sensitivity.weights, strict=True):
        for matrix, numbers, slope in _linear_totals(weights):
            if multiple := multiple_of(matrix, factor.F[each.index]):
                b.append(Addends(numbers, slope * multiple * each.w.size, kernel))
                a += [Addends(numbers, slope * multiple, kernel)] if each is arm else []
            elif each is arm:
                functions = [known.price(matrix, unit) for unit in np.eye(matrix.shape[1])]
                a.append(Addends(numbers, slope, FromData(partial(_side_by_side, functions), PIVOTS)))
    inverse = np.pad(sensitivity.inverse_hessian, (0, 1))  # the number −1 stands for a variable that stays 0
    # A row that the pivots describe badly would get a column of its own. That acts as one which no other row shares.
    own = [each for each in a if each.columns is kernel]
    by_column = np.array([_by_column(own, inverse, other) for other in (own, b)])
    alone, fitted = by_column[:, by_column[0].argmax()], FittedRows(arm.study, arm.index)

    def products(rows: NewRows) -> Array:
        """aᵀH⁻¹a and aᵀH⁻¹b, as two columns."""
        vectors = [_vectors(entries, rows, len(inverse)) for entries in (a, b)]
        rest = pivots.rest(rows, rows[kernel])
        return np.einsum("ij,kij->ik", vectors[0] @ inverse, vectors) + np.outer(rest * (rest > factor.error), alone)

    def of_new_rows(rows: NewRows) -> Array:
        found, new = np.zeros((len(rows.weights), 2)), np.flatnonzero(fitted.find(rows) < 0)
        for some in chunks(len(new), AT_ONCE):
            found[new[some]] = products(rows.take(new[some]))
        return found

    both, in_target = FromData(of_new_rows, PIVOTS), arm.share / arm.study.as_given(arm.index).sum() * SamplingWeight()
    return np.maximum(both.column(0), 0) * weight - both.column(1) * in_target


def _linear_totals(weights: Weights) -> Iterator[tuple[Any, Array, float]]:
    """Each one's matrix, the numbers of its dual variables, and the one slope that it has in every free weight."""
    for each in weights.couplings:
        slopes = np.atleast_1d(0.0 if each.slope is None else each.slope)
        slopes = slopes[slopes != 0]
        if len(slopes) and np.allclose(slopes, slopes[0], atol=0):
            yield each.matrix, each.numbers, slopes[0]


def _by_column(first: list[Addends], inverse: Array, second: list[Addends]) -> Array:
    """firstᵀ H⁻¹ second, for a row that has a 1 in one column of the factor and nothing else. One for each column."""
    return np.add.reduce([a.slope * b.slope * inverse[a.numbers, b.numbers] for a in first for b in second])


def _vectors(entries: list[Addends], rows: NewRows, size: int) -> Array:
    found = np.zeros((len(rows.weights), size))
    for numbers, slope, columns in entries:
        found[:, numbers] += slope * rows[columns]
    return found


def _side_by_side(functions: list[RowValue], rows: NewRows) -> Array:
    return np.column_stack([rows[each] + np.zeros_like(rows.weights) for each in functions])
