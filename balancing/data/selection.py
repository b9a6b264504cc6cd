"""Choose the rows in use, read their covariates, sort them by arm, and build the study."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self, SupportsInt

import numpy as np
import pandas as pd

from balancing.data import covariates as terms
from balancing.data.coding import coded_levels
from balancing.data.columns import Column, read_numbers
from balancing.data.formula import Product, Source
from balancing.data.frame import empty_rows, rows_named, vector
from balancing.data.sample import Sample, sample_of, slices
from balancing.data.study import Study, build
from balancing.data.target import Target
from balancing.errors import DataError, MissingValues, counted, listing, warn
from balancing.support.arrays import Array
from balancing.support.options import check_choice

DROPPED = "dropped for missing covariates"
EMPTY = "is wholly empty, and gets weight 0", "are wholly empty, and get weight 0"
# A weight below this share of the largest counts as 0. It moves no mean, and dividing by it costs a solver its digits.
NEGLIGIBLE = 1e-10


@dataclass
class Selection:
    """The rows of a frame that are still in use. Each step of a design may leave some out, and adds a note if it does.

    Covariates are read from `source`. That is the frame, unless a population's rows have been stacked under it.
    """

    frame: pd.DataFrame
    kept: Array | None = None  # positions; None for all
    weights: Array | None = None  # of the kept rows
    repeats: Array | None = None  # how many people each kept row stands for, if a population's rows are counted
    dropped: Array | None = None  # positions of the rows that missing="drop" left out
    notes: list[str] = field(default_factory=list)
    may_drop: bool = True  # False for the rows of a fit, which have their balancing weights already
    table: str = "data"  # what messages call the frame
    among: int | None = None  # if this frame is a part of a longer table, how many rows of that are in use

    def __post_init__(self) -> None:
        self.source, self.size = self.frame, len(self.frame)
        if not self.size:
            raise DataError(f"The {self.table} has 0 rows.")

    @classmethod
    def of(cls, study: Study) -> Self:
        """A study's rows in the user's order, to give them other terms. A row of a target's means is left out."""
        real = slice(None) if study.target.has_rows else study.sampled
        order = np.argsort(study.positions[real])
        return cls(study.frame, study.positions[order], study.base(real)[order], may_drop=False)

    @property
    def positions(self) -> Array:
        return np.arange(self.size) if self.kept is None else self.kept

    def leave_out(self, mask: Array, one: str, many: str) -> None:
        """Leave out the rows in use that the mask marks. `one` and `many` give the reason, in singular and plural."""
        self.kept = self.positions[~mask]
        self.weights = None if self.weights is None else self.weights[~mask]
        self.repeats = None if self.repeats is None else self.repeats[~mask]
        self.notes.append(left_out(np.count_nonzero(mask), self.table, one, many))
        if not len(self.kept):
            raise DataError(f"No rows are left: {self.notes[-1]}.")

    def leave_out_empty(self, suspects: Array) -> None:
        if len(empty := empty_rows(self.frame, suspects)):
            self.leave_out(np.isin(self.positions, empty), *EMPTY)
            warn(f"{self.notes[-1]}.")

    def weigh(self, given: Any, option: str = "sample_weights", may_count: bool = False) -> None:
        """Read the sampling weights, and leave out the rows whose weight is 0 or negligible.

        If the weights `may_count` people and are whole numbers, they are also kept as `repeats`.
        """
        if given is None:
            return
        series = vector(self.frame, given, option, self.table)
        weights = read_numbers(series.iloc[self.positions], series.name or option, option)
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            raise refuse_weights(option, rows_named(self.frame, self.positions[bad]))
        is_tiny = (weights > 0) & (weights < NEGLIGIBLE * weights.max())
        weights = np.where(is_tiny, 0, weights)
        self.weights = weights / (weights.max() or 1)
        self.repeats = weights if may_count and not np.any(weights % 1) else None
        if not weights.all():
            self.leave_out(weights == 0, *weightless(option, bool(is_tiny.any())))

    def extend(self, kept: Array, size: int, weights: Array | None = None, repeats: Array | None = None) -> None:
        """Add a population of `size` rows after the frame's, of which `kept` are in use.

        A weight of 1 in the population counts as much as an average row of the frame.
        """
        count = len(self.positions)
        if self.weights is not None or weights is not None:
            own = np.ones(count) if self.weights is None else self.weights
            self.weights = np.concatenate([own, own.mean() * (np.ones(len(kept)) if weights is None else weights)])
        self.repeats = None if repeats is None else np.concatenate([np.ones(count), repeats])
        self.kept = np.concatenate([self.positions, self.size + kept])
        self.size += size

    def read(
        self, products: list[Product], missing: str
    ) -> tuple[dict[Source, Column], dict[Source, Array], list[terms.Recipe]]:
        """The covariates' columns without gaps, a mask of where each was filled, and the terms that mark those rows."""
        check_choice("missing", missing, ("raise", "drop", "indicator") if self.may_drop else ("raise", "indicator"))
        columns = terms.read(self.source, products, self.kept, self.among)
        if not (gaps := terms.gaps_in(columns, missing, self.may_drop)):
            return columns, {}, []
        if missing == "drop":
            incomplete = np.logical_or.reduce(list(gaps.values()))
            self.dropped = self.positions[incomplete]
            self.leave_out(incomplete, DROPPED, DROPPED)
            return {source: values.take(~incomplete) for source, values in columns.items()}, {}, []
        self.notes.append(f"missing values filled in {listing(dict.fromkeys(source.label for source in gaps))}")
        return columns, gaps, terms.fill(products, columns, gaps, self.mean)

    def mean(self, column: Column, seen: Array) -> float:
        """The value that fills a numeric column's gaps: its weighted mean in the rows that have one."""
        return np.average(column.values[seen], weights=None if self.weights is None else self.weights[seen])

    def encode(self, products: list[Product], missing: str) -> list[terms.Recipe]:
        columns, filled, indicators = self.read(products, missing)
        return terms.encode(products, columns, filled, self.size if self.kept is None else len(self.kept)) + indicators

    def with_terms(self, study: Study, recipes: list[terms.Recipe]) -> Study:
        """The study that these rows came from, with the recipes' terms in place of its own."""
        notes = tuple(dict.fromkeys([*study.notes, *self.notes]))
        return self.built(replace(sample_of(study), notes=notes), recipes, np.argsort(np.argsort(study.positions)))

    def study(
        self,
        groups: Column,
        codes: dict[Hashable, int],
        with_outcomes: list[Hashable],
        target: Target,
        products: list[Product],
        recipes: list[terms.Recipe],
        observed: Any = None,
    ) -> Study:
        """Sort the rows into groups, and build their study.

        `groups` has a code for each row, and `codes` says which code each group has. `observed` is the user's option.
        """
        values = groups.values if self.kept is None else groups.values[self.kept]
        members = [np.flatnonzero(values == code) for code in codes.values()]
        lost: dict[Hashable, int] = {}
        if observed is not None and (is_lost := self._lost(observed)).any():
            members = [rows[np.argsort(is_lost[rows], kind="stable")] for rows in members]
            counts = (int(np.count_nonzero(is_lost[rows])) for rows in members)
            lost = {label: count for label, count in zip(codes, counts, strict=True) if count}
            whose = ", ".join(f"{count:,} of arm {label!r}" for label, count in lost.items())
            self.notes.append(f"rows whose outcome was not seen get weight 0, but stay in the target: {whose}")
        order = np.concatenate(members)
        if dropped := self._dropped(groups, codes):
            self.notes = [note + by_group(dropped, target) * note.endswith(DROPPED) for note in self.notes]
        sample = Sample(
            frame=self.frame,
            positions=order if self.kept is None else self.kept[order],
            groups=slices(list(codes), np.array([len(rows) for rows in members]), groups.label),
            observed=tuple(with_outcomes),
            target=target,
            weights=None if self.weights is None else self.weights[order] / self.weights.mean(),
            repeats=None if self.repeats is None else self.repeats[order],
            treatment=groups.label,
            covariates=terms.columns_of(self.frame, products),
            notes=tuple(self.notes),
            lost=lost,
        )
        study = self.built(sample, recipes, order)
        if dropped:
            check_target_kept(study.without_losses, dropped)
        return study

    def built(self, sample: Sample, recipes: list[terms.Recipe], order: Array) -> Study:
        """The sample with its terms. `order` has the place of each of the sample's rows in the recipes' columns."""
        named = terms.named_apart([recipe.term for recipe in recipes])
        study = build(sample, named, lambda place, out: recipes[place].write(order, out), coded_levels(recipes, order))
        warn_of_constants(study)
        return study

    def _lost(self, observed: Any) -> Array:
        """Which of the rows in use have no outcome."""
        series = vector(self.frame, observed, "flag observed=")
        values = read_numbers(series.iloc[self.positions], series.name or "observed", "flag observed=")
        if (bad := (values != 0) & (values != 1)).any():
            raise DataError(
                f"observed= must be 1 where the outcome was seen and 0 where it was not, but it has other values, "
                f"such as {values[bad][0]:g}, in {rows_named(self.frame, self.positions[bad])}. "
                "Pass data[outcome].notna()."
            )
        return values == 0

    def _dropped(self, arms: Column, codes: dict[Hashable, int]) -> dict[Hashable, int]:
        """How many rows each arm lost for missing covariates, if any."""
        if self.dropped is None:
            return {}
        values = arms.values[self.dropped]
        return {arm: count for arm, code in codes.items() if (count := int(np.count_nonzero(values == code)))}


