"""Warn when what an interval takes for granted fails: balanced arms, enough rows, or events in a 0/1 outcome."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from balancing.data import Products, Study
from balancing.data.frame import rows_named
from balancing.data.levels import Levels
from balancing.data.model import ModelMatrix
from balancing.errors import collected, listing, warn
from balancing.estimation.estimators import Mean
from balancing.estimation.intervals import has_few_events
from balancing.estimation.question import Question
from balancing.modelling.variation import NOTABLE_CORRELATION
from balancing.modelling.weighting import Estimated, Weighting
from balancing.support.arrays import Array, effective_size, gram, norm, weighted_variance
from balancing.support.symmetric import solve_symmetric

LARGE_IMBALANCE = 0.25
BY_CHANCE = 3.5  # among many terms, chance alone may leave one with a gap of this many standard errors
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


def target_gaps(arms: Sequence[Hashable], study: Study, weighting: Weighting) -> Array:
    """By arm and term: the weighted mean less the target's, in standardised units."""
    target = study.scaling.target if weighting.target is None else weighting.target.term_means(study)
    means = [weighting.arms[arm].term_means(study) if arm in weighting.arms else target for arm in arms]
    return np.array(means) - target


def subgroup_gaps(question: Question, study: Study, weighting: Weighting) -> Array:
    """As `target_gaps`, but measured from the last arm, since a target need not say who is in the subgroup."""
    means = [_weights_in(question, arm, study, weighting).term_means(study) for arm in question.arms]
    return np.array(means) - means[-1]


def _weights_in(question: Question, arm: Hashable, study: Study, weighting: Weighting) -> Estimated:
    """An arm's weights, with 0 outside any subgroup that the question has."""
    weights, within = weighting.of(study, arm), question.within
    return weights if within is None else Estimated(weights.rows, weights.values * within[weights.rows])


def imbalance(gaps: Array) -> Array:
    """Each term's absolute difference between two arms, or between one arm and the target."""
    return np.abs(gaps[0] - gaps[1:].sum(axis=0))


def warn_of_imbalance(gaps: Array, arms: Sequence[Hashable], study: Study, weighting: Weighting, cure: str) -> None:
    """Warn once if some `target_gaps` are large, and more than the user allowed. `cure` ends the message's advice."""
    # Two reweighted arms may miss the target on opposite sides. They may also miss it together.
    checks = [
        (f"arm {arm!r} and the target", np.abs(gap), weighting.allowed) for arm, gap in zip(arms, gaps, strict=True)
    ]
    if len(gaps) == 2:
        reweighted = sum(arm in weighting.arms for arm in arms)
        checks.insert(0, ("the arms", imbalance(gaps), reweighted * weighting.allowed))
    for between, sizes, allowed in checks:
        excess = np.where(sizes > np.maximum(LARGE_IMBALANCE, allowed) + 1e-5, sizes, 0)
        if excess.any():
            warn(
                f"The weights leave a standardised difference of {excess.max():.2f} in "
                f"{study.terms[excess.argmax()].name!r} between {between}, which may bias the estimate. "
                f"Balance more closely{cure}."
            )
            return


def warn_of_subgroup_imbalance(gaps: Array, means: list[Mean], study: Study) -> None:
    """Warn of a subgroup's imbalance, if it is large and beyond chance. The standard error allows for chance."""
    sizes, noise = imbalance(gaps), np.zeros(len(study.terms))
    for mean in means:
        variances = weighted_variance(study.lean_X[mean.weights.rows], np.abs(mean.loads))
        noise += np.maximum(variances, 1) / effective_size(mean.loads)
    if (excess := sizes * (sizes > np.maximum(LARGE_IMBALANCE, BY_CHANCE * np.sqrt(noise)))).any():
        warn(
            f"Within this subgroup the weights leave a standardised difference of {excess.max():.2f} in "
            f"{study.terms[excess.argmax()].name!r}, which may bias its effect. Fit with by=, or balance the "
            "covariates' products with the subgroup too, as in 'sex * (age + income)'."
        )


