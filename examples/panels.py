"""Whether a panel's default intervals, bands and placebo tests are right, by simulation."""

import argparse
import re
import warnings
from contextlib import suppress
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import balancing as bl

COVARIATES = ["x0", "x1", "x2"]
PANEL = {"unit": "id", "time": "t"}


def long(Y, D, **by_unit):
    units, periods = Y.shape
    columns = {name: np.repeat(values, periods) for name, values in by_unit.items()}
    index = {"id": np.repeat(np.arange(units), periods), "t": np.tile(np.arange(periods), units)}
    return pd.DataFrame({**index, "d": 1 * D.ravel(), "y": Y.ravel(), **columns})


def staggered(rng, units, cohorts=(2, 3, 5), periods=6, pull=0.4, trend=lambda X: X.sum(axis=1), size=1, is_rare=False):
    """Adoption and the trends depend on the covariates. The effect grows with time, and differs between the cohorts.

    Groups of `size` units adopt together, and share some noise. The column `effect` has the truth.
    """
    group, t = np.arange(units) // size, np.arange(periods)
    X = (rng.normal(size=(units, 3)) + rng.normal(size=(units, 3))[group]) / np.sqrt(2)
    leaning = np.bincount(group, X[:, 0] + X[:, 1] / 2) / size
    odds = np.column_stack([0 * leaning + np.log(len(cohorts)), *[pull * leaning] * len(cohorts)])
    adoption = np.array([periods, *cohorts])[(odds + rng.gumbel(size=odds.shape)).argmax(axis=1)][group]
    since = t - adoption[:, None]
    effect = (since >= 0) * (1 + since / 2 + (X[:, :1] + adoption[:, None] % 2) / 2)
    walks = rng.normal(size=(2, units, periods)).cumsum(axis=2) / 2
    Y = X[:, :1] + np.outer(trend(X), t) / 2 + effect + rng.normal(size=since.shape) + walks[0] + walks[1][group]
    if is_rare:
        effect = effect / 100
        Y = 1 * (rng.random(since.shape) < 0.02 + np.outer(expit(trend(X)), t) / 100 + np.maximum(effect, 0))
        effect = np.maximum(effect, 0)
    table = long(Y, since >= 0, group=group, **dict(zip(COVARIATES, X.T, strict=True)))
    return table.assign(effect=effect.ravel(), event=np.where(adoption[:, None] < periods, since, np.nan).ravel())


def factors(rng, treated, controls=24, periods=14, start=10):
    """Units load on two factors, one of which is a trend. The treated are drawn at random, and feel no effect."""
    units, t = treated + controls, np.arange(periods)
    common = np.array([np.ones(periods), t / 5, rng.normal(size=periods).cumsum() / 2])
    Y = rng.normal(size=(units, 3)) @ common + rng.normal(size=(units, periods)) / 2
    return long(Y, np.outer(np.arange(units) < treated, t >= start))


def own(arm):
    """A user's method: least squares, with a tolerance and a cap."""
    limits = [cp.mean(arm.w) == 1, cp.abs(arm.imbalance) <= 0.03, arm.w <= 4]
    return cp.Problem(cp.Minimize(cp.sum_squares(arm.w - 1) / arm.w.size), limits)


SMALL = {"cohorts": (2, 3, 4, 5, 6, 7), "periods": 8}
# By name: the number of units, the options of the draw, those of the fit, and those of the estimates.
DIFFERENCES = {
    "Linear trends": (1000, {}, {}, {}),
    "Linear trends, not yet treated": (1000, {}, {"controls": "not_yet"}, {}),
    "Linear trends, `IPW()`": (1000, {}, {"method": bl.IPW()}, {}),
    "Linear trends, a user's method": (1000, {}, {"method": own}, {}),
    "Ten times the size": (10_000, {}, {}, {}),
    "Curved trends": (1000, {"trend": lambda X: X[:, 0] ** 2 + X[:, 0] * X[:, 1]}, {}, {}),
    "Poor overlap": (1000, {"pull": 1.5}, {}, {}),
    "A rare 0/1 outcome": (1000, {"is_rare": True}, {}, {}),
    "60 clusters": (1200, {"size": 20}, {}, {"cluster": "group"}),
    "Six small cohorts": (50, SMALL, {}, {}),
    "Six small cohorts, no covariates": (50, {**SMALL, "trend": lambda X: 0 * X[:, 0]}, {"covariates": None}, {}),
}
SYNTHETIC = [(bl.synthetic_did, 1), (bl.synthetic_did, 8), (bl.synthetic_control, 1), (bl.synthetic_control, 8)]


def summary(estimate, truth):
    return estimate.estimate - truth, estimate.ci[1] - estimate.ci[0], estimate.ci[0] <= truth <= estimate.ci[1]


def difference(name, truths, rng):
    units, shape, call, options = DIFFERENCES[name]
    fit = bl.balance_panel(staggered(rng, units, **shape), "d", **{"covariates": COVARIATES, **PANEL, **call})
    table = fit.effects("y", by="event", **options).dropna()
    return *summary(fit.effect("y", **options), truths[0]), truths[1][table.index].between(
        table.ci_low, table.ci_high
    ).all()


def synthetic(method, treated, rng):
    found = method(factors(rng, treated), "d", "y", **PANEL).effect()
    return *summary(found, 0), found.p_value <= 0.05


def line(name, one, arguments):
    """The per cent covered; the width over that which the estimates' spread needs; and the mean of a last result."""

    def draw(seed):
        warnings.simplefilter("ignore", bl.BalanceWarning)
        with suppress(bl.InfeasibleError):
            return one(np.random.default_rng([*name.encode(), seed]))

    if re.search(arguments.design, name):
        found = list(filter(None, Parallel(arguments.jobs)(map(delayed(draw), range(arguments.draws)))))
        error, width, covers, last = np.transpose(found)
        ratio = np.nanmean(width) / (2 * 1.96 * error.std(ddof=1))
        name += f" ({len(found)} draws)" if len(found) < arguments.draws else ""
        print(f"| {name} | {100 * covers.mean():.1f}; {ratio:.2f} | {100 * last.mean():.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--design", default="", help="only the designs whose names match this pattern")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="two draws of a few designs, to see that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.draws, arguments.jobs, arguments.design = 2, 1, "small|did.*8"
    print("| Design | Overall effect: per cent covered; width | Per cent covered by the band |\n|---|---|---|")
    for name, (_, shape, _, _) in DIFFERENCES.items():
        if re.search(arguments.design, name):
            population = staggered(np.random.default_rng(0), 2000 if arguments.quick else 1_000_000, **shape)
            truths = population.effect[population.d == 1].mean(), population.groupby("event").effect.mean()
            line(name, partial(difference, name, truths), arguments)
    print("\n| Design | Per cent covered; width | Per cent rejected at 0.05 |\n|---|---|---|")
    for method, treated in SYNTHETIC:
        line(f"`{method.__name__}`, {treated} treated", partial(synthetic, method, treated), arguments)
