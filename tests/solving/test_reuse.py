"""What a refit may share with an earlier fit, and what it may not."""

import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import LALONDE, TOY, assert_same_weights

THREADS = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, balancing as bl
from tests.helpers import TOY, toy

first = bl.balance(toy(), "treat", TOY, bl.Stable(0.05), solver="OSQP")
problem, tolerances = first.problems[0], np.linspace(0.01, 0.2, 100)
value = problem.value

def refit(tolerance):
    weights = first.refit(method=bl.Stable(tolerance)).weights
    assert problem.value == value and (problem.parameters()[0].value == 0.05).all()
    return weights

with ThreadPoolExecutor(4) as pool:
    for tolerance, weights in zip(tolerances, list(pool.map(refit, tolerances))):
        alone = first.refit(method=bl.Stable(tolerance), solver="NEWTON")
        np.testing.assert_allclose(weights, alone.weights, atol=1e-4)
"""


def test_refits_from_four_threads():
    """In a process of its own, since a fault here can crash the interpreter."""
    root = Path(__file__).parents[2]
    result = subprocess.run([sys.executable, "-c", THREADS], cwd=root, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("solver", ["auto", "OSQP", "CLARABEL"])
def test_a_refit_leaves_the_first_solution_alone(data, solver):
    first = bl.balance(data, "treat", TOY, bl.Stable(0.05), solver=solver)
    problem = first.problems[0]
    (w,) = problem.variables()
    value, weights = problem.solution.opt_val, w.value.copy()
    second = first.refit(method=bl.Stable(0.2)).problems[0]
    assert problem.solution.opt_val == value > second.solution.opt_val == pytest.approx(second.value)
    np.testing.assert_array_equal(problem.solution.primal_vars[w.id], weights)


def test_a_tolerance_that_moves_to_zero_is_compiled_again(data):
    first = bl.balance(data, "treat", ["a", "b"], bl.Stable({"a": 0.1}), solver="OSQP")
    for tolerance in ({"b": 0.1}, 0.1):
        fit = first.refit(method=bl.Stable(tolerance))
        assert_same_weights(fit, fit.refit(solver="NEWTON"), atol=1e-5)


def nearest(arm, *constraints, penalty=0):
    objective = cp.Minimize(cp.sum_squares(arm.w - 1) / arm.w.size + penalty)
    return cp.Problem(objective, [cp.mean(arm.w) == 1, *constraints])


@pytest.mark.parametrize("solver", ["auto", "OSQP", "CLARABEL"])
def test_a_read_only_array_may_still_change(solver):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=4000), "treat": np.arange(4000) % 2})
    other = rng.normal(size=(2000, 6))

    def method(arm):
        view = other[:]
        view.flags.writeable = False
        return nearest(arm, arm.w @ view / arm.w.size == 0)

    first = bl.balance(data, "treat", ["x"], method, solver=solver)
    other[:, 0] += 0.3
    assert first.refit(method=method).weights[data.treat == 0] @ other / 2000 == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("rows", [100, 12_000])
def test_the_sign_of_a_read_only_array_is_known_at_any_size(rows):
    data = pd.DataFrame({"x": np.random.default_rng(0).normal(size=rows), "treat": np.arange(rows) % 2})
    Z = np.random.default_rng(1).random((rows // 2, 2)) / rows
    Z.flags.writeable = False
    fit = bl.balance(data, "treat", ["x"], lambda arm: nearest(arm, penalty=cp.square(cp.max(arm.w @ Z))))
    assert fit.problems[0].value < np.square(Z.sum(axis=0).max())


def test_our_own_terms_are_not_copied(data):
    fit = bl.balance(data, "treat", TOY)
    for each in (fit, pickle.loads(pickle.dumps(fit)).refit()):
        assert any(
            np.shares_memory(constant.value, each.internals.study.X) for constant in each.problems[0].constants()
        )


@pytest.mark.parametrize("kind", ["perspective", "parameter in a perspective", "callback"])
def test_a_change_that_hides_inside_an_atom_is_seen(data, kind):
    def method_for(strength):
        def method(arm):
            gap = arm.w @ arm.X / arm.w.size
            if kind == "callback":
                return nearest(arm, penalty=cp.CallbackParam(lambda: strength, nonneg=True) * cp.sum_squares(gap))
            s, z = cp.Variable(nonneg=True), cp.Variable(gap.size)
            factor = strength if kind == "perspective" else cp.Parameter(nonneg=True, value=strength)
            return nearest(arm, s == 1, z == gap, penalty=cp.perspective(factor * cp.sum_squares(z), s))

        return method

    first = bl.balance(data, "treat", ["a", "b"], method_for(0.1), solver="CLARABEL")
    expected = bl.balance(
        data, "treat", ["a", "b"], lambda arm: nearest(arm, penalty=50 * cp.sum_squares(arm.w @ arm.X / arm.w.size))
    )
    assert_same_weights(first.refit(method=method_for(50)), expected, atol=1e-3)
    assert np.abs(first.weights - expected.weights).max() > 0.5


@pytest.mark.parametrize("solver", ["OSQP", "SCS", "CLARABEL", "HIGHS"])
@pytest.mark.parametrize("dpp", [False, True], ids=["compiled each round", "compiled once"])
def test_a_step_whose_zeros_move(solver, dpp):
    x, p = cp.Variable(4), cp.Parameter(4)
    values = iter([np.array([1.0, 1, 0, 0]), np.array([0.0, 0, 1, 1])])
    problem = cp.Problem(cp.Minimize(cp.square((p if dpp else cp.multiply(p, p)) @ x - 10) + cp.sum_squares(x)))
    steps = {"x": (problem, lambda: p.project_and_assign(next(values)))}
    with pytest.warns(bl.BalanceWarning, match="not converged"):
        bl.alternate(steps, max_iter=2, solver=solver, objective=lambda: 0)
    assert x.value == pytest.approx([0, 0, 10 / 3, 10 / 3], abs=1e-4)


def test_an_unpickled_problem_shares_no_id_with_others(data):
    fit = bl.balance(data, "treat", ["a", "b"], bl.Stable(0.1))
    fit.problems[0].solve(solver="CLARABEL")
    first, second = (pickle.loads(pickle.dumps(fit)).problems[0] for _ in range(2))
    assert first.value == fit.problems[0].value
    second.parameters()[0].value = np.full(2, 0.2)
    both = cp.Problem(first.objective + second.objective, first.constraints + second.constraints)
    expected = fit.problems[0].value + fit.refit(method=bl.Stable(0.2)).problems[0].value
    assert both.solve(solver="CLARABEL") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", [bl.Entropy, bl.Stable])
def test_a_sweep_starts_where_its_last_two_solutions_point(lalonde, kind):
    tolerances = [*np.linspace(0.03, 0.08, 11), 0.2, 0.01, 0.02, 0.02, 0.5, 0.9, 1.3, 0]
    fits = [bl.balance(lalonde, "treat", LALONDE, kind(tolerances[0]))]
    for tolerance in tolerances[1:]:
        fits.append(fits[-1].refit(tolerance=tolerance))
    alone = [bl.balance(lalonde, "treat", LALONDE, kind(tolerance)) for tolerance in tolerances]
    for fit, expected in zip(fits, alone, strict=True):
        assert_same_weights(fit, expected)
    from_the_last = [alone[place].refit(tolerance=tolerances[place + 1]) for place in range(1, 10)]
    steps = [sum(fit.solves.iterations.sum() for fit in each) for each in (fits[2:11], from_the_last)]
    assert steps[0] < steps[1]
