import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import balancing as bl
from tests.helpers import LALONDE, TOY, assert_same_weights, clean_fit, least_squares, point, quietly, toy


def test_compare(data):
    table = bl.compare(data, "treat", TOY, [bl.Entropy(), bl.DCB(), bl.D2VD(), bl.KDB(rank=3)], outcome="y")
    assert list(table.index) == ["Entropy", "DCB", "D2VD", "KDB(rank=3)"]
    for name in ("Entropy", "DCB"):
        fit = clean_fit(name)
        expected = [point(fit), *fit.effect("y").ci, fit.ess[0], fit.diagnostics()["kernel_distance"]]
        assert table.loc[name, ["estimate", "ci_low", "ci_high", "ess", "kernel_distance"]].tolist() == pytest.approx(
            expected
        )
    assert "cannot do estimand='ATT'" in table.loc["D2VD", "error"]
    assert "rank 3" in table.loc["KDB(rank=3)", "warning"]
    with pytest.raises(bl.DataError, match="no argument 'estimnd'"):
        bl.compare(data, "treat", TOY, [bl.Entropy()], estimnd="ATE")


@pytest.mark.parametrize("caliper", [None, 0.1])
def test_match_against_all_distances(data, caliper):
    X, treated = (data[["b", "flag"]] / data[["b", "flag"]].std()).to_numpy(), data.treat.to_numpy() == 1
    distances = cdist(X[treated], X[~treated])
    nearest = distances.min(axis=1)
    ties, kept = np.isclose(distances, nearest[:, None]), nearest <= (caliper or np.inf)
    counts = (ties / ties.sum(axis=1, keepdims=True))[kept].sum(axis=0)
    fit = bl.match(data, "treat", ["b", "flag"], caliper=caliper)
    assert_same_weights(fit.weights[~treated], counts / counts.mean())
    assert_same_weights(fit.weights[treated], kept / kept.mean())
    assert fit.model.unmatched == (~kept).sum()
    assert fit.effect("y").se_method == "fixed"
    with pytest.warns(bl.BalanceWarning, match="not valid"):
        fit.effect("y", se="bootstrap", draws=3)


@pytest.mark.parametrize(
    ("estimand", "expected"),
    [("ATT", "20 of 40 treated rows"), ("ATC", "20 of 30 control rows"), ("ATE", "40 of 70 rows")],
)
def test_an_estimate_says_whom_a_caliper_kept(estimand, expected):
    x = np.r_[np.arange(20), np.full(20, 500), np.arange(20), np.full(10, -500)]
    data = pd.DataFrame({"x": x, "treat": np.arange(70) < 40, "y": np.cos(np.arange(70))})
    fit = bl.match(data, "treat", ["x"], caliper=0.2, estimand=estimand)
    for estimate in (fit.effect("y"), fit.effect("y", se="none"), fit.mean("y", False)):
        assert str(estimate).splitlines()[0].endswith(f"for the {expected} that were matched")
    assert fit.effect("y").estimand == estimand
    with quietly():
        assert "matched" not in str(bl.match(data, "treat", ["x"], estimand=estimand).effect("y"))


def test_every_table_has_the_smallest_arms_effective_size(lalonde):
    arguments = (lalonde, "treat", LALONDE)
    with quietly():
        fit = bl.balance(*arguments, bl.IPW(), estimand="ATE")
        compared = bl.compare(*arguments, [bl.IPW()], estimand="ATE")
        path = fit.path(clip=[None])
    w = fit.weights[lalonde.treat == 1]
    for row in (fit.diagnostics(), compared.iloc[0], path.iloc[0]):
        assert row["min_ess"] == pytest.approx(w.sum() ** 2 / (w**2).sum())
        assert row["ess"] > 100 * row["min_ess"]
        assert row.index[-1] == "min_ess"


def test_tune_and_rank_features_have_the_smallest_arms_effective_size(data):
    treated = data.treat.sum()
    with quietly():
        tuned = bl.tune(data, "treat", TOY, bl.Stable(), {"tolerance": [10]}, outcome="y", folds=4)
    assert list(tuned.table) == ["tolerance", "estimate", "rmse", "warning", "error", "min_ess"]
    assert tuned.table["min_ess"][0] == pytest.approx(treated - np.ceil(treated / 4))  # equal weights
    ranked = bl.rank_features(data, ["treat"], "y", covariates=TOY)
    assert ranked["min_ess"]["treat"] == pytest.approx(clean_fit("Entropy").ess.min())


