import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import balancing as bl
from tests.helpers import TOY, assert_same_weights, clean_fit, fit_with, point, toy, unadjusted

NUMBERS = ["a", "b", "flag"]


def design(data):
    return np.column_stack([np.ones(len(data)), data[NUMBERS]])


@pytest.mark.parametrize(
    ("method", "estimand", "omega", "weight"),
    [
        (bl.IPW(), "ATE", lambda pi: 1, lambda t, pi: t / pi + (1 - t) / (1 - pi)),
        (bl.IPW(), "ATO", lambda pi: 1, lambda t, pi: t * (1 - pi) + (1 - t) * pi),
        (bl.CBPS(), "ATE", lambda pi: 1 / (pi * (1 - pi)), lambda t, pi: t / pi + (1 - t) / (1 - pi)),
        (bl.CBPS(), "AO", lambda pi: 1 / pi, lambda t, pi: t / pi),
        (bl.NAWT(), "ATT", lambda pi: pi**2, lambda t, pi: t + (1 - t) * pi / (1 - pi)),
        (bl.NAWT(1.5), "ATC", lambda pi: (1 - pi) ** 1.5, lambda t, pi: t * (1 - pi) / pi + 1 - t),
        (bl.NAWT(), "AO", lambda pi: (1 - pi) ** 2, lambda t, pi: t / pi),
        (bl.NAWT(ate="combined"), "ATE", lambda pi: pi**2 + (1 - pi) ** 2, lambda t, pi: t / pi + (1 - t) / (1 - pi)),
    ],
)
def test_estimating_equation_and_weights(data, method, estimand, omega, weight):
    s = 1 + data.index.to_numpy() % 3
    fit = bl.balance(data, "treat", NUMBERS, method, estimand=estimand, sample_weights=s)
    pi = fit.model.propensity
    np.testing.assert_allclose(pi, expit(design(data) @ fit.model.coefficients))
    np.testing.assert_allclose((s * (data.treat - pi) * omega(pi)) @ design(data) / len(data), 0, atol=1e-6)
    raw = s * weight(data.treat, pi)
    assert_same_weights(fit, (raw / raw.groupby(data.treat).transform("mean")).fillna(0))


@pytest.mark.parametrize("method", [bl.IPW(), bl.CBPS()], ids=repr)
def test_clarabel_meets_the_estimating_equation(method):
    for seed in range(20):
        fit = fit_with(method, toy(seed=seed), solver="CLARABEL")
        assert_same_weights(fit, fit.refit(solver="auto"))


def test_special_cases(data):
    assert_same_weights(fit_with(bl.NAWT(alpha=0), data), clean_fit("IPW"))
    assert_same_weights(clean_fit("CBPS"), clean_fit("Entropy"))
    assert fit_with(bl.CBPS(), data, estimand="ATO").diagnostics()["max_asmd"] < 1e-8
    separate = fit_with(bl.NAWT(), data, estimand="ATE").model.propensity
    for arm, estimand in ((0, "ATT"), (1, "ATC")):
        np.testing.assert_allclose(separate[arm], fit_with(bl.NAWT(), data, estimand=estimand).model.propensity)


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("penalty", [None, 0.02])
def test_against_scikit_learn(arms, penalty):
    data = toy(arms=arms)
    X = (data[NUMBERS] - data[NUMBERS].mean()) / data[NUMBERS].std()
    new_api = LogisticRegression().l1_ratio is not None
    lasso = {"solver": "saga", **({"l1_ratio": 1} if new_api else {"penalty": "l1"})} if penalty else {}
    model = LogisticRegression(C=1 / (len(X) * (penalty or 1e-15)), tol=1e-10, max_iter=10_000, random_state=0, **lasso)
    expected = model.fit(X, data.treat).predict_proba(X)
    fit = bl.balance(data, "treat", NUMBERS, bl.IPW(penalty), estimand="ATE")
    np.testing.assert_allclose(fit.model.propensity, expected if arms > 2 else expected[:, 1], atol=1e-5)


