"""`balance_panel`, against R's values, plain fits, finite differences and refits by hand."""

import pickle

import causaldata
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import balancing as bl
from balancing.estimation.bands import independent_rows
from tests.helpers import PANEL, least_squares, panel, quietly

PLAIN = {"estimator": "weighted", "se": "linearized"}
DATA = panel()


def fitted(data=DATA, covariates=("a", "b"), method="auto", **options):
    return bl.balance_panel(data, "d", covariates, method, **PANEL, **options)


def overall(data, *arguments, **options):
    return fitted(data, *arguments, **options).effect("y", se="none").estimate


def assert_is(found, estimate, se):
    assert found.estimate == pytest.approx(estimate, abs=1e-5)
    assert found.se == pytest.approx(se, rel=1e-5)


def test_castle_has_the_values_of_rs_did():
    data = causaldata.castle.load_pandas().data
    data[["poverty", "unemployrt"]] = data.groupby("sid")[["poverty", "unemployrt"]].transform("first")
    with quietly():
        plain = bl.balance_panel(data, "post", unit="sid", time="year")
        cells, events = (plain.effects("l_homicide", by, **PLAIN) for by in (None, "event"))
        assert_is(cells.loc[2007, 2007], 0.0522905, 0.0472768)
        assert_is(cells.loc[2007, 2010], -0.0191522, 0.0480637)
        assert_is(events.loc[0], 0.0143338, 0.0605224)
        assert_is(events.loc[2], 0.0331991, 0.0517666)
        assert_is(plain.effect("l_homicide", **PLAIN), 0.0194028, 0.0383886)
        weighted = bl.balance_panel(data, "post", ["poverty", "unemployrt"], bl.IPW(), unit="sid", time="year")
        cells = weighted.effects("l_homicide", **PLAIN)
        assert_is(cells.loc[2007, 2007], -0.0309581, 0.0703724)
        assert_is(cells.loc[2007, 2010], -0.0219940, 0.0681519)
        assert_is(weighted.effect("l_homicide", **PLAIN), -0.0156895, 0.0568351)
    assert set(cells[cells.se.isna()].index.get_level_values("cohort")) == {2006, 2010}  # each is one state


@pytest.mark.parametrize(
    ("method", "estimator", "expected"),
    [(bl.Entropy(), "weighted", (1869.52544, 644.933643)), (bl.IPW(), "augmented", (1865.64229, 644.907467))],
)
def test_lalonde_has_the_values_of_rs_drdid(lalonde, method, estimator, expected):
    wide = lalonde.select_dtypes("number").astype(float).assign(id=range(len(lalonde)))
    data = pd.concat([wide.assign(t=1975, d=0, y=wide.re75), wide.assign(t=1978, d=wide.treat, y=wide.re78)])
    fit = fitted(data, ["age", "educ", "black", "hisp", "marr", "nodegree", "re74"], method)
    assert_is(fit.effect("y", estimator=estimator, se="linearized"), *expected)


@pytest.mark.parametrize("controls", ["never", "not_yet"])
@pytest.mark.parametrize(("method", "options"), [("auto", {}), (bl.IPW(), {}), (bl.Stable(0.05), {"cluster": "c"})])
def test_a_cell_is_a_plain_fit_of_the_change(controls, method, options):
    table = fitted(method=method, controls=controls, sample_weights="s").effects("y", **options)
    assert table.index.tolist() == [(g, t) for g in (2, 4) for t in range(5) if t != g - 1]
    for g, t in (2, 0), (2, 3), (2, 4), (4, 1):
        base = DATA[DATA.t == g - 1].set_index("id")
        base = base[(base.g == g) | (base.g > (4 if controls == "never" else max(g, t)))]
        change = DATA[DATA.t == t].set_index("id").y[base.index] - base.y
        plain = bl.balance(base.assign(d=base.g == g), "d", ["a", "b"], method, sample_weights="s")
        expected = plain.effect(change, **options)
        row = table.loc[g, t]
        assert (row.estimate, row.se) == (pytest.approx(expected.estimate), pytest.approx(expected.se, rel=1e-3))
        assert row.pointwise_high - row.pointwise_low == pytest.approx(np.ptp(expected.ci), rel=0.02)