def test_a_contrast_of_three_arms():
    data, asked = toy(900, arms=3), {"outcome": "y", "contrast": (2, 0)}
    fit = bl.balance(data, "treat", TOY, estimand="ATE")
    means = (fit.weights * data.y).groupby(data.treat).mean()
    assert fit.path(**asked, tolerance=[0])["estimate"][0] == pytest.approx(means[2] - means[0])
    compared = bl.compare(data, "treat", TOY, [bl.Entropy()], estimand="ATE", **asked)
    assert compared["estimate"].iloc[0] == pytest.approx(means[2] - means[0])
    tuned = bl.tune(data, "treat", TOY, bl.Entropy(), {"tolerance": [0]}, estimand="ATE", **asked)
    assert (tuned.reference, tuned.table["estimate"][0]) == pytest.approx((4, 4), abs=0.6)
    with pytest.raises(bl.DataError, match="which two"):
        fit.path("y", tolerance=[0])
    with pytest.raises(bl.DataError, match="without an outcome"):
        fit.path(contrast=(2, 0), tolerance=[0])


def test_one_arm_has_no_contrast(data):
    asked = {"outcome": "y", "contrast": (1, 0)}
    for ask in (
        lambda: bl.balance(data, "treat", TOY, estimand="AO").path(**asked, tolerance=[0]),
        lambda: bl.compare(data, "treat", TOY, [bl.Entropy()], estimand="AO", **asked),
        lambda: bl.tune(data, "treat", TOY, bl.Entropy(), {"tolerance": [0]}, estimand="AO", **asked),
    ):
        with pytest.raises(bl.DataError, match="need two arms"):
            ask()


def test_match_with_nothing_in_the_caliper(data):
    with pytest.raises(bl.InfeasibleError, match="caliper"):
        bl.match(data, "treat", TOY, caliper=1e-6)


def test_tune_prefers_the_options_that_balance(data):
    grid = {"l1": [1e4, 1e-3], "weight_penalty": [10, 100]}
    tuned = bl.tune(data, "treat", TOY, bl.DCB(), grid, outcome="y", reference="matching")
    assert tuned.reference == point(bl.match(data, "treat", TOY), estimator="weighted")
    assert tuned.best.l1 == 1e-3
    assert tuned.fit.method == tuned.best
    assert tuned.table["warning"].str.contains("collapsed").tolist() == [True, True, False, False]
    with pytest.raises(bl.DataError, match="no option 'l3'"):
        bl.tune(data, "treat", TOY, bl.DCB(), {"l3": [1]}, outcome="y")


def test_rank_features():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(800, 2)), columns=["weak", "strong"])
    data = data.assign(
        size=rng.normal(size=800), proxy=data.strong ^ (rng.random(800) < 0.2), kind=np.resize(list("xyz"), 800)
    )
    data["nested"] = data.weak & (rng.random(800) < 0.3)
    data["y"] = data.weak - 4 * data.strong + 2 * (data["size"] > 0) + rng.normal(size=800) / 3
    table = bl.rank_features(data, ["weak", "kind", "proxy", "strong", "size"], "y")
    assert list(table.index) == ["strong", "size", "weak", "proxy", "kind"]
    assert table["estimate"][:4].tolist() == pytest.approx([-4, 2, 1, 0], abs=0.2)
    assert "3 levels" in table.loc["kind", "error"]
    errors = bl.rank_features(data, ["weak", "strong"], "y", covariates=["nested"])["error"]
    assert errors["strong"] == ""
    assert "InfeasibleError" in errors["weak"]


def everything(data):
    fit = bl.balance(data, "treat", TOY, bl.Stable(0.01), constraints=[lambda arm: arm.w <= 5])
    methods = [bl.Entropy(), bl.IPW(), bl.D2VD(), lambda arm: least_squares(arm)]
    return [
        pd.Series(vars(fit.effect("y", se="bootstrap", draws=30, seed=3))),
        bl.compare(data, "treat", TOY, methods, outcome="y").drop(columns="seconds"),
        bl.tune(data, "treat", TOY, bl.Stable(), {"tolerance": [0, 0.1]}, outcome="y").table,
        bl.rank_features(data, ["treat", "flag", "a"], "y"),
    ]


def assert_unchanged(data, **config):
    expected = everything(data)
    with joblib.parallel_config(**config):
        found = everything(data)
    for left, right in zip(found, expected, strict=True):
        assert left.equals(right)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_local_workers_change_nothing(data, backend):
    assert_unchanged(data, backend=backend, n_jobs=2)


@pytest.mark.filterwarnings("ignore:::distributed", "ignore::ResourceWarning")
def test_a_dask_cluster_changes_nothing(data):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_unchanged(data, backend="dask")
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 10
