"""Join the weights of separate fits, one for each subgroup, so that the subgroups keep the target's shares."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.subgroups import Subgroups
from balancing.modelling.influence.derivative import Deferred, Derivative, Influence, derivative_of, first_reason
from balancing.modelling.influence.leverage import Leverage, Units
from balancing.modelling.weighting import Estimated, Model, OutcomeModel, OverlapWeights, Weighting, known_weights
from balancing.support.arrays import Array, padded


class InParts(Study):
    """A study that is cut into subgroups."""

    subgroups: Subgroups

    @property
    def whole(self) -> Study:
        """The same study, without its subgroups."""
        return replace(Study.of(self), subgroups=None)

    @cached_property
    def parts(self) -> list[tuple[Array, Study]]:
        """Each subgroup's rows, and its own study."""
        subgroups = self.subgroups
        whole, parts = self.whole, []
        target, bases = self.shares(self.target_rows), {arm: self.base(span) for arm, span in self.arms.items()}
        for index in range(len(subgroups.cells)):
            is_in = subgroups.codes == index
            rows = np.flatnonzero(is_in)
            with subgroups.about(index):
                own = whole.take(rows)
            share = target @ is_in[self.target_rows]
            outer = {
                arm: (share / is_in[span].mean(), bases[arm][is_in[span]].mean()) for arm, span in self.arms.items()
            }
            parts.append((rows, replace(own, outer=outer)))
        return parts


@dataclass(frozen=True)
class Joined(Weighting):
    """`parts` has each subgroup's own weights, on its own study."""

    parts: tuple[Weighting, ...] = ()


class SubgroupValues(NamedTuple):
    """A subgroup's values. `rows` are its study's among the whole study's, and `indices` its values' among all."""

    own: Estimated
    rows: Array
    indices: Array


def joined(study: InParts, parts: list[Weighting]) -> Joined:
    subgroups, studies = study.subgroups, [each for _, each in study.parts]
    pairs, shares = list(zip(parts, studies, strict=True)), _shares(study, parts)
    arms = {
        arm: _Mixture(study, study.arms[arm], [part.of(own, arm) for part, own in pairs], shares).estimated()
        for arm in study.reweighted
    }
    target = None
    if any(part.target for part in parts):
        target = _Mixture(study, study.target_rows, [part.of_target(own) for part, own in pairs], shares).estimated()
    names = dict.fromkeys(name for part in parts for name in part.model)
    folds = [part.folds for part in parts if part.folds is not None]
    return Joined(
        arms,
        target,
        outcome_model=_outcome_model(study, parts),
        model={name: partial(_entry, study, dict(zip(subgroups.labels, parts, strict=True)), name) for name in names},
        fallback_se="fixed" if any(part.fallback_se == "fixed" for part in parts) else "bootstrap",
        can_bootstrap=all(part.can_bootstrap for part in parts),
        notes=tuple(f"Where {subgroups.name(k)}: {note}" for k, part in enumerate(parts) for note in part.notes),
        scope="; ".join(f"{part.scope} where {subgroups.name(k)}" for k, part in enumerate(parts) if part.scope),
        duals=duals_of_parts(study, dict(zip(subgroups.labels, zip(studies, parts, strict=True), strict=True))),
        folds=_by_row(study, folds).astype(int) if len(folds) == len(parts) else None,
        parts=tuple(parts),
    )


def _shares(study: InParts, parts: list[Weighting]) -> Estimated:
    """Each subgroup's share of the target. That of the overlap population comes from its own model."""
    masses = []
    for (rows, own), part in zip(study.parts, parts, strict=True):
        s = study.base()[rows]
        mean = known_weights(slice(None), own.shares(), own.size)
        if isinstance(part.target, OverlapWeights):
            share = part.target.share
        else:
            is_in = padded(1.0, own.target_rows, own.size)
            share = Estimated(slice(1), np.array([mean.values @ is_in]), partial(_of_mean, mean, is_in))
        masses.append((rows, s, share))
    values = np.array([s.sum() * share.values[0] for _, s, share in masses])

    def influence(u: Array) -> Array:
        result, slopes = np.zeros(study.size), (u - u @ values / values.sum()) / values.sum()
        for slope, (rows, s, share) in zip(slopes, masses, strict=True):
            result[rows] = slope * (s * share.values[0] + s.sum() * derivative_of(share.influence)(np.ones(1)))
        return result

    return Estimated(slice(None), values / values.sum(), influence)


def _of_mean(weights: Estimated, values: Array, u: Array) -> Array:
    return derivative_of(weights.influence)(u * values)


def _pieces(study: InParts, span: slice, every: list[Estimated]) -> list[SubgroupValues]:
    pairs = zip(study.parts, every, strict=True)
    return [SubgroupValues(each, rows, rows[each.rows] - (span.start or 0)) for (rows, _), each in pairs]


