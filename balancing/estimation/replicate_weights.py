"""A survey's replicate weights: columns that stand in turn for the sampling weights. Each is a resample."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.columns import read_numbers
from balancing.data.frame import name_of, rows_named, vector
from balancing.data.merging import MergedRows
from balancing.data.sample import Sample, refuse_gaps, sample_of
from balancing.errors import DataError, about, listing
from balancing.estimation.resampling import Refit, Resamples, Scheme, resampled
from balancing.estimation.sources import Keyed, Pairing
from balancing.modelling.weighting import Estimated, Weighting
from balancing.support.arrays import Array, padded
from balancing.support.parallel import run_all

ROLE = "replicate weight"
SCALES = (
    "The survey's documentation gives it. For R columns it is (R − 1) / R for a jackknife without strata, 1 / R for "
    "balanced half-samples, 1 / (R (1 − ρ)²) for Fay's, 4 / R for successive differences, and 1 / (R − 1) for a "
    "bootstrap."
)


@dataclass(frozen=True, eq=False)
class ReplicateWeights(Scheme):
    """The variance is Σ scale × (θᵣ − θ)².

    Attributes:
        ratios: By column, each row of the data's replicate weight over its sampling weight.
        scales: One for each column.
        may_merge: Whether the fit is the same with equal rows merged, which is faster.
        remembered: The weights that were found for each, which every estimate shares.
    """

    study: Study
    labels: list[Hashable]
    ratios: Array
    scales: Array
    may_merge: bool
    remembered: dict[int, Weighting] = field(default_factory=dict, init=False)

    name = "replicate"

    @classmethod
    def of(cls, study: Study, given: Any, scale: Any, sample_weights: Any, may_merge: bool) -> Self | None:
        """Read and check the options `replicate_weights=` and `replicate_scale=`."""
        if given is None:
            if scale is not None:
                raise DataError("replicate_scale= belongs to replicate_weights=, and does nothing without it.")
            return None
        frame, columns = study.frame, _columns(given)
        scales = _scales(scale, len(columns))
        is_used = np.zeros(len(frame), dtype=bool)
        is_used[study.positions[study.sampled]] = True
        base = np.ones(len(frame)) if sample_weights is None else _read(frame, sample_weights, is_used)
        ratios = np.stack([_read(frame, column, is_used) for column in columns.values()])
        if len(strays := np.flatnonzero(base == 0)) and (is_stray := (ratios[:, strays] > 0).any(axis=0)).any():
            raise DataError(
                f"The sampling weight is 0 in {rows_named(frame, strays[is_stray])}, but a replicate weight is not. "
                "Give those rows 0 in the replicates too, or remove them."
            )
        ratios[:, ~is_used] = 0
        _check_level(ratios.sum(axis=1).mean() / base[is_used].sum(), sample_weights)
        ratios /= np.where(is_used, base, 1)
        return cls(study, list(columns), ratios, scales, may_merge)

    @property
    def count(self) -> int:
        return len(self.labels)

    @cached_property
    def df(self) -> float:
        """The columns' rank less 1. For a jackknife, that is the number of clusters less the number of strata."""
        products = self.ratios @ self.ratios.T
        # Published weights are rounded, which must not pass for more rank.
        return max(1.0, np.linalg.matrix_rank(products, 1e-9 * products.trace() / self.count, hermitian=True) - 1.0)

    def multipliers(self, number: int) -> Array:
        study, multipliers = self.study, np.ones(self.study.size)
        multipliers[study.sampled] = self.ratios[number][study.positions[study.sampled]]
        return study.unfolded(multipliers)

    def deviations(self, found: Resamples, whole: Array) -> Keyed:
        return Keyed(found.numbers, self.about_whole(found, whole, self.scales))

    @property
    def pairing(self) -> Pairing:
        """Each row is marked by a mix of all its columns."""
        positions = self.study.positions[self.study.sampled]
        marks = (np.cos(np.arange(self.count)) @ self.ratios)[positions].astype(np.float32)
        return Pairing("replicate weights", Keyed(positions, marks))

    @cached_property
    def merged(self) -> MergedRows | None:
        return MergedRows.of(self.study) if self.may_merge else None

    def weighting(self, number: int, draw: Study, rows: Array, refit: Refit) -> Weighting:
        if number not in self.remembered:
            found = refit(draw) if self.merged is None else _through_cells(self.merged, draw, rows, refit)
            self.remembered[number] = found.values_alone()
        return self.remembered[number]

    def by_column(self, weights: Callable[[Study, Weighting], Array], refit: Refit) -> pd.DataFrame:
        """A table of some `weights` under each replicate, with a row for each row of the frame."""
        # Merged rows have their own terms, so a resample then needs none.
        study = self.study if self.merged is None else cast(Study, sample_of(self.study))

        def one(number: int) -> Array:
            with about(f"With the replicate weights {self.labels[number]!r}"):
                draw, rows = resampled(study, self.multipliers(number), may_repeat=False)
                found = weights(draw, self.weighting(number, draw, rows, refit))
            return padded(found[draw.sampled], draw.positions[draw.sampled], len(study.frame))

        columns = np.stack([column for column, _ in run_all(one, range(self.count), self.name)])
        return pd.DataFrame(columns.T, study.frame.index, pd.Index(self.labels, tupleize_cols=False), copy=False)


def _through_cells(merged: MergedRows, draw: Sample, rows: Array, refit: Refit) -> Weighting:
    """Fit the merged rows, and divide each cell's weight among its rows by their sampling weights."""
    assert draw.weights is not None
    study, cells, shares = merged.under(rows, draw.weights, draw.repeats)
    found = refit(study)

    def divided(weights: Estimated, own: slice) -> Estimated:
        return Estimated(own, padded(weights.values, weights.rows, study.size)[cells[own]] * shares[own])

    arms = {arm: divided(weights, draw.arms[arm]) for arm, weights in found.arms.items()}
    return Weighting(arms, found.target and divided(found.target, draw.target_rows))


def _columns(given: Any) -> dict[Hashable, Any]:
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
        raise DataError(f"replicate_weights needs two or more different columns, not [{listing(dict(columns))}].")
    return dict(columns)


def _scales(scale: Any, count: int) -> Array:
    if scale is None:
        raise DataError(f"replicate_weights= needs replicate_scale=, the factor on Σ (θᵣ − θ)². {SCALES}")
    given = np.asarray(scale)
    is_valid = given.dtype.kind in "iuf" and given.shape in ((), (count,))
    if not (is_valid and np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
        raise DataError(
            f"replicate_scale must be a number above 0, or one for each of the {count} columns: {scale!r:.60}."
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
