"""No answer depends on the objective's scale, and one that is not optimal is refused."""

from importlib.metadata import version

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from balancing.solving.convexity import implied_constraints
from balancing.solving.general import settings

SOLVERS = [name for name in ("CLARABEL", "OSQP", "SCS", "ECOS", "HIGHS") if name in cp.installed_solvers()]
N = 60
X = np.random.default_rng(0).normal(size=(N, 2))


def nearest(X, target):
    """The weights nearest to 1 that have these means, and the means' dual values. All are positive in these tests."""
    centred = X - X.mean(axis=0)
    slopes = np.linalg.solve(centred.T @ centred / len(X), target - X.mean(axis=0))
    return 1 + centred @ slopes, -2 * slopes


@pytest.mark.parametrize("solver", ["NEWTON", *SOLVERS])
@pytest.mark.parametrize(("outer", "inner", "constant"), [(1e-12, 1, 0), (1e12, 1, 1e15), (1, 1e-6, 0)])
def test_weights_dual_values_and_value_follow_the_scale(solver, outer, inner, constant):
    w, target = cp.Variable(N, nonneg=True), X.mean(axis=0) + 0.15
    balance = w @ X / N == target
    objective = outer * cp.sum_squares(inner * (w - 1)) / N + constant
    bl.solve(problem := cp.Problem(cp.Minimize(objective), [cp.mean(w) == 1, balance]), solver)
    (expected, duals), scale = nearest(X, target), outer * inner**2
    np.testing.assert_allclose(w.value, expected, atol=1e-4)
    np.testing.assert_allclose(balance.dual_value / scale, duals, rtol=1e-3)
    assert (problem.value - constant) / scale == pytest.approx(expected.var(), rel=1e-5)


@pytest.mark.parametrize("solver", ["CLARABEL", "auto"])
def test_an_objective_in_shares(solver):
    def in_shares(arm):
        n = arm.w.size
        constraints = [cp.mean(arm.w) == 1, arm.imbalance == 0, cp.diff(arm.w) <= 50]
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.w / n - 1 / n) / n), constraints)

    data = pd.DataFrame({"x": np.random.default_rng(1).uniform(size=4200), "treat": np.arange(4200) < 200})
    data.loc[data.treat, "x"] = 0.25 + 0.75 * data.x
    fit = bl.balance(data, "treat", ["x"], in_shares, estimand="ATT", solver=solver)
    expected, _ = nearest(data.loc[~data.treat, ["x"]].to_numpy(), data.x[data.treat].mean())
    assert fit.solves["solver"].tolist() == ["CLARABEL"]
    np.testing.assert_allclose(fit.weights[~data.treat], expected, atol=1e-4)


@pytest.mark.parametrize("solver", ["NEWTON", "CLARABEL"])
def test_a_wrong_guess_of_the_size_is_corrected(solver):
    """Nothing but the answer says that x is tiny."""
    x, goal = cp.Variable(N, nonneg=True), 1e-6 * X[:, 0]
    bl.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - goal))), solver)
    np.testing.assert_allclose(x.value, np.maximum(goal, 0), atol=1e-9)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "HIGHS"])
def test_a_tiny_linear_programme_with_ties(solver):
    w, cost = cp.Variable(N, nonneg=True), np.arange(N) // 20
    problem = cp.Problem(cp.Maximize(1e-12 * cost @ w / N), [cp.mean(w) == 1, w <= 2])
    bl.solve(problem, solver)
    assert problem.value * 1e12 == pytest.approx((2 * 40 + 20) / N, rel=1e-6)


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm, cp.norm_inf, lambda gap: cp.Constant(0)])
def test_an_optimum_of_zero_is_accepted(solver, loss):
    if solver == "SCS" and loss in (cp.norm, cp.norm_inf) and version("scs").startswith("3.2.7"):
        pytest.skip("this version of SCS does not converge at a norm's kink, and says so")
    w = cp.Variable(N, nonneg=True)
    problem = cp.Problem(cp.Minimize(1e9 * loss(w @ X / N - 0.3)), [cp.mean(w) == 1])
    bl.solve(problem, solver)
    assert problem.value / 1e9 < 1e-7


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, lambda w: -cp.sum(cp.entr(w + 1))])
def test_feasible_weights_that_are_not_optimal_are_refused(loss, monkeypatch):
    loose = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-2)
    monkeypatch.setattr(settings, "_ours", lambda *_: [loose])
    w = cp.Variable(N, nonneg=True)
    problem = cp.Problem(cp.Minimize(loss(w - 1)), [cp.mean(w) == 1, w @ X / N >= 0.3, cp.diff(w) <= 1])
    with pytest.raises(bl.SolveError, match="from the optimum"):
        bl.solve(problem, "CLARABEL")