def test_averages_count_each_cohort_by_its_sampling_weight():
    fit = fitted(sample_weights="s")
    cells = fit.effects("y").reset_index().assign(event=lambda each: each.time - each.cohort)
    cells["size"] = cells.cohort.map(DATA[DATA.t == 0].groupby("g").s.sum())
    for by, rows in ("event", cells), ("cohort", cells[cells.event >= 0]), ("time", cells[cells.event >= 0]):
        expected = (rows.estimate * rows["size"]).groupby(rows[by]).sum() / rows["size"].groupby(rows[by]).sum()
        pd.testing.assert_series_equal(fit.effects("y", by).estimate, expected, check_names=False)
    assert fit.effect("y").estimate == pytest.approx(np.average(rows.estimate, weights=rows["size"]))


@pytest.mark.parametrize(
    ("method", "controls"), [(least_squares, "never"), (least_squares, "not_yet"), (bl.IPW(), "not_yet")]
)
def test_a_units_influence_is_the_derivative_in_its_sampling_weight(method, controls):
    with quietly():
        found = fitted(method=method, controls=controls, sample_weights="s").effect("y", se="linearized")
    assert found.se == pytest.approx(np.linalg.norm(found.influence))
    for unit in DATA.groupby("g").id.first():
        low, high = (DATA.s * np.where(DATA.id == unit, 1 + step, 1) for step in (-1e-3, 1e-3))
        low, high = (overall(DATA, method=method, controls=controls, sample_weights=each) for each in (low, high))
        assert found.influence[unit] == pytest.approx((high - low) / 2e-3, rel=1e-3)


def test_a_users_function_gets_a_derived_error_and_its_constraints():
    fit = fitted(method=least_squares, constraints=[bl.MaxWeight(2.4)], solver="CLARABEL")
    assert (fit.effect("y").se_method, fit.effect("y").draws) == ("corrected", 0)
    assert max(each.weights.max() for each in fit.fits.values()) == pytest.approx(2.4)
    assert set(fit.fits[2].solves.solver) == {"CLARABEL"}
    assert fit.balance_table().index.tolist() == [(2, "a"), (2, "b"), (4, "a"), (4, "b")]


def test_the_jackknife_and_replicate_weights_refit_everything():
    data = DATA.assign(**{f"r{k}": DATA.s * (DATA.c != k) * 16 / 15 for k in range(16)})
    fit = fitted(data, controls="not_yet", sample_weights="s")
    by_hand = np.array([overall(data[data.c != k], controls="not_yet", sample_weights="s") for k in range(16)])
    expected = np.sqrt(15 / 16 * np.sum((by_hand - fit.effect("y").estimate) ** 2))
    assert fit.effect("y", se="jackknife", cluster="c").se == pytest.approx(expected)
    options = {"replicate_weights": data.filter(regex="^r"), "replicate_scale": 15 / 16}
    replicated = fitted(data, controls="not_yet", sample_weights="s", **options).effect("y")
    assert (replicated.se_method, replicated.se) == ("replicates", pytest.approx(expected))
    assert fit.effect("y", cluster="c").se == pytest.approx(expected, rel=0.1)


def test_a_method_without_a_formula_is_bootstrapped_by_unit():
    class Opaque(bl.Method):
        def weigh(self, task):
            return {0: np.exp(task.arms[0].X[:, 0] / 3 * (task.arms[0].X[:, 0].mean() < 0)) * task.arms[0].base}

    table = fitted(method=Opaque()).effects("y", "time", draws=120)
    assert table.attrs["se_method"] == "bootstrap"
    np.testing.assert_allclose(table.se, fitted().effects("y", "time").se, rtol=0.25)


def test_frequency_weights_repeat_units_and_weights_of_0_drop_them():
    data = DATA.assign(s=DATA.id % 3, y=DATA.y.mask(DATA.id == 0))
    copies = pd.concat([data[data.s > 0], data[data.s > 1].assign(id=lambda each: each.id + 1000)])
    expected = fitted(copies).effects("y", "event")
    pd.testing.assert_frame_equal(fitted(data, frequency_weights="s").effects("y", "event"), expected)
    np.testing.assert_allclose(fitted(data, sample_weights="s").effects("y", "event").estimate, expected.estimate)


