"""Whether the default 95% intervals are right, by simulation. It crosses the fits and analyses of each design.

A cell has the per cent of draws whose interval holds the truth, and the intervals' mean width over the width that the
estimates' true spread needs. The designs are in `simulations/`.
"""

import argparse
import re
import warnings

import numpy as np
from joblib import Parallel, delayed
from simulations import causes, estimates, events, everyday, imbalance, leavers, stress, transport
from tqdm import tqdm

import balancing as bl

GROUPS = {
    "Imbalance": imbalance,
    "Other causes": causes,
    "Stress": stress,
    "Everyday": everyday,
    "Estimates": estimates,
    "Time to an event": events,
    "Leavers": leavers,
    "Transport": transport,
}
WIDEST = 2


def interval(result):
    """The estimate and its interval's ends. A ratio's are logarithms."""
    if not isinstance(result, bl.Estimate):
        return result[["estimate", "ci_low", "ci_high"]].to_numpy(dtype=float), False
    is_ratio = result.scale.endswith("ratio")
    values = np.array([result.estimate, *result.ci])
    return (np.log(values) if is_ratio else values), is_ratio


def errors(design, truths, seed):
    """By fit and analysis: the estimate and its interval's ends, less the truth. NaN where there is no answer."""
    warnings.simplefilter("ignore", bl.BalanceWarning)
    data = design.draw(np.random.default_rng([*design.name.encode(), seed]), design.rows)
    found = np.full((len(design.fits), len(design.analyses), 3), np.nan)
    for row, fitted in zip(found, design.fits.values(), strict=True):
        try:
            fit = fitted(data)
        except bl.BalancingError:
            continue
        for cell, (analysis, _), truth in zip(row, design.analyses.values(), truths, strict=True):
            try:
                values, is_log = interval(analysis(fit, data))
            except bl.BalancingError:
                continue
            cell[:] = values - (np.log(truth) if is_log else truth)
    return found


def summary(found, least):
    """One cell's text, and whether it misses."""
    answered = found[np.isfinite(found).all(axis=1)]
    if len(answered) < 2:
        return "no answer", True
    error, low, high = answered.T
    covers = 100 * np.mean((low <= 0) & (high >= 0))
    with np.errstate(all="ignore"):  # a quantile of whole numbers may be the same in every draw
        width = np.mean(high - low) / (2 * 1.96 * error.std(ddof=1))
    text = f"{covers:.1f}; {width:.2f}" + (f" ({len(answered)} draws)" if len(answered) < len(found) else "")
    misses = covers < least or width > WIDEST
    return f"**{text}**" if misses else text, misses


def lines(design, arguments):
    """A line of the table for each fit, with each of its cells' misses."""
    truths = [truth for _, truth in design.analyses.values()]
    if any(map(callable, truths)):
        population = design.draw(np.random.default_rng(0), 1000 if arguments.quick else 4_000_000)
        truths = [truth(population) if callable(truth) else truth for truth in truths]
    seeds = range(arguments.first, arguments.first + arguments.draws)
    results = Parallel(arguments.jobs, return_as="generator")(delayed(errors)(design, truths, seed) for seed in seeds)
    found = np.array(list(tqdm(results, design.name, arguments.draws, leave=False, disable=None)))
    for place, name in enumerate(design.fits):
        texts, misses = zip(*(summary(each, design.least) for each in found[:, place].swapaxes(0, 1)), strict=True)
        cells = ", ".join(f"{analysis} {text}" for analysis, text in zip(design.analyses, texts, strict=True))
        yield f"| {'' if place else design.name} | `{name}` | {cells} |", misses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--design", default="", help="only the designs or groups whose names match this pattern")
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="two draws, to see that it runs")
    arguments, missed = parser.parse_args(), []
    if arguments.quick:
        arguments.draws, arguments.jobs = 2, 1
    for title, group in GROUPS.items():
        chosen = [each for each in group.DESIGNS if re.search(arguments.design, f"{title}: {each.name}")]
        if chosen:
            print(f"\n### {title}\n\n| Design | Fit | Per cent covered; width |\n|---|---|---|")
        for design in chosen:
            for line, misses in lines(design, arguments):
                print(line, flush=True)
                missed += misses
    print(f"\nOf {len(missed)} cells, {sum(missed)} miss. Each has {arguments.draws} draws.")
