"""A study of one arm, whose weights are to make treatments uncorrelated with the covariates that came before them.

A period's *past* is the covariates and treatments of all earlier periods. A *residual* is a covariate less its
least-squares fit on its past. A dose has no past, so there the residual is the covariate less its mean.

Each term is a residual times a *factor*, and its target is 0. Here a factor is only a multiplier: the constant 1, a
column of the past, or the treatment of this or a later period. Zhou and Wodtke (2020); for a dose, Tübbicke (2022).

If people leave, each mean, SD and regression is among the rows that are present, and the absent rows hold 0.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data.columns import Term, named_apart, read_labels
from balancing.data.frame import column
from balancing.data.sample import sample_of
from balancing.data.scaling import Scaling, in_threads
from balancing.data.study import Study
from balancing.errors import DataError, listing
from balancing.support.arrays import Array, as_slice, frozen, gram
from balancing.support.limits import check_matrix
from balancing.support.symmetric import invert_symmetric

DETERMINED = 1e-6  # of a covariate's SD: a residual so small is round-off


class Residuals(NamedTuple):
    """One period's residuals, each with an SD of 1. Every index is into the columns of `Products.Z`."""

    period: int
    values: Array  # a column for each residual
    columns: Array  # the covariates that they are the residuals of
    sizes: Array  # each residual's SD before it was made 1, in the units of `plain.X`
    inverse: Array  # of the Gram matrix of the past, which is the first columns of Z
    factors: Array  # what each residual is multiplied by
    shares: Array  # the sampling weights of the rows that are present, with sum 1, and 0 for the others


@dataclass(frozen=True, eq=False, kw_only=True)
class Products(Study):
    """A study whose terms are residuals times factors.

    `plain` is an ordinary study of the same rows, whose terms are each period's covariates and then its treatment. `Z`
    is a column of ones, and then those terms with mean 0 and SD 1. `steps` counts each row's steps, as in
    `leavers.py`. For a step that a row lacks, `plain` holds only a placeholder, which must not be read.
    """

    plain: Study
    Z: Array
    residuals: list[Residuals]
    steps: Array

    @property
    def has_dose(self) -> bool:
        return self.treatment is not None

    @property
    def as_measured(self) -> Study:
        return self.plain

    @property
    def has_effect(self) -> bool:
        return True

    @property
    def treatments(self) -> list[Hashable]:
        return list(dict.fromkeys(term.column for term in self.plain.terms if term.is_treatment))

    def correlations(self, weights: Array | None = None, is_pearson: bool = False) -> pd.Series:
        """Each treatment's correlation with each residual that came before it. Without `weights`, before weighting.

        A covariance is divided by the SDs before weighting, or if `is_pearson` by the SDs under the same weights. A
        treatment with several levels gets the correlation of its worst level.
        """
        (rows,), terms = self.arms.values(), self.plain.terms
        found: dict[tuple[Hashable, Hashable], float] = {}
        p = self.shares(rows) if weights is None else weights / weights.sum()
        for period, treatment in enumerate(self.treatments):
            Z = self.Z[rows, self.treatment_columns(period)]
            for each in (each for each in self.residuals if each.period <= period and len(each.factors) > 1):
                by_level = gram(Z - p @ Z, p, each.values[rows])
                if is_pearson:
                    spreads = (np.abs(p @ X**2 - (p @ X) ** 2) + 1e-12 for X in (Z, each.values[rows]))
                    by_level /= np.sqrt(np.outer(*spreads))
                worst = by_level[np.abs(by_level).argmax(axis=0), np.arange(len(each.columns))]
                found |= {(treatment, terms[k - 1].name): value for k, value in zip(each.columns, worst, strict=True)}
        index = pd.MultiIndex.from_tuples(list(found), names=["treatment", "term"])
        return pd.Series(list(found.values()), index)

    def is_present(self, period: int) -> Array:
        """A mask of the rows that have a period's treatment."""
        return self.steps > step_of(period, is_treatment=True)

    def treatment_labels(self, period: int) -> tuple[Array, list[Any], bool]:
        """Each row's code for a period's treatment, the values behind the codes, and whether those are arms.

        They are arms if they are labels, or at most two numbers. A row that had left has the code −1.
        """
        label, has_left = self.treatments[period], ~self.is_present(period)
        found = read_labels(column(self.frame, label, "treatment").iloc[self.positions].mask(has_left), label)
        levels, term = found.levels or [], self.plain.terms[self.treatment_columns(period)[0] - 1]
        return found.values.astype(np.int64), levels, len(levels) <= 2 or term.level is not None

    def treatment_name(self, period: int) -> str:
        """Words for a period's treatment, for a message."""
        return f"treatment of {named_period(self.treatments, period)}"

    def treatment_columns(self, period: int) -> Array:
        """Where `Z` has a period's treatment: one column, or one for each of three or more levels."""
        return 1 + np.flatnonzero([term.is_treatment and term.period == period for term in self.plain.terms])

    def check_outcome(self, given: object) -> None:
        for treatment in self.treatments:
            replace(self.plain, treatment=treatment).check_outcome(given)

    def take(self, rows: Array) -> "Products":
        plain = self.plain.take(rows)
        if constant := set(self.treatments) - {term.column for term in plain.terms if term.is_treatment}:
            raise DataError(f"The treatment {listing(constant)} has only one value in these rows.")
        return self.of(products_of(plain, self.steps[rows]))

    def influence(self, a: Array, c: Array) -> Array:
        """Each row's influence on  a @ X @ c,  through the means and the regressions that the terms are made from."""
        total, Z = np.zeros(self.size), self.Z
        for each, C in self._by_period(c):
            past, factors = Z[:, : len(each.inverse)], Z[:, each.factors]
            pulls = past @ (each.inverse @ gram(past, a, factors) @ C)
            total -= each.shares * np.einsum("ij,ij->i", each.values, pulls)
            shares = _shares_by_column(self.plain, self.steps, each.factors)
            total -= (shares * factors)[:, 1:] @ (C[1:] @ (a @ each.values))
        return total

    def scale_influence(self, slopes: Array) -> Array:
        total = np.zeros(self.size)
        for each, C in self._by_period(slopes):
            total += each.shares * ((each.values**2 - 1) @ C.sum(axis=0))
            shares = _shares_by_column(self.plain, self.steps, each.factors)
            total += (shares * (self.Z[:, each.factors] ** 2 - 1)) @ C.sum(axis=1)
        return total / 2

    def _by_period(self, by_term: Array) -> Iterator[tuple[Residuals, Array]]:
        """Each period's part of a vector, with a row for each factor and a column for each residual."""
        ends = np.cumsum([len(each.factors) * len(each.columns) for each in self.residuals])
        for each, part in zip(self.residuals, np.split(by_term, ends[:-1]), strict=True):
            yield each, part.reshape(len(each.factors), -1)


