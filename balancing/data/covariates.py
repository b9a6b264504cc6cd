"""From the user's covariates to terms.

`specify` turns a list or a formula into products of columns, and `read` reads those columns. `gaps_in` finds their
missing values, and `fill` fills them. `encode` then gives a `Recipe` for each term, which can write the term's values
straight into the study's matrix.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.code import Code, evaluate
from balancing.data.columns import Column, Term, read_covariate
from balancing.data.convert import present
from balancing.data.formula import Product, Source, parse
from balancing.data.frame import column, find, has_column
from balancing.data.sentinels import sentinels_in, warn_of_sentinels
from balancing.errors import DataError, MissingValues, listing
from balancing.support.arrays import Array
from balancing.support.limits import ENCODING, FEWER, check_columns

MISSING = "missing"


@dataclass(frozen=True)
class Recipe:
    """How to compute a term: it is the product of its `parts`.

    A part is (values, None) for a numeric column, or (codes, code) for the indicator of one level. If the target is
    known by its means, the matrix's last row is not read from the parts, and holds `mean`.
    """

    term: Term
    parts: tuple[tuple[Array, int | None], ...]
    mean: float | None = None

    def write(self, order: Array, out: Array) -> None:
        """Put the term's values for the given rows into a column of the matrix."""
        if self.mean is not None:
            out[-1] = self.mean
            order, out = order[:-1], out[:-1]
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


def labels_of(products: list[Product]) -> list[Hashable]:
    """The labels of the columns that some products read, as the user spelled them."""
    return list(dict.fromkeys(source.label for source in sources_of(products)))


def columns_of(frame: pd.DataFrame, products: list[Product]) -> frozenset[Hashable]:
    """The columns that some products read, as the frame spells them."""
    return frozenset(find(frame.columns, label) for label in labels_of(products))


def sources_of(products: list[Product]) -> list[Source]:
    """The columns that some products read, directly or through code, each once."""
    parts = itertools.chain.from_iterable(products)
    found = ([part] if isinstance(part, Source) else map(Source, part.variables) for part in parts)
    return list(dict.fromkeys(itertools.chain.from_iterable(found)))


def read(
    frame: pd.DataFrame, products: list[Product], rows: Array | None, among: int | None = None
) -> dict[Source, Column]:
    """The columns that some products read, on the given rows, which are sorted. `among` is as in `read_covariate`."""
    columns, direct = {}, set(itertools.chain.from_iterable(products))
    for source in sources_of(products):
        series = column(frame, source.label, "covariate")
        series = series if rows is None or len(rows) == len(series) else series.iloc[rows]
        columns[source] = read_covariate(series, source.label, source.as_factor, source not in direct, among)
        if among is None and columns[source].levels is None:
            warn_of_sentinels("covariate", source.label, sentinels_in(columns[source].values))
    return columns


def gaps_in(columns: Mapping[Source, Column], missing: str, may_drop: bool) -> dict[Source, Array]:
    """Where values are missing. Refuses them under missing="raise"."""
    gaps = {source: mask for source, values in columns.items() if (mask := values.missing()) is not None}
    rows = len(next(iter(gaps.values()), ()))
    check_gaps({source.label: int(mask.sum()) for source, mask in gaps.items()}, rows, missing, may_drop)
    return gaps


def check_gaps(gaps: Mapping[Hashable, int], rows: int, missing: str, may_drop: bool) -> None:
    """Refuse missing values under missing="raise", and a column with no values. `gaps` counts them by column."""
    if empty := [label for label, count in gaps.items() if count == rows]:
        raise MissingValues(f"Every value of {listing(empty)} is missing. Leave it out of the covariates.")
    if gaps and missing == "raise":
        counts = [f"{label!r} ({count:,})" for label, count in gaps.items()]
        cure = (
            "Impute them several times and combine the estimates with bl.pool, or pass missing='drop' to give those "
            "rows weight 0. missing='indicator' fills them in and balances the missingness, which can leave a bias."
            if may_drop
            else "Pass missing='indicator' to fill them in and show the missingness."
        )
        raise MissingValues(f"Covariates have missing or infinite values: {', '.join(counts[:20])}. {cure}")


