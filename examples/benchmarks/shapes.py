"""Factors beside leafblower, and wide data beside adelie. The argument is the number of threads, by default 1.

Needs the `bench` extra, and `pip install --no-deps adelie`: adelie asks for NumPy 1, but runs on NumPy 2.
"""

import os
import sys
import warnings

os.environ["OMP_PROC_BIND"] = "false"  # or adelie binds this process to one core

import adelie
import leafblower
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import agree, header, peak_bytes, race, row, synthetic

import balancing as bl

THREADS = int(sys.argv[1]) if len(sys.argv) > 1 else 1
TOLERANCES = np.geomspace(0.2, 0.05, 20)


def survey(rows, levels, seed=0):
    """Independent factors, and shares for each that are about 20% off the sample's."""
    rng, columns, target = np.random.default_rng(seed), {}, {}
    for number, count in enumerate(levels):
        shares, names = rng.dirichlet(np.full(count, 20.0)), [f"level {each}" for each in range(count)]
        wanted = shares * np.exp(0.2 * rng.normal(size=count))
        columns[f"margin {number}"] = pd.Categorical.from_codes(rng.choice(count, rows, p=shares), names)
        target[f"margin {number}"] = dict(zip(names, (wanted / wanted.sum()).tolist(), strict=True))
    return pd.DataFrame(columns), target


def raking(rows, levels):
    categories, target = survey(rows, levels)
    for kind, frame in (("categories", categories), ("text", categories.astype(str))):
        (ours, theirs), (weights, answer) = race(
            [
                lambda frame=frame: bl.reweight(frame, target).weights,
                lambda frame=frame: leafblower.harvest(frame, target, max_weight=1e9, attach_weights=False),
            ]
        )
        agree(weights, answer["weights"] if isinstance(answer, dict) else answer, 1e-5)
        row(f"Raking {rows:,} rows to {sum(levels)} levels, as {kind}", ours, "leafblower", theirs)


def large_factor():
    frame, numbers = synthetic(200_000, 20)
    rng = np.random.default_rng(1)
    frame["place"] = pd.Categorical(rng.integers(1000, size=len(frame)))
    frame["y"] = frame["x0"] + rng.normal(size=len(frame))
    runs = [lambda c=c: bl.balance(frame, "treat", c).effect("y") for c in ([*numbers, "place"], numbers)]
    work, (ours, plain) = "Entropy and its effect, 200,000 × 20 and 1,000 levels", race(runs, rounds=9)[0]
    row(work, ours, "without the factor", plain)
    ours, plain = (peak_bytes(run) / 1e6 for run in runs)
    row("Their peak extra memory", ours, "without the factor", plain, "MB")


def few_confounders(rows, columns, seed=0):
    """Normal covariates, of which ten choose the treatment for about a third of the rows."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    treat = rng.random(rows) < 1 / (1 + np.exp(0.8 - X[:, :10].sum(axis=1) / np.sqrt(10)))
    frame = pd.DataFrame(X).add_prefix("x")
    return frame.assign(treat=treat.astype(int)), list(frame.columns)


def wide_path(name, frame, columns):
    t = frame["treat"].to_numpy(dtype=float)

    def standardised():
        X = frame[columns].to_numpy()
        return np.asfortranarray((X - X[t == 1].mean(axis=0)) / X[t == 1].std(axis=0, ddof=1))

    def lasso(X):
        """The dual of Entropy is a Poisson lasso of the treatment, in which an offset silences the treated."""
        options = {"offsets": -30 * t, "lmda_path": TOLERANCES * t.mean(), "n_threads": THREADS}
        return adelie.grpnet(X, adelie.glm.poisson(t), early_exit=False, progress_bar=False, **options).betas

    def first():
        return bl.balance(frame, "treat", columns, bl.Entropy(TOLERANCES[0]))

    fit, X = first(), standardised()
    seconds, (path, betas, *_) = race(
        [
            lambda: fit.path(tolerance=TOLERANCES),
            lambda: lasso(X),
            lambda: first().path(tolerance=TOLERANCES),
            lambda: lasso(standardised()),
        ],
        rounds=9,
    )
    weights = np.exp(X[t == 0] @ betas.toarray().T)
    agree(path["ess"], weights.sum(axis=0) ** 2 / np.square(weights).sum(axis=0), 1e-3)
    agree(fit.refit(tolerance=TOLERANCES[-1]).weights[t == 0], weights[:, -1], 1e-2)
    row(f"`path` on 5,000 × 2,000, {name}", seconds[0], "adelie", seconds[1])
    row("The same from a DataFrame", seconds[2], "adelie, after standardising", seconds[3])


if hasattr(os, "sched_setaffinity"):  # this binds any library's own threads too
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:THREADS])
warnings.filterwarnings("ignore", "leafblower")
with threadpool_limits(THREADS):
    header()
    raking(1_000_000, [2, 6, 5, 4, 51, 9])
    raking(200_000, [2, 6, 5, 4, 435, 9])
    large_factor()
    wide_path("all confounders", *synthetic(5_000, 2_000))
    wide_path("ten confounders", *few_confounders(5_000, 2_000))
