"""Run a user's declaration again on other rows. CVXPY keeps only values, so nothing else shows where they came from.

On all the rows of the study, it gives its features for the target too. On a changed sample, it shows which of its
numbers change with the sample.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd
from cvxpy.atoms.affine.affine_atom import AffAtom
from scipy import sparse

from balancing.data import Study
from balancing.data.columns import read_numbers
from balancing.data.features import table_of
from balancing.data.frame import column, has_column
from balancing.errors import collected
from balancing.modelling.arm import Arm, share_variable
from balancing.modelling.calling import is_users
from balancing.modelling.constraints import Constraint, declare
from balancing.modelling.outcome import Outcome
from balancing.modelling.provenance.loadings import multiple_of
from balancing.support.arrays import Array, Lean, is_same, row_squares
from balancing.support.coded import Coded
from balancing.support.internals import value_of
from balancing.support.rows import map_rows, row_by_row

Declare: TypeAlias = Callable[[list[Arm]], cp.Problem]


class WholeStudy(Arm):
    """An arm that has all the rows of the study. A column may have gaps outside the true arm."""

    def __init__(self, arm: Arm, study: Study | None = None):
        study = study or arm.study
        super().__init__(study, arm.label, Outcome(study), arm.signed, slice(0, study.size))

    @property
    def rows(self) -> pd.DataFrame:
        return table_of(self._study)

    def _values(self, label: Hashable) -> Array:
        if not has_column(self._study.frame, label):
            return super()._values(label)
        return map_rows(read_numbers, column(self.rows, label, "column"), label=label, role="column")


class ChangedSample(Arm):
    """An arm that shows other rows as its own, and its terms shifted, as another sample's centre would shift them.

    Its weighted means and gaps are still those of the true rows.
    """

    def __init__(self, arm: Arm):
        super().__init__(arm.study, arm.label, Outcome(arm.study), arm.signed)

    @cached_property
    def study(self) -> Study:
        study = self._study
        groups = study.group_numbers
        shift = np.append(0.0, np.full(len(study.terms), 0.0 if study.target.is_exact else 1.0))
        if study.target.is_exact:  # a group for each of its rows, so that they stay
            groups[study.target_rows] += 1 + study.positions[study.target_rows]
        design, positions = (every_other_twice(each, groups) for each in (study.lean_design, study.positions))
        return replace(study, lean_design=design + shift, positions=positions)

    @cached_property
    def lean_X(self) -> Any:
        return self.study.lean_X[self.index]

    def split(self, features: Any) -> tuple[Array, Array]:
        own, means = super().split(features)
        return own, means if self._study.target.is_exact else 2 * means + 1


@row_by_row
def every_other_twice(values: Any, groups: Array) -> Any:
    """The first row of each group twice, then the third, and so on."""
    places = np.arange(len(groups))
    starts = np.maximum.accumulate(np.where(np.diff(groups, prepend=-1), places, 0))
    return values[places - (places - starts) % 2]


@dataclass(frozen=True)
class Declaration:
    """The functions that declared a problem.

    Attributes:
        method: The method's, or None if it vouches for its own constants.
        is_ours: Whether that is built in.
        was_fed: Whether it got arrays from a `weigh`, which may have made them from the sample.
        ignores_base: Whether it is the user's, and never read the sampling weights.
    """

    method: Declare | None
    constraints: Sequence[Constraint]
    is_ours: bool = True
    was_fed: bool = False
    ignores_base: bool = False

    @property
    def has_users_code(self) -> bool:
        return not self.is_ours or any(map(is_users, self.constraints))

    def roots(self, arms: list[Arm]) -> list[Any] | None:
        """The objective and all the constraints on some new arms, or None if the user's code fails on them."""
        try:
            with collected(), np.errstate(all="ignore"):  # the fit has given these warnings already
                problem = self.method(share_variable(arms)) if self.method else cp.Problem(cp.Minimize(0))
                extra = [each for arm in arms for each in declare(self.constraints, arm)]
        except Exception:  # it may fail in any way on rows that are not its own
            return None
        return [problem.objective, *problem.constraints, *extra]


def values_in(roots: list[Any], others: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Each constant of a problem, with its value in another declaration. Raises ValueError if that has another form.

    A setting of an atom, such as a power's exponent, and a variable's bound come with the atom or the variable.
    """
    waiting, seen = list(zip(roots, others, strict=True)), set()
    while waiting:
        node, other = waiting.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, cp.Constant | cp.Parameter) and not other.args:
            yield node, value_of(other)
        elif type(node) is not type(other):
            raise ValueError("The declarations differ.")
        for _, setting in zip(_settings(node), _settings(other), strict=True):
            yield node, value_of(setting) if isinstance(setting, cp.Expression) else setting
        waiting += zip(node.args, other.args, strict=True)


def _settings(node: Any) -> Sequence[Any]:
    if isinstance(node, cp.Variable):
        return node.attributes["bounds"] or ()
    return (node.get_data() or ()) if node.args and not isinstance(node, AffAtom | cp.Constraint) else ()


def is_unchanged(first: Any, second: Any, allowed: Any = 0.0) -> bool:
    """Whether two values are the same but for round-off, or differ by no more than is `allowed`, on average."""
    if np.shape(first) != np.shape(second):
        return False
    if sparse.issparse(first) and sparse.issparse(second):
        return 0 in first.shape or bool(abs(first - second).max() <= 1e-13)
    if isinstance(first, Lean) or np.asarray(first).dtype.kind not in "biuf":
        return is_same(first, second) if isinstance(first, Lean) else bool(np.all(first == second))
    if is_same(first, second) or np.allclose(first, second, rtol=1e-11, atol=1e-13):
        return True
    return bool(np.all(allowed) and np.mean(np.square((first - second) / allowed)) <= 1)


def follows_its_rows(true: Any, changed: Any, arm: Arm) -> bool:
    """Whether a constant has values for each row of the arm, which that row took with it to the changed sample."""
    own, other = (as_columns(each, arm.w.size) for each in (true, changed))
    if own is None or other is None:
        return False
    # Levels may have got other columns, and shares another total.
    sizes, moved = (row_squares(Coded.of(each) if sparse.issparse(each) else each) for each in (own, other))
    expected = every_other_twice(sizes, np.zeros_like(sizes))
    return is_unchanged(expected, moved) or bool(multiple_of(moved[:, None], expected[:, None]))


def as_columns(value: Any, rows: int) -> Any:
    """A constant as a matrix with this many rows, transposed if need be. None if no axis has that length."""
    if rows not in np.shape(value) or np.ndim(value) > 2:
        return None
    return value.reshape((rows, 1)) if np.ndim(value) == 1 else value if value.shape[0] == rows else value.T
