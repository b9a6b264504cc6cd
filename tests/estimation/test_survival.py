import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import balancing as bl
from balancing.estimation.survival import curves as module
from tests.helpers import NHEFS, TOY, followed, numbers, quietly


@pytest.fixture(scope="module")
def data():
    return followed()


@pytest.fixture(scope="module")
def fit(data):
    return bl.balance(data, "treat", TOY, estimand="ATE")


def test_the_curves_are_statsmodels(data, fit):
    survival, areas = fit.survival("time", "event"), {}
    assert list(survival.curves) == ["arm", "time", "survival", "se", "ci_low", "ci_high", "at_risk", "risk"]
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
        assert np.log(found.hazard_ratio(ties="breslow").estimate) == pytest.approx(
            np.ravel(expected.params)[0], abs=1e-8
        )


def under(weights, data, event="event", **options):
    """The survival under given weights alone."""
    with quietly():
        fit = bl.balance(data, "treat", ["a"], bl.Given(weights), estimand="ATE")
    return fit.survival("time", event, estimator="weighted", **options)


def efron(data, w):
    """The log hazard ratio at which the weighted score is 0, summed time by time."""
    time, event, x = (data[name].to_numpy() for name in ("time", "event", "treat"))

    def score(beta):
        total, risk = (w * event) @ x, w * np.exp(beta * x)
        for at in np.unique(time[event == 1]):
            dies = (time == at) & (event == 1)
            risks = risk * ((time >= at) - np.outer(np.arange(dies.sum()) / dies.sum(), dies))
            total -= w[dies].mean() * (risks @ x / risks.sum(axis=1)).sum()
        return total

    return brentq(score, -5, 5, xtol=1e-14)


def test_ties_follow_efrons_rule(data):
    years = data.assign(time=np.ceil(data.time))
    expected = sm.PHReg(years.time, years[["treat"]], years.event, ties="efron").fit(tol=1e-12)
    survival = under(np.ones(len(years)), years)
    assert np.log(survival.hazard_ratio().estimate) == pytest.approx(np.ravel(expected.params)[0], abs=1e-8)
    with pytest.raises(bl.DataError, match="ties must be"):
        survival.hazard_ratio(ties="exact")


def test_efrons_weighted_rule_and_its_error():
    data, w, step = followed(60), np.random.default_rng(0).lognormal(size=60), 1e-6
    data["time"] = np.ceil(data.time)
    found, expected = under(w, data).hazard_ratio(), efron(data, w)
    influences = [(efron(data, w * (1 + step * row)) - expected) / step for row in np.eye(60)]
    assert np.log(found.estimate) == pytest.approx(expected)
    assert found.se / found.estimate == pytest.approx(np.linalg.norm(influences), rel=1e-5)


@pytest.mark.parametrize(("tiny", "scale"), [(0, 1e-9), (1e-9, 1e9)])
def test_a_row_without_weight_is_no_tie(data, tiny, scale):
    w, kept = np.random.default_rng(0).lognormal(size=len(data)), data.index % 3 > 0
    found = under(scale * np.where(kept, w, tiny), data).hazard_ratio()
    assert np.log(found.estimate) == pytest.approx(efron(data[kept], w[kept]))


def test_a_bootstraps_copies_are_no_ties(data):
    untied = data.assign(time=data.time + data.index / 1e4)
    survival = under(np.ones(len(data)), untied, se="bootstrap", draws=5)
    assert survival.hazard_ratio().se == pytest.approx(survival.hazard_ratio(ties="breslow").se, rel=1e-9)


def test_a_curve_that_has_reached_0_stays_there(data):
    ended = data.assign(time=data.time.clip(upper=np.where(data.treat, 1, np.inf)), event=1)
    fit = bl.balance(ended, "treat", TOY, estimand="ATE")
    survival = fit.survival("time", "event")
    for at in 2, 1000:  # without censoring, these are effects
        expected = fit.effect(ended.time.clip(upper=at))
        np.testing.assert_allclose(numbers(survival.restricted_mean(at)), numbers(expected))
    difference, expected = survival.difference(2), fit.effect(ended.time > 2)
    assert (difference.estimate, difference.se) == pytest.approx((expected.estimate, expected.se))
    assert difference.ci == pytest.approx(expected.ci, abs=0.02)


def test_it_stays_there_in_a_draw_without_the_last_event(data):
    late = data.assign(time=data.time.clip(upper=1), event=data.event * (data.time < 1))
    late.loc[late.groupby("treat").head(1).index, ["time", "event"]] = 2, 1
    survival = under(np.ones(len(late)), late, se="bootstrap", draws=10)
    assert survival.restricted_mean(1000).se == pytest.approx(survival.restricted_mean(2).se)


def test_the_printouts_count_events_and_censored_rows(data, fit):
    survival, (censored, events) = fit.survival("time", "event"), np.bincount(data.event)
    assert f"{events} with the event, {censored} censored" in repr(survival.hazard_ratio())
    for _, own in data.groupby("treat").event:
        assert f"{own.sum()} events, {(own == 0).sum()} censored" in repr(survival)


def test_an_event_that_is_named_as_censoring_warns(data):
    flags, others = ["CNSR", "os_cnsr", "Censored", "cens"], ["uncensored", "not_censored", "census", "licensed"]
    trial = data.assign(**dict.fromkeys(flags, 1 - data.event), **dict.fromkeys(others, data.event))
    fit = bl.balance(trial, "treat", TOY)
    for event in *flags, trial.CNSR, trial.CNSR.astype(bool):
        with pytest.warns(bl.BalanceWarning, match="named like a flag for censoring"):
            fit.survival("time", event)
    expected = fit.survival("time", "event").hazard_ratio().estimate
    for event in *others, (trial.CNSR == 0).rename("event"), trial.CNSR == 0, 1 - trial.CNSR:
        assert fit.survival("time", event).hazard_ratio().estimate == expected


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
    last = data.groupby("treat").time.max()
    survival = fit.survival("time", data.event * (data.time < data.treat.map(last)))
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


def test_a_dose_is_sent_to_a_model_that_allows_for_censoring(data):
    with pytest.raises(bl.DataError, match=r"regress\('time ~ a', family='cox'"):
        bl.balance(data, "a", ["b"], estimand="ADRF").survival("time", "event")


def test_round_off_in_the_times_changes_nothing(data, fit):
    tenths, survival = (10 * data.time).round(), fit.survival("time", "event")
    for time in tenths * 0.1, (tenths * 0.1).where(data.index % 2 == 0, tenths / 10), data.time.astype("float32"):
        other = fit.survival(time, "event")
        assert other.difference(0.3).estimate == pytest.approx(survival.difference(0.3).estimate)
        assert other.hazard_ratio().estimate == pytest.approx(survival.hazard_ratio().estimate)
