"""Read the treatment column into arms."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.columns import Column, is_category, read_labels
from balancing.data.frame import advice_on_marks, column, find
from balancing.data.text import are_yes_and_no, as_flag, check_case, check_not_numbers, folded
from balancing.errors import DataError, MissingValues, listing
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
    if are_yes_and_no(levels):
        return _in_one_case(arms)
    if is_category(series):
        return arms
    check_case(label, levels)
    markers = [code for code, level in enumerate(levels) if folded(str(level)).casefold() in MISSING_MARKERS]
    return Column(label, np.where(np.isin(arms.values, markers), -1, arms.values), levels)


def _in_one_case(arms: Column) -> Column:
    """The arms "no" and "yes", in that order. Each keeps one of its spellings."""
    flags = [as_flag(level) for level in arms.levels or []]
    spelling = dict(sorted(zip(flags, arms.levels or [], strict=True)))
    recode = np.array([*map(list(spelling).index, flags), -1], dtype=np.int8)
    return replace(arms, values=recode[arms.values], levels=list(spelling.values()))


def with_one_spelling(frame: pd.DataFrame, treatments: Iterable[Hashable]) -> pd.DataFrame:
    """The frame with one spelling of "yes" and of "no" in each treatment, for a formula or a model that reads it."""
    for label in treatments:
        if (series := column(frame, label, "treatment")).dtype.kind in "biuf":
            continue
        levels = read_labels(series, label).levels or []
        if are_yes_and_no(levels) and len(set(map(as_flag, levels))) < len(levels):
            arms, frame = read_treatment(series, label), frame.copy(deep=False)
            frame[find(frame.columns, label)] = pd.Categorical.from_codes(arms.values, arms.levels)
    return frame


def refuse_missing(label: Hashable, rows: str, cells: pd.Series | None = None) -> MissingValues:
    """`cells` are some of the column's values, among them each kind that is missing."""
    marks = "" if cells is None else advice_on_marks(cells[read_treatment(cells, label).values < 0], label)
    return MissingValues(
        f"The treatment {label!r} is missing in {rows}. {marks}Such rows belong to no arm, and may be a file's notes, "
        f"units or totals. Remove them with data.dropna(subset=[{label!r}])."
        + " If such text names an arm, use .astype('category')."
        * bool(marks)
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
    elif set(codes) == {0, 1} or are_yes_and_no(list(codes)):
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
    if isinstance(label, Hashable) and label is not pd.NA:
        for key in (folded, as_flag) if are_yes_and_no(labels) else (folded,):
            if found := [arm for arm in labels if key(arm) == key(label)]:
                return found[0]
    raise DataError(f"{option}={label!r} is not an arm (it has 0 rows). The arms are {listing(labels)}.")
