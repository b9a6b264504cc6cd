"""The targets that are given from outside: by their rows, or by figures such as means and shares."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from balancing.data import Study, Target, usual
from balancing.data.frame import has_column
from balancing.data.subgroups import Subgroups
from balancing.errors import DataError, nearest, warn
from balancing.estimation import Inference, Question
from balancing.estimation.adjustment import Adjustment
from balancing.estimation.adjustment.features import part_of
from balancing.estimation.subgroups import questions_within
from balancing.modelling import Arm
from balancing.modelling.arm import target_X
from balancing.modelling.influence.derivative import KEPT, NoDerivative
from balancing.modelling.influence.leverage import FeatureBlock
from balancing.modelling.influence.solved import SolvedArm, on_terms, row_shares
from balancing.modelling.weighting import Estimated, Weighting
from balancing.reporting.groups import groups
from balancing.reporting.report import cell, is_share
from balancing.reporting.summary import Details, summary_details
from balancing.reporting.table import term_means
from balancing.support.arrays import Array, padded

MOST_SHOWN = 60  # margins, in a summary


class KnownTarget(Target):
    """A population's rows. They have the covariates and nothing else: no cluster, and no subgroup."""

    def spelling_hint(self, study: Study, arm: Hashable, place: int) -> str:
        """A hint at the arm's most similar level, since the population's table may spell a level differently."""
        term, is_held = study.terms[place], study.in_units(study.range_of(arm)[1]) > 0.5
        held = (each.level for each in compress(study.terms, is_held) if each.column == term.column)
        return f" {nearest(term.level, held)}".rstrip()

    def target_has_columns(self, study: Study) -> bool:
        return False

    def questions_within(
        self, study: Study, inference: Inference, subgroups: Subgroups, questions: list[Question]
    ) -> list[Question]:
        # The other estimators average predictions over the target's rows in the subgroup.
        settings = inference.settings
        if settings.estimator not in ("auto", "weighted") or settings.outcome_model is not None:
            raise DataError(
                "With a target from outside, by= and where= need estimator='weighted' or 'auto', without "
                "outcome_model=, since the target need not say who is in each subgroup."
            )
        return usual(questions_within)(study, inference, subgroups, questions)

    def target_facts(self, study: Study) -> dict[str, Hashable]:
        if study.trims:  # the sample's levels then decide what is left of the target
            return {}
        if not (self.is_exact or study.repeats is not None or self.is_table):  # its rows may have been imputed too
            return {"number of target rows": study.count(self.group)}
        return {f"target for {name}": float(f"{mean:.8g}") for name, mean in _stated_means(study)}

    def shows_target(self, study: Study) -> bool:
        """Several arms may resemble each other, and yet not the target. One arm is always compared with it."""
        return len(study.arms) > 1

    def summary_details(self, study: Study, weighting: Weighting) -> Details:
        lines, _ = usual(summary_details)(study, weighting)
        effects = (f"{study.count(arm) / ess:,.2f}" for arm, ess in weighting.sizes(study).items())
        return [*lines, ("Design effect", ", ".join(effects))], _margins_table(study, weighting)

    def smd_denominator(self, study: Study, labels: Mapping[Hashable, Any]) -> str:
        return "the target's SD"


class FiguresTarget(KnownTarget):
    """A population's means and shares. They are the study's last row, which has no variance and no other feature."""

    def need_rows(self, refusal: str) -> None:
        raise DataError(refusal)

    def target_X(self, study: Study) -> Array:
        warn(
            "The target is known only by its means, so arm.target_X is one row that holds them, and has no spread. "
            "To match more than means, pass the target as a DataFrame."
        )
        return usual(target_X)(study)

    def imbalanced_columns(self, study: Study, M: Array, arm: Arm, parents: list[list[int]]) -> Array:
        """It may be any of them."""
        return np.arange(M.shape[1])

    def warn_of_codes(self, study: Study, weighting: Weighting) -> None:
        """A mean says nothing of a number's levels."""

    def known_for_all(self, study: Study, values: Array) -> None:
        return None

    def adjustment_with_products(self, study: Study, plain: Adjustment, weighting: Weighting) -> Adjustment:
        """No figure gives a product's mean."""
        return plain

    def target_facts(self, study: Study) -> dict[str, Hashable]:
        """A median is stated in its terms' names."""
        terms = *study.terms, *study.skipped, *(recipe.term for recipe, _ in self.bounds)
        names = tuple(sorted({str(term.name) for term in terms if term.level is None}))
        return {"target's terms": names, **super().target_facts(study)}

    def target_is_means(self, study: Study) -> bool:
        return True

    def smd_denominator(self, study: Study, labels: Mapping[Hashable, Any]) -> str:
        return "the sample's SD, or for a 0/1 column the target's"


