import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import balancing as bl
from tests.helpers import LALONDE, NHEFS, TOY, fit_with, followed, numbers, quietly

FAMILIES = {"gaussian": sm.families.Gaussian, "binomial": sm.families.Binomial, "poisson": sm.families.Poisson}


@pytest.fixture(scope="module")
def data():
    return followed()


@pytest.fixture(scope="module")
def fit(data):
    return bl.balance(data, "treat", TOY)


def reference(formula, data, family, weights, **options):
    y, X = (pd.DataFrame(each) for each in formulaic.model_matrix(formula, data, context={}))
    return sm.GLM(y, X, FAMILIES[family](), var_weights=weights, **options).fit(tol=1e-13, cov_type="HC0")


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("wt82_71 ~ qsmk * sex + I(age**2) + C(hbp)", "gaussian"),
        ("np.log(wt82) ~ 0 + education:qsmk + education + center(ht)", "gaussian"),
        ("death ~ qsmk:age + qsmk + bs(age, df=4) + C(exercise, contr.sum)", "binomial"),
        ("I(wt82_71 > 5) ~ qsmk", "binomial"),
        ("wt82 ~ qsmk + C(race, contr.treatment('1'))", "poisson"),
    ],
)
def test_statsmodels_agrees(nhefs, method, formula, family):
    fit = bl.balance(nhefs, "qsmk", NHEFS, method, estimand="ATE")
    table, expected = (
        fit.regress(formula, family, se="fixed", estimator="weighted"),
        reference(formula, nhefs, family, fit.weights),
    )
    assert list(table.index) == list(expected.params.index)
    assert list(table.columns) == ["estimate", "se", "ci_low", "ci_high", "p_value"]
    np.testing.assert_allclose(table.estimate, expected.params, rtol=1e-7)
    np.testing.assert_allclose(table.se, expected.bse, rtol=1e-6)


def test_skewed_earnings_under_poor_overlap_with_an_offset(lalonde):
    fit, offset = bl.balance(lalonde, "treat", LALONDE), np.log(lalonde.age)
    expected = reference("re78 ~ treat + re75", lalonde, "poisson", fit.weights, offset=offset)
    np.testing.assert_allclose(fit.regress("re78 ~ treat + re75", "poisson", offset=offset).estimate, expected.params)


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "site", "strata": "region"}, {"se": "linearized"}, {"se": "fixed"}]
)
def test_the_treatment_alone_gives_the_effect(data, method, options):
    # A method's own outcome model has noise of its own, which only the weights alone are without.
    options = options | {"estimator": "weighted" if getattr(method, "needs_outcome", False) else "auto"}
    with quietly():
        fit = fit_with(method, data)
        table = fit.regress("y ~ treat", **options)
        np.testing.assert_allclose(table.loc["treat"], numbers(fit.effect("y", **options)))
        np.testing.assert_allclose(table.loc["Intercept"], numbers(fit.mean("y", 0, **options)))


def test_negative_weights(lalonde):
    with quietly():
        fit = bl.balance(lalonde, "treat", LALONDE, bl.Calibration("linear"))
    assert fit.weights.min() < 0
    np.testing.assert_allclose(fit.regress("re78 ~ treat").loc["treat"], numbers(fit.effect("re78")))
    with pytest.raises(bl.DataError, match="Arm 0 has negative weights"):
        fit.survival("re78", lalonde.age > 30)


def test_a_logistic_coefficient_is_the_log_odds_ratio(fit):
    row, odds = fit.regress("ill ~ treat", "binomial").loc["treat"], fit.effect("ill", scale="odds_ratio")
    np.testing.assert_allclose(np.exp(row[["estimate", "ci_low", "ci_high"]]), [odds.estimate, *odds.ci])


def test_a_trials_contrast_after_reweight(data):
    fit = bl.reweight(data, data.query("a > -1"), ["a", "group"])
    expected = reference("y ~ treat", data, "gaussian", fit.weights)
    np.testing.assert_allclose(fit.regress("y ~ treat").estimate, expected.params)


def test_units_dtypes_and_untidy_labels_change_nothing(data, fit):
    changed = data.assign(a=data.a * 1e-9, b=data.b.astype("int8"), y=data.y * 1e9 + 1e12)
    changed["group"] = changed.group.where(changed.index % 2 == 0, changed.group + " ")
    changed = changed.rename(columns={"y": "the y", "a": "a $"}).set_axis([7] * len(data))
    found = bl.balance(changed, "treat", ["a $", *TOY[1:]]).regress("`the y` ~ treat + `a $` + I(b**10) + group")
    expected = fit.regress("y ~ treat + a + I((1.0 * b)**10) + group")
    np.testing.assert_allclose(found.p_value[1:], expected.p_value[1:], rtol=1e-4)


