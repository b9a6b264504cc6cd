"""The data as the methods and the estimators see it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from balancing.data.coding import dense_among, with_means
from balancing.data.columns import Term, names_of
from balancing.data.sample import Sample
from balancing.data.scaling import Layout, Scaling, scaled_levels, scaling_of_levels, standardise
from balancing.errors import DataError, NothingVaries
from balancing.support.arrays import Array, frozen, squared
from balancing.support.bases import Part
from balancing.support.coded import Coded
from balancing.support.rows import row_by_row


@dataclass(frozen=True, eq=False, kw_only=True)
class Study(Sample):
    """All the rows in use, with their standardised terms. They are sorted by group, so that a group is a slice.

    Attributes:
        lean_design: `design` as it is stored. In a large study its factors are codes, and it is no NumPy array.
        groups: Each group's rows. The groups are the arms, and any rows that only describe the target.
        target: Whom the arms should resemble.
        weights: The sampling weights, with mean 1, or None if the call has none.
    """

    lean_design: Any
    terms: list[Term]
    skipped: list[Term]  # the constant ones
    scaling: Scaling
    levels: Coded | None = None  # the terms that are codes, in the user's units

    rows_may_merge: ClassVar[bool] = True  # whether the terms are all that a method can tell rows apart by

    # Words that a design may change.
    measure: ClassVar[str] = "SMD"  # of imbalance
    worst_of: ClassVar[str] = ""  # ends a Love plot's axis, if each point is the worst of several
    advice_on_few_events: ClassVar[str] = " fit.effect() and fit.mean() allow for this."
    advice_on_few_rows: ClassVar[str] = "Merge rare levels"

    @classmethod
    def of(cls, study: "Study", **own: Any) -> Self:
        """The same study, with this class's behaviour, and with any fields of its `own`."""
        return cls(**{field.name: getattr(study, field.name) for field in fields(cls) if field.name not in own}, **own)

    @property
    def as_measured(self) -> "Study":
        """The study whose terms are the covariates as they were measured. A design may balance others instead."""
        return self

    @property
    def treatments(self) -> list[Hashable]:
        """The columns whose effect is sought."""
        return [] if self.treatment is None else [self.treatment]

    @property
    def has_effect(self) -> bool:
        """Whether its outcomes can be compared between treatments. Otherwise they only have a mean."""
        return len(self.arms) > 1

    @property
    def fit_numbers(self) -> Array:
        """A number for each row, shared by the rows that one run of the method weights."""
        return self.zeros()

    def need_arms(self, what: str, instead: str = "") -> None:
        """Say that `what` has a meaning only for arms. A design that has none refuses it.

        `instead` is the advice, with {} where a formula has the treatments.
        """

    def need_terms(self, what: str) -> None:
        """Refuse `what` for a panel's cohort that has no covariates."""
        if not self.terms:
            raise DataError(f"{what} needs covariates, and this fit has none.")

    def functions_of_treatments(self, sides: list[Any]) -> list[Any]:
        """Of a formula's `sides` that read only treatments, those to adjust for. In an arm, they are all constant."""
        return []

    def warn_of_mediators(self, columns: set[Hashable]) -> None:
        """Warn if a regression on these columns adjusts for what a treatment may have changed."""

    def check_events_are_last(self, has_event: Array, name: Hashable) -> None:
        """Refuse a row after its unit's event, if the design says which rows are one unit's."""

    @cached_property
    def design(self) -> Array:
        """A column of ones, then the terms: a read-only array, which is made when it is first read."""
        return self.lean_design if self.levels is None else frozen(self.lean_design.toarray())

    @property
    def X(self) -> Array:
        """The terms, centred on the target and on the scale of tolerances. Read-only."""
        return self.design[:, 1:]

    @property
    def lean_X(self) -> Any:
        """`X` as it is stored."""
        return self.X if self.levels is None else self._coded_X

    @cached_property
    def _coded_X(self) -> Coded:
        return self.lean_design[:, 1:]

    @property
    def sd(self) -> Array:
        """Each column of `X`'s standard deviation in the whole sample."""
        return self.scaling.sd

    @property
    def scale(self) -> Array:
        """What one unit of each column of `X` is in the user's units."""
        return self.scaling.scale

    @property
    def columns(self) -> list[Hashable]:
        """The covariate that each term comes from. A factor has a term for each level."""
        return [term.column for term in self.terms]

    @property
    def names(self) -> pd.Index:
        """The terms' names."""
        return names_of(self.terms)

    def range_of(self, group: Hashable) -> tuple[Array, Array]:
        """Each term's least and greatest value in a group."""
        return self.scaling.low[self._place(group)], self.scaling.high[self._place(group)]

    def means_of(self, group: Hashable) -> Array:
        """Each term's mean in a group, before weighting."""
        return self.scaling.means[self._place(group)]

    def _place(self, group: Hashable) -> int:
        """A group's row in the scaling. A group that lost outcomes has a later row too, for the rows that were seen."""
        return len(self.groups) + list(self.lost).index(group) if group in self.lost else list(self.groups).index(group)

    @property
    def without_losses(self) -> "Study":
        """As if every outcome had been seen: for a model of the treatment."""
        return replace(self, lost={}) if self.lost else self

    def scale_sources(self) -> list[tuple[list[Hashable], Array]]:
        """Where the terms' scales come from: pairs of some consecutive groups and a share for each term.

        A term's squared scale is the sum, over the pairs, of its share times its variance in those groups.
        """
        groups = list(self.groups) if self.target.group is None else [self.target.group]
        varies = np.any([np.less(*self.without_losses.range_of(group)) for group in groups], axis=0)
        sources = [([group], varies / len(groups)) for group in groups]
        # A term that is constant there has the whole sample's SD, unless a known share gives it one.
        whole = list(self.groups if self.target.has_rows else self.observed)
        sources.append((whole, ~varies & (self.target.has_rows | ~self.scaling.two_valued)))
        return [source for source in sources if source[1].any()]

    def scale_influence(self, slopes: Array) -> Array:
        """Each row's influence on something that has these slopes in the logarithms of the terms' scales."""
        result = self.zeros()
        for groups, counts in self.scale_sources():
            rows = slice(self.groups[groups[0]].start, self.groups[groups[-1]].stop)
            shares, X = self.shares(rows), self.lean_X[rows]
            squares = _weighted_squares(X, centre=shares @ X, by_term=slopes * counts)
            result[rows] += shares * (squares - shares @ squares) / 2
        return result

    def in_units(self, values: Array) -> Array:
        """Standardised values of the terms, in the user's units."""
        return values * self.scaling.scale + self.scaling.centre

    def in_own_units(self, place: int, rows: Array | None = None) -> Array:
        """One term's value in the user's units, in some rows or in all."""
        values = self.lean_X[:, place]
        return (values if rows is None else values[rows]) * self.scaling.scale[place] + self.scaling.centre[place]

    def for_message(self, values: Array, place: int) -> float:
        """One term's value in the user's units, with the round-off that standardising leaves in a 0 removed."""
        value = float(self.in_units(values)[place])
        return value if abs(value) > 1e-12 * max(abs(self.scaling.centre[place]), self.scaling.scale[place]) else 0.0

    def take(self, rows: Array) -> "Study":
        """The study of some rows, which are sorted and may repeat: a bootstrap draw, or a fold."""
        sample = super().take(rows)
        levels = None if self.levels is None else self.levels[rows]
        means = self._target_means(rows[sample.sampled]) if self.target.margins.keeps else None
        if levels is not None and means is not None:
            levels = with_means(levels, means)

        def write(place: int, out: Array) -> None:
            out[:] = self.in_own_units(place, rows)
            if means is not None:
                out[-1] = means[place]

        study = build(sample, self.terms, write, levels)
        return self.of(replace(study, skipped=self.skipped + study.skipped))

    def _target_means(self, rows: Array) -> Array:
        """The target's means, if its unlisted levels are kept at their shares among these rows."""
        counts = np.bincount(rows, minlength=self.size) * self.base()
        shares = self.in_units(counts @ self.lean_X / counts.sum()).round(14)  # an absent level's must be 0
        return self.target.margins.means(self.terms, shares, self.scaling.centre)


