"""Standard errors for any statistic of the weights: choose how to find them, and find them.

A *statistic* is a function from a study and its weights to some values, and to their derivatives in each weight. To
first order a value is a weighted mean of those derivatives, so one rule serves effects, regressions and survival curves
alike.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import DataError, warn
from balancing.estimation import cautions, intervals
from balancing.estimation.resampling import bootstrap, spread
from balancing.estimation.correction import corrected_error, degrees_of_freedom, linearized_error, unseen_error
from balancing.estimation.estimate import Estimate
from balancing.estimation.estimators import Mean
from balancing.estimation.learning import warn_of_split_clusters
from balancing.estimation.pooling import population_of
from balancing.estimation.replication import noise_is_seen
from balancing.estimation.sampling import Sampling
from balancing.estimation.sandwich import Basis, as_known, basis_of, influence
from balancing.estimation.settings import Settings
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array
from balancing.support.options import check_choice
from balancing.support.rows import gather


class Values(NamedTuple):
    """A statistic's values. `means(k)` has the derivatives of the k-th, by arm, and `adjusted_for(k)` its words."""

    values: Array
    means: Callable[[int], list[Mean]]
    adjusted_for: Callable[[int], str] = lambda _: ""


# The last argument says which rows of the original study the given study has: ALL, or a bootstrap draw's by number.
Statistic: TypeAlias = Callable[[Study, Weighting, slice | Array], Values]
ALL = slice(None)


@dataclass(frozen=True)
class Uncertain:
    """Values with their standard errors, and how those were found. A ratio is held as its logarithm."""

    values: Array
    se: Array
    df: Array
    level: float
    sampling: Sampling
    method: str
    reason: str
    population: Mapping[str, Hashable]
    draws: int = 0
    failed: int = 0
    adjusted_for: Callable[[int], str] = lambda _: ""

    def estimate(self, place: int, is_ratio: bool, **fields: Any) -> Estimate:
        """The value at this place as an Estimate. `fields` are those that say what it estimates."""
        df = float(self.df[place])
        value, se, low, high, p_value = intervals.summary(self.values[place], self.se[place], self.level, df, is_ratio)
        return Estimate(
            estimate=value,
            se=se,
            ci=(low, high),
            p_value=p_value,
            se_method=self.method,
            level=self.level,
            clusters=self.sampling.cluster_count,
            draws=self.draws,
            failed_draws=self.failed,
            se_reason=self.reason,
            df=df,
            strata=self.sampling.strata_count,
            adjusted_for=self.adjusted_for(place),
            population=self.population,
            **fields,
        )


def as_table(estimates: Sequence[Estimate], index: pd.Index) -> pd.DataFrame:
    """A table with a row for each estimate. Its `attrs` has what the rows share, as the first estimate gives it."""
    rows = [(each.estimate, each.se, *each.ci, each.p_value) for each in estimates]
    table = pd.DataFrame(rows, index, ["estimate", "se", "ci_low", "ci_high", "p_value"])
    shared = "estimand", "outcome", "scope", "estimator", "scale", "level", "se_method", "se_reason", "failed_draws"
    table.attrs = {name: getattr(estimates[0], name) for name in shared}
    table.attrs["adjusted_for"] = "; ".join(dict.fromkeys(each.adjusted_for for each in estimates if each.adjusted_for))
    return table


# Called before a bootstrap. It returns the function that gives the method's weights for a draw.
Refitter: TypeAlias = Callable[[], Callable[[Study], Weighting]]


