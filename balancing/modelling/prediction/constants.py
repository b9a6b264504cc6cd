"""Recognise a declaration's arrays as functions of a row. CVXPY keeps only their values.

An array may be a power of the sampling weight, times a constant or a combination of some features. Those are looked
for among the terms, then among the features that the method has named, and at last among costlier ones.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from balancing.data.polynomial import polynomial
from balancing.data.row_functions import (
    Extension,
    FromData,
    NewRows,
    RowValue,
    SamplingWeight,
    linear_predictor,
    sum_of,
)
from balancing.errors import DataError, NoRule
from balancing.modelling.arm import Arm
from balancing.modelling.prediction.redeclared import (
    AS_COVARIATE,
    DECLARATION,
    MOST_ROWS,
    arrays_with,
    redeclared,
    trial_rows,
)
from balancing.modelling.provenance.loadings import mean_of, multiple_of, shifted_loadings, spread_of
from balancing.modelling.provenance.redeclaring import Declaration
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import Array, chunks, is_repeated

FOREIGN = "its problem holds numbers for each row that cannot be traced to the covariates or the sampling weight"
POWERS = (1, -1, 0.5, -0.5, 2, -2)  # of the sampling weight
MOST_TERMS = 60  # whose squares and products are searched
# Some features, or None for a constant; and a power of the sampling weight to multiply them by.
Search: TypeAlias = tuple[Extension | None, float]


class Recogniser:
    """For arrays that have a row for each of some `rows` of an arm's study."""

    def __init__(self, arm: Arm, declaration: Declaration, rows: Any):
        self.arm, self.declaration, self.rows = arm, declaration, rows
        study = self.study = arm.study
        self.known = [Extension(study.lean_X, partial(linear_predictor, study)), *arm.extensions]
        self.base: Any = None if study.weights is None else study.weights[rows]
        self.only = None  # the one sampling weight that all the rows have, on the user's scale
        if self.base is not None and np.ptp(self.base) <= 1e-12 * self.base.max():
            self.base, self.only = None, float(self.base.max() * study.unit)
        self.s: RowValue = SamplingWeight() / study.unit

    def among(self, some: slice | Array) -> "Recogniser":
        """For arrays that have only some of these rows."""
        if isinstance(some, slice):
            return self
        return Recogniser(self.arm, self.declaration, np.arange(self.study.size)[self.rows][some])

    def vector(self, values: Any) -> RowValue:
        """A number for each row, or one for all."""
        if not np.ndim(values) or not np.ptp(values):
            return float(np.max(values))
        function, left = self._combination(values[:, None], np.ones(1), self._searches())
        if len(left):
            raise Unrecognised(FOREIGN)
        return function

    def price(self, matrix: Any, y: Array) -> RowValue:
        """matrix @ y, without the columns that are not recognised. Those may belong to a slack constraint.

        If they do count, the rule will fail its check against the fit's own weights.
        """
        if is_repeated(matrix):
            return float(matrix[0] @ y)
        for extension in self.known:
            if multiple := multiple_of(matrix, extension.values[self.rows]):
                return extension.combined(multiple * y)
        function, left = self._combination(matrix, y, self._searches())
        return sum_of([function, mean_of(matrix[:, left]) @ y[left]]) if len(left) else function

    def guard(self) -> RowValue:
        """A factor of 1 for the rule, which refuses the rows for which an array was recognised wrongly.

        On three distinct ages, log(age) is also a quadratic. So the declaration is tried on other values. If that shows
        nothing of the kind, no guard is needed.
        """
        with suppress(DataError, KeyError):  # the rows may be on a cluster, or the declaration may fail on them
            if self.declaration.has_users_code and not self._holds_for(trial_rows(self.study)):
                return FromData(self._guarded, DECLARATION)
        return 1.0

    def _guarded(self, rows: NewRows) -> Array:
        if not all(self._holds_for(rows.take(some)) for some in chunks(len(rows.weights), MOST_ROWS)):
            raise NoRule(
                "A feature or a bound of the declaration takes a turn in these rows that it took in none of the fit's, "
                f"so the rule does not know it. {AS_COVARIATE}"
            )
        return np.ones_like(rows.weights)

    def _holds_for(self, rows: NewRows) -> bool:
        """Whether each array that is recognised in the arm's rows goes on in the same way in these."""
        values = arrays_with(rows, self.arm, self.declaration)
        if values is None:
            return True
        own, new = values[: self.study.size], values[self.study.size :]
        sizes = np.abs(own).max(axis=0)
        is_tried = np.isfinite(values).all(axis=0) & (sizes > 0)
        # One arbitrary mixture of the arrays stands for them all.
        mixture = np.where(is_tried, np.cos(np.arange(len(sizes))) / sizes, 0)
        function, left = self._combination(own[self.rows], mixture, self._searches(may_redeclare=False))
        mixture[left] = 0
        return np.allclose(rows[function], np.nan_to_num(new) @ mixture, rtol=1e-6, atol=1e-6)

    def _combination(self, matrix: Any, y: Array, searches: Iterator[Search]) -> tuple[RowValue, Array]:
        """matrix @ y for the columns that are recognised, and the numbers of those that are not."""
        parts, left = list[RowValue](), np.flatnonzero(y)
        while len(left) and (search := next(searches, None)):
            extension, power = search
            columns = matrix[:, left] * (self.base**-power)[:, None] if power else matrix[:, left]
            if extension is None:
                shift = np.where(spread_of(columns, means := mean_of(columns)) == 0, means, np.nan)
            else:
                loadings, shift = shifted_loadings(columns, extension.values, self.rows)
            found = ~np.isnan(shift)
            if found.any():
                varying = 0.0 if extension is None else extension.combined(loadings[:, found] @ y[left[found]])
                part = sum_of([varying, shift[found] @ y[left[found]]])
                parts.append(part * self.s**power if power else part)
            left = left[~found]
        return sum_of(parts), left

    def _searches(self, may_redeclare: bool = True) -> Iterator[Search]:
        """From the cheapest to the costliest. Each is made only when it is needed."""
        powers = (0,) if self.base is None else (0, *POWERS)
        yield from ((None, power) for power in powers)
        yield from itertools.product(self.known, powers[:3])
        if self._of_sampling_weight:
            yield self._of_sampling_weight, 0
        if self._quadratic:
            yield from itertools.product([self._quadratic], powers[:3])
        if may_redeclare and self._redeclared:
            yield from itertools.product([self._redeclared], powers[:3])

    @cached_property
    def _of_sampling_weight(self) -> Extension | None:
        """With only two sampling weights, any function of them would fit."""
        if self.base is None or not np.any((self.base.min() < self.base) & (self.base < self.base.max())):
            return None

        def features(s: Any) -> list[Any]:
            return [np.log(s), *(s**power for power in POWERS)]

        def combined(coefficients: Array) -> RowValue:
            return sum_of(c * each for c, each in zip(coefficients, features(self.s), strict=True) if c)

        return Extension(np.column_stack(features(self.study.weights)), combined)

    @cached_property
    def _quadratic(self) -> Extension | None:
        if len(self.study.terms) <= MOST_TERMS:
            with suppress(DataError):  # there may be too many rows, or none in the target
                products = polynomial(self.study, 2)
                return Extension(products.M, products.monomials.combined)
        return None

    @cached_property
    def _redeclared(self) -> Extension | None:
        return redeclared(self.arm, self.declaration)
