"""However a declaration is spelled, the same weights get the same dual values and the same standard error."""

from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from tests.helpers import assert_same_weights, quietly, toy

NUMBERS = ["a", "b", "flag"]


def sample(seed=0):
    """The covariates predict the controls' outcomes only, so the target's noise is much of the error."""
    data = toy(500, seed).assign(z=np.random.default_rng([seed, 7]).normal(size=500))
    return data.assign(y=np.where(data.treat, data.z, data.y + 3 * data.z))


def target_of(data, estimand="ATT"):
    return data[data.treat == 1] if estimand == "ATT" else data


@st.composite
def spellings(draw):
    choices = {
        "variable": ["w", "arm.p", "own p"],
        "features": ["gap", "mean", "rows", "frame", "split", "terms", "multiply"],
        "total": ["mean", "sum"],
        "bounds": ["one", "two", "moved"],
        "digits": [None, 4, 6],
        "scale": [1, 0.001, -250],
        "is_loop": [False, True],
    }
    return {name: draw(st.sampled_from(values)) for name, values in choices.items()}


def declaration(data, target, columns, tolerance, variable, features, total, bounds, digits, scale, is_loop):
    """Entropy balancing, with a tolerance in the columns' own units."""

    def sides(arm, w, names):
        """The weighted means and their goal."""
        n, goal = arm.w.size, target[names].mean().to_numpy()
        goal = goal if digits is None else goal.round(digits)
        if features == "gap":
            return arm.gap(names), 0 * goal
        if features == "mean":
            return cp.hstack([arm.mean(name) for name in names]) if len(names) > 1 else arm.mean(names[0]), goal
        if features == "terms" and set(names) <= set(arm.columns):
            places = [arm.columns.index(name) for name in names]
            return w @ (arm.X[:, places] * arm.study.scale[places]) / n, 0 * goal
        values = (data.loc[arm.rows.index] if features == "frame" else arm.rows)[names].to_numpy(float)
        if features == "split":
            values, goal = arm.split(data[names])
        if features == "multiply" and len(names) == 1:
            return cp.mean(cp.multiply(values[:, 0], w)), goal
        return (values / n).T @ w, goal

    def method(arm):
        n = arm.w.size
        if variable == "own p":
            arm.p = cp.Variable(n, nonneg=True)
        w = arm.w if variable == "w" else n * arm.p
        constraints = [cp.mean(w) == 1 if total == "mean" else cp.sum(w) == n]
        for names in [[each] for each in columns] if is_loop else [columns]:
            size = scale * (n if total == "sum" else 1)
            means, goal = (size * each for each in sides(arm, w, names))
            width = abs(size) * tolerance[names].to_numpy()
            if bounds == "two":
                constraints += [means <= goal + width, means >= goal - width]
            elif width.any():
                constraints.append(cp.abs(means - goal if bounds == "one" else goal - means) <= width)
            else:
                constraints.append(means == goal if bounds == "one" else goal - means == 0)
        return cp.Problem(cp.Minimize(-cp.mean(cp.entr(w))), constraints)

    return method


@settings(max_examples=60)
@given(spellings(), st.sampled_from([0, 0.04]), st.sampled_from(["ATT", "ATE"]), st.integers(0, 3), st.booleans())
def test_weights_duals_and_errors_agree(spelling, tolerance, estimand, seed, is_covariate):
    data, columns = sample(seed), [*NUMBERS, "z"]
    expected = bl.balance(data, "treat", columns, bl.Entropy(tolerance), estimand=estimand)
    widths = pd.Series(expected.internals.study.scale * tolerance / len(expected.internals.study.reweighted), columns)
    method = declaration(data, target_of(data, estimand), columns, widths, **spelling)
    covariates = columns if is_covariate else NUMBERS
    fit = bl.balance(data, "treat", covariates, method, estimand=estimand)

    rounding = 1e-5 + 50 * 10.0 ** -(spelling["digits"] or 9)
    assert_same_weights(fit, expected, atol=rounding)
    found, wanted = (each.effect("y", estimator="weighted") for each in (fit, expected))
    assert found.se_reason == wanted.se_reason
    assert found.se == pytest.approx(wanted.se, rel=1e-3 if is_covariate else 0.01)
    pd.testing.assert_frame_equal(fit.duals, expected.duals.loc[covariates], atol=rounding)


def least(arm, *constraints):
    return cp.Problem(cp.Minimize(cp.mean(cp.square(arm.w))), [cp.mean(arm.w) == 1, *constraints])


def effect(data, method, covariates=NUMBERS, **options):
    with quietly():
        return bl.balance(data, "treat", covariates, method, **options).effect("y", estimator="weighted", draws=2)


def test_a_level_that_is_left_out_changes_no_dual_value():
    def dummies(arm):
        return least(arm, arm.gap(lambda rows: pd.get_dummies(rows[["a", "group"]], drop_first=True)) == 0)

    fits = [bl.balance(sample(), "treat", ["a", "group"], each) for each in (dummies, bl.Stable())]
    pd.testing.assert_frame_equal(fits[0].duals, fits[1].duals, atol=1e-7)


