"""Wen, Yan, Pan and Zhang's Tables 1, 5 and 6, beside ours. Monte Carlo errors are in brackets."""

from functools import partial

import numpy as np
from montecarlo import estimate, mean, parser, repeat, table

import balancing as bl

METHODS = {"Unadjusted": None, "IPW": bl.IPW(), "CBPS": bl.CBPS(), "Entropy": bl.Entropy()}
METHODS |= {"KDBC": bl.KDB.kdbc(), "KDM1": bl.KDB.kdm1()}
# The ATE's bias by the treatment's and the outcome's scenario, in the order of METHODS.
PAPER_BIAS = {
    "X/X": [-20.22, -0.58, -0.01, -0.03, -0.01, 0.02],
    "X/U": [-12.23, -0.71, -0.33, -0.25, -0.05, -0.02],
    "U/X": [-15.85, 0.37, 0.00, -0.05, -0.02, 0.00],
    "U/U": [-14.69, -4.69, -4.80, -4.17, -0.10, -0.09],
}
# KDBC's and KDM1's ATE by ridge.
PAPER_RIDGE = {0: (9.959, 9.973), 1: (7.707, 9.926), 2: (5.907, 9.975), 5: (1.994, 9.977)}
PAPER_RIDGE |= {10: (-1.937, 9.985), 100: (-11.074, 9.979)}
PAPER_NSW = [1805, 1642, 1638, 1613, 1774, 1672, 2312]
NSW = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]


def first_simulation(scenario, seed):
    data = bl.datasets.kdb_simulation_1(treatment=scenario[0], outcome=scenario[2], seed=seed)
    errors = [estimate(data, method, estimand="ATE")[0] - 20 for method in METHODS.values()]
    return [*errors, estimate(data, bl.IPW(), estimand="ATE", estimators=["augmented"])[0] - 20]


def second_simulation(seed):
    data = bl.datasets.kdb_simulation_2(seed=seed)
    presets = (bl.KDB.kdbc, bl.KDB.kdm1)
    return [estimate(data, preset(ridge), estimand="ATE")[0] for ridge in PAPER_RIDGE for preset in presets]


def resampled(nsw, seed):
    data = nsw.iloc[np.random.default_rng(seed).integers(len(nsw), size=len(nsw))]
    return [estimate(data, method, NSW, "ATE", "re78")[0] for method in (*METHODS.values(), bl.KDB.kdps())]


if __name__ == "__main__":
    arguments = parser(__doc__, draws=500).parse_args()
    columns = [[*METHODS, "Doubly robust"]]
    for scenario, paper in PAPER_BIAS.items():
        errors = repeat(partial(first_simulation, scenario), arguments, scenario)
        columns += [[mean(column) for column in errors.T], [*paper, None]]
    header = ["Method", *(name for scenario in PAPER_BIAS for name in (scenario, "Paper"))]
    table("Simulation 1: the ATE's bias, by treatment/outcome scenario", header, zip(*columns, strict=True))

    found = repeat(second_simulation, arguments, "ridge").T
    rows = [
        [ridge, mean(found[2 * k]), paper[0], mean(found[2 * k + 1]), paper[1]]
        for k, (ridge, paper) in enumerate(PAPER_RIDGE.items())
    ]
    table("Simulation 2: the ATE, whose truth is 10", ["Ridge", "KDBC", "Paper", "KDM1", "Paper"], rows)

    found = repeat(partial(resampled, bl.datasets.nsw()), arguments, "NSW").T
    rows = zip([*METHODS, "KDps"], map(mean, found), PAPER_NSW, strict=True)
    table("NSW: the mean ATE over bootstrap samples", ["Method", "Ours", "Paper"], rows)
