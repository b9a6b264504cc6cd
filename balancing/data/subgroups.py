"""The subgroups that some columns cut the rows into."""

from collections.abc import Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from balancing.errors import DataError, about
from balancing.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Subgroups:
    """`cells` has each subgroup's values of the `columns`. `codes` has each row's subgroup, or −1 for none."""

    columns: list[Hashable]
    cells: list[tuple[Hashable, ...]]
    codes: Array

    noun: ClassVar[str] = "subgroup"
    advice: ClassVar[str] = "Merge it with another, or cut a number into ranges with pd.cut."

    @property
    def labels(self) -> list[Hashable]:
        """Each subgroup as users write it: a value, or a tuple where several columns are crossed."""
        return [cell if len(cell) > 1 else cell[0] for cell in self.cells]

    def name(self, place: int) -> str:
        return ", ".join(f"{column} = {value!r}" for column, value in zip(self.columns, self.cells[place], strict=True))

    def about(self, place: int) -> AbstractContextManager[None]:
        """A context in which errors and warnings begin with a subgroup's name."""
        return about(f"In the subgroup {self.name(place)}")

    def domain(self, place: int) -> "Domain":
        return Domain(self.columns, [self.cells[place]], np.where(self.codes == place, 0, -1))

    def take(self, rows: Array) -> "Subgroups":
        return replace(self, codes=self.codes[rows])

    def stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Each subgroup's table, under an index that begins with its values."""
        keys = [(*cell, key) for cell, table in zip(self.cells, tables, strict=True) for key in table.index]
        whole = pd.concat(tables, ignore_index=True)
        return whole.set_axis(pd.MultiIndex.from_tuples(keys, names=[*self.columns, *tables[0].index.names]))

    def check_held(self, arm: Hashable, rows: slice, weights: Array | None = None) -> None:
        """Refuse a subgroup that has none of an arm's rows, or none of its weight."""
        totals = np.bincount(self.codes[rows] + 1, weights, len(self.cells) + 1)[1:]
        if len(lacking := np.flatnonzero(totals <= 1e-9)):
            others = f" Nor have {len(lacking) - 1:,} more of the {len(self.cells):,}." * (len(lacking) > 1)
            raise DataError(
                f"The {self.noun} {self.name(lacking[0])} has no {'rows' if weights is None else 'weight'} in arm "
                f"{arm!r}, so nothing can be estimated there.{others} {self.advice}"
            )


class Domain(Subgroups):
    """One subgroup, such as the rows that `where=` marks. That has a column only if it was given by its label."""

    noun, advice = "domain", "Widen where=."

    @property
    def rows(self) -> Array:
        """A mask."""
        return self.codes == 0

    def name(self, place: int) -> str:
        tests = (f"{column} is {value!r}" for column, value in zip(self.columns, self.cells[0], strict=True))
        return f"where {' and '.join(tests)}" if self.columns else "that where= marks"
