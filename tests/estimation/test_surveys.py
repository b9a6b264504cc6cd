"""Totals, domains, the finite population correction, the jackknife and replicate weights."""

import os
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.linear_model import LinearRegression

import balancing as bl
from tests.helpers import DESIGNS, OUTCOMES, TOY, cohort, least_squares, numbers, poll, quietly
from tests.partitions.comparing import assert_same_estimate, parted

COUNTS = {"sex": {"F": 5100, "M": 4900}, "region": {"north": 4000, "south": 3500, "west": 2500}}
SHARES = {"sex": {"F": 0.51, "M": 0.49}, "years": 50}
DESIGN = {"cluster": "town", "strata": "area"}


@pytest.fixture(scope="module")
def survey():
    """Twelve towns of unequal sizes, in three areas that have 8, 16 and 24."""
    data = poll(240)
    town = np.random.default_rng(1).permutation(np.arange(240) ** 2 * 12 // 240**2)
    return data.assign(town=town, area=town % 3, towns=8 * (1 + town % 3), old=data.age == "old", wt=20 * data.wt)


def jackknifed(data):
    """The replicate weights of a jackknife within the areas."""
    same = [data.area == town % 3 for town in range(12)]
    return pd.DataFrame({f"r{town}": data.wt * (data.town != town) * (1 + same[town] / 3) for town in range(12)})


@pytest.mark.skipif("SURVEY_DATA" not in os.environ, reason="needs the schools of the R package survey")
def test_the_values_of_rs_survey():
    target = {"stype": {"E": 4421, "H": 755, "M": 1018}, "sch.wide": {"Yes": 5122, "No": 1072}, "api99": 3914069 / 6194}
    strat, clus = (
        bl.reweight(pd.read_csv(Path(os.environ["SURVEY_DATA"], f"{name}.csv")), target, sample_weights="pw")
        for name in ("apistrat", "apiclus1")
    )
    by_type, by_district = {"strata": "stype"}, {"cluster": "dnum"}
    for estimate, outcome, design, value, linearized, jackknife in [
        (strat.mean, "api00", by_type, 664.5580008, (1.576443, 1.556584), (1.589756, 1.569738)),
        (strat.total, "api.stu", by_type, 3081209.592, (98707.87, 96380.67), (99697.93, 97351.83)),
        (clus.mean, "api00", by_district, 663.9955603, (2.912568, 2.883567), (3.370947, 3.337382)),
        # R's linearized error of this total is 6% larger: its residuals are from a fit under the design weights.
        (clus.total, "api.stu", by_district, 3045740.428, (), (405047.4, 401014.3)),
    ]:
        assert estimate(outcome).estimate == pytest.approx(value, rel=1e-8)
        for se, expected, tolerance in ("linearized", linearized, 0.03), ("jackknife", jackknife, 1e-6):
            for fpc, each in zip((None, "fpc"), expected, strict=False):
                assert estimate(outcome, se=se, fpc=fpc, **design).se == pytest.approx(each, rel=tolerance)
    design = {"strata": "stype", "fpc": "fpc", "se": "linearized"}
    ratio = bl.combine(np.divide, strat.total("api.stu", **design), strat.total("enroll", **design))
    found = [strat.mean("api00", where="awards", **design), ratio]
    found += [strat.quantile("api00", q, **design) for q in (0.25, 0.5, 0.75)]
    assert [each.estimate for each in found] == pytest.approx([680.8190956, 0.8368860, 565, 668, 759], rel=1e-6)
    assert [each.se for each in found] == pytest.approx([6.905485, 0.00782744, 12.68, 6.34, 7.35], rel=0.01)


# Totals


def test_a_total_is_the_sum_under_the_population_weights(survey):
    people = survey.sample(60, random_state=0)
    for size, target, options in [
        (10_000, COUNTS, {}),
        (survey.wt.sum(), SHARES, {}),
        (people.wt.sum(), people, {"covariates": ["sex"], "target_weights": "wt"}),
        (720, pd.concat([survey] * 3).drop(columns="wt"), {"covariates": ["sex"], "target_known": True}),
    ]:
        fit = bl.reweight(survey, target, sample_weights="wt", **options)
        w = fit.population_weights
        assert w.sum() == pytest.approx(size)
        assert fit.total("y", estimator="weighted").estimate == pytest.approx(w @ survey.y)
        assert fit.total("y", where="old", estimator="weighted").estimate == pytest.approx(w @ (survey.y * survey.old))


def test_each_arm_stands_for_the_target(people):
    fit = bl.balance(people.assign(s=100 * people.s), "treat", TOY, sample_weights="s")
    size = 100 * people.s[people.treat == 1].sum()
    assert fit.population_weights.groupby(people.treat).sum().tolist() == pytest.approx([size, size])
    total = fit.total("y", 0)
    assert total.estimate == pytest.approx(size * fit.mean("y", 0).estimate)
    # How many are treated is itself uncertain, and the bootstrap must see that.
    assert fit.total("y", 0, se="bootstrap", draws=60).se == pytest.approx(total.se, rel=0.25)


def test_an_estimated_size_has_the_error_of_horvitz_and_thompson(survey):
    """The weights are left as they are, so the total is a sum over the towns."""
    fit = bl.reweight(survey, SHARES, method=bl.Given(survey.wt), sample_weights="wt")
    by_town = (survey.wt * survey.y).groupby(survey.town).sum()
    found = fit.total("y", estimator="weighted", cluster="town")
    assert (found.estimate, found.se) == pytest.approx((by_town.sum(), np.sqrt(12 * by_town.var() * 239 / 240)))


def test_a_count_of_none_has_an_upper_end(survey):
    found = bl.reweight(survey, COUNTS).total(survey.y > 100)
    assert found.estimate == found.ci[0] == 0
    assert 100 < found.ci[1] < 250
    assert bl.reweight(survey, SHARES, sample_weights="wt").total(survey.y > 100).ci[1] > 100
    assert bl.reweight(survey, COUNTS).total(survey.y > 100, fpc=np.full(240, 240)).ci == (0, 0)


def test_the_rows_that_are_left_stand_for_those_dropped(survey):
    with quietly():
        fit = bl.reweight(
            survey.assign(years=survey.years.where(survey.town > 2)), SHARES, sample_weights="wt", missing="drop"
        )
    assert fit.population_weights.sum() == pytest.approx(survey.wt.sum())


def test_a_total_needs_a_size(survey, people):
    for fit in (
        bl.reweight(survey, SHARES),
        bl.reweight(survey, survey.iloc[:99], ["sex"]),
        bl.balance(people, "treat", TOY, bl.IPW(), estimand="ATO", sample_weights="s"),
    ):
        for ask in (lambda each: each.total("y", next(iter(each.ess.index)))), (lambda each: each.population_weights):
            with pytest.raises(bl.DataError, match="needs the population's size"):
                ask(fit)
    with pytest.warns(bl.BalanceWarning, match="size to be 240.*rescaled"):
        bl.reweight(survey, SHARES, sample_weights=survey.wt / survey.wt.mean()).total("y")


# Domains


@pytest.mark.parametrize("method", [bl.Entropy(0.1), bl.IPW(), bl.DCB()], ids=repr)
def test_a_domain_is_a_subgroup_whose_other_rows_are_not_read(people, method):
    with quietly():
        fit = bl.balance(people, "treat", TOY, method, outcome="y" if method.needs_outcome else None)
    asked = people.y.astype(object).where(people.flag == 1, "not asked")
    found = fit.effect(asked, where="flag", cluster="site")
    assert numbers(found) == pytest.approx(fit.effects("y", "flag", cluster="site").loc[1].tolist())
    assert "for the rows where flag is 1" in str(found)
    assert fit.effect("y", where=people.flag == 0).scope == "the rows that where= marks"


def test_a_domain_after_raking(survey):
    fit, worth = bl.reweight(survey, COUNTS, method=bl.Entropy(0.1)), survey.y.where(survey.old)
    assert numbers(fit.mean(worth, where="old")) == pytest.approx(fit.effects("y", "old").loc[True].tolist())
    assert numbers(fit.total(worth, where="old")) == pytest.approx(numbers(fit.total(worth.fillna(0))))
    with pytest.raises(bl.DataError, match=r"pass where=data\['y'\].notna\(\)"):
        fit.mean(worth)


def test_bad_domains_are_named(people):
    fit = bl.balance(people, "treat", TOY)
    for options, words in [
        ({"where": people.a > 99}, "where= is empty"),
        ({"where": "b"}, "where= must be 1 .* such as 99"),
        ({"where": people.flag.where(people.a > 0)}, "where= must be 1 .* such as nan"),
        ({"where": people.seen & (people.treat == 1)}, "domain that where= marks has no rows in arm 0"),
        ({"where": "seen", "outcome_model": LinearRegression()}, "outcome model is fitted to all the rows"),
    ]:
        with pytest.raises(bl.DataError, match=words):
            fit.effect("kept", **options)
    with pytest.raises(bl.DataError, match="where= does not go with a dose"):
        DESIGNS["ADRF"](people, bl.Entropy()).effect("response", where="flag")


# The finite population correction


@pytest.mark.parametrize("se", ["corrected", "linearized", "jackknife"])
def test_a_sampled_share_is_taken_from_the_variance(survey, se):
    fit = bl.reweight(survey, COUNTS, sample_weights="wt")
    plain, corrected = (fit.mean("y", se=se, cluster="town", fpc=fpc).se for fpc in (None, np.full(240, 48)))
    assert corrected == pytest.approx(plain * np.sqrt(0.75))


def test_each_stratum_has_its_own_share_and_one_may_be_taken_whole(survey):
    data = survey.assign(area=survey.area.mask(survey.town == 0, 9), towns=survey.towns.mask(survey.town == 0, 1))
    fit = bl.reweight(data, COUNTS, sample_weights="wt")
    found = fit.mean("y", se="linearized", fpc="towns", **DESIGN)
    by_area = found.influence.groupby([data.area, data.town]).sum().drop(9).groupby("area")
    variances = (1 - by_area.size() / [8, 16, 24]) * by_area.size() * by_area.var()
    assert found.se == pytest.approx(np.sqrt(variances.sum() * 239 / 240))
    for options in {}, {"se": "jackknife"}, {"se": "bootstrap", "draws": 100}:
        assert fit.mean("y", fpc="towns", **DESIGN, **options).se == pytest.approx(found.se, rel=0.2)


def test_bad_corrections_are_named(survey):
    fit = bl.reweight(survey, COUNTS)
    for options, words in [
        ({"fpc": np.full(240, 0.1)}, "fpc= is 0.1, which is below the 240 rows of the sample"),
        ({"fpc": np.full(240, 3), **DESIGN}, "below the 4 clusters of the stratum 0"),
        ({"fpc": "towns", "cluster": "town"}, "fpc= varies within the sample"),
        ({"fpc": survey.towns.where(survey.old)}, "fpc= 'towns' is missing"),
        ({"fpc": "towns", "se": "none"}, "fpc= does nothing"),
    ]:
        with pytest.raises(bl.DataError, match=words):
            fit.mean("y", **options)


def test_partitions_agree(survey):
    ours, theirs = (bl.reweight(data, SHARES, sample_weights="wt") for data in (parted(survey), survey))
    for ask in (
        lambda fit: fit.total("y", where="old", fpc="towns", **DESIGN),
        lambda fit: fit.mean("y", where="old"),
        lambda fit: bl.combine(np.divide, fit.total("y"), fit.total("old")),
    ):
        assert_same_estimate(lambda ask=ask: ask(ours), lambda ask=ask: ask(theirs))
    assert pickle.loads(pickle.dumps(ours.mean("y"))) == ours.mean("y")
    np.testing.assert_allclose(ours.population_weights.compute(), theirs.population_weights)
    np.testing.assert_allclose(ours.mean("y").influence.compute(), theirs.mean("y").influence, atol=1e-9)
    for ask, words in (
        (lambda: ours.quantile("y", 0.5), "quantile"),
        (lambda: ours.mean("y", se="jackknife"), "jackknife"),
    ):
        with pytest.raises(bl.DataError, match=f"{words}.*Dask"):
            ask()


# The jackknife and replicate weights


@pytest.mark.parametrize("method", [bl.Entropy(0.05), least_squares], ids=["Entropy", "own"])
def test_each_replicate_is_a_fit_of_its_own(survey, method):
    columns = jackknifed(survey)
    fit = bl.reweight(
        survey, SHARES, None, method, sample_weights="wt", replicate_weights=columns, replicate_scale=0.75
    )
    fits = [bl.reweight(survey, SHARES, None, method, sample_weights=each) for _, each in columns.items()]
    expected = pd.concat([each.population_weights for each in fits], axis=1, keys=list(columns))
    pd.testing.assert_frame_equal(fit.replicate_weights, expected, rtol=1e-6)
    for name in "mean", "total":
        whole, *others = (getattr(each, name)("y") for each in (fit, *fits))
        assert whole.se == pytest.approx(np.sqrt(0.75 * sum((each.estimate - whole.estimate) ** 2 for each in others)))
        assert (whole.se_method, whole.draws, whole.df) == ("replicates", 12, 9)
        assert getattr(fit, name)("y", se="jackknife", **DESIGN).se == pytest.approx(whole.se)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_has_the_jackknife_and_replicates(design):
    data = cohort(300)
    group = data.site % 6
    columns = np.column_stack([data.s * (group != each) * 1.2 for each in range(6)])
    with quietly():
        fit = DESIGNS[design](data, bl.Entropy(), sample_weights="s", replicate_weights=columns, replicate_scale=5 / 6)
        formula = f"{OUTCOMES[design]} ~ {'dose' if design == 'ADRF' else 'treat'}"
        found = fit.regress(formula, estimator="weighted")
        np.testing.assert_allclose(
            found.se, fit.regress(formula, estimator="weighted", se="jackknife", cluster=group).se
        )
        last = fit.refit(sample_weights=columns[:, -1], replicate_weights=None, replicate_scale=None)
        np.testing.assert_allclose(fit.replicate_weights[5], last.population_weights, rtol=1e-5)
        if design == "by":
            np.testing.assert_allclose(fit.effects("y").se, fit.effects("y", se="jackknife", cluster=group).se)


def test_a_method_that_ignores_the_sampling_weights(survey):
    """Fay's replicates leave no row out, so such a method would find the same weights in all."""

    def evenest(arm):
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), [cp.mean(arm.w) == 1, arm.imbalance == 0])

    columns = survey.wt.to_numpy()[:, None] * np.random.default_rng(0).choice([0.5, 1.5], (240, 8))
    options = {"sample_weights": "wt", "replicate_weights": columns, "replicate_scale": 0.5}
    fit = bl.reweight(survey, SHARES, None, evenest, **options)
    for ask in (
        (lambda: fit.mean("y")),
        (lambda: fit.replicate_weights),
        lambda: fit.mean("y", se="jackknife", **DESIGN),
    ):
        with pytest.raises(bl.DataError, match="evenest never reads arm.base"):
            ask()
    assert fit.mean("y", se="jackknife").se == pytest.approx(fit.mean("y", se="corrected").se, rel=0.02)
    given = bl.reweight(survey, SHARES, None, bl.Given("wt"), **options).mean("y", estimator="weighted")
    gaps = survey.y @ columns / columns.sum(axis=0) - given.estimate
    assert given.se == pytest.approx(np.sqrt(0.5 * gaps @ gaps))


