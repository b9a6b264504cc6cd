"""A mistake in a declaration gets an error that names it."""

import cvxpy as cp
import numpy as np
import pytest

import balancing as bl
from balancing.modelling import Weighting
from tests.helpers import TOY


def minimise(arm, objective, *constraints):
    return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, *constraints])


def spread(arm):
    return cp.mean(cp.square(arm.w))


def with_method(name, function, **attributes):
    return type("Mine", (bl.Method,), {name: lambda self, argument: function(argument), **attributes})()


def replaced(arm):
    arm.w = cp.Variable(3)
    return minimise(arm, spread(arm))


def replaced_too_late(new):
    def method(arm):
        gaps = arm.imbalance
        arm.w = new(arm.w)
        return minimise(arm, spread(arm), gaps == 0)

    return method


def one_arm_only(arms):
    return minimise(arms[0], spread(arms[0]))


def one_total_only(arms):
    return minimise(arms[0], spread(arms[0]) + spread(arms[1]))


def ones(task, value=1.0):
    return {label: np.append(np.ones(len(arm.X) - 1), value) for label, arm in task.arms.items()}


MISTAKES = {
    r"objective is not convex.*term entr\(w\) is concave": lambda arm: minimise(
        arm, spread(arm) + cp.mean(cp.entr(arm.w))
    ),
    r"term w \* log\(w\) has no known curvature": lambda arm: minimise(arm, cp.sum(cp.multiply(arm.w, cp.log(arm.w)))),
    r"term norm\(w @ array\[\d+, 6\].* is convex, and must be concave": lambda arm: minimise(
        arm, -cp.norm(arm.imbalance)
    ),
    r"term max\(w\) is convex, and must be concave": lambda arm: cp.Problem(cp.Maximize(cp.max(arm.w))),
    r"constraint flat is not convex.*abs\(.*must be affine": lambda arm: minimise(
        arm, spread(arm), (cp.abs(arm.imbalance) == 0.1).set_label("flat")
    ),
    r"(?s)arm.X @ arm.w.*arm.w has the shape \(\d+,\), arm.X \(\d+, 6\)": lambda arm: minimise(arm, arm.X @ arm.w),
    r"(?s)scalar.*Check the shapes": lambda arm: minimise(arm, cp.square(arm.w)),
    r"arm.w has the shape \(3,\).*one weight a row": replaced,
    r"as it was before arm.w was set": replaced_too_late(lambda w: cp.Variable(w.size, nonneg=True)),
    r"arm.imbalance.* as it was before": replaced_too_late(lambda w: cp.multiply(np.linspace(1, 2, w.size), w)),
    r"arm.w must be a CVXPY expression": replaced_too_late(lambda w: np.ones(w.size)),
    r"does not use arm.w": lambda arm: cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(arm.w.size)))),
    r"does not use arm.w.* of arm 1": with_method("declare_jointly", one_arm_only),
    r"mean 0.004\d+, and must have mean 1": lambda arm: cp.Problem(cp.Minimize(spread(arm)), [cp.sum(arm.w) == 1]),
    r"arm 1 have mean .*must have mean 1": with_method("declare_jointly", one_total_only),
    r"Mine returned a tuple.*cp.Problem": with_method("declare", lambda arm: (spread(arm), [])),
    r"Mine returned a float.*cp.Problem": with_method("declare", lambda arm: minimise(arm, spread(arm)).solve()),
    r"Mine raised KeyError on arm 0 and 1": with_method("declare_jointly", lambda arms: arms["treated"]),
    r"Mine must define declare\(arm\)": with_method("declair", spread),
    r"subclass of bl.Method": type("Loose", (), {"declare": spread})(),
    r"Mine raised ZeroDivisionError": with_method("weigh", lambda task: 1 / 0),
    r"weigh\(\) of your method Mine returned NoneType": with_method("weigh", lambda task: None),
    r"exactly the arms 0, 1, not them for 0": with_method("weigh", lambda task: {0: ones(task)[0]}),
    r"arm 0 must have \d+ rows, not the shape \(2,\)": with_method(
        "weigh", lambda task: dict.fromkeys(task.arms, (1, 2))
    ),
    r"arm 0 are None": with_method("weigh", lambda task: {label: arm.w.value for label, arm in task.arms.items()}),
    r"must be numbers, and this LeanVariable": with_method(
        "weigh", lambda task: dict.fromkeys(task.arms, task.arms[0].w)
    ),
    r"sum to nan": with_method("weigh", lambda task: ones(task, np.nan)),
    r"1 weight is negative.*signed = True": with_method("weigh", lambda task: ones(task, -1)),
    r"must hold an Estimated for arm 0": with_method("weigh", lambda task: Weighting(ones(task))),
    r"aligned by their index, which lacks": with_method(
        "weigh", lambda task: {label: arm.rows.b.reset_index(drop=True) for label, arm in task.arms.items()}
    ),
    r"declaration of Mine was never solved": type("Mine", (bl.IPW,), {"declare": lambda self, arm: 1 / 0})(),
    r"solve_model\(\) needs a problem in one variable": with_method(
        "weigh", lambda task: task.solve_model("unbounded", cp.Problem(cp.Minimize(cp.Variable() + cp.Variable())))
    ),
    r"must be a tuple": with_method("declare", spread, estimands="ATE"),
    r"fallback_se must be": with_method("weigh", lambda task: task.weighting(ones(task), fallback_se="linearized")),
    r"Mine cannot do estimand='ATE'": with_method("declare", spread, estimands=("ATT",)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_named(data, message):
    with pytest.raises(bl.DataError, match=message) as caught:
        bl.balance(data, "treat", TOY, MISTAKES[message], estimand="ATE")
    assert len(str(caught.value)) < 700


def test_weights_that_are_changed_after_the_solve_cannot_keep_a_constraint(data):
    def squared(task):
        task.solve(0, minimise(arm := task.arms[0], spread(arm), arm.imbalance == 0))
        arm.w.value = arm.w.value**2
        return {0: arm.w.value}

    fit = bl.balance(data, "treat", TOY, with_method("weigh", squared))
    assert fit.duals.empty
    with pytest.raises(bl.DataError, match="Mine cannot honour constraints="):
        fit.refit(constraints=[bl.MaxWeight(2.5)])


def test_a_solver_is_refused_if_nothing_is_solved(data):
    with pytest.raises(bl.DataError, match="Mine solves no problem"):
        bl.balance(data, "treat", TOY, with_method("weigh", ones), solver="OSQP")


@pytest.mark.parametrize("constraint", [lambda arm: arm.w <= 0.5, lambda arm: 2 * cp.sum(arm.w) == 1])
def test_constraints_that_contradict_mean_1_are_not_blamed_on_the_covariates(data, constraint):
    data["a"] += 9 * data.treat
    with pytest.raises(bl.InfeasibleError, match="own constraints cannot all hold at mean 1") as caught:
        bl.balance(data, "treat", TOY, lambda arm: minimise(arm, spread(arm), constraint(arm), arm.imbalance == 0))
    assert caught.value.tolerance is None


def test_negative_weights_from_a_replaced_variable_warn(lalonde):
    def free(arm):
        arm.w = cp.Variable(arm.w.size)
        return minimise(arm, spread(arm), arm.imbalance == 0)

    with pytest.warns(bl.BalanceWarning, match="are negative.*signed = True"):
        bl.balance(lalonde, "treat", ["age", "re74"], free)


def test_a_target_of_means_has_no_rows_to_read(data):
    def squares(arm):
        return minimise(arm, spread(arm) + cp.sum_squares(arm.w @ arm.X**2 / arm.w.size - arm.target_X[0] ** 2))

    with pytest.warns(bl.BalanceWarning, match="known only by its means"):
        bl.reweight(data, {"a": 0.1}, method=squares)


def test_an_option_without_a_value_and_a_series_on_the_left(data):
    with pytest.raises(bl.DataError, match="functools.partial"):
        bl.balance(data, "treat", TOY, lambda arm, ridge: None)
    with pytest.raises(bl.DataError, match=r"to_numpy\(\)"):
        bl.balance(data, "treat", TOY, constraints=lambda arm: arm.rows["flag"] @ arm.w <= 100)
