"""Navigated weighting."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from balancing.errors import DataError, SolveError
from balancing.methods.propensity.base import Propensity
from balancing.methods.propensity.gmm import overidentified
from balancing.methods.propensity.nawt_functions import balance_features, check_omega, mirrored
from balancing.methods.propensity.nawt_root import Equation, Omega
from balancing.modelling import (
    Logit,
    Study,
    Task,
    Weighting,
    check_choice,
    check_number,
    check_overlap,
    counted,
    fit_logit,
    inverse_probability,
    warn,
)

AUTO = (2.0, 1.5, 1.0, 0.5, 0.0)
ADAPTIVE = (0.0, 2.0, 4.0)


@dataclass(frozen=True, repr=False)
class NAWT(Propensity):
    """A logistic propensity score, fitted most closely where the estimand's weights are large.

    Args:
        alpha: The power in the score's weight ω; 0 is IPW. "auto" is 2 if the equation has a root
            there, and otherwise the largest of 1.5, 1, 0.5 and 0 that has, with a warning. "adaptive" takes
            the one of 0, 2 and 4 whose estimate has the least variance, and needs `outcome=`.
        ate: For the ATE, "separate" fits a model for each arm, and "combined" one for both.
        overidentified: Add the balance conditions, and fit by two-step GMM. "continuous" updates the GMM's weights
            with the coefficients.
        omega: Any other ω, as a smooth function of an array of probabilities π. It serves the controls' weights,
            and ω(1 − π) the treated's. So `lambda pi: pi**2` is `alpha=2`.
        balance: What `overidentified` balances, in place of the terms. It is a function from a DataFrame of the
            terms, in your units, to one or more columns.
    """

    alpha: float | str = "auto"
    ate: str = "separate"
    overidentified: bool | str = False
    omega: Callable[[np.ndarray], Any] | None = None
    balance: Callable[[pd.DataFrame], Any] | None = None

    needs_all_rows = "its search for a root"

    def __post_init__(self) -> None:
        if isinstance(self.alpha, str):
            check_choice("alpha", self.alpha, ("auto", "adaptive"))
        else:
            check_number("alpha", self.alpha)
        check_choice("ate", self.ate, ("separate", "combined"))
        check_choice("overidentified", self.overidentified, (True, False, "continuous"))
        if self.omega is not None:
            if self.alpha != "auto":
                raise DataError("omega= takes the place of alpha=. Pass one of them.")
            check_omega(self.omega)
        if self.balance is not None and not callable(self.balance):
            raise DataError(
                "balance must be a function of the terms' DataFrame, such as lambda X: np.hstack([X, X**2]), "
                f"not a {type(self.balance).__name__}."
            )
        if self.balance is not None and not self.overidentified:
            raise DataError("balance= belongs to overidentified=True, and does nothing without it.")

    @property
    def needs_outcome(self) -> bool:  # type: ignore[override]
        return self.alpha == "adaptive"

    @property
    def note_on_formulation(self) -> str:  # type: ignore[override]
        if self.overidentified:
            return "These problems give only the start. The over-identified fit is not convex, and SciPy finishes it."
        return "The weights ω depend on β. At the root of NAWT's equation, the regression that they weight returns β."

    def weigh(self, task: Task) -> Weighting:
        if self.ate != "separate" and task.study.target.name != "ATE":
            raise DataError(f"ate={self.ate!r} has no meaning for the {task.study.target.name}.")
        check_overlap(task.study)
        plain = fit_logit(task)
        plain.separated(task.study.reweighted)
        if self.omega is not None:
            models = self._roots(task, plain, "navigated", partial(mirrored, self.omega))
            if not models:
                raise SolveError(f"{_no_root(task.study, 'for this omega')} Use one that is smooth and varies less.")
            return self._weighting(task.study, models)
        fits = {}
        tried = {"auto": AUTO, "adaptive": ADAPTIVE}[self.alpha] if isinstance(self.alpha, str) else (self.alpha,)
        for alpha in tried:
            models = self._models(task, plain, float(alpha))
            if models:
                fits[float(alpha)] = models
                if self.alpha == "auto":
                    break
        if not fits:
            raise SolveError(
                f"{_no_root(task.study, f'at alpha={alpha:g}')} Use a smaller alpha (0 is IPW), or alpha='auto'."
            )
        if self.alpha == "adaptive":
            alpha = min(fits, key=lambda each: _variance(task, inverse_probability(fits[each])))
        notes = []
        if self.alpha == "auto" and alpha != AUTO[0]:
            notes.append(f"NAWT used alpha={alpha:g}." if alpha else "NAWT used alpha=0, which is IPW.")
            warn(f"{_no_root(task.study, f'at alpha={AUTO[0]:g}')} {notes[0]}")
        weighting = self._weighting(task.study, fits[alpha])
        return replace(weighting, model={**weighting.model, "alpha": float(alpha)}, notes=tuple(notes))

    def _models(self, task: Task, plain: Logit, alpha: float) -> dict[Hashable, Logit] | None:
        if alpha == 0:
            return dict.fromkeys(task.study.reweighted, plain)
        name = f"navigated(alpha={alpha:g})" if self.needs_outcome else "navigated"
        return self._roots(task, plain, name, lambda sides: tuple((0, alpha) if t else (alpha, 0) for t in sides))

    def _roots(
        self, task: Task, plain: Logit, name: str, omega: Callable[[list[bool]], Omega]
    ) -> dict[Hashable, Logit] | None:
        """Each arm's model, if all have one. `omega` is told, for each arm that a model serves, if it is treated.

        Controls get large weights where π is near 1, and the treated where it is near 0.
        """
        study = task.study
        if self.ate == "combined":
            equations = {name: Equation(plain, omega([False, True]))}
        else:
            equations = {
                task.step(name, arm): Equation(plain, omega([arm == study.treated])) for arm in study.reweighted
            }
        roots = []
        for equation in equations.values():
            root = equation.root()
            if root is None:
                return None
            roots.append(root)
        for (step, equation), root in zip(equations.items(), roots, strict=True):
            equation.confirm(root, task, step)
        return dict(zip(study.reweighted, cycle(roots)))

    def _weighting(self, study: Study, models: dict[Hashable, Logit]) -> Weighting:
        if not self.overidentified:
            return inverse_probability(models)
        features = None if self.balance is None else balance_features(self.balance, study)
        refit = partial(overidentified, features=features, updates=self.overidentified == "continuous")
        if self.ate == "combined":
            return inverse_probability(refit(models[study.treated], ((-1, -1),)))
        balance = {study.treated: ((-1, 0),), study.control: ((0, -1),)}
        return inverse_probability({arm: refit(each, balance[arm]) for arm, each in models.items()})


def _no_root(study: Study, where: str) -> str:
    sizes = " and ".join(f"{counted(study.count(arm), 'row')} in arm {arm!r}" for arm in study.groups)
    return (
        f"NAWT found no finite solution {where}, with {sizes}: its score weights pile up on a few rows "
        "where the arms barely overlap."
    )


def _variance(task: Task, weighting: Weighting) -> float:
    study, total = task.study, np.zeros(task.study.size)
    for arm in study.arms:
        weights = weighting.of(study, arm)
        assert weights.influence is not None
        total += (1 if arm == study.treated else -1) * weights.influence(weights.mean(task.y)[1])
    return float(total[study.sampled] @ total[study.sampled])