@pytest.mark.parametrize(("scale", "constant"), [(1e-12, 0), (1, 1e9)])
def test_alternation_does_not_stop_sooner(scale, constant):
    x, y, other = cp.Variable(), cp.Variable(value=0), cp.Parameter(value=0)

    def step(own, rest):
        objective = scale * (cp.square(own - other) + cp.square(own - 3) + cp.square(other - 3)) + constant
        return cp.Problem(cp.Minimize(objective)), lambda: other.project_and_assign(rest.value)

    assert bl.alternate({"x": step(x, y), "y": step(y, x)}, solver="CLARABEL").converged
    assert [x.value, y.value] == pytest.approx([3, 3], abs=1e-3)


def test_alternate_takes_a_solver_by_its_name_alone():
    steps = {"x": (cp.Problem(cp.Minimize(cp.square(cp.Variable()))), lambda: None)}
    with pytest.raises(bl.DataError, match="is not installed"):
        bl.alternate(steps, solver=bl.solving.Solver())


@pytest.mark.parametrize(("solver", "scale"), [("auto", 1), ("auto", 1e-12), ("SCIPY", 1)])
def test_an_integer_problem_is_solved_to_its_optimum(solver, scale):
    """A knapsack whose best fillings differ by 1e-5, against a table of the best value for each load."""
    rng = np.random.default_rng(0)
    loads = rng.integers(10, 60, 14)
    values, best = 100_000 * loads + rng.integers(0, 100, 14), np.zeros(loads.sum() // 2 + 1)
    for load, value in zip(loads, values, strict=True):
        best[load:] = np.maximum(best[load:], best[:-load] + value)
    taken = cp.Variable(14, boolean=True)
    bl.solve(cp.Problem(cp.Maximize(scale * values @ taken), [loads @ taken <= len(best) - 1]), solver)
    assert values @ taken.value.round() == best[-1]


@pytest.mark.parametrize(("p", "approx"), [(4, False), (6, False), (4.0, True), (0, True), (0, False)])
def test_an_even_power_takes_a_negative_argument(p, approx):
    """The linear term puts the optimum at the goal, whose entries have either sign."""
    x, goal = cp.Variable(N), X[:, 0] - X[:, 0].mean()
    slopes = p * goal ** max(p - 1, 0)
    objective = cp.sum(cp.power(x, p, approx=approx)) - slopes @ x + cp.sum_squares(x - goal)
    bl.solve(problem := cp.Problem(cp.Minimize(objective), [x <= 10]), "NEWTON")
    np.testing.assert_allclose(x.value, goal, atol=1e-4)
    assert not implied_constraints(problem)


def test_a_transport_plan_gives_weights_of_mean_one():
    def transport(arm):
        cost = np.square(arm.X - arm.target_X.T)
        plan = cp.Variable(cost.shape, nonneg=True)
        arm.w = len(cost) * cp.sum(plan, axis=1)
        return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), [cp.sum(plan, axis=0) == 1 / cost.shape[1]])

    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    data = pd.DataFrame({"x": x, "treat": rng.random(400) < 1 / (1 + np.exp(-x))})
    fit = bl.balance(data, "treat", ["x"], transport, estimand="ATT", solver="NEWTON")
    # With no limit on a control's weight, each treated row goes to its nearest control.
    controls, treated = x[~data.treat], x[data.treat]
    uses = np.bincount(np.abs(controls[:, None] - treated).argmin(axis=0), minlength=len(controls))
    weights = fit.weights[~data.treat]
    np.testing.assert_allclose(weights / weights.sum(), uses / len(treated), atol=1e-4)


def test_a_cone_keeps_its_dual_value():
    x = cp.Variable(2)
    cone = cp.SOC(cp.Constant(1), x)
    bl.solve(cp.Problem(cp.Minimize(1e-9 * np.array([3, 4]) @ x), [cone]), "CLARABEL")
    np.testing.assert_allclose(np.hstack([np.ravel(each) for each in cone.dual_value]), [5e-9, 3e-9, 4e-9], rtol=1e-6)


def test_a_refusal_with_options_gives_advice_that_works(data):
    with pytest.raises(bl.DataError, match="Leave solver_options out, and use solver='auto'"):
        bl.balance(data, "treat", ["a"], bl.Entropy(), solver="OSQP", solver_options={"max_iter": 500})


def test_an_indicator_in_the_objective_is_a_constraint():
    w = cp.Variable(40)
    costs = np.linspace(0, 1, 40)
    bl.solve(cp.Problem(cp.Minimize(cp.sum_squares(w - costs) + cp.transforms.indicator([w <= 0.5]))))
    np.testing.assert_allclose(w.value, np.minimum(costs, 0.5), atol=1e-6)
