"""A trial whose arms are weighted to an outside target: to published figures, or to a second sample's rows."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq

import balancing as bl
from simulations.common import Design, coin, covariates, effect, frame, mean, timed

OURS = {"x0": 0, "x1": 0, "x2": 0.4}  # the means of two normal covariates, and of a flag
THEIRS = {"x0": 0.5, "x1": 0.3, "x2": 0.6}
B, B_SE = -0.2, 0.1  # the log hazard ratio of B against C, and the error with which the other trial publishes it


def patients(rng, rows, means):
    """A randomised trial. x0 and x2 change the treatment's effect, both on y and on the hazard."""
    x0, x1 = rng.normal(means["x0"], 1, rows), rng.normal(means["x1"], 1, rows)
    x2 = rng.random(rows) < means["x2"]
    t = coin(rng, np.zeros(rows))
    y = x0 + x1 + t * (1 + 2 * x0 + x2) + rng.normal(size=rows)
    data = frame(np.column_stack([x0, x1, x2]), t=t, y=y)
    return timed(rng, data, 0.4 * x0 + 0.3 * x1 + t * (-0.8 + 0.5 * x0 + 0.3 * x2))


def two_trials(rng, rows):
    """Our rows, with the other trial's published estimate."""
    return patients(rng, rows, OURS).assign(published=rng.normal(B, B_SE))


def true_hazard_ratio(large):
    """The root of Cox's score, in a trial of as many of the target's people."""
    data = patients(np.random.default_rng(0), len(large), THEIRS).sort_values("time", ascending=False)
    t, event = data["t"].to_numpy(), data["event"].to_numpy()
    treated, controls = t.cumsum()[event], (1 - t).cumsum()[event]  # those at risk
    return brentq(lambda ratio: np.mean(t[event] - ratio * treated / (ratio * treated + controls)), 0.1, 10)


def to_figures(data, method):
    return bl.balance(data, "t", method=method, target=THEIRS)


def hazard_ratio(fit, _):
    return fit.survival("time", "event").hazard_ratio()


def against_b(fit, data):
    published = data["published"].iloc[0], B_SE
    return bl.combine(lambda a, b: np.log(a) - b, hazard_ratio(fit, data), published, independent=True)


def trial_and_sample(rng, rows):
    """The trial's rows, and under them half as many of the target's, which have only the covariates."""
    return pd.concat([patients(rng, rows, OURS), patients(rng, rows // 2, THEIRS)[list(THEIRS)]], ignore_index=True)


def to_rows(data, method):
    is_trial = data["t"].notna()
    return bl.balance(data[is_trial], "t", covariates(data), method, target=data[~is_trial])


TATE = 1 + 2 * THEIRS["x0"] + THEIRS["x2"]
METHODS = {"auto": "auto", "Entropy(tolerance=0.1)": bl.Entropy(0.1)}
DESIGNS = [
    Design(
        "An indirect comparison",
        500,
        two_trials,
        {name: partial(to_figures, method=method) for name, method in METHODS.items()},
        {
            "hazard ratio": (hazard_ratio, true_hazard_ratio),
            "A against B": (against_b, lambda large: np.log(true_hazard_ratio(large)) - B),
        },
        least=92,
    ),
    Design(
        "A trial, to a sample of rows",
        500,
        trial_and_sample,
        {name: partial(to_rows, method=method) for name, method in (METHODS | {"IPW": bl.IPW()}).items()},
        {"effect": effect(TATE), "mean": mean(THEIRS["x0"] + THEIRS["x1"], arm=0)},
        least=92,
    ),
]
