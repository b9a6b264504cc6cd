"""The corrected standard error and strata, against formulas that are written out here with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import balancing as bl
from balancing.errors import collected
from tests.helpers import METHODS, TOY, clean_fit, point, quietly, toy


def regression(data, p, slope):
    """One arm's design, its hat matrix under the weights `slope`, and its coefficients."""
    X = np.column_stack([np.ones(len(data)), data[["a", "b", "flag"]]])
    projection = np.linalg.solve(X.T * slope @ X, X.T * slope)
    return X @ projection, projection @ data.y.to_numpy()


def by_hand(data, fit, estimand, is_entropy, cluster=None):
    """Each unit's corrected influence, and its squared weight."""
    X, y = np.column_stack([np.ones(len(data)), data[["a", "b", "flag"]]]), data.y.to_numpy()
    target = np.ones(len(data), bool) if estimand == "ATE" else data.treat.to_numpy() == 1
    units = np.arange(len(data)) if cluster is None else cluster
    influence, squares = np.zeros(len(data)), 0
    for arm, sign in ((1, 1), (0, -1)):
        rows = data.treat.to_numpy() == arm
        p = fit.weights.to_numpy()[rows] / rows.sum()
        if estimand == "ATT" and arm:
            continue
        H, beta = regression(data[rows], p, p if is_entropy else 1.0 * (p > 0))
        apart = np.eye(len(p)) - H * (units[rows][:, None] == units[rows])
        influence[rows] += sign * p * np.linalg.solve(apart, y[rows] - X[rows] @ beta)
        influence[target] += sign * (X[target] - X[target].mean(axis=0)) @ beta / target.sum()
        squares = squares + np.bincount(units[rows], p, units.max() + 1) ** 2
    if estimand == "ATT":
        shares = np.bincount(units[target], minlength=units.max() + 1) / target.sum()
        influence[target] += (y[target] - y[target].mean()) / target.sum()
        influence[target] /= 1 - shares[units[target]]
        squares = squares + shares**2
    return np.bincount(units, influence), squares


@settings(max_examples=20)
@given(seed=st.integers(0, 99), estimand=st.sampled_from(["ATT", "ATE"]), is_entropy=st.booleans())
def test_residuals_over_one_less_the_leverage(seed, estimand, is_entropy):
    data = toy(120, seed)
    with quietly():
        fit = bl.balance(data, "treat", TOY[:3], bl.Entropy() if is_entropy else bl.Stable(), estimand=estimand)
        found = fit.effect("y")
    influence, squares = by_hand(data, fit, estimand, is_entropy)
    se, df = np.linalg.norm(influence), squares.sum() ** 2 / (squares @ squares)
    assert (found.se_method, found.se, found.df) == ("corrected", pytest.approx(se), pytest.approx(df))
    assert found.ci == pytest.approx(stats.t.interval(0.95, df, found.estimate, se))
    assert found.p_value == pytest.approx(2 * stats.t.sf(abs(found.estimate) / se, df))


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable()], ids=repr)
@pytest.mark.parametrize("count", [4, 10, 60])
def test_clusters_residuals_come_from_a_fit_without_them(data, method, count):
    cluster = np.arange(len(data)) % count + count * data.treat.to_numpy()
    cluster = np.unique(cluster, return_inverse=True)[1]
    fit, G, n = bl.balance(data, "treat", TOY[:3], method), cluster.max() + 1, len(data)
    totals, squares = by_hand(data, fit, "ATT", method == bl.Entropy(), cluster)
    found = fit.effect("y", cluster=cluster)
    assert found.se == pytest.approx(np.linalg.norm(totals) * np.sqrt(G / (G - 1) * (n - 1) / n), rel=2e-3)
    assert found.df == pytest.approx(min(G - 1, squares.sum() ** 2 / (squares @ squares)))


@pytest.mark.parametrize(
    ("method", "options"),
    [(bl.IPW(), {}), (bl.IPW(), {"estimand": "ATE"}), (bl.CBPS(), {"estimand": "ATE"})],
    ids=repr,
)
def test_a_propensity_methods_error_is_near_the_jackknifes(method, options):
    ratios = []
    for data in (toy(120, seed) for seed in range(3)):
        with quietly():
            fit = bl.balance(data, "treat", TOY[:3], method, **options)
            refits = [fit.refit(data=data.drop(row)) for row in data.index]
            for estimator in ("weighted", "augmented", "wls"):
                changes = [point(each, estimator=estimator) for each in refits] - np.array(
                    point(fit, estimator=estimator)
                )
                errors = [fit.effect("y", estimator=estimator, se=se).se for se in ("linearized", "corrected")]
                ratios.append(errors / np.linalg.norm(changes))
    plain, corrected = np.abs(np.array(ratios) - 1).T
    assert corrected.max() < 0.08
    assert corrected.mean() < plain.mean() / 2


