"""What must hold for every method, on data drawn by Hypothesis from a fixed seed."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from tests.helpers import EXACT, METHODS, TOY, fit_with, quietly, toy

OPTIONS = {
    "tolerance": bl.Entropy(0.05),
    "lasso": bl.IPW("cv"),
    "degree": bl.DCB(degree=2),
    "gmm": bl.NAWT(alpha=1, overidentified=True),
    "kdps": bl.KDB(moments="propensity"),
}
EVERY = METHODS | OPTIONS
seeds = st.integers(0, 2**32 - 1)


def outcome_of(method, data, covariates, **options):
    try:
        with quietly():
            fit = fit_with(method, data, covariates, **options)
            se = "none" if method is OPTIONS["gmm"] else "auto"
            return fit, fit.internals.estimate("y", se=se)
    except bl.BalancingError as error:
        return type(error), None


@pytest.mark.parametrize("label", EVERY)
@settings(max_examples=4)
@given(seed=seeds, estimand=st.sampled_from(["ATT", "ATC", "ATE"]))
def test_results_ignore_order_units_dtype_index_and_the_outcomes_origin(label, seed, estimand):
    rng, data = np.random.default_rng(seed), toy(300, seed)
    options = {} if label == "D2VD" else {"estimand": estimand}
    order, factor = rng.permutation(len(data)), 10.0 ** rng.integers(-3, 4)
    changed = data.assign(
        a=data.a * rng.choice([-1, 1]) * 10.0 ** rng.integers(-6, 7),
        b=(data.b + 1000).astype("float32"),
        flag=data.flag == 0,
        group=pd.Categorical(data.group, rng.permutation(["north", "south", "west"])),
        y=(data.y + 1000) * factor,
    ).iloc[order]
    changed.index = rng.integers(5, size=len(data))
    snapshot = changed.copy(deep=True)
    first, expected = outcome_of(EVERY[label], data, TOY, **options)
    second, found = outcome_of(EVERY[label], changed, rng.permutation(TOY).tolist(), **options)
    pd.testing.assert_frame_equal(changed, snapshot)
    if expected is None:
        assert first is second
        return
    np.testing.assert_allclose(second.weights, first.weights.iloc[order], atol=1e-4)
    assert found.estimate / factor == pytest.approx(expected.estimate, rel=1e-5)
    assert found.se / factor == pytest.approx(expected.se, rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("label", EVERY)
@settings(max_examples=25)
@given(seed=seeds, rows=st.integers(2, 50), estimand=st.sampled_from(["ATT", "ATC", "ATE", "AO", "ATO"]))
def test_any_call_gives_verified_weights_or_our_error(label, seed, rows, estimand):
    rng = np.random.default_rng(seed)
    treat = rng.integers(rng.choice([2, 2, 2, 3]), size=rows)
    kinds = [
        rng.normal(size=rows),
        rng.normal(size=rows) + 3 * treat,
        rng.standard_cauchy(rows),
        rng.random(rows) < 0.15,
        np.ones(rows),
        rng.choice(["p", "q", "r"], rows),
    ]
    data = pd.DataFrame({f"x{k}": kinds[k] for k in rng.choice(len(kinds), rng.integers(1, 4))})
    covariates = list(data)
    data = data.assign(
        treat=treat, y=[rng.normal(size=rows), np.ones(rows), treat * 1.0][rng.choice(3, p=[0.8, 0.1, 0.1])]
    )
    options = {"estimand": "ATE" if label == "D2VD" else estimand, "sample_weights": [None, rng.random(rows)][seed % 2]}
    fit, estimate = outcome_of(EVERY[label], data, covariates, **options)
    if estimate is None:
        return
    assert np.isfinite(estimate.estimate)
    assert fit.weights.min() >= 0
    np.testing.assert_allclose(fit.weights.groupby(treat).mean()[fit.ess.index], 1)
    assert np.isfinite(fit.diagnostics()).all()
    if label in EXACT or label == "CBPS":
        assert fit.balance_table()["smd_after"].abs().max() < 3e-6
