"""What censoring weights cost and gain: the RMSE of a survival difference, against that of the plain curves."""

import argparse
import warnings

import numpy as np
from simulations.common import balanced
from simulations.events import COMPARED, dropping_out

import balancing as bl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=500)
parser.add_argument("--quick", action="store_true", help="two draws, to see that it runs")
arguments = parser.parse_args()
warnings.simplefilter("ignore", bl.BalanceWarning)

print(
    "| Censoring | Rows | Covariates | Draws with weights | Default's RMSE | Plain RMSE | Ratio |\n" + "|---" * 7 + "|"
)
for name, slope, rows, width in (
    ("Independent", 0, 1500, 3),
    ("Independent", 0, 300, 20),
    ("By prognosis", 0.8, 1500, 3),
):
    found = []
    for seed in range(2 if arguments.quick else arguments.draws):
        fit = balanced(dropping_out(slope, width=width)(np.random.default_rng(seed), rows), estimand="ATE")
        found.append(
            [fit.survival("time", "event", censoring=each, se="none").difference(2) for each in ("auto", "independent")]
        )
    errors = np.array([[each.estimate for each in pair] for pair in found]) - COMPARED["difference"][1]
    (ours, plain), share = np.sqrt(np.mean(errors**2, axis=0)), np.mean([bool(pair[0].censoring) for pair in found])
    print(f"| {name} | {rows:,} | {width} | {share:.0%} | {ours:.4f} | {plain:.4f} | {ours / plain:.3f} |", flush=True)
