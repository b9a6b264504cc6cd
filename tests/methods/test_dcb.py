import cvxpy as cp
import numpy as np
import pytest

import balancing as bl
from balancing.modelling.lasso import screen
from tests.helpers import fit_with, point, quietly


def simulate(method=None, estimand="ATT", **design):
    data = bl.datasets.dcb_simulation(**{"n": 600, "p": 12, **design})
    return data, fit_with(method or bl.DCB(), data, data.attrs["covariates"], estimand=estimand)


@pytest.mark.parametrize("loss", ["2019", "2017"])
def test_neither_block_can_be_improved(loss):
    """J is written out here from the paper, and each block is handed to Clarabel."""
    method = bl.DCB(screen=False, loss=loss, weight_penalty=10, l1=0.1, l2=0.01)
    data, fit = simulate(method)
    X, controls = data[data.attrs["covariates"]], (data.treat == 0).to_numpy()
    Z = ((X - X[~controls].mean()) / X.std()).to_numpy()[controls]
    unit = screen(Z, data.y.to_numpy()[controls], np.ones(len(Z))).noise
    y, c = data.y.to_numpy()[controls] / unit, 1 / (~controls).sum() if loss == "2019" else 1

    def J(p, beta, intercept):
        misfit = (c + p) @ cp.square(y - Z @ beta - intercept)
        return (
            cp.square(p @ Z @ beta)
            + misfit
            + 10 * cp.sum_squares(p)
            + 0.01 * cp.sum_squares(beta)
            + 0.1 * cp.norm1(beta)
        )

    p, beta = fit.weights.to_numpy()[controls] / len(Z), fit.model.confounder_weights.to_numpy() / unit
    intercept = np.average(y - Z @ beta, weights=c + p)
    history = fit.model.history
    assert np.diff(history).max() <= 0
    assert J(p, beta, intercept).value == pytest.approx(history[-1], rel=1e-9)
    free = cp.Variable(len(p), nonneg=True)
    for best in (
        cp.Problem(cp.Minimize(J(p, cp.Variable(len(beta)), cp.Variable()))),
        cp.Problem(cp.Minimize(J(free, beta, intercept)), [cp.sum(free) == 1]),
    ):
        assert best.solve("CLARABEL") == pytest.approx(history[-1], rel=1e-6)

    # Equation 23.
    adjusted = data.y - ((X - X.mean()) / X.std()) @ fit.model.confounder_weights
    assert point(fit) == pytest.approx(adjusted[~controls].mean() - p @ adjusted[controls])


def test_confounder_weights_pick_the_true_terms():
    data, fit = simulate(bl.DCB(degree=2), n=2000, outcome="nonlinear")
    weights = fit.model.confounder_weights
    true = {f"x{k}" for k in range(2, 13, 2)} | {"x1^2", "x1*x2", "x11^2", "x11*x12"}
    assert set(weights.abs().nlargest(len(true)).index) == true
    assert point(fit) == pytest.approx(data.attrs["ATT"], abs=0.5)


def test_the_ate_has_an_outcome_model_for_each_arm():
    data, fit = simulate(estimand="ATE")
    difference = fit.model.confounder_weights[1] - fit.model.confounder_weights[0]
    assert difference["x12"] == pytest.approx(1, abs=0.5)
    assert point(fit) == pytest.approx(data.attrs["ATE"], abs=0.8)


@pytest.mark.parametrize("method", [bl.DCB(l1=1e4), bl.DCB(fit_penalty=1e-7)], ids=repr)
def test_a_collapse_warns(method):
    with pytest.warns(bl.BalanceWarning, match="collapsed to 0"):
        simulate(method)


def test_an_outcome_that_nothing_predicts_warns(data):
    with pytest.warns(bl.BalanceWarning, match="No term predicts"):
        fit_with(bl.DCB(), data.assign(y=np.resize([-1.0, 0, 1], len(data))))


def test_a_skewed_outcome_warns_of_its_bias():
    data = bl.datasets.dcb_simulation(4000, 4)
    data["y"] = data.x2 + np.random.default_rng(0).exponential(size=len(data))
    with pytest.warns(bl.BalanceWarning, match="skewed.*weight_penalty"):
        assert point(fit_with(bl.DCB(), data, data.attrs["covariates"])) > 0.1
    assert abs(point(fit_with(bl.DCB(weight_penalty=1e6), data, data.attrs["covariates"]))) < 0.1


@pytest.mark.parametrize("screened", [True, False])
def test_more_terms_than_rows(screened):
    with quietly():
        data, fit = simulate(bl.DCB(degree=2, screen=screened), n=160, p=14, confounding_rate=0.3)
    assert len(fit.model.confounder_weights) == 119 > (data.treat == 0).sum()
    assert np.diff(fit.model.history).max() <= 1e-12
    if screened:
        assert point(fit) == pytest.approx(data.attrs["ATT"], abs=2)
    else:
        with pytest.warns(bl.BalanceWarning, match="standard error are too small|borrows the arm's variance"):
            assert np.isfinite(fit.effect("y").estimate)


def test_another_outcome_does_not_get_this_outcomes_model(data):
    fit = fit_with(bl.DCB(), data.assign(z=-data.y))
    with pytest.warns(bl.BalanceWarning, match="another outcome"):
        assert point(fit, "z") == pytest.approx(-2, abs=0.5)


def test_arb_adds_weighted_residuals_to_the_prediction():
    data, fit = simulate(bl.ARB())
    residuals, controls = data.y - data[data.attrs["covariates"]] @ fit.model.coefficients, data.treat == 0
    expected = residuals[~controls].mean() - np.average(residuals[controls], weights=fit.weights[controls])
    assert point(fit) == pytest.approx(expected)
    assert point(fit) == pytest.approx(data.attrs["ATT"], abs=0.8)
