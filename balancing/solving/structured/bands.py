"""The matrices of a problem in several arms, kept arm by arm.

Such a problem has one variable for all its arms, so a term in one arm's weights has a matrix that is 0 in the rows of
the others. Terms that mix the arms hold each arm's features again and again, each time with another multiplier. We
keep only the multipliers and the arms' own features, which are not copied.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from balancing.support.arrays import Array, Lean, is_same


class Band(NamedTuple):
    """A run of rows that holds `multiplier` × `features`."""

    rows: slice
    features: Array
    multiplier: float


@dataclass(frozen=True, eq=False, repr=False)
class Banded(Lean):
    """A matrix of `rows` rows that is 0 outside its bands, no two of which overlap."""

    rows: int
    bands: Sequence[Band]
    is_frozen = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.bands[0].features.shape[1]

    @property
    def T(self) -> Any:
        return self.toarray().T

    def toarray(self) -> Array:
        return self[:]

    def __getitem__(self, key: Any) -> Any:
        """Some entries, as an array."""
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        numbers = np.arange(self.rows)[rows]
        chosen = np.atleast_1d(numbers)
        found = np.zeros((len(chosen), self.shape[1]))
        for band in self.bands:
            is_inside = (band.rows.start <= chosen) & (chosen < band.rows.stop)
            found[is_inside] = band.multiplier * band.features[chosen[is_inside] - band.rows.start]
        return found[:, columns] if np.ndim(numbers) else found[0, columns]

    def operate(self, ufunc: np.ufunc, other: Any, is_first: bool) -> Any:
        if ufunc is np.multiply and np.ndim(other) == 0:
            return Banded(self.rows, [Band(rows, features, each * other) for rows, features, each in self.bands])
        if ufunc is np.add and isinstance(other, Banded):
            return self._plus(other)
        return NotImplemented

    def _plus(self, other: "Banded") -> Any:
        """The sum, or NotImplemented if it would add different features in some row."""
        bands = list(self.bands)
        for new in other.bands:
            for index, old in enumerate(bands):
                if old.rows == new.rows and is_same(old.features, new.features):
                    bands[index] = Band(old.rows, old.features, old.multiplier + new.multiplier)
                    break
                if old.rows.start < new.rows.stop and new.rows.start < old.rows.stop:
                    return NotImplemented
            else:
                bands.append(new)
        return Banded(self.rows, bands)


def rows_of(matrix: Any, rows: slice | Array) -> tuple[Any, float]:
    """Some rows of any matrix, as features and their multiplier. Rows within one band are not copied."""
    if isinstance(matrix, Banded) and isinstance(rows, slice):
        start, stop, _ = rows.indices(len(matrix))
        for band in matrix.bands:
            if band.rows.start <= start and stop <= band.rows.stop:
                return band.features[start - band.rows.start : stop - band.rows.start], band.multiplier
    return matrix[rows], 1.0
