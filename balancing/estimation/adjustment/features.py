"""What a question needs balanced in an arm, and the means that the target has there.

For arms these are the terms and any products of them, each times the question's moderators. For a dose or periods they
are the covariates' residuals, each times the functions of the treatments that the model has.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from balancing.data import Products, Study
from balancing.errors import DataError
from balancing.estimation.sampling import membership
from balancing.modelling.influence.derivative import derivative_of
from balancing.modelling.weighting import Estimated, Weighting
from balancing.support.arrays import Array, gram, padded
from balancing.support.coded import Coded
from balancing.support.limits import MAX_SQUARE, check_matrix
from balancing.support.symmetric import RANK_TOLERANCE, independent, invert_symmetric, solve_symmetric

Parts: TypeAlias = list[tuple[Estimated, Array]]
SMALL = 1_000_000  # cells, beyond which matrices are put side by side without a copy
ALONE = "Use fewer terms, or estimator='weighted' for the weights alone."


@dataclass(frozen=True)
class Needs:
    """What a question needs balanced, beside the terms. Each array has a row for each row of the study.

    Attributes:
        arms: Those that it is about.
        response: The outcome, less whatever the statistic models itself. It shows which products matter.
        is_bounded: Whether no weight may turn negative, as for a risk or a survival curve.
        within: A mask of its subgroup, whose rows are balanced to the target's rows in that subgroup.
        moderators: Columns along which it lets the effect vary.
        factors: For a dose or periods, the model's functions of the treatments.
    """

    arms: tuple[Hashable, ...]
    response: Array
    is_bounded: bool = False
    within: Array | None = None
    moderators: Array | None = None
    factors: Array | None = None

    def take(self, rows: slice | Array) -> "Needs":
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


class Features(NamedTuple):
    """The features of an arm's rows, the first of which is 1, and the means that they should have.

    Attributes:
        units: What counts as a usual change in each. The intercept's is 0.
        follow: Given a and c, how  a @ (matrix − goal) @ c  follows the sample, as the parts of a `Mean`.
    """

    matrix: Any
    goal: Array
    units: Array
    follow: Callable[[Array, Array], Parts]

    def combined(self, basis: Array, units: Array) -> "Features":
        """Linear combinations of these features, one for each column of the basis."""
        return Features(self.matrix @ basis, self.goal @ basis, units, lambda a, c: self.follow(a, basis @ c))


def known_for_all(study: Study, values: Array) -> Array | None:
    """Multiples of some columns of the arms' rows, for the other rows too. None unless the terms determine them."""
    seen = np.sum([padded(1.0, rows, study.size) for rows in study.arms.values()], axis=0)
    if seen.all():
        return values
    if not study.target.has_rows:
        return None
    design = (study.plain if isinstance(study, Products) else study).lean_design
    values = values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)  # so that round-off is on one scale
    fitted = design @ solve_symmetric(gram(design, seen), gram(design, seen, values))
    return fitted.round(9) if np.allclose(fitted[seen > 0], values[seen > 0]) else None


def of_arm(study: Study, weighting: Weighting, arm: Hashable, needs: Needs, products: Sequence[Array]) -> Features:
    """The terms and the `products`, alone and times each moderator."""
    blocks, units = [study.lean_design], [np.append(0, _units(study))]
    blocks += [each[:, None] for each in products]
    units.append(np.ones(len(products)))
    if study.subgroups:  # they keep their shares, though they need not be among the terms
        blocks.append(Coded.of(membership(study.subgroups.codes).T))
        units.append(np.full(len(study.subgroups.cells), 0.5))
    design, scale = _beside(blocks), np.concatenate(units)
    if needs.moderators is not None:
        moderators = _standardised(needs.moderators)
        copied = sum(part.basis.shape[1] for part in Coded.of(design).parts if isinstance(part.basis, np.ndarray))
        check_matrix("The adjustment", study.size, copied * (1 + len(moderators.T)), ALONE, MAX_SQUARE)
        design = _beside([design, *(design * each[:, None] for each in moderators.T)])
        scale = np.concatenate([scale, np.tile(np.append(1, scale[1:]), len(moderators.T))])

    target = _common_target(study, weighting) if study.target.overlap else weighting.of_target(study)
    inside = 1.0 if needs.within is None else needs.within[target.rows]
    total = (target.values * inside).sum()
    if not total > 0:
        raise DataError("A subgroup has no rows in the target, so nothing says whom its estimate is for.")
    targeted = design[target.rows]
    goal = (target.values * inside / total) @ targeted

    def follow(a: Array, c: Array) -> Parts:
        if abs(a.sum()) <= RANK_TOLERANCE * np.abs(a).sum():  # such as residuals, which the goal cannot move
            return []
        if study.target.margins.keeps:
            return [_through_kept_shares(study, -a.sum() * c[1:])]
        return [(target, inside * (goal @ c - targeted @ c) * (a.sum() / total))]

    return Features(design[study.arms[arm]], goal, scale, follow)


