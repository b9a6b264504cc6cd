"""What a fit says about rows that lose their weight, about its coefficients, and about where it stopped."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import balancing as bl
from tests.helpers import LALONDE, TOY, fit_with, toy


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
@pytest.mark.parametrize("column", ["a", "group"])
def test_gaps_among_the_controls_alone(data, method, column):
    gaps = (data.treat == 0) & (data.index % 9 == 0)
    data[column] = data[column].mask(gaps)
    with pytest.warns(bl.BalanceWarning, match=f"{gaps.sum()} rows .* weight 0 for having a missing '{column}'"):
        fit = bl.balance(data, "treat", TOY, method, missing="indicator")
    assert ((fit.weights == 0) == gaps).all()


@pytest.mark.parametrize(("estimand", "arm", "arms"), [("ATC", 1, 2), ("ATO", 0, 2), ("ATO", 1, 2), ("ATT", 2, 3)])
def test_a_level_that_one_arm_alone_has(estimand, arm, arms):
    data = toy(600, arms=arms)
    rare = (data.treat == arm) & (data.index % 7 == 0)
    data["group"] = data.group.mask(rare, "east")
    with pytest.warns(bl.BalanceWarning, match=f"arm {arm}, {rare.sum()} rows .* level 'east' of 'group'"):
        bl.balance(data, "treat", TOY, bl.IPW(), estimand=estimand, treated=1)


def test_a_target_of_one_level_names_the_others_once(data):
    with pytest.warns(bl.BalanceWarning) as caught:
        bl.reweight(data, data[data.group == "north"], ["a", "group"])
    (message,) = (str(each.message) for each in caught)
    assert f"{(data.group != 'north').sum()} rows of 400" in message
    assert "2 levels of 'group' ('south', 'west')" in message


def test_rows_that_a_tolerance_keeps_are_not_reported(data):
    rare = (data.treat == 0) & (data.index % 11 == 0)
    fit = bl.balance(data.assign(rare=rare), "treat", [*TOY, "rare"], bl.Entropy(0.1))
    assert fit.weights[rare].min() > 0.01
    assert "weight 0" not in repr(fit)


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
def test_every_level_that_the_controls_lack_is_counted(method):
    sites = np.repeat(np.arange(60), 6)
    data = pd.DataFrame({"site": pd.Categorical(sites), "treat": (np.arange(360) % 2) | (sites < 14)})
    with pytest.raises(bl.InfeasibleError, match=r"14 levels of 'site' \(0, 1, 2, 3, 4 and 9 more\)"):
        bl.balance(data, "treat", ["site"], method)


def test_clipped_rows_are_counted(lalonde):
    pi = smf.logit("treat ~ " + " + ".join(LALONDE), lalonde).fit(disp=0).predict()
    assert ((pi < 0.01) | (pi > 0.99)).sum() == 14_510
    assert "14,510 rows" in repr(bl.balance(lalonde, "treat", LALONDE, bl.IPW(clip=0.01)))


def test_clipped_rows_are_counted_with_three_arms():
    data = toy(600, arms=3)
    pi = smf.mnlogit("treat ~ a + b", data).fit(disp=0).predict()
    fit = bl.balance(data, "treat", ["a", "b"], bl.IPW(clip=0.1), estimand="ATE")
    assert f"of {((pi < 0.1) | (pi > 0.9)).any(axis=1).sum()} rows" in repr(fit)
    assert "Note" not in repr(fit.refit(method=bl.IPW(clip=1e-6)))


@pytest.mark.parametrize("formula", ["a + C(flag)", "group + b", "group * a", "group * C(flag) + b"])
def test_coefficients_are_against_a_reference_level(data, formula):
    ours = bl.balance(data, "treat", formula, bl.IPW()).model.coefficients
    theirs = smf.logit(f"treat ~ {formula}", data).fit(disp=0).params
    theirs.index = [re.sub(r"C\((\w+)\)", r"\1", name.replace("[T.", "[")).lower() for name in theirs.index]
    assert ours[theirs.index].to_numpy() == pytest.approx(theirs.to_numpy(), abs=1e-6)
    assert (ours.drop(theirs.index) == 0).all()


def test_multinomial_coefficients_are_against_a_reference_level():
    data = toy(600, arms=3)
    ours = bl.balance(data, "treat", ["group", "a"], bl.IPW(), estimand="ATE").model.coefficients
    theirs = smf.mnlogit("treat ~ group + a", data).fit(disp=0).params
    np.testing.assert_allclose(ours.drop(index="group[north]", columns=0), theirs, atol=1e-6)


def test_a_capped_logistic_fit_names_its_worst_term(data):
    """With no step at all π is a half, and the score is the mean of (t − ½) x."""
    Z = bl.balance(data, "treat", ["a", "b"]).internals.study
    gaps = np.abs((data.treat.to_numpy()[Z.positions] - 0.5) @ Z.X) / len(data)
    with pytest.raises(bl.SolveError, match=f"was {gaps.max():.3g}, in '{'ab'[gaps.argmax()]}'"):
        bl.balance(data, "treat", ["a", "b"], bl.IPW(), solver="NEWTON", solver_options={"max_iter": 0})


def test_capped_weights_name_their_worst_term(data):
    before = bl.balance(data, "treat", TOY).balance_table()["smd_before"].abs()
    with pytest.raises(bl.SolveError, match=f"was {before.max():.3g}, in '{before.idxmax()}'"):
        bl.balance(data, "treat", TOY, solver="NEWTON", solver_options={"max_iter": 0})


def test_dcb_solves_each_step_once_a_round(data):
    fit = fit_with(bl.DCB(), data)
    assert fit.solves["problem"].tolist() == ["weights", "confounders"] * len(fit.model.history)
