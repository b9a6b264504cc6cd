"""The linear algebra of a Newton step, against dense formulas."""

import numpy as np
import pytest

from balancing.solving.structured.matrix import WIDE, Matrix
from balancing.solving.structured.penalty import Penalty
from balancing.solving.structured.system import System


def test_a_gram_matrix_follows_changing_weights():
    rng = np.random.default_rng(0)
    X, scale, weights = rng.normal(size=(2500, WIDE)), rng.normal(size=WIDE), rng.random(2500)
    matrix = Matrix([X[:, :7], X[:, 7:]], scale)
    for count in (0, 0, 1, 300, 2500, 40, 40):
        weights[rng.choice(2500, count, replace=False)] = np.maximum(rng.normal(size=count), 0)
        np.testing.assert_allclose(matrix.gram(weights), (X * scale).T * weights @ (X * scale), atol=1e-10)


def test_a_column_that_loses_its_rows_keeps_no_round_off():
    X, weights = np.random.default_rng(0).normal(size=(300, WIDE)), np.ones(300)
    X[10:, 0] = 0
    matrix = Matrix([X], np.ones(WIDE))
    for count in range(11):
        weights[:count] = 0
        found = matrix.gram(weights)
    assert not found[0].any()


@pytest.mark.parametrize("last", [3.0, -3.0])  # definite, and not
def test_a_smooth_step_solves_its_system(last):
    hessian, gradient, zeros = np.array([[2, 1], [1, last]]), np.array([1.0, -2.0]), np.zeros(2)
    step = Penalty(zeros, zeros, zeros).step(zeros, gradient, System(hessian, zeros), zeros)
    assert hessian @ step == pytest.approx(-gradient)
