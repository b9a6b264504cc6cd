"""Resampling: refit the method to each of many resamples, and see how the estimates scatter.

A *resample* is a multiplier on each row's sampling weight. So schemes differ only in their multipliers, and in the
formula that turns their estimates into a standard error.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from balancing.data import Study, overridable
from balancing.data.levels import usable
from balancing.errors import BalancingError, DataError, SolveError, warn
from balancing.estimation.sampling import Sampling
from balancing.estimation.sources import Keyed, Pairing
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, norm
from balancing.support.parallel import run_all

Refit = Callable[[Study], Weighting]  # the method's weights for a resample
MOST_DELETED = 50_000
LEAST_SHOWN = 0.85  # of the variance, which leaves a standard error 8% too small


def resampled(study: Study, multipliers: Array, may_repeat: bool = True) -> tuple[Study, Array]:
    """The study with its sampling weights multiplied, and the numbers of its rows in the original.

    Whole multipliers repeat the rows if they `may_repeat`, and others scale the sampling weights. A target's counted
    row stays one row, which then counts more people or fewer.
    """
    is_scaled, study = np.zeros(study.size, dtype=bool), replace(study, is_resample=True)
    if study.repeats is not None:
        is_scaled[study.target_rows] = True
        people = np.where(is_scaled, study.repeats * multipliers, study.repeats)
        study = replace(study, repeats=people.round(9))  # so that whole numbers of people stay whole
    if may_repeat and not (multipliers[~is_scaled] % 1).any():
        rows = np.repeat(np.arange(study.size), np.where(is_scaled, multipliers > 0, multipliers).astype(int))
        factors = np.where(is_scaled, multipliers, 1) if is_scaled.any() else None
    else:
        rows, factors = np.flatnonzero(multipliers > 0), multipliers
    if factors is not None:
        study = with_sampling_weights_times(study, factors)
    rows = usable(study, rows)
    return study.take(rows), rows


@overridable
def with_sampling_weights_times(study: Study, factors: Array) -> Study:
    """The study with its sampling weights times some `factors`. Its terms keep their scale until its rows are taken."""
    weights = factors if study.weights is None else study.weights * factors
    return replace(study, weights=weights, factors=factors, is_resample=True)


class Resamples(NamedTuple):
    """A statistic's values, with a row for each resample that succeeded, and those resamples' numbers."""

    values: Array
    numbers: Array


def collect(of_draw: Callable[[int], Array], count: int, name: str, tolerated_failures: float = 0) -> Resamples:
    """What a function gives for each draw's number. Those that fail are left out."""

    def one(number: int) -> Array | str:
        try:
            return of_draw(number)
        except BalancingError as error:
            return str(error)

    results = [result for result, _ in run_all(one, range(count), name)]
    numbers = [number for number, result in enumerate(results) if not isinstance(result, str)]
    if failures := [result for result in results if isinstance(result, str)]:
        message = f"{len(failures):,} of {count:,} {name} draws failed. The first said: {failures[0]}"
        if len(numbers) < 2:
            raise SolveError(message)
        if len(failures) > tolerated_failures * count:
            warn(f"The standard error may be too small, since it leaves out the hardest samples: {message}")
    return Resamples(np.array([results[number] for number in numbers]), np.array(numbers))


class Scheme(ABC):
    """A way to make `count` resamples of a `study`."""

    study: Study
    name: ClassVar[str]
    tolerated_failures: ClassVar[float] = 0  # the share that may fail without a warning
    may_repeat: ClassVar[bool] = False  # whether a multiplier of 2 means two rows, and not one of twice the weight
    draws_target: ClassVar[bool] = False  # whether the rows of an outside target are resampled too

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def multipliers(self, number: int) -> Array:
        """One resample. It depends on its number alone, not on the worker that makes it."""

    @abstractmethod
    def deviations(self, found: Resamples, whole: Array) -> Keyed:
        """A row for each resample, so that the squares in a column sum to its variance. `whole` has the estimates."""

    @property
    def pairing(self) -> Pairing:
        """Another fit has the same resamples if it has the same first one."""
        rows = self.study.sampled
        marks = Keyed(self.study.positions[rows], self.multipliers(0)[rows].round(9))
        return Pairing(f"sets of {self.count:,} {self.name} draws", marks)

    def check_rows_suffice(self, method: str) -> None:
        """Refuse a method that ignores sampling weights, unless the resamples differ mostly in their rows."""
        if self.may_repeat:
            return
        numbers = np.unique(np.linspace(0, self.count - 1, 20).astype(int))
        draws = (self.multipliers(number)[self.study.sampled] for number in numbers)
        unseen, whole = np.sum([(each[each > 0].var() * np.mean(each > 0), each.var()) for each in draws], axis=0)
        if unseen > (1 - LEAST_SHOWN) * whole:
            raise DataError(
                f"The {self.name} draws change the sampling weights, but {method} never reads arm.base, so its "
                "standard error would be too small. Measure the weights from arm.base in its objective, or use "
                "se='corrected' with the design's cluster= and strata=."
            )

    def weighting(self, number: int, draw: Study, rows: Array, refit: Refit) -> Weighting:
        """The method's weights for a resample, which has these `rows` of the study."""
        return refit(draw)

    def run(self, statistic: Callable[[Study, Weighting, Array], Array], refit: Refit) -> Resamples:
        """A statistic of each resample, under the weights that the method finds for it."""

        def of_resample(number: int) -> Array:
            draw, rows = resampled(self.study, self.multipliers(number), self.may_repeat)
            return statistic(draw, self.weighting(number, draw, rows, refit), rows)

        return collect(of_resample, self.count, self.name, self.tolerated_failures)

    def about_whole(self, found: Resamples, whole: Array, scales: Array) -> Array:
        """The deviations of Σ scale × (θᵣ − θ)². The resamples that succeeded stand in for any that failed."""
        own = scales[found.numbers]
        return np.sqrt(own * scales.sum() / (own.sum() or 1))[:, None] * (found.values - whole)


