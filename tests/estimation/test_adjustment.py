"""The default estimator, against regressions by statsmodels, finite differences, and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor

import balancing as bl
from tests.helpers import PERIODS, TOY, clean_fit, cohort, dummies, followed, point, poll, quietly, toy

X4 = ["x0", "x1", "x2", "x3"]


def curved(n=1000, size=0.5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    treat = 1 * (rng.random(n) < expit(0.4 * X.sum(axis=1) + 0.3 * X[:, 0] ** 2 - 1))
    y = X.sum(axis=1) + size * X[:, 0] ** 2 + treat + rng.normal(size=n)
    return pd.DataFrame(X, columns=X4).assign(treat=treat, y=y)


def att_by_regression(data, X, weights):
    """The treated rows' mean residual from the controls' weighted regression."""
    X, is_control = sm.add_constant(X, has_constant="add"), data.treat == 0
    model = sm.WLS(data.y[is_control], X[is_control], weights[is_control]).fit()
    return (data.y - model.predict(X))[~is_control].mean()


@pytest.mark.parametrize("name", ["Direct", "Energy", "ARB", "DCB", "IPW", "NAWT"])
def test_it_is_weighted_least_squares_on_the_terms(name, data):
    fit = clean_fit(name)
    effect = fit.effect("y")
    assert effect.estimate == pytest.approx(att_by_regression(data, dummies(data), fit.weights))
    assert effect.weights_alone == pytest.approx(point(fit, estimator="weighted"))


def test_the_printout_shows_both_estimates_only_if_they_differ(data):
    effect = bl.balance(data, "treat", TOY, bl.Entropy(0.1)).effect("y")
    assert f"Weights alone   {effect.weights_alone:.3f}" in str(effect)
    assert "Adjusted for    the terms" in str(effect)
    exact = clean_fit("Entropy").effect("y")
    assert exact == clean_fit("Entropy").effect("y", estimator="weighted")
    assert "alone" not in str(exact)
    assert bl.pool([effect, exact]).estimator == "adjusted"


def test_a_square_that_matters_is_found_and_one_that_does_not_is_not():
    data = curved(size=1)
    fit = bl.balance(data, "treat", X4)
    effect = fit.effect("y")
    assert effect.adjusted_for == "the terms and 'x0^2'"
    assert effect.estimate == pytest.approx(att_by_regression(data, data[X4].assign(s=data.x0**2), fit.weights))
    assert effect.weights_alone - 1 > 3 * effect.se > 1.5 * abs(effect.estimate - 1)
    for other in fit.regress("y ~ treat").estimate["treat"], fit.sensitivity("y", 1).lower[0]:
        assert other == pytest.approx(effect.estimate)
    for options in {"se": "fixed"}, {"cluster": np.arange(1000) // 10}, {"se": "bootstrap", "draws": 3}:
        assert fit.effect("y", **options).estimate == effect.estimate
    linear = data.y - data.x0**2
    rng = np.random.default_rng(1)
    changed = [fit.effect(linear + 3 * rng.standard_t(3, 1000), se="none").adjusted_for for _ in range(40)]
    assert sum(map(bool, changed)) <= 2


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-150, 1, 1e150]))
def test_it_does_not_depend_on_units_or_on_order(seed, unit):
    data = curved(400, seed=seed)
    other = data.sample(frac=1, random_state=seed).assign(x0=lambda d: 5 - 1e6 * d.x0, y=lambda d: unit * (d.y + 9))
    first = bl.balance(data, "treat", X4, bl.Entropy(0.1)).effect("y")
    second = bl.balance(other, "treat", X4[::-1], bl.Entropy(0.1)).effect("y")
    assert (second.estimate / unit, second.se / unit) == pytest.approx((first.estimate, first.se), rel=1e-5)


def nudged(call, ask, rows):
    """An estimate's linearized error under eight clusters, and the same from nudging each cluster's weights."""
    s, site, step = np.random.default_rng(0).uniform(0.7, 1.4, rows), np.arange(rows) % 8, 1e-5
    with quietly():
        value, se = ask(call(s), se="linearized", cluster=site)
        slopes = [(ask(call(s * np.exp(step * (site == k))), se="none")[0] - value) / step for k in range(8)]
    return se, np.linalg.norm(slopes) * np.sqrt(8 / 7 * (rows - 1) / rows)


def of_effect(outcome):
    def ask(fit, **options):
        found = fit.effect(outcome, **options)
        assert found.adjusted_for
        return found.estimate, found.se

    return ask


def of_last_coefficient(formula):
    def ask(fit, **options):
        table = fit.regress(formula, **options)
        assert table.attrs["adjusted_for"]
        return table.to_numpy()[-1, :2]

    return ask


@pytest.mark.parametrize(
    ("options", "ask"),
    [
        ({"estimand": "ATT"}, of_effect("bent")),
        ({"estimand": "ATO", "method": bl.IPW()}, of_effect("bent")),
        ({"estimand": "ATE", "method": bl.IPW(clip=0.45)}, of_effect("ill")),
        ({"method": bl.IPW(), "by": "flag"}, of_effect("y")),
        ({"method": bl.IPW(), "observed": "seen"}, of_last_coefficient("kept ~ treat * a")),
        ({"treatment": "dose", "estimand": "ADRF"}, of_last_coefficient("response ~ dose + I(dose**2)")),
    ],
)
def test_the_errors_are_those_of_finite_differences(people, options, ask):
    people = people.assign(bent=people.y + 2 * people.a**2, treat=people.treat | (people.a < -1.8))
    options = {"treatment": "treat", "covariates": TOY} | options
    se, expected = nudged(lambda s: bl.balance(people, sample_weights=s, **options), ask, len(people))
    assert se == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
def test_the_errors_over_time_are_those_of_finite_differences(people, method):
    def call(s):
        return bl.balance_over_time(people, ["treat", "again"], PERIODS, method, sample_weights=s)

    se, expected = nudged(call, of_last_coefficient("end ~ treat * again"), len(people))
    assert se == pytest.approx(expected, rel=2e-3)


def test_a_target_of_figures_with_a_kept_level():
    """Adjusted to exact balance, linear weights are the regression estimator, whose error is derived another way."""
    sample, target = poll(), {"years": 48, "region": {"north": 0.4, "south": 0.6}}
    loose = bl.reweight(sample, target, method=bl.Stable(9)).mean("y", se="linearized")
    exact = bl.reweight(sample, target, method=bl.Stable()).mean("y", se="linearized")
    assert (loose.estimator, exact.estimator) == ("adjusted", "weighted")
    assert (loose.estimate, loose.se) == pytest.approx((exact.estimate, exact.se))


def test_a_subgroup_of_an_outside_target(data):
    controls, treated = (rows for _, rows in data.groupby("treat"))
    table = bl.reweight(controls, treated, TOY).effects("y", "flag")
    effects = clean_fit("Entropy").effects("y", "flag")
    np.testing.assert_allclose(treated.groupby("flag").y.mean() - table.estimate, effects.estimate)


def test_a_dose_whose_effect_varies():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    dose = 0.4 * X.sum(axis=1) + np.exp(0.25 * X[:, 0]) * rng.normal(size=4000)
    y = dose * (1 + 0.5 * X[:, 0]) + X.sum(axis=1) + rng.normal(size=4000)
    fit = bl.balance(pd.DataFrame(X, columns=X4[:2]).assign(dose=dose, y=y), "dose", X4[:2], estimand="ADRF")
    slope, curve = fit.effect("y"), fit.curve("y", [-1, 1])
    assert "'x0*dose'" in slope.adjusted_for
    assert slope.weights_alone - 1 > 6 * slope.se > 2 * abs(slope.estimate - 1)
    assert (np.abs(curve.estimate - curve.dose) < 3 * curve.se).all()


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_risks_and_curves_stay_in_their_range_where_the_regression_would_extrapolate(seed):
    data = followed(300, seed).assign(a=lambda d: d.a + 2.5 * d.treat)
    data["rare"] = (data.a < -1) & (data.treat == 0)
    with quietly():
        fit = bl.balance(data, "treat", TOY, bl.Entropy(1.5))
        mean, curves = fit.mean("rare", 0), fit.survival("time", "event").curves
    assert 0 <= mean.ci[0] <= mean.estimate <= mean.ci[1] <= 1
    assert curves.survival.between(0, 1).all()
    assert (curves.groupby("arm").survival.diff().dropna() <= 0).all()


@pytest.mark.parametrize("columns", [150, 400])
def test_about_as_many_terms_as_rows(columns):
    rng = np.random.default_rng(columns)
    X = rng.normal(size=(300, columns))
    treat = rng.random(300) < expit(X.sum(axis=1) / np.sqrt(columns))
    data = pd.DataFrame(X).assign(treat=treat, y=2 * X.sum(axis=1) / np.sqrt(columns) + rng.normal(size=300))
    with quietly():
        effect = bl.balance(data, "treat", list(range(columns)), bl.Entropy(0.5)).effect("y")
    assert "shrunken" in effect.adjusted_for
    assert abs(effect.estimate) < 2 * effect.se < effect.weights_alone


def test_a_level_that_the_arm_lacks_gets_the_average_of_the_others():
    data = toy(600)
    data.loc[data.index[data.treat == 1][:2], "group"] = "east"
    with pytest.warns(bl.BalanceWarning, match="No weights balance 'group' exactly"):
        fit = bl.balance(data, "treat", TOY)
    levels = pd.get_dummies(data.group).astype(float)
    contrasts = levels[["north", "south"]].sub(levels["west"], axis=0)  # 0 for the east, and on average for the rest
    expected = att_by_regression(data, data[["a", "b", "flag"]].join(contrasts), fit.weights)
    assert point(fit) == pytest.approx(expected)


@pytest.mark.parametrize("learner", [DummyRegressor(), DummyClassifier()], ids=repr)
def test_even_a_learner_that_learns_nothing_loses_its_bias(learner):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=2000)
    is_high = np.abs(x - 0.35) < 0.1
    treat, y = (rng.random(2000) < np.where(is_high, 0.8, 0.2) for _ in range(2))
    fit = bl.balance(pd.DataFrame({"x": x, "treat": treat, "y": y}), "treat", ["x"])
    assert fit.effect("y", estimator="augmented", outcome_model=learner).p_value < 1e-6
    assert fit.effect("y", outcome_model=learner).p_value > 0.01


def test_every_workflow_takes_the_estimator():
    data = cohort(300)
    fit = bl.balance(data, "treat", TOY, bl.Entropy(0.1))
    for estimator in "auto", "weighted":
        path = fit.path("y", estimator=estimator, tolerance=[0.1])
        table = bl.compare(data, "treat", TOY, [fit.method, "auto"], "y", estimator=estimator)
        assert path.estimate[0] == pytest.approx(point(fit, estimator=estimator)) == table.estimate.iloc[0]
        assert table.max_asmd["auto"] < 1e-6
    with pytest.raises(bl.DataError, match="estimator= does nothing without an outcome"):
        fit.path(estimator="weighted", tolerance=[0.1])
    with pytest.raises(bl.DataError, match="estimator of a regression must be one of 'auto', 'weighted'"):
        fit.regress("y ~ treat", estimator="wls")
