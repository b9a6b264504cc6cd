"""The structured solver against Clarabel, on problems of every shape that it reads, and on near misses."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

import balancing as bl
import problems
from balancing.solving import Solver
from balancing.solving.structured.dual import solve_dual
from balancing.solving.structured.newton import Stopping
from balancing.solving.structured.reader import read
from tests.helpers import TOY, assert_same_weights

SEPARABLE = [
    lambda w, q: -cp.mean(cp.entr(w)),
    lambda w, q: cp.sum(cp.rel_entr(w, q)) / w.size,
    lambda w, q: cp.mean(cp.kl_div(w, q)),
    lambda w, q: -cp.sum(cp.entr(w / w.size)),
    lambda w, q: cp.sum_squares(w - q) / w.size,
    lambda w, q: cp.mean(cp.square(w - q) / q),
    lambda w, q: cp.norm(w) ** 2 / w.size + cp.mean(w**2),
    lambda w, q: -q @ cp.log(w) / w.size,
    lambda w, q: cp.mean(cp.rel_entr(q, w)),
    lambda w, q: cp.mean(cp.kl_div(q, 2 * w)),
]


def draw(seed):
    """A weighting problem: its variable, objective and constraints, and whether its duals are unique."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(30, 150), rng.integers(1, 6)
    X = rng.normal(size=(n, k)) if rng.random() < 0.7 else rng.exponential(size=(n, k)) - 1
    target, unique = rng.normal(size=k) * rng.choice([0.1, 0.3, 1.2]), True
    if rng.random() < 0.25:
        X, target, unique = np.column_stack([X, X.sum(axis=1)]), np.append(target, target.sum()), False
    w, q = cp.Variable(n, nonneg=bool(rng.random() < 0.85)), rng.uniform(0.3, 1.7, n)
    objective = SEPARABLE[rng.integers(len(SEPARABLE))](w, q)
    if rng.random() < 0.3:
        objective += rng.normal(size=n) @ w / n
    if rng.random() < 0.3:
        objective += rng.choice([0.5, 50]) * cp.sum_squares(rng.normal(size=(4, n)) @ w / n - rng.normal(size=4) / 5)
    means = [w @ X / n, X.T @ w / n, (X.T / n) @ w][rng.integers(3)]
    tolerance = rng.uniform(0.01, 0.2, len(target))
    constraints = [[cp.mean(w) == 1], [cp.sum(w) / n == 1], [1 == np.ones(n) @ w / n]][rng.integers(3)]  # noqa: SIM300
    constraints += [
        [means == target],
        [cp.abs(means - target) <= tolerance],
        [means - target <= tolerance, means >= target - tolerance],
    ][rng.integers(3)]
    extras = [
        w <= rng.uniform(1.5, 6),
        w >= rng.uniform(0.05, 0.4),
        -2 * w[:10] >= -rng.uniform(2, 3, 10),
        rng.normal(size=n) @ w / n <= rng.normal() / 10,
        cp.sum(w[10:20]) / n >= 0.1,
    ]
    return w, objective, constraints + [each for each in extras if rng.random() < 0.25], unique


def clarabel(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.SolverError:
            problem.solve("SCS", eps=1e-9)
    return problem.status


@pytest.mark.parametrize("seed", range(200))
def test_same_answer_as_clarabel(seed):
    w, objective, constraints, unique = draw(seed)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    if clarabel(problem).startswith("infeasible"):
        with pytest.raises(bl.InfeasibleError):
            Solver("NEWTON").solve("drawn", problem)
        return
    value, weights, duals = problem.value, w.value, [each.dual_value for each in constraints]
    Solver("NEWTON").solve("drawn", problem)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "NEWTON")
    assert problem.value == pytest.approx(value, rel=1e-6, abs=1e-7)
    np.testing.assert_allclose(w.value, weights, atol=2e-3, rtol=1e-3)
    for constraint, dual in zip(constraints, duals, strict=True):
        assert np.shape(constraint.dual_value) == np.shape(dual)
        if unique:
            np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-3, rtol=2e-3)


TILTS = [
    lambda w, q: -cp.mean(cp.entr(w - 0.3)),
    lambda w, q: -cp.mean(cp.entr(2 * w - q)),
    lambda w, q: cp.mean(cp.rel_entr(w - 0.3 * q, q)),
    lambda w, q: -cp.mean(cp.entr(w[:40] - 0.2)) - cp.mean(cp.entr(w[40:] - 0.4)),
]


@pytest.mark.parametrize("tilt", TILTS)
@pytest.mark.parametrize("cap", [1.6, np.inf])
def test_the_dual_method_takes_a_shifted_entropy(tilt, cap):
    rng = np.random.default_rng(0)
    w, X, q = cp.Variable(100, nonneg=True), rng.normal(size=(100, 3)), rng.uniform(0.3, 1.7, 100)
    constraints = [cp.mean(w) == 1, w @ X / 100 == 0.1]
    if cap < np.inf:
        constraints.append(w <= cap)
    problem = cp.Problem(cp.Minimize(tilt(w, q)), constraints)
    clarabel(problem)
    answer = solve_dual(read(problem), None, Stopping())
    assert answer.status == "optimal"
    np.testing.assert_allclose(answer.x, w.value, atol=1e-4)
    for dual, constraint in zip(answer.duals, constraints, strict=True):
        np.testing.assert_allclose(dual, constraint.dual_value, atol=1e-4)


