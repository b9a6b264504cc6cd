"""Energy balancing."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

import problems
from balancing.modelling import (
    Arm,
    Method,
    Study,
    Task,
    Weighting,
    check_choice,
    check_count,
    check_number,
    check_smooth,
    default_rank,
    energy_factor,
    left_out,
    smooth_rank,
    split_factor,
)

JITTER = 1e-6  # the least ridge: without one, equal rows could share their weight in any way
USUAL_RANK, LEAST_RANK = 1_000, 50
USUAL_CELLS = 100_000_000  # of the default factor


@dataclass(frozen=True)
class Energy(Method):
    """The weights that bring an arm's whole distribution nearest to the target's, in energy distance.

    It has no bandwidth to choose. For the ATE, the distance between each pair of arms counts too.

    Args:
        ridge: The penalty on Σ (p − q)² / (n q), which is ‖p − q‖² without sampling weights.
        moments: "first" also balances the means exactly.
        rank: The most columns of the distances' factor. By default 1,000, or fewer on very many rows or with
            unequal sampling weights.
    """

    ridge: float = 1e-4
    moments: str | None = None
    rank: int | None = None

    designs = ("by", "observed")
    takes_target_means = False
    needs_all_rows = "its kernel"

    def __post_init__(self) -> None:
        check_number("ridge", self.ridge)
        check_choice("moments", self.moments, (None, "first"))
        if self.rank is not None:
            check_count("rank", self.rank)

    def weigh(self, task: Task) -> Weighting:
        study = task.study
        joined = len(study.arms) if study.target.name == "ATE" else 1
        factor = energy_factor(study, self._rank(study, joined), joined)
        task.extend(factor.extension)
        if self.rank is not None:
            check_smooth(study, factor)
        rest = joined * left_out(study, factor)  # once for each distance that an arm is part of
        form = Together if joined > 1 else Alone
        weighting = form(factor.F, max(self.ridge + rest, JITTER), self.moments).solve_declared(task)
        rank = factor.F.shape[1]
        note = f"The distances are approximated at rank {rank:,}, which adds {rest:.2g} to the ridge."
        notes = (note,) if rest > 1e-9 else ()
        return replace(weighting, model={"rank": rank, "added_ridge": rest}, notes=notes)

    def _rank(self, study: Study, joined: int) -> int:
        if self.rank is not None:
            return self.rank
        in_memory = max(LEAST_RANK, USUAL_CELLS // study.size)
        return min(USUAL_RANK, in_memory, default_rank(study.size, joined), smooth_rank(study))


@dataclass(frozen=True, eq=False)
class Alone(Method):
    """Each arm against the target. `F` has a row for each row of the study."""

    F: np.ndarray
    ridge: float
    moments: str | None

    def declare(self, arm: Arm) -> cp.Problem:
        return self.problem([arm])

    def problem(self, arms: list[Arm]) -> cp.Problem:
        ridge = cp.Parameter(nonneg=True, name="ridge", value=self.ridge)
        ridge.set_label("ridge: the option, plus fit.model.added_ridge")
        Fs, embedding = split_factor(arms, self.F)
        Xs = [arm.lean_X for arm in arms if self.moments]
        bases = [arm.base for arm in arms if arm.sample_weights is not None]
        return problems.energy_balancing([arm.w for arm in arms], Fs, embedding, ridge, Xs, arms[0].target, bases)


class Together(Alone):
    """The arms against the whole sample, and against each other."""

    def declare_jointly(self, arms: Mapping[Hashable, Arm]) -> cp.Problem:
        return self.problem(list(arms.values()))
