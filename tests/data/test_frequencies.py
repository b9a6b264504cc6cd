"""`frequency_weights` is the same as repeating the rows."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import balancing as bl
from tests.helpers import DESIGNS, METHODS, OUTCOMES, TOY, cohort, fit_with, numbers, quietly, toy

DATA = cohort(120).assign(count=np.random.default_rng(0).integers(0, 5, 120)).sample(frac=1, random_state=0)
LONG = DATA.loc[DATA.index.repeat(DATA["count"])].reset_index(names="origin")
CALLS = {name: lambda data, method=method, **more: fit_with(method, data, **more) for name, method in METHODS.items()}
CALLS |= {name: lambda data, call=call, **more: call(data, bl.Entropy(0.02), **more) for name, call in DESIGNS.items()}
CALLS |= {
    "match": lambda data, **more: bl.match(data, "treat", TOY, **more),
    "learned": lambda data, **more: fit_with(bl.IPW(model=LogisticRegression()), data, **more),
    "given": lambda data, **more: fit_with(bl.Given(data.s.to_numpy()), data, **more),
    "capped": lambda data, **more: fit_with("auto", data, constraints=[bl.MaxWeight(3)], sample_weights=data.s, **more),
    "stages": lambda data, **more: fit_with(bl.IPW(), data, by=list(data.flag), observed=data.seen, **more),
    "rows": lambda data, **more: bl.reweight(data, toy(50), ["a", "b"], **more),
    "policy": lambda data, **more: bl.reweight(data, lambda d: d.assign(a=d.a + 0.1), ["a", "b"], **more),
}


@pytest.mark.parametrize("call", CALLS)
def test_it_equals_the_repeated_rows(call):
    def estimate(fit, data):
        if call == "over_time":
            return fit.regress("end ~ treat + again").to_numpy()
        return numbers((fit.mean if call == "rows" else fit.effect)(data[OUTCOMES.get(call, "y")], draws=3))

    with quietly():
        short, long = CALLS[call](DATA, frequency_weights="count"), CALLS[call](LONG)
        np.testing.assert_allclose(estimate(short, DATA), estimate(long, LONG), rtol=1e-9)
    summed = long.weights.groupby(LONG.origin).sum().reindex(DATA.index, fill_value=0)
    pd.testing.assert_series_equal(short.weights, summed)
    pd.testing.assert_series_equal(short.ess, long.ess)
    for name in {"propensity"} & set(long.model):
        assert short.model[name].index.equals(DATA.index)
        np.testing.assert_allclose(short.model[name].loc[LONG.origin], long.model[name])


def test_what_comes_in_and_goes_out_has_the_users_rows():
    def nearest(arm):
        own, target = arm.split(DATA[["a", "b"]].sort_index())
        spread = cp.sum_squares(arm.w / np.sqrt(arm.base)) / arm.w.size
        return cp.Problem(cp.Minimize(spread), [cp.mean(arm.w) == 1, arm.w @ own / arm.w.size == target])

    fit = bl.balance(DATA, "treat", ["a", "b"], nearest, frequency_weights=DATA["count"].to_numpy())
    long = bl.balance(LONG, "treat", ["a", "b"], bl.Stable())
    assert numbers(fit.effect("y", cluster=DATA.site)) == pytest.approx(numbers(long.effect("y", cluster="site")))
    found = pickle.loads(pickle.dumps(fit)).effect("y", se="linearized")
    assert found.influence.index.equals(DATA.index)
    assert np.linalg.norm(pickle.loads(pickle.dumps(found)).influence) == pytest.approx(found.se)
    assert fit.refit(frequency_weights=None).effect("y").se > found.se


def test_the_workflows_take_it():
    short = bl.compare(DATA, "treat", TOY, [bl.Entropy(), bl.IPW()], "y", frequency_weights="count")
    long = bl.compare(LONG, "treat", TOY, [bl.Entropy(), bl.IPW()], "y")
    pd.testing.assert_frame_equal(short.drop(columns="seconds"), long.drop(columns="seconds"))
    with quietly():
        short = bl.tune(
            DATA, "treat", TOY, bl.Entropy(), {"tolerance": [0.1, 0.2]}, outcome=DATA.y, frequency_weights="count"
        )
        long = bl.tune(LONG, "treat", TOY, bl.Entropy(), {"tolerance": [0.1, 0.2]}, outcome="y")
    np.testing.assert_allclose(short.table.rmse, long.table.rmse)
    short, long = (
        bl.rank_features(DATA, ["a", "flag"], "y", frequency_weights="count"),
        bl.rank_features(LONG, ["a", "flag"], "y"),
    )
    pd.testing.assert_frame_equal(short, long)


def test_wholly_empty_rows_change_nothing():
    with pytest.warns(bl.BalanceWarning, match="1 .*empty"):
        fit = bl.balance(DATA.reindex([*DATA.index, 999]), "treat", TOY, frequency_weights="count")
    assert numbers(fit.effect("y")) == pytest.approx(numbers(bl.balance(LONG, "treat", TOY).effect("y")))


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        (DATA["count"] + 0.5, "whole numbers.*sample_weights="),
        (DATA["count"] - 1, "from 0 up, but it is -1"),
        (DATA["count"].where(DATA.flag == 1), "it is nan"),
        (np.full(120, np.inf), "it is inf"),
        (np.zeros(120), "0 in every row"),
        (np.full(120, 1e9), "120,000,000,000 rows.*TB"),
    ],
)
def test_bad_frequencies_are_named(counts, words):
    with pytest.raises(bl.DataError, match=words):
        bl.balance(DATA, "treat", TOY, frequency_weights=counts)
