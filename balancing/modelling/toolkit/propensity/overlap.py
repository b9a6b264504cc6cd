"""Find where the arms do not overlap, so that inverse probability weights would be infinite.

A row is *certain* if the model gives its own arm a probability of nearly 1. A direction of the coefficients is *loose*
if it changes the log odds of certain rows only, so that nothing stops it from running off to infinity. The rows that it
moves are *separated*: no row of the other arm is like them.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from balancing.data import Study, overridable
from balancing.data.levels import named_levels
from balancing.errors import InfeasibleError, counted, listing
from balancing.support.arrays import Array, gram
from balancing.support.bases import dense
from balancing.support.rows import sum_rows
from balancing.support.symmetric import whitener

ADVICE = "Leave it out if it is no confounder, merge its levels, or narrow the sample to where the arms overlap."


def _needs(study: Study) -> list[tuple[Hashable, Hashable]]:
    """Pairs (arm, other) in which the arm has to stand for the other's rows."""
    targets = list(study.groups) if study.target.group is None else [study.target.group]
    return [(arm, other) for arm in study.reweighted for other in targets if other != arm]


@overridable
def terms_beyond(study: Study, arm: Hashable, other: Hashable) -> tuple[Array, Array]:
    """Masks of the terms in which the other's rows lie too far above the arm's to be stood for, and too far below."""
    (low, high), (other_low, other_high) = study.range_of(arm), study.range_of(other)
    return (other_low >= high) & (other_high > high), (other_high <= low) & (other_low < low)


@overridable
def too_many_separated(study: Study, group: Hashable) -> int:
    """The least number of a group's separated rows that leaves no weights. An arm has to stand for every one."""
    return 1


def check_overlap(study: Study) -> None:
    """Raise an InfeasibleError if one term alone would give a propensity model infinite weights."""
    for arm, other in _needs(study):
        above, below = terms_beyond(study, arm, other)
        if not (above | below).any():
            continue
        index = int(np.argmax(above if above.any() else below))
        term = study.terms[index]
        if term.level is not None and above[index]:
            indices = [int(each) for each in np.flatnonzero(above) if study.terms[each].column == term.column]
            detail = f"no row of arm {arm!r} has {named_levels(study, indices)}, which arm {other!r} has"
        else:
            ends = [study.for_message(end, index) for end in (*study.range_of(arm), *study.range_of(other))]
            mean = study.for_message(study.scaling.target, index)
            detail = "it runs from {:.6g} to {:.6g} in arm {arm!r}, and from {:.6g} to {:.6g} in arm {other!r}"
            detail = detail.format(*ends, arm=arm, other=other) + f" (target mean {mean:.6g})"
        raise InfeasibleError(
            f"No overlap in {term.column!r}: {detail}. It predicts the treatment perfectly, so the weights of arm "
            f"{arm!r} ({counted(study.count(arm), 'row')}) would be infinite. {ADVICE}",
            [term.column],
        )


def separated_rows(study: Study, certain: Array, arms: list[Hashable]) -> Array:
    """A mask of the separated rows. Raises an InfeasibleError if one of the `arms` would have to stand for them.

    Large finite coefficients make rows certain too, but then the other rows leave no direction loose.
    """
    if not certain.any():
        return certain
    loose, loadings = _loose_directions(study.lean_design, certain)
    if not loose.size:
        return np.zeros_like(certain)
    separated = certain & (np.abs(study.lean_design @ loose).max(axis=1) > 1e-6 / np.sqrt(study.size))
    counts = {group: int(separated[rows].sum()) for group, rows in study.groups.items()}
    for arm, other in _needs(study):
        if arm in arms and counts[other] >= too_many_separated(study, other):
            columns = _separating_columns(study, arm, other, loadings)
            raise InfeasibleError(
                f"No overlap in {listing(columns)}: together they predict the treatment "
                f"perfectly for {counted(counts[other], 'row')} of arm {other!r}, so the weights of arm {arm!r} "
                f"({counted(study.count(arm), 'row')}) would be infinite. "
                "Narrow the sample to where the arms overlap, or leave out those that are no confounders. With many "
                "terms on few rows this happens by chance, and IPW(penalty='cv') avoids it.",
                columns,
            )
    return separated


def _loose_directions(design: Array, certain: Array) -> tuple[Array, Array]:
    """The loose directions as columns, and each term's largest part in any of them."""
    uncertain = gram(design, 1.0 * ~certain)
    whole = uncertain + gram(design, 1.0 * certain)
    scale = np.sqrt(np.diag(whole))
    basis = whitener(whole / np.outer(scale, scale)) / scale[:, None]
    shares, directions = np.linalg.eigh(basis.T @ uncertain @ basis)
    loose = basis @ directions[:, shares < 1e-9]
    return loose, np.abs(loose[1:] * scale[1:, None]).max(axis=1, initial=0)


def _listed(rows: Any) -> list[Array]:
    return [dense(rows)]


def _separating_columns(study: Study, arm: Hashable, other: Hashable, loadings: Array) -> list[Hashable]:
    """The columns of the loose directions, less those that a separating plane can do without."""
    from scipy.optimize import linprog

    columns = list(dict.fromkeys(study.terms[index].column for index in np.flatnonzero(loadings > 1e-6)))
    first, second = (study.lean_design[study.groups[each]] for each in (arm, other))
    if (first.size + second.size) * len(columns) > 5_000_000:
        return columns
    signed = np.vstack([*sum_rows(_listed, -first), *sum_rows(_listed, second)])  # few enough to bring together
    for column in reversed(columns.copy()):
        rest = [each for each in columns if each != column]
        A = signed[:, np.append(True, [each in rest for each in study.columns])]
        plane = linprog(-A[study.count(arm) :].sum(axis=0), A_ub=-A, b_ub=np.zeros(len(A)), bounds=(-1, 1))
        if rest and plane.success and plane.fun < -1e-6:
            columns = rest
    return columns
