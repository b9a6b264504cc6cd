"""Bounds on an effect, were each weight wrong by a factor between 1/Γ and Γ."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from numbers import Real
from operator import sub
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import DataError, counted, warn
from balancing.estimation import intervals
from balancing.estimation.correction import degrees_of_freedom
from balancing.estimation.effects import Means
from balancing.estimation.estimate import Estimate
from balancing.estimation.estimators import evaluate
from balancing.estimation.extremes import greatest_rise, row_rises
from balancing.estimation.hidden_noise import noise_is_seen
from balancing.estimation.question import Question
from balancing.estimation.sampling import Sampling
from balancing.estimation.statistic import ALL
from balancing.estimation.uncertainty import Inference, warn_unless_smooth
from balancing.modelling.weighting import Weighting
from balancing.solving import Solver
from balancing.support.arrays import Array, norm, padded
from balancing.support.options import as_values

GAMMAS = (1, 1.25, 1.5, 2, 3)
LARGEST = 1000  # Γ
ROWS_A_TERM = 5
FEWEST_DF = 15  # below which Student's 95% interval is a tenth wider than the normal one


def sensitivity_table(inference: Inference, question: Question, gamma: Any, solver: str) -> pd.DataFrame:
    """The table of `Fit.sensitivity`, with a row for each Γ."""
    study, weighting, settings = inference.study, inference.weighting, inference.settings
    gammas = _checked(gamma)
    inference.check_estimator("a sensitivity analysis")
    Solver(solver)  # checks the name, though Γ = 1 would solve nothing
    _warn_of_many_terms(question, study, weighting)
    means = Means([question], inference)

    def bounds_in(
        draw: Study, weights: Weighting, rows: slice | Array, sampling: Sampling | None = None
    ) -> _EffectBounds:
        centres = means.statistic(question.by_arm, draw, weights, rows).values
        return _EffectBounds(question.take(rows), draw, weights, centres, solver, sampling or Sampling())

    bounds = bounds_in(study, weighting, ALL, inference.sampling)
    table = pd.DataFrame(bounds.at(gammas), columns=["lower", "upper"])
    table.insert(0, "gamma", gammas)
    table.attrs = {"estimand": study.target.name, "outcome": question.name, "scale": question.scale}
    table.attrs["level"] = settings.level
    has_tipping_point = len(gammas) > 1 and question.scale != "mean"
    if has_tipping_point:
        table.attrs["tipping_point"] = bounds.tipping_point(bounds.beyond, gammas)
    if settings.se == "bootstrap":
        warn_unless_smooth(weighting, "bootstrap")
        if settings.fpc is not None:
            raise DataError("fpc= cannot narrow the percentiles of draws=. Leave one of them out.")
        scheme = inference.bootstrap
        draws, _ = scheme.run(lambda *each: bounds_in(*each).at(gammas), inference.refitter(scheme))
        table.attrs["failed_draws"] = settings.draws - len(draws)
        tail = (1 - settings.level) / 2
        # An infinite ratio cannot be interpolated.
        table["ci_low"] = np.quantile(draws[..., 0], tail, axis=0, method="lower")
        table["ci_high"] = np.quantile(draws[..., 1], 1 - tail, axis=0, method="higher")
        if not _shows_noise(inference, question):
            table[["ci_low", "ci_high"]] = np.nan
        return table

    estimate = means.estimate(question, means.errors([question]), 0)
    end = partial(bounds.end, estimate)
    ends = np.array([[end(gamma, side) for side in (-1, 1)] for gamma in gammas])
    table[["ci_low", "ci_high"]] = np.exp(ends) if question.is_ratio else ends
    if has_tipping_point:
        table.attrs["ci_tipping_point"] = np.nan if np.isnan(estimate.se) else bounds.tipping_point(end, gammas)
    return table


class _Extreme(NamedTuple):
    """An arm's least or greatest mean. The rest are rough standard errors: its own, and that of the mean itself."""

    mean: float
    after: float = 0.0
    before: float = 0.0


