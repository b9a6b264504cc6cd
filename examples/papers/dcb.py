"""Kuang et al. (2019), Tables 2 to 5, beside ours. Monte Carlo errors are in brackets.

The simulations have 2,000 rows and 50 covariates. The paper tunes every method, and we use defaults.
"""

from functools import partial

from montecarlo import estimate, mean, parser, repeat, rmse, table

import balancing as bl

NAMES = ["Unadjusted", "IPW", "Doubly robust", "Entropy", "ARB", "DCB", "RA-DCB"]
NAMES += ["DCB, `misfit=True`", "RA-DCB, `misfit=True`", "DCB, `misfit=True, screen=False`"]
# (treatment, outcome, confounding rate, confounding strength): the paper's RMSE, in the order of NAMES.
PAPER = {
    ("logit", "linear", 0.8, 1): [51.19, 30.26, 0.428, 15.16, 0.685, 0.127, 0.131],
    ("misspecified", "nonlinear", 0.8, 1): [53.53, 39.97, 17.31, 29.89, 1.384, 0.330, 0.262],
    ("logit", "linear", 0.2, 1): [7.349, 6.609, 0.329, 0.605, 0.477, 0.122, 0.110],
    ("logit", "linear", 0.5, 0.2): [12.24, 4.775, 0.159, 0.170, 0.170, 0.107, 0.104],
    ("logit", "linear", 0.5, 0.8): [23.09, 11.11, 0.316, 3.033, 0.567, 0.124, 0.139],
    ("misspecified", "nonlinear", 0.2, 1): [8.450, 10.32, 10.70, 4.348, 0.706, 0.317, 0.337],
    ("misspecified", "nonlinear", 0.5, 0.2): [18.84, 9.836, 6.859, 1.988, 0.300, 0.223, 0.202],
    ("misspecified", "nonlinear", 0.5, 0.8): [25.14, 19.56, 14.24, 13.03, 1.050, 0.313, 0.329],
}
PAPER_RAW = [-8471, -4481, 1154, 1535, 1537, 1958, 1731]
PAPER_INTERACTIONS = [-8471, -4365, 1590, 1405, 1627, 1836, 1877]
RAW = "age + educ + black + hisp + marr + nodegree + re74 + re75 + I(re74 == 0) + I(re75 == 0)"
INTERACTIONS = f"({RAW})**2 + I(age**2) + I(educ**2) + I(re74**2) + I(re75**2)"


def with_printed(figures):
    """The paper's DCB and RA-DCB stand beside both our default and the objective as printed."""
    return [*figures, *figures[-2:], None]


def estimates(data, degree, covariates=None, expanded=None, outcome="y", unscreened=True):
    """ARB and DCB expand their own terms; the other methods take `expanded` if there is one."""
    run, terms = partial(estimate, data, outcome=outcome), expanded or covariates
    return [
        *run(None),
        *run(bl.IPW("cv"), terms, estimators=["weighted", "augmented"]),
        *run(bl.Entropy(), terms),
        *run(bl.ARB(degree=degree), covariates),
        *run(bl.DCB(degree), covariates, estimators=["weighted", "augmented"]),
        *run(bl.DCB(degree, misfit=True), covariates, estimators=["weighted", "augmented"]),
        *(run(bl.DCB(degree, screen=False, misfit=True), covariates, estimators=["weighted"]) if unscreened else []),
    ]


def simulation(setting, size, unscreened, seed):
    treatment, outcome, rate, strength = setting
    options = {"confounding_rate": rate, "confounding_strength": strength, "seed": seed}
    data = bl.datasets.dcb_simulation(*size, treatment=treatment, outcome=outcome, **options)
    linear = outcome == "linear"
    return [value - data.attrs["ATT"] for value in estimates(data, 1 if linear else 2, unscreened=linear or unscreened)]


if __name__ == "__main__":
    options = parser(__doc__, draws=100)
    options.add_argument("--all", action="store_true", help="eight settings, not the two hardest")
    options.add_argument("--unscreened", action="store_true", help="screen=False on 1,325 terms too: minutes a draw")
    arguments = options.parse_args()
    size = (400, 10) if arguments.quick else (2000, 50)
    for setting in list(PAPER)[: None if arguments.all else 2]:
        title = "{} treatment, {} outcome, confounding rate {} and strength {}".format(*setting).capitalize()
        errors = repeat(partial(simulation, setting, size, arguments.unscreened), arguments, title).T
        rows = zip(NAMES, map(mean, errors), map(rmse, errors), with_printed(PAPER[setting]), strict=False)
        table(title, ["Method", "Bias", "RMSE", "Paper's RMSE"], rows)

    lalonde = bl.datasets.lalonde()
    lalonde = lalonde.iloc[:700] if arguments.quick else lalonde
    raw = estimates(lalonde, 1, RAW, outcome="re78")
    interactions = estimates(lalonde, 2, RAW, INTERACTIONS, "re78")
    raw, interactions = (
        [f"{value:,.0f}".replace("nan", "no weights") for value in each] for each in (raw, interactions)
    )
    rows = zip(NAMES, raw, with_printed(PAPER_RAW), interactions, with_printed(PAPER_INTERACTIONS), strict=True)
    table(
        "LaLonde: the ATT, whose experimental value is 1,794", ["Method", "Raw", "Paper", "Interactions", "Paper"], rows
    )
