import numpy as np
import pytest
from scipy import stats

import balancing as bl
from balancing.reporting import Group
from balancing.reporting.table import ks_statistics
from tests.helpers import TOY, clean_fit, toy


def test_table_before_weighting_against_scipy(data):
    treated, controls = data.b[data.treat == 1], data.b[data.treat == 0]
    row = clean_fit("IPW").balance_table().loc["b"]
    assert (row.mean_treated_before, row.mean_control_before) == pytest.approx((treated.mean(), controls.mean()))
    assert row.variance_ratio_before == pytest.approx(treated.var() / controls.var())
    assert row.ks_before == pytest.approx(stats.ks_2samp(treated, controls).statistic)


@pytest.mark.parametrize(("estimand", "arms"), [("ATT", [1]), ("ATC", [0]), ("ATE", [0, 1])])
def test_the_one_scale_for_imbalance(data, estimand, arms):
    table = bl.balance(data, "treat", TOY, estimand=estimand).balance_table()
    for column, ddof in (("b", 1), ("flag", 0)):
        by_arm = data.groupby("treat")[column]
        scale = np.sqrt(by_arm.var(ddof=ddof)[arms].mean())
        assert table.loc[column, "smd_before"] == pytest.approx(by_arm.mean().diff()[1] / scale)


def test_the_whole_samples_sd_stands_in_for_zero(data):
    data["b"] = data.b.mask(data.treat == 1, 50)
    smd = bl.balance(data, "treat", ["b"]).balance_table().loc["b", "smd_before"]
    assert smd == pytest.approx((50 - data.b[data.treat == 0].mean()) / data.b.std())


def test_weighted_ks_is_that_of_repeated_rows(data):
    counts = 1 + data.index % 4
    repeated = data.loc[data.index.repeat(counts)]
    expected = stats.ks_2samp(repeated.b[repeated.treat == 1], repeated.b[repeated.treat == 0]).statistic
    table = bl.balance(data, "treat", TOY, sample_weights=counts).balance_table()
    assert table.loc["b", "ks_before"] == pytest.approx(expected)


def test_ks_with_zero_and_negative_weights_against_the_definition(data):
    data["tied"] = data.a.round()
    w = np.random.default_rng(0).choice([-0.5, 0, 1, 3], len(data))
    study = bl.balance(data, "treat", ["b", "flag", "tied"]).internals.study
    compared = [Group(str(arm), rows, w[rows] / w[rows].sum()) for arm, rows in study.arms.items()]
    expected = []
    for x in study.X.T:
        first, second = (group.p @ (x[group.rows, None] <= x) for group in compared)
        expected.append(np.abs(first - second).max())
    assert ks_statistics(study, compared)[0] == pytest.approx(expected, rel=1e-12)


def test_summaries(data):
    fit = bl.balance(data, "treat", ["a", "b"], bl.Stable(tolerance=10))  # equal weights
    summary, table = fit.diagnostics(), fit.balance_table()
    welch = stats.ttest_ind(*(data.loc[data.treat == arm, ["a", "b"]] for arm in (1, 0)), equal_var=False)
    assert summary["mean_t"] == pytest.approx(welch.statistic.mean())
    assert summary["mean_ks"] == pytest.approx(table.ks_after.mean())
    assert summary[["max_asmd", "mean_asmd"]].tolist() == pytest.approx(
        table.smd_after.abs().agg(["max", "mean"]).tolist()
    )


def test_three_arms_show_the_worst_pair():
    data = toy(arms=3)
    row = bl.balance(data, "treat", TOY, bl.IPW(), estimand="ATE").balance_table().loc["a"]
    by_arm = data.groupby("treat").a
    assert row.smd_before == pytest.approx((by_arm.mean()[0] - by_arm.mean()[2]) / np.sqrt(by_arm.var().mean()))
    assert row.pair_before == "0 - 2"
