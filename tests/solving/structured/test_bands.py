"""Matrices that are kept arm by arm, against the same matrices padded with zeros."""

import tracemalloc

import numpy as np
import pytest

import balancing as bl
from balancing.solving.structured import reader
from balancing.solving.structured.bands import Band, Banded
from balancing.solving.structured.matrix import BandedMatrix, matrix_of
from tests.helpers import TOY, assert_same_weights, quietly, toy


def test_the_arithmetic_is_that_of_the_padded_matrix():
    rng = np.random.default_rng(0)
    F, plain = rng.normal(size=(30, 4)), rng.normal(size=(30, 2))
    first, second = (Banded(30, [Band(rows, F[rows], 1.0)]) for rows in (slice(0, 10), slice(10, 25)))
    overlapping = Banded(30, [Band(slice(5, 15), F[:10], 2.0)])
    blocks = [first * 2 + second + first, first * -1 + second * 5, plain, overlapping]
    row = np.arange(30)[:, None]
    A, B, C = F * (row < 10), F * (row >= 10) * (row < 25), np.pad(2 * F[:10], ((5, 15), (0, 0)))
    np.testing.assert_allclose(first + overlapping, A + C)
    scale = rng.normal(size=14)
    whole, padded = matrix_of(blocks, scale), np.hstack([3 * A + B, 5 * B - A, plain, C]) * scale
    assert isinstance(whole, BandedMatrix)
    rows, columns = np.array([1, 2, 12, 29]), np.array([1, 5, 9, 12])
    for matrix, dense in [
        (whole, padded),
        (whole.take(rows), padded[rows]),
        (whole.columns(columns), padded[:, columns]),
    ]:
        w, y = rng.random(dense.shape[0]), rng.normal(size=dense.shape[1])
        np.testing.assert_allclose(matrix.times(y), dense @ y)
        np.testing.assert_allclose(matrix.totals(w), w @ dense)
        np.testing.assert_allclose(matrix.gram(w), dense.T * w @ dense, atol=1e-12)
        np.testing.assert_allclose(matrix.magnitudes(), np.sqrt(np.mean(dense**2, axis=0)))


@pytest.mark.parametrize("method", [bl.KDB(0.01), bl.Energy(rank=60, moments="first")])
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("constraints", [[], [bl.MaxWeight(2.5)]])
def test_the_weights_and_errors_are_those_of_the_padded_problem(monkeypatch, method, arms, constraints):
    data, found = toy(300, arms=arms), []
    for least in (np.inf, 0):
        monkeypatch.setattr(reader, "LEAST_BANDED", least)
        fit = bl.balance(data, "treat", TOY, method, estimand="ATE", constraints=constraints)
        errors = [fit.effects("y", cluster=cluster)["se"] for cluster in (None, np.arange(300) // 3)]
        found.append((fit, errors))
    (padded, expected), (banded, errors) = found
    assert_same_weights(banded, padded, atol=1e-6)
    np.testing.assert_allclose(errors, expected, rtol=1e-6)
    assert_same_weights(banded, banded.refit(solver="CLARABEL"), atol=2e-3)


def test_a_joint_problem_takes_little_more_memory_than_its_factor():
    rows, rank = 30_000, 150
    data = toy(rows)
    tracemalloc.start()
    with quietly():
        bl.balance(data, "treat", TOY, bl.Energy(rank=rank), estimand="ATE")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * 8 * rows * rank
