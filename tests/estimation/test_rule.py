"""The rule for a declaration's influence, against solving the problem again with one row's sampling weight nudged.

Each declaration here treats a row of weight 2 as two rows, so that the nudge measures what drawing a row again would.
"""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import balancing as bl
from balancing.estimation import effect_question
from balancing.estimation.estimators import evaluate
from balancing.estimation.sandwich import influence, influence_through_scale
from balancing.modelling.influence.derivative import derivative_of
from balancing.modelling.influence.solved import InfluenceFunction, SolvedArm
from balancing.solving.derivative import differentiate
from balancing.solving.structured.structure import Unrecognised
from tests.helpers import TOY, quietly, toy, unadjusted
from tests.solving.interior.composed import composed

STEP = 0.01


def squares(arm):
    return cp.mean(cp.square(arm.w) / arm.base)


def entropy(arm):
    return cp.mean(cp.rel_entr(arm.w, arm.base))


def ratio(arm):
    return arm.w / arm.base


def own_features(arm):
    Z, goal = arm.split(np.sin(arm.study.in_units(arm.study.X)[:, :2]))
    return squares(arm), [arm.w @ Z / len(Z) == goal]


def many_features(arm):
    """More than 64, which the interior point keeps below its cut."""
    Z, goal = arm.split(np.cos(np.outer(arm.study.in_units(arm.study.X)[:, 0], np.linspace(0.1, 3, 70))))
    return entropy(arm), [cp.norm(arm.w @ Z / len(Z) - goal) <= 0.1]


def regions(arm):
    member = sparse.csr_array(np.array([arm.rows["group"] == name for name in ("north", "south")], dtype=float))
    return entropy(arm), [arm.imbalance[:2] == 0, member @ arm.w / arm.w.size <= 0.3]


DECLARATIONS = {
    "a cap": lambda arm: (entropy(arm), [arm.imbalance == 0, arm.w <= 2 * arm.base]),
    "a floor and tolerances": lambda arm: (squares(arm), [cp.abs(arm.imbalance) <= 0.08, arm.w >= 0.7 * arm.base]),
    "a penalty and a cap": lambda arm: (5 * cp.sum_squares(arm.imbalance) + squares(arm), [ratio(arm) <= 1.3]),
    "a ball": lambda arm: (squares(arm), [cp.norm(arm.imbalance) <= 0.15]),
    "a bound on the variance": lambda arm: (
        cp.sum_squares(arm.imbalance) + 1e-3 * entropy(arm),
        [squares(arm) <= 1.03],
    ),
    "the largest gap": lambda arm: (cp.norm(arm.imbalance, "inf") + 0.5 * entropy(arm), [ratio(arm) <= 1.5]),
    "a lasso": lambda arm: (cp.norm1(arm.imbalance) + 3 * squares(arm), []),
    "a soft maximum": lambda arm: (cp.log_sum_exp(5 * cp.hstack([arm.imbalance, -arm.imbalance])) + squares(arm), []),
    "a power": lambda arm: (arm.base @ cp.power(ratio(arm), 1.5) / arm.w.size, [arm.imbalance == 0]),
    "a kink": lambda arm: (squares(arm) + cp.norm1(arm.w - arm.base) / arm.w.size, [arm.imbalance == 0]),
    "a cap to find": lambda arm: (squares(arm) + 0.05 * cp.max(ratio(arm)), [arm.imbalance == 0]),
    "a cap to find, in a ball": lambda arm: (squares(arm) + 0.2 * cp.max(ratio(arm)), [cp.norm(arm.imbalance) <= 0.2]),
    "a tolerance to find": lambda arm: (squares(arm) + 0.3 * (t := cp.Variable()), [cp.abs(arm.imbalance) <= t]),
    "a known mean": lambda arm: (entropy(arm), [arm.imbalance == 0, arm.mean("z") == 0.1]),
    "a term's known mean": lambda arm: (entropy(arm), [arm.imbalance[1:] == 0, arm.mean("a") == 0.1]),
    "combined terms": lambda arm: (entropy(arm), [arm.w @ (arm.X[:, :3] @ [[1, 0], [2, 1], [0, -1]]) == 0]),
    "own features": own_features,
    "many features": many_features,
    "regions": regions,
}


def declared(parts):
    def method(arm):
        objective, constraints = parts(arm)
        return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, *constraints])

    return method


class Between(bl.Method):
    def declare_jointly(self, arms):
        control, treated = arms.values()
        gap = 3 * cp.norm(treated.imbalance - control.imbalance) ** 2 + cp.sum_squares(treated.imbalance)
        caps = [each for arm in arms.values() for each in (cp.mean(arm.w) == 1, ratio(arm) <= 1.4)]
        return cp.Problem(cp.Minimize(gap + entropy(control) + squares(treated)), caps)


def sample(seed=0):
    rng, data = np.random.default_rng([seed, 1]), toy(500, seed)
    z = rng.normal(size=len(data))
    return data.assign(z=z, y=data.y + 2 * z + data.a**2, s=rng.uniform(0.5, 2, len(data)))