def left_out(count: SupportsInt, table: str, one: str, many: str) -> str:
    """A note that counts some rows, and says why they were left out."""
    whose = "" if table == "data" else f"of the {table} "
    return counted(count, "row", whose + one, whose + many)


def weightless(option: str, are_tiny: bool) -> tuple[str, str]:
    """Why rows without weight are left out, in singular and plural."""
    zero = f"{option} of 0" + f", or below {NEGLIGIBLE:g} of the largest" * are_tiny
    return f"has {zero}", f"have {zero}"


def by_group(dropped: dict[Hashable, int], target: Target) -> str:
    """Words to follow the number of rows that were dropped."""
    return ": " + ", ".join(f"{count:,} of {_whose(group, target)}" for group, count in dropped.items())


def refuse_weights(option: str, rows: str) -> MissingValues:
    return MissingValues(f"{option} is negative, missing or infinite in {rows}.")


def warn_of_constants(study: Study) -> None:
    varying = {term.column for term in study.terms}
    if constant := list(dict.fromkeys(term.column for term in study.skipped if term.column not in varying)):
        warn(f"Skipping {listing(constant)}: constant in all rows, so balanced under any weights.")


def _whose(group: Hashable, target: Target) -> str:
    return f"the {group}" if target.known else f"arm {group!r}"


def check_target_kept(study: Study, dropped: dict[Hashable, int]) -> None:
    """Warn if rows of the target were dropped. Unlike a reweighted arm's, they change whom an estimate is for."""
    arm = study.target.group
    if count := sum(dropped.values()) if arm is None else dropped.get(arm, 0):
        left = sum(map(study.count, study.groups)) if arm is None else study.count(arm)
        whose = "the data" if arm is None else _whose(arm, study.target)
        warn(
            f"The target has changed: missing='drop' left out {count:,} of the {left + count:,} rows of {whose}, so "
            f"estimates describe only the {counted(left, 'row')} with complete covariates. To keep them all, use "
            "multiple imputation: fill the gaps several times, fit each, and combine the estimates with bl.pool."
        )
