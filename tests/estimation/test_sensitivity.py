import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import balancing as bl
from balancing.estimation import extremes
from tests.helpers import LALONDE, TOY, clean_fit, followed, quietly


def by_linprog(fit, data, covariates, outcome, gamma, arm):
    """An arm's least and greatest mean."""
    rows = data[data.treat == arm]
    w, y, X = fit.weights[rows.index], rows[outcome], pd.get_dummies(rows[covariates]).astype(float)
    A = np.vstack([np.ones(len(rows)), ((X - X.mean()) / X.std()).T])
    limits = np.sort(np.column_stack([w / gamma, w * gamma]), axis=1)
    found = (side * linprog(side * y / y.std(), A_eq=A, b_eq=A @ w, bounds=limits).fun for side in (1, -1))
    return np.array(list(found)) * y.std() / len(w)


@pytest.mark.parametrize("outcome", ["y", "ill"])
@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW(), bl.Calibration("linear")], ids=repr)
def test_linprog_agrees(method, outcome):
    data = followed()
    with quietly():  # the linear distance gives a negative weight
        fit = bl.balance(data, "treat", TOY, method, estimand="ATE")
    table = fit.sensitivity(outcome, [1, 1.3, 5], estimator="weighted")
    assert list(table.columns) == ["gamma", "lower", "upper", "ci_low", "ci_high"]
    for gamma, *bounds in table.iloc[:, :3].to_numpy():
        control, treated = (by_linprog(fit, data, TOY, outcome, gamma, arm) for arm in (0, 1))
        np.testing.assert_allclose(bounds, treated - control[::-1], atol=1e-7)
    other = fit.sensitivity(outcome, [1, 1.3, 5], estimator="weighted", solver="CLARABEL")
    np.testing.assert_allclose(other.iloc[:, :3], table.iloc[:, :3], atol=1e-6)


def test_poor_overlap_with_many_weights_of_0(lalonde):
    fit = bl.balance(lalonde, "treat", LALONDE, bl.Stable())
    expected = lalonde.re78[lalonde.treat == 1].mean() - by_linprog(fit, lalonde, LALONDE, "re78", 2, 0)[::-1]
    np.testing.assert_allclose(fit.sensitivity("re78", 2)[["lower", "upper"]].iloc[0], expected, rtol=1e-7)


@pytest.mark.parametrize("outcome", ["y", "ill", "visits", "time"])
def test_a_working_set_changes_nothing(monkeypatch, outcome):
    fit, sizes = bl.balance(followed(6000), "treat", TOY), []
    whole, declare = fit.sensitivity(outcome, 3), extremes.problems.sensitivity_bound
    monkeypatch.setattr(extremes, "FEWEST_ROWS", 0)
    monkeypatch.setattr(
        extremes.problems, "sensitivity_bound", lambda r, *rest: sizes.append(r.size) or declare(r, *rest)
    )
    np.testing.assert_allclose(fit.sensitivity(outcome, 3), whole, atol=1e-7)
    assert min(sizes) < 1500


@pytest.mark.parametrize("sign", [1, -1])
def test_the_tipping_point_is_where_a_bound_is_0(sign):
    fit, y = clean_fit("Entropy"), sign * followed().y
    tipping = fit.sensitivity(y, [1, 1.1]).attrs["tipping_point"]
    assert tipping > 1.1
    assert fit.sensitivity(y, tipping)["lower" if sign > 0 else "upper"][0] == pytest.approx(0, abs=1e-5)
    assert fit.sensitivity(y + sign * 100 * followed().treat, [1, 2]).attrs["tipping_point"] == np.inf


def test_every_method_starts_from_its_estimate_and_interval(name):
    with quietly():
        table, effect = clean_fit(name).sensitivity("y", [1, 2]), clean_fit(name).effect("y")
    assert table.lower[1] < table.lower[0] == pytest.approx(effect.estimate) == table.upper[0] < table.upper[1]
    assert (table.ci_low[0], table.ci_high[0]) == pytest.approx(effect.ci)
    assert (table.lower - table.ci_low).diff()[1] >= -1e-9


