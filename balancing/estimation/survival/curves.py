"""The table of the arms' curves, with an interval at each time."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from balancing.estimation import intervals
from balancing.estimation.adjustment import Adjustment
from balancing.estimation.survival.cohort import Cohort, Measured
from balancing.estimation.survival.risk import RiskSets
from balancing.estimation.uncertainty import Uncertain
from balancing.support.arrays import Array, end_to_end

# A curve's standard error takes a few passes over all the spells for each event time. So it is worked out at only
# MOST_CELLS / spells of the times, within these limits, and interpolated between them.
FEWEST_TIMES, MOST_TIMES, MOST_CELLS = 40, 400, 4_000_000


def curves_table(cohort: Cohort, adjustment: Adjustment, by_arm: Mapping[Hashable, RiskSets]) -> pd.DataFrame:
    """`Survival.curves`, from each arm's risk sets under the adjusted weights."""
    inference, follow_up = cohort.inference, cohort.follow_up
    most = int(np.clip(MOST_CELLS // len(cohort.spells), FEWEST_TIMES, MOST_TIMES))
    knots = {arm: _knots(sets, most) for arm, sets in by_arm.items()}
    points = [(arm, index) for arm, indices in knots.items() for index in indices]

    def measure(w: Mapping[Hashable, Array]) -> Measured:
        sets = cohort.risk_sets(w)

        def scores(number: int) -> dict[Hashable, Array]:
            arm, index = points[number]
            return {arm: sets[arm].scores(1.0 * (np.arange(len(sets[arm].times)) == index))}

        return Measured(np.concatenate([sets[arm].survival[indices] for arm, indices in knots.items()]), scores)

    uncertain = inference.errors(adjustment.of(cohort.statistic(measure)), follow_up.events.name)
    frames = []
    for (arm, sets), own in zip(by_arm.items(), end_to_end(map(len, knots.values())), strict=True):
        rows = follow_up.spells[cohort.rows_with_weight(arm)]
        frame = _curve(sets, len(rows), knots[arm], uncertain, own)
        frame = frame.assign(at_risk=rows.at_risk(np.ones(len(rows))).astype(int), risk=1 - sets.survival)
        # The number at risk changes when a row ends, and just after one enters.
        frame = frame.iloc[np.unique(np.concatenate([[0], rows.last, np.maximum(rows.first - 1, 0)]))]
        frame.insert(0, "arm", pd.Series([arm]).repeat(len(frame)).array)
        frames.append(frame)
    curves = pd.concat(frames, ignore_index=True)
    curves.attrs = {
        "time": follow_up.time_name,
        "event": follow_up.events.name,
        "cause": follow_up.events.cause,
        "treatment": next(iter(inference.study.treatments), None),
        "level": inference.settings.level,
        "se_method": uncertain.method,
    }
    return curves


def _knots(sets: RiskSets, most: int) -> Array:
    """The indices of the event times at which the error is worked out. Beyond `most`, it keeps more near both ends."""
    indices = np.flatnonzero((sets.events > 0) & (sets.survival > 0))
    if len(indices) <= most:
        return indices if len(indices) else np.zeros(1, dtype=int)
    return indices[np.unique(np.round((1 - np.cos(np.linspace(0, np.pi, most))) / 2 * (len(indices) - 1)).astype(int))]


def _curve(sets: RiskSets, rows: int, knots: Array, uncertain: Uncertain, own: slice) -> pd.DataFrame:
    """One arm's curve at every time, from its `own` standard errors, which are at the knots.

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
        S[early], se[early], level, uncertain.inference.sampling.df, sets.sizes[early], rows
    )
    if S[-1] == 0 and S[0] > 0:  # the last rows all had the event, which shows no noise
        high[S == 0] = high[S > 0][-1]
    return pd.DataFrame({"time": sets.times, "survival": S, "se": se, "ci_low": low, "ci_high": high})
