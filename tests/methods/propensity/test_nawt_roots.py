"""NAWT's roots, against Newton's method written out here, and the choice of an α that has one."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import balancing as bl
from balancing.methods.propensity.nawt_root import Equation
from balancing.modelling import Logit, Task
from balancing.modelling.toolkit.propensity.logit import fit_logit
from balancing.solving import Solver
from tests.helpers import LALONDE, NHEFS, TOY, assert_same_weights, quietly, toy


def equation(beta, X, t, alpha):
    """The mean of (t − π) π^α x, and its Jacobian."""
    pi = expit(X @ beta)
    slopes = pi**alpha * (1 - pi) * (alpha * (t - pi) - pi)
    return ((t - pi) * pi**alpha) @ X / len(t), (X.T * slopes) @ X / len(t)


def newton(start, X, t, alpha, reach):
    """The root within `reach` of the start, or None."""
    beta = start
    for _ in range(20):
        value, jacobian = equation(beta, X, t, alpha)
        step = np.linalg.solve(jacobian, -value)
        beta = beta + step
        if np.abs(beta - start).max() > reach:
            return None
        if np.abs(step).max() < 1e-9:
            return beta
    return None


def follow(X, t, goal):
    """The plain fit's root, followed as α grows: the last α that has it, and the root there."""
    alpha, step, beta = 0.0, 0.25, newton(np.zeros(X.shape[1]), X, t, 0, np.inf)
    while alpha < goal and step > 1e-6:
        further = min(alpha + step, goal)
        found = newton(beta, X, t, further, 0.15)
        if found is None:
            step /= 2
        else:
            alpha, beta = further, found
    return alpha, beta


def design_of(covariates):
    terms = pd.get_dummies(covariates, drop_first=True).astype(float)
    return np.column_stack([np.ones(len(terms)), (terms - terms.mean()) / terms.std()])


def test_a_resample_fails_only_where_its_root_ends_before_alpha(nhefs):
    design = design_of(nhefs[NHEFS])
    rng, reached = np.random.default_rng(0), []
    for _ in range(20):
        rows = rng.integers(len(nhefs), size=len(nhefs))
        X, t = design[rows], nhefs.qsmk.to_numpy(dtype=float)[rows]
        last, beta = follow(X, t, 2)
        reached.append(last == 2)
        if last < 2:
            # A root can only end where its Jacobian is singular, so this is no failure of the search.
            curvatures = np.abs(np.linalg.eigvalsh(equation(beta, X, t, last)[1]))
            assert curvatures.min() < 1e-3 * curvatures.max()
            continue
        with quietly():
            fit = bl.balance(nhefs.iloc[rows], "qsmk", NHEFS, bl.NAWT())
        assert fit.model.propensity.to_numpy() == pytest.approx(expit(X @ beta), abs=1e-5)
    assert any(reached)
    assert not all(reached)


@pytest.mark.parametrize("omega", [((2, 0),), ((0, 1.5),), ((2, 0), (0, 2))], ids=["controls", "treated", "combined"])
@pytest.mark.parametrize("seed", range(3))
def test_newtons_method_and_the_climb_reach_the_same_root(omega, seed):
    data = toy(1500, seed)
    study = bl.balance(data, "treat", TOY, bl.IPW(), sample_weights=1 + data.index % 3).internals.study
    plain = fit_logit(Task(study, Solver()))
    equation = Equation(plain, omega)
    root = equation.by_newton(plain)
    assert np.abs(root.eta - plain.eta).max() > 0.01
    np.testing.assert_allclose(equation.by_climbing().eta, root.eta, atol=1e-6)


def peak(X, t):
    """The propensities where BFGS comes to rest on the pseudo-likelihood at α = 2, from the plain fit."""

    def loss(beta):
        pi = expit(X @ beta)
        return -np.mean(pi**2 / 2 + (1 - t) * (pi - np.logaddexp(0, X @ beta))), -equation(beta, X, t, 2)[0]

    start = newton(np.zeros(X.shape[1]), X, t, 0, np.inf)
    return expit(X @ minimize(loss, start, jac=True, options={"gtol": 1e-11}).x)


def test_a_peak_that_full_steps_overshoot():
    """Twelve rows alone set two coefficients, and the peak lies far from the plain fit along those."""
    rng, is_rare = np.random.default_rng(24), np.arange(600) < 12
    data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
    data = data.assign(c=rng.lognormal(size=600) * is_rare * rng.choice([-1, 1], 600), rare=is_rare)
    t = rng.binomial(1, expit(0.6 * data.a - 0.7))
    fit = bl.balance(data.assign(t=t), "t", list(data), bl.NAWT())
    assert fit.model.alpha == 2
    np.testing.assert_allclose(fit.model.propensity, peak(design_of(data), t), atol=1e-5)