def test_the_jackknife_of_rows_by_hand(survey):
    data = survey.iloc[:40]
    found = bl.reweight(data, SHARES).mean("y", se="jackknife")
    others = np.array([bl.reweight(data.drop(row), SHARES).mean("y").estimate for row in data.index])
    assert found.se == pytest.approx(np.sqrt(39 / 40 * np.square(others - found.estimate).sum()))


def test_the_noise_of_a_targets_rows_is_added(survey):
    fit = bl.reweight(survey, poll(30, seed=1), ["years"])
    sample, both = (
        fit.refit(target_known=is_known).mean("y", se="jackknife", cluster="town") for is_known in (True, False)
    )
    alone, whole = (fit.refit(target_known=is_known).mean("y", se="linearized") for is_known in (True, False))
    assert both.se**2 - sample.se**2 == pytest.approx(whole.se**2 - alone.se**2)
    census = fit.mean("y", se="bootstrap", draws=60, fpc=np.full(240, 240))
    assert census.se == pytest.approx(np.sqrt(whole.se**2 - alone.se**2), rel=0.25)


@pytest.mark.parametrize("method", [bl.Entropy(0.05), bl.Stable(), bl.Tilting(), bl.Calibration("linear")], ids=repr)
@pytest.mark.parametrize("design", ["figures", "rows", "arms"])
def test_merged_rows_give_the_same_replicates(method, design):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.choice(list("abcdef"), 20_000) for name in "uv"})
    data = data.assign(t=rng.random(20_000) < 0.3 + 0.2 * (data.u == "a"), seen=rng.random(20_000) < 0.9)
    data = data.assign(s=rng.uniform(10, 30, 20_000), y=rng.normal(size=20_000) + (data.u == "a"))
    if design != "figures":  # whose replicates would keep the main fit's share of dropped weight
        data.loc[:9, "v"] = None
    columns = data.s.to_numpy()[:, None] * rng.poisson(1, (20_000, 2))

    def fitted(s, **options):
        options |= {"sample_weights": s, "missing": "drop"}
        if design == "arms":
            return bl.balance(data, "t", ["u", "v"], method, estimand="ATE", observed="seen", **options)
        if design == "rows":
            return bl.reweight(data, data[data.t], ["u", "v"], method, target_weights="s", **options)
        shares = dict(zip("abcde", [0.3, 0.2, 0.2, 0.2, 0.1], strict=True))
        return bl.reweight(data, {"u": shares, "v": shares}, None, method, **options)

    with quietly():
        fit = fitted("s", replicate_weights=columns, replicate_scale=1)
        others = [fitted(each) for each in columns.T]
        assert fit.internals.replicates.cells is not None
        np.testing.assert_allclose(fit.replicate_weights[1], others[1].population_weights, rtol=1e-5)
        options = {"arm": True} if design == "arms" else {}
        gaps = [each.total("y", **options).estimate - fit.total("y", **options).estimate for each in others]
        if design != "rows":  # whose own noise is added
            assert fit.total("y", **options).se == pytest.approx(np.linalg.norm(gaps), rel=1e-5)


