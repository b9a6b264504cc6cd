from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import balancing as bl
from tests.helpers import TOY, cohort, followed, numbers, poll, quietly


@pytest.fixture(scope="module")
def fits():
    return [bl.balance(followed(seed=seed), "treat", TOY) for seed in range(3)]


def test_a_case_worked_by_hand(fits):
    """Within 1, between 1, so the variance is 1 + 4/3, and the imputations cause 4/7 of it."""
    first = replace(fits[0].effect("y"), se=1.0, df=np.inf)
    pooled = bl.pool(replace(first, estimate=value) for value in (1.0, 2.0, 3.0))
    assert (pooled.estimate, pooled.se**2, pooled.df) == pytest.approx((2, 7 / 3, 49 / 8))
    assert pooled.ci == pytest.approx(stats.t.interval(0.95, 49 / 8, 2, pooled.se))
    assert pooled.p_value == pytest.approx(2 * stats.t.sf(2 / pooled.se, 49 / 8))
    small = bl.pool([replace(first, estimate=value, df=11.0) for value in (1.0, 2.0, 3.0)])
    assert small.df == pytest.approx(1 / (8 / 49 + 1 / (12 / 14 * 11 * 3 / 7)))
    assert "57% of the variance" in repr(pooled)


def test_equal_estimates_stay_as_they_are(fits):
    one = fits[0].effect("y", se="linearized")
    assert replace(bl.pool([one, one]), se_method="linearized").ci == pytest.approx(one.ci)


def test_ratios_are_pooled_as_logarithms(fits):
    ratios = [fit.survival("time", "event").hazard_ratio() for fit in fits]
    logs = [replace(each, estimate=np.log(each.estimate), se=each.se / each.estimate, scale="mean") for each in ratios]
    pooled = bl.pool(ratios)
    assert pooled.estimate == pytest.approx(stats.gmean([each.estimate for each in ratios]))
    assert np.log(pooled.ci) == pytest.approx(bl.pool(logs).ci)


