"""A continuous treatment."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from patsy import dmatrix

import balancing as bl
from tests.helpers import DESIGNS, NHEFS, TOY, assert_same_weights, cohort, dummies, entropy_weights, point

dosed = DESIGNS["ADRF"]


def reference(dose, X, s=None):
    X, dose = X - np.average(X, axis=0, weights=s), dose - np.average(dose, weights=s)
    return entropy_weights(np.column_stack([dose, X, X.mul(dose, axis=0)]), s)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from([1e-9, 1, 1e9]))
def test_the_weights_are_an_entropy_fit_in_any_units(seed, is_weighted, unit):
    data = cohort(300, seed).sample(frac=1, random_state=seed)
    s = data.s if is_weighted else None
    fit = dosed(data.assign(dose=(data.dose + 1000) * unit, a=data.a / unit), bl.Entropy(), sample_weights=s)
    assert_same_weights(fit, weights := reference(data.dose, dummies(data), s))
    assert point(fit, "response") * unit == pytest.approx(np.polyfit(data.dose, data.response, 1, w=weights**0.5)[0])


def test_a_skewed_dose_in_real_data(nhefs):
    others = [name for name in NHEFS if name != "smokeintensity"]
    fit = bl.balance(nhefs, "smokeintensity", others, estimand="ADRF")
    assert_same_weights(fit, reference(nhefs.smokeintensity, dummies(nhefs, others)))
    effect = fit.effect("wt82_71")
    assert (effect.scale, effect.estimand, effect.se_method) == ("slope", "ADRF", "corrected")
    assert effect.se == pytest.approx(fit.regress("wt82_71 ~ smokeintensity").loc["smokeintensity", "se"])


def test_the_table_has_correlations_and_a_tolerance_bounds_them(people):
    fit = dosed(people, bl.Stable({"a": 0.1, "flag": 0.05}))
    table = fit.balance_table()
    assert table.loc["a", "correlation_before"] == pytest.approx(people.a.corr(people.dose))
    covariance = np.cov(people.a, people.dose, aweights=fit.weights, ddof=0)[0, 1]
    assert covariance / people.a.std(ddof=0) / people.dose.std(ddof=0) == pytest.approx(0.1)
    assert table["correlation_after"].tolist() == pytest.approx([0.1, 0, 0.05, 0, 0, 0], abs=1e-6)
    assert table["mean_after"].tolist() == pytest.approx(table["mean_before"].tolist())
    assert fit.balance_table("I(a**2)")["correlation_before"].item() == pytest.approx((people.a**2).corr(people.dose))
    assert fit.path("response", tolerance=[0, 0.05])["max_asmd"].tolist() == pytest.approx([0, 0.05], abs=1e-6)
    assert "0.100" in fit.report().to_markdown()


@pytest.mark.parametrize("estimator", ["weighted", "wls"])
def test_the_curve_is_a_weighted_natural_spline(people, estimator):
    fit, at = dosed(people, bl.Entropy()), [-1, 0.25, 2]
    knots = np.quantile(people.dose, np.linspace(0, 1, 5), method="inverted_cdf")
    spline = dmatrix(
        "0 + cr(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1])", {"x": np.append(people.dose, at)}
    )
    others = (dummies(people) - dummies(people).mean()).to_numpy()[:, : 9 * (estimator == "wls")]
    model = sm.WLS(people.response, np.column_stack([spline[:-3], others]), fit.weights).fit()
    curve = fit.curve("response", at, estimator=estimator)
    assert list(curve) == ["dose", "estimate", "se", "ci_low", "ci_high"]
    np.testing.assert_allclose(curve["estimate"], spline[-3:] @ model.params[:5])
    assert np.diff(fit.curve("response", [0, 1], df=1, estimator=estimator)["estimate"]) == pytest.approx(
        point(fit, "response")
    )
    assert fit.curve("response", se="none")["dose"].between(knots[0], knots[-1], "neither").sum() == 50


@pytest.mark.parametrize("cut", [lambda dose: dose.clip(lower=1), lambda dose: 1 * (dose > 0), np.round])
def test_a_dose_with_many_ties_has_a_curve(people, cut):
    people["dose"] = cut(people.dose)
    curve = dosed(people, bl.Entropy()).curve(people.y - 2 * people.treat + 3 * people.dose, [1])
    assert abs(curve["estimate"][0] - (people.y - 2 * people.treat).mean() - 3) < 0.3


def test_a_constant_made_from_the_rows_is_not_taken_as_known(people):
    def squares(arm):
        spread = arm.X[:, 1] ** 2
        held = [cp.mean(arm.w) == 1, cp.abs(arm.imbalance) <= 0.01, arm.w @ spread / len(spread) == spread.mean()]
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), held)

    assert dosed(people, squares).effect("response", draws=3).se_method == "bootstrap"


def test_the_target_has_no_rows_to_match(people):
    with pytest.raises(bl.DataError, match="arm.split.. needs the target's rows"):
        dosed(people, bl.Entropy(), constraints=lambda arm: arm.split(arm.study.X))

    def to_rows(arm):
        held = [cp.mean(arm.w) == 1, arm.w @ arm.X / arm.w.size == arm.target_base @ arm.target_X / len(arm.target_X)]
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), held)

    with pytest.warns(bl.BalanceWarning, match="one row that holds its means"):
        assert_same_weights(dosed(people, to_rows), dosed(people, bl.Stable()), 1e-5)


def test_no_weights_names_the_covariate_and_a_tolerance(people):
    people["copy"] = people.dose**3
    with pytest.raises(bl.InfeasibleError, match="The dose 'dose' cannot be made uncorrelated with 'copy'") as caught:
        bl.balance(people, "dose", ["a", "copy"], estimand="ADRF")
    assert caught.value.covariates == ["copy"]
    with pytest.warns(bl.BalanceWarning):
        fit = bl.balance(people, "dose", ["a", "copy"], bl.Stable(caught.value.tolerance), estimand="ADRF")
    assert fit.diagnostics()["max_asmd"] == pytest.approx(caught.value.tolerance, abs=1e-6)


@pytest.mark.parametrize(
    ("dose", "options", "message"),
    [
        (lambda dose: 2.5, {}, "The dose 'dose' has only one value, 2.5"),
        (lambda dose: dose.mask(dose.index == 7), {}, "'dose' is missing in 1 row"),
        (lambda dose: dose.mask(dose.index == 7, np.inf), {"missing": "drop"}, "'dose' is missing in 1 row"),
        (lambda dose: np.where(dose > 0, "high", "low"), {}, "dose must be numeric"),
        (lambda dose: dose, {"treated": 1}, "treated= has no meaning"),
        (lambda dose: dose, {"overlap": "trim"}, "has no arms"),
        (lambda dose: dose, {"estimand": "ATE"}, "estimand='ADRF'"),
    ],
)
def test_bad_input(people, dose, options, message):
    with pytest.raises(bl.DataError, match=message):
        bl.balance(people.assign(dose=dose(people.dose)), "dose", TOY, **{"estimand": "ADRF", **options})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.mean("response"), "a dose has none"),
        (lambda fit: fit.survival("time", "event"), "a dose has none"),
        (lambda fit: fit.sensitivity("response"), "a dose has none"),
        (lambda fit: fit.effect("ill", scale="ratio"), "a dose has none"),
        (lambda fit: fit.effect("response", estimator="augmented"), "estimator of a dose's slope"),
        (lambda fit: fit.effects("response", "flag"), "by= does not go with a dose"),
        (lambda fit: fit.effect("dose"), "is the treatment"),
        (lambda fit: fit.regress("a ~ dose"), "among the covariates"),
        (lambda fit: fit.curve("response", [100]), "at= must hold doses from"),
        (lambda fit: fit.curve("response", df=200), "needs 1,005 rows"),
        (lambda fit: fit.curve("response", df=0), "df must be"),
        (lambda fit: fit.refit(tolerance={"dose": 0.1}), "'dose', which is not a covariate"),
        (lambda fit: fit.refit(constraints=bl.MaxKernelDistance(0.1)), "A kernel distance compares"),
        (lambda fit: fit.refit(treatment="treat", estimand="ATE").curve("y"), "needs a dose"),
    ],
)
def test_what_has_no_meaning_is_refused(people, ask, message):
    with pytest.raises(bl.DataError, match=message):
        ask(dosed(people, bl.Entropy()))


def test_compare_gives_slopes_and_the_refusals(people):
    table = bl.compare(people, "dose", TOY, [bl.Entropy(), bl.KDB()], "response", estimand="ADRF")
    assert table.loc["Entropy", "estimate"] == pytest.approx(point(dosed(people, bl.Entropy()), "response"))
    assert pd.isna(table.loc["KDB", "estimate"]) and "KDB cannot balance a dose" in table.loc["KDB", "error"]


def test_workflows_that_need_arms_say_so(people):
    with pytest.raises(bl.DataError, match="splits each feature into two arms"):
        bl.rank_features(people, ["a", "b"], "y", estimand="ADRF")
    with pytest.raises(bl.DataError, match="Pass a known slope as reference="):
        bl.tune(people, "dose", TOY, bl.Entropy(), {"tolerance": [0, 0.1]}, outcome="response", estimand="ADRF")


def test_a_tolerance_that_is_met_by_shrinking_the_spread_warns(people):
    people["dose"] = people.a + 0.35 * people.s
    people["dose"] += 0.4 * np.random.default_rng(3).normal(size=len(people))
    with pytest.warns(bl.BalanceWarning, match="Pearson's correlation of 'dose' with 'a' is still"):
        fit = bl.balance(people, "dose", ["a"], bl.Stable(0.05), estimand="ADRF")
    moments = np.cov(people.a, people.dose, aweights=fit.weights)
    assert fit.balance_table().loc["a", "pearson_after"] == pytest.approx(
        moments[0, 1] / moments.diagonal().prod() ** 0.5
    )
