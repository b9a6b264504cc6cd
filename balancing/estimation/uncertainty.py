"""From any statistic to its Estimates: adjust it, choose how to find its standard errors, and find them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, cast

import numpy as np

from balancing.data import Study
from balancing.data.subgroups import Domain
from balancing.errors import DataError, collected, warn
from balancing.estimation import cautions, intervals
from balancing.estimation.adjustment import Needs, choose
from balancing.estimation.correction import (
    Error,
    corrected_error,
    degrees_of_freedom,
    linearized_influences,
    unseen_error,
)
from balancing.estimation.estimate import RATIOS, Estimate, traced
from balancing.estimation.estimators import ESTIMATORS
from balancing.estimation.hidden_noise import noise_is_seen
from balancing.estimation.learning import warn_of_split_clusters
from balancing.estimation.pooling import population_of
from balancing.estimation.replicate_weights import ReplicateWeights
from balancing.estimation.resampling import Bootstrap, Jackknife, Refit, Resamples, Scheme, pairing_of_units
from balancing.estimation.sampling import Sampling, sampling_of, target_deviations
from balancing.estimation.sandwich import Basis, as_known, basis_of, influence
from balancing.estimation.settings import RESAMPLED, InferenceSettings
from balancing.estimation.shares import Share, with_exact_interval
from balancing.estimation.sources import Fingerprint, Keyed, Sources
from balancing.estimation.statistic import ALL, ArmMean, Statistic, Values
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, norm
from balancing.support.options import check_choice
from balancing.support.rows import gather


@dataclass(frozen=True)
class Uncertain:
    """A statistic's values with their standard errors, and how those were found. A ratio is held as its logarithm.

    `found` keeps the derivatives, from which each row's influence follows. `names` are those of a table's rows.
    `sources` has those of each value's error, by its index. A table's would not all fit in memory, so it has none.
    If there is a `scheme`, the errors still lack what its resamples show.
    """

    inference: "Inference"
    found: Values
    outcome: Hashable
    names: Sequence[Hashable]
    se: Array
    df: Array
    method: str
    reason: str
    sources: Mapping[int, Sources]
    scheme: Scheme | None = None
    draws: int = 0
    failed: int = 0

    def with_resamples(self, drawn: Resamples) -> "Uncertain":
        """Add what the scheme's resamples show."""
        scheme = self.scheme
        assert scheme is not None
        keys, deviations = scheme.deviations(drawn, self.found.values)
        sources = {
            index: replace(
                each,
                pairing=scheme.pairing,
                deviations={**each.deviations, each.data: Keyed(keys, deviations[:, index])},
            )
            for index, each in self.sources.items()
        }
        se = np.hypot(self.se, list(map(norm, deviations.T)))
        return replace(self, se=se, sources=sources, scheme=None, draws=scheme.count, failed=scheme.count - len(keys))

    def estimate(
        self,
        index: int,
        arms: tuple[Hashable, ...],
        scale: str,
        estimator: str = "weighted",
        shares: Callable[[], list[Share]] = list,
        **facts: Any,
    ) -> Estimate:
        """One of the values as an Estimate. Every Estimate is filled in here.

        Args:
            index: Which of the values.
            arms: The arm of a mean, or those that are compared.
            scale: As in `Estimate`.
            estimator: Its name before any adjustment.
            shares: For a 0/1 outcome, gives each arm's own share if the symmetric interval will not do.
            **facts: Fields that only the statistic knows, such as `weights_alone`.
        """
        inference, adjusted_for = self.inference, self.found.adjusted_for(index)
        study, weighting, level = inference.study, inference.weighting, inference.settings.level
        if not self.names:  # a table does not show these, and they take passes over the rows
            facts |= cautions.facts_of_arms(study, weighting, arms)
        numbers = intervals.summary(self.found.values[index], self.se[index], level, self.df[index], scale in RATIOS)
        sources = self.sources.get(index) if np.isfinite(self.se[index]) else None
        if sources and scale in RATIOS:
            sources = sources.scaled(numbers["estimate"])
        estimate = Estimate(
            **numbers,
            **traced(sources),
            estimator="adjusted" if adjusted_for and estimator in ESTIMATORS else estimator,
            se_method=self.method,
            estimand="Mean" if scale == "mean" else study.target.name,
            outcome=self.outcome,
            arms=arms,
            scale=scale,
            level=level,
            clusters=inference.sampling.cluster_count,
            draws=self.draws,
            failed_draws=self.failed,
            scope=inference.scope,
            se_reason=self.reason,
            strata=inference.sampling.strata_count,
            adjusted_for=adjusted_for,
            population=inference.population,
            **facts,
        )
        if np.isnan(estimate.se):
            return estimate
        with collected():  # the estimate itself has given these warnings already
            return with_exact_interval(estimate, shares())


# Called before any resampling. It returns the function that gives the method's weights for a resample.
Refitter: TypeAlias = Callable[[Scheme], Refit]


