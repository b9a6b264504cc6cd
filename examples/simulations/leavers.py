"""Treatments over time, in a study that people leave."""

import numpy as np
import pandas as pd

import balancing as bl
from simulations.common import Design, coefficient, coin

TREATMENTS, COVARIATES = ["a1", "a2", "a3"], [["x1"], ["x2"], ["x3"]]


def leaving(after_covariates):
    """A confounder x, which each treatment raises, also drives leaving. About a third are lost by the end.

    People leave either `after_covariates` of a period were measured, and for those; or before, for the last period's.
    """

    def draw(rng, rows):
        data, is_present = {}, np.ones(rows, dtype=bool)
        x, a, y = np.zeros(rows), np.zeros(rows), rng.normal(size=rows)
        for period in 1, 2, 3:
            last, x = x, 0.5 * x + 0.5 * a + rng.normal(size=rows)
            was_present = is_present
            if period > 1:
                is_present = was_present & (coin(rng, 2.2 - 0.6 * (x if after_covariates else last) - 0.3 * a) == 1)
            a = coin(rng, 0.4 * x + 0.3 * a - 0.2)
            y += x + a
            data[f"x{period}"] = np.where(was_present if after_covariates else is_present, x, np.nan)
            data[f"a{period}"] = np.where(is_present, a, np.nan)
        is_seen = is_present & (coin(rng, 2.8 - 0.4 * x) == 1)
        return pd.DataFrame(data).assign(y=np.where(is_seen, y, np.nan))

    return draw


def fitted(method):
    return lambda data: bl.balance_over_time(data, TREATMENTS, COVARIATES, method, observed=data["y"].notna())


FITS = {method.short_name: fitted(method) for method in (bl.Entropy(), bl.IPW())}
# Each treatment adds 1 itself, 0.5 through the next period's x, and 0.25 through the one after.
TRUTHS = {"Intercept": 0, "a1": 1.75, "a2": 1.5, "a3": 1}
ANALYSES = {name: coefficient("y ~ a1 + a2 + a3", name, truth) for name, truth in TRUTHS.items()}

DESIGNS = [
    Design("Leavers, before a period's covariates", 1000, leaving(after_covariates=False), FITS, ANALYSES),
    Design("Leavers, after a period's covariates", 1000, leaving(after_covariates=True), FITS, ANALYSES),
]
