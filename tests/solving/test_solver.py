"""Choosing solvers, verifying answers, and starting warm."""

import cvxpy as cp
import numpy as np
import pytest

import balancing as bl
from balancing.solving import solver as solver_module
from balancing.solving.attempt import Attempt, Start
from tests.helpers import LALONDE, METHODS, TOY, assert_same_weights, clean_fit, fit_with, point


def test_every_method_gives_the_same_on_clarabel(name, method, data):
    fit = fit_with(method, data, solver="CLARABEL")
    assert set(fit.solves["solver"]) == {"CLARABEL"}
    assert point(fit) == pytest.approx(point(clean_fit(name)), abs=2e-3)
    for each in (fit, clean_fit(name)):
        for problem in each.problems.values():
            assert problem.status.startswith("optimal")
            assert all(variable.value is not None for variable in problem.variables())
            assert all(constraint.dual_value is not None for constraint in problem.constraints)


def test_a_false_claim_of_optimality_is_caught_and_auto_moves_on(data, monkeypatch):
    def boastful(problem, *_):
        problem.variables()[0].value = np.ones(problem.variables()[0].size)
        return Attempt("optimal", True, 1, False, Start("NEWTON"))

    monkeypatch.setattr(solver_module, "solve_ours", boastful)
    fit = bl.balance(data, "treat", TOY)
    assert fit.solves["solver"].tolist() == ["NEWTON", "CLARABEL"]
    assert fit.solves["violation"][0] > 0.1 > 1e-6 > fit.solves["violation"][1]
    with pytest.raises(bl.SolveError, match=r"'optimal' and a worst gap of .* \(in balance\)"):
        bl.balance(data, "treat", TOY, solver="NEWTON")


def test_a_false_claim_of_infeasibility_is_a_failed_solve(data, monkeypatch):
    gloomy = Attempt("infeasible", False, 1, False, Start("OSQP"))
    monkeypatch.setattr(solver_module, "solve_general", lambda *_: gloomy)
    with pytest.raises(bl.SolveError, match="weights that meet them exist"):
        bl.balance(data, "treat", TOY, bl.Stable(), solver="OSQP")


def test_loose_tolerances_raise_rather_than_mislead(lalonde):
    options = {"eps_abs": 1e-3, "eps_rel": 1e-3, "polish": False, "warm_start": False}
    with pytest.raises(bl.SolveError, match="worst gap"):
        bl.balance(lalonde, "treat", LALONDE, bl.Stable(), solver="OSQP", solver_options=options)


@pytest.mark.parametrize("solver", ["auto", "NEWTON", "CLARABEL", "OSQP", "SCS"])
def test_unknown_solver_options_are_refused(data, solver):
    with pytest.raises(bl.DataError, match="nonsense"):
        bl.balance(data, "treat", TOY, bl.Stable(), solver=solver, solver_options={"nonsense": 1})


def test_auto_uses_a_solver_that_has_the_options(data):
    fit = bl.balance(data, "treat", TOY, solver_options={"tol_gap_abs": 1e-9})
    assert fit.solves["solver"].tolist() == ["CLARABEL"]


@pytest.mark.parametrize("solver", ["auto", "OSQP", "CLARABEL", "SCS"])
def test_refit_starts_warm_and_leaves_the_first_fit_alone(data, solver, monkeypatch):
    from cvxpy.reductions.solvers.solving_chain import SolvingChain

    first = bl.balance(data, "treat", ["a", "b"], bl.Stable(0.05), solver=solver, constraints=[bl.MaxWeight(3)])
    cold = bl.balance(data, "treat", ["a", "b"], bl.Stable(0.06), solver=solver, constraints=[bl.MaxWeight(3)])
    problem = first.problems[0]
    before = problem.value, problem.variables()[0].value.copy(), problem.constraints[1].dual_value.copy()

    monkeypatch.setattr(SolvingChain, "apply", lambda *_, **__: pytest.fail("compiled again"))
    second = first.refit(method=bl.Stable(0.06))
    assert second.solves["warm"].all()
    assert not cold.solves["warm"].any()
    assert_same_weights(second, cold, atol=1e-5)
    assert second.problems[0].value == pytest.approx(cold.problems[0].value, rel=1e-6)
    np.testing.assert_allclose(second.duals, cold.duals, atol=1e-5)
    np.testing.assert_equal((problem.value, problem.variables()[0].value, problem.constraints[1].dual_value), before)
    np.testing.assert_equal(problem.parameters()[0].value, 0.05)