def fill(
    products: list[Product],
    columns: dict[Source, Column],
    gaps: Mapping[Source, Array],
    mean: Callable[[Column, Array], float],
) -> list[Recipe]:
    """Fill the gaps in `columns`, in place: numbers get their mean, and a factor gets one more level.

    Returns the terms that mark the filled rows, for each column whose new level does not mark them already.
    """
    indicators = []
    for source, mask in gaps.items():
        old = columns[source]
        if old.levels is None:
            values = old.values.astype(float)
            values[mask] = mean(Column(old.label, values), ~mask)
            columns[source] = Column(old.label, values)
        else:
            level = MISSING if MISSING not in old.levels else f"<{MISSING}>"
            columns[source] = replace(
                old, values=np.where(mask, len(old.levels), old.values), levels=[*old.levels, level]
            )
        # A formula's code would read an ordered category's new level as its highest, so that too needs an indicator.
        if old.levels is None or (getattr(old.dtype, "ordered", False) and not _has_own_terms(source, products)):
            indicators.append(Recipe(Term(f"{old.label}[{MISSING}]", old.label, MISSING), ((mask, None),)))
    return indicators


def _has_own_terms(source: Source, products: list[Product]) -> bool:
    return any((Source(source.label, as_factor),) in products for as_factor in (False, True))


def encode(
    products: list[Product], columns: Mapping[Source, Column], filled: Mapping[Source, Array], rows: int
) -> list[Recipe]:
    """Each product's terms. A factor gives one for every level, so no level is the reference."""
    plain = {source.label: values for source, values in columns.items() if not source.as_factor}
    variants = {
        part: _variants(evaluate(part, plain, rows) if isinstance(part, Code) else [columns[part]], part.label)
        for part in dict.fromkeys(itertools.chain.from_iterable(products))
    }
    count = sum(math.prod(len(variants[part]) for part in product) for product in products)
    check_columns(ENCODING, rows, count, FEWER)
    recipes = []
    for product in products:
        share = _share_filled(product, columns, filled)
        for choice in itertools.product(*(variants[part] for part in product)):
            term = choice[0].term
            if len(choice) > 1:
                name, origin = (":".join(str(getattr(each.term, key)) for each in choice) for key in ("name", "column"))
                term = Term(name, origin)
            term = replace(term, filled=share) if share else term
            recipes.append(Recipe(term, tuple(each.parts[0] for each in choice)))
    return recipes


def _share_filled(product: Product, columns: Mapping[Source, Column], filled: Mapping[Source, Array]) -> float:
    """The share of rows in which a product reads a filled value.

    A factor that it reads directly does not count, since the missing rows have a level to themselves.
    """
    if not filled:
        return 0
    parts = tuple(part for part in product if isinstance(part, Code) or columns[part].levels is None)
    masks = [filled[source] for source in sources_of([parts]) if source in filled]
    return float(np.logical_or.reduce(masks).mean()) if masks else 0


def _variants(columns: list[Column], origin: Hashable) -> list[Recipe]:
    """A recipe for each numeric column, and for each level that occurs in a factor."""
    recipes = []
    for each in columns:
        if each.levels is None:
            recipes.append(Recipe(Term(each.label, origin), ((each.values, None),)))
            continue
        for code in np.flatnonzero(present(each.values, len(each.levels))):
            level = each.levels[code]
            recipes.append(Recipe(Term(f"{each.label}[{level}]", origin, level), ((each.values, int(code)),)))
    return recipes


def named_apart(terms: list[Term]) -> list[Term]:
    """The terms with distinct names. A name that we made gets a prime (') if it clashes with any other."""
    taken = {term.name for term in terms if term.name == term.column}
    distinct = []
    for term in terms:
        name = term.name
        while term.name != term.column and name in taken:
            name = f"{name}'"
        taken.add(name)
        distinct.append(term if name is term.name else replace(term, name=name))
    return distinct
