"""Read a dose, or a treatment in each of several periods, with the covariates that were measured before each."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA, TableReader, taken
from balancing.data.columns import Column, Term, numbers_in, read_numbers
from balancing.data.covariates import fit_recipes, indicators, specify
from balancing.data.encoder import Grouping
from balancing.data.formula import Product, Source, columns_of, labels_of
from balancing.data.frame import column, find, rows_named
from balancing.data.leavers import notes_on_leavers, read_leavers
from balancing.data.products import Products, check_products, named_period, products_of, step_of
from balancing.data.recipes import Covariate, Encoded, Recipe
from balancing.data.sample import SAMPLE
from balancing.data.selection import Reselection, Selection
from balancing.data.sentinels import sentinels_in, warn_of_sentinels
from balancing.data.study import Study
from balancing.data.target import Target
from balancing.data.text import check_not_numbers
from balancing.data.treatment import read_treatment, refuse_missing
from balancing.errors import DataError, along_with, counted, listing, warn
from balancing.support.arrays import Array
from balancing.support.limits import MAX_ARMS


@dataclass(frozen=True)
class TreatmentSource(Source):
    """A column as a period's treatment. A later period may read it as a covariate too, by other rules."""


def of_dose(
    frame: pd.DataFrame, dose: Hashable, covariates: Any, sample_weights: Any, missing: str, observed: Any
) -> Products:
    target = Target(name="ADRF", description=f"ADRF of {dose}")
    column(frame, dose, "treatment")
    return _study(frame, [dose], [specify(frame, covariates, dose)], target, sample_weights, missing, observed)


def over_time(
    frame: pd.DataFrame, treatments: list[Hashable], covariates: Any, sample_weights: Any, missing: str, observed: Any
) -> Products:
    target = Target(name="MSM", description=f"marginal structural model of {', '.join(map(str, treatments))}")
    for treatment in treatments:
        column(frame, treatment, "treatment")
    if len({find(frame.columns, each) for each in treatments}) < len(treatments):
        raise DataError(f"treatments names a column twice: {listing(treatments)}. Give each period its own column.")
    by_period = _specified(frame, treatments, covariates)
    return _study(frame, treatments, by_period, target, sample_weights, missing, observed)


def with_other_terms(study: Study, covariates: Any, missing: str) -> Products:
    """The same rows and treatments with other covariates, to show their balance."""
    assert isinstance(study, Products)
    frame, treatments, rows = study.frame, study.treatments, Reselection(study)
    if study.has_dose:
        by_period = [specify(frame, covariates, study.treatment)]
    else:
        by_period = _specified(frame, treatments, covariates)
    recipes, steps = _recipes(rows, treatments, by_period, None, missing, study.has_dose, is_flagged=True)
    return products_of(rows.with_terms(recipes), steps[study.positions])


def _specified(frame: pd.DataFrame, treatments: list[Hashable], covariates: Any) -> list[list[Product]]:
    """Each period's covariates, without any that an earlier period has as a covariate or as its treatment."""
    example = "as in [['age', 'cd4_1'], ['cd4_2']]"
    if isinstance(covariates, str | Mapping) or not isinstance(covariates, Iterable):
        raise DataError(f"covariates must have one list or formula for each period, {example}.")
    covariates = list(covariates)
    if len(covariates) != len(treatments):
        raise DataError(
            f"treatments has {counted(len(treatments), 'period')}, but covariates has a length of {len(covariates)}. "
            f"It needs one list for each period, {example}. Give [] to a period that has no new covariates."
        )
    past: list[Product] = []
    by_period = []
    for period, given in enumerate(covariates):
        products = [] if hasattr(given, "__len__") and not len(given) else specify(frame, given, None)
        read = columns_of(frame, products)
        later = [each for each in treatments[period:] if find(frame.columns, each) in read]
        if later:
            raise DataError(
                f"The treatment {later[0]!r} is among the covariates of {named_period(treatments, period)}, which must "
                "all be measured before that period's treatment. Leave it out."
            )
        by_period.append([product for product in products if product not in past])
        past += [*products, (Source(treatments[period]),)]
    if not any(by_period):
        raise DataError("covariates is empty in every period. Name at least one column.")
    return by_period


def _study(
    frame: pd.DataFrame,
    treatments: list[Hashable],
    by_period: list[list[Product]],
    target: Target,
    sample_weights: Any,
    missing: str,
    observed: Any,
) -> Products:
    rows, is_dose, is_flagged = Selection(frame), target.name == "ADRF", observed is not None
    recipes, steps = _recipes(rows, treatments, by_period, sample_weights, missing, is_dose, is_flagged)
    if not is_flagged and (steps < steps.max()).any():
        observed = pd.Series(steps == steps.max(), frame.index)
    plain = rows.study(recipes, target, [SAMPLE], treatments[0] if is_dose else None, observed)
    steps = steps[plain.positions]
    notes = (*plain.notes, *notes_on_leavers(plain, steps, treatments, is_flagged))
    study = products_of(replace(plain, notes=notes, encoder=None), steps)  # its terms read the treatments too
    left = {term.column for term in (*study.terms, *study.plain.skipped)}
    determined = dict.fromkeys(term.column for term in study.skipped if term.column not in left)
    if determined:
        warn(f"Skipping {listing(determined)}: earlier covariates and treatments determine it, so it has no residual.")
    return study


