"""The adjustment's features: the covariates' residuals, each times the model's functions of the treatments."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from balancing.data import Study
from balancing.data.products import Products, Residuals
from balancing.estimation.adjustment.choice import Adjusted, Adjustment, pairs_in, product_name, product_of
from balancing.estimation.adjustment.features import ALONE, Features, Needs, Parts, part_of, standardised
from balancing.estimation.adjustment.screening import pairs_that_matter
from balancing.estimation.statistic import ALL
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, gram, padded
from balancing.support.limits import MAX_SQUARE, check_matrix
from balancing.support.symmetric import independent, invert_symmetric, whitener

VARIATION_KEPT = 0.25  # of the mean square of any function of the treatments that the model has


class ResidualAdjustment(Adjustment):
    """Its `columns` are all the `Residualised`."""

    def features(self, study: Study, weighting: Weighting, arm: Hashable, rows: slice | Array = ALL) -> Features:
        assert isinstance(study, Products)
        return _features(study, self.needs.take(rows), [each.take(rows) for each in self.columns])

    def applied(self, study: Study, weighting: Weighting, rows: slice | Array = ALL, always: bool = False) -> Adjusted:
        """As for any study, but the treatments must keep their variation.

        If all who hold a level have the same treatment, only weights that avoid the other treatments can balance it.
        """
        assert isinstance(study, Products)
        found, (arm,) = super().applied(study, weighting, rows, always), study.arms
        if not found.is_changed:
            return found
        calibration, factors = found.calibrations[arm], _factors(study, self.needs.take(rows), study.arms[arm])
        factors = factors @ whitener(gram(factors, np.abs(calibration.signed.p)))

        def keeps_variation(shares: Array) -> bool:
            """The factors' Gram matrix was the identity, so its least eigenvalue is the least share that is kept."""
            return bool(np.linalg.eigvalsh(gram(factors, np.abs(shares)))[0] >= VARIATION_KEPT)

        if keeps_variation(calibration.step.shares):
            return found
        calibration = calibration.bounded(keeps_variation)
        return Adjusted(weighting, replace(weighting, arms={arm: calibration.calibrated}), {arm: calibration})


def for_covariates(study: Products, needs: Needs) -> Adjustment:
    """The adjustment for each period's covariates. A dose's own residual, which holds only its mean, is none."""
    periods = (each for each in study.residuals if len(each.factors) > 1)
    columns = [Residualised(each.values, _if_present(study.Z[:, : len(each.inverse)], each)) for each in periods]
    needs = replace(needs, is_bounded=True)  # only between arms are negative weights safe
    return ResidualAdjustment(needs, columns, depends_on_model=True)


def _if_present(past: Array, period: Residuals) -> Array:
    """A past with 0 in the rows that had left, which then count in no regression on it."""
    return past if period.shares.all() else past * (period.shares > 0)[:, None]


class Residualised(NamedTuple):
    """Columns to make uncorrelated with the treatments, as residuals from their `past`, which holds an intercept.

    `times` multiplies the residuals, for a product with a treatment.
    """

    values: Array
    past: Array
    times: Array | None = None

    def take(self, rows: slice | Array) -> "Residualised":
        return Residualised(self.values[rows], self.past[rows], None if self.times is None else self.times[rows])


def _features(study: Products, needs: Needs, covariates: Sequence[Residualised]) -> Features:
    """Each covariate's residual, times each function of the treatments. Without confounding, all have the mean 0."""
    (rows,), s = study.arms.values(), study.shares()
    factors = _factors(study, needs, rows)
    moderators = None if needs.moderators is None else standardised(needs.moderators)
    count, extra = sum(len(each.values.T) for each in covariates), 0 if moderators is None else len(moderators.T)
    width = 1 + len(factors.T) * (count + (count + 1) * extra)
    check_matrix("The adjustment", study.size, width, ALONE, MAX_SQUARE)
    if moderators is not None:
        covariates = _moderated(covariates, moderators)
    matrix, start, blocks = np.ones((len(factors), width), order="F"), 1, []
    for values, past, times in covariates:
        inverse = invert_symmetric(gram(past, s))
        residuals = values - past @ (inverse @ gram(past, s, values))
        own = factors if times is None else factors * times[rows, None]
        first = start
        for factor in own.T:
            np.multiply(residuals[rows], factor[:, None], out=matrix[:, start : start + len(values.T)])
            start += len(values.T)
        blocks.append((slice(first, start), residuals, past, inverse, own))

    def derivatives(a: Array, c: Array) -> Parts:
        # A row moves each regression on the past by its own residual, and so moves every other row's.
        total = np.zeros(study.size)
        for columns, residuals, past, inverse, own in blocks:
            pulls = inverse @ gram(past[rows], a, own) @ c[columns].reshape(len(own.T), -1)
            total -= s * np.einsum("ij,ij->i", residuals, past @ pulls)
        return [part_of(total)]

    return Features(matrix, padded(1.0, slice(1), width), np.append(0, np.ones(width - 1)), derivatives)


def _factors(study: Products, needs: Needs, rows: slice) -> Array:
    """1, the treatments, and the model's other functions of them, on the arm's rows."""
    indices = np.concatenate([[0], *map(study.treatment_columns, range(len(study.treatments)))])
    factors = study.Z[rows][:, indices]
    if needs.factors is not None:
        factors = np.column_stack([factors, standardised(needs.factors[rows])])
    return factors[:, independent(factors.T @ factors)]


def _moderated(covariates: Sequence[Residualised], moderators: Array) -> list[Residualised]:
    """The covariates, their products with the moderators, and the moderators themselves."""
    products = [
        Residualised(values * each[:, None], past, times) for values, past, times in covariates for each in moderators.T
    ]
    return [*covariates, *products, Residualised(moderators, covariates[0].past)]


def with_products_of_residuals(study: Products, plain: Adjustment, weighting: Weighting) -> Adjustment:
    """Products may predict the outcome. They may also predict a later covariate, and then belong in its past."""
    (arm,), terms = weighting.arms, study.plain.terms
    periods = [each for each in study.residuals if len(each.factors) > 1]
    is_treatment = np.array([False, *(term.is_treatment for term in terms)])
    design = study.Z * is_treatment
    design[:, 0] = 1
    period_of: dict[int, int] = {}
    for index, each in enumerate(periods):
        design[:, each.columns] = each.values
        period_of |= dict.fromkeys(each.columns.tolist(), index)

    pairs = pairs_in(design, study, weighting, plain.needs, arm)
    columns = []
    for each, own in zip(periods, plain.columns, strict=True):
        earlier = design[:, : len(each.inverse)]
        found = {pair for y in each.values.T if each.period for pair in pairs_that_matter(earlier, y, each.shares)}
        past = np.column_stack([own.past, *(product_of(design, pair) for pair in sorted(found))])
        columns.append(Residualised(own.values, _if_present(past, each)))
        pairs |= found

    chosen = [pair for pair in sorted(pairs) if not is_treatment[list(pair)].all()]
    for pair in chosen:
        # A treatment is a factor. Two covariates make a new one, which is known once the later of them is.
        other, last = sorted(pair, key=lambda column: (not is_treatment[column], column))
        past = columns[period_of[last]].past
        if is_treatment[other]:
            columns.append(Residualised(design[:, [last]], past, design[:, other]))
        else:
            columns.append(Residualised(product_of(design, pair)[:, None], past))
    names = ["1", *(term.name for term in terms)]
    return replace(plain, columns=columns, products=tuple(product_name(names, pair) for pair in chosen))
