"""Read an outcome beside the blocks, and give the weighted estimator's Estimate."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.columns import read_numbers
from balancing.data.convert import as_series, is_spread
from balancing.data.frame import Found
from balancing.data.sample import advice_on_lost_outcomes, refuse_gaps
from balancing.data.sentinels import sentinels_in, warn_of_sentinels
from balancing.errors import DataError, collected, refuse_spread
from balancing.estimation import Estimate, Question, Settings, cautions, shares
from balancing.estimation.correction import ALONE
from balancing.estimation.pooling import population_of
from balancing.estimation.sampling import Sampling
from balancing.estimation.shares import Share
from balancing.estimation.uncertainty import Uncertain
from balancing.partitions.block import Block
from balancing.partitions.census import ADDED, Table
from balancing.partitions.cluster import Parts
from balancing.partitions.marks import CHANGED
from balancing.partitions.noise import Errors, Outcomes, standard_error, with_rules
from balancing.partitions.tables import beside, with_series
from balancing.partitions.weighing import Weighed, Weigher
from balancing.solving.verification import TOLERANCE
from balancing.support.rows import Ends


def check_settings(settings: Settings) -> None:
    for name in ("cluster", "strata", "outcome_model"):
        if getattr(settings, name) is not None:
            raise refuse_spread(f"{name}=")
    if settings.estimator not in ("auto", "weighted"):
        raise refuse_spread(f"estimator={settings.estimator!r}", "Use estimator='weighted'.")
    if settings.se == "bootstrap" or settings != replace(settings, draws=Settings().draws, seed=0):
        raise refuse_spread("The bootstrap (se='bootstrap', draws=, seed=)", "Use the default, se='auto'.")


def _read(
    name: Hashable, arms: tuple[Hashable, ...], table: Table, block: Block, rows: pd.DataFrame, weigher: Weigher
) -> Outcomes:
    """A block's outcomes and weights. `rows` is its partition, read again with the outcome as the column `ADDED`."""
    if table.mark(rows) != block.mark or not rows.index.equals(block.index):
        raise DataError(CHANGED)
    positions, p = {arm: block.positions_of(arm) for arm in arms}, weigher.shares(block)
    y = {arm: read_numbers(as_series(rows[ADDED]).iloc[own], name, "outcome") for arm, own in positions.items()}
    gaps = np.concatenate([own[~np.isfinite(y[arm])] for arm, own in positions.items()])
    return Outcomes(y, {arm: p[arm] for arm in arms}, Found.among(block.index, gaps))


def _means(own: Outcomes, block: Block) -> tuple[Any, ...]:
    """The rows, the gaps, how many outcomes are not 0 or 1, by arm Σ p y and the ends of y, and any sentinels."""
    others = sum(int(np.count_nonzero((y != 0) & (y != 1))) for y in own.y.values())
    sums = {arm: (float(own.p[arm] @ y), Ends.of(y[own.p[arm] != 0])) for arm, y in own.y.items()}
    return len(block.index), own.gaps, others, sums, sentinels_in(np.concatenate(list(own.y.values())))


def _check_balanced(weighed: Weighed, arms: tuple[Hashable, ...]) -> None:
    """Refuse the default estimator where it would have to adjust for the terms."""
    outline, weighting = weighed.spread.outline, weighed.weighting
    every = tuple(outline.arms)
    compared = [every] if outline.target.overlap else [(arm,) for arm in arms]
    if (gap := max(cautions.worst_imbalance(each, outline, weighting) for each in compared)) > TOLERANCE:
        raise refuse_spread(
            f"The default estimator adjusts for the standardised difference of {gap:.2g} that the weights leave. That",
            "Balance exactly, or pass data.compute(). estimator='weighted' gives the weights alone, with their bias.",
        )


def estimate(weighed: Weighed, outcome: Any, arms: tuple[Hashable, ...], scale: str, settings: Settings) -> Estimate:
    spread, weighting, outline = weighed.spread, weighed.weighting, weighed.spread.outline
    if settings.estimator == "auto":
        _check_balanced(weighed, arms)
    series = beside(spread.data, outcome, "outcome")
    name = (series.name or "outcome") if is_spread(outcome) else outcome
    blocks, table = spread.sampled, spread.encoder.tables["data"]
    partitions = Parts.of(with_series(spread.data, series, "outcome", table.marked(spread.data)))
    weigher = Parts.shared(weighed.weigher)
    outcomes = blocks.map("outcome", partial(_read, name, arms, table), partitions, weigher).kept()
    rows, gaps, others, sums, sentinels = outcomes.total("means", _means, blocks)
    if gaps:
        raise refuse_gaps("outcome", name, str(gaps), advice_on_lost_outcomes(may_observe=False))
    warn_of_sentinels("outcome", name, sentinels)
    stand_in = np.full(1, 0.5 if others else 0)  # for the outcome, of which a Question asks only whether it is binary
    question = Question(name, stand_in, arms, scale).checked()
    # Round-off in a constant's mean would pass for an effect without noise.
    means = {arm: float(ends.low if ends.low == ends.high else total) for arm, (total, ends) in sums.items()}
    value, slopes = question.combine([means[arm] for arm in arms])

    method, se, df, reason = "corrected" if settings.se == "auto" else settings.se, np.nan, np.inf, ""
    if method != "none":
        unit = max(ends.high - ends.low for _, ends in sums.values()) or 1.0  # squares overflow in extreme units
        lines = {arm: (means[arm], slope / unit) for arm, slope in zip(arms, slopes, strict=True)}
        errors = Errors(method, lines, [], dict.fromkeys(arms, ALONE))
        if method != "fixed":
            errors, reason = with_rules(weighed, errors, blocks, outcomes)
        se, df = standard_error(weighed, errors, blocks, outcomes)
        se *= unit
    sizes = {arm: weighting.of(outline, arm).effective_size for arm in arms}
    population = population_of(outline, rows, spread.people is not None)
    uncertain = Uncertain(
        np.array([value]), np.array([se]), np.array([df]), settings.level, Sampling(), method, reason, population
    )
    found = uncertain.estimate(
        0,
        question.is_ratio,
        estimator="weighted",
        weights_alone=float(np.exp(value)) if question.is_ratio else value,
        estimand="Mean" if scale == "mean" else outline.target.name,
        outcome=name,
        arms=arms,
        scale=scale,
        max_asmd=cautions.worst_imbalance(arms, outline, weighting),
        min_ess=min(sizes.values()),
    )
    if np.isnan(se) or not question.is_binary:
        return found
    if scale == "mean":
        return shares.as_share(found, Share(value, se, sizes[arms[0]], outline.count(arms[0]), np.inf))
    if not any(shares.needs_exact_interval(means[arm], sizes[arm]) for arm in arms):
        return found
    with collected():  # the contrast has given these warnings already
        errors_of = {arm: estimate(weighed, outcome, (arm,), "mean", settings).se for arm in arms}
    pair = (Share(means[arm], errors_of[arm], sizes[arm], outline.count(arm), np.inf) for arm in arms)
    return shares.between_shares(found, *pair)
