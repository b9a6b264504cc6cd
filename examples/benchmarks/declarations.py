"""Declarations that no built-in method has, our own slow work, and the default standard error."""

import sys
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist, pdist
from timing import LALONDE, agree, header, peak_bytes, race, row, synthetic

import balancing as bl

# Each gives an objective and its constraints, from the weights w, the imbalance g and the arm.
TWELVE = {
    "One-norm of the imbalance": lambda w, g, arm: (cp.mean(-cp.entr(w)) * 1e-3 + cp.norm1(g), []),
    "Bound on the variance": lambda w, g, arm: (cp.mean(-cp.entr(w)), [g == 0, cp.mean(cp.square(w)) <= bound(arm)]),
    "Power 1.5": lambda w, g, arm: (cp.mean(cp.power(w, 1.5)), [g == 0]),
    "Logit calibration": lambda w, g, arm: (cp.mean(-cp.entr(w) - cp.entr(200 - w)), [g == 0]),
    "Largest imbalance": lambda w, g, arm: (cp.norm(g, "inf") + cp.mean(cp.square(w)) * 1e-3, []),
    "Two balls": lambda w, g, arm: (cp.mean(cp.square(w)), [cp.norm(g[:4]) <= 0.02, cp.norm(g[4:]) <= 0.05]),
    "Huber": lambda w, g, arm: (cp.mean(cp.huber(w - 1, 2)), [g == 0]),
    "One-norm of the weights": lambda w, g, arm: (cp.norm1(w - 1) / w.size, [g == 0]),
    "Largest weight": lambda w, g, arm: (cp.max(w), [g == 0]),
    "Top 1% of the weights": lambda w, g, arm: (
        cp.sum_largest(w, w.size // 100) / w.size + cp.mean(cp.square(w)) * 1e-3,
        [g == 0],
    ),
    "Mahalanobis": lambda w, g, arm: (w.size * cp.quad_form(g, precision(arm)) + cp.mean(cp.square(w)), []),
    "A tolerance to find": lambda w, g, arm: (
        (t := cp.Variable()) + cp.mean(cp.square(w)) * 1e-2,
        [cp.abs(g) <= t],
    ),
}
NOT_UNIQUE = ["Huber", "One-norm of the weights"]  # on LaLonde, many weights share the optimum


def bound(arm):
    """A mean square that binds, on LaLonde and on the synthetic data."""
    return arm.w.size / 430 if arm.X.shape[1] == len(LALONDE) else 1.8


def precision(arm):
    mean = arm.X.mean(axis=0)
    inverse = np.linalg.inv(arm.X.T @ arm.X / len(arm.X) - np.outer(mean, mean))
    return (inverse + inverse.T) / 2


def fit(data, columns, name, solver="auto"):
    def declared(arm):
        objective, constraints = TWELVE[name](arm.w, arm.imbalance, arm)
        return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, *constraints])

    found = bl.balance(data, "treat", columns, declared, solver=solver)
    if solver == "auto" and list(found.solves["solver"]) != ["NEWTON"]:
        raise SystemExit(f"{name} went to a general solver:\n{found.solves}")
    return found


def beside_entropy(data, columns, name, rounds):
    runs = [partial(fit, data, columns, name), partial(bl.balance, data, "treat", columns)]
    (ours, entropy), (found, _) = race(runs, rounds)
    return f"{ours:.2g} s, {ours / entropy:.1f}×", found


def on_lalonde():
    print("| LaLonde | Time, and times Entropy's | Steps | ATT |\n|---|---|---|---|")
    data = bl.datasets.lalonde()
    for name in TWELVE:
        time, found = beside_entropy(data, LALONDE, name, rounds=5)
        att = "not unique" if name in NOT_UNIQUE else f"{found.effect('re78', se='none').estimate:.2f}"
        print(f"| {name} | {time} | {found.solves['iterations'].sum()} | {att} |", flush=True)


def with_outcome(rows):
    data, columns = synthetic(rows, 20)
    return data.assign(y=data[columns[:5]].sum(axis=1) + np.random.default_rng(1).normal(size=rows)), columns


def standard_errors():
    header()
    data, columns = with_outcome(1_000_000)
    balance = partial(bl.balance, data, "treat", columns)
    runs = {
        "Entropy": balance,
        "`Stable(0.02)`, ATE": partial(balance, bl.Stable(0.02), estimand="ATE"),
        "IPW, ATE": partial(balance, bl.IPW(), estimand="ATE"),
        **{
            name: partial(fit, data, columns, name) for name in ("Bound on the variance", "Two balls", "Largest weight")
        },
    }
    for name, run in runs.items():
        fitting, error = fit_then_error(run)
        row(f"The default effect of {name}", error, "its fit", fitting)


def fit_then_error(run):
    fits = []  # each error gets a new fit, since a Fit keeps what its first error has worked out
    return race([lambda: fits.append(run()), lambda: fits.pop().effect("y")])[0]


def on_a_million():
    print("| 1,000,000 × 20 | Time, and times Entropy's | Steps | Extra memory, in matrices |\n|---|---|---|---|")
    data, columns = synthetic(1_000_000, 20)
    for name in TWELVE:
        time, found = beside_entropy(data, columns, name, rounds=3)
        memory = peak_bytes(partial(fit, data, columns, name)) / (len(data) * len(columns) * 8)
        print(f"| {name} | {time} | {found.solves['iterations'].sum()} | {memory:.1f} |", flush=True)


