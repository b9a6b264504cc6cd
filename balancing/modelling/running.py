"""Run a method on a task: refuse what it cannot honour, check what it returns, and add what its problems show."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from balancing.data import Study, overridable
from balancing.data.levels import advice_to_trim
from balancing.errors import DataError, InfeasibleError, counted, listing, warn
from balancing.modelling import means
from balancing.modelling.calling import call
from balancing.modelling.checks.codes import warn_of_codes
from balancing.modelling.checks.exclusion import advice_to_keep, exclusion_notes
from balancing.modelling.checks.ranges import out_of_range
from balancing.modelling.duals import dual_values
from balancing.modelling.method import Method
from balancing.modelling.prediction import Optimum
from balancing.modelling.task import Task
from balancing.modelling.weighting import Estimated, Model, Weighting, checked_weights
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array

SMALL_SAMPLE = 10


def run(method: Method, task: Task) -> Weighting:
    """The method's verified weights."""
    study = task.study
    if method.needs_terms:
        study.need_terms(method.name)
    if len(study.arms) > 2 and not method.takes_many_arms:
        raise DataError(f"{method!r} needs two arms, but there are {len(study.arms)}: {listing(study.arms)}.")
    if not method.takes_target_means:
        study.target.need_rows(
            f"{method.name} needs the target's rows, not its means. Pass the population's people as a DataFrame, "
            "and name the covariates. If you have only figures, use a method such as Entropy()."
        )
    weighting = weigh_study(study, method, task)
    warn_of_codes(study, weighting)
    return weighting


@overridable
def weigh_study(study: Study, method: Method, task: Task) -> Weighting:
    """Run the method once on the task's study, and check what it returns."""
    task.method = method
    if method.needs_outcome:
        task.outcome.load()
    with np.errstate(all="ignore"):
        try:
            result = call(method.weigh, task, f"method {method.name}", task.arms.values())
        except InfeasibleError as error:
            if error.covariates:
                error.args = (f"{error}{advice_to_trim(study)}{advice_to_keep(study)}",)
            raise
        weighting = _as_weighting(result, method, task)
    weights = checked_weights({arm: p.values for arm, p in weighting.arms.items()}, study)
    solutions = [label for label, p in weights.items() if _is_solution(p, label, task)]
    _check_honoured(method, task, solutions)
    notes = [*weighting.notes, *_notes_on_signs(method, weights, solutions)]
    for label in solutions:
        if weights[label].min() >= 0:
            allowance = task.solved[label].solutions[label].bounds.allowance
            # A method that only minimises imbalance returns weights even for a target that is out of range.
            found = out_of_range(study, label, np.where(np.isfinite(allowance), np.inf, 0))
            if found:
                warn(f"{found[0]} No weights can balance it.{advice_to_trim(study)}")
    if solutions:
        warn_of_false_balance(study, weights)
    for arm, estimated in weighting.arms.items():
        if estimated.effective_size < SMALL_SAMPLE - 1e-6:
            warn(
                f"The weights leave arm {arm!r} an effective sample size of {estimated.effective_size:.1f}, of "
                f"{counted(study.count(arm), 'row')}. Estimates and their standard errors rest on very few of them."
            )
    for note in exclusion_notes(study, weighting):
        warn(note)
        notes.append(note)
    duals = {} if task.is_sweep else _duals(task, solutions)
    return replace(weighting, arms=_with_rules(weighting, task, solutions), duals=duals, notes=tuple(notes))


def _with_rules(weighting: Weighting, task: Task, solutions: list[Hashable]) -> Mapping[Hashable, Estimated]:
    """The arms' weights. Those that solve a problem get the rule that it implies, which is found when it is needed."""
    problems = {task.solved[label] for label in solutions}
    optima = {posed: Optimum(posed, task.declaration_of(posed)) for posed in problems}
    rules = {label: partial(optima[task.solved[label]].rule, label) for label in solutions}
    if not rules:
        return weighting.arms
    return {label: replace(p, rule=p.rule or rules.get(label)) for label, p in weighting.arms.items()}


