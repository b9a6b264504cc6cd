"""The root of NAWT's equation.

Coefficients β give each row a weight ω. They are a root if the logistic regression with those weights returns β again.
The equation is also the gradient of a *pseudo-likelihood*, which is not concave.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from scipy.special import expit

import problems
from balancing.errors import SolveError
from balancing.modelling import LeanVariable, Logit, Task, gram, whitener

MOST_STEPS, MOST_CLIMBS = 40, 200
Omega: TypeAlias = tuple[tuple[float, float], ...] | Callable[[np.ndarray], np.ndarray]  # as `Logit` takes it


@dataclass(frozen=True)
class Equation:
    """Σ s (t − π) ω(π) x = 0. Its root is sought from the plain fit."""

    plain: Logit
    omega: Omega

    def root(self) -> Logit | None:
        """A finite root, or None if neither way finds one."""
        root = self.by_newton(self.plain)
        if root is not None and self._is_peak(root):
            return root
        return self.by_climbing() or root  # a climb can reach a peak that Newton's method passes by

    def confirm(self, root: Logit, task: Task, name: str) -> None:
        """Have the fit's solver solve the declared regression at the root's ω. It must give the root back."""
        study, beta = root.study, LeanVariable(len(root.beta), name="beta")
        weights = cp.Parameter(study.size, nonneg=True, name="omega").set_label("ω: each row's weight, at the root")
        weights.value = self._weights(root)
        problem = problems.logistic_regression(beta, study.lean_design, study.is_treated, weights)
        refitted = study.lean_design @ task.solve_model(name, problem)
        move = np.average(np.abs(expit(refitted) - expit(root.eta)), weights=weights.value)
        if not move < 1e-5:
            raise SolveError(f"The solver's fit is {move:.2g} from the root of NAWT's equation. Use solver='NEWTON'.")

    def by_newton(self, start: Logit) -> Logit | None:
        """Newton's method. No step moves the log odds by more than 1, in the plain fit's root mean square."""
        model = replace(start, omega=self.omega)
        for _ in range(MOST_STEPS):
            gradient, hessian = self._derivatives(model)
            try:
                step = np.linalg.solve(hessian, -gradient)
            except np.linalg.LinAlgError:
                return None
            model = self._moved(model, step / max(1, np.linalg.norm(step) / self._radius))
            if not self._is_in_bounds(model):
                return None
            if self._is_small(step):
                return model if model.gap() < 1e-7 and self._is_finite(model) else None
        return None

    def by_climbing(self) -> Logit | None:
        """Climb the pseudo-likelihood from the plain fit, by Newton's steps with Levenberg and Marquardt's damping."""
        model = replace(self.plain, omega=self.omega)
        for _ in range(MOST_CLIMBS):
            gradient, hessian = self._derivatives(model)
            # This much damping turns the step uphill, and keeps it within the radius.
            damping = max(np.linalg.eigvalsh(hessian)[-1], 0) + np.linalg.norm(gradient) / self._radius
            step = np.linalg.lstsq(damping * np.eye(len(gradient)) - hessian, gradient)[0]
            while not self._is_small(step) and self._rise(model, gradient, step) <= 0:
                step /= 2
            if self._is_small(step):
                return self.by_newton(model)  # a climb also comes to rest on its way to infinity, but Newton's does not
            model = self._moved(model, step)
            if not (self._is_in_bounds(model) and self._is_finite(model)):
                return None
        return None

    def _rise(self, model: Logit, gradient: np.ndarray, step: np.ndarray) -> float:
        """What a step adds to the pseudo-likelihood. That has no formula for a user's ω, so this is Simpson's rule."""
        middle, end = (self._gradient(self._moved(model, share * step).scores()[0]) for share in (0.5, 1))
        return float((gradient + 4 * middle + end) @ step) / 6

    def _moved(self, model: Logit, step: np.ndarray) -> Logit:
        return replace(model, beta=model.beta + self._basis @ step)

    def _is_small(self, step: np.ndarray) -> bool:
        """Newton's step after such a one would be about its square."""
        return bool(np.linalg.norm(step) < 1e-6 * self._radius)

    def _gradient(self, scores: np.ndarray) -> np.ndarray:
        return (self.plain.study.base() * scores) @ self.plain.study.lean_design @ self._basis

    def _derivatives(self, model: Logit) -> tuple[np.ndarray, np.ndarray]:
        """The pseudo-likelihood's gradient and Hessian, in the basis."""
        scores, slopes = model.scores()
        return self._gradient(scores), self._information(model.study.base() * slopes)

    def _weights(self, model: Logit) -> np.ndarray:
        values = self.plain.study.base() * model.omegas()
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
        # A direction that moves only rows which are fitted perfectly, such as a level of controls, has run off already.
        has_residual = np.abs(self.plain.scores()[0]) > 1e-5
        independent = whitener(gram(design, self.plain.study.base() * has_residual))
        return independent @ whitener(independent.T @ gram(design, self._curvatures) @ independent, floor=1e-7)

    def _information(self, curvatures: np.ndarray) -> np.ndarray:
        return self._basis.T @ gram(self.plain.study.lean_design, curvatures) @ self._basis

    def _is_in_bounds(self, model: Logit) -> bool:
        return bool(np.abs(model.eta).max() < 20 * max(np.abs(self.plain.eta).max(), 10))

    def _is_finite(self, model: Logit) -> bool:
        """The equation also holds at infinity, where ω has silenced all the rows that pinned some coefficient."""
        return bool(np.linalg.eigvalsh(self._information(self._weights(model) * model.power(1, 1)))[0] > 1e-12)

    def _is_peak(self, model: Logit) -> bool:
        return bool(np.linalg.eigvalsh(self._derivatives(model)[1])[-1] < 0)
