"""The rows in use, sorted into groups, and how to read any other column on them."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.columns import Column, crossed, read_labels, read_numbers
from balancing.data.encoder import Encoder
from balancing.data.frame import advice_on_marks, find, has_column, name_of, rows_named, series_of, users_rows, vector
from balancing.data.sentinels import Extremes, warn_of_sentinels
from balancing.data.subgroups import Domain, Subgroups
from balancing.data.target import Target
from balancing.data.text import check_case, plain
from balancing.errors import DataError, MissingValues
from balancing.support.arrays import Array, padded
from balancing.support.rows import map_rows, sum_rows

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
    unit: float = 1.0  # what a sampling weight of 1 is on the user's scale
    factors: Array | None = None  # by which a resample has multiplied the sampling weights
    repeats: Array | None = None  # how many people each row stands for, if a known target's rows are counted
    treatment: Hashable = None  # the column that tells the groups apart, if there is one
    covariates: frozenset[Hashable] = frozenset()  # the columns that the terms read, as the frame spells them
    encoder: Encoder | None = None  # gives other rows the same terms, if they are functions of the covariates
    notes: tuple[str, ...] = ()
    trims: bool = False  # whether the target's rows are left out if they hold a level which an arm lacks
    lost_levels: tuple[tuple[int, Hashable, float], ...] = ()  # those: by subgroup, term and value
    is_resample: bool = False  # whether it is one of many refits, whose rows may have been drawn with replacement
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
        """The second of two arms, or else of two groups. A propensity score is the probability of being in it."""
        return list(self.observed if len(self.observed) > 1 else self.groups)[-1]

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

    @property
    def counting_rows(self) -> slice:
        """The rows whose sampling weights add up to the target's size."""
        return self.sampled if self.target.known else self.target_rows

    def folded(self, values: Array) -> Array:
        """A value for each row, as a total for each sampled row: its own, and those of the rows drawn with it."""
        return values[self.sampled]

    def unfolded(self, values: Array) -> Array:
        """The sampled rows' values, given also to any rows that were drawn with them, as a policy's are."""
        return values

    def extended(self, values: Array, otherwise: float) -> Array:
        """The sampled rows' values for all the rows. A row that was not drawn with one of them gets `otherwise`."""
        whole = np.full_like(self.positions, otherwise, dtype=type(otherwise))
        whole[self.sampled] = values
        return self.unfolded(whole)

    def count(self, group: Hashable) -> int:
        """A group's number of rows, without any that were lost to follow-up."""
        return self.groups[group].stop - self.groups[group].start - self.lost.get(group, 0)

    def arm_name(self, arm: Hashable) -> str:
        """Words for an arm, to follow "a row of"."""
        return f"arm {arm!r} whose outcome was seen" if arm in self.lost else f"arm {arm!r}"

    @property
    def group_numbers(self) -> Array:
        """The place of each row's group."""
        numbers = np.zeros_like(self.positions)
        for number, rows in enumerate(self.groups.values()):
            numbers[rows] = number
        return numbers

    @property
    def target_size(self) -> float | None:
        """How many people the target's rows stand for: one each, unless they are counted. None for one of means."""
        rows = self.target_rows
        size = rows.stop - rows.start if self.repeats is None else float(self.repeats[rows].sum())
        return size if self.target.has_rows else None

    def zeros(self, rows: slice = slice(None)) -> Array:
        """A 0 for each of some rows, held where the rows are."""
        return np.zeros_like(self.positions[rows], dtype=float)

    def indicator(self, rows: slice) -> Array:
        """1 for some rows, and 0 for the others."""
        found = self.zeros()
        found[rows] = 1
        return found

    def base(self, rows: slice = slice(None)) -> Array:
        """The sampling weights of some rows, with mean 1 among them."""
        if self.weights is None:
            return np.ones_like(self.positions[rows], dtype=float)
        return self.weights[rows] / self.weights[rows].mean()

    def as_given(self, rows: slice) -> Array:
        """The sampling weights of some rows, on the user's scale."""
        return self.base(rows) if self.weights is None else self.weights[rows] * self.unit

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
        if self.target.known and len(self.groups) > 2:
            raise DataError(
                "This method models the chance of being in one of two groups, and target= adds another to the arms. "
                "Use a method such as Entropy(), or for a target of rows IPW() or CBPS()."
            )
        if len(self.groups) != 2:
            found = f"there are {len(self.groups)}" if len(self.groups) > 2 else f"the {self.target.name} has one"
            raise DataError(f"This method models a treatment with two arms, but {found}.")
        self.target.need_rows("This method needs the target's rows: pass the target as a DataFrame, not as means.")
        return self.indicator(self.groups[self.treated])

    @property
    def membership(self) -> Array:
        """A 0/1 column for each group."""
        return np.column_stack([self.indicator(rows) for rows in self.groups.values()])

    def take(self, rows: Array) -> "Sample":
        """Some rows, which are sorted and may repeat."""
        ends = np.searchsorted(rows, [part.stop for part in self.groups.values()])
        groups = slices(list(self.groups), np.diff(ends, prepend=0), self.treatment)
        weights, mean = None, 1.0
        if self.weights is not None:
            weights = self.weights[rows]
            weights /= (mean := weights.mean())
        lost = {label: groups[label].stop - int(rows.searchsorted(self.arms[label].stop)) for label in self.lost}
        return replace(
            sample_of(self),
            positions=self.positions[rows],
            is_resample=self.is_resample or not np.diff(rows).all(),
            groups=groups,
            weights=weights,
            unit=self.unit * mean,
            factors=None if self.factors is None else self.factors[rows],
            repeats=None if self.repeats is None else self.repeats[rows],
            lost={label: count for label, count in lost.items() if count},
            subgroups=self.subgroups and self.subgroups.take(rows),
        )

    def by_row(self, values: Array, name: Hashable, otherwise: float = np.nan) -> pd.Series:
        """A value for each row of the study, as a Series with the input's index and order."""
        return series_of(self.frame, self.positions[self.sampled], values[self.sampled], name, otherwise)

    def numbers(self, given: Any, role: str, arms: Iterable[Hashable], advice: str) -> Array:
        """A numeric column on some arms, where it must be complete, and 0 on the others."""
        arms = list(arms)
        return self.from_arms(read_complete(self.frame, given, self.of_arms(self.positions, arms), role, advice), arms)

    def sampled_numbers(self, given: Any, role: str) -> Array:
        """A numeric column on the sampled rows, where it must be complete."""
        return read_complete(self.frame, given, self.positions[self.sampled], role, "")

    def of_arms(self, values: Array, arms: Collection[Hashable]) -> Array:
        """Some arms' rows of an array, one arm after another."""
        return np.concatenate([values[self.arms[arm]] for arm in arms])

    def from_arms(self, values: Array, arms: Collection[Hashable]) -> Array:
        """The reverse of `of_arms`, with 0 for the other rows."""
        whole, start = np.zeros_like(self.positions, dtype=float, shape=(self.size, *values.shape[1:])), 0
        for arm in arms:
            stop = start + self.count(arm)
            whole[self.arms[arm]] = values[start:stop]
            start = stop
        return whole

    def check_outcome(self, given: Any) -> None:
        """Refuse an effect on the treatment or on a covariate."""
        if not has_column(self.frame, given):
            return
        label = find(self.frame.columns, given)
        if label in self.covariates or label == find(self.frame.columns, self.treatment):
            where = "among the covariates" if label in self.covariates else "the treatment"
            raise DataError(f"The outcome {given!r} is {where}. Balancing on an outcome would hide its effect.")

    def outcome(self, given: Any, arms: Collection[Hashable], asked: Array | None = None) -> Array:
        """An outcome on some arms, and 0 on the other rows. If only some were `asked`, the rest are not read."""
        is_reweighted, is_flagged = self.target.known and self.treatment is None, self.target.name == "AO"
        positions, asked = self.of_arms(self.positions, arms), None if asked is None else self.of_arms(asked, arms)
        return self.from_arms(read_outcome(self.frame, given, positions, is_reweighted, is_flagged, asked), arms)

    def labels(self, given: Any, role: str) -> tuple[Array, list[Hashable]]:
        """A number for each sampled row's cluster or stratum, and the labels that the numbers stand for."""
        found = read_groups(self.frame, given, self.positions[self.sampled], role)
        return found.values, found.levels or []

    def subgroups_by(self, by: Any) -> Subgroups:
        """The subgroups that `by` gives. It is a value for each row, or a list of columns to cross."""
        read = read_subgroups(self.frame, by, self.positions[self.sampled])
        codes, cells = crossed(read)
        # A known target's rows are in no subgroup.
        return Subgroups([each.label for each in read], cells, self.extended(codes, -1))

    def domain(self, where: Any) -> Domain | None:
        """The rows that the option `where=` marks, if it is given."""
        if where is None:
            return None
        meaning, advice = "in the rows to estimate for and 0 in the others", "Pass a test, such as data['age'] > 65."
        marks = read_flag(self.frame, where, self.positions[self.sampled], "where", meaning, advice)
        if not marks.any():
            raise DataError("where= is empty: it is 0 in all the rows in use, so there is nothing to estimate.")
        codes = self.extended(np.where(marks, 0, -1), -1)
        return Domain([where] if has_column(self.frame, where) else [], [(1,)], codes)


