"""Kuang et al. (2017), Tables 1 and 2 at 1,000 rows and 50 covariates, beside ours.

The paper has only an effect of 1, where its estimate's two biases offset each other. So we show 0 and 5 too.
Monte Carlo errors are in brackets.
"""

from functools import partial

from montecarlo import estimate, mean, parser, repeat, rmse, table

import balancing as bl

EFFECTS = (0, 1, 5)
PAPER_RMSE = {"Unadjusted": 0.582, "IPW": 0.317, "Doubly robust": 0.189}
PAPER_RMSE |= {"D2VD(−), `refit=False`": 0.146, "D2VD, `refit=False`": 0.116, "D2VD": None}
PAPER_RATES = {"Confounders, true positive": 1.0, "Confounders, true negative": 0.917}
PAPER_RATES |= {"Adjustments, true positive": 1.0, "Adjustments, true negative": 0.973}


def simulation(effect, size, seed):
    data = bl.datasets.d2vd_simulation(*size, effect=effect, seed=seed)
    run, covariates = partial(estimate, data, estimand="ATE"), data.attrs["covariates"]
    fit = bl.balance(data, "treat", covariates, bl.D2VD(), estimand="ATE", outcome="y")
    values = [*run(None), *run(bl.IPW("cv"), estimators=["weighted", "augmented"])]
    values += [
        *run(bl.D2VD(separation=0, refit=False)),
        *run(bl.D2VD(refit=False)),
        fit.effect("y", se="none").estimate,
    ]
    rates = []
    for role in ("confounders", "adjustments"):
        true, found = set(data.attrs[role]), set(fit.model[role])
        rates += [len(true & found) / len(true), 1 - len(found - true) / (len(covariates) - len(true))]
    return [value - effect for value in values] + rates


if __name__ == "__main__":
    arguments = parser(__doc__, draws=100).parse_args()
    size = (300, 10) if arguments.quick else (1000, 50)
    results = [repeat(partial(simulation, effect, size), arguments, f"effect {effect}").T for effect in EFFECTS]
    rows = [
        [name, *(statistic(result[place]) for result in results for statistic in (mean, rmse)), paper]
        for place, (name, paper) in enumerate(PAPER_RMSE.items())
    ]
    header = [
        "Method",
        *(f"{name} at {effect}" for effect in EFFECTS for name in ("Bias", "RMSE")),
        "Paper's RMSE at 1",
    ]
    table("The ATE, by its true value", header, rows)
    rows = [
        [name, *(mean(result[place]) for result in results), paper]
        for place, (name, paper) in enumerate(PAPER_RATES.items(), start=len(PAPER_RMSE))
    ]
    table("The decomposition", ["Rate", *(f"At {effect}" for effect in EFFECTS), "Paper"], rows)
