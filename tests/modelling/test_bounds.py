"""`Bounds`, on each weight over its base weight."""

import numpy as np
import pytest
from scipy import optimize

import balancing as bl
from tests.helpers import TOY, assert_same_weights, poll, quietly

TARGET = {"sex": {"F": 50, "M": 50}, "years": 48}
BOUNDS = bl.Bounds(0.55, 1.7)


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize(("method", "link"), [(bl.Entropy(), np.exp), (bl.Calibration("linear"), lambda eta: 1 + eta)])
def test_the_weights_are_the_clipped_solution_of_the_calibration_equations(weights, method, link):
    data = poll()
    base = (data.wt / data.wt.mean()).to_numpy() if weights else np.ones(len(data))
    X = np.column_stack([np.ones(len(data)), (data.sex == "F") - 0.5, (data.years - 48) / 20])

    def clipped(beta):
        return base * np.clip(link(X @ beta), 0.55, 1.7)

    expected = clipped(optimize.root(lambda beta: clipped(beta) @ X / len(X) - [1, 0, 0], np.zeros(3), method="lm").x)
    assert [(expected / base).min(), (expected / base).max()] == pytest.approx([0.55, 1.7])
    fit = bl.reweight(data, TARGET, method=method, sample_weights=weights, constraints=BOUNDS)
    assert_same_weights(fit, expected)
    assert fit.solves["solver"].tolist() == ["NEWTON"]
    assert_same_weights(fit.refit(solver="CLARABEL"), expected, atol=1e-3)


def test_the_error_is_that_of_finite_differences():
    data, step = poll(80), 1e-5
    fit = bl.reweight(data, TARGET, sample_weights="wt", constraints=bl.Bounds(0.5, 1.8))
    assert (fit.weights / data.wt * data.wt.mean()).max() == pytest.approx(1.8)
    moved = [fit.refit(sample_weights=data.wt * (1 + step * row)).weights for row in np.eye(len(data))]
    slopes = (np.array(moved) - fit.weights.to_numpy()) @ data.y / len(data) / step
    assert fit.mean("y", se="linearized").se == pytest.approx(np.linalg.norm(slopes), rel=1e-3)


def test_each_arm_and_an_open_side(data):
    capped = bl.balance(data, "treat", TOY, estimand="ATE", constraints=bl.MaxWeight(1.4))
    assert_same_weights(capped.refit(constraints=bl.Bounds(0, 1.4)), capped)
    assert capped.refit(constraints=bl.Bounds(0.7, np.inf)).weights.min() == pytest.approx(0.7)
    with quietly():
        signed = bl.reweight(data, {"a": 0.7}, method=bl.Calibration("linear"), constraints=bl.Bounds(-0.2, np.inf))
    assert signed.weights.min() == pytest.approx(-0.2)


@pytest.mark.parametrize(("low", "high"), [(0.95, 1.05), (1.1, 2)])
def test_bounds_that_are_too_tight_are_blamed(low, high):
    with pytest.raises(bl.InfeasibleError, match=rf"Bounds\({low}, {high}\)"):
        bl.reweight(poll(), TARGET, constraints=bl.Bounds(low, high))


@pytest.mark.parametrize("ends", [(3, 0.3), (np.nan, 2), (0, None), ("0", 2), (-2, -1), (np.inf, np.inf)])
def test_bad_bounds(ends):
    with pytest.raises(bl.DataError, match="Bounds needs two numbers"):
        bl.Bounds(*ends)
