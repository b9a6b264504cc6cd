"""The design of `reweight` to a policy: the target is the sample's own rows, changed by a function.

A sample row and the target's row that was made from it are a *pair*. They were drawn together, so they are one unit.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study, as_frame, usual
from balancing.data.chunk import DATA, TARGET, TableReader, Used
from balancing.data.covariates import all_recipes, specify
from balancing.data.encoder import Grouping
from balancing.data.frame import find
from balancing.data.population.prepare import GROUPING
from balancing.data.profile import Profile
from balancing.data.sample import SAMPLE
from balancing.data.selection import Selection
from balancing.data.subgroups import Subgroups
from balancing.designs.known import KnownTarget
from balancing.designs.population import Population, options_of_target
from balancing.errors import DataError, listing, warn
from balancing.estimation import Inference, Question
from balancing.estimation.question import comparison
from balancing.estimation.statistic import ArmMean
from balancing.estimation.subgroups import questions_within
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, divided, padded

UNWEIGHTED = "unweighted"  # what a policy's effect is measured against


@dataclass(frozen=True, eq=False)
class Policy(Population):
    """The `target` is a function, which gives the data's rows as they would be under a policy."""

    def __post_init__(self) -> None:
        if not callable(self.target):
            raise DataError("This fit's target is a policy, so a new one must be a function too. Call reweight again.")
        for name in options_of_target(self):
            raise DataError(f"{name}= does not apply to a policy, whose rows and weights are the sample's own.")

    def study(self, rows: Selection, covariates: Any, sample_weights: Any, missing: str) -> Study:
        if covariates is None:
            raise DataError("With a policy as the target, name the covariates, and among them what it changes.")
        products, table = specify(rows.frame, covariates, None), self._applied_to(rows.frame)
        pairs = _Pairs(rows.frame)
        pairs.add_target(table, None)
        pairs.read(TableReader(products, missing), sample_weights)
        pairs.fit(GROUPING, is_known=True)
        target = PolicyTarget(name="Policy effect", description="a policy", group=TARGET, known=True, frame=table)
        return pairs.study(all_recipes(pairs, products), target, [SAMPLE], None, None)

    def adopt(self, study: Study) -> Study:
        own = PolicyStudy.of(study)
        ignored = [label for label in own.changed_columns if label not in study.covariates]
        if ignored:
            warn(f"The policy changes {listing(ignored)}, which no covariate reads, so the weights ignore that change.")
        return own

    def _applied_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        try:
            table = self.target(frame.copy())
        except Exception as error:  # the user's code may raise anything
            raise DataError(
                f"The policy, given the data as a pandas DataFrame, raised {type(error).__name__}: {error}"
            ) from error
        if not isinstance(table, pd.DataFrame):
            raise DataError(
                "The policy must return a pandas DataFrame, as lambda d: d.assign(dose=d.dose + 1) does, not a "
                f"{type(table).__name__}."
            )
        # Aligning by the index would pair the wrong rows after a merge, which numbers them afresh.
        if not table.index.equals(frame.index):
            raise DataError(
                "The policy must return the data's rows, with the same index in the same order. Change their values "
                "only, as d.assign() does."
            )
        return as_frame(table)


class _Pairs(Selection):
    """Reads both rows of a pair with one sampling weight, and drops both if either has a gap."""

    @property
    def units(self) -> Mapping[str, float]:
        units = super().units
        return dict.fromkeys(units, units.get(DATA, 1.0))

    def profile(self, reader: TableReader) -> dict[str, Profile]:
        own = reader.read(*self.tables[DATA])
        chunks = own, reader.read_rows(self.tables[TARGET][0], Used(own.used.positions, own.used.weights), TARGET)
        masks = [chunk.is_kept for chunk in chunks if chunk.is_kept is not None]
        is_kept = np.logical_and.reduce(masks) if masks else None
        self.chunks = {chunk.table: replace(chunk, is_kept=is_kept) for chunk in chunks}
        return {table: Profile.of(chunk, reader) for table, chunk in self.chunks.items()}

    def fit(self, grouping: Grouping, is_known: bool = False) -> None:
        super().fit(grouping, is_known)
        self.encoder = replace(self.encoder, is_counted=False)  # sampling weights are no counts, even if they are whole


class PolicyTarget(KnownTarget):
    is_outside_sample = False


class PolicyStudy(Study):
    """The sample's rows, and then the target's. Trimming may leave a sample row without its pair."""

    has_effect = True
    advice_on_few_events = ""

    @property
    def changed_columns(self) -> list[Hashable]:
        frame, table = self.frame, self.target.frame
        return [label for label in frame.columns.unique() if label in table and not frame[label].equals(table[label])]

    @cached_property
    def _origins(self) -> Array:
        """For each row, the sample's row of its pair."""
        return self.positions[self.sampled].searchsorted(self.positions % len(self.frame))

    def folded(self, values: Array) -> Array:
        return np.bincount(self._origins, values)

    def unfolded(self, values: Array) -> Array:
        return values[self._origins]

    def sources_of_noise(self, means: list[ArmMean]) -> list[ArmMean]:
        """Both sides of an effect have the same outcomes, so they are one source.

        A fit bends toward a row's noise, and so predicts it for the other row of the pair, where it is not hidden.
        Here the two rows are taken to be alike, which becomes exact as the policy's change shrinks.
        """
        weights, target = means[0].weights, self.target_rows
        shown = self.unfolded(self.folded(padded(self.shares(target), target, self.size)))[weights.rows]
        parts = [part for mean in means for part in mean.parts]
        return [replace(means[0], parts=parts, hidden=1 - divided(shown, weights.values))]

    def effect_question(self, outcome: Any, contrast: Any, scale: str, asked: Array | None = None) -> Question:
        """The weighted mean, against the mean of the outcomes that the target's rows had without the policy."""
        if contrast is not None:
            raise DataError("contrast= does not apply to a policy, whose effect is against the sample as it is.")
        question = comparison(self, outcome, (SAMPLE,), scale, asked)
        return replace(question, y=self.unfolded(question.y), arms=(SAMPLE, UNWEIGHTED))

    def target_has_columns(self) -> bool:
        return True

    def questions_within(self, inference: Inference, subgroups: Subgroups, questions: list[Question]) -> list[Question]:
        moved = [label for label in subgroups.columns if find(self.frame.columns, label) in self.changed_columns]
        if moved:
            raise DataError(
                f"by= and where= need groups that the policy leaves as they are, but it changes {listing(moved)}."
            )
        return usual(questions_within)(self, inference, subgroups, questions)

    def learned_weights(self, propensities: Array) -> Weighting:
        raise DataError(
            "A propensity model= cannot be cross-fitted to a policy, since its folds would part each row from its "
            "changed copy. Leave model= out, and give a learner to the estimate as outcome_model=."
        )
