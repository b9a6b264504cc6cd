"""The LaLonde analysis: weigh 15,992 survey respondents to look like 185 trainees, and estimate the effect.

Give a file name to save the love plot too.
"""

import sys

import balancing as bl

data = bl.datasets.lalonde()
covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
fit = bl.balance(data, "treat", covariates, bl.Entropy())

columns = ["mean_treated_before", "mean_control_before", "mean_control_after", "smd_before", "smd_after"]
table = fit.balance_table()[columns].round(3) + 0.0  # adding 0 turns -0.0 into 0.0
print(fit, table.to_string(), fit.effect("re78"), sep="\n\n")

means = bl.datasets.nsw().groupby("treat")["re78"].mean()
print(f"\nThe randomised experiment found {means[1] - means[0]:,.0f}.")

if len(sys.argv) > 1:
    bl.plots.love(fit).figure.savefig(sys.argv[1], dpi=110)
