"""A function whose outer variables have changed since the fit is not run as if it were the same."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import balancing as bl
from tests.helpers import assert_same_weights

DRAWS = {"se": "bootstrap", "draws": 2}


def power(arm, r, cap=np.inf):
    held = [cp.mean(arm.w) == 1, arm.imbalance == 0, arm.w <= min(cap, 100)]
    return cp.Problem(cp.Minimize(cp.mean(cp.power(arm.w, r))), held)


@pytest.mark.parametrize("by", [None, "flag"])
def test_a_constraint_from_a_loop(data, by):
    constraints = []
    fits = []
    for c in 50, 70:
        constraints.append(lambda arm: arm.mean("b") <= c)  # noqa: B023
        fits.append(bl.balance(data, "treat", ["a"], by=by, constraints=constraints[-1]))
    first, last = fits
    controls = data.treat == 0
    assert np.average(data.b[controls], weights=first.weights[controls]) == pytest.approx(50)
    for fit in first, pickle.loads(pickle.dumps(first)):
        for call in (
            fit.refit,
            lambda fit=fit: fit.effect("y", **DRAWS),
            lambda fit=fit: fit.path(tolerance=[0.1]),
        ):
            with pytest.raises(bl.DataError, match="constraints= has changed"):
                call()

    # Both ways out that the error names
    assert_same_weights(first.refit(constraints=constraints[0]), last)
    bound = [bl.balance(data, "treat", ["a"], by=by, constraints=lambda a, c=c: a.mean("b") <= c) for c in (50, 70)]
    assert_same_weights(bound[0].refit(), first)
    assert bound[0].effect("y").se == first.effect("y").se
    assert np.isfinite(last.effect("y", **DRAWS).se)


def test_a_method_that_reads_a_setting(data):
    settings = {"r": 2}

    class Mine(bl.Method):
        def declare(self, arm):
            return power(arm, settings["r"])

    fits = [bl.balance(data, "treat", ["a"], each) for each in (Mine(), lambda arm: power(arm, settings["r"]))]
    settings["r"] = 3
    for fit in fits:
        with pytest.raises(bl.DataError, match="method= has changed"):
            fit.refit(estimand="ATE")
    settings["r"] = 2
    assert_same_weights(fits[0].refit(), fits[1])


def test_a_refit_takes_a_parameters_new_value_and_a_bootstrap_does_not(data):
    cap = cp.Parameter(value=2.5)
    fit = bl.balance(data, "treat", ["a"], constraints=lambda arm: arm.w <= cap)
    cap.value = 2
    assert fit.refit().weights.max() == pytest.approx(2)
    with pytest.raises(bl.DataError, match="has changed"):
        fit.effect("y", **DRAWS)


def test_a_function_that_draws_random_numbers_is_not_blamed(data):
    rng = np.random.default_rng(0)
    fit = bl.balance(data, "treat", ["a"], lambda arm: power(arm, 2, rng.uniform(50, 60)))
    assert_same_weights(fit.refit(), fit)
