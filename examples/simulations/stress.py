"""Hard cases for the adjustment itself: many terms, large factors, clusters, skew, and real covariates."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.ensemble import RandomForestClassifier

import balancing as bl
from simulations.common import (
    EFFECT,
    SURVIVAL,
    Design,
    coefficient,
    coin,
    effect,
    fits,
    frame,
    matched,
    mean,
    normals,
    subgroup,
    timed,
)
from simulations.imbalance import CURVE, curved, doses, over_time


def many_levels(rng, rows, count=300):
    """Most levels are rare, and each moves both the treatment and the outcome."""
    X, heights = rng.normal(size=(rows, 3)), np.cos(np.arange(count) ** 2)
    level = rng.choice(count, rows, p=softmax(-np.log(5 + np.arange(count))))
    t = coin(rng, 0.3 * X.sum(axis=1) + 0.7 * heights[level] - 0.7)
    return frame(X, xlevel=pd.Categorical(level), t=t, y=X.sum(axis=1) + heights[level] + t + rng.normal(size=rows))


def risks(pull, base):
    """A 0/1 outcome and a time that the covariates drive, and the treatment does not."""

    def draw(rng, rows):
        X = rng.normal(size=(rows, 4))
        s = X.sum(axis=1)
        return timed(rng, frame(X, t=coin(rng, pull * s - 1), y=coin(rng, 0.5 * s + base)), 0.3 * s)

    return draw


def treated_risk(population):
    return population.query("t == 1")["y"].mean()


def schools(rng, rows):
    """Forty clusters share part of each covariate and of the noise, and the outcome has a square."""
    school = np.arange(rows) % 40
    noise = np.sqrt(0.7) * rng.normal(size=(rows, 5)) + np.sqrt(0.3) * rng.normal(size=(40, 5))[school]
    X, s = noise[:, :4], noise[:, :4].sum(axis=1)
    t = coin(rng, 0.4 * s + 0.3 * X[:, 0] ** 2 - 1)
    return frame(X, t=t, y=s + 0.5 * X[:, 0] ** 2 + t + noise[:, 4], school=school)


def oversampled(rng, rows):
    """Rows with a high outcome are three times as likely to be drawn."""
    data = curved(0.5)(rng, rows)
    chance = 0.25 + 0.5 * expit(data["y"])
    return data.assign(weight=1 / chance)[rng.random(rows) < chance]


def by_covariate(rng, rows):
    data = curved(0.5)(rng, rows)
    chance = np.where(data["x1"] > 0, 0.5, 0.15)
    return data.assign(weight=1 / chance)[rng.random(rows) < chance]


def banded(rng, rows):
    """The middle of one covariate's range raises both the chance of treatment and the risk."""
    X = rng.normal(size=(rows, 3))
    is_inside = np.abs(X[:, 0] - 0.3) < 0.5
    return frame(X, t=coin(rng, 2 * is_inside - 1.5), y=coin(rng, 2 * is_inside + 0.5 * X[:, 1] - 1.5))


def poll(rng, rows):
    """The population's means are 0.3, and its regions are equal but for a tenth who name none."""
    X, region = rng.normal(size=(rows, 3)), rng.choice(["a", "b", "none"], rows, p=[0.6, 0.3, 0.1])
    return frame(X, region=region, y=X.sum(axis=1) + (region == "b") + 3 * (region == "none") + rng.normal(size=rows))


def to_figures(data, method):
    return bl.reweight(data, {"x0": 0.3, "x1": 0.3, "x2": 0.3, "region": {"a": 0.5, "b": 0.5}}, method=method)


def three_arms(rng, rows):
    X = rng.normal(size=(rows, 4))
    s = X.sum(axis=1)
    t = (np.outer(0.3 * s + 0.2 * X[:, 0] ** 2 - 0.2, [0, 1, 2]) + rng.gumbel(size=(rows, 3))).argmax(axis=1)
    return frame(X, t=t, y=s + 0.5 * X[:, 0] ** 2 + t + rng.normal(size=rows))


def skewed(rng, rows):
    """The outcome is linear, but the covariates and the noise have long tails that may pass for a curve."""
    X = rng.lognormal(0, 0.7, (rows, 6))
    t = coin(rng, 0.4 * np.log(X).sum(axis=1) - 0.5)
    return frame(X, t=t, y=X.sum(axis=1) + t + (0.5 + 0.5 * X[:, 0]) * (rng.lognormal(0, 0.7, rows) - np.exp(0.245)))


def history(count, interaction=0):
    """Each treatment raises the next covariate by 1, and by `interaction` times the last."""

    def draw(rng, rows):
        data, x, a = {}, np.zeros(rows), np.zeros(rows)
        for period in range(1, count + 1):
            data[f"x{period}"] = x = 0.5 * x + a * (1 + interaction * x) + rng.normal(size=rows)
            data[f"a{period}"] = a = coin(rng, 0.6 * x - 0.6)
        return pd.DataFrame(data).assign(y=x + a + rng.normal(size=rows))

    return draw


def ten_groups(rng, rows):
    data = normals(4, lambda X, s: 0.4 * s - 0.3, lambda X, s: s)(rng, rows)
    return data.assign(group=rng.integers(0, 10, rows))


def modified(rng, rows):
    data = curved(0)(rng, rows)
    return data.assign(y=data["y"] + 0.5 * data["t"] * data["x0"])


