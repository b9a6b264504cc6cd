"""One-number summaries of balance and of the weights."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.errors import counted, warn
from balancing.modelling.toolkit.kernel import Kernel, points, squared_distance
from balancing.modelling.weighting import WeightedStudy, Weighting
from balancing.reporting.groups import ZERO_WEIGHT, groups, has_distributions, pairs, signed_weights
from balancing.reporting.table import imbalances, ks_statistics, t_statistics
from balancing.support.display import Summary
from balancing.support.limits import MAX_MATRIX_BYTES, size_of

Details = tuple[list[tuple[str, str]], list[tuple[str, ...]]]


def kernel_distance(study: Study, weighting: Weighting, kernel: Kernel) -> float:
    """The largest kernel distance between any two groups, or NaN where it cannot be measured."""
    if not has_distributions(study):
        return np.nan
    if 8 * study.lean_X.size > MAX_MATRIX_BYTES:
        warn(
            "The kernel distance is left out: it needs a column for each level, which would take "
            f"{size_of(*study.lean_X.shape)} of memory."
        )
        return np.nan
    compared = groups(study, weighting)
    signed = (signed_weights(study.size, compared[a], compared[b]) for a, b in pairs(len(compared)))
    Z = points(study, kernel.bandwidth, kernel.standardize)
    return float(np.sqrt(max(squared_distance(Z, v) for v in signed)))


def summarise(study: Study, weighting: Weighting, kernel: Kernel) -> pd.Series:
    """The result of `Fit.diagnostics`."""
    study.need_terms("fit.diagnostics()")
    compared, asmd = groups(study, weighting), imbalances(study, weighting).to_numpy()
    asmd = asmd[~np.isnan(asmd)]
    distance = kernel_distance(study, weighting, kernel)
    weights = np.concatenate([p.values / p.values.mean() for p in weighting.arms.values()])
    values = {
        "max_asmd": asmd.max(),
        "mean_asmd": asmd.mean(),
        "median_asmd": np.median(asmd),
        "mean_ks": ks_statistics(study, compared).mean(),
        "mean_t": t_statistics(study, compared).mean(),
        "kernel_distance": distance,
        "squared_kernel_distance": distance**2,
        "ess": weighting.ess,
        "min_weight": weights.min(),
        "max_weight": weights.max(),
        "weight_cv": weights.std(),
        "zero_weight_share": np.mean(np.abs(weights) < ZERO_WEIGHT),
        "min_ess": min(weighting.sizes(study).values()),
    }
    summary = pd.Series(values, name="diagnostics", dtype=float)
    summary.attrs["kernel"] = repr(kernel)
    return summary


def cells(result: WeightedStudy) -> dict[str, float]:
    """The columns that every table of many fits has, for one of those fits."""
    study, weighting = result.study, result.weighting
    return {
        "ess": weighting.ess,
        "min_ess": min(weighting.sizes(study).values()),
        "max_asmd": worst_imbalance(study, weighting)[0],
    }


def worst_imbalance(study: Study, weighting: Weighting | None) -> tuple[float, str]:
    """The largest imbalance, and where it is."""
    table = imbalances(study, weighting)
    if not (values := table.to_numpy()).size:
        return 0.0, "no terms"
    row, column = np.unravel_index(np.nanargmax(values), table.shape)
    return float(values[row, column]), " where ".join(filter(None, (str(table.index[row]), table.columns[column])))


def overview(result: WeightedStudy, method: str, solvers: Iterable[str]) -> Summary:
    """What a Fit prints."""
    study, weighting = result.study, result.weighting
    (before, first), (after, last) = (worst_imbalance(study, stage) for stage in (None, weighting))
    where = f" ({last})" if after >= 5e-5 else ""
    sizes, table = summary_details(study, weighting)
    lines = [
        ("Method", method),
        ("Estimand", study.target.description),
        *sizes,
        (f"Worst |{study.measure}|", f"{before:.4f} before ({first}), {after:.4f} after{where}"),
        ("Solver", ", ".join(dict.fromkeys(solvers)) or "none"),
        *(("Note", note) for note in (*study.notes, *weighting.notes)),
    ]
    return Summary("Balancing weights", lines, table)


@overridable
def summary_details(study: Study, weighting: Weighting) -> Details:
    """The summary's lines on how many rows there are, and the rows of any table to end it with."""
    sizes = weighting.sizes(study).items()
    return [("Arm", f"{arm!r}: {counted(study.count(arm), 'row')}, effective {ess:,.1f}") for arm, ess in sizes], []
