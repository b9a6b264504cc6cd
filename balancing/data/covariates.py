"""From the user's covariates to terms.

`specify` turns a list or a formula into products of columns. Once those columns' encoders are fitted, `fit_recipes`
gives a `Recipe` for each term.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from balancing.data.code import VALUE, Code, levels_in, model_columns
from balancing.data.columns import Term
from balancing.data.encoder import MISSING, ColumnEncoder
from balancing.data.formula import Product, Source, columns_of, parse
from balancing.data.frame import column, find, has_column
from balancing.data.profile import over_tables
from balancing.data.recipes import CodeColumn, Covariate, Encoded, Filled, FittedCode, Recipe
from balancing.data.schema import habits_of, schema_sample
from balancing.data.selection import Selection
from balancing.errors import DataError
from balancing.support.limits import ENCODING, FEWER, check_columns


class NoCovariates:
    """Stands for the covariates where a design may have none. An empty list is taken for a mistake."""


def specify(frame: pd.DataFrame, covariates: Any, treatment: Hashable) -> list[Product]:
    """A list of labels or a formula, as products of columns."""
    if isinstance(covariates, NoCovariates):
        return []
    if isinstance(covariates, str) and not has_column(frame, covariates):
        products = parse(covariates, frame, treatment)
    elif isinstance(covariates, str):
        products = [(Source(covariates),)]
    elif isinstance(covariates, Iterable) and not isinstance(covariates, pd.DataFrame | Mapping):
        labels = list(covariates)
        check_columns(ENCODING, len(frame), len(labels), "Use fewer covariates.")
        for label in labels:
            if not has_column(frame, label):
                column(frame, label, "covariate")
        products = [(Source(label),) for label in dict.fromkeys(labels)]
    else:
        raise DataError(f"covariates must be a list of column labels or a formula, not {type(covariates).__name__}.")
    if not products:
        raise DataError("covariates is empty. Name at least one column.")
    if treatment is not None and find(frame.columns, treatment) in columns_of(frame, products):
        raise DataError(f"The treatment {treatment!r} is among the covariates. Leave it out.")
    return products


def fit_recipes(rows: Selection, products: list[Product], among: Encoded | None = None) -> list[Recipe]:
    """Each product's terms. A factor gives one for every level, so no level is the reference.

    A formula's code is fitted to all the rows, unless it is to run only `among` some of them.
    """
    columns, size = rows.encoder.columns, rows.size
    parts = list(dict.fromkeys(itertools.chain.from_iterable(products)))
    variants: dict[Source | Code, list[Recipe]] = {
        part: _variants(part, columns[part]) for part in parts if isinstance(part, Source)
    }
    codes = [part for part in parts if isinstance(part, Code)]
    if codes:
        sample = among or schema_sample(rows.total, codes, size)
        for code in codes:
            variants[code] = _variants_of_code(code, sample)
    count = sum(math.prod(len(variants[part]) for part in product) for product in products)
    check_columns(ENCODING, size, count, FEWER)
    filled = over_tables(rows.profiles, "filled")
    recipes = []
    for product in products:
        share = filled.get(product, 0) / size
        for choice in itertools.product(*(variants[part] for part in product)):
            recipe = choice[0] if len(choice) == 1 else _product_of(choice)
            recipes.append(replace(recipe, term=replace(recipe.term, filled=share)) if share else recipe)
    return recipes


def _variants(source: Source, fitted: ColumnEncoder) -> list[Recipe]:
    """A recipe for a numeric column, or one for each level that occurs in a factor."""
    label, feature, levels = source.label, Covariate(source), fitted.levels
    if levels is None:
        return [Recipe(Term(label, label), ((feature, None),))]
    return [
        Recipe(Term(f"{label}[{levels[code]}]", label, levels[code]), ((feature, code),)) for code in fitted.occurring
    ]


def _variants_of_code(code: Code, sample: Encoded) -> list[Recipe]:
    code = replace(code, state={})
    value = sample.value_of(code)
    spec, columns = model_columns(f"0 + {VALUE}", {VALUE: value}, sample.size, code.label)
    fitted = FittedCode(code, levels_in(spec), *habits_of(code, sample, value))
    sample.computed[fitted] = columns
    names = (code.label + name.removeprefix(VALUE) for name in spec.column_names)
    return [Recipe(Term(name, code.label), ((CodeColumn(fitted, place), None),)) for place, name in enumerate(names)]


def _product_of(recipes: tuple[Recipe, ...]) -> Recipe:
    name = ":".join(str(recipe.term.name) for recipe in recipes)
    origin = ":".join(str(recipe.term.column) for recipe in recipes)
    return Recipe(Term(name, origin), tuple(recipe.parts[0] for recipe in recipes))


def indicators(columns: Mapping[Source, ColumnEncoder], products: list[Product]) -> list[Recipe]:
    """The terms that mark the filled rows, for each column whose new level does not mark them already."""
    recipes = []
    for source, fitted in columns.items():
        if not fitted.is_filled:
            continue
        # A formula's code would read an ordered category's new level as its highest, so that too needs an indicator.
        is_ordered = getattr(fitted.dtype, "ordered", False)
        if fitted.levels is None or (is_ordered and not _has_own_terms(source, products)):
            term = Term(f"{source.label}[{MISSING}]", source.label, MISSING)
            recipes.append(Recipe(term, ((Filled(source), None),)))
    return recipes


def _has_own_terms(source: Source, products: list[Product]) -> bool:
    return any((Source(source.label, as_factor),) in products for as_factor in (False, True))


def all_recipes(rows: Selection, products: list[Product]) -> list[Recipe]:
    """The products' terms, and then the `indicators`."""
    return fit_recipes(rows, products) + indicators(rows.encoder.columns, products)
