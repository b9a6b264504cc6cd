import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import balancing as bl
from balancing.modelling import Kernel
from balancing.modelling.toolkit import kernel
from balancing.solving import Solver
from tests.helpers import LALONDE, assert_same_weights, point, quietly, toy, unadjusted

COVARIATES = ["a", "b", "flag"]


def kernel_matrix(data, covariates, bandwidth="median_squared", standardize=True):
    X = data[covariates].to_numpy(float)
    squares = pdist(X / X.std(axis=0, ddof=1) if standardize else X, "sqeuclidean")
    s = np.median(squares[squares > 0])
    return np.exp(-squareform(squares) / {"median_squared": s**2, "median": s}.get(bandwidth, 4.0))


@pytest.mark.parametrize(
    ("options", "estimand"),
    [
        ({}, "ATT"),
        ({"moments": None, "bandwidth": "median"}, "ATC"),
        ({"bandwidth": 2.0, "ridge": 0.1, "between": 0}, "ATE"),
        ({}, "ATE"),
        ({"between": 1, "moments": None, "ridge": 0.01}, "ATE"),
        ({"between": 500, "moments": "propensity"}, "ATE"),
        ({"standardize": False, "bandwidth": "median"}, "AO"),
        ({"two_way": True}, "ATE"),
        ({"two_way": True, "moments": "propensity"}, "ATE"),
    ],
)
def test_against_the_dense_programme(options, estimand):
    data, method = toy(120), bl.KDB(**options)
    K, t = kernel_matrix(data, COVARIATES, method.bandwidth, method.standardize), data.treat.to_numpy()
    G = data[COVARIATES].to_numpy(float) / [1, 20, 1]
    if method.moments == "propensity":
        G = bl.balance(data, "treat", COVARIATES, bl.IPW()).model.propensity.to_numpy()
    p, q = cp.Variable(len(t), nonneg=True), 1 / np.bincount(t)[t]
    arms = [cp.multiply(t == arm, p) for arm in (0, 1)]
    targets = {"ATT": (t == 1) * q, "ATC": (t == 0) * q}
    gaps = [arm - targets.get(estimand, 1 / len(t)) for arm in arms]
    gaps = [arms[1] - arms[0]] if method.two_way else gaps
    distance = sum(cp.quad_form(gap, cp.psd_wrap(K)) for gap in gaps)
    if estimand == "ATE" and not method.two_way:
        between = options.get("between", 50)
        distance = (distance + between * cp.quad_form(arms[1] - arms[0], cp.psd_wrap(K))) / np.sqrt(1 + 2 * between)
    objective = distance + method.ridge * cp.sum_squares(p - q)
    constraints = [cp.sum(arm) == 1 for arm in arms] + [gap @ G == 0 for gap in gaps if method.moments]
    cp.Problem(cp.Minimize(1e6 * objective), constraints).solve("CLARABEL")
    expected = p.value / q * (t == 1 if estimand == "AO" else 1)
    assert_same_weights(bl.balance(data, "treat", COVARIATES, method, estimand=estimand), expected, atol=2e-3)


def test_presets_are_two_way_only_for_the_ate(data):
    for preset, moments in ((bl.KDB.kdbc, None), (bl.KDB.kdm1, "first"), (bl.KDB.kdps, "propensity")):
        for estimand in ("ATT", "ATE"):
            spelt = bl.KDB(1, moments, standardize=False, two_way=estimand == "ATE")
            fits = [bl.balance(data, "treat", ["a", "flag"], each, estimand=estimand) for each in (preset(1), spelt)]
            assert_same_weights(*fits)


def test_two_way_takes_constraints_and_sampling_weights(data):
    method = bl.KDB(1e6, None, two_way=True)
    fit = bl.balance(data, "treat", COVARIATES, method, estimand="ATE", sample_weights="b")
    assert_same_weights(fit, data.b / data.b.groupby(data.treat).transform("mean"), atol=1e-3)
    capped = fit.refit(constraints=[bl.MaxWeight(1.3)])
    assert capped.weights.groupby(data.treat).max().tolist() == pytest.approx([1.3, 1.3])


def test_the_factor_is_within_its_reported_error():
    Z = np.random.default_rng(0).normal(size=(1500, 4)) / 4
    for cap in (20, 1500):
        factor = kernel.factorise(Z, 1e-9, cap)
        error = np.abs(np.exp(-squareform(pdist(Z, "sqeuclidean"))) - factor.F @ factor.F.T).max()
        assert error == pytest.approx(factor.error, rel=1e-3)
    assert factor.error <= 1e-9


def test_a_spoiling_rank_cap_warns(data):
    with pytest.warns(bl.BalanceWarning, match="rank 3, with an approximation error"):
        fit = bl.balance(data, "treat", COVARIATES, bl.KDB(rank=3))
    assert fit.model.rank == fit.model["rank"] == 3


