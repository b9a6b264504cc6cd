# %% [markdown]
# # 2. Entropy balancing from scratch
#
# Many weights balance the means. Entropy balancing takes those nearest to equal weights:
#
#     minimise  mean of w log w   subject to  mean of w = 1,  mean of w x = the treated mean

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import balancing as bl

data = bl.datasets.nhefs()
covariates = ["age", "smokeintensity", "smokeyrs", "wt71"]
X = ((data[covariates] - data[covariates].mean()) / data[covariates].std()).to_numpy()
treated = data["qsmk"].to_numpy() == 1
controls, target = X[~treated], X[treated].mean(axis=0)

w = cp.Variable(len(controls), nonneg=True)
total = cp.mean(w) == 1
balance = w @ controls / w.size == target
cp.Problem(cp.Minimize(-cp.mean(cp.entr(w))), [total, balance]).solve("CLARABEL")

fit = bl.balance(data, "qsmk", covariates, bl.Entropy())
print("Largest gap to the library's weights:", np.abs(w.value - fit.weights[~treated]).max())

# %% [markdown]
# Give the constraints the multipliers ν and λ. The Lagrangian's derivative in one weight is
# (log w + 1 + ν + λᵀx) / n. At the optimum it is 0, so
#
#     w = exp(−1 − ν − λᵀx)
#
# The weights are log-linear in the covariates, and so are the odds of a logistic model. So −λ are the
# slopes of a propensity score that is fitted by balance, not by likelihood. That model is CBPS.

# %%
predictor = -1 - total.dual_value - controls @ balance.dual_value
for name, method in {"CBPS": bl.CBPS(), "Maximum likelihood": bl.IPW()}.items():
    slopes = fit.refit(method=method).model.coefficients[covariates] * data[covariates].std()
    print(f"{name:>18}", slopes.to_numpy().round(4))
print(f"{'Minus the duals':>18}", -balance.dual_value.round(4))

# %% [markdown]
# The primal has a variable for each of 1,163 rows, and the dual has 5. `solver="auto"` solves the
# dual, which is why it can take a million rows.

# %%
figure, ax = plt.subplots(layout="constrained")
ax.plot(predictor, w.value, ".")
ax.set(xlabel="−1 − ν − λᵀx", ylabel="Weight", yscale="log", title="The weights are log-linear")
plt.show()

# %% [markdown]
# **Exercise.** Minimise `cp.sum_squares(w) / w.size` instead. Derive the weights as a function of
# the duals, plot them against λᵀx, and say what the constraint w ≥ 0 does to the picture.
