"""The problems of a fit, with the names that its arms give to their weights and data."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from balancing.errors import listing
from balancing.modelling import Arm, Method
from balancing.modelling.means import on_means
from balancing.modelling.posed import Posed
from balancing.notation.expressions import Writer
from balancing.notation.layout import Formulation, Statement
from balancing.notation.statement import stated
from balancing.solving import Solver
from balancing.solving.tracing import sources
from balancing.solving.verification import TOLERANCE
from problems.symbols import LABELS, numbered

LONGEST_TITLE = 50  # beyond it, only the options that are not at their defaults are given


def of_fit(
    method: Method, solver: Solver, posed: Mapping[Hashable, Posed], names: list[Hashable], has_outcome: bool
) -> Formulation:
    """The problems of these names. `posed` has every one that the fit has solved."""
    statements = statements_of(solver, {name: posed[name] for name in names}, has_outcome)
    title = repr(method) if len(repr(method)) <= LONGEST_TITLE else method.short_name
    notes = [method.note_on_formulation]
    if not posed:
        notes.insert(0, f"{method.name} solves no CVXPY problem.")
    elif not any(each.arms for each in posed.values()):
        notes.insert(0, f"The weights are not variables here. {method.name} computes them from the solution.")
    return Formulation(title, statements, " ".join(filter(None, notes)))


def statements_of(solver: Solver, posed: Mapping[Hashable, Posed], has_outcome: bool) -> tuple[Statement, ...]:
    solved = (each for each in solver.log if each.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE))
    counts = Counter(each.problem for each in solved if each.violation <= TOLERANCE)
    return tuple(_stated(each, name, counts[name], has_outcome) for name, each in posed.items())


def _stated(posed: Posed, name: Hashable, count: int, has_outcome: bool) -> Statement:
    arms, roles = posed.arms, []
    if arms:
        noun = "arms" if len(arms) > 1 else "arm"
        roles.append(f"the weights of {noun} {listing(arm.label for arm in arms)}")
    if count > 1:
        roles.append(f"the last of {count:,} rounds")
    indices = range(len(arms)) if len(arms) != 1 else [None]
    named = [each for arm, index in zip(arms, indices, strict=True) for each in _named(arm, index, has_outcome)]
    with posed.as_solved():
        found = (each for each in on_means(posed.problem.constraints, arms) if each.terms.min() >= 0)
        terms = {id(each.constraint): [arms[0].columns[term] for term in each.terms] for each in found}
        terms |= dict(_gaps_names(posed.problem, arms))
        suffixes = {
            id(each): str(index)
            for index, arm in enumerate(arms if len(arms) > 1 else ())
            for part, _ in arm.labelled
            for each in (part, *part.constants())
        }
        writer = Writer([posed.problem, *(arm.w / arm.w.size for arm in arms)], named, suffixes)
        for arm in arms:  # weights that are an expression in other variables may not occur in the problem
            writer.whole(arm.w)
        return replace(stated(posed.problem, writer, terms), name=repr(name), role="; ".join(roles))


def _gaps_names(problem: cp.Problem, arms: list[Arm]) -> Iterator[tuple[int, list[Hashable]]]:
    """The id of each constraint whose entries are those of one gap, and their names."""
    gaps = {id(part.args[0]): names for arm in arms for part, names in arm.labelled if len(names) > 1}
    for constraint in problem.constraints:
        found = list(sources(constraint.expr)) if isinstance(constraint, Inequality) else []
        names = {tuple(gaps[id(part)][k] for k in np.ravel(entries)) for part, entries in found if id(part) in gaps}
        if len(names) == 1:
            yield id(constraint), list(*names)


def _named(arm: Arm, index: int | None, has_outcome: bool) -> Iterator[tuple[str, Any]]:
    """Where a problem has several arms, each one's symbols have its index as their subscript."""
    yield LABELS["target"], arm.target
    yield numbered("w: the weights, with mean 1", index), arm.w
    yield numbered(LABELS["p"], index), arm.p
    yield from ((part.label, part) for part, _ in arm.labelled)
    yield numbered(LABELS["X"], index), arm.lean_X
    if arm.sample_weights is not None:
        yield numbered(LABELS["base"], index), arm.sample_weights
    if has_outcome:
        yield numbered("y: the outcome", index), arm.y
    study = arm.study
    for values in arm.features:
        yield numbered(f"{'F' if values.ndim > 1 else 'f'}: the features given to arm.split", index), values[arm.index]
        means = np.asarray(study.shares(study.target_rows) @ values[study.target_rows])
        if np.any(means % 1):  # a 0 or a 1 in a formula is seldom a mean
            yield "μ: the target's means of such features", means
