import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import balancing as bl
from balancing.modelling.toolkit import lasso
from balancing.modelling.toolkit.lasso import screen
from examples.benchmarks.timing import peak_bytes
from tests.helpers import fit_with, point, quietly, unadjusted


def simulate(method=None, estimand="ATT", **design):
    data = bl.datasets.dcb_simulation(**{"n": 600, "p": 12, **design})
    return data, fit_with(method or bl.DCB(), data, data.attrs["covariates"], estimand=estimand)


@pytest.mark.parametrize("misfit", [False, True])
@pytest.mark.parametrize("loss", ["2019", "2017"])
def test_neither_block_can_be_improved(loss, misfit):
    """J is written out here, from the paper or from the manual, and each block is handed to Clarabel."""
    method = bl.DCB(screen=False, loss=loss, weight_penalty=10, l1=0.1, l2=0.01, misfit=misfit)
    data, fit = simulate(method)
    X, controls = data[data.attrs["covariates"]], (data.treat == 0).to_numpy()
    Z = ((X - X[~controls].mean()) / X.std()).to_numpy()[controls]
    unit = screen(Z, data.y.to_numpy()[controls], np.ones(len(Z))).noise
    y, c = data.y.to_numpy()[controls] / unit, 1 / (~controls).sum() if loss == "2019" else 1

    q = np.full(len(Z), 1 / len(Z))

    def balance(p, beta):
        return cp.square(p @ Z @ beta) + (10 if misfit else 0.1) * cp.sum_squares(p)

    def J(p, beta, intercept):
        errors = (c + (p if misfit else q)) @ cp.square(y - Z @ beta - intercept)
        return (
            balance(p, beta) / (1 if misfit else len(Z)) + errors + 0.01 * cp.sum_squares(beta) + 0.1 * cp.norm1(beta)
        )

    p, beta = fit.weights.to_numpy()[controls] / len(Z), fit.model.confounder_weights.to_numpy() / unit
    intercept = np.average(y - Z @ beta, weights=c + (p if misfit else q))
    history = fit.model.history
    assert np.diff(history).max() <= 1e-13
    assert J(p, beta, intercept).value == pytest.approx(history[-1], rel=1e-9)
    free = cp.Variable(len(p), nonneg=True)
    for best in (
        cp.Problem(cp.Minimize(J(p, cp.Variable(len(beta)), cp.Variable()))),
        cp.Problem(cp.Minimize(J(free, beta, intercept)), [cp.sum(free) == 1]),
    ):
        assert best.solve("CLARABEL") == pytest.approx(history[-1], rel=1e-6)
    if not misfit:  # the weights' part of J is too small for the check above to see
        cp.Problem(cp.Minimize(len(p) * balance(free, beta)), [cp.sum(free) == 1]).solve("CLARABEL")
        np.testing.assert_allclose(p, free.value, atol=1e-5)

    # Equation 23.
    adjusted = data.y - ((X - X.mean()) / X.std()) @ fit.model.confounder_weights
    assert unadjusted(fit) == pytest.approx(adjusted[~controls].mean() - p @ adjusted[controls])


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
        fit_with(bl.DCB(misfit=True), data.assign(y=np.resize([-1.0, 0, 1], len(data))))


def test_a_skewed_outcome_biases_only_the_printed_objective():
    data = bl.datasets.dcb_simulation(4000, 4)
    data["y"] = data.x2 + np.random.default_rng(0).exponential(size=len(data))
    with pytest.warns(bl.BalanceWarning, match="skewed.*weight_penalty"):
        assert point(fit_with(bl.DCB(misfit=True), data, data.attrs["covariates"])) > 0.1
    for method in (bl.DCB(), bl.DCB(misfit=True, weight_penalty=1e6)):
        assert abs(point(fit_with(method, data, data.attrs["covariates"]))) < 0.1


def least_squares_effect(data, terms, estimand="ATT", s=None):
    """Each reweighted arm's regression, predicted for the target."""
    t, s = data.treat == 1, np.ones(len(data)) if s is None else s
    X, target = sm.add_constant(data[terms]), {"ATT": t, "ATC": ~t, "ATE": t | ~t}[estimand]
    treated, control = (sm.WLS(data.y[arm], X[arm], s[arm]).fit().predict(X[target]) for arm in (t, ~t))
    return np.average(treated - control, weights=s[target])


