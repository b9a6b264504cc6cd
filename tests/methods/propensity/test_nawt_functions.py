import math
import pickle

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import balancing as bl
from tests.helpers import NHEFS, TOY, assert_same_weights, point, toy

NUMBERS = ["a", "b", "flag"]


@pytest.mark.parametrize("scale", [1, 1e-12])
@pytest.mark.parametrize(
    ("estimand", "options"),
    [
        ("ATT", {}),
        ("ATC", {}),
        ("AO", {}),
        ("ATE", {}),
        ("ATE", {"ate": "combined"}),
        ("ATT", {"overidentified": True}),
    ],
)
def test_a_power_as_a_function_is_alpha(data, estimand, options, scale):
    fits = [
        bl.balance(data, "treat", TOY, method, estimand=estimand, sample_weights="b")
        for method in (bl.NAWT(1.5, **options), bl.NAWT(omega=lambda pi: scale * pi**1.5, **options))
    ]
    assert_same_weights(*fits)
    if "overidentified" not in options:
        first, second = (fit.mean("y", 1 if estimand in ("AO", "ATC") else 0).se for fit in fits)
        assert first == pytest.approx(second, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "estimand", "same"),
    [
        (bl.NAWT(omega=lambda pi: 1), "ATE", bl.IPW()),
        (bl.NAWT(omega=lambda pi: 1 / (1 - pi)), "ATT", bl.Entropy()),
        (bl.NAWT(omega=lambda pi: 1 / (1 - pi), ate="combined"), "ATE", bl.CBPS()),
    ],
)
def test_the_papers_special_cases(nhefs, method, estimand, same):
    fits = [bl.balance(nhefs, "qsmk", NHEFS, each, estimand=estimand) for each in (method, same)]
    assert_same_weights(*fits)
    first, second = (fit.effect("wt82_71", se="linearized").se for fit in fits)
    assert first == pytest.approx(second, rel=1e-5)


def test_any_omega_solves_its_equation_and_has_the_error_of_finite_differences():
    data = toy(80)
    fit = bl.balance(data, "treat", ["a"], bl.NAWT(omega=lambda pi: np.exp(np.sin(3 * pi))))
    pi = fit.model.propensity
    assert (data.treat - pi) * np.exp(np.sin(3 * pi)) @ np.column_stack([np.ones(80), data.a]) == pytest.approx(
        0, abs=1e-7
    )
    slopes = [(point(fit.refit(sample_weights=1 + 1e-4 * row)) - point(fit)) / 1e-4 for row in np.eye(80)]
    assert fit.effect("y", se="linearized").se == pytest.approx(np.linalg.norm(slopes), rel=0.01)
    assert pickle.loads(pickle.dumps(fit)).effect("y") == fit.effect("y")


@pytest.mark.parametrize("form", [True, "continuous"])
def test_own_balance_functions_minimise_the_gmm_criterion(data, form):
    X, t = np.column_stack([np.ones(len(data)), data[NUMBERS] / [1, 50, 1]]), data.treat.to_numpy()
    own = np.column_stack([np.ones(len(data)), data.a**2, data.b == 50, data.b > 70])
    start = bl.balance(data, "treat", NUMBERS, bl.NAWT())

    def stacked(pi):
        return np.hstack([pi[:, None] ** 2 * X, own / (1 - pi[:, None])])

    def criterion(beta):
        pi = expit(X @ beta)
        at = pi if form == "continuous" else start.model.propensity.to_numpy()
        moments = (t - pi) @ stacked(pi)
        return moments @ np.linalg.solve(stacked(at).T @ (stacked(at) * (at * (1 - at))[:, None]), moments)

    options = {"xtol": 1e-9, "ftol": 1e-13}
    best = minimize(criterion, start.model.coefficients * [1, 1, 50, 1], method="Powell", options=options)
    fit = start.refit(overidentified=form, balance=lambda X: np.column_stack([1e6 * X.a**2, X.b == 50, X.b > 70]))
    np.testing.assert_allclose(fit.model.propensity, expit(X @ best.x), atol=1e-4)
    assert fit.effect("y", draws=5).se_method == "bootstrap"


def test_balancing_the_terms_themselves_is_the_default(data):
    method = bl.NAWT(overidentified=True)
    fit = bl.reweight(data[:250], data[250:], TOY, method)
    assert_same_weights(fit, fit.refit(balance=lambda X: X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"omega": 2}, "must be a function"),
        ({"omega": np.square, "alpha": 2}, "place of alpha"),
        ({"omega": lambda pi: math.sqrt(pi)}, "NumPy array"),
        ({"omega": lambda pi: pi - 0.5}, "not negative"),
        ({"omega": lambda pi: np.log(-pi)}, "finite"),
        ({"omega": lambda pi: 0 * pi}, "0 for every"),
        ({"omega": lambda pi: pi[:3]}, "shape"),
        ({"balance": np.square}, "belongs to overidentified"),
        ({"balance": "a + b", "overidentified": True}, "must be a function"),
        ({"balance": lambda X: X["c"], "overidentified": True}, "'a', 'b'.*KeyError"),
        ({"balance": lambda X: X.mean(), "overidentified": True}, "400 rows"),
        ({"balance": lambda X: np.log(X["a"]), "overidentified": True}, "missing or infinite"),
        ({"balance": lambda X: 0 * X, "overidentified": True}, "varies"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(bl.DataError, match=message):
        bl.balance(data, "treat", NUMBERS, bl.NAWT(**options))


def test_an_omega_with_no_root(lalonde):
    with pytest.raises(bl.SolveError, match="no finite solution for this omega"):
        bl.balance(lalonde[:2000], "treat", ["age", "educ", "black", "re74", "re75"], bl.NAWT(omega=lambda pi: pi**8))
