"""Impossible requests name their cause."""

import pickle
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import EXACT, LALONDE, METHODS, TOY, fit_with, quietly


@pytest.fixture
def triangle():
    """Each mean is within reach alone, but x + y cannot pass 1."""
    controls = np.tile([[0, 0], [1, 0], [0, 1]], (20, 1))
    frame = pd.DataFrame(np.vstack([controls, np.tile([[0.7, 0.9], [0.9, 0.7]], (10, 1))]), columns=["u", "v"])
    return frame.assign(harmless=np.resize([-1.0, 1, 1, -1], 80), treat=[0] * 60 + [1] * 20)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL", "SCS"])
def test_capped_iterations(method, data, solver):
    with pytest.raises(bl.SolveError, match=r"status '\w+.*worst gap in .* was (?!0,)[\d.e+-]+, in '\w"), quietly():
        fit_with(method, data.assign(a=data.a + 1.2 * data.treat), solver=solver, solver_options={"max_iter": 1})


@pytest.mark.parametrize("name", [*EXACT, "IPW", "CBPS", "NAWT", "D2VD"])
def test_a_target_out_of_range(method, data):
    data.loc[data.treat == 1, "b"] += 100
    reach = data.b[data.treat == 0].agg(["min", "max"]).tolist()
    with pytest.raises(bl.InfeasibleError, match=rf"'b'.*from {reach[0]} to {reach[1]}") as caught:
        fit_with(method, data)
    assert caught.value.covariates == ["b"]
    assert "overlap" in str(caught.value)


def test_the_target_is_named_on_lalonde(lalonde):
    shifted = lalonde.assign(age=lalonde.age + 100.0 * lalonde.treat)
    with pytest.raises(bl.InfeasibleError, match=r"'age' is 125.816.*from 16 to 55") as caught:
        bl.balance(shifted, "treat", LALONDE)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.covariates, copy.tolerance) == (["age"], caught.value.tolerance)


@pytest.mark.parametrize("name", ["Direct", "ARB", "DCB"])
def test_methods_that_only_minimise_imbalance_warn(method, data):
    data.loc[data.treat == 1, "b"] += 100
    with pytest.warns(bl.BalanceWarning) as record:
        fit_with(method, data)
    assert any("'b'" in str(each.message) and "overlap" in str(each.message) for each in record)


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("solver", ["auto", "CLARABEL", "SCS"])
def test_a_joint_conflict(method, triangle, solver):
    with pytest.raises(bl.InfeasibleError) as caught:
        bl.balance(triangle, "treat", ["u", "harmless", "v"], method, solver=solver)
    assert caught.value.covariates == ["u", "v"]
    assert "harmless" not in str(caught.value)
    assert caught.value.tolerance == pytest.approx(0.3 / triangle.u[60:].std(), rel=1e-4)
    for relaxed in (bl.Entropy, bl.Stable):
        fit = bl.balance(triangle, "treat", ["u", "harmless", "v"], relaxed(caught.value.tolerance))
        assert fit.balance_table()["smd_after"].abs().max() <= caught.value.tolerance + 1e-6


@pytest.mark.parametrize("name", ["IPW", "CBPS", "NAWT"])
def test_joint_separation(method, triangle):
    with pytest.raises(bl.InfeasibleError, match="overlap") as caught:
        bl.balance(triangle, "treat", ["u", "harmless", "v"], method)
    assert caught.value.covariates == ["u", "v"]


def test_a_level_that_an_arm_of_three_lacks(data):
    data["treat"] = data.index % 3
    data.loc[(data.treat == 2) & (data.group == "west"), "group"] = "north"
    for method in (bl.Entropy(), bl.IPW()):
        with pytest.raises(bl.InfeasibleError, match="arm 2 has level 'west'"):
            bl.balance(data, "treat", TOY, method, estimand="ATE")


def test_the_ates_tolerance_works_for_both_arms(lalonde):
    with pytest.raises(bl.InfeasibleError) as caught:
        bl.balance(lalonde, "treat", LALONDE, estimand="ATE")
    conflict, tolerance = caught.value.covariates, caught.value.tolerance
    with quietly():
        bl.balance(lalonde, "treat", LALONDE, bl.Entropy(tolerance), estimand="ATE")
        for spare in conflict:
            bl.balance(lalonde, "treat", [each for each in conflict if each != spare], estimand="ATE")
    for covariates, method in ((conflict, bl.Entropy()), (LALONDE, bl.Entropy(0.999 * tolerance))):
        with pytest.raises(bl.InfeasibleError):
            bl.balance(lalonde, "treat", covariates, method, estimand="ATE")


