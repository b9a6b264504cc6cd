# %% [markdown]
# # 5. Biconvex problems: DCB by alternation
#
# With 20 strong confounders, no weights may balance every mean. But if the outcome is about xᵀβ, only
# one number has to balance: the mean of xᵀβ. DCB learns β and the weights p together. Stripped down,
# with the covariates centred on the treated:
#
#     J = (βᵀXᵀp)² + Σ (c + p)(y − xᵀβ − b)² + δ‖p‖²
#
# J multiplies p by β, so it is not convex. But it is convex in each while the other is held.
#
# This is the J of the papers. Its p in the squared errors biases skewed outcomes, so `bl.DCB()` leaves that out.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import balancing as bl

data = bl.datasets.dcb_simulation(n=600, p=20, confounding_rate=1)
covariates, treated = data.attrs["covariates"], data["treat"] == 1
X = (data.loc[~treated, covariates] - data.loc[treated, covariates].mean()).to_numpy()
y = data.loc[~treated, "y"].to_numpy()
(n, k), c, delta = X.shape, 1 / treated.sum(), 300
design = np.column_stack([X, np.ones(n)])

# %% [markdown]
# Declare each block once. What it needs from the other block is a parameter, so nothing is compiled twice.

# %%
w, theta = cp.Variable(n, nonneg=True), cp.Variable(k + 1)  # p = w / n, and theta is β and b
score, misfit, gap, root = cp.Parameter(n), cp.Parameter(n), cp.Parameter(k), cp.Parameter(n)

weight_step = cp.Problem(
    cp.Minimize(cp.square(score @ w / n) + misfit @ w / n + delta * cp.sum_squares(w / n)), [cp.mean(w) == 1]
)
model_step = cp.Problem(cp.Minimize(cp.square(gap @ theta[:k]) + cp.sum_squares(cp.multiply(root, y - design @ theta))))


def feed_weights():
    score.value, misfit.value = X @ theta.value[:k], (y - design @ theta.value) ** 2


def feed_model():
    gap.value, root.value = w.value @ X / n, np.sqrt(c + w.value / n)


def objective():
    return model_step.value + delta * np.sum((w.value / n) ** 2)


theta.value = np.linalg.lstsq(design, y, rcond=None)[0]
result = bl.alternate({"weights": (weight_step, feed_weights), "model": (model_step, feed_model)}, objective)

print(f"Truth {data.attrs['ATT']:.2f}, raw difference {data.loc[treated, 'y'].mean() - y.mean():.2f}")
print(f"By hand {data.loc[treated, 'y'].mean() - w.value @ y / n:.2f}, after {len(result.history)} rounds")
print(bl.balance(data, "treat", covariates, bl.DCB(), outcome="y").effect("y"))

# %% [markdown]
# Each step minimises J over its block, so J cannot rise. It stops where neither block can improve
# alone, which need not be the global minimum.

# %%
bl.plots.convergence(result)
plt.show()

# %% [markdown]
# **Exercise.** Start from `theta.value = np.zeros(k + 1)`. Do you reach the same J and the same
# estimate? Then add `0.1 * cp.norm1(theta[:k])` to the model step, and count the zeros in β.
