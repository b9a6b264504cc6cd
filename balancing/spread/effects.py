"""The weighted estimator and its standard error, as `estimation` has them, from sums."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data.columns import read_numbers
from balancing.data.convert import as_series, is_spread
from balancing.data.frame import Found
from balancing.data.sample import refuse_gaps
from balancing.errors import DataError, refuse_spread, warn
from balancing.estimation import Estimate, Question, Settings, cautions
from balancing.estimation.correction import ALONE, RICH_WHOLE, TOO_RICH, WHOLE
from balancing.estimation.effects import as_share
from balancing.estimation.replication import warn_of_one_unit
from balancing.estimation.sampling import Sampling
from balancing.estimation.uncertainty import Uncertain
from balancing.modelling.influence.derivative import NoDerivative
from balancing.spread.block import Block
from balancing.spread.census import Table
from balancing.spread.cluster import Ends, Parts
from balancing.spread.influence import Linear
from balancing.spread.rows import beside, check_aligned
from balancing.spread.weighing import Weighed, Weigher
from balancing.support.arrays import Array, divided

NO_GAPS = (
    "No row is dropped in silence. Remove those rows and fit again. For the mean of a partly missing outcome, use "
    "estimand='AO' with a treatment that flags the observed rows."
)


def check_settings(settings: Settings) -> None:
    for name in ("cluster", "strata", "outcome_model"):
        if getattr(settings, name) is not None:
            raise refuse_spread(f"{name}=")
    if settings.estimator not in ("auto", "weighted"):
        raise refuse_spread(f"estimator={settings.estimator!r}", "Use the default, 'weighted'.")
    if settings.se == "bootstrap" or settings != replace(settings, draws=Settings().draws, seed=0):
        raise refuse_spread("The bootstrap (se='bootstrap', draws=, seed=)", "Use the default, se='auto'.")


@dataclass(frozen=True)
class _Outcomes:
    """By arm: a block's outcomes, and their shares of the weight."""

    y: dict[Hashable, Array]
    p: dict[Hashable, Array]
    gaps: Found

    def __sizeof__(self) -> int:
        return 2 * sum(each.nbytes for each in self.y.values())


def _read(
    name: Hashable,
    arms: tuple[Hashable, ...],
    table: Table,
    block: Block,
    series: pd.Series,
    marked: pd.DataFrame,
    weigher: Weigher,
) -> _Outcomes:
    if table.mark(marked) != block.mark:
        raise DataError(
            "The data's rows, or their order, have changed since the fit, as they may each time that Dask repeats a "
            "shuffle or a merge. Fit on data.persist(), or write the data to Parquet first."
        )
    check_aligned(block.index, series, "outcome")
    positions, shares = {arm: block.positions_of(arm) for arm in arms}, weigher.shares(block)
    y = {arm: read_numbers(as_series(series).iloc[own], name, "outcome") for arm, own in positions.items()}
    gaps = np.concatenate([own[~np.isfinite(y[arm])] for arm, own in positions.items()])
    return _Outcomes(y, {arm: shares[arm] for arm in arms}, Found.among(block.index, gaps))


def _means(own: _Outcomes) -> tuple[Found, int, dict[Hashable, tuple[float, Ends]]]:
    others = sum(np.count_nonzero((y != 0) & (y != 1)) for y in own.y.values())
    return own.gaps, others, {arm: (own.p[arm] @ y, Ends.of(y[own.p[arm] != 0])) for arm, y in own.y.items()}


