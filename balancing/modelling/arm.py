"""The view of one arm that methods and constraints are written against."""

from collections.abc import Hashable, Iterable
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import problems
from balancing.data import Study, overridable
from balancing.data.alignment import aligned
from balancing.data.frame import has_column
from balancing.errors import DataError
from balancing.modelling.checks.exclusion import outside_target
from balancing.modelling.outcome import Outcome
from balancing.modelling.tolerance import Tolerance, allowance
from balancing.solving.tracing import nodes, uses
from balancing.support.arrays import Array
from balancing.support.internals import LeanVariable, shared, store
from problems.symbols import LABELS


class Arm:
    """An arm that is being reweighted. Your own methods and constraints are functions of it.

    Attributes:
        label: The arm's value in the treatment column.
        lean_X: `X` as it is stored. In a large study its factors are codes, and it is no NumPy array. It can be sliced
            and multiplied, and the functions in `problems` take it for `X`.
        target: The means that `X` should have. The terms are centred on them, so they are 0.
        index: The slice that picks the arm's rows from an array with a row for each row of the study.
    """

    def __init__(self, study: Study, label: Hashable, outcome: Outcome, signed: bool = False):
        self._study, self.label, self.index = study, label, study.arms[label]
        self._w: cp.Expression = LeanVariable(study.count(label), nonneg=not signed, name="w")
        self._means: list[cp.Expression] = []  # those that have been made from the present weights
        self._outdated: list[cp.Expression] = []  # earlier weights, and their means
        self.lean_X: Any = study.lean_X[self.index]
        self.target: Array = study.scaling.target.copy()
        self.outer = study.outer.get(label, (1.0, 1.0))  # under by=, the means of `w` and `base` in the whole arm
        self.signed, self._outcome = signed, outcome
        self.allowances: list[cp.Parameter] = []  # those that `allowance` has made

    def anew(self) -> "Arm":
        """The same arm with a variable of its own, to declare a problem again."""
        return Arm(self._study, self.label, self._outcome, self.signed)

    @property
    def w(self) -> cp.Expression:
        """The weights: a CVXPY variable, which should have mean 1. It is nonnegative unless the method is `signed`.

        A method may first replace it with an expression in variables of its own.
        """
        return self._w

    @w.setter
    def w(self, weights: cp.Expression) -> None:
        if not isinstance(weights, cp.Expression):
            raise DataError(f"arm.w must be a CVXPY expression, not a {type(weights).__name__}.")
        if weights is not self._w:
            self._outdated += self._means if uses(self._w, weights) else [self._w]
            self._w, self._means = weights, []

    def check_current(self, problem: cp.Problem) -> None:
        """Refuse a problem that constrains weights which have since been replaced, and so constrains nothing."""
        if {*map(id, self._outdated)} & {*map(id, nodes(problem.objective, *problem.constraints))}:
            raise DataError(
                f"The problem of arm {self.label!r} holds arm.w, arm.imbalance or arm.mean() as it was before arm.w "
                "was set, so that part says nothing about the new weights. Set arm.w first, in the declaration."
            )

    @property
    def study(self) -> Study:
        """The whole study, for features that all rows share, such as a kernel's. Pass those to `split`."""
        return self._study

    @property
    def X(self) -> Array:
        """The arm's rows of the standardised terms: a read-only array, which is made when it is first read."""
        return self._study.X[self.index]

    @property
    def imbalance(self) -> cp.Expression:
        """Each term's weighted mean less its target, in standardised units: `w @ X / n - target`."""
        gaps = problems.imbalance(self.w, shared(self.lean_X), self.target)
        self._means.append(gaps)
        return gaps

    @property
    def y(self) -> Array:
        """The arm's outcomes, in the order of `w`. The call needs `outcome=`. Read-only."""
        return self._outcome.read()[self.index]

    @property
    def columns(self) -> list[Hashable]:
        """The names of the columns of `X`."""
        return [term.name for term in self._study.terms]

    @property
    def rows(self) -> pd.DataFrame:
        """The arm's rows of your frame, in the order of `w`."""
        return self._study.frame.iloc[self._study.positions[self.index]]

    @property
    def base(self) -> Array:
        """The arm's sampling weights, with mean 1."""
        return self._study.base(self.index)

    @property
    def sample_weights(self) -> Array | None:
        """The same as `base`, or None if the call has none. That lets `problems` state a simpler objective."""
        return None if self._study.weights is None else self.base

    @property
    def share(self) -> float:
        """The part of the target that the arm's own rows make up. It is 0 for the controls of an ATT."""
        return self._study.share_in_target(self.label)

    @property
    def target_X(self) -> Array:
        """The target's rows of the standardised terms, for methods that match more than means."""
        return target_X(self._study)

    @property
    def target_base(self) -> Array:
        """The sampling weights of `target_X`, with mean 1."""
        return target_base(self._study)

    @property
    def outside_target(self) -> Array:
        """Which rows must get weight 0 under exact balance, because the target lacks a value that they have."""
        excluded = (rows for _, rows in outside_target(self._study, self.label))
        return reduce(np.logical_or, excluded, self._study.zeros(self.index) > 0)

    def mean(self, column: Hashable) -> cp.Expression:
        """The weighted mean of any numeric column, or of a term such as "educ[12]", in your units."""
        values = self._values(column, self._study, [self.label])[self.index]
        centre = values.mean()  # among the coefficients, a large one would drown the values' differences
        centred = cp.Constant.cast_to_const(values - centre).set_label(f": {column}, centred")
        mean = self.w @ centred / len(values) + centre
        self._means.append(mean)
        return mean.set_label(f"mean_{column}")

    def split(self, features: Any) -> tuple[Array, Array]:
        """The arm's rows of some features of your own, and the target's means of them.

        `features` is a Series or a DataFrame with your data's index, or an array with the rows of `study.X`. The
        standard error then allows for the noise in those means.
        """
        check_split(self._study)
        return self._split(aligned(self._study, features, "The features of arm.split()"))

    def _split(self, features: Array) -> tuple[Array, Array]:
        target = self._study.target_rows
        own, means = features[self.index], self._study.shares(target) @ features[target]
        if not np.isfinite(own.sum() + means.sum()):
            raise DataError("The features of arm.split() are missing or infinite in some rows. Fill them in.")
        return own, means

    def allowance(self, tolerance: Tolerance) -> cp.Parameter | float:
        """The bound on `abs(imbalance)` that keeps the arms within a tolerance of each other.

        `tolerance` is a number, or a mapping from column to number. Where several arms are reweighted, each gets
        half of it. The bound is 0, or else a parameter, so that another value compiles nothing again.
        """
        values = allowance(tolerance, self._study)
        if not values.any():
            return 0
        parameter = cp.Parameter(len(values), nonneg=True, name="balance tolerance").set_label(LABELS["tolerance"])
        store(parameter, values)
        self.allowances.append(parameter)
        return parameter

    def _values(self, column: Hashable, study: Study, arms: Iterable[Hashable]) -> Array:
        """A column or a term in the user's units, for each row of the study. A column is read only on these arms."""
        if has_column(study.frame, column) or column not in self.columns:
            return study.numbers(column, "column", arms, "arm.mean() needs all its values.")
        return study.in_own_units(self.columns.index(column))

    def __repr__(self) -> str:
        return f"Arm({self.label!r}: {len(self.lean_X):,} rows, {self.lean_X.shape[1]} terms)"


@overridable
def target_X(study: Study) -> Array:
    return study.X[study.target_rows]


@overridable
def target_base(study: Study) -> Array:
    return study.base(study.target_rows)


@overridable
def check_split(study: Study) -> None:
    """Refuse `arm.split` if the target has no mean of new features."""
    study.target.need_rows("arm.split() needs the target's rows: pass the target as a DataFrame, not as means.")


def share_variable(arms: list[Arm]) -> list[Arm]:
    """Make each arm's `w` a slice of one variable, and return the arms."""
    if len(arms) > 1:
        ends = [0, *accumulate(len(arm.lean_X) for arm in arms)]
        w = LeanVariable(ends[-1], nonneg=not arms[0].signed, name="w")
        for arm, (start, stop) in zip(arms, pairwise(ends), strict=True):
            arm.w = w[start:stop]
    return arms