def test_a_changed_declaration_is_not_mistaken_for_the_compiled_one(data):
    first = bl.balance(data, "treat", TOY, bl.Stable(0.05), solver="OSQP", constraints=[bl.MaxWeight(3)])
    assert first.refit(constraints=[bl.MaxWeight(1.8)]).weights.max() == pytest.approx(1.8)


def test_newton_needs_fewer_steps_when_warm(lalonde):
    first = bl.balance(lalonde, "treat", LALONDE, bl.Entropy(0.05))
    assert first.refit(method=bl.Entropy(0.051)).solves["iterations"][0] < first.solves["iterations"][0] / 2


def test_a_warm_start_from_any_method_changes_nothing(name, method):
    options = {"outcome": "y"} if getattr(method, "needs_outcome", False) else {}
    for earlier in ("Stable", "Calibration", "DCB", "IPW"):
        fit = clean_fit(earlier).refit(method=method, estimand=clean_fit(name).estimand, **options)
        assert_same_weights(fit, clean_fit(name), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_constraint_holds_in_any_units(data, unit):
    data["other"] = (data.y - data.y.mean() + 100) * unit
    fit = bl.balance(data, "treat", TOY, constraints=[lambda arm: arm.mean("other") <= 99.3 * unit])
    controls = data.treat == 0
    assert np.average(data.other[controls], weights=fit.weights[controls]) / unit == pytest.approx(99.3, abs=1e-6)


def test_duals_are_prices(data):
    fit = bl.balance(data, "treat", ["a", "b"], bl.Entropy({"a": 0.05, "b": 0.02}))
    looser = fit.refit(method=bl.Entropy({"a": 0.05 + 1e-6, "b": 0.02}))
    assert (fit.problems[0].value - looser.problems[0].value) / 1e-6 == pytest.approx(fit.duals.loc["a", 0], rel=1e-4)


def test_a_users_method_has_duals(data):
    fit = bl.balance(data, "treat", ["a", "b"], METHODS["own"])
    np.testing.assert_allclose(fit.duals, fit.refit(method=bl.Stable()).duals, rtol=1e-6)


def rank_one(matrix, **options):
    u, v = cp.Variable(len(matrix)), cp.Variable(matrix.shape[1], value=np.ones(matrix.shape[1]))
    U, V = cp.Parameter(u.shape), cp.Parameter(v.shape)
    steps = {
        "u": (cp.Problem(cp.Minimize(cp.sum_squares(cp.outer(u, V) - matrix))), lambda: V.project_and_assign(v.value)),
        "v": (cp.Problem(cp.Minimize(cp.sum_squares(cp.outer(U, v) - matrix))), lambda: U.project_and_assign(u.value)),
    }
    return bl.alternate(steps, **options)


def test_alternation_finds_the_best_rank_one_fit():
    matrix = np.random.default_rng(0).random((6, 4))
    result = rank_one(matrix)
    assert result.converged
    assert result.history[-1] == pytest.approx(np.square(np.linalg.svd(matrix)[1][1:]).sum(), rel=1e-6)
    assert result.solves["warm"].tolist() == [False, False] + [True] * (len(result.solves) - 2)


def test_alternation_warns_when_it_runs_out_of_rounds_or_rises():
    matrix = np.random.default_rng(0).normal(size=(6, 4))
    with pytest.warns(bl.BalanceWarning, match="max_iter=2"):
        assert not rank_one(matrix, max_iter=2).converged
    with pytest.warns(bl.BalanceWarning, match="rose"):
        rank_one(matrix, objective=iter(range(9)).__next__)
    with pytest.raises(bl.DataError, match="steps"):
        bl.alternate([cp.Problem(cp.Minimize(0))])