def estimate(weighed: Weighed, outcome: Any, arms: tuple[Hashable, ...], scale: str, settings: Settings) -> Estimate:
    spread, weighting, outline = weighed.spread, weighed.weighting, weighed.spread.outline
    series = beside(spread.data, outcome, "outcome")
    name = (series.name or "outcome") if is_spread(outcome) else outcome
    blocks, table = spread.sampled, spread.encoder.tables["data"]
    inputs = Parts.of(series), Parts.of(spread.data[table.marked(spread.data)]), Parts.shared(weighed.weigher)
    outcomes = blocks.map("outcome", partial(_read, name, arms, table), *inputs).kept()
    gaps, others, sums = outcomes.total("means", _means)
    if gaps:
        raise refuse_gaps("outcome", name, str(gaps), NO_GAPS)
    question = Question(name, np.full(1, 0.5 if others else 0), arms, scale).checked()
    # Round-off in a constant's mean would pass for an effect without noise.
    means = {arm: float(ends.low if ends.low == ends.high else total) for arm, (total, ends) in sums.items()}
    value, slopes = question.combine([means[arm] for arm in arms])
    target_gaps = cautions.target_gaps(arms, outline, weighting)
    cautions.warn_of_imbalance(target_gaps, arms, outline, weighting, "")

    method, se, df, reason = "corrected" if settings.se == "auto" else settings.se, np.nan, np.inf, ""
    if method != "none":
        unit = max(ends.high - ends.low for _, ends in sums.values()) or 1.0  # squares overflow in extreme units
        lines = {arm: (means[arm], slope / unit) for arm, slope in zip(arms, slopes, strict=True)}
        errors = _Errors(method, lines, [], dict.fromkeys(arms, ALONE))
        if method != "fixed":
            errors, reason = _followed(weighed, errors, blocks, outcomes)
        se, df = _error(weighed, errors, blocks, outcomes)
        se *= unit
    sizes = {arm: weighting.of(outline, arm).effective_size for arm in arms}
    for arm in arms if question.is_binary and scale != "mean" and not np.isnan(se) else ():
        cautions.warn_of_few_events(name, arm, means[arm], sizes[arm])
    uncertain = Uncertain(np.array([value]), np.array([se]), np.array([df]), settings.level, Sampling(), method, reason)
    found = uncertain.estimate(
        0,
        question.is_ratio,
        estimator="weighted",
        estimand="Mean" if scale == "mean" else outline.target.name,
        outcome=name,
        arms=arms,
        scale=scale,
        max_asmd=float(cautions.imbalance(target_gaps).max()),
        min_ess=min(sizes.values()),
    )
    if question.is_binary and scale == "mean" and not np.isnan(se):
        return as_share(found, sizes[arms[0]], outline.count(arms[0]), np.inf)
    return found


class _Noise(NamedTuple):
    """An arm's own rows of a block."""

    p: Array
    residuals: Array
    h: Array
    lone: Array
    is_exact: bool
    is_penalised: bool


class _Sums(NamedTuple):
    """Over an arm's rows. `others` is about those that are not lone: Σ |p|, Σ p², Σ p⁴, and Σ |p| residual² / (1 − h)."""

    counted: int
    heaviest: Ends
    weight: float
    squares: float
    fourths: float
    leverage: float
    lone: int
    others: Array
    variance: float
    is_exact: int
    is_penalised: int


@dataclass(frozen=True, eq=False)
class _Errors:
    """By arm: `lines` give u from the outcome, as its centre and slope, and a row is lone beyond its `limits`."""

    method: str
    lines: Mapping[Hashable, tuple[float, float]]
    linear: list[Linear]
    limits: Mapping[Hashable, float]

    def slopes(self, outcomes: _Outcomes) -> dict[Hashable, Array]:
        return {arm: (outcomes.y[arm] - centre) * slope for arm, (centre, slope) in self.lines.items()}

    def rows(self, block: Block, outcomes: _Outcomes) -> tuple[Array, dict[Hashable, _Noise]]:
        """Each row's part in the standard error, and the noise of each arm that has rows here."""
        u, fitted, noises = self.slopes(outcomes), {}, {}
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

    def sums(self, block: Block, outcomes: _Outcomes) -> tuple[float, dict[Hashable, _Sums]]:
        (rows, noises), u, found = self.rows(block, outcomes), self.slopes(outcomes), {}
        for arm, (p, residuals, h, lone, is_exact, is_penalised) in noises.items():
            size, squares, rest = np.abs(p), p**2, np.abs(p) * ~lone
            others = np.array(
                [
                    rest.sum(),
                    rest @ rest,
                    np.square(rest) @ np.square(rest),
                    divided(rest, (1 - h) * ~lone) @ residuals**2,
                ]
            )
            counted = np.count_nonzero(size > 1e-6 / block.counts[arm])
            totals = size.sum(), squares.sum(), squares @ squares, size @ h, int(lone.sum())
            found[arm] = _Sums(counted, Ends.of(squares), *totals, others, size @ u[arm] ** 2, is_exact, is_penalised)
        return rows @ rows, found


