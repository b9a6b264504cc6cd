"""Which standard error `"auto"` takes for a user's method, and what the Estimate says of it."""

import pickle
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest

import balancing as bl
from balancing.errors import collected
from balancing.estimation import uncertainty
from tests.helpers import TOY, fit_with, quietly, toy

RULE, REGRESSION = "From the solved problem", "From a regression on the terms"


@pytest.fixture(scope="module")
def frame():
    data, z = toy(), np.random.default_rng(5).normal(size=400)
    return data.assign(z=z, with_z=data.y + 4 * z, curved=data.y + 3 * data.a**2)


def nearest(arm, *constraints, objective=None):
    objective = cp.mean(cp.square(arm.w)) if objective is None else objective
    return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, *constraints])


def mean_of(arm, values):
    return arm.w @ values / arm.w.size


def flattest(arm):
    return nearest(arm, arm.imbalance == 0, objective=cp.max(arm.w))


def second_moment(arm):
    """Its goal comes from the sample, and is not the target's mean."""
    return mean_of(arm, arm.X[:, 0] ** 2) == np.median(arm.target_X[:, 0] ** 2)


def reweighted(arm):
    arm.w = cp.multiply(np.linspace(0.5, 2, len(arm.X)), cp.Variable(len(arm.X), nonneg=True))
    return nearest(arm, arm.imbalance == 0)


def effect(frame, method, outcome="y", **options):
    with quietly():
        return bl.balance(frame, "treat", TOY, method, **options).effect(outcome, draws=3)


@pytest.mark.parametrize(
    "method",
    [
        lambda arm: nearest(arm, mean_of(arm, arm.X) == arm.target_X.mean(axis=0)),
        lambda arm: nearest(arm, arm.X.T.copy() @ arm.w == 0),
        lambda arm: nearest(arm, *(mean_of(arm, column) == 0 for column in arm.X.T)),
        lambda arm: nearest(arm, mean_of(arm, arm.X[:, ::-1] / arm.X.std(axis=0)) == 0),
        lambda arm: nearest(arm, mean_of(arm, arm.X @ np.tril(np.ones((6, 6)))) == 0),
        lambda arm: nearest(arm, arm.imbalance == 0, objective=cp.norm(arm.w)),
        lambda arm: nearest(arm, arm.imbalance == 0, arm.mean("z") <= 5, cp.norm(arm.w) <= 1e3),
        lambda arm: nearest(arm, mean_of(arm, (pair := arm.split(arm.study.X))[0]) == pair[1]),
        reweighted,
    ],
)
@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_other_spellings_of_stable_weights_have_its_error(frame, method, estimand):
    own, stable = (effect(frame, each, estimand=estimand) for each in (method, bl.Stable()))
    assert own.se_reason.startswith(RULE)
    assert (own.se_method, own.se) == ("corrected", pytest.approx(stable.se, rel=1e-3))


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (flattest, "not strictly convex"),
        (lambda arm: nearest(arm, arm.imbalance == 0, objective=cp.mean(cp.huber(arm.w - 1, 0.01))), ""),
        (lambda arm: nearest(arm, arm.imbalance == 0, second_moment(arm)), "cannot be followed"),
    ],
)
def test_exact_balance_falls_back_to_a_regression(frame, method, reason):
    found = effect(frame, method)
    assert found.se_method == "corrected"
    assert found.se_reason.startswith(REGRESSION)
    assert reason in found.se_reason
    assert found.se_reason in str(found)


def test_that_regression_is_the_one_under_the_weights(frame):
    sm = pytest.importorskip("statsmodels.formula.api")
    fit = bl.balance(frame, "treat", TOY, flattest)
    control, treated = frame[frame.treat == 0], frame[frame.treat == 1]
    p = fit.weights[control.index] / len(control)
    model = sm.wls("y ~ a + b + flag + group", control, weights=p + 1e-14).fit()
    variance = np.square(p * model.resid).sum() + np.var(treated.y - model.predict(treated)) / len(treated)
    assert fit.effect("y", se="linearized").se == pytest.approx(np.sqrt(variance), rel=1e-6)


@pytest.mark.parametrize(
    ("method", "outcome"),
    [
        (lambda arm: nearest(arm, arm.imbalance == 0, second_moment(arm)), "curved"),
        (lambda arm: nearest(arm, arm.imbalance == 0, arm.mean("z") == 0, objective=cp.max(arm.w)), "with_z"),
    ],
)
def test_the_regression_gives_way_if_the_problem_balances_more_that_matters(frame, method, outcome):
    with quietly():
        found = bl.balance(frame, "treat", TOY, method).effect(outcome, estimator="weighted", draws=3)
    assert (found.se_method, found.draws) == ("bootstrap", 3)
    assert "holds more than the terms" in found.se_reason


