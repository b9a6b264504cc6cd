"""Functions of several estimates, by the delta method."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from balancing.errors import DataError, listing
from balancing.estimation import intervals
from balancing.estimation.estimate import Estimate, traced
from balancing.estimation.sources import OTHER_DATA, Sources
from balancing.support.arrays import norm
from balancing.support.options import check_choice, check_number


class Linear(NamedTuple):
    """The error of a linear combination of estimates."""

    se: float
    sources: Sources | None


def linear(estimates: Sequence[Estimate], slopes: Sequence[float]) -> Linear:
    """The error of Σ slope × estimate, for estimates of the same rows.

    Each keeps its own standard error, with whatever that adds to its deviations. They give only the correlations.
    """
    parts, unshown = [], [0.0]
    for each, slope in zip(estimates, slopes, strict=True):
        assert each.internals is not None
        shown = each.internals.error
        parts.append(each.internals.scaled(slope, each.se / shown if shown else 0))
        unshown.append(0 if shown else slope * each.se)
    sources = reduce(Sources.plus, parts)
    return Linear(math.hypot(sources.error, *unshown), sources)


def correlation(first: Estimate, second: Estimate) -> float:
    """That of two estimates of the same rows."""
    if not (first.se and second.se):
        return 0.0
    return linear([first, second], [1 / first.se, 1 / second.se]).se ** 2 / 2 - 1


def combine(
    function: Callable[..., float], *estimates: Any, independent: bool = False, level: float | None = None
) -> Estimate:
    """Estimate a function of several estimates, such as `bl.combine(lambda a, b: a - b, total, direct)`.

    Its standard error is by the delta method, and allows for the estimates' correlation. The interval is symmetric, so
    it suits a ratio only if the denominator is far from 0. For that of two effects, `fit.effect(y, per=)` is safer.

    Args:
        function: It takes a number for each estimate, and returns one. A risk ratio is passed on its own scale.
        *estimates: From any fits of the same rows, with the same clusters.
        independent: Whether they come from different samples. Any may then be a published pair `(estimate, se)`.
        level: The interval's confidence. By default it is that of the estimates.
    """
    check_choice("independent", independent, (True, False))
    if not callable(function) or not estimates:
        raise DataError("combine() takes a function and then its estimates, as in combine(lambda a, b: a - b, a, b).")
    every = [_checked(each, place, independent) for place, each in enumerate(estimates, 1)]
    own = [each for each in estimates if isinstance(each, Estimate)]
    levels = dict.fromkeys(each.level for each in own) or [0.95]
    if level is None and len(levels) > 1:
        raise DataError(f"These estimates have the levels {listing(levels)}. Say which you want, with level=.")
    level = next(iter(levels)) if level is None else level
    check_number("level", level, above=0, below=1)

    values = [each.estimate for each in every]
    value = _value(function, values)
    slopes = [_slope(function, values, place, each.se) for place, each in enumerate(every)]
    if independent:
        terms = np.multiply(slopes, [each.se for each in every])
        se, sources = norm(terms), None
        # Satterthwaite's degrees of freedom, for a sum of independent variances.
        inverse = np.sum((terms / se) ** 4 / [each.df for each in every]) if se else 0
        df = 1 / inverse if inverse else math.inf
    else:
        (se, sources), df = linear(every, slopes), min(each.df for each in every)
    if any(each.se for each in every) and not any(slopes):
        raise DataError("The function is flat at these estimates, so the delta method gives it no standard error.")
    return Estimate(
        **intervals.summary(value, se, level, df, is_log=False),
        **traced(sources),
        estimator="delta method",
        se_method=", ".join(dict.fromkeys(each.se_method for each in every)),
        estimand="Combination",
        outcome=", ".join(dict.fromkeys(str(each.outcome) for each in every)),
        arms=(),
        scale="combination",
        level=level,
        clusters=None if independent else every[0].clusters,
        strata=None if independent else every[0].strata,
        se_reason=f"From {'independent estimates' if independent else 'estimates of the same rows'}.",
        population={} if independent else every[0].population,
    )


def _checked(given: Any, place: int, independent: bool) -> Estimate:
    """An argument as an Estimate."""
    if isinstance(given, tuple | list) and len(given) == 2 and all(isinstance(each, Real) for each in given):
        if not independent:
            raise DataError(f"A pair (estimate, se) says nothing of its correlation with the others. {OTHER_DATA}")
        value, se = map(float, given)
        if not (math.isfinite(value + se) and se >= 0):
            raise DataError(f"The pair {given!r} must be a finite estimate, and a standard error that is not negative.")
        numbers = intervals.summary(value, se, 0.95, math.inf, is_log=False)
        name = "a published estimate"
        return Estimate(
            **numbers, estimator="", se_method="published", estimand="", outcome=name, arms=(), scale="", level=0.95
        )
    if not isinstance(given, Estimate):
        raise DataError(f"combine() takes Estimates, such as those of fit.effect(), not a {type(given).__name__}.")
    if not math.isfinite(given.estimate + given.se):
        raise DataError(f"Estimate {place} cannot be combined, because it has no standard error.")
    if given.internals is None and not independent:
        raise DataError(
            f"Estimate {place} has no rows of its own, as after pool() or placebos, so its correlation with the others "
            f"is unknown. With multiple imputation, combine within each imputation and then pool. {OTHER_DATA}"
        )
    return given


def _value(function: Callable[..., float], values: Sequence[float]) -> float:
    at = f"the estimates {', '.join(f'{each:.6g}' for each in values)}"
    try:
        with np.errstate(all="ignore"):
            value = function(*values)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise DataError(f"The function, given {at}, raised {type(error).__name__}: {error}") from error
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise DataError(f"The function must return one finite number, but at {at} it returned {value!r}.")
    return float(value)


def _slope(function: Callable[..., float], values: Sequence[float], place: int, se: float) -> float:
    """A central difference. Its step is far below the standard error, but not lost in the value's round-off."""
    if not se:
        return 0.0
    step = max(1e-5 * se, min(1e-6 * abs(values[place]), se), 1e-12 * abs(values[place]))
    low, high = ([*values[:place], values[place] + move, *values[place + 1 :]] for move in (-step, step))
    return (_value(function, high) - _value(function, low)) / (high[place] - low[place])
