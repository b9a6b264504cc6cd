"""What a question needs balanced in an arm, and the means that the target has there.

These are the terms and any products of them, each times the question's moderators.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from balancing.data import Study, overridable
from balancing.errors import DataError
from balancing.estimation.sampling import target_has_columns
from balancing.modelling.weighting import Estimated, Weighting
from balancing.support.arrays import Array, gram
from balancing.support.coded import Coded
from balancing.support.limits import MAX_SQUARE, check_matrix
from balancing.support.rows import row_by_row
from balancing.support.symmetric import RANK_TOLERANCE, solve_symmetric

Parts: TypeAlias = list[tuple[Estimated, Array]]
SMALL = 1_000_000  # cells, beyond which matrices are put side by side without a copy
ALONE = "Use fewer terms, or estimator='weighted' for the weights alone."


@dataclass(frozen=True)
class Needs:
    """What a question needs balanced, beside the terms. Each array has a row for each row of the study.

    Attributes:
        arms: Those that it is about.
        response: The outcome, less whatever the statistic models itself. It shows which products matter.
        is_bounded: Whether no weight may turn negative, as for a risk or a survival curve.
        within: A mask of its subgroup, whose rows are balanced to the target's rows in that subgroup.
        moderators: Columns along which it lets the effect vary.
        factors: For a dose or periods, the model's functions of the treatments.
    """

    arms: tuple[Hashable, ...]
    response: Array
    is_bounded: bool = False
    within: Array | None = None
    moderators: Array | None = None
    factors: Array | None = None

    def take(self, rows: slice | Array) -> "Needs":
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


class Features(NamedTuple):
    """The features of an arm's rows, the first of which is 1, and the means that they should have.

    Attributes:
        units: What counts as a usual change in each. The intercept's is 0.
        derivatives: Given a and c, those of  a @ (matrix − goal) @ c  in what is estimated, as `ArmMean.parts`.
    """

    matrix: Any
    goal: Array
    units: Array
    derivatives: Callable[[Array, Array], Parts]


@overridable
def known_for_all(study: Study, values: Array) -> Array | None:
    """Multiples of some columns of the arms' rows, for the other rows too. None unless the terms determine them."""
    seen = reduce(np.add, map(study.indicator, study.arms.values()))
    if seen.all():
        return values
    design = study.as_measured.lean_design
    values = values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)  # so that round-off is on one scale
    fitted = design @ solve_symmetric(gram(design, seen), gram(design, seen, values))
    return fitted.round(9) if np.allclose(fitted[seen > 0], values[seen > 0]) else None


def in_subgroup(study: Study, needs: Needs, within: Array | None) -> Needs:
    """The needs of the same question about the rows of a mask, if one is given."""
    if within is None or target_has_columns(study):
        return replace(needs, within=within)
    members = known_for_all(study, 1.0 * within[:, None])  # only the terms can tell who of the target is among them
    if members is None:  # all the rows are then adjusted, but only the subgroup's outcomes count
        return replace(needs, response=within * (needs.response - needs.response @ within / within.sum()))
    return replace(needs, within=members[:, 0] > 0.5)


def of_arm(study: Study, weighting: Weighting, arm: Hashable, needs: Needs, products: Sequence[Array]) -> Features:
    """The terms and the `products`, alone and times each moderator."""
    blocks, units = [study.lean_design], [np.append(0, _units(study))]
    blocks += [each[:, None] for each in products]
    units.append(np.ones(len(products)))
    for block, unit in further_features(study):
        blocks.append(block)
        units.append(unit)
    design, scale = _beside(blocks) if len(blocks) > 1 else blocks[0], np.concatenate(units)
    if needs.moderators is not None:
        moderators = standardised(needs.moderators)
        design = _moderated(design, moderators)
        scale = np.concatenate([scale, np.tile(np.append(1, scale[1:]), moderators.shape[1])])

    target = adjustment_target(study, weighting)
    inside = 1.0 if needs.within is None else needs.within[target.rows]
    total = (target.values * inside).sum()
    if not total > 0:
        raise DataError("A subgroup has no rows in the target, so nothing says whom its estimate is for.")
    targeted = design[target.rows]
    goal = (target.values * inside / total) @ targeted

    def derivatives(a: Array, c: Array) -> Parts:
        if abs(a.sum()) <= RANK_TOLERANCE * np.abs(a).sum():  # such as residuals, which the goal cannot move
            return []
        usual_part = target, inside * (goal @ c - targeted @ c) * (a.sum() / total)
        return [goal_part(study, usual_part, -a.sum() * c)]

    return Features(design[study.arms[arm]], goal, scale, derivatives)


@overridable
def further_features(study: Study) -> list[tuple[Any, Array]]:
    """Columns whose means the design holds, though they need not be among the terms; each with its `units`."""
    return []


@overridable
def adjustment_target(study: Study, weighting: Weighting) -> Estimated:
    """The weighted rows whose means the features should have."""
    return weighting.of_target(study)


@overridable
def goal_part(study: Study, through_rows: tuple[Estimated, Array], slopes: Array) -> tuple[Estimated, Array]:
    """The derivative of  goal @ slopes. That is `through_rows` of the target, unless their values move too."""
    return through_rows


def _units(study: Study) -> Array:
    """A number's SD, and half of a flag's range. Levels then count alike, however rare they are."""
    scaling = study.scaling
    return np.where(scaling.two_valued, (scaling.high.max(axis=0) - scaling.low.min(axis=0)) / 2, study.sd)


def standardised(columns: Array) -> Array:
    """The columns that vary, with mean 0 and SD 1."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    varying = varying / np.abs(varying).max(axis=0)  # squares could overflow
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


@row_by_row
def _moderated(design: Any, moderators: Array) -> Any:
    """The design, and then its product with each moderator."""
    copied = sum(part.basis.shape[1] for part in Coded.of(design).parts if isinstance(part.basis, np.ndarray))
    check_matrix("The adjustment", len(design), copied * (1 + len(moderators.T)), ALONE, MAX_SQUARE)
    return _beside([design, *(design * each[:, None] for each in moderators.T)])


@row_by_row
def _beside(blocks: list[Any]) -> Any:
    is_small = all(isinstance(each, np.ndarray) and each.size < SMALL for each in blocks)
    return np.column_stack(blocks) if is_small else Coded.beside(blocks)


def part_of(influences: Array) -> tuple[Estimated, Array]:
    """A part of an `ArmMean` that adds these influences."""
    return Estimated(slice(1), np.ones(1), partial(np.multiply, influences)), np.ones(1)
