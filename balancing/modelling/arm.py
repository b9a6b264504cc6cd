"""The view of one arm that methods and constraints are written against."""

from collections.abc import Hashable
from functools import cached_property, reduce
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import problems
from balancing.data import Study, overridable
from balancing.data.alignment import aligned
from balancing.data.features import GAP, check_target_rows, features_of
from balancing.data.frame import has_column
from balancing.data.row_functions import Extension
from balancing.errors import DataError, listing
from balancing.modelling.checks.exclusion import outside_target
from balancing.modelling.outcome import Outcome
from balancing.modelling.tolerance import Tolerance, allowance
from balancing.solving.tracing import nodes, uses
from balancing.support.arrays import Array, end_to_end, is_same
from balancing.support.internals import LeanVariable, shared, store
from problems.symbols import LABELS

SPLIT = "The features of arm.split()"


class Arm:
    """An arm that is being reweighted. Your own methods and constraints are functions of it.

    Attributes:
        label: The arm's value in the treatment column.
        target: The means that `X` should have. The terms are centred on them, so they are 0.
        index: The slice that picks the arm's rows from an array with a row for each row of the study.
    """

    def __init__(
        self, study: Study, label: Hashable, outcome: Outcome, signed: bool = False, rows: slice | None = None
    ):
        self._study, self.label, self.index = study, label, rows or study.arms[label]
        self._terms = study.lean_X[self.index]
        self._w: cp.Expression = LeanVariable(len(self._terms), nonneg=not signed, name="w")
        self._p: cp.Expression | None = None
        self._means: list[cp.Expression] = []  # those that have been made from the present weights
        self._outdated: list[cp.Expression] = []  # earlier weights, and their means
        self.target: Array = study.scaling.target.copy()
        self.outer = study.outer.get(label, (1.0, 1.0))  # under by=, the means of `w` and `base` in the whole arm
        self.signed, self._outcome = signed, outcome
        self.has_read_base = False
        self.allowances: list[cp.Parameter] = []  # those that `allowance` has made
        self.features: list[Any] = []  # what `gap` and `split` were given, for all the rows of the study
        self.extensions: list[Extension] = []  # of features that are no terms, for the rule for new rows
        self.labelled: list[tuple[cp.Expression, list[Hashable]]] = []  # means and gaps, and their entries' names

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
            self._w, self._p, self._means = weights, None, []

    @property
    def p(self) -> cp.Expression:
        """The weights as shares, which should sum to 1: `w / n`. A method may replace them, as it may `w`."""
        if self._p is None:
            self._p = (self.w / self.w.size).set_label(LABELS["p"])
            self._means.append(self._p)
        return self._p

    @p.setter
    def p(self, shares: cp.Expression) -> None:
        self.w = len(self._terms) * shares
        self._p = shares

    def check_current(self, problem: cp.Problem) -> None:
        """Refuse a problem that constrains weights which have since been replaced, and so constrains nothing."""
        if {*map(id, self._outdated)} & {*map(id, nodes(problem.objective, *problem.constraints))}:
            raise DataError(
                f"The problem of arm {self.label!r} holds arm.w, arm.imbalance or the like as it was before arm.w "
                "was set, so that part says nothing about the new weights. Set arm.w first, in the declaration."
            )

    @property
    def study(self) -> Study:
        """The whole study, for features that all rows share, such as a kernel's. Pass those to `split`."""
        return self._study

    @property
    def X(self) -> Array:
        """The arm's rows of the standardised terms: a read-only array, which is made when it is first read."""
        return self.study.X[self.index]

    @cached_property
    def lean_X(self) -> Any:
        """`X` as it is stored. In a large study its factors are codes, and it is no NumPy array.

        It can be sliced and multiplied, and the functions in `problems` take it for `X`.
        """
        return self._terms

    @property
    def imbalance(self) -> cp.Expression:
        """Each term's weighted mean less its target, in standardised units: `w @ X / n - target`."""
        gaps = problems.imbalance(self.w, shared(self._terms), self.target)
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
        return self.study.frame.iloc[self.study.positions[self.index]]

    @property
    def base(self) -> Array:
        """The arm's sampling weights, with mean 1."""
        self.has_read_base = True
        return self._study.base(self.index)

    @property
    def sample_weights(self) -> Array | None:
        """The same as `base`, or None if the call has none. That lets `problems` state a simpler objective."""
        self.has_read_base = True
        return None if self._study.weights is None else self.base

    @property
    def share(self) -> float:
        """The part of the target that the arm's own rows make up. It is 0 for the controls of an ATT."""
        return self._study.share_in_target(self.label)

    @property
    def target_X(self) -> Array:
        """The target's rows of the standardised terms, for methods that match more than means."""
        return target_X(self.study)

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
        values = self._values(column)
        centre = values.mean()  # among the coefficients, a large one would drown the values' differences
        centred = cp.Constant.cast_to_const(values - centre).set_label(f": {column}, centred")
        mean = self.w @ centred / len(values) + centre
        self._means.append(mean)
        self.labelled.append((mean, [column]))
        return mean.set_label(f"mean_{column}")

    def gap(self, features: Any) -> cp.Expression:
        """Some features' weighted means less the target's, in their own units.

        The standard error allows for the noise in the target's means.

        Args:
            features: A column's label, a list of labels, or a formula, all read as covariates are. Or a function that
                takes a DataFrame of the rows of all groups, and gives a value or a row of values for each. Or
                whatever `split` takes.
        """
        values, names = features_of(self._study, features)
        values = values - self._target_means(values, GAP)  # a large mean would drown the differences
        self.features.append(values)
        what = listing(names, 4) or getattr(features, "__name__", "").replace("<lambda>", "") or "your features"
        symbol = f"gap_{names[0]}" if len(names) == 1 and f"gap_{names[0]}".isidentifier() else "gap"
        centred = cp.Constant.cast_to_const(shared(values[self.index])).set_label(f": {what}, centred on the target")
        gaps = (self.w @ centred / self.w.size).set_label(f"{symbol}: weighted mean less the target's")
        self._means.append(gaps)
        self.labelled.append((gaps, names))
        return gaps

    def split(self, features: Any) -> tuple[Array, Array]:
        """The arm's rows of some features of your own, and the target's means of them.

        `features` is a Series or a DataFrame with your data's index, or an array with the rows of `study.X`. The
        standard error then allows for the noise in those means.
        """
        check_target_rows(self._study, "arm.split()")
        values = aligned(self._study, features, SPLIT)
        if not any(is_same(values, each) for each in self.features):
            self.features.append(values)
        return values[self.index], self._target_means(values, SPLIT)

    def _target_means(self, values: Any, what: str) -> Array:
        target = self._study.target_rows
        means = self._study.shares(target) @ values[target]
        if not np.isfinite(np.sum(self._study.shares(self.index) @ values[self.index] + means)):
            raise DataError(f"{what} are missing or infinite in some rows. Fill them in.")
        return means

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

    def _values(self, column: Hashable) -> Array:
        """A column or a term in the user's units."""
        study = self._study
        if has_column(study.frame, column) or column not in self.columns:
            return study.numbers(column, "column", [self.label], "arm.mean() needs all its values.")[self.index]
        return study.in_own_units(self.columns.index(column))[self.index]

    def __repr__(self) -> str:
        return f"Arm({self.label!r}: {len(self.lean_X):,} rows, {self.lean_X.shape[1]} terms)"


@overridable
def target_X(study: Study) -> Array:
    return study.X[study.target_rows]


@overridable
def target_base(study: Study) -> Array:
    return study.base(study.target_rows)


def share_variable(arms: list[Arm]) -> list[Arm]:
    """Make each arm's `w` a slice of one variable, and return the arms."""
    if len(arms) > 1:
        spans = end_to_end(arm.index.stop - arm.index.start for arm in arms)
        w = LeanVariable(spans[-1].stop, nonneg=not arms[0].signed, name="w")
        for arm, span in zip(arms, spans, strict=True):
            arm.w = w[span]
    return arms
