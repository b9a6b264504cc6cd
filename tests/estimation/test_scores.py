"""The errors of regressions, subgroups and survival, against finite differences, the jackknife and repeated rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from tests.helpers import TOY, fit_with, followed, least_squares, numbers, quietly

pytestmark = pytest.mark.filterwarnings("ignore::balancing.BalanceWarning")


def everything(fit, estimators=("weighted",), estimator="auto", **given):
    """A row of the estimate and its error for each analysis."""
    options = given | {"estimator": estimator}
    survival = fit.survival("time", "event", **options)
    tables = [
        fit.regress("y ~ treat * flag + b", **options),
        fit.regress("y ~ b", **options),  # it depends on the arms' shares
        fit.regress("ill ~ treat + a", "binomial", **options),
        fit.regress("visits ~ treat + a", "poisson", **options),
        *(fit.effects("y", "flag", estimator=each, **given) for each in estimators),
    ]
    estimates = survival.difference(0.75), survival.restricted_mean(1.55), survival.hazard_ratio()
    curves = survival.curves.query("time < 0.75").groupby("arm").last()[["survival", "se"]]
    return np.vstack([*(table.iloc[:, :2] for table in tables), *(numbers(each)[:2] for each in estimates), curves])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bl.Entropy(), {"estimand": "ATT"}),
        (bl.IPW(), {"estimand": "ATE"}),
        (bl.IPW(), {"estimand": "ATO"}),
        (least_squares, {"estimand": "ATE"}),
    ],
)
def test_the_errors_are_those_of_finite_differences(method, options):
    """Each of eight clusters is nudged in turn, and the weights are fitted again."""
    data, step = followed(160).assign(site=np.arange(160) % 8), 1e-5
    s, estimators = np.random.default_rng(0).uniform(0.5, 2, 160), ("weighted", "horvitz_thompson", "augmented", "wls")

    def found(s, **more):
        return everything(fit_with(method, data, ["a", "b"], sample_weights=s, **options), estimators, **more)

    base = found(s, se="linearized", cluster="site")
    slopes = [(found(s * np.exp(step * (data.site == k)), se="none") - base)[:, 0] / step for k in range(8)]
    np.testing.assert_allclose(base[:, 1], np.linalg.norm(slopes, axis=0) * np.sqrt(8 / 7 * 159 / 160), rtol=1e-3)


def test_small_subgroups_have_the_jackknifes_error():
    data = followed(80).assign(rare=np.arange(80) < 12)
    fit = bl.balance(data, "treat", ["a"], bl.IPW(), estimand="ATE")
    rows = np.array(
        [fit.refit(data=data.drop(row)).effects("y", "rare", se="none").estimate[True] for row in range(80)]
    )
    jackknife = np.linalg.norm(rows - rows.mean())
    assert fit.effects("y", "rare").se[True] == pytest.approx(jackknife, rel=0.05)
    assert fit.regress("y ~ treat * C(rare, levels=[True, False])").se["treat"] == pytest.approx(jackknife, rel=0.05)
    assert fit.effects("y", "rare", se="linearized").se[True] < 0.9 * jackknife


def test_the_bootstrap_agrees():
    fit = bl.balance(followed(600), "treat", TOY, estimand="ATE")
    np.testing.assert_allclose(everything(fit, se="bootstrap", draws=100), everything(fit), rtol=0.25)


def test_every_method_has_errors(method):
    fit = fit_with(method, followed())
    assert (everything(fit, cluster="site", strata="region")[:, 1] > 0).all()


def test_a_method_that_no_rule_covers_is_bootstrapped():
    class Rough(bl.Method):
        def weigh(self, task):
            return {label: np.exp(arm.X[:, 0] / 2) for label, arm in task.arms.items()}

    fit = bl.balance(followed(), "treat", TOY, Rough())
    table, effect = fit.regress("y ~ treat", draws=20), fit.effect("y", draws=20)
    assert table.attrs["se_method"] == fit.survival("time", "event", draws=20).hazard_ratio().se_method == "bootstrap"
    np.testing.assert_allclose(table.loc["treat"], numbers(effect))


@settings(max_examples=5)
@given(seed=st.integers(0, 2**32 - 1), estimand=st.sampled_from(["ATT", "ATE"]))
def test_sampling_weights_are_repeated_rows_in_any_order(seed, estimand):
    data, rng = followed(200, seed), np.random.default_rng(seed)
    counts = rng.choice([1, 2, 5], len(data)) * (1 + data.treat)
    snapshot = data.copy(deep=True)
    with quietly():
        weighted = bl.balance(data, "treat", TOY, estimand=estimand, sample_weights=counts * 1e-9)
        repeated = weighted.refit(data=data.loc[rng.permutation(data.index.repeat(counts))], sample_weights=None)
        alone = {"estimator": "weighted"}  # copies of a row would count as evidence for a square
        found = (everything(each, se="none", **alone)[:, 0] for each in (weighted, repeated))
        np.testing.assert_allclose(*found, atol=1e-6)
        np.testing.assert_allclose(
            *(each.sensitivity("y", 2, **alone)[["lower", "upper"]] for each in (weighted, repeated)), atol=1e-6
        )
    pd.testing.assert_frame_equal(data, snapshot)


def test_survival_passes_between_processes():
    survival = bl.balance(followed(), "treat", TOY).survival("time", "event")
    expected = numbers(survival.hazard_ratio())
    np.testing.assert_allclose(numbers(pickle.loads(pickle.dumps(survival)).hazard_ratio()), expected, rtol=1e-12)
