"""Hierarchically regularised entropy balancing (Xu and Yang, 2023): exact means, and penalised higher orders."""

import cvxpy as cp

import balancing as bl


def hierarchical(arm, on_squares=10.0, on_products=1.0):
    X = arm.study.X
    first, second = zip(*((j, k) for k in range(X.shape[1]) for j in range(k)), strict=True)
    squares, products = arm.gap(X**2), arm.gap(X[:, first] * X[:, second])
    penalty = on_squares * cp.sum_squares(squares) + on_products * cp.sum_squares(products)
    entropy = cp.mean(cp.rel_entr(arm.w, arm.base))
    return cp.Problem(cp.Minimize(entropy + penalty), [cp.mean(arm.w) == 1, arm.imbalance == 0])


if __name__ == "__main__":
    fit = bl.balance(bl.datasets.nhefs(), "qsmk", ["age", "wt71", "smokeyrs", "smokeintensity"], hierarchical)
    print(fit.path("wt82_71", on_products=[0.1, 1, 10]))