def named_period(treatments: list[Hashable], period: int) -> str:
    return f"period {period + 1} ({treatments[period]!r})"


def step_of(period: int, is_treatment: bool = False) -> int:
    """How many steps come before a period's covariates, or before its treatment. A row with more is present for it."""
    return 2 * period + is_treatment


def steps_of_columns(plain: Study) -> Array:
    """The step of each column of `Z`. Every row has the first."""
    return np.array([0, *(step_of(term.period, term.is_treatment) for term in plain.terms)])


def _shares_by_column(plain: Study, steps: Array, columns: Array | slice) -> Array:
    """For each of some columns of `Z`, the rows' shares among those present. If none left, one column serves all."""
    shares, needed = plain.shares()[:, None], steps_of_columns(plain)[columns]
    if steps.min() > needed.max():
        return shares
    shares = shares * (steps[:, None] > needed)
    return shares / shares.sum(axis=0)


def _standardised(plain: Study, steps: Array) -> tuple[Array, Array]:
    """`Z`, and the SDs that its columns were divided by."""
    shares, Z = _shares_by_column(plain, steps, slice(None)), np.array(plain.design, order="F")
    Z[:, 1:] -= np.einsum("ij,ij->j", shares, Z)[1:]
    Z *= shares > 0
    sd = np.sqrt(np.einsum("ij,ij,ij->j", shares, Z, Z))
    sd[sd == 0] = 1  # in a resample, a rare level may be left only in a placeholder
    Z /= sd
    return frozen(Z), sd


def check_products(rows: int, terms: list[Term], is_dose: bool) -> None:
    """Refuse the terms of a `plain` study, before it is built, if they would give too many products."""
    count = int(is_dose)  # a dose's own mean is a term too
    for period, covariates in Counter(term.period for term in terms if not term.is_treatment).items():
        factors = 1 + sum(term.period < period or term.is_treatment for term in terms)
        count += covariates * factors
    advice = "Use fewer covariates or periods, or group the levels of factors."
    check_matrix("Multiplying the covariates with the treatments", rows, count, advice)


