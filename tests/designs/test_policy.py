"""A policy as the target of `reweight`, against closed forms and finite differences."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import balancing as bl
from balancing.estimation.resampling import resampled
from tests.helpers import quietly

TERMS = "dose * (a + b) + I(dose**2)"
ROWS = 60


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    a, b, push, noise = rng.normal(size=(4, ROWS))
    number, dose = np.arange(ROWS), 0.5 * a + push
    columns = {"a": a, "b": b, "dose": dose, "y": dose * (1 + a) + b + noise, "s": 1 + number % 3}
    columns |= {"school": number // 4, "region": number // 20, "kind": np.where(number % 2, "odd", "even")}
    return pd.DataFrame(columns, index=rng.permutation(ROWS))


@pytest.fixture(scope="module")
def fit(data):
    return bl.reweight(data, raised, TERMS)


def raised(d, shift=0.2):
    return d.assign(dose=d.dose + shift)


def same(first, second):
    return (first.estimate, first.se) == pytest.approx((second.estimate, second.se), rel=1e-6)


def test_the_example_is_the_mean_prediction_of_least_squares(data):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/methods/shifted_dose.py"))
    fit = bl.reweight(data, example["one_more"], TERMS, example["RieszWeights"](), sample_weights="s")
    X, shifted = (
        np.column_stack([np.ones(ROWS), d.dose, d.a, d.b, d.dose * d.a, d.dose * d.b, d.dose**2])
        for d in (data, raised(data, 1))
    )
    s, y = data.s.to_numpy() / data.s.sum(), data.y.to_numpy()
    inverse = np.linalg.inv(X.T * s @ X)
    slopes = inverse @ (X.T * s @ y)
    for estimate, goal in (fit.mean, shifted), (fit.effect, shifted - X):
        found = estimate("y", estimator="weighted", se="linearized")
        influence = s * (X @ inverse @ (s @ goal) * (y - X @ slopes) + (goal - s @ goal) @ slopes)
        assert (found.estimate, found.se) == pytest.approx((s @ goal @ slopes, np.linalg.norm(influence)))


@pytest.mark.parametrize(("method", "estimator"), [(bl.Entropy(), "weighted"), (bl.IPW(), "auto")])
def test_linearized_errors_match_finite_differences(data, method, estimator):
    data, step = data.iloc[:24].assign(region=lambda d: d.school // 3), 1e-5

    def estimates(s, **options):
        fit = bl.reweight(data, raised, ["dose", "a"], method, sample_weights=s)
        options["estimator"] = estimator
        table = fit.effects("y", "kind", **options)
        return [fit.mean("y", **options), fit.effect("y", **options), *table.itertuples()]

    def values(s):
        return np.array([each.estimate for each in estimates(s, se="none")])

    def errors(**options):
        return [each.se for each in estimates(data.s, se="linearized", **options)]

    with quietly():
        start = values(data.s)
        slopes = np.array([values(data.s * (1 + step * row)) - start for row in np.eye(24)]) / step
        assert errors() == pytest.approx(np.linalg.norm(slopes, axis=0), rel=1e-3)
        totals = slopes.reshape(2, 3, 4, -1).sum(axis=2)  # by region and school
        squares = np.square(totals).sum(axis=(0, 1))
        assert errors(cluster="school") == pytest.approx(np.sqrt(squares * 6 / 5 * 23 / 24), rel=1e-3)
        squares = np.square(totals - totals.mean(axis=1, keepdims=True)).sum(axis=(0, 1))
        assert errors(cluster="school", strata="region") == pytest.approx(np.sqrt(squares * 1.5 * 23 / 24), rel=1e-3)


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW(), bl.KDB()])
def test_the_identity_gives_the_plain_mean_and_no_effect(data, method):
    with quietly():
        fit = bl.reweight(data, lambda d: d, TERMS, method)
        mean, effect = fit.mean("y"), fit.effect("y")
    assert (mean.estimate, mean.se) == pytest.approx((data.y.mean(), data.y.std(ddof=0) / ROWS**0.5))
    assert (effect.estimate, effect.se) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"cluster": "school"}, {"strata": "region"}])
def test_an_average_derivative_has_a_limit_and_so_has_its_error(data, options):
    def slope(shift, method):
        effect = bl.reweight(data, lambda d: raised(d, shift), TERMS, method).effect("y", **options)
        return effect.estimate / shift, effect.se / shift

    with quietly():
        assert slope(1e-4, bl.Entropy()) == pytest.approx(slope(1e-3, bl.Entropy()), rel=0.01)
        assert slope(1e-4, bl.Stable(0.1)) == pytest.approx(slope(1e-3, bl.Entropy()), rel=0.01)


@pytest.mark.parametrize("estimator", ["auto", "weighted", "horvitz_thompson", "augmented", "wls"])
def test_the_effect_is_against_the_samples_mean(data, fit, estimator):
    mean, effect = fit.mean("y", estimator=estimator), fit.effect("y", estimator=estimator)
    assert effect.estimate == pytest.approx(mean.estimate - data.y.mean())
    assert same(effect, fit.effect("y"))


def test_ratios_and_few_events(data, fit):
    high = data.y > data.y.median()
    with quietly():
        assert fit.effect(high, scale="ratio").estimate == pytest.approx(fit.mean(high).estimate / 0.5)
    with pytest.warns(bl.BalanceWarning, match="almost no events"):
        fit.effect(data.y == data.y.max())


@pytest.mark.parametrize("options", [{}, {"cluster": "school"}, {"strata": "region"}])
def test_a_resample_draws_pairs(fit, options):
    scheme = fit.internals.inference(**options).bootstrap
    draw, _ = resampled(scheme.study, scheme.multipliers(0))
    np.testing.assert_array_equal(draw.positions[draw.target_rows] - ROWS, draw.positions[draw.sampled])


def test_a_pair_stays_in_one_fold(data):
    """Under the identity, both rows of a pair then get one prediction."""
    fit = bl.reweight(data, lambda d: d, TERMS)
    for cluster in None, "school":
        found = fit.mean("y", outcome_model=LinearRegression(), estimator="augmented", cluster=cluster)
        assert found.estimate == pytest.approx(data.y.mean())


def test_gaps_and_zero_weights_drop_pairs(data):
    place = np.arange(ROWS)
    gaps = data.assign(a=data.a.mask(place == 0), step=np.where(place == 1, np.nan, 0.2), s=data.s * (place != 2))
    with pytest.warns(bl.BalanceWarning, match="left out 2 of the 59"):
        fit = bl.reweight(gaps, lambda d: raised(d, d.step), TERMS, sample_weights="s", missing="drop")
    assert same(fit.effect("y"), bl.reweight(data.iloc[3:], raised, TERMS, sample_weights=data.s[3:] / 7).effect("y"))
    assert np.abs(fit.balance_table(["dose"])["smd_after"]).max() < 1e-6
    filled = bl.reweight(gaps.assign(a=data.a.mask(place < 6)), raised, ["dose", "a"], missing="indicator")
    assert filled.weights.min() > 0


def test_a_trimmed_effect_is_for_the_rows_that_are_left(data):
    with pytest.warns(bl.BalanceWarning, match="left out 20 of its 60"):
        fit = bl.reweight(
            data, lambda d: raised(d).assign(kind=d.kind.mask(d.region == 1, "new")), "dose + kind", overlap="trim"
        )
    mean, effect = fit.mean("y", estimator="weighted"), fit.effect("y", estimator="weighted", cluster="school")
    assert effect.estimate == pytest.approx(mean.estimate - data.y[data.region != 1].mean())
    assert fit.sensitivity("y", 1, estimator="weighted")["lower"][0] == pytest.approx(effect.estimate)


def test_other_uses_of_the_fit(data, fit):
    assert same(pickle.loads(pickle.dumps(fit.refit(target=lambda d: raised(d)))).effect("y"), fit.effect("y"))
    assert fit.path("y", tolerance=[0])["estimate"][0] == pytest.approx(fit.effect("y").estimate)
    assert fit.regress("y ~ 1", se="linearized")["se"].item() == pytest.approx(fit.mean("y", se="linearized").se)
    pd.testing.assert_frame_equal(fit.internals.study.target.frame, raised(data))
    polars = pytest.importorskip("polars")
    assert same(bl.reweight(polars.from_pandas(data), raised, TERMS).effect("y"), fit.effect("y"))


def test_the_policy_gets_a_copy(data, fit):
    def in_place(d):
        d.loc[:, "dose"] += 0.2
        return d

    before = data.copy()
    assert same(bl.reweight(data, in_place, TERMS).effect("y"), fit.effect("y"))
    pd.testing.assert_frame_equal(data, before)


def test_a_change_that_no_covariate_reads_is_reported(data):
    with pytest.warns(bl.BalanceWarning, match="changes 'dose', which no covariate reads"):
        bl.reweight(data, raised, ["a", "b"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"target": lambda d: d.dose + 1}, "must return a pandas DataFrame.*not a Series"),
        ({"target": lambda d: d.iloc[1:]}, "same index in the same order"),
        ({"target": lambda d: d.sort_index()}, "same index in the same order"),
        ({"target": lambda d: d["dos"]}, "The policy.*raised KeyError: 'dos'"),
        ({"target": lambda d: d.drop(columns="a")}, "'a' is not a column of the target"),
        ({"covariates": None}, "name the covariates"),
        ({"target_weights": "s"}, "target_weights= does not apply"),
        ({"target_known": True}, "target_known= does not apply"),
        ({"unlisted": "keep"}, "unlisted= does not apply"),
        ({"method": bl.IPW(model=LogisticRegression())}, "model= cannot be cross-fitted to a policy"),
    ],
)
def test_calls_that_are_refused(data, changes, words):
    with pytest.raises(bl.DataError, match=words):
        bl.reweight(data, **{"target": raised, "covariates": TERMS} | changes)


def test_other_refusals(data, fit):
    with pytest.raises(bl.DataError, match="contrast= does not apply"):
        fit.effect("y", contrast=(1, 0))
    with pytest.raises(bl.DataError, match="it changes 'dose'"):
        fit.effects("y", by=data.dose > 0)
    with pytest.raises(bl.DataError, match="must be a function too"):
        fit.refit(target=data)
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    with pytest.raises(bl.DataError, match="A policy as the target cannot be spread"):
        bl.reweight(frame, raised, TERMS)
