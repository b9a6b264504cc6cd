"""From the user's covariates to terms: read them, deal with missing values, and fill a matrix."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from balancing.arrays import Array
from balancing.data.columns import Column, Term, read_covariate
from balancing.data.formula import Code, Product, Source, evaluate, parse
from balancing.data.frame import column, has_column
from balancing.errors import DataError, listing
from balancing.limits import check_matrix

MISSING = "missing"


@dataclass(frozen=True)
class Recipe:
    """A term, as a product of numeric columns and of (codes == level) indicators."""

    term: Term
    parts: tuple[tuple[Array, int | None], ...]

    def write(self, order: Array, out: Array) -> None:
        """Put the term's values for the given rows into a column of the matrix."""
        for place, (values, level) in enumerate(self.parts):
            if place == 0 and level is None and values.dtype == out.dtype and values.flags.c_contiguous:
                values.take(order, out=out, mode="wrap")  # the default mode would fill a buffer first
                continue
            part = values[order] if level is None else values[order] == level
            if place:
                out *= part
            else:
                out[:] = part


def specify(frame: pd.DataFrame, covariates: Any, treatment: Hashable) -> list[Product]:
    """A list of labels or a formula, as products of columns."""
    if isinstance(covariates, str) and not has_column(frame, covariates):
        products = parse(covariates, frame, treatment)
    elif isinstance(covariates, str):
        products = [(Source(covariates),)]
    elif isinstance(covariates, Iterable) and not isinstance(covariates, pd.DataFrame | Mapping):
        labels = list(covariates)
        check_matrix("Encoding the covariates", len(frame), len(labels), "Use fewer covariates.")
        for label in labels:
            if not has_column(frame, label):
                column(frame, label, "covariate")
        products = [(Source(label),) for label in dict.fromkeys(labels)]
    else:
        raise DataError(f"covariates must be a list of column labels or a formula, not {type(covariates).__name__}.")
    if not products:
        raise DataError("covariates is empty. Name at least one column.")
    return products


def sources_of(products: list[Product]) -> list[Source]:
    """The columns that some products read."""
    parts = itertools.chain.from_iterable(products)
    found = ([part] if isinstance(part, Source) else map(Source, part.variables) for part in parts)
    return list(dict.fromkeys(itertools.chain.from_iterable(found)))


def read(frame: pd.DataFrame, products: list[Product], rows: Array | None) -> dict[Source, Column]:
    """Those columns, on the given rows."""
    columns = {}
    for source in sources_of(products):
        series = column(frame, source.label, "covariate")
        columns[source] = read_covariate(series if rows is None else series.iloc[rows], source.label, source.as_factor)
    return columns


def gaps_in(columns: Mapping[Source, Column], missing: str) -> dict[Source, Array]:
    """Where values are missing. Refuses them under missing="raise"."""
    gaps = {source: mask for source, values in columns.items() if (mask := values.missing()) is not None}
    if gaps and missing == "raise":
        counts = [f"{source.label!r} ({mask.sum():,})" for source, mask in gaps.items()]
        raise DataError(
            f"Covariates have missing or infinite values: {', '.join(counts[:20])}. Pass missing='drop' to give "
            "those rows weight 0, or missing='indicator' to fill them in and balance the missingness."
        )
    if empty := [source.label for source, mask in gaps.items() if mask.all()]:
        raise DataError(f"Every value of {listing(empty)} is missing. Leave it out of the covariates.")
    return gaps


def fill(columns: dict[Source, Column], gaps: Mapping[Source, Array], weights: Array | None) -> list[Recipe]:
    """Fill numbers with their mean, and give factors one more level. Returns the numbers' indicators."""
    indicators = []
    for source, mask in gaps.items():
        old = columns[source]
        if old.levels is None:
            values = old.values.astype(float)
            values[mask] = np.average(values[~mask], weights=None if weights is None else weights[~mask])
            columns[source] = Column(old.label, values)
            indicators.append(Recipe(Term(f"{old.label}[{MISSING}]", old.label, MISSING), ((mask, None),)))
        else:
            level = MISSING if MISSING not in old.levels else f"<{MISSING}>"
            columns[source] = Column(old.label, np.where(mask, len(old.levels), old.values), [*old.levels, level])
    return indicators


def encode(products: list[Product], columns: Mapping[Source, Column], rows: int) -> list[Recipe]:
    """Each product's terms. A factor gives one for every level, so no level is the reference."""
    plain = {source.label: values for source, values in columns.items() if not source.as_factor}
    variants = {
        part: _variants(evaluate(part, plain, rows) if isinstance(part, Code) else [columns[part]], part.label)
        for part in dict.fromkeys(itertools.chain.from_iterable(products))
    }
    count = sum(math.prod(len(variants[part]) for part in product) for product in products)
    check_matrix("Encoding the covariates", rows, count, "Use fewer covariates, or group the levels of factors.")
    recipes = []
    for product in products:
        for choice in itertools.product(*(variants[part] for part in product)):
            name, origin = (":".join(str(getattr(each.term, key)) for each in choice) for key in ("name", "column"))
            joined = Recipe(Term(name, origin), tuple(each.parts[0] for each in choice))
            recipes.append(choice[0] if len(choice) == 1 else joined)
    return recipes


def _variants(columns: list[Column], origin: Hashable) -> list[Recipe]:
    recipes = []
    for each in columns:
        if each.levels is None:
            recipes.append(Recipe(Term(each.label, origin), ((each.values, None),)))
            continue
        for code in np.flatnonzero(np.bincount(each.values)):
            level = each.levels[code]
            recipes.append(Recipe(Term(f"{each.label}[{level}]", origin, level), ((each.values, int(code)),)))
    return recipes


def named_apart(terms: list[Term]) -> list[Term]:
    """Prime a generated name that clashes with one of the user's labels, or with another."""
    taken = {term.name for term in terms if term.name == term.column}
    distinct = []
    for term in terms:
        name = term.name
        while term.name != term.column and name in taken:
            name = f"{name}'"
        taken.add(name)
        distinct.append(Term(name, term.column, term.level))
    return distinct
