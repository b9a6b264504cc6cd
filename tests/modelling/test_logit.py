"""A user's Logit gets its standard error from the equation that it states, or else from the loss that was solved."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import balancing as bl
import problems
from balancing.estimation import effect_question
from balancing.estimation.estimators import evaluate
from balancing.estimation.sandwich import influence
from balancing.modelling import Logit, inverse_probability
from tests.helpers import TOY

SOLVED = "From the solved problem."


@dataclass(frozen=True)
class Balancing(bl.Method):
    """CBPS's coefficients for the ATT, whose ω is 1 / (1 − π). They are rounded, and so are no problem's solution."""

    omega: tuple = ((0, 0),)
    is_lasso: bool = False

    def weigh(self, task):
        X, t = task.study.design, task.study.is_treated > 0
        s = task.study.base() / t.sum()
        beta = task.solve_model("propensity", problems.cbps_att(cp.Variable(X.shape[1]), X[t], X[~t], s[t], s[~t]))
        active = np.abs(beta) > 0 if self.is_lasso else None
        return inverse_probability(Logit(task.study, beta.round(12), self.omega, active))


@pytest.mark.parametrize("is_lasso", [False, True])
def test_the_equation_is_checked_at_the_coefficients(data, is_lasso):
    # For the ATT these are entropy balancing's weights, whose errors are found in another way.
    entropy, wrong = (bl.balance(data, "treat", TOY, each) for each in (bl.Entropy(), Balancing(is_lasso=is_lasso)))
    found = wrong.effect("y", draws=5)
    assert "miss the equation that its omega states" in found.se_reason
    assert found.se == pytest.approx(entropy.effect("y", se="bootstrap", draws=5).se)
    with pytest.raises(bl.DataError, match="miss the equation"):
        wrong.effect("y", se="linearized")
    right = wrong.refit(omega=((0, -1),))
    assert right.effect("y", se="linearized").se == pytest.approx(entropy.effect("y", se="linearized").se)


@dataclass(frozen=True)
class Own(bl.Method):
    """`objective` is a function of the coefficients, the design, the treatment and the sampling weights."""

    objective: Callable
    omega: tuple | None = None

    estimands = ("ATT", "ATE", "ATO")

    def weigh(self, task):
        study, beta = task.study, cp.Variable(task.study.lean_design.shape[1])
        found = self.objective(beta, study.lean_design, study.is_treated, study.base())
        task.solve("propensity", found if isinstance(found, cp.Problem) else cp.Problem(cp.Minimize(found)))
        return inverse_probability(Logit(study, beta.value, self.omega))


def calibration(b, X, t, s):
    return s @ (cp.multiply(1 - t, cp.exp(X @ b)) - cp.multiply(t, X @ b)) / len(t)


def likelihood(b, X, t, s):
    return s @ cp.logistic(cp.multiply(1 - 2 * t, X @ b)) / len(t)


def both_arms(b, X, t, s):
    return problems.cbps_ate(b, X[t > 0], X[t == 0], s[t > 0], s[t == 0])


def means_in_arms(b, X, t, s):
    one, zero = t > 0, t == 0
    return problems.cbps_att(b, X[one], X[zero], s[one] / s[one].sum(), s[zero] / s[zero].sum()).objective.expr


def ridge(b):
    return 0.1 * cp.sum_squares(b[1:])


def lasso(b):
    return 0.03 * cp.norm1(b[1:])


def ridged(b, X, t, s):
    return calibration(b, X, t, s) + ridge(b)


@dataclass(frozen=True)
class EachArm(bl.Method):
    """One problem is solved for each arm in turn, and is left with other values."""

    def weigh(self, task):
        study, models = task.study, {}
        beta, t = cp.Variable(study.design.shape[1]), cp.Parameter(study.size, nonneg=True)
        eta, others = study.design @ beta, cp.Parameter(study.size, nonneg=True)
        problem = cp.Problem(cp.Minimize((t @ cp.exp(-eta) + others @ eta) / study.size + lasso(beta)))
        for arm, rows in study.groups.items():
            t.value = study.base() * study.indicator(rows)
            others.value = study.base() - t.value
            task.solve(arm, problem)
            models[arm] = Logit(study, beta.value if arm == study.treated else -beta.value, omega=None)
        beta.value, t.value = 0 * beta.value, 0 * t.value
        return inverse_probability(models)


@pytest.mark.parametrize(
    ("objective", "estimand", "ours"),
    [(calibration, "ATT", bl.CBPS()), (both_arms, "ATE", bl.CBPS()), (likelihood, "ATO", bl.IPW())],
)
@pytest.mark.parametrize("estimator", ["auto", "weighted"])
def test_an_unpenalised_loss_has_the_error_of_the_built_in_method(people, objective, estimand, ours, estimator):
    fits = (
        bl.balance(people, "treat", TOY, each, estimand=estimand, sample_weights="s") for each in (Own(objective), ours)
    )
    found, wanted = (fit.effect("y", estimator=estimator) for fit in fits)
    assert found.se_reason == SOLVED
    assert found.se == pytest.approx(wanted.se, rel=1e-5)


LOSSES = {
    "ridge": ridged,
    "both": lambda b, X, t, s: calibration(b, X, t, s) + ridge(b) + lasso(b),
    "over the treated": lambda b, X, t, s: calibration(b, X, t, s) * len(t) / (s @ t) + ridge(b),
    "means in arms": lambda b, X, t, s: means_in_arms(b, X, t, s) + lasso(b),
    "ridge on the intercept": lambda b, X, t, s: likelihood(b, X, t, s) + 0.1 * cp.norm(b) ** 2,
    "lasso on the intercept": lambda b, X, t, s: likelihood(b, X, t, s) + 0.06 * cp.norm1(b),
    "boosting": lambda b, X, t, s: s @ cp.exp((X * (0.5 - t)[:, None]) @ b) + 100 * ridge(b),
    "huber": lambda b, X, t, s: cp.Problem(cp.Maximize(-s @ cp.huber(2 * t - 1 - X @ b, 0.9) / len(t) - ridge(b))),
    "squares": lambda b, X, t, s: cp.sum_squares(cp.multiply(s**0.5, t - b[0] - X[:, 1:] @ b[1:])) + 100 * ridge(b),
}
CASES = [(Own(each), "ATT") for each in LOSSES.values()] + [(Own(ridged), "ATO"), (EachArm(), "ATE")]


@pytest.mark.parametrize(("method", "estimand"), CASES, ids=[*LOSSES, "overlap", "each arm"])
def test_the_influence_is_that_of_nudged_sampling_weights(people, method, estimand):
    # 0/1 terms have scales with no Bessel correction, which the influence leaves out. They also repeat rows.
    people["high"], direction = people.a > 0, np.random.default_rng(0).normal(size=len(people))
    runs = [
        bl.balance(people, "treat", ["high", "flag", "group"], method, estimand=estimand, sample_weights=s).internals
        for s in (people.s * np.exp(step * direction) for step in (0, 1e-3, -1e-3))
    ]
    question = effect_question(runs[0].study, "y", None, "difference")
    (_, parts), (up, _), (down, _) = (evaluate(question, "horvitz_thompson", r.study, r.weighting, True) for r in runs)
    rows = influence(parts)
    # Near Huber's knots, the interior point method's own solutions are off by more.
    tolerance = (1e-3 if method == Own(LOSSES["huber"]) else 1e-5) * np.linalg.norm(rows)
    assert rows @ direction[runs[0].study.positions] == pytest.approx((up - down) / 2e-3, abs=tolerance)


def test_the_error_survives_a_wrong_omega_a_general_solver_and_a_pickle(data):
    method = Own(LOSSES["both"])
    wanted = bl.balance(data, "treat", TOY, method).effect("y", estimator="weighted").se
    for fit in (
        bl.balance(data, "treat", TOY, Own(LOSSES["both"], omega=((0, 0),))),
        bl.balance(data, "treat", TOY, method, solver="CLARABEL"),
        pickle.loads(pickle.dumps(bl.balance(data, "treat", TOY, method))),
    ):
        found = fit.effect("y", estimator="weighted")
        assert (found.se_reason, found.se) == (SOLVED, pytest.approx(wanted, rel=1e-3))


def test_subgroups_have_their_own_losses(data):
    found, wanted = (
        bl.balance(data, "treat", TOY, each, by="flag").effect("y") for each in (Own(calibration), bl.CBPS())
    )
    assert (found.se_reason, found.se) == (SOLVED, pytest.approx(wanted.se, rel=1e-5))


REFUSED = {
    "constrained": lambda b, X, t, s: cp.Problem(cp.Minimize(likelihood(b, X, t, s)), [cp.norm1(b[1:]) <= 0.3]),
    "every coefficient": lambda b, X, t, s: likelihood(b, X, t, s) + cp.norm1(b),
    "kink": lambda b, X, t, s: cp.mean(cp.pos(1 - cp.multiply(2 * t - 1, X @ b))) + ridge(b) / 10,
    "sampling weights alone": lambda b, X, t, s: ridged(b, X, t, np.exp(X[:, 1] / 4)),
    "differs between terms": lambda b, X, t, s: likelihood(b, X, t, s) + ridge(b - X[t == 0].mean(axis=0)),
    "holds more than": lambda b, X, t, s: likelihood(b, X, t, s) + 0.02 * cp.norm(b[1:]),
    "linear part": lambda b, X, t, s: ridged(b, X, t, s) + np.median(X, axis=0) @ b / 100,
    "multiplied by a number": lambda b, X, t, s: likelihood(b, X, t, s) * t.mean() + ridge(b),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_other_problems_get_the_bootstrap(data, reason):
    found = bl.balance(data, "treat", TOY, Own(REFUSED[reason])).effect("y", draws=2)
    assert found.se_method == "bootstrap"
    assert reason in found.se_reason
