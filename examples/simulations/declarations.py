"""Methods as a researcher types them: in plain numbers, in other variables, and in a model's coefficients.

From `examples/`, `python -m simulations.declarations` prints the mean default standard error over the estimates' true
SD. The covariates predict the controls' outcomes only, so the noise in the target's means is much of the error.
"""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import balancing as bl
from balancing.modelling import Logit, inverse_probability
from simulations.common import Design, balanced, coin, covariates, effect, fits, frame, print_errors


def draw(rng, rows):
    X, z = rng.normal(size=(rows, 3)), rng.normal(size=rows)
    t = coin(rng, X @ [0.5, -0.4, 0.2] - 0.4)
    linear = (1 - t) * (X @ [2, 1.5, 1] + 2 * z) + t + rng.normal(size=rows)
    curved = linear + (1 - t) * (X[:, 0] ** 2 + X[:, 1] ** 2)
    return frame(X, z=z, t=t, linear=linear, curved=curved)


def households(rng, rows):
    """Five rows share a treatment, and half of each covariate's variance."""
    home = np.arange(rows) // 5
    shared = rng.normal(size=(rows // 5, 4))
    X = (shared[home] + rng.normal(size=(rows, 4))) / np.sqrt(2)
    t = coin(rng, shared[:, :3] @ [0.4, -0.3, 0.2] - 0.4)[home]
    linear = (1 - t) * (X[:, :3] @ [2, 1.5, 1]) + t + X[:, 3]
    return frame(X[:, :3], home=home, t=t, linear=linear, curved=linear + (1 - t) * (X[:, 0] ** 2 + X[:, 1] ** 2))


def entropy(arm, *constraints):
    return cp.Problem(cp.Maximize(cp.mean(cp.entr(arm.w))), [cp.mean(arm.w) == 1, *constraints])


def typed(constraints):
    """A fit whose `constraints` get the arm, the covariates, and the treated rows' means from the DataFrame."""

    def fit(data):
        return balanced(data, lambda arm: entropy(arm, *constraints(arm, covariates(data), data[data.t == 1].mean())))

    return fit


def squares(arm, through_split):
    constraints = [arm.imbalance == 0]
    for column, square in enumerate(arm.study.X[:, :2].T ** 2):
        by_hand = square[arm.index], square[arm.study.target_rows].mean()
        own, goal = arm.split(square) if column < through_split else by_hand
        constraints.append(arm.p @ own == goal)
    return entropy(arm, *constraints)


def in_shares(arm):
    p = cp.Variable(arm.w.size, nonneg=True)
    arm.w = p.size * p
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, p @ arm.X == arm.target])


def by_household(arm):
    Z = pd.get_dummies(arm.rows["home"]).to_numpy(float)
    arm.w = Z @ cp.Variable(Z.shape[1], nonneg=True)
    return cp.Problem(cp.Minimize(cp.mean(cp.square(arm.w))), [cp.mean(arm.w) == 1, arm.imbalance == 0])


class Sieve(bl.Method):
    signed = True

    def declare(self, arm):
        B = np.column_stack([np.ones(len(arm.X)), arm.X, arm.X**2])
        arm.w = B @ cp.Variable(B.shape[1])
        return cp.Problem(cp.Minimize(cp.mean(cp.square(arm.w))), [cp.mean(arm.w) == 1, arm.imbalance == 0])


def ulsif(arm):
    """Kanamori, Hido and Sugiyama (2009), with 50 of the target's rows as centres."""
    B, target = (np.exp(-cdist(X, arm.target_X[:50], "sqeuclidean") / 4) for X in (arm.X, arm.target_X))
    theta, H = cp.Variable(50, nonneg=True), B.T @ B / len(B)
    arm.w = B @ theta
    loss = cp.quad_form(theta, H, assume_PSD=True) / 2 - target.mean(axis=0) @ theta
    return cp.Problem(cp.Minimize(loss + 0.01 * cp.sum_squares(theta)), [cp.mean(arm.w) == 1])


def mahalanobis(arm):
    return entropy(arm, cp.quad_form(arm.imbalance, np.linalg.inv(np.cov(arm.study.X.T))) <= 0.01)


@dataclass(frozen=True)
class Tan(bl.Method):
    """Tan's (2020) calibration loss, for the ATT."""

    ridge: float = 0
    lasso: float = 0

    def weigh(self, task):
        study, t = task.study, task.study.is_treated
        beta = cp.Variable(study.design.shape[1])
        eta = study.design @ beta
        loss = cp.mean(cp.multiply(1 - t, cp.exp(eta)) - cp.multiply(t, eta))
        penalty = self.ridge * cp.sum_squares(beta[1:]) + self.lasso * cp.norm1(beta[1:])
        task.solve("propensity", cp.Problem(cp.Minimize(loss + penalty)))
        return inverse_probability(Logit(study, beta.value, omega=None))


SPELLINGS = {
    "arm.mean(c) == m[c]": typed(lambda arm, columns, m: [arm.mean(c) == m[c] for c in columns]),
    "w @ rows / n == m": typed(
        lambda arm, columns, m: [arm.w @ arm.rows[columns].to_numpy() / arm.w.size == m[columns].to_numpy()]
    ),
    "abs(arm.mean(c) - m[c]) <= 1e-3": typed(
        lambda arm, columns, m: [cp.abs(arm.mean(c) - m[c]) <= 1e-3 for c in columns]
    ),
    "arm.mean(z) == round(m[z], 3)": typed(lambda arm, _, m: [arm.imbalance == 0, arm.mean("z") == round(m["z"], 3)]),
    "arm.mean(z) == 0, which is known": typed(lambda arm, _, m: [arm.imbalance == 0, arm.mean("z") == 0]),
    "two squares through split": partial(balanced, method=partial(squares, through_split=2)),
    "one square through split": partial(balanced, method=partial(squares, through_split=1)),
}
EXPRESSIONS = fits(in_shares, Sieve(), ulsif, mahalanobis, Tan(ridge=0.05), Tan(lasso=0.03))


def analyses(**options):
    return {
        f"{outcome}, {estimator}": effect(None, outcome, estimator=estimator, **options)
        for outcome in ("linear", "curved")
        for estimator in ("weighted", "auto")
    }


DESIGNS = [
    Design("Rows", 500, draw, SPELLINGS | EXPRESSIONS | fits(bl.Entropy()), analyses()),
    Design("Households", 500, households, fits(by_household), analyses(cluster="home")),
]

if __name__ == "__main__":
    print_errors(DESIGNS)
