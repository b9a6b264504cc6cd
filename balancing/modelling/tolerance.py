"""A tolerance as users give it, and the bound on each term's imbalance that it stands for."""

import re
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.errors import DataError, suggestion
from balancing.support.arrays import Array
from balancing.support.options import check_number

Tolerance: TypeAlias = float | Mapping[Hashable, float] | str  # only a `Tolerant` method takes "auto"


def checked_tolerance(tolerance: Tolerance) -> Tolerance:
    """Check a tolerance, and return it. Raises a DataError if it is not valid.

    It may be a number that is not negative, or a mapping or Series from columns to such numbers. Those two are returned
    as a new dict.
    """
    if not isinstance(tolerance, Mapping | pd.Series):
        check_number("tolerance", tolerance)
        return tolerance
    for column, value in tolerance.items():
        check_number(f"The tolerance for {column!r}", value)
    return dict(tolerance.items())


def arm_share(study: Study) -> float:
    """An arm's part of a tolerance: two reweighted arms may miss the target on opposite sides."""
    return 1.0 if len(study.reweighted) == 1 else 0.5


def tolerated(study: Study) -> Array:
    """1 for each term that a tolerance applies to, and 0 for the others."""
    return np.array([not term.is_exact for term in study.terms], dtype=float)


def allowance(tolerance: Tolerance, study: Study) -> Array:
    """How far each term's mean in one arm may be from the target."""
    tolerance = checked_tolerance(tolerance)
    given = _by_term(tolerance, study) if isinstance(tolerance, Mapping) else float(tolerance)
    return given * arm_share(study) * tolerated(study)


def _by_term(tolerance: Mapping[Hashable, float], study: Study) -> Array:
    """A column's tolerance holds for all its terms, unless a term has its own."""
    terms = (term for term in study.terms + study.skipped if not term.is_exact)
    known = dict.fromkeys(key for term in terms for key in (term.column, term.name))
    spellings = {_spelling(key): key for key in known if isinstance(key, str)}
    values = {}
    for key, value in tolerance.items():
        is_respelled = key not in known and isinstance(key, str) and "(" in key
        found = spellings.get(_spelling(str(key))) if is_respelled else key
        if found not in known:
            raise DataError(f"The tolerance names {key!r}, which is not a covariate. {suggestion(key, known)}")
        values[found] = value
    return np.array([values.get(term.name, values.get(term.column, 0)) for term in study.terms], dtype=float)


def _spelling(term: str) -> str:
    """A formula's term, however it is spaced, and C(educ) as educ."""
    return re.sub(r"\bC\(([^()]*)\)", r"\1", term.replace(" ", ""))
