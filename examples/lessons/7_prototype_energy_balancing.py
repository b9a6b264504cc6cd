# %% [markdown]
# # 7. Prototype a method: energy balancing
#
# Huling and Mak's energy balancing minimises the energy distance between the weighted arm and its
# target. With D the matrix of Euclidean distances between rows, and v the arm's weights less the
# target's, that distance is −vᵀDv.
#
# −D is not positive semidefinite, so CVXPY would refuse it. But v sums to 0, and on such vectors D
# equals its doubly centred form, whose negative is. Centring makes the hidden convexity plain.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import balancing as bl
import problems


def energy(arm):
    n, rows = arm.w.size, np.vstack([arm.X, arm.target_X])
    D = cdist(rows, rows)
    K = -(D - D.mean(axis=0) - D.mean(axis=1, keepdims=True) + D.mean())
    target = arm.target_base / len(arm.target_X)
    p = arm.w / n
    distance = cp.quad_form(p, cp.psd_wrap(K[:n, :n])) - 2 * p @ (K[:n, n:] @ target)
    ridge = 1e-3 * problems.dispersion(arm.w, arm.base)
    return cp.Problem(cp.Minimize(n * (distance + ridge)), problems.simplex(arm.w))


# %% [markdown]
# That is the whole method. It gets the library's checks, constraints, tables and estimators. In this
# simulation the outcome is not linear in the covariates, and the true effect is 20.

# %%
data = bl.datasets.kdb_simulation_1(n=400, treatment="U", outcome="U")
covariates = data.attrs["covariates"]
print(bl.balance(data, "treat", covariates, energy, estimand="ATE", constraints=[bl.MaxWeight(8)]))

methods = [bl.IPW(), bl.Entropy(), bl.KDB(), energy]
table = bl.compare(data, "treat", covariates, methods, outcome="y", estimand="ATE")
print(table.drop(columns=["warning", "error"]).round(3).to_string())

# %% [markdown]
# The prototype's interval is wide because the library cannot know how its weights follow the sample,
# and so takes them as fixed. `se="bootstrap"` would refit it instead.

# %%
bl.plots.forest(table, reference=20)
plt.show()

# %% [markdown]
# **Exercise.** Add `problems.moment_balance(arm.w, arm.X, arm.target)` to the constraints. What
# happens to the estimate, to the effective size, and to the kind of standard error that you get?
