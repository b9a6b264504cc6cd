"""Other ways for an interval to miss: rare events, a target's noise, few rows, and a method's own blind spots."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import balancing as bl
from simulations.common import EFFECT, Design, balanced, coin, effect, fits, frame, matched, mean, normals


def rare(rng, rows):
    X = rng.normal(size=(rows, 3))
    data = frame(X, t=coin(rng, 0.3 * X.sum(axis=1) - 2.5), y=1 * (rng.random(rows) < 0.02))
    life = rng.exponential(1, rows)
    return data.assign(time=np.minimum(life, 1), event=life <= 1)


def early_survival(fit, _):
    curves = fit.survival("time", "event").curves
    return curves.query("arm == 1 and time <= 0.012").iloc[-1].rename({"survival": "estimate"})


def logistic(rng, rows):
    X = rng.normal(size=(rows, 3))
    t = coin(rng, X[:, 0] + 1)
    return frame(X, t=t, y=X.sum(axis=1) + t * X[:, 0] ** 2 + rng.normal(size=rows))


def lost(rng, rows):
    """The first covariate makes a treated row's outcome likelier to be seen, and a control's less so."""
    data = normals(3, lambda X, s: 0.3 * s, lambda X, s: s + X[:, 0])(rng, rows)
    return data.assign(seen=coin(rng, 1 + (2 * data["t"] - 1) * data["x0"]))


def with_reference(rng, rows):
    """The reference survey is the last 500 rows, whose covariates have the mean 0.2."""
    is_reference = np.arange(rows + 500) >= rows
    X = rng.normal(size=(rows + 500, 3)) + 0.2 * is_reference[:, None]
    return frame(X, y=X.sum(axis=1) + rng.normal(size=len(X)), is_reference=is_reference)


def to_reference(data, method):
    sample, reference = (rows for _, rows in data.groupby("is_reference"))
    return bl.reweight(sample, reference, ["x0", "x1", "x2"], method)


def refusals(rng, rows):
    """15% do not give their income, and their outcome is 0.5 higher. Half of the population is rich."""
    is_rich, refuses = rng.random(rows) < 0.6, rng.random(rows) < 0.15
    income = np.where(refuses, "refused", np.where(is_rich, "rich", "poor"))
    return pd.DataFrame({"income": income, "y": np.where(refuses, 1, is_rich) + rng.normal(size=rows)})


def ages(rng, rows):
    """Whole years. The target's ages are like these, but about 50, and its mean of y is 0."""
    age = rng.normal(46, 10, rows).round()
    return pd.DataFrame({"age": age, "y": (age - 50) / 10 + np.sign(age - 50) + rng.normal(0, 0.5, rows)})


def scores(rng, rows):
    """The sample's median score is the target's, 2. They differ in x, and the target's mean of y is 2.3."""
    score, x = rng.binomial(4, 0.5, rows), rng.normal(size=rows)
    return pd.DataFrame({"score": score, "x": x, "y": score + x + rng.normal(size=rows)})


def worst_confounder(rng, rows, gamma=2):
    """A hidden flag multiplies the odds of treatment by Γ or 1/Γ, and marks the rows with the highest noise."""
    X, e = rng.normal(size=(rows, 3)), rng.normal(size=rows)
    t = coin(rng, 0.3 * X.sum(axis=1) - 0.5)
    # The controls' noise is normal. The treated have Γ times its density in the top third, and 1/Γ times it elsewhere.
    pool = np.sort(rng.normal(size=100 * rows))
    low, high = np.split(pool, [int(len(pool) * gamma / (1 + gamma))])
    tilted = np.where(rng.random(rows) < gamma / (1 + gamma), rng.choice(high, rows), rng.choice(low, rows))
    return frame(X, t=t, y=X.sum(axis=1) + t + np.where(t, tilted, e))


def lower_bound(fit, _):
    """The lower bound is the truth, so its own margin is mirrored to judge the width."""
    row = fit.sensitivity("y", 2).iloc[0]
    return pd.Series({"estimate": row["lower"], "ci_low": row["ci_low"], "ci_high": 2 * row["lower"] - row["ci_low"]})


