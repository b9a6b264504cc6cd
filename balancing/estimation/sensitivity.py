"""Bounds on an effect, were each weight wrong by a factor between 1/Γ and Γ."""

from collections.abc import Hashable
from functools import cache
from numbers import Real
from operator import sub
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import DataError, counted, warn
from balancing.estimation import cautions
from balancing.estimation.correction import degrees_of_freedom
from balancing.estimation.estimators import evaluate
from balancing.estimation.extremes import greatest_rise
from balancing.estimation.question import Question
from balancing.estimation.replication import noise_is_seen
from balancing.estimation.uncertainty import ALL, Inference, warn_unless_smooth
from balancing.modelling.weighting import Weighting
from balancing.solving import Solver
from balancing.support.arrays import Array
from balancing.support.options import as_values

GAMMAS = (1, 1.25, 1.5, 2, 3)
LARGEST = 1000  # Γ
ROWS_A_TERM = 5
FEWEST_DF = 15  # below which Student's 95% interval is a tenth wider than the normal one


def sensitivity_table(inference: Inference, question: Question, gamma: Any, solver: str) -> pd.DataFrame:
    """The table of `Fit.sensitivity`, with a row for each Γ."""
    study, weighting, settings = inference.study, inference.weighting, inference.settings
    gammas, bounds = _checked(gamma), _Bounds(question, study, weighting, solver)
    Solver(solver)  # checks the name, though Γ = 1 would solve nothing
    gaps = cautions.target_gaps(question.arms, study, weighting)
    cautions.warn_of_imbalance(gaps, question.arms, study, weighting, "")
    _warn_of_many_terms(question, study, weighting)
    table = pd.DataFrame(bounds.at(gammas), columns=["lower", "upper"])
    table.insert(0, "gamma", gammas)
    table.attrs = {"estimand": study.target.name, "outcome": question.name, "scale": question.scale}
    if settings.se == "bootstrap":
        warn_unless_smooth(weighting)

        def drawn(draw: Study, weights: Weighting, rows: Array) -> Array:
            return _Bounds(question.take(rows), draw, weights, solver).at(gammas)

        draws, failed = inference.draws(drawn, settings.draws)
        tail = (1 - settings.level) / 2
        # An infinite ratio cannot be interpolated.
        table["ci_low"] = np.quantile(draws[..., 0], tail, axis=0, method="lower")
        table["ci_high"] = np.quantile(draws[..., 1], 1 - tail, axis=0, method="higher")
        if not _shows_noise(inference, question):
            table[["ci_low", "ci_high"]] = np.nan
        table.attrs |= {"level": settings.level, "failed_draws": failed}
    if len(gammas) > 1 and question.scale != "mean":
        table.attrs["tipping_point"] = bounds.tipping_point(gammas)
    return table


class _Bounds:
    """Bounds on an effect. Each reweighted arm's mean is bounded separately, and opposite extremes are paired."""

    def __init__(self, question: Question, study: Study, weighting: Weighting, solver: str):
        self.question, self.study, self.weighting, self.solver = question, study, weighting, solver
        self.mean = cache(self._mean)

    def at(self, gammas: list[float]) -> Array:
        """A row of the lower and the upper bound for each Γ."""
        means = np.array([[self.means(gamma, side) for side in (-1, 1)] for gamma in gammas])
        first, *second = means.transpose(2, 0, 1)  # by arm: a mean has no second one
        if not self.question.is_ratio:
            return first - sum(second)
        self.question.combine(self.means(1, 1))  # refuses a ratio that is undefined
        risks = np.clip(np.round([first, *second], 9), 0, 1)
        with np.errstate(divide="ignore"):
            first, second = risks / (1 - risks) if self.question.scale == "odds_ratio" else risks
            return first / second

    def means(self, gamma: float, side: int) -> list[float]:
        """The arms' means at the effect's lower bound (−1) or its upper one (1)."""
        return [self.mean(arm, gamma, sign * side) for arm, sign in zip(self.question.arms, (1, -1), strict=False)]

    def tipping_point(self, known: list[float]) -> float:
        """The least Γ at which the two means can be equal, or infinity if that is beyond LARGEST.

        The search starts from the `known` values of Γ, whose bounds are cached.
        """
        from scipy.optimize import brentq

        side = -1 if sub(*self.means(1, 1)) > 0 else 1

        def beyond(gamma: float) -> float:
            return side * sub(*self.means(gamma, side))

        last = 1.0
        for gamma in sorted({1, *known, *(each for each in (2, 4, 10, 100, LARGEST) if each > max(known))}):
            if beyond(gamma) >= 0:
                return float(brentq(beyond, last, gamma, rtol=1e-6)) if gamma > 1 else 1.0
            last = gamma
        return np.inf

    def _mean(self, arm: Hashable, gamma: float, side: int) -> float:
        weights = self.weighting.of(self.study, arm)
        centre, used = weights.mean(self.question.y)[0], weights.values != 0
        rows = ALL if used.all() else np.flatnonzero(used)
        y = self.question.y[weights.rows][rows]
        if gamma == 1 or arm not in self.study.reweighted or not np.ptp(y):
            return centre
        X, name = self.study.lean_X[weights.rows][rows], f"sensitivity[{arm}]"
        return centre + side * greatest_rise(weights.values[rows], X, side * y, gamma, self.solver, name)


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
