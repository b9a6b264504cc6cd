"""A person-period's weight: the product of its unit's factors so far.

A row's *factor* is its cell's share of rows that have its treatment and stay, over its own chance of both.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from balancing.data import Study
from balancing.data.sample import SAMPLE
from balancing.data.stages import Stage
from balancing.designs.person_periods.stages import InPeriods
from balancing.estimation import ArmMean, Needs
from balancing.estimation.adjustment.choice import Adjusted, Adjustment
from balancing.estimation.sandwich import influence
from balancing.estimation.statistic import ALL
from balancing.modelling.toolkit.propensity.stages import Multiplier, multiplied, multiplier_of, of_stages
from balancing.modelling.weighting import Estimated, Weighting, known_weights
from balancing.support.arrays import Array, divided

Fitted = list[tuple[Stage, Weighting]]


@dataclass(frozen=True, kw_only=True)
class ProductWeights(Estimated):
    """`multipliers` make each row's own factor. `calibrate` gives the weights with the stages calibrated, if any is."""

    multipliers: list[Multiplier]
    calibrate: Callable[[], Estimated | None] = lambda: None

    @cached_property
    def calibrated(self) -> Estimated | None:
        return self.calibrate()

    def alone(self) -> Estimated:
        values = self.calibrated and self.calibrated.alone()
        return replace(self, influence=None, multipliers=[], calibrate=lambda: values)


def chained(study: InPeriods, fitted: Fitted, may_calibrate: bool) -> Weighting:
    """The weighting of all the rows, from that of each stage."""
    weights = _product(study, fitted)
    calibrate = partial(_calibrated, study, fitted if may_calibrate else [])
    return of_stages({SAMPLE: replace(weights, calibrate=calibrate)}, fitted)


def _product(study: InPeriods, fitted: Fitted) -> ProductWeights:
    multipliers = [_shares_of_cells(study), *(multiplier_of(*each) for each in fitted)]
    base = known_weights(slice(None), study.shares(), study.size)
    found = multiplied(study, study.arms[SAMPLE], base, multipliers, study.timetable.histories)
    return ProductWeights(found.rows, found.values, found.influence, multipliers=multipliers)


def _shares_of_cells(study: InPeriods) -> Multiplier:
    """The factors' numerator. It *stabilises* them: they would otherwise make switching as common as not switching."""
    timetable, s = study.timetable, study.base()
    width = len(timetable.labels) + 1
    codes = timetable.cells * width + np.where(study.is_seen, timetable.treatments.values + 1, 0)
    totals = np.bincount(codes, s, (int(timetable.cells.max()) + 1) * width)

    def of_cell(by_code: Array) -> Array:
        return np.repeat(by_code.reshape(-1, width).sum(axis=1), width)

    def influence(u: Array) -> Array:
        slopes = np.bincount(codes, u, len(totals))
        return s * (divided(slopes, totals) - divided(of_cell(slopes), of_cell(totals)))[codes]

    return Multiplier(slice(None), Estimated(slice(None), np.log(divided(totals, of_cell(totals))[codes]), influence))


def _calibrated(study: InPeriods, fitted: Fitted) -> Estimated | None:
    again = [(stage, _calibrated_stage(stage, weighting)) for stage, weighting in fitted]
    is_same = all(new is old for (_, new), (_, old) in zip(again, fitted, strict=True))
    return None if is_same else _product(study, again)


def _calibrated_stage(stage: Stage, weighting: Weighting) -> Weighting:
    if not isinstance(own := stage.sample, Study):
        return weighting
    found = Adjustment(Needs(tuple(weighting.arms), own.zeros(), is_bounded=True)).applied(own, weighting)

    def traced_back(arm: Hashable, u: Array) -> Array:
        return influence([found.traced_back(ArmMean(arm, 0.0, [(found.weighting.arms[arm], u)]))])

    # Where the method's own influence is unknown, so is this one.
    arms = {
        arm: replace(each.calibrated, influence=each.weights.influence and partial(traced_back, arm))
        for arm, each in found.calibrations.items()
    }
    return replace(weighting, arms={**weighting.arms, **arms}) if arms else weighting


class StagewiseAdjustment(Adjustment):
    """Calibrates each cell's arms to the cell, and then multiplies the factors again."""

    def applied(self, study: Study, weighting: Weighting, rows: slice | Array = ALL, always: bool = False) -> Adjusted:
        weights = weighting.arms[SAMPLE]
        calibrated = weights.calibrated if isinstance(weights, ProductWeights) else None
        return Adjusted(weighting, replace(weighting, arms={SAMPLE: calibrated}) if calibrated else weighting, {})

    def description(self) -> str:
        return "the terms, in each period"
