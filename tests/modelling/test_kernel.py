import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import balancing as bl
from balancing.modelling import kernel


@pytest.mark.parametrize("rows", range(60, 64))  # odd and even numbers of distances
def test_the_bandwidth_is_the_median_positive_squared_distance(rows):
    x = np.append([0, 0], np.random.default_rng(rows).lognormal(size=rows - 2))
    frame = pd.DataFrame({"x": x, "treat": np.arange(rows) % 2})
    study = bl.balance(frame, "treat", ["x"], bl.Stable(tolerance=100)).internals.study
    distances = pdist(x[:, None], "sqeuclidean")
    expected = np.ptp(x) / np.median(distances[distances > 0])
    assert np.ptp(kernel.points(study, standardize=False)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("scale", [0.01, 0.04, 1])  # all of the points are central, some, and none
@pytest.mark.parametrize("kind", ["normal", "skewed", "0/1"])
def test_distances_against_the_dense_matrix(kind, scale, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 30))
    X = {"normal": X, "skewed": np.exp(X), "0/1": X > 0.5}[kind]
    Z, v = scale * (X - X.mean(axis=0)) / X.std(axis=0), rng.normal(size=600) * (rng.random(600) < 0.9)
    v[v != 0] -= v[v != 0].mean()
    expected = v @ np.exp(-cdist(Z, Z, "sqeuclidean")) @ v
    assert kernel.squared_distance(Z, v) == pytest.approx(expected, rel=1e-11)
    monkeypatch.setattr(kernel, "EXACT_DISTANCE_ROWS", 100)  # every row becomes a landmark
    assert kernel.squared_distance(Z, v) == pytest.approx(expected, rel=1e-8)


def test_the_series_keeps_its_bound_at_the_edge():
    Z = np.linspace(-1, 1, 201)[:, None] * np.sqrt(kernel.CENTRAL)
    found = kernel._series_sums(Z, Z[:1], np.ones(1))
    assert found == pytest.approx(np.exp(-np.square(Z - Z[0]))[:, 0], abs=1e-10, rel=0)