@overridable
def warn_of_false_balance(study: Study, weights: Mapping[Hashable, Array]) -> None:
    """Warn if solved weights meet the constraints without the balance that those stand for. Between arms, none can."""


def refuse_constraints(method: Method) -> DataError:
    return DataError(
        f"{method.name} cannot honour constraints=, because its weights are not the solution of a problem in arm.w. "
        "Use a method that declares them, such as Entropy or Stable."
    )


def _as_weighting(result: Any, method: Method, task: Task) -> Weighting:
    if isinstance(result, Mapping):
        return task.weighting(result)
    if not isinstance(result, Weighting):
        raise DataError(
            f"The weigh() of your method {method.name} returned {type(result).__name__}. It must return a "
            "mapping from each reweighted arm's label to its weights, or a Weighting."
        )
    for arm, p in result.arms.items():
        if not isinstance(p, Estimated) or p.rows != task.study.arms.get(arm):
            raise DataError(
                f"A Weighting must hold an Estimated for arm {arm!r}, on the rows arm.index. "
                "task.weighting() makes one from arrays."
            )
    return result


def _is_solution(p: Array, label: Hashable, task: Task) -> bool:
    """Whether these are the weights that were last solved for, and so met the constraints."""
    if label not in task.solved:
        return False
    solution = task.solved[label].solutions[label]
    return p is solution.p or bool(np.abs(p * (solution.w.sum() / p.sum()) - solution.w).max() <= TOLERANCE)


def _check_honoured(method: Method, task: Task, solutions: list[Hashable]) -> None:
    if method.inherits_weigh and not any(each is method for each in task.declarers):
        raise DataError(
            f"The declaration of {method.name} was never solved, because the weigh() that it inherits does not use "
            "one. Subclass bl.Method itself, or copy the source of its parent and change that."
        )
    if task.constraints and len(solutions) < len(task.arms):
        raise refuse_constraints(method)
    if not task.solver.log and (task.solver.name != "AUTO" or task.solver.options):
        raise DataError(f"{method.name} solves no problem, so it cannot honour solver= or solver_options=.")


def _notes_on_signs(method: Method, weights: Mapping[Hashable, Array], solutions: list[Hashable]) -> Iterator[str]:
    """A note for each arm with negative weights. A method's `warning_on_signs` makes it a warning, and ends that."""
    for arm, p in weights.items():
        if p.min() * len(p) >= -TOLERANCE:
            continue
        count = int(np.count_nonzero(p * len(p) < -TOLERANCE))
        negative = f"In arm {arm!r}, {counted(count, 'weight', 'is', 'are')} negative"
        if not method.signed:
            message = f"{negative}. If you mean that, write your method as a class with signed = True."
            if arm not in solutions:
                raise DataError(message)
            warn(message)  # its author has replaced arm.w
        elif method.warning_on_signs:
            warn(f"{negative}, {method.warning_on_signs}")
        yield f"{negative}."


def _duals(task: Task, solutions: list[Hashable]) -> Mapping[Any, Array]:
    """The terms' dual values, by arm. Those of a constraint on several arms go under the problem's name instead."""
    duals: dict[Any, Any] = {}
    for posed in dict.fromkeys(task.solved[label] for label in solutions):
        by_arms: dict[tuple[Hashable, ...], list[means.OnMeans]] = {(arm.label,): [] for arm in posed.arms}
        for each in posed.on_means:
            by_arms.setdefault(tuple(arm.label for arm in each.arms), []).append(each)
        is_one = len(by_arms) == len(posed.arms) + 1
        for labels, group in by_arms.items():
            name = posed.name if is_one else f"{posed.name}{list(labels)}"
            found = dual_values(group, [posed.solutions[each] for each in labels], posed.limits) if labels else None
            if found:
                duals[labels[0] if len(labels) == 1 else name] = found
    return Model(duals)  # which works each out when it is read