def test_a_level_of_controls_is_left_out_however_far_the_plain_fit_took_it():
    data = toy(600).assign(only=lambda data: (data.treat == 0) & (data.index < 20))
    with quietly():
        study = bl.balance(data, "treat", ["a", "only"], bl.IPW()).internals.study
    plain, only = fit_logit(Task(study, Solver())), data.only.to_numpy()[study.positions]
    early = Logit(study, np.linalg.lstsq(study.design, plain.eta - only * (plain.eta[only].max() + 14))[0])
    expected = peak(study.design[~only, :2], study.is_treated[~only])
    np.testing.assert_allclose(expit(Equation(early, ((2, 0),)).root().eta[~only]), expected, atol=1e-5)


def test_the_declared_problem_holds_the_root(data):
    fit = bl.balance(data, "treat", ["a", "b"], bl.NAWT(), solver="CLARABEL")
    problem, pi = fit.problems["navigated"], np.sort(fit.model.propensity)
    np.testing.assert_allclose(np.sort(problem.parameters()[0].value), pi**2 / np.mean(pi**2), atol=1e-9)
    np.testing.assert_allclose(np.sort(expit(fit.internals.study.design @ problem.variables()[0].value)), pi, atol=1e-6)


def test_a_hundred_thousand_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100_000, 20)))
    t = rng.binomial(1, expit(0.25 * data.iloc[:, :10].sum(axis=1) - 1))
    fit = bl.balance(data.assign(t=t), "t", list(range(20)), bl.NAWT())
    X = design_of(data)
    root = newton(newton(np.zeros(21), X, t, 0, np.inf), X, t, 2, np.inf)
    assert fit.model.alpha == 2
    np.testing.assert_allclose(fit.model.propensity, expit(X @ root), atol=1e-8)


def test_a_root_at_which_a_level_has_almost_no_score_weight():
    """ω is under 1e-7 of its mean where the treated are rare, and the root is finite all the same."""
    rng = np.random.default_rng(0)
    level = np.arange(40_000) < 30_000
    data = pd.DataFrame({"x": rng.normal(size=40_000) * ~level, "level": level})
    t = rng.binomial(1, expit(0.1 * data.x)) * ~level
    t[0] = 1
    # x is constant within the level, so its own equation makes π its share of treated rows, at any α.
    pi = np.full(40_000, 1 / 30_000)
    X = design_of(data.loc[~level, ["x"]])
    last, root = follow(X, t[~level], 2)
    pi[~level] = expit(X @ root)
    assert last == 2
    assert pi[0] ** 2 < 1e-7 * np.mean(pi**2)
    fit = bl.balance(data.assign(t=t), "t", ["x", "level"], bl.NAWT(2))
    np.testing.assert_allclose(fit.model.propensity, pi, rtol=1e-5)


def test_auto_takes_the_largest_alpha_that_has_a_root(lalonde):
    X, t = design_of(lalonde[LALONDE]), lalonde.treat.to_numpy()
    assert 0.5 < follow(X, t, 2)[0] < 1
    with pytest.warns(bl.BalanceWarning, match="no finite solution at alpha=2.*used alpha=0.5"):
        fit = bl.balance(lalonde, "treat", LALONDE, bl.NAWT())
    assert fit.model.alpha == 0.5
    assert "used alpha=0.5" in repr(fit)
    np.testing.assert_allclose(fit.model.propensity, expit(X @ follow(X, t, 0.5)[1]), atol=1e-8)
    assert_same_weights(fit, fit.refit(method=bl.NAWT(0.5)))


@pytest.mark.parametrize("source", ["lalonde", "nsw", "nhefs"])
@pytest.mark.parametrize("rich", [False, True], ids=["columns", "squares and products"])
def test_the_default_answers_wherever_ipw_does(source, rich, request):
    data = request.getfixturevalue(source)
    treatment, columns = ("qsmk", NHEFS) if source == "nhefs" else ("treat", LALONDE)
    extra = "I(wt71**2) + smokeyrs:smokeintensity" if source == "nhefs" else "I(re74 == 0) + re74:re75 + I(educ**2)"
    formula = " + ".join(columns + ["I(age**2) + I(age**3)", extra] * rich)
    with quietly():
        fit = bl.balance(data, treatment, formula, bl.NAWT())
    pi, t, X = (
        fit.model.propensity.to_numpy()[fit.internals.study.positions],
        data[treatment].to_numpy(),
        fit.internals.study.design,
    )
    scores = (t[fit.internals.study.positions] - pi) * pi**fit.model.alpha
    assert np.abs(scores @ X).max() < 1e-6 * np.abs(scores).sum()
