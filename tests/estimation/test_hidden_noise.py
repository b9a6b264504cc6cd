"""Noise that a standard error cannot see, because a level or an arm lies within one cluster."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from balancing.errors import collected
from tests.helpers import NHEFS, least_squares, quietly


def sites(count=10, size=10, seed=0):
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    y = rng.normal(size=count)[site] + rng.normal(size=len(site))
    return pd.DataFrame({"site": [f"s{each}" for each in site], "number": site, "y": y})


def assert_unknown(estimate):
    assert np.isnan([estimate.se, *estimate.ci, estimate.p_value]).all()
    assert "SE unknown" in str(estimate)
    assert "nan" not in str(estimate)


@pytest.mark.parametrize("options", [{}, {"se": "bootstrap"}, {"se": "fixed", "estimator": "wls"}], ids=str)
@pytest.mark.parametrize("method", [bl.Entropy(), bl.Direct(), bl.IPW(), bl.KDB(), least_squares])
def test_sites_that_are_all_balanced_have_no_standard_error(method, options):
    data = sites()
    with pytest.warns(bl.BalanceWarning, match=r"10 balanced levels each lie within one cluster: 'site\[s0\]'"):
        estimate = bl.reweight(data, data, ["site"], method).mean("y", cluster="site", **options)
    assert estimate.estimate == pytest.approx(data.y.mean())
    assert_unknown(estimate)


@pytest.mark.parametrize(("method", "se"), [(bl.Entropy(), "fixed"), (bl.Stable(1), "linearized")])
def test_weights_that_absorb_no_level_hide_nothing(method, se):
    data = sites()
    estimate = bl.reweight(data, data, ["site"], method).mean("y", cluster="site", se=se)
    assert estimate.se == pytest.approx(data.groupby("site").y.mean().sem() * np.sqrt(0.99))


@settings(max_examples=20)
@given(count=st.integers(4, 30), share=st.floats(0.1, 0.4), value=st.sampled_from([0, 1]), seed=st.integers(0, 99))
def test_the_warning_names_the_level_and_its_share_of_the_variance(count, share, value, seed):
    data = sites(count, seed=seed).sample(frac=1, random_state=seed)
    data["flag"] = np.where(data.number == seed % count, value, 1 - value)
    fit = bl.reweight(data, {"flag": share if value else 1 - share})
    hidden = share**2 / (share**2 + (1 - share) ** 2 / (count - 1))
    with pytest.warns(bl.BalanceWarning, match=f"1 balanced level lies .*'flag = {value}'.* about {hidden:.0%} "):
        assert fit.mean("y", cluster="site").se > 0


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_an_effect_with_one_control_site_in_a_region(estimand):
    data = sites(16)
    data = data.assign(region=np.where(data.number < 4, "east", "west"), treat=~data.number.isin([0, *range(10, 16)]))
    fit = bl.balance(data, "treat", ["region"], estimand=estimand)
    with pytest.warns(bl.BalanceWarning, match=r"one cluster in arm False: 'region\[east\]'\."):
        assert fit.effect("y", cluster="site").se > 0


def test_sites_that_hold_both_arms_hide_nothing():
    data = sites().assign(treat=np.arange(100) % 2)
    effects = data.groupby(["treat", "site"]).y.mean()
    estimate = bl.balance(data, "treat", ["site"], estimand="ATE").effect("y", cluster="site")
    assert estimate.se == pytest.approx((effects[1] - effects[0]).sem() * np.sqrt(0.99))


def test_a_rare_light_level_is_not_worth_a_warning(nhefs):
    data = nhefs.assign(rare=nhefs.groupby("qsmk").cumcount() == 0)
    with collected() as messages:
        bl.balance(data, "qsmk", [*NHEFS, "rare"], estimand="ATE").effect("wt82_71", cluster=np.arange(len(data)) % 40)
    assert messages == []


@pytest.mark.parametrize("se", ["linearized", "bootstrap"])
def test_numbers_that_tell_the_clusters_apart(se):
    data = sites(3)
    fit = bl.reweight(data, data, "number + I(number**2)")
    with pytest.warns(bl.BalanceWarning, match="Every cluster's residuals of 'y' sum to 0"):
        assert_unknown(fit.mean("y", cluster="site", se=se))


def test_arms_that_are_the_clusters(data):
    with pytest.warns(bl.BalanceWarning, match="Arm . has 1 cluster"):
        assert_unknown(bl.balance(data, "treat", ["a"]).effect("y", cluster="treat", se="fixed"))


def test_an_arm_of_one_row(data):
    fit = bl.balance(data.assign(treat=data.a.abs() == data.a.abs().min()), "treat", ["a"])
    with pytest.warns(bl.BalanceWarning, match="Arm True has 1 row"):
        assert_unknown(fit.mean("y", True))
    with pytest.warns(bl.BalanceWarning, match="Arm True has 1 row"):
        assert_unknown(fit.effect("y"))


def test_the_bootstrap_lends_a_variance_to_a_level_of_one_row():
    sample = pd.DataFrame({"level": ["b"] + ["a"] * 199, "y": np.random.default_rng(0).normal(size=200)})
    with quietly():
        mean = bl.reweight(sample, {"level": {"a": 0.85, "b": 0.15}}).mean("y", se="bootstrap", draws=30)
    assert mean.se == pytest.approx(sample.y.std() * np.sqrt(0.15**2 + 0.85**2 / 199), rel=0.1)