class KeptSharesTarget(FiguresTarget):
    """Figures that omit some levels, which keep their share of the sample. So the target's means are estimated."""

    def unlisted_indices(self, study: Study) -> set[int]:
        return set()

    def target_weights(self, study: Study) -> Estimated:
        """Its one row's values are estimated, which no weight can express."""
        return Estimated(study.target_rows, np.ones(1), _no_derivative)

    def target_blocks(self, study: Study, arm: SolvedArm) -> list[FeatureBlock]:
        """A row moves the shares that are kept, and the rest make room."""
        if self.margins.overlaps or any(each.features is not study.lean_design for each in arm.estimated):
            raise NoDerivative(KEPT)
        scale = study.scale
        slopes = sparse.diags_array(scale) @ self.margins.slopes(study.terms) @ sparse.diags_array(1 / scale)
        rows = study.sampled  # the shares are those of all the arms together
        factor = -len(arm.weights.w) * row_shares(study, rows)
        return [FeatureBlock(rows, study.lean_X[rows], sparse.csc_array(slopes @ on_terms(arm, study)), factor)]

    def goal_part(self, study: Study, through_rows: object, slopes: Array) -> tuple[Estimated, Array]:
        rows, scale = study.sampled, study.scale
        moves = study.lean_X[rows] @ (scale * (self.margins.slopes(study.terms) @ (slopes[1:] / scale)))
        shares = study.shares(rows)
        return part_of(padded(shares * (moves - shares @ moves), rows, study.size))


def _no_derivative(u: Array) -> Array:
    raise NoDerivative(KEPT)


def _stated_means(study: Study) -> Iterator[tuple[str, float]]:
    """The means and shares that a known target states, without those that are estimated."""
    margins = study.target.margins.each
    for margin in margins:
        for level, share in zip(margin.levels, margin.listed, strict=True):
            yield f"{margin.key!r} = {level!r}", share
    for index, term in enumerate(study.terms):
        is_cell = bool(margins) and term.level is not None
        if has_column(study.frame, term.column) and not is_cell:  # a formula's code, such as a spline, is no column
            yield repr(term.name), study.for_message(study.scaling.target, index)


def _margins_table(study: Study, weighting: Weighting) -> list[tuple[str, ...]]:
    """Each term before weighting, after, and wanted. Of too many, it keeps the furthest off, then the most moved."""
    *arms, target = groups(study, weighting)
    before, after = term_means(study, groups(study, None)[:-1]), term_means(study, arms)
    wanted = term_means(study, [target])
    ranked = np.lexsort([-np.abs(after - before).max(axis=0), -np.abs(after - wanted).max(axis=0).round(4)])
    values, shares = study.in_units(np.vstack([before, after, wanted])), is_share(study)
    means = {term.column: index for index, term in enumerate(study.terms) if term.name == term.column}
    headings = [f"{stage}: {arm.name}" if len(arms) > 1 else stage for stage in ("Before", "After") for arm in arms]
    rows: list[tuple[str, ...]] = [("Margin", *headings, "Wanted")]
    for index in np.sort(ranked[:MOST_SHOWN]):
        term, own = study.terms[index], values[:, index]
        name = str(term.name)
        if term.is_variance and term.column in means:  # the term is centred on the wanted mean, but an SD is not
            name, index = f"SD of {term.column}", means[term.column]
            own = np.sqrt(np.maximum(own - np.square(values[:, index] - values[-1, index]), 0))
        scale = study.sd[index] * study.scale[index]
        rows.append((name, *(cell(value, np.nan, scale / 10, shares[index]) for value in own)))
    if (rest := len(study.terms) - MOST_SHOWN) > 0:
        rows.append((f"and {rest:,} more, in balance_table()", *[""] * len(values)))
    return rows
