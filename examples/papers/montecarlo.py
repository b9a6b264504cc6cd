"""What the replications share: options, repeated draws, and tables with Monte Carlo errors."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

import balancing as bl


def parser(description, draws):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="two small draws, to see that it runs")
    options.add_argument("--draws", type=int, default=draws)
    return options


def quiet():
    return warnings.catch_warnings(action="ignore", category=bl.BalanceWarning)


def repeat(function, arguments, title):
    """A column for each of the function's results, and a row for each seed."""
    draws = 2 if arguments.quick else arguments.draws
    results = Parallel(1 if arguments.quick else -1, return_as="generator")(map(delayed(function), range(draws)))
    return np.array(list(tqdm(results, title, draws, leave=False, disable=None)), dtype=float)


def mean(values):
    """The mean, and its Monte Carlo error in brackets."""
    found = values[~np.isnan(values)]
    return _cell(values, lambda: (found.mean(), found.std(ddof=1) / np.sqrt(len(found))))


def rmse(errors):
    squares = errors[~np.isnan(errors)] ** 2
    return _cell(errors, lambda: (squares.mean() ** 0.5, squares.std(ddof=1) / np.sqrt(4 * squares.sum())))


def _cell(values, compute):
    failed = int(np.isnan(values).sum())
    if len(values) - failed < 2:
        return "no weights"
    value, error = compute()
    digits = int(np.clip(1 - np.floor(np.log10(error or 1e-3)), 0, 4))
    return f"{value:,.{digits}f} ({error:,.{digits}f})" + (f", {failed} failed" if failed else "")


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join('' if cell is None else str(cell) for cell in row)} |", flush=True)
