"""The rule of a user's own declaration, however it is spelled."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm

import balancing as bl
from tests.helpers import TOY, assert_same_weights, cohort, dummies, quietly, toy


def exact(objective):
    return lambda arm: cp.Problem(cp.Minimize(objective(arm)), [cp.mean(arm.w) == 1, arm.imbalance == 0])


def squares(arm):
    return cp.mean(cp.square(arm.w) / arm.base)


def penalised(penalty):
    return lambda arm: cp.Problem(cp.Minimize(squares(arm) + penalty(arm.imbalance)), [cp.mean(arm.w) == 1])


def in_shares(arm):
    arm.p = p = cp.Variable(len(arm.X), nonneg=True)
    return cp.Problem(
        cp.Maximize(-cp.sum(cp.kl_div(p, arm.base / p.size))), [cp.sum(p) == 1, arm.X.T @ p == arm.target]
    )


def in_ratios(arm):
    ratio = cp.Variable(len(arm.X), bounds=[0.1, 2.5])
    arm.w = cp.multiply(arm.base, ratio)
    return exact(lambda _: arm.base @ cp.square(ratio - 1))(arm)


def in_coefficients(arm):
    beta, intercept = cp.Variable(len(arm.target)), cp.Variable()
    arm.w = cp.multiply(arm.base, cp.exp(arm.X @ beta + intercept))
    return cp.Problem(cp.Minimize(cp.mean(arm.w) - intercept - arm.target @ beta))


def with_slack(arm):
    slack = cp.Variable()
    return cp.Problem(cp.Minimize(squares(arm) + slack), [cp.mean(arm.w) == 1, cp.abs(arm.imbalance) <= slack])


class Joint(bl.Method):
    def declare_jointly(self, arms):
        control, treated = arms.values()
        totals = [cp.mean(arm.w) == 1 for arm in arms.values()]
        objective = sum(arm.base @ cp.power(arm.w / arm.base, 3) for arm in arms.values())
        return cp.Problem(cp.Minimize(objective), [*totals, treated.imbalance == control.imbalance])


DECLARATIONS = {
    "shares": in_shares,
    "ratios": in_ratios,
    "coefficients": in_coefficients,
    "slack": with_slack,
    "joint": Joint(),
    "Hellinger": exact(lambda arm: -np.sqrt(arm.base) @ cp.sqrt(arm.w)),
    "Huber": exact(lambda arm: cp.mean(cp.huber(arm.w - arm.base, 0.5)) + squares(arm)),
    "variance": exact(lambda arm: cp.sum_squares(arm.w - cp.mean(arm.w))),
    "norms": exact(lambda arm: cp.norm(arm.w, 3) + cp.norm1(arm.w - 1) / 400 + cp.max(arm.w) / 20),
    "two entropies": exact(lambda arm: -cp.sum(cp.entr(arm.w - 0.1) + cp.entr(4 - arm.w))),
    "nested": exact(lambda arm: squares(arm) + cp.sum(cp.square(cp.pos(arm.w - 1.5)))),
    "log_sum_exp": exact(lambda arm: cp.log_sum_exp(arm.w)),
    "log of the base": exact(lambda arm: -cp.sum(cp.entr(arm.w)) - arm.w @ np.log(arm.base)),
    "cost by a covariate": exact(lambda arm: arm.rows["b"].to_numpy(float) @ cp.square(arm.w)),
    "lasso": penalised(lambda gaps: 0.1 * cp.norm1(gaps)),
    "metric": penalised(lambda gaps: 20 * cp.quad_form(gaps, np.eye(6) + 0.3)),
}
CONSTRAINTS = {
    "Bounds": bl.Bounds(0.4, 2.5),
    "MinESS": bl.MinESS(280),
    "max": lambda arm: cp.max(arm.w) <= 2,
    "band": lambda arm: cp.abs(arm.w - arm.base) <= 1,
    "cap on some rows": lambda arm: arm.w[(arm.rows["flag"] == 1).to_numpy()] <= 1.8,
    "square": lambda arm: arm.gap("I(a**2)") == 0,
    "slack, on another column": lambda arm: arm.mean("dose") <= 5,
}


@pytest.mark.parametrize("name", [*DECLARATIONS, *CONSTRAINTS])
def test_a_saved_rule_gives_the_solved_weights(name, tmp_path):
    data, method = cohort(), DECLARATIONS.get(name, bl.Entropy(0.1))
    estimand = "ATE" if name == "joint" else "ATT"
    fit = bl.balance(
        data, "treat", TOY, method, estimand=estimand, sample_weights="s", constraints=CONSTRAINTS.get(name)
    )
    values = [each.value.copy() for problem in fit.problems.values() for each in problem.variables()]
    fit.save(tmp_path / "rule.json")
    np.testing.assert_allclose(bl.load(tmp_path / "rule.json").predict(data), fit.weights, rtol=0, atol=1e-6)
    after = [each.value for problem in fit.problems.values() for each in problem.variables()]
    assert all(map(np.array_equal, values, after))


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("method", [bl.Entropy(0.05), bl.Direct("inf")], ids=repr)
def test_another_solvers_fit_has_the_same_rule(method, solver):
    data, new = toy(), toy(seed=1)
    ours, theirs = (bl.balance(data, "treat", TOY, method, solver=each) for each in ("auto", solver))
    assert_same_weights(theirs.predict(new), ours.predict(new))


def least_logarithm(arm):
    return arm.p @ np.log(arm.rows["b"].to_numpy()) >= 4.07


@pytest.mark.parametrize(
    ("method", "constraint", "link", "feature"),
    [
        (exact(lambda arm: cp.mean(cp.power(arm.w, 1.5))), None, np.sqrt, lambda rows: 0),
        (bl.Entropy(), bl.MinESS(186), None, lambda rows: 0),
        (bl.Entropy(), lambda arm: arm.gap(arm.study.X[:, 0] ** 2) == 0, np.log, lambda rows: rows.a**2),
        (bl.Entropy(), lambda arm: arm.gap(lambda rows: rows.a > 1) == 0, np.log, lambda rows: 1.0 * (rows.a > 1)),
        (bl.Entropy(), lambda arm: arm.gap("np.abs(a)") == 0, np.log, lambda rows: rows.a.abs()),
        (bl.Entropy(), least_logarithm, np.log, lambda rows: np.log(rows.b)),
    ],
    ids=["power", "MinESS", "square", "function", "formula", "by hand"],
)
def test_new_rows_meet_the_same_optimality_condition(method, constraint, link, feature):
    """Some function of a free weight is linear in the row's features, with the same slopes for old rows and new."""
    data, new = toy(), toy(2000, 1).query("treat == 0")
    if link is None:
        method, constraint = bl.Entropy(0.1), bl.MinESS(bl.balance(data, "treat", TOY, bl.Entropy(0.1)).ess[0] + 0.3)
    fit = bl.balance(data, "treat", TOY, method, constraints=constraint)
    own, found = fit.weights[(data.treat == 0) & (fit.weights > 1e-3)], fit.predict(new)
    found = found[found > 1e-3]

    def columns(rows, w):
        X = sm.add_constant(dummies(rows).assign(feature=feature(rows))).loc[w.index]
        return (X, link(w)) if link else (X.assign(w=w), np.log(w))

    X, y = columns(data, own)
    slopes = np.linalg.lstsq(X, y)[0]
    X, y = columns(new, found)
    assert abs(slopes[-1]) > 1e-3 or link is np.sqrt
    np.testing.assert_allclose(X @ slopes, y, atol=1e-6)


