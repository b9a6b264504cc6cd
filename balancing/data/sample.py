"""The rows in use, sorted into groups, and how to read any other column on them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.columns import Column, crossed, is_category, read_labels, read_numbers
from balancing.data.frame import find, has_column, name_of, rows_named, vector
from balancing.data.subgroups import Subgroups
from balancing.data.target import Target
from balancing.data.text import check_case, plain
from balancing.errors import DataError
from balancing.support.arrays import Array

SAMPLE = "sample"  # the label of a study's only arm


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows in use, sorted by group so that each group is a slice. Every array of a study has this order."""

    frame: pd.DataFrame
    positions: Array  # in the frame; a population's rows come after its end
    groups: dict[Hashable, slice]
    observed: tuple[Hashable, ...]  # the groups that have outcomes. The others only describe the target.
    target: Target
    weights: Array | None  # the sampling weights, with mean 1
    repeats: Array | None = None  # how many people each row stands for, if a known target's rows are counted
    treatment: Hashable = None  # the column that tells the groups apart, if there is one
    covariates: frozenset[Hashable] = frozenset()  # the columns that the terms read, as the frame spells them
    notes: tuple[str, ...] = ()
    trims: bool = False  # whether the target's rows are left out if they hold a level which an arm lacks
    scope: str = ""  # whom an estimate is for, if trimming left any rows out
    # By group: how many of its rows have an outcome that was not seen. They come last in the group.
    lost: Mapping[Hashable, int] = field(default_factory=dict)
    subgroups: Subgroups | None = None  # within each of which the arms are to be balanced
    # If this is a subgroup, by arm: the means of its balancing and its sampling weights, on the whole study's scale.
    outer: Mapping[Hashable, tuple[float, float]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of rows in use."""
        return len(self.positions)

    @property
    def arms(self) -> dict[Hashable, slice]:
        """The rows of each group that has outcomes, without any that were lost to follow-up."""
        groups, lost = self.groups, self.lost
        return {label: slice(groups[label].start, groups[label].stop - lost.get(label, 0)) for label in self.observed}

    @property
    def reweighted(self) -> list[Hashable]:
        """The arms that are to resemble the target."""
        return [arm for arm in self.observed if arm != self.target.group or arm in self.lost]

    @property
    def treated(self) -> Hashable:
        """The second of two groups. A propensity score is the probability of being in it."""
        return list(self.groups)[-1]

    @property
    def control(self) -> Hashable:
        """The first of two groups."""
        return next(iter(self.groups))

    @property
    def target_rows(self) -> slice:
        """The rows that describe the target."""
        return slice(0, self.size) if self.target.group is None else self.groups[self.target.group]

    @property
    def sampled(self) -> slice:
        """The rows that are random: all but those of a known target, which come last."""
        return slice(0, self.target_rows.start if self.target.known else self.size)

    def count(self, group: Hashable) -> int:
        """A group's number of rows, without any that were lost to follow-up."""
        return self.groups[group].stop - self.groups[group].start - self.lost.get(group, 0)

    @property
    def group_numbers(self) -> Array:
        """The place of each row's group."""
        return np.repeat(np.arange(len(self.groups)), [rows.stop - rows.start for rows in self.groups.values()])

    @property
    def target_size(self) -> float | None:
        """How many people the target's rows stand for: one each, unless they are counted. None for one of means."""
        rows = self.target_rows
        size = rows.stop - rows.start if self.repeats is None else float(self.repeats[rows].sum())
        return size if self.target.has_rows else None

    def base(self, rows: slice = slice(None)) -> Array:
        """The sampling weights of some rows, with mean 1 among them."""
        if self.weights is None:
            return np.ones(len(range(self.size)[rows]))
        return self.weights[rows] / self.weights[rows].mean()

    def shares(self, rows: slice = slice(None)) -> Array:
        """The sampling weights of some rows, with sum 1 among them."""
        s = self.base(rows)
        s /= len(s)
        return s

    def share_of(self, group: Hashable) -> float:
        """A group's part of all the sampling weight."""
        return float(self.base()[self.groups[group]].sum() / self.size)

    def share_in_target(self, arm: Hashable) -> float:
        """The part of the target that an arm's own rows make up, without any that were lost to follow-up."""
        if self.target.group not in (None, arm):
            return 0.0
        share = self.share_of(arm) if self.target.group is None else 1.0
        return share * float(self.shares(self.groups[arm])[: self.count(arm)].sum()) if arm in self.lost else share

    @property
    def is_treated(self) -> Array:
        """1 for each row of `treated`, and 0 for the others."""
        if len(self.groups) != 2:
            found = f"there are {len(self.groups)}" if len(self.groups) > 2 else f"the {self.target.name} has one"
            raise DataError(f"This method models a treatment with two arms, but {found}.")
        if not self.target.has_rows:
            raise DataError("This method needs the target's rows: pass the target as a DataFrame, not as means.")
        t = np.zeros(self.size)
        t[self.groups[self.treated]] = 1
        return t

    @property
    def membership(self) -> Array:
        """A 0/1 column for each group."""
        return np.eye(len(self.groups))[self.group_numbers]

    def by_row(self, values: Array, name: Hashable) -> pd.Series:
        """A value for each row of the study, as a Series with the input's index and order."""
        whole = np.full(len(self.frame), np.nan)
        whole[self.positions[self.sampled]] = values[self.sampled]
        return pd.Series(whole, index=self.frame.index, name=name, copy=False)

    def numbers(self, given: Any, role: str, arms: Iterable[Hashable], advice: str) -> Array:
        """A numeric column on some arms, where it must be complete, and 0 on the others."""
        series = vector(self.frame, given, role)
        name = series.name if series.name is not None else role
        values = np.zeros(self.size)
        for arm in arms:
            values[self.arms[arm]] = read_numbers(series.iloc[self.positions[self.arms[arm]]], name, role)
        if len(bad := self.positions[~np.isfinite(values)]):
            raise refuse_gaps(role, name, rows_named(self.frame, bad), advice)
        return values

    def check_outcome(self, given: Any) -> None:
        """Refuse an effect on the treatment or on a covariate."""
        if not has_column(self.frame, given):
            return
        label = find(self.frame.columns, given)
        if label in self.covariates or label == find(self.frame.columns, self.treatment):
            where = "among the covariates" if label in self.covariates else "the treatment"
            raise DataError(f"The outcome {given!r} is {where}. Balancing on an outcome would hide its effect.")

    def outcome(self, given: Any, arms: Iterable[Hashable]) -> Array:
        advice = f"{NONE_DROPPED}." if self.target.known else advice_on_lost_outcomes(may_observe=True)
        return self.numbers(given, "outcome", arms, advice)

    def labels(self, given: Any, role: str) -> tuple[Array, list[Hashable]]:
        """A number for each sampled row's cluster or stratum, and the labels that the numbers stand for."""
        series = vector(self.frame, given, role)
        positions = self.positions[self.sampled]
        found = read_labels(series.iloc[positions], role if series.name is None else plain(series.name))
        if (gaps := found.missing()) is not None:
            raise DataError(f"The {role} is missing in {rows_named(self.frame, positions[gaps])}.")
        return found.values.astype(np.int64), found.levels or []

    def subgroups_by(self, by: Any) -> Subgroups:
        """The subgroups that `by` gives. It is a value for each row, or a list of columns to cross."""
        if not (columns := by if isinstance(by, list) and len(by) != len(self.frame) else [by]):
            raise DataError("by= is empty. Name a column, or leave it out.")
        names, read = [name_of(self.frame, each, "subgroup") for each in columns], []
        for given, name in zip(columns, names, strict=True):
            values, levels = self.labels(given, "subgroup")
            if not is_category(vector(self.frame, given, "subgroup")):
                check_case(name, levels)
            read.append(Column(name, values, levels))
        codes, parts = crossed(read)
        cells = [tuple((each.levels or [])[code] for each, code in zip(read, part, strict=True)) for part in parts]
        whole = np.full(self.size, -1)  # a known target's rows are in no subgroup
        whole[self.sampled] = codes
        return Subgroups(names, cells, whole)


NONE_DROPPED = "No row is dropped in silence. Remove those rows and fit again"


def advice_on_lost_outcomes(may_observe: bool) -> str:
    other = ", or let the others stand for them with observed=data[outcome].notna()" * may_observe
    return (
        f"{NONE_DROPPED}{other}. For the mean of a partly missing "
        "outcome, use estimand='AO' with a treatment that flags the observed rows."
    )


def refuse_gaps(role: str, name: Hashable, rows: str, advice: str) -> DataError:
    return DataError(f"The {role} {name!r} is missing or infinite in {rows}. {advice}")


def sample_of(study: Sample) -> Sample:
    """A study's rows and groups, without its terms."""
    return Sample(**{name: getattr(study, name) for name in Sample.__dataclass_fields__})


def slices(labels: list[Hashable], sizes: Array, treatment: Hashable) -> dict[Hashable, slice]:
    """Consecutive slices of the given sizes, none of them empty."""
    for label, size in zip(labels, sizes, strict=True):
        if not size:
            raise DataError(f"Arm {label!r}{'' if treatment is None else f' of {treatment!r}'} has 0 rows in use.")
    ends = np.cumsum(sizes).tolist()
    return {label: slice(end - int(size), end) for label, size, end in zip(labels, sizes, ends, strict=True)}
