"""Raking 200,000 rows again for 80 replicate weights, beside one call."""

import numpy as np
import pandas as pd
from timing import agree, header, race, row

import balancing as bl

ROWS, LEVELS = 200_000, {"sex": 2, "age": 6, "region": 9, "schooling": 5, "origin": 4}
rng = np.random.default_rng(0)
data = pd.DataFrame({name: rng.integers(count, size=ROWS) for name, count in LEVELS.items()})
data = data.assign(income=rng.normal(size=ROWS), y=rng.normal(size=ROWS), s=rng.uniform(50, 150, ROWS))
margins = {name: dict(enumerate(rng.dirichlet(np.full(count, 50)))) for name, count in LEVELS.items()}
replicates = pd.DataFrame(data["s"].to_numpy()[:, None] * rng.choice([0.5, 1.5], (ROWS, 80)))

header()
for name, target in ("Five margins", margins), ("Five margins and a mean", margins | {"income": 0.1}):

    def once(weights="s", target=target):
        return bl.reweight(data, target, sample_weights=weights)

    def again(target=target):
        return bl.reweight(data, target, sample_weights="s", replicate_weights=replicates, replicate_scale=4 / 80)

    (ours, theirs), (found, _) = race([lambda again=again: again().replicate_weights, once])
    agree(found[79], once(replicates[79]).weights, 1e-6)
    row(f"{name}: the replicate weights", ours, "one call", theirs)
    (ours, theirs), _ = race([lambda again=again: again().mean("y"), lambda once=once: once().mean("y")], 3)
    row(f"{name}: a mean", ours, "one call and its mean", theirs)
