"""Wen, Yan, Pan and Zhang's Tables 1 to 6, and their Figures 7 and 8.

The kernel distance is in the paper's kernel. Its other statistics of balance are taken on the products weight ×
covariate, except for Table 5's standardised differences, so they are not ours. The design "U/U varying" is our own.
"""

import numpy as np
from matplotlib.figure import Figure
from replication import Job, Replication, Unadjusted, errors, fit, parser

import balancing as bl

BASELINES = {"Unadjusted": Unadjusted(), "IPW": bl.IPW(), "CBPS": bl.CBPS(), "Entropy": bl.Entropy()}
BASELINES["Calibration"] = bl.Calibration()
DEFAULT = "KDM1, our default"
BALANCE = ["kernel_distance", "max_asmd", "mean_asmd", "median_asmd", "mean_ks", "mean_t"]
NSW, COVARIATES = bl.datasets.nsw(), ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]


def kernel_methods(ridge):
    presets = {"KDBC": bl.KDB.kdbc(ridge), "KDM1": bl.KDB.kdm1(ridge)}
    return presets | ({DEFAULT: bl.KDB(ridge)} if ridge else {"KDps": bl.KDB.kdps(), DEFAULT: bl.KDB()})


def balance(fitted):
    return fitted.diagnostics(kernel=bl.KDB.kdbc())[BALANCE].to_dict() if fitted else {}


def first(seed, design, estimand, ridge):
    data, found = bl.datasets.kdb_simulation_1(treatment=design[0], outcome=design[2], seed=seed), {}
    for name, method in (BASELINES | kernel_methods(ridge)).items():
        fitted = fit(data, method, estimand=estimand)
        found[name] = errors(fitted, 20, "none" if name in BASELINES else "auto") | balance(fitted)
    return found


def varying(seed, design, estimand, ridge):
    data = bl.datasets.kdb_simulation_1(treatment="U", outcome="U", seed=seed)
    data["y"] += data["treat"] * data.eval("10 * exp(x1 / 2) + 5 * x2 * x3")
    methods = {DEFAULT: bl.KDB(), "between=0": bl.KDB(between=0), "two_way=True": bl.KDB(two_way=True)}
    truth = 20 + 10 * np.exp(1 / 8)
    return {name: errors(fit(data, method, estimand=estimand), truth, "auto") for name, method in methods.items()}


def second(seed, design, estimand, ridge):
    """Its standardised differences are of all six covariates. The baselines have no ridge, so they run once."""
    data, found = bl.datasets.kdb_simulation_2(hidden=True, seed=seed), {}
    X, t = data.filter(like="x"), data["treat"]
    for name, method in (({} if ridge else BASELINES) | kernel_methods(ridge)).items():
        fitted = fit(data, method, estimand=estimand)
        found[name] = errors(fitted, 10) | balance(fitted)
        if fitted:
            means = X.mul(fitted.weights, axis=0).groupby(t).mean()
            asmd = (means.loc[1] - means.loc[0]).abs() / np.sqrt(X.groupby(t).var().mean())
            found[name] |= {f"{each}_asmd": asmd.agg(each) for each in ("max", "mean", "median")}
            found[name] |= {f"{each}_asmd": asmd[each] for each in ("x5", "x6")}
    return found


def resampled(seed, design, estimand, ridge):
    data, found = NSW.iloc[np.random.default_rng(seed).integers(len(NSW), size=len(NSW))], {}
    for name, method in (BASELINES | kernel_methods(ridge)).items():
        fitted = fit(data, method, COVARIATES, estimand)
        estimate = fitted.effect("re78", estimator="weighted", se="none").estimate if fitted else np.nan
        found[name] = {"estimate": estimate} | balance(fitted)
    return found


def densities():
    methods = BASELINES | {"KDBC": bl.KDB.kdbc()}
    figure = Figure((18, 6), layout="constrained")
    for column, (name, method) in zip(figure.subplots(2, len(methods)).T, methods.items(), strict=True):
        for ax, covariate in zip(column, ("age", "educ"), strict=True):
            bl.plots.density(fit(NSW, method, COVARIATES, "ATE"), covariate, ax=ax).set_title(name)
            ax.get_legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    cells = [(first, design, estimand, 0) for estimand in ("ATE", "ATT") for design in ("U/U", "X/X", "X/U", "U/X")]
    cells += [(second, "second", "ATE", ridge) for ridge in (0, 1, 2, 5, 10, 100)]
    cells = cells[:: 10 if arguments.quick else 1]
    cells += [(varying, "U/U varying", "ATE", 0), (resampled, "NSW", "ATE", 0)]
    jobs = [Job(run, dict(zip(["design", "estimand", "ridge"], cell, strict=True)), 500) for run, *cell in cells]
    with Replication("kdb", arguments) as replication:
        replication.report(replication.run(jobs, paper_draws=500), "KDB", [DEFAULT, "KDM1", "KDBC"])
        if not arguments.quick:
            densities().savefig(replication.folder / "kdb_densities.png", dpi=60)
