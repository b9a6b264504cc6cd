"""What the passes send, keep and show."""

import numpy as np
import pytest
from matplotlib import pyplot

import balancing as bl
from balancing.partitions import cluster
from balancing.partitions.array import Partitioned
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


def test_the_client_makes_no_array_with_a_value_for_each_row(monkeypatch):
    beside = Partitioned.beside

    def checked(self, values, axis=0):
        assert isinstance(values, Partitioned) or not values.strides[axis]  # a broadcast number takes no memory
        return beside(self, values, axis)

    monkeypatch.setattr(Partitioned, "beside", checked)
    for method, constraints in (bl.Entropy(0.01), [bl.MaxWeight(4)]), (bl.IPW(), []):
        fit = balanced(method, constraints=constraints, estimand="ATE")(parted(study()))
        fit.effects("cost", by="flag", strata="group")
        fit.regress("y ~ treat * flag", cluster="b")
        assert len(fit.duals) == len(fit.balance_table())


def test_a_refit_shares_the_blocks_and_the_love_plot_is_that_of_memory():
    data = study()
    ours, theirs = (balanced()(frame).refit(tolerance=0.05) for frame in (parted(data), data))
    assert ours.refit(tolerance=0).internals.study is ours.internals.study
    assert ours.refit(estimand="ATE").ess[1] == pytest.approx(theirs.refit(estimand="ATE").ess[1])
    assert isinstance(ours, bl.Fit)
    points = [np.vstack([each.get_offsets() for each in bl.plots.love(fit).collections]) for fit in (ours, theirs)]
    pyplot.close("all")
    np.testing.assert_allclose(*points, atol=1e-7)


@pytest.mark.parametrize("is_watched", [True, False])
def test_progress_is_shown_to_someone_who_watches(monkeypatch, capsys, is_watched):
    monkeypatch.setattr(parallel, "_is_watched", lambda: is_watched)
    monkeypatch.setattr(cluster, "PAUSE", 0)
    balanced()(parted(study()))
    assert ("partitions, Newton step" in capsys.readouterr().err) == is_watched
