import numpy as np
import pytest

from balancing.support.arrays import canonical_order, sort_with_order, weighted_variance

rng = np.random.default_rng(0)
VALUES = {
    "empty": np.zeros(0),
    "single": np.ones(1),
    "skewed": rng.standard_cauchy(1024) ** 3,
    "tied": rng.integers(-3, 3, 1000) / 3,
    "signed zeros and extremes": rng.choice([0.0, -0.0, 5e-324, -5e-324, np.inf, -np.inf, 1e308], 1000),
    "apart in the last bits": rng.choice([-1, 1], 1000) * (1 + rng.integers(0, 50, 1000) * 2.0**-52),
    "single precision": rng.normal(size=1000).astype(np.float32),
}


@pytest.mark.parametrize("name", VALUES)
def test_sorting_is_numpys_stable_sort(name):
    values = VALUES[name]
    ordered, order = sort_with_order(values)
    np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))
    np.testing.assert_array_equal(ordered, np.sort(values))


def test_the_canonical_order_follows_its_first_key_and_not_the_frame():
    rng = np.random.default_rng(1)
    Z, first, shuffle = rng.normal(size=(500, 3)), rng.integers(0, 3, 500), rng.permutation(500)
    order = canonical_order(Z, first)
    np.testing.assert_array_equal(order, np.lexsort([np.square(Z).sum(axis=1), first]))
    np.testing.assert_array_equal(order, shuffle[canonical_order(Z[shuffle, ::-1], first[shuffle])])


def test_the_weighted_variance_of_many_rows_far_from_zero():
    rng = np.random.default_rng(2)
    X, weights = 1e6 + rng.lognormal(size=(10_000, 2)), rng.integers(0, 3, 10_000)
    assert weighted_variance(X, weights) == pytest.approx(np.cov(X.T, aweights=weights).diagonal(), rel=1e-9)
