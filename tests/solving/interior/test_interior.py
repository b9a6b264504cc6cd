"""The interior point against Clarabel, closed forms and optimality conditions."""

import contextlib

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from balancing.solving import solver as choosing
from balancing.solving.general import settings
from balancing.solving.interior import partition
from tests.helpers import LALONDE, TOY
from tests.solving.interior.composed import composed, least_lagrangian

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # plain CVXPY's, in the comparisons

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def by_cvxpy(problem):
    """With none of our code. Clarabel's exponential cones sometimes need shorter steps."""
    for options in (TIGHT, {**TIGHT, "max_step_fraction": 0.7}, {}):
        with contextlib.suppress(cp.SolverError):
            problem.solve("CLARABEL", warm_start=False, **options)
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            break
    if problem.status is None:  # it can fail on an infeasible problem, and see that without the objective
        bare = cp.Problem(cp.Minimize(0), [*problem.constraints, *problem.objective.expr.domain])
        bare.solve("CLARABEL")
        assert bare.status == cp.INFEASIBLE, "Clarabel gives no reference"
        return bare.status
    return problem.status


def flat_duals(problem):
    return np.concatenate([np.ravel(each.dual_value) for each in problem.constraints if type(each) is not cp.SOC])


def assert_as_clarabel(seed, rows=(70, 200)):
    (ours, w, is_unique), (theirs, their_w, _) = composed(seed, rows), composed(seed, rows)
    if (status := by_cvxpy(theirs)).startswith((cp.INFEASIBLE, cp.UNBOUNDED)):
        with pytest.raises(bl.BalancingError, match="cannot all hold" if "infeasible" in status else "unbounded"):
            bl.solve(ours, "NEWTON")
        return
    bl.solve(ours, "NEWTON")
    assert ours.value == pytest.approx(theirs.solution.opt_val, rel=1e-5, abs=1e-6)
    if is_unique:
        assert np.sqrt(np.mean((w.value - their_w.value) ** 2)) < 0.01
    if not np.allclose(flat_duals(ours), flat_duals(theirs), rtol=1e-3, atol=1e-5):
        # They need not be unique. Any that leave no duality gap are right.
        value, duals = ours.value, [each.dual_value for each in ours.constraints]
        least = least_lagrangian(ours, duals, [each.value for each in ours.variables()])
        assert least == pytest.approx(value, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("seed", range(60))
def test_a_problem_composed_at_random_has_clarabels_answer(seed):
    assert_as_clarabel(seed)


@pytest.mark.parametrize("seed", range(60, 70))
def test_rows_in_several_parts_have_the_same_answer(seed, monkeypatch):
    monkeypatch.setattr(partition, "MOST_ROWS", 45)
    assert_as_clarabel(seed)


def around(term, n=150):
    rng = np.random.default_rng(0)
    w, X = cp.Variable(n, nonneg=True), rng.normal(size=(n, 4))
    objective = cp.mean(cp.square(w)) + term(w, rng)
    return cp.Problem(cp.Minimize(objective), [cp.mean(w) == 1, w @ X / n == 0.2]), w


NEAR_MISSES = {
    "neighbours": lambda w, rng: cp.tv(w) / 100,
    "reversed": lambda w, rng: cp.mean(cp.abs(w - w[::-1])),
    "repeated rows": lambda w, rng: cp.mean(cp.exp(w[rng.integers(150, size=150)])),
    "running sums": lambda w, rng: cp.mean(cp.abs(cp.cumsum(w - 1))),
    "a dense form": lambda w, rng: cp.quad_form(w, np.cov(rng.normal(size=(150, 300)))) / 150,
    "a square product": lambda w, rng: cp.mean(cp.abs(rng.normal(size=(150, 150)) @ w)) / 10,
    "a table of weights": lambda w, rng: cp.sum(cp.max(cp.reshape(w, (10, 15), order="C"), axis=0)),
    "one row against all": lambda w, rng: cp.mean(cp.pos(w - w[0])),
    "all against their mean": lambda w, rng: cp.mean(cp.abs(w - cp.mean(w[:50]))),
    "sorted": lambda w, rng: cp.dotsort(w, np.array([3.0, 2.0, 1.0])) / 10,
    "a harmonic mean": lambda w, rng: -cp.harmonic_mean(w),
    "some rows count for nothing": lambda w, rng: (np.arange(150) % 2) @ cp.power(w, 3) / 150,
}


@pytest.mark.parametrize("term", NEAR_MISSES)
def test_a_near_miss_is_solved_rightly_or_passed_on_with_a_reason(term):
    (ours, w), (theirs, their_w) = around(NEAR_MISSES[term]), around(NEAR_MISSES[term])
    record = bl.solve(ours).iloc[-1]
    by_cvxpy(theirs)
    np.testing.assert_allclose(w.value, their_w.value, atol=2e-3)
    assert ("does not recognise" in record["note"]) == (record["solver"] != "NEWTON")


def test_the_record_quotes_what_was_not_recognised():
    problem, w = around(NEAR_MISSES["reversed"])
    ((solver, note),) = bl.solve(problem)[["solver", "note"]].values
    assert solver == "CLARABEL"
    assert w.name() in note and "joins different rows" in note


def test_a_bare_problem_gets_its_closed_form_and_a_fits_record(data):
    """By Hölder, w is proportional to 1 / c², and the total's dual value is the objective's derivative."""
    c, w = np.linspace(1, 3, 500), cp.Variable(500)
    problem = cp.Problem(cp.Minimize(c @ cp.power(w, 1.5)), [cp.sum(w) == 7])
    record = bl.solve(problem)
    np.testing.assert_allclose(w.value, 7 * c**-2 / np.sum(c**-2), rtol=1e-5)
    assert problem.constraints[0].dual_value == pytest.approx(-1.5 * problem.value / 7, rel=1e-6)
    assert list(record["solver"]) == ["NEWTON"]
    assert list(record.columns) == list(bl.balance(data, "treat", TOY).solves.columns)


@pytest.mark.parametrize(
    ("problem", "message"), [("min x", "takes a cp.Problem"), (cp.Problem(cp.Minimize(1)), "no variable")]
)
def test_solve_refuses_what_is_no_problem(problem, message):
    with pytest.raises(bl.DataError, match=message):
        bl.solve(problem)


def test_an_unbounded_problem_and_an_unfinished_one_are_told_apart():
    with pytest.raises(bl.SolveError, match="unbounded, says NEWTON"):
        bl.solve(around(lambda w, rng: cp.max(w) - cp.Variable())[0])
    with pytest.raises(bl.SolveError, match="NEWTON ended with status 'user_limit'"):
        bl.solve(around(lambda w, rng: cp.max(w))[0], "NEWTON", solver_options={"max_iter": 2})


def test_steps_that_diverge_do_not_make_a_problem_unbounded():
    """Probabilities stand beside variables near 1, and every term is at least 0."""
    solver = choosing.Solver("NEWTON")
    with contextlib.suppress(bl.SolveError):
        solver.solve(0, composed(7008, (1000, 8000))[0])
    assert solver.log[0].status in ("optimal", "stalled")


def test_a_weight_on_its_bound_is_exactly_there():
    """The linear programme fills the 25 cheapest rows to the cap."""
    cost, w = np.random.default_rng(0).permutation(100), cp.Variable(100, nonneg=True)
    bl.solve(cp.Problem(cp.Minimize(cost @ w), [cp.mean(w) == 1, w <= 4]), "NEWTON")
    np.testing.assert_array_equal(w.value, np.where(cost < 25, 4.0, 0.0))


def declared(parts):
    def method(arm):
        objective, constraints = parts(arm.w, arm.imbalance)
        return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, *constraints])

    return method


