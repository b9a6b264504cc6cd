"""The root of NAWT's equation.

Coefficients β give each row a weight ω. They are a root if the logistic regression with those weights returns β again.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from scipy.special import expit

import problems
from balancing.errors import SolveError
from balancing.modelling import LeanVariable, Logit, Task, gram, whitener

MOST_STEPS, MOST_ROUNDS = 40, 500
Omega: TypeAlias = tuple[tuple[float, float], ...] | Callable[[np.ndarray], np.ndarray]  # as `Logit` takes it


@dataclass(frozen=True)
class Equation:
    """Σ s (t − π) ω(π) x = 0. Its root is sought from the plain fit."""

    plain: Logit
    omega: Omega

    def root(self, task: Task) -> Logit | None:
        """A finite root, or None if neither way finds one."""
        root = self.by_newton(self.plain)
        if root is not None and self._is_peak(root):
            return root
        # The rounds climb the pseudo-likelihood, so they can reach a peak that Newton's method passes by.
        return self._polished(self.by_rounds(task.aside("NEWTON"))) or root

    def confirm(self, root: Logit, task: Task, name: str) -> None:
        """Have the fit's solver solve the declared regression at the root's ω. It must give the root back."""
        problem, weights = self._declare()
        weights.value = self._weights(root)
        refitted = root.study.lean_design @ task.solve_model(name, problem)
        if not (move := np.average(np.abs(expit(refitted) - expit(root.eta)), weights=weights.value)) < 1e-5:
            raise SolveError(f"The solver's fit is {move:.2g} from the root of NAWT's equation. Use solver='NEWTON'.")

    def by_newton(self, start: Logit) -> Logit | None:
        """Newton's method. No step moves the log odds by more than 1, in the plain fit's root mean square."""
        study, model = self.plain.study, replace(start, omega=self.omega)
        for _ in range(MOST_STEPS):
            values, slopes = model.scores()
            jacobian = self._information(study.base() * slopes)
            try:
                step = np.linalg.solve(jacobian, -(study.base() * values) @ study.lean_design @ self._basis)
            except np.linalg.LinAlgError:
                return None
            size = np.linalg.norm(step) / self._radius
            model = replace(model, beta=model.beta + self._basis @ step / max(1, size))
            if not self._is_in_bounds(model):
                return None
            if size < 1e-6:  # the step after this one would be about its square
                return model if model.gap() < 1e-7 and self._is_finite(model) else None
        return None

    def by_rounds(self, search: Task) -> Logit | None:
        """Refit the declared regression with the last round's ω as weights, until they agree."""
        study, (problem, weights) = self.plain.study, self._declare()
        current, last, share = self.plain, np.zeros(study.size), 1.0
        with suppress(SolveError):  # as the coefficients run off, so few rows keep a weight that they separate
            for _ in range(MOST_ROUNDS):
                weights.value = self._weights(current)
                model = Logit(study, search.solve_model("round", problem), self.omega)
                move = expit(model.eta) - expit(current.eta)
                if not self._is_in_bounds(model):
                    return None
                if np.abs(move).max() < 1e-6:
                    return model
                if move @ last < -0.7 * (last @ last):
                    share = max(share / 2, 0.1)  # the rounds overshoot each other
                current, last = Logit(study, current.beta + share * (model.beta - current.beta)), move
        return None

    def _polished(self, model: Logit | None) -> Logit | None:
        """The rounds also come to rest on their way to infinity, where Newton's steps do not."""
        return model and self.by_newton(model)

    def _declare(self) -> tuple[cp.Problem, cp.Parameter]:
        study = self.plain.study
        beta = LeanVariable(len(self.plain.beta), name="beta")
        weights = cp.Parameter(study.size, nonneg=True, name="omega").set_label("ω: each row's weight, at the root")
        return problems.logistic_regression(beta, study.lean_design, study.is_treated, weights), weights

    def _weights(self, model: Logit) -> np.ndarray:
        values = self.plain.study.base() * replace(model, omega=self.omega).omegas()
        return values / values.mean()

    @cached_property
    def _curvatures(self) -> np.ndarray:
        return self.plain.study.base() * self.plain.power(1, 1)

    @cached_property
    def _radius(self) -> float:
        return float(np.sqrt(self._curvatures.sum()))

    @cached_property
    def _basis(self) -> np.ndarray:
        """The directions that the plain fit pins down, each with an information of 1."""
        design = self.plain.study.lean_design
        independent = whitener(gram(design, self.plain.study.base()))
        return independent @ whitener(independent.T @ gram(design, self._curvatures) @ independent, floor=1e-7)

    def _information(self, curvatures: np.ndarray) -> np.ndarray:
        return self._basis.T @ gram(self.plain.study.lean_design, curvatures) @ self._basis

    def _is_in_bounds(self, model: Logit) -> bool:
        return bool(np.abs(model.eta).max() < 20 * max(np.abs(self.plain.eta).max(), 10))

    def _is_finite(self, model: Logit) -> bool:
        """The equation also holds at infinity, where ω has silenced all the rows that pinned some coefficient."""
        return bool(np.linalg.eigvalsh(self._information(self._weights(model) * model.power(1, 1)))[0] > 1e-12)

    def _is_peak(self, model: Logit) -> bool:
        slopes = model.scores()[1]
        return bool(np.linalg.eigvalsh(self._information(model.study.base() * slopes))[-1] < 0)
