"""`by=` is separate fits, joined at the target's shares."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import balancing as bl
from tests.helpers import TOY, assert_same_weights, cohort, fit_with, numbers, point, quietly, toy

REST = ["a", "b", "group"]


def at_mean_one(fit, data, rows):
    weights = fit.weights[rows]
    return weights / weights.groupby(data.treat[rows]).transform("mean")


def test_every_method_gives_its_separate_fits(people, method):
    with quietly():
        fit = fit_with(method, people, by="flag")
        table, effects = fit.balance_table(), fit.effects("y")
        for flag in 0, 1:
            alone = fit_with(method, people[people.flag == flag], REST)
            assert_same_weights(at_mean_one(fit, people, people.flag == flag), alone, 1e-5)
            assert effects.loc[flag].tolist() == pytest.approx(numbers(alone.effect("y")), abs=1e-5)
            pd.testing.assert_frame_equal(table.loc[flag], alone.balance_table(), atol=1e-5)
        assert abs(fit.effect("y").estimate - 2) < 0.5


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
@pytest.mark.parametrize("method", [bl.Entropy(0.05), bl.IPW()], ids=repr)
def test_the_subgroups_keep_the_targets_shares(people, method, estimand):
    fit = bl.balance(people, "treat", TOY, method, estimand=estimand, by=["flag", "group"], sample_weights="s")
    target = people[people.treat != {"ATT": 0, "ATC": 1, "ATE": 2}[estimand]]
    shares = target.groupby(["flag", "group"]).s.sum() / target.s.sum()
    for _, arm in people.assign(w=fit.weights).groupby("treat"):
        np.testing.assert_allclose(arm.groupby(["flag", "group"]).w.sum() / len(arm), shares)
    assert point(fit, estimator="weighted") == pytest.approx(
        fit.effects("y", estimator="weighted", se="none")["estimate"] @ shares
    )


def test_overlap_weights_are_those_of_one_model_with_all_products(people):
    fit = bl.balance(people, "treat", REST, bl.IPW(), estimand="ATO", by="flag")
    chance = fit.model.propensity
    whole = bl.balance(people, "treat", "flag * (a + b + group)", bl.IPW(), estimand="ATO")
    np.testing.assert_allclose(chance, whole.model.propensity, atol=1e-7)
    mass = (chance * (1 - chance)).groupby(people.flag).sum()
    assert point(fit) == pytest.approx(fit.effects("y")["estimate"] @ mass / mass.sum())


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}, {"cluster": "site", "strata": "region"}], ids=str)
@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_exact_balance_is_that_of_all_products_with_the_same_errors(people, estimand, options):
    fit = bl.balance(people, "treat", REST, bl.Entropy(), estimand=estimand, by="flag")
    whole = bl.balance(people, "treat", "flag * (a + b + group)", bl.Entropy(), estimand=estimand)
    assert_same_weights(fit, whole)
    for se, rel in ("linearized", 1e-6), ("corrected", 5e-3 if options else 1e-6):
        assert fit.effect("y", se=se, **options).se == pytest.approx(whole.effect("y", se=se, **options).se, rel=rel)
    options = options | {"estimator": "weighted"}  # the default would adjust for each fit's own terms
    for analysis in (
        lambda each: each.effects("y", "flag", **options)["se"],
        lambda each: each.effects("y", "group", **options)["se"],
        lambda each: each.regress("ill ~ treat * flag", "binomial", **options)["se"],
        lambda each: each.survival("time", "event", **options).hazard_ratio().se,
    ):
        np.testing.assert_allclose(analysis(fit), analysis(whole), rtol=0.02)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["weighted", "augmented", "wls", "horvitz_thompson"]))
def test_each_estimator_is_applied_within_the_subgroup(seed, estimator):
    data = cohort(300, seed).sample(frac=1, random_state=seed)
    with quietly():
        found = bl.balance(data, "treat", REST, bl.IPW(), by="flag").effects("y", estimator=estimator, cluster="site")
        alone = bl.balance(data[data.flag == 1], "treat", REST, bl.IPW()).effect(
            "y", estimator=estimator, cluster="site"
        )
    assert found.loc[1].tolist() == pytest.approx(numbers(alone))


def test_three_arms_and_lost_outcomes_together():
    data = toy(900, arms=3).assign(seen=np.arange(900) % 5 > 0)
    fit = bl.balance(data, "treat", REST, estimand="ATE", by="flag", observed="seen")
    alone = bl.balance(data[data.flag == 1], "treat", REST, estimand="ATE", observed="seen")
    pd.testing.assert_frame_equal(fit.effects("y").loc[1], alone.effects("y"))


def test_the_fit_shows_each_subgroups_problem_and_model(people):
    fit = bl.balance(people, "treat", TOY, bl.Entropy("auto"), by="group")
    assert list(fit.problems) == list(fit.duals) == [(group, 0) for group in ("north", "south", "west")]
    alone = bl.balance(people[people.group == "west"], "treat", ["a", "b", "flag"], bl.Entropy("auto"))
    assert fit.model.tolerance["west"] == alone.model.tolerance
    np.testing.assert_allclose(fit.duals["west", 0], alone.duals[0].reindex(fit.duals.index).fillna(0), atol=1e-7)
    assert fit.refit(tolerance=0.01).solves["warm"].all()
    assert "3, by group" in repr(fit)
    assert_same_weights(fit.refit(by=None, tolerance=0), bl.balance(people, "treat", TOY))


def test_the_worst_imbalance_is_that_of_the_worst_subgroup(people):
    fit = bl.balance(people, "treat", REST, bl.IPW(), by="flag")
    (flag, term), worst = (sizes := fit.balance_table()["smd_after"].abs()).idxmax(), sizes.max()
    assert fit.diagnostics()["max_asmd"] == pytest.approx(worst)
    assert f"{worst:.4f} after ({term} where flag = {flag})" in repr(fit)
    assert "flag = 1, after" in [each.get_text() for each in bl.plots.love(fit).get_legend().texts]


def test_no_weights_names_the_subgroups_and_a_tolerance_for_all(people):
    people["b"] += people.treat * people.group.map({"north": 0, "south": 60, "west": 100})
    with pytest.raises(
        bl.InfeasibleError, match=r"^In the subgroup group = 'west'.*either where group = 'south'"
    ) as caught:
        bl.balance(people, "treat", TOY, by="group")
    assert caught.value.covariates == ["b"]
    with pytest.warns(bl.BalanceWarning, match="In the subgroup group = "):
        bl.balance(people, "treat", TOY, bl.Entropy(caught.value.tolerance), by="group")


def test_trimming_is_done_within_each_subgroup(people):
    people = people[~((people.flag == 1) & (people.group == "west") & (people.treat == 0))]
    with pytest.raises(bl.InfeasibleError, match=r"flag = 1.*'west'.*overlap='trim'"):
        bl.balance(people, "treat", REST, by="flag")
    with pytest.warns(bl.BalanceWarning, match="lacks level 'west' of 'group' where flag = 1"):
        fit = bl.balance(people, "treat", REST, by="flag", overlap="trim")
    assert ((fit.weights == 0) == ((people.flag == 1) & (people.group == "west"))).all()
    assert fit.effect("y", se="bootstrap", draws=5).failed_draws == 0


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.treat.where(data.group != "west", 1), {}, "subgroup group = 'west' has no rows in arm 0"),
        (lambda data: data.treat, {"by": "a"}, "Nor have .* pd.cut"),
        (lambda data: data.treat, {"by": "kept"}, "subgroup is missing"),
        (lambda data: data.treat, {"by": []}, "by= is empty"),
        (lambda data: data.treat, {"by": "grop"}, "Did you mean 'group'"),
        (lambda data: data.dose, {"estimand": "ADRF"}, "by= does not go with estimand='ADRF'"),
    ],
)
def test_bad_input(people, change, options, message):
    with pytest.raises(bl.DataError, match=message):
        bl.balance(people.assign(treat=change(people)), "treat", ["b"], **{"by": "group", **options})


def test_the_outcome_cannot_be_the_subgroup(people):
    with pytest.raises(bl.DataError, match="'ill' is among the covariates"):
        bl.balance(people, "treat", TOY, by="ill").effects("ill")


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
def test_caps_and_bounds_hold_for_the_final_weights(people, estimand):
    fit = bl.balance(people, "treat", ["a"], bl.Direct(), estimand=estimand, by="ill", sample_weights="s")
    base, arms = people.s / people.groupby("treat").s.transform("mean"), people.treat <= (estimand == "ATE")
    assert fit.refit(constraints=bl.MaxWeight(1.9)).weights[arms].max() == pytest.approx(1.9)
    ratios = (fit.refit(constraints=bl.Bounds(0.65, 1.45)).weights / base)[arms]
    assert [ratios.min(), ratios.max()] == pytest.approx([0.65, 1.45])


def test_a_constraint_that_the_shares_undo_is_reported(people):
    people["half"] = (people.treat == 1) ^ (people.index % 4 == 0)  # most of the treated, and few of the others
    with pytest.raises(bl.InfeasibleError, match=r"half = True.*MaxWeight\(2\) \(the subgroup's share multiplies"):
        bl.balance(people, "treat", ["a"], by="half", constraints=bl.MaxWeight(2))
    with pytest.warns(bl.BalanceWarning, match=r"meet your constraint 1 \(<lambda>\). Scaled to the subgroups' shares"):
        fit = bl.balance(people, "treat", ["a"], by="half", constraints=[lambda arm: arm.w <= 3, bl.MinESS(20)])
    assert at_mean_one(fit, people, people.half).max() <= 3 + 1e-6 < fit.weights.max()


def test_a_warning_from_a_subgroup_points_at_the_call(people):
    with pytest.warns(bl.BalanceWarning, match="In the subgroup") as caught:
        fit = bl.balance(people, "treat", ["a"], bl.Direct(), by=people.index % 30)
    assert {each.filename for each in caught} == {__file__}
    assert bl.plots.love(fit).get_xlabel().endswith("worst subgroup")