def test_a_bound_that_no_own_row_reached_holds_for_new_rows():
    data = toy()
    cap = bl.balance(data, "treat", TOY).weights.max() + 0.1
    rows = data.assign(treat=0, a=data.a + 2)
    for constraint in bl.MaxWeight(cap), lambda arm: cp.norm(arm.w, "inf") <= cap:
        with quietly():
            assert bl.balance(data, "treat", TOY, constraints=constraint).predict(rows).max() == pytest.approx(cap)


def test_a_cap_on_the_rows_that_a_covariate_picks():
    new = toy(seed=1).query("treat == 0")
    fit = bl.balance(toy(), "treat", TOY, constraints=lambda arm: arm.w[(arm.rows["b"] > 80).to_numpy()] <= 0.9)
    largest = fit.predict(new).groupby(new.b > 80).max()
    assert largest[True] == pytest.approx(0.9) and largest[False] > 2


@pytest.mark.parametrize(
    ("constraint", "change"),
    [
        (lambda arm: arm.gap("np.log(k)") == 0, {"k": 6}),  # a quadratic, on three values
        (lambda arm: arm.w <= np.where(arm.rows["b"] > 110, 1, 20), {"b": 115}),
        (lambda arm: arm.gap("I(np.minimum(b, 100) ** 2)") == 0, {"b": 110}),
    ],
    ids=["few values", "cap", "top code"],
)
def test_a_feature_that_only_looks_simple_in_the_fits_rows(constraint, change, tmp_path):
    data = toy().assign(k=lambda rows: np.array([1, 2, 12])[rows.b % 3])
    with quietly():
        fit = bl.balance(data, "treat", ["a", "b", "k"], constraints=constraint)
    assert_same_weights(fit.predict(data), fit)
    with pytest.raises(bl.DataError, match="takes a turn in these rows"):
        fit.predict(data.assign(**change))
    with pytest.raises(bl.DataError, match="cannot be saved"):
        fit.save(tmp_path / "rule.json")


def by_cluster(arm):
    arm.w = cp.Variable(80, nonneg=True)[arm.rows["site"].to_numpy()]
    return exact(squares)(arm)


DOSES = cohort()["dose"]


@pytest.mark.parametrize(
    ("method", "constraint", "message"),
    [
        (exact(lambda arm: arm.rows["s"].to_numpy() @ cp.square(arm.w)), None, "cannot be traced"),
        (by_cluster, None, "cannot be traced"),
        (bl.Entropy(), lambda arm: arm.w[:5] <= 0.5, "cannot be traced"),
        (bl.Entropy(), lambda arm: arm.gap("dose") == 0, "other columns"),
        (bl.Entropy(), lambda arm: arm.gap(DOSES.loc[arm.study.frame.index]) == 0, "other columns"),
        (bl.Entropy(), lambda arm: arm.gap(lambda rows: rows.a.rank()) == 0, "other columns|depends on the others"),
        (exact(lambda arm: cp.max(arm.w)), None, "flat"),
        (exact(lambda arm: cp.norm1(arm.w - 1)), None, "may not be unique"),
        (exact(lambda arm: cp.quad_form(arm.w, np.eye(arm.w.size) + 0.01)), None, "QuadForm"),
    ],
    ids=["column", "clusters", "position", "gap", "Series", "rank", "minimax", "absolute", "quad_form"],
)
def test_weights_that_are_no_function_of_a_row_are_refused(method, constraint, message):
    data = cohort()
    fit = bl.balance(data, "treat", TOY, method, constraints=constraint)
    with pytest.raises(bl.DataError, match=message):
        fit.predict(data)
