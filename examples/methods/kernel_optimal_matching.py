"""Kernel optimal matching (Kallus, 2020): the least worst-case bias for outcomes that are smooth, plus the variance."""

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import balancing as bl


def kernel_matching(arm, noise=0.1, bandwidth=3.0):
    def kernel(A, B):
        return np.exp(-cdist(A, B, "sqeuclidean") / bandwidth**2)

    K = kernel(arm.X, arm.X) + noise * np.diag(1 / arm.base)
    k = np.average(kernel(arm.X, arm.target_X), axis=1, weights=arm.target_base)
    error = cp.quad_form(arm.p, K, assume_PSD=True) - 2 * k @ arm.p
    return cp.Problem(cp.Minimize(error), [cp.sum(arm.p) == 1])


if __name__ == "__main__":
    fit = bl.balance(bl.datasets.nsw(), "treat", ["age", "educ", "black", "re74", "re75"], kernel_matching)
    print(fit.effect("re78"))
