"""Values from independent implementations: R's WeightIt, optweight and nawtilus, and dense NumPy and CVXPY."""

import os

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
import problems
from tests.helpers import LALONDE, NHEFS, point, unadjusted


def test_entropy_on_lalonde(lalonde):
    fit = bl.balance(lalonde, "treat", LALONDE)
    effect = fit.effect("re78", se="linearized")
    assert (effect.estimate, effect.se) == pytest.approx((1270.735, 644.975), abs=1e-3)
    assert (fit.ess[0], fit.weights.max()) == pytest.approx((417.677, 87.712), abs=1e-3)
    before = fit.balance_table().loc[["age", "black", "re75"], "smd_before"]
    assert before.tolist() == pytest.approx([-1.03550, 2.11707, -3.76446], abs=1e-5)
    assert str(effect).startswith("ATT 1,270.73, SE 644.98")


@pytest.mark.parametrize(
    ("method", "expected"),
    [(bl.Stable(), 1146.644), (bl.Stable(0.02), 1115.383), (bl.Stable(0.1), 907.541), (bl.IPW(), 1180.408)],
)
def test_lalonde(lalonde, method, expected):
    assert unadjusted(bl.balance(lalonde, "treat", LALONDE, method), "re78") == pytest.approx(expected, abs=1e-3)


def test_ipw_standard_error_on_lalonde(lalonde):
    assert bl.balance(lalonde, "treat", LALONDE, bl.IPW()).effect(
        "re78", estimator="weighted", se="linearized"
    ).se == pytest.approx(644.782, abs=1e-3)


@pytest.mark.parametrize(("tolerance", "expected"), [(0.02, 1124.984), (0.1, 863.719)])
def test_tolerances_in_raw_proportions(lalonde, tolerance, expected):
    shares = lalonde.loc[lalonde.treat == 1, ["black", "hisp", "marr", "nodegree"]].mean()
    by_column = dict.fromkeys(LALONDE, tolerance) | (tolerance / np.sqrt(shares * (1 - shares))).to_dict()
    fit = bl.balance(lalonde, "treat", LALONDE, bl.Stable(by_column))
    assert unadjusted(fit, "re78") == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("solver", ["OSQP", "ECOS", "CLARABEL"])