def test_row_order_on_many_rows(lalonde):
    data = lalonde.iloc[:6000]
    fits = [bl.balance(frame, "treat", LALONDE, bl.KDB()) for frame in (data, data.sample(frac=1, random_state=0))]
    assert_same_weights(fits[0], fits[1].weights.sort_index(), atol=0.01)


def test_kernel_distance_against_the_dense_matrix(monkeypatch):
    data = toy(1200)
    fit = bl.balance(data, "treat", COVARIATES)
    signed = (fit.weights * (2 * data.treat - 1) / data.groupby("treat").y.transform("size")).to_numpy()
    expected = np.sqrt(signed @ kernel_matrix(data, COVARIATES) @ signed)
    assert fit.diagnostics()["kernel_distance"] == pytest.approx(expected, rel=1e-8)
    monkeypatch.setattr(kernel, "EXACT_DISTANCE_ROWS", 100)
    assert fit.diagnostics()["kernel_distance"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("estimand", "least"), [("ATT", 0.99), ("ATE", 0.5)])
def test_max_kernel_distance(data, estimand, least):
    free = bl.balance(data, "treat", COVARIATES, estimand=estimand)
    bound = free.diagnostics()["kernel_distance"] / 2
    distance = free.refit(constraints=[bl.MaxKernelDistance(bound)]).diagnostics()["kernel_distance"]
    assert least * bound < distance <= bound


def test_a_kernel_distance_out_of_reach_is_blamed(data):
    with pytest.raises(bl.InfeasibleError, match="MaxKernelDistance"):
        bl.balance(
            data.assign(a=data.a * (1 + 2 * data.treat)), "treat", ["a"], constraints=[bl.MaxKernelDistance(1e-3)]
        )


def test_ridge_path_shares_the_factor(data, monkeypatch):
    fit = bl.balance(data, "treat", COVARIATES, bl.KDB())
    cold = point(bl.balance(data, "treat", COVARIATES, bl.KDB(1)))
    monkeypatch.setattr(kernel, "factorise", lambda *_: pytest.fail("factorised again"))
    path = fit.path("y", ridge=[0.001, 0.1, 1])
    assert path["ess"].is_monotonic_increasing
    assert path["estimate"].iloc[-1] == pytest.approx(cold)


def test_kernel_balance_removes_the_bias_that_means_leave():
    draws = [bl.datasets.kdb_simulation_1(treatment="U", outcome="U", seed=seed) for seed in range(25)]
    kdbc, entropy = (
        np.mean(
            [unadjusted(bl.balance(draw, "treat", draw.attrs["covariates"], method, estimand="ATE")) for draw in draws]
        )
        for method in (bl.KDB.kdbc(), bl.Entropy())
    )
    assert kdbc == pytest.approx(20 - 0.1, abs=0.45)
    assert entropy == pytest.approx(20 - 4.2, abs=1.6)


def test_three_arms_with_sampling_weights_against_the_dense_programme():
    data = toy(150, arms=3)
    K, s = kernel_matrix(data, ["a"], 2.0, standardize=False), data.b.to_numpy(float)
    masks = [(data.treat == arm).to_numpy() for arm in range(3)]
    p, q = cp.Variable(150, nonneg=True), s / np.bincount(data.treat, s)[data.treat]
    gaps = [cp.multiply(mask, p) - s / s.sum() for mask in masks]
    pairs = [a - b for a, b in itertools.combinations(gaps, 2)]
    own, between = (sum(cp.quad_form(gap, cp.psd_wrap(K)) for gap in each) for each in (gaps, pairs))
    chi_square = cp.square(p - q) @ (1 / (np.bincount(data.treat)[data.treat] * q))
    objective = (own + 6 / 2 * between) / np.sqrt(1 + 6 * 3 / 2) + 0.01 * chi_square
    cp.Problem(cp.Minimize(1e5 * objective), [cp.sum(gap) == 0 for gap in gaps]).solve("CLARABEL")
    method = bl.KDB(0.01, None, 2.0, standardize=False, rank=150, between=6)
    with pytest.warns(bl.BalanceWarning, match="can undo the sampling weights"):
        fit = bl.balance(data, "treat", ["a"], method, estimand="ATE", sample_weights="b")
    assert_same_weights(fit, p.value * np.bincount(data.treat)[data.treat], atol=2e-3)


def test_the_distance_between_the_arms_removes_bias_whether_or_not_the_effect_varies():
    errors = []
    for seed in range(25):
        data = bl.datasets.kdb_simulation_1(treatment="U", outcome="U", variance=0, seed=seed)
        effects = 16 * np.exp(data.x1 / 2)
        with quietly():
            fits = [
                bl.balance(data, "treat", data.attrs["covariates"], method, estimand="ATE")
                for method in (bl.KDB(), bl.KDB(between=0), bl.KDB(two_way=True))
            ]
            errors.append(
                [[point(fit, data.y + data.treat * each) - np.mean(each) for fit in fits] for each in (0, effects)]
            )
    constant, varying = np.abs(np.mean(errors, axis=0) - 20)
    assert constant[0] < constant[1] / 2
    assert varying[0] < 0.7 * varying[1:].min()


