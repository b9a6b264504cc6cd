"""What is to be estimated: one arm's mean, or a contrast of two, on some scale."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from balancing.data import Study, overridable
from balancing.data.frame import name_of
from balancing.data.treatment import label_among
from balancing.errors import DataError, listing
from balancing.support.arrays import Array
from balancing.support.options import check_choice

SCALES = "difference", "ratio", "odds_ratio"


@dataclass(frozen=True)
class Question:
    """The mean of the outcome `y` in one of the `arms`, or its contrast between two. `name` is the outcome's.

    If the question is about a subgroup, `within` marks that subgroup's rows and `subgroup` names it. If it
    `is_bounded`, a mean that a model has taken beyond 0 or 1 is put back there.
    """

    name: Hashable
    y: Array
    arms: tuple[Hashable, ...]
    scale: str
    within: Array | None = None
    subgroup: str = ""
    is_bounded: bool = False

    def take(self, rows: slice | Array) -> "Question":
        return replace(self, y=self.y[rows], within=None if self.within is None else self.within[rows])

    def shares_outcomes(self, study: Study) -> bool:
        """Whether the last of the `arms` has no outcomes of its own: it is the first's, under the target's weights."""
        return self.arms[-1] not in study.arms

    @property
    def by_arm(self) -> list["Question"]:
        """The question of each arm's own mean."""
        return [replace(self, arms=(arm,), scale="mean") for arm in self.arms]

    @property
    def is_ratio(self) -> bool:
        return self.scale in ("ratio", "odds_ratio")

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    def on_own_scale(self, means: Array) -> Array:
        """The estimate, from the arms' means along the first axis. A ratio may be 0 or infinite."""
        if not self.is_ratio:
            return means[0] - means[1:].sum(axis=0)
        risks = np.clip(means.round(12), 0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            first, second = risks / (1 - risks) if self.scale == "odds_ratio" else risks
            return first / second

    def combine(self, means: list[float]) -> tuple[float, Array]:
        """The estimate (for a ratio, its logarithm), and its derivative in each arm's mean."""
        mu, signs = np.array(means), np.array([1.0, -1.0][: len(means)])
        if not self.is_ratio:
            return float(signs @ mu), signs
        odds = self.scale == "odds_ratio"
        for arm, mean in zip(self.arms, means, strict=True):
            if mean < 1e-12 or (odds and mean > 1 - 1e-12):
                where = f"arm {arm!r} of the subgroup {self.subgroup}" if self.subgroup else f"arm {arm!r}"
                raise DataError(f"scale={self.scale!r} is undefined: the risk in {where} is {round(mean, 9):.3g}.")
        logs, slopes = (np.log(mu / (1 - mu)), 1 / (mu * (1 - mu))) if odds else (np.log(mu), 1 / mu)
        return float(signs @ logs), signs * slopes


@overridable
def effect_question(study: Study, outcome: Any, contrast: Any, scale: str, asked: Array | None = None) -> Question:
    """`asked` is a mask of the rows whose outcome is read, if that is not all."""
    study.need_arms("An effect")
    return comparison(study, outcome, arms_of(study.arms, contrast), scale, asked)


def arms_of(among: Collection[Hashable], contrast: Any) -> tuple[Hashable, ...]:
    """The two arms to compare."""
    labels = list(among)
    if len(labels) == 1:
        raise DataError("Only one arm has outcomes here, so there is no effect. Use fit.mean(outcome).")
    if contrast is None and len(labels) > 2:
        raise DataError(f"With the arms {listing(labels)}, say which two to compare: contrast=(a, b).")
    pair = (labels[1], labels[0]) if contrast is None else contrast
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise DataError(f"contrast must be a pair of arm labels, not {contrast!r}.")
    arms = tuple(label_among(label, labels, "contrast") for label in pair)
    if arms[0] == arms[1]:
        raise DataError(f"contrast needs two different arms, not {contrast!r}.")
    return arms


def comparison(
    study: Study, outcome: Any, arms: tuple[Hashable, ...], scale: str, asked: Array | None = None
) -> Question:
    check_choice("scale", scale, SCALES)
    study.check_outcome(outcome)
    question = question_about(study, outcome, arms, scale, asked)
    if question.is_ratio and not question.is_binary:
        raise DataError(f"scale={scale!r} needs a 0/1 outcome, and {question.name!r} has other values.")
    return question


def question_about(
    study: Study, outcome: Any, arms: tuple[Hashable, ...], scale: str, asked: Array | None = None
) -> Question:
    return Question(name_of(study.frame, outcome, "outcome"), study.outcome(outcome, list(arms), asked), arms, scale)


def mean_question(study: Study, outcome: Any, arm: Any, asked: Array | None = None, what: str = "mean") -> Question:
    """`what` is estimated from it: a mean, a total or a quantile."""
    study.need_arms(f"A {what}")
    return question_about(study, outcome, (mean_arm(study.arms, arm, what),), "mean", asked)


def mean_arm(among: Collection[Hashable], arm: Any, what: str = "mean") -> Hashable:
    if arm is None and len(among) > 1:
        raise DataError(f"Say whose {what} you want: arm= one of {listing(among)}.")
    return next(iter(among)) if arm is None else label_among(arm, list(among), "arm")


def main_question(study: Study, outcome: Any, contrast: Any = None, scale: str | None = None) -> Question:
    """The effect, or the mean where only one arm has outcomes."""
    if study.has_effect:
        return effect_question(study, outcome, contrast, "difference" if scale is None else scale)
    if contrast is not None or scale is not None:
        raise DataError("contrast= and scale= need two arms with outcomes.")
    return mean_question(study, outcome, None)


def every_question(study: Study, outcome: Any, contrast: Any, scale: str | None) -> list[Question]:
    """A list of the `main_question`. For three or more arms and no contrast, each arm against each earlier one."""
    if contrast is not None or len(study.arms) <= 2:
        return [main_question(study, outcome, contrast, scale)]
    whole = comparison(study, outcome, tuple(study.arms), "difference" if scale is None else scale)
    return [replace(whole, arms=(later, earlier)) for earlier, later in combinations(study.arms, 2)]
