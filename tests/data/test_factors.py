"""Factors that stay codes, against the same factors as dense 0/1 columns."""

import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import balancing as bl
from balancing.data import coding
from balancing.solving.structured.newton import Newton
from balancing.support.coded import Coded
from examples.benchmarks.timing import peak_bytes
from tests.helpers import NHEFS, assert_same_weights, quietly

FACTORS = ["place", "sex", "usual"]


def survey(rows, seed=0, places=14):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=rows), "s": rng.uniform(0.5, 2, rows)})
    frame["place"] = pd.Categorical(rng.integers(0, places, rows))
    frame["sex"], frame["usual"] = rng.choice(["f", "m"], rows), rng.choice(list("abc"), rows, p=[0.92, 0.04, 0.04])
    frame["treat"] = rng.binomial(1, expit(0.4 * frame["x"] + 0.4 * (frame["sex"] == "f") - 0.4))
    frame["y"] = frame["treat"] + frame["x"] ** 2 + frame["place"].cat.codes % 3 + rng.normal(size=rows)
    return frame.assign(cluster=rng.integers(0, 60, rows), stratum=rng.integers(0, 3, rows))


def indicators(frame, factors=FACTORS):
    """The frame with a 0/1 column for each level, and the names of those in the order of the terms."""
    dummies = pd.get_dummies(frame[factors], dtype=float)
    return pd.concat([frame, dummies], axis=1), list(dummies.columns)


def always_coded():
    return mock.patch.object(coding, "LEAST_CELLS", 0)


@pytest.fixture
def never_dense(monkeypatch):
    expand = Coded.toarray

    def few_rows(matrix):
        assert len(matrix) <= 500, "the factors were expanded"
        return expand(matrix)

    monkeypatch.setattr(Coded, "toarray", few_rows)


def power(arm):
    objective = cp.mean(cp.multiply(arm.base**-0.5, arm.w**1.5))
    return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, arm.imbalance == 0])


class Joint(bl.Method):
    estimands = ("ATE",)

    def declare_jointly(self, arms):
        first, second = arms.values()
        spread = sum(cp.sum_squares(arm.w) / arm.w.size for arm in arms.values())
        totals = [cp.mean(arm.w) == 1 for arm in arms.values()]
        return cp.Problem(cp.Minimize(spread), [*totals, first.imbalance == second.imbalance])


METHODS = {
    "Entropy": bl.Entropy(),
    "a tolerance": bl.Stable(0.03),
    "a tolerance for one": bl.Entropy({"x": 0.05}),
    "auto": bl.Entropy("auto"),
    "likelihood": bl.Calibration("empirical_likelihood"),
    "Direct": bl.Direct(ridge=1),
    "interior": power,
    "joint": Joint(),
    "IPW": bl.IPW(),
    "CBPS": bl.CBPS(),
    "NAWT": bl.NAWT(alpha=1),
}
EFFECTS = [{}, {"cluster": "cluster"}, {"strata": "stratum"}, {"estimator": "augmented"}, {"estimator": "wls"}]


def assert_same_answers(coded, dense, effects=EFFECTS):
    assert coded.internals.study.levels is not None
    assert dense.internals.study.levels is None
    assert_same_weights(coded, dense)
    assert_allclose(coded.duals, dense.duals, atol=1e-6)
    assert_allclose(*(each.balance_table().select_dtypes("number") for each in (coded, dense)), atol=1e-6)
    for options in effects:
        first, second = (each.effect("y", **options) for each in (coded, dense))
        assert first.se_method == second.se_method
        assert_allclose([first.estimate, first.se, first.df], [second.estimate, second.se, second.df], rtol=1e-6)


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32 - 1), estimand=st.sampled_from(["ATT", "ATC", "ATE"]), is_weighted=st.booleans())
def test_codes_give_what_dense_columns_give(name, seed, estimand, is_weighted):
    frame, columns = indicators(survey(900, seed))
    options = {"estimand": "ATE" if name == "joint" else estimand, "sample_weights": "s" if is_weighted else None}
    with always_coded(), quietly():
        coded, dense = (bl.balance(frame, "treat", ["x", *c], METHODS[name], **options) for c in (FACTORS, columns))
        assert_same_answers(coded, dense)


