"""What the passes send, keep and show."""

import numpy as np
import pytest
from matplotlib import pyplot

import balancing as bl
from balancing.partitions import cluster
from balancing.support import parallel
from tests.partitions.comparing import balanced, parted, study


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
