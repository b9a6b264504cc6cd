"""The standard errors of `estimation.correction`, from the partitions' sums.

A row has a share p of its arm's weight, and a leverage h. It is *lone* if h is so near 1 that its residual shows
nothing of its noise, and it then borrows the variance of the other rows.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from balancing.data.frame import Found
from balancing.errors import DataError, warn
from balancing.estimation import cautions
from balancing.estimation.correction import ALONE, PENALISED_WHOLE, TOO_RICH, WHOLE, shown_variance
from balancing.estimation.replication import warn_of_one_unit
from balancing.modelling.influence.derivative import NoDerivative
from balancing.partitions.block import Block
from balancing.partitions.cluster import Parts
from balancing.partitions.influence import Fitted, Linear
from balancing.partitions.weighing import Weighed
from balancing.support.arrays import Array, divided
from balancing.support.rows import Ends


@dataclass(frozen=True)
class Outcomes:
    """By arm: a block's outcomes, and their shares of the weight."""

    y: dict[Hashable, Array]
    p: dict[Hashable, Array]
    gaps: Found

    def __sizeof__(self) -> int:
        return 2 * sum(each.nbytes for each in self.y.values())


class _Noise(NamedTuple):
    """`correction.Noise`, for an arm's own rows of a block."""

    p: Array
    residuals: Array
    h: Array
    lone: Array
    is_exact: bool
    is_penalised: bool


class _Rest(NamedTuple):
    """Sums over the rows of an arm that are not lone."""

    weight: float
    squares: float
    fourths: float
    noise: float  # Σ |p| residual², over the share of the variance that it shows


class _Sums(NamedTuple):
    """Sums over an arm's rows. The two flags count the blocks in which they hold."""

    counted: int  # rows that have some weight
    heaviest: Ends  # of p²
    weight: float  # Σ |p|
    squares: float  # Σ p²
    fourths: float  # Σ p⁴
    leverage: float  # Σ |p| h
    lone: int
    rest: _Rest
    variance: float  # Σ |p| u²
    is_exact: int
    is_penalised: int


@dataclass(frozen=True, eq=False)
class Errors:
    """What a worker needs to find each row's part in one estimate's standard error."""

    method: str
    lines: Mapping[Hashable, tuple[float, float]]  # by arm, the centre and slope in u = (outcome − centre) × slope
    linear: list[Linear]
    limits: Mapping[Hashable, float]  # by arm, the leverage beyond which a row is lone

    def slopes(self, outcomes: Outcomes) -> dict[Hashable, Array]:
        return {arm: (outcomes.y[arm] - centre) * slope for arm, (centre, slope) in self.lines.items()}

    def rows(self, block: Block, outcomes: Outcomes) -> tuple[Array, dict[Hashable, _Noise]]:
        """Each row's part in the standard error, and the noise of each arm that has rows here."""
        u, fitted, noises = self.slopes(outcomes), dict[Hashable, Fitted](), {}
        influences, added = np.zeros((2, block.size))
        for arm, p in outcomes.p.items():
            influences[block.own(arm)] = p * u[arm]
        for each in self.linear:
            fitted |= each.add(block, u, influences, added)
        added *= self.method == "corrected"
        for arm, p in ((arm, p) for arm, p in outcomes.p.items() if len(p)):
            leverage, residuals, is_penalised = fitted.get(arm, (None, None, False))
            rows, is_exact = block.own(arm), residuals is not None
            residuals = divided(influences[rows], p) if residuals is None else residuals
            h = np.abs(p) if leverage is None else leverage.by_row
            noises[arm] = _Noise(p, residuals, h, lone := h > self.limits[arm], is_exact, is_penalised)
            if self.method == "corrected":
                shown = p * h + (leverage.shown_by_others() if leverage and is_penalised else 0)
                added[rows] += divided(shown * residuals, (1 - h) * ~lone)
            elif is_penalised:
                added[rows] += p * residuals * ((1 - np.minimum(h, ALONE)) ** -0.5 - 1)
        return (influences + added)[block.sampled], noises

    def target_variance(self, people: float | None, block: Block) -> float:
        """A block's part in `sampling.target_error`, squared. It has only the target's rows, for so many `people`."""
        influences, added = np.zeros((2, block.size))
        for each in self.linear:
            each.add(block, {arm: np.zeros(0) for arm in self.lines}, influences, added)
        (group,) = block.targets
        rows = (influences + added * (self.method == "corrected"))[block.own(group)]
        return float(rows @ (rows if people is None else rows / (people * block.own_shares(group))))

    def sums(self, block: Block, outcomes: Outcomes) -> tuple[float, dict[Hashable, _Sums]]:
        """A block's part of the variance, before any is borrowed, and of each arm's sums."""
        (rows, noises), u, found = self.rows(block, outcomes), self.slopes(outcomes), {}
        for arm, (p, residuals, h, lone, is_exact, is_penalised) in noises.items():
            size, squares, rest = np.abs(p), p**2, np.abs(p) * ~lone
            noise = divided(rest, shown_variance(h, is_penalised) * ~lone) @ residuals**2
            found[arm] = _Sums(
                counted=int(np.count_nonzero(size > 1e-6 / block.counts[arm])),
                heaviest=Ends.of(squares),
                weight=size.sum(),
                squares=squares.sum(),
                fourths=float(squares @ squares),
                leverage=float(size @ h),
                lone=int(lone.sum()),
                rest=_Rest(rest.sum(), float(rest @ rest), float(rest**2 @ rest**2), float(noise)),
                variance=float(size @ u[arm] ** 2),
                is_exact=is_exact,
                is_penalised=is_penalised,
            )
        return float(rows @ rows), found


