"""KDB, DCB and IPW beside the plain ways of computing the same things, and the cost of explaining infeasibility."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import pdist, squareform
from sklearn.linear_model import LogisticRegression
from timing import LALONDE, agree, header, race, row, synthetic

import balancing as bl
import problems


def kdb_in_own_process(rows):
    """The seconds and the peak resident memory of a process that loads the data and fits."""
    data, columns = (bl.datasets.lalonde(), LALONDE) if rows is None else synthetic(rows, 8)
    (seconds,), (fit,) = race([lambda: bl.balance(data, "treat", columns, bl.KDB())], rounds=1)
    return seconds, peak_of_process(), fit.model.rank, fit.model.approximation_error


def peak_of_process():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def quadratic_dcb():
    """The seconds on 200 and on 100 covariates, and the process's peak memory."""
    frames = [bl.datasets.dcb_simulation(p=p, treatment="misspecified", outcome="nonlinear") for p in (200, 100)]
    runs = [partial(bl.balance, data, "treat", data.attrs["covariates"], bl.DCB(2), outcome="y") for data in frames]
    return *race(runs)[0], peak_of_process()


def dense_kdb(data, columns, solver):
    """The paper's programme on the whole kernel matrix."""
    Z, treated = (data[columns] / data[columns].std()).to_numpy(), data["treat"].to_numpy() == 1
    squares = pdist(Z, "sqeuclidean")
    K = np.exp(-squareform(squares) / np.median(squares) ** 2)
    n = (~treated).sum()
    w = cp.Variable(n, nonneg=True)
    P = K[~treated][:, ~treated] + 1e-3 * np.eye(n)
    objective = cp.quad_form(w, cp.psd_wrap(P)) / n - 2 * K[~treated][:, treated].mean(axis=1) @ w
    constraints = [cp.mean(w) == 1, w @ Z[~treated] / n == Z[treated].mean(axis=0)]
    options = {"OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 5000}, "SCS": {"eps": 1e-8}}.get(solver, {})
    cp.Problem(cp.Minimize(1e3 * objective), constraints).solve(solver, **options)
    return w.value


def rebuilt_dcb(data, fit):
    """DCB's alternation for as many rounds, declaring both problems afresh for Clarabel. It is spared the screen."""
    options, kept = fit.method, fit.model.confounder_weights.loc[lambda beta: beta != 0].index
    treated = data["treat"].to_numpy() == 1
    M = ((data[kept] - data.loc[treated, kept].mean()) / data[kept].std()).to_numpy()[~treated]
    y, n, c = data["y"].to_numpy()[~treated], len(M), 1 / treated.sum()
    coefficients, squares, *_ = np.linalg.lstsq(np.column_stack([np.ones(n), M]), y, rcond=None)
    unit = np.sqrt(squares[0] / (n - len(coefficients)))
    y, beta, p = y / unit, coefficients[1:] / unit, np.full(n, 1 / n)
    for _ in fit.model.history:
        errors = y - M @ beta - np.average(y - M @ beta, weights=c + p)
        w, b = cp.Variable(n, nonneg=True), cp.Variable(len(beta))
        problems.dcb_weights(w, M @ beta, errors**2, options.weight_penalty).solve("CLARABEL")
        p = w.value / n
        rows = np.column_stack([M, y])
        R = np.linalg.qr((rows - np.average(rows, axis=0, weights=c + p)) * np.sqrt(c + p)[:, None], mode="r")
        problems.dcb_confounders(b, -p @ M, R[:, :-1], R[:, -1], options.l2, options.l1).solve("CLARABEL")
        beta = b.value
    return p


def explained(data):
    with suppress(bl.InfeasibleError):
        bl.balance(data, "treat", LALONDE, constraints=[bl.MaxWeight(30)])


def main():
    # First, while this process is small: a child inherits its parent's peak.
    memory = {}
    for work, rows in {"LaLonde": None, "200,000 × 8": 200_000}.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            memory[work] = pool.submit(kdb_in_own_process, rows).result()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        wide, narrow, peak = pool.submit(quadratic_dcb).result()

    header()
    row(f"`DCB(degree=2)`, 2,000 × 200, in a process of {peak / 1e9:.2f} GB", wide, "2,000 × 100", narrow)
    lalonde = bl.datasets.lalonde()
    runs = [
        lambda: bl.balance(lalonde, "treat", LALONDE, bl.KDB()),
        lambda: explained(lalonde),
        lambda: bl.balance(lalonde, "treat", LALONDE, solver="CLARABEL"),
    ]
    (kdb, explanation, clarabel), _ = race(runs, rounds=3)
    row("KDB, LaLonde", kdb, "Entropy on Clarabel", clarabel)
    row("Explaining why `MaxWeight(30)` is infeasible, LaLonde", explanation, "Entropy on Clarabel", clarabel)

    data, columns = synthetic(3000, 8)
    solvers = ["CLARABEL", "OSQP", "SCS"]
    runs = [lambda solver=solver: dense_kdb(data, columns, solver) for solver in solvers]
    seconds, answers = race([*runs, lambda: bl.balance(data, "treat", columns, bl.KDB()).weights], rounds=1)
    best = int(np.argmin(seconds[:-1]))
    agree(answers[-1][data["treat"] == 0], answers[best], 0.01)
    row("KDB, 3,000 × 8", seconds[-1], f"the dense programme on {solvers[best]}, the best of three", seconds[best])

    runs = [partial(bl.balance, data, "treat", columns, bl.KDB(between=each), estimand="ATE") for each in (None, 0)]
    joint, alone = race(runs)[0]
    row("KDB's ATE, 3,000 × 8", joint, "`between=0`", alone)

    data = bl.datasets.dcb_simulation()
    first = bl.balance(data, "treat", data.attrs["covariates"], bl.DCB(misfit=True), outcome="y")
    runs = [
        lambda: bl.balance(data, "treat", data.attrs["covariates"], first.method, outcome="y").weights,
        lambda: rebuilt_dcb(data, first),
    ]
    (ours, theirs), (weights, p) = race(runs)
    agree(weights[data["treat"] == 0], p, 0.01)
    row("`DCB(misfit=True)`, 2,000 × 50", ours, "both problems rebuilt each round on Clarabel", theirs)

    data, columns = synthetic(1_000_000, 20)
    X, t = data[columns].to_numpy(), data["treat"].to_numpy()
    runs = [
        lambda solver=solver: LogisticRegression(C=np.inf, tol=1e-8, solver=solver, max_iter=1000).fit(X, t)
        for solver in ("lbfgs", "newton-cholesky")
    ]
    seconds, answers = race([*runs, lambda: bl.balance(data, "treat", columns, bl.IPW())], rounds=3)
    best = int(np.argmin(seconds[:-1]))
    agree(answers[-1].model.propensity, answers[best].predict_proba(X)[:, 1], 1e-5)
    row("IPW, 1,000,000 × 20", seconds[-1], f"scikit-learn's {answers[best].solver}, the better of two", seconds[best])

    rng = np.random.default_rng(0)
    data, columns = synthetic(100_000, 20)
    data["treat"] = rng.binomial(1, 1 / (1 + np.exp(1 - 0.25 * data[columns[:10]].sum(axis=1))))
    runs = [lambda method=method: bl.balance(data, "treat", columns, method) for method in (bl.NAWT(), bl.IPW())]
    (nawt, ipw), (fit, _) = race(runs)
    row(f"NAWT at α = {fit.model.alpha:g}, 100,000 × 20", nawt, "IPW", ipw)

    print("\n| KDB on | Seconds | Peak memory of the process | Rank | Approximation error |\n|---|---|---|---|---|")
    for work, (seconds, peak, rank, error) in memory.items():
        print(f"| {work} | {seconds:.3g} | {peak / 1e9:.2f} GB | {rank:,} | {error:.1e} |")


if __name__ == "__main__":
    main()
