"""Ten weighting methods, each typed as its paper writes it, and their standard errors.

From `examples/`, `python -m simulations.papers` prints each method's default standard error beside a jackknife's.
A bootstrap is too slow to run in full here, so its error is left out.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import balancing as bl
from simulations.common import coin, frame

ROWS = 300
COVARIATES = ["x0", "x1", "x2", "group"]


def gaussian(A, B):
    """The Gaussian kernel between two sets of rows, with a width that grows with the columns."""
    return np.exp(-cdist(A, B, "sqeuclidean") / (2 * A.shape[1]))


def kernel_mean_matching(arm, bound=10.0):
    """Huang, Smola, Gretton, Borgwardt and Schölkopf (2007), with no slack in the total."""
    beta, n = arm.w, len(arm.X)
    K = gaussian(arm.X, arm.X)
    kappa = n / len(arm.target_X) * gaussian(arm.X, arm.target_X).sum(axis=1)
    objective = cp.Minimize(cp.quad_form(beta, cp.psd_wrap(K)) / 2 - kappa @ beta)
    return cp.Problem(objective, [beta <= bound, cp.sum(beta) == n])


def kernel_balancing(arm, rank=8):
    """Hazlett (2020): the most entropy that balances the kernel's leading eigenvectors."""
    U, _, _ = np.linalg.svd(gaussian(arm.study.X, arm.study.X), hermitian=True)
    objective = cp.Maximize(cp.sum(cp.entr(arm.p)))
    return cp.Problem(objective, [arm.gap(U[:, :rank]) == 0, cp.sum(arm.p) == 1])


def subgroup_balancing(arm, lam=10.0):
    """Ben-Michael, Feller and Rothstein (2023): exact balance overall, and near it in subgroups."""
    gamma = arm.p * len(arm.target_X)
    column = list(arm.columns).index("group")
    loss, constraints = 0, [gamma @ arm.X == arm.target_X.sum(axis=0)]
    for g in np.unique(arm.X[:, column]):
        mine, theirs = arm.X[:, column] == g, arm.target_X[:, column] == g
        local = gamma[mine] @ arm.X[mine] - arm.target_X[theirs].sum(axis=0)
        loss += cp.sum_squares(local) + lam / 2 * cp.sum_squares(gamma[mine])
        constraints.append(cp.sum(gamma[mine]) == theirs.sum())
    return cp.Problem(cp.Minimize(loss), constraints)


@dataclass(frozen=True)
class MinimaxLinear(bl.Method):
    """Hirshberg and Wager (2021), over the absolutely convex hull of Hermite polynomials."""

    sigma: float = 1.0
    signed = True

    def declare(self, arm):
        X, n, worst = arm.study.X, len(arm.X), cp.Variable()
        gap = arm.gap(np.column_stack([X, (X**2 - 1) / np.sqrt(8)]))
        objective = cp.Minimize(worst**2 + self.sigma**2 / n**2 * cp.sum_squares(arm.w))
        return cp.Problem(objective, [gap <= worst, -gap <= worst, cp.mean(arm.w) == 1])


@dataclass(frozen=True)
class RieszLasso(bl.Method):
    """Chernozhukov, Newey and Singh (2022): a lasso for the Riesz representer's coefficients."""

    r: float = 0.05
    signed = True

    def declare(self, arm):
        def dictionary(X):
            return np.column_stack([np.ones(len(X)), X, X[:, :3] ** 2])

        b = dictionary(arm.X)
        G, M = b.T @ b / len(b), dictionary(arm.target_X).mean(axis=0)
        rho = cp.Variable(len(M))
        arm.w = b @ rho
        loss = cp.quad_form(rho, G) - 2 * M @ rho + 2 * self.r * cp.norm1(rho[1:])
        return cp.Problem(cp.Minimize(loss), [cp.mean(arm.w) == 1])


def hellinger(arm):
    """Kitamura, Otsu and Evdokimov (2013): the least Hellinger distance that meets the moments."""
    affinity = cp.sum(cp.sqrt(arm.p / len(arm.X)))
    moments = arm.p @ (arm.X - arm.target_X.mean(axis=0))
    return cp.Problem(cp.Minimize(2 - 2 * affinity), [moments == 0, cp.sum(arm.p) == 1])


def logit_distance(arm, low=0.05, high=8.0):
    """Deville and Särndal (1992), case 6: each weight stays within two multiples of its base."""
    d = arm.base / arm.base.mean()
    x = arm.w / d
    G = cp.rel_entr(x - low, 1 - low) + cp.rel_entr(high - x, high - 1)
    A = (high - low) / ((1 - low) * (high - 1))
    return cp.Problem(cp.Minimize(d @ G / A), [arm.imbalance == 0, cp.mean(arm.w) == 1])


