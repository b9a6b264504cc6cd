"""The methods in examples/methods, each against an answer that is found without CVXPY."""

import itertools
import runpy
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import balancing as bl
from tests.helpers import LALONDE, point, quietly, toy

FOLDER = Path(__file__).parents[1] / "examples/methods"


def example(file, name):
    return runpy.run_path(str(FOLDER / f"{file}.py"))[name]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_each_is_short_and_runs(path, capsys):
    assert len(path.read_text(encoding="utf-8").splitlines()) < 25
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("weighted", [False, True])
def test_regression_weights_give_the_least_squares_coefficient(lalonde, weighted):
    s = 1.0 + weighted * (lalonde.index.to_numpy() % 4)
    method = example("regression_weights", "RegressionWeights")()
    with quietly():
        fit = bl.balance(lalonde, "treat", LALONDE, method, estimand="ATE", sample_weights=s if weighted else None)
        estimate = point(fit, "re78", estimator="weighted")
    regression = sm.WLS(lalonde.re78.astype(float), sm.add_constant(lalonde[["treat", *LALONDE]].astype(float)), s)
    assert estimate == pytest.approx(regression.fit().params["treat"], abs=1e-3)
    assert fit.weights.min() < -1
    assert set(fit.solves.solver) == {"NEWTON"}


@pytest.mark.parametrize("penalty", [0.5, 100])
def test_multilevel_calibration_solves_its_optimality_conditions(penalty):
    """No weight is at 0 here, so the conditions are linear."""
    people = toy(900).assign(old=lambda frame: (frame.b > 60) * 1, high=lambda frame: (frame.a > 0) * 1)
    sample, margins = people[people.treat == 1], ["flag", "old", "high"]
    method = partial(example("multilevel_calibration", "multilevel"), penalty=penalty)
    fit = bl.reweight(sample, people, "(flag + old + high)**2", method)

    terms = people[margins].assign(**{a + b: people[a] * people[b] for a, b in itertools.combinations(margins, 2)})
    Z = ((terms - terms.mean()) / terms.std(ddof=0))[people.treat == 1].to_numpy()
    A, n = np.column_stack([np.ones(len(Z)), Z]), len(Z)
    shrinkage = np.diag([0] * 4 + [1 / penalty] * 3)
    expected = 1 + A @ np.linalg.solve(A.T @ A / n + shrinkage, np.eye(7)[0] - A.mean(axis=0))
    assert expected.min() > 0
    np.testing.assert_allclose(fit.weights, expected, atol=1e-6)
    assert set(fit.duals.index[fit.duals["sample"] > 0]) == set(margins)


@pytest.mark.parametrize("seed", range(3))
def test_cardinality_matching_finds_the_largest_of_all_subsets(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(44, 2)), columns=["a", "b"]).assign(treat=np.arange(44) >= 14)
    data.loc[data.treat, "a"] += 0.6
    with quietly():
        fit = bl.balance(data, "treat", ["a", "b"], example("cardinality_matching", "Cardinality")(0.1))
    treated = data.loc[data.treat, ["a", "b"]]
    Z = ((data.loc[~data.treat, ["a", "b"]] - treated.mean()) / treated.std()).to_numpy()
    subsets = np.array(list(itertools.product([0, 1], repeat=14)))[1:]
    sizes = subsets.sum(axis=1)
    largest = sizes[np.abs(subsets @ Z).max(axis=1) <= 0.1 * sizes].max()
    chosen = fit.weights[~data.treat].to_numpy() > 0
    assert chosen.sum() == largest < 14
    assert np.abs(Z[chosen].mean(axis=0)).max() <= 0.1
    assert set(fit.solves.solver) == {"HIGHS"}


def standardised(data, columns):
    treated = data.loc[data.treat == 1, columns]
    Z = ((data[columns] - treated.mean()) / treated.std()).to_numpy()
    return Z[data.treat == 0], Z[data.treat == 1]


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_kernel_matching_has_the_error_of_a_feature_map(estimand):
    def by_features(arm):
        values, vectors = np.linalg.eigh(np.exp(-cdist(arm.study.X, arm.study.X, "sqeuclidean") / 9))
        gap = arm.gap(vectors[:, -80:] * np.sqrt(values[-80:]))
        return cp.Problem(cp.Minimize(cp.sum_squares(gap) + 0.1 * cp.sum_squares(arm.p)), [cp.sum(arm.p) == 1])

    data = toy(200).eval("y = y + 3 * a**2 * (1 - treat)")
    methods = example("kernel_optimal_matching", "kernel_matching"), by_features
    fits = [bl.balance(data, "treat", ["a", "b"], method, estimand=estimand) for method in methods]
    found, wanted = (fit.effect("y", estimator="weighted", draws=2) for fit in fits)
    assert (found.se_reason, found.se) == (wanted.se_reason, pytest.approx(wanted.se, rel=0.02))


def test_kernel_matching_is_kernel_ridge_regression():
    """With so much noise no weight is at 0, and the weights solve a linear system."""
    data = toy(200)
    method = partial(example("kernel_optimal_matching", "kernel_matching"), noise=20)
    fit = bl.balance(data, "treat", ["a", "b"], method)
    own, target = standardised(data, ["a", "b"])
    K, k = (np.exp(-cdist(own, each, "sqeuclidean") / 9) for each in (own, target))
    system = np.block([[K + 20 * np.eye(len(K)), np.ones((len(K), 1))], [np.ones(len(K)), 0]])
    expected = np.linalg.solve(system, np.append(k.mean(axis=1), 1))[:-1]
    np.testing.assert_allclose(fit.weights[data.treat == 0] / len(K), expected, atol=1e-8)
    assert set(fit.solves.solver) == {"NEWTON"}


def test_cluster_weights_are_regression_weights_on_the_clusters_means():
    data = toy(600).assign(cluster=np.arange(600) // 3 % 170)
    fit = bl.reweight(data, {"a": 0.05, "b": 59}, method=example("cluster_weights", "whole_clusters"))
    A = sm.add_constant(data.groupby("cluster")[["a", "b"]].transform("mean")).to_numpy()
    expected = 1 + A @ np.linalg.solve(A.T @ A / len(A), [1, 0.05, 59] - A.mean(axis=0))
    np.testing.assert_allclose(fit.weights, expected, atol=1e-5)
    # The error of a regression estimator, from each cluster's total residual
    residuals = data.y - sm.add_constant(data[["a", "b"]]) @ np.linalg.lstsq(A, data.y, rcond=None)[0]
    se = np.linalg.norm((expected * residuals).groupby(data.cluster).sum()) / len(A)
    assert fit.mean("y", cluster="cluster", se="linearized").se == pytest.approx(se, rel=0.01)


def test_hierarchical_entropy_solves_its_ridge_dual():
    data = toy()
    fit = bl.balance(data, "treat", ["a", "b"], example("hierarchical_entropy", "hierarchical"))
    own, target = (np.column_stack([Z, Z**2, Z.prod(axis=1)]) for Z in standardised(data, ["a", "b"]))
    Z, ridge = own - target.mean(axis=0), np.array([0, 0, 1 / 10, 1 / 10, 1]) / 4
    duals = minimize(lambda y: logsumexp(Z @ y) + ridge @ y**2, np.zeros(5), tol=1e-12).x
    np.testing.assert_allclose(fit.weights[data.treat == 0], len(Z) * softmax(Z @ duals), atol=1e-5)
    assert fit.effect("y").se_reason == "From the solved problem."
