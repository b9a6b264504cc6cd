"""What `method="auto"` chooses."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from balancing.errors import InfeasibleError, SolveError, collected, listing, warn
from balancing.methods.entropy import Entropy
from balancing.methods.tilting import Tilting
from balancing.modelling import Method

Fitted = TypeVar("Fitted")
WIDEST = 0.1  # the usual limit for a standardised difference that is negligible


def choose_method(fit: Callable[[Method, bool], Fitted], may_tilt: bool) -> tuple[Fitted, tuple[str, ...]]:
    """The first fit that has weights, and any note for its summary.

    `fit` takes a method, and whether a failure is to be explained.
    """
    if may_tilt:
        with suppress(InfeasibleError, SolveError):
            with collected() as messages:  # they count only if it succeeds
                fitted = fit(Tilting(), False)
            for message in messages:
                warn(message)
            return fitted, ()
    try:
        return fit(Entropy(), True), ()
    except InfeasibleError as error:
        if error.tolerance is None or error.tolerance > WIDEST:
            raise
        # Weights that only just exist rest on a few rows, so the tolerance leaves some room.
        tolerance = min(math.ceil(125 * error.tolerance + 2) / 100, WIDEST)
        note = (
            f"No weights balance {listing(error.covariates)} exactly, so method='auto' allowed a tolerance of "
            f"{tolerance:g}. Estimates adjust for what is left."
        )
    fitted = fit(Entropy(tolerance), True)
    warn(note)
    return fitted, (note,)
