"""Times to an event under the weights: curves, and the estimates that compare them."""

import re
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.frame import has_column, name_of, rows_named, vector
from balancing.errors import DataError, along_with, counted, warn
from balancing.estimation import intervals, shares
from balancing.estimation.adjustment import Adjustment, Needs, choose
from balancing.estimation.estimate import Estimate
from balancing.estimation.question import arms_of, mean_arm
from balancing.estimation.risk import TIES, RiskSets, cox
from balancing.estimation.sandwich import pooled_mean
from balancing.estimation.shares import Share
from balancing.estimation.statistic import ALL, ArmMean, Statistic, Values
from balancing.estimation.uncertainty import Inference, Uncertain
from balancing.modelling.weighting import Weighting
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, effective_size, padded
from balancing.support.display import Summarised, Summary
from balancing.support.internals import Portable
from balancing.support.options import check_choice, check_number

# A curve's standard error takes a few passes over all the rows for each event time. So it is worked out at only
# MOST_CELLS / rows of the times, within these limits, and interpolated between them.
FEWEST_TIMES, MOST_TIMES, MOST_CELLS = 40, 400, 4_000_000
ROUND_OFF = 1e-13
RATES = "If the hazard is constant in time, use fit.regress('event ~ {}', family='poisson', offset=np.log(time))."
CENSORING = re.compile(r"cnsr|censor|(?<![a-z])cens(?![a-z])")  # in the name of a flag for censoring
NEGATED = re.compile(r"(?<![a-z])(is)?(un|no|non|not)[\W_]*(cnsr|cens)")
# A function from some arms' risk sets to a value, and to its derivative in the weights of each arm's rows.
Measure = Callable[[dict[Hashable, RiskSets]], tuple[float, list[Array]]]


