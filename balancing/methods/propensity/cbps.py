"""The covariate balancing propensity score."""

from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import problems
from balancing.errors import InfeasibleError, SolveError
from balancing.methods.propensity.base import Propensity
from balancing.modelling import LeanVariable, Logit, Task, Weighting, check_overlap, fit_logit, inverse_probability


@dataclass(frozen=True)
class CBPS(Propensity):
    """A logistic propensity score, fitted so that its weights balance the means exactly."""

    estimands = ("ATT", "ATC", "ATE", "ATO", "AO")

    def weigh(self, task: Task) -> Weighting:
        check_overlap(task.study)
        # For overlap weights, maximum likelihood already balances the means.
        model = fit_logit(task) if task.study.target.overlap else _fit(task)
        model.separated(task.study.reweighted)
        return inverse_probability(model.verify())


def _fit(task: Task) -> Logit:
    study = task.study
    # If the treated are reweighted alone, they stand for the other rows as the controls do for the ATT.
    both, mirrored = len(study.reweighted) == 2, study.reweighted == [study.treated]
    ones, zeros = (study.groups[arm] for arm in (list(study.groups) if mirrored else reversed(study.groups)))
    s1, s0 = study.base()[ones], study.base()[zeros]
    if both:
        loss, totals = problems.cbps_ate, (study.size, study.size)
    else:
        # With each arm's weights at sum 1 the gradient is a gap in means. That only shifts the intercept.
        loss, totals = problems.cbps_att, (s1.sum(), s0.sum())
    beta = LeanVariable(study.lean_design.shape[1], name="beta")
    problem = loss(beta, study.lean_design[ones], study.lean_design[zeros], s1 / totals[0], s0 / totals[1])
    try:
        coefficients = task.solve_model("propensity", problem)
    except SolveError:
        _check_balance_exists(task.aside())
        raise
    coefficients[0] += np.log(totals[0] / totals[1])
    omega = (-1, -1) if both else (-1, 0) if mirrored else (0, -1)
    return Logit(study, -coefficients if mirrored else coefficients, (omega,))


def _check_balance_exists(task: Task) -> None:
    """The loss has no minimum when no positive weights balance the means. Solving for such weights says why."""
    if task.study.target.name == "AO":
        fit_logit(task).separated(task.study.reweighted)
    first, *others = arms = task.join().values()
    balance = first.imbalance == (others[0].imbalance if others else 0)
    spread = sum(cp.sum_squares(arm.w) / arm.w.size for arm in arms)
    try:
        with suppress(SolveError):
            task.solve("overlap", cp.Problem(cp.Minimize(spread), [balance, *(cp.mean(arm.w) == 1 for arm in arms)]))
    except InfeasibleError as error:
        error.args = (f"Too little overlap for CBPS. {error}",)
        raise error from None
