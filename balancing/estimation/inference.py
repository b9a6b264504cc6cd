"""From a question to an Estimate: choose the estimator and the standard error, and form the interval."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from balancing.data import Study
from balancing.data.levels import usable
from balancing.errors import DataError, warn
from balancing.estimation import cautions, intervals
from balancing.estimation.bootstrap import bootstrap
from balancing.estimation.correction import corrected_error, degrees_of_freedom, linearized_error
from balancing.estimation.estimate import Estimate
from balancing.estimation.estimators import ESTIMATORS, evaluate
from balancing.estimation.learning import reliance, warn_of_split_clusters, with_learned_model
from balancing.estimation.question import Question
from balancing.estimation.replication import noise_is_seen
from balancing.estimation.sampling import Sampling
from balancing.estimation.sandwich import Basis, as_known, basis_of, influence
from balancing.modelling.crossfit import FOLDS, Learner
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array
from balancing.support.options import check_choice, check_count, check_number

DRAWS = 500


@dataclass(frozen=True)
class Settings:
    estimator: str = "auto"
    se: str = "auto"
    cluster: Any = None
    level: float = 0.95
    draws: int = DRAWS
    seed: int = 0
    strata: Any = None
    outcome_model: Any = None
    folds: int = FOLDS

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ("auto", *ESTIMATORS))
        check_choice("se", self.se, ("auto", "corrected", "linearized", "fixed", "bootstrap", "none"))
        check_number("level", self.level, above=0, below=1)
        check_count("draws", self.draws, least=2)
        check_count("seed", self.seed, least=0)
        is_learned = self.outcome_model is not None
        if not is_learned and self.folds != FOLDS:
            raise DataError("folds= belongs to outcome_model=, and does nothing without it.")
        if is_learned and self.estimator not in ("auto", "augmented"):
            raise DataError(f"outcome_model= belongs to estimator='augmented', not to {self.estimator!r}.")
        if self.se not in ("auto", "bootstrap") and (self.draws != DRAWS or (self.seed and not is_learned)):
            raise DataError(f"draws= and seed= belong to se='bootstrap', and do nothing under se={self.se!r}.")
        for name in ("strata",) if is_learned else ("cluster", "strata"):  # the folds follow clusters
            if self.se == "none" and getattr(self, name) is not None:
                raise DataError(f"{name}= does nothing under se='none'.")

    @property
    def learner(self) -> Learner | None:
        given = self.outcome_model
        return None if given is None else Learner(given, "outcome_model", self.folds, self.seed)


def answer(
    question: Question, settings: Settings, study: Study, weighting: Weighting, refit: Callable[[Study], Weighting]
) -> Estimate:
    """`refit` gives the method's weights for a bootstrap draw."""
    sampling, estimator = Sampling.of(study, settings.cluster, settings.strata), settings.estimator
    warn_of_split_clusters(weighting.folds, sampling.clusters)
    if learner := settings.learner:
        weighting = with_learned_model(weighting, learner, question, study, sampling.clusters)
    # Each cross-fitted model's error is offset by the other, unless the target itself is learned.
    if is_offset := bool(learner and weighting.folds is not None and weighting.target is None):
        weighting = as_known(study, weighting)
    own_model = _uses_own_model(question, estimator, study, weighting)
    if estimator == "auto":
        estimator = "weighted" if weighting.outcome_model is None else "augmented"
    value, means = evaluate(question, estimator, study, weighting, own_model)
    gaps = cautions.target_gaps(question, study, weighting)
    if estimator in ("weighted", "horvitz_thompson"):  # the others adjust for what is left
        cautions.warn_of_imbalance(gaps, question, study, weighting)
    # Even under the bootstrap, the influences tell which noise the clusters hide.
    is_needed = settings.se not in ("fixed", "none") and (settings.se != "bootstrap" or sampling.is_clustered)
    basis = basis_of(means, weighting) if is_needed else Basis()
    if is_offset:
        basis = Basis(basis.influences, "the residuals, as both models are cross-fitted")
    (method, reason), influences = _se_method(settings.se, basis, weighting), basis.influences
    if method == "fixed":
        weighting = as_known(study, weighting)
        means = evaluate(question, estimator, study, weighting, own_model)[1]
        influences = influence(means)

    def statistic(rows: Array) -> float:
        draw = study.take(rows := usable(study, rows))
        asked, weights = replace(question, y=question.y[rows]), refit(draw)
        if learner:
            clusters = None if sampling.clusters is None else sampling.clusters[rows[draw.sampled]]
            weights = with_learned_model(weights, learner, asked, draw, clusters)
        return evaluate(asked, estimator, draw, weights, own_model)[0]

    se, df, draws, failed = np.nan, sampling.df, 0, 0
    absorbing = "weighted" if learner else estimator  # a cross-fitted model takes up none of a cluster's own noise
    has_se = method != "none" and noise_is_seen(question, absorbing, study, weighting, sampling.clusters, influences)
    if has_se:
        lone: dict[Hashable, Array] = {}
        if method == "bootstrap" or influences is None:
            se, failed = bootstrap(statistic, study, sampling, draws := settings.draws, settings.seed)
        elif method == "corrected":
            se, lone = corrected_error(means, influences, study, sampling)
            df = degrees_of_freedom(means, sampling, lone)
        else:
            se = linearized_error(means, influences, study, sampling)
        cautions.warn_of_few_rows(means, study, degrees_of_freedom(means, Sampling(), {}), lone)

    low, high = intervals.symmetric(value, se, settings.level, df)
    if has_se and question.is_binary:
        if question.scale != "mean":
            cautions.warn_of_few_events(question, study, weighting)
        elif intervals.is_share(value):
            df = sampling.df  # this interval makes its own allowance for few rows
            low, high = intervals.korn_graubard(value, se, settings.level, df, means[0].weights.values)
    with np.errstate(all="ignore"):
        estimate, low, high = (np.exp if question.is_ratio else np.asarray)([value, low, high])
    return Estimate(
        estimate=float(estimate),
        se=float(se * estimate if question.is_ratio else se),
        ci=(float(low), float(high)),
        p_value=intervals.p_value(value, se, df),
        estimator=estimator,
        se_method=method,
        estimand="Mean" if question.scale == "mean" else study.target.name,
        outcome=question.name,
        arms=question.arms,
        scale=question.scale,
        level=settings.level,
        clusters=sampling.cluster_count,
        draws=draws,
        failed_draws=failed,
        max_asmd=float(cautions.imbalance(gaps).max()),
        min_ess=min(mean.weights.effective_size for mean in means),
        scope=", among ".join(filter(None, (weighting.scope, study.scope))),
        se_reason=(reason + reliance(means, weighting, se)).strip() if learner else reason,
        df=df,
        strata=sampling.strata_count,
        outcome_model=f"{learner.name} in {learner.folds} folds" if learner else "",
    )


def _se_method(se: str, basis: Basis, weighting: Weighting) -> tuple[str, str]:
    """The standard error to use, and a sentence on why."""
    if se == "bootstrap" and not weighting.can_bootstrap:
        warn("The bootstrap is not valid for weights that jump with the data, as matches do. Use se='fixed'.")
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


def _uses_own_model(question: Question, estimator: str, study: Study, weighting: Weighting) -> bool:
    if (model := weighting.outcome_model) is None:
        return False
    rows = [study.arms[arm] for arm in question.arms]
    if all(np.array_equal(model.outcome[part], question.y[part]) for part in rows):
        return True
    if estimator in ("auto", "augmented"):
        warn(
            f"The method learned from another outcome than {question.name!r}, so least squares stands in for its "
            "outcome model. For the method's own estimate, refit with this outcome=."
        )
    return False