def near(arm):
    return cp.norm(arm.imbalance) <= 0.1


@pytest.mark.parametrize(
    "constraint",
    [
        second_moment,
        lambda arm: mean_of(arm, arm.X[:, 0] ** 2) == 0.8,  # in units of the target's variance
        lambda arm: cp.multiply(arm.rows["flag"].to_numpy(), arm.w) @ arm.X[:, 0] == 0,
        lambda arm: arm.w[:100] @ arm.X[:100, :2] == 0,
        lambda arm: (2 * arm.w - 0.1) @ arm.X[:, 0] == 0,
        lambda arm: arm.w <= np.full(len(arm.X), 2 + arm.X[:, 0].std()),
        lambda arm: arm.imbalance @ arm.X.mean(axis=0) == 0,
        lambda arm: mean_of(arm, (pair := arm.split(arm.study.frame.z))[0]) >= pair[1] + 0.2,
        lambda arm: mean_of(arm, np.abs(arm.X[:, 0])) <= 0.7,
        lambda arm: mean_of(arm, arm.X[:, 0] - arm.X[:, 0].mean() / 10) == 0,
        lambda arm: cp.norm(arm.imbalance) <= np.linalg.norm(arm.X.mean(axis=0)) / 10,
        lambda arm: arm.imbalance[0] == np.mean(arm.X[:, 0]) / 10,
        lambda arm: arm.imbalance[0] == cp.Parameter(value=np.mean(arm.X[:, 0]) / 10),
        lambda arm: arm.mean("z") == arm.rows.z.mean() + 0.2,
    ],
)
def test_a_constant_from_the_sample_that_cannot_be_followed(frame, constraint):
    fit = bl.balance(frame, "treat", TOY, lambda arm: nearest(arm, near(arm)), constraints=constraint)
    found = fit.effect("y", draws=3)
    assert found.se_method == "bootstrap"
    assert "cannot be followed" in found.se_reason
    with pytest.warns(bl.BalanceWarning, match="se='linearized' may be wrong here, as a constant"):
        assert fit.effect("y", se="linearized").se > 0


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        (lambda arm: nearest(arm, near(arm), objective=cp.max(arm.w)), {}, "not strictly convex"),
        (lambda arm: nearest(arm, arm.imbalance == 0, mean_of(arm, arm.y) <= 99), {"outcome": "y"}, "with the outcome"),
        (lambda arm: nearest(arm, near(arm), cp.abs(cp.cumsum(arm.w - 1)) <= 50), {}, "cannot differentiate"),
    ],
)
def test_the_bootstrap_is_last_and_fixed_is_never_taken(frame, method, options, reason):
    fit = bl.balance(frame, "treat", TOY, method, **options)
    found = fit.effect("y", draws=3)
    assert (found.se_method, found.se) == ("bootstrap", fit.effect("y", se="bootstrap", draws=3).se)
    assert reason in found.se_reason
    for se in ("corrected", "linearized"):
        with pytest.raises(bl.DataError, match=f"{reason}.* or se='bootstrap'"):
            fit.effect("y", se=se)


def test_weights_that_were_changed_after_the_solve(frame):
    class Trimmed(bl.Entropy):
        def weigh(self, task):
            return {label: np.minimum(p.values, 0.008) for label, p in self.solve_declared(task).arms.items()}

    assert "not the solution of one declared problem" in effect(frame, Trimmed()).se_reason


def test_a_goal_that_a_weigh_took_from_the_target(frame):
    @dataclass(frozen=True, eq=False)
    class Inner(bl.Method):
        values: np.ndarray
        goal: float

        def declare(self, arm):
            return nearest(arm, mean_of(arm, self.values[arm.index]) == self.goal)

    class Outer(bl.Method):
        def weigh(self, task):
            values = task.study.X[:, 0] ** 2
            return Inner(values, np.median(values[task.study.target_rows])).solve_declared(task)

    assert "cannot be followed" in effect(frame, Outer()).se_reason


def test_a_methods_own_influence_comes_before_the_regression(frame):
    class Own(bl.Method):
        def declare(self, arm):
            return flattest(arm)

        def weigh(self, task):
            weighting = self.solve_declared(task)
            return replace(
                weighting, arms={0: replace(weighting.arms[0], influence=lambda u: np.zeros(task.study.size))}
            )

    treated = frame.y[frame.treat == 1]
    found = bl.balance(frame, "treat", TOY, Own()).effect("y", se="linearized")
    assert (found.se, found.se_reason) == (
        pytest.approx(treated.sem(ddof=0)),
        "From the method's own estimating equations.",
    )


