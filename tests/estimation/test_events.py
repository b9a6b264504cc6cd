"""Censoring weights, competing events, late entry, Cox's model, medians and subgroups."""

import os
import pickle
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from tests.helpers import quietly

ALONE = {"estimator": "weighted", "censoring": "independent"}


def cohort(n=300, seed=0, slope=1.0, digits=9):
    """The sick drop out of the treated arm. `cause` has two kinds of event, and `entry` is a late one."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"]).assign(sex=rng.choice(["f", "m"], n))
    treat = 1 * (rng.random(n) < 1 / (1 + np.exp(-0.5 * data.x)))
    rates = [0.6 * np.exp(slope * data.x * treat), 0.6 * np.exp(data.x - 0.5 * treat), 0.3 * np.exp(0.5 * data.z)]
    times = np.ceil(rng.exponential(1 / np.array(rates)) * 10**digits) / 10**digits
    time, cause = times.min(axis=0).clip(max=3), times.argmin(axis=0) * (times.min(axis=0) < 3)
    entry = time * rng.random(n) * (rng.random(n) < 0.5)
    return data.assign(treat=treat, time=time, cause=cause, event=1 * (cause > 0), entry=entry, id=np.arange(n))


def under(data, weights=None):
    with quietly():
        return bl.balance(
            data, "treat", ["x", "z"], bl.Given(data.x * 0 + 1 if weights is None else weights), estimand="ATE"
        )


@pytest.fixture(scope="module")
def data():
    return cohort()


@pytest.fixture(scope="module")
def fit(data):
    return bl.balance(data, "treat", ["x", "z"], estimand="ATE")


@pytest.mark.skipif("SURVEY_DATA" not in os.environ, reason="needs the folder with R's mgus2.csv")
def test_the_values_of_r():
    data = pd.read_csv(Path(os.environ["SURVEY_DATA"]) / "mgus2.csv").dropna(subset=["hgb", "mspike"])
    data = data.assign(male=1 * (data.sex == "M"), time=data.ptime.where(data.pstat == 1, data.futime))
    data["cause"] = np.where(data.pstat == 1, 1, 2 * data.death)
    fit = bl.balance(data, "male", ["age", "hgb", "mspike"], bl.IPW(), estimand="ATE")
    risks = {
        1: [[0.0361509, 0.0072580], [0.1009433, 0.0140921], [0.0296994, 0.0063964], [0.0944494, 0.0138039]],
        2: [[0.2404152, 0.0171604], [0.6755837, 0.0258569], [0.4083233, 0.0192912], [0.7733485, 0.0193348]],
    }
    for cause, expected in risks.items():
        curves = fit.survival("time", "cause", cause=cause, se="fixed", **ALONE).curves
        found = [curves[(curves.arm == arm) & (curves.time <= at)].iloc[-1] for arm in (0, 1) for at in (60, 240)]
        np.testing.assert_allclose(pd.DataFrame(found)[["risk", "se"]], expected, atol=1e-6)

    p = fit.model.propensity
    unscaled = fit.refit(method=bl.Given(np.where(data.male, 1 / p, 1 / (1 - p))))
    progression = unscaled.survival("time", "cause", cause=1, **ALONE)
    death = unscaled.survival(data.age + data.futime / 12, "death", entry="age", **ALONE)
    ratios = [result.hazard_ratio(ties="breslow") for result in (progression, death)]
    found = [(np.log(each.estimate), each.se / each.estimate) for each in ratios]
    np.testing.assert_allclose(found, [(0.1003264, 0.1952447), (0.5061506, 0.0688562)], atol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32 - 1))
def test_coxs_model_is_that_of_repeated_rows(ties, seed):
    data, counts = cohort(120, seed, digits=1), np.random.default_rng(seed).integers(0, 4, 120)
    repeated = data.loc[data.index.repeat(counts)]
    terms = repeated[["treat", "x"]].assign(m=1 * (repeated.sex == "m"))
    expected = sm.PHReg(repeated.time, terms, repeated.cause == 1, entry=repeated.entry, ties=ties).fit(tol=1e-12)
    options = {"event": "cause", "cause": 1, "entry": "entry", "ties": ties, "estimator": "weighted"}
    with quietly():
        found = under(data, counts).regress("time ~ treat + x + sex", "cox", **options)
    np.testing.assert_allclose(found.estimate, expected.params, atol=1e-8)


@pytest.mark.parametrize("name", ["sample_weights", "frequency_weights"])
def test_whole_weights_are_repeated_rows_under_the_defaults(name):
    data, counts = cohort(digits=1), np.random.default_rng(0).integers(1, 4, 300)
    fits = (
        bl.balance(data, "treat", ["x", "z"], **{name: counts}),
        bl.balance(data.loc[data.index.repeat(counts)], "treat", ["x", "z"]),
    )
    found, expected = (each.survival("time", "event").hazard_ratio() for each in fits)
    assert expected.censoring
    assert found.estimate == pytest.approx(expected.estimate)


def test_a_regression_on_the_arm_is_the_hazard_ratio(fit):
    ratio, table = fit.survival("time", "event").hazard_ratio(), fit.regress("time ~ treat", "cox", event="event")
    assert table.attrs["censoring"] == ratio.censoring == "weighted in arm 1 by 'x', 'z'"
    np.testing.assert_allclose(
        table.loc["treat", ["estimate", "se"]], [np.log(ratio.estimate), ratio.se / ratio.estimate]
    )
    assert not fit.regress("time ~ treat + x", "cox", event="event").attrs["censoring"]  # x is allowed for already


def test_risks_are_statsmodels_and_add_up(data):
    w = np.random.default_rng(0).lognormal(size=len(data))
    fit, rows = under(data, w), data.treat == 1
    expected = sm.duration.CumIncidenceRight(data.time[rows], data.cause[rows], freq_weights=w[rows])
    own = [fit.survival("time", "cause", cause=k, **ALONE).curves.query("arm == 1").set_index("time") for k in (1, 2)]
    for curve, incidence in zip(own, expected.cinc, strict=True):
        np.testing.assert_allclose(curve.risk[expected.times], incidence, atol=1e-12)
        np.testing.assert_allclose(curve.risk + curve.survival, 1)
    either = fit.survival("time", "event", **ALONE).curves.query("arm == 1")
    np.testing.assert_allclose(own[0].risk + own[1].risk, either.risk, atol=1e-12)


def test_causes_may_be_words(data, fit):
    expected = fit.survival("time", "cause", cause=2).ratio(1)
    for words in [0, "relapse", "death"], ["0", "relapse", "death "]:
        found = fit.survival("time", data.cause.map(dict(enumerate(words))), cause="death").ratio(1)
        assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))
    assert (found.censored, found.competing, found.events) == tuple(np.bincount(data.cause))


def test_late_entry_is_statsmodels(data):
    curve, rows = under(data).survival("time", "event", entry="entry", **ALONE).curves, data[data.treat == 0]
    curve = curve[curve.arm == 0].set_index("time")
    expected = sm.SurvfuncRight(rows.time, rows.event, entry=rows.entry)
    np.testing.assert_allclose(curve.survival[expected.surv_times], expected.surv_prob)
    assert curve.at_risk.tolist()[1:] == [((rows.entry < at) & (rows.time >= at)).sum() for at in curve.index[1:]]


def in_pieces(data, cuts=(0, 0.5, 1, 2, np.inf)):
    pieces = (
        data[data.time > start].assign(
            entry=start, time=data.time.clip(upper=stop), event=data.event * (data.time <= stop)
        )
        for start, stop in pairwise(cuts)
    )
    return pd.concat(piece.dropna() for piece in pieces).sample(frac=1, random_state=0)


@pytest.mark.parametrize("estimator", ["weighted", "auto"])
def test_rows_of_start_and_stop_times_are_the_people(estimator):
    data = (
        cohort(digits=1).query("time <= 1.8").assign(w=lambda d: np.exp(d.z / 3))
    )  # so few times that none are joined
    whole = under(data, "w").survival("time", "event", "id", censoring=["x"], estimator=estimator)
    split = under(in_pieces(data), "w").survival(
        "time", "event", "id", entry="entry", censoring=["x"], estimator=estimator
    )
    found, expected = split.difference(1.5), whole.difference(1.5)
    assert (found.events, found.censored) == (expected.events, expected.censored)
    assert found.estimate == pytest.approx(expected.estimate, abs=2e-4)  # the ridge has another unit
    assert found.se == pytest.approx(expected.se, rel=0.02)


def test_a_day_between_a_persons_rows_is_no_censoring(data):
    rows = in_pieces(data)
    fit, entries = under(rows), (rows.entry, rows.entry * (1 + 1e-7))
    found, expected = (fit.survival("time", "event", "id", entry=each).difference(1.5) for each in entries)
    assert (found.estimate, found.censored) == pytest.approx((expected.estimate, expected.censored), abs=1e-4)


def test_such_rows_need_their_person(data):
    fit = under(in_pieces(data))
    with pytest.warns(bl.BalanceWarning, match="Pass cluster= with each row's person"):
        found = fit.survival("time", "event", entry="entry").hazard_ratio()
    assert found.estimate == pytest.approx(under(data).survival("time", "event", **ALONE).hazard_ratio().estimate)
    with pytest.raises(bl.DataError, match="not known which were censored"):
        fit.survival("time", "event", entry="entry", censoring=["x"])


def test_censoring_weights_are_those_of_statsmodels_model():
    """Here each row's weight changes at every censoring, and not only in twenty stretches."""
    data = cohort(1500)
    rows = data[data.treat == 1].sort_values("time")
    left = (rows.event == 0) & (rows.time < 3)
    risks = np.exp(rows[["x", "z"]] @ sm.PHReg(rows.time, rows[["x", "z"]], left).fit().params).to_numpy()
    hazard = np.append(0, np.cumsum(left / risks[::-1].cumsum()[::-1]))
    w = [np.exp(hazard[k] * risks[k:]) for k in np.flatnonzero(rows.event * (rows.time <= 2))]
    expected = np.prod([1 - each[0] / each.sum() for each in w])

    def at_two(censoring):
        curves = under(data).survival("time", "event", censoring=censoring, estimator="weighted", se="none").curves
        return curves.query("arm == 1 and time <= 2").survival.iloc[-1]

    assert [at_two("x + z"), at_two("auto")] == pytest.approx([expected] * 2, abs=0.002)
    assert at_two("independent") > expected + 0.02