def test_means_that_were_typed_from_a_table():
    data, columns = sample(), ["a", "flag", "z"]
    typed = target_of(data)[columns].mean().round(2)
    found = effect(data, lambda arm: least(arm, *(arm.mean(each) == typed[each] for each in columns)))
    assert found.se_reason == "From the solved problem."
    assert found.se == pytest.approx(effect(data, bl.Stable(), columns).se, rel=0.01)


def test_features_that_were_cut_from_the_data_beforehand():
    data = sample()
    z, goal = data.z[data.treat == 0].to_numpy(), target_of(data).z.mean()
    found = effect(data, lambda arm: least(arm, arm.imbalance == 0, arm.p @ z == goal))
    assert found.se == pytest.approx(effect(data, bl.Stable(), [*NUMBERS, "z"]).se)


def test_one_square_from_split_and_one_from_the_study():
    def mixed(arm):
        own, goal = arm.split(arm.study.X[:, 1] ** 2)
        square = arm.study.X[:, 0] ** 2
        return least(arm, arm.p @ own == goal, arm.p @ square[arm.index] == square[arm.study.target_rows].mean())

    data = sample().eval("y = y + 3 * a**2 * (1 - treat)")
    expected = effect(data, lambda arm: least(arm, arm.gap(arm.study.X[:, :2] ** 2) == 0))
    assert effect(data, mixed).se == pytest.approx(expected.se)


def test_a_known_number_is_named_and_adds_no_noise():
    data = sample()
    found = effect(data, bl.Stable(0.05), constraints=lambda arm: arm.mean("a") == 0.3)
    assert found.se_reason.startswith("From the solved problem. It takes as known")
    assert found.se_reason.endswith("mean_a == 0.3.")
    assert found.se < 0.95 * effect(data, bl.Stable(0.05)).se


@pytest.mark.parametrize(
    "near",
    [
        lambda arm, S: cp.quad_form(arm.gap(NUMBERS), np.linalg.inv(S)) <= 0.01,
        lambda arm, S: cp.norm(np.linalg.inv(np.linalg.cholesky(S)) @ arm.gap(NUMBERS)) <= 0.1,
        lambda arm, S: cp.abs(arm.gap(NUMBERS)) <= 0.05 * np.sqrt(np.diag(S)),
        lambda arm, S: cp.sum(cp.square(arm.gap(NUMBERS)) / np.diag(S)) <= 0.01,
    ],
)
def test_the_units_of_a_gap_are_taken_as_known(near):
    data = sample()
    found = effect(data, lambda arm: least(arm, near(arm, arm.rows[NUMBERS].cov().to_numpy())))
    expected = effect(data, lambda arm: least(arm, near(arm, data[data.treat == 0][NUMBERS].cov().to_numpy())))
    assert "It takes as known" in found.se_reason
    assert (expected.se_reason, expected.se) == ("From the solved problem.", pytest.approx(found.se))


@pytest.mark.parametrize(
    "objective",
    [
        lambda arm: cp.mean(cp.huber(arm.w - 1, M=5 * arm.rows.a.std())),
        lambda arm: cp.mean(cp.power(arm.w, 1 + arm.rows.a.std())),
        lambda arm: cp.mean(cp.square(arm.w)) + cp.sum_largest(arm.w, int(100 * arm.rows.a.std())) / 1000,
    ],
)
def test_a_setting_of_an_atom_that_comes_from_the_sample(objective):
    def method(arm):
        return cp.Problem(cp.Minimize(objective(arm)), [cp.mean(arm.w) == 1, cp.abs(arm.imbalance) <= 0.05])

    assert "cannot be followed" in effect(sample(), method).se_reason


@pytest.mark.parametrize("in_shares", [False, True])
@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_the_bootstrap_moves_a_copied_mean_with_the_target(estimand, in_shares):
    data = sample()
    goal = target_of(data, estimand)[NUMBERS].mean().to_numpy()

    def typed(arm):
        if in_shares:
            arm.p = cp.Variable(arm.w.size, nonneg=True)
        means = arm.p @ arm.rows[NUMBERS].to_numpy()
        return least(arm, means[0] == goal[0], cp.abs(means[1:] - goal[1:]) <= 0.02)

    def declared(arm):
        return least(arm, arm.gap("a") == 0, cp.abs(arm.gap(NUMBERS[1:])) <= 0.02)

    fits = [bl.balance(data, "treat", NUMBERS, each, estimand=estimand) for each in (typed, declared)]
    found, expected = (fit.effect("y", estimator="weighted", se="bootstrap", draws=4).se for fit in fits)
    assert found == pytest.approx(expected, rel=1e-5)


def test_the_bootstrap_refuses_features_that_do_not_follow_their_rows():
    data = sample()
    z, goal = data.z[data.treat == 0].to_numpy(), target_of(data).z.mean()
    fit = bl.balance(data, "treat", NUMBERS, constraints=lambda arm: arm.p @ z == goal)
    with pytest.raises(bl.SolveError, match="Take them from arm.rows"):
        fit.effect("y", se="bootstrap", draws=2)


