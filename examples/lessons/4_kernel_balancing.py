# %% [markdown]
# # 4. When means are not enough
#
# Balanced means remove the bias of an outcome that is linear in the covariates. Here the arms have
# the same mean of x but different spreads, and the outcome is curved. The true effect is 1.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import balancing as bl

rng = np.random.default_rng(0)
treat = rng.random(1000) < 0.3
x = rng.normal(size=1000) * np.where(treat, 0.6, 1.3)
data = pd.DataFrame({"treat": treat, "x": x, "y": treat + 2 * np.abs(x) + rng.normal(size=1000) / 2})

means = bl.balance(data, "treat", ["x"], bl.Entropy())
print(means.effect("y"))

# %% [markdown]
# The means agree exactly, and the estimate is far off. We could add x² by hand, but the next outcome
# may need another function. The kernel distance is the largest gap in the mean of *any* smooth
# function of unit norm. For signed weights v its square is vᵀKv, with K the kernel matrix. K is
# positive semidefinite, so minimising it is a convex quadratic programme.

# %%
kernel = means.refit(method=bl.KDB())
print(kernel.effect("y"))
for fit in (means, kernel):
    print(fit.method.name, fit.diagnostics()[["max_asmd", "mean_ks", "kernel_distance"]].round(4).to_dict())

# %% [markdown]
# K has a million entries, but it is nearly of low rank: K ≈ FFᵀ. So vᵀKv = ‖Fᵀv‖², and kernel
# balancing is balancing the means of the few columns of F.

# %%
print(f"Rank {kernel.model.rank}, error {kernel.model.approximation_error:.0e}")

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for fit, ax in zip((means, kernel), axes, strict=True):
    bl.plots.distribution(fit, "x", ax=ax).set_title(fit.method.name)
plt.show()

# %% [markdown]
# **Exercise.** Run `kernel.path("y", ridge=[0.001, 0.1, 10, 1000])`. Which method does KDB turn into
# as the ridge grows? Read it off the objective, then check.
