"""Inverse probabilities that are a product of *stages*: each period's treatment, and whether the outcome was seen.

Each stage has its own propensity model, which is fitted as if that stage were the only treatment.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.data.stages import SEEN, Stage, of_being_seen
from balancing.errors import about
from balancing.modelling.influence.derivative import derivative_of
from balancing.modelling.task import Task
from balancing.modelling.weighting import Estimated, Model, Weighting, known_weights
from balancing.support.arrays import Array, padded

Weigh: TypeAlias = Callable[[Task], Weighting]


class Multiplier(NamedTuple):
    """What multiplies the weights of some of a study's `rows`, as logarithms that have an influence on those rows."""

    rows: Array
    logs: Estimated
    power: int = 1


def in_stages(task: Task, weigh: Weigh, stabilise: Weigh) -> Weighting:
    """Extend a propensity method for one treatment and complete outcomes to `balance_over_time` and `observed=`.

    Over time, each period multiplies a row's weight by the probability of its treatment given its earlier treatments,
    and divides it by the probability given its whole past, covariates included. Under `observed=`, the weight is also
    divided by the probability that the outcome is seen, from a model of its own in each arm. In any other design the
    result is simply `weigh(task)`.

    Args:
        task: The method's task.
        weigh: A function from a task with one treatment to its inverse probability weights.
        stabilise: A function like `weigh`, for the numerator's model, whose only terms are earlier treatments.
    """
    return weigh_in_stages(task.study, task, weigh, stabilise)


@overridable
def weigh_in_stages(study: Study, task: Task, weigh: Weigh, stabilise: Weigh) -> Weighting:
    """The stage of the treatment, and then one for each arm that lost outcomes."""
    if not study.lost:
        return weigh(task)
    everyone = study.without_losses
    with task.part(None, everyone) as own:
        first = weigh(own)
    stages = [of_being_seen(study, arm) for arm in study.lost]
    fitted = [(stage, fit_stage(task, stage, weigh)) for stage in stages]
    multipliers = [multiplier_of(*each) for each in fitted]
    notes = (f"{stage.where}: {note}" for stage, each in fitted for note in each.notes)
    arms = {arm: multiplied(study, study.arms[arm], first.of(everyone, arm), multipliers) for arm in study.reweighted}
    model = {**first.model, "observed": partial(_probabilities_of_being_seen, study, fitted)}
    return replace(first, arms=arms, model=model, notes=(*first.notes, *notes))


def _probabilities_of_being_seen(study: Study, fitted: list[tuple[Stage, Weighting]]) -> pd.Series:
    """Each row's, from its own arm's model. It is 1 in an arm that lost no outcome."""
    probabilities = np.ones(study.size)
    for stage, each in fitted:
        if "propensity" in each.model:
            probabilities[stage.rows] = Model(each.model)["propensity"].to_numpy()[stage.sample.positions]
        else:
            probabilities[stage.rows] = stage.sample.share_of(SEEN)
    return study.by_row(probabilities, "propensity")


def fit_stage(task: Task, stage: Stage, weigh: Weigh) -> Weighting:
    own = stage.sample
    if not isinstance(own, Study):  # without terms, each arm's probability is its share
        return Weighting({arm: known_weights(rows, own.shares(rows), own.size) for arm, rows in own.arms.items()})
    with about(stage.where), task.part(stage.name, own) as part:
        return weigh(part)


def multiplier_of(stage: Stage, weighting: Weighting, power: int = 1) -> Multiplier:
    """One over each row's probability of its own arm. That is its weight over its share of the sample."""
    shares, logs = stage.sample.shares(), np.zeros(stage.sample.size)
    for p in weighting.arms.values():
        logs[p.rows] = np.log(p.values / shares[p.rows])

    def influence(u: Array) -> Array:
        total = np.zeros(len(u))
        for p in weighting.arms.values():
            total += derivative_of(p.influence)(u[p.rows] / p.values) + shares * u[p.rows].sum()
            total[p.rows] -= u[p.rows]
        return total

    return Multiplier(stage.rows, Estimated(slice(None), logs, influence), power)


def multiplied(study: Study, rows: slice, first: Estimated, multipliers: list[Multiplier]) -> Estimated:
    """An arm's weights: `first` times the multipliers. `first` may go on past the arm's `rows`, to its lost rows."""
    count = rows.stop - rows.start
    multiples = np.exp(sum(each.power * padded(each.logs.values, each.rows, study.size)[rows] for each in multipliers))
    p = first.values[:count] * multiples

    def influence(u: Array) -> Array:
        total = derivative_of(first.influence)(padded(u * multiples, slice(count), len(first.values)))
        slopes = padded(u * p, rows, study.size)
        for each in multipliers:
            total[each.rows] += each.power * derivative_of(each.logs.influence)(slopes[each.rows])
        return total

    return Estimated(rows, p, influence)
