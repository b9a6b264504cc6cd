"""Weights that were found elsewhere."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from balancing.errors import DataError
from balancing.modelling import Estimated, Method, Task, Weighting, counted


@dataclass(frozen=True, repr=False, eq=False)
class Given(Method):
    """Weights from anywhere. They get the table, the plots, and standard errors that take them as fixed.

    Args:
        weights: A column label, an array, or a Series with the frame's index. They are final, as `Fit.weights` are:
            sampling weights do not multiply them.
    """

    weights: Any

    estimands = ("ATT", "ATC", "ATE", "ATO", "AO")
    designs = ("ADRF", "over_time", "observed")
    needs_terms = False
    takes_constraints = False
    pools_periods = True
    needs_all_rows = "weights in memory"

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", copy(self.weights))  # out of reach of what the caller does later

    def __repr__(self) -> str:
        return f"Given({self.weights!r})" if np.isscalar(self.weights) else "Given"

    @property
    def short_name(self) -> str:
        return repr(self)

    def weigh(self, task: Task) -> Weighting:
        study = task.study
        w = study.numbers(self.weights, "given weight", study.arms, "Give 0 to a row that should be left out.")
        if negative := np.count_nonzero(w < 0):
            raise DataError(f"The given weight is negative in {counted(negative, 'row')}.")
        if empty := [arm for arm, rows in study.arms.items() if not w[rows].any()]:
            raise DataError(f"The given weights are all 0 in arm {empty[0]!r}.")
        w /= w.max()
        if study.factors is not None:  # a row that counts twice in a resample has twice its given weight
            w *= study.factors
        shares = {arm: Estimated(rows, w[rows] / w[rows].sum()) for arm, rows in study.arms.items()}
        target, scope = None, ""
        own = None if study.target.group in study.reweighted else shares.get(study.target.group)
        if study.target.overlap:  # only the weights say who is in it
            members = np.zeros(study.size)  # a row whose outcome was lost has no weight
            for p in shares.values():
                members[p.rows] = p.values / len(shares)
            target = Estimated(study.target_rows, members)
        elif own and not np.allclose(own.values, study.shares(own.rows), atol=0):
            target, scope = own, f"arm {study.target.group!r} under its given weights"
        note = f"The target is {scope}, which vary. If they were made for another estimand, name it."
        arms = {arm: shares[arm] for arm in study.reweighted}
        return Weighting(arms, target, fallback_se="fixed", notes=(note,) if scope else (), scope=scope, counts=w)
