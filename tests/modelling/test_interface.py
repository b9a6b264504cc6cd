"""What a method can read and do: the outcome, signed weights, joint problems, alternation and coefficients."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
import problems
from balancing.modelling import Estimated, Logit, Weighting, inverse_probability
from tests.helpers import LALONDE, TOY, assert_same_weights, point, quietly, toy


def nearest(arm, *constraints):
    return cp.Problem(cp.Minimize(cp.mean(cp.square(arm.w - 1))), [cp.mean(arm.w) == 1, *constraints])


def prognostic(arm, tolerance=0.0):
    """Balances the least-squares prediction alone."""
    slopes = np.linalg.lstsq(arm.X - arm.X.mean(axis=0), arm.y)[0]
    return nearest(arm, cp.abs(arm.imbalance @ slopes) <= tolerance)


def test_the_imbalance_is_the_tables(data):
    found = []

    def method(arm):
        found.append(arm.imbalance)
        return nearest(arm, cp.norm(arm.imbalance) <= 0.2)

    fit = bl.balance(data, "treat", TOY, method, sample_weights=1 + data.index % 3)
    np.testing.assert_allclose(found[0].value, -fit.balance_table().smd_after, atol=1e-12)


@pytest.mark.parametrize("estimand", ["ATT", "ATE", "AO"])
def test_the_outcome_is_in_the_order_of_the_weights(data, estimand):
    data = data.sample(frac=1, random_state=0)
    if estimand == "AO":
        data["y"] = data.y.where(data.treat == 1)
    seen = []

    def method(arm):
        seen.append(np.array_equal(arm.y, arm.rows.y) and not arm.y.flags.writeable)
        return prognostic(arm)

    bl.balance(data, "treat", TOY, method, outcome=data.y.to_numpy(), estimand=estimand)
    assert seen == [True] * (1 + (estimand == "ATE"))


def test_an_outcome_must_be_given_and_must_be_read(data):
    with pytest.raises(bl.DataError, match="prognostic learns from the outcome: pass outcome="):
        bl.balance(data, "treat", TOY, prognostic)
    with pytest.raises(bl.DataError, match="nearest does not learn from outcome="):
        bl.balance(data, "treat", TOY, nearest, outcome="y")
    with pytest.raises(bl.DataError, match="does not learn from outcome="):
        bl.balance(data, "treat", TOY).refit(outcome="y")
    with pytest.raises(bl.DataError, match="among the covariates"):
        bl.balance(data, "treat", TOY, prognostic, outcome="a")


def test_workflows_offer_the_outcome_to_whoever_reads_it(data):
    fit = bl.balance(data, "treat", TOY, prognostic, outcome="y")
    with quietly():
        expected = point(fit)
        assert fit.path(tolerance=[0]).estimate[0] == pytest.approx(expected)
        tuned = bl.tune(data, "treat", TOY, prognostic, {"tolerance": [0]}, outcome="y")
    assert_same_weights(tuned.fit, fit)
    table = bl.compare(data, "treat", TOY, [prognostic, bl.Entropy()], "y", se="none")
    assert (table.estimate["prognostic"], table.error.tolist()) == (pytest.approx(expected), ["", ""])
    assert not bl.rank_features(data, ["treat", "flag"], "y", prognostic, covariates=["a"], se="none").error.any()
    assert_same_weights(fit.refit(solver="CLARABEL"), fit, atol=1e-4)
    assert_same_weights(fit.refit(method=bl.Entropy()), bl.balance(data, "treat", TOY))


def test_weights_that_read_the_outcome_are_bootstrapped(data):
    def exact(arm):
        problem = nearest(arm, arm.imbalance == 0)
        return cp.Problem(problem.objective + cp.Minimize(arm.w @ arm.y / arm.w.size / 10), problem.constraints)

    estimate = bl.balance(data, "treat", TOY, exact, outcome=data.y.to_numpy()).effect("y", draws=10)
    assert (estimate.se_method, estimate.failed_draws) == ("bootstrap", 0)


class Signed(bl.Method):
    signed = True

    def declare(self, arm):
        return nearest(arm, arm.imbalance == 0)


def test_signed_weights_are_a_regression_with_its_sandwich(lalonde):
    fit = bl.balance(lalonde, "treat", LALONDE, Signed())
    X, y, treated = sm.add_constant(lalonde[LALONDE].astype(float)), lalonde.re78.astype(float), lalonde.treat == 1
    model, means = sm.OLS(y[~treated], X[~treated]).fit(cov_type="HC0"), X[treated].mean()
    effects, estimate = (
        y[treated] - model.predict(X[treated]),
        fit.effect("re78", estimator="weighted", se="linearized"),
    )
    assert estimate.estimate == pytest.approx(effects.mean())
    assert estimate.se**2 == pytest.approx(effects.var(ddof=0) / len(effects) + means @ model.cov_params() @ means)
    assert f"{(fit.weights < -1e-6).sum():,} weights are negative" in repr(fit)


@dataclass(frozen=True)
class Together(bl.Method):
    """Separate problems, added up."""

    tolerance: float = 0

    def declare_jointly(self, arms):
        parts = [nearest(arm, cp.abs(arm.imbalance) <= arm.allowance(self.tolerance)) for arm in arms.values()]
        return sum(parts[1:], parts[0])


@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.sampled_from([(2, {}), (2, {"estimand": "ATE"}), (3, {"estimand": "ATE"}), (3, {"treated": 1})]),
    st.sampled_from([0, 0.05]),
    st.sampled_from([(), [bl.MaxWeight(2.6)]]),
)
def test_a_joint_problem_that_separates_equals_the_separate_ones(seed, design, tolerance, constraints):
    data, options = toy(900, seed, design[0]), design[1] | {"constraints": constraints}
    joint, apart = (bl.balance(data, "treat", TOY, kind(tolerance), **options) for kind in (Together, bl.Stable))
    assert list(joint.problems) == ["joint"]
    assert_same_weights(joint, apart, atol=1e-5)
    np.testing.assert_allclose(joint.duals.loc[["a", "b", "flag"]], apart.duals.loc[["a", "b", "flag"]], atol=1e-5)


def test_a_joint_problem_is_explained_as_separate_ones_are(data):
    data["a"] += 3 * data.treat
    errors = []
    for method in (Together(), bl.Stable()):
        with pytest.raises(bl.InfeasibleError) as caught:
            bl.balance(data, "treat", ["a", "b"], method, estimand="ATE", constraints=[bl.MaxWeight(2)])
        errors.append(caught.value)
    assert errors[0].covariates == errors[1].covariates == ["a"]
    assert errors[0].tolerance == pytest.approx(errors[1].tolerance, rel=1e-4)
    bl.balance(data, "treat", ["a", "b"], Together(errors[0].tolerance), estimand="ATE", constraints=[bl.MaxWeight(2)])


@dataclass(frozen=True)
class Chain(bl.Method):
    """Each arm is balanced with the next."""

    flipped: bool = False
    bound: float | None = None

    def declare_jointly(self, arms):
        pairs = list(itertools.pairwise(arms.values()))
        pairs[-1] = pairs[-1][:: -1 if self.flipped else 1]
        parts = [nearest(arm, *[arm.imbalance <= self.bound] if self.bound else []) for arm in arms.values()]
        return sum(parts, cp.Problem(cp.Minimize(0), [a.imbalance == b.imbalance for a, b in pairs]))


def test_each_pair_of_arms_has_its_own_costs():
    first, second = (bl.balance(toy(900, arms=3), "treat", ["a", "b"], Chain(each), estimand="ATE") for each in (0, 1))
    assert list(first.duals) == ["joint[0, 1]", "joint[1, 2]"]
    np.testing.assert_allclose(first.duals, second.duals, atol=1e-8)


def test_a_cap_is_blamed_in_a_chain_of_arms():
    with pytest.raises(bl.InfeasibleError, match=r"The cause is the cap MaxWeight\(1.05\)"):
        bl.balance(toy(900, arms=3), "treat", TOY, Chain(), estimand="ATE", constraints=[bl.MaxWeight(1.05)])


class Alternating(bl.Method):
    """Direct balancing with ridge n, split in two: min over w and m of ‖imbalance − m‖² + ‖m‖² + mean w² / 2."""

    def weigh(self, task):
        for arm in task.arms.values():
            rounds = self.alternate(task, arm)
        return task.weighting(
            {label: arm.w.value for label, arm in task.arms.items()}, model={"history": rounds.history}
        )

    def alternate(self, task, arm):
        m, held_m, held_gap = cp.Variable(6, value=np.zeros(6)), cp.Parameter(6), cp.Parameter(6)
        objective = cp.sum_squares(arm.imbalance - held_m) + cp.sum_squares(held_m) + cp.mean(cp.square(arm.w)) / 2
        weights = cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1])
        middle = cp.Problem(cp.Minimize(cp.sum_squares(held_gap - m) + cp.sum_squares(m)))
        steps = {
            "weights": (weights, lambda: held_m.project_and_assign(m.value)),
            "middle": (middle, lambda: held_gap.project_and_assign(arm.imbalance.value)),
        }
        return task.alternate(steps, lambda: weights.value, tol=1e-13)


def test_an_alternation_gets_the_fits_solver_and_constraints(data):
    def whole(arm):
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.imbalance) + cp.mean(cp.square(arm.w))), [cp.mean(arm.w) == 1])

    options = {"estimand": "ATE", "constraints": [bl.MaxWeight(1.2)], "solver": "CLARABEL"}
    fit = bl.balance(data, "treat", TOY, Alternating(), **options)
    assert_same_weights(fit, bl.balance(data, "treat", TOY, whole, **options), atol=1e-4)
    assert fit.weights.max() == pytest.approx(1.2)
    assert list(fit.problems) == ["weights[0]", "middle[0]", "weights[1]", "middle[1]"]
    assert set(fit.solves.solver) == {"CLARABEL"}
    assert len(fit.model.history) > 3
    with pytest.raises(bl.InfeasibleError, match="MaxWeight"):
        fit.refit(constraints=[bl.MaxWeight(0.9)])


@dataclass(frozen=True)
class Odds(bl.Method):
    form: str = "arrays"

    def weigh(self, task):
        study, beta = task.study, cp.Variable(task.study.design.shape[1])
        task.solve("propensity", problems.logistic_regression(beta, study.design, study.is_treated))
        if self.form == "model":
            return inverse_probability(Logit(study, beta.value))
        return {0: np.exp(study.design[task.arms[0].index] @ beta.value)}


@pytest.mark.parametrize(("form", "se"), [("arrays", "bootstrap"), ("model", "corrected")])
def test_a_problem_in_coefficients(data, form, se):
    fit, ours = (bl.balance(data, "treat", TOY, each) for each in (Odds(form), bl.IPW()))
    assert_same_weights(fit, ours)
    estimate = fit.effect("y", draws=10)
    assert estimate.se_method == se
    assert estimate.se == pytest.approx(ours.effect("y", se=se, **{"draws": 10} if se == "bootstrap" else {}).se)
    with pytest.raises(bl.DataError, match="Odds cannot honour constraints="):
        fit.refit(constraints=[bl.MaxWeight(40)])


def test_a_model_of_two_arms_refuses_other_designs(data):
    with pytest.raises(bl.DataError, match="two arms, but there are 3"):
        bl.balance(toy(arms=3), "treat", TOY, Odds("model"), estimand="ATE")
    with pytest.raises(bl.DataError, match="needs the target's rows"):
        bl.reweight(data, {"a": 0.1}, method=Odds("model"))


def test_a_method_may_supply_its_own_influence(data):
    class Equal(bl.Method):
        def weigh(self, task):
            ((label, arm),) = task.arms.items()
            p = np.full(len(arm.X), 1 / len(arm.X))

            def influence(u):
                rows = np.zeros(task.study.size)
                rows[arm.index] = p * (u - u.mean())
                return rows

            return Weighting({label: Estimated(arm.index, p, influence)})

    with quietly():
        estimate = bl.balance(data, "treat", TOY, Equal()).effect("y", estimator="weighted")
    assert estimate.se == pytest.approx(sm.OLS(data.y, sm.add_constant(data.treat)).fit(cov_type="HC3").bse["treat"])


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_the_cost_of_some_terms_is_the_objectives_slope(data, solver):
    def some(arm, slack=0.02):
        return nearest(arm, arm.imbalance[2] == 0, 3 * cp.abs(arm.imbalance[[1, 0]]) <= 3 * np.array([0.01, slack]))

    def plain(arm, slack=0.02):
        return nearest(arm, arm.imbalance[2] == 0, cp.abs(arm.imbalance[[1, 0]]) <= np.array([0.01, slack]))

    fit = bl.balance(data, "treat", TOY, plain, solver=solver)
    up, down = (fit.refit(slack=0.02 + step).problems[0].value for step in (1e-4, -1e-4))
    assert fit.duals.loc["a", 0] == pytest.approx((down - up) / 2e-4, rel=1e-4)
    assert (fit.duals[0] > 0).tolist() == [True] * 3 + [False] * 3
    assert fit.refit(method=some).duals.loc["a", 0] == pytest.approx(fit.duals.loc["a", 0] / 3, rel=1e-4)


def test_infeasibility_is_explained_with_the_declared_bounds(data):
    """`a` and `c` are both out of reach, but only `c` is held."""
    data = data.assign(a=data.a + 9 * data.treat, c=data.y + 30 * data.treat)
    with pytest.raises(bl.InfeasibleError) as caught:
        bl.balance(data, "treat", ["a", "c"], lambda arm: nearest(arm, cp.abs(arm.imbalance) <= np.array([99, 0.1])))
    assert caught.value.covariates == ["c"]


def test_integer_weights_that_cannot_exist_are_explained():
    def ten(arm):
        z = cp.Variable(arm.w.size, boolean=True)
        return cp.Problem(cp.Minimize(0), [arm.w == z * arm.w.size / 10, cp.sum(z) == 10, cp.abs(arm.imbalance) <= 0.3])

    with pytest.raises(bl.InfeasibleError, match=r"MaxWeight\(1.5\)"):
        bl.balance(toy(60), "treat", ["b"], ten, constraints=[bl.MaxWeight(1.5)])


def test_a_subset_that_is_too_large_gets_the_tolerance_that_it_needs():
    def subset(arm, size=15, tolerance=0.01):
        z = cp.Variable(len(arm.X), boolean=True)
        arm.w = z * len(arm.X) / size
        return cp.Problem(cp.Minimize(0), [cp.sum(z) == size, cp.abs(arm.imbalance) <= tolerance])

    data = toy(60).assign(a=lambda frame: frame.a + frame.treat)
    with pytest.raises(bl.InfeasibleError) as caught:
        bl.balance(data, "treat", ["a"], subset)
    treated, best = data.a[data.treat == 1], data.a[data.treat == 0].nlargest(15)
    assert caught.value.tolerance == pytest.approx((treated.mean() - best.mean()) / treated.std(), rel=1e-3)
