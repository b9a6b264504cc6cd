"""What the benchmarks share: interleaved timing, peak memory, and a Markdown table."""

import gc
import statistics
import time
import tracemalloc

import numpy as np
import pandas as pd

LALONDE = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]


def race(runs, rounds=5, warm_up=True, pause=0.2):
    """Each run's median seconds and last result. The runs take turns, after one round of warming up."""
    seconds, results = [[] for _ in runs], [None] * len(runs)
    for _ in range(rounds + warm_up):
        for place, run in enumerate(runs):
            results[place] = None
            gc.collect()
            time.sleep(pause)  # lets the last run's BLAS threads go idle
            began = time.perf_counter()
            results[place] = run()
            seconds[place].append(time.perf_counter() - began)
    return [statistics.median(each[warm_up:]) for each in seconds], results


def peak_bytes(run):
    """The most memory that Python and NumPy held during a run, beyond what they held before it."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def synthetic(rows, columns, seed=0):
    """Normal covariates, and a logistic treatment that about a tenth of the rows get."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    treat = rng.random(rows) < 1 / (1 + np.exp(2.4 - 0.8 * X.sum(axis=1) / np.sqrt(columns)))
    frame = pd.DataFrame(X).add_prefix("x")
    return frame.assign(treat=treat.astype(int)), list(frame.columns)


def agree(first, second, tolerance):
    """Stop unless two sets of weights are the same, once both have mean 1."""
    first, second = (np.asarray(each) / np.mean(each) for each in (first, second))
    gap = np.sqrt(np.mean((first - second) ** 2))
    if not gap <= tolerance:
        raise SystemExit(f"The answers differ: their root mean square gap is {gap:.2g}.")


def header():
    print("| Work | Ours | Beside | Theirs | Ratio |\n|---|---|---|---|---|")


def row(work, ours, beside, theirs, unit="s"):
    faster = theirs >= ours and unit == "s"
    ratio = f"{theirs / ours:.1f}× faster" if faster else f"{ours / theirs:.2f}× as {'long' if unit == 's' else 'much'}"
    print(f"| {work} | {ours:.3g} {unit} | {beside} | {theirs:.3g} {unit} | {ratio} |", flush=True)
