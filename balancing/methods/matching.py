"""Nearest-neighbour matching, as weights."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from balancing.errors import InfeasibleError
from balancing.modelling import Estimated, Method, Task, Weighting, check_number, counted, neighbourhood

ROUND_OFF = 1e-9  # of a distance, in standard deviations
TIE = 1e-7  # distances that differ by less than this part of themselves are tied
BATCH = 1_000_000  # pairs of a row and a neighbour that are held at once


@dataclass(frozen=True)
class Matching(Method):
    """Each target row's nearest row in every other arm, with replacement. Tied neighbours share it.

    With unequal sampling weights, several of the nearest rows share it, in proportion to those weights.
    """

    caliper: float | None = None

    designs = ("by", "observed")
    takes_constraints = False
    needs_all_rows = "its search for neighbours"

    def __post_init__(self) -> None:
        if self.caliper is not None:
            check_number("caliper", self.caliper)

    def weigh(self, task: Task) -> Weighting:
        study = task.study
        Z, target = study.X / study.sd, study.target_rows
        caliper = np.inf if self.caliper is None else self.caliper + ROUND_OFF
        counts = {arm: max(1, round(neighbourhood(study, arm))) for arm in study.reweighted}
        neighbours = {arm: _Neighbours(Z[study.arms[arm]], Z[target]) for arm in study.reweighted}
        distance = np.max([each.distance for each in neighbours.values()], axis=0)
        matched = distance <= caliper
        if not matched.any():
            raise InfeasibleError(
                f"No row has a match within caliper={self.caliper:g}: the nearest pair is {distance.min():.3g} "
                "standard deviations apart. Use a wider caliper."
            )
        shares = study.shares(target) * matched
        shares /= shares.sum()
        arms: dict[Hashable, Estimated] = {}
        for arm, each in neighbours.items():
            rows = study.arms[arm]
            arms[arm] = Estimated(rows, each.weights(shares, study.base(rows), counts[arm], caliper))
        kept, lost = int(matched.sum()), int((~matched).sum())
        within = "" if self.caliper is None else " within the caliper"
        notes = tuple(
            f"To keep the sampling design, the {count:,} nearest rows of arm {arm!r}{within} share each match."
            for arm, count in counts.items()
            if count > 1
        )
        scope = ""
        if lost:
            whose = {"ATT": "treated row", "ATC": "control row"}.get(study.target.name, "row")
            notes += (counted(lost, "target row", "has no match, and is left out", "have no match, and are left out"),)
            scope = f"the {kept:,} of {counted(kept + lost, whose)} that {'was' if kept == 1 else 'were'} matched"
        model = {"matched": kept, "unmatched": lost}
        whole = Estimated(target, shares)
        return Weighting(arms, whole, model=model, fallback_se="fixed", can_bootstrap=False, notes=notes, scope=scope)


class _Neighbours:
    """The rows of a pool that are near each query. Equal rows are searched as one."""

    def __init__(self, pool: np.ndarray, queries: np.ndarray):
        from scipy.spatial import KDTree

        distinct, copies = np.unique(pool, axis=0, return_inverse=True)
        self.tree, self.queries, self.copies = KDTree(distinct), queries, copies.ravel()
        self.sizes = np.bincount(self.copies)
        self.distance = self.tree.query(queries)[0]  # to the nearest row

    def weights(self, shares: np.ndarray, s: np.ndarray, count: int, caliper: float) -> np.ndarray:
        """Each query's share, split by sampling weight among its `count` nearest rows and any that tie with them."""
        mass = np.bincount(self.copies, s)
        factor = np.zeros(len(mass))
        step = max(1, BATCH // count)
        for start in range(0, len(shares), step):
            batch = slice(start, start + step)
            radius = self._radius(batch, count, caliper)
            near = self.tree.query_ball_point(self.queries[batch], radius * (1 + TIE) + ROUND_OFF)
            found = np.concatenate(near)
            query = np.repeat(np.arange(len(near)), [len(each) for each in near])
            rate = shares[batch] / np.bincount(query, mass[found])
            factor += np.bincount(found, rate[query], minlength=len(mass))
        return s * factor[self.copies]

    def _radius(self, batch: slice, count: int, caliper: float) -> np.ndarray:
        """How far some queries must reach to find `count` rows. Only the nearest may lie beyond the caliper."""
        nearest = self.distance[batch]
        if count == 1:
            return nearest
        ranks = np.arange(1, min(count, len(self.sizes)) + 1)
        distances, found = self.tree.query(self.queries[batch], ranks)
        sizes = self.sizes[found]
        is_needed = sizes.cumsum(axis=1) - sizes < count  # the nearer rows are too few
        furthest = (distances * is_needed).max(axis=1)
        return np.maximum(nearest, np.minimum(furthest, caliper))
