"""DCB's bias where outcomes are 0/1, skewed or noisy, and its precision on the paper's own simulation."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import balancing as bl

sys.path.append(str(Path(__file__).parents[1] / "papers"))
from montecarlo import mean, parser, quiet, repeat, rmse, table

METHODS = {"`DCB()`": bl.DCB(), "`DCB(misfit=True)`": bl.DCB(misfit=True)}
TRUE_TERMS = [f"x{number}" for number in range(2, 51, 2)]


def thirty_normals(outcome, seed):
    """x1 to x6 drive the treatment, and x4 to x9 the outcome."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2000, 30))
    t, s = rng.random(2000) < expit(0.3 * X[:, :6].sum(axis=1) - 0.7), X[:, 3:9].sum(axis=1)
    if outcome == "0/1":
        untreated, treated = expit(-2 + 0.3 * s), expit(-1.5 + 0.3 * s)
        y, truth = rng.random(2000) < np.where(t, treated, untreated), (treated - untreated)[t].mean()
    else:
        y, truth = s + t + rng.lognormal(size=2000), 1
    return pd.DataFrame(X).add_prefix("x").assign(treat=t, y=y), truth


def papers(noise, seed):
    data = bl.datasets.dcb_simulation(seed=seed)
    return data.assign(y=data.y + np.random.default_rng([seed, 1]).normal(0, noise, len(data))), data.attrs["ATT"]


DESIGNS = {
    "0/1": partial(thirty_normals, "0/1"),
    "Lognormal noise": partial(thirty_normals, "skewed"),
    "The paper's, with noise of SD 30": partial(papers, 30),
}


def errors(design, se, seed):
    """By method: the error, and whether the interval covers."""
    data, truth = design(seed)
    covariates = list(data.columns.drop(["treat", "y"]))
    with quiet():
        fits = (bl.balance(data, "treat", covariates, method, outcome="y") for method in METHODS.values())
        return [
            (each.estimate - truth, each.ci[0] < truth < each.ci[1])
            for each in (f.effect("y", estimator="augmented", se=se) for f in fits)
        ]


def against_least_squares(seed):
    data, truth = papers(0, seed)
    X, y, t = data[TRUE_TERMS].assign(one=1.0).to_numpy(), data.y.to_numpy(), data.treat.to_numpy() == 1
    oracle = (y - X @ np.linalg.lstsq(X[~t], y[~t])[0])[t].mean() - truth
    return [*(error for error, _ in errors(partial(papers, 0), "none", seed)), oracle]


if __name__ == "__main__":
    arguments = parser(__doc__, draws=500).parse_args()
    rows = []
    for name, design in DESIGNS.items():
        found = repeat(partial(errors, design, "auto"), arguments, name).transpose(1, 2, 0)
        for method, (error, covers) in zip(METHODS, found, strict=True):
            rows.append([name, method, mean(error), f"{error.std(ddof=1):.3g}", f"{covers.mean():.1%}"])
    table("The ATT", ["Outcome", "Method", "Bias", "SD", "Covered"], rows)
    found = repeat(against_least_squares, arguments, "linear").T
    names = [*METHODS, "Least squares on the true terms"]
    table("The paper's linear simulation", ["Method", "RMSE"], zip(names, map(rmse, found), strict=True))