def rule(fit):
    """By row of the frame: the influence on the difference of the weighted means."""
    study, weighting = fit.internals.study, fit.internals.weighting
    means = evaluate(effect_question(study, "y", None, "difference"), "weighted", study, weighting, False)[1]
    return study.by_row(influence(means) + influence_through_scale(means), "influence").to_numpy()


def assert_matches_nudges(data, method, rows=8, **options):
    with quietly():
        fit = bl.balance(data, "treat", TOY, method, sample_weights="s", **options)
        assert fit.effect("y").se_reason.startswith("From the solved problem.")
        found, relative = rule(fit), (fit.weights / data.s).to_numpy()
        chosen = np.argsort(relative)[np.linspace(0, len(data) - 1, rows).astype(int)]  # from the floor to the cap
        for row in chosen:
            nudged = (data.s * np.exp(step * (np.arange(len(data)) == row)) for step in (STEP, -STEP))
            up, down = (unadjusted(fit.refit(sample_weights=s, solver="auto")) for s in nudged)
            assert (up - down) / (2 * STEP) == pytest.approx(found[row], abs=0.02 * found.std(), rel=0.01)
    return fit


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
@pytest.mark.parametrize("name", DECLARATIONS)
def test_a_nudged_sampling_weight(name, estimand):
    fit = assert_matches_nudges(sample(), declared(DECLARATIONS[name]), estimand=estimand)
    limits = [each for each in fit.problems[0].constraints if isinstance(each, cp.constraints.Inequality)]
    assert estimand == "ATE" or all(np.max(each.dual_value) > 1e-6 for each in limits)


def test_a_joint_problem():
    assert_matches_nudges(sample(), Between(), estimand="ATE")


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("name", ["a penalty and a cap", "a ball"])
def test_any_solver(name, solver):
    assert_matches_nudges(sample(), declared(DECLARATIONS[name]), rows=4, solver=solver)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), tolerance=st.floats(0.03, 0.1), cap=st.floats(2.2, 3), is_entropy=st.booleans())
def test_the_built_in_methods_under_a_cap(seed, tolerance, cap, is_entropy):
    method = (bl.Entropy if is_entropy else bl.Stable)(tolerance)
    assert_matches_nudges(sample(seed), method, rows=4, constraints=lambda arm: arm.w <= cap * arm.base)


@pytest.mark.parametrize("name", ["a floor and tolerances", "a bound on the variance", "a cap to find", "regions"])
def test_several_outcomes_at_once(name):
    with quietly():
        fit = bl.balance(sample(), "treat", TOY, declared(DECLARATIONS[name]), estimand="ATE")
    weights = fit.internals.weighting.arms[0]
    derivative, U = derivative_of(weights.influence), np.random.default_rng(0).normal(size=(len(weights.values), 3))
    for part in (derivative, derivative.residuals, derivative.through_scale):
        np.testing.assert_allclose(part(U), np.column_stack([part(u) for u in U.T]), atol=1e-9)


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
@pytest.mark.parametrize(
    ("method", "rows", "levels"),
    [(bl.KDB(), 60, 1), (bl.KDB(), 300, 3), (bl.Stable(0.05), 600, 12), (bl.Direct(), 1500, 70), (bl.Entropy(), 90, 2)],
    ids=repr,
)
def test_the_interior_point_agrees_with_the_dual_method(method, rows, levels, estimand):
    """A constraint that does not bind takes a problem from one to the other. The treated are a fifth of the rows."""
    data = toy(rows).assign(level=np.arange(rows) % levels).astype({"level": "category"})
    data["treat"] &= np.random.default_rng(1).random(rows) < 0.45
    with quietly():
        fit = bl.balance(data, "treat", ["a", "b", "level"], method, estimand=estimand)
        other = fit.refit(constraints=lambda arm: cp.norm(arm.w) <= arm.w.size).effect("y")
        assert (other.se_reason, other.se) == ("From the solved problem.", pytest.approx(fit.effect("y").se, rel=1e-3))


def test_the_weights_response_in_problems_composed_at_random():
    """Against two more solves, with a small cost on the weights."""
    errors = []
    for seed in range(60):
        problem, w, is_unique = composed(seed)
        with suppress(bl.BalancingError, Unrecognised):
            if not is_unique or (found := differentiate(problem, [w], None)).is_flat:
                continue
            (weights,), cost = found.weights, np.random.default_rng(seed).normal(size=w.size) / w.size
            function = InfluenceFunction(
                None, [arm := SolvedArm(slice(None), weights, np.zeros((0, 0)))], found.inverse_hessian, found.duals
            )
            moved, sign = [], 1 if isinstance(problem.objective, cp.Minimize) else -1
            expected = function.response(arm, cost * w.size) * w.size
            for step in np.array([3e-3, -3e-3]) / max(np.abs(expected).max(), 1):
                bl.solve(cp.Problem(cp.Minimize(sign * problem.objective.expr + step * cost @ w), problem.constraints))
                moved.append(w.value / abs(step))
            errors.append(np.linalg.norm((moved[0] - moved[1]) / 2 - expected) / (np.linalg.norm(expected) + 0.1))
    assert len(errors) > 25
    assert np.median(errors) < 1e-3
    assert np.quantile(errors, 0.9) < 0.05  # a row at a kink has two derivatives