def test_what_cannot_be_pooled_is_named(fits):
    fit, survival = fits[0], fits[0].survival("time", "event")
    one = fit.effect("ill")
    for estimates, message in [
        ([], "at least two"),
        (one, "at least two"),
        ([one, 1.5], "not a float"),
        (fit.effects("y", "flag"), "at least two"),
        ([one, fit.effect("ill", where="flag")], "differ in their where="),
        ([one, fit.effect("y")], "differ in their outcome"),
        ([one, fit.effect("ill", scale="ratio")], "differ in their scale"),
        ([one, fit.effect("ill", contrast=(0, 1))], "differ in their arms"),
        ([one, fit.refit(estimand="ATE").effect("ill")], "differ in their estimand: 'ATT', 'ATE'"),
        ([survival.difference(1), survival.difference(2)], "differ in their outcome"),
        ([one, fit.effect("ill", se="none")], "1 estimate has no standard error"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            bl.pool(estimates)


def test_other_treatments_and_targets_are_refused(fits):
    data, three, people = followed(), followed(arms=3), poll()

    def effect(data, treatment="treat", contrast=None, **options):
        return bl.balance(data, treatment, ["a"], **options).effect("y", contrast=contrast)

    def mean(target, *covariates, **options):
        with quietly():
            return bl.reweight(people, target, *covariates, **options).mean("y")

    one, cells = effect(data), pd.DataFrame({"sex": ["F", "M"]})
    for estimates, name in [
        ([one, effect(data, "ill")], "treatment: 'treat', 'ill'"),
        ([effect(three, contrast=(2, 1), treated=arm) for arm in (1, 2)], "target arm: 1, 2"),
        ([fits[0].mean("y", 0), fits[0].refit(estimand="ATE").mean("y", 0)], "target: 'ATT', 'ATE'"),
        ([effect(rows) for _, rows in data.groupby("flag")], "number of rows"),
        ([one, effect(data, sample_weights=1 + data.ill)], "use of sampling weights"),
        ([mean({"years": age}) for age in (45, 50)], "target for 'years': 45.0, 50.0"),
        ([mean({"years": {"median": age}}) for age in (45, 50)], "target's terms"),
        ([mean({"sex": {"F": share, "M": 1 - share}}) for share in (0.4, 0.5)], "target for 'sex' = 'F'"),
        ([mean(cells, ["sex"], target_weights=counts) for counts in ([400, 600], [600, 400])], "target for 'sex"),
        ([mean(rows, ["years"]) for _, rows in people.groupby("sex")], "number of target rows"),
    ]:
        with pytest.raises(bl.DataError, match=f"differ in their {name}"):
            bl.pool(estimates)


def test_imputations_pool_whatever_was_imputed():
    """Each has its own index, as in a long table, and its own treated rows, eligible rows and target rows."""
    by_imputation = []
    for seed in range(2):
        data, rng = poll().set_axis(np.arange(900) + 900 * seed), np.random.default_rng(seed)
        for name in "sex", "years", "region":
            data[name] = data[name].where(np.arange(900) % 5 > 0, rng.permutation(data[name]))
        figures = {"years": {"mean": 52, "median": 50}, "region": {"north": 0.5, "south": 0.5}}
        with quietly():
            fit = bl.balance(data, "sex", ["years"], treated="F", sample_weights=data.years > 30)
            others = bl.reweight(data, figures, unlisted="keep"), bl.reweight(data, data[:300], ["years"])
        by_imputation.append([fit.effect("y"), *(each.mean("y") for each in others)])
    for first, second in zip(*by_imputation, strict=True):
        assert bl.pool([first, second]).estimate == pytest.approx((first.estimate + second.estimate) / 2)


@pytest.mark.parametrize("events", [0, 3])
def test_a_rare_share_keeps_its_interval(fits, events):
    share = fits[0].mean(followed().treat.cumsum().between(1, events), arm=1)
    assert bl.pool([share] * 5).ci == pytest.approx(share.ci, rel=0.02)


def test_tables_are_pooled_row_by_row(fits, tmp_path):
    for outcome, options in ("y", {"cluster": "site"}), ("ill", {"scale": "ratio"}):
        tables = [fit.effects(outcome, "flag", **options) for fit in fits]
        tables[1] = tables[1].iloc[::-1]
        tables[2].to_parquet(tmp_path / "table")
        tables[2] = pd.read_parquet(tmp_path / "table")
        expected = bl.pool(fit.effect(outcome, where="flag", **options) for fit in fits)
        assert bl.pool(tables).loc[1].tolist() == pytest.approx(numbers(expected))
    found = bl.pool(fit.regress("y ~ treat", se="linearized") for fit in fits)
    expected = bl.pool(fit.effect("y", se="linearized") for fit in fits)
    assert found.loc["treat"].tolist() == pytest.approx(numbers(expected))
    assert found.attrs["se_method"] == "pooled"
    shares = [bl.reweight(followed(seed=seed), {"a": 0}).effects("ill", np.ones(400)) for seed in range(3)]
    expected = bl.pool(bl.reweight(followed(seed=seed), {"a": 0}).mean("ill") for seed in range(3))
    assert bl.pool(shares).iloc[0].tolist() == pytest.approx(numbers(expected))


def test_curves_are_pooled_at_the_same_doses(fits):
    doses = [bl.balance(cohort(200, seed), "dose", TOY, estimand="ADRF") for seed in range(2)]
    curves = [fit.curve("response", [0, 1]) for fit in doses]
    pooled = bl.pool(curves)
    assert list(pooled) == list(curves[0])
    np.testing.assert_allclose(pooled[["dose", "estimate"]], (curves[0] + curves[1])[["dose", "estimate"]] / 2)
    table = fits[0].effects("y", "flag")
    for tables, words in [
        ([fit.curve("response") for fit in doses], "differ in their doses"),
        ([table, fits[1].effects("y", "group")], "only some have the rows"),
        ([table, fits[1].effects("y", "flag", contrast=(0, 1))], "differ in their arms"),
        ([table, fits[1].effects("y", "event")], "differ in their rows' names"),
        ([table, fits[1].effects("ill", "flag")], "differ in their outcome"),
        ([table, pd.DataFrame(table.to_dict())], "has lost those"),
        ([table, fits[0].effect("y")], "not a Estimate"),
    ]:
        with pytest.raises(bl.DataError, match=words):
            bl.pool(tables)
