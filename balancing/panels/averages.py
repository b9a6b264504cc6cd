"""Averages of cells, in which each counts by its cohort's size.

Cohorts share their controls, so the cells' influences add up by unit. The cohorts' sizes are estimated too.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from balancing.data.panel import ARMS, TREATED
from balancing.errors import listing, warn
from balancing.estimation import ArmMean, Estimate, Inference, Values
from balancing.estimation.cautions import facts_of_arms
from balancing.estimation.correction import Error, degrees_of_freedom
from balancing.estimation.resampling import Resamples, Scheme, collect
from balancing.estimation.sandwich import Basis
from balancing.estimation.settings import RESAMPLED
from balancing.estimation.uncertainty import Uncertain
from balancing.modelling.weighting import Estimated
from balancing.panels.cells import Cells
from balancing.support.arrays import Array, end_to_end, norm

ALL_OF_IT = 1 - 1e-9


class Average:
    """The sources of one average's error, to which each comparison is added.

    Attributes:
        influence: Each unit's, whether as treated or as a control.
        as_treated: The part of that which it has as a member of its cohort.
        through_size: The part of that in turn which comes from its cohort's size.
        loads: By arm, the share of the average that each unit's change has.
        deviations: The cells' own, by unit or cluster.
        unshown: The error that no deviation shows. The cells' may all lean the same way.
        unbalanced: The share of the cells that have no weights.
        unseen: The share of those whose controls do not show their noise.
        distance: How far those cells pull the average. It holds all of their noise, and so stands for it.
    """

    def __init__(self, whole: Inference, value: float):
        self.sampling, self.value = whole.sampling, value
        self.influence, self.as_treated, self.through_size = np.zeros((3, whole.study.size))
        self.loads = {arm: whole.study.zeros() for arm in ARMS}
        self.deviations = np.zeros(whole.sampling.unit_count)
        self.unshown = self.unbalanced = self.unseen = self.distance = 0.0

    def add(self, cells: Cells, shares: Array) -> None:
        comparison, effects = cells.comparison, cells.effects
        for arm, (rows, p) in comparison.arms.items():
            self.loads[arm][rows] += shares.sum() * p
        is_seen = np.isfinite(effects.unshown)
        used = is_seen & (shares > 0)
        influence = shares[used] @ effects.influences[used]
        # A unit makes its cohort larger, and so pulls the average toward that cohort's effect.
        pulls, (cohort, p) = shares * (effects.values - self.value), comparison.arms[TREATED]
        treated = comparison.run.study.arms[TREATED]
        influence[treated] += p * pulls.sum()
        self.influence[comparison.rows] += influence
        self.as_treated[cohort] += influence[treated]
        self.through_size[cohort] += p * pulls.sum()
        self.deviations[cells.places] += shares @ effects.deviations
        self.unshown += shares[used] @ effects.unshown[used]
        self.unbalanced += shares.sum() if comparison.failure else 0
        self.unseen += shares[~is_seen].sum()
        self.distance += pulls[~is_seen].sum()

    @property
    def leverage(self) -> Array:
        """That of each treated unit or cluster. It is its load in the whole average, not in its own cohort."""
        return self.sampling.totals(self.loads[TREATED])

    @property
    def is_known(self) -> bool:
        return bool(max(self.unbalanced, self.leverage.max()) < ALL_OF_IT and self.unseen <= 0.5)

    @property
    def whole_influence(self) -> Array | None:
        """The `influence`, unless it lacks some cell's."""
        return None if self.unseen or np.isnan(self.influence).any() else self.influence

    @property
    def df(self) -> float:
        arms = [ArmMean(arm, 0.0, [(Estimated(slice(None), p), p)]) for arm, p in self.loads.items()]
        return degrees_of_freedom(arms, self.sampling, {})

    def error(self, method: str) -> Error:
        rest = norm(np.array([self.unshown, self.distance]))
        if method in RESAMPLED:
            return Error(None, None, rest)
        added = self.sampling.totals(self.through_size)
        if method == "corrected":
            h = self.leverage
            added = added + self.sampling.totals(self.as_treated) * h / (1 - h)
        return Error(self.deviations + self.sampling.deviations(added), None, rest)


