"""Warn of a column of codes, such as diagnoses 1 to 9, that was balanced as one number.

Weights can match its mean and still leave its levels far apart. The balance table has only the mean, and so hides that.

The levels are compared between *sides*: groups of weighted rows that should be alike. Those are the arms and the
target, or for a dose, the rows above and below its mean.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from balancing.data import Study, overridable
from balancing.data.formula import quoted
from balancing.data.frame import has_column
from balancing.errors import warn
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, divided
from balancing.support.bases import dense
from balancing.support.rows import kept, map_rows, sum_rows

MOST_CODES = 15  # with more values a column is likely a quantity, such as years of schooling
FAR = 0.15  # a level's standardised difference, beyond what the mean's own difference explains
FALSE_ALARMS = 0.01  # the most often that chance alone gives a fit this warning


class Side(NamedTuple):
    """Some rows, with weights `p` that sum to 1, and what each adds to the variance of a mean: p², if it is sampled."""

    name: str
    rows: slice
    p: Array
    noise: Array


class Shares(NamedTuple):
    """One side's sums of `p` and of `noise`, by level."""

    name: str
    p: Array
    noise: Array

    def variances(self, expected: Array) -> Array:
        """Of each level's share: by the weights that the level has, or if that is more, by the effective size."""
        total = self.noise.sum()
        seen = self.noise * (1 - self.p) ** 2 + (total - self.noise) * self.p**2
        return np.maximum(seen, total * expected * (1 - expected))


@overridable
def warn_of_codes(study: Study, weighting: Weighting) -> None:
    """Name each numeric column of a few whole numbers whose levels the weights leave far apart, beyond chance."""
    if study.is_resample:
        return
    plain = study.as_measured
    indices = _few_valued(plain)
    groups = sides_to_compare(study, weighting) if indices else []
    if not groups:
        return
    tests = len(indices) * sum(len(sides) * (len(sides) - 1) // 2 for sides in groups)
    for index in indices:
        found = _levels(plain, index)
        if found is None:
            continue
        codes, values = found
        tables = ([_shares(side, codes, len(values)) for side in sides] for sides in groups)
        pairs = (pair for table in tables for pair in itertools.combinations(table, 2))
        gaps = [(*_worst_level(*pair, values, FALSE_ALARMS / tests), pair) for pair in pairs]
        excess, level, (first, second) = max(gaps, key=lambda gap: gap[0])
        if excess > FAR:
            label, value = plain.terms[index].column, round(values[level])
            in_formula = f"write C({quoted(label)}) in a formula, or " if isinstance(label, str) else ""
            warn(
                f"{label!r} is balanced only as one number, and its levels are not: the value {value} has "
                f"{first.p[level]:.1%} of the weight in {first.name}, and {second.p[level]:.1%} in {second.name}. To "
                f"balance each level, {in_formula}use .astype('category')."
            )


def _few_valued(study: Study) -> list[int]:
    """A quick test, by the first rows: the indices of the plain numeric columns that have few values."""
    indices = [index for index in np.flatnonzero(~study.scaling.two_valued).tolist() if _is_plain(study, index)]
    if not indices:
        return []
    head = dense(study.lean_X[99::-1][:, indices])
    return [index for index, values in zip(indices, head.T, strict=True) if len(set(values.tolist())) <= MOST_CODES + 1]


def _is_plain(study: Study, index: int) -> bool:
    term = study.terms[index]
    return term.name == term.column and not (term.is_treatment or term.period) and has_column(study.frame, term.column)


def _levels(study: Study, index: int) -> tuple[Array, Array] | None:
    """Each row's level, and the levels' values. None unless those are a few whole numbers."""
    column = study.in_own_units(index)
    values = pd.unique(np.concatenate(sum_rows(_first_values, column)))
    is_whole = np.abs(values - values.round()) < 1e-6 * min(study.scale[index], 1)
    fills = bool(study.terms[index].filled)  # the mean that fills gaps is one more value
    if np.count_nonzero(~is_whole) > fills or len(values) > MOST_CODES + fills:
        return None
    return kept(map_rows(pd.Index(values).get_indexer, column)), values


def _first_values(column: Array) -> list[Array]:
    """Enough distinct values to tell whether there are too many."""
    return [pd.unique(column)[: MOST_CODES + 2]]


@overridable
def sides_to_compare(study: Study, weighting: Weighting) -> list[list[Side]]:
    """Lists of sides that should be alike."""
    sides = [side_of(f"arm {arm!r}", p.rows, p.values) for arm, p in weighting.arms.items()]
    group, whole = study.target.group, weighting.of_target(study)
    is_arm = group in study.observed and group not in weighting.arms
    people: Array | float = 1 if study.repeats is None else study.repeats[whole.rows]
    if study.target.is_exact or study.target.is_table:  # its shares are the ones that were asked for
        people = np.inf
    return [[*sides, side_of(f"arm {group!r}" if is_arm else "the target", whole.rows, whole.values, people)]]


def side_of(name: str, rows: slice, weights: Array, people: Array | float = 1) -> Side:
    """`people` is how many each row stands for."""
    p = weights / weights.sum()
    return Side(name, rows, p, p**2 / people)


def _shares(side: Side, codes: Array, count: int) -> Shares:
    return Shares(side.name, *(np.bincount(codes[side.rows], each, count) for each in (side.p, side.noise)))


def _worst_level(first: Shares, second: Shares, values: Array, size: float) -> tuple[float, int]:
    """By how much the worst level's standardised difference exceeds the mean's, and which level that is.

    It is 0 unless a chi-squared test of this `size` shows that the sides differ.
    """
    gaps = first.p - second.p
    mean = np.minimum((np.abs(first.p) + np.abs(second.p)) / 2, 1)  # signed weights may give a negative share
    variances = first.variances(mean) + second.variances(mean)
    if chdtrc(len(values) - 1, divided(gaps**2 * (1 - mean), variances).sum()) > size:
        return 0.0, 0
    by_level = divided(np.abs(gaps), np.sqrt(mean * (1 - mean)))
    centred = values - np.average(values, weights=mean)
    of_mean = abs(gaps @ centred) / (np.sqrt(mean @ centred**2) or 1)
    return float(by_level.max() - of_mean), int(by_level.argmax())
