"""Differentiated confounder balancing."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import pandas as pd

import problems
from balancing.modelling import (
    Arm,
    Estimated,
    Method,
    OutcomeModel,
    Task,
    Weighting,
    by_arm,
    check_choice,
    check_count,
    check_number,
    double_selection,
    gram,
    polynomial,
    screen,
    solve_symmetric,
    warn,
)


@dataclass(frozen=True)
class DCB(Method):
    """Learns which terms matter for the outcome, together with weights that balance those.

    The default estimator is RA-DCB; `effect(estimator="weighted")` is plain DCB. The penalties
    apply to standardised terms, and to an outcome in units of its residual SD.

    Args:
        degree: Use all powers and products of the covariates up to this degree.
        fit_penalty: λ, on the outcome model's squared errors.
        weight_penalty: δ, on ‖p‖².
        l2: μ, on ‖β‖².
        l1: ν, on ‖β‖₁.
        screen: Whether a lasso first drops the terms that do not matter.
        loss: Each squared error's weight has 1/n_target added under "2019", and 1 under "2017".
        max_iter: The most rounds of the alternation.
        tol: The relative fall of J at which it stops.
        misfit: True is the objective as printed, whose weights favour rows with small errors. That biases it for
            skewed and 0/1 outcomes, and its screen looks at the outcome alone.
    """

    degree: int = 1
    fit_penalty: float = 1
    weight_penalty: float = 100
    l2: float = 1e-4
    l1: float = 1e-3
    screen: bool = True
    loss: str = "2019"
    max_iter: int = 500
    tol: float = 1e-10
    misfit: bool = False

    designs = ("by", "observed")
    needs_outcome = True
    needs_all_rows = "its outcome model"

    def __post_init__(self) -> None:
        for name in ("degree", "max_iter"):
            check_count(name, getattr(self, name))
        for name in ("fit_penalty", "l2", "l1", "tol"):
            check_number(name, getattr(self, name))
        check_number("weight_penalty", self.weight_penalty, above=0)
        for name in ("screen", "misfit"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("loss", self.loss, ("2019", "2017"))

    def weigh(self, task: Task) -> Weighting:
        terms = polynomial(task.study, self.degree)
        fits = {label: ArmFit(self, arm, terms.M, terms.parents) for label, arm in task.arms.items()}
        histories = [fit.alternate(task) for fit in fits.values()]
        for fit in fits.values():
            task.extend(terms.extension(fit.kept, fit.scored[: len(fit.kept)]))
        rounds = max(map(len, histories))
        model = {
            "confounder_weights": by_arm({arm: fit.confounder_weights(terms.names) for arm, fit in fits.items()}),
            "history": np.sum([np.pad(each, (0, rounds - len(each)), "edge") for each in histories], axis=0).tolist(),
        }
        predictions = {label: fit.predictions() for label, fit in fits.items()}
        weights = {label: fit.weights() for label, fit in fits.items()}
        return Weighting(weights, outcome_model=OutcomeModel(task.y, predictions), model=model)


class ArmFit:
    """One arm's alternation. The terms are centred on the target, so the paper's m is 0."""

    def __init__(self, options: DCB, arm: Arm, M: np.ndarray, parents: list[list[int]]):
        self.options, self.arm, self.rows, self.base = options, arm, arm.index, arm.base
        found = screen(M[self.rows], arm.y, self.base, parents)
        self.kept = found.kept if options.screen else np.arange(M.shape[1])
        if options.screen and not options.misfit:
            self.kept = double_selection(M, arm, found, parents)
        # With no term left the β step would be empty; one column of zeros keeps it well formed.
        self.all_rows = M[:, self.kept] if len(self.kept) else np.zeros((len(M), 1))
        self.M = self.all_rows[self.rows]
        self.centre, self.unit = float(np.average(arm.y, weights=self.base)), found.noise
        self.y = (arm.y - self.centre) / self.unit
        # The size of a target of means is unknown, so the arm's stands in.
        target_size = arm.study.target_size or len(arm.X)
        self.c = self.base / (target_size if options.loss == "2019" else 1)
        # At 1/n, the weights' part of J cannot shrink β to hide an imbalance. And with no misfit to hold down, the
        # default δ comes to 1, at which that part is the squared bias plus the variance.
        self.emphasis = 1.0 if options.misfit else 1 / len(self.base)
        self.delta = options.weight_penalty / (1 if options.misfit else 100)

        # Starting from least squares matters: from equal weights, the first β would only hide the imbalance.
        self.beta = np.zeros(self.M.shape[1])
        self.beta[np.searchsorted(self.kept, found.kept)] = found.coefficients / self.unit
        self.p = self.q = self.base / len(self.base)
        self.first_sd = np.std(self.M @ self.beta)

    @property
    def error_weights(self) -> np.ndarray:
        return self.c + (self.p if self.options.misfit else self.q)

    def intercept(self) -> float:
        """The unpenalised intercept that is best for the current β and p."""
        return float(np.average(self.y - self.M @ self.beta, weights=self.error_weights))

    def residuals(self) -> np.ndarray:
        return self.y - self.M @ self.beta - self.intercept()

    def objective(self) -> float:
        options, beta, p = self.options, self.beta, self.p
        balance = (p @ self.M @ beta) ** 2 + self.delta * p @ (p / self.base)
        errors = options.fit_penalty * self.error_weights @ self.residuals() ** 2
        return float(self.emphasis * balance + errors + options.l2 * beta @ beta + options.l1 * np.abs(beta).sum())

    def alternate(self, task: Task) -> list[float]:
        """Minimise J over the weights and over β in turn, and return J by round."""
        options, arm, (n, k) = self.options, self.arm, self.M.shape
        beta = cp.Variable(k, name="beta").set_label("β: the confounder weights")
        score = cp.Parameter(n, name="score").set_label("score: each row's predicted outcome, less the target's")
        misfit = cp.Parameter(n, name="misfit").set_label("misfit: each row's squared error, times fit_penalty")
        gap = cp.Parameter(k, name="gap").set_label("gap: the terms' imbalance, scaled")
        R = cp.Parameter((min(n, k), k), name="R").set_label("R: the weighted terms, reduced to a triangle")
        r = cp.Parameter(min(n, k), name="r").set_label("r: the weighted outcome, reduced with them")
        if options.misfit:
            weight_step = problems.dcb_weights(arm.w, score, misfit, self.delta, arm.sample_weights)
        else:
            weight_step = problems.dcb_balance(arm.w, score, self.delta, arm.sample_weights)
        confounder_step = problems.dcb_confounders(beta, gap, R, r, options.l2, options.l1)

        def feed_weights() -> None:
            self.scored, self.score = self.beta, self.all_rows @ self.beta
            score.value = self.score[self.rows]
            if options.misfit:
                misfit.value = options.fit_penalty * self.residuals() ** 2

        def feed_confounders() -> None:
            self.p = arm.w.value / n
            # Centring takes out the intercept. The triangle is shorter than the rows, with the same Gram matrix.
            rows, weights = np.column_stack([self.M, self.y]), options.fit_penalty * self.error_weights
            rows -= self.error_weights @ rows / self.error_weights.sum()
            triangle = np.asarray(np.linalg.qr(rows * np.sqrt(weights)[:, None], mode="r"))[: min(n, k)]
            gap.value, R.value, r.value = -np.sqrt(self.emphasis) * self.p @ self.M, triangle[:, :k], triangle[:, k]

        def objective() -> float:
            self.beta = np.array(beta.value)
            return self.objective()

        steps = {"weights": (weight_step, feed_weights), "confounders": (confounder_step, feed_confounders)}
        rounds = task.alternate(steps, objective, max_iter=options.max_iter, tol=options.tol)
        self.step = task.differentiate(arm, self.score)
        self._warn_if_collapsed()
        if options.misfit:
            self._warn_if_skewed(task.aside())
        return rounds.history

    def _warn_if_collapsed(self) -> None:
        if np.std(self.M @ self.beta) <= max(0.1 * self.first_sd, 1e-6):
            cause = "Raise fit_penalty, or lower l1 and l2" if len(self.kept) else "No term predicts the outcome"
            warn(
                f"DCB's confounder weights β collapsed to 0 in arm {self.arm.label!r}, so nothing is balanced and "
                f"the estimate is near the raw difference. {cause}."
            )

    def _warn_if_skewed(self, aside: Task) -> None:
        """J's term Σ p e² favours rows with small errors, which moves a skewed outcome from its mean to its mode."""
        w, e = cp.Variable(len(self.p), nonneg=True), self.residuals()
        aside.solve("balance alone", problems.dcb_balance(w, self.M @ self.beta, self.delta, self.base))
        tilt = self.p - w.value / w.size
        shift = tilt @ e
        if abs(shift) > max(4 * np.linalg.norm(tilt * e), 0.5 * np.linalg.norm(self.p)):
            warn(
                f"The outcome is skewed in arm {self.arm.label!r}, and DCB's weights favour rows with small errors. "
                f"That moves the arm's mean by about {shift * self.unit:.3g}, which is bias. Raise weight_penalty "
                "until this warning stops, or leave misfit=True out."
            )

    def confounder_weights(self, names: pd.Index) -> pd.Series:
        values = np.zeros(len(names))
        values[self.kept] = (self.beta * self.unit)[: len(self.kept)]
        return pd.Series(values, names, name="confounder_weight")

    def weights(self) -> Estimated:
        return Estimated(self.rows, self.p, lambda u: self._influence(u, np.zeros(len(self.all_rows))))

    def predictions(self) -> Estimated:
        values = self.centre + self.unit * (self.intercept() + self.all_rows @ self.beta)
        return Estimated(slice(None), values, lambda v: self._influence(np.zeros(len(self.p)), v), self._design)

    def _influence(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Each row's influence on Σ u p + Σ v prediction.

        The weight step says how p depends on the sample, and on θ: the intercept and the nonzero β. With p
        eliminated so, θ follows from ∂J/∂θ = 0.
        """
        options, study, p, e = self.options, self.arm.study, self.p, self.residuals()
        design, score = self._design, self.score
        k, lam = design.shape[1] - 1, options.fit_penalty
        if 2 * k > len(p):
            warn(f"DCB fits {k:,} terms to {len(p):,} rows, so its residuals and its standard error are too small.")
        own, is_term = design[self.rows], np.arange(k + 1) > 0
        gap = p @ own * is_term
        balance = 2 * (p @ score[self.rows] * design * is_term + np.outer(score, gap))
        cross = balance[self.rows] - 2 * lam * options.misfit * e[:, None] * own  # the weight step's ∂² / ∂p ∂θ
        moves = self.step.response(cross) * (1 if options.misfit else len(p))  # dcb_balance has a factor n
        cross, balance = self.emphasis * cross, self.emphasis * balance  # as they count in J
        hessian = 2 * (lam * gram(own, self.error_weights) + np.diag(options.l2 * is_term))
        hessian += 2 * self.emphasis * np.outer(gap, gap)
        adjoint = solve_symmetric(hessian + cross.T @ moves, u @ moves + self.unit * v @ design)

        influence = self.step.influence(u - cross @ adjoint)
        errors = 2 * lam * e * (own @ adjoint)
        influence[self.rows] += self.c * errors + (0 if options.misfit else self.q * (errors - self.q @ errors))
        through_size = self.c @ errors if options.loss == "2019" else 0
        target = study.target_rows
        influence[target] += study.shares(target) * (balance[target] @ adjoint - through_size)
        return influence

    @cached_property
    def _design(self) -> np.ndarray:
        """An intercept and the terms whose final β is not 0."""
        return np.column_stack([np.ones(len(self.all_rows)), self.all_rows[:, np.abs(self.beta) > 1e-7]])
