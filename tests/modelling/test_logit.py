"""A user's Logit gets a derived standard error only if its coefficients solve the equation that it states."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import balancing as bl
import problems
from balancing.modelling import Logit, inverse_probability
from tests.helpers import TOY


@dataclass(frozen=True)
class Balancing(bl.Method):
    """CBPS's coefficients for the ATT, whose ω is 1 / (1 − π)."""

    omega: tuple = ((0, 0),)
    is_lasso: bool = False

    def weigh(self, task):
        X, t = task.study.design, task.study.is_treated > 0
        s = task.study.base() / t.sum()
        beta = task.solve_model("propensity", problems.cbps_att(cp.Variable(X.shape[1]), X[t], X[~t], s[t], s[~t]))
        return inverse_probability(Logit(task.study, beta, self.omega, np.abs(beta) > 0 if self.is_lasso else None))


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