def test_a_studys_end_does_not_dilute_the_model():
    data = cohort(30_000)
    end = np.random.default_rng(1).uniform(0.8, 1.6, len(data))
    ended = data.assign(time=np.minimum(data.time, end), event=data.event * (data.time < end))
    found, expected = (
        under(each).survival("time", "event", se="none").difference(0.8).estimate for each in (ended, data)
    )
    assert found == pytest.approx(expected, abs=0.002)


def test_censoring_is_weighted_only_where_it_matters():
    data = cohort(3000)
    data["noise"] = np.random.default_rng(1).normal(size=len(data))
    ends = np.exp(data.noise)  # censoring follows it closely, but the event does not
    data = data.assign(stop=np.minimum(data.time, ends), seen=data.event * (data.time < ends))
    fit = bl.balance(data, "treat", ["x", "noise"])
    assert fit.survival("stop", "seen").hazard_ratio().censoring == "weighted in arm 1 by 'x', 'noise'"
    assert not fit.refit(covariates=["noise"]).survival("stop", "seen").hazard_ratio().censoring


ESTIMATES = {
    "difference": lambda result: result.difference(1.2),
    "ratio": lambda result: result.ratio(1.2),
    "mean": lambda result: result.restricted_mean(1.5),
    "hazard": lambda result: result.hazard_ratio(),
}


