"""Nearest-neighbour matching."""

from collections.abc import Hashable
from typing import Any

from balancing.api import Covariates
from balancing.fit import Fit
from balancing.methods.matching import Matching
from balancing.request import Request


def match(
    data: Any,
    treatment: Hashable,
    covariates: Covariates,
    *,
    caliper: float | None = None,
    estimand: str = "ATT",
    treated: Hashable | None = None,
    sample_weights: Any = None,
    missing: str = "raise",
) -> Fit:
    """Match each target row to its nearest row in the other arm, with replacement.

    The result is a Fit like any other, whose weights count the matches. Tied neighbours share a
    match. Distances are Euclidean, with each term divided by the whole sample's SD.

    Args:
        caliper: The largest distance allowed. Target rows with no neighbour that near are left out,
            which changes the target; the summary counts them. The other arguments are those of `balance`.
    """
    arguments = dict(locals())
    return Fit(Request.of(method=Matching(arguments.pop("caliper")), **arguments))