def _units(study: Study) -> Array:
    """A number's SD, and half of a flag's range. Levels then count alike, however rare they are."""
    scaling = study.scaling
    return np.where(scaling.two_valued, (scaling.high.max(axis=0) - scaling.low.min(axis=0)) / 2, study.sd)


def _common_target(study: Study, weighting: Weighting) -> Estimated:
    """The overlap population, as the average of the weighted arms. If they agree, they leave nothing to adjust."""
    arms = list(weighting.arms.values())

    def influence(u: Array) -> Array:
        return np.mean([derivative_of(p.influence)(p.mean(u)[1]) for p in arms], axis=0)

    values = np.mean([padded(p.values / p.values.sum(), p.rows, study.size) for p in arms], axis=0)
    return Estimated(slice(0, study.size), values, influence)


def _through_kept_shares(study: Study, slopes: Array) -> tuple[Estimated, Array]:
    """The part for  target @ slopes,  where the target keeps some levels at their share of the sample."""
    rows, scale = study.sampled, study.scale
    moves = study.lean_X[rows] @ (scale * (study.target.margins.slopes(study.terms) @ (slopes / scale)))
    shares = study.shares(rows)
    return _part(padded(shares * (moves - shares @ moves), rows, study.size))


class Residualised(NamedTuple):
    """Columns to make uncorrelated with the treatments, as residuals from their `past`, which holds an intercept.

    `times` multiplies the residuals, for a product with a treatment.
    """

    values: Array
    past: Array
    times: Array | None = None

    def take(self, rows: slice | Array) -> "Residualised":
        return Residualised(self.values[rows], self.past[rows], None if self.times is None else self.times[rows])


def of_treatments(study: Products, needs: Needs, covariates: Sequence[Residualised]) -> Features:
    """Each covariate's residual, times each function of the treatments. Without confounding, all have the mean 0."""
    (rows,), s = study.arms.values(), study.shares()
    factors = _factors(study, needs, rows)
    moderators = None if needs.moderators is None else _standardised(needs.moderators)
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

    def follow(a: Array, c: Array) -> Parts:
        # A row moves each regression on the past by its own residual, and so moves every other row's.
        total = np.zeros(study.size)
        for columns, residuals, past, inverse, own in blocks:
            pulls = inverse @ gram(past[rows], a, own) @ c[columns].reshape(len(own.T), -1)
            total -= s * np.einsum("ij,ij->i", residuals, past @ pulls)
        return [_part(total)]

    return Features(matrix, padded(1.0, slice(1), width), np.append(0, np.ones(width - 1)), follow)


def _factors(study: Products, needs: Needs, rows: slice) -> Array:
    """1, the treatments, and the model's other functions of them, on the arm's rows."""
    places = np.concatenate([[0], *map(study.treatment_columns, range(len(study.treatments)))])
    factors = study.Z[rows][:, places]
    if needs.factors is not None:
        factors = np.column_stack([factors, _standardised(needs.factors[rows])])
    return factors[:, independent(factors.T @ factors)]


def _moderated(covariates: Sequence[Residualised], moderators: Array) -> list[Residualised]:
    """The covariates, their products with the moderators, and the moderators themselves."""
    products = [
        Residualised(values * each[:, None], past, times) for values, past, times in covariates for each in moderators.T
    ]
    return [*covariates, *products, Residualised(moderators, covariates[0].past)]


def _standardised(columns: Array) -> Array:
    """The columns that vary, with mean 0 and SD 1."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    varying = varying / np.abs(varying).max(axis=0)  # squares could overflow
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def _beside(blocks: list[Any]) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    is_small = all(isinstance(each, np.ndarray) and each.size < SMALL for each in blocks)
    return np.column_stack(blocks) if is_small else Coded.beside(blocks)


def _part(influences: Array) -> tuple[Estimated, Array]:
    """A part of a `Mean` that adds these influences."""
    return Estimated(slice(1), np.ones(1), partial(np.multiply, influences)), np.ones(1)