@pytest.mark.parametrize("ask", ESTIMATES.values(), ids=ESTIMATES)
@pytest.mark.parametrize(("method", "is_split"), [(bl.IPW(), False), (bl.Entropy(), True)], ids=["late", "split"])
def test_the_influence_is_the_derivative(ask, method, is_split):
    data, rng = cohort(digits=2), np.random.default_rng(0)
    data = (
        in_pieces(data.assign(event=data.cause)).reset_index(drop=True) if is_split else data.assign(event=data.cause)
    )
    s, direction = rng.lognormal(0, 0.3, len(data)), rng.normal(size=len(data))

    def at(step):
        fit = bl.balance(data, "treat", ["x", "z"], method, estimand="ATE", sample_weights=s * np.exp(step * direction))
        return ask(fit.survival("time", "event", "id", entry="entry", cause=1, censoring="x + sex", se="linearized"))

    found = at(0)
    assert found.influence @ direction == pytest.approx(
        (at(1e-5).estimate - at(-1e-5).estimate) / 2e-5, abs=2e-3 * found.se
    )


def test_the_jackknife_refits_the_censoring(data, fit):
    groups = data.id % 30
    found, expected = (fit.survival("time", "event", groups, se=se).difference(1) for se in ("jackknife", "corrected"))
    fixed = fit.survival("time", "event", groups, se="jackknife", censoring="independent").difference(1)
    assert found.se == pytest.approx(expected.se, rel=0.05)
    assert found.se != pytest.approx(fixed.se, rel=0.05)


def test_without_censoring_a_median_and_a_ratio_are_an_effects(data):
    fit = bl.balance(data, "treat", ["x", "z"], bl.IPW(), estimand="ATE")
    result = fit.survival("time", np.ones(len(data)), estimator="weighted")
    for found, expected in [
        (result.median(), fit.effect("time", quantile=0.5, estimator="weighted")),
        (result.median(arm=0), fit.quantile("time", 0.5, 0, estimator="weighted")),
        (result.ratio(1), fit.effect(data.time <= 1, scale="ratio", estimator="weighted")),
    ]:
        assert (found.estimate, *found.ci) == pytest.approx((expected.estimate, *expected.ci), rel=0.01)


