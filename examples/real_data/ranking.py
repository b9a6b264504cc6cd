"""Entropy and DCB as the method of `rank_features`, on simulated clicks whose true effects are known.

There are 3,000 rows of 20 correlated flags, 8 of which move the chance of a click.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import balancing as bl

sys.path.append(str(Path(__file__).parents[1] / "papers"))
from montecarlo import mean, parser, repeat, table

METHODS = [bl.Entropy(), bl.DCB()]
DESIGNS = {"Common flags, correlation 0.3": (0.3, 0.7), "Some rare flags, correlation 0.6": (0.6, 2.2)}


def scores(correlation, highest_cut, count, seed):
    """By method: the share of features with no estimate, and on those that both answer the RMSE and the coverage."""
    rng = np.random.default_rng(seed)
    Z = correlation**0.5 * rng.normal(size=(3000, 1)) + (1 - correlation) ** 0.5 * rng.normal(size=(3000, 20))
    X, beta = rng.uniform(0, highest_cut, 20) < Z, rng.permutation(np.append(rng.uniform(-0.4, 0.8, 8), np.zeros(12)))
    odds = X @ beta - 2
    truth = np.array([(expit(odds) - expit(odds - beta[k]))[X[:, k]].mean() for k in range(count)])
    data = pd.DataFrame(X).assign(click=rng.random(3000) < expit(odds))
    rank = partial(bl.rank_features, data, range(count), "click", covariates=range(count, 20))
    tables = [rank(method).sort_index() for method in METHODS]
    both = np.all([each.estimate.notna() for each in tables], axis=0)
    return [
        [
            each.estimate.isna().mean(),
            np.sqrt(np.square(each.estimate - truth)[both].mean()),
            ((each.ci_low < truth) & (truth < each.ci_high))[both].mean(),
        ]
        for each in tables
    ]


if __name__ == "__main__":
    arguments, rows = parser(__doc__, draws=50).parse_args(), []
    for name, design in DESIGNS.items():
        found = repeat(partial(scores, *design, 2 if arguments.quick else 20), arguments, name).transpose(1, 2, 0)
        rows += [[name, method.name, *map(mean, each)] for method, each in zip(METHODS, found, strict=True)]
    table("Ranking features", ["Design", "Method", "No estimate", "RMSE", "Covered"], rows)
