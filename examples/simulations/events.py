"""Times to an event: people who drop out, competing events, late entry, and keeping to a treatment."""

from functools import cache, lru_cache, partial

import numpy as np
import pandas as pd

import balancing as bl

from .common import Design, coefficient, coin, fits, frame


def lives(rng, rows, effect=-0.5, width=3):
    """Covariates, a confounded treatment, each row's prognosis, and its life without the treatment and with it."""
    X = rng.normal(size=(rows, width))
    prognosis = 0.8 * X[:, 0] + 0.4 * X[:, 1]
    t, life = coin(rng, 0.5 * X[:, 0] - 0.3 * X[:, 2]), rng.exponential(2 * np.exp(-prognosis))
    # Stretching every life alike is no proportional hazard. So the effect acts on the population's cumulative hazard.
    return X, t, life, np.interp(population_hazard(life) * np.exp(-effect), *hazard_table()[::-1])


@cache
def hazard_table():
    """Times, and the cumulative hazard of the whole untreated population at each."""
    times, (z, p) = np.append(0, np.logspace(-4, 3, 4000)), np.polynomial.hermite_e.hermegauss(80)
    return times, -np.log(np.exp(-np.outer(times, np.exp(np.hypot(0.8, 0.4) * z)) / 2) @ p / p.sum())


def population_hazard(time):
    return np.interp(time, *hazard_table())


def dropping_out(slope, end=lambda rng, rows: 3, width=3):
    """In the treated arm, the log hazard of dropping out rises by `slope` with x0. The study ends at `end`."""

    def draw(rng, rows):
        X, t, untreated, treated = lives(rng, rows, width=width)
        life = np.where(t, treated, untreated)
        seen = np.minimum(rng.exponential(2.5 * np.exp(-slope * X[:, 0] * t)), end(rng, rows))
        return frame(X, t=t, time=np.minimum(life, seen), event=life <= seen)

    return draw


def survival_at(time, log_ratio=0):
    return np.exp(-population_hazard(time) * np.exp(log_ratio))


@lru_cache(maxsize=1)
def curves(fit):
    return fit.survival("time", "event")


COMPARED = {
    "difference": (lambda fit, _: curves(fit).difference(2), survival_at(2, -0.5) - survival_at(2)),
    "hazard ratio": (lambda fit, _: curves(fit).hazard_ratio(), np.exp(-0.5)),
}
FURTHER = {
    "risk ratio": (lambda fit, _: curves(fit).ratio(2), (1 - survival_at(2, -0.5)) / (1 - survival_at(2))),
    "median": (lambda fit, _: curves(fit).median(arm=0), np.interp(np.log(2), *hazard_table()[::-1])),
}


def rates_of_causes(x, t):
    return 0.15 * np.exp(0.6 * x - 0.5 * t), 0.3 * np.exp(0.8 * x)


def competing(rng, rows):
    X = rng.normal(size=(rows, 3))
    t = coin(rng, 0.5 * X[:, 0] - 0.3 * X[:, 2])
    own, other = (rng.exponential(1 / rate) for rate in rates_of_causes(X[:, 0], t))
    times = np.array([np.minimum(rng.exponential(4 * np.exp(-0.7 * X[:, 0] * t)), 4), own, other])
    return frame(X, t=t, time=times.min(axis=0), event=times.argmin(axis=0))


def incidence(t, time=2):
    x, p = np.polynomial.hermite_e.hermegauss(80)
    own, other = rates_of_causes(x, t)
    return p @ (own / (own + other) * (1 - np.exp(-(own + other) * time))) / p.sum()


def point_of_curve(fit, _):
    row = fit.survival("time", "event", cause=1).curves.query("arm == 1 and time <= 2").iloc[-1]
    return pd.Series(
        {"estimate": row["risk"], "se": row["se"], "ci_low": 1 - row["ci_high"], "ci_high": 1 - row["ci_low"]}
    )


def person_periods(rng, rows, periods=6, keeps=None, habit=3, effect=1):
    """A marker x0 rises without treatment. It drives the event, the next treatment, and leaving.

    With `keeps`, everyone has that treatment throughout, and nobody leaves.
    """
    x0, x1, last, present, tables = (
        rng.normal(size=rows),
        rng.normal(size=rows),
        np.full(rows, 0.5),
        np.arange(rows),
        [],
    )
    for period in range(periods):
        t = coin(rng, 0.7 * x0 + 0.3 * x1 + habit * (last - 0.5))
        left = coin(rng, -3 + (0.4 + 0.4 * t) * x0)
        if keeps is not None:
            t, left = 0 * t + keeps, 0 * left
        event = coin(rng, -2.8 + 0.7 * x0 + 0.3 * x1 - 0.3 * effect * t)
        columns = {"id": present, "period": period, "x0": x0, "x1": x1, "t": t, "left": left}
        tables.append(pd.DataFrame({**columns, "event": np.where(left, np.nan, event)}))
        x0 = 0.7 * x0 + 0.2 - 0.4 * effect * t + 0.6 * rng.normal(size=len(present))
        x0, x1, last, present = (each[(left == 0) & (event == 0)] for each in (x0, x1, t, present))
    return pd.concat(tables, ignore_index=True)


def per_protocol(sample):
    """The truth, from as many people as a very large sample has."""
    rows = sample["id"].max() + 1
    treated, untreated = (person_periods(np.random.default_rng(0), rows, keeps=each) for each in (1, 0))
    return (untreated["event"].sum() - treated["event"].sum()) / rows


def over_time(data, method):
    return bl.balance_over_time(data, "t", ["x0", "x1"], method, unit="id", time="period", censored="left")


def in_periods(*methods):
    return {getattr(each, "short_name", each): partial(over_time, method=each) for each in methods}


def kept_to(at, truth):
    return {"difference": (lambda fit, _: fit.survival("period", "event").difference(at), truth)}


AUTO = fits("auto", estimand="ATE")
INCIDENCE = {
    "incidence": (point_of_curve, incidence(1)),
    "difference": (lambda fit, _: fit.survival("time", "event", cause=1).difference(2), incidence(0) - incidence(1)),
}
POOLED = {"log odds ratio": coefficient("event ~ t + period", "t", 0, family="binomial")}
STAGGERED = dropping_out(0.8, lambda rng, rows: rng.uniform(1.5, 3.5, rows))

DESIGNS = [
    Design(
        "The sick drop out of one arm",
        1500,
        dropping_out(0.8),
        fits("auto", bl.IPW(), estimand="ATE"),
        COMPARED | FURTHER,
        92,
    ),
    Design("Weakly dependent dropout", 1500, dropping_out(0.2), AUTO, COMPARED, 92),
    Design("Independent dropout", 1500, dropping_out(0), AUTO, COMPARED, 92),
    Design("Dropout, with 30 covariates", 1500, dropping_out(0.8, width=30), AUTO, COMPARED, 92),
    Design("Dropout, and staggered recruitment", 1500, STAGGERED, AUTO, COMPARED, 92),
    Design("Competing events", 1500, competing, AUTO, INCIDENCE, 92),
    Design(
        "Per protocol",
        2000,
        person_periods,
        in_periods("auto", bl.IPW(), bl.Entropy(0.1)),
        kept_to(5, per_protocol),
        92,
    ),
    Design(
        "Few switch, in 12 periods",
        1000,
        partial(person_periods, periods=12, habit=6, effect=0),
        in_periods("auto"),
        kept_to(11, 0) | POOLED,
        92,
    ),
    Design(
        "A pooled logistic model", 1000, partial(person_periods, effect=0), in_periods("auto", bl.IPW()), POOLED, 92
    ),
]