def by_clarabel(data, columns, name):
    try:
        return fit(data, columns, name, "CLARABEL")
    except bl.SolveError:
        return None


def against_clarabel():
    header()
    data, columns = synthetic(50_000, 20)
    for name in TWELVE:
        (ours,), (first,) = race([partial(fit, data, columns, name)], rounds=3)
        (theirs,), (second,) = race([partial(by_clarabel, data, columns, name)], rounds=1, warm_up=False)
        excess = 0 if second is None else second.problems[0].value - first.problems[0].value
        if not -1e-6 <= excess <= 1e-4:
            raise SystemExit(f"Clarabel's optimum of {name} exceeds ours by {excess:.2g}.")
        row(f"{name}, 50,000 × 20", ours, "Clarabel, which fails" if second is None else "Clarabel", theirs)


def gaussian_form(data, columns, is_inside):
    """The kernel distance from 2,000 controls to the treated rows. Its ridge is inside the matrix, or beside it."""
    X, target = (data.loc[data["treat"] == arm, columns].to_numpy() for arm in (0, 1))
    bandwidth = np.median(pdist(X, "sqeuclidean"))
    K, cross = (np.exp(-cdist(X, other, "sqeuclidean") / bandwidth) for other in (X, target))
    K, k = K + 1e-3 * np.eye(len(K)) if is_inside else K, cross.mean(axis=1)

    def declared(arm):
        p = arm.w / arm.w.size
        objective = cp.quad_form(p, K, assume_PSD=True) - 2 * k @ p
        objective = objective if is_inside else objective + 1e-3 * cp.sum_squares(p)
        return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, arm.imbalance == 0])

    return lambda solver: bl.balance(data, "treat", columns, declared, solver=solver).weights


def distance_covariance(rows=800):
    """The weights of Huling, Greifer and Chen (2023) for a dose, with no ridge."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 5))
    dose = X.sum(axis=1, keepdims=True) / 3 + rng.normal(size=(rows, 1))
    centring = np.eye(rows) - 1 / rows
    A, B = (-centring @ cdist(values, values) @ centring for values in (X, dose))

    def solved(solver):
        w = cp.Variable(rows, nonneg=True)
        objective = cp.quad_form(w / rows, A * B + A + B, assume_PSD=True)
        bl.solve(cp.Problem(cp.Minimize(objective), [cp.mean(w) == 1]), solver=solver)
        return w.value

    return solved


def quadratic_forms():
    header()
    runs = {"Distance covariance, 800 × 5": distance_covariance()}
    for width in (5, 10):
        data, columns = synthetic(2400, width)
        data = data[data.groupby("treat").cumcount() < 2000]
        runs[f"Gaussian kernel, 2,000 × {width}"] = gaussian_form(data, columns, is_inside=False)
        runs[f"The same, with the ridge inside K, 2,000 × {width}"] = gaussian_form(data, columns, is_inside=True)
    for work, run in runs.items():
        (ours,), (first,) = race([partial(run, "NEWTON")], rounds=3)
        (theirs,), (second,) = race([partial(run, "CLARABEL")], rounds=1, warm_up=False)
        agree(first, second, 1e-3)
        row(work, ours, "Clarabel", theirs)


def clusters():
    """Entropy balancing, with a penalty on the gap in each group's share."""
    header()
    data, columns = synthetic(100_000, 20)
    data["school"], data["street"] = np.random.default_rng(1).integers(20_000, size=(2, len(data)))
    data["district"] = data["school"] // 40

    def indicators(codes):
        shape = len(codes), data[codes.name].max() + 1
        return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)), shape)

    def declared(arm, groupings):
        n, objective = arm.w.size, -cp.mean(cp.entr(arm.w))
        for name in groupings:
            goal = indicators(data.loc[data["treat"] == 1, name]).mean(axis=0)
            objective += n * cp.sum_squares(indicators(arm.rows[name]).T @ arm.w / n - goal)
        return cp.Problem(cp.Minimize(objective), [cp.mean(arm.w) == 1, arm.imbalance == 0])

    balance = partial(bl.balance, data, "treat", columns, solver="NEWTON")
    cases = {"": ["school"], " nested in 500": ["school", "district"], " crossed with 20,000": ["school", "street"]}
    for name, groupings in cases.items():
        (ours, entropy), _ = race([partial(balance, partial(declared, groupings=groupings)), balance], rounds=3)
        row(f"20,000 clusters{name}, 100,000 × 20", ours, "Entropy", entropy)


def explained(data, columns):
    try:
        bl.balance(data, "treat", columns, bl.Entropy(), constraints=[bl.MaxWeight(1.5)])
    except bl.InfeasibleError:
        return
    raise SystemExit("The problem was feasible.")


def own_work():
    header()
    data, columns = with_outcome(100_000)
    entropy = partial(bl.balance, data, "treat", columns)
    runs = {
        "ARB": partial(entropy, bl.ARB(), outcome="y"),
        "Explaining why `MaxWeight(1.5)` is infeasible": partial(explained, data, columns),
        "Entropy and its `diagnostics()`": lambda: entropy().diagnostics(),
    }
    seconds, _ = race([*runs.values(), entropy])
    for work, ours in zip(runs, seconds, strict=False):
        row(f"{work}, 100,000 × 20", ours, "Entropy", seconds[-1])


if __name__ == "__main__":
    parts = {
        "lalonde": on_lalonde,
        "million": on_a_million,
        "clarabel": against_clarabel,
        "forms": quadratic_forms,
        "clusters": clusters,
        "own": own_work,
        "errors": standard_errors,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
        print()