def test_cross_validation_drops_noise():
    data = bl.datasets.d2vd_simulation(500, 40)
    fit = bl.balance(data, "treat", data.attrs["covariates"], bl.IPW("cv"))
    coefficients = fit.model.coefficients.drop("intercept")
    assert (coefficients[data.attrs["confounders"]] > 0.3).all()
    assert (coefficients == 0).sum() >= 10
    assert_same_weights(fit, fit.refit(method=bl.IPW(fit.model.penalty)))


def test_clip(data):
    clipped = fit_with(bl.IPW(clip=0.3), data).model.propensity
    np.testing.assert_allclose(clipped, clean_fit("IPW").model.propensity.clip(0.3, 0.7))


def test_adaptive_alpha_has_the_least_variance():
    data = bl.datasets.nawt_simulation()
    fits = {alpha: fit_with(bl.NAWT(alpha), data, data.attrs["covariates"]) for alpha in (0, 2, 4, "adaptive")}
    best = min((0, 2, 4), key=lambda alpha: fits[alpha].effect("y", estimator="weighted").se)
    assert fits["adaptive"].model.alpha == best > 0
    assert_same_weights(fits["adaptive"], fits[best])


def test_overidentified_minimises_the_gmm_criterion(data):
    X, t = design(data) / [1, 1, 50, 1], data.treat.to_numpy()
    start = bl.balance(data, "treat", NUMBERS, bl.NAWT())
    pi = start.model.propensity.to_numpy()
    stacked = np.hstack([pi[:, None] ** 2 * X, X / (1 - pi[:, None])])
    inverse = np.linalg.inv(stacked.T @ (stacked * (pi * (1 - pi))[:, None]))

    def criterion(beta):
        pi = expit(X @ beta)
        moments = np.concatenate([((t - pi) * pi**2) @ X, ((t - pi) / (1 - pi)) @ X])
        return moments @ inverse @ moments

    best = minimize(
        criterion, start.model.coefficients * [1, 1, 50, 1], method="Powell", options={"xtol": 1e-9, "ftol": 1e-13}
    )
    fit = start.refit(method=bl.NAWT(overidentified=True))
    np.testing.assert_allclose(fit.model.propensity, expit(X @ best.x), atol=1e-4)
    assert fit.effect("y", draws=10).se_method == "bootstrap"
    with pytest.raises(bl.DataError, match="bootstrap"):
        fit.effect("y", se="linearized")


def test_navigation_removes_most_of_ipws_bias():
    draws = [bl.datasets.nawt_simulation(scenario="c", seed=seed) for seed in range(20)]
    nawt, ipw = (
        np.mean([unadjusted(bl.balance(draw, "treat", draw.attrs["covariates"], method)) - 10 for draw in draws])
        for method in (bl.NAWT(), bl.IPW())
    )
    assert (nawt, ipw) == pytest.approx((-0.37, -7.2), abs=1.2)


@pytest.mark.parametrize("effect", [0, 5])
def test_d2vd_finds_the_sets_and_the_effect(effect):
    data = bl.datasets.d2vd_simulation(2000, effect=effect)
    fit = fit_with(bl.D2VD(), data, data.attrs["covariates"])
    model = fit.model
    for role in ("confounders", "adjustments"):
        assert set(data.attrs[role]) <= set(model[role])
        assert len(model[role]) <= 14
    assert sorted(model.confounders + model.adjustments + model.irrelevant) == sorted(data.attrs["covariates"])
    assert np.diff(model.history).max() <= 1e-12
    assert point(fit) == pytest.approx(effect, abs=0.3)


def test_d2vd_as_printed_is_the_mean_conditional_effect(data):
    fit = fit_with(bl.D2VD(refit=False), data)
    assert unadjusted(fit) == pytest.approx(fit.model.conditional_effect.mean(), rel=1e-6)


def test_d2vd_conditional_effects_follow_a_moderator():
    data = toy(3000)
    data["y"] += 2 * data.treat * data.a
    effects = fit_with(bl.D2VD(), data, TOY).model.conditional_effect
    assert isinstance(effects, pd.Series)
    assert np.polyfit(data.a, effects, 1) == pytest.approx([2, 2], abs=0.2)
