"""Tell which labels are the same, and tell labels from text that is really numbers, dates or identifiers."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from balancing.errors import DataError, listing

NUMBER = re.compile(r"[-+−(]?\s*[$€£¥]?\s*[-+−]?(\d[\d\s.,'’_]*|[.,]\d+)([eE][-+]?\d+)?\s*[$€£¥%)-]?")
DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})([ T].*)?"
)
INVISIBLE = re.compile("[\u00ad\u200b\u2060\ufeff]")
OTHER_WIDTH = re.compile("[\uff00-\uffef]+")
YES_NO = {"yes": 1, "no": 0}


def plain(value: Any) -> Any:
    """A label as a Python value, the same whether it came as 1, 1.0 or "yes "."""
    if isinstance(value, bytes):
        raise refuse_bytes("A label", value)
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return unicodedata.normalize("NFC", value).strip() if isinstance(value, str) else value


def folded(value: Any) -> Any:
    """The spelling that labels which read alike have in common: single plain spaces, and letters of usual width."""
    if not isinstance(value, str):
        return plain(value)
    if not value.isascii():
        # NFKC on the whole label would make one level of "10²" and "102".
        value = plain(OTHER_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), INVISIBLE.sub("", value)))
    return " ".join(value.split())


def as_flag(value: Any) -> Any:
    """1 for "yes" and 0 for "no", in any letter case. Any other label is `folded`."""
    return YES_NO.get(folded(value).casefold(), folded(value)) if isinstance(value, str) else plain(value)


def are_yes_and_no(levels: Sequence[object]) -> bool:
    return all(isinstance(level, str) and as_flag(level) in (0, 1) for level in levels)


def is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else pd.isna(value) is True


def refuse_bytes(what: str, value: bytes) -> DataError:
    return DataError(
        f"{what} holds bytes, such as {bytes(value)!r:.40}, and not text. Give the file's reader its encoding, as in "
        "pd.read_sas(path, encoding='latin-1'). For binary identifiers, use .map(bytes.hex)."
    )


def refuse_date(label: Hashable) -> DataError:
    return DataError(
        f"Column {label!r} holds dates or times, which have no mean to balance. Turn them into numbers, such "
        "as days since a fixed date, or into a category, such as the year."
    )


def refuse_identifier(label: Hashable, distinct: int, rows: int, otherwise: str) -> DataError:
    return DataError(
        f"Column {label!r} looks like an identifier: it has {distinct:,} distinct values in {rows:,} rows. "
        f"Leave it out of the covariates. {otherwise}"
    )


def check_not_numbers(label: Hashable, values: Sequence[object], codes_allowed: bool) -> None:
    """Refuse a column whose distinct values are mostly dates, or numbers written as text."""
    sample = [str(value) for value in values[:: max(1, len(values) // 2000)]]
    if 2 * sum(bool(DATE.fullmatch(text)) for text in sample) > len(sample):
        raise refuse_date(label)
    if 2 * sum(bool(NUMBER.fullmatch(text)) for text in sample) < len(sample):
        return
    example = next((text for text in map(str, values) if not _is_float(text)), sample[0])
    codes = " If they are codes, use .astype('category')." if codes_allowed else ""
    raise DataError(
        f"Column {label!r} holds numbers as text, such as {example!r}. Tell the file's reader how they are written: "
        """read_csv(decimal=",") for 3,5, thousands="," for 1,234.5, or na_values= for a word that marks a gap. """
        f"Or remove any symbol and convert them, as in pd.to_numeric(column.str.strip('$%')).{codes}"
    )


def check_case(label: Hashable, levels: Sequence[object]) -> None:
    """Refuse labels that differ only in case: they may be one level, or two, as genotypes are."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault(folded(level).casefold(), []).append(level)
    if clashes := [level for same in spellings.values() if len(same) > 1 for level in same]:
        raise DataError(
            f"Column {label!r} has labels that differ only in case: {listing(clashes)}. If they mean the same, "
            "use .str.lower(); if they differ, use .astype('category')."
        )


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return text.isascii()  # pandas reads no other digits
