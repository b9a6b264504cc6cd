"""One-number summaries of balance and of the weights."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import counted, warn
from balancing.modelling.kernel import Kernel, points, squared_distance
from balancing.modelling.weighting import Result, Weighting
from balancing.reporting.groups import groups, pairs, signed_weights
from balancing.reporting.margins import margins_table
from balancing.reporting.table import differences, ks_statistics, t_statistics
from balancing.support.display import Summary
from balancing.support.limits import MAX_MATRIX_BYTES, size_of


def kernel_distance(study: Study, weighting: Weighting, kernel: Kernel) -> float:
    """Between the worst pair of groups."""
    if not study.target.has_rows:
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
    compared, asmd = groups(study, weighting), np.abs(differences(study, weighting))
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
        "zero_weight_share": np.mean(np.abs(weights) < 1e-6),
        "min_ess": min(weighting.sizes(study).values()),
    }
    summary = pd.Series(values, name="diagnostics", dtype=float)
    summary.attrs["kernel"] = repr(kernel)
    return summary


def cells(result: Result) -> dict[str, float]:
    """What every table of many fits says about each."""
    study, weighting = result.study, result.weighting
    return {
        "ess": weighting.ess,
        "min_ess": min(weighting.sizes(study).values()),
        "max_asmd": float(np.abs(differences(study, weighting)).max()),
    }


def overview(result: Result, method: str, solvers: Iterable[str]) -> Summary:
    """What a Fit prints."""
    study, weighting = result.study, result.weighting
    before, after = (np.abs(differences(study, stage)) for stage in (None, weighting))
    sizes = weighting.sizes(study).items()
    first = f"{before.max():.4f} before ({study.terms[before.argmax()].name})"
    worst = "" if after.max() < 5e-5 else f" ({study.terms[after.argmax()].name})"
    lines = [
        ("Method", method),
        ("Estimand", study.target.description),
        *(("Arm", f"{arm!r}: {counted(study.count(arm), 'row')}, effective {ess:,.1f}") for arm, ess in sizes),
        *(("Design effect", f"{study.count(arm) / ess:,.2f}") for arm, ess in sizes if study.target.known),
        ("Worst |SMD|", f"{first}, {after.max():.4f} after{worst}"),
        ("Solver", ", ".join(dict.fromkeys(solvers)) or "none"),
        *(("Note", note) for note in (*study.notes, *weighting.notes)),
    ]
    return Summary("Balancing weights", lines, margins_table(study, weighting) if study.target.known else ())