@pytest.mark.parametrize(
    ("covariates", "options"),
    [
        ("place * x + sex:usual", {}),
        ("place:I(x * 1e150) + C(sex) + C(sex, Sum)", {"estimand": "ATE"}),
        ("place + gappy + x", {"missing": "indicator"}),
        ("place + gappy", {"missing": "drop"}),
        ("place:sex:usual + x", {"overlap": "trim", "estimand": "ATE"}),
        ("place + sex + x", {"constraints": [bl.MaxWeight(3), bl.MinESS(360)]}),
        ("place + sex + x", {"method": bl.Stable(0.02), "solver": "CLARABEL"}),
        ("place + sex + x", {"method": bl.IPW("cv")}),
        ("place + sex + x", {"method": bl.ARB(), "outcome": "y"}),
    ],
)
def test_every_kind_of_term_and_option(covariates, options):
    frame = survey(900)
    frame["gappy"] = frame["usual"].mask(frame.index % 9 == 0)
    with quietly():
        dense = bl.balance(frame, "treat", covariates, **options)
        with always_coded():
            coded = bl.balance(frame, "treat", covariates, **options)
        assert_same_answers(coded, dense, [{}, {"cluster": "cluster", "strata": "stratum"}])


def test_three_arms_and_the_bootstrap():
    frame, columns = indicators(survey(900).assign(treat=np.arange(900) % 3))
    with always_coded():
        fits = [bl.balance(frame, "treat", ["x", *each], bl.IPW(), estimand="ATE") for each in (FACTORS, columns)]
        assert_same_answers(*fits, [{"contrast": (2, 0)}, {"contrast": (1, 0), "se": "bootstrap", "draws": 4}])


def test_real_factors_with_rare_levels(nhefs):
    covariates = " + ".join([*(f"C({name})" for name in NHEFS[:-1]), "wt71"])
    frame = nhefs.assign(y=nhefs["wt82_71"].fillna(0))
    options = {"method": bl.Stable(0.05), "overlap": "trim"}
    with quietly():
        with always_coded():
            coded = bl.balance(frame, "qsmk", covariates, **options)
        with mock.patch.object(coding, "LEAST_CELLS", np.inf):
            assert_same_answers(coded, bl.balance(frame, "qsmk", covariates, **options), [{}])


@pytest.mark.parametrize("weights", [None, "s"])
def test_raking_is_iterative_fitting(weights, never_dense):
    frame, rng = survey(30_000, places=40), np.random.default_rng(1)
    target = {name: frame[name].value_counts() * rng.uniform(0.7, 1.3, frame[name].nunique()) for name in FACTORS}
    target = {name: counts / counts.sum() for name, counts in target.items()}
    expected = pd.Series(np.ones(len(frame)) if weights is None else frame[weights])
    for name in FACTORS * 30:
        totals = expected.groupby(frame[name], observed=True).sum()
        expected *= (len(frame) * target[name] / totals).loc[frame[name]].to_numpy()
    fit = bl.reweight(frame, target, sample_weights=weights)
    assert_same_weights(fit, expected)
    dense, columns = indicators(frame)
    means = {f"{name}_{level}": share for name in FACTORS for level, share in target[name].items()}
    assert fit.mean("y").se == pytest.approx(bl.reweight(dense, means, columns, sample_weights=weights).mean("y").se)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sample_weights": "s"},
        {"method": bl.Stable(0.01), "sample_weights": "s"},
        {"method": bl.Calibration("empirical_likelihood")},
        {"method": bl.IPW(), "sample_weights": "s"},
        {"constraints": [bl.MaxWeight(1.7)]},
    ],
)
def test_rows_that_are_alike_are_solved_once(options, monkeypatch):
    frame, columns = indicators(survey(30_000))
    dense, steps, iterate = bl.balance(frame, "treat", columns, **options), [], Newton.iterate

    def counted(newton, *arguments):
        result = iterate(newton, *arguments)
        steps.append((newton.losses[0].matrix.rows, result.iterations))
        return result

    monkeypatch.setattr(Newton, "iterate", counted)
    assert_same_weights(bl.balance(frame, "treat", FACTORS, **options), dense)
    (cells, _), (rows, steps_on_rows) = steps
    assert cells <= 14 * 2 * 3 < rows
    assert steps_on_rows == 0


@pytest.mark.parametrize("name", [name for name in METHODS if name != "NAWT"])
def test_no_dense_matrix_from_the_frame_to_the_standard_error(name, never_dense):
    frame, estimand = survey(6_000, places=80), "ATE" if name == "joint" else "ATT"
    fit = bl.balance(frame, "treat", ["x", *FACTORS], METHODS[name], estimand=estimand, overlap="trim")
    assert set(fit.solves["solver"]) == {"NEWTON"}
    assert fit.balance_table()["smd_after"].abs().max() < 0.06
    for options in EFFECTS:
        assert 0 < fit.effect("y", **options).se < 0.2
    assert pickle.loads(pickle.dumps(fit)).effect("y").se == pytest.approx(fit.effect("y").se)


