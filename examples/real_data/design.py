"""A semi-synthetic study: NHEFS's real covariates, with a simulated treatment and outcome.

Each seed draws new functions too, so that no method is judged on one shape alone.
"""

import numpy as np
import pandas as pd
from causaldata import nhefs
from scipy.special import expit

NUMBERS = ["age", "wt71", "ht", "smokeintensity", "smokeyrs", "school", "sbp", "dbp", "cholesterol", "price71"]
FACTORS = ["marital", "education", "income", "birthplace", "exercise", "active", "alcoholfreq", "alcoholtype"]
FLAGS = ["sex", "race", "asthma", "bronch", "tb", "hf", "pepticulcer", "colitis", "hepatitis", "polio", "tumor"]
COVARIATES = NUMBERS + FACTORS + FLAGS
SHAPES = ("linear", "stepped", "interacting", "smooth")  # the last is made of curves that Stepwise does not have
OVERLAPS = {"good": 0.8, "poor": 2.0}  # the SD of the treatment's log odds
NOISE = 0.3  # of the SD of the untreated outcome's mean


def covariates():
    """1,629 rows. A missing number gets the median, and a missing level is a level, so all methods see the same."""
    raw = nhefs.load_pandas().data
    numbers = raw[NUMBERS].astype(float)
    factors = raw[FACTORS].astype(object).map(lambda level: "none" if pd.isna(level) else str(level)).astype("category")
    return pd.concat([numbers.fillna(numbers.median()), factors, raw[FLAGS].astype(float)], axis=1)


def standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def confounders(frame, shape, rng):
    """Six features, of four of the numbers and two of the factors."""
    Z = standardised(frame[rng.choice(NUMBERS, 4, replace=False)].to_numpy()).clip(-3, 3)
    if shape == "stepped":  # four bands, each with its own height
        cuts = (np.quantile(z, rng.uniform([0.15, 0.4, 0.65], [0.35, 0.6, 0.85])) for z in Z.T)
        Z = np.column_stack([rng.normal(size=4)[np.searchsorted(cut, z)] for cut, z in zip(cuts, Z.T, strict=True)])
    elif shape == "interacting":
        a, b, c, d = Z.T
        Z = np.column_stack([a, a * b, c * (d > 0), (c > 0) * (b > 0)])
    elif shape == "smooth":
        a, b, c, d = Z.T
        Z = np.column_stack([np.sin(2 * a), np.exp(-(b**2)), np.tanh(c * d), np.abs(a - c)])
    codes = (frame[name].cat.codes.to_numpy() for name in rng.choice(FACTORS, 2, replace=False))
    levels = np.column_stack([rng.normal(size=each.max() + 1)[each] for each in codes])
    return np.hstack([standardised(Z), 0.5 * standardised(levels)]) * rng.choice([-1, 1], 6)


def draw(frame, shape, overlap, seed):
    """The frame with `treat` and `y`, and the treated rows' mean effect. About a third are treated."""
    rng = np.random.default_rng([SHAPES.index(shape), list(OVERLAPS).index(overlap), seed])
    features = confounders(frame, shape, rng)
    treated = rng.random(len(frame)) < expit(OVERLAPS[overlap] * standardised(features @ rng.uniform(0, 1, 6)) - 0.9)
    effects = 0.5 + 0.2 * features[:, rng.integers(4)]
    y = standardised(features @ rng.uniform(0, 1, 6)) + treated * effects + rng.normal(0, NOISE, len(frame))
    return frame.assign(treat=treated.astype(int), y=y), effects[treated].mean()
