"""Problems that are solved on a working set, against optimality conditions and solves on all the columns."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import balancing as bl
import problems
from balancing.solving.interior import screening
from balancing.solving.structured import derivative, working
from balancing.support import limits
from tests.helpers import LALONDE, TOY, assert_same_weights, quietly


def wide(rows, columns, seed=0, correlation=0.0, is_binary=False):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    for place in range(1, columns):
        X[:, place] = correlation * X[:, place - 1] + np.sqrt(1 - correlation**2) * X[:, place]
    X = 1.0 * (rng.uniform(0, 1, columns) < X) if is_binary else X
    frame = pd.DataFrame(X).add_prefix("x")
    treat, y = rng.binomial(1, expit(X[:, :4].sum(axis=1) / 3 - 0.5)), X[:, 0] + X[:, 9] + rng.normal(size=rows)
    return pd.concat([frame, pd.DataFrame({"treat": treat, "y": y})], axis=1), list(frame.columns)


def assert_optimal(fit, tolerance):
    """Entropy's conditions: log w is affine in the binding terms, and each slope opposes its term's gap."""
    study = fit.internals.study
    X, p = study.X[study.arms[0]], fit.internals.weighting.arms[0].values
    gaps = p @ X
    binding = np.abs(gaps) > tolerance - 1e-7
    assert np.abs(gaps).max() < tolerance + 1e-7
    design = np.column_stack([np.ones(len(p)), X[:, binding]])
    slopes = np.linalg.lstsq(design, np.log(p))[0]
    assert_allclose(design @ slopes, np.log(p), atol=1e-6)
    assert (slopes[1:] * gaps[binding] < 1e-7).all()
    assert 0 < binding.sum() < len(p) / 2


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 0.9, 0.999]), st.booleans())
def test_more_terms_than_rows(seed, correlation, is_binary):
    frame, columns = wide(400, 600, seed, correlation, is_binary)
    fit = bl.balance(frame, "treat", columns, bl.Entropy(0.2))
    assert fit.solves["solver"].tolist() == ["NEWTON"]
    assert_optimal(fit, 0.2)


@pytest.mark.parametrize("correlation", [0, 0.95])
def test_a_path_checks_every_column(correlation):
    frame, columns = wide(2_000, 500, correlation=correlation)
    tolerances = [*np.geomspace(0.15, 0.025, 8), 0.1, 0.03]
    fit = first = bl.balance(frame, "treat", columns, bl.Entropy(0.15))
    for tolerance, row in zip(tolerances, first.path("y", tolerance=tolerances).itertuples(), strict=True):
        assert_optimal(fit := fit.refit(tolerance=tolerance), tolerance)
        assert row.max_asmd == pytest.approx(tolerance, abs=1e-7)
        assert row.ess == pytest.approx(fit.ess[0], rel=1e-6)
        assert row.estimate == pytest.approx(fit.effect("y", se="none").estimate, abs=1e-6)


def power(arm):
    return cp.Problem(cp.Minimize(cp.mean(arm.w**1.5)), [cp.mean(arm.w) == 1, cp.abs(arm.imbalance) <= 0.17])


def one_sided(arm):
    t, gap = cp.Variable(), arm.imbalance
    return cp.Problem(cp.Minimize(t + cp.mean(arm.w**2) / 3), [gap <= t, cp.mean(arm.w) == 1, -2 * gap <= 0.5])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bl.Entropy(0.17), {"constraints": [bl.MaxWeight(3)]}),
        (bl.Stable(0.2), {"estimand": "ATE"}),
        (bl.Entropy({f"x{place}": 0.2 * (place > 5) for place in range(320)}), {}),
        (bl.IPW(penalty=0.03), {}),
        (bl.Direct("inf", ridge=20), {}),
        (power, {}),
        (one_sided, {}),
    ],
)
def test_a_working_set_changes_nothing(method, options, monkeypatch):
    frame, columns = wide(400, 320)
    answers = []
    monkeypatch.setattr(screening, "FIRST", 20)
    for least in (100, np.inf):
        monkeypatch.setattr(working, "WIDE", least)
        monkeypatch.setattr(derivative, "WIDE", least)
        monkeypatch.setattr(screening, "LONG", least)
        fit = bl.balance(frame, "treat", columns, method, **options)
        assert set(fit.solves["solver"]) == {"NEWTON"}
        with quietly():
            answers.append((fit, fit.effect("y", estimator="weighted")))
    (fit, estimate), (whole, expected) = answers
    assert_same_weights(fit, whole, atol=1e-5)
    assert_allclose(fit.duals, whole.duals, atol=1e-5)
    assert (estimate.se_method, estimate.se) == ("corrected", pytest.approx(expected.se, rel=1e-3))


def test_a_second_solver_agrees():
    frame, columns = wide(200, 260)
    fits = [bl.balance(frame, "treat", columns, bl.Stable(0.22), solver=solver) for solver in ("NEWTON", "CLARABEL")]
    assert_same_weights(*fits, atol=1e-5)


def test_the_interior_point_takes_more_bounds_than_it_could_hold():
    frame, columns = wide(300, 3_200)
    fit = bl.balance(frame, "treat", columns, bl.Direct("inf", ridge=20))
    assert fit.solves["solver"].tolist() == ["NEWTON"]
    # At its largest gap, the least dispersion is that of the stable weights.
    stable = fit.refit(method=bl.Stable(fit.balance_table()["smd_after"].abs().max()))
    assert_same_weights(fit, stable, atol=1e-4)


def test_exact_balance_of_more_terms_than_rows():
    frame, columns = wide(120, 300)
    with pytest.raises(bl.InfeasibleError, match="smallest tolerance") as caught:
        bl.balance(frame, "treat", columns)
    with quietly():
        assert bl.balance(frame, "treat", columns, bl.Stable(caught.value.tolerance)).weights.min() >= 0
    with pytest.raises(bl.InfeasibleError):
        bl.balance(frame, "treat", columns, bl.Stable(0.99 * caught.value.tolerance))
    # Terms that only repeat a few can all be balanced.
    mixed = pd.DataFrame(frame[columns[:5]].to_numpy() @ np.random.default_rng(0).normal(size=(5, 300)))
    repeated = bl.balance(pd.concat([mixed, frame["treat"]], axis=1), "treat", list(range(300)))
    assert_same_weights(repeated, bl.balance(frame, "treat", columns[:5]))


def test_a_system_that_is_too_large_is_refused(monkeypatch):
    frame, columns = wide(400, 320)
    monkeypatch.setattr(limits, "MAX_SQUARE", 300)
    fit = bl.balance(frame, "treat", columns, bl.Entropy(0.2))
    assert fit.effect("y").se > 0
    with pytest.raises(bl.DataError, match="system of 321 equations"):
        fit.refit(method=bl.Direct())


@pytest.mark.parametrize(("method", "declared"), [(bl.Entropy, "entropy_balancing"), (bl.Stable, "stable_weights")])
def test_a_sweep_declares_once_and_agrees_with_separate_calls(lalonde, method, declared):
    tolerances = [*np.linspace(0.01, 0.1, 7), 0, 0.3, {"age": 0.1}, "auto", 0.02]
    fit = bl.balance(lalonde, "treat", LALONDE, method(0.01), constraints=[bl.MaxWeight(80)])
    before = fit.problems[0].variables()[0].value.copy()
    with mock.patch.object(problems, declared, wraps=getattr(problems, declared)) as spy:
        fit.path(tolerance=tolerances[:7])
    assert spy.call_count == 1
    with quietly():
        path = fit.path("re78", tolerance=tolerances)
        fits = [bl.balance(lalonde, "treat", LALONDE, method(t), constraints=[bl.MaxWeight(80)]) for t in tolerances]
        assert_allclose(path["estimate"], [each.effect("re78", se="none").estimate for each in fits], rtol=1e-7)
    assert np.array_equal(fit.problems[0].variables()[0].value, before)


def test_a_subclass_that_reads_the_tolerance_is_declared_each_time(data):
    class Capped(bl.Entropy):
        def declare(self, arm):
            problem = super().declare(arm)
            return cp.Problem(problem.objective, [*problem.constraints, arm.w <= 2 + 10 * self.tolerance])

    path = bl.balance(data, "treat", TOY, Capped(0.1)).path(tolerance=[0.1, 0.02])
    assert path["ess"][1] == pytest.approx(bl.balance(data, "treat", TOY, Capped(0.02)).ess[0])
    assert path["ess"][1] != pytest.approx(bl.balance(data, "treat", TOY, bl.Entropy(0.02)).ess[0])
