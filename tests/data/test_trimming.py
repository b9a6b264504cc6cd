"""overlap="trim", against leaving the same rows out by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from tests.helpers import METHODS, TOY, assert_same_weights, fit_with, quietly, toy

COVARIATES = [*TOY, "rare"]


def with_rare_levels():
    """The controls lack 'east' and the flag `rare`, and the treated lack 'isle'."""
    data = toy().assign(rare=0, s=np.random.default_rng(1).uniform(0.5, 2, 400), site=np.arange(400) // 8)
    treated, controls = data.index[data.treat == 1], data.index[data.treat == 0]
    data.loc[treated[:3], "group"], data.loc[treated[3:5], "rare"], data.loc[controls[:4], "group"] = "east", 1, "isle"
    return data, {"ATT": treated[:5], "ATC": controls[:4], "ATE": treated[:5].union(controls[:4])}


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
@pytest.mark.parametrize("name", ["Entropy", "own", "IPW", "DCB", "KDB"])
def test_it_equals_leaving_the_rows_out(name, estimand):
    data, lost = with_rare_levels()
    options = {"estimand": estimand, "sample_weights": "s"}
    with pytest.warns(bl.BalanceWarning) as caught:
        fit = fit_with(METHODS[name], data, COVARIATES, overlap="trim", **options)
    assert f"The target has changed: overlap='trim' left out {len(lost[estimand])} of" in str(caught[0].message)
    with quietly():
        by_hand = fit_with(METHODS[name], data.drop(lost[estimand]), COVARIATES, **options)
        first, second = (each.effect("y", cluster="site") for each in (fit, by_hand))
    assert not fit.weights[lost[estimand]].any()
    assert_same_weights(fit.weights.drop(lost[estimand]), by_hand, atol=1e-5)
    assert (first.estimate, first.se) == pytest.approx((second.estimate, second.se), rel=1e-4)


def test_the_summary_and_the_estimate_say_whom_they_are_for():
    data, lost = with_rare_levels()
    data.loc[lost["ATE"], "y"] = np.nan  # rows that are left out need no outcome
    with quietly():
        fit = bl.balance(data, "treat", COVARIATES, estimand="ATE", overlap="trim")
    for words in ("left out 9 of its 400 rows", "level 'east' of 'group'", "'rare = 1'", "arm 1 lacks level 'isle'"):
        assert words in repr(fit)
    assert "for the 391 of 400 target rows" in repr(fit.effect("y"))
    assert fit.refit(tolerance=0.01).effect("y").scope == fit.effect("y").scope
    with pytest.raises(bl.InfeasibleError):
        fit.refit(overlap="raise")


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW(), bl.CBPS(), bl.KDB()], ids=lambda method: method.name)
def test_the_error_lists_every_level(method):
    with pytest.raises(bl.InfeasibleError, match="'east'.*'rare = 1'.*'isle'.*overlap='trim'.* 9 rows"):
        bl.balance(with_rare_levels()[0], "treat", COVARIATES, method, estimand="ATE")


def test_nothing_to_trim_changes_nothing(data):
    fit = bl.balance(data, "treat", TOY, overlap="trim")
    assert fit.effect("y") == bl.balance(data, "treat", TOY).effect("y")
    assert not fit.effect("y").scope


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from([2, 3]))
def test_what_is_left_has_every_level_in_every_arm(seed, arms):
    """Under the ATE, a row that goes can take an arm's last of another level with it."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.geometric(0.45, 150) for name in "fgh"}).astype("category")
    shared = data = data.assign(treat=rng.integers(arms, size=150))
    for _ in range(10):
        counts = [shared.groupby(name, observed=True).treat.transform("nunique") for name in "fgh"]
        shared = shared[np.min(counts, axis=0) == arms]
    with quietly():
        fit = bl.balance(data, "treat", list("fgh"), bl.Entropy(5), estimand="ATE", overlap="trim")
    assert list(data.index[fit.weights > 0]) == list(shared.index)


def test_each_bootstrap_draw_and_fold_is_trimmed_again(data):
    rows = [*data.index[data.treat == 1][:2], data.index[data.treat == 0][0]]
    data = data.assign(rare=data.index.isin(rows))
    with quietly():
        plain, fit = (bl.balance(data, "treat", COVARIATES, overlap=each) for each in ("raise", "trim"))
        assert plain.effect("y", se="bootstrap", draws=20).failed_draws > 0
        assert fit.effect("y", se="bootstrap", draws=20).failed_draws == 0
        tuned = bl.tune(data, "treat", COVARIATES, bl.Stable(), {"tolerance": [0]}, outcome="y", overlap="trim")
    assert not tuned.table.error.any()


def test_a_population_is_trimmed_too():
    data, _ = with_rare_levels()
    sample, population = data[data.treat == 0], data[data.treat == 1]
    with quietly():
        fit = bl.reweight(sample, population, COVARIATES, overlap="trim")
        assert_same_weights(fit, bl.reweight(sample, population.iloc[5:], COVARIATES))
    with pytest.raises(bl.DataError, match="overlap='trim'.*DataFrame"):
        bl.reweight(sample, {"a": 0}, overlap="trim")


def test_workflows_take_it():
    data, lost = with_rare_levels()
    with quietly():
        table = bl.compare(data, "treat", COVARIATES, [bl.Entropy(), bl.IPW()], "y", overlap="trim")
        assert not bl.match(data, "treat", COVARIATES, overlap="trim").weights[lost["ATT"]].any()
    assert table.estimate.notna().all()


def test_refusals(data):
    with pytest.raises(bl.DataError, match="overlap must be one of 'raise', 'trim'"):
        bl.balance(data, "treat", TOY, overlap="drop")
    with pytest.raises(bl.InfeasibleError, match="leaves no row of 1.*'copy = 1'") as caught:
        bl.balance(data.assign(copy=data.treat), "treat", [*TOY, "copy"], overlap="trim")
    assert caught.value.covariates == ["copy"]
