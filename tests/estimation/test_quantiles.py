import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import balancing as bl
from tests.helpers import DESIGNS, TOY, clean_fit, numbers, poll, quietly, toy


def least_reaching(y, w, q):
    return min(value for value in y if w[y <= value].sum() >= (q - 1e-9) * w.sum())


@settings(max_examples=15)
@given(st.floats(0.05, 0.95), st.sampled_from([0, 1, 9]), st.sampled_from(["Entropy", "IPW", "own"]))
def test_it_is_the_least_value_that_reaches_the_share(q, digits, name):
    data, fit = toy(), clean_fit(name)
    y = data.y.round(digits)
    with quietly():
        found = fit.effect(y, quantile=q, estimator="weighted")
    control, treated = (least_reaching(y[data.treat == arm], fit.weights[data.treat == arm], q) for arm in (0, 1))
    assert found.estimate == treated - control
    assert fit.quantile(y, q, 0, estimator="weighted", se="none").estimate == control


def test_negative_weights_and_an_exact_half():
    data = poll(200)
    with quietly():
        fit = bl.reweight(data, {"years": 80}, method=bl.Calibration("linear"))
        assert fit.quantile("y", 0.3, se="none").estimate == least_reaching(data.y, fit.weights, 0.3)
    fit = bl.reweight(data, {"sex": {"F": 0.5, "M": 0.5}})
    assert fit.quantile(data.sex == "F", 0.5, se="none").estimate == 0


def test_the_error_is_that_of_a_normal_median():
    data = poll(40_000).assign(y=np.random.default_rng(3).normal(size=40_000))
    found = bl.reweight(data, {"years": data.years.mean()}).quantile("y", 0.5)
    assert found.se == pytest.approx(0.5 / stats.norm.pdf(0) / 200, rel=0.1)
    assert np.linalg.norm(found.influence) == pytest.approx(found.se, rel=1e-3)
    assert found.influence[data.y > 1].min() > 0


def test_the_interval_is_the_shares_read_back():
    data, fit = toy(), clean_fit("Entropy")
    found = fit.quantile("y", 0.7, 0, estimator="weighted")
    y, w = data.y[data.treat == 0], fit.weights[data.treat == 0]
    cut = min(y, key=lambda value: abs(np.average(y <= value, weights=w) - 0.7))
    share = fit.mean(2.0 * (data.y <= cut), 0, estimator="weighted")
    margin = (share.ci[1] - share.estimate) / 2
    assert found.ci == (least_reaching(y, w, 0.7 - margin), least_reaching(y, w, 0.7 + margin))
    assert fit.quantile(np.exp(data.y), 0.7, 0, estimator="weighted").ci == pytest.approx(np.exp(found.ci))


def test_an_effect_keeps_to_units_and_to_the_order_of_the_arms():
    data = toy()
    fit = bl.balance(data, "treat", TOY, bl.Entropy(0.2))
    found, other = fit.effect("y", quantile=0.4), fit.effect(1e9 + 1e3 * data.y, quantile=0.4, contrast=(0, 1))
    assert found.estimator == "adjusted"
    assert abs(found.estimate - 2) < abs(found.weights_alone - 2)
    assert numbers(other) == pytest.approx(
        [-1e3 * found.estimate, 1e3 * found.se, -1e3 * found.ci[1], -1e3 * found.ci[0], found.p_value]
    )
    assert fit.effect("y", quantile=0.4, level=1 - 1.01 * found.p_value).ci[0] > 0


def test_other_errors_and_a_domain(people):
    fit = bl.balance(people, "treat", TOY)
    usual = fit.effect("y", quantile=0.5)
    for options in {"se": "bootstrap", "draws": 50}, {"se": "jackknife", "cluster": people.site % 40}:
        assert fit.effect("y", quantile=0.5, **options).ci == pytest.approx(usual.ci, abs=0.5 * usual.se)
    found = fit.quantile("kept", 0.5, 0, where="seen", estimator="weighted")
    rows = people.seen & (people.treat == 0)
    assert found.estimate == least_reaching(people.y[rows], fit.weights[rows], 0.5)


def test_what_has_no_quantile_or_no_interval(people):
    fit = bl.balance(people, "treat", TOY)
    with pytest.warns(bl.BalanceWarning, match="too few rows beyond its 0.999 quantile"):
        assert np.isnan(fit.quantile("y", 0.999, 1).se)
    for ask, words in [
        (lambda: fit.quantile("y", 50, 1), "below 1"),
        (lambda: fit.quantile("y", 0.5), "whose quantile"),
        (lambda: fit.effect("y", quantile=0.5, estimator="wls"), "estimator of a quantile"),
        (lambda: DESIGNS["ADRF"](people, bl.Entropy()).effect("response", quantile=0.5), "needs arms"),
    ]:
        with pytest.raises(bl.DataError, match=words):
            ask()
