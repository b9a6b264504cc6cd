"""100,000 people over 24 periods with 10 covariates: IPW and a pooled logistic model, beside one logistic fit."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit
from timing import header, peak_bytes, race, row

import balancing as bl


def cohort(people=100_000, periods=24, width=10):
    rng, tables = np.random.default_rng(0), []
    X, last, present = rng.normal(size=(people, width)), np.full(people, 0.5), np.arange(people)
    for period in range(periods):
        treat = 1 * (rng.random(len(X)) < expit(0.3 * X[:, 0] + 0.1 * X[:, 1] + 5 * (last - 0.5)))
        left = rng.random(len(X)) < expit(0.3 * X[:, 0] - 6)
        event = rng.random(len(X)) < expit(0.4 * X[:, 0] - 0.3 * treat - 6)
        columns = {"id": present, "period": period, "treat": treat, "left": left, "event": event}
        tables.append(pd.DataFrame(X).add_prefix("x").assign(**columns))
        X = 0.7 * (X + rng.normal(size=X.shape)) - 0.1 * treat[:, None]
        X, last, present = (each[~(left | event)] for each in (X, treat, present))
    return pd.concat(tables).sort_values(["id", "period"], ignore_index=True), [f"x{k}" for k in range(width)]


data, covariates = cohort()


def ours(formula):
    fit = bl.balance_over_time(data, "treat", covariates, bl.IPW(), unit="id", time="period", censored="left")
    return fit.regress(formula, "binomial")


def logistic(formula):
    return sm.Logit.from_formula(formula, data.astype({"event": int})).fit(disp=False)


FORMULAS = "event ~ treat + period", "event ~ treat + C(period)"
THEIRS = {
    "statsmodels' Logit of the treatment on the covariates": lambda: sm.Logit(
        data["treat"], sm.add_constant(data[covariates])
    ).fit(disp=False),
    f"statsmodels' Logit of `{FORMULAS[1]}`": lambda: logistic(FORMULAS[1]),
}

header()
seconds, _ = race([*(lambda each=each: ours(each) for each in FORMULAS), *THEIRS.values()], rounds=3, warm_up=False)
for first, second in (0, 0), (1, 0), (1, 1):
    row(f"{len(data):,} rows, `{FORMULAS[first]}`", seconds[first], list(THEIRS)[second], seconds[2 + second])
for formula in FORMULAS:
    row(
        f"Peak memory, `{formula}`",
        peak_bytes(lambda each=formula: ours(each)) / 1e9,
        "the data",
        data.memory_usage().sum() / 1e9,
        "GB",
    )