@cache
def few_treated():
    """614 rows of LaLonde's data: the 185 treated, and a fixed 429 of the controls who earned least."""
    data = bl.datasets.lalonde()
    controls = data[data["treat"] == 0].nsmallest(2000, "re75").sample(429, random_state=0)
    rows = pd.concat([data[data["treat"] == 1], controls])
    return (
        rows[["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]].add_prefix("x").assign(t=rows.treat)
    )


def pure_noise(rng, _):
    return few_treated().assign(y=rng.normal(size=614))


def level_of(count):
    def draw(rng, rows):
        return pd.DataFrame({"level": ["b"] * count + ["a"] * (rows - count), "y": rng.normal(size=rows)})

    return draw


def to_shares(data):
    return bl.reweight(data, {"level": {"a": 0.85, "b": 0.15}})


def cases(rng, rows):
    """Every case is sampled, and a fifth of the rest."""
    X, y = rng.normal(size=(rows, 5)), 1 * (rng.random(rows) < 0.1)
    data = frame(X, t=coin(rng, 0.3 * X.sum(axis=1) - 0.5), y=y, weight=np.where(y, 1, 5))
    return data[(y == 1) | (rng.random(rows) < 0.2)]


def floor(arm):
    return arm.w >= 0.8


NO_EFFECT = {"effect": effect(0)}
THREE = normals(3, lambda X, s: 0.5 * s - 0.7, lambda X, s: 3 * s)
WEAK = normals(
    60, lambda X, s: 0.12 * X[:, 3:].sum(axis=1), lambda X, s: 3 * X[:, :3].sum(axis=1) + 0.04 * X[:, 3:].sum(axis=1)
)
HALF = normals(20, lambda X, s: 0.7 * X[:, :16].sum(axis=1), lambda X, s: X[:, 1::2].sum(axis=1))
BENT = normals(5, lambda X, s: 0.4 * s, lambda X, s: s + 2 * expit(2 * X[:, 0]) + 0.5 * X[:, 1] * X[:, 2])

DESIGNS = [
    Design(
        "A risk of 0.02",
        1000,
        rare,
        fits("auto"),
        NO_EFFECT | {"ratio": effect(1, scale="ratio"), "early survival": (early_survival, np.exp(-0.012))},
    ),
    Design("A logistic treatment, ATE", 2000, logistic, fits("auto", estimand="ATE"), EFFECT),
    Design("A logistic response, AO", 2000, logistic, fits("auto", estimand="AO"), {"mean": mean(1)}),
    Design("Losses that differ by arm", 2000, lost, fits(bl.IPW(), estimand="ATE", observed="seen"), EFFECT),
    Design(
        "A reference survey of 500",
        2000,
        with_reference,
        {each.short_name: partial(to_reference, method=each) for each in (bl.Entropy(), bl.Stable(0.1), bl.IPW())},
        {"mean": mean(0.6)},
    ),
    Design(
        "15% refuse an answer",
        2000,
        refusals,
        {"Entropy": partial(bl.reweight, target={"income": {"rich": 0.5, "poor": 0.5}})},
        {"mean": mean(0.575)},
    ),
    Design(
        "A median of whole years",
        2000,
        ages,
        {"Entropy": partial(bl.reweight, target={"age": {"mean": 50, "sd": 10, "median": 50}})},
        {"mean": mean(0)},
    ),
    Design(
        "A median of five scores",
        1000,
        scores,
        {"Entropy": partial(bl.reweight, target={"x": 0.3, "score": {"median": 2}})},
        {"mean": mean(2.3)},
    ),
    Design("The worst confounder at Γ = 2", 1000, worst_confounder, fits("auto"), {"lower bound": (lower_bound, 1)}),
    Design("57 weak confounders", 1000, WEAK, fits(bl.DCB()), EFFECT),
    Design("16 strong confounders", 400, HALF, fits(bl.ARB(degree=2), bl.DCB()), EFFECT),
    Design("A bent outcome, ATE", 500, BENT, fits(bl.KDB(), bl.KDB(between=0), estimand="ATE"), EFFECT),
    Design(
        "LaLonde's covariates, noise",
        614,
        pure_noise,
        {f"Energy, {each}": partial(balanced, method=bl.Energy(), estimand=each) for each in ("ATE", "ATC")},
        NO_EFFECT,
    ),
    Design("A floor of 0.8", 800, THREE, fits(bl.Direct(), constraints=floor), EFFECT),
    Design(
        "A level of one row",
        200,
        level_of(1),
        {"Entropy": to_shares},
        {"mean": mean(0), "bootstrap": mean(0, se="bootstrap", draws=40)},
    ),
    Design("A level of five rows", 200, level_of(5), {"Entropy": to_shares}, {"mean": mean(0)}),
    Design(
        "Cases and a fifth of the rest",
        3000,
        cases,
        fits(bl.Energy(), bl.KDB(), bl.Entropy(), sample_weights="weight")
        | {"match": partial(matched, sample_weights="weight")},
        NO_EFFECT,
    ),
]
