"""Rubin's rules, for estimates from multiply imputed data."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.errors import DataError, about, counted, listing
from balancing.estimation import intervals
from balancing.estimation.bands import with_band
from balancing.estimation.estimate import RATIOS, Estimate, as_table, from_table, traced
from balancing.estimation.resampling import standard_deviations
from balancing.estimation.shares import Share, with_exact_interval
from balancing.support.arrays import norm

SHARED = "estimand", "outcome", "arms", "scale", "estimator", "level"
ROWS = "number of rows"
ON_ROWS = (
    " Imputations of one data set have the same rows. If imputed values decide who is studied, keep all the rows and "
    "give the others 0 in sample_weights=."
)


@overload
def pool(estimates: Iterable[Estimate]) -> Estimate: ...
@overload
def pool(estimates: Iterable[pd.DataFrame]) -> pd.DataFrame: ...
def pool(estimates: Iterable[Any]) -> Any:
    """Combine the estimates of one quantity from several imputations of the same data, by Rubin's rules.

    The pooled estimate is the mean of the m estimates. Its variance is the mean of their squared standard errors, plus
    (1 + 1/m) times the variance between them. The degrees of freedom are Barnard and Rubin's. Ratios are combined as
    logarithms.

    Args:
        estimates: Two or more Estimates, each from weights that were fitted to its own imputation. They must have the
            same treatment, target, number of rows, outcome, arms, scale, estimator and level. The tables of `effects`,
            `regress` and `curve` are pooled row by row.

    Returns:
        An Estimate whose `se_method` is "pooled". Its `se_reason` says how much of the variance is due to imputation.
            Tables give a table.
    """
    given = estimates.values() if isinstance(estimates, Mapping) else estimates
    every: list[Any] = list(given) if isinstance(given, Iterable) and not hasattr(given, "columns") else [given]
    kind = pd.DataFrame if every and isinstance(every[0], pd.DataFrame) else Estimate
    if others := [type(each).__name__ for each in every if not isinstance(each, kind)]:
        raise DataError(f"pool() takes a list of Estimates, or a list of their tables, not a {others[0]} among them.")
    if len(every) < 2:
        raise DataError(f"pool() needs at least two estimates, one for each imputation. It got {len(every)}.")
    return _pooled(every) if kind is Estimate else _pooled_table(every)


def _pooled_table(tables: list[pd.DataFrame]) -> pd.DataFrame:
    first, rows = tables[0], []
    for each in tables:
        if odd := set(first.index) ^ set(each.index):
            raise DataError(f"These tables cannot be pooled: only some have the rows {listing(sorted(odd, key=str))}.")
        if "dose" in first and not ("dose" in each and first["dose"].equals(each["dose"].loc[first.index])):
            raise DataError("These curves cannot be pooled, because they differ in their doses. Give all the same at=.")
    for label, *estimates in zip(first.index, *(from_table(each.reindex(first.index)) for each in tables), strict=True):
        with about(f"In the row {label!r}"):
            rows.append(_pooled(estimates))
    pooled = as_table(rows, first.index)
    if "independent_rows" in first.attrs:  # its intervals are a band
        pooled = with_band(pooled, max(each.attrs["independent_rows"] for each in tables))
    table = first.assign(**{name: pooled[name] for name in pooled if name in first})
    reason = f"Rubin's rules on {len(tables):,} imputations."
    table.attrs = first.attrs | pooled.attrs | {"se_reason": reason, "population": first.attrs["population"]}
    return table


def _pooled(every: list[Estimate]) -> Estimate:
    _check_alike(every)
    first, count, is_ratio = every[0], len(every), every[0].scale in RATIOS
    values, errors = np.array([(each.estimate, each.se) for each in every]).T
    if is_ratio:
        values, errors = np.log(values), errors / values
    between = standard_deviations(values[:, None])[0] * math.sqrt(1 + 1 / count)
    se = math.hypot(norm(errors) / math.sqrt(count), between)
    missing = (between / se) ** 2 if se else 0.0  # the share of the variance that the missing values cause
    complete = min(each.df for each in every)
    observed = complete if complete == math.inf else complete * (complete + 1) / (complete + 3) * (1 - missing)
    with np.errstate(divide="ignore"):
        df = float(1 / (missing**2 / (count - 1) + np.divide(1, observed or math.inf)))
    min_ess = min((each.min_ess for each in every if each.min_ess is not None), default=None)
    alone = np.array([each.weights_alone for each in every])
    has_same_counts = len({(each.events, each.censored, each.competing) for each in every}) == 1
    reason = f"Rubin's rules on {count:,} imputations, which cause {missing:.0%} of the variance."
    pooled = replace(
        first,
        **intervals.summary(values.mean(), se, first.level, df, is_ratio),
        se_method="pooled",
        se_reason=reason,
        draws=sum(each.draws for each in every),
        failed_draws=sum(each.failed_draws for each in every),
        max_asmd=max((each.max_asmd for each in every if each.max_asmd is not None), default=None),
        min_ess=min_ess,
        **traced(None),
        is_share=False,
        events=first.events if has_same_counts else None,
        censored=first.censored if has_same_counts else None,
        competing=first.competing if has_same_counts else None,
        censoring="; or ".join(dict.fromkeys(each.censoring for each in every if each.censoring)),
        estimator=next((each.estimator for each in every if each.adjusted_for), first.estimator),
        weights_alone=float(np.exp(np.log(alone).mean()) if is_ratio else alone.mean()),
        adjusted_for="; or ".join(dict.fromkeys(each.adjusted_for for each in every if each.adjusted_for)),
        scope="; or ".join(dict.fromkeys(each.scope for each in every if each.scope)),
    )
    if not all(each.is_share for each in every):
        return pooled
    rows = math.ceil(min_ess or 1)
    return with_exact_interval(pooled, [Share(pooled.estimate, se, rows, rows, df)])


def population_of(study: Study) -> dict[str, Hashable]:
    """What tells a study's treatment and target from others, and cannot differ between imputations of its rows."""
    facts = {"treatment": study.treatment, "target": study.target.name, "target arm": study.target.group}
    return {**facts, ROWS: len(study.frame), **target_facts(study)}


@overridable
def target_facts(study: Study) -> dict[str, Hashable]:
    """What else tells the target from others."""
    return {"use of sampling weights": study.weights is not None}


def _check_alike(every: list[Estimate]) -> None:
    facts = [{name: getattr(each, name) for name in SHARED} | dict(each.population) for each in every]
    for name in dict.fromkeys(name for each in facts for name in each):
        found = dict.fromkeys(each[name] for each in facts if name in each)
        if name == "estimator" and set(found) == {"weighted", "adjusted"}:
            continue  # the default adjusts only in the imputations that leave it something
        if len(found) > 1:
            advice = ON_ROWS if name == ROWS else ""
            raise DataError(
                f"These estimates cannot be pooled, because they differ in their {name}: {listing(found)}.{advice}"
            )
    lacking = sum(not math.isfinite(each.estimate + each.se) for each in every)
    if lacking:
        raise DataError(
            f"These estimates cannot be pooled: {counted(lacking, 'estimate', 'has', 'have')} no standard error."
        )