def _recipes(
    rows: Selection,
    treatments: list[Hashable],
    by_period: list[list[Product]],
    sample_weights: Any,
    missing: str,
    is_dose: bool,
    is_flagged: bool,
) -> tuple[list[Recipe], Array]:
    """The terms of each period in turn: its covariates, and then its treatment. Also the result of `read_leavers`."""
    every = [product for products in by_period for product in products]
    rows.read(TableReader(every, missing), sample_weights)
    # Read before rows are dropped for their covariates, so that a missing treatment cannot pass unnoticed.
    later = [_treatment(rows, treatments, period, is_dose) for period in range(1, len(treatments))]
    count_steps = partial(read_leavers, rows, treatments, later, by_period, is_flagged)
    with along_with(count_steps, rows.check_gaps):
        given = [_treatment(rows, treatments, 0, is_dose), *later]
        steps = count_steps()
    rows.fit(Grouping([SAMPLE]))
    kept = rows.chunks[DATA].kept
    own_steps = steps[kept(rows.positions)]
    if own_steps.max() < step_of(len(treatments)):
        raise DataError(f"No row in use has the treatment of {named_period(treatments, len(treatments) - 1)}.")
    marks, recipes = indicators(rows.encoder.columns, every), []
    for period, (treatment, products) in enumerate(zip(given, by_period, strict=True)):
        labels = labels_of(products)
        own = _recipes_among(rows, products, own_steps > step_of(period))
        own += [each for each in marks if each.term.column in labels]
        marks = [each for each in marks if each.term.column not in labels]
        source = TreatmentSource(treatment.label)
        is_present = own_steps > step_of(period, is_treatment=True)
        values = _for_all(kept(treatment.values)[is_present], is_present)
        rows.encoded.columns[source] = replace(treatment, values=values)
        own += _treatment_recipes(source, rows.encoded.columns[source], "" if is_dose else f" in period {period + 1}")
        recipes += [replace(each, term=replace(each.term, period=period)) for each in own]
    check_products(rows.size, [each.term for each in recipes], is_dose)
    return recipes, steps


def _recipes_among(rows: Selection, products: list[Product], is_present: Array) -> list[Recipe]:
    """Some covariates' terms, which are computed from the rows that are present."""
    if is_present.all():
        return fit_recipes(rows, products)
    columns = {source: each.take(is_present) for source, each in rows.encoded.columns.items()}
    present = Encoded(int(is_present.sum()), columns)
    recipes = fit_recipes(rows, products, present)
    for feature in {feature for recipe in recipes for feature, _ in recipe.parts}:
        rows.encoded.computed[feature] = _for_all(present[feature], is_present)
    return recipes


def _for_all(values: Array, is_present: Array) -> Array:
    """The present rows' values, with a copy of one in each absent row. Unlike a 0, that adds no level and no range."""
    return values[np.cumsum(is_present) - 1]


def _treatment(rows: Selection, treatments: list[Hashable], period: int, is_dose: bool) -> Column:
    """One period's treatment on the rows in use. A dose must be numbers. Only a later period's may have gaps."""
    label = treatments[period]
    series = taken(column(rows.frame, label, "treatment"), rows.positions)
    values = read_numbers(series, label, "dose") if is_dose else numbers_in(series, label)
    found = read_treatment(series, label) if values is None else Column(label, values)
    gaps = found.missing()
    if gaps is not None and not period:
        raise refuse_missing(label, rows_named(rows.frame, rows.positions[gaps]), series[gaps])
    if is_dose:
        warn_of_sentinels("dose", label, sentinels_in(found.values))
    if found.levels is not None and found.dtype is None:
        check_not_numbers(label, found.levels, codes_allowed=True)
    return found


def _treatment_recipes(source: Source, treatment: Column, where: str) -> list[Recipe]:
    """One term for a number or for two labels, and otherwise one for each label. `where` names the period."""
    label, values, feature = treatment.label, treatment.values, Covariate(source)
    if not float(values.max()) - float(values.min()) > 1e-12 * abs(float(values.max())):
        only = float(values[0]) if treatment.levels is None else treatment.levels[values[0]]
        what = f"treatment {label!r}{where}" if where else f"dose {label!r}"
        raise DataError(f"The {what} has only one value, {only!r}, so its effect cannot be estimated.")
    if treatment.levels is None:
        return [Recipe(Term(label, label, is_treatment=True), ((feature, None),))]
    codes = np.unique(values).tolist()
    if len(codes) > MAX_ARMS:
        raise DataError(f"The treatment {label!r}{where} has {len(codes):,} labels, and the limit is {MAX_ARMS}.")
    levels = {code: treatment.levels[code] for code in (codes[1:] if len(codes) == 2 else codes)}
    return [
        Recipe(Term(f"{label}[{level}]", label, level, is_treatment=True), ((feature, code),))
        for code, level in levels.items()
    ]
