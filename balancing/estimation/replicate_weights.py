"""A survey's replicate weights: columns that stand in turn for the sampling weights. Each is a resample."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.columns import read_numbers
from balancing.data.frame import name_of, rows_named, vector
from balancing.data.merging import AlikeRows, Merged
from balancing.data.sample import refuse_gaps
from balancing.errors import DataError, about, listing
from balancing.estimation.resampling import Refit, Resamples, Scheme, resampled
from balancing.estimation.sources import Keyed, Pairing
from balancing.modelling.weighting import Estimated, Weighting
from balancing.support.arrays import Array, chunks, padded
from balancing.support.parallel import run_all

ROLE = "replicate weight"
BLOCK = 4096  # rows
SCALES = (
    "The survey's documentation gives it. For R columns it is (R − 1) / R for a jackknife without strata, 1 / R for "
    "balanced half-samples, 1 / (R (1 − ρ)²) for Fay's, 4 / R for successive differences, and 1 / (R − 1) for a "
    "bootstrap."
)


@dataclass(frozen=True, eq=False)
class ReplicateWeights(Scheme):
    """The variance is Σ scale × (θᵣ − θ)².

    Attributes:
        columns: By label, a replicate weight for each row of the data.
        base: Likewise, the sampling weights.
        scales: One for each column.
        may_merge: Whether the fit is the same with equal rows merged, which is faster.
        remembered: What was found for each column, which every estimate shares.
    """

    study: Study
    columns: dict[Hashable, Array]
    base: Array
    scales: Array
    may_merge: bool
    remembered: dict[int, Any] = field(default_factory=dict, init=False)

    name = "replicate"

    @classmethod
    def of(cls, study: Study, given: Any, scale: Any, sample_weights: Any, may_merge: bool) -> Self | None:
        """Read and check the options `replicate_weights=` and `replicate_scale=`."""
        if given is None:
            if scale is not None:
                raise DataError("replicate_scale= belongs to replicate_weights=, and does nothing without it.")
            return None
        frame, columns = study.frame, replicate_columns(given)
        scales = _scales(scale, list(columns))
        is_used = np.zeros(len(frame), dtype=bool)
        is_used[study.positions[study.sampled]] = True
        base = np.ones(len(frame)) if sample_weights is None else _read(frame, sample_weights, is_used)
        columns = {label: _read(frame, column, is_used) for label, column in columns.items()}
        weightless = np.flatnonzero(base == 0)
        if len(strays := weightless[np.any([each[weightless] > 0 for each in columns.values()], axis=0)]):
            raise DataError(
                f"The sampling weight is 0 in {rows_named(frame, strays)}, but a replicate weight is not. Give those "
                "rows 0 in the replicates too, or remove them."
            )
        _check_level(np.mean([each.sum() for each in columns.values()]) / base.sum(), sample_weights)
        return cls(study, columns, base, scales, may_merge)

    @property
    def count(self) -> int:
        return len(self.columns)

    @cached_property
    def df(self) -> float:
        """The columns' rank less 1. For a jackknife, that is the number of clusters less the number of strata."""
        blocks = (np.array([each[rows] for each in self.columns.values()]) for rows in chunks(len(self.base), BLOCK))
        products = np.add.reduce([block @ block.T for block in blocks])
        # Published weights are rounded, which must not pass for more rank.
        return max(1.0, np.linalg.matrix_rank(products, 1e-9 * products.trace() / self.count, hermitian=True) - 1.0)

    def column(self, number: int) -> Array:
        return list(self.columns.values())[number]

    def multipliers(self, number: int) -> Array:
        positions = self.study.positions[self.study.sampled]
        return self.study.extended(self.column(number)[positions] / self.base[positions], 1.0)

    def deviations(self, found: Resamples, whole: Array) -> Keyed:
        return Keyed(found.numbers, self.about_whole(found, whole, self.scales))

    @cached_property
    def pairing(self) -> Pairing:
        """Each row is marked by a mix of all its columns."""
        positions = self.study.positions[self.study.sampled]
        marks = reduce(np.add, (np.cos(number) * each for number, each in enumerate(self.columns.values())))
        return Pairing("replicate weights", Keyed(positions, marks[positions]))

    @cached_property
    def cells(self) -> AlikeRows | None:
        return AlikeRows.of(self.study) if self.may_merge else None

    def _by_cell(self, cells: AlikeRows, number: int, refit: Refit) -> tuple[Merged, Weighting]:
        if number not in self.remembered:
            merged = cells.merged(self.column(number))
            self.remembered[number] = merged, refit(merged.study).values_alone()
        return self.remembered[number]

    def weighting(self, number: int, draw: Study, rows: Array, refit: Refit) -> Weighting:
        if self.cells is None:
            if number not in self.remembered:
                self.remembered[number] = refit(draw).values_alone()
            return self.remembered[number]
        (merged, found), cells = self._by_cell(self.cells, number, refit), self.cells.numbers[rows]

        def by_row(by_cell: Estimated, own: slice) -> Estimated:
            """A cell's rows divide its weight by their sampling weights."""
            assert draw.weights is not None
            factors = merged.factors(padded(by_cell.values, by_cell.rows, merged.study.size))
            return Estimated(own, draw.unit * draw.weights[own] * factors[cells[own]])

        arms = {arm: by_row(each, draw.arms[arm]) for arm, each in found.arms.items()}
        return Weighting(arms, found.target and by_row(found.target, draw.target_rows))

    def by_column(self, weights: Callable[[Study, Weighting], Array], refit: Refit) -> pd.DataFrame:
        """A table of some `weights` under each replicate, with a row for each row of the frame."""
        labels, frame, cells = pd.Index(list(self.columns), tupleize_cols=False), self.study.frame, self.cells

        def one(number: int) -> Array:
            with about(f"With the replicate weights {labels[number]!r}"):
                if cells:
                    merged, found = self._by_cell(cells, number, refit)
                    return self.column(number) * merged.factors(weights(merged.study, found))[cells.in_frame]
                draw, rows = resampled(self.study, self.multipliers(number), may_repeat=False)
                return draw.by_row(weights(draw, self.weighting(number, draw, rows, refit)), None, 0.0).to_numpy(
                    copy=True
                )

        columns = [column for column, _ in run_all(one, range(self.count), self.name)]
        return pd.DataFrame(dict(enumerate(columns)), frame.index, copy=False).set_axis(labels, axis=1)


