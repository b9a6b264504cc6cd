"""Tilting, and what method="auto" chooses."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import root

import balancing as bl
from tests.helpers import TOY, assert_same_weights, dummies


@pytest.mark.parametrize("observed", [None, "seen"])
@pytest.mark.parametrize("weights", [None, "s"])
def test_the_weights_solve_the_papers_equations(people, weights, observed):
    """Σ s (t / π − 1) x = 0, for a logistic π."""
    fit = bl.balance(people, "treat", TOY, estimand="ATE", sample_weights=weights, observed=observed)
    assert (fit.method, set(fit.solves.solver)) == (bl.Tilting(), {"NEWTON"})
    assert fit.effect("kept" if observed else "y").se_reason == "From the solved problem."
    X, s = dummies(people), people.s.to_numpy() if weights else np.ones(len(people))
    X = sm.add_constant((X - X.mean()) / X.std()).to_numpy()
    for arm in 0, 1:
        rows = (people.treat == arm) & (people.seen if observed else True)

        def inverse(beta, rows=rows):
            return s[rows] * (1 + np.exp(X[rows] @ beta))

        found = inverse(root(lambda beta, rows=rows: inverse(beta) @ X[rows] - s @ X, 0 * X[0], tol=1e-12).x)
        assert_same_weights(fit.weights[rows], found / found.mean())


def test_a_second_solver_agrees_and_the_att_is_entropys(data):
    fit = bl.balance(data, "treat", TOY, bl.Tilting(0.05), estimand="ATE", constraints=bl.MaxWeight(1.8))
    assert_same_weights(fit, fit.refit(solver="CLARABEL"), atol=1e-3)
    assert_same_weights(bl.balance(data, "treat", TOY, bl.Tilting()), bl.balance(data, "treat", TOY, bl.Entropy()))


def test_auto_takes_entropy_where_tilting_has_no_weights(data):
    """The controls reach the whole sample's mean, but not the treated rows'."""
    few = data[(data.treat == 0) | (data.index % 3 == 0)]
    few = few.assign(a=np.where(few.treat, np.resize([9, 9, 0], len(few)), few.a))
    with pytest.raises(bl.InfeasibleError):
        bl.balance(few, "treat", ["a"], bl.Tilting(), estimand="ATE")
    assert bl.balance(few, "treat", ["a"], estimand="ATE").method == bl.Entropy()


def test_auto_allows_a_small_tolerance_and_no_more(data):
    treated = data.index[data.treat == 1]
    data.loc[treated[:1], "group"] = "east"
    with pytest.raises(bl.InfeasibleError) as caught:
        bl.balance(data, "treat", TOY, bl.Entropy())
    with pytest.warns(bl.BalanceWarning, match="No weights balance 'group' exactly"):
        fit = bl.balance(data, "treat", TOY)
    assert caught.value.tolerance < fit.method.tolerance <= 0.1
    assert "allowed a tolerance" in str(fit)
    data.loc[treated[:9], "group"] = "east"
    with pytest.raises(bl.InfeasibleError, match="'east'.*overlap='trim'"):
        fit.refit(data=data)


def test_a_refit_chooses_again_unless_it_names_the_method_or_an_option(data):
    fit = bl.balance(data, "treat", TOY)
    assert fit.refit(estimand="ATE").method == bl.Tilting()
    assert fit.refit(tolerance=0.05).refit(estimand="ATE").method == bl.Entropy(0.05)
    assert fit.refit(method=bl.Entropy()).refit(estimand="ATE").method == bl.Entropy()
    assert fit.refit(method=bl.IPW()).refit(method="auto").method == bl.Entropy()
