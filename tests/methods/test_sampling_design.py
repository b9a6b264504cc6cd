"""Energy, KDB and matching keep the sampling design: their weights are a smooth factor on the sampling weights."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit

import balancing as bl
from balancing.methods import matching
from tests.helpers import assert_same_weights, point

COLUMNS = list("abcde")
FITS = {
    "Energy": lambda data, **options: bl.balance(data, "treat", COLUMNS, bl.Energy(), **options),
    "KDB": lambda data, **options: bl.balance(data, "treat", COLUMNS, bl.KDB(), **options),
    "match": lambda data, **options: bl.match(data, "treat", COLUMNS, **options),
}


def cases_and_controls(people, seed=0):
    """Every case is sampled, and a fifth of the rest. The treatment has no effect."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(people, 5)), columns=COLUMNS)
    score = 0.3 * data.sum(axis=1)
    data["treat"] = rng.binomial(1, expit(score - 0.5))
    data["y"] = rng.binomial(1, expit(score - 2.35))
    data["s"] = np.where(data.y, 1.0, 5.0)
    return data[rng.random(people) < 1 / data.s]


@pytest.mark.parametrize("name", FITS)
def test_sampling_on_the_outcome_leaves_little_bias(name):
    """The SD of one estimate is 0.02. Weights that lose the design are off by 0.1 or more."""
    fits = [FITS[name](cases_and_controls(3000, seed), sample_weights="s") for seed in range(20)]
    assert abs(np.mean([point(fit) for fit in fits])) < 0.03


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
@pytest.mark.parametrize("noise", [0, 1e-7])
def test_nearly_equal_sampling_weights_change_nothing(name, estimand, noise):
    data = cases_and_controls(600)
    s = 3 + noise * np.random.default_rng(0).normal(size=len(data))
    fits = [FITS[name](data, estimand=estimand, sample_weights=each) for each in (None, s)]
    assert_same_weights(*fits, atol=1e-4)


@pytest.mark.parametrize("name", FITS)
def test_weights_that_the_terms_explain_need_no_pooling(name):
    data = cases_and_controls(600)
    data["a"] = 1.0 * (data.a > 0)
    fit = FITS[name](data, sample_weights=1 + 4 * data.a)
    assert "To keep the sampling design" not in repr(fit)
    assert fit.model.get("added_ridge", 0) < 1e-9


@pytest.mark.parametrize("method", [bl.Energy(), bl.KDB()])
def test_a_rank_that_loses_the_design_warns(method):
    fit = bl.balance(cases_and_controls(1000), "treat", COLUMNS, method, sample_weights="s")
    assert fit.model.added_ridge > 0
    with pytest.warns(bl.BalanceWarning) as caught:
        fit.refit(rank=200)
    assert f"Above rank {fit.model.rank}, the weights can undo" in str(caught[0].message)


def test_the_ridge_is_a_chi_square_distance():
    """A heavy ridge leaves the linear calibration of the sampling weights, whatever the kernel."""
    data = cases_and_controls(1000)
    controls, treated = data[data.treat == 0], data[data.treat == 1]
    w, q = cp.Variable(len(controls), nonneg=True), (controls.s / controls.s.mean()).to_numpy()
    target = np.average(treated[COLUMNS], axis=0, weights=treated.s)
    constraints = [cp.mean(w) == 1, w @ controls[COLUMNS].to_numpy() / w.size == target]
    cp.Problem(cp.Minimize(cp.square(w - q) @ (1 / q)), constraints).solve("CLARABEL")
    for method in (bl.Energy(1e7, "first"), bl.KDB(1e7)):
        fit = bl.balance(data, "treat", COLUMNS, method, sample_weights="s")
        assert_same_weights(fit.weights[controls.index], w.value, atol=1e-3)


@pytest.mark.parametrize("caliper", [None, 1.2])
def test_matching_against_a_search_of_all_pairs(monkeypatch, caliper):
    monkeypatch.setattr(matching, "BATCH", 200)
    data = cases_and_controls(1500).round()  # which makes ties and equal rows
    controls, treated = data[data.treat == 0], data[data.treat == 1]
    design, s = np.column_stack([np.ones(len(controls)), controls[["a", "b"]]]), controls.s.to_numpy()
    squares = np.linalg.lstsq(design, s / s.mean(), rcond=None)[1][0]
    count = round(np.sqrt(squares / (len(s) - 3) * len(s)))
    sd = np.sqrt(np.cov(data[["a", "b"]].T, aweights=data.s).diagonal())
    distances = cdist(treated[["a", "b"]] / sd, controls[["a", "b"]] / sd)
    reach = np.minimum(np.sort(distances, axis=1)[:, count - 1], caliper or np.inf)
    near = s * (distances <= reach[:, None] + 1e-8)
    is_matched = near.any(axis=1)
    expected = treated.s[is_matched] @ (near[is_matched] / near[is_matched].sum(axis=1, keepdims=True))
    fit = bl.match(data, "treat", ["a", "b"], caliper=caliper, sample_weights="s")
    assert count > 5 and f"the {count} nearest rows" in repr(fit)
    assert_same_weights(fit.weights[controls.index], expected / expected.mean())