class _EffectBounds:
    """Bounds on an effect. Each reweighted arm's mean is bounded separately, and opposite extremes are paired.

    `centres` are the arms' means at Γ = 1. A `side` is −1 for the effect's lower bound, and 1 for its upper one.
    """

    def __init__(
        self, question: Question, study: Study, weighting: Weighting, centres: Array, solver: str, sampling: Sampling
    ):
        self.question, self.study, self.weighting, self.solver = question, study, weighting, solver
        self.sampling = sampling
        self.centres = dict(zip(question.arms, centres, strict=True))
        question.combine(centres.tolist())  # refuses a ratio that is undefined
        self.extreme = cache(self._extreme)

    def at(self, gammas: list[float]) -> Array:
        """A row of the lower and the upper bound for each Γ."""
        means = np.array([[self.means(gamma, side) for side in (-1, 1)] for gamma in gammas])
        return self.question.on_own_scale(means.transpose(2, 0, 1))

    def extremes(self, gamma: float, side: int) -> list[_Extreme]:
        return [self.extreme(arm, gamma, sign * side) for arm, sign in zip(self.question.arms, (1, -1), strict=False)]

    def means(self, gamma: float, side: int) -> list[float]:
        return [each.mean for each in self.extremes(gamma, side)]

    def beyond(self, gamma: float, side: int) -> float:
        """The first arm's mean less the second's."""
        return float(sub(*self.means(gamma, side)))

    def end(self, estimate: Estimate, gamma: float, side: int) -> float:
        """One end of the interval, and for a ratio its logarithm.

        Its margin is the estimate's own, widened for the noise that the worst factors add.
        """
        question, extremes = self.question, self.extremes(gamma, side)
        link = np.log if question.is_ratio else np.asarray
        with np.errstate(divide="ignore"):
            bound = link(question.on_own_scale(np.array(self.means(gamma, side))))
            margin = link(estimate.ci[side > 0]) - link(estimate.estimate)
        if not np.isfinite(bound):
            return float(bound + 0 * estimate.se)
        slopes = (question.combine(self.means(each, side))[1] for each in (gamma, 1))
        by_arm = zip(extremes, *map(np.abs, slopes), strict=True)
        added = norm(np.array([_excess(after * each.after, before * each.before) for each, after, before in by_arm]))
        end = bound + side * np.hypot(margin, added * intervals.critical_value(estimate.level, estimate.df))
        return float(np.clip(end, 0, 1) if estimate.is_share else end)

    def tipping_point(self, effect: Callable[[float, int], float], known: list[float]) -> float:
        """The least Γ at which `effect(Γ, side)` reaches 0, or infinity if that is beyond LARGEST.

        The search starts from the `known` values of Γ, whose bounds are cached.
        """
        from scipy.optimize import brentq

        side = -1 if self.beyond(1, 1) > 0 else 1

        def reached(gamma: float) -> float:
            return float(np.nan_to_num(side * effect(gamma, side), posinf=1))

        last = 1.0
        for gamma in sorted({1, *known, *(each for each in (2, 4, 10, 100, LARGEST) if each > max(known))}):
            if reached(gamma) >= 0:
                return float(brentq(reached, last, gamma, rtol=1e-6)) if gamma > 1 else 1.0
            last = gamma
        return np.inf

    def _extreme(self, arm: Hashable, gamma: float, side: int) -> _Extreme:
        study, weights = self.study, self.weighting.of(self.study, arm)
        rows = ALL if weights.values.all() else np.flatnonzero(weights.values)
        p, y = weights.values[rows] / weights.values.sum(), self.question.y[weights.rows][rows]
        if gamma == 1 or arm not in study.reweighted or not np.ptp(y):
            return _Extreme(self.centres[arm])
        X, name = study.lean_X[weights.rows][rows], f"sensitivity[{arm}]"
        rise, residuals = greatest_rise(p, X, side * y, gamma, self.solver, name)
        indices = np.arange(study.size)[weights.rows][rows]
        after, before = (
            self.sampling.error(self.sampling.totals(padded(p * (each - p @ each), indices, study.sampled.stop)))
            for each in (residuals + row_rises(residuals, gamma), residuals)
        )
        mean = self.centres[arm] + side * rise
        return _Extreme(float(np.clip(mean, 0, 1)) if self.question.is_binary and p.min() > 0 else mean, after, before)


def _excess(larger: float, smaller: float) -> float:
    """The root of the difference of two squares, or 0, without squaring."""
    return float(np.sqrt(max(larger - smaller, 0)) * np.sqrt(larger + smaller))


def _warn_of_many_terms(question: Question, study: Study, weighting: Weighting) -> None:
    """Warn if an arm has few rows for each term. With as many terms as rows, the bounds would shrink to a point."""
    for arm in (each for each in question.arms if each in weighting.arms):
        if (size := weighting.arms[arm].effective_size) < ROWS_A_TERM * len(study.terms):
            warn(
                f"Arm {arm!r} has only {size:,.1f} effective rows for {counted(len(study.terms), 'term')}. Keeping all "
                "their means leaves the weights little room to be wrong, so the bounds are too narrow and the tipping "
                "point too high. Use fewer terms."
            )


def _shows_noise(inference: Inference, question: Question) -> bool:
    """Whether the draws can show the noise at all. Warns where they show too little of it."""
    study, weighting, sampling = inference.study, inference.weighting, inference.sampling
    means = evaluate(question, "weighted", study, weighting, False)[1]
    if not noise_is_seen(means, question.name, "weighted", study, weighting, sampling.clusters, None):
        return False
    if (df := degrees_of_freedom(means, sampling, {})) < FEWEST_DF:
        warn(
            f"The percentile interval is too narrow: so few rows or clusters carry the weight that they give only "
            f"{df:.1f} degrees of freedom. At Γ = 1, compare it with the interval of effect()."
        )
    return True


def _checked(gamma: Any) -> list[float]:
    gamma = gamma.tolist() if isinstance(gamma, np.ndarray) else gamma
    gammas = as_values("gamma", [gamma] if isinstance(gamma, Real) else gamma)
    for each in gammas:
        if isinstance(each, bool) or not isinstance(each, Real) or not 1 <= float(each) <= LARGEST:
            raise DataError(
                f"gamma must be between 1 and {LARGEST:,}, not {each!r}. It is the largest factor by which a weight "
                "may be wrong, so 1 means no hidden confounding."
            )
    return [float(each) for each in gammas]
