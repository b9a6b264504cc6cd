"""The study of a sample, or of a treatment's arms, whose target is a known population."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from balancing.data.chunk import DATA, TARGET, TableReader
from balancing.data.covariates import all_recipes, specify
from balancing.data.encoder import Grouping
from balancing.data.formula import columns_of, labels_of
from balancing.data.frame import find, has_column
from balancing.data.population.counts import HEAD, holds_cells, unused_counts
from balancing.data.population.figures import COUNTS, kind_of
from balancing.data.population.tables import Figures
from balancing.data.population.terms import Entry, chosen, entries_of, fit_figures
from balancing.data.prepare import grouping_of, target_among
from balancing.data.profile import Profile
from balancing.data.recipes import Recipe
from balancing.data.sample import SAMPLE
from balancing.data.selection import Reselection, Selection
from balancing.data.study import Study
from balancing.data.target import Target
from balancing.errors import DataError, collected, listing, warn

KNOWN = Target(name="target mean", description="target mean", group=TARGET, known=True, is_exact=True)
GROUPING = Grouping([SAMPLE, TARGET])


class Arms(NamedTuple):
    """The options of `balance` that sort the rows into arms. Without a treatment, the sample is one arm."""

    treatment: Hashable = None
    treated: Any = None
    observed: Any = None


def to_rows(
    rows: Selection,
    arms: Arms,
    target: pd.DataFrame,
    target_weights: Any,
    is_exact: bool,
    covariates: Any,
    sample_weights: Any,
    missing: str,
) -> Study:
    """The study whose target is a DataFrame. Its rows come after the sample's."""
    products = specify(rows.frame, covariates, arms.treatment)
    rows.add_target(target, target_weights)
    rows.read(TableReader(products, missing, arms.treatment), sample_weights)
    head, labels = rows.head(TARGET, HEAD), labels_of(products)
    if target_weights is None:
        check_unweighted(head, sample_weights, unused_counts(rows.frame, head, labels))
    is_table = target_weights is not None and holds_cells(rows.frame, head, labels)
    known = _fit_groups(rows, arms)
    head_count = _head_count(rows.profiles[TARGET], is_exact)
    known = replace(known, is_exact=is_exact, is_table=is_table, head_count=head_count)
    return _study(rows, arms, all_recipes(rows, products), known)


def _fit_groups(rows: Selection, arms: Arms) -> Target:
    """Fit the encoder, with a group for each arm and a last one for the target. Returns that target."""
    if arms.treatment is None:
        rows.fit(GROUPING, is_known=True)
        return KNOWN
    grouping, treated = grouping_of(rows, arms.treatment, "TATE", arms.treated)
    if TARGET in grouping.names:
        raise DataError(f"An arm of {arms.treatment!r} is called {TARGET!r}, as the rows of target= are. Rename it.")
    rows.fit(replace(grouping, names=[*grouping.names, TARGET]), is_known=True)
    named = target_among(grouping.names, "TATE", arms.treatment, treated)
    return replace(KNOWN, name=named.name, description=named.description)


def _head_count(target: Profile, is_exact: bool) -> float | None:
    """The sum of a target's weights, unless those are shares. Rows without weights are counted if they are everyone."""
    if target.weights is None:
        return target.used if is_exact else None
    total = float(target.weights.value * target.used)
    return total if kind_of(total) == COUNTS else None


def to_figures(
    rows: Selection, arms: Arms, target: Figures, keep: bool, covariates: Any, sample_weights: Any, missing: str
) -> Study:
    """The study whose target is given by figures. It becomes one more row, which holds its means."""
    entries = entries_of(rows, target)
    if arms.treatment is not None:
        _check_figures_of_arms(rows.frame, entries, arms.treatment, covariates)
    if covariates is not None:
        entries = chosen(rows.frame, entries, covariates)
    known = _fit_columns(rows, arms, entries, sample_weights, missing)
    recipes, margins, tied = fit_figures(rows, entries, keep)
    bounds = []
    for recipe in tied:
        what = f"The median of {recipe.term.column!r}, which some rows have as their value,"
        bounds.append((recipe, rows.by_row(recipe.parts[0][0], what)))
    known = replace(known, has_rows=False, margins=margins, bounds=tuple(bounds), head_count=margins.head_count)
    return _study(rows, arms, recipes, known)


def _check_figures_of_arms(frame: pd.DataFrame, entries: list[Entry], treatment: Hashable, covariates: Any) -> None:
    """Refuse a figure for the treatment, and a covariate that has none: the arms would have no mean to meet at."""
    stated = columns_of(frame, [entry.sources for entry in entries])
    if find(frame.columns, treatment) in stated:
        raise DataError(f"The target has a figure for the treatment {treatment!r}, which no arm can meet. Remove it.")
    named = [] if covariates is None else labels_of(specify(frame, covariates, treatment))
    unstated = [label for label in named if find(frame.columns, label) not in stated]
    if unstated:
        raise DataError(
            f"The target has no figure for {listing(unstated)}. In a randomised trial, leave such covariates out. To "
            "balance the arms in them too, let the data's own rows, weighted to the figures, stand for the target: "
            "pass target=data, target_weights=bl.reweight(data, figures).weights and target_known=True."
        )


def _study(rows: Selection, arms: Arms, recipes: list[Recipe], target: Target) -> Study:
    with_outcomes = rows.encoder.grouping.names[:-1]
    study, profile = rows.study(recipes, target, with_outcomes, arms.treatment, arms.observed), rows.profiles[DATA]
    if profile.weights is None or study.weights is None or profile.kept == profile.used:
        return study
    share = study.unit * study.weights[study.sampled].sum() / profile.weights.value / profile.used
    return replace(study, target=replace(study.target, kept_share=float(share)))


def with_terms_of_rows(study: Study, target: pd.DataFrame, covariates: Any, missing: str) -> Study:
    rows, products = Reselection(study, target), specify(study.frame, covariates, study.treatment)
    rows.read(TableReader(products, missing))
    rows.fit(GROUPING)
    return rows.with_terms(all_recipes(rows, products))


def with_terms_of_figures(study: Study, target: Figures, keep: bool, covariates: Any, missing: str) -> Study:
    """The study with only some of its terms. All are encoded, as one margin can change how another is read."""
    rows = Reselection(study)
    entries = entries_of(rows, target)
    shown = chosen(study.frame, entries, covariates, may_omit=True)
    others = [entry for entry in entries if not any(entry.sources is each.sources for each in shown)]
    with collected():  # the fit has given these warnings already
        _fit_columns(rows, Arms(), shown + others, None, missing)
        recipes, _, tied = fit_figures(rows, shown + others, keep)
    rows.notes.clear()
    recipes = list({each.term: each for each in recipes + tied}.values())
    keys = {entry.key for entry in shown}
    return rows.with_terms([recipe for recipe in recipes if recipe.term.column in keys])


def _fit_columns(rows: Selection, arms: Arms, entries: list[Entry], sample_weights: Any, missing: str) -> Target:
    reader = TableReader([entry.sources for entry in entries], missing, arms.treatment, are_margins=True)
    rows.read(reader, sample_weights)
    return _fit_groups(rows, arms)


def check_unweighted(target: pd.DataFrame, sample_weights: Any, counts: Sequence[Hashable]) -> None:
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
