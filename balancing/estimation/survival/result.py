"""What `Fit.survival` gives: curves, and the estimates that compare them."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.errors import DataError, warn
from balancing.estimation import shares
from balancing.estimation.adjustment import Needs
from balancing.estimation.estimate import RATIOS, Estimate
from balancing.estimation.quantiles import Distribution, Woodruff, quantile_estimate
from balancing.estimation.question import arms_of, mean_arm
from balancing.estimation.shares import Share
from balancing.estimation.survival.cohort import Cohort, Measure, Measured
from balancing.estimation.survival.curves import curves_table
from balancing.estimation.survival.regression import CoxModel
from balancing.estimation.survival.risk import RiskSets
from balancing.estimation.uncertainty import Uncertain
from balancing.support.arrays import Array, padded
from balancing.support.display import Summarised, Summary
from balancing.support.internals import Portable
from balancing.support.options import check_number

Arms = tuple[Hashable, ...]
Contrast = tuple[Hashable, Hashable] | None
FEW_AT_RISK = 5  # effective rows, when an event comes before most have entered


class Survival(Portable, Summarised):
    """Each arm's weighted curve of survival or of risk, and comparisons of them. Made by `Fit.survival`."""

    def __init__(self, cohort: Cohort):
        self._cohort, self._inference, events = cohort, cohort.inference, cohort.follow_up.events
        study, weighting = self._inference.study, self._inference.weighting
        self._times, self._time = cohort.spells.times, cohort.follow_up.time_name
        self._event = events.words
        self._estimator = "Aalen-Johansen" if events.competing else "Kaplan-Meier"
        self._alone = cohort.risk_sets(cohort.alone)
        # The areas under the curves choose one adjustment for every estimate, so that all agree with the curves.
        widths = self._widths(min(self._times[-1], *(sets.known_until for sets in self._alone.values())))
        response = cohort.by_row({arm: sets.scores(widths) for arm, sets in self._alone.items()})
        areas = partial(self._areas, dict.fromkeys(self._alone, widths))
        self._adjustment = cohort.adjustment(Needs(tuple(study.arms), response, is_bounded=True), areas)
        adjusted = self._adjustment.applied(study, weighting)
        self._is_adjusted = adjusted.is_changed
        self._sets = cohort.risk_sets(cohort.weights(study, adjusted.weighting)) if self._is_adjusted else self._alone

    @property
    def curves(self) -> pd.DataFrame:
        """The curves as a table, with a row for each arm and each of its times, starting at 0.

        The columns are `arm`, `time`, `survival`, `se`, `ci_low`, `ci_high`, `at_risk` and `risk`. `risk` is the chance
        of having had the event up to and including that time, and `survival` is 1 less that. The interval is that of
        `survival`, and holds for each time separately. `at_risk` counts the rows with weight that are followed then.
        """
        return self._curves.copy()

    def difference(self, at: float, *, contrast: Contrast = None) -> Estimate:
        """Estimate the difference between two arms in the chance of no event up to and including a time.

        The difference in the risks is the same number with the other sign.

        Args:
            at: The time. Each arm must have rows that are followed so long, unless all of it has had an event.
            contrast: The two arms, as for `Fit.effect`.
        """
        return self._at(at, self._pair(contrast), "difference")

    def ratio(self, at: float, *, contrast: Contrast = None) -> Estimate:
        """Estimate the ratio of two arms' risks of the event, up to and including a time. See `difference`."""
        return self._at(at, self._pair(contrast), "ratio")

    def restricted_mean(self, horizon: float, *, contrast: Contrast = None, arm: Hashable | None = None) -> Estimate:
        """Estimate the difference between two arms in the mean time without the event, up to a horizon.

        That difference is the area between the two curves.

        Args:
            horizon: The time at which to stop counting. It is limited as `at` is in `difference`.
            contrast: The two arms, as for `Fit.effect`.
            arm: Estimate this arm's own mean instead. That is the default where only one arm has outcomes.
        """
        arms = self._one_or_two(contrast, arm, "mean")
        self._check_known("horizon", horizon, arms)
        self._cohort.warn_of_few_events(arms, horizon)
        name = f"{self._time} without {self._event}, up to {horizon:.10g}"
        areas = partial(self._areas, dict.fromkeys(arms, self._widths(horizon)))
        scale = "mean" if len(arms) == 1 else "difference"
        return self._estimate(partial(_contrast, areas, arms, False), arms, self._estimator, name, scale)

    def median(self, *, contrast: Contrast = None, arm: Hashable | None = None) -> Estimate:
        """Estimate the difference between two arms in the median: the first time at which the risk reaches a half.

        Its interval is read from those of the curves, as a quantile's is. The options are those of `restricted_mean`.
        """
        arms = self._one_or_two(contrast, arm, "median")
        self._warn_of_late_entry(arms)
        found, alone = ([_distribution(sets[each]) for each in arms] for sets in (self._sets, self._alone))
        for label, each in zip(arms, found, strict=True):
            if np.isinf(each.quantile(0.5)):
                raise DataError(
                    f"Arm {label!r} has no median: its risk reaches only {each.shares[-2]:.3g} while it is followed. "
                    "Use restricted_mean(), or difference() at some time."
                )
        cuts = (self._step(each.cut(0.5)) for each in found)
        uncertain = self._errors(partial(self._risks, dict(zip(arms, cuts, strict=True))), self._event)
        facts = self._cohort.facts(arms)
        risks = [uncertain.estimate(index, arms, "difference", self._estimator, **facts) for index in range(len(arms))]
        parts = [Woodruff(each, 0.5, risk) for each, risk in zip(found, risks, strict=True)]
        return quantile_estimate(parts, alone, f"the median {self._cohort.follow_up.name}")

    def hazard_ratio(self, *, contrast: Contrast = None, ties: str = "efron") -> Estimate:
        """Estimate the ratio of two arms' hazards, which are the rates of the event among the rows still at risk.

        It comes from Cox's model of the two arms' rows, with the arm as its only term. A competing event ends a row's
        time at risk, so the hazard is the cause-specific one.

        Args:
            contrast: The two arms, as for `Fit.effect`.
            ties: The rule for events at the same time: "efron", or "breslow", which many ties bias toward 1.
        """
        arms, cohort = self._pair(contrast), self._cohort
        for arm, other in arms, arms[::-1]:
            if not self._sets[arm].events @ self._sets[other].at_risk:
                raise DataError(
                    f"The hazard ratio is undefined: arm {arm!r} has no event while the other arm is still at risk. "
                    "Compare the curves with difference() or restricted_mean()."
                )
        is_first = padded(1.0, cohort.arms[arms[0]].rows, self._inference.study.size)
        model = CoxModel(cohort, arms, is_first[:, None], ["the arm"], ties)
        estimator = "Cox" if ties == "efron" else "Cox, with Breslow's ties"
        estimate = self._estimate(model.measure, arms, estimator, cohort.follow_up.name, "hazard_ratio")
        cohort.warn_of_few_events(arms)
        return estimate

    def _at(self, at: float, arms: Arms, scale: str) -> Estimate:
        """The difference of two arms' survival at a time, or the ratio of their risks."""
        self._check_known("at", at, arms)
        heights, is_ratio = dict.fromkeys(arms, self._step(at)), scale == "ratio"
        by_arm, index = partial(self._risks if is_ratio else self._areas, heights), heights[arms[0]].argmax()
        name = f"{'' if is_ratio else 'no '}{self._event} by {self._time} = {at:.10g}"

        def own_shares() -> list[Share]:
            sets, df = [self._sets[arm] for arm in arms], self._inference.sampling.df
            if not any(shares.needs_exact_interval(each.survival[index], each.sizes[index]) for each in sets):
                return []
            found = self._errors(by_arm, name)
            rows = (len(self._cohort.arms[arm].rows) for arm in arms)
            each_arm = zip(found.found.values, found.se, sets, rows, strict=True)
            return [Share(value, se, own.sizes[index], count, df) for value, se, own, count in each_arm]

        return self._estimate(
            partial(_contrast, by_arm, arms, is_ratio), arms, self._estimator, name, scale, own_shares
        )

    def _step(self, at: float) -> Array:
        """1 for the step of a curve that holds at a time, and 0 for the others."""
        index = self._times.searchsorted(at * self._cohort.follow_up.slack, "right") - 1
        return padded(1.0, slice(index, index + 1), len(self._times))

    def _widths(self, horizon: float) -> Array:
        """How long each step of a curve lasts before the horizon."""
        return np.diff(np.minimum(self._times, horizon), append=horizon)

    def _areas(self, heights: Mapping[Hashable, Array], w: Mapping[Hashable, Array]) -> Measured:
        """`heights @ survival`, for each arm that has heights."""
        sets, arms = self._cohort.risk_sets(w), list(heights)
        # A curve that has reached 0 stays there even in a bootstrap draw that lacks its last event.
        own = [heights[arm] * (self._alone[arm].survival > 0) for arm in arms]
        values = np.array([each @ sets[arm].survival for arm, each in zip(arms, own, strict=True)])
        return Measured(values, lambda index: {arms[index]: sets[arms[index]].scores(own[index])})

    def _risks(self, steps: Mapping[Hashable, Array], w: Mapping[Hashable, Array]) -> Measured:
        """Each arm's risk at one step of its curve."""
        values, scores = self._areas({arm: -step for arm, step in steps.items()}, w)
        return Measured(1 + values, scores)

    def _errors(self, measure: Measure, name: Hashable) -> Uncertain:
        return self._inference.errors(self._adjustment.of(self._cohort.statistic(measure)), name)

    def _estimate(
        self,
        measure: Measure,
        arms: Arms,
        estimator: str,
        name: str,
        scale: str,
        own_shares: Callable[[], list[Share]] = list,
    ) -> Estimate:
        """A measure of these arms as an Estimate."""
        uncertain, alone = self._errors(measure, name), measure(self._cohort.alone).values[0]
        facts = self._cohort.facts(arms) | {"weights_alone": float(np.exp(alone) if scale in RATIOS else alone)}
        return uncertain.estimate(0, arms, scale, estimator, own_shares, **facts)

    @cached_property
    def _curves(self) -> pd.DataFrame:
        self._warn_of_late_entry(tuple(self._sets))
        return curves_table(self._cohort, self._adjustment, self._sets)

    def _pair(self, contrast: Any) -> Arms:
        if len(self._sets) == 1:
            raise DataError(
                "Only one arm has outcomes here, so none can be compared. Use .curves, median() or restricted_mean()."
            )
        return arms_of(self._sets, contrast)

    def _one_or_two(self, contrast: Any, arm: Any, what: str) -> Arms:
        if arm is not None and contrast is not None:
            raise DataError(f"Pass contrast= for a difference or arm= for one arm's {what}, but not both.")
        is_one = contrast is None and (arm is not None or len(self._sets) == 1)
        return (mean_arm(self._sets, arm),) if is_one else self._pair(contrast)

    def _check_known(self, option: str, time: Any, arms: Arms) -> None:
        check_number(option, time, above=0 if option == "horizon" else None)
        arm = min(arms, key=lambda each: self._sets[each].known_until)
        if time > (last := self._sets[arm].known_until) * self._cohort.follow_up.slack:
            raise DataError(
                f"{option}={time:.10g} is past the last time at risk in arm {arm!r}, which is {last:.10g}. The curve "
                "is unknown beyond that."
            )
        self._warn_of_late_entry(arms)

    def _warn_of_late_entry(self, arms: Arms) -> None:
        """An event among the first few to enter takes a large step, which the whole later curve inherits."""
        for arm in arms:
            sets = self._sets[arm]
            early = slice(sets.at_risk.argmax())
            is_thin = (sets.effective[early] < FEW_AT_RISK) & (sets.survivors < sets.at_risk)[early]
            if is_thin.any() and sets.spells.first.any():
                warn(
                    f"Arm {arm!r} has an event at {self._time} = {self._times[early][is_thin][-1]:.10g}, when fewer "
                    f"than {FEW_AT_RISK} have entered, so its whole later curve is unreliable. Start after that: fit "
                    "only the rows that end later, and raise the earlier entries to that start."
                )

    def _summary(self) -> Summary:
        lines = []
        for arm, sets in self._sets.items():
            end = f"risk {1 - sets.survival[-1]:.3f}" if sets.competing.any() else f"survival {sets.survival[-1]:.3f}"
            lines.append(("Arm", f"{self._cohort.counts(arm)}, {end} at {sets.times[sets.last]:g}"))
        lines = [("Estimand", self._inference.study.target.description), *lines, *self._cohort.summary_lines()]
        if self._is_adjusted:
            lines.append(("Adjusted for", self._adjustment.description()))
        return Summary(f"Weighted survival: {self._cohort.follow_up.name}", lines)


def _distribution(sets: RiskSets) -> Distribution:
    """That of the time to the event. Whoever never has it while followed is put at infinity."""
    steps = np.flatnonzero(np.append(True, sets.events[1:] > 0))
    return Distribution(np.append(sets.times[steps], np.inf), np.append(1 - sets.survival[steps], 1))


def _contrast(by_arm: Measure, arms: Arms, is_ratio: bool, w: Mapping[Hashable, Array]) -> Measured:
    """The first arm's value, less any second's. For a ratio, it is that of their logarithms."""
    (values, scores), slopes = by_arm(w), np.array([1.0, -1.0][: len(arms)])
    if is_ratio and values.min() < 1e-12:
        raise DataError(f"The ratio is undefined: the risk in arm {arms[values.argmin()]!r} is 0. Use difference().")
    value, slopes = (slopes @ np.log(values), slopes / values) if is_ratio else (slopes @ values, slopes)
    return Measured(np.array([value]), lambda _: {arm: slopes[k] * scores(k)[arm] for k, arm in enumerate(arms)})
