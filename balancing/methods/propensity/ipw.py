"""Inverse probability weighting."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import log_expit, log_softmax

import problems
from balancing.errors import DataError
from balancing.methods.propensity.base import Propensity
from balancing.modelling import (
    LeanVariable,
    Learner,
    Logit,
    Study,
    Task,
    Weighting,
    check_choice,
    check_number,
    check_overlap,
    fit_logit,
    fold_numbers,
    in_stages,
    inverse_learned,
    inverse_multinomial,
    inverse_probability,
)

FOLDS = 5


@dataclass(frozen=True, repr=False)  # Method's own keeps a pipeline or an array to one line
class IPW(Propensity):
    """Inverse probabilities from a logistic regression, or a multinomial one for three or more arms.

    Args:
        penalty: A lasso penalty on the standardised coefficients, added to the mean log loss; or
            "cv" to choose it by five-fold cross-validation.
        clip: Keep the probabilities between `clip` and 1 − `clip`.
        model: Any scikit-learn classifier, in place of the regression. It is cloned and cross-fitted.
        folds: The number of folds for `model`.
        seed: Of those folds, and of any `random_state` that the model leaves open.
        cluster: Each row's cluster, given as an outcome is. A cluster stays in one fold.
    """

    penalty: float | str | None = None
    clip: float | None = None
    model: Any = None
    folds: int = FOLDS
    seed: int = 0
    cluster: Any = None

    estimands = ("ATT", "ATC", "ATE", "ATO", "AO")
    designs = ("by", "over_time", "observed")
    takes_many_arms = True
    pools_periods = True

    def __post_init__(self) -> None:
        if isinstance(self.penalty, str):
            check_choice("penalty", self.penalty, ("cv",))
        elif self.penalty is not None:
            check_number("penalty", self.penalty)
        if self.clip is not None:
            check_number("clip", self.clip, above=0, below=0.5)
        if self.model is None:
            if (self.folds, self.seed) != (FOLDS, 0) or self.cluster is not None:
                raise DataError("IPW's folds=, seed= and cluster= belong to model=, and do nothing without it.")
        elif self.penalty is not None:
            raise DataError("penalty= belongs to IPW's own regression, and does nothing beside model=.")
        elif not (learner := self._learner()).is_classifier:
            raise DataError(f"model must be a classifier with predict_proba, and {learner.name} is not.")
        else:  # copies, out of reach of what the caller does later
            object.__setattr__(self, "model", learner.estimator)
            object.__setattr__(self, "cluster", copy(self.cluster))

    def _learner(self) -> Learner:
        return Learner(self.model, "model", self.folds, self.seed)

    @property
    def needs_all_rows(self) -> str:  # type: ignore[override]
        if self.model is not None:
            return "model="
        return "penalty='cv'" if self.penalty == "cv" else ""

    def weigh(self, task: Task) -> Weighting:
        return in_stages(task, self._one_stage, IPW().weigh)

    def _one_stage(self, task: Task) -> Weighting:
        study = task.study
        check_overlap(study)
        if self.model is not None:
            return inverse_learned(study, self._learner(), self.cluster, self.clip)
        value = _cross_validate(task) if self.penalty == "cv" else float(self.penalty or 0)
        if len(study.groups) == 2 and not value:
            weighting = inverse_probability(fit_logit(task), self.clip)
        else:
            penalty = _penalty(study, value) if value else None
            found = task.solve_model("propensity", _regression(study, study.base(), penalty))
            if len(study.groups) > 2:
                weighting = inverse_multinomial(study, found, lasso=value > 0, clip=self.clip)
            else:
                active = np.append(True, np.abs(found[1:]) > 1e-7)
                weighting = inverse_probability(Logit(study, found, active=active), self.clip)
        return replace(weighting, model={**weighting.model, "penalty": value})


def _penalty(study: Study, value: float) -> cp.Parameter:
    """A penalty for each term that is `value` on the scale of the whole sample's SD."""
    return cp.Parameter(len(study.sd), nonneg=True, name="penalty", value=value * study.sd)


def _regression(study: Study, weights: cp.Parameter | np.ndarray, penalty: cp.Parameter | None) -> cp.Problem:
    if len(study.groups) > 2:
        B = LeanVariable((study.lean_design.shape[1], len(study.groups)), name="B")
        by_class = None if penalty is None else cp.reshape(penalty, (penalty.size, 1), order="F")
        return problems.multinomial_regression(B, study.lean_design, study.membership, weights, by_class)
    beta = LeanVariable(study.lean_design.shape[1], name="beta")
    return problems.logistic_regression(beta, study.lean_design, study.is_treated, weights, penalty)


def _cross_validate(task: Task) -> float:
    """The penalty with the least held-out log loss."""
    study, search = task.study, task.aside()
    s, T = study.base(), study.membership
    Z = (study.lean_X - s @ study.lean_X / study.size) / study.sd
    grid = max(np.abs(Z.T @ (s[:, None] * T)).max() / study.size, 1e-6) * np.logspace(0, -3, 16)
    numbers = np.concatenate([fold_numbers(Z[rows], s[rows], folds=FOLDS) for rows in study.groups.values()])
    weights, penalty = cp.Parameter(study.size, nonneg=True), _penalty(study, 1)
    problem = _regression(study, weights, penalty)
    losses: list[float] = []
    for value in grid:
        penalty.value = value * study.sd
        losses.append(0.0)
        for fold in range(FOLDS):
            train = s * (numbers != fold)
            if not (train @ T).all():
                continue  # an arm of one row
            weights.value = train / train.mean()
            eta = study.lean_design @ search.solve_model(fold, problem)
            logs = log_softmax(eta, axis=1) if eta.ndim > 1 else log_expit(np.column_stack([-eta, eta]))
            losses[-1] -= (s - train) @ (T * logs).sum(axis=1)
        if len(losses) - np.argmin(losses) > 3:
            break
    return float(grid[np.argmin(losses)])
