"""Quadratic forms, and penalties on the totals of many groups."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import balancing as bl
from balancing.solving.derivative import differentiate
from balancing.solving.structured import quadratic, reader
from balancing.solving.structured.structure import Unrecognised

N = 160
RNG = np.random.default_rng(0)
X, TARGET = RNG.normal(size=(N, 4)), RNG.normal(0.3, size=(60, 4))
TWINS = np.r_[: N - 30, :30]
EYE = np.eye(N)


def gaussian(left, right):
    return np.exp(-cdist(left, right, "sqeuclidean") / 7)


def centred(values):
    return -(EYE - 1 / N) @ cdist(values, values) @ (EYE - 1 / N)


K, MEANS = gaussian(X, X), gaussian(X, TARGET).mean(axis=1)
A, B = centred(X[:, 1:]), centred(X[:, :2].sum(axis=1, keepdims=True))


def kernel(w, matrix=K, ridge=1e-2, means=MEANS):
    return cp.quad_form(w / N, matrix) - 2 * means @ w / N + ridge * cp.sum_squares(w / N)


def problem_of(objective, cost=0.0, unit=1.0):
    w = cp.Variable(N, nonneg=True)
    goal = cp.Minimize(unit * N * objective(w) + cp.sum(cp.multiply(cost, w)))
    return cp.Problem(goal, [cp.mean(w) == 1, cp.abs(w @ X / N - 0.2) <= 0.01, w <= 4]), w


FORMS = {
    "a separate ridge": kernel,
    "a tiny ridge": lambda w: kernel(w, ridge=1e-6),
    "a ridge inside": lambda w: kernel(w, K + 1e-2 * EYE, ridge=0),
    "wrapped": lambda w: kernel(w, cp.psd_wrap(K)),
    "a parameter": lambda w: kernel(w, cp.psd_wrap(cp.Parameter((N, N), value=K))),
    "twins": lambda w: kernel(w, K[TWINS][:, TWINS] + 1e-3 * EYE, 0, MEANS[TWINS]),
    "no ridge": lambda w: kernel(w, ridge=0),
    "low rank": lambda w: kernel(w, X @ X.T),
    "entropy": lambda w: cp.quad_form(w / N, K) - 2 * MEANS @ w / N - 1e-4 * cp.mean(cp.entr(w)),
    "signed arms": lambda w: cp.quad_form(cp.hstack([w[100:] / 60, -w[:100] / 100]), K + 0.1 * EYE),
    "a form for each arm": lambda w: cp.quad_form(w[:100] - 1, A[:100, :100]) + cp.quad_form(w[100:], A[100:, 100:]),
    "distance covariance": lambda w: cp.quad_form(w / N, A * B) + cp.quad_form((w - 1) / N, A + B + 1),
    "a metric": lambda w: cp.quad_form(w @ X / N - 0.2, np.cov(X.T)) + cp.mean(cp.square(w)) / N,
}


@pytest.fixture(autouse=True)
def dual_method_alone(monkeypatch):
    """The interior point would take problems as small as these."""

    def refuse(problem, *_):
        raise Unrecognised("it is switched off")

    monkeypatch.setattr("balancing.solving.ours.solve_interior", refuse)


@pytest.mark.parametrize("name", FORMS)
def test_a_quadratic_form_gets_clarabels_weights(name):
    (ours, w), (theirs, their_w) = problem_of(FORMS[name]), problem_of(FORMS[name])
    bl.solve(ours, solver="NEWTON")
    bl.solve(theirs, solver="CLARABEL")
    np.testing.assert_allclose(w.value, their_w.value, atol=2e-3)
    assert ours.value <= theirs.value + 1e-8 * abs(theirs.value)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_matrix_does_not_matter(unit):
    plain, w = problem_of(kernel)
    scaled, scaled_w = problem_of(lambda w: kernel(w, unit * (K + 1e-2 * EYE), 0, unit * MEANS))
    for problem in (plain, scaled):
        bl.solve(problem, solver="NEWTON")
    np.testing.assert_allclose(scaled_w.value, w.value, atol=1e-6)


@pytest.mark.parametrize("matrix", [K - 1e-3 * EYE, 1e-12 * (K - 1e-3 * EYE), 1 - EYE])
def test_an_indefinite_matrix_is_not_convex(matrix):
    with pytest.raises(bl.DataError, match="not convex.*quad_form"):
        bl.solve(problem_of(lambda w: kernel(w, matrix))[0])


def test_with_no_ridge_twins_share_their_weight():
    (ours, w), (theirs, _) = (problem_of(lambda w: kernel(w, K[TWINS][:, TWINS], 0, MEANS[TWINS])) for _ in range(2))
    ours, theirs = (cp.Problem(each.objective, each.constraints[:1]) for each in (ours, theirs))
    bl.solve(ours, solver="NEWTON")
    bl.solve(theirs, solver="CLARABEL")
    assert ours.value == pytest.approx(theirs.value, rel=1e-8)
    np.testing.assert_allclose(w.value[:30], w.value[-30:], atol=1e-2)


def test_entropy_with_no_cap_meets_the_optimality_conditions():
    w = cp.Variable(N)
    total = cp.sum(w) == N
    bl.solve(cp.Problem(cp.Minimize(cp.quad_form(w, K) / N - 2 * MEANS @ w - 1e-3 * cp.sum(cp.entr(w))), [total]))
    gradient = 2 * K @ w.value / N - 2 * MEANS + 1e-3 * (np.log(w.value) + 1) + total.dual_value
    assert np.abs(gradient).max() < 1e-8


def test_an_added_ridge_does_not_hide_that_there_is_no_optimum():
    w = cp.Variable(N)
    with pytest.raises(bl.SolveError, match="unbounded"):
        bl.solve(cp.Problem(cp.Minimize(cp.quad_form(w, X @ X.T) + MEANS @ w), [cp.sum(w) == 1]))


def test_the_answer_is_checked_against_the_matrix_itself(monkeypatch):
    monkeypatch.setattr(reader, "factor", lambda matrix: (quadratic.factor(matrix)[0][:, :100], 0.0))
    assert list(bl.solve(problem_of(kernel)[0])["solver"]) == ["CLARABEL"]


@pytest.mark.parametrize("name", ["a separate ridge", "a ridge inside"])
def test_the_derivative_matches_finite_differences_and_reuses_the_factor(name, monkeypatch):
    cost, step = X[:, 0] * X[:, 1], 1e-8
    (problem, w), (moved, moved_w) = problem_of(FORMS[name]), problem_of(FORMS[name], step * cost)
    for each in (problem, moved):
        bl.solve(each, solver_options={"tol": 1e-14})
    monkeypatch.setattr(quadratic, "dpstrf", None)
    found = differentiate(problem, [w], None)
    (weights,) = found.weights
    pulls = np.hstack([each.matrix * each.cost_slope[:, None] for each in weights.couplings])
    slope = pulls @ found.inverse_hessian @ (cost @ pulls) - weights.inverse_curvature * cost
    np.testing.assert_allclose((moved_w.value - w.value) / step, slope, atol=1e-3 * np.abs(slope).max())


def indicators(codes, count):
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)), (len(codes), count))


def clustered(rows, count):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc"))
    data["treat"] = (rng.random(rows) < 1 / (1 + np.exp(1 - data["a"] / 2))).astype(int)
    data["school"], data["street"] = rng.integers(count, size=(2, rows))
    return data.assign(district=data["school"] // 20)


@pytest.mark.parametrize("groupings", [["school"], ["school", "district"], ["school", "street"]])
def test_penalties_on_many_groups_get_clarabels_weights(groupings):
    data = clustered(1500, 600)  # some groups have treated rows alone

    def declared(arm):
        w, n = arm.w, arm.w.size
        objective = cp.mean(cp.square(w))
        for name in groupings:
            goal = indicators(data.loc[data["treat"] == 1, name], 600).mean(axis=0)
            objective += n * cp.sum_squares(indicators(arm.rows[name], 600).T @ w / n - goal)
        return cp.Problem(cp.Minimize(objective), [cp.mean(w) == 1, cp.abs(arm.imbalance) <= 0.01, w <= 4])

    ours, theirs = (bl.balance(data, "treat", list("abc"), declared, solver=name) for name in ("NEWTON", "CLARABEL"))
    np.testing.assert_allclose(ours.weights, theirs.weights, atol=1e-3)


def test_no_square_matrix_is_formed_for_20_000_groups():
    data = clustered(40_000, 20_000)
    Z, terms = indicators(data["school"], 20_000), data[list("abc")].to_numpy()
    w = cp.Variable(len(data))
    balance = w @ terms == 4000
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Z.T @ w) - cp.sum(cp.entr(w))), [balance, w >= 0])
    tracemalloc.start()
    try:
        bl.solve(problem, solver="NEWTON")
        with pytest.raises(Unrecognised):
            differentiate(problem, [w], None)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
    gradient = 2 * Z @ (Z.T @ w.value) + np.log(w.value) + 1 + terms @ balance.dual_value
    assert np.abs(gradient).max() < 1e-6
