"""How the rows were sampled: one by one or in clusters, and perhaps within strata."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from balancing.data import Study
from balancing.data.columns import read_labels
from balancing.errors import DataError, listing
from balancing.support.arrays import Array, looked_up, norm

ONE_CLUSTER = "cluster= needs at least two clusters, but all rows are in one."


@dataclass(frozen=True)
class Sampling:
    """The sampling design. A *unit* is what was drawn independently: a cluster, or else a row.

    Attributes:
        units: Each sampled row's unit, numbered from 0. None if each row is a unit.
        strata: Each unit's stratum, numbered from 0. None if there are not several.
        is_clustered: Whether the units are clusters.
    """

    units: Array | None = None
    strata: Array | None = None
    is_clustered: bool = False

    @classmethod
    def of(cls, study: Study, cluster: Any, strata: Any) -> "Sampling":
        """The design that the arguments `cluster=` and `strata=` describe."""
        units = None if cluster is None else study.labels(cluster, "cluster")[0]
        by_row, names = (None, []) if strata is None else study.labels(strata, "stratum")
        if by_row is None or len(names) == 1:
            if units is not None and not units.any():
                raise DataError(ONE_CLUSTER)
            return cls(units, None, units is not None)
        if units is None:
            by_unit = by_row
        else:  # surveys number their clusters afresh in each stratum
            width = int(units.max()) + 1
            pairs = read_labels(by_row * width + units, "cluster")
            units, by_unit = pairs.values.astype(np.int64), np.array(pairs.levels) // width
        if lonely := [names[place] for place in np.flatnonzero(np.bincount(by_unit) == 1)]:
            unit = "row" if cluster is None else "cluster"
            subject = "The stratum {} has" if len(lonely) == 1 else "The strata {} each have"
            raise DataError(
                f"{subject.format(listing(lonely))} only 1 {unit} in use, so the noise there is unknown. "
                "Merge any such stratum with a similar one."
            )
        return cls(units, by_unit, cluster is not None)

    def within(self, rows: Array) -> "Sampling":
        """The design of a subgroup's rows. Strata keep all their units, since chance decides which hold such rows."""
        if self.strata is not None:
            return replace(self, units=rows if self.units is None else self.units[rows])
        if self.units is None:
            return self
        units = np.unique(self.units[rows], return_inverse=True)[1]
        if not units.any():
            raise DataError(ONE_CLUSTER)
        return replace(self, units=units)

    @property
    def unit_count(self) -> int:
        if self.strata is not None:
            return len(self.strata)
        assert self.units is not None
        return int(self.units.max()) + 1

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
        return np.inf if self.is_simple else self.unit_count - (self.strata_count or 1)

    def totals(self, rows: Array) -> Array:
        """Sums by unit, of a value for each sampled row."""
        return rows if self.units is None else np.bincount(self.units, rows, self.unit_count)

    def error(self, totals: Array) -> float:
        """The standard error, from the units' totals of influence."""
        if self.is_simple:
            return norm(totals)
        if (strata := self.strata) is None:
            factor: Array | float = len(totals) / (len(totals) - 1)
        else:
            # Measure each unit's total from the mean of the other units in its stratum.
            sizes = np.bincount(strata)
            totals = totals - looked_up(strata, table=np.bincount(strata, totals) / sizes)
            factor = looked_up(strata, table=sizes / (sizes - 1))
        # The small-sample factors cancel when every row is its own cluster.
        rows = len(totals if self.units is None else self.units)
        return norm(totals * np.sqrt(factor * (1 - 1 / rows)))

    def resample(self, study: Study, generator: np.random.Generator) -> Array:
        """One bootstrap draw, as a count for each row. It draws units, or else rows by arm. An outside target stays."""
        counts, sampled = np.ones(study.size, dtype=int), study.sampled
        if self.strata is not None:
            counts[sampled] = _draw_within(self.strata, generator)[slice(None) if self.units is None else self.units]
        elif self.units is not None:
            counts[sampled] = _draw(self.unit_count, generator)[self.units]
        else:
            # When the whole sample is the target, the arms' shares are part of what is estimated.
            groups = [rows for rows in study.groups.values() if rows.stop <= sampled.stop]
            for rows in [sampled] if study.target.group is None else groups:
                counts[rows] = _draw(rows.stop - rows.start, generator)
        return counts


def target_error(study: Study, influences: Array) -> float:
    """The standard error that a target from outside adds, if its rows are a sample. A counted row is so many people."""
    if not study.target.is_outside_sample:
        return 0.0
    rows = study.target_rows
    return norm(influences[rows] / (1 if study.repeats is None else np.sqrt(study.repeats[rows])))


def _draw(size: int, generator: np.random.Generator) -> Array:
    return np.bincount(generator.integers(size, size=size), minlength=size)


def _draw_within(strata: Array, generator: np.random.Generator) -> Array:
    """How often each unit is drawn.

    n draws from a stratum of n have only (n − 1) / n of the variance: half, for the usual two clusters. Letting the
    second draw repeat the first, with the chance n / (2n − 2), restores it and needs no rescaled weights.
    """
    order, sizes = np.argsort(strata, kind="stable"), np.bincount(strata)
    starts = np.cumsum(sizes) - sizes
    drawn = np.repeat(starts, sizes) + generator.integers(np.repeat(sizes, sizes))
    repeating = starts[generator.random(len(sizes)) < sizes / (2 * sizes - 2)]
    drawn[repeating + 1] = drawn[repeating]
    return np.bincount(order[drawn], minlength=len(strata))
