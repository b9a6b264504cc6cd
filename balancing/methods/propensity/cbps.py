"""The covariate balancing propensity score."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import problems
from balancing.errors import InfeasibleError, SolveError
from balancing.methods.propensity.base import Propensity
from balancing.modelling import (
    LeanVariable,
    Logit,
    Task,
    Weighting,
    balanced_multinomial,
    check_overlap,
    fit_logit,
    inverse_probability,
)

NO_COMMON_MEANS = "No weights give all the arms the same means at once. Leave a covariate out, or use IPW()."


@dataclass(frozen=True)
class CBPS(Propensity):
    """A logistic propensity score, or a multinomial one, fitted so that its weights balance the means exactly."""

    estimands = ("ATT", "ATC", "ATE", "ATO", "AO")
    takes_many_arms = True

    def weigh(self, task: Task) -> Weighting:
        study = task.study
        check_overlap(study)
        try:
            if len(study.groups) > 2:
                return balanced_multinomial(study, self._multinomial(task))
            model = self._logit(task)
        except SolveError:
            if len(study.groups) > 2 or not study.target.overlap:
                self._check_balance_exists(task.aside())
            raise
        model.separated(study.reweighted)
        return inverse_probability(model.verify())

    def _logit(self, task: Task) -> Logit:
        study = task.study
        if study.target.overlap:  # maximum likelihood already balances the means
            beta = LeanVariable(study.lean_design.shape[1], name="beta")
            problem = problems.logistic_regression(beta, study.lean_design, study.is_treated, study.weights)
            return Logit(study, task.solve_model("propensity", problem))
        # If the treated are reweighted alone, they stand for the other rows as the controls do for the ATT.
        if study.reweighted == [study.treated]:
            return Logit(study, -self._log_odds(task, "propensity", study.control, study.treated), omega=((-1, 0),))
        omega = ((-1, -1),) if len(study.reweighted) == 2 else ((0, -1),)
        return Logit(study, self._log_odds(task, "propensity", study.treated, study.control), omega=omega)

    def _multinomial(self, task: Task) -> np.ndarray:
        """A column of coefficients for each arm. They are the solution for the ATT, and otherwise a start."""
        study, target = task.study, task.study.target.group
        shape = study.lean_design.shape[1], len(study.groups)
        if target is None:
            B = LeanVariable(shape, name="B")
            problem = problems.multinomial_regression(B, study.lean_design, study.membership, study.base())
            return task.solve_model("starting point", problem)
        # An arm's weights π_target / π_arm depend on its own coefficients alone, so it has the problem of two arms.
        found = np.zeros(shape)
        for index, arm in enumerate(study.groups):
            if arm != target:
                found[:, index] = -self._log_odds(task, task.step("propensity", arm), target, arm)
        return found

    def _log_odds(self, task: Task, name: str, one: Hashable, zero: Hashable) -> np.ndarray:
        """The coefficients of the log odds of group `one` against group `zero`, whose weights then balance the two."""
        study, both = task.study, one in task.study.reweighted
        X, beta = study.lean_design, LeanVariable(study.lean_design.shape[1], name="beta")
        # With each arm's weights at sum 1, the ATT's gradient is a gap in means. That only shifts the intercept.
        shares = [1.0 if both else study.share_of(arm) for arm in (one, zero)]
        ones, zeros, s = study.groups[one], study.groups[zero], study.base() / study.size
        loss = problems.cbps_ate if both else problems.cbps_att
        found = task.solve_model(name, loss(beta, X[ones], X[zeros], s[ones] / shares[0], s[zeros] / shares[1]))
        found[0] += np.log(shares[0] / shares[1])
        return found

    def _check_balance_exists(self, task: Task) -> None:
        """The loss has no minimum when no positive weights balance the means. Solving for such weights says why."""
        if task.study.target.name == "AO":
            fit_logit(task).separated(task.study.reweighted)
        first, *others = arms = list(task.join().values())
        if others and task.study.target.group is None:  # the arms need only match each other
            balance = [first.imbalance == other.imbalance for other in others]
        else:
            balance = [arm.imbalance == 0 for arm in arms]
        squares = sum(cp.sum_squares(arm.w) / arm.w.size for arm in arms)
        problem = cp.Problem(cp.Minimize(squares), [*balance, *(cp.mean(arm.w) == 1 for arm in arms)])
        try:
            with suppress(SolveError):
                task.solve("overlap", problem)
        except InfeasibleError as error:
            is_explained = error.covariates or len(arms) <= 2  # the search for a conflict takes two arms at a time
            error.args = (f"Too little overlap for CBPS. {error if is_explained else NO_COMMON_MEANS}",)
            raise error from None
