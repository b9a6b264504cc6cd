"""A *band*: intervals for a table's rows that all hold at once."""

import numpy as np
import pandas as pd
from scipy import special

from balancing.estimation import intervals
from balancing.estimation.estimate import from_table
from balancing.support.arrays import Array

DRAWS = 40_000  # which give the margin to about 0.3%


def independent_rows(correlation: Array, level: float) -> float:
    """How many independent estimates would need as wide a band as these correlated ones do.

    The band's margin is a quantile of the largest |z|. That is an integral over the normal distribution, which we
    take at random points, always the same ones.
    """
    if len(correlation) <= 1:
        return 1.0
    variances, directions = np.linalg.eigh(correlation)
    root = (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
    generator = np.random.default_rng(0)
    blocks = (generator.standard_normal((DRAWS // 10, len(root))) @ root for _ in range(10))
    margin = np.quantile([np.abs(block).max(axis=1) for block in blocks], level)
    count = np.log(level) / np.log1p(-2 * special.ndtr(-margin))
    return float(np.clip(count, 1, len(root)).round(4))


def with_band(table: pd.DataFrame, count: float) -> pd.DataFrame:
    """A table of estimates whose intervals and p-values allow for so many `independent_rows`, by Šidák's rule."""
    found = table.assign(pointwise_low=table["ci_low"], pointwise_high=table["ci_high"])
    ends = (intervals.symmetric(row.estimate, row.se, row.level ** (1 / count), row.df) for row in from_table(table))
    found[["ci_low", "ci_high"]] = np.array(list(ends))
    found["p_value"] = -special.expm1(special.xlog1py(count, -table["p_value"]))
    found.attrs["independent_rows"] = count
    return found
