"""On worker processes."""

import logging
import os
from pathlib import Path

import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import balancing as bl
from balancing.spread import cluster
from balancing.support import parallel
from tests.spread.comparing import assert_same_fit, balanced, named, parted, study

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


def test_a_worker_that_dies_changes_nothing(client, tmp_path, monkeypatch):
    dd.from_pandas(study(4000).reset_index(drop=True), npartitions=6).to_parquet(tmp_path / "data")
    data, call = dd.read_parquet(tmp_path / "data"), balanced(bl.Entropy(0.02), sample_weights="s")
    expected = (fit := call(data)).effect("y"), fit.weights.compute()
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
    assert fit.effect("y") == expected[0]
    pd.testing.assert_series_equal(fit.weights.compute(), expected[1], check_exact=True)


def test_what_reaches_the_client_does_not_grow_with_the_rows(monkeypatch):
    total, sizes = cluster.Parts.total, []

    def measured(self, name, function, *others):
        sizes[-1].append(len(cluster.pickled(found := total(self, name, function, *others))))
        return found

    monkeypatch.setattr(cluster.Parts, "total", measured)
    for rows in (2000, 40_000):
        sizes.append([])
        balanced()(parted(study(rows))).effect("y")
    assert max(sizes[1]) < 1.2 * max(sizes[0]) < 50_000


def test_a_block_that_is_moved_keeps_no_views_and_knows_its_size():
    fit = balanced()(parted(study(20_000), [0.5]))
    block, _ = (each.compute() for each in fit.internals.weighed.spread.blocks.values)
    assert block.memory
    assert block.__sizeof__() == pytest.approx(len(cluster.pickled(block)), rel=0.05)


def test_a_refit_shares_the_blocks_and_the_love_plot_is_that_of_memory():
    data = study()
    ours, theirs = (balanced()(frame).refit(tolerance=0.05) for frame in (parted(data), data))
    assert ours.refit(tolerance=0).internals.weighed.spread.blocks is ours.internals.weighed.spread.blocks
    assert ours.refit(estimand="ATE").ess[1] == pytest.approx(theirs.refit(estimand="ATE").ess[1])
    assert isinstance(ours, bl.Fit)
    points = [np.vstack([each.get_offsets() for each in bl.plots.love(fit).collections]) for fit in (ours, theirs)]
    pyplot.close("all")
    np.testing.assert_allclose(*points, atol=1e-7)


@pytest.mark.parametrize("is_watched", [True, False])
def test_progress_is_shown_to_someone_who_watches(monkeypatch, capsys, is_watched):
    monkeypatch.setattr(parallel, "_is_watched", lambda: is_watched)
    balanced()(parted(study()))
    assert ("4 partitions, Newton step" in capsys.readouterr().err) == is_watched
