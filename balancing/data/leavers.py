"""Find who left a study of treatments over time, and when.

A study is a series of *steps*: the first period's covariates, its treatment, the second period's covariates, and so on.
A row that left has only the first few. Nothing is read of its later ones.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from balancing.data.columns import Column, read_labels
from balancing.data.formula import Product, labels_of
from balancing.data.frame import column, find, rows_named
from balancing.data.products import named_period, step_of
from balancing.data.profile import profiled
from balancing.data.sample import SAMPLE
from balancing.data.selection import Selection
from balancing.data.study import Study
from balancing.errors import DataError, MissingValues, warn
from balancing.support.arrays import Array


def read_leavers(
    rows: Selection, treatments: list[Hashable], later: list[Column], by_period: list[list[Product]], is_flagged: bool
) -> Array:
    """Each of the frame's rows' number of steps. The `rows` are then read again, without the steps that they lack.

    `later` has the treatments after the first. Unless the leavers are flagged by `observed=`, only missing covariates
    can show that a missing treatment is no slip.
    """
    frame, last = rows.frame, step_of(len(treatments))
    step_by_column = {find(frame.columns, each): step_of(period, True) for period, each in enumerate(treatments)}
    for period, products in enumerate(by_period):
        for label in labels_of(products):
            step_by_column.setdefault(find(frame.columns, label), step_of(period))
    steps, errors = np.full(len(frame), last), []
    for period, treatment in enumerate(later, start=1):
        name, has_left = named_period(treatments, period), steps[rows.positions] < last
        is_missing = np.zeros_like(has_left) if (gaps := treatment.missing()) is None else gaps
        if len(returning := rows.positions[has_left & ~is_missing]):
            errors.append(
                f"The treatment of {name} follows a missing one in {rows_named(frame, returning)}. Fill in what they "
                "were given. Or let them leave at the gap: make their later treatments missing, and observed= 0."
            )
        if not len(leaving := rows.positions[is_missing & ~has_left]):
            continue
        # How many of this period's covariates each leaver has.
        new = [label for label, step in step_by_column.items() if step == step_of(period)]
        cells = (column(frame, each, "covariate").iloc[leaving] for each in new)
        known = sum((read_labels(each, each.name).values >= 0 for each in cells), np.zeros(len(leaving)))
        is_complete = known == len(new)
        steps[leaving] = step_of(period, is_treatment=bool(is_complete.all()))
        if not is_flagged and len(lone := leaving[is_complete | (known > 0)]):
            errors.append(
                f"The treatment of {name} is missing in {rows_named(frame, lone)}. If they left the study, pass "
                "observed= with 0 for them. If not, fill in what they were given."
            )
        elif known.any() and not is_complete.all():
            warn(
                f"Of those who left in {name}, its covariates are incomplete in "
                f"{rows_named(frame, leaving[~is_complete])}. So leaving is taken not to depend on any of them. If it "
                "may, fill them in."
            )
    if (steps < last).any():
        unread = {label: steps <= step for label, step in step_by_column.items()}
        rows.reader, rows.profiles = profiled(replace(rows.reader, unread=unread), rows.profile)
    if errors:
        raise MissingValues("\n".join(errors))
    return steps


def notes_on_leavers(study: Study, steps: Array, treatments: list[Hashable], is_flagged: bool) -> list[str]:
    """A count for each period in which any of the study's rows left. None of those may have an outcome."""
    has_left = steps < step_of(len(treatments))
    if len(seen := study.positions[np.flatnonzero(has_left[study.arms[SAMPLE]])]):
        raise DataError(
            f"observed= is 1 in {rows_named(study.frame, seen)} whose last treatment is missing. Make it 0 if they "
            "left the study, or fill in what they were given."
        )
    if has_left.any() and not is_flagged:
        warn(
            f"From some period on, the treatments and covariates are missing in "
            f"{rows_named(study.frame, study.positions[has_left])}. They are taken to have left the study: they get "
            "weight 0, and the others stand for them. To confirm that, pass observed= with 0 for them."
        )
    notes = []
    for step, count in zip(*np.unique(steps[has_left], return_counts=True), strict=True):
        period, has_covariates = divmod(step, 2)
        missed = "treatment" if has_covariates else "covariates"
        notes.append(f"rows that left before the {missed} of {named_period(treatments, period)}: {count:,}")
    return notes
