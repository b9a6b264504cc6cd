"""Rows whose level the target omits, or whose value is missing."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from balancing.data import coding
from tests.helpers import assert_same_weights, poll, raked, share_of

TARGET = {"region": {"north": 40, "south": 60}, "sex": {"F": 50, "M": 50}}
KEEP = {"unlisted": "keep", "missing": "indicator"}


@pytest.fixture
def sample():
    return poll(300)


def with_gaps(sample, *columns):
    for place, column in enumerate(columns):
        sample[column] = sample[column].mask(np.arange(len(sample)) % (9 + place) == place)
    return sample


@pytest.mark.parametrize(
    ("method", "fate"),
    [(bl.Entropy(), "got weight 0"), (bl.Entropy(0.1), "are weighted toward a share of 0")],
)
def test_zero_warns(sample, method, fate):
    count = (sample.region == "west").sum()
    with pytest.warns(bl.BalanceWarning, match=f"{count} rows of 300 {fate} for having level 'west'.*unlisted='keep'"):
        fit = bl.reweight(sample, TARGET, method=method, unlisted="zero")
    assert fate in str(fit)


@pytest.mark.parametrize("target", [{"sex": TARGET["sex"]}, {"years": {"mean": 50, "sd": 18}}])
def test_zero_gives_missing_rows_no_weight(sample, target):
    (column,) = target
    complete = with_gaps(sample, column)[column].notna()
    with pytest.warns(bl.BalanceWarning, match=f"34 rows of 300 got weight 0 for having a missing '{column}'"):
        fit = bl.reweight(sample, target, missing="indicator", unlisted="zero")
    assert_same_weights(fit.weights[complete] * complete.mean(), bl.reweight(sample[complete], target))


@pytest.mark.parametrize("level", ["missing", None, np.nan])
def test_the_target_may_list_the_missing(sample, level):
    fit = bl.reweight(with_gaps(sample, "sex"), {"sex": {"F": 45, "M": 50, level: 5}}, missing="indicator")
    assert share_of(fit, sample.sex.isna()) == pytest.approx(0.05)


@pytest.mark.parametrize("weights", [None, "wt"])
def test_keep_is_raking_to_the_samples_share(sample, weights):
    base = with_gaps(sample, "sex").get(weights)
    west, unknown = (np.average(rows, weights=base) for rows in (sample.region == "west", sample.sex.isna()))
    whole = {
        "region": {"north": 0.4 * (1 - west), "south": 0.6 * (1 - west), "west": west},
        "sex": {"F": (1 - unknown) / 2, "M": (1 - unknown) / 2, "?": unknown},
    }
    fit = bl.reweight(sample, TARGET, sample_weights=weights, **KEEP)
    assert_same_weights(fit, raked(sample.fillna({"sex": "?"}), whole, base))
    assert "kept at their share of the sample: 34 rows with 'missing' for 'sex'" in str(fit)
    pd.testing.assert_frame_equal(fit.balance_table(["sex", "region"]).sort_index(), fit.balance_table().sort_index())


def test_keep_holds_summaries_among_the_rows_that_have_a_value(sample):
    seen = with_gaps(sample, "years").years.notna()
    fit = bl.reweight(sample, {"years": {"mean": 48, "sd": 15, "median": 47}}, **KEEP)
    years = sample.years[seen]
    found = np.average([years, (years - 48) ** 2, years > 47], axis=1, weights=fit.weights[seen])
    assert [*found, share_of(fit, seen)] == pytest.approx([48, 225, 0.5, seen.mean()])


def test_a_listed_share_of_zero_is_not_kept(sample):
    with pytest.warns(bl.BalanceWarning, match="got weight 0 .*lacks.$"):
        fit = bl.reweight(sample, {"region": TARGET["region"] | {"west": 0}}, **KEEP)
    assert share_of(fit, sample.region == "west") == 0


def flattest(arm):
    return cp.Problem(cp.Minimize(cp.max(arm.w)), [cp.mean(arm.w) == 1, arm.imbalance == 0])


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable()])
def test_the_error_allows_for_the_kept_shares(method):
    sample = with_gaps(poll(60), "sex", "years")
    target = TARGET | {"years": 52}

    def mean(weights):
        return bl.reweight(sample, target, method=method, sample_weights=weights, **KEEP).mean("y", se="none").estimate

    step = 1e-4
    slopes = [(mean(sample.wt * (1 + step * row)) - mean(sample.wt)) / step for row in np.eye(len(sample))]
    fit = bl.reweight(sample, target, method=method, sample_weights="wt", **KEEP)
    assert fit.mean("y", se="linearized").se == pytest.approx(np.linalg.norm(slopes), rel=1e-3)


@pytest.mark.parametrize("least_cells", [0, 10**9], ids=["codes", "columns"])
def test_the_share_that_is_kept_has_a_samples_noise(sample, least_cells, monkeypatch):
    monkeypatch.setattr(coding, "LEAST_CELLS", least_cells)
    west = 2.0 * (sample.region == "west")
    fit, expected = bl.reweight(sample, TARGET, **KEEP), west.std(ddof=0) / np.sqrt(len(sample))
    assert fit.mean(west, se="linearized").se == pytest.approx(expected)
    assert fit.refit(method=flattest).mean(west, se="linearized").se == pytest.approx(expected)
    assert fit.mean(west, cluster=np.arange(300) // 3).se == pytest.approx(expected, rel=0.15)
    augmented = fit.mean(west, estimator="augmented", draws=150)
    assert (augmented.se_method, augmented.se) == ("bootstrap", pytest.approx(expected, rel=0.15))


def test_keep_with_tables_that_overlap():
    sample, people = with_gaps(poll(), "sex", "region"), poll(2000, seed=3)
    target = {key: people.value_counts(list(key)) for key in [("sex", "age"), ("region", "age")]}
    fit = bl.reweight(sample, target, **KEEP)
    for rows in sample.sex.isna() & (sample.age == "old"), sample.region.isna():
        assert share_of(fit, rows) == pytest.approx(rows.mean())
    assert share_of(fit, sample.age == "old") == pytest.approx(np.mean(people.age == "old"), abs=0.02)
    estimate = fit.mean("y", draws=20)
    assert (estimate.se_method, estimate.failed_draws) == ("bootstrap", 0)


def test_rows_that_lack_two_values_make_no_overlap(sample):
    sample.loc[:19, ["sex", "age"]] = None
    fit = bl.reweight(sample, {"sex": TARGET["sex"], "age": {"young": 40, "old": 60}}, **KEEP)
    estimate = fit.mean(2.0 * sample.sex.isna(), se="linearized")
    assert estimate.se == pytest.approx(2 * sample.sex.isna().std(ddof=0) / np.sqrt(len(sample)))


def test_refusals(sample):
    with pytest.raises(bl.DataError, match="unlisted must be one of"):
        bl.reweight(sample, TARGET, unlisted="drop")
    with pytest.raises(bl.DataError, match="unlisted='keep' needs a target of shares"):
        bl.reweight(sample, sample, ["sex"], unlisted="keep")
    with pytest.raises(bl.InfeasibleError, match=r"Bounds\(0.2, 5\).*'west'.*unlisted='keep'"):
        bl.reweight(sample, TARGET, constraints=bl.Bounds(0.2, 5), unlisted="zero")


def test_figures_keep_unlisted_rows_by_default_and_rows_do_not(sample):
    assert share_of(bl.reweight(sample, TARGET), sample.region == "west") == pytest.approx(
        (sample.region == "west").mean()
    )
    with pytest.warns(bl.BalanceWarning, match="got weight 0"):
        bl.reweight(sample, sample[sample.region != "west"], ["region"])
