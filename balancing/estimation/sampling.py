"""How the rows were sampled: one by one or in clusters, perhaps within strata, and perhaps from a small population."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.data.columns import read_labels
from balancing.errors import DataError, counted, listing
from balancing.support.arrays import Array, looked_up, norm

ONE_CLUSTER = "cluster= needs at least two clusters, but all rows are in one."


@dataclass(frozen=True)
class Sampling:
    """The sampling design. A *unit* is what was drawn independently: a cluster, or else a row.

    Attributes:
        units: Each sampled row's unit, numbered from 0. None if each row is a unit.
        strata: Each unit's stratum, numbered from 0. None if there are not several.
        is_clustered: Whether the units are clusters.
        keys: For each unit, a number that any fit of the same data gives it too.
        unsampled: By stratum, the share of the population's units that were not drawn. None without `fpc=`.
        replicate_df: The degrees of freedom of the replicate weights, if those stand for the design.
        has_fixed_arms: Whether a resample may keep the arms' sizes, since the estimate does not depend on them.
    """

    units: Array | None = None
    strata: Array | None = None
    is_clustered: bool = False
    keys: Any = None
    unsampled: Array | None = None
    replicate_df: float | None = None
    has_fixed_arms: bool = False

    def stratified(self, by_row: Array, names: list[Hashable]) -> "Sampling":
        """The same units, within the strata that have these `names`. `by_row` has each row's."""
        if self.units is None:
            return replace(self, strata=by_row)
        # Surveys number their clusters afresh in each stratum.
        width = self.unit_count
        pairs = read_labels(by_row * width + self.units, "cluster")
        strata, clusters = np.divmod(pairs.levels or [], width)
        keys = 3 * _hashed(names)[strata] + self.keys[clusters]
        return replace(self, units=pairs.values.astype(np.int64), strata=strata, keys=keys)

    def unsampled_by(self, study: Study, fpc: Any, names: list[Hashable]) -> Array:
        """The `unsampled` shares that the option `fpc=` gives."""
        given = study.sampled_numbers(fpc, "population size fpc=")
        by_row = np.zeros_like(given, dtype=int) if self.strata is None else self.by_row(self.strata)
        counts = np.bincount(by_row)
        population = np.bincount(by_row, given) / counts
        gaps = np.bincount(by_row, np.abs(given - looked_up(by_row, table=population))) / counts
        for stratum, (size, whole, gap) in enumerate(zip(self.sizes, population, gaps, strict=True)):
            where = "the sample" if self.strata is None else f"the stratum {names[stratum]!r}"
            if gap > 1e-9 * abs(whole):
                raise DataError(
                    f"fpc= varies within {where}. It must be one number for each stratum of strata=: how many "
                    f"{self.unit_name}s its population has."
                )
            if whole < size * (1 - 1e-9):
                raise DataError(
                    f"fpc= is {whole:,.6g}, which is below the {counted(size, self.unit_name)} of {where}. It must be "
                    f"the number of {self.unit_name}s in the population, and not the fraction that was sampled."
                )
        return (1 - self.sizes / population).round(9)

    def check_strata(self, names: list[Hashable]) -> None:
        """A stratum needs two units to show its noise, unless it was taken whole and so has none."""
        if self.strata is None:
            return
        too_small = [names[index] for index in np.flatnonzero((self.sizes == 1) & (self.correction > 0))]
        if too_small:
            subject = "The stratum {} has" if len(too_small) == 1 else "The strata {} each have"
            raise DataError(
                f"{subject.format(listing(too_small))} only 1 {self.unit_name} in use, so the noise there is unknown. "
                "Merge any such stratum with a similar one."
            )

    def within(self, rows: Array) -> "Sampling":
        """The design of a subgroup's rows. Strata keep all their units, since chance decides which hold such rows."""
        if self.strata is not None:
            return replace(self, units=rows if self.units is None else self.units[rows])
        if self.units is None:
            return replace(self, keys=self.keys[rows])
        kept, units = np.unique(self.units[rows], return_inverse=True)
        if not units.any():
            raise DataError(ONE_CLUSTER)
        return replace(self, units=units, keys=self.keys[kept])

    @property
    def unit_name(self) -> str:
        return "cluster" if self.is_clustered else "row"

    @property
    def unit_count(self) -> int:
        return len(self.keys)

    @cached_property
    def sizes(self) -> Array:
        """Each stratum's number of units."""
        return np.array([self.unit_count]) if self.strata is None else np.bincount(self.strata)

    @property
    def correction(self) -> Array:
        """By stratum, the finite population correction of the variance."""
        return np.ones(len(self.sizes)) if self.unsampled is None else self.unsampled

    @property
    def is_simple(self) -> bool:
        """Whether the rows were drawn one by one, from one stratum."""
        return self.units is None and self.strata is None

    @property
    def clusters(self) -> Array | None:
        return self.units if self.is_clustered else None

    @property
    def cluster_count(self) -> int | None:
        return None if self.clusters is None else self.unit_count

    @property
    def strata_count(self) -> int | None:
        return None if self.strata is None else int(self.strata.max()) + 1

    @property
    def df(self) -> float:
        """The degrees of freedom of the design alone."""
        if self.replicate_df is not None:
            return self.replicate_df
        return np.inf if self.is_simple else self.unit_count - (self.strata_count or 1)

    def by_row(self, by_unit: Array) -> Array:
        """A value for each unit, given to each of its rows."""
        return by_unit if self.units is None else looked_up(self.units, table=by_unit)

    def by_unit(self, by_stratum: Array) -> Any:
        """A value for each stratum, given to each of its units."""
        return by_stratum[0] if self.strata is None else looked_up(self.strata, table=by_stratum)

    def totals(self, rows: Array) -> Array:
        """Sums by unit, of a value for each sampled row."""
        return rows if self.units is None else np.bincount(self.units, rows, self.unit_count)

    def deviations(self, totals: Array) -> Array:
        """The units' totals of influence, centred and scaled so that their squares sum to the variance."""
        if self.is_simple:
            return totals if self.unsampled is None else totals * np.sqrt(self.unsampled[0])
        sizes = self.sizes
        if self.strata is not None:
            # Measure each unit's total from the mean of the other units in its stratum.
            totals = totals - self.by_unit(np.bincount(self.strata, totals) / sizes)
        # The small-sample factors cancel when every row is its own cluster.
        rows = len(totals if self.units is None else self.units)
        return totals * self.by_unit(np.sqrt(self.correction * sizes / np.maximum(sizes - 1, 1) * (1 - 1 / rows)))

    def error(self, totals: Array) -> float:
        """The standard error, from the units' totals of influence."""
        return norm(self.deviations(totals))