@pytest.mark.parametrize("name", EXACT)
def test_the_cap_is_blamed(method, data):
    with pytest.raises(bl.InfeasibleError, match=r"cause is the cap MaxWeight\(1.1\):") as caught:
        fit_with(method, data, constraints=[lambda arm: arm.w >= 0.01, bl.MaxWeight(1.1)])
    fit = bl.balance(data, "treat", TOY, bl.Stable(caught.value.tolerance), constraints=[bl.MaxWeight(1.1)])
    assert fit.weights.max() <= 1.1 + 1e-6


@pytest.mark.parametrize("name", [*EXACT, "Direct", "ARB", "DCB"])
def test_a_users_constraint_is_blamed(method, data):
    def young(arm):
        return arm.mean("b") <= 10

    with pytest.raises(bl.InfeasibleError, match=r"constraint 2 \(young\)") as caught:
        fit_with(method, data, constraints=[bl.MaxWeight(50), young])
    assert "MaxWeight" not in str(caught.value)
    assert caught.value.tolerance is None


def test_min_ess_is_blamed(data):
    with pytest.raises(bl.InfeasibleError, match=r"cause is MinESS\(215\)"):
        bl.balance(data, "treat", TOY, constraints=[bl.MinESS(215)])


def test_a_users_own_contradiction(data):
    def impossible(arm):
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), [cp.mean(arm.w) == 1, arm.w <= 0.5])

    with pytest.raises(bl.InfeasibleError, match="own constraints"):
        bl.balance(data, "treat", TOY, impossible)


@pytest.mark.parametrize("name", [*EXACT, "IPW", "CBPS", "NAWT", "D2VD"])
def test_a_level_that_only_the_treated_have(method, data):
    data.loc[data.index[data.treat == 1][:5], "group"] = "island"
    with pytest.raises(bl.InfeasibleError, match="arm 0 has level 'island'") as caught:
        fit_with(method, data)
    assert "'group'" in str(caught.value)
    assert caught.value.covariates == ["group"]


@pytest.mark.parametrize("name", ["IPW", "CBPS", "NAWT"])
@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE", "AO"])
def test_a_perfect_predictor(method, data, estimand):
    with pytest.raises(bl.InfeasibleError, match="No overlap in 'leak'"):
        fit_with(method, data.assign(leak=data.treat + data.a / 100), [*TOY, "leak"], estimand=estimand)


def test_strong_selection_is_not_separation():
    data = bl.datasets.dcb_simulation()
    with quietly():
        fit = bl.balance(data, "treat", data.attrs["covariates"], bl.IPW())
    assert fit.model.propensity.max() > 1 - 1e-6


def test_nawt_without_a_finite_solution(lalonde):
    with pytest.raises(bl.SolveError, match="no finite solution at alpha=2.*smaller alpha"):
        bl.balance(lalonde, "treat", LALONDE, bl.NAWT(2))