def test_a_median_beyond_the_follow_up(data, fit):
    with pytest.raises(bl.DataError, match="Arm 1 has no median: its risk reaches only 0"):
        fit.survival("time", "cause", cause=2).median()
    end = fit.survival("time", "event").median(arm=0).estimate * 1.1
    with pytest.warns(bl.BalanceWarning, match="to inf, goes past the follow-up"):
        found = fit.survival(data.time.clip(upper=end), data.event * (data.time < end)).median(arm=0)
    assert found.ci[0] < found.estimate < found.ci[1] == np.inf


def test_subgroups_are_their_own_rows(data):
    w = pd.Series(np.random.default_rng(0).lognormal(size=len(data)))
    result = under(data, w).survival("time", "event", by="sex", **ALONE)
    table = pickle.loads(pickle.dumps(result)).difference(1)
    for sex, rows in data.groupby("sex"):
        expected = under(rows, w[rows.index]).survival("time", "event", **ALONE)
        np.testing.assert_allclose(table.loc[sex, ["estimate", "se"]], [*vars(expected.difference(1)).values()][:2])
        assert result[sex].hazard_ratio().estimate == pytest.approx(expected.hazard_ratio().estimate)
        np.testing.assert_allclose(result.curves.query("sex == @sex").risk, expected.curves.risk)
    assert "sex = 'f'" in repr(result)


def test_subgroups_are_adjusted_within(data):
    fit = bl.balance(data, "treat", ["x", "z"], estimand="ATE")
    found = fit.survival("time", np.ones(len(data)), by="sex").difference(1)
    np.testing.assert_allclose(found.estimate, fit.effects(data.time > 1, by="sex").estimate)


def test_the_plot_draws_risks(fit):
    result = fit.survival("time", "cause", cause=1)
    for options, label in ({}, "risk"), ({"risk": False}, "survival"):
        ax = bl.plots.survival(result, **options)
        assert ax.get_ylabel().lower() == label
        np.testing.assert_allclose(ax.lines[0].get_ydata()[1:], result.curves.query("arm == 0")[label])
    legend = bl.plots.survival(fit.survival("time", "event", by="sex")).get_legend()
    assert [each.get_text() for each in legend.get_texts()][1] == "sex = f, treat = 1"


def test_an_event_among_the_first_to_enter_warns(data):
    entry = (data.time / 2).where(data.time > data.time.quantile(0.05), 0).clip(lower=0)
    entry[entry > 0] = np.maximum(entry, data.time.quantile(0.05))[entry > 0]
    with pytest.warns(bl.BalanceWarning, match="when fewer than 5 have entered"):
        under(data).survival("time", data.event * 0 + 1, entry=entry, **ALONE).difference(1)


def test_bad_input_is_named(data, fit):
    words = data.cause.map({0: "censored", 1: "a", 2: "b"})
    for event, options, message in [
        ("event", {"entry": data.time + 1}, "at or after the exit 'time' in 300 rows"),
        ("event", {"entry": data.entry - 1}, "The entry 'entry' is negative"),
        ("event", {"entry": data.entry.where(data.id > 0)}, "The entry 'entry' is missing"),
        ("cause", {"cause": 3}, "No row in use has cause=3. The causes in 'cause' are 1, 2"),
        ("cause", {"cause": 0}, "No row in use has cause=0"),
        ("cause", {}, "say which one you want with cause=. Do not recode"),
        (words, {"cause": "a"}, "'censored' would count as a competing cause"),
        ("event", {"censoring": ["X"]}, "Did you mean 'x'"),
        ("event", {"censoring": "independant"}, "'independent'"),
        ("event", {"censoring": True}, "In censoring=, which is"),
        ("event", {"censoring": "x + time"}, "censoring= has 'time', which is the outcome"),
        ("event", {"by": "event"}, "by= has 'event', which is the outcome"),
        ("event", {"censoring": ["treat"]}, "among the covariates"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            fit.survival("time", event, **options)
    for formula, options, message in [
        ("time ~ treat", {"family": "cox"}, "needs event="),
        ("time ~ treat", {"event": "event"}, "event= belongs to family='cox'"),
        ("time ~ 1", {"family": "cox", "event": "event"}, "needs a term"),
        ("time ~ treat", {"family": "cox", "event": "event", "offset": "z"}, "no offset="),
        ("time ~ treat", {"family": "cox", "event": 0 * data.event}, "No row with weight has the event"),
        ("time ~ treat + sex", {"family": "cox", "event": data.event * (data.sex == "f")}, "separated by 'sex"),
        ("time ~ x + I(2 * x)", {"family": "cox", "event": "event"}, "cannot estimate 'I"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            fit.regress(formula, **options)
