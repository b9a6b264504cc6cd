"""What a design is, and the pieces from which most are made."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import balancing as bl


@dataclass(frozen=True)
class Design:
    """Every fit is crossed with every analysis.

    Attributes:
        draw: Makes a sample from a random generator and a number of rows.
        fits: By name, a function from a sample to its Fit.
        analyses: By name, a function from the Fit and the sample to an Estimate or a table's row, and the truth. A
            truth may be a function of a very large sample.
        least: The per cent that must be covered.
    """

    name: str
    rows: int
    draw: Callable
    fits: dict
    analyses: dict
    least: float = 90


def coin(rng, log_odds):
    return 1 * (rng.random(len(log_odds)) < expit(log_odds))


def frame(X, **columns):
    return pd.DataFrame(X).add_prefix("x").assign(**columns)


def covariates(data):
    return [name for name in data if name.startswith("x")]


def normals(width, treatment, outcome):
    """Standard normal covariates X with sum s. `treatment` gives the log odds, and y = outcome + t + noise."""

    def draw(rng, rows):
        X = rng.normal(size=(rows, width))
        s = X.sum(axis=1)
        t = coin(rng, treatment(X, s))
        return frame(X, t=t, y=outcome(X, s) + t + rng.normal(size=rows))

    return draw


def balanced(data, method="auto", treatment="t", **options):
    """`balance` on the columns that begin with x. A method that learns from an outcome gets y."""
    if getattr(method, "needs_outcome", False):
        options["outcome"] = "y"
    return bl.balance(data, treatment, covariates(data), method, **options)


def fits(*methods, **options):
    """A fit for each method, under its short name."""
    named = {getattr(each, "short_name", getattr(each, "__name__", each)): each for each in methods}
    return {name: partial(balanced, method=method, **options) for name, method in named.items()}


def matched(data, **options):
    return bl.match(data, "t", covariates(data), **options)


def effect(truth=1, outcome="y", **options):
    return (lambda fit, _: fit.effect(outcome, **options)), truth


def mean(truth, outcome="y", **options):
    return (lambda fit, _: fit.mean(outcome, **options)), truth


def coefficient(formula, name, truth, **options):
    return (lambda fit, _: fit.regress(formula, **options).loc[name]), truth


def subgroup(by, label, truth, **options):
    return (lambda fit, _: fit.effects("y", by, **options).loc[label]), truth


def timed(rng, data, risk):
    """Adds a time to an event whose log hazard is `risk`, and which the treatment does not change."""
    life, seen = rng.exponential(np.exp(-risk)), np.minimum(rng.exponential(5, len(data)), 3)
    return data.assign(time=np.minimum(life, seen), event=life <= seen)


EFFECT = {"effect": effect()}
SURVIVAL = {
    "hazard ratio": (lambda fit, _: fit.survival("time", "event").hazard_ratio(), 1),
    "survival difference": (lambda fit, _: fit.survival("time", "event").difference(0.5), 0),
    "restricted mean": (lambda fit, _: fit.survival("time", "event").restricted_mean(1), 0),
}


def print_errors(designs, draws=300):
    """A table of the mean standard error over the estimates' SD. Where the truth is given, the per cent covered too."""
    warnings.simplefilter("ignore", bl.BalanceWarning)
    for design in designs:
        rngs = (np.random.default_rng([*design.name.encode(), seed]) for seed in range(draws))
        samples = [design.draw(rng, design.rows) for rng in rngs]
        print(f"\n| {design.name} | {' | '.join(design.analyses)} | Kind of error |")
        print("|---" * (len(design.analyses) + 2) + "|")
        for name, fitted in design.fits.items():
            found = [[analysis(fit, None) for analysis, _ in design.analyses.values()] for fit in map(fitted, samples)]
            cells = []
            for column, (_, truth) in zip(zip(*found, strict=True), design.analyses.values(), strict=True):
                estimates, errors, low, high = np.array([(each.estimate, each.se, *each.ci) for each in column]).T
                covered = "" if truth is None else f"; {100 * np.mean((low <= truth) & (truth <= high)):.1f}"
                cells.append(f"{errors.mean() / estimates.std(ddof=1):.2f}{covered}")
            kinds = sorted({each.se_method + " " + each.se_reason.split(".")[0] for row in found for each in row})
            print(f"| `{name}` | {' | '.join(cells)} | {'; '.join(kinds)} |", flush=True)
