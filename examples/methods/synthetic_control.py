"""Penalised synthetic control (Abadie and L'Hour, 2021): each target row gets its own mixture of nearby controls."""

import cvxpy as cp
from scipy.spatial.distance import cdist

import balancing as bl


def synthetic_control(arm, penalty=0.1):
    targets, n = len(arm.target_X), len(arm.X)
    mixtures = cp.Variable((targets, n), nonneg=True)
    arm.w = arm.target_base @ mixtures * n / targets  # a control's weight is its part in all the mixtures
    misfit = cp.sum_squares(mixtures @ arm.X - arm.target_X)
    distance = cp.sum(cp.multiply(mixtures, cdist(arm.target_X, arm.X, "sqeuclidean")))
    return cp.Problem(cp.Minimize((misfit + penalty * distance) / targets), [cp.sum(mixtures, axis=1) == 1])


if __name__ == "__main__":
    fit = bl.balance(bl.datasets.nsw()[::2], "treat", ["age", "educ", "re74", "re75"], synthetic_control)
    print(fit.path("re78", penalty=[0.01, 1]))
