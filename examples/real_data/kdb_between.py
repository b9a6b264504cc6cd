"""KDB's ATE by its weight on the distance between the arms, on designs with a constant effect and a varying one.

Each RMSE is divided by the least on that design. The truth is the sample's ATE.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import balancing as bl

sys.path.append(str(Path(__file__).parents[1] / "papers"))
from montecarlo import parser, quiet, repeat, table

METHODS = {f"{between}": bl.KDB(between=between) for between in (0, 1, 10, 50, 300)}
METHODS["two_way"] = bl.KDB(two_way=True)
NHEFS = bl.datasets.nhefs()[["sex", "age", "smokeintensity", "smokeyrs", "wt71"]].to_numpy(dtype=float)


def papers(simulation, seed):
    data = simulation(seed=seed)
    X = data[data.attrs["covariates"]].to_numpy()
    return X, data["treat"].to_numpy(), data["y"].to_numpy()


def first(n, scenario, seed):
    X, t, y = papers(partial(bl.datasets.kdb_simulation_1, n, treatment=scenario[0], outcome=scenario[2]), seed)
    return X, t, y - 20 * t, 10 * np.exp(X[:, 0] / 2) + 5 * X[:, 1] * X[:, 2]


def second(seed):
    X, t, y = papers(bl.datasets.kdb_simulation_2, seed)
    return X, t, y - 10 * t, 5 * X[:, 0] + 3 * X[:, 1] ** 2


def waves(noise, seed):
    """Eight covariates, a treatment that is not logistic, and fewer treated rows than controls."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(500, 8))
    t = rng.random(500) < expit(0.6 * X[:, 0] - 0.4 * X[:, 1] + 0.4 * X[:, 2] ** 2 + 0.3 * X[:, 0] * X[:, 3] - 1)
    y = 2 * np.sin(X[:, 0]) + X[:, 2] ** 2 + X[:, 0] * X[:, 3] + X[:, 4] + noise * rng.normal(size=500)
    return X, t, y, 2 * X[:, 0] + np.abs(X[:, 2])


def skewed(seed):
    """600 of NHEFS's rows, with a simulated treatment and lognormal noise."""
    rng = np.random.default_rng(seed)
    X = rng.permutation((NHEFS - NHEFS.mean(axis=0)) / NHEFS.std(axis=0))[:600]
    sex, age, cigarettes, years, weight = X.T
    t = rng.random(600) < expit(0.7 * age - 0.4 * cigarettes + 0.3 * sex * weight - 0.2 * years**2 - 0.5)
    y = 2 * np.tanh(age) + sex * weight + np.log1p(cigarettes**2) + 0.5 * years**2 + rng.lognormal(size=600)
    return X, t, y, np.maximum(age, 0) * 2 + cigarettes


# Each gives the covariates, the treatment, the untreated outcome, and an effect that varies.
DESIGNS = {
    "Simulation 1, X/X": partial(first, 200, "X/X"),
    "Simulation 1, U/U": partial(first, 200, "U/U"),
    "Simulation 1, U/U, 1,000 rows": partial(first, 1000, "U/U"),
    "Simulation 2": second,
    "Eight covariates, little noise": partial(waves, 0.5),
    "Eight covariates, much noise": partial(waves, 3),
    "NHEFS's covariates, skewed noise": skewed,
}


def errors(design, seed):
    """By effect, constant and then varying, and by method. The weights do not depend on the outcome."""
    X, t, y, effects = design(seed)
    data, found = pd.DataFrame(X).assign(treat=t), []
    with quiet():
        for method in METHODS.values():
            fit = bl.balance(data, "treat", list(range(X.shape[1])), method, estimand="ATE")
            alone = {"estimator": "weighted", "se": "none"}
            found.append([fit.effect(y + t * each, **alone).estimate - np.mean(each) for each in (0, effects)])
    return np.transpose(found)


if __name__ == "__main__":
    arguments, rows, ratios = parser(__doc__, draws=100).parse_args(), [], []
    for name, design in list(DESIGNS.items())[: 1 if arguments.quick else None]:
        found = repeat(partial(errors, design), arguments, name)
        for effect, each in zip(("constant", "varying"), found.transpose(1, 0, 2), strict=True):
            rmse = np.sqrt(np.square(each).mean(axis=0))
            ratios.append(rmse / rmse.min())
            cells = (f"{ratio:.2f} ({bias:.2f})" for ratio, bias in zip(ratios[-1], each.mean(axis=0), strict=True))
            rows.append([name, effect, f"{rmse.min():.3f}", *cells])
    for name, summary in (("Mean", np.mean), ("Worst", np.max)):
        rows.append([name, "", "", *(f"{ratio:.2f}" for ratio in summary(ratios, axis=0))])
    table("The RMSE over the least, and the bias, by between=", ["Design", "Effect", "Least RMSE", *METHODS], rows)
