"""From a question to an Estimate: choose the estimator and the standard error, and form the interval."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from balancing.arrays import Array
from balancing.data import Study
from balancing.errors import DataError, warn
from balancing.estimation.bootstrap import bootstrap
from balancing.estimation.estimate import Estimate
from balancing.estimation.estimators import ESTIMATORS, Inputs
from balancing.estimation.question import Question
from balancing.options import check_choice, check_count, check_number
from balancing.weighting import Estimated, Weighting, known_weights

DRAWS = 500


@dataclass(frozen=True)
class Settings:
    estimator: str
    se: str
    cluster: Any
    level: float
    draws: int
    seed: int

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ("auto", *ESTIMATORS))
        check_choice("se", self.se, ("auto", "linearized", "fixed", "bootstrap", "none"))
        check_number("level", self.level, above=0, below=1)
        check_count("draws", self.draws, least=2)
        check_count("seed", self.seed, least=0)
        if self.se not in ("auto", "bootstrap") and (self.draws, self.seed) != (DRAWS, 0):
            raise DataError(f"draws= and seed= belong to se='bootstrap', and do nothing under se={self.se!r}.")
        if self.se == "none" and self.cluster is not None:
            raise DataError("cluster= does nothing under se='none'.")


def answer(
    question: Question, settings: Settings, study: Study, weighting: Weighting, refit: Callable[[Study], Weighting]
) -> Estimate:
    """`refit` gives the method's weights for a bootstrap draw."""
    own_model = _uses_own_model(question, settings.estimator, study, weighting)
    estimator = settings.estimator
    if estimator == "auto":
        estimator = "weighted" if weighting.outcome_model is None else "augmented"
    method = _se_method(settings.se, weighting)
    clusters = None if settings.cluster is None else study.clusters(settings.cluster)
    groups = None if clusters is None else int(clusters.max()) + 1

    value, parts = evaluate(
        question, estimator, study, _as_known(study, weighting) if method == "fixed" else weighting, own_model
    )
    se, failed = np.nan, 0
    if method == "bootstrap":

        def statistic(rows: Array) -> float:
            draw = study.take(rows)
            return evaluate(replace(question, y=question.y[rows]), estimator, draw, refit(draw), own_model)[0]

        se, failed = bootstrap(statistic, study, clusters, settings.draws, settings.seed)
    elif method != "none":
        se = _sandwich(influence(parts)[study.sampled], clusters)
    if method != "none":
        _warn_if_unreplicated(question, study, clusters)

    tail = (1 + settings.level) / 2
    margin = se * (special.ndtri(tail) if groups is None else special.stdtrit(groups - 1, tail))
    with np.errstate(all="ignore"):
        z = -np.abs(np.divide(value, se))
        estimate, low, high = (np.exp if question.is_ratio else np.asarray)([value, value - margin, value + margin])
    return Estimate(
        estimate=float(estimate),
        se=float(se * estimate if question.is_ratio else se),
        ci=(float(low), float(high)),
        p_value=float(2 * (special.ndtr(z) if groups is None else special.stdtr(groups - 1, z))),
        estimator=estimator,
        se_method=method,
        estimand="Mean" if question.scale == "mean" else study.estimand,
        outcome=question.name,
        arms=question.arms,
        scale=question.scale,
        level=settings.level,
        clusters=groups,
        draws=settings.draws if method == "bootstrap" else 0,
        failed_draws=failed,
    )


def evaluate(
    question: Question, estimator: str, study: Study, weighting: Weighting, own_model: bool
) -> tuple[float, list[tuple[Estimated, Array]]]:
    """The estimate, and its derivative in everything estimated that it uses."""
    target, model = weighting.of_target(study), weighting.outcome_model if own_model else None
    means = [
        # The target's own arm needs no adjustment.
        ESTIMATORS["weighted" if arm == study.target_arm else estimator](
            Inputs(study, arm, question.y, weighting.of(study, arm), target, model)
        )
        for arm in question.arms
    ]
    value, slopes = question.combine([mean for mean, _ in means])
    return value, [(part, slope * u) for slope, (_, parts) in zip(slopes, means, strict=True) for part, u in parts]


def influence(parts: list[tuple[Estimated, Array]]) -> Array:
    """Each row's influence on an estimate, by the chain rule."""
    with np.errstate(all="ignore"):
        return np.add.reduce([part.influence(u) for part, u in parts if part.influence is not None])


def _sandwich(rows: Array, clusters: Array | None) -> float:
    # SciPy's norm, unlike NumPy's, does not overflow or underflow for an outcome in extreme units.
    if clusters is None:
        return float(linalg.norm(rows, check_finite=False))
    totals = np.bincount(clusters, rows)
    # The small-sample factor is 1 when every row is its own cluster.
    return float(
        linalg.norm(totals, check_finite=False) * np.sqrt(len(totals) / (len(totals) - 1) * (len(rows) - 1) / len(rows))
    )


def _se_method(se: str, weighting: Weighting) -> str:
    derivable = all(p.influence is not None for p in weighting.arms.values())
    if se == "auto":
        return "linearized" if derivable else weighting.fallback_se
    if se == "linearized" and not derivable:
        raise DataError(
            "se='linearized' needs to know how the weights follow the sample, and for this method that is not known. "
            "Use se='fixed' to take the weights as given" + (", or se='bootstrap'." if weighting.can_bootstrap else ".")
        )
    if se == "bootstrap" and not weighting.can_bootstrap:
        warn("The bootstrap is not valid for weights that jump with the data, as matches do. Use se='fixed'.")
    return se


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


def _as_known(study: Study, weighting: Weighting) -> Weighting:
    """The same weights, as if they did not follow the sample."""
    target = weighting.of_target(study)
    target = known_weights(target.rows, target.values, study.size)
    # Inverse probabilities are scaled by the target's size, and other weights by their own sum.
    arms = {
        arm: known_weights(p.rows, p.values, study.size, None if abs(p.values.sum() - 1) < 1e-6 else target)
        for arm, p in weighting.arms.items()
    }
    return replace(weighting, arms=arms, target=target)


def _warn_if_unreplicated(question: Question, study: Study, clusters: Array | None) -> None:
    for arm in question.arms:
        rows = study.arms[arm]
        if study.count(arm) == 1 or (clusters is not None and np.ptp(clusters[rows]) == 0):
            unit = "row" if study.count(arm) == 1 else "cluster"
            warn(f"Arm {arm!r} has 1 {unit}, so its noise is unknown and the standard error is too small.")