ON_LALONDE = [
    (1270.73, lambda w, g: (cp.mean(-cp.entr(w)) * 1e-3 + cp.norm1(g), [])),
    (1265.48, lambda w, g: (cp.mean(-cp.entr(w)), [g == 0, cp.mean(cp.square(w)) <= w.size / 430])),
    (1197.48, lambda w, g: (cp.mean(cp.power(w, 1.5)), [g == 0])),
    (1262.17, lambda w, g: (cp.mean(-cp.entr(w) - cp.entr(200 - w)), [g == 0])),
    (1146.64, lambda w, g: (cp.norm(g, "inf") + cp.mean(cp.square(w)) * 1e-3, [])),
]


@pytest.mark.parametrize(("att", "parts"), ON_LALONDE)
def test_declarations_on_lalonde_match_another_implementation(lalonde, att, parts):
    fit = bl.balance(lalonde, "treat", LALONDE, declared(parts), solver="NEWTON")
    outcomes = (fit.weights * lalonde["re78"]).groupby(lalonde["treat"]).mean()
    assert outcomes[1] - outcomes[0] == pytest.approx(att, abs=0.01)


@pytest.mark.parametrize(
    ("sample", "budget"),
    [
        ("lalonde", lambda w: cp.mean(-cp.entr(w)) <= 0.25),
        ("lalonde", lambda w: cp.mean(cp.square(w)) <= 1.001),
        ("nsw", lambda w: cp.mean(-cp.entr(w)) <= 0.1),
        ("nsw", lambda w: cp.mean(cp.log(w)) >= -0.1),
    ],
)
def test_the_least_distance_on_a_budget_is_the_root_of_the_least_square(request, sample, budget):
    """Only the norm puts a second-order cone in the master problem."""

    def least(loss):
        method = declared(lambda w, g: (loss(g), [budget(w)]))
        return bl.balance(request.getfixturevalue(sample), "treat", LALONDE, method, solver="NEWTON").problems[0].value

    assert least(cp.norm) == pytest.approx(np.sqrt(least(cp.sum_squares)), rel=1e-4)


