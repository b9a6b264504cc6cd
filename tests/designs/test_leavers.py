"""People who leave a study of treatments over time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import balancing as bl
from balancing.estimation import uncertainty
from balancing.estimation.adjustment import Needs, choice, known_for_all
from balancing.estimation.sandwich import influence_through_scale
from tests.helpers import assert_same_weights, entropy_weights, quietly

TREATMENTS, COVARIATES, MODEL = ["a1", "a2", "a3"], [["x1"], ["x2"], ["x3"]], "y ~ a1 + a2 + a3"
ORDER = ["x1", "a1", "x2", "a2", "x3", "a3"]
ENTROPY = bl.Entropy()
both = pytest.mark.parametrize("method", [ENTROPY, bl.IPW()], ids=lambda each: each.short_name)


@pytest.fixture
def panel():
    """Some leave before x2, some between x3 and a3, and some before their outcome."""
    rng, rows = np.random.default_rng(0), 600
    data, x, a = pd.DataFrame({"s": rng.uniform(0.5, 2, rows), "y": rng.normal(size=rows)}), 0, 0
    for period in 1, 2, 3:
        x = 0.5 * x + 0.5 * a + rng.normal(size=rows)
        a = 1.0 * (rng.random(rows) < expit(0.4 * x))
        data = data.assign(**{f"x{period}": x, f"a{period}": a, "y": data.y + x + a})
    for cause, first in ("x1", 2), ("x3", 5), ("x3", 6):
        data.loc[rng.random(rows) < expit(0.5 * data[cause] - 2), [*ORDER[first:], "y"]] = np.nan
    return data.assign(seen=data.y.notna())


def fitted(data, method=ENTROPY, covariates=COVARIATES, **options):
    return bl.balance_over_time(data, TREATMENTS, covariates, method, **{"observed": "seen"} | options)


def chance(data, flag, columns):
    """Each row's probability of its own flag, from a logistic regression."""
    X = data[columns].assign(one=1.0)
    p = sm.GLM(flag[data.index].astype(float), X, sm.families.Binomial(), var_weights=data.s).fit(tol=1e-12).predict(X)
    return p.where(flag[data.index] == 1, 1 - p)


def residual(data, covariate):
    """A covariate less its fit on the past, among those who have it."""
    present = data.dropna(subset=covariate)
    past = present[ORDER[: ORDER.index(covariate)]].assign(one=1.0)
    return sm.WLS(present[covariate], past, present.s).fit().resid


def test_ipw_multiplies_the_models_of_treatment_and_of_staying(panel):
    weights = panel.s.copy()
    for period, treatment in enumerate(TREATMENTS):
        present = panel.dropna(subset=treatment)
        weights *= chance(present, panel[treatment], TREATMENTS[:period])
        weights /= chance(present, panel[treatment], ORDER[: 2 * period + 1])
    weights /= chance(panel, panel.a2.notna(), ORDER[:2])
    weights /= chance(panel.dropna(subset="a2"), panel.a3.notna(), ORDER[:5])
    weights /= chance(panel.dropna(subset="a3"), panel.seen, ORDER)
    fit = fitted(panel, bl.IPW(), sample_weights="s")
    assert_same_weights(fit, weights.where(panel.seen, 0) / weights[panel.seen].mean())
    assert list(fit.model.propensity) == ["a1", "observed[a2]", "a2", "observed[a3]", "a3", "observed"]
    assert f"before the covariates of period 2 ('a2'): {panel.a2.isna().sum()}" in repr(fit)
    assert f"before the treatment of period 3 ('a3'): {(panel.a2.notna() & panel.a3.isna()).sum()}" in repr(fit)
    assert "decides" not in repr(fit)


def test_residuals_come_from_those_present(panel):
    seen, columns = panel[panel.seen].assign(one=1.0), []
    for period, (covariate,) in enumerate(COVARIATES):
        factors = seen[["one", *ORDER[: 2 * period], *TREATMENTS[period:]]]
        columns.append(factors.mul(residual(panel, covariate)[seen.index], axis=0))
    expected = pd.Series(entropy_weights(np.column_stack(columns), seen.s), seen.index)
    assert_same_weights(fitted(panel, sample_weights="s"), expected.reindex(panel.index, fill_value=0))


