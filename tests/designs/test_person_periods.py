"""The long form of balance_over_time."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import balancing as bl
from balancing.estimation import glm
from tests.helpers import quietly


def periods(n=500, seed=0, count=4, stops=True):
    rng, tables = np.random.default_rng(seed), []
    x, z, last, ids = rng.normal(size=n), rng.normal(size=n), np.full(n, 0.5), np.arange(n)
    for period in range(count):
        a = 1 * (rng.random(len(x)) < expit(0.5 * x + 2 * (last - 0.5)))
        a = a if stops else np.maximum(a, last == 1)
        left, event = (rng.random(len(x)) < expit(each) for each in (0.5 * x - 2.5, 0.6 * x - 0.4 * a - 2))
        columns = {"id": ids, "period": period, "x": x, "z": z, "a": a, "last": last, "left": left}
        tables.append(pd.DataFrame({**columns, "event": np.where(left, np.nan, event)}))
        x = 0.7 * (x + rng.normal(size=len(x))) - 0.3 * a
        x, z, last, ids = (each[~(left | event)] for each in (x, z, a, ids))
    return pd.concat(tables, ignore_index=True)


def fitted(data, method=None, **options):
    return bl.balance_over_time(
        data, "a", ["x", "z"], method, **{"unit": "id", "time": "period", "censored": "left"} | options
    )


def own_factors(data, weights):
    return weights / weights.groupby(data.id).shift(fill_value=1)


@pytest.fixture(scope="module")
def data():
    return periods()


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data, bl.IPW())


def test_ipws_weights_are_products_of_statsmodels(data, fit):
    def chance(rows, outcome):
        p = smf.logit(f"{outcome} ~ x + z + C(period) + I(last == 1)", rows).fit(disp=False).predict(rows)
        return p.where(rows[outcome] == 1, 1 - p)

    data = data.assign(left=1 * data.left)
    own = chance(data, "a") * pd.concat(chance(rows, "left") for _, rows in data.groupby("a"))
    share = data.groupby(["period", "last", "a", "left"]).x.transform("size") / data.groupby(
        ["period", "last"]
    ).x.transform("size")
    expected = (share / own).groupby(data.id).cumprod() * (1 - data.left)
    np.testing.assert_allclose(fit.weights, expected / expected[data.left == 0].mean(), atol=1e-7)


def closest(arm):
    return cp.Problem(cp.Minimize(cp.sum(cp.square(arm.w) - cp.entr(arm.w))), [cp.mean(arm.w) == 1, arm.imbalance == 0])


@pytest.mark.parametrize("method", [None, bl.Entropy(), closest], ids=["default", "Entropy", "own"])
def test_a_declared_method_balances_each_cell_to_those_at_risk(data, method):
    fit = fitted(data, method)
    factors = own_factors(data, fit.weights)
    for _, cell in data.groupby(["period", "last"]):
        for _, arm in cell.groupby("a"):
            np.testing.assert_allclose(
                np.average(arm[["x", "z"]], 0, factors[arm.index]), cell[["x", "z"]].mean(), atol=1e-6
            )
    assert fit.duals.shape == (2, 14)
    table = fit.balance_table()
    assert table.index.names == ["period", "term"]
    assert table.smd_before.xs("x", level="term").min() > 0.1
    assert table.smd_after.abs().max() < 1e-6 > fit.diagnostics().max_asmd


def test_the_estimates_are_statsmodels_under_the_weights(data, fit):
    rows = data.assign(w=fit.weights)[~data.left]
    with quietly():
        model = smf.glm("event ~ a + period", rows, family=sm.families.Binomial(), var_weights=rows.w).fit()
    table = fit.regress("event ~ a + period", "binomial")
    np.testing.assert_allclose(table.estimate, model.params)
    assert table.equals(fit.regress("event ~ a + period", "binomial", data.id))

    keeps = rows[data.a.ne(data.groupby("id").a.transform("first")).groupby(data.id).cumsum()[~data.left] == 0]
    hazards = (keeps.w * keeps.event).groupby([keeps.a, keeps.period]).sum() / keeps.groupby(["a", "period"]).w.sum()
    result = fit.survival("period", "event")
    np.testing.assert_allclose(result.curves.survival, (1 - hazards).groupby("a").cumprod())
    assert result.curves.at_risk.tolist() == keeps.groupby(["a", "period"]).size().tolist()
    assert result.difference(3).clusters == 500


@pytest.mark.parametrize("method", [bl.IPW(), bl.IPW(clip=0.15), bl.Entropy(), bl.Stable(0.1)], ids=repr)
def test_the_influence_is_the_derivative(data, method):
    rng = np.random.default_rng(0)
    s, direction = rng.lognormal(0, 0.3, 500)[data.id], rng.normal(size=500)[data.id]

    def at(step):
        fit = fitted(data, method, sample_weights=s * np.exp(step * direction))
        return fit.survival("period", "event", se="linearized").difference(3)

    found = at(0)
    slack = 0.05 if method == bl.Stable(0.1) else 1e-4  # a tolerance's scale is estimated too
    assert found.influence @ direction == pytest.approx(
        (at(1e-5).estimate - at(-1e-5).estimate) / 2e-5, abs=slack * found.se
    )


def test_a_bootstrap_draw_is_a_fit_of_the_drawn_units(data, fit):
    inference = fit.internals.inference(se="bootstrap", draws=2)
    times = inference.study.by_row(inference.bootstrap.multipliers(0), "times").astype(int)
    drawn = data.loc[data.index.repeat(times)]
    drawn = drawn.assign(id=drawn.id + 1000 * drawn.groupby(level=0).cumcount()).reset_index(drop=True)
    found = inference.bootstrap.run(
        lambda draw, weighting, _: np.sort(weighting.with_mean_one(draw))[-50:],
        fit.internals.refitter(inference.bootstrap),
    )
    np.testing.assert_allclose(found.values[0], np.sort(fitted(drawn, bl.IPW()).weights)[-50:])


def test_a_tolerance_is_adjusted_for(data):
    loose, exact = (fitted(data, bl.Entropy(each)).survival("period", "event").difference(3) for each in (0.2, 0))
    assert loose.adjusted_for == "the terms, in each period"
    assert abs(loose.estimate - exact.estimate) < abs(loose.weights_alone - exact.estimate) / 4


def test_replicates_are_adjusted_too(data):
    groups = data.id % 5
    columns = pd.get_dummies(groups).rsub(1).astype(float)
    found = fitted(data, bl.Entropy(0.2), replicate_weights=columns, replicate_scale=0.8).regress("event ~ a")
    np.testing.assert_allclose(
        found.se, fitted(data, bl.Entropy(0.2)).regress("event ~ a", cluster=groups, se="jackknife").se
    )


def test_order_labels_and_dates_change_nothing(data, fit):
    other = data.sample(frac=1, random_state=0)
    other = other.assign(id="p" + other.id.astype(str), a=other.a.map({0: "no", 1: "yes"}))
    other["period"] = pd.Timestamp("2020-09-01") + pd.to_timedelta(other.period * 90, "D")
    before = other.copy()
    found = pickle.loads(pickle.dumps(fitted(other, bl.IPW())))
    np.testing.assert_allclose(found.weights.sort_index(), fit.weights)
    assert found.survival(data.period[other.index], "event").difference(3).se == pytest.approx(
        fit.survival("period", "event").difference(3).se
    )
    assert other.equals(before)


@pytest.mark.parametrize("method", [bl.IPW(), bl.Entropy()], ids=repr)
def test_a_treatment_that_is_never_stopped(method):
    data = periods(stops=False).assign(left=False).fillna(0)
    factors = own_factors(data, fitted(data, method, censored=None).weights)
    np.testing.assert_allclose(factors[data["last"] == 1], 1)
    assert factors[data["last"] == 0].std() > 0.1


def test_a_switch_that_never_happens(data):
    """People stop one of two drugs, or start either, but never change from one to the other."""
    data = data.assign(a=np.where(data.a, np.where(data.id % 2, "A", "B"), "C"))
    scores = fitted(data, bl.IPW(), censored=None).model.propensity
    assert sorted(np.size(each) // len(data) for each in scores.values()) == [1, 1, 3]


def test_a_late_entrant_and_the_period_as_a_covariate(data, fit):
    unit = data.groupby("id").period.max().idxmax()
    late = fitted(data[(data.id != unit) | (data.period > 0)], bl.IPW())
    assert "1 unit enters after the first period" in repr(late)
    assert late.survival("period", "event").curves.query("time == 0").at_risk.sum() == (~data.left[:500]).sum() - 1
    found, expected = (
        each.survival("period", "event").difference(3) for each in (fit.refit(covariates="x + z + period"), fit)
    )
    assert found.estimate == pytest.approx(expected.estimate)


def test_unmarked_leaving_is_weighted_if_it_matters():
    data = periods(20_000)
    marked = fitted(data, bl.IPW()).survival("period", "event").difference(3)
    ends = data.groupby("id").period.transform("max")
    leaves = (
        (np.random.default_rng(0).exponential(size=len(data)) < np.exp(1.2 * data.x - 1.5))
        & (data.event == 0)
        & (data.period < ends)
    )
    fit = fitted(data[leaves.groupby(data.id).cumsum().groupby(data.id).shift(fill_value=0) == 0], bl.IPW())
    found, plain = (
        fit.survival("period", "event", censoring=each).curves.risk.iloc[-1] for each in ("auto", "independent")
    )
    expected = fitted(data, bl.IPW()).survival("period", "event").curves.risk.iloc[-1]
    assert not marked.censoring
    assert abs(found - expected) < abs(plain - expected) / 2


def test_too_few_switchers_for_exact_balance():
    data = periods(40)
    with quietly():
        with pytest.raises(bl.InfeasibleError, match=r"At period = \d, after a = \d.*use IPW\(\)"):
            fitted(data, bl.Entropy(), censored=None)
        assert fitted(data, censored=None).method == bl.IPW()


def test_given_weights_tables_and_plots(data, fit):
    given = fitted(data, bl.Given(fit.weights))
    assert given.survival("period", "event").ratio(2).estimate == pytest.approx(
        fit.survival("period", "event").ratio(2).estimate
    )
    assert "500 units in 4 periods" in repr(given)
    assert "at period = 0" in str(fit.report())
    assert (3, "I(x ** 2)") in fit.balance_table("I(x**2)").index
    assert "worst period" in bl.plots.love([fit, given]).get_xlabel()
    with pytest.warns(bl.BalanceWarning, match="adjusts for 'x', which an earlier treatment"):
        fit.regress("event ~ a + x + z")


def test_rows_of_a_few_kinds_are_fitted_as_one(fit, monkeypatch):
    expected = fit.regress("event ~ a * C(period)", "binomial")
    monkeypatch.setattr(glm, "MANY_ROWS", 100)
    monkeypatch.setattr(glm, "_newton", lambda X, *rest, plain=glm._newton: plain(X, *rest) if len(X) < 10 else None)
    np.testing.assert_allclose(fit.regress("event ~ a * C(period)", "binomial"), expected, atol=1e-8)


def test_bad_input_is_named(data, fit):
    long = data.groupby("id").period.max().idxmax()
    middle = (data.id == long) & (data.period == 1)
    for table, options, message in [
        (data[~middle], {}, f"Unit {long} at period = 2 comes after a gap"),
        (pd.concat([data, data[middle]]), {}, f"Unit {long} at period = 1 is repeated"),
        (data.assign(left=data.left | middle), {}, f"Unit {long} at period = 2 comes after the row in which censored="),
        (data.assign(a=data.a.mask(middle)), {}, "The treatment 'a' is missing in 1 row"),
        (data.assign(a=data.x), {}, "a treatment needs 2 to"),
        (data.assign(a=data.period > 1), {}, "decide 'a' in every row"),
        (data.assign(period="P" + data.period.astype(str)), {}, "holds text"),
        (data.assign(id=data.id.mask(middle)), {}, "The unit is missing"),
        (data, {"time": None}, "must each name one column"),
        (data, {"time": "id"}, "three different columns"),
        (data, {"censored": "x"}, "censored= must be 1"),
        (data, {"observed": "left"}, "observed= belongs to the wide form"),
        (data, {"missing": "drop"}, "would leave gaps"),
        (data, {"frequency_weights": data.id * 0 + 2}, "frequency_weights= does not go"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            fitted(table, bl.IPW(), **options)
    early = data.event.mask(middle, 1)
    for ask, message in [
        (lambda: fit.survival("period", early), f"Unit {long} at period = 2 comes after its event"),
        (lambda: fitted(data.assign(event=early), bl.IPW()).regress("event ~ a", "binomial"), "comes after its event"),
        (lambda: fit.survival(data.id, "event"), "no later than in the period before"),
        (lambda: fit.regress("event ~ a", cluster="period"), "in another cluster"),
        (lambda: fit.survival(data.period + 1 + data.id % 3, "event"), "Pass entry= with the time"),
        (lambda: fit.survival("period", "event", by=data.x > 0), "by= changes between one person's rows"),
        (
            lambda: fit.refit(censored=data.left | (data.period == 3) & (data.event == 0)).survival("period", "event"),
            "At period = 3, censored= marks every row",
        ),
        (lambda: fit.effect("event"), r"use fit.survival\(\)"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            ask()
