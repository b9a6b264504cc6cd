# %% [markdown]
# # 1. Why reweight
#
# An experiment found that job training raised earnings by $1,794. Suppose that we had only its 185
# trainees, and a survey of 15,992 other people to compare them with.

# %%
import matplotlib.pyplot as plt

import balancing as bl

data = bl.datasets.lalonde()
covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]

means = data.groupby("treat")[[*covariates, "re78"]].mean()
print(means.T.round(2))
print(f"Raw difference: {means.loc[1, 're78'] - means.loc[0, 're78']:,.0f}")

# %% [markdown]
# Training seems to cost $8,498. But the trainees earned far less before it too (`re74`, `re75`).
# We need a comparison group that looks like them. So give each respondent a weight, such that the
# weighted means of the covariates are the trainees' means.

# %%
fit = bl.balance(data, "treat", covariates, bl.Entropy())
print(fit)
print(fit.effect("re78"))

# %% [markdown]
# The estimate is now 1,271, and its interval holds the experiment's answer. The price is in the
# effective sample size: the 15,992 respondents count as about 418. And weights can only balance what
# was measured. That nothing else confounds the comparison remains an assumption.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
bl.plots.love(fit, ax=left)
bl.plots.weights(fit, ax=right)
plt.show()

# %% [markdown]
# **Exercise.** Leave `re74` and `re75` out of the covariates. The love plot still looks perfect.
# What happens to the estimate, and why can no diagnostic of the remaining covariates warn you?