@row_by_row
def _weighted_squares(X: Any, *, centre: Array, by_term: Array) -> Array:
    """(X − centre)² @ by_term"""
    return np.concatenate([block @ by_term for _, block in squared(X, centre)])


def build(
    sample: Sample,
    terms: list[Term],
    write: Callable[[int, Array], None],
    levels: Coded | None,
    scaling: Scaling | None = None,
) -> Study:
    """The study of a sample, with its terms standardised and the constant ones set aside.

    `levels` holds the terms that are codes. `write(place, out)` puts the values of any other term into `out`. The
    `scaling` is found from these rows, unless they are only a part of those that gave it.
    """
    coded = () if levels is None else levels.parts
    dense = dense_among(len(terms), coded, sample.size)
    numbers = np.empty((sample.size, 1 + len(dense)), order="F")  # the first column is for the ones
    if scaling is None:
        layout = _layout(sample)
        scalings = standardise(numbers[:, 1:], lambda place, out: write(dense[place], out), layout)
        scalings += [scaling_of_levels(raw, layout) for raw in coded]
        scaling = Scaling.joined(scalings).keep(np.argsort(np.concatenate([dense, *(raw.columns for raw in coded)])))
    else:
        for values, place in zip(numbers.T[1:], dense, strict=True):
            write(place, values)
            values -= scaling.centre[place]
            values *= 1 / scaling.scale[place]
    if not np.isfinite(scaling.scale + scaling.centre).all():
        name = terms[np.flatnonzero(~np.isfinite(scaling.scale + scaling.centre))[0]].name
        raise DataError(f"The values of {name!r} are too large for float64 arithmetic. Rescale them.")
    kept = np.flatnonzero(~scaling.constant)
    if terms and not len(kept):
        raise NothingVaries("Every covariate is constant, so there is nothing to balance.")

    varying = np.flatnonzero(~scaling.constant[dense])
    for place, source in enumerate(varying):
        if place != source:
            numbers[:, 1 + place] = numbers[:, 1 + source]
    if levels is None:
        numbers[:, 0] = 1
    design: Any = frozen(numbers)[:, : 1 + len(varying)]
    if levels is not None:
        parts, shift = [], np.append(1.0, np.zeros(len(terms)))
        for raw in coded:
            table, shift[1 + raw.columns] = scaled_levels(raw, scaling.keep(raw.columns))
            parts.append(Part(raw.basis, table, 1 + raw.columns))
        if len(varying):
            parts.append(Part(design[:, 1:], None, 1 + dense[varying]))
        design = Coded(sample.size, tuple(parts), shift, is_frozen=True)
        if len(kept) < len(terms):
            design, levels = design[:, np.append(0, 1 + kept)], levels[:, kept]
    return Study(
        **vars(sample),
        lean_design=design,
        terms=[terms[place] for place in kept],
        skipped=[replace(terms[place], value=scaling.centre[place]) for place in np.flatnonzero(scaling.constant)],
        scaling=scaling.keep(kept),
        levels=levels,
    )


def _layout(sample: Sample) -> Layout:
    target, groups = sample.target, sample.groups
    for label in sample.lost:
        if not sample.count(label):
            raise DataError(f"Arm {label!r} has no row whose outcome was seen: observed= is 0 in all of them.")
    place = None if target.group is None else list(groups).index(target.group)
    seen = [sample.arms[label] for label in sample.lost]
    return Layout(list(groups.values()), sample.weights, place, not target.has_rows, sample.repeats, seen)
