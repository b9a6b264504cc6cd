"""The studies in which a propensity model is fitted to one *stage* of a design.

A stage is one period's treatment, or whether the outcome was seen. Its study has the rows of the whole one, sorted into
the arms of that stage.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from balancing.data.products import Products, named_period
from balancing.data.sample import Sample, sample_of, slices
from balancing.data.study import Study, build
from balancing.data.target import Target
from balancing.errors import DataError
from balancing.support.arrays import Array

NOT_SEEN, SEEN = "not seen", "seen"


class Stage(NamedTuple):
    """Some `rows` of a study, sorted into new arms. The `sample` is a Study, unless it has no terms."""

    name: Hashable
    where: str  # words that begin its errors and warnings
    rows: Array
    sample: Sample


def of_period(study: Products, period: int, with_covariates: bool) -> Stage | None:
    """The stage of one period's treatment. None if the previous treatment decides this one in every row.

    Its terms are the earlier treatments, and if `with_covariates` the covariates up to this period. A row is left out
    if all who had its previous treatment go on alike, as when a treatment is never stopped.
    """
    treatments, plain = study.treatments, study.plain
    codes, labels = _arms(study, period)
    rows = np.arange(study.size)
    if period:
        last, earlier = _arms(study, period - 1)
        table = np.bincount(last * len(labels) + codes, minlength=len(earlier) * len(labels))
        rows = np.flatnonzero((np.count_nonzero(table.reshape(len(earlier), -1), axis=1) > 1)[last])
    if not len(rows):
        return None
    places = [
        place
        for place, term in enumerate(plain.terms)
        if (term.period < period if term.is_treatment else with_covariates and term.period <= period)
    ]
    name = treatments[period] if with_covariates else f"{treatments[period]}, to stabilise"
    target = Target(name="ATE", description=f"ATE of {treatments[period]}")
    sample, rows = _regrouped(plain, rows, codes[rows], labels, target, treatments[period])
    where = f"In {named_period(treatments, period)}"
    return Stage(name, where, rows, _with_terms(sample, plain, rows, places))


def of_being_seen(study: Study, group: Hashable) -> Stage:
    """The stage of whether the outcome of a group's row was seen. Over time, its terms include the treatments."""
    plain, rows = study.plain if isinstance(study, Products) else study, np.arange(study.size)[study.groups[group]]
    is_seen = rows < study.arms[group].stop
    sample, rows = _regrouped(plain, rows, is_seen, [NOT_SEEN, SEEN], Target(name="AO", description="AO"), None)
    seen = _with_terms(replace(sample, observed=(SEEN,)), plain, rows, list(range(len(plain.terms))))
    if len(study.groups) == 1:
        return Stage("observed", "In the model of whose outcome was seen", rows, seen)
    return Stage(f"observed[{group}]", f"In the model of whose outcome was seen in arm {group!r}", rows, seen)


def _arms(study: Products, period: int) -> tuple[Array, list[Hashable]]:
    codes, levels, has_arms = study.treatment_labels(period)
    if not has_arms:
        raise DataError(
            f"A propensity model needs arms, but the {study.treatment_name(period)} is a number "
            f"with {len(levels):,} values. Use a declared method such as Entropy(), or group it into a few "
            "categories, as pd.qcut does."
        )
    return codes, levels


def _regrouped(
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


def _with_terms(sample: Sample, source: Study, rows: Array, places: list[int]) -> Sample:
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