def test_cohorts_of_one_unit_share_their_noise():
    """With one later period each, the overall effect is a mean of the treated units' changes, less the controls'."""
    data = panel(40, cohorts=(), periods=6)
    data["d"] = 1 * ((data.id < 5) & (data.t > data.id))
    with pytest.warns(bl.BalanceWarning, match="5 cohorts each have only 1 unit: 1, 2, 3, 4, 5"):
        fit = fitted(data, None)
    with pytest.warns(bl.BalanceWarning, match="unknown for -5, 4"):
        table = fit.effects("y", "event")
    changes = data.pivot(index="id", columns="t", values="y").diff(axis=1).to_numpy()[:, 1:]
    treated, controls = np.diag(changes) - changes[5:].mean(axis=0), changes[5:].mean(axis=1)
    assert table.estimate[0] == pytest.approx(treated.mean())
    assert table.se[0] == pytest.approx(np.sqrt(treated.var(ddof=1) / 4 + controls.var(ddof=1) / 34))


@pytest.mark.parametrize("method", ["auto", bl.Stable(), bl.IPW()])
def test_a_regression_stands_in_for_a_cohort_that_cannot_be_balanced(method):
    data = DATA.assign(b=DATA.b + 10 * (DATA.g == 4))
    with pytest.warns(bl.BalanceWarning, match="cohort 4 cannot be balanced.*'b'"):
        fit = fitted(data, method=method)
    with pytest.warns(bl.BalanceWarning, match="unknown for 4"):
        table = fit.effects("y", "cohort", estimator="weighted")
    base = data[data.t == 3].assign(change=data.y.diff().shift(-1))
    cohort = base[base.g == 4]
    expected = (cohort.change - smf.ols("change ~ a + b", base[base.g == 5]).fit().predict(cohort)).mean()
    assert table.estimate[4] == pytest.approx(expected)
    assert table.se.isna().tolist() == [False, True]
    found, counts = fit.effect("y", estimator="weighted"), data[data.d == 1].groupby("g").size()
    assert found.estimate == pytest.approx(np.average(table.estimate, weights=counts))
    assert found.se > table.se[2]
    with pytest.raises(bl.InfeasibleError, match="No cohort can be balanced. For cohort 4"):
        fitted(data[data.g > 2], method=method)


def test_only_a_solver_that_was_named_stops_the_other_cohorts():
    data = causaldata.castle.load_pandas().data
    covariates, names = ["poverty", "unemployrt", "l_income", "l_police"], {"unit": "sid", "time": "year"}
    with pytest.warns(bl.BalanceWarning) as said:
        bl.balance_panel(data, "post", covariates, bl.NAWT(alpha=1), **names)
    assert any("cohort 2008 cannot be balanced" in str(each.message) and "NAWT" in str(each.message) for each in said)
    with pytest.raises(bl.SolveError, match="^For cohort 2,"):
        fitted(solver="CLARABEL", solver_options={"max_iter": 2})


def test_where_all_adopt_the_last_times_are_left_out():
    data = DATA[DATA.g < 5]
    with pytest.warns(bl.BalanceWarning, match="only the times up to 3"):
        fit = fitted(data, controls="not_yet")
    assert list(fit.fits) == [(2, 2)]
    assert fit.effect("y").estimate == pytest.approx(overall(data[data.t < 4]))
    assert "up to 3" in fit.effect("y").scope


def test_without_covariates_given_weights_still_count():
    data = DATA.assign(w=np.where(DATA.g == 5, DATA.s, 1), flat=DATA.t)
    assert overall(data, None, bl.Given("w")) == pytest.approx(overall(data, [], bl.IPW(), sample_weights="w"))
    with pytest.warns(bl.BalanceWarning, match="nothing to balance"):
        assert overall(data, ["flat"]) == overall(data, None)


def test_a_fit_without_covariates_prints_and_refuses_what_needs_them():
    fit = fitted(covariates=None).fits[2]
    assert "no terms" in repr(fit)
    assert fit.sensitivity("y", gamma=[1]).lower.item() == pytest.approx(fit.effect("y").estimate, abs=1e-6)
    assert fit.balance_table(["a"]).smd_after.item() == pytest.approx(fit.balance_table(["a"]).smd_before.item())
    for ask in fit.diagnostics, lambda: fit.refit(method=bl.Entropy()):
        with pytest.raises(bl.DataError, match="needs covariates"):
            ask()


