"""The spells that an analysis compares, under the fit's weights times the censoring's."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from balancing.data import Study, overridable
from balancing.data.frame import name_of
from balancing.errors import DataError, counted, listing, warn
from balancing.estimation.adjustment import Adjustment, Needs, choose, in_subgroup
from balancing.estimation.intervals import FEW_EVENTS
from balancing.estimation.sandwich import pooled_mean
from balancing.estimation.statistic import ALL, ArmMean, Statistic, Values
from balancing.estimation.survival.censoring import Censoring
from balancing.estimation.survival.dropout import chosen_dropouts
from balancing.estimation.survival.follow_up import FollowUp, read_times
from balancing.estimation.survival.risk import RiskSets
from balancing.estimation.survival.spells import EVENT, Spells
from balancing.estimation.uncertainty import Inference
from balancing.modelling.weighting import Estimated, Weighting
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, effective_size, end_to_end, padded


class Members(NamedTuple):
    """The `rows` of one curve, which all lie in one `arm` of the study."""

    arm: Hashable
    rows: Array


class Measured(NamedTuple):
    """Some values. `scores(k)` has the k-th's derivative in the weights of each arm's spells."""

    values: Array
    scores: Callable[[int], Mapping[Hashable, Array]]


Measure = Callable[[Mapping[Hashable, Array]], Measured]  # given the weights of each arm's spells


@dataclass(frozen=True, eq=False)
class Cohort:
    """Who is compared, for how long, and under which weights. `inference.domain` may narrow it to a subgroup.

    Attributes:
        spells: Those of all the arms, which have the `spans`.
    """

    inference: Inference
    follow_up: FollowUp
    arms: Mapping[Hashable, Members]
    spells: Spells
    spans: Mapping[Hashable, slice]
    censoring: Censoring | None

    @classmethod
    def of(
        cls,
        inference: Inference,
        follow_up: FollowUp,
        arms: Mapping[Hashable, Members],
        censoring: Any,
        held: Array | None = None,
    ) -> Self:
        """`censoring` is the user's option, and `held` has a regression's own columns."""
        study, weighting = inference.study, inference.weighting
        for arm in study.arms:
            if (p := weighting.of(study, arm).values).min() < -TOLERANCE * p.mean():
                raise DataError(
                    f"Arm {arm!r} has negative weights, under which a survival curve can rise or fall below 0, and a "
                    "hazard can be negative. Use a method whose weights are not negative."
                )
        uncut = {arm: follow_up.spells[each.rows] for arm, each in arms.items()}
        dropouts = chosen_dropouts(study, follow_up, uncut, censoring, held)
        parts = [own.cut(dropouts[arm].stretches) if arm in dropouts else own for arm, own in uncut.items()]
        spells, spans = Spells.joined(parts), dict(zip(arms, end_to_end(map(len, parts)), strict=True))
        model = Censoring(dropouts, spells, follow_up.histories.origins) if dropouts else None
        return cls(inference, follow_up, arms, spells, spans, model)

    @cached_property
    def inside(self) -> Array:
        """A mask of the study's rows that the estimates are for."""
        domain = self.inference.domain
        return np.ones(self.inference.study.size, dtype=bool) if domain is None else domain.rows

    @cached_property
    def _origins(self) -> Array | None:
        """Each row's person's first row, if all the person's rows have its arm and its weight."""
        study, origins = self.inference.study, self.follow_up.histories.origins
        marks = study.group_numbers, self.inference.weighting.pooled(study)
        return origins if all(np.allclose(each, each[origins], atol=0) for each in marks) else None

    @cached_property
    def _carriers(self) -> Array:
        """The row whose weight each spell has. Where it can, a person's first row carries the others."""
        return self.spells.rows if self._origins is None else self._origins[self.spells.rows]

    @cached_property
    def _factors(self) -> Estimated | None:
        return self.censoring.factors(self.inference.study.base()) if self.censoring else None

    @cached_property
    def alone(self) -> dict[Hashable, Array]:
        """The weights of each arm's spells, before any adjustment."""
        return self._by_spell(self._row_weights, self._factors)

    def weights(self, study: Study, weighting: Weighting, rows: slice | Array = ALL) -> dict[Hashable, Array]:
        """Likewise for the arguments of a `Statistic`. A resample's copies of a row are added up."""
        if weighting is self.inference.weighting:
            return self.alone
        if isinstance(rows, slice):
            return self._by_spell(weighting.pooled(study), self._factors)
        w, s = (np.bincount(rows, each, len(self.inside)) for each in (weighting.pooled(study), study.base()))
        return self._by_spell(w, self.censoring.factors(s) if self.censoring else None)

    def _by_spell(self, w: Array, factors: Estimated | None) -> dict[Hashable, Array]:
        w = (np.maximum(w, 0) * self.inside)[self._carriers] * (factors.values if factors else 1)
        found = {arm: w[span] for arm, span in self.spans.items()}
        if empty := [arm for arm, own in found.items() if not own.any()]:
            raise DataError(f"Arm {empty[0]!r} has no row with weight, so nothing can be estimated there.")
        return found

    def statistic(self, measure: Measure) -> Statistic:
        def statistic(study: Study, weighting: Weighting, rows: slice | Array) -> Values:
            w = self.weights(study, weighting, rows)
            values, scores = measure(w)
            return Values(values, lambda index: self._means(weighting, w, scores(index)))

        return statistic

    def by_row(self, scores: Mapping[Hashable, Array]) -> Array:
        """Derivatives in the weights of some arms' spells, as those in the weights of the study's rows."""
        factors = self._factors.values if self._factors else 1
        return np.bincount(self._carriers, self._on_all(scores) * factors, len(self.inside))

    def _on_all(self, by_arm: Mapping[Hashable, Array]) -> Array:
        return np.add.reduce([padded(own, self.spans[arm], len(self.spells)) for arm, own in by_arm.items()])

    def _means(
        self, weighting: Weighting, w: Mapping[Hashable, Array], scores: Mapping[Hashable, Array]
    ) -> list[ArmMean]:
        study, means = self.inference.study, []
        by_row = self.by_row(scores)
        for label in scores:
            arm, rows = self.arms[label]
            span, p = study.arms[arm], weighting.of(study, arm).values
            is_own = padded(self.inside[rows], rows, study.size)[span]
            reach = 1.0 if is_own.all() else is_own * (p.sum() / (p @ is_own))
            means.append(pooled_mean(study, weighting, arm, by_row[span] * is_own, reach=reach))
        if self._factors is None or self.inference.settings.se == "fixed":
            return means
        in_factors = self._on_all({arm: own * w[arm] for arm, own in scores.items()}) / self._factors.values
        return [replace(means[0], parts=[*means[0].parts, (self._factors, in_factors)]), *means[1:]]

    def adjustment(self, needs: Needs, measure: Measure) -> Adjustment:
        """What the estimator adjusts for, judged by this measure.

        How many rows a person has depends on the outcome. So only first rows are balanced, and only if they carry
        the others.
        """
        inference, is_first = self.inference, self.follow_up.histories.is_first
        study, weighting = inference.study, inference.weighting
        if not inference.is_adjusted:
            return Adjustment(replace(needs, arms=()))
        if self._origins is None or self.follow_up.is_split:
            needs = replace(needs, arms=())
        needs = in_subgroup(study, needs, self.inside if inference.domain else None)
        if not is_first.all():
            needs = replace(needs, within=is_first if needs.within is None else is_first & needs.within)
        return choose(study, weighting, needs, self.statistic(measure)).remembering(study, weighting)

    def risk_sets(self, w: Mapping[Hashable, Array]) -> dict[Hashable, RiskSets]:
        return {arm: RiskSets(self.spells[self.spans[arm]], own) for arm, own in w.items()}

    @cached_property
    def _row_weights(self) -> Array:
        return self.inference.weighting.pooled(self.inference.study) * self.inside

    def rows_with_weight(self, *arms: Hashable) -> Array:
        rows = np.concatenate([self.arms[arm].rows for arm in arms])
        return rows[self._row_weights[rows] > 0]

    def facts(self, arms: Sequence[Hashable]) -> dict[str, Any]:
        """The fields of an Estimate that say how some arms' rows with weight end, and how censoring was allowed for."""
        rows, follow_up = self.rows_with_weight(*arms), self.follow_up
        others, events, competing = np.bincount(follow_up.spells.status[rows], minlength=3).tolist()
        going_on = int(np.isin(follow_up.histories.following[rows], rows).sum())
        censoring = self.censoring.description() if self.censoring else ""
        return {"events": events, "competing": competing, "censored": others - going_on, "censoring": censoring}

    def counts(self, arm: Hashable) -> str:
        """An arm's line in a summary."""
        facts = self.facts([arm])
        counts = f"{arm!r}: {counted(len(self.rows_with_weight(arm)), 'row')}, {counted(facts['events'], 'event')}"
        competing = f", {facts['competing']:,} competing" if self.follow_up.events.competing else ""
        return f"{counts}{competing}, {facts['censored']:,} censored"

    def summary_lines(self) -> list[tuple[str, str]]:
        causes, censoring = listing(self.follow_up.events.competing), self.censoring and self.censoring.description()
        return [(name, words) for name, words in [("Competing", causes), ("Censoring", censoring)] if words]

    def warn_of_few_events(self, arms: Sequence[Hashable], end: float = np.inf) -> None:
        """Warn if an arm has too few events by the `end` for a symmetric interval."""
        if self.inference.settings.se == "none":
            return
        for arm in arms:
            spells = self.follow_up.spells[self.rows_with_weight(arm)]
            w, size = self._row_weights[spells.rows], effective_size(self._row_weights[spells.rows])
            is_counted = (spells.status == EVENT) & (spells.times[spells.last] <= end * self.follow_up.slack)
            if (count := w @ is_counted / w.sum() * size) < FEW_EVENTS - 1e-6:
                warn(
                    f"Arm {arm!r} has almost no events{f' by {end:.10g}' if end < np.inf else ''}: {count:.1f} among "
                    f"its {size:,.1f} effective rows, so the interval and the p-value are unreliable."
                )


def cohort_of(inference: Inference, time: Any, event: Any, entry: Any, cause: Any, censoring: Any) -> Cohort:
    """The cohort that the arguments of `Fit.survival` describe."""
    study = inference.study
    arms, name = arms_to_follow(study), name_of(study.frame, time, "time")
    inference.check_estimator("a survival curve")
    follow_up = FollowUp.of(inference, read_times(study, time, event), name, event, entry, cause)
    return Cohort.of(inference, follow_up, arms, censoring)


@overridable
def arms_to_follow(study: Study) -> dict[Hashable, Members]:
    """The rows of each curve."""
    study.need_arms(
        "A survival curve",
        "Fit Cox's model with fit.regress('time ~ {}', family='cox', event='event'). If the event can come between "
        "treatments, give balance_over_time a row for each unit and period instead.",
    )
    return whole_arms(study)


def whole_arms(study: Study) -> dict[Hashable, Members]:
    return {arm: Members(arm, np.arange(rows.start, rows.stop)) for arm, rows in study.arms.items()}
