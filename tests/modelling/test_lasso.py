import numpy as np
import pytest
from sklearn.linear_model import ElasticNet

from balancing.modelling import cross_validated_penalty, fold_numbers


@pytest.mark.parametrize(("rows", "terms", "decades"), [(300, 6, 4), (30, 40, 2.5)])
def test_the_penalty_is_the_best_of_plain_weighted_fits(rows, terms, decades):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.lognormal(size=rows), rng.random(rows) < 0.2, rng.normal(3, size=(rows, terms - 2))])
    y, s = 5 + X[:, 0] - X[:, 2] + rng.normal(size=rows), rng.integers(0, 4, rows).astype(float)
    s /= s.mean()
    deviations = y - np.average(y, weights=s)
    grid = np.abs(s * deviations @ X).max() / rows / 0.9 * np.logspace(0, -decades, 25)
    numbers, errors = fold_numbers(X, np.abs(deviations) * np.sqrt(s)), np.zeros(25)
    for test in (numbers == fold for fold in range(5)):
        for place, penalty in enumerate(grid):
            model = ElasticNet(penalty, l1_ratio=0.9, tol=1e-9, max_iter=100_000).fit(X[~test], y[~test], s[~test])
            errors[place] += s[test] @ np.square(y[test] - model.predict(X[test]))
    assert 0 < errors.argmin() < 24
    assert cross_validated_penalty(X, y, s, 0.9) == pytest.approx(grid[errors.argmin()])