@pytest.mark.parametrize("method", [bl.KDB(), bl.KDB.kdm1(), bl.CBPS(), bl.Stable()], ids=repr)
@pytest.mark.parametrize("cluster", [None, np.arange(200) // 4], ids=["rows", "clusters"])
def test_what_is_balanced_exactly_adds_no_noise_however_high_the_leverage(method, cluster):
    data = bl.datasets.kdb_simulation_1(n=200)
    with quietly():
        fit = bl.balance(data, "treat", data.attrs["covariates"], method, estimand="ATE")
        first, second = (fit.effect(data.y + slope * data.x1, cluster=cluster).se for slope in (0, 100))
    assert first == pytest.approx(second, rel=1e-4)


@pytest.mark.parametrize("between", [0, 50])
def test_a_kernel_that_fits_every_row_still_has_an_error(between):
    """Joined, the features are scaled, and many of them are nearly 0 but in one row, so that they look alike."""
    data = toy(120)
    with quietly():
        fit = bl.balance(data, "treat", TOY[:2], bl.KDB(1e-3, bandwidth=0.1, between=between), estimand="ATE")
        left_out = [point(fit.refit(data=data.drop(row))) for row in data.index]
        assert fit.effect("y").se == pytest.approx(np.std(left_out) * np.sqrt(119), rel=0.25)


def test_more_terms_than_rows_leave_the_outcomes_own_variance():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(30, 60))).add_prefix("x")
    with quietly():
        fit = bl.reweight(data, data.mean().to_dict(), method=bl.Direct(ridge=1e-6))
    with pytest.warns(bl.BalanceWarning, match="100% of the variance comes from 30 rows"):
        assert fit.mean(y := rng.normal(size=30)).se == pytest.approx(y.std() / np.sqrt(30))


def test_cbps_has_entropys_corrected_error(data):
    entropy, cbps = (bl.balance(data, "treat", TOY, method) for method in (bl.Entropy(), bl.CBPS()))
    for cluster in (None, np.arange(len(data)) % 15):
        assert cbps.effect("y", cluster=cluster).se == pytest.approx(entropy.effect("y", cluster=cluster).se, rel=5e-3)


def test_three_arms_of_a_saturated_model_have_entropys_error():
    data = toy(arms=3)
    entropy, ipw = (bl.balance(data, "treat", ["group"], method, treated=1) for method in (bl.Entropy(), bl.IPW()))
    assert ipw.effect("y", contrast=(1, 2)).se == pytest.approx(entropy.effect("y", contrast=(1, 2)).se, rel=1e-4)


def rare(count, method):
    y = np.random.default_rng(0).normal(size=200)
    sample = pd.DataFrame({"level": ["b"] * count + ["a"] * (200 - count), "y": y}).rename(index="row {}".format)
    return bl.reweight(sample, pd.DataFrame({"level": ["b"] * 15 + ["a"] * 85}), ["level"], method), y


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable(), bl.Direct(), bl.IPW()], ids=repr)
def test_a_row_alone_in_its_level_borrows_the_arms_variance(method):
    fit, y = rare(1, method)
    with pytest.warns(
        bl.BalanceWarning, match=r"86% .* 1 row \(index 'row 0'\), alone in the level 'level\[b\]'.*borrows"
    ):
        found = fit.mean("y")
    assert found.se == pytest.approx(np.std(y[1:], ddof=1) * np.sqrt(0.15**2 + 0.85**2 / 198), rel=1e-3)
    assert found.df > 150


@pytest.mark.parametrize("se", ["corrected", "linearized", "fixed"])
def test_few_rows_are_named(se):
    with pytest.warns(bl.BalanceWarning, match=r"2 rows \(index 'row 0', 'row 1'\), alone in the level 'level\[b\]'"):
        rare(2, bl.Entropy())[0].mean("y", se=se)
    with collected() as messages:
        rare(10, bl.Entropy())[0].mean("y", se=se)
    assert messages == []


def test_a_heavy_row_in_no_level_is_named_by_its_index(data):
    fit = bl.balance(data, "treat", ["a"], sample_weights=np.where(data.index == data.treat.idxmax(), 40, 1))
    with pytest.warns(bl.BalanceWarning, match=rf"1 row \(index {data.treat.idxmax()}\) of arm 1\. That leaves only"):
        fit.effect("y")