@dataclass(frozen=True, eq=False)
class Inference:
    """A fit, and how its standard errors are to be found."""

    study: Study
    weighting: Weighting
    refitter: Refitter
    settings: Settings
    sampling: Sampling

    @classmethod
    def of(cls, study: Study, weighting: Weighting, refitter: Refitter, settings: Settings) -> Self:
        sampling = Sampling.of(study, settings.cluster, settings.strata)
        warn_of_split_clusters(study, weighting.folds, sampling.clusters)
        return cls(study, weighting, refitter, settings, sampling)

    @property
    def scope(self) -> str:
        return ", among ".join(filter(None, (self.weighting.scope, self.study.scope)))

    @property
    def estimator(self) -> str:
        """The name of the estimator of a mean, with "auto" settled. Under "auto" it is then adjusted too."""
        if self.settings.estimator != "auto":
            return self.settings.estimator
        has_model = self.settings.outcome_model is not None or self.weighting.outcome_model is not None
        return "augmented" if has_model else "weighted"

    def adjusts(self, what: str, *others: str) -> bool:
        """Whether a statistic that is no mean is to be adjusted. Refuses the estimators that it does not have."""
        check_choice(f"The estimator of {what}", self.settings.estimator, ("auto", "weighted", *others))
        return self.settings.estimator == "auto"

    def errors(
        self,
        statistic: Statistic,
        found: Values,
        outcome: Hashable,
        names: Sequence[Hashable] = (),
        estimator: str = "weighted",
        source: str = "",
    ) -> Uncertain:
        """A statistic's values with their standard errors, of the kind that the settings ask for.

        Args:
            statistic: It is called again for each bootstrap draw, and for `se="fixed"`.
            found: The statistic on the study itself.
            outcome: The outcome's name, for warnings.
            names: What warnings call each of the values.
            estimator: The estimator by which to judge how much of a cluster's noise is hidden.
            source: Where the influences come from, if the caller vouches for them. No doubt is then raised.
        """
        study, sampling, settings, count = self.study, self.sampling, self.settings, len(found.values)
        # Even under the bootstrap, the influences tell which noise the clusters hide.
        is_needed = settings.se not in ("fixed", "none") and (settings.se != "bootstrap" or sampling.is_clustered)

        @lru_cache(maxsize=1)  # a table's influences would not all fit in memory
        def linearized(place: int) -> tuple[list[Mean], Basis]:
            means = found.means(place)
            return means, basis_of(means, self.weighting) if is_needed else Basis()

        # All the values get one kind of standard error, so a doubt about any of them decides it.
        doubted = (linearized(place)[1] for place in range(count) if is_needed and linearized(place)[1].doubt)
        basis = Basis(source=source) if source else next(doubted, None) or linearized(count - 1)[1]
        method, reason = _method(settings.se, basis, self.weighting)
        if method == "bootstrap":
            gather(
                study.positions,
                f"{reason} The bootstrap".strip(),
                "Use se='fixed' to take the weights as given." if reason else "",
            )
        weighting = as_known(study, self.weighting) if method == "fixed" else self.weighting
        known = statistic(study, weighting, ALL) if method == "fixed" else None

        se, df, is_seen = np.full(count, np.nan), np.full(count, float(sampling.df)), np.zeros(count, dtype=bool)
        unseen = np.zeros(count)
        remarks = cautions.Remarks(names)
        leverages: dict[Hashable, Leverage] = {}
        for place in range(count if method != "none" else 0):
            means = known.means(place) if known else linearized(place)[0]
            rows = influence(means) if known else linearized(place)[1].influences
            lone: dict[Hashable, Array] = {}
            with remarks.about(place):
                absorbing = "wls" if found.adjusted_for(place) else estimator
                is_seen[place] = noise_is_seen(means, outcome, absorbing, study, weighting, sampling.clusters, rows)
                unseen[place] = unseen_error(means, study, method == "bootstrap")
                if is_seen[place] and method != "bootstrap" and rows is not None:
                    if method == "corrected":
                        se[place], lone = corrected_error(means, rows, study, sampling, leverages)
                        df[place] = degrees_of_freedom(means, sampling, lone)
                    else:
                        se[place] = linearized_error(means, rows, study, sampling, leverages)
                    if not known:
                        cautions.warn_of_edge(means, rows, study)
                if is_seen[place]:
                    cautions.warn_of_few_rows(means, study, degrees_of_freedom(means, Sampling(), {}), lone)
        remarks.give()

        draws = failed = 0
        if method == "bootstrap" and is_seen.any():
            draws = settings.draws
            drawn, failed = self.draws(lambda *given: statistic(*given).values, draws)
            se = np.where(is_seen, spread(drawn), np.nan)
        se = np.hypot(se, unseen)
        population = population_of(study, len(study.frame), study.repeats is not None)
        return Uncertain(
            found.values,
            se,
            df,
            settings.level,
            sampling,
            method,
            reason,
            population,
            draws,
            failed,
            found.adjusted_for,
        )

    def draws(self, function: Callable[[Study, Weighting, Array], Array], count: int) -> tuple[Array, int]:
        """The function's values, with a row for each bootstrap draw that succeeded, and the number that failed."""
        refit = self.refitter()

        def refitted(draw: Study, rows: Array) -> Array:
            return function(draw, refit(draw), rows)

        return bootstrap(refitted, self.study, self.sampling, count, self.settings.seed)


def warn_unless_smooth(weighting: Weighting) -> None:
    if not weighting.can_bootstrap:
        warn("The bootstrap is not valid for weights that jump with the data, as matches do. Use se='fixed'.")


def _method(se: str, basis: Basis, weighting: Weighting) -> tuple[str, str]:
    """The standard error to use, and a sentence on why."""
    if se == "bootstrap":
        warn_unless_smooth(weighting)
    if se in ("fixed", "bootstrap", "none"):
        return se, ""
    _, source, doubt = basis
    if se == "auto" and doubt:
        return weighting.fallback_se, f"No analytic error applies, as {doubt}."
    if not source:
        raise DataError(
            f"se={se!r} needs to know how the weights follow the sample, and that is not known, as {doubt}. "
            "Use se='fixed' to take the weights as given" + (", or se='bootstrap'." if weighting.can_bootstrap else ".")
        )
    if doubt:
        warn(f"se={se!r} may be wrong here, as {doubt}. Use se='bootstrap'.")
    return "corrected" if se == "auto" else se, f"From {source}."
