import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.utils.estimator_checks import parametrize_with_checks

import balancing as bl
from balancing.learners import Stepwise
from balancing.learners.atoms import Scan
from balancing.modelling.toolkit.crossfit import Folds, Learner
from tests.helpers import TOY, point, toy


def sample(n=800, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, 3)), rng.integers(0, 9, n), rng.random(n) < 0.3, rng.normal(size=n)])
    mean = X[:, 0] * X[:, 1] + 2 * (X[:, 3] > 5) + X[:, 2] * X[:, 4]
    return X, mean, mean + rng.normal(0, 0.3, n), rng.uniform(0.5, 2, n)


@parametrize_with_checks([Stepwise()])
def test_it_is_a_scikit_learn_estimator(estimator, check):
    if "sample_weight_equivalence" in str(check):
        pytest.skip("A sampling weight of 2 is not two rows' worth of evidence for a term.")
    check(estimator)


def test_it_finds_steps_and_products_and_shrinks_nothing():
    (X, _, y, s), (new, mean, *_) = sample(), sample(seed=1)
    model = Stepwise().fit(X, y, s)
    assert np.std(model.predict(new) - mean) < 0.12
    np.testing.assert_allclose(model.predict(X), sm.WLS(y, model.terms(X), s).fit().fittedvalues, atol=1e-9)


def test_it_stops_only_when_no_line_or_step_would_pay():
    X, _, y, _ = sample(300)
    terms = Stepwise().fit(X, y).terms(X)
    fit = sm.OLS(y, terms).fit()
    candidates = np.column_stack([X, *(x[:, None] > np.unique(x)[10:-10:7] for x in X.T)])
    wider = (np.column_stack([terms, each]) for each in candidates.T)
    assert max(fit.ssr - np.square(y - Z @ np.linalg.lstsq(Z, y)[0]).sum() for Z in wider) < 6 * fit.scale


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, 400))
def test_the_scan_equals_the_atoms_written_out(seed, n):
    X, _, y, s = sample(n, seed)
    scan, V = Scan(X, s / s.sum()), np.column_stack([y, s])
    atoms = scan.atoms.of(X, np.arange(len(scan.atoms.knots)))
    np.testing.assert_allclose(scan.sums(V), atoms.T @ V, atol=1e-8)
    np.testing.assert_allclose(scan.sums_of_squares(V), atoms.T**2 @ V, atol=1e-8)


def test_units_copies_and_constants_change_nothing():
    X, _, y, _ = sample()
    other = np.column_stack([X * [1e9, 1e-9, 1, 1, 1, 1] + [0, 0, 1e3, 0, 5, 0], X[:, 4], np.full(len(X), 0.1)])
    expected = Stepwise().fit(X, y).predict(X)
    np.testing.assert_allclose(Stepwise().fit(other, 1e200 * y).predict(other) / 1e200, expected, atol=1e-6)
    np.testing.assert_allclose(Stepwise().fit(X, 0 * y + 0.1).predict(X), 0.1)


def test_an_outlier_earns_no_term_and_lines_are_flat_outside_the_data():
    X, mean, y, _ = sample()
    y[X[:, 5].argmax()] += 30
    model = Stepwise().fit(X, y)
    assert np.abs(model.predict(X) - mean).max() < 3
    assert model.predict(X.max(axis=0)[None] + 100) == pytest.approx(model.predict(X.max(axis=0)[None]))


def test_the_influence_of_its_fit_against_finite_differences():
    data, rng = toy(), np.random.default_rng(0)
    study = bl.balance(data, "treat", TOY, sample_weights=rng.uniform(0.5, 2, 400)).internals.study
    y, folds, (u, direction) = study.outcome("y", [0]), Folds.deal(study, 3, 0, None), rng.normal(size=(2, 400))
    predictions, moved = Learner(Stepwise(), "model", 3).predict(folds, y, [0]), 0
    for fold in range(3):
        train, test = (folds.numbers != fold) & (study.is_treated == 0), folds.numbers == fold
        terms = Stepwise().fit(folds.features[train], y[train], study.weights[train]).terms(folds.features)
        for step in (1e-5, -1e-5):
            s = study.weights * np.exp(step * direction)
            moved += u[test] @ sm.WLS(y[train], terms[train], s[train]).fit().predict(terms[test]) / (2 * step)
    assert predictions.influence(u) @ direction == pytest.approx(moved, rel=1e-5)


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
def test_the_recipe_removes_a_nonlinear_bias(estimand):
    X, mean, y, s = sample(2000)
    t = np.random.default_rng(1).random(2000) < np.where(mean > 0.5, 0.8, 0.2)
    data = pd.DataFrame(X).assign(t=t, y=y + t, s=s, site=np.arange(2000) // 20)
    with pytest.warns(bl.BalanceWarning, match="3 is balanced only as one number.*each level, use .astype"):
        fit = bl.balance(
            data, "t", list(range(6)), bl.Stable("auto"), estimand=estimand, sample_weights="s", overlap="trim"
        )
    result = fit.effect("y", outcome_model=Stepwise(), cluster="site")
    assert abs(result.estimate - 1) < 3 * result.se < 0.1 < point(fit) - 1


@pytest.mark.parametrize("options", [{"penalty": 0}, {"max_terms": 0.5}])
def test_bad_options_are_named(options):
    X, _, y, _ = sample(50)
    with pytest.raises(bl.DataError, match=next(iter(options))):
        Stepwise(**options).fit(X, y)
