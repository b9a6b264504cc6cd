"""Energy balancing, against the quadratic programme on the whole matrix of distances."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import balancing as bl
from tests.helpers import LALONDE, TOY, assert_same_weights, toy


def distances(data, covariates):
    X = pd.get_dummies(data[covariates]).astype(float)
    return cdist(X / X.std(), X / X.std())


def dense(data, covariates, arms, target, ridge):
    """Huling and Mak's programme. Centring D changes nothing on the simplex, and makes it convex."""
    D, q, n = distances(data, covariates), np.asarray(target / target.sum()), len(data)
    D = D - D.mean(axis=0) - D.mean(axis=1)[:, None] + D.mean()
    picks = [np.diag(1.0 * np.asarray(rows)) for rows in arms]
    differences = [*picks, *(first - second for first, second in combinations(picks, 2))]
    used = np.flatnonzero(sum(picks).diagonal())
    Q = (ridge * np.eye(n) - sum(each @ D @ each for each in differences))[np.ix_(used, used)]
    p = cp.Variable(len(used), nonneg=True)
    objective = cp.quad_form(p, cp.psd_wrap(Q)) + 2 * (D @ q)[used] @ p
    cp.Problem(cp.Minimize(n * objective), [each.diagonal()[used] @ p == 1 for each in picks]).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    return used, p.value * sum(each.diagonal() * each.trace() for each in picks)[used]


@pytest.mark.parametrize(
    ("estimand", "arms", "ridge"), [("ATT", 2, 1e-4), ("ATT", 2, 0), ("ATC", 2, 1), ("ATE", 2, 1e-4), ("ATE", 3, 0.1)]
)
def test_it_agrees_with_the_dense_programme_on_500_rows(estimand, arms, ridge):
    data, own = toy(500, arms=arms), {"ATT": 1, "ATC": 0}.get(estimand)
    reweighted = [data.treat == arm for arm in range(arms) if arm != own]
    used, expected = dense(data, TOY, reweighted, (data.treat == own) | (own is None), ridge)
    fit = bl.balance(data, "treat", TOY, bl.Energy(ridge), estimand=estimand)
    assert_same_weights(fit.weights.iloc[used], expected, 2e-4)


def test_it_agrees_on_real_data_with_equal_rows(nsw):
    used, expected = dense(nsw, LALONDE, [nsw.treat == 0], nsw.treat == 1, 0.01)
    fit = bl.balance(nsw, "treat", LALONDE, bl.Energy(0.01))
    assert_same_weights(fit.weights.iloc[used], expected, 2e-4)
    assert fit.model.rank == len(nsw[LALONDE].drop_duplicates()) and fit.model.added_ridge < 1e-9


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_a_low_rank_leaves_nearly_the_least_distance(estimand):
    data = toy(800)
    D, sign = distances(data, TOY), (2 * data.treat - 1) / data.groupby("treat").treat.transform("size")
    exact, low = (bl.balance(data, "treat", TOY, bl.Energy(rank=rank), estimand=estimand) for rank in (None, 300))
    least, found, before = (-(v := (sign * w).to_numpy()) @ D @ v for w in (exact.weights, low.weights, 1))
    assert least < found < 1.3 * least < before / 5


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(300) // 3}], ids=["rows", "clusters"])
def test_the_error_is_not_lost_though_the_weights_fit_every_row(options):
    fit, noises = bl.balance(toy(300), "treat", TOY, bl.Energy()), np.random.default_rng(1).normal(size=(15, 300))
    assert 0.9 < np.mean([fit.effect(y, **options).se for y in noises]) / np.sqrt((1 / fit.ess).sum()) < 1.3
    with pytest.warns(bl.BalanceWarning, match="se='linearized' is too small"):
        fit.effect("y", se="linearized")


def test_moments_and_a_rank_beyond_memory(data):
    assert bl.balance(data, "treat", TOY, bl.Energy(moments="first"), estimand="ATE").diagnostics()["max_asmd"] < 1e-6
    with pytest.raises(bl.DataError, match="GB. Pass a smaller rank"):
        bl.balance(toy(300_000), "treat", TOY, bl.Energy(rank=4000), estimand="ATE")