def _with_slopes(errors: Errors, function: Callable[..., Any], block: Block, outcomes: Outcomes) -> Any:
    return function(block, errors.slopes(outcomes))


def with_rules(weighed: Weighed, errors: Errors, blocks: Parts, outcomes: Parts) -> tuple[Errors, str]:
    """Errors that allow for how the weights follow the sample, and a sentence that says where that comes from."""
    if not (asked := set(errors.lines) & set(weighed.weighting.arms)):
        return errors, "From the target's own rows."

    def total(name: str, function: Callable[..., Any]) -> Any:
        return blocks.total(name, partial(_with_slopes, errors, function), outcomes)

    try:
        rules = [each for each in weighed.rules if asked & set(each.arms)]
        linear = [each.linear(weighed.spread.outline, total) for each in rules]
    except NoDerivative as reason:
        raise DataError(
            f"No analytic error applies, as {reason}, and the bootstrap cannot be spread over the partitions of a Dask "
            "DataFrame. Use se='fixed' to take the weights as given, or take your features from arm.split()."
        ) from None
    return replace(errors, linear=linear), f"From {max((each.source for each in rules), key=len)}."


def standard_error(weighed: Weighed, errors: Errors, blocks: Parts, outcomes: Parts) -> tuple[float, float]:
    """The standard error and its degrees of freedom."""

    def total(name: str, function: Callable[..., Any]) -> Any:
        return blocks.total(name, lambda block, own, given: function(given, block, own), outcomes, Parts.shared(errors))

    variance, sums = total("influence", Errors.sums)
    for arm in (single := [arm for arm in errors.lines if sums[arm].counted == 1]):
        warn_of_one_unit(arm, "row")
    if single:
        return np.nan, np.inf
    spread, outside = weighed.spread, 0.0
    if spread.outline.target.is_outside_sample:
        outside = spread.of_target.total("target", partial(errors.target_variance, spread.people))
    limits = dict(errors.limits)
    for arm, each in sums.items():  # where most rows would borrow a variance, there is none to borrow
        if each.is_exact and each.rest.weight < each.weight / 2:
            limits[arm] = PENALISED_WHOLE if each.is_penalised else WHOLE
    if errors.method != "corrected":
        if any(each.is_penalised and each.leverage > ALONE * each.weight for each in sums.values()):
            warn(TOO_RICH)
        _warn_of_few_rows(weighed, sums, total, may_borrow=False)
        return float(np.sqrt(variance + outside)), np.inf
    if limits != errors.limits:
        errors = replace(errors, limits=limits)
        variance, sums = total("influence", Errors.sums)
    _warn_of_few_rows(weighed, sums, total, may_borrow=True)

    fourths = 0.0
    for each in sums.values():
        rest = each.rest
        borrowed = max(each.squares - rest.squares, 0) if each.lone else 0
        # Borrow from the arm's other rows, or else from another arm's, or else take the outcome's own variance.
        lenders = (rest, *(sums[arm].rest for arm in errors.lines))
        variance += borrowed * next((own.noise / own.weight for own in lenders if own.weight > 1e-6), each.variance)
        fourths += rest.fourths + borrowed**2 * rest.squares / rest.weight**2 if rest.weight else each.fourths
    return float(np.sqrt(variance + outside)), float(sum(each.squares for each in sums.values()) ** 2 / fourths)


def _warn_of_few_rows(
    weighed: Weighed, sums: dict[Hashable, _Sums], total: Callable[..., Any], may_borrow: bool
) -> None:
    whole, largest = sum(each.squares for each in sums.values()), max(each.heaviest.high for each in sums.values())
    df = whole**2 / sum(each.fourths for each in sums.values())
    for arm, each in sums.items():
        has_borrowed = may_borrow and each.lone > 0 and each.squares - each.rest.squares > cautions.NEGLIGIBLE * whole
        if each.counted > 1 and (has_borrowed or (df < cautions.FEW_IN_A_LEVEL and each.heaviest.high >= largest / 4)):
            least = 1e-12 * each.heaviest.high if has_borrowed else largest / 4
            found, counts, squares = total("heavy rows", partial(_heavy, arm, has_borrowed, least))
            cautions.warn_of_heavy_rows(
                weighed.spread.outline, arm, str(found), counts, squares / whole, df, has_borrowed
            )


def _heavy(arm: Hashable, are_lone: bool, least: float, errors: Errors, block: Block, outcomes: Outcomes) -> Any:
    """The arm's rows whose p² is at least `least`, or only the lone ones of these: their names, levels and Σ p²."""
    if (noise := errors.rows(block, outcomes)[1].get(arm)) is None:
        return None
    chosen = (noise.p**2 >= least) & (noise.lone | (not are_lone))
    levels = cautions.level_counts(block, block.own(arm), chosen)
    return block.found(arm, chosen), levels, np.square(noise.p[chosen]).sum()
