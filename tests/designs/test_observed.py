"""Outcomes that were lost to follow-up."""

import numpy as np
import pandas as pd
import pytest
from causaldata import nhefs
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

import balancing as bl
from tests.helpers import (
    DESIGNS,
    NHEFS,
    TOY,
    assert_same_weights,
    chances,
    cohort,
    dummies,
    entropy_weights,
    numbers,
    point,
    toy,
)

with_losses = DESIGNS["observed"]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["ATT", "ATC", "ATE"]))
def test_each_arms_seen_rows_stand_for_the_whole_target(seed, estimand):
    data = cohort(400, seed).sample(frac=1, random_state=seed)
    fit, X = with_losses(data, bl.Entropy(), estimand=estimand, sample_weights="s"), dummies(data)
    goal = np.average(X, axis=0, weights=data.s * (data.treat != {"ATT": 0, "ATC": 1, "ATE": 2}[estimand]))
    for arm in 0, 1:
        rows = data.seen & (data.treat == arm)
        assert_same_weights(fit.weights[rows], entropy_weights(X[rows] - goal, data.s[rows]))
    assert not fit.weights[~data.seen].any()


def in_each_arm(seen, X, arms):
    found = np.ones(len(X))
    for arm in 0, 1:
        found[arms == arm] = chances(seen[arms == arm], X[arms == arm])
    return found


@pytest.mark.parametrize("estimand", ["ATT", "ATE", "ATO"])
def test_ipw_also_divides_by_the_chance_of_being_seen(people, estimand):
    X, fit = dummies(people), with_losses(people, bl.IPW(), estimand=estimand)
    own, seen = chances(people.treat, X), in_each_arm(people.seen, X, people.treat)
    score = np.where(people.treat, own, 1 - own)
    weights = ({"ATT": score, "ATE": 1, "ATO": score * (1 - score)}[estimand] / own / seen * people.seen)[people.seen]
    assert_same_weights(fit.weights[people.seen], weights / weights.groupby(people.treat).transform("mean"))
    np.testing.assert_allclose(fit.model.observed[people.seen], seen[people.seen])


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
def test_it_removes_the_bias_of_dropping_rows(method):
    data = cohort(20_000)
    y = (data.y + 2 * data.treat * data.a).where(data.seen)
    truth, effect = 2 + 2 * data.a[data.treat == 1].mean(), with_losses(data, method).effect(y)
    assert abs(effect.estimate - truth) < 3 * effect.se < 0.2
    assert point(bl.balance(data[data.seen], "treat", TOY, method), y[data.seen]) - truth > 0.25


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
def test_arms_that_lose_nobody(people, method):
    plain = bl.balance(people, "treat", TOY, method)
    assert numbers(plain.refit(observed=np.ones(len(people))).effect("y")) == pytest.approx(numbers(plain.effect("y")))
    for arm in 0, 1:
        fit = plain.refit(observed=people.seen | (people.treat == arm))
        assert_same_weights(fit.weights[people.treat == arm], plain.weights[people.treat == arm], 1e-5)
        assert 1 < fit.effect("y").se / plain.effect("y").se < 1.6


def test_the_table_shows_the_target_and_tolerances_keep_their_scale(people):
    table = with_losses(people, bl.Entropy(0.1)).balance_table()
    treated = people.a[people.treat == 1]
    assert table.loc["a", "mean_target_after"] == pytest.approx(treated.mean())
    assert table.loc["a", "mean_treated_before"] == pytest.approx(treated[people.seen].mean())
    assert table.loc["a", "mean_treated_after"] == pytest.approx(treated.mean() + 0.05 * treated.std())
    assert table["smd_after"].abs().max() == pytest.approx(0.1)


def test_every_analysis_reads_only_the_seen_rows(people):
    fit, unseen = with_losses(people, bl.IPW(), estimand="ATE"), people.y.where(people.seen, 1e6)
    for options in {"estimator": "augmented"}, {"estimator": "wls"}, {"outcome_model": LinearRegression()}:
        assert fit.effect("kept", **options).se == fit.effect(unseen, **options).se < 0.4
    fit = fit.refit(method=bl.Entropy())
    assert fit.regress("kept ~ treat").loc["treat", "estimate"] == pytest.approx(point(fit, "kept"))
    assert fit.sensitivity("kept", [1])["lower"].item() == pytest.approx(point(fit, "kept"))
    assert fit.survival(people.time.where(people.seen), "event").hazard_ratio().estimate < 1


def test_nhefs_with_its_censored_rows():
    data = nhefs.load_pandas().data
    X, seen = dummies(data, NHEFS), data.wt82_71.notna()
    weights = (1 / chances(data.qsmk, X) / in_each_arm(seen, X, data.qsmk))[seen]
    expected = np.polyfit(data.qsmk[seen].astype(float), data.wt82_71[seen].astype(float), 1, w=weights**0.5)[0]
    fit = bl.balance(data, "qsmk", NHEFS, bl.IPW(), estimand="ATE", observed=seen)
    assert (np.count_nonzero(~seen), point(fit, "wt82_71", estimator="weighted")) == (63, pytest.approx(expected))


def test_three_arms():
    data = toy(900, arms=3).assign(seen=np.arange(900) % 4 > 0)
    for method in bl.Entropy(), bl.IPW():
        found = with_losses(data, method, treated=2).effects(data.y.where(data.seen))
        assert (np.abs(found["estimate"] - [2, 4, 2]) < 3 * found["se"]).all()


def test_a_level_that_only_lost_rows_have(people):
    people["seen"] &= (people.group != "west") | (people.treat == 0)
    with pytest.raises(
        bl.InfeasibleError, match=r"No row of arm 1 whose outcome was seen has level 'west'.*overlap='trim'"
    ):
        with_losses(people, bl.Entropy())
    with pytest.warns(bl.BalanceWarning):
        assert not with_losses(people, bl.Entropy(), overlap="trim").weights[people.group == "west"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": "kept"}, "observed= must be 1 where"),
        ({"observed": "group"}, "must be numeric"),
        ({"observed": "treat"}, "Arm 0 has no row whose outcome was seen"),
        ({"observed": [1, 0]}, "a value for each of the 600 rows"),
        ({"observed": "seen", "estimand": "AO"}, "does not go with estimand='AO'"),
        ({"observed": "seen", "estimand": "ATE", "method": bl.KDB.kdbc()}, "two_way cannot allow for observed="),
        ({"observed": "flag", "covariates": ["a"]}, "'kept' is missing or infinite"),
        ({}, "observed=data"),
    ],
)
def test_bad_input(people, options, message):
    with pytest.raises(bl.DataError, match=message):
        bl.balance(people, "treat", **{"covariates": TOY, **options}).effect("kept")


@pytest.mark.parametrize("sites", [6, 12])
def test_newton_solves_a_large_model_in_which_nearly_all_are_seen(sites):
    """Newton's method starts from a sample of the rows, whose own problem then only just lacks a minimum."""
    rng, n = np.random.default_rng(0), 300_000
    data = pd.DataFrame({"x": rng.normal(size=n), "site": rng.integers(sites, size=n), "f": rng.random(n) < 0.1})
    data["seen"] = rng.random(n) > 0.005 * np.exp(0.3 * data.x)
    options = {"solver": "NEWTON", "solver_options": {"max_iter": 25}}
    fit = bl.balance(data, "seen", "x + C(site) + f", bl.IPW(), estimand="AO", **options)
    assert fit.balance_table().smd_after.abs().max() < 1e-3
