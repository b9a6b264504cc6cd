"""Inverse probabilities that are a product of *stages*: each period's treatment, and whether the outcome was seen.

Each stage has its own propensity model, which is fitted as if that stage were the only treatment.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.data.histories import Histories
from balancing.data.row_functions import RowValue, SamplingWeight
from balancing.data.stages import SEEN, Stage, of_being_seen
from balancing.errors import DataError, about
from balancing.modelling.influence.derivative import Deferred, Derivative, Influence, derivative_of, first_reason
from balancing.modelling.task import Task
from balancing.modelling.toolkit.propensity.weights import OneModel
from balancing.modelling.weighting import Estimated, Model, Weighting, known_weights
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, divided, padded

Weigh: TypeAlias = Callable[[Task], Weighting]


class Multiplier(NamedTuple):
    """What multiplies the weights of some of a study's `rows`, as logarithms that have an influence on those rows."""

    rows: Array | slice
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
    seen = {arm: each.arms[SEEN].rule for arm, (_, each) in zip(study.lost, fitted, strict=True)}
    for arm, p in arms.items():
        rules = first.of(everyone, arm).rule, seen.get(arm, SamplingWeight)
        arms[arm] = replace(p, rule=partial(_rule_of_stages, *rules) if all(rules) else None)
    model = {**first.model, "observed": partial(_probabilities_of_being_seen, study, fitted)}
    return replace(first, arms=arms, model=model, notes=(*first.notes, *notes))


def _rule_of_stages(first: Any, second: Any) -> RowValue:
    """Each stage's rule holds the sampling weight, which must count only once."""
    return first() * (second() / SamplingWeight())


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
    with about(stage.where), task.part(stage.name, own, stage.rows) as part:
        return weigh(part)


def multiplier_of(stage: Stage, weighting: Weighting, power: int = 1) -> Multiplier:
    """One over each row's probability of its own arm. That is its weight over its share of the sample."""
    shares, logs, arms = stage.sample.shares(), np.zeros(stage.sample.size), list(weighting.arms.values())
    for p in arms:
        if p.values.min() < -TOLERANCE * p.values.mean():
            raise DataError(f"{stage.where}, some weights are negative. Over time they multiply, so none may be.")
        with np.errstate(divide="ignore"):
            logs[p.rows] = np.log(np.maximum(p.values, 0) / shares[p.rows])

    def slopes(u: Array) -> list[Array]:
        return [divided(u[p.rows], p.values) for p in arms]

    def influence(u: Array) -> Array:
        total = shares * sum(u[p.rows].sum() for p in arms)
        for p, own in zip(arms, slopes(u), strict=True):
            total += derivative_of(p.influence)(own)
            total[p.rows] -= u[p.rows]
        return total

    shortest = weighting.arms.of_logs if isinstance(weighting.arms, OneModel) else influence
    return Multiplier(stage.rows, Estimated(slice(None), logs, _built_on(arms, slopes, shortest)), power)


def log_of_product(multipliers: list[Multiplier], size: int) -> Array:
    """For each of a study's rows."""
    logs = np.zeros(size)
    for each in multipliers:
        logs[each.rows] += each.power * each.logs.values
    return logs


def multiplied(
    study: Study, rows: slice, first: Estimated, multipliers: list[Multiplier], histories: Histories | None = None
) -> Estimated:
    """An arm's weights: `first` times the multipliers. `first` may go on past the arm's `rows`, to its lost rows.

    With `histories`, a row also gets the multipliers of the rows before it.
    """
    count, logs = rows.stop - rows.start, log_of_product(multipliers, study.size)
    multiples = np.exp((histories.so_far(logs) if histories else logs)[rows])
    p = first.values[:count] * multiples

    def slopes(u: Array) -> list[Array]:
        in_logs = padded(u * p, rows, study.size)
        in_logs = histories.from_here(in_logs) if histories else in_logs
        in_first = padded(u * multiples, slice(count), len(first.values))
        return [in_first, *(in_logs[each.rows] if each.power > 0 else -in_logs[each.rows] for each in multipliers)]

    def influence(u: Array) -> Array:
        in_first, *in_logs = slopes(u)
        total = derivative_of(first.influence)(in_first)
        for each, own in zip(multipliers, in_logs, strict=True):
            total[each.rows] += derivative_of(each.logs.influence)(own)
        return total

    return Estimated(rows, p, _built_on([first, *(each.logs for each in multipliers)], slopes, influence))


def _built_on(parts: list[Estimated], slopes: Callable[[Array], list[Array]], influence: Influence) -> Deferred:
    """An influence that goes through the parts', by these slopes. It may be wrong wherever one of theirs may."""

    def find() -> Derivative:
        own = [derivative_of(each.influence) for each in parts]

        def reason(u: Array) -> str:
            return first_reason(zip(own, slopes(u), strict=True))

        return Derivative(influence, fallback_reason=reason if any(each.fallback_reason for each in own) else None)

    return Deferred(find)


def of_stages(arms: Mapping[Hashable, Estimated], fitted: list[tuple[Stage, Weighting]]) -> Weighting:
    """The arms' weights, with the stages' notes. Each entry of its model is a dict by stage."""

    def by_stage(name: str) -> dict[Hashable, object]:
        return {stage.name: Model(each.model)[name] for stage, each in fitted if name in each.model}

    model = {name: partial(by_stage, name) for _, each in fitted for name in each.model}
    notes = tuple(f"{stage.where}: {note}" for stage, each in fitted for note in each.notes)
    return Weighting(arms, model=model, notes=notes)