@dataclass(frozen=True)
class RidgeWeights(bl.Method):
    """Bardsley and Chambers (1984): a chi-squared distance, and a cost on each total's error."""

    lam: float = 20.0
    signed = True

    def declare(self, arm):
        N, d = len(arm.target_X), arm.base / arm.base.sum() * len(arm.target_X)
        w = N * arm.p
        error = arm.X.T @ w - arm.target_X.sum(axis=0)
        C = np.eye(arm.X.shape[1])
        loss = cp.sum(cp.square(w - d) / d) + cp.quad_form(error, C) / self.lam
        return cp.Problem(cp.Minimize(loss), [cp.sum(w) == N])


def optimal_transport(arm, lam=1000.0):
    """Dunipace (2021): the margin of the cheapest plan to the target, with a squared penalty."""
    cost = cdist(arm.X, arm.target_X, "sqeuclidean")
    n, m = cost.shape
    plan = cp.Variable((n, m), nonneg=True)
    objective = cp.Minimize(cp.sum(cp.multiply(cost, plan)) + lam / 2 * cp.sum_squares(plan))
    margins = [cp.sum(plan, axis=1) == arm.p, cp.sum(plan, axis=0) == 1 / m]
    return cp.Problem(objective, [*margins, cp.sum(arm.p) == 1])


def kliep(arm):
    """Sugiyama, Nakajima, Kashima, von Bünau and Kawanabe (2008), with a kernel on each target."""
    centres = arm.target_X
    alpha = cp.Variable(len(centres), nonneg=True)
    arm.w = gaussian(arm.X, centres) @ alpha
    likelihood = cp.sum(cp.log(gaussian(arm.target_X, centres) @ alpha))
    return cp.Problem(cp.Maximize(likelihood), [cp.mean(arm.w) == 1])


METHODS = {
    "Kernel mean matching": kernel_mean_matching,
    "Kernel balancing": kernel_balancing,
    "Subgroup balancing": subgroup_balancing,
    "Minimax linear": MinimaxLinear(),
    "Riesz lasso": RieszLasso(),
    "Hellinger": hellinger,
    "Logit distance": logit_distance,
    "Ridge weights": RidgeWeights(),
    "Optimal transport": optimal_transport,
    "KLIEP": kliep,
}
SLOW = (kernel_mean_matching, optimal_transport, kliep)  # their jackknife deletes ten rows at a time


def draw(seed):
    """The outcome is curved, and much noisier in the treated than in the controls."""
    rng = np.random.default_rng(seed)
    X, group = rng.normal(size=(ROWS, 3)), 1 * (rng.random(ROWS) < 0.4)
    t = coin(rng, X @ [0.5, -0.4, 0.2] + 0.4 * group - 0.8)
    signal = X @ [2, -1, 1] + 0.5 * X[:, 0] ** 2 + group
    y = np.where(t, 1 + 0.3 * signal + 1.5 * rng.normal(size=ROWS), signal + 0.3 * rng.normal(size=ROWS))
    return frame(X, group=group, t=t, y=y)


def jackknife(data, method, estimand, groups):
    """The standard error from fitting afresh without each group of rows."""
    estimates = []
    for group in range(groups):
        rest = data[np.arange(len(data)) % groups != group]
        w = bl.balance(rest, "t", COVARIATES, method, estimand=estimand).weights
        control, treated = (np.average(rest["y"][rest["t"] == t], weights=w[rest["t"] == t]) for t in (0, 1))
        estimates.append(treated - control)
    return np.sqrt((groups - 1) * np.var(estimates))


def main(estimand="ATT", seed=1):
    data = draw(seed)
    print("| Method | Solver | Source of the error | Default | Jackknife | Rows deleted | Ratio |")
    print("|---|---|---|---|---|---|---|")
    for name, method in METHODS.items():
        fit = bl.balance(data, "t", COVARIATES, method, estimand=estimand)
        effect = fit.effect("y", estimator="weighted", draws=2)
        deleted = 10 if method in SLOW else 1
        check = jackknife(data, method, estimand, ROWS // deleted)
        se, ratio = ("", "") if effect.se_method == "bootstrap" else (f"{effect.se:.3f}", f"{effect.se / check:.2f}")
        solvers, source = ", ".join(fit.solves["solver"].unique()), f"{effect.se_method}: {effect.se_reason[:90]}"
        print(f"| {name} | {solvers} | {source} | {se} | {check:.3f} | {deleted} | {ratio} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
