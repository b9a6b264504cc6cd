"""Treatments in several periods."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import balancing as bl
from tests.helpers import DESIGNS, PERIODS, TOY, assert_same_weights, chances, cohort, dummies, entropy_weights

timed, BOTH = DESIGNS["over_time"], ["treat", "again"]


def residual_balancing(data, treatments, periods, s=None):
    past, columns, root = (
        np.ones((len(data), 1)),
        [],
        np.sqrt(np.ones(len(data)) if s is None else s.to_numpy())[:, None],
    )
    for period, covariates in enumerate(periods):
        own = dummies(data, covariates).to_numpy()
        residuals = own - past @ np.linalg.lstsq(past * root, own * root, rcond=None)[0]
        factors = np.column_stack([past, dummies(data, treatments[period:])])
        columns += [residuals * factor[:, None] for factor in factors.T]
        past = np.column_stack([past, own, dummies(data, [treatments[period]])])
    return entropy_weights(np.column_stack(columns), s)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from(["again", "dose", "three"]))
def test_declared_methods_do_residual_balancing(seed, is_weighted, second):
    data = cohort(500, seed).sample(frac=1, random_state=seed)
    data["three"] = np.array(["none", "some", "much"])[data.again + data.ill]
    s, treatments, periods = data.s if is_weighted else None, ["treat", second, "event"], [*PERIODS, ["visits"]]
    fit = bl.balance_over_time(data, treatments, periods, sample_weights=s)
    assert_same_weights(fit, residual_balancing(data, treatments, periods, s), 1e-5)


def test_ipw_multiplies_stabilised_weights(people):
    X, s = dummies(people), people.s
    first = chances(people.treat, X[[]], s) / chances(people.treat, X, s)
    second = chances(people.again, people.treat, s) / chances(people.again, X.join(people[["treat", "later"]]), s)
    fit = timed(people, bl.IPW(), sample_weights="s")
    assert_same_weights(fit, s * first * second / np.mean(s * first * second))
    assert list(fit.model.propensity) == BOTH
    seen = people.seen * first * second * s / chances(people.seen, X.join(people[["treat", "later", "again"]]), s)
    assert_same_weights(fit.refit(observed="seen"), seen / seen[people.seen].mean())


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
def test_both_effects_are_recovered_where_a_regression_misses(method):
    data, truth = cohort(20_000), [3, 1]
    found = timed(data, method).regress("end ~ treat + again").iloc[1:]
    assert (np.abs(found["estimate"] - truth) < 3 * found["se"]).all() and (found["se"] < 0.05).all()
    for more in [], [*TOY, "later"]:
        X = np.column_stack([dummies(data, BOTH + more), np.ones(len(data))])
        assert np.abs(np.linalg.lstsq(X, data.end, rcond=None)[0][:2] - truth).max() > 0.8


def test_a_treatment_that_is_never_stopped(people):
    people["again"] |= people.treat
    X, free = dummies(people), people.treat == 0
    weights = chances(people.treat, X[[]]) / chances(people.treat, X)
    weights[free] *= chances(people.again[free], X[free][[]]) / chances(people.again[free], X.join(people.later)[free])
    assert_same_weights(fit := timed(people, bl.IPW()), weights / weights.mean())
    assert f"decides the treatment of period 2 ('again') in {people.treat.sum()} rows" in repr(fit)
    assert_same_weights(timed(people, bl.Entropy()), residual_balancing(people, BOTH, PERIODS))


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
def test_the_past_may_be_repeated_and_a_period_may_add_nothing(people, method):
    fit = timed(people, method)
    assert_same_weights(fit.refit(covariates=["a + b + flag + group", [*TOY, "treat", "later"]]), fit)
    words = people.assign(again=people.again.map({0: "no", 1: "yes"}), treat=people.treat == 1)
    assert_same_weights(fit.refit(data=words), fit)
    assert len(fit.refit(covariates=[TOY, []]).balance_table()) == 12
    assert list(fit.refit(covariates=[[], ["later"]]).balance_table().index) == [("again", "later")]


def test_a_covariate_that_the_past_determines_is_skipped(people):
    with pytest.warns(bl.BalanceWarning, match="Skipping 'older': earlier covariates and treatments determine it"):
        fit = bl.balance_over_time(people.assign(older=people.b + 1), BOTH, [TOY, ["later", "older"]])
    assert_same_weights(fit, timed(people, bl.Entropy()))


def test_the_table_has_each_treatment_against_each_earlier_residual(people):
    table, X = (
        timed(people, bl.Entropy()).balance_table(),
        np.column_stack([dummies(people), people.treat, people.s**0]),
    )
    residual = people.later - X @ np.linalg.lstsq(X, people.later, rcond=None)[0]
    assert table.loc[("again", "later"), "correlation_before"] == pytest.approx(residual.corr(people.again))
    assert table.loc[("again", "a"), "correlation_before"] == pytest.approx(people.a.corr(people.again))
    assert ("treat", "later") not in table.index and table["correlation_after"].abs().max() < 1e-6


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
def test_no_weights_names_the_period(people, method):
    people["later"] = 10 * people.again + expit(people.later) * 0.1
    with pytest.raises(bl.InfeasibleError, match=r"period 2 \('again'\)") as caught:
        timed(people, method)
    assert "later" in caught.value.covariates


@pytest.mark.parametrize("method", [bl.IPW(clip=0.2), bl.IPW(0.01), bl.IPW(model=LogisticRegression())], ids=repr)
def test_ipws_options_hold_in_each_period(people, method):
    fit, plain = timed(people, method), timed(people, bl.IPW())
    for period in BOTH:
        assert 0.01 < (fit.model.propensity[period] - plain.model.propensity[period]).abs().max() < 0.3
    found = fit.regress("end ~ treat + again", draws=2)
    assert found.attrs["se_method"] == ("corrected" if method.model is None else "bootstrap")


@pytest.mark.parametrize(
    ("treatments", "covariates", "message"),
    [
        (BOTH, [TOY], "treatments has 2 periods, but covariates has a length of 1"),
        (BOTH, TOY, "treatments has 2 periods, but covariates has a length of 4"),
        (BOTH, "a + b", "one list or formula for each period"),
        ("treat", [TOY], "treatments must list"),
        (["treat", "treat"], PERIODS, "names a column twice"),
        (["treat", "gap"], PERIODS, r"treatment of period 2 \('gap'\) is missing in 1 row \(index 5\)"),
        (["treat", "text"], PERIODS, r"treatment of period 2 \('text'\) is missing in 1 row"),
        (["treat", "same"], PERIODS, "'same' in period 2 has only one value"),
        (BOTH, [["a", "again"], ["later"]], r"'again' is among the covariates of period 1 \('treat'\)"),
        (BOTH, [[], []], "empty in every period"),
    ],
)
def test_bad_input(people, treatments, covariates, message):
    gap = people.again.mask(people.index == 5)
    data = people.assign(gap=gap, text=gap.map({0: "no", 1: "yes"}).fillna("n/a"), same=1)
    with pytest.raises(bl.DataError, match=message):
        bl.balance_over_time(data, treatments, covariates, missing="drop")


def test_what_has_no_meaning_is_refused(people):
    fit = timed(people, bl.Entropy())
    for ask in fit.effect, fit.effects, fit.mean, fit.sensitivity:
        with pytest.raises(bl.DataError, match=r"fit.regress\('y ~ treat \+ again'\)"):
            ask("end")
    with pytest.raises(bl.DataError, match=r"fit.regress\('time ~ treat \+ again', family='cox'"):
        fit.survival("time", "event")
    with pytest.raises(bl.DataError, match="'again' is the treatment"):
        fit.regress("again ~ treat")
    with pytest.raises(bl.DataError, match=r"period 2 \('dose'\) is a number"):
        fit.refit(treatments=["treat", "dose"], method=bl.IPW())
    assert isinstance(fit.path(tolerance=[0, 0.1]), pd.DataFrame)


@pytest.mark.parametrize(("period", "treatment"), [(1, "treat"), (2, "again")])
def test_a_baseline_covariate_is_blamed_in_the_period_that_it_decides(people, period, treatment):
    people[treatment] = 1 * (people.b > 60)
    with pytest.raises(
        bl.InfeasibleError, match=rf"period {period} \('{treatment}'\) cannot be made uncorrelated with 'b'"
    ):
        timed(people, bl.Entropy())


def test_a_model_may_count_treatments_but_should_not_adjust_for_a_mediator(people):
    fit = timed(people.astype({"treat": bool, "again": bool}), bl.Entropy())
    fit.regress("end ~ treat * flag + again + I(a + b > 60)")
    with pytest.warns(bl.BalanceWarning, match="adjusts for 'later', which an earlier treatment may have changed"):
        fit.regress("end ~ treat + again + later")
    counted = timed(people, bl.Entropy()).regress("end ~ I(treat + again)")
    pd.testing.assert_frame_equal(fit.regress("end ~ I(treat + again)"), counted)


@pytest.mark.parametrize("method", [bl.Entropy(), bl.Stable()], ids=repr)
def test_weights_that_balance_by_emptying_an_arm_are_refused(people, method):
    """Nothing holds a treatment's share, and one that never varies is uncorrelated with everything."""
    people["again"] = 1 * (people.later > 1.5)
    with pytest.raises(
        bl.InfeasibleError, match=r"period 2 \('again'\) cannot be made uncorrelated with .*'later'"
    ) as caught:
        bl.balance_over_time(people, BOTH, [["a"], ["later"]], method)
    assert "later" in caught.value.covariates
    with pytest.warns(bl.BalanceWarning, match=r"period 2 \('again'\) only .*% of its variance"):
        bl.balance_over_time(people, BOTH, [["a"], ["later"]], method.with_options({"tolerance": 0.01}))