def test_a_year_and_its_powers_keep_their_digits(data):
    fit = bl.balance(data.assign(year=data.b + 1950), "treat", TOY)
    raw, near = (fit.regress(f"y ~ treat + {x} + I({x}**2) + I({x}**3)").loc["treat"] for x in ("year", "b"))
    np.testing.assert_allclose(raw[:2], near[:2], rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y", "gaussian", "needs a formula with an outcome"),
        (["y", "treat"], "gaussian", "needs a formula with an outcome"),
        ("y ~ 0", "gaussian", "no terms"),
        ("y + ill ~ treat", "gaussian", "one numeric outcome"),
        ("y ~ y + treat", "gaussian", "both sides"),
        ("y ~ Treat", "gaussian", "Did you mean 'treat'"),
        ("y ~ treat | site", "gaussian", "no '[|]'"),
        ("y ~ treat + b**2", "gaussian", "Write a power as"),
        ("a ~ treat", "gaussian", "among the covariates"),
        ("words ~ treat", "gaussian", "must be numeric"),
        ("y ~ treat + gappy", "gaussian", "'gappy' is missing or infinite in 1 row"),
        ("gappy ~ treat", "gaussian", "'gappy' is missing"),
        ("y ~ treat + np.log(a)", "gaussian", "undefined in"),
        ("y ~ treat + I(2 * treat)", "gaussian", r"cannot estimate 'I\(2 \* treat\)'"),
        ("y ~ treat", "logit", "family must be one of"),
        ("visits ~ treat", "binomial", "between 0 and 1, but 'visits'"),
        ("y ~ treat", "poisson", "not negative, but 'y'"),
        ("I(a > 0) ~ treat + a", "binomial", "separated by 'a'"),
        ("I(ill * flag) ~ treat + flag + a", "binomial", "separated by 'flag':"),
        ("I(visits * treat) ~ treat + a", "poisson", "separated by 'treat':"),
        ("I(0 * ill) ~ 1", "binomial", "is constant"),
        ("y ~ treat + `1`", "gaussian", r"Write I\(`1`\)"),
        ("y ~ treat + Intercept", "gaussian", "Two coefficients would be named 'Intercept'"),
        ("y ~ treat + one", "gaussian", "'one' has only one level"),
    ],
)
def test_bad_input_is_named(data, formula, family, message):
    more = {"words": data.group, "gappy": data.y.where(data.index > 0), "1": data.a, "Intercept": data.a, "one": "x"}
    fit = bl.balance(data.assign(**more), "treat", TOY)
    with pytest.raises(bl.DataError, match=message):
        fit.regress(formula, family)


def test_a_strong_predictor_is_not_taken_for_separation(data, fit):
    steep = data.assign(z=1 * (data.a + np.random.default_rng(0).logistic(0, 0.03, len(data)) > 0))
    with np.errstate(all="ignore"):
        expected = reference("z ~ a", steep, "binomial", fit.weights)
    assert expected.params["a"] > 20
    np.testing.assert_allclose(fit.refit(data=steep).regress("z ~ a", "binomial").estimate, expected.params)


def test_a_level_of_one_row_borrows_a_variance(data):
    fit = bl.balance(data.assign(alone=data.index == 3), "treat", TOY)
    with pytest.warns(bl.BalanceWarning, match="For 'alone': The standard error rests on too few rows"):
        assert fit.regress("y ~ treat + a + b + flag + group + alone").se["alone"] == pytest.approx(1, rel=0.2)


def test_clusters_own_coefficients_have_no_error(fit):
    with pytest.warns(bl.BalanceWarning, match="fits some clusters' own means"):
        table = fit.regress("y ~ treat + C(site)", cluster="site")
    assert list(table.se.dropna().index) == ["treat"]


@pytest.mark.parametrize(
    ("control", "treated", "name"),
    [
        (1, 0, "treat[T.0]"),
        (1, 2, "treat"),
        (-1, 1, "treat[T.1]"),
        ("placebo", "drug", "treat[T.drug]"),
        (False, True, "treat"),
    ],
)
def test_the_treatments_coefficient_is_the_effect_whatever_its_labels(data, fit, control, treated, name):
    other = bl.balance(data.assign(treat=np.where(data.treat, treated, control)), "treat", TOY, treated=treated)
    np.testing.assert_allclose(other.regress("y ~ treat").loc[name], numbers(fit.effect("y")))


def test_three_arms_as_numbers_warn():
    fit = bl.balance(followed(arms=3), "treat", TOY, estimand="ATE")
    with pytest.warns(bl.BalanceWarning, match="fits one slope"):
        fit.regress("y ~ treat")
    np.testing.assert_allclose(
        fit.regress("y ~ C(treat)").loc["C(treat)[T.2]"], numbers(fit.effect("y", contrast=(2, 0)))
    )


def test_an_offset_that_is_no_logarithm_is_blamed(fit):
    with pytest.raises(bl.BalancingError, match="Is it a logarithm"):
        fit.regress("visits ~ treat + group", "poisson", offset=100 * followed().time)


def test_a_logistic_regression_with_negative_weights_solves_its_equation(data):
    data = data.assign(a=data.a + data.treat)
    with quietly():
        fit = bl.balance(data, "treat", ["a"], bl.Calibration("linear"))
        beta = fit.regress("ill ~ treat * a", "binomial", estimator="weighted").estimate
    X = np.column_stack([np.ones(len(data)), data.treat, data.a, data.treat * data.a])
    assert (fit.weights < 0).sum() > 20
    np.testing.assert_allclose((fit.weights * (data.ill - 1 / (1 + np.exp(-X @ beta)))) @ X, 0, atol=1e-7)
