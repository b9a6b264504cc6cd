"""Synthetic control and synthetic DiD, against exact solutions by nonnegative least squares, and refits by hand."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.optimize import lsq_linear

import balancing as bl
from tests.helpers import PANEL

BOTH = pytest.mark.parametrize("method", [bl.synthetic_control, bl.synthetic_did])


def outcomes(units=12, periods=9, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(units, 2)) @ [np.ones(periods), np.arange(periods) / 4] + rng.normal(size=(units, periods))


def long(Y, treated=1, start=6):
    table = pd.DataFrame(Y).rename_axis(index="id", columns="t").stack().rename("y").reset_index()
    return table.assign(d=(table.id < treated) & (table.t >= start))


def nearest(X, target, zeta, has_intercept):
    """Scaled to sum to 1, the x ≥ 0 that minimises ‖Ax‖² + (Σx − 1)² minimises ‖Ax‖² on the simplex."""
    gaps = X - target
    A = np.vstack(
        [(gaps - has_intercept * gaps.mean(axis=1, keepdims=True)).T / np.sqrt(len(target)), zeta * np.eye(len(X))]
    )
    x = lsq_linear(np.vstack([A, np.ones(len(X))]), np.append(np.zeros(len(A)), 1), (0, np.inf), "bvls", tol=1e-30).x
    return x / x.sum()


def exact(method, Y, treated=1, start=6):
    """The unit weights, the time weights and the effect."""
    y, before, after = Y[:treated].mean(axis=0), Y[treated:, :start], Y[treated:, start:]
    sigma, is_did = np.diff(before).std(ddof=1), method is bl.synthetic_did
    units = nearest(before, y[:start], sigma * ((treated * after.shape[1]) ** 0.25 if is_did else 1e-6), is_did)
    times = nearest(before.T, after.mean(axis=1), 1e-6 * sigma, True) * is_did
    gaps = y - units @ Y[treated:]
    return units, times, gaps[start:].mean() - times @ gaps[:start]


@pytest.mark.skipif("SURVEY_DATA" not in os.environ, reason="needs the folder with synthdid's california_prop99.csv")
@pytest.mark.parametrize(
    ("method", "effect", "sd"), [(bl.synthetic_control, -19.51363, 10.62), (bl.synthetic_did, -15.60540, 9.37)]
)
def test_california(method, effect, sd):
    data = pd.read_csv(Path(os.environ["SURVEY_DATA"]) / "california_prop99.csv")
    fit = method(data, "treated", "PacksPerCapita", unit="State", time="Year")
    found = fit.effect()
    assert (found.estimate, found.se) == (pytest.approx(effect, abs=1e-5), pytest.approx(sd, rel=0.005))
    assert fit.solves.iterations.max() < 100  # the tiny ridge stalls neither of our solvers
    assert fit.time_weights.round(3).tolist()[-3:] == ([0.366, 0.206, 0.427] if fit.time_weights.any() else [0] * 3)


@BOTH
@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.sampled_from([4, 12, 60]), st.sampled_from([2, 6, 15]), st.integers(1, 2), st.sampled_from([1e-9, 1, 1e9]))
def test_the_weights_are_exact_even_where_many_fit_alike(method, units, start, treated, factor):
    Y = outcomes(units, start + 3, seed=units + start)
    data = long(factor * (Y + 100), treated, start).sample(frac=1, random_state=0)
    fit, (unit_weights, time_weights, effect) = method(data, "d", "y", **PANEL), exact(method, Y, treated, start)
    np.testing.assert_allclose(fit.unit_weights, unit_weights, atol=1e-5)
    np.testing.assert_allclose(fit.time_weights, time_weights, atol=1e-5)
    assert fit.effect(se="none").estimate / factor == pytest.approx(effect, abs=1e-5)
    assert fit.paths.difference[fit.paths.after].mean() / factor == pytest.approx(effect, abs=1e-5)


@BOTH
def test_placebos_rank_the_effect(method):
    Y = outcomes()
    Y[0, 6:] += 1.5
    fit = pickle.loads(pickle.dumps(method(long(Y), "d", "y", **PANEL)))
    effect, placebos = exact(method, Y)[2], np.array([exact(method, np.roll(Y[1:], -k, axis=0))[2] for k in range(11)])
    found = fit.effect(level=0.8)
    assert (found.se_method, found.draws, found.se) == ("placebo", 11, pytest.approx(placebos.std(), abs=1e-5))
    assert found.p_value == pytest.approx((1 + np.sum(np.abs(placebos) >= abs(effect))) / 12)
    margin = np.sort(np.abs(placebos))[-2]  # beyond it p is 2 / 12, and within it 3 / 12
    assert found.ci == pytest.approx((effect - margin, effect + margin), abs=1e-5)


@pytest.mark.parametrize("treated", [1, 2])
def test_no_p_value_is_below_one_over_the_units(treated):
    data = long(outcomes(8), treated)
    with pytest.warns(bl.BalanceWarning, match="has no ends"):
        found = bl.synthetic_did(data.assign(y=data.y + 100 * data.d), "d", "y", **PANEL).effect()
    assert (found.p_value, found.ci) == (1 / 8, (-np.inf, np.inf))


@BOTH
@pytest.mark.parametrize("value", [0, 1, 0.1])
def test_a_constant_outcome_shows_no_effect(method, value):
    found = method(long(np.full((12, 9), value)), "d", "y", **PANEL).effect(level=0.8)
    assert (found.p_value, found.ci[0] <= 0 <= found.ci[1]) == (1, True)


@BOTH
def test_the_jackknife_takes_over_for_five_treated_units(method):
    Y = outcomes(14)
    units, times, effect = exact(method, Y, 5)
    if method is bl.synthetic_did:
        changes, weights = Y[:, 6:].mean(axis=1) - Y[:, :6] @ times, np.append(np.ones(5), units) * (1 - np.eye(14))
        without = [np.average(changes[:5], weights=w[:5]) - np.average(changes[5:], weights=w[5:]) for w in weights]
    else:
        without = [exact(method, np.delete(Y, k, axis=0), 5 - (k < 5))[2] for k in range(14)]
    found = method(long(Y, 5), "d", "y", **PANEL).effect()
    assert (found.se_method, found.df) == ("jackknife", 4)
    assert found.se == pytest.approx(np.sqrt(13 / 14 * np.sum(np.square(np.subtract(without, effect)))), abs=1e-5)


@BOTH
def test_constraints_and_solvers(method):
    data = long(outcomes()).assign(size=lambda each: (each.id - 3.0) ** 2)
    limits = [bl.MaxWeight(2), lambda arm: arm.w[arm.rows.index == 2] == 0, lambda arm: arm.gap("size") == 0]
    ours, theirs = (method(data, "d", "y", **PANEL, constraints=limits, solver=each) for each in ("auto", "CLARABEL"))
    weights = ours.unit_weights
    assert (weights.max(), weights[2], weights @ (weights.index - 3.0) ** 2) == pytest.approx((2 / 11, 0, 9), abs=1e-6)
    np.testing.assert_allclose(weights, theirs.unit_weights, atol=1e-5)
    assert method(data, "d", "y", **PANEL, constraints=limits[1]).effect(level=0.8).failed_draws == 0
    with pytest.warns(bl.BalanceWarning, match="selects no weights"):
        method(data, "d", "y", **PANEL, constraints=lambda arm: arm.w[arm.rows.index == 99] == 0)
    assert set(theirs.solves.solver) == {"CLARABEL"}
    assert "MaxWeight(2)" in repr(ours.formulation())
    with pytest.raises(bl.InfeasibleError, match=r"MaxWeight\(0.5\)"):
        method(data, "d", "y", **PANEL, constraints=[bl.MaxWeight(0.5)])
    with pytest.raises(bl.SolveError):
        method(data, "d", "y", **PANEL, solver="CLARABEL", solver_options={"max_iter": 2})


def test_placebos_refuse_a_constraint_that_has_changed_since_the_fit():
    cap = 0.3
    fit = bl.synthetic_did(long(outcomes()), "d", "y", **PANEL, constraints=lambda arm: arm.p <= cap)
    cap = 0.5
    with pytest.raises(bl.DataError, match="constraints"):
        fit.effect()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (long(outcomes(), 12), "There are no controls"),
        (long(outcomes(), start=1), "only 1 period before"),
        (long(outcomes()).assign(d=lambda each: each.t >= 6 + each.id), "adopt at different times: 6, 7, 8"),
    ],
)
def test_bad_input_is_named(data, message):
    with pytest.raises(bl.DataError, match=message):
        bl.synthetic_control(data, "d", "y", **PANEL)


def test_labels_stay_text_in_the_summary_and_the_plot():
    data = long(outcomes()).assign(id=lambda each: "<b>" + each.id.astype(str))
    data["t"] = pd.Categorical.from_codes(data.t, [f"${9 - k}$" for k in range(9)], ordered=True)
    fit = bl.synthetic_did(data, "d", "y", **PANEL)
    assert "<b>" not in fit._repr_html_()
    ax = bl.plots.paths(fit, ax=Figure().subplots())
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], fit.paths[["treated", "synthetic"]].T)
    first = ax.get_xticklabels()[0]
    assert (first.get_text(), first.get_parse_math()) == ("$9$", False)