def warn_of_confounded_columns(study: Products, w: Array, design: ModelMatrix) -> None:
    """Warn if a regression's column that is not linear in the treatments is still correlated with a covariate.

    The weights make each treatment uncorrelated with the covariates, but not its square or its product with another.
    """
    p, X, places = np.abs(w) / np.abs(w).sum(), design.X, list(design.of_treatments)
    X = np.column_stack([np.ones(len(p)), X - p @ X])
    X /= np.abs(X).max(axis=0) + 1e-300
    others = np.delete(X, np.add(places, 1), axis=1)
    linear = np.column_stack([others, *(study.Z[:, study.treatment_columns(k)] for k in range(len(study.treatments)))])
    own = X[:, np.add(places, 1)]
    rest = own - linear @ solve_symmetric(gram(linear, p), gram(linear, p, own))  # the part that nothing else explains
    sds, found = np.sqrt(p @ rest**2), []
    for place in np.flatnonzero(sds > 1e-4 * np.sqrt(p @ own**2)):
        loads = p * rest[:, place] / sds[place]
        for each in (each for each in study.residuals if len(each.factors) > 1):
            sizes, noise = np.abs(loads @ each.values), np.sqrt(loads**2 @ each.values**2)
            sizes *= sizes > BY_CHANCE * noise
            found.append((sizes.max(), design.names[places[place]], int(each.columns[sizes.argmax()])))
    size, name, column = max(found, default=(0, "", 0))
    if size > NOTABLE_CORRELATION:
        cure = (
            "Add that covariate to the formula"
            if study.has_dose
            else "Give the last period a treatment that labels the whole history"
        )
        warn(
            f"Beyond its linear part, {name!r} still has a correlation of {size:.2f} with "
            f"{study.plain.terms[column - 1].name!r}, which may bias the coefficients. {cure}, or leave {name!r} out."
        )


def check_events(question: Question, study: Study, weighting: Weighting) -> None:
    for arm in question.arms:
        weights = _weights_in(question, arm, study, weighting)
        warn_of_few_events(question.name, arm, weights.mean(question.y)[0], weights.effective_size)


def warn_of_few_events(outcome: Hashable, arm: Hashable, share: float, size: float) -> None:
    if has_few_events(share, size):
        value, count = (1, size * share) if share <= 0.5 else (0, size * (1 - share))
        warn(
            f"Arm {arm!r} has almost no {'events' if value else 'rows without an event'}: {outcome!r} is "
            f"{value} in {max(0.0, count):.1f} of its {size:,.1f} effective rows, so the interval and the "
            f"p-value are unreliable. fit.mean(outcome, arm={arm!r}) allows for this."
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
            "far. Widen the tolerance, or relax a constraint."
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
        has_borrowed = arm in lone and own[lone[arm]].sum() > NEGLIGIBLE * total
        rows = study.arms[arm]
        chosen = lone[arm] & (own > 1e-12 * own.max()) if has_borrowed else own >= largest / 4
        if not chosen.any():
            continue
        named, counts = rows_named(study.frame, study.positions[rows][chosen]), level_counts(study, rows, chosen)
        warn_of_heavy_rows(study, arm, named, counts, own[chosen].sum() / total, df, has_borrowed)


def level_counts(study: Study, rows: slice, chosen: Array) -> Array:
    """By level: how many of some rows have it, and how many of those are not chosen."""
    levels = Levels(study)
    return np.array([levels.totals(each, rows) for each in (np.ones(len(chosen)), ~chosen)])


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
        cure = "Fit a simpler model" if isinstance(study, Products) else "Merge rare levels"
        warn(
            f"The standard error rests on too few rows to be trusted: {share:.0%} of the variance "
            f"comes from {named}. {why} {cure}, allow a tolerance, or cap the weights."
        )
