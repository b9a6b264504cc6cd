"""Warn when what an interval takes for granted fails: enough rows, or enough events in a 0/1 outcome."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from balancing.data import Study, overridable
from balancing.data.frame import rows_named
from balancing.data.levels import Levels
from balancing.errors import collected, listing, warn
from balancing.estimation.intervals import has_few_events
from balancing.estimation.statistic import ArmMean
from balancing.modelling.weighting import Weighting
from balancing.support.arrays import Array, norm
from balancing.support.rows import additive

# Fewer degrees of freedom give a warning. Rows that are alone in a level need more, as they also fit its mean.
FEW_ROWS, FEW_IN_A_LEVEL = 3, 5
EDGE = 5  # times a plain mean's standard error
NEGLIGIBLE = 0.01  # a share of the variance
MOST_WARNINGS = 5  # about the rows of one table


class Remarks:
    """Collects the warnings about a table's rows. Each is given once, and names its rows unless it is about all."""

    def __init__(self, names: Sequence[Hashable]):
        self._names = names
        self._indices: dict[str, list[int]] = {}

    @contextmanager
    def about(self, index: int) -> Iterator[None]:
        with collected() as messages:
            yield
        for message in messages:
            self._indices.setdefault(message, []).append(index)

    def give(self) -> None:
        names, said = self._names, list(self._indices.items())
        for message, indices in said[:MOST_WARNINGS]:
            where = f"For {listing(names[each] for each in indices)}: " if len(indices) < len(names) else ""
            warn(where + message)
        rest = sorted({each for _, indices in said[MOST_WARNINGS:] for each in indices})
        if names and rest:
            warn(f"There are more such warnings for {listing(names[each] for each in rest)}.")


@overridable
def facts_of_arms(study: Study, weighting: Weighting, arms: tuple[Hashable, ...]) -> dict[str, float]:
    """An Estimate's `min_ess` and `max_asmd`. The target counts in the second, for one arm or if it is apart."""
    target = study.scaling.target if weighting.target is None else weighting.target.term_means(study)
    means = [weighting.arms[arm].term_means(study) if arm in weighting.arms else target for arm in arms]
    if len(arms) == 1 or study.target.group not in (None, *study.arms):
        means.append(target)
    sizes = (weighting.of(study, arm).effective_size for arm in arms)
    return {"min_ess": min(sizes), "max_asmd": float(np.ptp(means, axis=0).max(initial=0))}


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


def warn_of_edge(means: list[ArmMean], influences: Array, study: Study) -> None:
    """Warn if the weights react so violently to the sample that this swamps the outcome's own noise.

    The yardstick is the error of a plain mean, with the outcome's SD and the arm's effective size or the target's.
    """
    if any(len(mean.parts) > 1 for mean in means):
        return  # an outcome model has noise of its own
    se = norm(study.folded(influences))
    if not se > 0:
        return
    share = 0.0  # of the variance, that plain means would have
    for mean in means:
        total, squares = _weighted_squares(mean.weights.values, mean.slopes / se)
        share += total * squares / min(mean.weights.effective_size, study.target_size or np.inf)
    if 0 < share < EDGE**-2:
        warn(
            f"The standard error is over {EDGE} times what the outcome's spread would give, because "
            "the weights change greatly with the sample. That happens where weights only just exist, or extrapolate "
            "far. Use a method with a wider tolerance, or relax a constraint."
        )


@additive
def _weighted_squares(p: Array, values: Array) -> tuple[float, float]:
    return np.abs(p).sum(), float(np.abs(p) @ np.square(values))


def warn_of_few_rows(means: list[ArmMean], study: Study, df: float, high_leverage: Mapping[Hashable, Array]) -> None:
    """Warn if a few heavy rows give most of the variance.

    `df` is the degrees of freedom without any clusters. By arm, `high_leverage` marks
    the rows whose leverage is near 1.
    """
    if df >= FEW_IN_A_LEVEL and not any(rows.any() for rows in high_leverage.values()):
        return
    squares = {mean.arm: np.square(mean.loads) for mean in means}
    total, largest = sum(each.sum() for each in squares.values()), max(each.max() for each in squares.values())
    for arm, own in squares.items():
        if own.max() > 1 - 1e-5 and own.sum() < 1 + 1e-5:
            continue  # an arm of one row has its own warning
        is_pooled = arm in high_leverage and float(own @ high_leverage[arm]) > NEGLIGIBLE * total
        rows = study.arms[arm]
        chosen = high_leverage[arm] & (own > 1e-12 * own.max()) if is_pooled else own >= largest / 4
        if not chosen.any():
            continue
        levels = _levels_held_by(study, arm, chosen)
        if not is_pooled and df >= (FEW_IN_A_LEVEL if levels else FEW_ROWS):
            continue
        named = rows_named(study.frame, study.positions[rows][chosen])
        if len(study.arms) > 1:
            named += f" of arm {arm!r}"
        if levels:
            named += f", alone in the {'levels' if len(levels) > 1 else 'level'} {listing(levels)}"
        if is_pooled:
            why = "Balance leaves such a row no residual, so it borrows the arm's variance."
        else:
            why = f"That leaves only {df:.1f} degrees of freedom."
        warn(
            f"The standard error rests on too few rows to be trusted: {own @ chosen / total:.0%} of the variance "
            f"comes from {named}. {why} {study.advice_on_few_rows}, or use a method with a tolerance or a cap on the "
            "weights."
        )


def _levels_held_by(study: Study, arm: Hashable, chosen: Array) -> list[Hashable]:
    """The names of the levels that only the chosen rows of an arm have."""
    levels = Levels(study)
    in_arm, in_others = (levels.totals(each, study.arms[arm]) for each in (np.ones_like(chosen), ~chosen))
    is_held = (in_arm > 0.5) & (in_arm < study.count(arm) - 0.5) & (in_others < 0.5)
    return [levels[level].name for level in np.flatnonzero(is_held).tolist()]