class Survival(Portable, Summarised):
    """Weighted Kaplan-Meier curves, and comparisons of them. Made by `Fit.survival`.

    A row is censored if it was no longer followed before it had the event. Within each arm, censoring is assumed to be
    independent of the covariates and of the time to the event.
    """

    def __init__(self, inference: Inference, time: Any, event: Any):
        self._inference, study = inference, inference.study
        study.need_arms("A survival curve", RATES)
        self._time_name, self._event_name = name_of(study.frame, time, "time"), name_of(study.frame, event, "event")
        time, self._event = _read(study, time, event)
        self._times, self._indices = _grid(time)
        with np.errstate(over="ignore"):  # a time of 0.3 must count at 0.3, however it was computed or stored
            self._slack = 1 + (1e-7 if np.array_equal(time, time.astype(np.float32)) else ROUND_OFF)
        for arm in study.arms:
            if (p := inference.weighting.of(study, arm).values).min() < -TOLERANCE * p.mean():
                raise DataError(
                    f"Arm {arm!r} has negative weights, under which a survival curve can rise or fall below 0. "
                    "Use a method whose weights are not negative."
                )
        self._alone = self._risk_sets(study, inference.weighting, ALL)
        inference.check_estimator("a survival curve")
        adjustment = self._choose() if inference.is_adjusted else Adjustment(Needs((), time))
        self._adjustment = adjustment.remembering(study, inference.weighting)
        adjusted = self._adjustment.applied(study, inference.weighting)
        self._is_adjusted = bool(adjusted.calibrations)
        self._sets = self._risk_sets(study, adjusted.weighting, ALL) if self._is_adjusted else self._alone

    @property
    def curves(self) -> pd.DataFrame:
        """The curves as a table, with a row for each arm and each of its times, starting at 0.

        The columns are `arm`, `time`, `survival`, `se`, `ci_low`, `ci_high` and `at_risk`. `survival` is the chance of
        no event up to and including that time. Its interval holds for each time separately, and is formed on the scale
        of log(−log S), or while the events are few as for a 0/1 outcome. `at_risk` counts the rows with weight that
        are followed to that time or beyond.
        """
        return self._curves.copy()

    def difference(self, at: float, *, contrast: tuple[Hashable, Hashable] | None = None) -> Estimate:
        """Estimate the difference between two arms in the chance of no event up to and including a time.

        Args:
            at: The time. Each arm must have rows that are followed so long, unless its curve has reached 0.
            contrast: The two arms, as for `Fit.effect`.
        """
        arms = self._pair(contrast)
        self._check_followed("at", at, arms)
        index = self._times.searchsorted(at * self._slack, "right") - 1
        height = partial(self._area, padded(1.0, slice(index, index + 1), len(self._times)))
        name = f"no {self._event_name} by {self._time_name} = {at:.10g}"

        def own_shares() -> list[Share]:
            sets, df = [self._sets[arm] for arm in arms], self._inference.sampling.df
            if not any(shares.needs_exact_interval(each.survival[index], each.sizes[index]) for each in sets):
                return []
            by_arm = self._errors(self._statistic(height, [(arm,) for arm in arms]), name)
            found = zip(by_arm.found.values, by_arm.se, sets, strict=True)
            return [Share(value, se, own.sizes[index], len(own.w), df) for value, se, own in found]

        return self._estimate(height, arms, "Kaplan-Meier", name, "difference", own_shares)

    def restricted_mean(
        self, horizon: float, *, contrast: tuple[Hashable, Hashable] | None = None, arm: Hashable | None = None
    ) -> Estimate:
        """Estimate the difference between two arms in the mean time without the event, up to a horizon.

        That difference is the area between the two curves.

        Args:
            horizon: The time at which to stop counting. It is limited as `at` is in `difference`.
            contrast: The two arms, as for `Fit.effect`.
            arm: Estimate this arm's own mean instead. That is the default where only one arm has outcomes.
        """
        study = self._inference.study
        if arm is not None and contrast is not None:
            raise DataError("Pass contrast= for a difference or arm= for one arm's mean, but not both.")
        is_one = contrast is None and (arm is not None or len(study.arms) == 1)
        arms = (mean_arm(study, arm),) if is_one else self._pair(contrast)
        self._check_followed("horizon", horizon, arms)
        widths = _widths(self._times, horizon)
        name = f"{self._time_name} without {self._event_name}, up to {horizon:.10g}"
        scale = "mean" if is_one else "difference"
        self._warn_of_few_events(horizon, arms)
        return self._estimate(partial(self._area, widths), arms, "Kaplan-Meier", name, scale)

    def hazard_ratio(self, *, contrast: tuple[Hashable, Hashable] | None = None, ties: str = "efron") -> Estimate:
        """Estimate the ratio of two arms' hazards, which are the rates of the event among the rows still at risk.

        It comes from Cox's model of the two arms' rows, with the arm as its only term.

        Args:
            contrast: The two arms, as for `Fit.effect`.
            ties: The rule for events at the same time: "efron", or "breslow", which many ties bias toward 1.
        """
        check_choice("ties", ties, TIES)
        arms = self._pair(contrast)
        name = f"{self._time_name} to {self._event_name}"
        estimator = "Cox" if ties == "efron" else "Cox, with Breslow's ties"
        estimate = self._estimate(partial(_log_hazard_ratio, ties), arms, estimator, name, "hazard_ratio")
        self._warn_of_few_events(np.inf, arms)
        return estimate

    def _risk_sets(self, study: Study, weighting: Weighting, rows: slice | Array) -> dict[Hashable, RiskSets]:
        indices, event, w = self._indices[rows], self._event[rows], np.maximum(weighting.pooled(study), 0)
        columns = indices, event, w, study.positions
        return {arm: RiskSets(self._times, *(each[own] for each in columns)) for arm, own in study.arms.items()}

    def _area(self, heights: Array, arms: dict[Hashable, RiskSets]) -> tuple[float, list[Array]]:
        """`heights @ survival`, of one arm or of the first less the second."""
        value, scores = 0.0, []
        for sign, (arm, sets) in zip((1, -1), arms.items(), strict=False):
            # A curve that has reached 0 stays there even in a bootstrap draw that lacks its last event.
            own = sign * heights * (self._alone[arm].survival > 0)
            value += float(own @ sets.survival)
            scores.append(sets.scores(own))
        return value, scores

    def _choose(self) -> Adjustment:
        """The adjustment of the areas under the curves. It serves every estimate, so that all agree with the curves."""
        study, arms = self._inference.study, tuple(self._alone)
        horizon = min(self._times[-1], *(sets.known_until for sets in self._alone.values()))
        widths = _widths(self._times, horizon)
        response = np.zeros(study.size)
        for arm, rows in study.arms.items():
            response[rows] = self._alone[arm].scores(widths)
        areas = self._statistic(partial(self._area, widths), [(arm,) for arm in arms])
        return choose(study, self._inference.weighting, Needs(arms, response, is_bounded=True), areas)

    def _statistic(self, measure: Measure, groups: list[tuple[Hashable, ...]]) -> Statistic:
        """The measure of each of some groups of arms."""

        def statistic(study: Study, weighting: Weighting, rows: slice | Array) -> Values:
            sets = self._risk_sets(study, weighting, rows)
            values, scores = zip(*(measure({arm: sets[arm] for arm in arms}) for arms in groups), strict=True)

            def means(index: int) -> list[ArmMean]:
                return [pooled_mean(study, weighting, *pair) for pair in zip(groups[index], scores[index], strict=True)]

            return Values(np.array(values), means)

        return statistic

    def _errors(self, statistic: Statistic, name: Hashable) -> Uncertain:
        return self._inference.errors(self._adjustment.of(statistic), name)

    def _estimate(
        self,
        measure: Measure,
        arms: tuple[Hashable, ...],
        estimator: str,
        name: str,
        scale: str,
        own_shares: Callable[[], list[Share]] = list,
    ) -> Estimate:
        """A measure of these arms as an Estimate."""
        uncertain = self._errors(self._statistic(measure, [arms]), name)
        alone = measure({arm: self._alone[arm] for arm in arms})[0]
        alone = float(np.exp(alone)) if scale == "hazard_ratio" else alone
        events, censored = np.sum([self._counts(arm) for arm in arms], axis=0).tolist()
        facts = {"weights_alone": alone, "events": events, "censored": censored}
        return uncertain.estimate(0, arms, scale, estimator, own_shares, **facts)

    def _counts(self, arm: Hashable) -> Array:
        """How many of an arm's rows with weight had the event, and how many were censored."""
        sets = self._alone[arm]
        return np.bincount(sets.event[sets.w > 0] == 0, minlength=2)

    @cached_property
    def _curves(self) -> pd.DataFrame:
        inference = self._inference
        most = int(np.clip(MOST_CELLS // inference.study.size, FEWEST_TIMES, MOST_TIMES))
        knots = {arm: _knots(sets, most) for arm, sets in self._sets.items()}
        points = [(arm, index) for arm, indices in knots.items() for index in indices]

        def statistic(study: Study, weighting: Weighting, rows: slice | Array) -> Values:
            sets = self._risk_sets(study, weighting, rows)

            def means(number: int) -> list[ArmMean]:
                arm, index = points[number]
                scores = sets[arm].scores(np.arange(len(self._times)) == index)
                return [pooled_mean(study, weighting, arm, scores)]

            return Values(np.concatenate([sets[arm].survival[indices] for arm, indices in knots.items()]), means)

        uncertain = self._errors(statistic, self._event_name)
        frames, end = [], 0
        for arm, sets in self._sets.items():
            own = slice(end, end + len(knots[arm]))
            end = own.stop
            frames.append(_curve(sets, self._alone[arm].w > 0, knots[arm], uncertain, own))
            frames[-1].insert(0, "arm", pd.Series([arm]).repeat(len(frames[-1])).array)
        curves = pd.concat(frames, ignore_index=True)
        curves.attrs = {
            "time": self._time_name,
            "event": self._event_name,
            "treatment": inference.study.treatment,
            "level": inference.settings.level,
            "se_method": uncertain.method,
        }
        return curves

    def _pair(self, contrast: Any) -> tuple[Hashable, ...]:
        if len(self._sets) == 1:
            raise DataError(
                "Only one arm has outcomes here, so none can be compared. Use .curves or restricted_mean()."
            )
        return arms_of(self._inference.study, contrast)

    def _check_followed(self, option: str, time: Any, arms: tuple[Hashable, ...]) -> None:
        check_number(option, time, above=0 if option == "horizon" else None)
        arm = min(arms, key=lambda each: self._sets[each].known_until)
        if time > (last := self._sets[arm].known_until) * self._slack:
            raise DataError(
                f"{option}={time:.10g} is past the last time at risk in arm {arm!r}, which is {last:.10g}. The curve "
                "is unknown beyond that."
            )

    def _warn_of_few_events(self, end: float, arms: tuple[Hashable, ...]) -> None:
        if self._inference.settings.se == "none":
            return
        when = f" by {end:.10g}" if end < np.inf else ""
        for arm in arms:
            sets = self._sets[arm]
            size = effective_size(sets.w)
            count = sets.events[self._times <= end * self._slack].sum() / sets.w.sum() * size
            if count < intervals.FEW_EVENTS - 1e-6:
                warn(
                    f"Arm {arm!r} has almost no events{when}: {count:.1f} among its "
                    f"{size:,.1f} effective rows, so the interval and the p-value are unreliable."
                )

    def _summary(self) -> Summary:
        lines = [("Estimand", self._inference.study.target.description)]
        for arm, sets in self._sets.items():
            events, censored = self._counts(arm).tolist()
            counts = f"{counted(events + censored, 'row')}, {counted(events, 'event')}, {censored:,} censored"
            lines.append(("Arm", f"{arm!r}: {counts}, survival {sets.survival[-1]:.3f} at {sets.times[sets.last]:g}"))
        if self._is_adjusted:
            lines.append(("Adjusted for", self._adjustment.description()))
        return Summary(f"Weighted survival: {self._time_name} to {self._event_name}", lines)


def _read(study: Study, time: Any, event: Any) -> tuple[Array, Array]:
    if len(study.arms) > 1:
        study.check_outcome(time)
        study.check_outcome(event)
    if vector(study.frame, time, "time").dtype.kind in "mM":
        raise DataError("The time holds dates or durations. Give it as numbers, such as (end - start).dt.days.")
    read_events = partial(study.numbers, event, "event", study.arms, "Give 0 to a row that was censored.")
    with along_with(read_events):
        times = study.numbers(time, "time", study.arms, "A censored row needs the time at which it was last seen.")
    events = read_events()
    if (bad := (events != 0) & (events != 1)).any():
        raise DataError(
            f"The event {name_of(study.frame, event, 'event')!r} must be 1 for an event and 0 for a censored time, "
            f"but it is {events[bad][0]:g} or the like in {rows_named(study.frame, study.positions[bad])}."
        )
    if (bad := times < 0).any():
        rows = rows_named(study.frame, study.positions[bad])
        raise DataError(
            f"The time {name_of(study.frame, time, 'time')!r} is negative in {rows}. Count it from the treatment."
        )
    _warn_of_censoring_flag(study.frame, event)
    return times, events


def _warn_of_censoring_flag(frame: pd.DataFrame, event: Any) -> None:
    """Warn if the event's name says that 1 means censored, as a trial's CNSR does."""
    name = name_of(frame, event, "event")
    if not CENSORING.search(str(name).lower()) or NEGATED.search(str(name).lower()):
        return
    if has_column(frame, name):  # data["CNSR"] == 0 keeps the column's name, but none of its values
        stored, given = (vector(frame, each, "event").astype(object) for each in (name, event))
        if not (stored == given).any():
            return
    warn(
        f"The event {name!r} is named like a flag for censoring, but 1 is read as an event and 0 as censored. If 1 "
        f"means censored there, pass event=(data[{name!r}] == 0).rename('event'). Otherwise give it another name."
    )


def _grid(time: Array) -> tuple[Array, Array]:
    """The distinct times from 0, and each row's index among them. Times that differ by round-off are tied."""
    times, indices = np.unique(np.append(time, 0.0), return_inverse=True)
    is_new = np.append(True, np.diff(times) > ROUND_OFF * times[1:])
    return times[is_new], (is_new.cumsum() - 1)[indices[:-1]]


def _widths(times: Array, horizon: float) -> Array:
    """How long each step of a curve lasts before the horizon."""
    return np.diff(np.minimum(times, horizon), append=horizon)


def _log_hazard_ratio(ties: str, arms: dict[Hashable, RiskSets]) -> tuple[float, list[Array]]:
    first, second = arms.values()
    value, scores = cox(first, second, ties)
    if np.isinf(value):
        arm = list(arms)[int(first.events @ (second.at_risk > 0) > second.events @ (first.at_risk > 0))]
        raise DataError(
            f"The hazard ratio is undefined: arm {arm!r} has no event while the other arm is still at risk. Compare "
            "the curves with difference() or restricted_mean()."
        )
    return value, scores


def _knots(sets: RiskSets, most: int) -> Array:
    """The indices of the event times at which the error is worked out. Beyond `most`, it keeps more near both ends."""
    indices = np.flatnonzero((sets.events > 0) & (sets.survival > 0))
    if len(indices) <= most:
        return indices if len(indices) else np.zeros(1, dtype=int)
    return indices[np.unique(np.round((1 - np.cos(np.linspace(0, np.pi, most))) / 2 * (len(indices) - 1)).astype(int))]


def _curve(sets: RiskSets, has_weight: Array, knots: Array, uncertain: Uncertain, own: slice) -> pd.DataFrame:
    """One arm's rows of `curves`, from its `own` standard errors, which are at the knots.

    Between the knots, we interpolate the ratio of the error to Greenwood's rough one.
    """
    rough, counts, S = sets.greenwood(), np.cumsum(sets.events > 0), sets.survival
    errors, level = uncertain.se[own], uncertain.inference.settings.level
    ratios = np.divide(errors, rough[knots], out=0 * errors, where=rough[knots] > 0)
    se = rough * np.interp(counts, counts[knots], ratios)
    low, high = intervals.log_log(S, se, level, uncertain.df[own].min())
    # The first few events show too little of the noise, and before them the standard error is 0.
    early = (S > 0.5) & intervals.has_few_events(S, sets.sizes) & np.isfinite(se)
    low[early], high[early] = intervals.korn_graubard(
        S[early], se[early], level, uncertain.inference.sampling.df, sets.sizes[early], len(sets.w)
    )
    if S[-1] == 0 and S[0] > 0:  # the last rows all had the event, which shows no noise
        high[S == 0] = high[S > 0][-1]
    present = 1.0 * has_weight
    columns = {"time": sets.times, "survival": S, "se": se, "ci_low": low, "ci_high": high}
    frame = pd.DataFrame(columns).assign(at_risk=sets.staying(present).astype(int))
    return frame[(sets.totals(present) > 0) | (sets.times == 0)]
