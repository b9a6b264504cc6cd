"""Each declaration against a closed form or its optimality conditions, on a general solver."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit, softmax

import problems

N, K = 60, 3
rng = np.random.default_rng(0)
X, TARGET = rng.normal(size=(N, K)), np.array([0.2, -0.1, 0.1])
DESIGN = np.column_stack([np.ones(N), X])
BASE = rng.uniform(0.5, 2, N)
BASE /= BASE.mean()
T = (rng.random(N) < expit(X[:, 0])).astype(float)
Y = X @ [1, 0, -2] + rng.normal(size=N)


def solved(declare, *arguments, shape=N, nonneg=True, **options):
    variable = cp.Variable(shape, nonneg=nonneg)
    declare(variable, *arguments, **options).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return variable.value


def assert_linear(values, design):
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, values, rcond=None)[0], values, atol=2e-4)


@pytest.mark.parametrize(
    ("declare", "options", "link"),
    [
        (problems.entropy_balancing, {}, np.log),
        (problems.stable_weights, {}, np.positive),
        (problems.calibration, {"distance": "entropy"}, np.log),
        (problems.calibration, {"distance": "empirical_likelihood"}, np.reciprocal),
        (problems.calibration, {"distance": "linear"}, np.positive),
    ],
)
def test_weights_balance_and_have_their_link(declare, options, link):
    w = solved(declare, X, TARGET, base=BASE, **options)
    np.testing.assert_allclose(w @ DESIGN / N, [1, *TARGET], atol=1e-7)
    positive = w > 1e-6
    assert_linear(link(w / BASE)[positive], DESIGN[positive])


def test_direct_balancing_is_a_ridge_regression():
    p = solved(problems.direct_balancing, X, TARGET, ridge=30) / N
    centred = X - X.mean(axis=0)
    expected = 1 / N + centred @ np.linalg.solve(centred.T @ centred + 30 * np.eye(K), TARGET - X.mean(axis=0))
    np.testing.assert_allclose(p, expected, atol=1e-7)


def test_residual_balancing_is_direct_balancing_in_the_largest_gap():
    direct = solved(problems.direct_balancing, X, TARGET, ridge=9, norm="inf")
    np.testing.assert_allclose(solved(problems.residual_balancing, X, TARGET, zeta=0.1), direct, atol=1e-4)


def test_logistic_and_multinomial_scores_vanish():
    beta = solved(problems.logistic_regression, DESIGN, T, BASE, shape=K + 1, nonneg=False)
    np.testing.assert_allclose((BASE * (T - expit(DESIGN @ beta))) @ DESIGN / N, 0, atol=1e-5)
    arms = np.eye(3)[np.arange(N) % 3]
    B = solved(problems.multinomial_regression, DESIGN, arms, BASE, shape=(K + 1, 3), nonneg=False)
    np.testing.assert_allclose((DESIGN.T * BASE) @ (arms - softmax(DESIGN @ B, axis=1)) / N, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("declare", "omega"),
    [(problems.cbps_att, lambda pi: 1 / (1 - pi)), (problems.cbps_ate, lambda pi: 1 / (pi * (1 - pi)))],
)
def test_cbps_losses_have_the_balancing_scores(declare, omega):
    s = BASE / N
    beta = solved(declare, DESIGN[T == 1], DESIGN[T == 0], s[T == 1], s[T == 0], shape=K + 1, nonneg=False)
    pi = expit(DESIGN @ beta)
    np.testing.assert_allclose((s * (T - pi) * omega(pi)) @ DESIGN, 0, atol=1e-4)


def test_elastic_net_agrees_with_scikit_learn():
    from sklearn.linear_model import ElasticNet

    model = ElasticNet(alpha=0.2, l1_ratio=0.9, tol=1e-12).fit(X, Y, sample_weight=BASE)
    beta = solved(problems.elastic_net, DESIGN, Y, BASE, l2=0.02, l1=0.36, shape=K + 1, nonneg=False)
    np.testing.assert_allclose(beta, [model.intercept_, *model.coef_], atol=1e-5)


def test_every_problem_is_dpp_and_opens_with_its_formula():
    w, beta, P = cp.Variable(N, nonneg=True), cp.Variable(K + 1), cp.Parameter
    target, penalty, rows = P(K), P(nonneg=True), P(N, nonneg=True)
    arguments = {
        problems.entropy_balancing: (w, X, target, penalty),
        problems.inverse_probability_tilting: (w, X, target, 0.3, penalty),
        problems.stable_weights: (w, X, target, P(K, nonneg=True)),
        problems.calibration: (w, X, target),
        problems.sensitivity_bound: (w, BASE, X, Y, penalty),
        problems.direct_balancing: (w, X, target, penalty),
        problems.residual_balancing: (w, X, target),
        problems.synthetic_control: (w, X, target, penalty),
        problems.synthetic_did: (w, X, target, penalty),
        problems.kernel_balancing: (w, X, target, penalty, X, target),
        problems.three_way_kernel_balancing: (
            [w[:5], w[5:]],
            [X[:5], X[5:]],
            target,
            2,
            penalty,
            [X[:5], X[5:]],
            target,
        ),
        problems.two_way_kernel_balancing: (w, X, T == 1, penalty, X),
        problems.energy_balancing: ([w[:5], w[5:]], [X[:5], X[5:]], target, penalty, [X[:5], X[5:]], target),
        problems.dcb_confounders: (beta, P(K + 1), P((2, K + 1)), P(2), penalty, penalty),
        problems.dcb_balance: (w, P(N), penalty),
        problems.dcb_weights: (w, P(N), P(N), penalty),
        problems.logistic_regression: (beta, DESIGN, T, rows, penalty),
        problems.multinomial_regression: (cp.Variable((K + 1, 2)), DESIGN, np.eye(2)[T.astype(int)], rows, penalty),
        problems.elastic_net: (beta, DESIGN, Y, BASE, penalty, penalty),
        problems.cbps_att: (beta, DESIGN, DESIGN, rows, rows),
        problems.cbps_ate: (beta, DESIGN, DESIGN, rows, rows),
        problems.d2vd_adjustment: (beta, DESIGN, P(N), P(N), P(K, nonneg=True), penalty, BASE),
        problems.d2vd_effect: (beta, DESIGN, P(N), penalty, BASE),
    }
    pieces = {"simplex", "imbalance", "moment_balance", "dispersion"}
    assert {declare.__name__ for declare in arguments} == set(problems.__all__) - pieces
    for declare, given in arguments.items():
        problem = declare(*given)
        assert problem.is_dpp(), declare.__name__
        assert all(constraint.label for constraint in problem.constraints)
        assert declare.__doc__.startswith(("minimise", "maximise"))
