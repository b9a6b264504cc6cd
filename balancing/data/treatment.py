"""Read the treatment column into arms."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.columns import Column, is_category, read_labels, recoded
from balancing.data.frame import advice_on_marks, column, find
from balancing.data.text import are_yes_and_no, as_flag, check_case, check_not_numbers, folded
from balancing.errors import DataError, MissingValues, listing
from balancing.support.limits import MAX_ARMS

MISSING_MARKERS = {"n/a", "#n/a", "na", "nan", "<na>", "null", ".", "?", "-", "--"}


def read_treatment(series: pd.Series, label: Hashable) -> Column:
    """The arm of each row, with -1 where it is missing."""
    return as_arms(treatment_labels(series, label))


def treatment_labels(series: pd.Series, label: Hashable) -> Column:
    """The treatment's label in each row, with -1 where it is missing, or is text such as "NA"."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        values = series.to_numpy()
        ones = values == 1
        if np.count_nonzero(ones) == np.count_nonzero(values):  # the usual case needs no hashing
            return Column(label, ones.view(np.int8), [False, True] if values.dtype.kind == "b" else [0, 1])
    found = read_labels(series, label)
    if is_category(series):
        return found
    levels = found.levels or []
    markers = [code for code, level in enumerate(levels) if folded(str(level)).casefold() in MISSING_MARKERS]
    return Column(label, np.where(np.isin(found.values, markers), -1, found.values), levels)


def as_arms(labels: Column) -> Column:
    """A treatment's labels as arms. "No" and "yes" come in that order, and each keeps one of its spellings."""
    levels = labels.levels or []
    if not are_yes_and_no(levels):
        if labels.dtype is None:
            check_case(labels.label, levels)
        return labels
    flags = [as_flag(level) for level in levels]
    spelling = dict(sorted(zip(flags, levels, strict=True)))
    places = [list(spelling).index(flag) for flag in flags]
    return replace(labels, values=recoded(labels.values, places, len(spelling)), levels=list(spelling.values()))


def with_one_spelling(frame: pd.DataFrame, treatments: Iterable[Hashable]) -> pd.DataFrame:
    """The frame with one spelling of "yes" and of "no" in each treatment, for a formula or a model that reads it."""
    for label in treatments:
        series = column(frame, label, "treatment")
        if series.dtype.kind in "biuf":
            continue
        levels = read_labels(series, label).levels or []
        if are_yes_and_no(levels) and len(set(map(as_flag, levels))) < len(levels):
            arms, frame = read_treatment(series, label), frame.copy(deep=False)
            frame[find(frame.columns, label)] = pd.Categorical.from_codes(arms.values, arms.levels)
    return frame


def refuse_missing(label: Hashable, rows: str, cells: pd.Series) -> MissingValues:
    """`cells` are what the column holds in those rows."""
    marks = advice_on_marks(cells, label)
    otherwise = " If such text names an arm, use .astype('category')." if marks else ""
    return MissingValues(
        f"The treatment {label!r} is missing in {rows}. {marks}Such rows belong to no arm, and may be a file's notes, "
        f"units or totals. Remove them with data.dropna(subset=[{label!r}]).{otherwise}"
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
    elif estimand in ("ATC", "AO"):
        raise DataError(
            f"estimand={estimand!r} needs two arms, but {arms.label!r} has {listing(codes)}. Use 'ATE', 'ATT' or 'ATO'."
        )
    elif estimand != "ATT" and treated is not None:
        raise DataError(
            f"treated= has no meaning for the {estimand} of three or more arms. Pass contrast= to effect()."
        )
    return codes, treated


def label_among(label: Any, labels: list[Hashable], option: str) -> Hashable:
    """The arm that a user means, as the study spells it."""
    if isinstance(label, Hashable) and label is not pd.NA:
        for key in (folded, as_flag) if are_yes_and_no(labels) else (folded,):
            found = [arm for arm in labels if key(arm) == key(label)]
            if found:
                return found[0]
    raise DataError(f"{option}={label!r} is not an arm (it has 0 rows). The arms are {listing(labels)}.")