@pytest.mark.parametrize(
    "features",
    [["a", "z"], "a + z", lambda rows: rows[["a", "z"]], lambda rows: rows[["a", "z"]].to_numpy()],
    ids=["labels", "formula", "table", "array"],
)
def test_a_gap_to_a_target_from_outside(features):
    data = sample().set_axis(np.arange(500) // 2)
    own, target = data[data.treat == 0], target_of(data)[["z", "a", "b"]]
    fit = bl.reweight(own, target, ["b"], constraints=lambda arm: arm.gap(features) == 0)
    expected = bl.reweight(own, target, ["a", "b", "z"])
    assert_same_weights(fit, expected)
    for options in {}, {"se": "bootstrap", "draws": 3}:
        assert fit.mean("y", **options).se == pytest.approx(expected.mean("y", **options).se, rel=1e-5)


@pytest.mark.parametrize(
    ("features", "target", "message"),
    [
        ("wage", None, "wage"),
        ("holes", None, "missing"),
        (lambda rows: rows.holes, None, "missing or infinite"),
        (lambda rows: rows.a[:5].to_numpy(), None, "must have 500 rows"),
        (lambda rows: rows.group, None, "must be numbers"),
        ("z", {"a": 0.1}, "needs the target's rows"),
    ],
)
def test_a_gap_names_what_is_wrong(features, target, message):
    data = sample().assign(holes=lambda rows: rows.z.mask(rows.a > 2))
    fit = partial(bl.reweight, data, target) if target else partial(bl.balance, data, "treat", NUMBERS)
    with pytest.raises(bl.DataError, match=message):
        fit(constraints=lambda arm: arm.gap(features) == 0)


@pytest.mark.parametrize("is_cut", [False, True])
def test_a_column_that_the_target_lacks_has_a_known_goal(is_cut):
    data = sample().assign(own=lambda rows: (rows.z + rows.z**2).mask(rows.treat == 1))
    own = data.own.dropna().to_numpy()
    found = effect(data, bl.Stable(), constraints=lambda arm: (arm.p @ own if is_cut else arm.mean("own")) == 1.2)
    expected = effect(data.fillna(9), bl.Stable(), constraints=lambda arm: arm.mean("own") == 1.2)
    assert "It takes as known" in found.se_reason
    assert found.se == pytest.approx(expected.se)


def jackknife(data, fitted):
    fits = (fitted(data.drop(row)) for row in data.index)
    estimates = [fit.effect("y", estimator="weighted", se="none").estimate for fit in fits]
    return np.sqrt((len(data) - 1) * np.var(estimates))


def test_means_within_subgroups_whose_shares_are_left_free():
    data = sample()[:160]
    data = data[(data.treat == data.flag) | (data.index % 2 == 0)].eval("y = 3 * a + z / 10")

    def fitted(data, spelling="centred", objective=cp.sum_squares):
        def method(arm):
            constraints = [cp.mean(arm.w) == 1]
            for flag, goal in target_of(data).groupby("flag")[["a", "z"]].mean().iterrows():
                rows = (arm.rows.flag == flag).to_numpy()
                w, X, goal = arm.w[rows], arm.rows[["a", "z"]].to_numpy()[rows], goal.to_numpy()
                constraints.append(w @ (X - goal) == 0 if spelling == "centred" else w @ X == cp.sum(w) * goal)
            return cp.Problem(cp.Minimize(objective(arm.w)), constraints)

        return bl.balance(data, "treat", NUMBERS, method)

    with quietly():
        expected = fitted(data).effect("y", estimator="weighted").se
        assert expected == pytest.approx(jackknife(data, fitted), rel=0.1)
        for objective in cp.sum_squares, cp.norm:  # the dual method, and the interior point
            found = fitted(data, "totals", objective).effect("y", estimator="weighted")
            assert (found.se_reason, found.se) == ("From the solved problem.", pytest.approx(expected, rel=0.005))


@pytest.mark.parametrize("is_summed", [False, True])
def test_a_square_that_was_multiplied_out(is_summed):
    data = sample()
    goal = target_of(data)[["a", "z"]].mean().to_numpy()

    def penalised(arm, penalty):
        return cp.Problem(cp.Minimize(cp.mean(cp.square(arm.w)) + 50 * penalty), [cp.mean(arm.w) == 1])

    def expanded(arm):
        X = arm.rows[["a", "z"]].to_numpy()
        means = arm.p @ X
        return penalised(arm, cp.sum_squares(means) - 2 * ((X @ goal) @ arm.p if is_summed else goal @ means))

    found, expected = (
        effect(data, expanded),
        effect(data, lambda arm: penalised(arm, cp.sum_squares(arm.gap(["a", "z"])))),
    )
    assert (found.se_reason, found.se) == (expected.se_reason, pytest.approx(expected.se, rel=1e-3))