@cache
def smokers():
    columns = ["age", "wt71", "smokeintensity", "smokeyrs", "sex", "race", "education"]
    return bl.datasets.nhefs()[columns].add_prefix("x")


def real_covariates(rng, rows):
    """NHEFS's covariates. Age has a curve, and smoking matters more for women."""
    data = smokers().iloc[rng.integers(0, len(smokers()), rows)].reset_index(drop=True)
    age, smoking = (data["xage"] - 44) / 12, (data["xsmokeintensity"] - 20) / 12
    index = age + 0.5 * age**2 + smoking * data["xsex"].astype(float)
    t = coin(rng, 0.6 * index - 1.2)
    return data.assign(t=t, y=index + t + rng.normal(size=rows))


def with_losses(rng, rows):
    data = curved(0.5)(rng, rows)
    return data.assign(seen=coin(rng, 1 + 0.5 * data["x1"] - 0.3 * data["x0"] ** 2 * data["t"]))


DENSE = normals(200, lambda X, s: 0.07 * s - 0.3, lambda X, s: 0.1 * s)
SPARSE = normals(400, lambda X, s: 0.5 * X[:, :3].sum(axis=1) - 0.3, lambda X, s: X[:, :5].sum(axis=1))
GROWING = normals(4, lambda X, s: 0.4 * s + 0.3 * X[:, 0] ** 2 - 1, lambda X, s: s + np.exp(0.7 * X[:, 0]))
FOREST = RandomForestClassifier(10, min_samples_leaf=10)
LOOSE = bl.Entropy(0.1)
ZERO_ONE = {
    "effect": effect(0),
    "ratio": effect(1, scale="ratio"),
    "mean": mean(treated_risk, arm=0),
    "logistic": coefficient("y ~ t", "t", 0, family="binomial"),
}

DESIGNS = [
    Design("200 terms, all weak", 300, DENSE, fits(bl.Direct(), bl.IPW(penalty=0.05), bl.Entropy(0.3)), EFFECT),
    Design("400 terms, five strong", 200, SPARSE, fits(bl.Direct(), bl.Entropy(0.3)), EFFECT),
    Design("A factor of 300 levels", 3000, many_levels, fits("auto", bl.Direct()), EFFECT),
    Design("A risk of 0.03", 1500, risks(0.4, -4), fits(LOOSE, bl.IPW(clip=0.1)), ZERO_ONE),
    Design("Poor overlap, 0/1 and times", 600, risks(1, -1), fits(bl.Entropy(0.3)), ZERO_ONE | SURVIVAL),
    Design("Forty clusters", 1200, schools, fits("auto", LOOSE, bl.IPW()), {"effect": effect(cluster="school")}),
    Design("Sampling weights", 2000, oversampled, fits(LOOSE, bl.IPW(), sample_weights="weight"), EFFECT),
    Design(
        "A target of figures",
        1000,
        poll,
        {each.short_name: partial(to_figures, method=each) for each in (LOOSE, bl.Direct(ridge=10))},
        {"mean": mean(0.9 + 0.45 + 0.3)},
    ),
    Design(
        "Three arms, ATE", 1500, three_arms, fits("auto", LOOSE, estimand="ATE"), {"2 to 0": effect(2, contrast=(2, 0))}
    ),
    Design("Long tails", 1000, skewed, fits("auto", LOOSE) | {"match": matched}, EFFECT),
    Design(
        "A treatment changes a slope",
        2000,
        history(2, interaction=1),
        over_time(bl.Entropy(), bl.IPW()),
        {"first": coefficient("y ~ a1 + a2", "a1", 1), "second": coefficient("y ~ a1 + a2", "a2", 1)},
    ),
    Design(
        "Three periods",
        1500,
        history(3),
        over_time(LOOSE, bl.IPW(), count=3),
        {"second": coefficient("y ~ a1 + a2 + a3", "a2", 1), "third": coefficient("y ~ a1 + a2 + a3", "a3", 1)},
    ),
    Design("A dose, loosely", 1000, doses, fits(LOOSE, treatment="a", estimand="ADRF"), EFFECT | CURVE),
    Design("Ten small groups", 800, ten_groups, fits("auto"), {"subgroup": subgroup("group", 3, 1)}),
    Design("A number modifies", 1500, modified, fits("auto", LOOSE), {"t:x0": coefficient("y ~ t * x0", "t:x0", 0.5)}),
    Design("A square, ATO", 1000, curved(0.5), fits(bl.IPW(), estimand="ATO"), EFFECT),
    Design("NHEFS's covariates", 1500, real_covariates, fits("auto", LOOSE, bl.IPW()), EFFECT),
    Design("Losses and a square", 1500, with_losses, fits("auto", bl.IPW(), observed="seen"), EFFECT),
    Design("A square on 10,000 rows", 10_000, curved(0.25), fits("auto", bl.Entropy(0.05)), EFFECT),
    Design(
        "Weights by covariate, and a square",
        2000,
        by_covariate,
        fits(bl.Energy(), sample_weights="weight") | {"match": partial(matched, sample_weights="weight")},
        EFFECT,
    ),
    Design("A band of high risk", 800, banded, fits("auto"), {"a classifier": effect(0, outcome_model=FOREST)}),
    Design("An exponential outcome", 1000, GROWING, fits("auto"), EFFECT),
]
