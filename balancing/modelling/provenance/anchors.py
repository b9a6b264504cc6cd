"""Let a mean that was copied from the target move with the target, in a resample.

A number that was worked out before the fit stays as it is in every resample, so the bootstrap would take it as known.
Instead each gap is given the value at the resample's target that it had at the sample's own: its *anchor*.
"""

from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from balancing.errors import DataError
from balancing.modelling.arm import Arm
from balancing.modelling.posed import Posed
from balancing.modelling.provenance.constants import Provenance
from balancing.modelling.provenance.redeclaring import Declaration
from balancing.modelling.provenance.restating import Restated
from balancing.modelling.provenance.subgroups import stakes_of
from balancing.solving.tracing import rebuilt
from balancing.support.arrays import Array

Anchors: TypeAlias = list[tuple[Array, Array]]  # by form: its anchor, with NaN for what is no gap, and its stakes


def anchors_of(posed: Posed, declaration: Declaration) -> Anchors:
    """A solved problem's anchors, or none if all its gaps come from the arm itself."""
    if not declaration.has_users_code:
        return []
    roots = [posed.problem.objective, *posed.problem.constraints]
    with posed.as_solved(), np.errstate(all="ignore"):
        found = Provenance(roots, Restated(roots, posed.arms), declaration)
        gaps, weights = found.gaps, [posed.solutions[arm.label].w for arm in posed.arms]
        forms = gaps.forms if found.has_plain_gaps else []
        return [
            (np.where(gaps.are_gaps(form), form.at_target, np.nan), stakes_of(form, gaps, weights).values)
            for form in forms
        ]


def anchored(problem: cp.Problem, arms: list[Arm], declaration: Declaration, anchors: Anchors) -> cp.Problem:
    """A resample's problem, with its gaps at their anchors."""
    roots = [problem.objective, *problem.constraints]
    restated = Restated(roots, arms)
    forms, new = Provenance(roots, restated, declaration).gaps.forms, {}
    for form, (anchor, stakes) in zip(forms, anchors, strict=False):
        if len(forms) != len(anchors) or len(anchor) != form.expr.size or np.isnan(anchor).all():
            continue
        drift = (form.at_target - anchor) * stakes
        if np.isnan(drift).all():
            raise DataError("A declaration's features do not follow the rows of a resample. Take them from arm.rows.")
        new[id(form.expr)] = form.expr - np.nan_to_num(drift).reshape(form.expr.shape, order="F")
    back = {id(w): arm.w for w, arm in zip(restated.weights, arms, strict=True)}
    objective, *constraints = (rebuilt(_moved(root, new), back) for root in restated.roots)
    return cp.Problem(objective, constraints)


def _moved(root: Any, new: dict[int, cp.Expression]) -> Any:
    if isinstance(root, Equality | Inequality) and id(root.expr) in new:
        return new[id(root.expr)] == 0 if isinstance(root, Equality) else new[id(root.expr)] <= 0
    return rebuilt(root, new)
