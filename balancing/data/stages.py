"""The studies in which a propensity model is fitted to one *stage* of a design.

A stage is one period's treatment, or whether the outcome was seen. Its study has the rows of the whole one, sorted into
the arms of that stage.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from balancing.data.columns import Column, Term, named_apart
from balancing.data.sample import Sample, sample_of, slices
from balancing.data.study import Study, build
from balancing.data.target import Target
from balancing.support.arrays import Array
from balancing.support.bases import Codes, Part
from balancing.support.coded import Coded

NOT_SEEN, SEEN = "not seen", "seen"


class Stage(NamedTuple):
    """Some `rows` of a study, sorted into new arms. The `sample` is a Study, unless it has no terms."""

    name: Hashable
    where: str  # words that begin its errors and warnings
    rows: Array
    sample: Sample


def of_being_seen(
    study: Study, group: Hashable, rows: Array | None = None, is_seen: Array | None = None, terms: int | None = None
) -> Stage:
    """The stage of whether the outcome of a group's row was seen. Over time, its terms include the treatments.

    Where people leave, it is for the `rows` that are left. `is_seen` may mark those who stay for one more period, and
    then only the first so many `terms` are known.
    """
    plain = study.as_measured
    rows = np.arange(study.size)[study.groups[group]] if rows is None else rows
    is_seen = rows < study.arms[group].stop if is_seen is None else is_seen
    sample, rows = regrouped(plain, rows, is_seen, [NOT_SEEN, SEEN], Target(name="AO", description="AO"), None)
    seen = with_terms(replace(sample, observed=(SEEN,)), plain, rows, list(range(len(plain.terms)))[:terms])
    if len(study.groups) == 1:
        return Stage("observed", "In the model of whose outcome was seen", rows, seen)
    return Stage(f"observed[{group}]", f"In the model of whose outcome was seen in arm {group!r}", rows, seen)


def regrouped(
    study: Study,
    rows: Array,
    codes: Array,
    labels: list[Hashable],
    target: Target,
    treatment: Hashable,
    is_lost: Array | None = None,
) -> tuple[Sample, Array]:
    """The sample of some rows, in the groups that their codes give; and those rows in their new order.

    A group whose rows are all lost only describes the target.
    """
    keys = 2 * codes.astype(np.int16) + (False if is_lost is None else is_lost)
    rows, counts = rows[np.argsort(keys, kind="stable")], np.bincount(keys, minlength=2 * len(labels)).reshape(-1, 2)
    found = {label: count for label, count in zip(labels, counts.tolist(), strict=True) if any(count)}
    sample = replace(
        sample_of(study),
        positions=study.positions[rows],
        groups=slices(list(found), np.sum(list(found.values()), axis=1), treatment),
        observed=tuple(label for label, (seen, _) in found.items() if seen),
        target=target,
        weights=None if study.weights is None else study.weights[rows] / study.weights[rows].mean(),
        treatment=treatment,
        lost={label: lost for label, (seen, lost) in found.items() if seen and lost},
    )
    return sample, rows


def with_terms(
    sample: Sample, source: Study, rows: Array, places: list[int] | None = None, factors: Sequence[Column] = ()
) -> Sample:
    """The sample as a study, with the source's terms at `places`, or all of them. If none varies, the sample itself.

    Each of the `factors`, which have a code for each row of the source, adds a term for each of its levels.
    """
    chosen = list(range(len(source.terms))) if places is None else places

    def write(place: int, out: Array) -> None:
        out[:] = source.in_own_units(chosen[place], rows)

    terms = [source.terms[place] for place in chosen]
    parts = [] if source.levels is None else list(source.levels[rows][:, np.array(chosen, dtype=int)].parts)
    for each in factors:
        count = len(levels := each.levels or [])
        parts.append(
            Part(Codes(each.values[rows], count), sparse.eye_array(count, format="csr"), len(terms) + np.arange(count))
        )
        terms += [Term(f"{each.label}[{level}]", each.label, level) for level in levels]
    columns = chain((source.lean_X[:, place] for place in chosen), (each.values for each in factors))
    if not any(np.ptp(each[rows]) for each in columns):
        return sample
    return build(
        sample, named_apart(terms), write, Coded(len(rows), tuple(parts), np.zeros(len(terms))) if parts else None
    )