def test_a_method_that_needs_no_terms_runs_without_covariates():
    class OwnFeature(bl.Method):
        needs_terms = False

        def declare(self, arm):
            return cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), [cp.mean(arm.w) == 1, arm.gap("a") == 0])

    expected = fitted(DATA, ["a"], bl.Stable()).effect("y", estimator="weighted")
    assert_is(fitted(DATA, None, OwnFeature()).effect("y"), expected.estimate, expected.se)


def test_draws_that_have_no_weights_are_counted():
    fit = fitted(method=bl.Entropy(), constraints=[bl.MaxWeight(2.1)])
    with pytest.warns(bl.BalanceWarning, match="of 20 bootstrap draws, cohort 4 could not be balanced"):
        assert fit.effect("y", se="bootstrap", draws=20).failed_draws == 0


def test_a_dropped_unit_needs_no_outcome():
    data = DATA.assign(a=DATA.a.mask(DATA.id < 9), y=DATA.y.mask(DATA.id < 9))
    with pytest.warns(bl.BalanceWarning, match="The target has changed"):
        fit = fitted(data, missing="drop")
    assert fit.effect("y").estimate == pytest.approx(overall(data.dropna()))
    assert "dropped for missing covariates" in repr(fit)


def test_a_method_learns_from_the_mean_change():
    seen = []

    def reading(arm):
        seen.append(pd.Series(arm.y, arm.rows.id))
        return least_squares(arm)

    fitted(method=reading, outcome="y")
    wide = DATA[DATA.g == 5].pivot(index="id", columns="t", values="y")
    np.testing.assert_allclose(seen[0], wide[[2, 3, 4]].mean(axis=1) - wide[1])


@pytest.mark.parametrize("rho", [0, 0.6, 1])
def test_the_bands_margin_is_the_quantile_of_the_largest_z(rho):
    def held(margin):
        def given_common(z):
            ends = stats.norm.cdf((np.array([-margin, margin]) - np.sqrt(rho) * z) / np.sqrt(1 - rho))
            return stats.norm.pdf(z) * np.diff(ends)[0] ** 8

        return 2 * stats.norm.cdf(margin) - 1 if rho == 1 else integrate.quad(given_common, -9, 9)[0]

    count = independent_rows(rho + (1 - rho) * np.eye(8), 0.95)
    expected = optimize.brentq(lambda margin: held(margin) - 0.95, 1, 4)
    assert stats.norm.isf((1 - 0.95 ** (1 / count)) / 2) == pytest.approx(expected, rel=0.01)


def test_the_band_is_wider_and_agrees_with_its_p_values_even_when_pooled():
    tables = [fitted(DATA.assign(y=DATA.y / 5 + np.cos(k * DATA.index))).effects("y", level=0.9) for k in (1, 2)]
    for table in tables[0], bl.pool(tables):
        assert ((table.ci_low < table.pointwise_low) & (table.pointwise_high < table.ci_high)).all()
        assert ((table.p_value < 0.1) == (table.ci_low * table.ci_high > 0)).all()
        np.testing.assert_allclose(table.pointwise_low + table.pointwise_high, 2 * table.estimate)


def test_estimates_combine_and_fits_pickle():
    fit = pickle.loads(pickle.dumps(fitted(method=lambda arm: least_squares(arm))))
    first, second, both = (fit.effect(each, estimator="weighted") for each in ("y", DATA.a**2, DATA.y - DATA.a**2))
    assert_is(bl.combine(lambda a, b: a - b, first, second), both.estimate, both.se)


