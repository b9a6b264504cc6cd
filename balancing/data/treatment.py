"""Read the treatment column into arms."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.columns import Column, is_category, read_labels
from balancing.data.text import check_case, check_not_numbers, folded
from balancing.errors import DataError, listing
from balancing.support.limits import MAX_ARMS

MISSING_MARKERS = {"n/a", "#n/a", "na", "nan", "<na>", "null", ".", "?", "-", "--"}


def read_treatment(series: pd.Series, label: Hashable) -> Column:
    """The arm of each row, with -1 where it is missing."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        values = series.to_numpy()
        ones = values == 1
        if np.count_nonzero(ones) == np.count_nonzero(values):  # the usual case needs no hashing
            return Column(label, ones.view(np.int8), [False, True] if values.dtype.kind == "b" else [0, 1])
    arms = read_labels(series, label)
    levels = arms.levels or []
    if is_category(series):
        return arms
    check_case(label, levels)
    markers = [code for code, level in enumerate(levels) if folded(str(level)).casefold() in MISSING_MARKERS]
    return Column(label, np.where(np.isin(arms.values, markers), -1, arms.values), levels)


def refuse_missing(label: Hashable, rows: str) -> DataError:
    return DataError(
        f"The treatment {label!r} is missing in {rows}. Such rows belong to no arm, and may be a file's notes, units "
        "or totals. Remove them, for instance with data.dropna(subset=[...])."
    )


def refuse_arms(label: Hashable, count: int) -> DataError:
    return DataError(
        f"The treatment {label!r} has {count:,} distinct values, and the limit is {MAX_ARMS} arms. "
        "For a continuous treatment, pass estimand='ADRF', or cut it into groups."
    )


def arrange(arms: Column, estimand: str, treated: Any) -> tuple[dict[Hashable, int], Hashable | None]:
    """Returns each arm's code, and the treated arm's label if there is one. Of two arms, the treated comes last."""
    levels = arms.levels or []
    present = range(len(levels)) if len(levels) <= 2 else np.flatnonzero(np.bincount(arms.values))
    codes = {levels[code]: int(code) for code in present}
    if len(codes) > MAX_ARMS:
        raise refuse_arms(arms.label, len(codes))
    if len(codes) < 2:
        raise DataError(
            f"The treatment {arms.label!r} has only the arm {listing(codes) or 'none'}: the other arm has 0 rows."
        )
    if treated is not None:
        treated = label_among(treated, list(codes), "treated")
    elif set(codes) == {0, 1}:
        treated = label_among(1, list(codes), "treated")
    elif len(codes) == 2 or estimand == "ATT":
        if len(codes) > 2 and all(isinstance(level, str) for level in codes):
            check_not_numbers(arms.label, list(codes), codes_allowed=True)
        raise DataError(f"The treatment {arms.label!r} has the labels {listing(codes)}. Say which with treated=.")
    if len(codes) == 2:
        codes[treated] = codes.pop(treated)
    elif estimand not in ("ATE", "ATT"):
        raise DataError(
            f"estimand={estimand!r} needs two arms, but {arms.label!r} has {listing(codes)}. Use 'ATE' or 'ATT'."
        )
    elif estimand == "ATE" and treated is not None:
        raise DataError("treated= has no meaning for the ATE of three or more arms. Pass contrast= to effect().")
    return codes, treated


def label_among(label: Any, labels: list[Hashable], option: str) -> Hashable:
    """The arm that a user means, as the study spells it."""
    known = {folded(arm): arm for arm in labels}
    if isinstance(label, Hashable) and label is not pd.NA and folded(label) in list(known):
        return known[folded(label)]
    raise DataError(f"{option}={label!r} is not an arm (it has 0 rows). The arms are {listing(labels)}.")
