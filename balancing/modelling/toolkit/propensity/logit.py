"""A logistic propensity model, and how its coefficients depend on the sample."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np
from scipy.special import expit, log_expit

import problems
from balancing.data import Study, overridable
from balancing.data.row_functions import Extension, RowValue, SamplingWeight, clipped, linear_predictor
from balancing.errors import SolveError
from balancing.modelling.influence.derivative import (
    OWN_EQUATIONS,
    Deferred,
    Derivative,
    Influence,
    NoDerivative,
    Origin,
)
from balancing.modelling.influence.leverage import Leverage
from balancing.modelling.influence.loss import Loss
from balancing.modelling.influence.sandwich import Sandwich
from balancing.modelling.task import Task
from balancing.modelling.toolkit.propensity import overlap
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, gram
from balancing.support.internals import LeanVariable

# A sum of terms π^a (1 − π)^b, as its pairs (a, b). Every weight and tilt has this form.
Powers: TypeAlias = tuple[tuple[float, float], ...]
Omega: TypeAlias = Powers | Callable[[Array], Array]
ONE: Powers = ((0, 0),)
FARTHEST = 30  # a user's ω is read within these log odds, so that π does not round to 1
STEP = 1e-4  # in the log odds, for the finite differences of a user's ω
SOLVED = 1e-5  # the largest gap in the equation that a standard error puts down to the solver
CERTAIN = 11.5  # log odds beyond which a row's own arm has a probability within 1e-5 of 1


def power(eta: Array, a: float, b: float) -> Array:
    """π^a (1 − π)^b at the log odds eta, without forming 1 − π."""
    if a + b == 0:
        return np.exp(a * eta)
    return np.exp(a * log_expit(eta) + b * log_expit(-eta))


def log_slope(eta: Array, a: float, b: float) -> Array:
    """The derivative of the logarithm of `power` in eta."""
    return a - (a + b) * expit(eta) if a + b else np.full_like(eta, a)


@dataclass(frozen=True, eq=False)
class Logit:
    """A fitted propensity model: π is the logistic function of `study.design @ beta`.

    The standard error follows from the equation Σ s (t − π) ω(π) x = 0 that the coefficients solve. There s is a row's
    sampling weight, t is 1 if it is treated and otherwise 0, and x is its row of `study.design`. If they solve
    no such equation, it follows from the problem whose solution they are: a smooth loss, with a ridge, a lasso or both.

    Attributes:
        study: The rows that the model was fitted to.
        beta: The coefficients, with the intercept first.
        omega: The function ω. Give a sum of terms π^a (1 − π)^b as their pairs (a, b), or give any smooth function of
            an array of probabilities. The default, 1, is maximum likelihood. Pass None if the coefficients solve no
            such equation. If they miss the one that you state, it is not used.
        active: A mask of the coefficients that a lasso has left free, or None if there was no lasso.
    """

    study: Study
    beta: Array
    omega: Omega | None = ONE
    active: Array | None = None
    _loss: Loss | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_loss", Loss.find(self.study, self.beta))

    @cached_property
    def eta(self) -> Array:
        """Each row's log odds."""
        return self.study.lean_design @ self.beta

    def power(self, a: float, b: float) -> Array:
        """π^a (1 − π)^b for each row."""
        return power(self.eta, a, b)

    @property
    def log_odds(self) -> RowValue:
        """`eta`, for any row."""
        return linear_predictor(self.study, self.beta[1:], self.beta[0])

    @property
    def extension(self) -> Extension:
        """The propensity score, as a feature that new rows have too."""
        return Extension.of(expit(self.eta), expit(self.log_odds))

    def rule(self, arm: Hashable, limit: float = np.inf) -> RowValue:
        """An arm's inverse probability weights, for any row. `limit` clips the log odds."""
        eta = self.log_odds if limit == np.inf else clipped(self.log_odds, -limit, limit)
        return SamplingWeight() * power(eta, *arm_powers(self.study, arm))

    def omegas(self, shift: float = 0) -> Array:
        """ω(π) for each row, at its log odds plus a shift."""
        assert self.omega is not None
        if callable(self.omega):
            return self.omega(expit(np.clip(self.eta + shift, -FARTHEST, FARTHEST)))
        return reduce(np.add, (power(self.eta + shift, a, b) for a, b in self.omega))

    def scores(self) -> tuple[Array, Array]:
        """(t − π) ω(π) for each row, and its derivative in the log odds."""
        assert self.omega is not None
        if callable(self.omega):
            (errors, slopes), omegas = replace(self, omega=ONE).scores(), self.omegas()
            return errors * omegas, slopes * omegas + errors * (self.omegas(STEP) - self.omegas(-STEP)) / (2 * STEP)
        values, slopes = self.study.zeros(), self.study.zeros()
        for group, rows in self.study.groups.items():
            for a, b in self.omega:
                sign, a, b = (1, a, b + 1) if group == self.study.treated else (-1, a + 1, b)
                part = sign * power(self.eta[rows], a, b)
                values[rows] += part
                slopes[rows] += part * log_slope(self.eta[rows], a, b)
        return values, slopes

    @cached_property
    def _is_stated(self) -> bool:
        """Whether the coefficients solve the equation that `omega` states."""
        return self.omega is not None and self.gap() <= SOLVED

    @cached_property
    def sandwich(self) -> Sandwich:
        """The estimating equation, in the coefficients that are free."""
        if not self._is_stated:
            if self._loss:
                return self._loss.sandwich()
            raise NoDerivative(f"the Logit's coefficients miss the equation that its omega states, by {self.gap():.2g}")
        design = self.study.lean_design if self.active is None else self.study.lean_design[:, self.active]
        values, slopes = self.scores()
        s = self.study.base()
        return Sandwich.of(design, s * values, gram(design, -s * slopes), penalised=None if self.active is None else s)

    def influence(self, gradient: Array) -> Array:
        """Each row's influence on some number through the coefficients, given that number's gradient in `eta`."""
        return self.sandwich.influence(gradient @ self.sandwich.design)

    def derivative(self, influence: Influence, leverage: Callable[[], Leverage]) -> Deferred | None:
        """The derivative of some weights that go through `sandwich`, or None if there is nothing to build it from."""

        def find() -> Derivative:
            return Derivative(influence, OWN_EQUATIONS if self._is_stated else Origin("the solved problem"), leverage)

        return None if self.omega is None and self._loss is None else Deferred(find)

    def gap(self) -> float:
        """How far the estimating equation is from 0, in standardised units. A lasso meets only the intercept's."""
        weighted = self.study.base() * self.scores()[0]
        sums = weighted @ self.study.lean_design if self.active is None else weighted.sum()
        return float(np.abs(sums).max() / max(np.abs(weighted).sum(), 1))

    def verify(self) -> "Logit":
        """Return this model, or raise a SolveError if it misses its estimating equation."""
        gap = self.gap()
        if not gap <= TOLERANCE:
            raise SolveError(f"The propensity model misses its estimating equation by {gap:.3g}. Use solver='NEWTON'.")
        return self

    def separated(self, arms: list[Hashable]) -> Array:
        """A mask of the rows whose propensity tends to 0 or 1, because the coefficients run off to infinity.

        Raises an InfeasibleError if one of these arms would need infinite weights to represent such a row.
        """
        treated = self.study.groups[self.study.treated]
        certain = self.eta < -CERTAIN
        certain[treated] = self.eta[treated] > CERTAIN
        if self.active is not None:  # a lasso keeps the coefficients finite
            return np.zeros_like(certain)
        # For the ATT, certain controls alone need no search, unless the treated share one value of some term.
        low, high = self.study.range_of(self.study.treated)
        if certain[treated].any() or np.any(low == high) or tilt(self.study) != (1, 0):
            return overlap.separated_rows(self.study, certain, arms)
        return np.zeros_like(certain)


def arm_powers(study: Study, arm: Hashable) -> tuple[int, int]:
    """The powers of π and of 1 − π in an arm's weights, which are the tilt over the probability of being in the arm."""
    a, b = tilt(study)
    return (a - 1, b) if arm == study.treated else (a, b - 1)


@overridable
def tilt(study: Study) -> tuple[int, int]:
    """The powers of π and of 1 − π in the *tilt*, which is the target's density over the sample's."""
    return int(study.target.group == study.treated), int(study.target.group == study.control)


def fit_logit(task: Task) -> Logit:
    """Fit the plain logistic regression of the treatment on the terms. `Fit.problems` shows it as "propensity"."""
    study = task.study
    beta = LeanVariable(study.lean_design.shape[1], name="beta")
    problem = problems.logistic_regression(beta, study.lean_design, study.is_treated, study.weights)
    model = Logit(study, task.solve_model("propensity", problem))
    # Newton's method stops on this very equation. A general solver stops on its own measures.
    return model if task.solver.log[-1].solver == "NEWTON" else model.verify()
