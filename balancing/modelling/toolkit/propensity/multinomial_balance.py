"""A multinomial logit that is fitted by balance: its weights give every arm the same totals of the design.

Beyond two arms these equations are in general the gradient of no loss, so SciPy finds their root.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import helmert

from balancing.data import Study
from balancing.errors import SolveError
from balancing.modelling.influence.sandwich import Sandwich
from balancing.modelling.toolkit.propensity.multinomial import Multinomial
from balancing.modelling.weighting import Weighting
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, gram
from balancing.support.rows import additive
from balancing.support.symmetric import RANK_TOLERANCE, whitener

MOST_TRIALS = 200  # a root is usually reached within ten


def balanced_multinomial(study: Study, B: Array) -> Weighting:
    """As `inverse_multinomial`, but the coefficients first move from `B` to where all the arms have equal means.

    Start from the fit by likelihood. The standard error follows from the balance equations. Raises a SolveError if no
    such coefficients are found.
    """
    # Contrasts of the arms, times an orthonormal basis of the design. No equation repeats, and no arm is the reference.
    basis = np.kron(helmert(len(study.groups)).T, whitener(gram(study.lean_design, study.shares())))
    start = _Balanced(study, B, basis=basis)
    separated = start.separated()  # a search that finds no root runs off to infinity, which would pass for separation
    weighting = start.root().weighting(separated)
    arms = [weighting.of(study, arm) for arm in study.groups]
    gaps, totals = np.ptp([p.term_means(study) for p in arms], axis=0), [p.values.sum() for p in arms]
    if not (gaps.max() <= TOLERANCE and np.ptp(totals) <= TOLERANCE * max(totals)):
        raise SolveError(
            f"No multinomial logit was found whose weights give all the arms equal means: they still differ by "
            f"{gaps.max():.3g} SD in {study.terms[gaps.argmax()].name!r}. There may be none if an arm is small or the "
            "arms overlap little. Use IPW(), whose estimates adjust for the imbalance that is left."
        )
    return weighting


@dataclass(frozen=True, eq=False)
class _Balanced(Multinomial):
    """The columns of `basis` are the directions in which the coefficients move, and in which the totals must agree."""

    basis: Array = field(kw_only=True)

    def root(self) -> "_Balanced":
        """The model with the least gaps that a search from this one finds."""
        from scipy.optimize import least_squares

        # Over the target's total, a gap in totals is about one in means.
        found = least_squares(
            lambda step: self.moved(step).gaps() / self.total,
            np.zeros(self.basis.shape[1]),
            lambda step: self.moved(step).jacobian() / self.total,
            gtol=1e-13,
            xtol=1e-12,
            max_nfev=MOST_TRIALS,
        )
        return self.moved(found.x)

    def moved(self, step: Array) -> "_Balanced":
        return replace(self, B=self.B + (self.basis @ step).reshape(self.B.shape, order="F"))

    def gaps(self) -> Array:
        """The contrasts of the arms' weighted totals."""
        X = self.study.lean_design
        return np.concatenate([self.tilted(arm)[0] @ X[rows] for arm, rows in self.study.groups.items()]) @ self.basis

    def jacobian(self) -> Array:
        """The derivative of the gaps in a step."""
        X = self.study.lean_design
        by_arm = [_slopes_of_totals(X[rows], *self.tilted(arm)) for arm, rows in self.study.groups.items()]
        return self.basis.T @ np.vstack(by_arm) @ self.basis

    @cached_property
    def sandwich(self) -> Sandwich:
        """The balance equations. A row adds to its own arm's totals alone."""
        study = self.study
        weights = np.concatenate([self.tilted(arm)[0] for arm in study.groups])
        # The Jacobian is not symmetric, and a Sandwich applies its inverse to a gradient: hence the transpose.
        inverse = self.basis @ np.linalg.pinv(-self.jacobian().T, RANK_TOLERANCE) @ self.basis.T
        return Sandwich(study.lean_design, study.membership * weights[:, None], inverse)


@additive
def _slopes_of_totals(X: Any, weights: Array, log_slopes: Array) -> Array:
    """The derivative of `weights @ X` in the coefficients, with one arm's after another's."""
    return np.hstack([gram(X, weights * slopes) for slopes in log_slopes.T])