def weak_confounders(strong, seed=0):
    """Twenty confounders, each too weak in the outcome for a screen of it. x20 is strong, and x21 idle."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(4000, 22))).add_prefix("x")
    total = data.iloc[:, :20].sum(axis=1)
    data["treat"] = (rng.random(len(data)) < expit(0.4 * total)).astype(int)
    return data.assign(y=0.04 * total + strong * data.x20 + rng.normal(size=len(data))), list(data.columns[:22])


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
@pytest.mark.parametrize("strong", [0.12, 5])
def test_weak_confounders_are_kept_and_not_shrunk(strong, estimand):
    data, terms = weak_confounders(strong)
    s = np.random.default_rng(1).uniform(0.7, 1.3, len(data))
    fit = fit_with(bl.DCB(), data, terms, estimand=estimand, sample_weights=s)
    assert not np.any(fit.model.confounder_weights.loc["x21"])
    result = fit.effect("y", estimator="augmented", cluster=np.arange(len(data)) // 10)
    assert result.estimate == pytest.approx(least_squares_effect(data, terms[:21], estimand, s), abs=result.se / 2)
    assert least_squares_effect(data, ["x20"], estimand, s) - result.estimate > 4 * result.se


def test_a_clear_cut_screen_is_left_alone():
    data, fit = simulate(n=2000, p=20)
    true = data.attrs["covariates"][1::2]
    assert list(fit.model.confounder_weights.loc[lambda beta: beta != 0].index) == true
    assert unadjusted(fit) == pytest.approx(least_squares_effect(data, true), abs=0.04)


def test_a_binding_cap_does_not_shrink_the_model():
    data, fit = simulate(n=2000, p=4)
    capped = fit.refit(constraints=[bl.MaxWeight(1.1)])
    assert capped.weights[data.treat == 0].max() == pytest.approx(1.1)
    np.testing.assert_allclose(capped.model.confounder_weights, fit.model.confounder_weights, atol=0.005)


def test_the_weights_alone_balance_a_weak_prediction():
    data, terms = weak_confounders(0.12)
    with quietly():
        fit = fit_with(bl.DCB(), data.assign(y=data.y > 1), terms)
        assert point(fit, estimator="weighted") == pytest.approx(point(fit), abs=0.1 * fit.effect("y").se)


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
    assert point(fit, "z") == pytest.approx(point(fit, "z", estimator="wls"))
    with pytest.warns(bl.BalanceWarning, match="another outcome"):
        assert unadjusted(fit, "z") == pytest.approx(-2, abs=0.5)


def test_arb_adds_weighted_residuals_to_the_prediction():
    data, fit = simulate(bl.ARB())
    residuals, controls = data.y - data[data.attrs["covariates"]] @ fit.model.coefficients, data.treat == 0
    expected = residuals[~controls].mean() - np.average(residuals[controls], weights=fit.weights[controls])
    assert unadjusted(fit) == pytest.approx(expected)
    assert unadjusted(fit) == pytest.approx(data.attrs["ATT"], abs=0.8)


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
def test_arb_of_degree_2_is_arb_on_the_products(estimand):
    """Its coefficients are in the user's units, for products of centred covariates."""
    data = bl.datasets.dcb_simulation(1500, 4, outcome="nonlinear", confounding_strength=0.5)
    terms, s = data.attrs["covariates"], np.random.default_rng(0).uniform(0.5, 2, len(data))
    data[terms] = data[terms] * [10, 1, 1, 1] + 5
    fit = fit_with(bl.ARB(degree=2), data, terms, estimand=estimand, sample_weights=s)
    slopes = pd.DataFrame(fit.model.coefficients)
    np.testing.assert_allclose(slopes.loc[["x1^2", "x1*x2"]].mean(axis=1), [0.02, 0.2], rtol=0.1)

    result = fit.effect("y", cluster=np.arange(len(data)) // 5)
    products = data.assign(square=data.x1**2, product=data.x1 * data.x2)
    expected = least_squares_effect(products, [*terms, "square", "product"], estimand, s)
    assert (result.estimate, result.se_method) == (pytest.approx(expected, abs=result.se / 2), "corrected")
    treated, control = (
        np.average(products.square[data.treat == k], weights=fit.weights[data.treat == k]) for k in (1, 0)
    )
    assert treated == pytest.approx(control, abs=0.05 * products.square.std())


def test_more_than_5000_products_take_little_more_memory_than_their_matrix():
    data = bl.datasets.dcb_simulation(1500, 110, outcome="nonlinear")
    screen(np.eye(3), np.arange(3.0), np.ones(3))  # loads scikit-learn
    fits = []
    peak = peak_bytes(lambda: fits.append(fit_with(bl.DCB(degree=2), data, data.attrs["covariates"])))
    (fit,) = fits
    assert len(fit.model.confounder_weights) == 6215
    assert peak < 1.5 * 8 * 1500 * 6215
    assert point(fit) == pytest.approx(data.attrs["ATT"], abs=0.6)


@pytest.mark.parametrize("seed", range(3))
def test_the_screens_working_set_gives_the_whole_lasso(seed):
    from sklearn.linear_model import Lasso

    rng = np.random.default_rng(seed)
    X, s = rng.normal(size=(300, 900)) + rng.normal(size=(300, 1)) + 1e3, rng.uniform(0.5, 1.5, 300)
    y, relief = X[:, :20] @ rng.normal(size=20) + rng.normal(size=300), rng.uniform(1, 2, 900)
    A, b = lasso.centred(X, y, s)
    expected = Lasso(0.05, fit_intercept=False, tol=1e-12, max_iter=50_000).fit(
        A / np.sqrt(np.mean(A * A, 0)) * relief, b
    )
    found, _ = lasso._lasso(lasso._Standardised(X, s), b, 0.05, relief, np.zeros(900))
    np.testing.assert_allclose(found, expected.coef_ * relief, atol=1e-5)


def test_many_terms_of_one_size_do_not_hide_each_other():
    """Each has a correlation with the outcome of 0.07, which is under the screen's threshold."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 400))
    found = screen(X, X[:, :200].sum(axis=1) + 0.1 * rng.normal(size=1000), np.ones(1000))
    assert set(range(200)) <= set(found.kept)
    assert len(found.kept) < 205
    assert found.noise == pytest.approx(0.1, rel=0.1)