TIMES = {
    "dates": lambda t: pd.Timestamp("2020-12-01") + pd.to_timedelta(t * 20, "D"),
    "spans": lambda t: pd.to_timedelta(t * 4, "D"),
    "quarters": lambda t: t.map(dict(enumerate(pd.period_range("2020Q3", periods=5, freq="Q")))),
    "uneven": lambda t: t**2 - 3.0,
    "labels": lambda t: pd.Categorical.from_codes(t, ["x", "$b$", "_a", "<z>", "c", "unused"], ordered=True),
}


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(TIMES)), st.integers(0, 99), st.sampled_from([1e-9, 1, 1e9]), st.sampled_from([bool, float])
)
def test_spelling_order_and_units_change_nothing(times, seed, factor, dtype):
    levels = np.cos(DATA.id) + DATA.t**2  # of units and of times
    data = DATA.assign(t=TIMES[times](DATA.t), id="u" + DATA.id.astype(str), d=DATA.d.astype(dtype))
    data = data.assign(y=factor * (DATA.y + levels)).sample(frac=1, random_state=seed).set_axis(DATA.index // 2)
    before = data.copy()
    found, expected = fitted(data).effects("y", "event"), fitted().effects("y", "event")
    pd.testing.assert_frame_equal(found.drop(columns="p_value") / factor, expected.drop(columns="p_value"))
    pd.testing.assert_frame_equal(data, before)


def test_empty_rows_are_left_out():
    with pytest.warns(bl.BalanceWarning, match="2 rows are wholly empty"):
        assert overall(DATA.reindex(range(len(DATA) + 2))) == pytest.approx(overall(DATA))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.drop(index=[7, 13]), {}, "Unit 1 is missing at t = 2.*2 units lack some: 1, 2"),
        (pd.concat([DATA, DATA.iloc[[7]]]), {}, "Unit 1 at t = 2 is repeated"),
        (DATA.assign(id=DATA.id.mask(DATA.index == 7)), {}, r"unit is missing in 1 row \(index 7"),
        (DATA.assign(t=DATA.t.mask(DATA.index == 7)), {}, r"time is missing in 1 row \(index 7"),
        (DATA.assign(d=DATA.d.mask(DATA.index == 7)), {}, "treatment 'd' is missing"),
        (DATA.assign(d=DATA.d * (DATA.t < 4)), {}, "at t = 4 is untreated, after it was treated"),
        (DATA.assign(d=DATA.d | (DATA.id == 3)), {}, "1 unit is treated from the first period, t = 0: 3"),
        (DATA.assign(d=DATA.g), {}, "must be 0 until a unit adopts it"),
        (DATA.assign(d=0), {}, "No unit is ever treated"),
        (DATA[DATA.g < 5], {}, "There are no controls.*controls='not_yet'"),
        (DATA[DATA.g == 2], {"controls": "not_yet"}, "There are no controls.*Add units"),
        (DATA.assign(t="Q" + DATA.t.astype(str)), {}, "order is not known"),
        (DATA.assign(t=("Q" + DATA.t.astype(str)).astype("category")), {}, "order is not known"),
        (DATA.assign(y=DATA.y.mask(DATA.index == 7)), {}, r"outcome 'y' is missing.*index 7"),
        (DATA, {"sample_weights": DATA.t + 1}, "sample_weights= changes with time in 160 units"),
        (DATA, {"covariates": ["a", "y"]}, "outcome 'y' is among the covariates"),
        (DATA, {"covariates": ["a", "d"]}, "treatment 'd' is among the covariates"),
        (DATA, {"covariates": None, "constraints": [bl.MaxWeight(3)]}, "constraints= does nothing"),
        (DATA, {"covariates": None, "method": least_squares}, "method of your own does nothing"),
        (DATA.set_index(["id", "t"]), {}, "reset_index"),
        (DATA.assign(a=DATA.a.mask(DATA.t == 3)), {}, "cohort 4, as it was at t = 3: Every value of 'a' is missing"),
        (DATA, {"method": bl.Given(DATA.s)}, "option 'weights' cannot be a value for each row"),
        (DATA, {"controls": "later"}, "controls must be"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(bl.DataError, match=message):
        overall(data, **options)


def test_the_event_study_draws_the_band():
    fit = fitted(DATA.rename(columns={"y": "$y$"}))
    table = fit.effects("$y$", "event")
    ax = bl.plots.event_study(table, ax=Figure().subplots())
    bars = np.concatenate([each.get_segments() for each in ax.collections[::2]])
    np.testing.assert_allclose(bars[:, :, 1], table[["ci_low", "ci_high"]])
    assert ax.get_ylabel() == r"Effect on \$y\$"
    with pytest.raises(bl.DataError, match="by='event'"):
        bl.plots.event_study(fit.effects("$y$", "time"))
