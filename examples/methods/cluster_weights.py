"""One weight for each whole cluster, as for a household (Lemaître and Dufour, 1987) or a school."""

from functools import partial

import cvxpy as cp
import pandas as pd

import balancing as bl


def whole_clusters(arm, cluster="cluster"):
    codes, labels = pd.factorize(arm.rows[cluster])
    ratio = cp.Variable(len(labels), nonneg=True, name="v")[codes]  # of each row's weight to its sampling weight
    arm.w = cp.multiply(arm.base, ratio)
    variance = arm.base @ cp.square(ratio - 1) / len(codes)
    return cp.Problem(cp.Minimize(variance), [cp.mean(arm.w) == 1, arm.imbalance == 0])


if __name__ == "__main__":
    people = bl.datasets.nhefs().assign(home=lambda rows: rows.index // 6)  # made up: the survey names no households
    fit = bl.reweight(people, {"age": 45, "smokeyrs": 25, "wt71": 70}, method=partial(whole_clusters, cluster="home"))
    print(fit.mean("wt82_71", cluster="home"))
