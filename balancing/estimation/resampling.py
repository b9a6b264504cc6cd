"""Resampling: refit the method to each of many resamples, and see how the estimates scatter.

A *resample* is a multiplier on each row's sampling weight. So schemes differ only in their multipliers, and in the
formula that turns their estimates into a standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from balancing.data import Study, overridable
from balancing.data.levels import usable
from balancing.errors import BalancingError, SolveError, warn
from balancing.estimation.sampling import Sampling
from balancing.support.arrays import Array, norm
from balancing.support.parallel import run_all

TOLERATED_FAILURES = 0.02


def resampled(study: Study, multipliers: Array) -> tuple[Study, Array]:
    """The study with its sampling weights multiplied, and the numbers of its rows in the original.

    Whole multipliers repeat the rows, and others scale the sampling weights. A target's counted row stays one row,
    which then counts more people or fewer.
    """
    is_scaled = np.zeros(study.size, dtype=bool)
    if study.repeats is not None:
        is_scaled[study.target_rows] = True
        people = np.where(is_scaled, study.repeats * multipliers, study.repeats)
        study = replace(study, repeats=people.round(9))  # so that whole numbers of people stay whole
    if (multipliers[~is_scaled] % 1).any():
        is_scaled[:] = True
    if is_scaled.any():
        study = with_sampling_weights(study, study.base() * np.where(is_scaled, multipliers, 1))
    copies = np.where(is_scaled, multipliers > 0, multipliers).astype(int)
    rows = usable(study, np.repeat(np.arange(study.size), copies))
    return study.take(rows), rows


@overridable
def with_sampling_weights(study: Study, weights: Array) -> Study:
    """The study with other sampling weights. Its terms keep their old scale until its rows are taken."""
    return replace(study, weights=weights)


@dataclass(frozen=True)
class Bootstrap:
    """The scheme that draws units with replacement, `count` times over."""

    study: Study
    sampling: Sampling
    count: int
    seed: int

    name = "bootstrap"

    def multipliers(self, number: int) -> Array:
        """How often each row is drawn. That depends on the draw's number alone, not on the worker that makes it."""
        study, sampling, sampled = self.study, self.sampling, self.study.sampled
        generator, multipliers = np.random.default_rng([self.seed, number]), np.ones(study.size)
        if sampling.strata is not None:
            by_unit = _draw_within(sampling.strata, generator)
            multipliers[sampled] = by_unit if sampling.units is None else by_unit[sampling.units]
        elif sampling.units is not None:
            multipliers[sampled] = _draw(sampling.unit_count, generator)[sampling.units]
        else:
            # When the whole sample is the target, the arms' shares are part of what is estimated.
            groups = [rows for rows in study.groups.values() if rows.stop <= sampled.stop]
            for rows in [sampled] if study.target.group is None else groups:
                multipliers[rows] = _draw(rows.stop - rows.start, generator)
        if study.target.is_outside_sample:  # its people are drawn too
            rows = study.target_rows
            people = np.ones(rows.stop - rows.start) if study.repeats is None else study.repeats[rows]
            multipliers[rows] = generator.multinomial(int(people.sum()), people / people.sum()) / people
        return study.unfolded(multipliers)

    def error(self, estimates: Array) -> Array:
        """The standard errors, from a row of estimates for each resample."""
        return standard_deviations(estimates)


def replicates(statistic: Callable[[Study, Array], Array], scheme: Bootstrap) -> tuple[Array, int]:
    """The statistic's values, with a row for each resample that succeeded, and the number that failed.

    `statistic` takes what `resampled` gives.
    """

    def one(number: int) -> Array | str:
        try:
            return statistic(*resampled(scheme.study, scheme.multipliers(number)))
        except BalancingError as error:
            return str(error)

    results = [result for result, _ in run_all(one, range(scheme.count), scheme.name)]
    values = [result for result in results if not isinstance(result, str)]
    failures = [result for result in results if isinstance(result, str)]
    if failures:
        message = f"{len(failures):,} of {scheme.count:,} {scheme.name} draws failed. The first said: {failures[0]}"
        if len(values) < 2:
            raise SolveError(message)
        if len(failures) > TOLERATED_FAILURES * scheme.count:
            warn(f"The standard error may be too small, since it leaves out the hardest samples: {message}")
    return np.array(values), len(failures)


def standard_deviations(values: Array) -> Array:
    """Each column's SD. Unlike np.std, this does not overflow or underflow for an outcome in extreme units."""
    gaps = values - values[0]  # so that equal values have an SD of exactly 0
    return np.array([norm(column - column.mean()) for column in gaps.T]) / np.sqrt(len(values) - 1)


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
    repeating = starts[generator.random(len(sizes)) < sizes / (2 * sizes - 2)]
    drawn[repeating + 1] = drawn[repeating]
    return np.bincount(order[drawn], minlength=len(strata))