def test_solvers_agree(lalonde, solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    fit = bl.balance(lalonde, "treat", LALONDE, bl.Stable(), solver=solver)
    assert point(fit, "re78") == pytest.approx(1146.644, abs=0.05)
    assert fit.solves["solver"].tolist() == [solver]


@pytest.mark.parametrize("solver", ["auto", "OSQP"])
def test_cap_and_own_constraint(lalonde, solver):
    constraints = [bl.MaxWeight(40), lambda arm: arm.mean("age") <= 25.8]
    fit = bl.balance(lalonde, "treat", LALONDE, bl.Stable(tolerance=0.02), solver=solver, constraints=constraints)
    assert unadjusted(fit, "re78") == pytest.approx(1041.93, abs=0.01)


def test_least_cap_that_allows_exact_balance(lalonde):
    def flattest(arm):
        balance = arm.w @ arm.X / arm.w.size == arm.target
        return cp.Problem(cp.Minimize(cp.max(arm.w)), [cp.mean(arm.w) == 1, balance])

    assert bl.balance(lalonde, "treat", LALONDE, flattest).weights.max() == pytest.approx(40.0097, abs=1e-4)


def test_the_mathematics_alone(nsw):
    X = nsw[LALONDE].to_numpy(float)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    treated = nsw.treat.to_numpy() == 1
    w = cp.Variable((~treated).sum(), nonneg=True)
    problems.entropy_balancing(w, X[~treated], X[treated].mean(axis=0)).solve()
    y = nsw.re78.to_numpy(float)
    assert y[treated].mean() - w.value @ y[~treated] / w.size == pytest.approx(1795.014, abs=0.05)


def test_kdb_on_lalonde(lalonde):
    fit = bl.balance(lalonde, "treat", LALONDE, bl.KDB())
    assert (point(fit, "re78"), fit.ess[0]) == pytest.approx((1618, 262), rel=0.01)
    assert point(fit.refit(method=bl.KDB(0.01)), "re78") == pytest.approx(1535, rel=0.01)
    assert fit.model.approximation_error <= 1e-7


@pytest.mark.parametrize(
    ("method", "estimand", "expected"),
    [
        (bl.Entropy(), "ATT", 1795.014),
        (bl.Entropy(), "ATE", 1616.115),
        (bl.IPW(), "ATT", 1806.417),
        (bl.IPW(), "ATE", 1641.315),
        (bl.NAWT(), "ATT", 1790.344),
        (bl.NAWT(), "ATE", 1592.521),
        (bl.KDB(), "ATT", 1658.712),
        (bl.KDB(moments=None), "ATT", 1680.660),
        (bl.KDB(ridge=1), "ATT", 1773.223),
    ],
)
def test_nsw(nsw, method, estimand, expected):
    fit = bl.balance(nsw, "treat", LALONDE, method, estimand=estimand)
    assert unadjusted(fit, "re78") == pytest.approx(expected, abs=0.01)


def test_nsw_uncertainty(nsw):
    assert bl.balance(nsw, "treat", LALONDE).effect("re78", se="linearized").se == pytest.approx(668.816, abs=1e-3)
    assert bl.balance(nsw, "treat", LALONDE, bl.KDB()).ess[0] == pytest.approx(150.04, abs=0.01)


@pytest.mark.parametrize(
    ("method", "expected", "se"),
    [
        (bl.Entropy(), 3.341319, pytest.approx(0.481421, abs=1e-6)),
        (bl.CBPS(), 3.341319, pytest.approx(0.481421, abs=1e-6)),
        (bl.Stable(), 3.324932, None),
        (bl.IPW(), 3.323924, pytest.approx(0.483155, abs=1e-6)),
        (bl.NAWT(), 3.547924, pytest.approx(0.530, abs=1e-3)),
    ],
)
def test_nhefs(nhefs, method, expected, se):
    effect = bl.balance(nhefs, "qsmk", NHEFS, method).effect("wt82_71", estimator="weighted", se="linearized")
    assert effect.estimate == pytest.approx(expected, abs=1e-6)
    assert se is None or effect.se == se


LINEAR = "age + educ + black + hisp + married + nodegr + re74 + re75 + I(re75 == 0)"


@pytest.mark.skipif("LALONDE_PSID_CSV" not in os.environ, reason="needs the LaLonde data of the R package nawtilus")
@pytest.mark.parametrize(
    ("formula", "roots"),
    [
        (LINEAR, [1391.18, 162.29, 399.48]),
        (f"{LINEAR} + I(age**2) + I(educ**2)", [999.79, -151.57, 322.36]),
        ("age + educ + re74 + re75", [1504.96, -2038.77, -680.43]),
    ],
)
def test_nawts_table_1(formula, roots):
    data = pd.read_csv(os.environ["LALONDE_PSID_CSV"])
    fits = [bl.balance(data, "exper", formula, method) for method in (bl.NAWT(2), bl.IPW(), bl.CBPS())]
    found = [data.re78[data.treat == 1].mean() - fit.mean("re78", 0, estimator="weighted").estimate for fit in fits]
    assert found == pytest.approx(roots, abs=0.05)


def test_data_sets(lalonde, nsw, nhefs):
    assert (len(lalonde), len(nsw), len(nhefs)) == (16_177, 445, 1566)
    differences = [frame.re78.astype(float).groupby(frame.treat).mean().diff().iloc[1] for frame in (lalonde, nsw)]
    assert differences == pytest.approx([-8497.516, 1794.342], abs=1e-3)


def test_the_call_with_no_options_gives_the_textbook_values(lalonde, nhefs):
    assert point(bl.balance(lalonde, "treat", LALONDE), "re78") == pytest.approx(1270.73, abs=0.005)
    assert point(bl.balance(nhefs, "qsmk", NHEFS), "wt82_71") == pytest.approx(3.341319, abs=1e-6)
