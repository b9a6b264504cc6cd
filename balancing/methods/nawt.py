"""Navigated weighting."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy.special import expit

import problems
from balancing.arrays import Array, gram, whitener
from balancing.data import Study
from balancing.errors import DataError, SolveError
from balancing.methods import gmm
from balancing.methods.base import Task
from balancing.methods.propensity import (
    Logit,
    Powers,
    Propensity,
    fit_logit,
    inverse_probability,
    is_treated,
    power,
)
from balancing.options import check_choice, check_number
from balancing.solving import LeanVariable, store
from balancing.weighting import Weighting

ADAPTIVE = (0, 2, 4)
MOST_ROUNDS = 500


@dataclass(frozen=True)
class NAWT(Propensity):
    """A logistic propensity score, fitted most closely where the estimand's weights are large.

    Args:
        alpha: The power in the score's weight ω; 0 is IPW. "adaptive" takes the one of 0, 2 and 4
            whose estimate has the least variance, and needs `outcome=`.
        ate: For the ATE, "separate" fits a model for each arm, and "combined" one for both.
        overidentified: Add the balance conditions, and fit by two-step GMM.
    """

    alpha: float | str = 2
    ate: str = "separate"
    overidentified: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.alpha, str):
            check_choice("alpha", self.alpha, ("adaptive",))
        else:
            check_number("alpha", self.alpha)
        check_choice("ate", self.ate, ("separate", "combined"))
        check_choice("overidentified", self.overidentified, (True, False))

    @property
    def needs_outcome(self) -> bool:
        return self.alpha == "adaptive"

    def check_study(self, study: Study) -> None:
        if self.ate != "separate" and study.estimand != "ATE":
            raise DataError(f"ate={self.ate!r} has no meaning for estimand={study.estimand!r}.")
        super().check_study(study)

    def weigh(self, task: Task) -> Weighting:
        plain = fit_logit(task)
        plain.separated(task.study.reweighted)
        fits = {}
        if isinstance(self.alpha, str):
            for candidate in ADAPTIVE:
                with suppress(SolveError):  # a power with no finite solution is no candidate
                    fits[float(candidate)] = self._models(task, plain, candidate)
            alpha = min(fits, key=lambda each: _variance(task, inverse_probability(fits[each])))
        else:
            alpha = float(self.alpha)
            fits[alpha] = self._models(task, plain, alpha)
        models = fits[alpha]
        if self.overidentified:
            models = self._overidentify(task.study, models)
        weighting = inverse_probability(models)
        return replace(weighting, model={**weighting.model, "alpha": alpha})

    def _models(self, task: Task, plain: Logit, alpha: float) -> dict[Hashable, Logit]:
        """Controls get large weights where π is near 1, and the treated where it is near 0."""
        study = task.study
        suffix = f"(alpha={alpha})" if self.needs_outcome else ""
        if alpha == 0:
            return dict.fromkeys(study.reweighted, plain)
        if self.ate == "combined":
            return dict.fromkeys(
                study.reweighted, _navigate(task, f"navigated{suffix}", plain, ((alpha, 0), (0, alpha)))
            )
        return {
            arm: _navigate(
                task, task.step(f"navigated{suffix}", arm), plain, ((0, alpha) if arm == study.treated else (alpha, 0),)
            )
            for arm in study.reweighted
        }

    def _overidentify(self, study: Study, models: dict[Hashable, Logit]) -> dict[Hashable, Logit]:
        if self.ate == "combined":
            return dict.fromkeys(models, gmm.overidentified(models[study.treated], ((-1, -1),)))
        return {
            arm: gmm.overidentified(model, ((-1, 0) if arm == study.treated else (0, -1),))
            for arm, model in models.items()
        }


def _navigate(task: Task, name: str, plain: Logit, omega: Powers) -> Logit:
    """Refit the logistic regression with the last round's ω as weights, until they agree."""
    study = task.study
    beta = LeanVariable(len(plain.beta), name="beta")
    weights = cp.Parameter(study.size, nonneg=True, name="omega")
    problem = problems.logistic_regression(beta, study.design, is_treated(study), weights)
    s, eta, last, share = study.s(), plain.eta, np.zeros(study.size), 1.0
    bound = 20 * max(np.abs(plain.eta).max(), 10)
    for _ in range(MOST_ROUNDS):
        values = s * sum(power(eta, a, b) for a, b in omega)
        store(weights, values / values.mean())
        try:
            task.solver.solve(name, problem)
        except SolveError:
            if task.solver.name != "AUTO" or task.solver.options:
                raise
            break
        model = Logit(study, np.array(beta.value), omega)
        if not np.abs(model.eta).max() < bound:
            break
        move = expit(model.eta) - expit(eta)
        if np.abs(move).max() < 1e-6 and model.gap() < (1e-9 if task.solver.log[-1].solver == "NEWTON" else 1e-6):
            if _is_finite(model, plain, weights.value):
                return model.verify()
            break
        if move @ last < -0.7 * (last @ last):
            share = max(share / 2, 0.1)  # the rounds overshoot each other
        eta, last = eta + share * (model.eta - eta), move
    alpha = max(omega[0])
    sizes = " and ".join(f"{study.count(arm):,} rows in arm {arm!r}" for arm in study.arms)
    raise SolveError(
        f"NAWT found no finite solution at alpha={alpha:g}, with {sizes}: its score weights pile up on a few rows "
        "where the arms barely overlap. Use a smaller alpha (0 is IPW), or alpha='adaptive'."
    )


def _is_finite(model: Logit, plain: Logit, omega: Array) -> bool:
    """The equation also holds at infinity, where ω has silenced all the rows that pinned some coefficient."""
    design, s = model.study.design, model.study.s()
    basis = whitener(gram(design, s * power(plain.eta, 1, 1)), floor=1e-7)
    return bool(np.linalg.eigvalsh(basis.T @ gram(design, omega * power(model.eta, 1, 1)) @ basis).min() > 1e-7)


def _variance(task: Task, weighting: Weighting) -> float:
    study, total = task.study, np.zeros(task.study.size)
    for arm in study.observed:
        weights = weighting.of(study, arm)
        assert weights.influence is not None
        total += (1 if arm == study.treated else -1) * weights.influence(weights.mean(task.y)[1])
    return float(total[study.sampled] @ total[study.sampled])
