"""The balance table, and the statistics in it."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.modelling.weighting import Weighting
from balancing.reporting.groups import Group, groups, has_distributions, pairs, signed_weights, worst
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
    """The weighted variances, with a row for each group and a column for each term.

    They are unbiased, but a two-valued term has m(1 − m), as it does in its SMD. A row of means has none.
    """
    found = np.array([weighted_variance(study.lean_X[group.rows], group.p, group.means) for group in compared])
    found *= np.where(study.scaling.two_valued, [[1 - group.p @ group.p] for group in compared], 1)
    found[[group.is_mean for group in compared]] = np.nan
    return np.where(np.abs(found) < 1e-20, 0, found)


def variance_ratios(variances: Array) -> Array:
    with np.errstate(all="ignore"):
        ratios = np.array([variances[a] / variances[b] for a, b in pairs(len(variances))])
        return worst(ratios, np.abs(np.log(ratios)))


@overridable
def t_statistics(study: Study, compared: list[Group]) -> Array:
    """Welch's t of the weighted means, with effective sample sizes. A term that varies in neither group has 0."""
    noise = np.nan_to_num(term_variances(study, compared)) * [[group.p @ group.p] for group in compared]
    se = np.sqrt(np.maximum([noise[a] + noise[b] for a, b in pairs(len(compared))], 0))
    return worst(_by_pair(term_means(study, compared)) / np.where(se > 0, se, np.inf))


def ks_statistics(study: Study, *stages: list[Group]) -> Array:
    """Kolmogorov and Smirnov's largest gap between weighted distribution functions, by stage and term.

    A stage is the groups before weighting, or after.
    """
    if not has_distributions(study):
        return np.full((len(stages), len(study.terms)), np.nan)
    # Two values make one step, whose gap is that of the means.
    gaps = np.array([np.abs(_by_pair(term_means(study, stage))).max(axis=0) for stage in stages])
    ends = np.array([study.scaling.low.min(axis=0), study.scaling.high.max(axis=0)])
    found = gaps / (ends[1] - ends[0])
    indices = np.flatnonzero(~study.scaling.two_valued)
    if len(indices):
        found[:, indices] = largest_gaps(study.lean_X, stages, indices, ends)
    return found


@singledispatch
def largest_gaps(X: Any, stages: Sequence[list[Group]], indices: Array, ends: Array) -> Array:
    """The KS statistics of the terms at these indices. Each term is sorted once, for all stages and pairs."""
    signed = [[signed_weights(len(X), stage[a], stage[b]) for a, b in pairs(len(stage))] for stage in stages]
    found = []
    for index in indices:
        ordered, order = sort_with_order(X[:, index])
        steps = np.append(ordered[:-1] < ordered[1:], True)
        last_of_ties = slice(None) if steps.all() else np.flatnonzero(steps)
        found.append([max(_largest_total(v[order], last_of_ties) for v in stage) for stage in signed])
    return np.transpose(found)


def _largest_total(values: Array, indices: Array | slice) -> float:
    """The largest size of the running total at some indices. Overwrites the values."""
    totals = np.cumsum(values, out=values)[indices]
    return float(np.abs(totals, out=totals).max())


@overridable
def balance_table(study: Study, weighting: Weighting) -> pd.DataFrame:
    """The result of `Fit.balance_table`."""
    stages = {"before": groups(study, None), "after": groups(study, weighting)}
    means = {stage: term_means(study, compared) for stage, compared in stages.items()}
    table: dict[str, object] = {}
    for stage, compared in stages.items():
        table |= {
            f"mean_{group.name}_{stage}": study.in_units(row) for group, row in zip(compared, means[stage], strict=True)
        }
    gaps = {stage: _by_pair(means[stage]) for stage in stages}
    table |= {f"smd_{stage}": worst(gaps[stage]) for stage in stages}
    table |= {f"variance_ratio_{stage}": variance_ratios(term_variances(study, stages[stage])) for stage in stages}
    table["ks_before"], table["ks_after"] = ks_statistics(study, *stages.values())
    count = len(stages["after"])
    if count > 2:
        names = [f"{stages['after'][a].name} - {stages['after'][b].name}" for a, b in pairs(count)]
        table |= {f"pair_{stage}": [names[k] for k in np.abs(gaps[stage]).argmax(axis=0)] for stage in stages}
    if any(term.filled for term in study.terms):
        table["filled"] = [float(term.filled) for term in study.terms]
    return pd.DataFrame(table, index=study.names)
