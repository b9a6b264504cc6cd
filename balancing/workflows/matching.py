"""Nearest-neighbour matching."""

from collections.abc import Hashable
from typing import Any

from balancing.api import Covariates, balance
from balancing.fit import Fit
from balancing.methods.matching import Matching


def match(
    data: Any,
    treatment: Hashable,
    covariates: Covariates,
    *,
    caliper: float | None = None,
    estimand: str = "ATT",
    treated: Hashable | None = None,
    sample_weights: Any = None,
    frequency_weights: Any = None,
    missing: str = "raise",
    overlap: str = "raise",
) -> Fit:
    """Match each target row to its nearest row in the other arm, with replacement.

    The result is a Fit like any other, whose weights count the matches. Tied neighbours share a match. Distances are
    Euclidean, with each term divided by the whole sample's SD. All arguments but `caliper` are those of `balance`.

    A single neighbour would get the same weight whatever its sampling weight. So if those are unequal, several of the
    nearest rows within the caliper share each match, in proportion to them. The Fit's summary says how many.

    Args:
        caliper: The largest distance allowed. Target rows with no neighbour that near are left out, which changes the
            target. The Fit's summary counts them.
    """
    method = Matching(caliper)
    return balance(
        data,
        treatment,
        covariates,
        method,
        estimand=estimand,
        treated=treated,
        sample_weights=sample_weights,
        frequency_weights=frequency_weights,
        missing=missing,
        overlap=overlap,
    )
