"""Warn when what an interval takes for granted fails: enough rows, or enough events in a 0/1 outcome."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from balancing.data import Study
from balancing.data.frame import rows_named
from balancing.data.levels import Levels
from balancing.errors import collected, listing, warn
from balancing.estimation.estimators import Mean
from balancing.estimation.intervals import has_few_events
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, norm

# Fewer degrees of freedom give a warning. Rows that are alone in a level need more, as they also fit its mean.
FEW_ROWS, FEW_IN_A_LEVEL = 3, 5
EDGE = 5  # times a plain mean's standard error
NEGLIGIBLE = 0.01  # a share of the variance
MOST_WARNINGS = 5  # about the rows of one table


class Remarks:
    """Collects the warnings about a table's rows. Each is given once, and names its rows unless it is about all."""

    def __init__(self, names: Sequence[Hashable]):
        self._names = names
        self._places: dict[str, list[int]] = {}

    @contextmanager
    def about(self, place: int) -> Iterator[None]:
        with collected() as messages:
            yield
        for message in messages:
            self._places.setdefault(message, []).append(place)

    def give(self) -> None:
        names, said = self._names, list(self._places.items())
        for message, places in said[:MOST_WARNINGS]:
            warn(f"For {listing(names[each] for each in places)}: {message}" if len(places) < len(names) else message)
        if names and (rest := sorted({each for _, places in said[MOST_WARNINGS:] for each in places})):
            warn(f"There are more such warnings for {listing(names[each] for each in rest)}.")


def worst_imbalance(arms: Sequence[Hashable], study: Study, weighting: Weighting, within: Array | None = None) -> float:
    """The largest standardised difference between two arms, or between one arm and the target.

    A target need not say who is `within` a subgroup, so one arm has none there.
    """
    if within is not None:
        means = [weighting.of(study, arm).within(within).term_means(study) for arm in arms]
        return float(np.abs(means[0] - means[-1]).max())
    target = study.scaling.target if weighting.target is None else weighting.target.term_means(study)
    means = [weighting.arms[arm].term_means(study) if arm in weighting.arms else target for arm in arms]
    return float(np.abs(means[0] - (means[1] if len(arms) > 1 else target)).max())


def check_events(outcome: Hashable, y: Array, study: Study, weighting: Weighting) -> None:
    """Warn if an arm has too few events for a regression's symmetric intervals."""
    for arm in study.arms:
        weights = weighting.of(study, arm)
        share, size = weights.mean(y)[0], weights.effective_size
        if has_few_events(share, size):
            value, count = (1, size * share) if share <= 0.5 else (0, size * (1 - share))
            warn(
                f"Arm {arm!r} has almost no {'events' if value else 'rows without an event'}: {outcome!r} is "
                f"{value} in {max(0.0, count):.1f} of its {size:,.1f} effective rows, so the interval and the "
                f"p-value are unreliable.{study.advice_on_few_events}"
            )


def warn_of_edge(means: list[Mean], influences: Array, study: Study) -> None:
    """Warn if the weights react so violently to the sample that this swamps the outcome's own noise.

    The yardstick is the error of a plain mean, with the outcome's spread and the arm's effective size or the target's.
    """
    if any(len(mean.parts) > 1 for mean in means) or not (se := norm(influences[study.sampled])) > 0:
        return  # an outcome model has noise of its own
    share = 0.0  # of the variance, that plain means would have
    for mean in means:
        p, rows = np.abs(mean.weights.values), min(mean.weights.effective_size, study.target_size or np.inf)
        share += p.sum() * (p @ np.square(mean.slopes / se)) / rows
    if 0 < share < EDGE**-2:
        warn(
            f"The standard error is over {EDGE} times what the outcome's spread would give, because "
            "the weights change greatly with the sample. That happens where weights only just exist, or extrapolate "
            "far. Use a method with a wider tolerance, or relax a constraint."
        )


def warn_of_few_rows(means: list[Mean], study: Study, df: float, lone: Mapping[Hashable, Array]) -> None:
    """Warn if a few heavy rows give most of the variance.

    `df` is the degrees of freedom without any clusters. `lone` marks, by arm, the rows that have borrowed a variance.
    """
    if df >= FEW_IN_A_LEVEL and not any(rows.any() for rows in lone.values()):
        return
    squares = {mean.arm: np.square(mean.loads) for mean in means}
    total, largest = sum(each.sum() for each in squares.values()), max(each.max() for each in squares.values())
    for arm, own in squares.items():
        if own.max() > 1 - 1e-5 and own.sum() < 1 + 1e-5:
            continue  # an arm of one row has its own warning
        has_borrowed = arm in lone and float(own @ lone[arm]) > NEGLIGIBLE * total
        rows = study.arms[arm]
        chosen = lone[arm] & (own > 1e-12 * own.max()) if has_borrowed else own >= largest / 4
        if not chosen.any():
            continue
        named, counts = rows_named(study.frame, study.positions[rows][chosen]), level_counts(study, rows, chosen)
        warn_of_heavy_rows(study, arm, named, counts, own @ chosen / total, df, has_borrowed)


def level_counts(study: Study, rows: slice, chosen: Array) -> Array:
    """By level: how many of some rows have it, and how many of those are not chosen."""
    levels = Levels(study)
    return np.array([levels.totals(each, rows) for each in (np.ones_like(chosen), ~chosen)])


def warn_of_heavy_rows(
    study: Study, arm: Hashable, named: str, counts: Array, share: float, df: float, has_borrowed: bool
) -> None:
    """Warn if the `named` rows, which give this `share` of the variance, are too few. `counts` is `level_counts`."""
    (in_arm, not_named), every = counts, Levels(study)
    is_alone = (in_arm > 0.5) & (in_arm < study.count(arm) - 0.5) & (not_named < 0.5)
    levels = [every.name(level) for level in np.flatnonzero(is_alone).tolist()]
    if has_borrowed or df < (FEW_IN_A_LEVEL if levels else FEW_ROWS):
        named += f" of arm {arm!r}" * (len(study.arms) > 1)
        named += f", alone in the level{'s' * (len(levels) > 1)} {listing(levels)}" if levels else ""
        if has_borrowed:
            why = "Balance leaves such a row no residual, so it borrows the arm's variance."
        else:
            why = f"That leaves only {df:.1f} degrees of freedom."
        cure = study.advice_on_few_rows
        warn(
            f"The standard error rests on too few rows to be trusted: {share:.0%} of the variance "
            f"comes from {named}. {why} {cure}, or use a method with a tolerance or a cap on the weights."
        )
