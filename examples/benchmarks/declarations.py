"""Twelve declarations that no built-in method has, our own slow work, and the default standard error."""

import sys
from functools import partial

import cvxpy as cp
import numpy as np
from timing import LALONDE, header, peak_bytes, race, row, synthetic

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
        "own": own_work,
        "errors": standard_errors,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
        print()
