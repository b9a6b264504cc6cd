"""Recognise a declaration's arrays as functions of a row. CVXPY keeps only their values.

An array may be a power of the sampling weight, times a constant or a combination of some features. Those are looked
for among the terms, then among the features that the method has named, and at last among costlier ones.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from balancing.data.polynomial import polynomial
from balancing.data.row_functions import Extension, RowValue, SamplingWeight, linear_predictor, sum_of
from balancing.errors import DataError
from balancing.modelling.arm import Arm
from balancing.modelling.prediction.redeclared import redeclared
from balancing.modelling.provenance.loadings import mean_of, multiple_of, shifted_loadings, spread_of
from balancing.modelling.provenance.redeclaring import Declaration
from balancing.solving.structured.structure import Unrecognised
from balancing.support.arrays import Array, is_repeated

FOREIGN = "its problem holds numbers for each row that follow neither from the covariates nor from the sampling weight"
POWERS = (1, -1, 0.5, -0.5, 2, -2)  # of the sampling weight
MOST_TERMS = 60  # whose squares and products are searched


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
        function, is_whole = self._combination(values[:, None], np.ones(1))
        if not is_whole:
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
        return self._combination(matrix, y)[0]

    def _combination(self, matrix: Any, y: Array) -> tuple[RowValue, bool]:
        """matrix @ y for the columns that are recognised, and whether those are all."""
        parts, left, searches = list[RowValue](), np.flatnonzero(y), self._searches()
        while len(left):
            extension, power = next(searches, (None, None))
            if power is None:
                return sum_of([*parts, mean_of(matrix[:, left]) @ y[left]]), False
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
        return sum_of(parts), True

    def _searches(self) -> Iterator[tuple[Extension | None, float]]:
        """Features, or None for a constant, each with a power of the sampling weight to multiply it by."""
        powers = (0,) if self.base is None else (0, *POWERS)
        yield from ((None, power) for power in powers)
        yield from itertools.product(self.known, powers[:3])
        for name in ("_of_sampling_weight", "_quadratic", "_redeclared"):
            if extension := getattr(self, name):
                yield from ((extension, power) for power in powers[:3])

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