def test_replicates_pass_between_processes_and_leave_the_data_alone(survey):
    columns = jackknifed(survey)
    data = survey.join(columns)
    fit = bl.reweight(data, COUNTS, sample_weights="wt", replicate_weights=list(columns), replicate_scale=[0.75] * 12)
    with parallel_config(backend="threading", n_jobs=2):
        found = fit.mean("y")
    assert pickle.loads(pickle.dumps(fit)).mean("y") == found
    assert fit.sensitivity("y", 1, cluster="town").ci_low[0] == pytest.approx(
        fit.mean("y", se="corrected", cluster="town").ci[0]
    )
    scales = pd.Series(np.arange(1, 13), list(columns))
    assert fit.refit(replicate_scale=scales[::-1]).mean("y") == fit.refit(replicate_scale=list(scales)).mean("y")
    table = fit.replicate_weights
    table.loc[0, "r1"] = -1
    assert fit.replicate_weights.loc[0, "r1"] >= 0
    pd.testing.assert_frame_equal(data, survey.join(columns))


def test_bad_replicates_are_named(survey):
    columns = jackknifed(survey)
    good = {"sample_weights": "wt", "replicate_weights": columns, "replicate_scale": 0.75}
    for changes, words in [
        ({"replicate_scale": None}, "needs replicate_scale="),
        ({"replicate_weights": None}, "replicate_scale= belongs to"),
        ({"replicate_scale": -1}, "above 0"),
        ({"replicate_scale": [1, 1]}, "each of the 12 columns"),
        ({"replicate_weights": "wt"}, "list of column labels"),
        ({"replicate_weights": ["wt", "wt"]}, "two or more different"),
        ({"replicate_weights": ["wt", "wtt"]}, "'wtt' is not a column"),
        ({"replicate_weights": columns.iloc[::-1]}, "another index"),
        ({"replicate_weights": columns.assign(r1=columns.r1.where(survey.old))}, "'r1' is missing"),
        ({"replicate_weights": columns.assign(r1=columns.r1 - 1)}, "'r1' is negative"),
        ({"replicate_weights": columns.div(survey.wt, axis=0)}, "factors on the sampling weights"),
        ({"sample_weights": None}, "main weight"),
        ({"sample_weights": survey.wt * (survey.index > 0)}, r"is 0 in 1 row \(index 0\), but a replicate"),
    ]:
        with pytest.raises(bl.DataError, match=words), quietly():
            bl.reweight(survey, COUNTS, **good | changes)
    fit, plain = bl.reweight(survey, COUNTS, **good), bl.reweight(survey, COUNTS)
    for ask, words in [
        (lambda: fit.mean("y", cluster="town"), "cluster= does nothing beside the fit's replicate weights"),
        (lambda: fit.mean("y", draws=9), "draws= and seed= belong"),
        (lambda: plain.mean("y", se="replicates"), "needs a fit that was given"),
        (lambda: plain.replicate_weights, "has no replicate weights"),
    ]:
        with pytest.raises(bl.DataError, match=words):
            ask()


def test_a_replicate_without_weights_is_reported(survey):
    columns = jackknifed(survey).assign(r3=survey.wt * (survey.region != "west"))
    fit = bl.reweight(survey, COUNTS, sample_weights="wt", replicate_weights=columns, replicate_scale=0.75)
    with pytest.warns(bl.BalanceWarning, match="1 of 12 replicate draws failed"):
        assert fit.mean("y").failed_draws == 1
    with pytest.raises(bl.InfeasibleError, match="With the replicate weights 'r3'.*west"):
        _ = fit.replicate_weights
