"""The balance table, and the statistics in it."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.modelling.weighting import Weighting
from balancing.reporting.groups import Group, groups, pairs, signed_weights, worst
from balancing.support.arrays import Array, sort_with_order, weighted_variance
from balancing.support.memory import totals


def term_means(study: Study, compared: list[Group]) -> Array:
    """The weighted means, with a row for each group and a column for each term."""
    return np.array(
        [totals(group.p, study.lean_X[group.rows]) if group.means is None else group.means for group in compared]
    )


def _by_pair(means: Array) -> Array:
    return np.array([means[a] - means[b] for a, b in pairs(len(means))])


def differences(study: Study, weighting: Weighting | None) -> Array:
    """Each term's standardised mean difference."""
    return worst(_by_pair(term_means(study, groups(study, weighting))))


@overridable
def imbalances(study: Study, weighting: Weighting | None) -> pd.DataFrame:
    """The absolute imbalances, with a row for each term. There is one unnamed column, or one for each subgroup."""
    return pd.DataFrame({"": np.abs(differences(study, weighting))}, study.names)


def term_variances(study: Study, compared: list[Group]) -> Array:
    """The weighted variances, with a row for each group and a column for each term."""
    found = np.array([weighted_variance(study.lean_X[group.rows], group.p, group.means) for group in compared])
    return as_reported(study, found, np.array([1 - group.p @ group.p for group in compared]))


@overridable
def as_reported(study: Study, variances: Array, corrections: Array) -> Array:
    """Unbiased variances as the table shows them: a two-valued term has m(1 − m), as it does in its SMD.

    `corrections` has each group's 1 − Σ p², which undoes the correction for bias.
    """
    found = variances * np.where(study.scaling.two_valued, corrections[:, None], 1)
    return np.where(np.abs(found) < 1e-20, 0, found)


def variance_ratios(variances: Array) -> Array:
    with np.errstate(all="ignore"):
        ratios = np.array([variances[a] / variances[b] for a, b in pairs(len(variances))])
        return worst(ratios, np.abs(np.log(ratios)))


@overridable
def t_statistics(study: Study, compared: list[Group]) -> Array:
    """Welch's t of the weighted means, with effective sample sizes. A term that varies in neither group has 0."""
    noise = np.nan_to_num(term_variances(study, compared)) * [[group.p @ group.p] for group in compared]
    spread = np.sqrt(np.maximum([noise[a] + noise[b] for a, b in pairs(len(compared))], 0))
    return worst(_by_pair(term_means(study, compared)) / np.where(spread > 0, spread, np.inf))


@overridable
def ks_statistics(study: Study, *stages: list[Group]) -> Array:
    """Kolmogorov and Smirnov's largest gap between weighted distribution functions, by stage and term.

    A stage is the groups before weighting, or after.
    """
    # Two values make one step, whose gap is that of the means.
    gaps = np.array([np.abs(_by_pair(term_means(study, stage))).max(axis=0) for stage in stages])
    ends = np.array([study.scaling.low.min(axis=0), study.scaling.high.max(axis=0)])
    found = gaps / (ends[1] - ends[0])
    if len(places := np.flatnonzero(~study.scaling.two_valued)):
        found[:, places] = largest_gaps(study.lean_X, stages, places, ends)
    return found


@singledispatch
def largest_gaps(X: Any, stages: Sequence[list[Group]], places: Array, ends: Array) -> Array:
    """The KS statistics of the terms at these places. Each term is sorted once, for all stages and pairs."""
    signed = [[signed_weights(len(X), stage[a], stage[b]) for a, b in pairs(len(stage))] for stage in stages]
    found = []
    for place in places:
        ordered, order = sort_with_order(X[:, place])
        steps = np.append(ordered[:-1] < ordered[1:], True)
        last_of_ties = slice(None) if steps.all() else np.flatnonzero(steps)
        found.append([max(_largest_total(v[order], last_of_ties) for v in stage) for stage in signed])
    return np.transpose(found)


def _largest_total(values: Array, places: Array | slice) -> float:
    """The largest size of the running total at some places. Overwrites the values."""
    totals = np.cumsum(values, out=values)[places]
    return float(np.abs(totals, out=totals).max())


@overridable
def balance_table(study: Study, weighting: Weighting) -> pd.DataFrame:
    """The result of `Fit.balance_table`."""
    stages = groups(study, None), groups(study, weighting)
    return table_of(study, stages, [term_variances(study, each) for each in stages], ks_statistics(study, *stages))


def table_of(study: Study, both: Sequence[list[Group]], variances: Sequence[Array], ks: Array) -> pd.DataFrame:
    """Lay out the balance table. The groups in `both`, the `variances` and `ks` are each a pair: before, and after."""
    stages = dict(zip(("before", "after"), both, strict=True))
    means = {stage: term_means(study, compared) for stage, compared in stages.items()}
    table: dict[str, object] = {}
    for stage, compared in stages.items():
        table |= {
            f"mean_{group.name}_{stage}": study.in_units(row) for group, row in zip(compared, means[stage], strict=True)
        }
    gaps = {stage: _by_pair(means[stage]) for stage in stages}
    table |= {f"smd_{stage}": worst(gaps[stage]) for stage in stages}
    table |= {f"variance_ratio_{stage}": variance_ratios(each) for stage, each in zip(stages, variances, strict=True)}
    table |= {f"ks_{stage}": row for stage, row in zip(stages, ks, strict=True)}
    if (count := len(stages["after"])) > 2:
        names = [f"{stages['after'][a].name} - {stages['after'][b].name}" for a, b in pairs(count)]
        table |= {f"pair_{stage}": [names[k] for k in np.abs(gaps[stage]).argmax(axis=0)] for stage in stages}
    if any(term.filled for term in study.terms):
        table["filled"] = [float(term.filled) for term in study.terms]
    return pd.DataFrame(table, index=study.names)
