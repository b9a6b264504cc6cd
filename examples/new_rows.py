"""How well a fit's rule balances rows that it never saw.

Each method is fitted to 5,000 rows, and predicts 50,000 fresh ones. The table has the root mean square of the terms'
weighted gaps: in SDs, and in standard errors that count the noise of both samples. If only sampling error is left, the
last is about 1.
"""

import sys
import warnings

import numpy as np
from simulations.common import balanced, covariates, normals

import balancing as bl

draw = normals(5, lambda X, s: 0.3 * s - 0.5, lambda X, s: s)
METHODS = [bl.Entropy(), bl.Tilting(), bl.Stable(), bl.Calibration("linear"), bl.Direct(), bl.ARB(), bl.DCB()]
METHODS += [bl.KDB(), bl.Energy(), bl.IPW(), bl.CBPS(), bl.NAWT()]


def gaps(data, weights):
    """The arms' differences in weighted means, and their variances if the weights are taken as given."""
    X, difference, variance = data[covariates(data)], 0, 0
    for sign, (_, w) in zip((-1, 1), weights.groupby(data["t"]), strict=True):
        p, own = w / w.sum(), X.loc[w.index]
        difference, variance = difference + sign * p @ own, variance + p**2 @ (own - p @ own) ** 2
    return difference, variance


def one_draw(method, estimand, seed, sizes):
    rng = np.random.default_rng(seed)
    data, fresh = (draw(rng, rows) for rows in sizes)
    fit = balanced(data, method, estimand=estimand)
    weights = fit.predict(fresh)
    (own, own_variance), (new, new_variance) = gaps(data, fit.weights), gaps(fresh, weights)
    squares = own**2, new**2, new**2 / (own_variance + new_variance)
    return [*map(np.mean, squares), weights[fresh["t"] == 0].mean()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bl.BalanceWarning)
    draws, sizes = (1, (300, 300)) if "--quick" in sys.argv else (20, (5_000, 50_000))
    print("| Method | Estimand | Own rows, in SDs | Fresh rows, in SDs | In standard errors | Controls' mean weight |")
    print("|---|---|---|---|---|---|")
    for method, estimand in [*((each, "ATT") for each in METHODS), (bl.Tilting(), "ATE"), (bl.D2VD(), "ATE")]:
        *squares, mean = np.mean([one_draw(method, estimand, seed, sizes) for seed in range(draws)], axis=0)
        own, new, errors = np.sqrt(squares)
        print(f"| `{method.name}` | {estimand} | {own:.3f} | {new:.3f} | {errors:.2f} | {mean:.2f} |", flush=True)
