"""Gaps within a subgroup, such as  Σ w (x − m)  over the women alone, where m is their mean in the target.

The noise in m then counts by the weight that the women have. So it is a plain gap's times its *stake*: their share of
the weights over their share of the target. Such a gap shows itself by reading no row outside the subgroup.
"""

from typing import Any, NamedTuple

import numpy as np

from balancing.modelling.provenance.gaps import Form, Gaps
from balancing.support.arrays import Array

MOST_CELLS = 50_000_000  # rows times entries, among which subgroups are sought


class Stakes(NamedTuple):
    """Each entry's stake, for a form in the arm at some `place`. `by_row` is its value with all weight on one row."""

    values: Array
    place: int = 0
    by_row: Any = None


def stakes_of(form: Form, gaps: Gaps, weights: list[Array]) -> Stakes:
    """A form's stakes under each arm's solved `weights`. They are 1 for all but the gaps within subgroups."""
    parts = [part for part in gaps.parts if form.slopes[:, part.span].nnz and part.columns.loadings.nnz]
    if len({part.place for part in parts}) != 1 or all(part.columns.is_terms for part in parts):
        return Stakes(np.ones(form.expr.size))
    place, arm = parts[0].place, parts[0].columns.arm
    if arm.study.size * form.expr.size > MOST_CELLS:
        return Stakes(np.ones(form.expr.size))
    by_row = np.nan_to_num(form.at_target)
    for _, span, _, scale, each in parts:
        slopes = (form.slopes[:, span].toarray() * scale).T
        centres = np.nan_to_num(each.in_target - each.shift)
        by_row = each.features @ (each.loadings @ slopes) + (by_row - centres @ slopes)
    rows, is_inside = arm.study.target_rows, 1.0 * (np.abs(by_row) > 1e-8 * form.error)
    in_target, in_arm = arm.study.shares(rows) @ is_inside[rows], weights[place] @ is_inside[arm.index] / arm.w.size
    is_subgroup = gaps.are_gaps(form) & (in_target > 0) & (in_target < 1 - 1e-9)
    return Stakes(np.divide(in_arm, in_target, out=np.ones(form.expr.size), where=is_subgroup), place, by_row)
