"""The estimates beyond a mean: quantiles, ratios, combinations, totals, and errors from replicate weights."""

from functools import partial

import numpy as np
import pandas as pd

import balancing as bl
from simulations.common import Design, coin, effect, fits, frame, mean


def potential(measure, log_odds=lambda X: 0.4 * X.sum(axis=1) - 0.3):
    """Both potential outcomes of each row. `measure` turns a normal score into what is recorded."""

    def draw(rng, rows):
        X = rng.normal(size=(rows, 3))
        t, score, noise = coin(rng, log_odds(X)), 0.6 * X.sum(axis=1), rng.normal(size=rows)
        without, under = measure(score + noise), measure(score + 1.3 * noise + 1)
        return frame(X, t=t, y=np.where(t, under, without), without=without, under=under)

    return draw


def quantile_effects(*shares):
    def truth(q, data):
        under, without = data.loc[data["t"] == 1, ["under", "without"]].quantile(q, interpolation="lower")
        return under - without

    return {f"{q:g}": effect(partial(truth, q), quantile=q) for q in shares}


def encouraged(compliers):
    """An instrument t. Those who always take the treatment have higher outcomes, and it gives the compliers 2."""

    def draw(rng, rows):
        X = rng.normal(size=(rows, 3))
        t, keen = coin(rng, 0.3 * X.sum(axis=1)), rng.random(rows)
        took = 1 * (keen > np.where(t, 0.8 - compliers, 0.8))
        return frame(X, t=t, took=took, y=2 * took + 3 * keen + X.sum(axis=1) + rng.normal(size=rows))

    return draw


def mediated(rng, rows):
    """The treatment raises the mediator by 0.5, and each unit of that raises the outcome by 1."""
    X = rng.normal(size=(rows, 3))
    t = coin(rng, 0.3 * X.sum(axis=1))
    m = 0.5 * t + 0.5 * X[:, 0] + rng.normal(size=rows)
    return frame(X, t=t, m=m, y=t + m + X.sum(axis=1) + rng.normal(size=rows))


def through_mediator(total, data):
    direct = bl.balance(data, "t", ["x0", "x1", "x2", "m"], total.method)
    return bl.combine(lambda a, b: a - b, total.effect("y"), direct.effect("y"))


def three_arms(rng, rows):
    """A multinomial logit with poor overlap. Each further arm adds 1, and the outcome has a square."""
    X = rng.normal(size=(rows, 3))
    t = (np.outer(X.sum(axis=1), [0, 0.5, -0.5]) + rng.gumbel(size=(rows, 3))).argmax(axis=1)
    return frame(X, t=t, y=t + X.sum(axis=1) + 0.3 * X[:, 0] ** 2 + rng.normal(size=rows))


PEOPLE, TOWNS, SIZE = 1_000_000, 40, 15
MARGINS = {"old": {0: 0.6 * PEOPLE, 1: 0.4 * PEOPLE}, "x": 0}


def survey(rng, rows):
    """Towns of 15 in four strata. The old answer more often, and only the owners are asked what their home is worth."""
    town = np.arange(rows) // SIZE
    old = 1 * (rng.random(rows) < 0.55)
    x = rng.normal(0.2, 1, rows)
    y = 10 + x + 2 * old + 0.5 * rng.normal(size=rows)[town] + rng.normal(size=rows)
    owns = rng.random(rows) < 0.2 + 0.25 * old
    data = pd.DataFrame({"town": town, "stratum": town % 4, "old": old, "x": x, "y": y, "owns": owns})
    return data.assign(worth=data["y"].where(owns), s=rng.uniform(0.5, 1.5, rows) * PEOPLE / rows)


def raked(data, **options):
    return bl.reweight(data, MARGINS, sample_weights="s", **options)


def with_replicates(data):
    """A jackknife's: each column leaves out one town."""
    columns = data["s"].to_numpy()[:, None] * (data["town"].to_numpy()[:, None] != np.arange(TOWNS))
    return raked(data, replicate_weights=columns * TOWNS / (TOWNS - 1), replicate_scale=(TOWNS - 1) / TOWNS)


def owners_total(truth, **options):
    return (lambda fit, _: fit.total("worth", where="owns", **options)), truth


WORTH = PEOPLE * (0.6 * 0.2 * 10 + 0.4 * 0.45 * 12)
DESIGN = {"cluster": "town", "strata": "stratum"}
LOOSE = bl.Entropy(0.1)
TWO_TO_ONE = {"2 to 1": effect(contrast=(2, 1))}
SHARES = 0.25, 0.5, 0.9
DESIGNS = [
    Design("Quantiles", 800, potential(np.asarray), fits("auto", LOOSE, bl.IPW()), quantile_effects(*SHARES)),
    Design("Quantiles, skewed", 800, potential(np.exp), fits("auto"), quantile_effects(*SHARES)),
    Design(
        "Quantiles, a curved treatment",
        800,
        potential(np.asarray, lambda X: 0.3 * X.sum(axis=1) + 0.4 * X[:, 0] ** 2 - 0.7),
        fits("auto"),
        quantile_effects(*SHARES),
    ),
    Design("Quantiles, in tenths", 800, potential(lambda y: y.round(1)), fits("auto"), quantile_effects(*SHARES)),
    Design(
        "Quantiles, in halves", 800, potential(lambda y: (2 * y).round() / 2), fits("auto"), quantile_effects(*SHARES)
    ),
    Design("Quantiles, whole", 800, potential(np.round), fits("auto"), quantile_effects(*SHARES)),
    Design("Quantiles, with zeros", 800, potential(lambda y: y.clip(0)), fits("auto"), quantile_effects(0.4, 0.5, 0.9)),
    Design("A strong instrument", 1000, encouraged(0.6), fits("auto", LOOSE), {"compliers": effect(2, per="took")}),
    Design("A weak instrument", 1000, encouraged(0.1), fits("auto"), {"compliers": effect(2, per="took")}),
    Design("A mediator", 800, mediated, fits("auto", LOOSE, bl.IPW()), {"mediated": (through_mediator, 0.5)}),
    Design("Three arms, ATO", 600, three_arms, fits(bl.IPW(), bl.CBPS(), estimand="ATO"), TWO_TO_ONE),
    Design("Three arms, ATE by CBPS", 600, three_arms, fits(bl.CBPS(), estimand="ATE"), TWO_TO_ONE),
    Design(
        "A survey of 40 towns",
        TOWNS * SIZE,
        survey,
        {"raked": raked},
        {"a domain's total": owners_total(WORTH, **DESIGN), "mean": mean(10.8, **DESIGN)},
    ),
    Design(
        "Replicate weights",
        TOWNS * SIZE,
        survey,
        {"raked": with_replicates},
        {"a domain's total": owners_total(WORTH), "mean": mean(10.8)},
    ),
]