@pytest.mark.parametrize("spelling", [lambda arm: arm.mean("z"), lambda arm: mean_of(arm, arm.rows["z"].to_numpy())])
def test_a_known_mean_takes_its_noise_out(frame, spelling):
    fit = bl.balance(frame, "treat", TOY, estimand="ATE", constraints=lambda arm: spelling(arm) == 0)
    assert fit.mean("with_z", 0, estimator="weighted").se == pytest.approx(fit.mean("y", 0, estimator="weighted").se)


def test_a_mean_that_was_copied_from_the_target_is_estimated(frame):
    goal = frame.z[frame.treat == 1].mean()
    copied = bl.balance(frame, "treat", TOY, constraints=lambda arm: arm.mean("z") == goal)
    assert copied.effect("with_z").se == pytest.approx(bl.balance(frame, "treat", [*TOY, "z"]).effect("with_z").se)


def test_a_metric_on_the_terms_is_taken_as_given(frame):
    def mahalanobis(arm):
        metric = np.linalg.pinv(np.cov(arm.X.T), hermitian=True) + 1e-6 * np.eye(6)
        return nearest(arm, cp.quad_form(arm.imbalance, (metric + metric.T) / 2) <= 0.01)

    assert effect(frame, mahalanobis).se_reason.startswith(RULE)


def test_a_kernel_distance_is_followed(frame):
    distance = bl.balance(frame, "treat", TOY).diagnostics()["kernel_distance"]
    fit = bl.balance(frame, "treat", TOY, constraints=bl.MaxKernelDistance(distance / 2))
    found = fit.effect("curved", estimator="weighted")
    assert found.se_reason.startswith(RULE)
    assert found.se < 0.8 * bl.balance(frame, "treat", TOY).effect("curved", estimator="weighted").se


@pytest.mark.parametrize(
    "constraint", [bl.MaxWeight(1.2), lambda arm: cp.mean(cp.square(arm.w)) <= 1.01], ids=["cap", "size"]
)
def test_dcb_allows_for_constraints(frame, constraint):
    with quietly():
        fit = fit_with(bl.DCB(), frame, constraints=constraint)
        for estimator in ("weighted", "augmented"):
            drawn = fit.effect("y", estimator=estimator, se="bootstrap", draws=50)
            assert fit.effect("y", estimator=estimator).se == pytest.approx(drawn.se, rel=0.25)


def test_the_error_is_that_of_the_fit_as_it_was_solved(frame):
    radius = cp.Parameter(nonneg=True, value=0.1)
    fits = [bl.balance(frame, "treat", TOY, lambda arm: nearest(arm, cp.norm(arm.imbalance) <= radius)) for _ in "abc"]
    expected, copy = fits[0].effect("y").se, pickle.loads(pickle.dumps(fits[2]))
    radius.value = 0.3
    fits[1].problems[0].solve(solver="CLARABEL")
    assert [fits[1].effect("y").se, copy.effect("y").se] == pytest.approx([expected] * 2, rel=1e-4)
    assert radius.value == 0.3


def test_path_and_tune_start_no_bootstrap(frame, monkeypatch):
    def loose(arm, radius=0.1):
        return nearest(arm, cp.norm(arm.imbalance) <= radius, objective=cp.max(arm.w))

    monkeypatch.delattr(uncertainty, "Bootstrap")
    with collected():
        assert bl.balance(frame, "treat", TOY, loose).path("y", radius=[0.1, 0.2]).estimate.notna().all()
        assert bl.tune(frame, "treat", TOY, loose, {"radius": [0.1, 0.2]}, outcome="y").table.rmse.notna().all()


def test_split_names_what_it_needs(frame):
    with pytest.raises(bl.DataError, match="must have 400 rows, not the shape"):
        bl.balance(frame, "treat", TOY, constraints=lambda arm: arm.split(arm.X))
    with pytest.raises(bl.DataError, match="needs the target's rows"):
        bl.reweight(frame, {"a": 0.1}, constraints=lambda arm: arm.split(arm.study.X))


def test_rows_that_have_no_variable(frame):
    """Empirical likelihood leaves out the rows of a level that the target lacks, which is as if they were not there."""
    data = frame[(frame.treat == 0) | (frame.group != "west")]
    with quietly():
        method = bl.Calibration("empirical_likelihood")
        with_them, without = (effect(each, method) for each in (data, data[data.group != "west"]))
    assert (with_them.se_reason, with_them.se) == (f"{RULE}.", pytest.approx(without.se, rel=1e-4))