def replicate_columns(given: Any) -> dict[Hashable, Any]:
    """Each column by its label, as `vector` takes it."""
    if isinstance(given, pd.DataFrame):
        columns = list(given.items())
    elif np.ndim(given) == 2 and hasattr(given, "shape"):
        columns = list(enumerate(np.asarray(given).T))
    elif isinstance(given, list | tuple | pd.Index | np.ndarray) and all(isinstance(each, Hashable) for each in given):
        columns = [(label, label) for label in given]
    else:
        raise DataError(
            "replicate_weights must be a list of column labels, or a table with a column for each replicate, such as "
            f"data.filter(regex='^rep'). It is a {type(given).__name__}."
        )
    if len(dict(columns)) < max(2, len(columns)):
        raise DataError(
            f"replicate_weights needs two or more different columns, not [{listing(label for label, _ in columns)}]."
        )
    return dict(columns)


def _scales(scale: Any, labels: list[Hashable]) -> Array:
    if scale is None:
        raise DataError(f"replicate_weights= needs replicate_scale=, the factor on Σ (θᵣ − θ)². {SCALES}")
    given, count = np.asarray(scale.reindex(labels) if isinstance(scale, pd.Series) else scale), len(labels)
    is_valid = given.dtype.kind in "iuf" and given.shape in ((), (count,))
    if not (is_valid and np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
        raise DataError(
            f"replicate_scale must be a number above 0, or one for each of the {count} columns: a list in their "
            f"order, or a Series with their labels. It is {scale!r:.60}."
        )
    return np.broadcast_to(given.astype(float), count)


def _read(frame: pd.DataFrame, given: Any, is_used: Array) -> Array:
    """A column of weights, which only the rows in use must have."""
    name = name_of(frame, given, ROLE)
    values = read_numbers(vector(frame, given, ROLE), name, ROLE)
    if not (values.min() >= 0 and values.max() < np.inf):
        if len(gaps := np.flatnonzero(~np.isfinite(values) & is_used)):
            raise refuse_gaps(ROLE, name, rows_named(frame, gaps), "Give 0 to a row that a replicate leaves out.")
        if len(negative := np.flatnonzero((values < 0) & is_used)):
            raise DataError(
                f"The {ROLE} {name!r} is negative in {rows_named(frame, negative)}, and no method can start from "
                "such a weight. If they are few, set them to 0 with .clip(lower=0)."
            )
        return np.where(is_used, values, 0)
    return values


def _check_level(ratio: float, sample_weights: Any) -> None:
    """Some files hold factors on the sampling weights, which would give a wrong error if taken for weights."""
    if not 0.5 < ratio < 2:
        advice = "Pass the survey's main weight as sample_weights=."
        if sample_weights is not None:
            advice = "If they are factors on the sampling weights, multiply them by those first."
        raise DataError(
            f"The replicate weights are on average {ratio:.3g} times the sampling weights, but must stand in for them "
            f"on the same scale. {advice}"
        )
