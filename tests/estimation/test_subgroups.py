import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import balancing as bl
from tests.helpers import TOY, followed, numbers, quietly


@pytest.fixture(scope="module")
def data():
    return followed(800)


@pytest.mark.parametrize("estimator", ["weighted", "horvitz_thompson", "augmented", "wls"])
def test_weights_that_balance_each_subgroup_give_its_own_fit(data, estimator):
    fit = bl.balance(data, "treat", "group * (a + b)", bl.Entropy(), estimand="ATE")
    table = fit.effects("y", "group", se="linearized", estimator=estimator)
    assert (table.index.name, list(table.index)) == ("group", ["north", "south", "west"])
    for label, part in data.groupby("group"):
        alone = bl.balance(part, "treat", ["a", "b"], bl.Entropy(), estimand="ATE").effect("y", se="linearized")
        np.testing.assert_allclose(table.loc[label][:4], numbers(alone)[:4], rtol=1e-6)


def test_crossed_subgroups_are_weighted_ratios(data):
    fit = bl.balance(data, "treat", TOY, bl.IPW())
    totals = (
        data.assign(w=fit.weights, wy=fit.weights * data.ill).groupby(["treat", "region", "flag"])[["w", "wy"]].sum()
    )
    risks, table = totals.wy / totals.w, fit.effects("ill", ["region", "flag"], scale="ratio", estimator="weighted")
    assert table.index.equals(risks[1].index)
    np.testing.assert_allclose(table.estimate, risks[1] / risks[0])


@pytest.mark.parametrize("options", [{}, {"outcome_model": LinearRegression()}, {"se": "bootstrap", "draws": 5}])
def test_each_pair_of_arms(options):
    data = followed(arms=3)
    fit = bl.balance(data, "treat", TOY, estimand="ATE")
    table = fit.effects("y", **options)
    assert list(table.index) == [(1, 0), (2, 0), (2, 1)]
    for pair, row in table.iterrows():
        np.testing.assert_allclose(row, numbers(fit.effect("y", contrast=pair, **options)))
    with quietly():
        both, one = (fit.effects("y", "flag", contrast=each, **options) for each in (None, (2, 0)))
    np.testing.assert_allclose(both.xs((2, 0), level=["arm", "against"]), one)


def test_one_arm_has_means(data):
    fit = bl.reweight(data, {"a": 0.2})
    table, w = fit.effects("ill", data.group.to_numpy()), fit.weights
    np.testing.assert_allclose(table.estimate, (w * data.ill).groupby(data.group).sum() / w.groupby(data.group).sum())
    assert fit.effects("ill", np.ones(len(data))).iloc[0].tolist() == pytest.approx(numbers(fit.mean("ill")))
    with pytest.raises(bl.DataError, match="need estimator='weighted'"):
        fit.effects("y", "group", estimator="augmented")


def test_imbalance_within_a_subgroup_is_adjusted_for():
    """The confounder pushes the two subgroups opposite ways, so that it looks balanced in the whole sample."""
    data = followed(2000)
    data["treat"] = (data.a * (2 * data.flag - 1) + np.random.default_rng(5).logistic(size=2000)) > 0
    fit = bl.balance(data, "treat", TOY)  # y follows the old treatment, so this one has no effect
    assert (fit.effects("y", "flag", estimator="weighted")["p_value"] < 1e-10).all()
    table = fit.effects("y", "flag")
    assert (table["p_value"] > 0.01).all()
    assert fit.regress("y ~ treat * flag")["estimate"].iloc[-1] == pytest.approx(table["estimate"].diff()[1])


def test_a_subgroup_within_one_cluster_has_no_error(data):
    with pytest.warns(bl.BalanceWarning, match="has 1 cluster"):
        table = bl.balance(data, "treat", TOY).effects("y", data.region == 0, cluster="region")
    assert table.se.isna().tolist() == [False, True]


def test_bad_subgroups_are_named(data):
    fit = bl.balance(data, "treat", TOY)
    unweighted = fit.refit(method=bl.Given(1.0 * (data.treat | data.flag)))
    for each, by, message in [
        (fit, data.group.where((data.treat == 1) | (data.group != "west"), "east"), "'east' has no rows in arm 1"),
        (fit, "treat", "treat = 0 has no rows in arm 1"),
        (fit, "a", "pd.cut"),
        (unweighted, "flag", "flag = 0 has no weight in arm 0"),
        (fit, data.group.where(data.index > 1), "subgroup is missing in 2 rows"),
        (fit, data.group.where(data.index > 99, data.group.str.title()), "differ only in case"),
        (fit, ["flag", "Group"], "Did you mean 'group'"),
        (fit, [], "empty"),
    ]:
        with pytest.raises(bl.DataError, match=message):
            each.effects("y", by)


def test_a_subgroup_with_a_constant_outcome_has_no_effect(data):
    fit = bl.balance(data, "treat", TOY, estimand="ATE")
    row = fit.effects(data.y.where(data.flag == 0, 0.7), "flag").loc[1]
    assert (row.estimate, row.se, np.isnan(row.p_value)) == (0, 0, True)
    with pytest.raises(bl.DataError, match="risk in arm 1 of the subgroup flag = 0 is 0"):
        fit.effects(data.ill * data.flag, "flag", scale="ratio")