class _Mixture:
    """Weights on some rows of the study: in each subgroup, its own weights scaled to sum to its share."""

    def __init__(self, study: InParts, span: slice, every: list[Estimated], shares: Estimated):
        self.size, self.span, self.shares = study.size, span, shares
        self.pieces = _pieces(study, span, every)
        self.factors = shares.values / [each.values.sum() for each in every]

    def estimated(self) -> Estimated:
        values = np.zeros(self.span.stop - self.span.start)
        for piece, factor in zip(self.pieces, self.factors, strict=True):
            values[piece.indices] = factor * piece.own.values
        return Estimated(self.span, values, Deferred(self._derivative))

    def _derivative(self) -> Derivative:
        own = [derivative_of(piece.own.influence) for piece in self.pieces]
        within, ones = partial(self._within, own, self.factors), np.ones(len(own))
        residuals = partial(self._within, [each.residuals for each in own], ones)

        return Derivative(
            lambda u: within(u) + derivative_of(self.shares.influence)(np.array([m for _, m in self._centred(u)])),
            max((each.source for each in own), key=lambda origin: origin.is_fallback),
            partial(self._leverage, own),
            residuals if all(each.residuals for each in own) else None,
            partial(self._within, [each.through_scale for each in own], self.factors),
            lambda u: first_reason(zip(own, (v for v, _ in self._centred(u)), strict=True)),
            any(each.is_penalised for each in own),
        )

    def _centred(self, u: Array) -> list[tuple[Array, float]]:
        """Each subgroup's part of u less its weighted mean, and that mean."""
        means = (each.own.values @ u[each.indices] / each.own.values.sum() for each in self.pieces)
        return [(u[each.indices] - mean, mean) for each, mean in zip(self.pieces, means, strict=True)]

    def _within(self, functions: list[Any], factors: Array, u: Array) -> Array:
        result = np.zeros(self.size)
        for function, factor, piece, (own, _) in zip(functions, factors, self.pieces, self._centred(u), strict=True):
            result[piece.rows] = factor * function(own) if function else 0
        return result

    def _leverage(self, own: list[Derivative]) -> "Leverages":
        pairs = zip(own, self.pieces, strict=True)
        every = [each.leverage_of(piece.own.rows, piece.own.values) for each, piece in pairs]
        return Leverages(list(zip(every, self.pieces, self.factors, strict=True)))


@dataclass(frozen=True)
class Leverages:
    """The subgroups' leverages, acting as one `Leverage`. Each comes with its rows and the factor on its weights."""

    every: list[tuple[Leverage, SubgroupValues, float]]

    @cached_property
    def by_row(self) -> Array:
        return self._gathered([each.by_row for each, _, _ in self.every])

    def shown_by_others(self) -> Array:
        return self._gathered([factor * each.shown_by_others() for each, _, factor in self.every])

    def hidden(self, residuals: Array, p: Array, units: Units, room: float) -> Array:
        return np.add.reduce(
            [
                factor * each.hidden(residuals[piece.indices], p[piece.indices] / factor, units.take(piece.rows), room)
                for each, piece, factor in self.every
            ]
        )

    def _gathered(self, values: list[Array]) -> Array:
        indices = np.concatenate([piece.indices for _, piece, _ in self.every])
        return padded(np.concatenate(values), indices, len(indices))


def _outcome_model(study: InParts, parts: list[Weighting]) -> OutcomeModel | None:
    models = [part.outcome_model for part in parts if part.outcome_model]
    if len(models) < len(parts):
        return None
    predictions = {}
    for arm in study.reweighted:
        # Where an arm is the target itself, any prediction cancels.
        every = [model.predictions.get(arm) or Estimated(slice(None), 0 * model.outcome) for model in models]
        influence: Influence = partial(_predictions_influence, _pieces(study, slice(None), every))
        predictions[arm] = Estimated(slice(None), _by_row(study, [each.values for each in every]), influence)
    return OutcomeModel(_by_row(study, [model.outcome for model in models]), predictions)


def _predictions_influence(pieces: list[SubgroupValues], u: Array) -> Array:
    result = np.zeros(len(u))
    for own, rows, _ in pieces:
        result[rows] = own.influence(u[rows]) if own.influence else 0
    return result


def _by_row(study: InParts, values: list[Array]) -> Array:
    return padded(np.concatenate(values), np.concatenate([rows for rows, _ in study.parts]), study.size)


def duals_of_parts(study: Study, parts: Mapping[Hashable, tuple[Any, Weighting]]) -> Any:
    """`Weighting.duals` by part and arm, from each part's study and weights. Each is worked out when it is read."""
    found: dict[Any, Any] = {
        (label, arm): partial(_dual, study, own, part, arm)
        for label, (own, part) in parts.items()
        for arm in part.duals
    }
    return Model(found)


def label_of_duals(study: Study, key: Any) -> str:
    """Words for a key of `duals_of_parts`."""
    part, arm = key
    return f"{part}, arm {arm}"


def _dual(study: Study, own: Study, part: Weighting, arm: Hashable) -> Array:
    """A part's dual values for the whole study's terms, with 0 for those that are constant in it."""
    indices = {term: index for index, term in enumerate(study.terms)}
    return padded(part.duals[arm], np.array([indices[term] for term in own.terms]), len(indices))


def _entry(study: InParts, parts: Mapping[Hashable, Weighting], name: str) -> Any:
    """One entry of `Fit.model`: a value for each row as before, and anything else by subgroup."""
    found = {label: Model(part.model)[name] for label, part in parts.items() if name in part.model}
    first, *others = found.values()
    if not (isinstance(first, pd.Series | pd.DataFrame) and first.index.equals(study.frame.index)):
        return found
    for each in others:
        first = first.where(first.notna().to_numpy(), each.to_numpy())
    return first
