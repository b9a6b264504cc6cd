"""The studies in which a propensity model is fitted to one *stage* of a design.

A stage is one period's treatment, or whether the outcome was seen. Its study has the rows of the whole one, sorted into
the arms of that stage.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from balancing.data.sample import Sample, sample_of, slices
from balancing.data.study import Study, build
from balancing.data.target import Target
from balancing.support.arrays import Array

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
    study: Study, rows: Array, codes: Array, labels: list[Hashable], target: Target, treatment: Hashable
) -> tuple[Sample, Array]:
    """The sample of some rows, in the groups that their codes give; and those rows in their new order."""
    rows, sizes = rows[np.argsort(codes.astype(np.int8), kind="stable")], np.bincount(codes, minlength=len(labels))
    groups = slices([label for label, size in zip(labels, sizes, strict=True) if size], sizes[sizes > 0], treatment)
    sample = replace(
        sample_of(study),
        positions=study.positions[rows],
        groups=groups,
        observed=tuple(groups),
        target=target,
        weights=None if study.weights is None else study.weights[rows] / study.weights[rows].mean(),
        treatment=treatment,
        lost={},
    )
    return sample, rows


def with_terms(sample: Sample, source: Study, rows: Array, places: list[int]) -> Sample:
    """The sample as a study, with the source's terms at `places`. If none varies, the sample itself."""

    def write(place: int, out: Array) -> None:
        out[:] = source.in_own_units(places[place])[rows]

    levels = None if source.levels is None else source.levels[rows][:, np.array(places, dtype=int)]
    varies = any(np.ptp(source.in_own_units(place)[rows]) for place in places)
    return (
        build(sample, [source.terms[place] for place in places], write, levels if levels and levels.parts else None)
        if varies
        else sample
    )
