"""Choose what a statistic is adjusted for, and adjust it, on the study itself or on a bootstrap draw."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from balancing.data import Study, overridable
from balancing.errors import listing
from balancing.estimation.adjustment import features
from balancing.estimation.adjustment.calibration import Recalibration, shares_inside
from balancing.estimation.adjustment.features import Features, Needs
from balancing.estimation.adjustment.screening import Pair, is_wide, pairs_that_matter
from balancing.estimation.adjustment.shrinkage import best_ridge, components
from balancing.estimation.correction import sums_of_powers
from balancing.estimation.sandwich import as_known, influence
from balancing.estimation.statistic import ALL, ArmMean, Statistic, Values
from balancing.modelling.weighting import Weighting
from balancing.solving.verification import TOLERANCE
from balancing.support.arrays import Array, norm


class Adjusted(NamedTuple):
    """The calibrated weights, and by arm how they came from the `original` ones. An arm may have needed none."""

    original: Weighting
    weighting: Weighting
    calibrations: dict[Hashable, Recalibration]

    @property
    def is_changed(self) -> bool:
        return self.weighting is not self.original

    def traced_back(self, mean: ArmMean) -> ArmMean:
        return self.calibrations[mean.arm].traced_back(mean) if mean.arm in self.calibrations else mean


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What a statistic is adjusted for. It is chosen once, and then holds for every bootstrap draw.

    Attributes:
        columns: The products of terms that were chosen.
        products: The names of the products.
        ridges: The ridge of each arm that has too many features for least squares.
        depends_on_model: Whether the features depend on what a regression compares.
        remembered: Its result on the study itself, which then need not be worked out again.
    """

    needs: Needs
    columns: Sequence[Any] = ()
    products: tuple[str, ...] = ()
    ridges: Mapping[Hashable, float] = field(default_factory=dict)
    depends_on_model: bool = False
    remembered: Adjusted | None = None

    def remembering(self, study: Study, weighting: Weighting) -> "Adjustment":
        return replace(self, remembered=self.applied(study, weighting))

    def applied(self, study: Study, weighting: Weighting, rows: slice | Array = ALL, always: bool = False) -> Adjusted:
        """Calibrate each arm that is not balanced yet, or `always`. `rows` are as for a `Statistic`."""
        if self.remembered and self.remembered.original is weighting and not always:
            return self.remembered
        needs, calibrations = self.needs.take(rows), {}
        for arm in needs.arms:
            weights, found = weighting.arms[arm], self.features(study, weighting, arm, rows)
            inside = _inside(study, needs, arm)
            gaps = found.goal - shares_inside(weights.values, inside) @ found.matrix
            if always or np.abs(gaps).max() > TOLERANCE:
                base, ridge = study.base(weights.rows), self.ridges.get(arm, 0)
                calibrations[arm] = Recalibration.of(weights, inside, found, base, ridge, needs.is_bounded)
        arms = {**weighting.arms, **{arm: each.calibrated for arm, each in calibrations.items()}}
        return Adjusted(weighting, replace(weighting, arms=arms) if calibrations else weighting, calibrations)

    def of(self, statistic: Statistic, always: bool = False) -> Statistic:
        """The same statistic, adjusted."""

        def adjusted(study: Study, weighting: Weighting, rows: slice | Array) -> Values:
            found = self.applied(study, weighting, rows, always)
            values, means, _ = statistic(study, found.weighting, rows)
            words = self.description() if found.is_changed else ""
            return Values(values, lambda index: list(map(found.traced_back, means(index))), lambda _: words)

        return adjusted

    def features(self, study: Study, weighting: Weighting, arm: Hashable, rows: slice | Array = ALL) -> Features:
        return features.of_arm(study, weighting, arm, self.needs.take(rows), [each[rows] for each in self.columns])

    def description(self) -> str:
        """Words to follow "adjusted for"."""
        words = "the terms"
        if self.products:
            words += f" and {listing(self.products)}"
        if self.needs.within is not None:
            words += ", within the subgroup"
        if self.depends_on_model:
            words += ", within what the model compares"
        return f"{words}, with shrunken slopes" if self.ridges else words


