"""Katsumata's Tables 1 to 3, with the adaptive and the over-identified forms in each cell too.

Table 1 needs the `LaLonde` data set of the R packages nawtilus and CBPS, saved as a CSV file. The paper's intervals are
linearized, and so are all of ours but the default's.
"""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from montecarlo import quiet, repeat
from replication import Job, Replication, errors, fit, parser

import balancing as bl

PAPER_DRAWS = {400: 10_000, 1000: 2000, 2000: 4000, 10_000: 2000}
LINEAR = "age + educ + black + hisp + married + nodegr + re74 + re75 + I(re75 == 0)"
MODELS = {"Linear": LINEAR, "Quadratic": f"{LINEAR} + I(age**2) + I(educ**2)", "Simple": "age + educ + re74 + re75"}
METHODS = {"NAWT": bl.NAWT(2), "IPW": bl.IPW(), "CBPS": bl.CBPS()}


def tables(seed, estimand, scenario, n):
    data, methods = bl.datasets.nawt_simulation(n, scenario=scenario, seed=seed), {"IPW": bl.IPW()}
    methods |= {"CBPS": bl.CBPS()} if n == 1000 else {"NAWT(1)": bl.NAWT(1), "NAWT(3)": bl.NAWT(3)}
    methods |= {"Combined": bl.NAWT(2, ate="combined")} if estimand == "ATE" else {}
    default = fit(data, bl.NAWT(), estimand=estimand)
    fits = {"NAWT, as printed": default if default and default.model.alpha == 2 else None}
    fits |= {name: fit(data, method, estimand=estimand) for name, method in methods.items()}
    return {"NAWT": errors(default, 10, "auto")} | {name: errors(each, 10, "linearized") for name, each in fits.items()}


def forms(seed, estimand, scenario, n):
    """The paper has no figures for these. The GMM's interval would need a bootstrap of each draw."""
    data = bl.datasets.nawt_simulation(n, scenario=scenario, seed=seed)
    adaptive = fit(data, bl.NAWT("adaptive"), estimand=estimand)
    found = {
        "Adaptive": errors(adaptive, 10, "linearized") | ({"is_ipw": adaptive.model.alpha == 0} if adaptive else {})
    }
    for name, form in (("Two-step GMM", True), ("Continuous GMM", "continuous")):
        found[name] = errors(fit(data, bl.NAWT(overidentified=form), estimand=estimand), 10)
    return found


def table_1(data, published, seed):
    """The survey's rows are weighted to the whole experiment, and compared with its treated. Seed 0 is the sample."""
    found = []
    for sample, model, method in published[["sample", "covariates", "method"]].itertuples(index=False):
        rows = data if sample == "full" else data[data["re74.miss"] == 0]
        rows = rows.sample(frac=1, replace=True, random_state=seed) if seed else rows
        with quiet():
            fitted = fit(rows, METHODS[method], MODELS[model], treatment="exper")
            untreated = fitted.mean("re78", 0, estimator="weighted", se="none").estimate if fitted else np.nan
        found.append(rows.loc[rows["treat"] == 1, "re78"].mean() - untreated)
    return found


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("csv", nargs="?", help="the data of Table 1")
    arguments = options.parse_args()
    cells = [*itertools.product(["ATT", "ATE"], "abc", [1000]), *itertools.product(["ATT"], "abc", [400, 2000, 10_000])]
    cells = [
        dict(zip(["estimand", "scenario", "n"], cell, strict=True)) for cell in cells[:: 3 if arguments.quick else 1]
    ]
    jobs = [Job(tables, cell, 500 if cell["n"] > 2000 else 1000) for cell in cells]
    jobs += [Job(forms, cell, 50 if cell["n"] > 2000 else 200) for cell in cells]
    with Replication("nawt", arguments) as replication:
        results = replication.run(jobs, paper_draws=lambda table: table["n"].map(PAPER_DRAWS))
        replication.report(results, "NAWT", ["NAWT", "NAWT, as printed"])
        if arguments.csv:
            published, arguments.draws = replication.published("nawt_lalonde"), arguments.draws or 201
            ours, *draws = repeat(partial(table_1, pd.read_csv(arguments.csv), published), arguments, "Table 1")
            draws = pd.DataFrame(draws)
            replication.save(published.assign(ours=ours, se=draws.std(), failed=draws.isna().sum()), "nawt_lalonde")