@overridable
def sampling_of(study: Study, cluster: Any, strata: Any, fpc: Any) -> Sampling:
    """The design that the arguments `cluster=`, `strata=` and `fpc=` describe."""
    # When the whole sample is the target, the arms' shares are part of what is estimated.
    found = Sampling(keys=study.positions[study.sampled], has_fixed_arms=study.target.group is not None)
    if cluster is not None:
        units, labels = study.labels(cluster, "cluster")
        found = replace(found, units=units, is_clustered=True, keys=_hashed(labels))
    by_row, names = (None, []) if strata is None else study.labels(strata, "stratum")
    if by_row is not None and len(names) > 1:
        found = found.stratified(by_row, names)
    elif found.is_clustered and found.unit_count == 1:
        raise DataError(ONE_CLUSTER)
    if fpc is not None:
        found = replace(found, unsampled=found.unsampled_by(study, fpc, names))
    found.check_strata(names)
    return found


def _hashed(labels: list[Hashable]) -> Array:
    return pd.util.hash_array(pd.Index(labels, tupleize_cols=False).to_numpy())


@overridable
def target_has_columns(study: Study) -> bool:
    """Whether the target's rows have all the frame's columns, and so a cluster and a subgroup each."""
    return True


def target_deviations(study: Study, influences: Array) -> Array | None:
    """What a target from outside adds to the error, if its rows are a sample. A counted row is so many people."""
    if not study.target.is_outside_sample:
        return None
    rows = study.target_rows
    return influences[rows] / (1 if study.repeats is None else np.sqrt(study.repeats[rows]))
