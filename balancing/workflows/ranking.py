"""Rank features by their effect, as in the advertising study of Kuang et al. (2019)."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import as_frame
from balancing.data.columns import read_covariate
from balancing.data.frame import column, has_column, vector
from balancing.data.frequencies import repeated
from balancing.errors import DataError, counted
from balancing.estimation.estimate import ESTIMATE_COLUMNS, estimate_cells
from balancing.fit import Fit
from balancing.methods import Entropy
from balancing.modelling.function import AnyMethod, as_method
from balancing.reporting import cells
from balancing.workflows.rows import BALANCE_OPTIONS, EFFECT_OPTIONS, request_for, split_options, tabulate


def rank_features(
    data: Any,
    features: Sequence[Hashable],
    outcome: Any,
    method: AnyMethod = Entropy(),
    *,
    covariates: Sequence[Hashable] = (),
    **options: Any,
) -> pd.DataFrame:
    """Take each feature in turn as the treatment, with the others as covariates, and rank the effects.

    If a feature has two values, the rows with the larger value, or the later level, count as treated. For any other
    numeric feature, the rows above its median do.

    Args:
        data: As for `balance`.
        features: The columns to rank.
        outcome: The outcome, as for `Fit.effect`.
        method: As for `balance`. Kuang et al. (2019) use `DCB()`, which gives weights even where exact balance is
            impossible.
        covariates: More columns to balance, which are not ranked.
        **options: Other arguments of `balance` and of `Fit.effect`.

    Returns:
        A table with a row for each feature, and the largest absolute effect first. `treated` says which rows counted as
            treated, such as "> 42". The columns `estimate`, `se`, `ci_low`, `ci_high`, `ess`, `max_asmd`, `warning`,
            `error` and `min_ess` are as for `compare`. A feature that cannot be balanced comes last, with the reason in
            `error`.
    """
    for_balance = [name for name in BALANCE_OPTIONS if name != "treated"]
    for_effect = [name for name in EFFECT_OPTIONS if name != "contrast"]
    fitting, estimating = split_options(options, for_balance, for_effect)
    if str(fitting.get("estimand")).upper() == "ADRF":
        raise DataError("rank_features() splits each feature into two arms, so it cannot do estimand='ADRF'.")
    if isinstance(features, str) or isinstance(covariates, str) or not len(features):
        raise DataError("features and covariates must be lists of column labels, with at least one feature.")
    frame, chosen, labels = as_frame(data), as_method(method), list(dict.fromkeys([*features, *covariates]))
    for label in labels:
        column(frame, label, "feature")
    vector(frame, outcome, "outcome")
    if has_column(frame, outcome) and outcome in labels:
        raise DataError(f"The outcome {outcome!r} is among the features or the covariates. Leave it out.")

    # Each row's position, as often as its frequency says.
    people = vector(repeated(frame, fitting.get("frequency_weights")), np.arange(len(frame)), "row").to_numpy()

    def row(feature: Hashable) -> dict[str, Any]:
        split, treated = _split(column(frame, feature, "feature"), feature, people)
        table = frame.copy(deep=False)
        table[feature] = treated
        others = [label for label in labels if label != feature]
        run = request_for(table, feature, others, chosen, fitting).trying(chosen, outcome).run()
        return {"treated": split, **cells(run), **estimate_cells(Fit(run).effect(outcome, **estimating))}

    ranked = list(dict.fromkeys(features))
    table = tabulate(row, ranked, ["treated", *ESTIMATE_COLUMNS, "ess", "max_asmd"], "features")
    table.index = pd.Index(ranked, name="feature", tupleize_cols=False)
    effects = table["estimate"].to_numpy(dtype=float)
    size = np.abs(effects if estimating.get("scale", "difference") == "difference" else np.log(effects))
    return table.iloc[np.argsort(-size, kind="stable")]


def _split(series: pd.Series, label: Hashable, people: np.ndarray) -> tuple[str, np.ndarray]:
    """Words for the treated values of a feature, and each row's treatment: 0, 1, or NaN where it is missing.

    The median is taken over the positions `people`, which may repeat.
    """
    feature = read_covariate(series, label)
    missing = feature.missing()
    is_missing = np.zeros(len(series), dtype=bool) if missing is None else missing
    present = feature.values[people[~is_missing[people]]]
    distinct = np.unique(present)
    if len(distinct) < 2 or (feature.levels is not None and len(distinct) > 2):
        raise DataError(
            f"Feature {label!r} has {counted(len(distinct), 'level')}, and needs two. "
            "Recode it, or pass it in covariates=."
        )
    if len(distinct) == 2:
        cut, name = distinct[0], f"= {distinct[1] if feature.levels is None else feature.levels[distinct[1]]}"
    else:
        cut = min(np.median(present), distinct[-2])
        name = f"> {cut:.6g}"
    return name, np.where(is_missing, np.nan, feature.values > cut)