def read_groups(frame: pd.DataFrame, given: Any, positions: Array, role: str, advice: str = "") -> Column:
    """Some rows' clusters, strata or subgroups, which must be complete."""
    cells, name = vector(frame, given, role).iloc[positions], name_of(frame, given, role)
    found = read_labels(cells, plain(name))
    gaps = found.values < 0
    if gaps.any():
        raise MissingValues(f"The {role} is missing in {rows_named(frame, positions[gaps])}. {advice}".strip())
    return Column(name, found.values.astype(np.int64), found.levels, found.dtype)


def read_subgroups(frame: pd.DataFrame, by: Any, positions: Array) -> list[Column]:
    columns = by if isinstance(by, list) and len(by) != len(users_rows(frame)) else [by]
    if not columns:
        raise DataError("by= is empty. Name a column, or leave it out.")
    read = [read_groups(frame, given, positions, "subgroup") for given in columns]
    for each in read:
        if each.dtype is None:  # a category's levels are as the user declared them
            check_case(each.label, each.levels or [])
    return read


def read_complete(frame: pd.DataFrame, given: Any, positions: Array, role: str, advice: str) -> Array:
    """Some rows' numbers, none of which may be missing."""
    name = name_of(frame, given, role)
    values = map_rows(read_numbers, vector(frame, given, role).iloc[positions], label=name, role=role)
    gaps = ~np.isfinite(values)
    if gaps.any():
        raise refuse_gaps(role, name, rows_named(frame, positions[gaps]), advice)
    return values


