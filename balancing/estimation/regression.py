"""A regression under the weights, with standard errors that allow for the weights' being estimated.

To first order, a coefficient is a weighted mean of its rows' scores. So its standard error is that of an `ArmMean`.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.data.frame import rows_named
from balancing.data.model import ModelMatrix, model_matrix_of
from balancing.errors import BalancingError, DataError, listing, warn
from balancing.estimation import cautions
from balancing.estimation.adjustment import Needs, known_for_all
from balancing.estimation.estimate import Estimate, as_table
from balancing.estimation.glm import FAMILIES, Fitted, fit_glm
from balancing.estimation.hidden_noise import NEARLY_ALL, NEGLIGIBLE
from balancing.estimation.sandwich import pooled_mean
from balancing.estimation.statistic import ALL, ArmMean, OutcomeRegression, Values
from balancing.estimation.uncertainty import Inference
from balancing.modelling.influence.leverage import FeatureBlock, Leverage
from balancing.modelling.weighting import Estimated, Weighting
from balancing.support.arrays import Array
from balancing.support.options import check_choice

LARGE_OFFSET = 10
SPLINE_DF = 4  # of a curve, by default


def regress(inference: Inference, formula: str, family: str, offset: Any) -> pd.DataFrame:
    """The table of `Fit.regress`, with a row for each coefficient."""
    study = inference.study
    check_choice("family", family, (*FAMILIES, "cox"))
    inference.check_estimator("a regression")
    design = model_matrix_of(study, formula)
    _check_outcome(design, family, study)
    if family == "binomial":
        study.check_events_are_last(design.y == 1, design.outcome)
    advice = "If it is the logarithm of a time at risk, remove the rows that had none, and fit again."
    offsets = study.zeros() if offset is None else study.numbers(offset, "offset", study.arms, advice)
    estimates = coefficients(inference, design, family, offsets, f"{family} regression", "difference")
    return as_table(estimates, pd.Index(design.names, name="coefficient"))


@overridable
def curve_table(study: Study, inference: Inference, outcome: Any, at: Any, df: int) -> pd.DataFrame:
    """The table of `Fit.curve`, which only a dose has."""
    raise DataError(f"curve() needs a dose, fitted with estimand='ADRF'. This fit is for the {study.target.name}.")


class Combinations(NamedTuple):
    """Linear combinations of a model's first coefficients, one for each row of `matrix`, such as a curve's points.

    The model's remaining columns are held at their means in the target.
    """

    matrix: Array
    names: list[Any]


def coefficients(
    inference: Inference,
    design: ModelMatrix,
    family: str,
    offsets: Array,
    estimator: str,
    scale: str,
    combined: Combinations | None = None,
) -> list[Estimate]:
    """A model's coefficients, or combinations of them. `estimator` and `scale` are those of each Estimate."""
    study, weighting, names = inference.study, inference.weighting, (combined or design).names
    arms, is_binary = tuple(study.arms), bool(np.isin(design.y, (0, 1)).all())

    def model(draw: Study, weights: Weighting, rows: slice | Array) -> _WeightedModel:
        w, X = weights.pooled(draw), design.X[rows]
        with np.errstate(all="ignore"):
            fitted = fit_glm(X, design.y[rows], w / w.sum(), offsets[rows], FAMILIES[family], design.names)
        if combined is None:
            return _WeightedModel(draw, weights, w, fitted)
        (count, width), target = combined.matrix.shape, weights.of_target(draw)
        others = X[target.rows, width:]
        matrix = np.column_stack([combined.matrix, np.tile(target.values @ others, (count, 1))])
        found = replace(fitted, coefficients=matrix @ fitted.coefficients, basis=matrix @ fitted.basis)
        return _WeightedModel(draw, weights, w, found, ((target, others @ fitted.coefficients[width:]),))

    def statistic(draw: Study, weights: Weighting, rows: slice | Array) -> Values:
        return (alone if weights is weighting else model(draw, weights, rows)).values()

    try:
        alone = model(study, weighting, ALL)
    except BalancingError as error:
        if family != "gaussian" and np.ptp(offsets) > LARGE_OFFSET:
            error.args = (f"The offset spans {np.ptp(offsets):,.0f}. Is it a logarithm, as it must be? If so: {error}",)
        raise
    moderators = moderators_of(inference, design)
    is_bounded = is_binary or family != "gaussian"  # only a straight line is safe under negative weights
    needs = Needs(arms, alone.fitted.residuals, is_bounded, moderators=moderators, factors=design.factors)
    uncertain = inference.errors(inference.adjusted(statistic, needs), design.outcome, names)
    if uncertain.method != "none":
        if is_binary:
            cautions.check_events(design.outcome, design.y, study, weighting)
        clusters = inference.sampling.clusters
        if clusters is not None:
            uncertain = replace(uncertain, se=np.where(alone.hidden_by(clusters, names), np.nan, uncertain.se))
    values = enumerate(alone.fitted.coefficients.tolist())
    return [uncertain.estimate(index, arms, scale, estimator, weights_alone=value) for index, value in values]