@pytest.mark.parametrize("name", METHODS)
def test_single_rows_as_clusters_and_one_stratum_change_nothing(name):
    fit = clean_fit(name)
    assert fit.effect("y", cluster=np.arange(400), strata=np.ones(400)).se == pytest.approx(fit.effect("y").se)


def survey(strata=6, clusters=3, size=8, seed=0):
    """Strata that differ widely, with the clusters numbered afresh in each."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(strata * clusters), size)
    x, stratum = rng.normal(size=len(cluster)), cluster // clusters
    y = 3.0 * stratum + x + rng.normal(size=strata * clusters)[cluster] + rng.normal(size=len(cluster))
    return pd.DataFrame({"stratum": [f"s{each}" for each in stratum], "psu": cluster % clusters, "x": x, "y": y})


@settings(max_examples=15)
@given(strata=st.integers(2, 8), clusters=st.integers(2, 5), is_clustered=st.booleans(), seed=st.integers(0, 99))
def test_totals_are_centred_within_strata(strata, clusters, is_clustered, seed):
    data = survey(strata, clusters, seed=seed).sample(frac=0.9, random_state=seed)
    fit = bl.reweight(data, {"x": 0.2}, method=bl.Calibration("linear")) if seed % 2 else bl.reweight(data, {"x": 0.2})
    with quietly():
        found = fit.mean("y", se="linearized", strata="stratum", cluster="psu" if is_clustered else None)
    p = fit.weights / len(data)
    line = np.polyfit(data.x, data.y, 1, w=None if seed % 2 else np.sqrt(p))
    totals = (
        (p * (data.y - np.polyval(line, data.x)))
        .groupby([data.stratum, data.psu if is_clustered else data.index])
        .sum()
    )
    variance = (totals.groupby(level=0).var() * totals.groupby(level=0).size()).sum()
    assert found.se == pytest.approx(np.sqrt(variance * (1 - 1 / len(data))))
    assert (found.df, found.strata) == (len(totals) - strata, strata)
    assert f"{strata} strata" in str(found)


@pytest.mark.parametrize(("clusters", "cluster"), [(2, "psu"), (4, "psu"), (2, None)])
def test_the_bootstrap_draws_within_strata(clusters, cluster):
    fit = bl.reweight(survey(12, clusters, size=6), {"x": 0.0}, method=bl.Stable(1))
    options = {"strata": "stratum", "cluster": cluster, "estimator": "weighted"}
    drawn, plain = fit.mean("y", se="bootstrap", draws=300, **options), fit.mean("y", se="linearized", **options)
    assert drawn.se == pytest.approx(plain.se, rel=0.12)
    assert plain.se < fit.mean("y", se="linearized", estimator="weighted").se / 2


def test_balanced_strata_are_not_corrected_twice():
    data = survey(10, 2)
    fit = bl.reweight(data, data, ["stratum"])
    corrected, plain = (fit.mean("y", se=se, strata="stratum", cluster="psu") for se in ("corrected", "linearized"))
    assert (corrected.se, corrected.df) == (pytest.approx(plain.se), 10)


@pytest.mark.parametrize("se", ["auto", "fixed", "bootstrap"])
def test_a_stratum_of_one_cluster_is_named(se):
    data = survey().query("stratum != 's2' or psu == 0")
    with pytest.raises(bl.DataError, match="The stratum 's2' has only 1 cluster"):
        bl.reweight(data, {"x": 0.0}).mean("y", se=se, strata="stratum", cluster="psu")


def test_bad_strata(data):
    fit = clean_fit("Entropy")
    with pytest.raises(bl.DataError, match="The strata 0, 1 each have only 1 row"):
        fit.effect("y", strata=np.minimum(np.arange(400), 2))
    with pytest.raises(bl.DataError, match=r"The stratum is missing in 1 row \(index 7\)"):
        fit.effect("y", strata=data.group.where(data.index != 7))
    with pytest.raises(bl.DataError, match="strata= does nothing under se='none'"):
        fit.effect("y", strata="group", se="none")
    with pytest.raises(bl.DataError, match="Did you mean 'group'"):
        fit.effect("y", strata="gruop")


def test_compare_takes_strata(data):
    table = bl.compare(data, "treat", TOY, [bl.Entropy()], "y", strata="group")
    assert table.se.iloc[0] == pytest.approx(clean_fit("Entropy").effect("y", strata="group").se)
