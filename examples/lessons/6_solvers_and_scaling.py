# %% [markdown]
# # 6. Same problem, different solvers
#
# Stable weights are a strictly convex quadratic programme, so there is exactly one answer. On LaLonde
# its ATT is 1,146.64. Let us write it in the obvious way, and ask OSQP at its default settings.

# %%
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import balancing as bl

data = bl.datasets.lalonde()
covariates = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
treated = data["treat"].to_numpy() == 1
X, y = data[covariates].to_numpy(float), data["re78"].to_numpy(float)
Z = (X - X[treated].mean(axis=0)) / X[treated].std(axis=0)
estimates = {}


def solve(name, covariates, total, solver):
    """The weights sum to `total`. Every choice of units and total is the same problem on paper."""
    w = cp.Variable((~treated).sum(), nonneg=True)
    balance = w @ covariates[~treated] / total == covariates[treated].mean(axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) / total), [cp.sum(w) / total == 1, balance])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver)
    if w.value is None:
        print(f"{name:<20}{problem.status}")
        return
    p = w.value / w.value.sum()
    estimates[name] = y[treated].mean() - p @ y[~treated]
    gap = np.abs(p @ Z[~treated] - Z[treated].mean(axis=0)).max()
    print(f"{name:<20}{problem.status:<20} ATT {estimates[name]:9.2f}   worst gap {gap:.0e}")


solve("OSQP, sum 1", Z, 1, "OSQP")

# %% [markdown]
# The status says "optimal", and the answer is off. OSQP stops when its residuals are under about 1e-5.
# A typical weight here is 1/15,992 = 6e-5, so that allows errors nearly as large as the weights.
# Tolerances are absolute: a solver needs numbers near 1. Clarabel, an interior-point method, cares less.

# %%
solve("OSQP, mean 1", Z, (~treated).sum(), "OSQP")
solve("Clarabel, sum 1", Z, 1, "CLARABEL")
solve("Clarabel, mean 1", Z, (~treated).sum(), "CLARABEL")

# %% [markdown]
# The library standardises, keeps the weights at mean 1, tightens each solver's tolerances, and then
# trusts none of that: it recomputes the constraints from the weights. `violation` is what it found.

# %%
for solver in ("auto", "CLARABEL", "OSQP", "SCS"):
    fit = bl.balance(data, "treat", covariates, bl.Stable(), solver=solver)
    estimates[f"balancing, {solver}"] = fit.effect("re78").estimate
    print(fit.solves.drop(columns=["problem", "warm"]).to_string(index=False, header=solver == "auto"))

# %%
reference = estimates.pop("balancing, auto")
errors = np.abs(np.array(list(estimates.values())) - reference)
figure, ax = plt.subplots(layout="constrained")
ax.barh(list(estimates), np.maximum(errors, 1e-9), log=True)
ax.invert_yaxis()
ax.set_xlabel("Distance from NEWTON's ATT, in dollars")
plt.show()

# %% [markdown]
# **Exercise.** Pass the raw `X`, with earnings in dollars, in place of `Z`. Which solvers survive?
# Then give `bl.balance` the option `solver_options={"max_iter": 2}`, and read what it tells you.
