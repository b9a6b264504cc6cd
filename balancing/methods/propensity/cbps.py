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
        try:
            model = self._fit(task)
        except SolveError:
            if not task.study.target.overlap:
                self._check_balance_exists(task.aside())
            raise
        model.separated(task.study.reweighted)
        return inverse_probability(model.verify())

    def _fit(self, task: Task) -> Logit:
        study = task.study
        X, beta = study.lean_design, LeanVariable(study.lean_design.shape[1], name="beta")
        if study.target.overlap:  # maximum likelihood already balances the means
            problem = problems.logistic_regression(beta, X, study.is_treated, study.weights)
            return Logit(study, task.solve_model("propensity", problem))
        # If the treated are reweighted alone, they stand for the other rows as the controls do for the ATT.
        both, mirrored = len(study.reweighted) == 2, study.reweighted == [study.treated]
        arms = list(study.groups) if mirrored else list(reversed(study.groups))
        # With each arm's weights at sum 1, the ATT's gradient is a gap in means. That only shifts the intercept.
        shares = [1.0 if both else study.share_of(arm) for arm in arms]
        ones, zeros, s = study.groups[arms[0]], study.groups[arms[1]], study.base() / study.size
        loss = problems.cbps_ate if both else problems.cbps_att
        problem = loss(beta, X[ones], X[zeros], s[ones] / shares[0], s[zeros] / shares[1])
        found = task.solve_model("propensity", problem)
        found[0] += np.log(shares[0] / shares[1])
        if mirrored:
            return Logit(study, -found, omega=((-1, 0),))
        return Logit(study, found, omega=((-1, -1),) if both else ((0, -1),))

    def _check_balance_exists(self, task: Task) -> None:
        """The loss has no minimum when no positive weights balance the means. Solving for such weights says why."""
        if task.study.target.name == "AO":
            fit_logit(task).separated(task.study.reweighted)
        first, *others = arms = list(task.join().values())
        balance = first.imbalance == (others[0].imbalance if others else 0)
        squares = sum(cp.sum_squares(arm.w) / arm.w.size for arm in arms)
        problem = cp.Problem(cp.Minimize(squares), [balance, *(cp.mean(arm.w) == 1 for arm in arms)])
        try:
            with suppress(SolveError):
                task.solve("overlap", problem)
        except InfeasibleError as error:
            error.args = (f"Too little overlap for CBPS. {error}",)
            raise error from None