def test_a_large_factor_takes_little_memory():
    frame = survey(60_000, places=400)
    assert peak_bytes(lambda: bl.balance(frame, "treat", ["x", "place"]).effect("y")) < 8 * 60_000 * 400 / 8


def test_an_infeasible_factor_is_explained(never_dense):
    frame = survey(6_000, places=80)
    frame.loc[frame["place"] == 5, "treat"] = 1
    with pytest.raises(bl.InfeasibleError, match="No row of arm 0 has level 5 of 'place'") as caught:
        bl.balance(frame, "treat", ["x", "place"])
    assert bl.balance(frame, "treat", ["x", "place"], bl.Entropy(caught.value.tolerance)).ess[0] > 100


def test_the_dense_terms_are_still_there():
    frame, seen = survey(4_000, places=60), []

    def method(arm):
        seen.append(arm.X)
        balance = arm.w @ arm.X / arm.w.size == arm.target
        return cp.Problem(cp.Minimize(cp.sum_squares(arm.w)), [cp.mean(arm.w) == 1, balance])

    own, stable = (bl.balance(frame, "treat", ["x", "place"], each) for each in (method, bl.Stable()))
    assert type(seen[0]) is np.ndarray
    assert not seen[0].flags.writeable
    assert_same_weights(own, stable)
    assert own.effect("y").se == pytest.approx(stable.effect("y").se)
    assert own.duals.shape == (61, 1)
    problem, value = stable.problems[0], stable.problems[0].value
    assert problem.solve(solver="CLARABEL") == pytest.approx(value, rel=1e-5)


def test_the_duals_of_levels_are_the_least_that_give_the_weights():
    fit = bl.balance(survey(900), "treat", ["x", *FACTORS])
    X = fit.internals.study.X[fit.internals.study.arms[0]]
    logs = np.log(fit.internals.weighting.arms[0].values)
    least = np.linalg.lstsq(X - X.mean(axis=0), logs - logs.mean(), rcond=1e-9)[0]
    assert_allclose(fit.duals[0], np.abs(least), atol=1e-8)


def test_under_a_tolerance_the_duals_keep_their_cost():
    """Their sum is the objective's slope in the tolerance, whichever levels bear it."""
    fit = bl.balance(survey(900), "treat", ["x", *FACTORS], bl.Entropy(0.02))
    lower, higher = (fit.refit(tolerance=0.02 + step).problems[0].value for step in (-1e-6, 1e-6))
    assert fit.duals[0].sum() == pytest.approx((lower - higher) / 2e-6, rel=1e-5)
    assert fit.duals.loc["sex[f]", 0] == pytest.approx(fit.duals.loc["sex[m]", 0])


@pytest.mark.parametrize("is_left", [True, False])
def test_a_sparse_matrix_of_ones_own_stays_sparse(is_left, never_dense):
    rng = np.random.default_rng(0)
    codes, wanted = rng.integers(0, 300, 20_000), rng.uniform(1e6, 2e6, 300)
    S, w = sparse.csr_array((np.full(20_000, 1e4), (np.arange(20_000), codes))), cp.Variable(20_000, nonneg=True)
    problem = cp.Problem(cp.Minimize(-cp.sum(cp.entr(w))), [(S.T @ w if is_left else w @ S) == wanted])
    assert peak_bytes(lambda: bl.solve(problem, "NEWTON")) < 8 * 20_000 * 300 / 4
    assert_allclose(w.value, (wanted / 1e4 / np.bincount(codes))[codes], rtol=1e-7)


def test_more_levels_than_dense_columns_could_hold():
    frame = pd.DataFrame({"place": pd.Categorical(np.arange(400_000) % 2_600)})
    shares = np.linspace(1, 2, 2_600) / np.linspace(1, 2, 2_600).sum()
    fit = bl.reweight(frame, {"place": dict(enumerate(shares))})
    assert_allclose(np.bincount(frame["place"], fit.weights) / len(frame), shares, rtol=1e-6)
    with pytest.raises(bl.DataError, match="Expanding the factors .* 8.3 GB"):
        fit.refit(method=lambda arm: arm.X)
    both = bl.balance(frame.assign(treat=np.arange(len(frame)) // 2_600 % 2), "treat", ["place"])
    with pytest.warns(bl.BalanceWarning, match="kernel distance is left out"):
        assert np.isnan(both.diagnostics()["kernel_distance"])
    with pytest.raises(bl.DataError, match="there must be 4 rows for each"):
        bl.reweight(frame[:5_000], {"place": dict(enumerate(shares))})