REFUSED = {
    "tolerance": lambda d: bl.Stable(-0.1),
    "tolerance for 'a'": lambda d: bl.Entropy({"a": np.nan}),
    "'flgg'.*Did you mean 'flag'": lambda d: bl.balance(d, "treat", TOY, bl.Stable({"flgg": 0.1})),
    "distance": lambda d: bl.Calibration("cosine"),
    "zeta": lambda d: bl.ARB(1.5),
    "degree": lambda d: bl.DCB(degree=1.5),
    "clip": lambda d: bl.IPW(clip=0.7),
    "MaxWeight": lambda d: bl.MaxWeight(-1),
    "estimand must": lambda d: bl.balance(d, "treat", TOY, estimand="ITT"),
    "Entropy cannot do estimand='ATO'": lambda d: bl.balance(d, "treat", TOY, estimand="ato"),
    "NAWT cannot do estimand='ATO'": lambda d: bl.balance(d, "treat", TOY, bl.NAWT(), estimand="ATO"),
    "D2VD cannot do estimand='ATT'": lambda d: bl.balance(d, "treat", TOY, bl.D2VD(), outcome="y"),
    "does not learn from outcome=": lambda d: bl.balance(d, "treat", TOY, outcome="y"),
    "pass outcome=": lambda d: bl.balance(d, "treat", TOY, bl.DCB()),
    "two_way": lambda d: bl.balance(d, "treat", TOY, bl.KDB(two_way=True)),
    "ate='combined'": lambda d: bl.balance(d, "treat", TOY, bl.NAWT(ate="combined")),
    "needs two arms": lambda d: bl.balance(d.assign(treat=d.index % 3), "treat", TOY, bl.NAWT(), estimand="ATE"),
    "missing must": lambda d: bl.balance(d, "treat", TOY, missing="mean"),
    "treated=5": lambda d: bl.balance(d, "treat", TOY, treated=5),
    "continuous treatment": lambda d: bl.balance(d, "y", TOY),
    "covariates must": lambda d: bl.balance(d, "treat", None),
    "data must": lambda d: bl.balance(d.to_numpy(), "treat", TOY),
    "with the brackets": lambda d: bl.balance(d, "treat", TOY, bl.Stable),
    "method= must": lambda d: bl.balance(d, "treat", TOY, "entropy"),
    "not installed.*'CLARABEL'": lambda d: bl.balance(d, "treat", TOY, solver="clarabell"),
    "OSQP.*does not take.*NEWTON": lambda d: bl.balance(d, "treat", TOY, solver="OSQP"),
    "constraint 1.*not convex": lambda d: bl.balance(d, "treat", TOY, constraints=[lambda arm: cp.max(arm.w) >= 2]),
    "constraint 1.*returned a bool": lambda d: bl.balance(d, "treat", TOY, constraints=[lambda arm: True]),
    "function of the arm": lambda d: bl.balance(d, "treat", TOY, constraints=[40]),
    "returned a NoneType.*cp.Problem": lambda d: bl.balance(d, "treat", TOY, lambda arm: None),
    "raised ValueError": lambda d: bl.balance(d, "treat", TOY, lambda arm: arm.X @ arm.w),
    "does not use arm.w": lambda d: bl.balance(
        d, "treat", TOY, lambda arm: cp.Problem(cp.Minimize(cp.Variable() ** 2))
    ),
    "must have mean 1": lambda d: bl.balance(
        d, "treat", TOY, lambda arm: cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), [cp.sum(arm.w) == 1])
    ),
    "no argument 'tolerence'.*'tolerance'": lambda d: bl.balance(d, "treat", TOY).refit(tolerence=0.1),
    "no option 'ridge'": lambda d: bl.balance(d, "treat", TOY).path(ridge=[1]),
    "bandwidth.*round-off": lambda d: bl.balance(d, "treat", TOY, bl.KDB(bandwidth=1e-9)),
    "solves no problem": lambda d: bl.match(d, "treat", TOY).refit(solver="OSQP"),
    "contrast=": lambda d: bl.compare(d.assign(treat=d.index % 3), "treat", TOY, [bl.IPW()], "y", estimand="ATE"),
    "added since": lambda d: bl.balance(d, "treat", TOY).effect("y2"),
    "one column label": lambda d: bl.balance(d, "treat", TOY).effect(["y", "b"]),
    "list the covariates": lambda d: bl.balance(d, "treat", "a | b"),
    "write a power": lambda d: bl.balance(d, "treat", "I(a^2)"),
    "undefined": lambda d: bl.balance(d, "treat", "np.log(a)"),
    "ax must": lambda d: bl.plots.love(bl.balance(d, "treat", TOY), ax=[1, 2]),
    "exactly one option": lambda d: bl.balance(d, "treat", TOY).path(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_by_name(data, message):
    with pytest.raises(bl.DataError, match=message):
        REFUSED[message](data)


@pytest.mark.parametrize("name", ["IPW", "CBPS", "NAWT", "D2VD"])
def test_propensity_methods_refuse_constraints(name, data):
    with pytest.raises(bl.DataError, match=f"{name} cannot honour constraints="):
        fit_with(METHODS[name], data, constraints=[bl.MaxWeight(10)])


def test_each_constraint_that_alone_leaves_no_weights_is_named(lalonde):
    constraints = [bl.MaxWeight(5), bl.MinESS(2000)]
    with pytest.raises(bl.InfeasibleError, match=r"MaxWeight\(5\), and so is MinESS\(2000\): without those"):
        bl.balance(lalonde.iloc[:4000], "treat", LALONDE, bl.Stable(0.05), constraints=constraints)


def test_a_cap_within_a_method_gets_the_diagnosis_of_one_beside_it(nsw):
    def capped(arm):
        constraints = [cp.mean(arm.w) == 1, arm.imbalance == 0, arm.w <= 1.4]
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.w) / arm.w.size), constraints)

    with pytest.raises(bl.InfeasibleError) as beside:
        bl.balance(nsw, "treat", LALONDE, bl.Stable(), constraints=bl.MaxWeight(1.4))
    with pytest.raises(bl.InfeasibleError, match="own limits on the weights") as within:
        bl.balance(nsw, "treat", LALONDE, capped)
    assert within.value.covariates == beside.value.covariates
    assert within.value.tolerance == pytest.approx(beside.value.tolerance, rel=1e-4)


def test_the_advised_tolerance_gives_a_usable_interval_and_the_smallest_a_warning(lalonde):
    def fitted(tolerance):
        return bl.balance(lalonde, "treat", LALONDE, bl.Entropy(tolerance), constraints=bl.MaxWeight(20))

    with pytest.raises(bl.InfeasibleError) as caught:
        fitted(0)
    with pytest.warns(bl.BalanceWarning, match="weights only just exist"):
        fitted(caught.value.tolerance).effect("re78", estimator="weighted")
    advised = fitted(float(re.search(r"Allow about ([\d.]+),", str(caught.value))[1]))
    assert advised.effect("re78").se < 2 * advised.effect("re78", se="fixed").se
