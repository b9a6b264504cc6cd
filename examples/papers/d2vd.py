"""Kuang et al.'s Tables 1 and 2 of 2017.

The paper has only an effect of 1, where its estimate's two biases offset each other. So one cell has 0 and 5 too.
"""

import itertools

from replication import Job, Replication, baselines, errors, fit, parser

import balancing as bl


def decomposed(seed, **cell):
    data, effect = bl.datasets.d2vd_simulation(**cell, seed=seed), cell["effect"]
    methods = {"D2VD": bl.D2VD(), "D2VD, as printed": bl.D2VD(refit=False), "D2VD(-)": bl.D2VD(0, refit=False)}
    fits = {name: fit(data, method, estimand="ATE") for name, method in methods.items()}
    found = {name: errors(each, effect, "auto" if name == "D2VD" else "none") for name, each in fits.items()}
    for role in ("confounders", "adjustments") if fits["D2VD"] else ():
        true, chosen = set(data.attrs[role]), set(fits["D2VD"].model[role])
        found["D2VD"][f"{role}_tpr"] = len(true & chosen) / len(true)
        found["D2VD"][f"{role}_tnr"] = 1 - len(chosen - true) / (cell["p"] - len(true))
    return found


def simple_baselines(seed, **cell):
    return baselines(bl.datasets.d2vd_simulation(**cell, seed=seed), cell["effect"], "ATE")


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    cells = [*itertools.product(["logit", "misspecified"], [1000, 5000], [50, 100, 200], [1])]
    cells += [("logit", 1000, 50, effect) for effect in (0, 5)]
    cells = [dict(zip(["treatment", "n", "p", "effect"], cell, strict=True)) for cell in cells]
    cells = cells[: 1 if arguments.quick else None]
    jobs = [Job(decomposed, cell, 100) for cell in cells] + [Job(simple_baselines, cell, 10) for cell in cells[:12]]
    with Replication("d2vd", arguments) as replication:
        replication.report(replication.run(jobs, paper_draws=50), "D2VD", ["D2VD", "D2VD, as printed"])