def test_a_shift_that_leaves_no_weight_is_infeasible():
    w = cp.Variable(20, nonneg=True)
    with pytest.raises(bl.InfeasibleError):
        Solver("NEWTON").solve("tilt", cp.Problem(cp.Maximize(cp.sum(cp.entr(w - 1.2))), [cp.mean(w) == 1]))


@pytest.mark.parametrize("seed", range(300, 360))
def test_a_ball_gives_the_same_answer_as_clarabel(seed):
    w, objective, constraints, _ = draw(seed)
    rng = np.random.default_rng(seed)
    gap, radius = rng.normal(size=(6, w.size)) @ w / w.size - rng.normal(size=6) / 3, rng.uniform(0.1, 1)
    ball = [cp.norm(gap) <= radius, 3 * cp.sum_squares(gap) <= 3 * radius**2, cp.norm(gap) / radius <= 1][seed % 3]
    problem = cp.Problem(cp.Minimize(objective), [constraints[0], ball, *constraints[1:]])
    if clarabel(problem).startswith("infeasible"):
        with pytest.raises(bl.InfeasibleError):
            Solver("NEWTON").solve("ball", problem)
        return
    value, duals = problem.value, [ball.dual_value, constraints[0].dual_value]
    Solver("NEWTON").solve("ball", problem)
    assert problem.value == pytest.approx(value, rel=1e-6, abs=1e-6)
    np.testing.assert_allclose([ball.dual_value, constraints[0].dual_value], np.hstack(duals), atol=1e-3, rtol=2e-3)


NEAR_MISSES = {
    "extra atom": lambda w, f, c: (cp.Minimize(f + cp.max(w) / 10), c),
    "two kinds": lambda w, f, c: (cp.Minimize(f + cp.sum_squares(w) / w.size - cp.mean(cp.entr(w))), c),
    "lasso": lambda w, f, c: (cp.Minimize(f + cp.norm1(w - 1) / w.size), c),
    "cube": lambda w, f, c: (cp.Minimize(f + cp.mean(cp.power(w, 3))), c),
    "plain norm": lambda w, f, c: (cp.Minimize(f + cp.norm(w) / 10), c),
    "shifted log": lambda w, f, c: (cp.Minimize(-cp.mean(cp.entr(w + 1))), c),
    "part of the weights": lambda w, f, c: (cp.Minimize(f + cp.sum_squares(w[:5] - 2)), c),
    "repeated entries": lambda w, f, c: (cp.Minimize(f + cp.sum(w[[0, 0, 1]]) / 50), c),
    "reversed entries": lambda w, f, c: (cp.Minimize(f + cp.sum_squares(w - w[::-1]) / w.size), c),
    "variance": lambda w, f, c: (cp.Minimize(f + cp.var(w)), c),
    "second variable": lambda w, f, c: (cp.Minimize(f + (t := cp.Variable()) / 10), [*c, w <= t]),
    "maximisation": lambda w, f, c: (cp.Maximize(-2 * f), c),
    "maximised convex": lambda w, f, c: (cp.Maximize(f), c),
    "changed sign": lambda w, f, c: (cp.Minimize(-f), c),
    "concave term": lambda w, f, c: (cp.Minimize(f - cp.square(w[0]) / 1000), c),
    "ball": lambda w, f, c: (cp.Minimize(f), [*c, cp.sum_squares(w) <= 1.5 * w.size]),
    "two balls": lambda w, f, c: (cp.Minimize(f), [*c, cp.norm(w[:9] - 1) <= 1, cp.norm(w[9:20] - 1) <= 1]),
    "outside of a ball": lambda w, f, c: (cp.Minimize(f), [*c, -cp.norm(w) <= -1]),
    "outside of abs": lambda w, f, c: (cp.Minimize(f), [*c, cp.abs(w[0] - 1) >= 0.5]),
    "fixed entry": lambda w, f, c: (cp.Minimize(f), [*c, w[3] == 0.7]),
    "ordered": lambda w, f, c: (cp.Minimize(f), [*c, w[0] <= w[1] - 0.3]),
    "broadcast bound": lambda w, f, c: (cp.Minimize(f), [*c, w[4] <= np.array([0.5, 0.6])]),
    "broadcast term": lambda w, f, c: (cp.Minimize(f + cp.sum(cp.square(w[0]) + np.ones(3)) / 50), c),
}


