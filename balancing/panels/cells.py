"""A *cell* is a cohort at one time. Its effect is its comparison's, on the change since the period before adoption."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.panel import ARMS, TREATED
from balancing.errors import InfeasibleError, about, collected, warn
from balancing.estimation import ArmMean, Inference, Question, Values
from balancing.estimation.effects import Means
from balancing.estimation.resampling import Refit, Scheme, resampled
from balancing.estimation.statistic import ALL, Statistic
from balancing.estimation.uncertainty import Uncertain
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.weighting import Weighting
from balancing.panels.comparisons import Comparison, unweighted
from balancing.support.arrays import Array


class CellEffects(NamedTuple):
    """Some cells' effects, with a row for each. Their errors lack any resamples, and any correction for a small cohort.

    Attributes:
        influences: By the comparison's row. They are NaN where they are not known.
        deviations: By the comparison's unit or cluster.
        unshown: The error that no deviation shows, such as a bias that may be left. It is NaN if the error is unknown.
        kinds: The kind of standard error, with the reason for it.
    """

    values: Array
    influences: Array
    deviations: Array
    unshown: Array
    kinds: list[tuple[str, str]]
    adjusted_for: list[str]

    @classmethod
    def of(cls, cells: list[Uncertain], inference: Inference) -> "CellEffects":
        influences = np.full((len(cells), inference.study.size), np.nan)
        deviations, unshown = np.zeros((len(cells), inference.sampling.unit_count)), np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if not (sources := cell.sources.get(0)):
                continue
            if sources.influence:
                influences[index] = sources.influence.values
            if sources.deviations:
                deviations[index] = sources.deviations[sources.data].values
            unshown[index] = cell.se[0] * np.sqrt(max(1 - (sources.error / (cell.se[0] or 1)) ** 2, 0))
        values = np.array([cell.found.values[0] for cell in cells])
        kinds = [(cell.method, cell.reason) for cell in cells]
        return cls(values, influences, deviations, unshown, kinds, [cell.found.adjusted_for(0) for cell in cells])


@dataclass(frozen=True, eq=False)
class Cells:
    """One comparison's cells in some `periods`.

    Attributes:
        whole: The inference of all the units.
        outcomes: By period, for each row of the whole study.
        name: The outcome's.
    """

    comparison: Comparison
    periods: Sequence[int]
    whole: Inference
    outcomes: Array
    name: Hashable

    @cached_property
    def inference(self) -> Inference:
        run = self.comparison.run
        own = self.whole.within(self.comparison.rows, run.study, run.weighting)
        return _by_regression(own) if self.comparison.failure else own

    @cached_property
    def questions(self) -> list[Question]:
        rows = self.comparison.rows
        before = self.outcomes[rows, self.comparison.cohort - 1]
        return [Question(self.name, self.outcomes[rows, each] - before, ARMS, "difference") for each in self.periods]

    @cached_property
    def means(self) -> list[Means]:
        return [Means([question], self.inference) for question in self.questions]

    @cached_property
    def effects(self) -> CellEffects:
        inference, leverages = self.inference, dict[Hashable, Leverage]()

        def effect(means: Means) -> Uncertain:
            statistic = _statistic(means)
            found = statistic(inference.study, inference.weighting, ALL)
            return inference.before_resampling(found, statistic, self.name, (), means.estimator, "", leverages)

        with about(f"For {self.comparison.name}"):
            with collected() as messages:
                cells = list(map(effect, self.means))
            for message in dict.fromkeys(messages):
                warn(message)
        return CellEffects.of(cells, inference)

    @cached_property
    def places(self) -> Array:
        """Where the comparison's units or clusters are among all."""
        return pd.Index(self.whole.sampling.keys).get_indexer(self.inference.sampling.keys)

    @property
    def weights_alone(self) -> list[float]:
        run = self.comparison.run
        treated, control = (run.weighting.of(run.study, arm) for arm in ARMS)
        return [treated.mean(each.y)[0] - control.mean(each.y)[0] for each in self.questions]

    @cached_property
    def _cohort(self) -> tuple[Array, Array]:
        """Its rows in the whole study, and their sampling weights."""
        rows, _ = self.comparison.arms[TREATED]
        return rows, self.whole.study.base()[rows]

    def size(self, multipliers: Array) -> float:
        """The cohort's sampling weight, in a resample of the whole study."""
        rows, weights = self._cohort
        return float(weights @ multipliers[rows])

    def redrawn(self, scheme: Scheme, multipliers: Array, refit: Refit) -> tuple[Array, bool]:
        """The effects in a resample of the whole study, and whether the method found no weights there."""
        own = multipliers[self.comparison.rows]
        if not (np.ptp(own) and self.size(multipliers)):  # nothing has changed, or the cohort counts for nothing
            return self.effects.values, False
        draw, rows = resampled(self.inference.study, own, scheme.may_repeat)
        try:
            weighting, means = refit(draw), self.means
        except InfeasibleError:
            weighting, means = unweighted(draw), self._stand_ins
        values = np.concatenate([_statistic(each)(draw, weighting, rows).values for each in means])
        return values, means is not self.means

    @cached_property
    def _stand_ins(self) -> list[Means]:
        inference = _by_regression(self.inference)
        return [Means([question], inference) for question in self.questions]


def _by_regression(inference: Inference) -> Inference:
    """Where there are no weights, the default estimator adjusts for all of the imbalance."""
    settings = replace(inference.settings, estimator="auto")
    return replace(inference, weighting=unweighted(inference.study), settings=settings)


def _statistic(means: Means) -> Statistic:
    """The effect, with the controls as the only arm whose noise must show and is corrected.

    A cohort of one unit shows none of its own. But it does beside other cohorts, so `averages.py` judges that side.
    """

    def statistic(study: Study, weighting: Weighting, rows: slice | Array) -> Values:
        values, by_arm, adjusted_for = means.statistic([means.whole], study, weighting, rows)

        def as_one(index: int) -> list[ArmMean]:
            treated, control = by_arm(index)
            return [replace(control, parts=control.parts + treated.parts)]

        return Values(values, as_one, adjusted_for)

    return statistic
