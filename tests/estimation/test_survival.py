import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from balancing.estimation import survival as module
from tests.helpers import NHEFS, TOY, followed, numbers, quietly


@pytest.fixture(scope="module")
def data():
    return followed()


@pytest.fixture(scope="module")
def fit(data):
    return bl.balance(data, "treat", TOY, estimand="ATE")


def test_the_curves_are_statsmodels(data, fit):
    survival, areas = fit.survival("time", "event"), {}
    assert list(survival.curves) == ["arm", "time", "survival", "se", "ci_low", "ci_high", "at_risk"]
    for arm, rows in data.groupby("treat"):
        expected = sm.SurvfuncRight(rows.time, rows.event, freq_weights=fit.weights[rows.index])
        curve = survival.curves[survival.curves.arm == arm].set_index("time")
        np.testing.assert_allclose(curve.survival[expected.surv_times], expected.surv_prob, atol=1e-12)
        assert curve.at_risk.tolist() == [(rows.time >= time).sum() for time in curve.index]
        assert ((curve.ci_low >= 0) & curve.survival.between(curve.ci_low, curve.ci_high) & (curve.ci_high <= 1)).all()
        steps = np.append(expected.surv_times[expected.surv_times < 2.05], 2.05)
        areas[arm] = np.diff(steps, prepend=0) @ np.append(1, expected.surv_prob)[: len(steps)]
        assert survival.restricted_mean(2.05, arm=arm).estimate == pytest.approx(areas[arm])
    assert survival.restricted_mean(2.05).estimate == pytest.approx(areas[1] - areas[0])


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_hazard_ratio_is_that_of_repeated_rows(estimand, seed):
    data = followed(150, seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(data)) * (1 + data.treat)
    repeated = data.loc[data.index.repeat(counts)]
    expected = sm.PHReg(repeated.time, repeated[["treat"]], repeated.event, ties="breslow").fit(tol=1e-12)
    with quietly():
        found = bl.balance(data, "treat", TOY, bl.Given(counts), estimand=estimand).survival(
            "time", "event", estimator="weighted"
        )
        assert np.log(found.hazard_ratio().estimate) == pytest.approx(np.ravel(expected.params)[0], abs=1e-8)


def test_equal_weights_have_greenwoods_error(data):
    with quietly():
        curves = (
            bl.balance(data, "treat", TOY, bl.Given(np.ones(len(data))))
            .survival("time", "event", estimator="weighted")
            .curves
        )
    rows = data[data.treat == 0]
    expected = sm.SurvfuncRight(rows.time, rows.event)
    found = curves[curves.arm == 0].set_index("time").se[expected.surv_times]
    np.testing.assert_allclose(found.iloc[:-1], expected.surv_prob_se[:-1])


def test_without_censoring_they_are_effects(nhefs):
    months = (12 * (nhefs.yrdth - 83) + nhefs.modth).where(nhefs.death == 1, 120)
    fit = bl.balance(nhefs, "qsmk", NHEFS)
    survival = fit.survival(months, nhefs.death == 1, "age")
    np.testing.assert_allclose(numbers(survival.difference(60)), numbers(fit.effect(months > 60, cluster="age")))
    expected = fit.effect(months.clip(upper=99.5), cluster="age")
    np.testing.assert_allclose(numbers(survival.restricted_mean(99.5)), numbers(expected))


def test_errors_between_the_worked_out_times_are_close(monkeypatch):
    data = followed(1500)
    fit = bl.balance(data.assign(time=data.time + np.random.default_rng(0).random(1500) / 10), "treat", TOY)
    monkeypatch.setattr(module, "MOST_TIMES", 10_000)
    exact = fit.survival("time", "event").curves
    monkeypatch.setattr(module, "MOST_TIMES", module.FEWEST_TIMES)
    rough = fit.survival("time", "event").curves
    assert not np.allclose(rough.se, exact.se, rtol=1e-6)
    np.testing.assert_allclose(rough.se, exact.se, rtol=0.05)


def test_three_arms_one_arm_and_units():
    data = followed(arms=3)
    fit = bl.balance(data, "treat", TOY, estimand="ATE")
    ratio = fit.survival("time", "event").hazard_ratio(contrast=(2, 0))
    reverse = fit.survival(data.time * 1e9, data.event.astype("boolean")).hazard_ratio(contrast=(0, 2))
    assert (ratio.estimate * reverse.estimate, ratio.p_value) == pytest.approx((1, reverse.p_value))
    with pytest.raises(bl.DataError, match="say which two"):
        fit.survival("time", "event").difference(1)
    one = bl.reweight(data, {"a": 0.2})
    assert one.survival("time", np.ones(len(data))).restricted_mean(2).estimate == pytest.approx(
        one.mean(data.time.clip(upper=2)).estimate
    )
    with pytest.raises(bl.DataError, match="Only one arm"):
        one.survival("time", "event").hazard_ratio()


def test_bad_input_is_named(data, fit):
    for time, event, message in [
        (data.time - 0.05, "event", "The time 'time' is negative in"),
        (data.time.where(data.index > 0), "event", "The time 'time' is missing"),
        (pd.to_datetime(data.b), "event", "holds dates"),
        ("time", data.event + 1, "The event 'event' must be 1 .* but it is 2"),
        ("event", "time", "The event 'time' must be 1"),
        ("time", "group", "among the covariates"),
        ("Time", "event", "Did you mean 'time'"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            fit.survival(time, event)
    survival, last = fit.survival("time", "event"), data.groupby("treat").time.max()
    for ask in survival.difference, survival.restricted_mean:
        with pytest.raises(
            bl.DataError, match=f"past the last time at risk in arm {last.idxmin()}, which is {last.min():g}"
        ):
            ask(last.min() + 0.01)
        with pytest.raises(bl.DataError, match="must be a finite number"):
            ask(-1)
    assert "Newcombe" in survival.difference(last.min()).se_reason


@pytest.mark.parametrize("arm", [0, 1])
def test_an_arm_without_events(data, fit, arm):
    survival = fit.survival("time", data.event * (data.treat != arm))
    assert (survival.curves.query("arm == @arm").survival == 1).all()
    with pytest.raises(bl.DataError, match=f"arm {arm} has no event"):
        survival.hazard_ratio()
    with pytest.warns(bl.BalanceWarning, match=f"Arm {arm} has almost no events by 1"):
        survival.restricted_mean(1)
    assert "Newcombe" in survival.difference(1).se_reason


def test_round_off_in_the_times_changes_nothing(data, fit):
    tenths, survival = (10 * data.time).round(), fit.survival("time", "event")
    for time in tenths * 0.1, (tenths * 0.1).where(data.index % 2 == 0, tenths / 10), data.time.astype("float32"):
        other = fit.survival(time, "event")
        assert other.difference(0.3).estimate == pytest.approx(survival.difference(0.3).estimate)
        assert other.hazard_ratio().estimate == pytest.approx(survival.hazard_ratio().estimate)