@dataclass(frozen=True, eq=False)
class Averages:
    """One average for each of the `names`. `labels` has the name of the one that each cell of the `parts` is in."""

    whole: Inference
    parts: list[Cells]
    labels: Sequence[Hashable]
    names: Sequence[Hashable]

    @cached_property
    def shares(self) -> Array:
        """Each cell's share of each average."""
        return self._shares(np.ones(self.whole.study.size))

    @cached_property
    def values(self) -> Array:
        return self.shares @ np.concatenate([part.effects.values for part in self.parts])

    @cached_property
    def errors(self) -> Uncertain:
        whole, count = self.whole, len(self.names)
        kinds = (kind for part in self.parts for kind in part.effects.kinds)
        # If one cell's error must fall back, so must all.
        method, reason = max(kinds, key=lambda kind: (kind[0] in RESAMPLED, kind[0] == "fixed"))
        se, df, sources = np.full(count, np.nan), np.full(count, float(whole.sampling.df)), {}
        for index in range(count if method != "none" else 0):
            if (average := self._average(index)).is_known:
                error = average.error(method)
                se[index], sources[index] = error.se, whole.sources(average.whole_influence, error)
                df[index] = average.df if method in ("corrected", "jackknife") else df[index]
        if method != "none" and len(sources) < count:
            unknown = listing(name for index, name in enumerate(self.names) if index not in sources)
            warn(
                f"The standard error is unknown for {unknown}: it would rest on one unit or cluster, or only on "
                "cohorts that could not be balanced."
            )
        words = np.concatenate([part.effects.adjusted_for for part in self.parts])
        adjusted_for = ["; ".join(dict.fromkeys(filter(None, words[own].tolist()))) for own in self._membership]
        found = Values(self.values, lambda _: [], adjusted_for.__getitem__)
        rest = Uncertain(whole, found, self.parts[0].name, self.names, se, df, method, reason, sources)
        if method not in RESAMPLED or not sources:
            return rest
        scheme = whole.scheme(method, reason, Basis())
        return replace(rest, scheme=scheme).with_resamples(self._resamples(scheme))

    @property
    def estimates(self) -> list[Estimate]:
        runs = (part.comparison.run for part in self.parts)
        facts = [facts_of_arms(run.study, run.weighting, ARMS) for run in runs]
        worst: dict[str, Any] = {"min_ess": min(each["min_ess"] for each in facts)}
        worst["max_asmd"] = max(each["max_asmd"] for each in facts)
        alone = self.shares @ [value for part in self.parts for value in part.weights_alone]
        estimator = min(self.parts, key=lambda part: bool(part.comparison.failure)).inference.estimator
        return [
            self.errors.estimate(index, ARMS, "difference", estimator, weights_alone=float(value), **worst)
            for index, value in enumerate(alone)
        ]

    @property
    def correlation(self) -> Array:
        """That of the averages whose errors are known, and above 0."""
        se, sources = self.errors.se, self.errors.sources.items()
        scaled = np.array([each.deviations[each.data].values / se[index] for index, each in sources if se[index] > 0])
        correlation = scaled @ scaled.T if len(scaled) else np.empty((0, 0))
        np.fill_diagonal(correlation, 1)  # what no deviation shows counts as independent, which widens a band
        return correlation

    @cached_property
    def _membership(self) -> Array:
        return np.array([[label == name for label in self.labels] for name in self.names])

    def _shares(self, multipliers: Array) -> Array:
        """The `shares` in a resample. An average that is left with no cohort has none."""
        by_cell = np.repeat([part.size(multipliers) for part in self.parts], [len(part.periods) for part in self.parts])
        sizes = self._membership * by_cell
        return sizes / np.maximum(sizes.sum(axis=1, keepdims=True), np.finfo(float).tiny)

    def _average(self, index: int) -> Average:
        average = Average(self.whole, self.values[index])
        for part, span in zip(self.parts, end_to_end(len(part.periods) for part in self.parts), strict=True):
            if (shares := self.shares[index, span]).any():
                average.add(part, shares)
        return average

    def _resamples(self, scheme: Scheme) -> Resamples:
        refits = [part.comparison.run.refitter(scheme) for part in self.parts]

        def of_resample(number: int) -> Array:
            multipliers = scheme.multipliers(number)
            pairs = zip(self.parts, refits, strict=True)
            effects, lacks_weights = zip(
                *(part.redrawn(scheme, multipliers, refit) for part, refit in pairs), strict=True
            )
            shares = self._shares(multipliers)
            return np.append(np.where(shares.any(axis=1), shares @ np.concatenate(effects), self.values), lacks_weights)

        found, numbers = collect(of_resample, scheme.count, scheme.name, scheme.tolerated_failures)
        values, lacks_weights = np.hsplit(found, [len(self.names)])
        for part, count in zip(self.parts, lacks_weights.sum(axis=0), strict=True):
            if count > scheme.tolerated_failures * scheme.count:
                warn(
                    f"In {count:,.0f} of {scheme.count:,} {scheme.name} draws, {part.comparison.name} could not be "
                    "balanced, and a regression stood in for its weights."
                )
        return Resamples(values, numbers)
