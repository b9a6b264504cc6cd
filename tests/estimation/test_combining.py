"""Each row's influence, functions of several estimates, and the ratio of two effects."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from tests.helpers import DESIGNS, TOY, clean_fit, cohort, numbers, quietly, toy


@pytest.fixture(scope="module")
def rows():
    data = cohort(400)
    took = 1 * (np.random.default_rng(5).random(400) < 0.2 + 0.4 * data.treat)
    return data.assign(took=took).set_axis([f"p{each}" for each in range(400)])


@pytest.fixture(scope="module")
def fit(rows):
    return bl.balance(rows, "treat", TOY, sample_weights="s")


def test_the_squares_sum_to_the_linearized_variance(name):
    with quietly():
        found, linearized = clean_fit(name).effect("y"), clean_fit(name).effect("y", se="linearized")
    assert np.linalg.norm(found.influence) == pytest.approx(linearized.se)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.effect("ill", scale="odds_ratio"),
        lambda fit: fit.effect("y", per="took"),
        lambda fit: fit.survival("time", "event").hazard_ratio(),
        lambda fit: bl.combine(lambda a, b: a * np.exp(b), fit.mean("y", 0), fit.refit(estimand="ATC").effect("ill")),
    ],
)
def test_the_influence_is_that_of_a_nudged_sampling_weight(rows, fit, ask):
    direction = np.random.default_rng(0).normal(size=400)
    low, high = (ask(fit.refit(sample_weights=rows.s * np.exp(step * direction))).estimate for step in (-1e-4, 1e-4))
    influence = ask(fit).influence
    assert influence.index.equals(rows.index)
    assert influence @ direction == pytest.approx((high - low) / 2e-4, rel=1e-3)


def test_where_there_is_no_influence(rows, fit):
    assert fit.effect("y", se="none").influence is None
    assert bl.pool([fit.effect("y")] * 2).influence is None
    assert fit.effect("y", se="bootstrap", draws=2).influence.equals(fit.effect("y").influence)
    assert DESIGNS["ADRF"](rows, bl.Entropy()).effect("response").influence.notna().all()


def test_an_estimate_keeps_no_column_of_the_data(rows):
    found = bl.balance(rows.assign(secret="a secret"), "treat", TOY).effect("y")
    assert b"a secret" not in pickle.dumps(found)
    assert pickle.loads(pickle.dumps(found)).influence.equals(found.influence)
    assert json.loads(json.dumps(dataclasses.asdict(found)))["se"] == found.se


def test_a_row_that_holds_a_quarter_of_the_variance_is_named(rows, fit):
    assert "of the variance" not in str(fit.effect("y"))
    found = fit.effect(rows.y.mask(rows.index == "p7", 60))
    share = found.influence["p7"] ** 2 / np.square(found.influence).sum()
    assert f"{share:.0%} of the variance comes from 1 row (index 'p7')" in str(found)


@settings(max_examples=10)
@given(
    st.floats(-3, 3),
    st.sampled_from([1e-6, 1, 1e6]),
    st.sampled_from(["corrected", "linearized", "fixed"]),
    st.booleans(),
)
def test_a_sum_of_effects_is_the_effect_on_the_sum(rows, fit, slope, unit, se, is_clustered):
    options = {"se": se, "estimator": "weighted"} | ({"cluster": "site", "strata": "region"} if is_clustered else {})
    first, second, whole = (fit.effect(unit * y, **options) for y in (rows.y, rows.later, rows.y + slope * rows.later))
    found = bl.combine(lambda a, b: a + slope * b, first, second)
    assert numbers(found)[:4] == pytest.approx(numbers(whole)[:4], rel=1e-6)
    assert bl.combine(lambda a, b: a - slope * b, found, second).se == pytest.approx(first.se, rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"se": "bootstrap", "draws": 10}, {"se": "jackknife", "cluster": np.arange(400) % 9}]
)
def test_resampled_estimates_combine_draw_by_draw(rows, fit, options):
    parts = fit.effect("y", **options), fit.refit(method=bl.CBPS()).effect("later", **options)  # the same weights
    assert bl.combine(np.subtract, *parts).se == pytest.approx(fit.effect(rows.y - rows.later, **options).se, rel=1e-5)


def test_fits_of_other_treatments_and_rows_in_use(rows, fit):
    with quietly():
        other = bl.balance(rows.assign(a=rows.a.where(rows.site > 4)), "again", ["a", "later"], missing="drop")
    first, second = fit.effect("y", se="linearized"), other.effect("end", se="linearized")
    assert bl.combine(np.add, first, second).se == pytest.approx(np.linalg.norm(first.influence + second.influence))
    first, second = (each.effect("y", se="linearized", cluster="site") for each in (fit, other))
    by_site = (first.influence - second.influence).groupby(rows.site).sum()
    assert bl.combine(np.subtract, first, second).se == pytest.approx(np.linalg.norm(by_site), rel=0.02)


def test_a_target_is_shared_only_if_it_is_the_same(rows):
    own, same, other, shuffled = (
        bl.reweight(rows, target, ["a"]).mean(rows.a + 1e-6 * rows.y)
        for target in (toy(50, 1), toy(50, 1)[["a"]], toy(50, 2), toy(50, 1)[::-1])
    )
    assert bl.combine(np.subtract, own, same).se < 1e-9
    assert bl.combine(np.subtract, own, other).se == pytest.approx(np.hypot(own.se, other.se), rel=1e-4)
    with pytest.raises(bl.DataError, match="one index in two orders"):
        bl.combine(np.subtract, own, shuffled)


def test_independent_estimates(fit):
    own = fit.effect("y")
    found = bl.combine(lambda a, b: a / b, own, (4, 0.5), independent=True)
    assert (found.estimate, found.se) == pytest.approx((own.estimate / 4, np.hypot(own.se / 4, own.estimate / 32)))
    assert own.df < found.df < np.inf
    assert bl.combine(np.add, (1, 3), (2, 4), independent=True, level=0.9).ci == pytest.approx((-5.224268, 11.224268))


def test_what_cannot_be_combined_is_named(rows, fit):
    one = fit.effect("y")
    first, second = (bl.balance(toy(seed=seed), "treat", TOY).effect("y") for seed in (0, 1))
    for arguments, words in [
        ((np.add, one, bl.balance(rows.iloc[1:], "treat", TOY).effect("y")), "different rows.*400 and 399"),
        ((np.add, first, second), "different rows.*differ in 'a'"),
        ((np.add, one, fit.effect("y", cluster="site")), "from rows and from clusters"),
        ((np.add, fit.effect("y", cluster="site"), fit.effect("y", cluster=np.arange(400) % 50)), "different clusters"),
        ((np.add, *(fit.effect("y", se="bootstrap", draws=3, seed=seed) for seed in (0, 1))), "different sets of 3"),
        ((np.add, one, (1, 2)), "independent=True"),
        ((np.add, one, fit.effect("y", se="none")), "Estimate 2 .* no standard error"),
        ((np.add, one, bl.pool([one, one])), "combine within each imputation"),
        ((np.add, one, fit.effect("y", level=0.9)), "level="),
        ((np.add, one, 1.0), "not a float"),
        ((one, one), "takes a function"),
        ((lambda a, b: a + b, one), "raised TypeError"),
        ((lambda a: np.log(-a), one), "one finite number"),
        ((round, one), "flat"),
    ]:
        with pytest.raises(bl.DataError, match=words):
            bl.combine(*arguments)


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"se": "bootstrap", "draws": 10}, {"where": "flag"}])
@pytest.mark.parametrize("sign", [1, -1])
def test_fiellers_ends_are_the_ratios_that_are_just_rejected(rows, fit, options, sign):
    took, options = sign * rows.took, options | {"estimator": "weighted"}
    found = fit.effect("y", per=took, **options)
    assert found.estimate == pytest.approx(fit.effect("y", **options).estimate / fit.effect(took, **options).estimate)
    for end in found.ci:
        assert fit.effect(rows.y - end * took, **options).p_value == pytest.approx(0.05, rel=1e-5)
    assert fit.effect(rows.y - found.estimate * took, **options).se == pytest.approx(
        found.se * abs(fit.effect(took, **options).estimate)
    )


def test_if_all_comply_the_ratio_is_the_effect(rows, fit):
    assert numbers(fit.effect("y", per=rows.treat)) == pytest.approx(numbers(fit.effect("y")))
    assert fit.effect("y", per="took", se="none").estimate == fit.effect("y", per="took").estimate


def test_a_first_stage_that_may_be_0_is_refused(rows, fit):
    for per in pd.Series(np.arange(400) % 2, rows.index), np.ones(400), rows.a:
        with pytest.raises(bl.DataError, match="first stage cannot be told from 0.*unbounded"), quietly():
            fit.effect("y", per=per)
    with pytest.raises(bl.DataError, match="only one of them"):
        fit.effect("ill", per="took", scale="ratio")
