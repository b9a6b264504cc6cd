"""tolerance="auto"."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from balancing.modelling.tolerant import USUAL
from tests.helpers import TOY, assert_same_weights, quietly, toy


def drawn_imbalance(fit, data, rng):
    """Wang and Zubizarreta's criterion, from real draws: each arm's rows are resampled, and keep their weights."""
    X = pd.get_dummies(data[TOY]).to_numpy(dtype=float)
    study = fit.internals.study
    target = {"ATT": data.treat == 1, "ATC": data.treat == 0, "ATE": data.treat >= 0}[fit.estimand]
    Z, total = (X - np.average(X[target], axis=0, weights=data.s[target])) / study.scale, 0
    for arm in study.reweighted:
        rows = (data.treat == arm).to_numpy()
        w = rng.poisson(1, (20_000, rows.sum())) * fit.weights[rows].to_numpy()
        total += np.square(w @ Z[rows] / w.sum(axis=1, keepdims=True)).sum(axis=1).mean()
    return total


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
@pytest.mark.parametrize("kind", [bl.Entropy, bl.Stable])
def test_it_has_the_least_imbalance_in_bootstrap_samples(kind, estimand):
    data = toy(200).assign(s=np.random.default_rng(1).uniform(0.5, 2, 200), site=np.arange(200) // 5)
    data["a"] += data.treat
    fit = bl.balance(data, "treat", TOY, kind("auto"), estimand=estimand, sample_weights="s")
    fits = {each: fit.refit(tolerance=each) for each in USUAL}
    drawn = {each: drawn_imbalance(fits[each], data, np.random.default_rng(0)) for each in USUAL}
    chosen = fit.model.tolerance
    assert 0 < chosen < 0.1
    assert drawn[chosen] <= 1.002 * min(drawn.values()) < drawn[0]
    assert_same_weights(fit, fits[chosen])
    assert fit.effect("y", cluster="site").se == pytest.approx(fits[chosen].effect("y", cluster="site").se)
    assert f"chose {chosen:g}" in repr(fit)
    assert (fit.method.tolerance, fits[chosen].model.tolerance) == ("auto", chosen)


def test_it_chooses_among_those_that_have_weights(data):
    cap = [bl.MaxWeight(1.6)]
    with pytest.raises(bl.InfeasibleError) as caught:
        bl.balance(data, "treat", TOY, bl.Entropy(), constraints=cap)
    with quietly():
        fit = bl.balance(data, "treat", TOY, bl.Entropy("auto"), constraints=cap)
    assert caught.value.tolerance <= fit.model.tolerance < 2.5 * caught.value.tolerance
    assert fit.weights.max() <= 1.6 + 1e-6


def test_poor_overlap_warns_and_no_overlap_is_explained(data):
    capped = data.assign(a=np.where(data.treat, data.a.clip(-1, 1) + 1.15, data.a.clip(-1, 1).round(1)))
    with pytest.warns(bl.BalanceWarning) as caught:
        fit = bl.balance(capped, "treat", TOY, bl.Stable("auto"))
    assert fit.model.tolerance > 0.1
    assert "overlap poorly" in str(caught[0].message)
    with pytest.raises(bl.InfeasibleError, match="target mean of 'a'"):
        bl.balance(data.assign(a=data.a + 100 * data.treat), "treat", TOY, bl.Stable("auto"))


def test_order_and_units_have_no_say(data):
    fit = bl.balance(data, "treat", TOY, bl.Entropy("auto"))
    other = data.assign(a=1e6 * data.a + 5).sample(frac=1, random_state=0)
    assert_same_weights(bl.balance(other, "treat", TOY[::-1], bl.Entropy("auto")).weights.sort_index(), fit)


def test_a_users_method_gets_it(data):
    @dataclass(frozen=True)
    class Mine(bl.modelling.Tolerant):
        tolerance: object = "auto"

        def declare(self, arm):
            balance = cp.abs(arm.imbalance) <= arm.allowance(self.tolerance)
            return cp.Problem(cp.Minimize(cp.mean(cp.square(arm.w))), [cp.mean(arm.w) == 1, balance])

    assert_same_weights(bl.balance(data, "treat", TOY, Mine()), bl.balance(data, "treat", TOY, bl.Stable("auto")), 1e-5)


def test_other_words_are_refused():
    with pytest.raises(bl.DataError, match="tolerance.*'auto'.*'best'"):
        bl.Entropy("best")