def test_a_covariate_that_only_the_treated_have_is_named_with_a_small_tolerance(people):
    """Its residual among the untreated is the fit's own noise, which the earlier period's balance then contradicts."""
    people["side"] = people.treat * people.ill
    with pytest.raises(bl.InfeasibleError, match="'side'") as caught:
        bl.balance_over_time(people, BOTH, [["a"], ["side"]])
    fit = bl.balance_over_time(people, BOTH, [["a"], ["side"]], bl.Entropy(0.05))
    assert caught.value.tolerance < 0.05 and fit.ess.item() > 450


@pytest.mark.parametrize("formula", ["end ~ treat * again", "end ~ C(treat) * C(again) + a"])
@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=repr)
def test_a_product_of_treatments_is_adjusted_for(method, formula):
    data = cohort(5000)
    data["again"] = 1 * (np.random.default_rng(5).random(5000) < expit((1 - data.treat) * data.later))
    fit = timed(data.assign(end=data.y + data.later + data.again), method)
    assert fit.regress(formula, estimator="weighted")["estimate"].iloc[-1] < -0.5
    product = fit.regress(formula).iloc[-1]
    assert abs(product["estimate"]) < 3 * product["se"] < 0.3


def test_a_penalty_that_empties_an_arm_is_refused_too(people):
    people["again"] = 1 * (people.later > 1.5)
    with pytest.raises(bl.InfeasibleError, match=r"period 2 \('again'\) only one value"):
        bl.balance_over_time(people, BOTH, [["a"], ["later"]], bl.Direct(ridge=1e-6))


@pytest.mark.parametrize("model", ["y ~ a1 + a2", "y ~ a1 * a2"])
def test_a_level_that_a_treatment_lacks_does_not_take_its_weight(model):
    rng, rows = np.random.default_rng(0), 1000
    x1 = rng.normal(size=rows)
    a1 = rng.binomial(1, expit(0.5 * x1))
    x2 = 0.5 * (x1 + a1) + rng.normal(size=rows)
    a2 = rng.binomial(1, expit(0.5 * x2))
    data = pd.DataFrame({"x1": x1, "a1": a1, "x2": x2, "a2": a2, "y": x1 + a1 + x2 + a2 + rng.normal(size=rows)})
    data["rare"] = data.index.isin(data[data.a1 == 1].drop_duplicates("a2").index)  # two rows, both treated at first
    forward, backward = (
        bl.balance_over_time(each, ["a1", "a2"], [["x1"], ["x2", "rare"]], bl.Entropy(0.1)).regress(model)
        for each in (data, data[::-1])
    )
    pd.testing.assert_frame_equal(forward, backward, atol=1e-4)
    assert forward["se"].max() < 0.2
    assert abs(forward.loc["a1", "estimate"] - 1.5) < 3 * forward.loc["a1", "se"]
