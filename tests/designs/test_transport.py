"""`balance(..., target=)` weights every arm to a population outside the data."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import assert_same_weights, least_squares

COVARIATES = ["age", "male", "region"]
FIGURES = {"age": {"mean": 53, "sd": 9, "median": 52}, "male": "55%", "region": {"N": 300, "S": 300, "W": 400}}


def people(rng, rows, age):
    columns = {"age": rng.normal(age, 10, rows), "male": rng.integers(2, size=rows), "bmi": rng.normal(25, 3, rows)}
    return pd.DataFrame(columns).assign(region=rng.choice(["N", "S", "W"], rows), s=rng.uniform(0.5, 2, rows))


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    data = people(rng, 240, 50).assign(t=rng.integers(2, size=240), three=rng.choice(["a", "b", "c"], 240))
    data["y"] = data["age"] / 10 + data["t"] * (data["age"] / 5 + 3 * (data["region"] == "W")) + rng.normal(size=240)
    return data.assign(time=rng.exponential(np.exp(-data["t"] * data["age"] / 100)), event=rng.random(240) < 0.8)


@pytest.fixture(scope="module")
def outside():
    rng = np.random.default_rng(1)
    return people(rng, 120, 53).rename(columns={"s": "w"}).assign(n=rng.integers(1, 9, 120))


@pytest.fixture(scope="module")
def fit(trial, outside):
    return bl.balance(trial, "t", COVARIATES, target=outside)


@pytest.fixture(params=["rows", "weighted rows", "cells", "figures", "long table"])
def form(request, outside):
    cells = outside.groupby(["male", "region"], as_index=False)["n"].sum()
    table = pd.DataFrame({"variable": ["age", "region", "", ""], "level": ["", *"NSW"], "value": [53, 0.3, 0.3, 0.4]})
    return {
        "rows": {"target": outside, "covariates": "age + I(age**2) + region"},
        "weighted rows": {"target": outside, "covariates": COVARIATES, "target_weights": "w"},
        "cells": {"target": cells, "covariates": "C(male):region", "target_weights": "n"},
        "figures": {"target": FIGURES},
        "long table": {"target": table},
    }[request.param]


@pytest.mark.parametrize("treatment", ["t", "three"])
def test_each_arm_is_weighted_as_it_would_be_alone(trial, form, treatment):
    fit = bl.balance(trial, treatment, sample_weights="s", **form)
    for arm, rows in trial.groupby(treatment):
        alone = bl.reweight(rows, sample_weights="s", **form)
        assert fit.weights[rows.index].to_numpy() == pytest.approx(alone.weights.to_numpy(), abs=1e-5)
        found, expected = fit.mean("y", arm=arm), alone.mean("y")
        assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-5)


@pytest.mark.parametrize(
    "method", [bl.Stable(), bl.KDB(), bl.CBPS(), least_squares], ids=["Stable", "KDB", "CBPS", "own"]
)
def test_other_methods_meet_the_targets_means(trial, outside, method):
    fit = bl.balance(trial, "t", COVARIATES, method, target=outside)
    for _, rows in trial.groupby("t"):
        assert np.average(rows["age"], weights=fit.weights[rows.index]) == pytest.approx(outside["age"].mean())


@pytest.mark.parametrize("method", [bl.Entropy(), bl.IPW()], ids=["Entropy", "IPW"])
def test_one_factor_gives_the_closed_form_with_the_targets_noise_once(trial, outside, method):
    cells = trial.groupby(["t", "region"])["y"]
    effects, shares = cells.mean()[1] - cells.mean()[0], outside["region"].value_counts(normalize=True)
    of_trial = (cells.var(ddof=0) / cells.size()).mul(shares**2, level="region").sum()
    of_target = outside["region"].map(effects).var(ddof=0) / len(outside)
    for is_known, variance in (False, of_trial + of_target), (True, of_trial):
        fit = bl.balance(trial, "t", ["region"], method, target=outside, target_known=is_known)
        found = fit.effect("y", se="linearized")
        assert (found.estimate, found.se**2) == pytest.approx((effects @ shares, variance), rel=1e-5)
        assert found.estimand == "TATE"


def log_hazard_ratio(fit):
    return bl.combine(np.log, fit.survival("time", "event", se="linearized").hazard_ratio())


def linearized_effect(fit):
    return fit.effect("y", se="linearized")


@pytest.mark.parametrize(
    ("target", "estimate"),
    [
        (FIGURES, log_hazard_ratio),
        ({"age": 53, "region": {"N": 0.4, "S": 0.6}}, linearized_effect),  # the West keeps its share of both arms
    ],
)
def test_a_rows_influence_is_the_derivative_in_its_weight(trial, target, estimate):
    def at(weights):
        return estimate(bl.balance(trial, "t", target=target, sample_weights=weights))

    influence = at(np.ones(len(trial))).influence
    for row in trial.groupby(["t", trial["region"] == "W"]).head(1).index:
        step = 1e-3 * (trial.index == row)
        assert (at(1 + step).estimate - at(1 - step).estimate) / 2e-3 == pytest.approx(influence[row], rel=1e-3)


def test_resampling_counts_the_targets_noise(fit):
    formula = fit.effect("y").se
    assert fit.refit(target_known=True).effect("y").se < 0.7 * formula
    assert fit.effect("y", se="bootstrap", draws=150).se == pytest.approx(formula, rel=0.15)
    assert fit.effect("y", se="jackknife").se == pytest.approx(formula, rel=0.02)


def test_tables_show_the_target(trial, outside, fit):
    other = fit.balance_table(["bmi"]).loc["bmi"]
    assert other["mean_target_after"] == pytest.approx(outside["bmi"].mean())
    assert "Target" in fit.report().header
    (line,) = (line for line in str(fit).splitlines() if line.split()[:1] == ["age"])
    wanted = [*trial.groupby("t")["age"].mean()[::-1], *[outside["age"].mean()] * 3]
    assert list(map(float, line.split()[1:])) == pytest.approx(wanted, abs=0.006)


def test_arms_that_are_alike_but_miss_the_target_are_not_called_balanced(trial):
    twins = pd.concat([trial.assign(t=0), trial.assign(t=1)], ignore_index=True)
    fit = bl.balance(twins, "t", method=bl.Given(np.ones(len(twins))), target={"age": 55})
    gap = (55 - twins["age"].mean()) / twins["age"].std()
    assert (fit.effect("y").max_asmd, fit.diagnostics()["max_asmd"]) == pytest.approx((gap, gap))


def test_each_arm_has_the_median_though_they_break_opposite_bounds():
    data = pd.DataFrame({"t": np.repeat([0, 1], 100), "x": np.repeat([1, 2, 3] * 2, [55, 20, 25, 15, 20, 65])})
    fit = bl.balance(data.assign(z=np.arange(200) % 2), "t", target={"x": {"median": 2}, "z": 0.5})
    shares = fit.weights.groupby([data["t"], data["x"]]).sum().unstack() / 100
    assert shares[3].tolist() == pytest.approx([0.5, 0.5])
    assert shares[2].min() > 0.1


def test_lost_outcomes_leave_the_others_to_stand_for_the_target(trial, outside):
    is_seen = trial.index % 5 > 0
    data = trial.assign(y=trial["y"].where(is_seen))
    with pytest.raises(bl.DataError, match="observed="):
        bl.balance(data, "t", COVARIATES, target=outside).effect("y")
    found = bl.balance(data, "t", COVARIATES, target=outside, observed=is_seen).effect("y")
    expected = bl.balance(data[is_seen], "t", COVARIATES, target=outside).effect("y")
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))


def test_dropped_rows_are_counted_by_arm_and_target(trial, outside):
    data = trial.assign(age=trial["age"].mask(trial.index == trial["t"].idxmax()))
    target = outside.assign(age=outside["age"].mask(outside.index < 2))
    with pytest.warns(bl.BalanceWarning, match="2 of the 120 rows of the target"):
        fit = bl.balance(data, "t", COVARIATES, target=target, missing="drop")
    assert "1 of arm 1, 2 of the target" in str(fit)


def test_frequency_weights_repeat_the_trials_rows_only(trial, outside):
    counts = 1 + trial.index % 3
    found = bl.balance(trial, "t", COVARIATES, target=outside, frequency_weights=counts).effect("y")
    expected = bl.balance(trial.loc[trial.index.repeat(counts)], "t", COVARIATES, target=outside).effect("y")
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))


def test_refit_adds_changes_and_removes_a_target(trial, outside, fit):
    plain = bl.balance(trial, "t", COVARIATES)
    assert_same_weights(plain.refit(target=outside), fit)
    assert_same_weights(fit.refit(target=FIGURES), bl.balance(trial, "t", target=FIGURES))
    assert_same_weights(fit.refit(target=None), plain)


def test_later_edits_do_not_reach_the_target(trial):
    figures = {"age": 53}
    fit = bl.balance(trial, "t", target=figures)
    figures["age"] = 45
    assert fit.refit(treated=0).balance_table().loc["age", "mean_treated_after"] == pytest.approx(53)


def test_partitions_give_the_same_effect(trial, outside, fit):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        data, target = (dd.from_pandas(each, npartitions=2) for each in (trial, outside))
        found, expected = bl.balance(data, "t", COVARIATES, target=target).effect("y"), fit.effect("y")
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se))


def test_the_advice_on_a_covariate_without_a_figure_works(trial):
    with pytest.raises(bl.DataError, match=r"no figure for 'bmi'.*target_weights=bl.reweight"):
        bl.balance(trial, "t", ["age", "bmi"], target={"age": 53})
    weights = bl.reweight(trial, {"age": 53}).weights
    fit = bl.balance(trial, "t", ["age", "bmi"], target=trial, target_weights=weights, target_known=True)
    means = trial[["age", "bmi"]].mul(fit.weights, axis=0).groupby(trial["t"]).mean()
    assert means.to_numpy() == pytest.approx(np.tile([53, np.average(trial["bmi"], weights=weights)], (2, 1)))


def test_a_joint_declaration_finds_the_treated_arm(trial, outside):
    class Together(bl.Method):
        def declare_jointly(self, arms):
            study = arms[0].study
            treated, control = arms[study.treated], arms[study.control]
            squares = cp.sum_squares(treated.w) + cp.sum_squares(control.w)
            totals = [cp.mean(arm.w) == 1 for arm in arms.values()]
            return cp.Problem(cp.Minimize(squares), [treated.imbalance == 0, control.imbalance == 0, *totals])

    joint = bl.balance(trial, "t", COVARIATES, Together(), target=outside)
    found, expected = joint.effect("y"), joint.refit(method=least_squares).effect("y")
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-4)


def test_a_constraint_holds_in_every_arm(trial, fit):
    assert fit.weights.groupby(trial["t"]).max().min() > 1.6
    capped = fit.refit(constraints=lambda arm: cp.max(arm.w) <= 1.6)
    assert capped.weights.groupby(trial["t"]).max().tolist() == pytest.approx([1.6, 1.6], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimand": "ATE"}, "estimand='ATE' does not go with target="),
        ({"by": "male"}, "by= does not go with target="),
        ({"target": lambda rows: rows}, r"not a function.*bl.reweight"),
        ({"target": None, "target_weights": "w"}, "target_weights= belongs to target="),
        ({"target": None, "target_known": True}, "target_known= belongs to target="),
        ({"target": None, "unlisted": "zero"}, "unlisted= belongs to target="),
        ({"target": {"age": 53, "t": 0.5}, "covariates": None}, "a figure for the treatment 't'"),
        ({"covariates": ["age", "t"]}, "The treatment 't' is among the covariates"),
        ({"treatment": "three", "treated": "a"}, "treated= has no meaning"),
        ({"treatment": "named", "treated": "target"}, "An arm of 'named' is called 'target'"),
        ({"method": bl.NAWT()}, "target= adds another"),
        ({"method": bl.D2VD()}, "D2VD cannot weight the arms to target="),
        ({"method": bl.IPW(), "target": FIGURES}, "IPW needs the target's rows"),
    ],
)
def test_what_cannot_work_is_refused_by_name(trial, outside, options, words):
    data = trial.assign(named=np.where(trial["t"], "target", "other"))
    with pytest.raises(bl.DataError, match=words):
        bl.balance(data, **{"treatment": "t", "covariates": COVARIATES, "target": outside, **options})


def test_tune_refuses_figures(trial):
    with pytest.raises(bl.DataError, match=r"tune\(\) needs the target's rows"):
        bl.tune(trial, "t", ["age"], bl.Entropy(), {"tolerance": [0, 0.1]}, outcome="y", target={"age": 53})
