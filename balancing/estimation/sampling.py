"""How the rows were sampled: one by one or in clusters, and perhaps within strata."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from balancing.data import Study, overridable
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
        too_small = [names[index] for index in np.flatnonzero(np.bincount(by_unit) == 1)]
        if too_small:
            unit = "row" if cluster is None else "cluster"
            subject = "The stratum {} has" if len(too_small) == 1 else "The strata {} each have"
            raise DataError(
                f"{subject.format(listing(too_small))} only 1 {unit} in use, so the noise there is unknown. "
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
        strata = self.strata
        if strata is None:
            factor: Array | float = len(totals) / (len(totals) - 1)
        else:
            # Measure each unit's total from the mean of the other units in its stratum.
            sizes = np.bincount(strata)
            totals = totals - looked_up(strata, table=np.bincount(strata, totals) / sizes)
            factor = looked_up(strata, table=sizes / (sizes - 1))
        # The small-sample factors cancel when every row is its own cluster.
        rows = len(totals if self.units is None else self.units)
        return norm(totals * np.sqrt(factor * (1 - 1 / rows)))


@overridable
def target_has_columns(study: Study) -> bool:
    """Whether the target's rows have all the frame's columns, and so a cluster and a subgroup each."""
    return True


def target_error(study: Study, influences: Array) -> float:
    """The standard error that a target from outside adds, if its rows are a sample. A counted row is so many people."""
    if not study.target.is_outside_sample:
        return 0.0
    rows = study.target_rows
    return norm(influences[rows] / (1 if study.repeats is None else np.sqrt(study.repeats[rows])))
