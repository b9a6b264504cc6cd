# %% [markdown]
# # 3. Tolerance against variance; dual values as prices
#
# Exact balance can cost much of the effective sample. `Stable` minimises the variance of the weights,
# and a tolerance lets each mean miss its target by some standard deviations.

# %%
import matplotlib.pyplot as plt

import balancing as bl

data = bl.datasets.lalonde()
covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
fit = bl.balance(data, "treat", covariates, bl.Stable(tolerance=0.02))

path = fit.path("re78", tolerance=[0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3])
print(path.round(2))

# %% [markdown]
# The effective size grows, and the estimate drifts toward the raw difference: variance is traded for
# bias. Which covariates make balance dear? A constraint's dual value is its price: how fast the
# objective falls as the constraint gives way. We can check that by giving way a little.

# %%
prices = fit.duals[0]
print(prices.round(2))

dearest, step = prices.idxmax(), 0.001
looser = fit.refit(method=bl.Stable(dict.fromkeys(covariates, 0.02) | {dearest: 0.02 + step}))
saving = fit.problems[0].value - looser.problems[0].value
print(f"Relaxing {dearest} by {step} saves {saving:.5f}; its price predicted {prices[dearest] * step:.5f}.")

# %% [markdown]
# A price of 0 marks a constraint that does not bind. This is complementary slackness: either the mean
# is at the edge of its tolerance, or its constraint is free.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
bl.plots.path(path, ax=left)
bl.plots.duals(fit, ax=right)
plt.show()

# %% [markdown]
# **Exercise.** Keep `re74` and `re75` exactly balanced, and give the other covariates a tolerance of
# 0.2. How much of the effective size do you win, and how far does the estimate move? Why so little?
