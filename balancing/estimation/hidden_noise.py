"""Find the noise that a standard error cannot see, because one row or one cluster holds all that would show it.

Balancing a level sets the sum of its rows' residuals to 0. If the level lies within one cluster, that cluster's
own noise goes with the sum. It still moves the estimate, but neither the sandwich nor the bootstrap shows it.
"""

from collections.abc import Hashable, Iterator

import numpy as np

from balancing.data import Study
from balancing.data.levels import Levels
from balancing.errors import counted, listing, warn
from balancing.estimation.estimators import evaluate
from balancing.estimation.question import Question
from balancing.estimation.sampling import target_has_columns
from balancing.estimation.sandwich import as_known, influence
from balancing.estimation.statistic import ArmMean
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, looked_up, norm, padded
from balancing.support.rows import Ends, additive

# Shares of an arm's variance that are hidden: too little to mention, and too much to give a standard error.
NEGLIGIBLE, NEARLY_ALL = 0.01, 0.95


def noise_is_seen(
    means: list[ArmMean],
    outcome: Hashable,
    estimator: str,
    study: Study,
    weighting: Weighting,
    clusters: Array | None,
    influences: Array | None,
) -> bool:
    """Whether the data show enough of the noise to give a standard error. Warns of any noise that is hidden.

    `influences` has each row's influence on the estimate, or is None if that is unknown.
    """
    if not all(_has_several_units(mean, clusters) for mean in means):
        return False
    is_linear = influences is not None
    hidden = [_hidden_share(mean, estimator, study, weighting, clusters, is_linear) for mean in means]
    if min(hidden) > NEARLY_ALL:
        return False
    if clusters is None or influences is None:
        return True
    by_row = study.folded(influences)
    if _clustered(by_row, clusters) < 1e-6 * norm(by_row):
        warn(
            f"Every cluster's residuals of {outcome!r} sum to 0, so the clusters' noise is unknown and there is "
            "no standard error. If the covariates tell all the clusters apart, balance fewer of them."
        )
        return False
    return True


def _has_several_units(mean: ArmMean, clusters: Array | None) -> bool:
    is_used = np.abs(mean.loads) > 1e-6 / len(mean.loads)
    count, ends = _units_of(None if clusters is None else clusters[mean.weights.rows], is_used)
    if count != 1 and ends.low != ends.high:
        return True
    unit = "row" if count == 1 else "cluster"
    warn(f"Arm {mean.arm!r} has 1 {unit}, so its noise is unknown, and so is the standard error.")
    return False


def _hidden_share(
    mean: ArmMean, estimator: str, study: Study, weighting: Weighting, clusters: Array | None, is_linear: bool
) -> float:
    """How much of an arm's variance is hidden, were all its clusters equally noisy."""
    arm, p, rows = mean.arm, mean.loads, mean.weights.rows
    if clusters is None or arm not in weighting.arms:
        return 0.0
    used = np.abs(mean.weights.values) > 1e-6 * mean.weights.values.mean()
    every = Levels(study)
    levels = dict(_levels_in_one_cluster(study, rows, used, clusters))
    if not levels:
        return 0.0

    # Whether a level is absorbed depends on the method, its tolerance and the estimator. So we try it: give those
    # clusters noise and the others none, and compare the variance that is found with that under known weights.
    is_confined = every.rows_with(list(levels))[rows] & used
    held_clusters = np.unique(list(levels.values()))
    signs = padded((-1.0) ** np.arange(len(held_clusters)), held_clusters, int(clusters.max()) + 1)
    y = padded(is_confined * looked_up(clusters[rows], table=signs), rows, study.size)
    trial = Question("", y, (arm,), "mean")
    known = as_known(study, weighting)

    def error(estimator: str, weighting: Weighting) -> float:
        return _clustered(study.folded(influence(evaluate(trial, estimator, study, weighting, False)[1])), clusters)

    # Weights that we can only refit are taken to absorb the terms, as a regression does.
    found = error(estimator, weighting) if is_linear else error("wls", known)
    whole = error("weighted", known)
    if found >= 0.9 * whole:
        return 0.0
    held, total = (np.square(np.bincount(clusters[rows], part)).sum() for part in (p * is_confined, p))
    share = (1 - (found / whole) ** 2) * held / total
    if share > NEGLIGIBLE:
        where = "" if len(study.arms) == 1 else f" in arm {arm!r}"
        names = listing(every[level].name for level in levels)
        warn(
            f"{counted(len(levels), 'balanced level', 'lies', 'each lie')} within one cluster{where}: "
            f"{names}. That hides about {share:.0%} of the variance between clusters, so any standard error "
            "is too small. Merge such levels with others, or leave cluster= out if the clusters were not sampled."
        )
    return float(share)


def _levels_in_one_cluster(study: Study, rows: slice, used: Array, clusters: Array) -> Iterator[tuple[int, int]]:
    """The levels that an arm has in one cluster only, each with that cluster."""
    # Give each cluster a number of its own. Only a level in which that hardly varies needs a closer look.
    levels, marks = Levels(study), np.cos(clusters[rows]) * used
    counts, sums, squares = (levels.totals(each, rows) for each in (used, marks, marks**2))
    for level in np.flatnonzero((counts > 0.5) & (counts * squares - sums**2 < 1e-4 * counts**2)).tolist():
        side = levels.rows_with([level])
        _, ends = _units_of(clusters[rows], side[rows] & used)
        if ends.low == ends.high and not _target_shows_noise(study, side, clusters):
            yield level, int(ends.low)


def _target_shows_noise(study: Study, has_level: Array, clusters: Array) -> bool:
    """A sampled target's rows take on a level's noise, and show all of it if they too lie in one cluster."""
    if not target_has_columns(study):
        return False
    _, ends = _units_of(study.unfolded(clusters)[study.target_rows], has_level[study.target_rows])
    return bool(ends.low >= ends.high)


@additive
def _units_of(clusters: Array | None, is_chosen: Array) -> tuple[int, Ends]:
    """The number of the chosen rows, and their least and greatest cluster. Those are equal if the rows lie in one."""
    return int(np.count_nonzero(is_chosen)), Ends.of(np.empty(0) if clusters is None else clusters[is_chosen])


def _clustered(rows: Array, clusters: Array) -> float:
    return norm(np.bincount(clusters, rows))
