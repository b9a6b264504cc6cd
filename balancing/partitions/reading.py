"""Declare a method's problem on a block, and read its dual."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import DataError, refuse_spread
from balancing.modelling.arm import Arm, share_variable
from balancing.modelling.constraints import Constraint
from balancing.modelling.outcome import Outcome
from balancing.modelling.posed import Posed
from balancing.solving.structured.dual import Dual
from balancing.solving.structured.reader import entries_of, read
from balancing.solving.structured.structure import Entries, Unrecognised
from balancing.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Declaration:
    """How to declare one problem, in the weights of the arms `labels`, on any block.

    Attributes:
        name: The problem's name in the log.
        title: What messages call it.
        centres: By arm and column, what `arm.mean` centres the column on. The witness sets it, for all blocks.
        goals: By arm and call of `arm.split`, the whole target's means of the features, once a pass has found them.
    """

    name: Hashable
    title: str
    declare: Callable[[list[Arm]], cp.Problem]
    labels: list[Hashable]
    constraints: Sequence[Constraint]
    signed: bool
    centres: dict[tuple[Hashable, Hashable], float] = field(default_factory=dict)
    goals: dict[tuple[Hashable, int], Array] = field(default_factory=dict)

    def read(self, study: Study) -> "Reading":
        arms = [PartArm(study, label, self) for label in self.labels]
        share_variable(list(arms), self.signed)
        try:
            posed = Posed(self.declare(list(arms)), list(arms), self.constraints)
        except DataError as error:
            if re.search(r"shape|\d rows?", str(error)):  # its counts would puzzle
                error.args = (f"{error} On a Dask DataFrame, the arm has only some of its rows at a time.",)
            raise
        what = self.title
        try:
            # Read the user's constraints first, so that a refusal can name the one at fault.
            for constraint in posed.extra if len(posed.declared.variables()) == 1 else ():
                what = constraint.label[0].upper() + constraint.label[1:]
                posed.limits.of(constraint)
            what = self.title
            structure = read(posed.problem, posed.limits)
            entries = [entries_of(arm.w, structure.size) for arm in arms]
            is_scaled = all(np.all(np.greater(each.scale, 0)) for each in entries)
            if not is_scaled or sum(arm.w.size for arm in arms) != structure.size:
                raise Unrecognised("its variable is not one positive multiple for each weight")
            return Reading(self.title, posed, arms, Dual(structure), entries)
        except Unrecognised as reason:
            advice = f"Only the dual Newton method works on partitions, and it does not recognise this, as {reason}."
            raise refuse_spread(what, advice) from None


class PartArm(Arm):
    """An arm's rows in one block. It notes what a declaration reads beside `X`.

    Attributes:
        reads_frame: Whether the user's own columns were read, which the blocks must then keep.
        features: What each call of `split` was given.
        means: The column of each call of `mean`.
    """

    def __init__(self, study: Study, label: Hashable, declaration: Declaration):
        super().__init__(study, label, Outcome(study), declaration.signed)
        self._declaration = declaration
        self.reads_frame = False
        self.features: list[Array] = []
        self.means: list[Hashable] = []

    @property
    def study(self) -> Study:
        self.reads_frame = True
        return super().study

    @property
    def rows(self) -> pd.DataFrame:
        self.reads_frame = True
        return super().rows

    @property
    def y(self) -> Array:
        raise refuse_spread("A declaration that reads arm.y")

    @property
    def target_X(self) -> Array:
        raise refuse_spread("A declaration that reads arm.target_X", "For the target's means, use arm.split().")

    @property
    def target_base(self) -> Array:
        raise refuse_spread("A declaration that reads arm.target_base", "For the target's means, use arm.split().")

    def mean(self, column: Hashable) -> cp.Expression:
        self.reads_frame = True
        self.means.append(column)
        return super().mean(column)

    def _centre(self, column: Hashable, values: Array) -> float:
        return self._declaration.centres.setdefault((self.label, column), values.mean())

    def centred(self, column: Hashable) -> Array:
        """A column that `mean` has read, less its centre, on the rows of all arms."""
        values = self._values(column, self._study, self._study.arms)
        return values[:, None] - self._centre(column, values)

    def _split(self, features: Array) -> tuple[Array, Array]:
        own, goal = super()._split(features)
        goal = self._declaration.goals.get((self.label, len(self.features)), 0 * goal).reshape(np.shape(goal))
        self.features.append(features.reshape(len(features), -1))
        return own, goal


class Reading(NamedTuple):
    """A problem as it was declared on one block. `entries` say how each arm's weights follow from the variable."""

    title: str
    posed: Posed
    arms: list[PartArm]
    dual: Dual
    entries: list[Entries]
