"""Kernel-distance balancing."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

import problems
from balancing.errors import DataError, InfeasibleError
from balancing.modelling import (
    Arm,
    Factor,
    Kernel,
    Method,
    Study,
    Task,
    Weighting,
    check_choice,
    check_count,
    check_number,
    check_overlap,
    check_smooth,
    default_rank,
    fit_logit,
    kernel_factor,
    left_out,
    smooth_rank,
    split_factor,
    warn,
)

JITTER = 1e-6  # the least ridge: without one the programme is numerically singular
SPOILING_ERROR = 1e-4
BETWEEN = 50.0


@dataclass(frozen=True)
class KDB(Method):
    """The weights that bring an arm's whole distribution nearest to the target's, in kernel distance.

    Args:
        ridge: The penalty on Σ (p − q)² / (n q), which is ‖p − q‖² without sampling weights.
            A value under 1e-6 is raised to that.
        moments: What is also balanced exactly: "first" (the means), "propensity" (the mean of a
            logistic propensity score), or None.
        bandwidth: With s the median positive squared distance between rows, "median_squared" is
            the paper's exp(−d²/s²) and "median" is exp(−d²/s). A number h gives exp(−d²/h²).
        standardize: Whether distances are taken after dividing by the whole sample's SD.
        two_way: For the ATE, match the arms to each other as the paper does, not each to the whole sample.
            True is refused for another estimand; the presets' "if ATE" is not.
        rank: The most columns of the kernel's factor. By default 2,000, or fewer on very many rows or arms, or with
            unequal sampling weights.
        between: For the ATE, the weight on the squared distance between the arms, beside each one's from the whole
            sample. 0 solves each arm alone. The default is 50.
    """

    ridge: float = 1e-3
    moments: str | None = "first"
    bandwidth: str | float = "median_squared"
    standardize: bool = True
    two_way: bool | str = False
    rank: int | None = None
    between: float | None = None

    designs = ("by", "observed")
    takes_target_means = False
    needs_all_rows = "its kernel"

    def __post_init__(self) -> None:
        check_number("ridge", self.ridge)
        check_choice("moments", self.moments, (None, "first", "propensity"))
        Kernel(self.bandwidth, self.standardize)  # checks them
        check_choice("two_way", self.two_way, (True, False, "if ATE"))
        if self.rank is not None:
            check_count("rank", self.rank)
        if self.between is not None:
            check_number("between", self.between)

    @property
    def kernel(self) -> Kernel:
        """The kernel, in which a fit's distance is also measured."""
        return Kernel(self.bandwidth, self.standardize)

    @classmethod
    def kdbc(cls, ridge: float = 0) -> Self:
        """The paper's KDBC: no moment constraints, covariates as given, and two-way for the ATE."""
        return cls(ridge, None, standardize=False, two_way="if ATE")

    @classmethod
    def kdm1(cls, ridge: float = 0) -> Self:
        """The paper's KDM1: KDBC with the means balanced exactly."""
        return replace(cls.kdbc(ridge), moments="first")

    @classmethod
    def kdps(cls, ridge: float = 0) -> Self:
        """The paper's KDps: KDBC with the mean propensity score balanced exactly."""
        return replace(cls.kdbc(ridge), moments="propensity")

    def weigh(self, task: Task) -> Weighting:
        study, is_ate = task.study, task.study.target.name == "ATE"
        if self.two_way is True and not is_ate:
            raise DataError(f"two_way=True is a form of the ATE, and has no meaning for the {study.target.name}.")
        if self.two_way and is_ate and study.lost:
            raise DataError("two_way cannot allow for observed=: it matches the arms to each other, not to the target.")
        if self.between is not None and is_ate and self.two_way:
            raise DataError("between= does nothing beside two_way, which has only that distance.")
        if self.between and not is_ate:
            raise DataError(f"between= belongs to the ATE, and has no meaning for the {study.target.name}.")
        if len(study.arms) > 2 and ((self.two_way and is_ate) or self.moments == "propensity"):
            raise DataError(f"two_way and moments='propensity' need two arms, but there are {len(study.arms)}.")
        between = 0.0
        if is_ate and not self.two_way:
            between = BETWEEN if self.between is None else float(self.between)
        factor, rest = self._factor(study, len(study.arms) if between else 1)
        task.extend(factor.extension)
        form = TwoWay if self.two_way and is_ate else ThreeWay if between else OneWay
        declared = form(factor.F, self._moments(task), max(self.ridge + rest, JITTER), between)
        try:
            weighting = declared.solve_declared(task)
        except InfeasibleError as error:
            if self.moments == "propensity" and not task.constraints:
                error.args = (f"The mean propensity score cannot be balanced. {error}",)
            raise
        rank = factor.F.shape[1]
        note = f"To keep the sampling design, the kernel is cut to rank {rank:,}, which adds {rest:.2g} to the ridge."
        model = {"rank": rank, "approximation_error": factor.error, "added_ridge": rest, "between": between}
        return replace(weighting, model=model, notes=(note,) if rest else ())

    def _factor(self, study: Study, joined: int) -> tuple[Factor, float]:
        """The kernel's factor for a problem in `joined` arms, and what to add to the ridge."""
        # The factor's error must be small beside the ridge, and precision is cheap on few rows.
        precision = 1e-12 if self.ridge < 1e-5 or study.size <= 1000 else 1e-7
        usual = min(default_rank(study.size, joined), study.size)
        rank = self.rank or min(usual, smooth_rank(study))
        factor = kernel_factor(study, precision, rank, self.bandwidth, self.standardize, joined)
        if self.rank is not None:
            check_smooth(study, factor)
        elif rank < usual and factor.error > precision:  # cut short on purpose, for the sampling weights
            return factor, left_out(study, factor)
        if factor.error > SPOILING_ERROR:
            warn(
                f"The kernel's factor stopped at its cap, rank {factor.F.shape[1]:,}, with an approximation error of "
                f"{factor.error:.2g}, so finer differences are not balanced. Raise rank=, or widen bandwidth=."
            )
        return factor, 0.0

    def _moments(self, task: Task) -> np.ndarray | None:
        if self.moments != "propensity":
            return task.study.X if self.moments else None
        check_overlap(task.study)
        task.extend(propensity := fit_logit(task).extension)
        scores = propensity.values
        return (scores - scores.mean()) / (scores.std() or 1)


