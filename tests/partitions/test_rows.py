"""However often Dask computes a partition, no row gets another row's value."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import balancing as bl
from balancing.partitions.cluster import Parts
from tests.partitions.comparing import parted

pytestmark = pytest.mark.filterwarnings("ignore:.*negative:balancing.BalanceWarning")

COVARIATES = ["u", "v", "x"]


def pupils(n=400):
    """The treatment and the first two covariates belong to the school."""
    rng = np.random.default_rng(0)
    school = rng.integers(0, 40, n)
    t, (u, v) = school % 2, rng.normal(size=(2, 40))[:, school]
    x = rng.normal(size=n) + t / 2
    columns = {"school": school, "t": t, "u": u, "v": v, "x": x, "y": t + 3 * x + rng.normal(size=n)}
    return pd.DataFrame(columns).assign(s=rng.uniform(0.3, 3, n), key=rng.permutation(n))


def fitted(data, **options):
    return bl.balance(data, "t", COVARIATES, bl.Calibration("linear"), **options)


def weights_by_hand(data, s=None):
    """Linear calibration in closed form. Each arm's weights have mean 1."""
    s = np.ones(len(data)) if s is None else data[s].to_numpy(float)
    X, is_treated = np.column_stack([np.ones(len(data)), data[COVARIATES].to_numpy(float)]), (data.t == 1).to_numpy()
    goal, own = np.average(X[is_treated], axis=0, weights=s[is_treated]), X[~is_treated]
    w = s / s[is_treated].mean()
    w[~is_treated] = s[~is_treated] * (own @ np.linalg.solve(own.T * s[~is_treated] @ own, goal)) * len(own)
    return w


def effect_by_hand(data, s=None):
    means = (weights_by_hand(data, s) * data.y.astype(float)).groupby(data.t.to_numpy(int)).mean()
    return pytest.approx(means[1] - means[0])


def schools():
    return dd.from_pandas(pd.DataFrame({"school": range(40), "town": 1.0}), npartitions=2)


SHUFFLES = {
    "set_index": lambda data: data.set_index("school"),
    "merge": lambda data: data.merge(schools(), on="school", broadcast=False),
}


@pytest.mark.parametrize(("name", "scheduler"), [("set_index", "synchronous"), ("merge", "threads")])
def test_after_a_shuffle_the_effect_is_right_and_the_weights_wait_for_persist(name, scheduler):
    data = pupils()
    with dask.config.set(scheduler=scheduler):
        shuffled = SHUFFLES[name](dd.from_pandas(data, npartitions=4))
        fit = fitted(shuffled, sample_weights=2 * shuffled.s)
        assert fit.effect("y", se="none").estimate == effect_by_hand(data, "s")
        with pytest.raises(bl.DataError, match=r"another order each time.*persist\(\)"):
            fit.weights.compute()
        kept = shuffled.persist()
        fit = fitted(kept)
        np.testing.assert_allclose(fit.weights.compute(), weights_by_hand(kept.compute()), atol=1e-6)
        with pytest.raises(bl.DataError, match="outcome cannot be paired"):
            fit.effect(shuffled.y)


def test_a_sort_leaves_its_ties_in_any_order():
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        fit = fitted(dd.from_pandas(pupils(), npartitions=2).sort_values("school"))
        with pytest.raises(bl.DataError, match="another order each time"):
            fit.weights.compute()


def test_a_unique_key_fixes_the_order_of_a_shuffle():
    data = dd.from_pandas(pupils(), npartitions=2).set_index("key")
    fit = fitted(data)
    np.testing.assert_allclose(fit.weights.compute(), weights_by_hand(data.compute()), atol=1e-6)


def test_a_series_from_elsewhere_is_paired_by_its_index():
    data, y = (dd.from_pandas(each, npartitions=2) for each in (pupils().drop(columns="y"), pupils().y))
    assert fitted(data).effect(y, se="none").estimate == effect_by_hand(pupils())


@pytest.mark.parametrize(
    ("label", "options"),
    [("x", {}), ("s", {"sample_weights": "s"}), ("key", {"constraints": [lambda arm: arm.mean("key") == 190]})],
)
def test_two_values_that_change_places_after_the_fit(label, options, tmp_path):
    (data := pupils()).to_pickle(path := tmp_path / "data")
    fit = fitted(dd.from_map(pd.read_pickle, [path]), **options)
    data.loc[[1, 2], label] = data.loc[[2, 1], label].to_numpy()
    data.to_pickle(path)
    for read in (fit.weights.compute, lambda: fit.effect("y")):
        with pytest.raises(bl.DataError, match="have changed since the fit"):
            read()


def test_a_block_that_is_lost_must_come_back_with_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(Parts, "kept", lambda parts: parts)  # as if the workers stopped after each pass
    (data := pupils()).to_pickle(path := tmp_path / "data")
    fit = fitted(dd.from_map(pd.read_pickle, [path]))
    data.assign(x=np.roll(data.x, 1)).to_pickle(path)
    with pytest.raises(bl.DataError, match="have changed since the fit"):
        fit.balance_table()


def test_a_covariate_that_is_drawn_anew_is_refused_but_another_column_may_be():
    def drawn(label):
        return parted(pupils()).map_partitions(lambda rows: rows.assign(**{label: rng.normal(size=len(rows))}))

    rng = np.random.default_rng(0)
    with pytest.raises(bl.DataError, match=r"random draw.*persist\(\)"):
        fitted(drawn("x"))
    np.testing.assert_allclose(fitted(drawn("s")).weights.compute(), weights_by_hand(pupils()), atol=1e-6)


@pytest.mark.parametrize("spread", [parted, lambda data: dd.from_pandas(data, npartitions=2)], ids=["map", "pandas"])
def test_numbers_that_are_held_as_objects(spread):
    data = pupils().assign(t=lambda data: data.t == 1).astype(object)
    objects = spread(data)
    fit = fitted(objects, sample_weights=objects.s)
    assert fit.effect("y", se="none").estimate == effect_by_hand(data, "s")
    with pytest.raises(bl.DataError, match="'x' holds numbers as text"):
        fitted(spread(data.assign(x=data.x.map(str).astype(object))))
