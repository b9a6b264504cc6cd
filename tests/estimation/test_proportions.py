"""Intervals for 0/1 outcomes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logit
from statsmodels.stats.proportion import proportion_confint

import balancing as bl
from tests.helpers import LALONDE, NHEFS, clean_fit


def equal_weights(rows):
    return bl.reweight(pd.DataFrame({"x": np.linspace(-1, 1, rows)}), {"x": 0}, method=bl.Stable(1))


@pytest.mark.parametrize(
    ("events", "printed"), [(0, "0.0000 to 0.0362"), (1, "0.0002 to 0.0552"), (100, "0.9638 to 1")]
)
def test_none_one_and_all_of_a_hundred(events, printed):
    assert printed in str(equal_weights(100).mean(np.arange(100) < events))


@settings(max_examples=40)
@given(rows=st.integers(10, 300), share=st.floats(0, 1), level=st.sampled_from([0.8, 0.95, 0.99]))
def test_equal_weights_give_clopper_and_pearsons_interval(rows, share, level):
    events = round(rows * share)
    estimate = equal_weights(rows).mean(np.arange(rows) < events, level=level, se="linearized")
    assert estimate.ci == pytest.approx(tuple(stats.binomtest(events, rows).proportion_ci(level)), abs=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"se": "fixed"}, {"se": "bootstrap", "draws": 20}, {"estimator": "wls"}], ids=str
)
def test_the_size_comes_from_the_standard_error(nhefs, options):
    estimate = bl.balance(nhefs, "qsmk", NHEFS, bl.IPW()).mean("death", 0, **options)
    size = estimate.estimate * (1 - estimate.estimate) / estimate.se**2
    assert estimate.ci == pytest.approx(proportion_confint(size * estimate.estimate, size, method="beta"))


def test_clusters_cost_degrees_of_freedom():
    y, cluster = np.arange(200) < 50, np.arange(200) // 20
    variance = pd.Series(y).groupby(cluster).mean().var() / 10 * 199 / 200
    size = 0.25 * 0.75 / variance * (stats.t.ppf(0.975, 199) / stats.t.ppf(0.975, 9)) ** 2
    expected = proportion_confint(size / 4, size, method="beta")
    assert equal_weights(200).mean(y, cluster=cluster, se="linearized").ci == pytest.approx(expected)


def test_an_event_on_a_light_row_does_not_narrow_the_interval(lalonde):
    fit = bl.balance(lalonde, "treat", LALONDE)
    light = lalonde.index == (fit.weights[lalonde.treat == 0] - 0.01).abs().idxmin()
    none, one = fit.mean(np.zeros(len(lalonde)), 0), fit.mean(light, 0)
    assert none.ci == pytest.approx((0, 1 - 0.025 ** (1 / 417.677)))
    assert none.ci[1] < one.ci[1] < 1.01 * none.ci[1]


def test_coverage_of_a_rare_outcome_under_uneven_weights(lalonde):
    fit, rng = bl.balance(lalonde, "treat", LALONDE), np.random.default_rng(0)
    low, high = np.transpose([fit.mean(rng.random(len(lalonde)) < 0.003, 0).ci for _ in range(100)])
    assert np.mean((low < 0.003) & (high > 0.003)) > 0.93


def test_a_share_that_was_balanced_is_known(data):
    assert bl.reweight(data, {"flag": 0.4}).mean("flag").ci == pytest.approx((0.4, 0.4), abs=1e-6)


def test_an_estimate_below_zero_keeps_the_symmetric_interval():
    data = pd.DataFrame({"x": np.linspace(0, 1, 100)})
    estimate = bl.reweight(data, {"x": 0.1}, method=bl.Stable(5)).mean(data.x > 0.5, estimator="augmented")
    assert estimate.estimate < 0
    assert estimate.ci == pytest.approx(stats.t.interval(0.95, estimate.df, estimate.estimate, estimate.se))


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_few_events_get_newcombes_interval(data, scale):
    fit, rare = clean_fit("Entropy"), data.groupby("treat").cumcount() < np.where(data.treat, 2, 25)
    link = {"difference": np.asarray, "ratio": np.log, "odds_ratio": logit}[scale]
    (a, a_low, a_high), (b, b_low, b_high) = (link([m.estimate, *m.ci]) for m in (fit.mean(rare, k) for k in (1, 0)))
    expected = a - b + np.array([-np.hypot(a - a_low, b_high - b), np.hypot(a_high - a, b - b_low)])
    effect = fit.effect(rare, scale=scale)
    assert effect.ci == pytest.approx(expected if scale == "difference" else np.exp(expected))
    assert fit.effect(rare, scale=scale, level=1 - effect.p_value).ci[1] == pytest.approx(
        1 * (scale != "difference"), abs=1e-5
    )


def test_a_survival_curve_has_an_interval_before_its_first_event(data):
    time = np.arange(len(data)) + 1.0
    curves = clean_fit("Entropy").survival(time, time > 100).curves.query("arm == 1")
    assert curves.ci_low.iloc[0] == pytest.approx(0.025 ** (1 / data.treat.sum()))  # Clopper and Pearson's


def test_a_logistic_regression_warns_of_almost_no_events(data):
    rare = data.groupby("treat").cumcount() < np.where(data.treat, 2, 60)
    with pytest.warns(bl.BalanceWarning, match="Arm 1 has almost no events"):
        bl.balance(data.assign(rare=rare), "treat", ["a"]).regress("rare ~ treat", "binomial")