def _with_slopes(errors: _Errors, function: Callable[..., Any], block: Block, outcomes: _Outcomes) -> Any:
    return function(block, errors.slopes(outcomes))


def _followed(weighed: Weighed, errors: _Errors, blocks: Parts, outcomes: Parts) -> tuple[_Errors, str]:
    """With how the weights follow the sample, and a sentence on that."""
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


def _error(weighed: Weighed, errors: _Errors, blocks: Parts, outcomes: Parts) -> tuple[float, float]:
    """The standard error and its degrees of freedom."""

    def total(name: str, function: Callable[..., Any]) -> Any:
        return blocks.total(name, lambda block, own, given: function(given, block, own), outcomes, Parts.shared(errors))

    variance, sums = total("influence", _Errors.sums)
    for arm in (single := [arm for arm in errors.lines if sums[arm].counted == 1]):
        warn_of_one_unit(arm, "row")
    if len(single) == len(sums):
        return np.nan, np.inf
    limits = dict(errors.limits)
    for arm, each in sums.items():  # where most rows would borrow a variance, there is none to borrow
        if each.is_penalised and each.leverage > ALONE * each.weight:
            limits[arm] = RICH_WHOLE
        elif each.is_exact and each.others[0] < each.weight / 2:
            limits[arm] = WHOLE
    if errors.method != "corrected":
        if RICH_WHOLE in limits.values():
            warn(TOO_RICH)
        _warn_of_few_rows(weighed, {arm: each._replace(lone=0) for arm, each in sums.items()}, total)
        return float(np.sqrt(variance)), np.inf
    if limits != errors.limits:
        errors = replace(errors, limits=limits)
        variance, sums = total("influence", _Errors.sums)
    _warn_of_few_rows(weighed, sums, total)

    fourths = 0.0
    for each in sums.values():
        weight, squares, rest, _ = each.others
        borrowed = max(each.squares - squares, 0) if each.lone else 0
        lenders = (
            own.others[3] / own.others[0]
            for own in (each, *(sums[arm] for arm in errors.lines))
            if own.others[0] > 1e-6
        )
        variance += borrowed * next(lenders, each.variance)
        fourths += rest + borrowed**2 * squares / weight**2 if weight else each.fourths
    return float(np.sqrt(variance)), float(sum(each.squares for each in sums.values()) ** 2 / fourths)


def _warn_of_few_rows(weighed: Weighed, sums: dict[Hashable, _Sums], total: Callable[..., Any]) -> None:
    whole, largest = sum(each.squares for each in sums.values()), max(each.heaviest.high for each in sums.values())
    df = whole**2 / sum(each.fourths for each in sums.values())
    for arm, each in sums.items():
        has_borrowed = bool(each.lone) and each.squares - each.others[1] > cautions.NEGLIGIBLE * whole
        if each.counted > 1 and (has_borrowed or (df < cautions.FEW_IN_A_LEVEL and each.heaviest.high >= largest / 4)):
            least = 1e-12 * each.heaviest.high if has_borrowed else largest / 4
            found, counts, squares = total("heavy rows", partial(_heavy, arm, has_borrowed, least))
            cautions.warn_of_heavy_rows(
                weighed.spread.outline, arm, str(found), counts, squares / whole, df, has_borrowed
            )


def _heavy(arm: Hashable, are_lone: bool, least: float, errors: _Errors, block: Block, outcomes: _Outcomes) -> Any:
    if (noise := errors.rows(block, outcomes)[1].get(arm)) is None:
        return None
    chosen = (noise.p**2 >= least) & (noise.lone | (not are_lone))
    return (
        block.found(arm, chosen),
        cautions.level_counts(block, block.own(arm), chosen),
        np.square(noise.p[chosen]).sum(),
    )
