"""On worker processes."""

import logging
import os
from pathlib import Path

import dask.dataframe as dd
import distributed
import pandas as pd
import pytest

import balancing as bl
from balancing.partitions import cluster
from tests.partitions.comparing import assert_same_fit, balanced, named, parted, study

pytestmark = pytest.mark.filterwarnings("ignore:::distributed", "ignore::ResourceWarning")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.mark.parametrize(("method", "estimand"), [(bl.Entropy(0.02), "ATE"), (bl.CBPS(), "ATT")], ids=named)
def test_workers_give_what_memory_gives(client, method, estimand):
    call = balanced(method, estimand=estimand, sample_weights="s")
    assert_same_fit(call, study().sort_values(["treat", "group"]), table=estimand == "ATT")


def test_a_fit_says_when_its_cluster_is_gone(client):
    with distributed.Client(client.scheduler.address):
        fit = balanced()(parted(study()))
    with pytest.raises(bl.DataError, match="is closed"):
        fit.effect("y")


def test_a_worker_that_dies_changes_nothing(client, tmp_path, monkeypatch):
    dd.from_pandas(study(4000).reset_index(drop=True), npartitions=6).to_parquet(tmp_path / "data")
    data, call = dd.read_parquet(tmp_path / "data"), balanced(bl.Entropy(0.02), sample_weights="s")
    expected = (fit := call(data)).effect("y", estimator="weighted"), fit.weights.compute()
    total, passes, mark = cluster.Parts.total, [], tmp_path / "died"

    def fatal(self, name, function, *others):
        """In the middle of the second step, the first worker to get there ends its process."""

        def dying(*values):
            try:
                Path(mark).touch(exist_ok=False)
            except FileExistsError:
                return function(*values)
            os._exit(1)

        passes.append(name)
        return total(self, name, dying if passes.count("Newton step") == 2 else function, *others)

    monkeypatch.setattr(cluster.Parts, "total", fatal)
    before, fit = set(client.nthreads()), call(data)
    assert mark.exists()
    assert len(before - set(client.nthreads())) == 1
    assert fit.effect("y", estimator="weighted") == expected[0]
    pd.testing.assert_series_equal(fit.weights.compute(), expected[1], check_exact=True)
