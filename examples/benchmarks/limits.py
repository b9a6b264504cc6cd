"""Ask for a little more than each size limit, in each design, and time the refusal.

Each request runs in a process of its own, whose address space is capped at 2 GB. That needs Linux. The table has the
seconds of processor time, and the script fails unless every request is refused, for its size, within two of them.
"""

import multiprocessing
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd

import balancing as bl

CAP, SECONDS = 2 * 10**9, 2


def table(rows, numbers=3, **levels):
    """Treatments of each kind, the small whole numbers x0, x1, ..., and factors with these numbers of levels."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 100, (rows, numbers), dtype=np.int8)).add_prefix("x")
    others = {name: rng.integers(0, 2, rows) for name in ("treat", "again")}
    others |= {name: rng.normal(size=rows) for name in ("dose", "y")}
    others |= {"half": np.arange(rows) < rows / 2, "seen": rng.random(rows) < 0.9}
    others |= {name: pd.Categorical(np.arange(rows) // (1 + k) % n) for k, (name, n) in enumerate(levels.items())}
    return pd.concat([data, pd.DataFrame(others)], axis=1)


def figures(data, covariates):
    """A target for the listed columns. The size of a formula does not depend on the target."""
    if isinstance(covariates, str):
        return {tuple(covariates.split(":")): {}} if covariates == "f:g" else {"x0": 50}
    return {name: 50 if name[0] == "x" else data[name].iloc[: len(data) * 2 // 3].value_counts() for name in covariates}


DESIGNS = {
    "Arms": lambda data, x, method: bl.balance(data, "treat", x, method, estimand="ATE", **outcome(method)),
    "by=": lambda data, x, method: bl.balance(data, "treat", x, method, estimand="ATE", by="half", **outcome(method)),
    "observed=": lambda data, x, method: bl.balance(
        data, "treat", x, method, estimand="ATE", observed="seen", **outcome(method)
    ),
    "Dose": lambda data, x, method: bl.balance(data, "dose", x, method, estimand="ADRF"),
    "Periods": lambda data, x, method: bl.balance_over_time(data, ["treat", "again"], [x, []], method),
    "To rows": lambda data, x, method: bl.reweight(data, data.iloc[: len(data) * 2 // 3], x, method, **outcome(method)),
    "To figures": lambda data, x, method: bl.reweight(data, figures(data, x), x, method, **outcome(method)),
}
ALL, PRODUCTS = list(DESIGNS), ["Dose", "Periods"]
ARMS = ["Arms", "by=", "observed="]
KERNELS = [*ARMS, "To rows"]
CODED = [*KERNELS, "To figures"]
FORMULAS = [*KERNELS, *PRODUCTS]


def outcome(method):
    return {"outcome": "y"} if getattr(method, "needs_outcome", False) else {}


def names(count):
    return [f"x{k}" for k in range(count)]


def added(count):
    return f"({'+'.join(names(count))})"


def fitting(covariates, method="auto"):
    return lambda design, data: lambda: DESIGNS[design](data, covariates, method)


def after(ask, covariates=("x0",), method="auto"):
    """A request of a fit. The fit itself is not timed."""

    def prepare(design, data):
        fit = DESIGNS[design](data, list(covariates), method)
        if design == "Periods":
            return lambda: ask(fit, lambda x: [x, []])
        return lambda: ask(fit, lambda x: x)

    return prepare


def tabling(covariates):
    return after(lambda fit, form: fit.balance_table(form(covariates)))


def moderated(fit, _):
    return fit.regress(f"y ~ {fit.internals.study.treatment or 'treat'} * f")


def with_arms(count, rows):
    return table(rows).assign(treat=pd.Categorical(np.arange(rows) % count))


N = 200_000
# Each limit has its data, its request, and the designs that can reach it.
LIMITS = {
    "50,000 terms, listed": (lambda: table(200, 50_001), fitting(names(50_001)), ALL),
    "50,000 terms, crossed": (lambda: table(N, f=997, g=991), fitting("f:g"), FORMULAS),
    "50,000 terms, of factors": (lambda: table(N, **dict.fromkeys("fghijk", 9000)), fitting(list("fghijk")), ALL),
    "10,500 terms solved at once": (lambda: table(2 * N, f=5903, g=5897), fitting(["f", "g"]), ALL),
    "The same, by IPW": (lambda: table(2 * N, f=5903, g=5897), fitting(["f", "g"], bl.IPW()), [*KERNELS, "Periods"]),
    "5,000 terms with treatments, of a factor": (lambda: table(N, f=2600), fitting(["f"]), PRODUCTS),
    "The same, of numbers": (lambda: table(N // 2, 2600), fitting(names(2600)), PRODUCTS),
    "1,000,000 terms after degree": (lambda: table(N // 2, 100), fitting(names(100), bl.DCB(degree=4)), KERNELS),
    "The same, of a factor": (lambda: table(N, f=2600), fitting(["f"], bl.DCB(degree=2)), KERNELS),
    "The same, by ARB": (lambda: table(N, f=2600), fitting(["f"], bl.ARB(degree=2)), KERNELS),
    "10,000 levels": (lambda: table(N, f=10_001), fitting(["f"]), ALL),
    "4 rows a level": (lambda: table(4000, f=2001), fitting(["f"]), ALL),
    "50 arms": (lambda: with_arms(51, N), fitting(["x0"]), [*ARMS, "Periods"]),
    "Rank 5,000, by KDB": (lambda: table(N, f=2600), fitting(["f"], bl.KDB(rank=5001)), KERNELS),
    "Rank 5,000, by Energy": (lambda: table(N, f=2600), fitting(["f"], bl.Energy(rank=5001)), KERNELS),
    "Rank times arms, by KDB": (lambda: with_arms(3, N), fitting(names(3), bl.KDB(bandwidth=0.1, rank=4000)), ARMS),
    "Rank times arms, by Energy": (lambda: with_arms(3, N), fitting(names(3), bl.Energy(rank=4000)), ARMS),
    "5,000 terms in a formula": (lambda: table(N, 101), fitting(f"{added(101)}**2"), ALL),
    "The same, from code": (lambda: table(N, f=5001), fitting("C(f, contr.sum)"), FORMULAS),
    "The same, from a spline": (lambda: table(N), fitting("bs(y, df=5001)"), FORMULAS),
    "50,000 characters": (lambda: table(N), fitting("x0" + " + x1" * 10_000), ALL),
    "200,000 products in a power": (lambda: table(N, 8), fitting(f"{added(8)}**6"), ALL),
    "8 GB of terms": (lambda: table(5 * N, 14, f=11), fitting(f"({added(14)}**2):f"), FORMULAS),
    "8 GB after degree": (lambda: table(N, 50), fitting(names(50), bl.DCB(degree=3)), KERNELS),
    "8 GB of a kernel's factor": (lambda: table(5 * N), fitting(names(3), bl.KDB(rank=3000)), KERNELS),
    "8 GB of expanded factors": (lambda: table(5 * N, f=2600), fitting(["f"], bl.KDB()), KERNELS),
    "The same, by DCB": (lambda: table(5 * N, f=2600), fitting(["f"], bl.DCB()), CODED),
    "A table of 50,000 terms": (lambda: table(N, f=997, g=991), tabling("f:g"), FORMULAS),
    "A table of 10,000 levels": (lambda: table(N, f=10_001), tabling(["f"]), FORMULAS),
    "A table of 8 GB": (lambda: table(5 * N, 14, f=11), tabling(f"({added(14)}**2):f"), FORMULAS),
    "A table of 5,000 terms with treatments": (lambda: table(N, f=2600), tabling(["f"]), PRODUCTS),
    "A regression of 5,000 columns": (
        lambda: table(N, f=5001),
        after(lambda fit, _: fit.regress("y ~ f")),
        ALL,
    ),
    "An adjustment of 10,500 columns": (
        lambda: table(5000, 110, f=101),
        after(moderated, [*names(110), "f"], bl.Entropy(0.05)),
        [*ARMS, *PRODUCTS],
    ),
}


def attempt(limit, design, answers):
    make, prepare, _ = LIMITS[limit]
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
    warnings.simplefilter("ignore", bl.BalanceWarning)
    request = prepare(design, make())
    began = time.process_time()
    try:
        request()
        fault = "not refused"
    except Exception as error:
        is_size = isinstance(error, bl.DataError) and ("limit" in str(error) or "too high" in str(error))
        fault = "" if is_size else f"{type(error).__name__}: {error!s:.100}"
    answers.put((time.process_time() - began, fault))


def cell(limit, design):
    """The table's entry, and whether the refusal was in time."""
    context = multiprocessing.get_context("fork")
    answers = context.SimpleQueue()
    process = context.Process(target=attempt, args=(limit, design, answers))
    process.start()
    process.join()
    if answers.empty():
        return "died", False
    seconds, fault = answers.get()
    return f"{seconds:.2f} {fault}".strip(), seconds < SECONDS and not fault


if __name__ == "__main__":
    print(f"| Limit | {' | '.join(DESIGNS)} |\n|{'---|' * (1 + len(DESIGNS))}", flush=True)
    is_met = True
    for limit, (_, _, designs) in LIMITS.items():
        if sys.argv[1:] and not any(word in limit for word in sys.argv[1:]):
            continue
        cells = {design: cell(limit, design) for design in designs}
        is_met &= all(in_time for _, in_time in cells.values())
        print(f"| {limit} | {' | '.join(cells[each][0] if each in cells else '' for each in DESIGNS)} |", flush=True)
    sys.exit(not is_met)
