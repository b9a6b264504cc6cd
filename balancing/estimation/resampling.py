"""The bootstrap: draw rows, refit the method, and take the spread of the estimates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from balancing.data import Study
from balancing.data.levels import usable
from balancing.errors import BalancingError, SolveError, warn
from balancing.estimation.sampling import Sampling
from balancing.support.arrays import Array, norm
from balancing.support.parallel import run_all

TOLERATED_FAILURES = 0.02


def bootstrap(
    statistic: Callable[[Study, Array], Array], study: Study, sampling: Sampling, draws: int, seed: int
) -> tuple[Array, int]:
    """The statistic's values, with a row for each draw that succeeded, and the number of draws that failed.

    `statistic` takes the study that was drawn, and the numbers of its rows.
    """

    def one(number: int) -> Array | str:
        # A draw depends on its number alone, not on the worker that makes it.
        generator = np.random.default_rng([seed, number])
        try:
            counts = sampling.resample(study, generator)
            source = _redrawn(study, counts, generator) if study.target.is_outside_sample else study
            rows = usable(study, np.repeat(np.arange(study.size), counts))
            return statistic(source.take(rows), rows)
        except BalancingError as error:
            return str(error)

    results = [result for result, _ in run_all(one, range(draws), "bootstrap")]
    values = [result for result in results if not isinstance(result, str)]
    if failures := [result for result in results if isinstance(result, str)]:
        message = f"{len(failures):,} of {draws:,} bootstrap draws failed. The first said: {failures[0]}"
        if len(values) < 2:
            raise SolveError(message)
        if len(failures) > TOLERATED_FAILURES * draws:
            warn(f"The standard error may be too small, since it leaves out the hardest samples: {message}")
    return np.array(values), len(failures)


def _redrawn(study: Study, counts: Array, generator: np.random.Generator) -> Study:
    """Draw the people of a target from outside too, into `counts`. If they are counted, the study gets new weights."""
    rows = study.target_rows
    people = np.ones(rows.stop - rows.start) if study.repeats is None else study.repeats[rows]
    drawn = generator.multinomial(int(people.sum()), people / people.sum())
    if study.repeats is None or study.weights is None:
        counts[rows] = drawn
        return study
    counts[rows] = drawn > 0
    weights, repeats = study.weights.copy(), study.repeats.copy()
    weights[rows] *= drawn / people
    repeats[rows] = drawn
    return replace(study, weights=weights, repeats=repeats)


def spread(draws: Array) -> Array:
    """Each column's SD. Unlike np.std, this does not overflow or underflow for an outcome in extreme units."""
    gaps = draws - draws[0]  # so that equal values have an SD of exactly 0
    return np.array([norm(column - column.mean()) for column in gaps.T]) / np.sqrt(len(draws) - 1)
