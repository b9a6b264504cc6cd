"""How often each method's default 95% interval covers the truth, on a design where all are consistent.

The outcome is linear and the propensity logistic in four covariates. The truth is the population's
effect. With clusters, ten rows share part of their covariates, of their noise and of their effect.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from tqdm import tqdm

import balancing as bl

COVARIATES = ["x1", "x2", "x3", "x4"]
DESIGNS = ["constant effect", "varying effect", "clusters"]
METHODS = [bl.Entropy(), bl.Stable(), bl.Calibration(), bl.Direct(), bl.ARB(), bl.KDB(), bl.DCB()]
METHODS += [bl.IPW(), bl.CBPS(), bl.NAWT(), bl.D2VD()]


def simulate(design, rows, seed):
    rng = np.random.default_rng(seed)
    cluster = np.arange(rows) // 10
    noise = rng.normal(size=(rows, 6))
    if design == "clusters":
        noise = np.sqrt(0.7) * noise + np.sqrt(0.3) * rng.normal(size=(rows // 10, 6))[cluster]
    X = np.column_stack([noise[:, :3], noise[:, 3] > 0])
    treat = rng.random(rows) < special.expit(X @ [0.5, -0.4, 0, 0.4] - 0.6)
    effect = np.ones(rows) if design == "constant effect" else 1 + X[:, 0] + 0.5 * X[:, 2] + noise[:, 4]
    y = X @ [1, 0.7, 1, 1.5] + treat * effect + noise[:, 5]
    return pd.DataFrame(X, columns=COVARIATES).assign(treat=treat, y=y, effect=effect, cluster=cluster)


def covered(design, rows, seed, estimand, truth):
    """For each method, whether its interval holds the truth; NaN if it has none."""
    warnings.simplefilter("ignore", bl.BalanceWarning)
    data, results = simulate(design, rows, [DESIGNS.index(design), seed]), []
    for method in METHODS:
        wanted = estimand if estimand in method.estimands else "ATE"
        try:
            outcome = "y" if method.needs_outcome else None
            fit = bl.balance(data, "treat", COVARIATES, method, estimand=wanted, outcome=outcome)
            low, high = fit.effect("y", cluster="cluster" if design == "clusters" else None).ci
            results.append(low <= truth[wanted] <= high)
        except bl.BalancingError:
            results.append(np.nan)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two draws, to see that it runs")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--estimand", default="ATT", choices=["ATT", "ATE"], help="D2VD always takes the ATE")
    arguments = parser.parse_args()
    draws, table, failures = 2 if arguments.quick else arguments.draws, {}, 0
    for design in DESIGNS:
        population = simulate(design, 100_000 if arguments.quick else 4_000_000, 0)
        truth = {"ATT": population["effect"][population["treat"]].mean(), "ATE": population["effect"].mean()}
        tasks = (delayed(covered)(design, arguments.rows, seed, arguments.estimand, truth) for seed in range(draws))
        results = Parallel(1 if arguments.quick else -1, return_as="generator")(tasks)
        hits = np.array(list(tqdm(results, design, draws, leave=False, disable=None)), dtype=float)
        table[design], failures = 100 * np.nanmean(hits, axis=0), failures + np.isnan(hits).sum(axis=0)
    print(pd.DataFrame(table, [method.name for method in METHODS]).round(1).assign(failed=failures))
    print(f"\nPer cent of {draws} draws; the Monte Carlo error is {100 * (0.95 * 0.05 / draws) ** 0.5:.1f}.")