@dataclass(frozen=True, eq=False)
class OneWay(Method):
    """Each arm against the target. `F` and `moments` have a row for each row of the study."""

    F: np.ndarray
    moments: np.ndarray | None
    ridge: float
    between: float

    def declare(self, arm: Arm) -> cp.Problem:
        ridge = cp.Parameter(nonneg=True, name="ridge", value=self.ridge)
        X, goal = (None, 0) if self.moments is None else arm.split(self.moments)
        return problems.kernel_balancing(arm.w, *arm.split(self.F), ridge, X, goal, arm.sample_weights)


class ThreeWay(OneWay):
    """The arms against the whole sample, and against each other."""

    joint_name = "three_way"

    def declare_jointly(self, arms: Mapping[Hashable, Arm]) -> cp.Problem:
        ridge, joined = cp.Parameter(nonneg=True, name="ridge", value=self.ridge), list(arms.values())
        Fs, embedding = split_factor(joined, self.F)
        Xs, goal = None, 0
        if self.moments is not None:
            Xs, (goal, *_) = zip(*(arm.split(self.moments) for arm in joined), strict=True)
        ws = [arm.w for arm in joined]
        bases = [arm.base for arm in joined if arm.sample_weights is not None]
        return problems.three_way_kernel_balancing(ws, Fs, embedding, self.between, ridge, Xs, goal, bases)


class TwoWay(OneWay):
    """The two arms against each other."""

    joint_name = "two_way"

    def declare_jointly(self, arms: Mapping[Hashable, Arm]) -> cp.Problem:
        control, treated = arms.values()
        w, ridge = cp.hstack([control.w, treated.w]), cp.Parameter(nonneg=True, name="ridge", value=self.ridge)
        base = None if treated.sample_weights is None else np.concatenate([control.base, treated.base])
        is_treated = np.arange(w.size) >= control.w.size
        return problems.two_way_kernel_balancing(w, self.F, is_treated, ridge, self.moments, base)