def moderators_of(inference: Inference, design: ModelMatrix) -> Array | None:
    """The columns along which a model lets the effect vary, if the adjustment is to use them."""
    if design.moderators is None or not inference.is_adjusted:
        return None
    return known_for_all(inference.study, design.moderators)


class _WeightedModel:
    """A regression under the pooled weights `w`. `more` are further parts of each value, as an `ArmMean` has them."""

    def __init__(
        self,
        study: Study,
        weighting: Weighting,
        w: Array,
        fitted: Fitted,
        more: tuple[tuple[Estimated, Array], ...] = (),
    ):
        self.study, self.weighting, self.w, self.fitted, self.more = study, weighting, w, fitted, more
        self.information = w / w.sum() * fitted.variances
        self.leverage = cache(self._leverage)

    def values(self) -> Values:
        return Values(self.fitted.coefficients, self.means)

    def means(self, index: int) -> list[ArmMean]:
        """The derivatives of the coefficient at this index, as an ArmMean for each arm that affects it."""
        study, fitted = self.study, self.fitted
        reach = fitted.reach(index)
        scores, means = reach * fitted.residuals / self.w.sum(), []
        loads = {arm: np.abs(reach[rows] * self.information[rows]).sum() for arm, rows in study.arms.items()}
        unit = max(loads.values())
        for arm, rows in study.arms.items():
            if loads[arm] < 1e-7 * unit:
                continue  # for example, the treated do not affect the intercept of y ~ treat
            own = reach[rows] * fitted.variances[rows] * (self.w[rows].sum() / self.w.sum() / unit)
            regression = partial(self._regression, arm, unit)
            means.append(pooled_mean(study, self.weighting, arm, scores[rows], (regression,), own))
        return [replace(means[0], parts=[*means[0].parts, *self.more]), *means[1:]]

    def hidden_by(self, clusters: Array, names: list[str]) -> Array:
        """A mask of the coefficients that can have no standard error. Also warns of those whose error is too small.

        If the model fits a cluster's own mean, no residual shows that cluster's noise.
        """
        fitted, rows = self.fitted, self.study.sampled
        width = len(fitted.inverse)
        block = FeatureBlock(rows, fitted.Z[rows], np.arange(width), self.information[rows])
        totals = block.totals_by(clusters, int(clusters.max()) + 1, width).toarray()
        sizes = np.bincount(clusters, self.information[rows])
        moves = totals @ fitted.inverse
        is_fitted = np.abs(np.einsum("ij,ij->i", moves, totals) - sizes) < 1e-6 * np.abs(sizes)
        shown = np.square(moves @ fitted.basis.T)  # how far each cluster's own noise moves each coefficient
        by_rows = np.abs(self.information).mean() * np.einsum("ij,ij->i", fitted.basis @ fitted.inverse, fitted.basis)
        shares = shown[is_fitted].sum(axis=0) / (shown.sum(axis=0) + 1e-6 * np.abs(by_rows))
        if (shares > NEGLIGIBLE).any():
            warn(
                f"The formula fits some clusters' own means, which hides their noise from the standard error of "
                f"{listing(np.array(names)[shares > NEGLIGIBLE].tolist())}. That is too small, or else left unknown."
            )
        return shares > NEARLY_ALL

    def _regression(self, arm: Hashable, unit: float) -> OutcomeRegression | None:
        leverage = self.leverage(arm)
        if leverage is None:
            return None
        rows, total = self.study.arms[arm], self.weighting.of(self.study, arm).values.sum()
        variances = np.maximum(self.fitted.variances[rows], 1e-100)
        return OutcomeRegression(leverage, self.fitted.residuals[rows] / variances * (unit / total))

    def _leverage(self, arm: Hashable) -> Leverage | None:
        """The model's leverage in an arm. None if it is only that of a mean, which the weights' own leverage covers."""
        rows = self.study.arms[arm]
        block = FeatureBlock(rows, self.fitted.Z[rows], np.arange(len(self.fitted.inverse)))
        leverage = Leverage(self.fitted.inverse, [block], [FeatureBlock(*block[:3], self.information[rows])])
        return leverage if np.any(leverage.by_row > np.abs(self.w[rows]) / self.w[rows].sum() + 1e-9) else None


def _check_outcome(design: ModelMatrix, family: str, study: Study) -> None:
    limits = FAMILIES[family]
    if not np.ptp(seen := np.concatenate([design.y[rows] for rows in study.arms.values()])):
        raise DataError(f"The outcome {design.outcome!r} is constant: it is {seen[0]:g} in every row.")
    if (bad := (design.y < limits.low) | (design.y > limits.high)).any():
        allowed = "between 0 and 1" if limits.high == 1 else "that is not negative"
        raise DataError(
            f"family={family!r} needs an outcome {allowed}, but {design.outcome!r} is {design.y[bad][0]:g} or the like "
            f"in {rows_named(study.frame, study.positions[bad])}."
        )
