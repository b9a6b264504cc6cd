"""Catch weights that fake balance for a dose, or for treatments over time.

There, balance means that a treatment has no covariance with the covariates. Weights can also shrink a covariance by
taking away the treatment's own variation, which leaves nothing to estimate an effect from.
"""

import cvxpy as cp
import numpy as np

import problems
from balancing.data.products import Products
from balancing.errors import warn
from balancing.modelling.arm import Arm
from balancing.modelling.checks.infeasibility import FalseBalance
from balancing.support.arrays import Array

NONE_LEFT, LITTLE_LEFT = 1e-5, 0.1  # of a treatment's variance
NOTABLE_CORRELATION = 0.1


def treatments_kept(study: Products, arm: Arm) -> list[cp.Constraint]:
    """Constraints that keep each treatment's mean, or weights could avoid any conflict by leaving it one value."""
    columns = np.concatenate([study.treatment_columns(period) for period in range(len(study.treatments))])
    return [problems.imbalance(arm.w, study.Z[arm.index, columns], 0) == 0]


def check_treatments_vary(study: Products, arm: Arm) -> None:
    """A treatment that never varies is uncorrelated with everything, so such weights meet the constraints in vain."""
    left = _variances_left(study, arm.w.value)
    if min(left) < NONE_LEFT:
        raise FalseBalance(
            f"The weights leave the {study.treatment_name(int(np.argmin(left)))} only one value, since the covariates "
            "nearly decide it. Leave out one that is no confounder, or use Entropy('auto')."
        )


def warn_of_lost_variation(study: Products, p: Array) -> None:
    for period, left in enumerate(_variances_left(study, p)):
        if left < LITTLE_LEFT:
            name = study.treatment_name(period)
            warn(f"The weights leave the {name} only {left:.2%} of its variance, so its effect rests on few rows.")
    if (shown := study.correlations(p).abs()).max() > 1e-4:
        real = study.correlations(p, is_pearson=True).abs()
        if (excess := real * (real > np.maximum(NOTABLE_CORRELATION, 2 * shown))).any():
            key = excess.idxmax()
            treatment, term = key
            warn(
                f"Under the weights, Pearson's correlation of {treatment!r} with {term!r} is still {real[key]:.2f}, "
                f"which may bias the estimate. It counts as {shown[key]:.2f} only because the weights shrink their "
                "SDs. Balance more closely."
            )


def _variances_left(study: Products, weights: Array) -> list[float]:
    """By period, the share of the treatment's variance that the weights leave. For levels, it is the least share."""
    (rows,), p = study.arms.values(), np.abs(weights) / np.abs(weights).sum()
    every = (study.Z[rows, study.treatment_columns(period)] for period in range(len(study.treatments)))
    return [float((p @ np.square(Z - p @ Z)).min()) for Z in every]
