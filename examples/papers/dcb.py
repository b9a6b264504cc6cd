"""Kuang et al.'s Tables 2 to 5 of 2019, which hold those of 2017, and their Figure 3. Only the rows "tuned" are tuned.

The papers' own forms are `misfit=True`, with `loss="2017"` for the first. They keep our screen, without which a
draw on 1,325 terms takes minutes. So the rows "unscreened" are of the linear settings alone.
"""

import itertools

import numpy as np
import pandas as pd
from montecarlo import quiet
from replication import Job, Replication, Unadjusted, baselines, errors, fit, parser

import balancing as bl

MODELS = [("logit", "linear"), ("misspecified", "nonlinear"), ("misspecified", "linear"), ("logit", "nonlinear")]
FIGURE_3 = {"setting": 3, "rate": 0.8, "strength": 1.0, "n": 5000, "p": 200}
GRID = [0.001, 0.01, 0.1, 1, 10, 100, 1000]
RAW = "age + educ + black + hisp + marr + nodegree + re74 + re75 + I(re74 == 0) + I(re75 == 0)"
INTERACTIONS = f"({RAW})**2 + I(age**2) + I(educ**2) + I(re74**2) + I(re75**2)"
TABLE_5 = {"Unadjusted": (-8471, -8471), "IPW": (-4481, -4365), "Doubly robust": (1154, 1590), "Entropy": (1535, 1405)}
TABLE_5 |= {"ARB": (1537, 1627), "DCB": (1958, 1836), "RA-DCB": (1731, 1877)}


def cells():
    """The odd settings vary the confounding rate, and the even ones its strength."""
    for setting, value, n, p in itertools.product(range(1, 9), (0.2, 0.8), (2000, 5000), (50, 100)):
        rate, strength = (value, 1.0) if setting % 2 else (0.5, value)
        yield {"setting": setting, "rate": rate, "strength": strength, "n": n, "p": p}


def degree_of(setting):
    return 1 if MODELS[(setting - 1) // 2][1] == "linear" else 2


def simulate(seed, setting, rate, strength, n, p):
    treatment, outcome = MODELS[(setting - 1) // 2]
    options = {"confounding_rate": rate, "confounding_strength": strength, "seed": seed}
    data = bl.datasets.dcb_simulation(n, p, treatment=treatment, outcome=outcome, **options)
    return data, data.attrs["ATT"], degree_of(setting)


def both(data, truth, method, form=""):
    fitted = fit(data, method)
    return {f"DCB{form}": errors(fitted, truth, estimator="weighted"), f"RA-DCB{form}": errors(fitted, truth)}


def default(seed, **cell):
    data, truth, degree = simulate(seed, **cell)
    return both(data, truth, bl.DCB(degree))


def printed(seed, **cell):
    data, truth, degree = simulate(seed, **cell)
    first = errors(fit(data, bl.DCB(degree, misfit=True, loss="2017")), truth, estimator="weighted")
    return both(data, truth, bl.DCB(degree, misfit=True), ", as printed in 2019") | {"DCB, as printed in 2017": first}


def unscreened(seed, **cell):
    data, truth, degree = simulate(seed, **cell)
    return both(data, truth, bl.DCB(degree, misfit=True, screen=False), ", unscreened")


def tuned(seed, **cell):
    data, truth, degree = simulate(seed, **cell)
    found = bl.tune(data, "treat", data.attrs["covariates"], bl.DCB(degree), {"l1": GRID}, outcome="y")
    plain = bl.match(data, "treat", data.attrs["covariates"])
    references = {"Reference": {"error": found.reference - truth}, "Matching": errors(plain, truth)}
    return {"RA-DCB, tuned": errors(found.fit, truth), **references}


def simple_baselines(seed, **cell):
    data, truth, _ = simulate(seed, **cell)
    return baselines(data, truth, "ATT") | {"Entropy": errors(fit(data, bl.Entropy()), truth)}


def arb(seed, **cell):
    data, truth, degree = simulate(seed, **cell)
    return {"ARB": errors(fit(data, bl.ARB(degree=degree)), truth)}


def jobs(chosen):
    for cell in chosen:
        is_linear = degree_of(cell["setting"]) == 1
        yield from [Job(default, cell, 100), Job(printed, cell, 100 if is_linear else 40)]
        yield from [Job(simple_baselines, cell, 10), Job(arb, cell, 10 if is_linear else 3)]
        yield from [Job(unscreened, cell, 40)] * is_linear


def lalonde(data):
    """The paper tunes on half of the controls, and averages over parts of the rest. We fit once, to all."""
    for degree, terms in enumerate((RAW, INTERACTIONS), start=1):
        methods = {"Unadjusted": Unadjusted(), "IPW": bl.IPW("cv"), "Entropy": bl.Entropy()}
        fits = {name: fit(data, method, terms, outcome="re78") for name, method in methods.items()}
        methods = {"ARB": bl.ARB(degree=degree), "DCB": bl.DCB(degree), "DCB, as printed": bl.DCB(degree, misfit=True)}
        fits |= {name: fit(data, method, RAW, outcome="re78") for name, method in methods.items()}
        augmented = {"Doubly robust": "IPW", "ARB": "ARB", "RA-DCB": "DCB", "RA-DCB, as printed": "DCB, as printed"}
        for name in fits | augmented:
            fitted, estimator = fits[augmented.get(name, name)], "augmented" if name in augmented else "weighted"
            ours = fitted.effect("re78", estimator=estimator, se="none").estimate if fitted else np.nan
            paper = TABLE_5[name.split(",")[0]][degree - 1]
            yield {"terms": ("raw", "interactions")[degree - 1], "method": name, "ours": ours, "paper": paper}


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    if arguments.quick:
        planned = list(jobs({**FIGURE_3, "setting": setting, "n": 300, "p": 10} for setting in (1, 3)))
    else:
        planned = [*jobs(cells()), Job(default, FIGURE_3, 20), Job(printed, FIGURE_3, 20)]
        planned += [Job(tuned, {**FIGURE_3, "setting": setting, "n": 2000, "p": 50}, 100) for setting in (1, 3)]
    with Replication("dcb", arguments) as replication, quiet():
        results = replication.run(planned, paper_draws=100)
        replication.report(results, "DCB", ["DCB", "DCB, as printed in 2017", "DCB, as printed in 2019"])
        replication.report(results, "RA-DCB", ["RA-DCB", "RA-DCB, as printed in 2019"], "ra-dcb")
        data = bl.datasets.lalonde().iloc[: 700 if arguments.quick else None]
        replication.save(pd.DataFrame(lalonde(data)), "dcb_lalonde")