@pytest.mark.parametrize("kind", NEAR_MISSES)
def test_near_misses_are_solved_rightly_or_passed_on(kind):
    checked = 0
    for seed in range(1000, 1006):
        w, objective, constraints, _ = draw(seed)
        problem = cp.Problem(*NEAR_MISSES[kind](w, objective, constraints))
        if not problem.is_dcp():
            with pytest.raises(bl.DataError, match="not convex"):
                Solver().solve("near", problem)
        elif clarabel(problem).startswith("infeasible"):
            with pytest.raises(bl.InfeasibleError):
                Solver().solve("near", problem)
            continue
        else:
            value, total = problem.value, constraints[0].dual_value
            Solver().solve("near", problem)
            assert problem.value == pytest.approx(value, rel=1e-5, abs=1e-6)
            assert constraints[0].dual_value == pytest.approx(total, rel=1e-2, abs=1e-3)
        checked += 1
    assert checked


@pytest.mark.parametrize(("attributes", "best"), [({"bounds": [0.5, 1.2]}, 1.2), ({"nonpos": True}, 0)])
def test_a_variables_own_bounds_hold(attributes, best):
    w = cp.Variable(5, **attributes)
    Solver("NEWTON").solve("other", cp.Problem(cp.Minimize(cp.sum_squares(w - 2)), [cp.sum(w) <= 7]))
    np.testing.assert_array_equal(w.value, best)


def test_integers_are_passed_on():
    w = cp.Variable(5, integer=True)
    with pytest.raises(bl.DataError, match="does not recognise"):
        Solver("NEWTON").solve("other", cp.Problem(cp.Minimize(cp.sum_squares(w - 2)), [cp.sum(w) <= 7]))


@pytest.mark.parametrize(
    "objective",
    [
        lambda w: cp.Maximize(cp.sum(cp.entr(w))),
        lambda w: cp.Minimize(cp.sum(cp.rel_entr(w, 1))),
        lambda w: cp.Minimize(cp.sum(cp.kl_div(w, np.ones(w.size)))),
        lambda w: cp.Minimize(cp.sum_squares(w)),
    ],
)
@pytest.mark.parametrize(
    "balance",
    [
        lambda arm: [arm.X.T @ arm.w == arm.w.size * arm.target],
        lambda arm: [cp.abs(arm.w @ arm.X / arm.w.size - arm.target) <= 0.01],
        lambda arm: [arm.w @ arm.X / arm.w.size <= arm.target + 0.01, arm.w @ arm.X / arm.w.size >= arm.target - 0.01],
        lambda arm: [arm.w @ arm.X[:, j] / arm.w.size == arm.target[j] for j in range(len(arm.columns))],
    ],
)
def test_usual_spellings_reach_newton(data, objective, balance):
    def own(arm):
        return cp.Problem(objective(arm.w), [cp.sum(arm.w) == arm.w.size, *balance(arm)])

    fit = bl.balance(data, "treat", TOY, own)
    assert fit.solves["solver"].tolist() == ["NEWTON"]
    assert_same_weights(fit, fit.refit(solver="CLARABEL"), atol=1e-3)


@pytest.mark.parametrize("seed", range(24))
def test_regressions_agree_with_clarabel(seed):
    rng = np.random.default_rng(seed)
    n, k = 80, [4, 120][seed // 4 % 2 if seed % 4 == 0 else 0]
    X = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1))])
    t, s, penalty = 1.0 * (rng.random(n) < expit(X[:, 1])), rng.uniform(0.5, 2, n), rng.choice([0.005, 0.05])
    problem = [
        lambda: problems.elastic_net(cp.Variable(k), X, X[:, 1] + rng.normal(size=n), s, 0.01, penalty),
        lambda: problems.logistic_regression(cp.Variable(k), X, t, s, penalty),
        lambda: problems.cbps_ate(cp.Variable(k), X[t == 1], X[t == 0], s[t == 1] / n, s[t == 0] / n),
        lambda: problems.multinomial_regression(cp.Variable((k, 3)), X, np.eye(3)[rng.integers(3, size=n)], s, penalty),
    ][seed % 4]()
    clarabel(problem)
    value = problem.value
    Solver("NEWTON").solve("regression", problem)
    assert problem.value == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable(), bl.CBPS()])
@pytest.mark.parametrize("case", ["spread", "few rows", "sorted with a rare flag"])
def test_many_rows(method, case):
    """Large arms start from a sample of rows, which may miss those that matter."""
    import pandas as pd

    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(150_000, 8)))
    frame["treat"] = (np.arange(len(frame)) >= 149_000) * 1
    frame.loc[frame.treat == 1, 0] += 3 if case == "few rows" else 0.3
    if case == "sorted with a rare flag":
        frame[1] = np.isin(np.arange(len(frame)), [*range(70, 100), *range(149_000, 149_100)])
        frame = frame.sort_values(2, ignore_index=True)
    fit = bl.balance(frame, "treat", list(range(8)), method)
    assert fit.solves["solver"].tolist() == ["NEWTON"]
    X, w, controls = frame[list(range(8))].to_numpy(float), fit.weights.to_numpy(), frame.treat.to_numpy() == 0
    np.testing.assert_allclose(w[controls] @ X[controls] / controls.sum(), X[~controls].mean(axis=0), atol=1e-7)
    positive = controls & (w > 0)
    link = w[positive] if isinstance(method, bl.Stable) else np.log(w[positive])
    design = np.column_stack([np.ones(positive.sum()), X[positive]])
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, link, rcond=None)[0], link, atol=1e-6)
