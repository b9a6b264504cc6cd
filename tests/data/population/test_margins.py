"""Raking to shares, percentages, counts and crossed tables, and to published summaries."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from tests.helpers import assert_same_weights, poll, raked, share_of

REGION = {"north": 30, "south": 45, "west": 25}
CROSSED = {("F", "young"): 40e6, ("F", "old"): 90e6, ("M", "young"): 45e6, ("M", "old"): 85e6}
BY_REGION = {("north", "young"): 25e6, ("south", "young"): 35e6, ("west", "young"): 25e6}
BY_REGION |= {("north", "old"): 60e6, ("south", "old"): 65e6, ("west", "old"): 50e6}


@pytest.fixture
def sample():
    return poll()


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize(
    ("target", "note"),
    [
        ({"sex": {"F": 51.2, "M": 48.7}, "region": REGION}, "'sex' was rescaled, from percentages that sum to 99.9"),
        ({"sex": {"F": 0.51, "M": 0.5}}, "shares that sum to 1.01"),
        ({"sex": {"F": 512, "M": 488}, "age": {"young": 300, "old": 700}}, "'sex', 'age' .* counts that sum to 1,000"),
        ({"sex": {"F": 5120.5, "M": 4871.25}, "region": REGION}, "counts that sum to 9,991.75"),
        ({"sex": {"F": 212.5, "M": 200.25}, "age": {"young": 112.25, "old": 300.5}}, "counts that sum to 412.75"),
        ({("sex", "age"): CROSSED, "region": REGION}, "counts that sum to 260,000,000"),
        ({("sex", "age"): CROSSED, ("region", "age"): BY_REGION}, "counts"),
    ],
)
def test_raking_is_iterative_proportional_fitting(sample, target, note, weights):
    fit = bl.reweight(sample, target, sample_weights=weights)
    assert_same_weights(fit, raked(sample, target, weights and sample.wt))
    assert pd.Series([str(fit)]).str.contains(note).all()


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), total=st.sampled_from([1, 100, 1e5, 3e8]))
def test_any_populations_tables_on_any_scale(seed, total):
    sample, people = poll(seed=seed), poll(seed=seed + 1)
    keys = [("sex", "age"), ("age", "region"), "sex"]
    target = {
        key: people.groupby(list(key) if len(key) == 2 else key).wt.sum() / people.wt.sum() * total for key in keys
    }
    assert_same_weights(bl.reweight(sample, target), raked(sample, target))


def test_every_form_of_a_crossed_margin(sample):
    series = pd.Series(CROSSED).rename_axis(["sex", "age"])
    table = series.unstack()
    totalled = pd.crosstab(
        *(series.reset_index()[each] for each in ("sex", "age")), series.to_numpy(), aggfunc="sum", margins=True
    )
    forms = [series, series.swaplevel(), pd.Series(CROSSED), table, table.T, totalled, table.to_dict("index")]
    targets = [series, *({("sex", "age"): form} for form in [*forms, series.reset_index()])]
    for target in targets:
        assert_same_weights(bl.reweight(sample, target), raked(sample, {("sex", "age"): CROSSED}))
    for covariates in ["age", "sex"], "sex:age":
        table = bl.reweight(sample, series, covariates).balance_table(covariates)
        assert table.mean_sample_after["sex[F]:age[young]"] == pytest.approx(40 / 260)


def test_labels_that_are_tuples_and_levels_that_are_named_as_statistics(sample):
    sample[("a", "b")], sample["kind"] = sample.years, np.where(sample.sex == "F", "mean", "median")
    fit = bl.reweight(sample, {("a", "b"): 50, "kind": {"mean": 0.3, "median": 0.7}})
    assert [share_of(fit, sample.years), share_of(fit, sample.sex == "F")] == pytest.approx([50, 0.3])


@pytest.mark.parametrize("digits", [0, 1, 2])
def test_rounded_tables_that_overlap_meet_between_them(sample, digits):
    people = poll(3001, seed=5)
    people["coast"], sample["coast"] = (each.region != "north" for each in (people, sample))
    keys = [("sex", "age"), ("region", "age"), "coast"]
    target = {key: people.value_counts(list(key) if len(key) == 2 else key, normalize=True) for key in keys}
    target = {key: (100 * shares).round(digits) for key, shares in target.items()}
    fit = bl.reweight(sample, target)
    for key, given_ in target.items():
        found = fit.weights.groupby([sample[each] for each in given_.index.names]).sum() / len(sample)
        assert np.abs(100 * found - given_).max() < 10.0**-digits, key
    assert_same_weights(bl.reweight(sample, dict(reversed(target.items()))), fit, atol=1e-9)


def test_the_summary_says_how_far_rounding_moved_a_share(sample):
    crossed = dict(zip(CROSSED, (15.1, 35.0, 15.1, 34.8), strict=True))
    fit = bl.reweight(sample, {("sex", "age"): crossed, "sex": {"F": 50.0, "M": 50.0}})
    assert share_of(fit, sample.sex == "F") == pytest.approx(0.5005, abs=1e-6)
    assert "were made to agree, which moved no share by more than 0.0005" in str(fit)


def test_tables_that_differ_by_one_person(sample):
    fit = bl.reweight(sample, {("sex", "age"): CROSSED, ("region", "age"): BY_REGION | {("west", "old"): 50e6 + 1}})
    assert share_of(fit, sample.age == "old") == pytest.approx(175 / 260, abs=1e-8)
    assert "agree" not in str(fit)


@pytest.mark.parametrize(
    ("key", "figures", "message"),
    [
        (
            ("region", "age"),
            BY_REGION | {("west", "old"): 49e6, ("west", "young"): 26e6},
            "'age' = '(old.* 66.9231|young.* 33.0769)%",
        ),
        ("sex", {"F": 50.2, "M": 49.8}, "'sex' = 'F' the shares 50% and 50.2%"),
    ],
)
def test_tables_that_disagree_are_named(sample, key, figures, message):
    with pytest.raises(bl.DataError, match=f"disagree beyond rounding.*{message}") as caught:
        bl.reweight(sample, {("sex", "age"): CROSSED, key: figures})
    assert caught.value.covariates == [("sex", "age"), key]


def test_nested_margins_that_disagree_may_have_a_tolerance(sample):
    sample["coast"], target = sample.region != "north", {"region": REGION, "coast": {True: 60, False: 40}}
    with pytest.raises(bl.InfeasibleError, match="'region', 'coast' cannot be balanced together"):
        bl.reweight(sample, target)
    assert 0.6 < share_of(bl.reweight(sample, target, method=bl.Entropy(0.15)), sample.coast) < 0.7


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"sex": {"F": 51.2, "M": 40}}, "'sex' sum to 91.2"),
        ({"sex": {"F": 51.2, "M": 50}}, "'sex' sum to 101.2"),
        ({"sex": {"F": 512, "M": 48.8}}, "'sex' sum to 560.8"),
        ({"sex": {"F": 1.234, "M": 998}}, "'sex' sum to 999.234"),
        ({"sex": {"F": 0, "M": 0}}, "'sex' sum to 0"),
        ({"sex": {"M": 147}}, "only 147 for 'M'.* the population's total"),
        ({"sex": {"M": 49}}, "such as '49%'"),
        ({"sex": {"M": "120%"}}, "120% for 'M', which is no share"),
        ({"region": {"west": 147}}, "the population's total"),
        ({"region": {"west": 0.3}}, "2 other levels.* 0/1 column"),
        ({"sex": {}}, "'sex' sum to 0"),
        ({"sex": {"F": 50, "M": 40}, "region": REGION}, "'sex' sum to 90"),
        ({"sex": {"F": "500%", "M": "500%"}}, "percentages of 'sex' sum to 1000"),
        ({("sex", "age"): {"F": 50, "M": 50}}, "a tuple of 2 levels, and 'F' is not"),
        ({("sex", "age"): 0.5}, "must map tuples"),
        ({("sex", "sex"): CROSSED}, "with itself"),
        ({("sex", "Age"): CROSSED}, "Did you mean 'age'"),
        ({("age", "sex"): CROSSED}, "level 'F', 'M' of 'age'"),
        ({("region", "years"): {("north", 18): 0.5, ("west", 1): 0.5}}, "level 1 of 'years'"),
        ({"years": {"18-39": 40, "40+": 60}}, "pd.cut"),
        ({"years": {"sd": 10}}, "an sd but no mean"),
        ({"years": {"mean": 50, "sd": 0}}, "above 0"),
        ({"years": {"mean": 50, "sd": 10, "std": 10}}, "sd twice"),
        ({"years": {"mean": 50, "meadian": 50}}, "Did you mean 'median'"),
        ({"sex": {"mean": 0.5}}, "is a factor"),
        ({"flag": {"mean": 0.5, "sd": 0.5}}, "already fixes its SD"),
        ({}, "empty"),
    ],
)
def test_bad_figures(sample, target, message):
    with pytest.raises(bl.DataError, match=message):
        bl.reweight(sample.assign(flag=sample.sex == "F"), target)


def test_covariates_that_the_target_lacks_are_named(sample):
    with pytest.raises(bl.DataError, match="only one has 'age', 'nope'"):
        bl.reweight(sample, {("sex", "age"): CROSSED}, "sex + nope")


def test_a_cell_that_the_sample_lacks(sample):
    sample = sample.query("sex == 'F' or age == 'old'")
    with pytest.raises(bl.InfeasibleError, match=r"the cell \('M', 'young'\) of \('sex', 'age'\)"):
        bl.reweight(sample, {("sex", "age"): CROSSED})
    fit = bl.reweight(sample, {("sex", "age"): CROSSED | {("M", "young"): 0}})
    assert share_of(fit, sample.sex == "M") == pytest.approx(85 / 215)


@pytest.mark.parametrize(
    "target",
    [
        pd.Series([40, 50], index=["years", "years"]),
        {"years": 50, "years ": 50},
        {("sex", "age"): CROSSED, ("age", "sex"): {key[::-1]: count for key, count in CROSSED.items()}},
        {"sex": pd.Series([40, 40, 20], index=["F", "M", "F"])},
        pd.Series([0, 50, 50], index=pd.Index(["F", "M", "F"], name="sex")),
        {"sex": pd.DataFrame({"sex": ["F", "M", "F"], "n": [40, 40, 20]})},
        {("sex", "age"): CROSSED | {"F": {"old": 5e6}}},
        {("sex", "age"): pd.DataFrame([[1, 2], [3, 4]], index=["F", "M"], columns=["old", "old"])},
    ],
)
def test_a_key_or_a_level_that_is_given_twice(sample, target):
    with pytest.raises(bl.DataError, match="gives .* twice"):
        bl.reweight(sample, target)


def test_counts_of_labels_with_stray_spaces_are_added(sample):
    fit = bl.reweight(sample, {"sex": pd.Series(["F", "F ", "F", "M"]).value_counts()})
    assert share_of(fit, sample.sex == "F") == pytest.approx(0.75)


@pytest.mark.parametrize("unlisted", ["auto", "zero"])
@pytest.mark.parametrize(("figure", "share"), [(0.49, 0.49), ("49%", 0.49), (0.995, 0.995)])
def test_the_other_of_two_levels_gets_the_rest(sample, figure, share, unlisted):
    fit = bl.reweight(sample, {"sex": {"m": figure}, "region": REGION}, unlisted=unlisted)
    assert_same_weights(fit, raked(sample, {"sex": {"M": share, "F": 1 - share}, "region": REGION}))


def test_the_rest_does_not_go_to_rows_without_a_value(sample):
    sample.loc[:89, "sex"] = None
    fit = bl.reweight(sample, {"sex": {"M": 0.49}}, missing="indicator")
    assert [share_of(fit, sample.sex == each) for each in "MF"] == pytest.approx([0.9 * 0.49, 0.9 * 0.51])


def test_doubtful_counts_warn(sample):
    with pytest.warns(bl.BalanceWarning, match="sum to 90, and are read as head counts"):
        assert share_of(bl.reweight(sample, {"sex": {"F": 50, "M": 40}}), sample.sex == "F") == pytest.approx(5 / 9)
    bl.reweight(sample, {"sex": {"F": 50, "M": 40}, "age": {"young": 30, "old": 60}})  # each vouches for the other
    with pytest.warns(bl.BalanceWarning, match="different totals.*'sex' to 1,000.*'age' to 7,300"):
        bl.reweight(sample, {"sex": {"F": 500, "M": 500}, "age": {"young": 300, "old": 7000}})


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable()])
@pytest.mark.parametrize(("unit", "origin", "dtype"), [(1, 0, "int8"), (1e-6, 0, float), (1e4, 1e9, float)])
def test_a_mean_an_sd_and_a_median_are_met(sample, method, unit, origin, dtype):
    sample["x"] = (sample.years * unit + origin).astype(dtype)
    figures = {"Mean": 48 * unit + origin, "SD": 15 * unit, "median": 47.5 * unit + origin}
    fit = bl.reweight(sample, {"x": figures, "region": REGION}, method=method, sample_weights="wt")
    mean = share_of(fit, sample.years)
    found = mean, share_of(fit, (sample.years - mean) ** 2) ** 0.5, share_of(fit, sample.years > 47)
    assert found == pytest.approx((48, 15, 0.5), abs=1e-6)


def test_summaries_are_the_terms_that_a_user_would_make(sample):
    by_hand = sample.assign(square=sample.years**2, above=sample.years > 47)
    expected = bl.reweight(by_hand, {"years": 48, "square": 48**2 + 15**2, "above": 0.5})
    fit = bl.reweight(sample, {"years": {"mean": 48, "sd": 15, "median": 47.5}})
    assert fit.mean("y").ci == pytest.approx(expected.mean("y").ci)
    assert list(fit.balance_table().index) == ["years", "(years - 48)^2", "years > 47.5"]
    assert bl.plots.distribution(fit, "years").get_xlabel() == "years"


def test_the_summary_has_the_design_effect_and_each_margin(sample):
    sample["sex"] = sample.sex.replace("M", "<b>")
    target = {"sex": {"F": 51.2, "<b>": 48.8}, "years": {"mean": 48, "sd": 15}}
    fit = bl.reweight(sample, target, method=bl.Entropy(0.05))
    lines = [" ".join(line.split()) for line in str(fit).splitlines()]
    mean = share_of(fit, sample.years)
    assert f"Design effect {np.mean(fit.weights**2):.2f}" in lines
    assert f"sex[F] {np.mean(sample.sex == 'F'):.1%} {share_of(fit, sample.sex == 'F'):.1%} 51.2%" in lines
    assert f"years {sample.years.mean():.2f} {mean:.2f} 48.00" in lines
    sd = share_of(fit, (sample.years - mean) ** 2) ** 0.5
    assert f"SD of years {sample.years.std(ddof=0):.2f} {sd:.2f} 15.00" in lines
    assert "sex[&lt;b&gt;]" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


def test_a_long_summary_is_cut(sample):
    text = str(bl.reweight(sample, {"years": dict.fromkeys(range(18, 90), 10)}))
    assert (text.count("\n  years["), "and 12 more" in text) == (60, True)


def test_later_edits_do_not_reach_the_fit(sample):
    target = {("sex", "age"): pd.Series(CROSSED).unstack().to_dict("index")}
    fit = bl.reweight(sample, target)
    target["sex", "age"]["F"]["old"] = 1
    assert_same_weights(fit.refit(missing="drop"), fit)


@pytest.mark.parametrize("others", [{}, {"years": 50}])
@pytest.mark.parametrize("median", [1, 2, 3])
def test_a_median_with_ties_has_at_most_half_on_each_side(sample, median, others):
    score = np.random.default_rng(0).binomial(4, 0.5, len(sample))
    fit = bl.reweight(sample.assign(score=score), others | {"score": {"median": median}})
    p = cp.Variable(len(sample))
    bounds = [cp.sum(p) == 1, p @ (score > median) <= 0.5, p @ (score < median) <= 0.5]
    cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), bounds + [p @ sample.years.to_numpy() == 50] * len(others)).solve()
    assert_same_weights(fit, len(sample) * p.value, atol=2e-3)
    if median == 2 and not others:  # nothing binds, so nothing is known beyond the sample
        assert fit.mean(score).se == pytest.approx(score.std() / np.sqrt(len(score)), rel=0.01)
