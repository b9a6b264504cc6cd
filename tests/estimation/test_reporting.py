"""What a printed estimate says, and that ordinary analyses do not warn."""

import numpy as np
import pytest

import balancing as bl
from balancing.errors import collected
from tests.helpers import LALONDE, NHEFS, TOY, clean_fit, quietly, toy


def warnings_of(ask, *arguments, **options):
    with collected() as messages:
        ask(*arguments, **options)
    return messages


@pytest.fixture(scope="module")
def poor(lalonde):
    return bl.balance(lalonde, "treat", LALONDE, bl.IPW(), estimand="ATE")


def test_an_estimate_shows_its_imbalance_and_size(poor, lalonde):
    w, X, by_arm = poor.weights, lalonde[LALONDE].astype(float), lalonde.treat
    smd = X.mul(w, axis=0).groupby(by_arm).mean().diff().loc[1] / np.sqrt(X.groupby(by_arm).var().mean())
    size = w[by_arm == 1].sum() ** 2 / (w[by_arm == 1] ** 2).sum()
    with quietly():
        estimate = poor.effect("re78")
    assert (estimate.max_asmd, estimate.min_ess) == pytest.approx((smd.abs().max(), size))
    for text in (str(estimate), estimate._repr_html_()):
        assert f"{smd.abs().max():.4f}" in text
        assert f"{size:.1f}" in text


def test_a_mean_answers_for_its_own_arm(poor):
    assert poor.mean("re78", 0).min_ess == pytest.approx(poor.ess[0])


def test_three_arms_answer_for_the_contrast():
    data = toy(900, arms=3)
    fit = bl.balance(data, "treat", ["a"], bl.Stable(9), estimand="ATE")
    by_arm = data.groupby("treat").a
    expected = (by_arm.mean()[1] - by_arm.mean()[0]) / np.sqrt(by_arm.var().mean())
    assert fit.effect("y", contrast=(0, 1)).max_asmd == pytest.approx(expected)


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE", "ATO"])
def test_ordinary_analyses_do_not_warn(nhefs, estimand):
    fit = bl.balance(nhefs, "qsmk", NHEFS, bl.IPW(), estimand=estimand)
    assert warnings_of(fit.effect, "death", cluster="age") == []
    assert fit.effect("death").max_asmd == pytest.approx(fit.diagnostics()["max_asmd"], abs=1e-9)


def test_a_mean_prints_no_p_value():
    mean = clean_fit("IPW").mean("y", 0)
    assert "p =" not in str(mean)
    assert 0 <= mean.p_value < 1e-6
    assert "p =" in str(clean_fit("IPW").effect("y"))


@pytest.mark.parametrize(("scale", "heading"), [("ratio", "ATE risk ratio 1."), ("odds_ratio", "ATE odds ratio ")])
def test_a_ratio_is_named(data, scale, heading):
    fit = bl.balance(data, "treat", TOY, estimand="ATE")
    assert str(fit.effect(data.y > 4, scale=scale)).startswith(heading)


def test_an_estimate_needs_no_diagnostics():
    estimate = bl.Estimate(1.0, 0.5, (0.0, 2.0), 0.05, "weighted", "fixed", "ATT", "y", (1, 0), "difference", 0.95)
    assert str(estimate).startswith("ATT 1.000, SE 0.500")
    assert "SMD" not in str(estimate)
