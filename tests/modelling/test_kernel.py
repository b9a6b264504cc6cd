import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import balancing as bl
from balancing.modelling.toolkit import kernel
from tests.helpers import toy


@pytest.mark.parametrize("rows", range(60, 64))  # odd and even numbers of distances
def test_the_bandwidth_is_the_median_positive_squared_distance(rows):
    x = np.append([0, 0], np.random.default_rng(rows).lognormal(size=rows - 2))
    frame = pd.DataFrame({"x": x, "treat": np.arange(rows) % 2})
    study = bl.balance(frame, "treat", ["x"], bl.Stable(tolerance=100)).internals.study
    distances = pdist(x[:, None], "sqeuclidean")
    expected = np.ptp(x) / np.median(distances[distances > 0])
    assert np.ptp(kernel.points(study, standardize=False)) == pytest.approx(expected, rel=1e-12)


def sample(kind, columns, spread, rows=1500):
    """Points at about the default bandwidth, and signed weights that balance the means."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    X = {"normal": X, "skewed": np.exp(X), "0/1": X > 0.5}[kind]
    Z = (X - X.mean(axis=0)) / X.std(axis=0) / (2 * columns)
    design, v = np.column_stack([np.ones(rows), Z]), rng.choice([-1, 1], rows) * rng.lognormal(0, spread, rows)
    return Z, v - design @ np.linalg.lstsq(design, v)[0]


@pytest.mark.parametrize("spread", [0, 2])
@pytest.mark.parametrize("columns", [1, 6, 20, 80])
@pytest.mark.parametrize("kind", ["normal", "skewed", "0/1"])
def test_distances_against_the_dense_matrix(kind, columns, spread, monkeypatch):
    Z, v = sample(kind, columns, spread)
    expected, round_off = v @ np.expm1(-cdist(Z, Z, "sqeuclidean")) @ v, 1e-12 * v @ v
    assert kernel.squared_distance(Z, v) == pytest.approx(expected, abs=round_off)
    monkeypatch.setattr(kernel, "EXACT_DISTANCE_ROWS", 100)
    assert 0.997 * expected - round_off <= kernel.squared_distance(Z, v) <= expected + round_off


@pytest.mark.parametrize("count", [3, 4])
def test_the_moments_and_the_rest_of_the_series_make_the_whole(count):
    rng = np.random.default_rng(0)
    Z, v = rng.normal(size=(200, 5)) / 3, rng.normal(size=200)
    rest = kernel._kernel(Z, Z, count)
    expected = v @ np.exp(-cdist(Z, Z, "sqeuclidean")) @ v
    assert kernel._first_terms(Z, v, count) + v @ rest @ v == pytest.approx(expected, rel=1e-12)
    assert kernel._diagonal(Z, count) == pytest.approx(rest.diagonal(), abs=1e-14)


def test_the_bound_ignores_the_order_of_rows_and_columns(monkeypatch):
    monkeypatch.setattr(kernel, "EXACT_DISTANCE_ROWS", 100)
    Z, v = sample("skewed", 6, 1, rows=6000)
    assert kernel.squared_distance(Z[::-1, ::-1], v[::-1]) == pytest.approx(kernel.squared_distance(Z, v), rel=1e-9)


def test_the_bound_keeps_the_promise_of_max_kernel_distance(monkeypatch):
    monkeypatch.setattr(kernel, "EXACT_DISTANCE_ROWS", 100)
    free = bl.balance(toy(1200), "treat", ["a", "b", "flag"])
    most = free.diagnostics()["kernel_distance"] / 10
    assert 0.99 * most < free.refit(constraints=[bl.MaxKernelDistance(most)]).diagnostics()["kernel_distance"] <= most


def test_the_bound_stays_close_when_the_smooth_functions_are_balanced(monkeypatch):
    monkeypatch.setattr(kernel, "EXACT_DISTANCE_ROWS", 100)
    Z, v = sample("normal", 10, 0, rows=900)
    values, vectors = np.linalg.eigh(np.exp(-cdist(Z, Z, "sqeuclidean")))
    v = vectors[:, :600].T @ v  # without the 300 leading directions
    assert kernel.squared_distance(Z, vectors[:, :600] @ v) == pytest.approx(values[:600] @ v**2, rel=3e-3)