def products_of(plain: Study, steps: Array) -> Products:
    """The study of products, from the `plain` study of each period's covariates and treatment."""
    s, terms = plain.shares(), plain.terms
    Z, sd = _standardised(plain, steps)
    periods = np.array([-1, *(term.period for term in terms)])
    is_treatment = np.array([False, *(term.is_treatment for term in terms)])
    residuals, skipped = [], list(plain.skipped)
    if plain.treatment is not None:  # a dose's own mean is held too
        dose = np.flatnonzero(is_treatment)
        residuals.append(Residuals(0, Z[:, dose], dose, sd[dose], np.ones((1, 1)), np.zeros(1, dtype=int), s))
    for period in np.unique(periods[1:][~is_treatment[1:]]).tolist():
        own = np.flatnonzero((periods == period) & ~is_treatment)
        past = np.count_nonzero(periods < period)
        shares = _shares_by_column(plain, steps, own[:1])[:, 0]
        inverse = invert_symmetric(gram(Z[:, :past], shares))
        values = ((inverse @ gram(Z[:, :past], shares, Z[:, as_slice(own)])).T @ Z[:, :past].T).T
        np.subtract(Z[:, as_slice(own)], values, out=values)
        values[shares == 0] = 0
        sizes = np.sqrt(np.einsum("i,ij,ij->j", shares, values, values))
        if not (kept := sizes > DETERMINED).all():
            skipped += [terms[place - 1] for place in own[~kept]]
            values, own, sizes = np.asfortranarray(values[:, kept]), own[kept], sizes[kept]
        values /= sizes
        factors = np.flatnonzero((periods < period) | is_treatment)
        residuals += [Residuals(period, values, own, sizes * sd[own], inverse, factors, shares)] if len(own) else []
    if all(len(each.factors) == 1 for each in residuals):
        raise DataError("Every covariate is constant, or follows from earlier treatments: there is nothing to balance.")
    units, centres = sd * np.append(1, plain.scale), np.append(0, plain.scaling.centre)
    scale = np.concatenate(
        [np.outer(units[each.factors], plain.scale[each.columns - 1] * each.sizes).ravel() for each in residuals]
    )
    pairs = [(place, factor) for each in residuals for factor in each.factors for place in each.columns]
    # A first period's residual times 1 is just its covariate, centred. No other term has a centre in the user's units.
    centre = np.array([0 if factor or periods[place] else centres[place] for place, factor in pairs], dtype=float)
    design, scaling = _multiplied(plain, Z, residuals, centre, scale)
    return Products(
        **vars(sample_of(plain)),
        lean_design=design,
        terms=named_apart([_term(terms[place - 1], terms[factor - 1] if factor else None) for place, factor in pairs]),
        skipped=skipped,
        scaling=scaling,
        plain=plain,
        Z=Z,
        residuals=residuals,
        steps=steps,
    )


def _term(covariate: Term, factor: Term | None) -> Term:
    """The term for a covariate's residual times a factor. None stands for the constant factor."""
    name = f"residual of {covariate.name}" if covariate.period else covariate.name
    if factor is None:
        return replace(covariate, name=name, level=None, is_exact=True)
    return replace(covariate, name=f"{name} × {factor.name}", level=None, period=max(covariate.period, factor.period))


def _multiplied(
    plain: Study, Z: Array, residuals: list[Residuals], centre: Array, scale: Array
) -> tuple[Array, Scaling]:
    """The design, which is a column of ones and then each residual times each factor; and the terms' scaling."""
    spans = [slice(0, plain.size), *(plain.arms[label] for label in plain.lost)]
    design, s = np.empty((plain.size, 1 + len(scale)), order="F"), plain.shares()
    shares, design[:, 0] = [plain.shares(rows) for rows in spans], 1
    pairs = [(values, Z[:, factor]) for each in residuals for factor in each.factors for values in each.values.T]

    def fill(place: int) -> list[tuple[float, ...]]:
        """Write one term, and summarise it on each span while it is in cache."""
        term = np.multiply(*pairs[place], out=design[:, 1 + place])
        square = np.einsum("i,i,i", s, term, term)  # unlike @, einsum starts no BLAS threads beside ours
        parts = (term[rows] for rows in spans)
        return [(own.min(), own.max(), np.einsum("i,i", p, own), square) for own, p in zip(parts, shares, strict=True)]

    low, high, means, squares = np.array(in_threads(fill, range(len(scale)), design.size)).T
    sd = np.sqrt(np.maximum(squares[0] - means[0] ** 2, 0) / (1 - s @ s))
    target, never = np.zeros(len(scale)), np.zeros(len(scale), dtype=bool)  # no term is two-valued or constant
    return frozen(design), Scaling(centre, scale, target, sd, never, never, low, high, means)
