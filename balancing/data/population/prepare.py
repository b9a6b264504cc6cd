"""The study of one arm, the sample, whose target is a known population."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import covariates as terms
from balancing.data.columns import Column
from balancing.data.formula import Product
from balancing.data.frame import blank, column, has_column
from balancing.data.population.counts import holds_cells, unused_counts
from balancing.data.population.stacking import stack
from balancing.data.population.tables import Figures
from balancing.data.population.terms import chosen, encode, entries_of
from balancing.data.sample import SAMPLE
from balancing.data.selection import Selection
from balancing.data.study import Study
from balancing.data.target import Target
from balancing.errors import collected, listing, refuse_spread, warn
from balancing.support.arrays import padded

TARGET = "target"
KNOWN = Target(name="target mean", description="target mean", group=TARGET, known=True, is_exact=True)
# The most people that a population counts as, for each row of the sample. More would change a propensity model's
# weights less than its round-off does.
MOST_PEOPLE = 10_000


def to_rows(
    rows: Selection,
    target: pd.DataFrame,
    target_weights: Any,
    is_exact: bool,
    covariates: Any,
    sample_weights: Any,
    missing: str,
) -> Study:
    """The study whose target is a DataFrame. Its rows come after the sample's."""
    products = terms.specify(frame := rows.frame, covariates, None)
    _choose(rows, products, sample_weights)
    rows.source = stack(frame, target, labels := terms.labels_of(products))
    population = Selection(target, table="target")
    population.leave_out_empty(population.positions)
    population.weigh(target_weights, "target_weights", may_count=True)
    if target_weights is None and rows.among is None:  # a partition shows too little of the target
        check_unweighted(target, sample_weights, unused_counts(frame, target, labels))
    weights, counts = population.weights, population.repeats
    if weights is not None:
        total = len(weights) if counts is None else min(counts.sum(), MOST_PEOPLE * len(rows.positions))
        weights = weights * (total / weights.sum())
    rows.extend(population.positions, len(target), weights, counts)
    rows.notes += population.notes
    is_table = weights is not None and holds_cells(frame, target, labels)
    return _study(rows, replace(KNOWN, is_exact=is_exact, is_table=is_table), products, rows.encode(products, missing))


def to_figures(
    rows: Selection, target: Figures, keep: bool, covariates: Any, sample_weights: Any, missing: str
) -> Study:
    """The study whose target is given by figures. It becomes one more row, which holds its means."""
    entries = entries_of(frame := rows.frame, target)
    entries = entries if covariates is None else chosen(frame, entries, covariates)
    products: list[Product] = [entry.sources for entry in entries]
    _choose(rows, products, sample_weights)
    recipes, margins, tied = encode(rows, entries, keep, missing)
    if rows.among is not None and (tied or margins.keeps):  # these rows are one partition
        if tied:
            raise refuse_spread(f"The median of {tied[0].term.column!r}, which some rows have as their value,")
        raise refuse_spread("Keeping the levels that the target omits", "List them, or pass unlisted='zero'.")
    bounds = tuple((each.term, padded(each.parts[0][0], rows.positions, len(frame))) for each in tied)
    rows.extend(np.arange(1), size=1)
    return _study(rows, replace(KNOWN, has_rows=False, margins=margins, bounds=bounds), products, recipes)


def with_terms_of_rows(study: Study, target: pd.DataFrame, covariates: Any, missing: str) -> Study:
    rows, products = Selection.of(study), terms.specify(study.frame, covariates, None)
    rows.source = stack(study.frame, target, terms.labels_of(products))
    return rows.with_terms(study, rows.encode(products, missing))


def with_terms_of_figures(study: Study, target: Figures, keep: bool, covariates: Any, missing: str) -> Study:
    """The study with only some of its terms. All are encoded, as one margin can change how another is read."""
    rows, entries = Selection.of(study), entries_of(study.frame, target)
    shown = chosen(study.frame, entries, covariates, may_omit=True)
    others = [entry for entry in entries if not any(entry.sources is each.sources for each in shown)]
    with collected():  # the fit has given these warnings already
        recipes, _, tied = encode(rows, shown + others, keep, missing)
    recipes = list({each.term: each for each in recipes + tied}.values())
    keys = {entry.key for entry in shown}
    return replace(rows, notes=[]).with_terms(study, [recipe for recipe in recipes if recipe.term.column in keys])


def _choose(rows: Selection, products: list[Product], sample_weights: Any) -> None:
    """Leave out the sample's empty rows, and read its sampling weights."""
    rows.leave_out_empty(np.flatnonzero(blank(column(rows.frame, terms.labels_of(products)[0], "covariate"))))
    rows.weigh(sample_weights)


def _study(rows: Selection, target: Target, products: list[Product], recipes: list[terms.Recipe]) -> Study:
    groups = Column(None, (np.arange(rows.size) >= len(rows.frame)).view(np.int8))
    return rows.study(groups, {SAMPLE: 0, TARGET: 1}, [SAMPLE], target, products, recipes)


def check_unweighted(target: pd.DataFrame, sample_weights: Any, counts: Sequence[Hashable] = ()) -> None:
    """Warn if a target without weights has a column named as the sampling weights are, or has `counts`."""
    name = getattr(sample_weights, "name", sample_weights)
    if name is not None and has_column(target, name):
        warn(
            f"The target has a column {name!r} too, but sample_weights applies only to the sample: each row of the "
            f"target counts equally. To use its weights, pass target_weights={name!r}. If equal rows are what you "
            "mean, drop that column from it."
        )
    elif counts:
        warn(
            f"The target looks like a table of cells, but its {listing(counts)} went unused, so each row counts "
            f"equally. If {counts[0]!r} has the cells' counts or shares, pass target_weights={counts[0]!r}. If equal "
            "rows are what you mean, keep only the covariates in it."
        )