@dataclass(frozen=True, eq=False)
class Inference:
    """A fit, and how its standard errors are to be found."""

    study: Study
    weighting: Weighting
    refitter: Refitter
    settings: InferenceSettings
    sampling: Sampling
    replicates: ReplicateWeights | None = None  # if the errors are to come from them
    domain: Domain | None = None  # the rows that an estimate is for, if not all

    @classmethod
    def of(
        cls,
        study: Study,
        weighting: Weighting,
        refitter: Refitter,
        settings: InferenceSettings,
        replicates: ReplicateWeights | None,
    ) -> Self:
        """`replicates` are the fit's own, if it has any. They are then the default."""
        if settings.se == "replicates" and replicates is None:
            raise DataError("se='replicates' needs a fit that was given replicate_weights=.")
        if settings.se == "auto" and replicates:
            settings = replace(settings, se="replicates")
        sampling = sampling_of(study, settings.cluster, settings.strata, settings.fpc)
        warn_of_split_clusters(study, weighting.folds, sampling.clusters)
        if replicates and settings.se == "replicates":
            return cls(study, weighting, refitter, settings, replace(sampling, replicate_df=replicates.df), replicates)
        return cls(study, weighting, refitter, settings, sampling)

    def within(self, rows: Array, study: Study, weighting: Weighting) -> "Inference":
        """That of some rows which were fitted by themselves, as this `study` with this `weighting`."""
        replicates = self.replicates and replace(self.replicates, study=study)
        return Inference(study, weighting, self.refitter, self.settings, self.sampling.within(rows), replicates)

    @property
    def scope(self) -> str:
        own = f"the rows {self.domain.name(0)}" if self.domain else ""
        return ", among ".join(filter(None, (own, self.weighting.scope, self.study.scope)))

    @cached_property
    def population(self) -> Mapping[str, Hashable]:
        return population_of(self.study) | {"where=": self.domain.name(0) if self.domain else "all rows"}

    @property
    def estimator(self) -> str:
        """The name of the estimator of a mean, with "auto" settled. Under "auto" it is then adjusted too."""
        if not self.is_adjusted:
            return self.settings.estimator
        has_model = self.settings.outcome_model is not None or self.weighting.outcome_model is not None
        return "augmented" if has_model else "weighted"

    @property
    def is_adjusted(self) -> bool:
        return self.settings.estimator == "auto"

    def check_estimator(self, what: str, *others: str) -> None:
        """Refuse the estimators that a statistic which is no mean does not have."""
        check_choice(f"The estimator of {what}", self.settings.estimator, ("auto", "weighted", *others))

    def adjusted(self, statistic: Statistic, needs: Needs) -> Statistic:
        """The statistic, which under estimator="auto" is adjusted for the imbalance that the weights leave."""
        if not self.is_adjusted:
            return statistic
        return choose(self.study, self.weighting, needs, statistic).of(statistic)

    def errors(
        self,
        statistic: Statistic,
        outcome: Hashable,
        names: Sequence[Hashable] = (),
        estimator: str = "weighted",
        source: str = "",
    ) -> Uncertain:
        """A statistic's values with their standard errors, of the kind that the settings ask for.

        Args:
            statistic: It is called on the study itself, and again for each resample and for `se="fixed"`.
            outcome: The outcome's name.
            names: If the values are a table's rows, what warnings call each.
            estimator: The estimator by which to judge how much of a cluster's noise is hidden.
            source: Where the influences come from, if the caller vouches for them. There is then no fallback.
        """
        found = statistic(self.study, self.weighting, ALL)
        rest = self.before_resampling(found, statistic, outcome, names, estimator, source, {}, len(found.values) - 1)
        if rest.scheme is None:
            return rest
        return rest.with_resamples(rest.scheme.run(lambda *given: statistic(*given).values, self.refitter(rest.scheme)))

    def before_resampling(
        self,
        found: Values,
        statistic: Statistic,
        outcome: Hashable,
        names: Sequence[Hashable],
        estimator: str,
        source: str,
        leverages: dict[Hashable, Leverage],
        leading: int = 0,
    ) -> Uncertain:
        """All of `errors` that needs no refit, given what the statistic has `found` on the study itself.

        All the values get the kind of standard error that suits the `leading` one, unless another must fall back.
        Statistics of the same weights may share the cache `leverages`.
        """
        study, sampling, settings = self.study, self.sampling, self.settings
        count = len(found.values)
        is_single = len(names) <= 1
        # Even under resampling, the influences tell which noise the clusters hide, and what an outside target adds.
        is_read = settings.se not in RESAMPLED or is_single or sampling.is_clustered or study.target.is_outside_sample
        is_needed = is_read and settings.se not in ("fixed", "none")

        def linearized(index: int) -> tuple[list[ArmMean], Basis]:
            means = found.means(index)
            return means, basis_of(means, self.weighting) if is_needed else Basis()

        first = linearized(leading)
        basis = Basis(source=source) if source else first[1]
        method, reason = _method(settings.se, basis, self.weighting)
        scheme = self.scheme(method, reason, basis) if method in RESAMPLED else None
        weighting = as_known(study, self.weighting) if method == "fixed" else self.weighting
        known = statistic(study, weighting, ALL) if method == "fixed" else None

        se, df, is_seen = np.full(count, np.nan), np.full(count, float(sampling.df)), np.zeros(count, dtype=bool)
        unseen, sources = np.zeros(count), {}
        remarks = cautions.Remarks(names)
        for index in range(count if method != "none" else 0):
            means, own = (known.means(index), basis) if known else first if index == leading else linearized(index)
            if own.fallback_reason and not (source or basis.fallback_reason):
                return self.before_resampling(found, statistic, outcome, names, estimator, source, leverages, index)
            rows = influence(means) if known else own.influences
            high_leverage: dict[Hashable, Array] = {}
            with remarks.about(index):
                absorbing = "wls" if found.adjusted_for(index) else estimator
                is_seen[index] = noise_is_seen(means, outcome, absorbing, study, weighting, sampling.clusters, rows)
                unseen[index] = unseen_error(means, study, method)
                if not is_seen[index]:
                    continue
                # Without influences the error is unknown, unless resamples are to show it.
                plain, error = None, Error(None, None, 0.0 if scheme else np.nan)
                if rows is not None:
                    if is_single or method in ("linearized", "fixed"):
                        plain = linearized_influences(means, rows, leverages, warns=method == "linearized")
                    if method == "corrected":
                        error, high_leverage = corrected_error(means, rows, study, sampling, leverages)
                    elif scheme is None:
                        error = Error.of(cast(Array, plain), study, sampling)
                    elif not scheme.draws_target:  # the resamples will show the sample's noise, but not the target's
                        error = Error(None, target_deviations(study, rows))
                    if not (scheme or known):
                        cautions.warn_of_edge(means, rows, study)
                se[index] = error.se
                if method in ("corrected", "jackknife"):  # the two are close, and as noisy
                    df[index] = degrees_of_freedom(means, sampling, high_leverage)
                if is_single:
                    sources[index] = self.sources(None if scheme and basis.fallback_reason else plain, error)
                cautions.warn_of_few_rows(means, study, degrees_of_freedom(means, Sampling(), {}), high_leverage)
        remarks.give()

        scheme = scheme if is_seen.any() else None
        return Uncertain(self, found, outcome, names, np.hypot(se, unseen), df, method, reason, sources, scheme)

    def scheme(self, method: str, reason: str, basis: Basis) -> Scheme:
        advice = "Use se='fixed' to take the weights as given." if reason else ""
        gather(self.study.positions, f"{reason} The {method}".strip(), advice)
        if method == "bootstrap":
            return self.bootstrap
        if self.study.target.is_outside_sample and basis.fallback_reason:
            raise DataError(
                f"se={method!r} does not resample the target's rows, and no formula gives their noise, as "
                f"{basis.fallback_reason}. Use se='bootstrap', or fit with target_known=True if they have none."
            )
        return self.replicates or Jackknife(self.study, self.sampling)

    @property
    def bootstrap(self) -> Bootstrap:
        return Bootstrap(self.study, self.sampling, self.settings.draws, self.settings.seed)

    @cached_property
    def _fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self.study.frame)

    def sources(self, influences: Array | None, error: Error) -> Sources:
        study, data, deviations = self.study, self._fingerprint, dict[Fingerprint, Keyed]()
        if error.by_unit is not None:
            deviations[data] = Keyed(self.sampling.keys, error.by_unit)
        if error.by_target_row is not None:
            deviations[Fingerprint.of(study.target.frame)] = Keyed(
                study.positions[study.target_rows], error.by_target_row
            )
        by_row = None if influences is None else Keyed(study.positions[study.sampled], study.folded(influences))
        return Sources(data, pairing_of_units(study, self.sampling), by_row, deviations)


def warn_unless_smooth(weighting: Weighting, method: str) -> None:
    if not weighting.can_bootstrap:
        name = "Refitting" if method == "replicates" else f"The {method}"
        warn(f"{name} is not valid for weights that jump with the data, as matches do. Use se='fixed'.")


def _method(se: str, basis: Basis, weighting: Weighting) -> tuple[str, str]:
    """The standard error to use, and a sentence on why."""
    if se in RESAMPLED:
        warn_unless_smooth(weighting, se)
    if se in ("fixed", "none", *RESAMPLED):
        return se, ""
    _, source, fallback_reason = basis
    if se == "auto" and fallback_reason:
        return weighting.fallback_se, f"No analytic error applies, as {fallback_reason}."
    if not source:
        raise DataError(
            f"se={se!r} needs to know how the weights follow the sample, and that is not known, as {fallback_reason}. "
            "Use se='fixed' to take the weights as given" + (", or se='bootstrap'." if weighting.can_bootstrap else ".")
        )
    if fallback_reason:
        warn(f"se={se!r} may be wrong here, as {fallback_reason}. Use se='bootstrap'.")
    return "corrected" if se == "auto" else se, f"From {source}."