@dataclass(frozen=True)
class Bootstrap(Scheme):
    """Draw units with replacement, so many times over."""

    study: Study
    sampling: Sampling
    draws: int
    seed: int

    name = "bootstrap"
    tolerated_failures = 0.02
    may_repeat = draws_target = True

    @property
    def count(self) -> int:
        return self.draws

    @property
    def shared_correction(self) -> float:
        """The part of the finite population correction that holds for all the noise. An outside target's has none."""
        return 1.0 if self.study.target.is_outside_sample else self.sampling.correction.max()

    def multipliers(self, number: int) -> Array:
        """How often each row is drawn."""
        study, sampling, sampled = self.study, self.sampling, self.study.sampled
        generator = np.random.default_rng([self.seed, number])
        if sampling.strata is not None:
            by_unit = _draw_within(sampling.strata, generator)
        elif sampling.units is None and sampling.has_fixed_arms:
            sizes = (rows.stop - rows.start for rows in study.groups.values() if rows.stop <= sampled.stop)
            by_unit = np.concatenate([_draw(size, generator) for size in sizes])
        else:
            by_unit = _draw(sampling.unit_count, generator)
        if sampling.unsampled is not None:
            # A stratum that is left as it is in some draws shows less of its variance. `deviations` does the rest.
            is_drawn = generator.random(len(sampling.unsampled)) * self.shared_correction < sampling.unsampled
            by_unit = np.where(sampling.by_unit(is_drawn), by_unit, 1)
        multipliers = study.extended(sampling.by_row(by_unit), 1.0)
        if study.target.is_outside_sample:  # its people are drawn too
            rows = study.target_rows
            people = np.ones(rows.stop - rows.start) if study.repeats is None else study.repeats[rows]
            multipliers[rows] = generator.multinomial(int(people.sum()), people / people.sum()) / people
        return multipliers

    def deviations(self, found: Resamples, whole: Array) -> Keyed:
        return Keyed(found.numbers, _about_mean(found.values) * np.sqrt(self.shared_correction))


@dataclass(frozen=True)
class Jackknife(Scheme):
    """Leave out each unit in turn, and let the others in its stratum stand for it."""

    study: Study
    sampling: Sampling

    name = "jackknife"

    def __post_init__(self) -> None:
        if self.count > MOST_DELETED:
            raise DataError(
                f"se='jackknife' would refit {self.count:,} times, and the limit is {MOST_DELETED:,}. Deal the "
                f"{self.sampling.unit_name}s at random into a hundred groups, and pass those as cluster=."
            )

    @property
    def count(self) -> int:
        return self.sampling.unit_count

    def multipliers(self, number: int) -> Array:
        strata = self.sampling.strata
        is_beside = np.ones(self.count, dtype=bool) if strata is None else strata == strata[number]
        by_unit, size = np.ones(self.count), np.count_nonzero(is_beside)
        if size > 1:  # a stratum of one was taken whole
            by_unit[is_beside], by_unit[number] = size / (size - 1), 0
        return self.study.extended(self.sampling.by_row(by_unit), 1.0)

    def deviations(self, found: Resamples, whole: Array) -> Keyed:
        """Leaving a unit out moves the estimate against its influence. So these pair with a formula's deviations."""
        sampling = self.sampling
        scales = np.broadcast_to(sampling.by_unit(sampling.correction * (1 - 1 / sampling.sizes)), self.count)
        return Keyed(sampling.keys[found.numbers], -self.about_whole(found, whole, scales))

    @property
    def pairing(self) -> Pairing:
        return pairing_of_units(self.study, self.sampling)


def pairing_of_units(study: Study, sampling: Sampling) -> Pairing:
    """Two fits have the same units if they give each row the same one."""
    return Pairing(f"{sampling.unit_name}s", Keyed(study.positions[study.sampled], sampling.by_row(sampling.keys)))


def standard_deviations(values: Array) -> Array:
    """Each column's SD. Unlike np.std, this does not overflow or underflow for an outcome in extreme units."""
    return np.array([norm(column) for column in _about_mean(values).T])


def _about_mean(values: Array) -> Array:
    gaps = values - values[0]  # so that equal values have an SD of exactly 0
    return (gaps - gaps.mean(axis=0)) / np.sqrt(len(values) - 1)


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
    repeating = starts[(generator.random(len(sizes)) * (2 * sizes - 2) < sizes) & (sizes > 1)]
    drawn[repeating + 1] = drawn[repeating]
    return np.bincount(order[drawn], minlength=len(strata))
