"""Whom the weighted arms should resemble."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from balancing.data.population.margins import Margins
from balancing.data.recipes import Recipe
from balancing.support.arrays import Array

NO_MARGINS = Margins()


@dataclass(frozen=True, kw_only=True)
class Target:
    """The population that an estimate is for. Its rows carry their own sampling weights.

    Attributes:
        name: "ATT", "ATC", "ATE", "ATO", "AO", "ADRF", "MSM", "TATE" or "target mean".
        description: The name with the treatment that it refers to, for a summary.
        group: The label of the group whose rows are the target, or None for all rows.
        known: Whether it is given from outside. Otherwise it is estimated from the sample.
        is_exact: Whether it is the population itself, and so adds no noise to an estimate.
        is_table: Whether its rows are cells, whose weights state their shares.
        has_rows: Whether it is described by rows. Otherwise its group is one row that holds its means.
        overlap: Whether its rows count by how likely they are in every arm, which the method has to estimate.
        margins: The levels' shares, for a target that is given by figures.
        bounds: Terms whose means may be anything up to a half, as for a median that some rows are tied with. Each has
            a value for each row of the frame. They join the study's terms only where weights would break them.
        head_count: The population's size, if the target states it.
        kept_share: The share of the sample's weight that missing="drop" left, if it still stands for everyone.
        frame: The table of its rows, if they come from outside the data.
    """

    name: str
    description: str
    group: Hashable | None = None
    known: bool = False
    is_exact: bool = False
    is_table: bool = False
    has_rows: bool = True
    overlap: bool = False
    margins: Margins = NO_MARGINS
    bounds: tuple[tuple[Recipe, Array], ...] = ()
    head_count: float | None = None
    kept_share: float = 1.0
    frame: Any = field(default=None, compare=False, repr=False)

    holder: ClassVar[str] = "the target"  # who lacks a value, in the note on rows that get no weight for having it

    @classmethod
    def of(cls, target: "Target") -> Self:
        """The same target, with this class's behaviour."""
        return cls(**vars(target))

    def need_rows(self, refusal: str) -> None:
        """Say that a step reads the target's rows. A target that has none raises the `refusal`."""

    @property
    def has_size(self) -> bool:
        """Whether it is a number of people. In the overlap population, each counts only in part."""
        return not self.overlap

    @property
    def is_outside_sample(self) -> bool:
        """Whether its rows are a second sample, whose noise adds to that of the study's own."""
        return self.known and not self.is_exact
