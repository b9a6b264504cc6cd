"""Arguments that would pose another problem than the one meant."""

import inspect

import cvxpy as cp
import numpy as np
import pytest

import problems
from problems import checks

X, M, ROWS = np.arange(18.0).reshape(6, 3), np.zeros(3), np.ones(6)
w, beta = cp.Variable(6, nonneg=True), cp.Variable(3)


@pytest.mark.parametrize(
    ("declare", "arguments", "message"),
    [
        (problems.direct_balancing, (w, X, M[:, None]), r"target has the shape \(3, 1\), .* \(terms,\)"),
        (problems.imbalance, (w, X, cp.Parameter((3, 1))), "target has the shape"),
        (problems.entropy_balancing, (w, X, M[:1]), "X and target differ in the number of terms: 3 and 1"),
        (problems.stable_weights, (w, X, M, 0, ROWS[:, None]), "base has the shape"),
        (problems.elastic_net, (beta, X, ROWS[:, None], ROWS, 0, 0), "y has the shape"),
        (problems.direct_balancing, (w, X, M, M), "ridge .* must be one number"),
        (problems.energy_balancing, ([w, w], [X, X[:5]], M), r"ws\[1\] and Fs\[1\] differ in the number of rows"),
        (problems.energy_balancing, ([w, w], [X, X], M, 0, [X]), "differ in the number of arms: 2 and 1"),
        (problems.moment_balance, (w, X, M, [0.1, -0.1, 0]), "tolerance must not be negative"),
        (problems.stable_weights, (w, X, M, cp.Parameter(value=-1)), "tolerance must not be negative"),
        (problems.entropy_balancing, (w, X, M, np.nan), "tolerance has a value that is missing"),
        (problems.calibration, (w, np.where(X == 4, np.nan, X), M), "X has a value that is missing"),
        (problems.kernel_balancing, (w, X, M + np.inf), "embedding has a value that is missing .* infinite"),
    ],
)
def test_a_bad_argument_is_named(declare, arguments, message):
    with pytest.raises(ValueError, match=message):
        declare(*arguments)


def test_one_column_and_an_infinite_tolerance_are_allowed():
    assert problems.moment_balance(w, X[:, 0], 0.5).size == 1
    assert problems.moment_balance(w, X, 0, [np.inf, 0, 0.1]).size == 3


def test_every_array_of_every_declaration_has_a_shape():
    names = {name for each in problems.__all__ for name in inspect.signature(getattr(problems, each)).parameters}
    assert names - {*checks.SHAPES, *checks.BY_ARM} == {"distance", "norm"}