def test_each_arms_label_finds_the_joint_problem(data):
    fit = bl.balance(data, "treat", COVARIATES, bl.KDB(), estimand="ATE")
    assert list(fit.problems) == ["three_way"]
    assert fit.problems[0] is fit.problems[1] is fit.problems["three_way"]
    assert list(fit.duals) == [0, 1]
    with pytest.raises(KeyError):
        fit.problems[2]


def test_many_arms_stay_joined_at_a_lower_rank(monkeypatch):
    monkeypatch.setattr(kernel, "JOINT_COLUMNS", 90)
    monkeypatch.setattr(kernel, "MOST_JOINT_COLUMNS", 120)
    with quietly():
        fit = bl.balance(toy(300, arms=3), "treat", COVARIATES, bl.KDB(), estimand="ATE")
    assert (fit.model.rank, fit.model.between) == (30, 50)
    with pytest.raises(bl.DataError, match="smaller rank=, of at most 40"), quietly():
        fit.refit(rank=50)


@pytest.mark.parametrize(
    ("options", "estimand"),
    [({"between": 1}, "ATT"), ({"between": 0, "two_way": True}, "ATE"), ({"between": -1}, "ATE")],
)
def test_between_is_refused_where_it_means_nothing(data, options, estimand):
    with pytest.raises(bl.DataError, match="between"):
        bl.balance(data, "treat", COVARIATES, bl.KDB(**options), estimand=estimand)


def test_our_solver_proves_a_joint_problem_infeasible_in_few_steps(data):
    """With a limit on its steps the dual method does not hand over to the interior point."""
    data = data.assign(a=data.a + 4 * data.treat)
    w = cp.Variable(len(data), nonneg=True)
    arms = [(w[np.flatnonzero(data.treat == arm)], data.a[data.treat == arm].to_numpy()) for arm in (0, 1)]
    constraints = [each for part, a in arms for each in (cp.mean(part) == 1, part @ a / len(a) == 4)]
    solver = Solver("NEWTON", {"max_iter": 15})
    with pytest.raises(bl.InfeasibleError):
        solver.solve("joint", cp.Problem(cp.Minimize(cp.sum_squares(w)), constraints))


@pytest.mark.parametrize("options", [{"bandwidth": "median"}, {"bandwidth": 2.0, "standardize": False}])
def test_diagnostics_are_in_the_fits_own_kernel_unless_one_is_given(data, options):
    method = bl.KDB(**options)
    fit = bl.balance(data, "treat", ["a", "flag"], method)
    signed = (fit.weights * (2 * data.treat - 1) / data.groupby("treat").y.transform("size")).to_numpy()
    for given, spelt in [(None, options), (Kernel(**options), options), (bl.KDB(), {})]:
        found = fit.diagnostics(kernel=given)
        expected = signed @ kernel_matrix(data, ["a", "flag"], **spelt) @ signed
        assert found["squared_kernel_distance"] == pytest.approx(expected, rel=1e-5)
        assert found.attrs["kernel"] == repr(Kernel(**spelt))
    with pytest.raises(bl.DataError, match="kernel must be a KDB"):
        fit.diagnostics(kernel="median")


def test_compare_has_one_kernel_and_names_it(nsw):
    methods = {"entropy": bl.Entropy(), "fails": bl.KDB(bandwidth=1e-9), "kdbc": bl.KDB.kdbc(), "default": bl.KDB()}
    table = bl.compare(nsw, "treat", LALONDE, methods)
    assert table.attrs["kernel"] == repr(Kernel(standardize=False))
    expected = bl.balance(nsw, "treat", LALONDE).diagnostics(kernel=bl.KDB.kdbc())["kernel_distance"]
    assert table["kernel_distance"]["kdbc"] < table["kernel_distance"]["entropy"] == pytest.approx(expected)
    assert table["warning"].str.contains("not the kernel").tolist() == [False, False, False, True]
    assert table["error"].ne("").tolist() == [False, True, False, False]
    assert bl.compare(nsw, "treat", LALONDE, methods, kernel=bl.KDB()).attrs["kernel"] == repr(Kernel())


def test_max_kernel_distance_follows_the_kernel_of_the_diagnostics(data):
    narrow = bl.KDB(10, bandwidth="median")
    for method, given in [(narrow, None), (bl.Entropy(), narrow)]:
        free = bl.balance(data, "treat", COVARIATES, method)
        bound = free.diagnostics(kernel=given)["kernel_distance"] / 2
        bounded = free.refit(constraints=[bl.MaxKernelDistance(bound, given)])
        assert 0.99 * bound < bounded.diagnostics(kernel=given)["kernel_distance"] <= bound
