"""What comes after the weights, beside the default fit that found them. Each time includes the standard errors."""

import numpy as np
from timing import header, race, row, synthetic

import balancing as bl

data, columns = synthetic(100_000, 20)
rng, risk = np.random.default_rng(1), data[columns].sum(axis=1) / 10
life, seen = rng.exponential(np.exp(0.3 * data["treat"] - risk)), rng.exponential(2, len(data))
data = data.assign(
    y=risk + data["treat"] + rng.normal(size=len(data)),
    time=np.minimum(life, seen),
    event=life <= seen,
    site=rng.integers(5, size=len(data)),
)
WORK = {
    "A hazard ratio": lambda fit: fit.survival("time", "event").hazard_ratio(),
    "Both survival curves": lambda fit: fit.survival("time", "event").curves,
    "A logistic regression with 4 coefficients": lambda fit: fit.regress("event ~ treat * x0", "binomial"),
    "Effects in 5 subgroups": lambda fit: fit.effects("y", "site"),
    "The sensitivity bounds at Γ = 2": lambda fit: fit.sensitivity("y", [2]),
}
ROUNDS = 5

header()
for estimand in "ATT", "ATE":
    for name, work in WORK.items():

        def fitted(estimand=estimand):
            return bl.balance(data, "treat", columns, estimand=estimand)

        fits = [fitted() for _ in range(ROUNDS + 1)]  # a new one for each round, since a fit keeps its derivative
        (ours, theirs), _ = race([lambda work=work, fits=fits: work(fits.pop()), fitted], ROUNDS)
        row(f"{name}, {estimand}", ours, "the fit", theirs)

data, columns = synthetic(1_000_000, 20)
linear = data[columns].sum(axis=1) + data["treat"] + rng.normal(size=len(data))
for estimand in "ATT", "ATE":
    for name, y in ("linear", linear), ("with a square", linear + 0.3 * data["x0"] ** 2):

        def fitted(estimand=estimand):
            return bl.balance(data, "treat", columns, estimand=estimand)

        fits = [fitted() for _ in range(ROUNDS + 1)]
        (ours, theirs), _ = race([lambda y=y, fits=fits: fits.pop().effect(y), fitted], ROUNDS)
        row(f"An effect on a million rows, {name}, {estimand}", ours, "the fit", theirs)