def test_ratios_means_and_an_outcome_that_balance_fixes():
    data = followed()
    fit = bl.balance(data, "treat", TOY)
    expected = data.ill[data.treat == 1].mean() / by_linprog(fit, data, TOY, "ill", 1.5, 0)[::-1]
    np.testing.assert_allclose(fit.sensitivity("ill", 1.5, scale="ratio").iloc[0, 1:3], expected)
    np.testing.assert_allclose(fit.sensitivity(2 * data.a + data.treat, 3).iloc[0, 1:3], 1, atol=1e-6)
    one = bl.balance(data, "treat", TOY, estimand="AO")
    np.testing.assert_allclose(one.sensitivity("y", 2).iloc[0, 1:3], by_linprog(one, data, TOY, "y", 2, 1))


def test_the_bootstrap_interval():
    fit = clean_fit("Entropy")
    table = fit.sensitivity("y", [1], draws=200, level=0.8)
    np.testing.assert_allclose(table.iloc[0, 3:], fit.effect("y", level=0.8).ci, atol=0.04)
    wide = fit.sensitivity("y", 2, draws=10, cluster=np.arange(400) // 4).iloc[0]
    assert wide.ci_low < wide.lower < wide.upper < wide.ci_high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"gamma": each}, "gamma must be between 1") for each in (0.5, [2, np.nan], [np.inf], ["2"], True)),
        ({"gamma": []}, "needs a list"),
        ({"estimator": "wls"}, "estimator of a sensitivity analysis"),
        ({"draws": 1}, "draws must be"),
        ({"gamma": 1, "solver": "none"}, "not installed"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(bl.DataError, match=message):
        clean_fit("Entropy").sensitivity("y", **options)


def test_bounds_that_many_terms_pin_down_warn():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 46))).assign(treat=np.arange(80) % 2)
    fit = bl.balance(data, "treat", list(range(45)), bl.Given(np.ones(80)))
    with pytest.warns(bl.BalanceWarning) as caught:
        table = fit.sensitivity(45, np.array(3.0))
    assert "40.0 effective rows for 45 terms" in str(caught[-1].message)
    assert table.lower[0] == pytest.approx(table.upper[0], abs=1e-5)


def test_an_interval_from_few_clusters_warns():
    with pytest.warns(bl.BalanceWarning, match="percentile interval is too narrow"):
        clean_fit("Entropy").sensitivity("y", 1, draws=5, cluster=np.arange(400) % 4)
    with quietly():  # all the weight is in one cluster
        table = bl.reweight(followed(), {"a": 0}, method=bl.Given(np.arange(400) < 200)).sensitivity(
            "y", 1, draws=20, cluster=np.arange(400) // 200
        )
    assert table.ci_low.isna().all()


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_the_interval_reaches_no_effect_at_its_own_tipping_point(data, scale):
    fit, outcome = clean_fit("Entropy"), data.y if scale == "difference" else data.y > 6
    attrs = fit.sensitivity(outcome, scale=scale).attrs
    assert 1 < attrs["ci_tipping_point"] < attrs["tipping_point"]
    end = fit.sensitivity(outcome, attrs["ci_tipping_point"], scale=scale).ci_low[0]
    assert end == pytest.approx(1 * (scale == "ratio"), abs=1e-3)


def test_the_margin_follows_the_noise_of_the_bound():
    """With a skewed outcome, the worst factors make the lower bound far noisier than the estimate."""
    fit, rng = clean_fit("Entropy"), np.random.default_rng(0)
    rows = pd.concat([fit.sensitivity(rng.exponential(size=400), 4) for _ in range(40)])
    assert (rows.lower - rows.ci_low).mean() == pytest.approx(1.96 * rows.lower.std(), rel=0.25)
    assert (rows.lower - rows.ci_low).mean() > 1.5 * (rows.ci_high - rows.upper).mean()
