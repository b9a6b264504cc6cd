"""The derived error of weights that are an expression in other variables, against finite differences."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import balancing as bl
from balancing.estimation import effect_question
from balancing.estimation.estimators import evaluate
from balancing.estimation.sandwich import influence
from tests.helpers import quietly, toy

COLUMNS = ["a", "flag"]
CENTRES = np.linspace(-2, 2, 7)[:, None]


@pytest.fixture(scope="module")
def frame():
    data = toy(300)
    return data.assign(y=data.y + 2 * data.a**2, site=np.arange(300) % 20)


def bumps(rows):
    return np.exp(-cdist(rows[["a"]], CENTRES, "sqeuclidean"))


def all_rows(arm):
    return arm.study.frame.iloc[arm.study.positions]


def balanced(arm, objective, *more):
    return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, arm.gap(COLUMNS) == 0, *more])


# Each row counts by its sampling weight, so that a nudge to that is the same as drawing the row more often.


def sieve(arm, cap=np.inf):
    B = np.column_stack([bumps(arm.rows), arm.rows.flag])
    ratio = B @ cp.Variable(B.shape[1])
    arm.w = cp.multiply(arm.base, ratio)
    return balanced(arm, arm.base @ -cp.entr(ratio) / len(B), *[ratio <= cap] * (cap < np.inf))


def capped_sieve(arm):
    return sieve(arm, 5 if arm.share == 0 else 3.7)


def penalised_sieve(arm):
    B, theta = bumps(arm.rows), cp.Variable(len(CENTRES), nonneg=True)
    arm.w = cp.multiply(arm.base, B @ theta)
    objective = arm.base @ cp.square(B @ theta) / len(B) + 5 * cp.sum_squares(arm.gap(COLUMNS))
    return cp.Problem(cp.Minimize(objective + 0.01 * cp.norm1(theta)), [cp.mean(arm.w) == 1])


def sites(arm):
    ratio = pd.get_dummies(arm.rows.site).to_numpy(float) @ cp.Variable(arm.rows.site.nunique())
    arm.w = cp.multiply(arm.base, ratio)
    return cp.Problem(
        cp.Minimize(arm.base @ cp.square(ratio) / ratio.size + cp.sum_squares(arm.gap(COLUMNS))), [cp.mean(arm.w) == 1]
    )


def ulsif(arm):
    B, h = arm.split(bumps(all_rows(arm)))
    theta = cp.Variable(len(h), nonneg=True)
    arm.w = cp.multiply(arm.base, B @ theta)
    loss = arm.base @ cp.square(B @ theta) / (2 * len(B)) - h @ theta
    return cp.Problem(cp.Minimize(loss + 0.01 * cp.sum_squares(theta)), [cp.mean(arm.w) == 1])


def entropy_dual(arm):
    beta, level = cp.Variable(arm.X.shape[1]), cp.Variable()
    arm.w = cp.exp(arm.X @ beta + level + np.log(arm.base))
    return cp.Problem(cp.Minimize(cp.mean(arm.w) - level))


def effect(data, method, **options):
    with quietly():
        return bl.balance(data, "treat", COLUMNS, method, **options).effect("y", estimator="weighted", draws=2)


@pytest.mark.parametrize("estimand", ["ATT", "ATE"])
@pytest.mark.parametrize("method", [sieve, capped_sieve, penalised_sieve, sites, ulsif, entropy_dual])
def test_the_influence_is_the_derivative_in_the_sampling_weights(frame, method, estimand):
    direction, step = np.random.default_rng(1).normal(size=len(frame)), 3e-3
    with quietly():
        fits = [
            bl.balance(frame, "treat", COLUMNS, method, estimand=estimand, sample_weights=np.exp(each * direction))
            for each in (0, step, -step)
        ]
        assert fits[0].effect("y", draws=2).se_reason.startswith("From the solved problem")
    runs = [fit.internals for fit in fits]
    question = effect_question(runs[0].study, "y", None, "difference")
    (_, parts), (up, _), (down, _) = (evaluate(question, "weighted", run.study, run.weighting, True) for run in runs)
    rows = influence(parts)
    slope = rows @ direction[runs[0].study.positions]
    assert slope == pytest.approx((up - down) / (2 * step), abs=0.01 * np.linalg.norm(rows))


def in_shares(arm):
    p = cp.Variable(arm.w.size, nonneg=True)
    arm.w = p.size * p
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, p @ arm.X == arm.target])


def set_as_shares(arm):
    arm.p = cp.Variable(arm.w.size, nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(arm.p))), [cp.sum(arm.p) == 1, arm.gap(COLUMNS) == 0])


def each_its_own_site(arm):
    arm.w = sparse.eye_array(arm.w.size, format="csr")[::-1] @ cp.Variable(arm.w.size)
    return balanced(arm, -cp.mean(cp.entr(arm.w)))


@pytest.mark.parametrize("method", [in_shares, set_as_shares, entropy_dual, each_its_own_site])
def test_entropy_balancing_in_other_variables_has_its_error(frame, method):
    found, expected = effect(frame, method), effect(frame, bl.Entropy())
    assert found.se_reason.startswith(expected.se_reason)
    assert found.se == pytest.approx(expected.se, rel=0.02)


@pytest.mark.parametrize("mean", [lambda T, theta: T.mean(axis=0) @ theta, lambda T, theta: cp.mean(T @ theta)])
def test_rows_that_were_summed_beforehand(frame, mean):
    def as_in_the_paper(arm):
        B, target = bumps(arm.rows), bumps(all_rows(arm)[arm.study.target_rows])
        theta = cp.Variable(len(CENTRES), nonneg=True)
        arm.w = B @ theta
        loss = cp.quad_form(theta, B.T @ B / len(B) + 0.02 * np.eye(theta.size)) / 2 - mean(target, theta)
        return cp.Problem(cp.Minimize(loss), [B.mean(axis=0) @ theta == 1])

    found, expected = effect(frame, as_in_the_paper), effect(frame, ulsif)
    assert found.se_reason.startswith("From the solved problem")
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-3)


def test_a_cost_on_each_sites_own_weight_is_that_of_its_rows(frame):
    def by_site(arm):
        codes, sizes = np.unique(arm.rows.site, return_inverse=True, return_counts=True)[1:]
        v = cp.Variable(len(sizes))
        arm.w = v[codes]
        objective = sizes @ cp.square(v) / len(codes) + cp.sum_squares(arm.gap(COLUMNS))
        return cp.Problem(cp.Minimize(objective), [sizes @ v == len(codes)])

    found, expected = effect(frame, by_site), effect(frame, sites)
    assert found.se_reason.startswith("From the solved problem")
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-3)


def test_a_loss_on_the_targets_rows_is_resampled(frame):
    def kliep(arm):
        B, theta = bumps(all_rows(arm)), cp.Variable(len(CENTRES), nonneg=True)
        arm.w = B[arm.index] @ theta
        return cp.Problem(cp.Maximize(cp.mean(cp.log(B[arm.study.target_rows] @ theta))), [cp.mean(arm.w) == 1])

    assert effect(frame, kliep).se_method == "bootstrap"
