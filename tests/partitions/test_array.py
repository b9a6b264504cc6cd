"""An array on partitions does what NumPy does, or refuses."""

import operator

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import balancing as bl
from balancing.support.arrays import gram, norm, padded
from tests.partitions.comparing import balanced, parted, study


@pytest.fixture(scope="module")
def studies():
    data = study(200, arms=3).sort_values("group").assign(gap=lambda data: data.z.mask(data.flag == 1))
    call = balanced(estimand="ATE", sample_weights="s")
    return [call(frame).internals.study for frame in (parted(data), data)]


def written(s):
    found = 0 * s.weights
    view = found[s.arms[1]]
    view += 2
    found[s.arms[0]] = s.weights[s.arms[0]]
    found[s.weights > 2.5] = -1
    return np.divide(found, s.weights, out=found.copy(), where=s.weights < 1)


def copied(s):
    found = 1 * s.weights
    before = found * 2
    found += 1
    return before - found


def rows(s):
    return s.frame.iloc[s.positions[s.arms[1]]]


def halved(s):
    ages = rows(s)["b"]
    ages /= 2
    return ages


CODE = [
    lambda s: s.weights @ s.X,
    lambda s: s.X.T @ s.weights,
    lambda s: (s.X.T * s.weights) @ s.X,
    lambda s: s.X @ np.arange(s.X.shape[1]),
    lambda s: np.ones((2, s.X.shape[1])) @ s.X.T,
    lambda s: s.X / s.X.std(axis=0, ddof=1) - s.X.mean(axis=1, keepdims=True),
    lambda s: [s.X.max(axis=0), np.ptp(s.X, axis=0), np.count_nonzero(s.X > 0, axis=0), (s.X > 1.5).any(axis=0)],
    lambda s: [s.weights.argmax(), s.weights.argmin(), (s.weights > 1).mean(), (s.weights > 0).all(), norm(s.weights)],
    lambda s: np.where(s.X[:, 0] > 0, expit(s.X[:, 1]), np.clip(s.weights, 0.5, 1)),
    lambda s: np.column_stack([s.X[:, :2] ** 2, np.ones(s.size), np.arange(s.size)]),
    lambda s: np.einsum("i,ij,ij->j", s.weights, s.X, s.X),
    lambda s: np.einsum("ij,j->i", s.X, np.arange(s.X.shape[1])),
    lambda s: np.bincount((s.weights * 2).astype(int), s.X[:, 0]),
    lambda s: np.flatnonzero(s.weights > 2.8),
    lambda s: s.X[s.weights > 2] * s.weights[s.weights > 2][:, None],
    lambda s: s.weights[s.weights < 0].sum(),
    lambda s: [s.X[-1], s.X[3], *s.X[[150, 2, 2]], *s.X[5:9]],
    lambda s: np.concatenate([s.weights[s.arms[2]], s.weights[s.arms[0]]]),
    lambda s: padded(s.weights[s.arms[1]], s.arms[1], s.size) @ s.X,
    lambda s: gram(s.X, np.ones_like(s.weights), s.X[:, :2]),
    lambda s: np.average(s.X, axis=0, weights=np.full_like(s.weights, 3.0)),
    lambda s: s.positions,
    lambda s: np.vstack([np.digitize(s.weights, [1, 2]), np.interp(s.weights, [0, 3], [5, 6])]),
    lambda s: np.concatenate([s.X.T, s.X.T.max(axis=0, keepdims=True)]),
    lambda s: np.where(s.weights > 2.8)[0],
    halved,
    written,
    copied,
    lambda s: [rows(s)["gap"].std(), rows(s).gap.mean(), np.std(rows(s).gap), rows(s).gap.isna().sum()],
    lambda s: rows(s)["group"].str.startswith("n").to_numpy() * rows(s)["z"] + rows(s).group.isin(["west"]),
    lambda s: rows(s)[["a", "z"]].to_numpy() @ [1, 2] + (rows(s).group == "south").to_numpy(dtype=bool),
]


@pytest.mark.parametrize("code", CODE, ids=range(len(CODE)))
def test_numpy_code_gives_what_it_gives_in_memory(studies, code):
    ours, theirs = (code(each) for each in studies)
    if hasattr(ours, "graph"):
        assert ours.shape == theirs.shape
        ours = ours.T[np.arange(ours.shape[1])[::-1]][::-1].T if ours.axis else ours[np.arange(len(ours))[::-1]][::-1]
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "code",
    [
        lambda s: np.median(s.weights),
        lambda s: np.asarray(s.X),
        lambda s: list(s.weights),
        lambda s: pd.Series(s.weights),
        lambda s: s.weights.cumsum(),
        lambda s: np.add.accumulate(s.weights),
        lambda s: s.weights[:, None] * s.weights,
        lambda s: s.X @ s.X.T,
        lambda s: s.X.reshape(-1),
        lambda s: s.weights * s.frame["z"],
        lambda s: rows(s).z.rank(),
        lambda s: rows(s).b.isin(rows(s).b + 1),
        lambda s: np.modf(s.weights),
        lambda s: rows(s).group.str.get_dummies(),
        lambda s: rows(s).groupby("group"),
        lambda s: rows(s)[["a", "z"]].mean(),
    ],
)
def test_code_that_needs_other_rows_is_refused(studies, code):
    with pytest.raises(bl.DataError, match="cannot be spread"):
        code(studies[0])


def test_a_write_that_would_be_lost_is_refused(studies):
    column = (2 * studies[0].X)[:, 0]
    with pytest.raises(ValueError, match="read-only"):
        column += 1


@pytest.mark.parametrize("use", [cp.multiply, cp.rel_entr, operator.matmul, operator.le, operator.ge, operator.eq])
def test_an_array_cannot_change_under_the_problem_that_holds_it(studies, use):
    values = 2 * studies[0].weights
    use(cp.Variable(len(values)), values)
    with pytest.raises(ValueError, match="read-only"):
        values += 1
