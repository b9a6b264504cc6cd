import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import balancing as bl
from tests.helpers import TOY, point, quietly

GRID = {"l1": [0.001, 0.01, 0.1, 1, 10, 100, 1000]}


@pytest.mark.parametrize(("treatment", "outcome", "degree"), [("logit", "linear", 1), ("misspecified", "nonlinear", 2)])
def test_the_papers_grid_where_matches_are_far_apart(treatment, outcome, degree):
    data = bl.datasets.dcb_simulation(1000, 20, treatment=treatment, outcome=outcome)
    arguments, truth = (data, "treat", data.attrs["covariates"]), data.attrs["ATT"]
    tuned = bl.tune(*arguments, bl.DCB(degree), GRID, outcome="y")
    assert (tuned.reference, point(tuned.fit)) == pytest.approx((truth, truth), abs=0.5)
    with quietly():
        assert abs(point(bl.match(*arguments), estimator="weighted") - truth) > 5


def test_the_reference_is_a_regression_with_the_matches_shrunk_correction():
    """A step in the outcome where the treatment steps too is beyond a quadratic, and close matches see it."""
    a, noise = np.random.default_rng(0).normal(size=(2, 600))
    is_inside = np.abs(a - 0.5) < 0.3
    data = pd.DataFrame({"a": a, "treat": 1 * (noise + 1.5 * is_inside > 0.7), "y": 3 * a + a**2 + 4 * is_inside})
    controls, design = data.treat == 0, sm.add_constant(np.column_stack([data.a, data.a**2]))
    residuals = data.y - sm.OLS(data.y[controls], design[controls]).fit().predict(design)
    parts = ((bl.match(data, "treat", ["a"]).weights - 1) * residuals)[controls] / controls.sum()
    share = 1 - np.square(parts).sum() / parts.sum() ** 2
    assert 0 < share < 1
    tuned = bl.tune(data, "treat", ["a"], bl.Entropy(), {"tolerance": [0]}, outcome="y")
    assert tuned.reference == pytest.approx(residuals[~controls].mean() - share * parts.sum())


@pytest.mark.parametrize("options", [{"estimand": "ATE", "sample_weights": "b"}, {"caliper": 1}, {"estimand": "ATC"}])
def test_the_reference_ignores_units_and_row_order(data, options):
    changed = data.assign(a=1e4 * data.a + 1e6, y=data.y / 100).sample(frac=1, random_state=0)
    with quietly():
        first, second = (
            bl.tune(each, "treat", TOY, bl.Entropy(), {"tolerance": [0]}, outcome="y", **options).reference
            for each in (data, changed)
        )
    assert first == pytest.approx(100 * second) == pytest.approx(2, abs=0.4)


def test_a_winner_that_warned_does_not_win_in_silence(data):
    raw = data.groupby("treat").y.mean().diff().iloc[1]
    with pytest.warns(bl.BalanceWarning) as caught:
        tuned = bl.tune(data, "treat", TOY, bl.DCB(), {"l1": [1e-3, 1e4]}, outcome="y", reference=raw)
    assert (tuned.reference, tuned.best.l1) == (raw, 1e4)
    assert "tune() chose DCB(l1=10000.0), which warned in the search" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "truth"}, "reference"),
        ({"reference": np.nan}, "reference"),
        ({"reference": True}, "reference"),
        ({"reference": 1, "caliper": 1}, "caliper"),
        ({"reference": 1, "outcome": "z"}, "'z'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(bl.DataError, match=message):
        bl.tune(data, "treat", TOY, bl.Entropy(), {"tolerance": [0]}, **{"outcome": "y", **options})
