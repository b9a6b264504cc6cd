"""Powers and products of a study's terms."""

import itertools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from balancing.data.columns import Term, named_apart, names_of
from balancing.data.row_functions import Extension, RowValue, linear_predictor, sum_of
from balancing.data.study import Study
from balancing.support.arrays import Array, padded
from balancing.support.limits import MAX_PRODUCTS, check_matrix


@dataclass(frozen=True)
class Monomials:
    """How to form each column of a polynomial from a row of a study's terms.

    Column j is  (Π Z[factors[j]] − means[j]) / sds[j],  where  Z = (X − origin) / study.sd.
    """

    study: Study
    origin: Array
    factors: list[tuple[int, ...]]
    means: Array
    sds: Array

    def combined(self, coefficients: Array) -> RowValue:
        """Columns that differ only in their last factor share one linear predictor."""
        slopes, count = coefficients / self.sds, len(self.origin)
        last: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(count))
        for place in np.flatnonzero(slopes):
            last[self.factors[place][:-1]][self.factors[place][-1]] += slopes[place]
        Z = {place: self._linear(np.eye(1, count, place)[0]) for first in last for place in first}
        products = (math.prod([Z[k] for k in first], start=self._linear(own)) for first, own in last.items())
        return sum_of([*products, -slopes @ self.means])

    def _linear(self, slopes: Array) -> RowValue:
        return linear_predictor(self.study, slopes / self.study.sd, -float(slopes @ (self.origin / self.study.sd)))


@dataclass(frozen=True)
class Polynomial:
    M: Array
    terms: list[Term]
    parents: list[list[int]]  # for each term, those of lower degree that divide it
    units: Array
    monomials: Monomials

    def extension(self, columns: Array, coefficients: Array) -> Extension:
        """A combination of some columns, as a feature that new rows have too."""
        function = self.monomials.combined(padded(coefficients, columns, len(self.terms)))
        return Extension.of(self.M[:, columns] @ coefficients, function)

    @property
    def names(self) -> pd.Index:
        return names_of(self.terms)


def polynomial(study: Study, degree: int) -> Polynomial:
    """All terms up to a degree, each centred on the target and divided by the whole sample's SD.

    The factors are centred first, so that a shift of a covariate changes nothing. The result has the matrix `M`,
    its columns' `names`, and for each column its `parents`: the columns of lower degree that divide it. `units` has
    what one unit of each column is in the user's units.
    """
    unit = study.sd * study.scale
    if degree == 1:
        origin, count = study.scaling.target, len(study.terms)
        single = Monomials(study, origin, [(place,) for place in range(count)], np.zeros(count), np.ones(count))
        return Polynomial((study.X - origin) / study.sd, study.terms, [[] for _ in study.terms], unit, single)
    study.target.need_rows(
        f"degree={degree} needs the target's rows: means do not give the higher moments. Use degree=1."
    )
    most = math.comb(len(study.terms) + degree, degree) - 1
    advice = "Use fewer covariates or rows, or name the products that matter in a formula."
    check_matrix(f"degree={degree} on {len(study.terms):,} terms", study.size, most, advice, MAX_PRODUCTS)
    s, target = study.shares(), study.shares(study.target_rows)
    origin = s @ study.X
    Z = np.asfortranarray((study.X - origin) / study.sd)
    orders = (itertools.combinations_with_replacement(range(Z.shape[1]), order) for order in range(1, degree + 1))
    M, terms = np.empty((study.size, most), order="F"), list[Term]()
    means, sds = list[float](), list[float]()
    places: dict[tuple[int, ...], int] = {}
    for factors in itertools.chain.from_iterable(orders):
        if _is_redundant(study, factors):
            continue
        values = Z[:, factors].prod(axis=1)
        if (sd := np.sqrt(s @ np.square(values - s @ values))) > 1e-9:
            means.append(target @ values[study.target_rows])
            sds.append(sd)
            M[:, len(terms)] = (values - means[-1]) / sd
            places[factors] = len(terms)
            terms.append(_name(study, factors))
    divisors = (
        {part for order in range(1, len(factors)) for part in itertools.combinations(factors, order)}
        for factors in places
    )
    parents = [[places[part] for part in parts if part in places] for parts in divisors]
    monomials = Monomials(study, origin, list(places), np.array(means), np.array(sds))
    units = monomials.sds * [unit[list(factors)].prod() for factors in places]
    return Polynomial(M[:, : len(terms)], named_apart(terms), parents, units, monomials)


def _is_redundant(study: Study, factors: tuple[int, ...]) -> bool:
    """A power of a two-valued term, or a product of two levels of one factor, adds nothing."""
    indicators = [study.terms[place].column for place in factors if study.scaling.two_valued[place]]
    return len(set(indicators)) < len(indicators)


def _name(study: Study, factors: tuple[int, ...]) -> Term:
    if len(factors) == 1:
        return study.terms[factors[0]]
    powers = Counter(factors).items()
    name = "*".join(f"{study.terms[place].name}{f'^{power}' if power > 1 else ''}" for place, power in powers)
    return Term(name, None)