def test_a_refit_starts_warm_and_ends_where_a_cold_fit_does(lalonde):
    def method(arm, price=1e-3):
        return declared(lambda w, g: (cp.norm(g, 1.5) + price * cp.mean(cp.power(w, 1.5)), []))(arm)

    warm = bl.balance(lalonde, "treat", LALONDE, method).refit(price=1.5e-3)
    cold = bl.balance(lalonde, "treat", LALONDE, lambda arm: method(arm, 1.5e-3))
    assert warm.solves["warm"].all()
    assert warm.solves["iterations"].sum() < cold.solves["iterations"].sum()
    pd.testing.assert_series_equal(warm.weights, cold.weights, atol=1e-3)


def test_an_objectives_domain_can_make_a_problem_infeasible(lalonde):
    method = declared(lambda w, g: (cp.mean(-cp.entr(w) - cp.entr(30 - w)), [g == 0]))
    with pytest.raises(bl.InfeasibleError, match="No weights exist"):
        bl.balance(lalonde, "treat", LALONDE, method)


def test_a_solver_after_clarabel_runs_out_of_time(monkeypatch):
    monkeypatch.setitem(settings.SETTINGS, "CLARABEL", [{"max_iter": 1}])
    monkeypatch.setitem(settings.SETTINGS, "SCS", [{"eps_abs": 0, "eps_rel": 0, "max_iters": 10**6}])
    monkeypatch.setattr(choosing, "LEAST_PATIENCE", 0)
    solver = choosing.Solver()
    with pytest.raises(bl.SolveError, match="CLARABEL ended .* SCS ended"):
        solver.solve(0, around(lambda w, rng: cp.tv(w) - cp.sum(cp.entr(w)))[0])
    assert solver.log[-1].iterations < 2_000
