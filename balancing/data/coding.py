"""Keep the terms of factors as codes, where a column for each level would cost more.

The result is a `Coded` matrix. Each of its parts has one code for each row, and a table of the terms' values for each
code. A *cell* is one combination of levels, and a *bundle* is several small factors that share one code.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from balancing.data.recipes import Encoded, Feature, Recipe
from balancing.support.arrays import Array
from balancing.support.bases import Codes, Part
from balancing.support.coded import Coded
from balancing.support.limits import ENCODING, FEWER, MAX_TERMS, check_matrix

LEAST_CELLS = 200_000  # rows times levels, below which dense columns are faster than codes
LEAST_CROSSED = 12  # levels, from which it pays to code a factor's product with numbers


class CodedFactor(NamedTuple):
    """The terms of a factor, or of a product of factors and perhaps of numeric columns."""

    factors: list[Array]  # each factor's codes
    widths: list[int]  # each factor's number of levels
    numbers: list[Array]  # the numeric columns that multiply them
    places: Array  # of its terms, among all terms
    cells: Array  # for each of its terms, the cell outside which that term is 0

    @property
    def width(self) -> int:
        return math.prod(self.widths)


def coded_levels(recipes: Sequence[Recipe], rows: Encoded, order: Array, size: int, typical: int) -> Coded | None:
    """The terms that are to stay codes, on the rows `order` and in the user's units. None if none should.

    The matrix has a column for every recipe, and those of the other terms are 0. If its `size` leaves room for one more
    row, that holds the target's means. What pays to code depends on the number of rows. It is judged for a `typical`
    number, so that all the chunks of one table are coded alike.
    """
    factors = [each for each in _factors(recipes, rows) if not each.numbers or len(each.places) >= LEAST_CROSSED]
    if typical * sum(len(each.places) for each in factors) < max(LEAST_CELLS, 1):
        return None
    means = None if recipes[0].mean is None else np.array([recipe.mean for recipe in recipes])
    found = (_part(bundle, order, size, means) for bundle in _bundles(factors, typical))
    parts = tuple(part for part in found if part is not None)
    return Coded(size, parts, np.zeros(len(recipes))) if parts else None


def dense_among(terms: int, coded: Sequence[Part], rows: int, advice: str = FEWER) -> Array:
    """The places of the terms that are not kept as codes. Raises if their matrix would be too large."""
    dense = np.delete(np.arange(terms), np.concatenate([part.columns for part in coded]) if coded else [])
    check_matrix(ENCODING, rows, len(dense), advice, MAX_TERMS)
    return dense


def with_means(levels: Coded, means: Array) -> Coded:
    """The same matrix, with these means in its last row. That row stands for a target, and has the last code."""
    tables = (sparse.vstack([part.table[:-1], means[None, part.columns]], format="csr") for part in levels.parts)
    parts = (Part(part.basis, table, part.columns) for part, table in zip(levels.parts, tables, strict=True))
    return Coded(levels.rows, tuple(parts), levels.shift)


def _factors(recipes: Sequence[Recipe], rows: Encoded) -> Iterator[CodedFactor]:
    """The terms that hold a level, grouped by the features that they multiply."""
    products: dict[tuple[tuple[Feature, bool], ...], list[int]] = {}
    for place, recipe in enumerate(recipes):
        if any(level is not None for _, level in recipe.parts):
            key = tuple((feature, level is None) for feature, level in recipe.parts)
            products.setdefault(key, []).append(place)
    for key, places in products.items():
        factors = [rows[feature] for feature, is_number in key if not is_number]
        numbers = [rows[feature] for feature, is_number in key if is_number]
        levels = np.array([[level for _, level in recipes[place].parts if level is not None] for place in places])
        widths = (levels.max(axis=0) + 1).tolist()
        # A term that is given twice is coded once.
        cells, firsts = np.unique(np.ravel_multi_index(tuple(levels.T), widths), return_index=True)
        yield CodedFactor(factors, widths, numbers, np.array(places)[firsts], cells)


def _bundles(factors: list[CodedFactor], rows: int) -> list[list[CodedFactor]]:
    """Bundles of factors, so that rows which are alike in all of a bundle's factors are counted together.

    Bundles stay so small that the cross table of two has no more cells than there are rows.
    """
    most = math.isqrt(rows // max(1, len(factors) // 8))
    bundles: list[list[CodedFactor]] = []
    for factor in sorted((each for each in factors if not each.numbers), key=lambda each: -each.width):
        room = (each for each in bundles if factor.width * math.prod(other.width for other in each) <= most)
        bundle = next(room, None)
        if bundle is None:
            bundles.append([factor])
        else:
            bundle.append(factor)
    return bundles + [[factor] for factor in factors if factor.numbers]


def _part(bundle: list[CodedFactor], rows: Array, size: int, means: Array | None) -> Part | None:
    """One bundle's codes and table, or None if its values overflow.

    If the target is given by `means`, it has a code of its own, which any row after the `rows` gets.
    """
    widths = [factor.width for factor in bundle]
    count, columns = math.prod(widths), np.sort(np.concatenate([factor.places for factor in bundle]))
    # The table has a row for each of the bundle's cells, with a 1 for the term that each factor has there.
    cells, terms = [], []
    for factor, own in zip(bundle, np.unravel_index(np.arange(count), widths), strict=True):
        term = np.full(factor.width, -1)
        term[factor.cells] = np.searchsorted(columns, factor.places)
        held = np.flatnonzero(term[own] >= 0)
        cells.append(held)
        terms.append(term[own[held]])
    places = np.concatenate(cells), np.concatenate(terms)
    table = sparse.csr_array((np.ones(len(places[0])), places), (count, len(columns)))

    (joint, _), *others = itertools.chain(*(zip(each.factors, each.widths, strict=True) for each in bundle))
    for codes, width in others:
        joint = np.multiply(joint, width, dtype=np.int32)
        joint += codes
    codes = np.empty(size, dtype=np.intp)
    codes[: len(rows)] = joint.take(rows, mode="wrap")
    if means is not None:
        codes[len(rows) :] = count
        table = sparse.vstack([table, sparse.csr_array(means[None, columns])], format="csr")
    if not bundle[0].numbers:
        return Part(Codes(codes, table.shape[0]), table, columns)
    values = np.prod([each[rows] for each in bundle[0].numbers], axis=0, dtype=float)
    largest = np.abs(values).max(initial=0)
    if not largest < 1e300:
        return None
    unit = 2.0 ** math.frexp(largest)[1]  # squares overflow or vanish in extreme units
    return Part(Codes(codes, count, values / unit), table * unit, columns)