def choose(study: Study, weighting: Weighting, needs: Needs, statistic: Statistic) -> Adjustment:
    """The adjustment for the terms, and for their products too if those move the statistic by over a standard error."""
    needs = replace(needs, arms=tuple(arm for arm in needs.arms if arm in weighting.arms))
    plain = plain_adjustment(study, needs)
    plain = replace(plain, ridges=_ridges(plain, study, weighting))
    if plain.ridges:  # too few rows to show a product
        return plain
    expanded = adjustment_with_products(study, plain, weighting)
    if not expanded.products:
        return plain
    # This standard error is the regression's own, so that the estimate does not depend on `se=` or on `cluster=`.
    before = plain.of(statistic, always=True)(study, as_known(study, weighting), ALL)
    expanded = expanded.remembering(study, weighting)
    moves = np.abs(expanded.of(statistic)(study, weighting, ALL).values - before.values)
    is_moved = any(move > norm(study.folded(influence(before.means(index)))) for index, move in enumerate(moves))
    return expanded if is_moved else plain


def _inside(study: Study, needs: Needs, arm: Hashable) -> Array:
    rows = study.arms[arm]
    return np.ones_like(study.positions[rows], dtype=bool) if needs.within is None else needs.within[rows]


def _ridges(adjustment: Adjustment, study: Study, weighting: Weighting) -> dict[Hashable, float]:
    ridges, needs = {}, adjustment.needs
    for arm in needs.arms:
        weights, inside = weighting.arms[arm], _inside(study, needs, arm)
        found, p = adjustment.features(study, weighting, arm), shares_inside(weights.values, inside)
        if is_wide(len(found.goal), np.abs(p)) and np.abs(found.goal - p @ found.matrix).max() > TOLERANCE:
            parts = components(found, np.abs(p), shares_inside(study.base(weights.rows), inside))
            ridges[arm] = best_ridge(parts, np.abs(p), needs.response[weights.rows])
    return ridges


@overridable
def plain_adjustment(study: Study, needs: Needs) -> Adjustment:
    """The adjustment for the terms alone."""
    return Adjustment(needs, depends_on_model=needs.moderators is not None)


@overridable
def adjustment_with_products(study: Study, plain: Adjustment, weighting: Weighting) -> Adjustment:
    """With the products too. One that matters in one arm is balanced in all, or their biases might no longer cancel."""
    needs, design, pairs = plain.needs, study.lean_design, set[Pair]()
    for arm in needs.arms:
        pairs |= pairs_in(design, study, weighting, needs, arm)
    names = ["1", *(term.name for term in study.terms)]
    columns = [product_of(design, pair) for pair in sorted(pairs)]
    return replace(plain, columns=columns, products=tuple(product_name(names, pair) for pair in sorted(pairs)))


def pairs_in(design: Any, study: Study, weighting: Weighting, needs: Needs, arm: Hashable) -> set[Pair]:
    """The pairs of the design's columns whose product predicts the response in an arm.

    The final weights look where the target is, but rest on few rows. The sampling weights use all the rows, wherever
    they are. The search goes halfway.
    """
    rows = study.arms[arm]
    halfway = np.sqrt(np.abs(weighting.arms[arm].values) * study.base(rows)) * _inside(study, needs, arm)
    return set(pairs_that_matter(design[rows], needs.response[rows], halfway))


def product_of(design: Any, pair: Pair) -> Array:
    values = design[:, pair[0]] * design[:, pair[1]]
    mean, mean_square = np.divide(sums_of_powers(values), len(values))
    return (values - mean) / (np.sqrt(max(mean_square - mean**2, 0)) or 1)


def product_name(names: list[Any], pair: Pair) -> str:
    first, second = (names[index] for index in pair)
    return f"{first}^2" if pair[0] == pair[1] else f"{first}*{second}"
