"""A fit on partitions, beside the same fit in memory."""

import dataclasses
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from tests.helpers import TOY, toy


def study(n=500, seed=0, arms=2):
    """With sampling weights, a 0/1 outcome and a skewed one, and an index that repeats itself."""
    data, rng = toy(n, seed, arms), np.random.default_rng(seed + 1)
    data = data.assign(
        s=rng.uniform(0.3, 3, n), z=rng.normal(size=n) + 50, event=1 * (data.y > 6), cost=np.exp(data.y / 3)
    )
    return data.set_axis(np.arange(n) % 97)


def parted(data, cuts=(0.1, 0.1, 0.55)):
    """Uneven partitions in the frame's order. By default one is empty."""
    ends = [0, *(int(cut * len(data)) for cut in cuts), len(data)]
    return dd.from_map(lambda k: data.iloc[ends[k] : ends[k + 1]], range(len(ends) - 1), meta=data.iloc[:0])


def heard(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", bl.BalanceWarning)
        return function(), [str(each.message) for each in caught]


def beginnings(messages):
    """Some advice differs on partitions."""
    return [message.split(". ")[0].rstrip(".") for message in messages]


def assert_same_estimate(first, second):
    (ours, said), (theirs, expected) = heard(first), heard(second)
    assert beginnings(said) == beginnings(expected)
    for name, value in dataclasses.asdict(theirs).items():
        tolerance = {"max_asmd": {"abs": 1e-6}, "p_value": {"abs": 1e-6}}.get(name, {"rel": 1e-6, "abs": 1e-300})
        is_number = isinstance(value, float) or name == "ci"
        assert getattr(ours, name) == (pytest.approx(value, nan_ok=True, **tolerance) if is_number else value), name


def assert_same_fit(call, data, cuts=(0.1, 0.1, 0.55), outcome="y", table=True, **asked):
    """`call` takes either frame. Returns the two fits."""
    (ours, said), (theirs, expected) = heard(lambda: call(parted(data, cuts))), heard(lambda: call(data))
    assert beginnings(said) == beginnings(expected)
    pd.testing.assert_series_equal(ours.weights.compute(), theirs.weights, rtol=1e-6, atol=1e-6, check_index_type=False)
    pd.testing.assert_series_equal(ours.ess, theirs.ess, rtol=1e-6)
    assert [line for line in str(ours).splitlines() if "Worst" not in line] == [
        line for line in str(theirs).splitlines() if "Worst" not in line
    ]
    if table:
        found, wanted = (each.balance_table().drop(columns="pair_after", errors="ignore") for each in (ours, theirs))
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-6, atol=1e-6)
    if outcome:
        what = "effect" if len(theirs.ess) > 1 else "mean"
        assert_same_estimate(*(lambda fit=fit: getattr(fit, what)(outcome, **asked) for fit in (ours, theirs)))
    return ours, theirs


def assert_same_table(first, second):
    (ours, said), (theirs, expected) = heard(first), heard(second)
    assert said == expected
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-7)
    assert ours.attrs == theirs.attrs


def balanced(method=None, covariates=TOY, **options):
    return lambda data: bl.balance(data, "treat", covariates, method or bl.Entropy(), **options)


def named(value):
    return getattr(value, "short_name", None) or getattr(value, "__name__", None) or str(value)
