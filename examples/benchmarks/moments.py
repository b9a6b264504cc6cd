"""Whole `bl.balance` calls beside Google's empirical-calibration, Clarabel, and one Gram matrix.

Needs the `bench` extra.
"""

import empirical_calibration as peer
import numpy as np
from timing import LALONDE, agree, header, peak_bytes, race, row, synthetic

import balancing as bl

header()
large, columns = synthetic(1_000_000, 20)
controls = large["treat"].to_numpy() == 0
X = large[columns].to_numpy()
X = (X - X.mean(axis=0)) / X.std(axis=0)
X0, X1 = X[controls], X[~controls]

for method, objective in ((bl.Entropy(), peer.Objective.ENTROPY), (bl.Stable(), peer.Objective.QUADRATIC)):
    (ours, theirs, gram), (weights, (answer, _), _) = race(
        [
            lambda method=method: bl.balance(large, "treat", columns, method).weights,
            lambda objective=objective: peer.calibrate(X0, X1, objective=objective, autoscale=False),
            lambda: X.T @ X,
        ]
    )
    agree(weights[controls], answer, 1e-4)
    row(f"{method.name}, 1,000,000 × 20", ours, "empirical-calibration", theirs)
    row(f"{method.name}, 1,000,000 × 20", ours, "one Gram matrix", gram)

small, _ = synthetic(100_000, 20)
seconds, _ = race([lambda frame=frame: bl.balance(frame, "treat", columns).weights for frame in (large, small)])
row("Entropy, 1,000,000 × 20", seconds[0], "100,000 × 20", seconds[1])
peak = peak_bytes(lambda: bl.balance(large, "treat", columns).weights)
row("Peak extra memory, 1,000,000 × 20", peak / 1e6, "the covariate matrix", X.nbytes / 1e6, "MB")

lalonde = bl.datasets.lalonde()
for work, options in {
    "Entropy, LaLonde": {},
    "`Stable(0.02)` with `MaxWeight(40)`, LaLonde": {"method": bl.Stable(0.02), "constraints": [bl.MaxWeight(40)]},
}.items():
    (ours, theirs), answers = race(
        [
            lambda solver=solver, options=options: (
                bl.balance(lalonde, "treat", LALONDE, solver=solver, **options).weights
            )
            for solver in ("auto", "CLARABEL")
        ]
    )
    agree(*answers, 1e-3)
    row(work, ours, "Clarabel", theirs)

tolerances = np.linspace(0.005, 0.1, 20)
for relaxed in (bl.Entropy, bl.Stable):
    first = bl.balance(lalonde, "treat", LALONDE, relaxed(tolerances[0]))
    (ours, theirs), (path, fits) = race(
        [
            lambda first=first: first.path(tolerance=tolerances),
            lambda relaxed=relaxed: [bl.balance(lalonde, "treat", LALONDE, relaxed(each)) for each in tolerances],
        ]
    )
    agree(path["ess"], [fit.ess[0] for fit in fits], 1e-6)
    row(f"`path` of {relaxed.__name__} over 20 tolerances, LaLonde", ours, "20 separate calls", theirs)