def read_flag(frame: pd.DataFrame, given: Any, positions: Array, option: str, meaning: str, advice: str) -> Array:
    """A mask of the rows in which an option is 1. `meaning` ends the words "must be 1"."""
    role = f"flag {option}="
    values = map_rows(
        read_numbers, vector(frame, given, role).iloc[positions], label=name_of(frame, given, option), role=role
    )
    is_bad = (values != 0) & (values != 1)
    if is_bad.any():
        raise DataError(
            f"{option}= must be 1 {meaning}, but it has other values, such as {values[is_bad].max():g}, in "
            f"{rows_named(frame, positions[is_bad])}. {advice}"
        )
    return values == 1


def read_observed(frame: pd.DataFrame, given: Any, positions: Array) -> Array:
    meaning, advice = "where the outcome was seen and 0 where it was not", "Pass data[outcome].notna()."
    return read_flag(frame, given, positions, "observed", meaning, advice)


def _read_asked(cells: pd.Series, asked: Array | None, *, name: Hashable) -> Array:
    if asked is None:
        return read_numbers(cells, name, "outcome")
    return padded(read_numbers(cells[asked], name, "outcome"), np.flatnonzero(asked), len(cells))


def read_outcome(
    frame: pd.DataFrame, given: Any, positions: Array, is_reweighted: bool, is_flagged: bool, asked: Array | None = None
) -> Array:
    """Some rows' outcomes, which must be complete. The flags say that the call is `reweight`, or is for the AO."""
    cells = vector(frame, given, "outcome").iloc[positions]
    name = name_of(frame, given, "outcome")
    values = map_rows(_read_asked, cells, asked, name=name)
    gaps = ~np.isfinite(values)
    if gaps.any():
        if is_reweighted:
            advice = _advice_after_reweight(name)
        elif is_flagged:
            advice = "The treatment must flag only the rows that have an outcome."
        else:
            advice = _advice_on_lost_outcomes(name)
        advice = advice_on_marks(_examples(cells[gaps]), name) + advice
        raise refuse_gaps("outcome", name, rows_named(frame, positions[gaps]), advice)
    warn_of_sentinels("outcome", name, sum_rows(Extremes.of, values).sentinels())
    return values


def _examples(cells: pd.Series) -> pd.Series:
    """A few of each chunk's distinct values, for a message."""
    return pd.concat(sum_rows(lambda chunk: [chunk.drop_duplicates().iloc[:25]], cells))


def _advice_after_reweight(name: Hashable) -> str:
    return (
        f"If those rows were never asked, keep the whole sample's weights: pass where=data[{name!r}].notna() to "
        "fit.mean() for the mean among those asked. If their answers were lost, remove those rows and fit again, so "
        "that the others stand for the whole population."
    )


def _advice_on_lost_outcomes(name: Hashable) -> str:
    return (
        f"If those outcomes were lost, let the other rows stand for them with observed=data[{name!r}].notna(), or for "
        "a mean alone use estimand='AO' with that flag as the treatment. If they were never asked for, "
        f"where=data[{name!r}].notna() gives the estimate for those asked."
    )


def refuse_gaps(role: str, name: Hashable, rows: str, advice: str) -> MissingValues:
    return MissingValues(f"The {role} {name!r} is missing or infinite in {rows}. {advice}")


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
