"""Interruptions, parameters without values, and equalities that repeat each other."""

import itertools
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
import problems
from tests.helpers import TOY, quietly

# The solver's own report of progress is the cue, so the signal arrives while it runs however slow the machine is.
INTERRUPT = """
import balancing as bl
from tests.helpers import LALONDE
try:
    bl.balance(bl.datasets.lalonde(), "treat", LALONDE, bl.{method}, solver="{solver}", solver_options={options})
except KeyboardInterrupt:
    raise SystemExit(42)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the solver's output from a pseudo-terminal")
@pytest.mark.parametrize(
    ("solver", "method", "options"),
    [("OSQP", "Stable(1e-4)", {}), ("SCS", "Entropy()", {}), ("ECOS", "Entropy()", {"typical_cost": 100})],
)
def test_ctrl_c_is_no_failure_of_the_solver(solver, method, options):
    import os
    import pty
    import re
    import signal

    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    code = INTERRUPT.format(solver=solver, method=method, options={"verbose": True, **options})
    ours, theirs = pty.openpty()
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[2], stdout=theirs) as process:
        os.close(theirs)
        seen = b""
        while not re.search(rb"\n\s*(3|250|400)[ |].*e[+-]\d\d", seen):
            seen += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(60) == 42
        finally:
            process.kill()
            os.close(ours)


@pytest.mark.parametrize("solver", ["auto", "NEWTON", "CLARABEL", "OSQP"])
@pytest.mark.parametrize("options", [None, {"max_iter": 100}])
def test_a_parameter_without_a_value_is_named(data, solver, options):
    cap = [lambda arm: arm.w <= cp.Parameter(name="cap")]
    with pytest.raises(bl.DataError, match="no value for the Parameter 'cap'"):
        bl.balance(data, "treat", TOY, bl.Stable(), constraints=cap, solver=solver, solver_options=options)


@pytest.mark.parametrize("method", [bl.Direct(), bl.Entropy(0.1)], ids=repr)
def test_a_users_label_is_not_ours(data, method):
    def two_columns(arm):
        return problems.moment_balance(arm.w, arm.X[:, :2], arm.target[:2], 0.05)

    duals = bl.balance(data, "treat", TOY, method, constraints=[two_columns]).duals
    assert duals.shape == (6, isinstance(method, bl.Entropy))


def test_a_labelled_constraint_is_judged_in_its_own_units(data):
    from balancing.solving.verification import worst_gap

    w = cp.Variable(len(data), value=np.ones(len(data)))
    tiny = 1e-9 * data[["b"]].to_numpy()
    problem = cp.Problem(cp.Minimize(0), [problems.moment_balance(w, tiny, 0)])
    assert worst_gap(problem)[0] == pytest.approx(data.b.mean() / data.b.std(ddof=0))


def census(tables, people):
    """A sample, and shares by age and by each of some other variables, whose head counts by age differ."""
    rng = np.random.default_rng(0)
    sample, target = pd.DataFrame({"age": rng.choice(list("abcd"), 1500)}), {}
    for number, name in enumerate(["sex", "race", "region"][:tables]):
        sample[name] = sample.age + rng.choice(list("xy"), len(sample))
        share = 0.4 + 0.05 * number
        counts = np.outer([50e6, 60e6, 70e6, 80e6], [share, 1 - share]).ravel()
        counts[number] += people * number
        target[name] = dict(zip(map("".join, itertools.product("abcd", "xy")), counts / counts.sum(), strict=True))
    return sample, target


@pytest.mark.parametrize("solver", ["auto", "CLARABEL", "OSQP"])
@pytest.mark.parametrize("people", [1, 20])
@pytest.mark.parametrize("tables", [2, 3])
def test_tables_that_differ_by_a_few_people(tables, people, solver):
    sample, target = census(tables, people)
    fit = bl.reweight(sample, target, method=bl.Stable() if solver == "OSQP" else bl.Entropy(), solver=solver)
    assert len(fit.solves) == 1
    for name, shares in target.items():
        found = fit.weights.groupby(sample[name]).sum() / len(sample)
        assert found.to_dict() == pytest.approx(shares, abs=2e-7)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
@pytest.mark.parametrize("people", [2_000, 1_000_000])
def test_tables_that_truly_disagree_are_named(people, solver):
    with pytest.raises(bl.InfeasibleError) as caught:
        bl.reweight(*census(2, people), solver=solver)
    assert caught.value.covariates == ["sex", "race"]


def test_a_rounded_constraint_that_repeats_the_balance(data):
    mean = round(data.b[data.treat == 1].mean(), 7)
    fit = bl.balance(data, "treat", TOY, constraints=[lambda arm: arm.mean("b") == mean + 1e-7])
    assert fit.solves["solver"].tolist() == ["NEWTON"]
    np.testing.assert_allclose(fit.weights, fit.refit(constraints=[]).weights, atol=1e-6)


def test_an_arm_of_one_row_under_a_norm_of_the_imbalance():
    def squared_norm(arm):
        objective = cp.square(cp.norm1(arm.imbalance)) + cp.sum_squares(arm.w)
        return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1])

    with quietly():
        fit = bl.balance(pd.DataFrame({"x": [0.1, -0.4], "treat": [1, 0]}), "treat", ["x"], squared_norm)
    assert fit.weights.tolist() == [1, 1]
