"""Tolerances, constraints, estimands, several arms, and one sample to a population."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import APPROXIMATE, EXACT, TOY, assert_same_weights, clean_fit, fit_with, point, toy


def means(data, weights=None):
    X = pd.get_dummies(data[TOY]).astype(float)
    return np.average(X, axis=0, weights=weights)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize(("estimand", "target"), [("ATT", [1]), ("ATC", [0]), ("ATE", [0, 1]), ("AO", [0, 1])])
def test_each_arm_has_the_targets_means(method, data, estimand, target):
    data["s"] = 1 + data.index % 3
    weights = fit_with(method, data, estimand=estimand, sample_weights="s").weights
    goal = data[data.treat.isin(target)]
    for arm in [1] if estimand == "AO" else [0, 1]:
        rows = data.treat == arm
        assert weights[rows].mean() == pytest.approx(1)
        np.testing.assert_allclose(means(data[rows], weights[rows]), means(goal, goal.s), atol=1e-6)


@pytest.mark.parametrize("relaxed", [bl.Entropy, bl.Stable])
@pytest.mark.parametrize(("estimand", "arms"), [("ATT", 2), ("ATE", 2), ("ATE", 3), ("ATT", 3)])
def test_a_tolerance_bounds_every_level_whatever_their_order(relaxed, estimand, arms):
    data = toy(600, arms=arms)
    data["six"] = pd.qcut(data.a + np.random.default_rng(0).normal(size=600), 6, labels=list("uvwxyz"))
    options = {"estimand": estimand, "treated": 1 if estimand == "ATT" else None}
    fit = bl.balance(data, "treat", ["b", "six"], relaxed(0.04), **options)
    table = fit.balance_table()
    assert len(table) == 7
    assert 0.02 - 1e-6 <= table["smd_after"].abs().max() <= 0.04 + 1e-8
    assert_same_weights(fit, fit.refit(data=data.assign(six=data.six.cat.reorder_categories(list("zxvuwy")))))


def test_linear_calibration_is_the_regression_estimator_and_warns(data):
    data.loc[data.treat == 1, "a"] += 1
    with pytest.warns(bl.BalanceWarning, match="negative"):
        fit = bl.balance(data, "treat", ["a", "b"], bl.Calibration("linear"))
    design, controls = np.column_stack([np.ones(len(data)), data[["a", "b"]]]), data.treat == 0
    predicted = design[~controls] @ np.linalg.lstsq(design[controls], data.y[controls], rcond=None)[0]
    assert point(fit) == pytest.approx((data.y[~controls] - predicted).mean())


@pytest.mark.parametrize("name", [*EXACT, *APPROXIMATE])
def test_constraints_bind_for_every_method(name, method, data):
    free = clean_fit(name)
    cap, size = (
        0.5 * (free.weights.max() + 2),
        free.ess[0] + 1 if name not in ("Stable", "own", "Direct", "ARB") else 100,
    )
    fit = fit_with(method, data, constraints=[bl.MaxWeight(cap), bl.MinESS(size)])
    assert fit.weights.max() <= cap + 1e-6
    assert fit.ess[0] >= size - 1e-3


def test_the_arm(data):
    seen = []

    def look(arm):
        seen.append(arm)
        return [arm.mean("y") >= 5.5, arm.mean("group[west]") <= 0.5]

    fit = bl.balance(data.set_axis(data.index[::-1]), "treat", TOY, bl.Stable(0.1), constraints=[look])
    (arm,) = seen
    assert (arm.label, arm.columns) == (0, ["a", "b", "flag", "group[north]", "group[south]", "group[west]"])
    treated = data.a[data.treat == 1]
    np.testing.assert_allclose(arm.X[:, 0] - arm.target[0], (arm.rows.a - treated.mean()) / treated.std())
    np.testing.assert_allclose(arm.w.value, fit.weights[arm.rows.index])
    np.testing.assert_allclose(arm.target_base @ arm.target_X / len(treated), arm.target, atol=1e-12)
    assert arm.mean("y").value == pytest.approx(np.average(arm.rows.y, weights=arm.w.value))
    assert arm.mean("y").value >= 5.5 - 1e-8


@pytest.mark.parametrize("name", [*EXACT, *APPROXIMATE, "IPW"])
def test_three_arms(name, method):
    data = toy(900, arms=3)
    fit = fit_with(method, data, estimand="ATE")
    first, second, whole = (point(fit, contrast=pair) for pair in [(1, 0), (2, 1), (2, 0)])
    assert first + second == pytest.approx(whole)
    assert (first, second) == pytest.approx((2, 2), abs=0.5)
    for arm in range(3 if name in EXACT else 0):
        rows = data.treat == arm
        np.testing.assert_allclose(means(data[rows], fit.weights[rows]), means(data), atol=1e-6)
    with pytest.raises(bl.DataError, match="contrast="):
        fit.effect("y")
    att = fit.refit(estimand="ATT", treated=2)
    assert (att.weights[data.treat == 2] == 1).all()
    assert point(att, contrast=(2, 0)) == pytest.approx(4, abs=0.7)


@pytest.mark.parametrize("name", [*EXACT, *APPROXIMATE, "IPW", "CBPS", "NAWT"])
def test_reweight_to_the_treated_gives_the_atts_weights(name, method, data):
    controls = data.treat == 0
    options = {"outcome": "y"} if getattr(method, "needs_outcome", False) else {}
    fit = bl.reweight(data[controls], data.loc[~controls, TOY], TOY, method, **options)
    assert_same_weights(fit, clean_fit(name).weights[controls], atol=1e-5)
    mean, counterfactual = fit.mean("y"), clean_fit(name).mean("y", 0)
    assert (mean.estimate, mean.se) == pytest.approx((counterfactual.estimate, counterfactual.se), rel=1e-5)
    assert fit.refit(target_known=True).mean("y").se < 0.9 * mean.se


def test_reweight_to_shares_is_iterative_proportional_fitting(data):
    target = {"group": {"north": 0.5, "south": 0.3, "west": 0.2}, "flag": {0: 0.35, 1: 0.65}}
    weights = data.b.to_numpy(float, copy=True)
    for _ in range(100):
        for column, shares in target.items():
            for level, share in shares.items():
                weights[data[column] == level] *= share * len(data) / weights[data[column] == level].sum()
    assert_same_weights(bl.reweight(data, target, sample_weights="b"), weights)


def test_reweight_to_means(data):
    with pytest.warns(bl.BalanceWarning, match=f"{(data.group == 'west').sum()} rows of 400 got weight 0.*'west'"):
        fit = bl.reweight(data, {"a": 0.3, "flag": 0.6, "group": {"north": 0.5, "south": 0.5}}, unlisted="zero")
    assert np.average(data[["a", "flag"]], axis=0, weights=fit.weights) == pytest.approx([0.3, 0.6])
    assert (fit.weights[data.group == "west"] == 0).all()
    assert fit.balance_table().loc["a", "mean_target_after"] == pytest.approx(0.3)
    assert fit.diagnostics()["max_asmd"] < 1e-8
    assert fit.mean("y", se="bootstrap", draws=200).se == pytest.approx(fit.mean("y").se, rel=0.2)
    assert np.average(data.a, weights=fit.refit(target={"a": 0.1}).weights) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("target", "options", "error", "message"),
    [
        ({"group": {"north": 0.5, "south": 0.4}}, {}, bl.DataError, "'group' sum to 0.9"),
        ({"group": {"north": 0.5, "east": 0.5}}, {}, bl.DataError, "'east' of 'group', which the sample lacks"),
        ({"group": {"north": 1.5, "south": -0.5}}, {}, bl.DataError, "negative"),
        ({"group": 0.5}, {}, bl.DataError, "map levels to shares"),
        ({"a": np.nan}, {}, bl.DataError, "finite number"),
        ({"a": 0}, {"covariates": ["a", "b"]}, bl.DataError, "only one has 'b'"),
        ({"a": 0}, {"method": bl.KDB()}, bl.DataError, "as a DataFrame"),
        ({"a": 0}, {"method": bl.IPW()}, bl.DataError, "as a DataFrame"),
        (toy(), {}, bl.DataError, "name the covariates"),
        ([1, 2], {}, bl.DataError, "target must be"),
        ({"b": 150}, {}, bl.InfeasibleError, "'b' is 150"),
    ],
)
def test_bad_targets(data, target, options, error, message):
    with pytest.raises(error, match=message):
        bl.reweight(data, target, **options)


def test_an_integer_programme_goes_to_a_solver_that_has_integers():
    def subset(arm):
        chosen = cp.Variable(arm.w.size, boolean=True)
        gap = cp.norm1(arm.w @ arm.X / arm.w.size - arm.target)
        return cp.Problem(cp.Minimize(gap), [arm.w == chosen * arm.w.size / 12, cp.sum(chosen) == 12])

    data = toy(40)
    fit = bl.balance(data, "treat", ["flag"], subset)
    assert fit.ess[0] == pytest.approx(12)