@pytest.mark.parametrize("estimator", ["weighted", "auto"])
@pytest.mark.parametrize("method", [ENTROPY, bl.Stable(0.03), bl.IPW()], ids=lambda each: each.short_name)
def test_the_influence_is_that_of_nudged_sampling_weights(panel, method, estimator, monkeypatch):
    found, corrected = [], uncertainty.corrected_error

    def noting(means, rows, study, *rest):
        found.append(study.by_row(rows + influence_through_scale(means), "influence").to_numpy())
        return corrected(means, rows, study, *rest)

    def regress(s, **options):
        return fitted(panel, method, sample_weights=s).regress("y ~ a1 + a2 * a3", estimator=estimator, **options)

    monkeypatch.setattr(uncertainty, "corrected_error", noting)
    assert bool(regress(panel.s).attrs["adjusted_for"]) == (estimator == "auto")
    direction = np.random.default_rng(0).normal(size=len(panel))
    up, down = (regress(panel.s * np.exp(step * direction), se="none")["estimate"] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(np.array(found) @ direction, (up - down) / 2e-5, atol=1e-6)


@both
@pytest.mark.parametrize("missing", ["raise", "drop", "indicator"])
def test_what_follows_leaving_is_never_read(panel, method, missing):
    """Not by a spline's knots, a factor's levels or the mean that fills a gap. Nor does the order of the rows count."""
    panel["ward"] = np.where(panel.index % 3, "east", "west")
    if missing != "raise":
        panel.loc[panel.index[panel.seen][:40], "x2"] = np.nan
    has_left, covariates = panel.a2.isna(), [["x1"], "cr(x2, df=3) + ward", "x3 + I(x1 * x3 * (a2 - 0.5))"]
    junk = panel.assign(ward=panel.ward.mask(has_left, "gone"), x3=panel.x3.mask(has_left, -999), y=panel.y.fillna(1e6))
    junk, panel["ward"] = junk.sample(frac=1, random_state=0), panel.ward.mask(has_left)
    before = junk.copy()
    with quietly():
        fit, other = (fitted(data, method, covariates, missing=missing) for data in (panel, junk))
    assert_same_weights(fit, other.weights.sort_index())
    for ask in lambda each: each.regress(MODEL), lambda each: each.balance_table():
        pd.testing.assert_frame_equal(ask(fit), ask(other), atol=1e-6)
    assert ("40 rows dropped" in repr(fit)) == (missing == "drop")
    filled = {term for _, term in fit.balance_table().index if "missing" in term}
    assert filled == ({"x2[missing]"} if missing == "indicator" else set())
    pd.testing.assert_frame_equal(junk, before)


def test_the_adjustment_regresses_on_products_only_among_those_present(panel):
    panel["x3"] += panel.x1 * panel.x2
    run = fitted(panel, bl.IPW()).internals
    plain = choice.plain_adjustment(run.study, Needs(tuple(run.study.arms), run.study.zeros()))
    with_products = choice.adjustment_with_products(run.study, plain, run.weighting)
    assert "x1*x2" in with_products.products
    is_counted = run.study.by_row(with_products.columns[2].past.any(axis=1), "x3") == 1
    assert is_counted.tolist() == panel.x3.notna().tolist()


def test_only_a_covariate_that_the_leavers_have_can_be_a_moderator(panel):
    study = fitted(panel).internals.study
    x1, x2 = (study.numbers(name, "covariate", study.arms, "")[:, None] for name in ("x1", "x2"))
    assert study.by_row(known_for_all(study, x1)[:, 0], "x1").corr(panel.x1) == pytest.approx(1)
    assert known_for_all(study, x2) is None


def test_the_tables_and_the_plot_use_the_sds_of_those_present(panel):
    panel["s"] = 1.0
    fit, seen = fitted(panel, covariates=[["x1"], [], []]), panel[panel.seen]
    table = fit.balance_table(covariates=COVARIATES)
    covariance = np.cov(residual(panel, "x2")[seen.index], seen.a3, ddof=0)[0, 1]
    expected = covariance / residual(panel, "x2").std(ddof=0) / panel.a3.std(ddof=0)
    assert table.loc[("a3", "x2"), "correlation_before"] == pytest.approx(expected)
    fit = fitted(panel)
    assert f"{expected:.3f}" in str(fit.report())
    variable, pairs = fit.internals.study.groups_to_draw(fit.internals.weighting, "x2")
    drawn = fit.internals.study.by_row(variable.columns[:, 0], "x2")
    np.testing.assert_allclose(drawn[seen.index], residual(panel, "x2")[seen.index])
    assert [before.name for before, _ in pairs] == ["a2 = 0", "a2 = 1"]


@both
def test_the_jackknife_is_that_of_fits_without_each_cluster(panel, method):
    site, fit = panel.index % 3, fitted(panel, method, sample_weights="s")
    whole = fit.regress(MODEL, se="jackknife", cluster=site)
    parts = np.array([fit.refit(data=panel[site != each]).regress(MODEL, se="none")["estimate"] for each in range(3)])
    np.testing.assert_allclose(
        whole["se"], np.sqrt(2 / 3 * np.square(parts - whole["estimate"].to_numpy()).sum(axis=0)), 1e-4
    )


@both
def test_labels_and_given_weights(panel, method):
    fit = fitted(panel, method)
    words = panel.assign(a2=panel.a2.map({0: "low", 1: "high"}).fillna("n/a"), a3=panel.a3.astype("boolean"))
    assert_same_weights(fitted(words, method), fit)
    given = fitted(panel, bl.Given(fit.weights.where(panel.seen)))
    np.testing.assert_allclose(given.regress(MODEL)["estimate"], fit.regress(MODEL)["estimate"])


def test_missing_covariates_show_who_left_without_the_flag(panel):
    data = panel[panel.seen | panel.x2.isna()]
    with pytest.warns(bl.BalanceWarning, match=f"missing in {data.a2.isna().sum()} rows .* taken to have left"):
        fit = fitted(data, observed=None, frequency_weights=1 + data.index % 2)
    assert_same_weights(fit, fit.refit(observed="seen"))


def test_covariates_that_only_some_leavers_have_are_not_used(panel):
    row = panel.index[panel.x3.notna() & panel.a3.isna()][0]
    with pytest.warns(
        bl.BalanceWarning, match=rf"period 3 \('a3'\), its covariates are incomplete in 1 row \(index {row}\)"
    ):
        fit = fitted(panel.assign(x3=panel.x3.mask(panel.index == row)), bl.IPW())
    assert_same_weights(fit, fitted(panel.assign(x3=panel.x3.mask(panel.a3.isna())), bl.IPW()))


@pytest.mark.parametrize(
    ("blank", "observed", "message"),
    [
        (
            ["a3"],
            None,
            r"period 3 \('a3'\) is missing in 1 row \(index 'odd'\)\. If they left the study, pass observed=",
        ),
        (["x3", "a3"], "seen", r"observed= is 1 in 1 row \(index 'odd'\)"),
        (["x2", "a2"], "seen", r"period 3 \('a3'\) follows a missing one in 1 row \(index 'odd'\)"),
        (["a1"], "seen", r"'a1' is missing in 1 row \(index 'odd'\)"),
        (["x2"], "seen", r"missing or infinite values: 'x2' \(1\)\."),
    ],
)
def test_other_gaps_are_refused(panel, blank, observed, message):
    data = panel[panel.seen | panel.x2.isna()].rename(index={panel.seen.idxmax(): "odd"})
    data.loc["odd", blank] = np.nan
    with pytest.raises(bl.DataError, match=message) as caught:
        fitted(data, observed=observed)
    assert len(str(caught.value).splitlines()) == 1  # the leavers' own gaps are not listed


def test_a_column_that_no_one_has_is_refused(panel):
    with pytest.raises(bl.DataError, match=r"No row in use has the treatment of period 3 \('a3'\)"):
        fitted(panel.assign(a3=np.nan, seen=False))
    with pytest.raises(bl.DataError, match="Every value of 'x3' is missing"):
        fitted(panel.assign(x3=np.nan), missing="indicator")
