"""A study's rows are sorted by arm. No user's code, and no estimate, may show it."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.model_selection import GridSearchCV

import balancing as bl
from balancing.learners import Stepwise
from tests.helpers import METHODS, TOY, assert_same_weights, cohort, entropy_weights, fit_with, point, quietly, toy

SEARCH = GridSearchCV(LogisticRegression(tol=1e-10, solver="newton-cholesky"), {"C": [0.01, 1]}, cv=2)
EVERY = METHODS | {"auto": "auto", "Tilting": bl.Tilting(), "learner": bl.IPW(model=SEARCH, folds=2)}


def rearranged(data, rng):
    """The data with its covariates renamed and negated and its rows shuffled, and a formula for each of the two."""
    names = dict(zip(TOY, rng.permutation(["age", "m1", "m2", "wage"]), strict=True))
    signs = {column: rng.choice([-1, 1]) * data[column] for column in ("a", "b", "flag")}
    other = data.assign(**signs).rename(columns=names).iloc[rng.permutation(len(data))]
    terms = ["{a}", "I({a}**2)", "center({b})", "{flag}", "C({group})"]
    formulas = " + ".join(terms).format(**dict(zip(TOY, TOY, strict=True))), " + ".join(rng.permutation(terms))
    return other, formulas[0], formulas[1].format(**names)


@pytest.mark.parametrize("label", EVERY)
@pytest.mark.parametrize("seed", range(2))
def test_no_estimate_depends_on_names_signs_or_order(label, seed):
    data = toy(300, seed)
    data = data.assign(a=data.a.round(1), b=data.b // 20 * 20, y=data.y + data.a**2 * data.flag)  # some rows are alike
    other, formula, other_formula = rearranged(data, np.random.default_rng(seed))

    def estimates(data, formula):
        with quietly():
            fit = fit_with(EVERY[label], data, formula)
            learned = {"outcome_model": LassoCV(cv=2, tol=1e-10), "folds": 2}
            return fit.weights.sort_index(), [point(fit), point(fit, **learned)]

    (weights, expected), (other_weights, found) = estimates(data, formula), estimates(other, other_formula)
    assert_same_weights(weights, other_weights, 1e-4)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_nor_does_a_tuning_or_a_learner_of_steps(seed):
    data = toy(300, seed).assign(site=np.arange(300) // 4)
    data["y"] += 3 * (data.a > 0.5) + data.b / 20 * (data.group == "west")
    other, formula, other_formula = rearranged(data, np.random.default_rng(seed))

    def numbers(data, formula):
        with quietly():
            tuning = bl.tune(data, "treat", formula, bl.Entropy(), {"tolerance": [0.1]}, outcome="y", reference=2)
            return [*tuning.table.rmse, point(tuning.fit, outcome_model=Stepwise(), cluster="site")]

    assert numbers(other, other_formula) == pytest.approx(numbers(data, formula), rel=1e-6)


@pytest.mark.parametrize("method", [bl.KDB(rank=15), bl.Energy(rank=10), bl.IPW("cv"), EVERY["learner"]], ids=range(4))
@pytest.mark.parametrize("weights", [None, "s"])
def test_nor_in_a_full_factorial_design_whose_rows_mirror_each_other(method, weights):
    rng, row = np.random.default_rng(0), np.arange(384)
    data = toy(384).assign(a=row % 4 - 1.5, b=row // 4 % 4, flag=row // 16 % 2, group=row // 32 % 4)
    data["s"] = rng.integers(1, 4, 384)
    other, formula, other_formula = rearranged(data, rng)
    with quietly():
        pairs = (data, formula), (other, other_formula)
        fits = [
            bl.balance(rows, "treat", terms, method, estimand="ATE", sample_weights=weights) for rows, terms in pairs
        ]
    assert_same_weights(fits[0], fits[1].weights.sort_index(), 1e-4)


def test_weights_that_a_method_returns_are_aligned_too(shuffled):
    class Mine(bl.Method):
        def weigh(self, task):
            return {0: shuffled.s.sort_values()}

    controls = shuffled.s[shuffled.treat == 0]
    assert_same_weights(
        bl.balance(shuffled, "treat", ["a"], Mine()).weights[controls.index], controls / controls.mean()
    )


@pytest.fixture
def shuffled():
    data = cohort(300)
    return data.assign(q=data.a**2).sample(frac=1, random_state=0)


def holding(features):
    def method(arm):
        own, goal = arm.split(features(arm))
        held = [cp.mean(arm.w) == 1, arm.imbalance == 0, arm.w @ own / len(own) == goal]
        return cp.Problem(cp.Maximize(cp.mean(cp.entr(arm.w))), held)

    return method


@pytest.mark.parametrize("index", ["shuffled", "default", "repeated"])
def test_split_aligns_by_the_index(shuffled, index):
    data = shuffled.set_axis(
        {"shuffled": shuffled.index, "default": range(300), "repeated": shuffled.index // 2}[index]
    )
    gaps = (data[["b", "q"]] - data.loc[data.treat == 1, ["b", "q"]].mean())[data.treat == 0]
    expected = bl.balance(data, "treat", ["b", "q"]).effect("y", estimator="weighted")
    ways = [lambda arm: arm.study.frame[["q"]], lambda arm: data.q]
    ways += [] if index == "repeated" else [lambda arm: data.q.sort_values()]
    for way in ways:
        fit = bl.balance(data, "treat", ["b"], holding(way))
        assert_same_weights(fit.weights[data.treat == 0], entropy_weights(gaps))
        found = fit.effect("y", estimator="weighted")
        assert (found.se, found.se_reason) == (pytest.approx(expected.se, rel=1e-5), expected.se_reason)


def test_split_aligns_in_draws_subgroups_populations_and_polars(shuffled):
    data, method = shuffled, holding(lambda arm: shuffled[["q"]])
    options = {"estimator": "weighted", "se": "bootstrap", "draws": 3}
    with quietly():
        mine, ours = (bl.balance(data, "treat", *each, by="flag") for each in ((["b"], method), (["b", "q"],)))
        assert mine.effect("y", **options).se == pytest.approx(ours.effect("y", **options).se, rel=1e-5)

    sample, target = data[data.treat == 0], data[data.treat == 1]
    expected = bl.reweight(sample, target, ["b", "q"])
    assert_same_weights(
        bl.reweight(sample, target, ["b"], holding(lambda arm: pd.concat([sample, target]).q)), expected
    )
    with pytest.raises(bl.DataError, match="the sample's rows and then the target's"):
        bl.reweight(sample, target, ["b"], holding(lambda arm: sample.q))

    table = pl.from_pandas(data[["treat", "b", "q"]])
    fit = bl.balance(table, "treat", ["b"], holding(lambda arm: table["q"]))
    assert_same_weights(fit.weights[data.treat.to_numpy() == 0], expected)


@pytest.mark.parametrize(
    ("features", "words"),
    [
        (lambda arm: arm.rows.q, "lacks the rows"),
        (lambda arm: pd.concat([arm.rows.q] * 2), "repeated labels"),
        (lambda arm: arm.study.frame.group, "must be numbers"),
        (lambda arm: arm.study.frame.kept, "missing or infinite"),
    ],
)
def test_split_refuses_what_it_cannot_align(shuffled, features, words):
    with pytest.raises(bl.DataError, match=words):
        bl.balance(shuffled, "treat", ["b"], holding(features))


LAGS = [
    "I(a.shift(1).fillna(0))",
    "I(a.groupby(flag).rolling(2, min_periods=1).mean())",
]


@pytest.mark.parametrize("term", LAGS)
def test_a_formulas_code_sees_the_users_order(shuffled, term):
    rolled = shuffled.a.groupby(shuffled.flag).transform(lambda a: a.rolling(2, min_periods=1).mean())
    data = shuffled.assign(lag=shuffled.a.shift(1).fillna(0) if "shift" in term else rolled)
    fit = bl.balance(data, "treat", ["b"], sample_weights="s")
    weights = fit.weights * data.s.groupby(data.treat).transform("mean")
    for formula in "y ~ treat + {}", "{} ~ treat":
        expected = smf.wls(formula.format("lag"), data, weights=weights).fit().params
        found = fit.regress(formula.format(term), estimator="weighted", se="none").estimate
        np.testing.assert_allclose(found, expected)
    assert_same_weights(bl.balance(data, "treat", term), bl.balance(data, "treat", ["lag"]))
    means = [np.average(rows.lag, weights=fit.weights[rows.index]) for _, rows in data.groupby("treat")]
    np.testing.assert_allclose(fit.balance_table(term).filter(regex="^mean.*after").iloc[0], means[::-1])
    lost = bl.balance(data, "dose", ["b"], estimand="ADRF", observed="seen")
    np.testing.assert_allclose(lost.balance_table(term), lost.balance_table(["lag"]))


def test_a_treatment_is_coded_the_same_whichever_arm_comes_first(shuffled):
    for first in 0, 1:
        data = shuffled.sort_values("treat", ascending=not first).assign(code=lambda rows: 2 - rows.treat)
        fit = bl.balance(data, "code", ["b"], treated=1)
        slope = fit.regress("y ~ code", estimator="weighted", se="none").estimate.iloc[1]
        assert slope == pytest.approx(point(fit, estimator="weighted"))
