"""Read a target's numbers as people type them, and tell shares, percentages and counts apart."""

import math
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from balancing.errors import DataError, listing, warn
from balancing.support.arrays import Array

WITH_POINT = re.compile(r"[-+]?([1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?|\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
SWAP_MARKS = str.maketrans(".,", ",.")

SHARES, PERCENTAGES, COUNTS = "shares", "percentages", "counts"
SLACK = 0.01 + 1e-9  # of a total
NEAR_100 = 75, 125  # totals of whole numbers that may be percentages with a slip


class Figure(NamedTuple):
    value: float
    is_percent: bool = False


def read_figures(given: Sequence[tuple[str, Any]], are_parts: bool = False) -> list[Figure]:
    """Read one column's figures. Each is given as a pair: words for it in a message, and its value.

    "1,234" may have a decimal comma. Any figure that can be read in only one way settles that for all. If the figures
    `are_parts` of a whole, "1,234" is otherwise a count: decimals would give the same shares, or no valid total.
    """
    readings = [_readings(what, value) for what, value in given]
    has_commas, has_points = (any(each[mark] is None for each in readings) for mark in (0, 1))
    figures = []
    for (what, value), (point, comma) in zip(given, readings, strict=True):
        if point and comma and point != comma and "," in value and not (are_parts or has_commas or has_points):
            raise DataError(f"{what} is {value!r}, which may mean {point.value:g} or {comma.value:g}. Write a number.")
        figures.append((comma or point) if has_commas else (point or comma))
    return [figure for figure in figures if figure]


def _readings(what: str, value: Any) -> tuple[Figure | None, Figure | None]:
    """A value as read with a decimal point, and with a decimal comma. None for a reading that is impossible."""
    if isinstance(value, Real | Decimal) and math.isfinite(value):
        return (figure := Figure(float(value))), figure
    if isinstance(value, str):
        text = SPACED_THOUSANDS.sub("", unicodedata.normalize("NFKC", value).replace("−", "-")).strip()
        point, comma = _parsed(text), _parsed(text.translate(SWAP_MARKS))
        if point or comma:
            return point, comma
    raise DataError(f"{what} must be a finite number, or a percentage such as '51.2%', not {value!r:.60}.")


def _parsed(text: str) -> Figure | None:
    number, is_percent = text.removesuffix("%").rstrip(), text.endswith("%")
    if not WITH_POINT.fullmatch(number) or (is_percent and "," in number):
        return None
    return Figure(value, is_percent) if math.isfinite(value := float(number.replace(",", ""))) else None


class Total(NamedTuple):
    """A margin's figures as `shares`, with the `kind` and the `sum` that they were given in."""

    kind: str
    sum: float
    shares: Array
    rounding: float  # the step to which they may have been rounded, as a share


def totals_of(margins: Mapping[Hashable, list[Figure]]) -> dict[Hashable, Total]:
    """Each margin's figures as shares. A sum that is no total of shares, percentages or counts is refused."""
    values = {key: _values(key, figures) for key, figures in margins.items()}
    sums, totals = {key: float(each.sum()) for key, each in values.items()}, {}
    kinds = {key: kind_of(total) for key, total in sums.items()}
    for key, figures in margins.items():
        total, is_marked = sums[key], any(figure.is_percent for figure in figures)
        if is_marked and kinds[key] != PERCENTAGES:
            raise DataError(f"The target percentages of {key!r} sum to {total:.7g}, and must be within 1 of 100.")
        if kinds[key] == COUNTS:
            is_shared = any(math.isclose(total, other) for each, other in sums.items() if each != key)
            _check_counts(key, values[key], is_shared, PERCENTAGES in kinds.values())
        coarsest = {SHARES: 0.01, PERCENTAGES: 1}.get(kinds[key], min(max(total / 1000, 1), 1000))
        totals[key] = Total(kinds[key], total, values[key] / total, _step(values[key], coarsest) / total)
    counts = sorted((total.sum, place) for place, total in enumerate(totals.values()) if total.kind == COUNTS)
    if counts and counts[-1][0] > (1 + SLACK) * counts[0][0] + 1:
        least, most = (f"{list(totals)[place]!r} to {total:,.10g}" for total, place in (counts[0], counts[-1]))
        warn(
            f"The target's counts have different totals: they sum for {least}, and for {most}. Each margin is divided "
            "by its own. Check that they count the same people."
        )
    return totals


def _values(key: Hashable, figures: list[Figure]) -> Array:
    values, marked = np.array([each.value for each in figures]), np.array([each.is_percent for each in figures])
    if (values < 0).any():
        raise DataError(f"The target shares of {key!r} must not be negative.")
    # Beside "51.2%", a plain number is 48.8 or 0.488, whichever comes nearer to the whole.
    readings = (values, np.where(marked, values, 100 * values)) if marked.any() else (values,)
    return min(readings, key=lambda each: abs(each.sum() - 100))


def kind_of(total: float) -> str:
    """What figures with this sum are."""
    return SHARES if abs(total - 1) <= SLACK else PERCENTAGES if abs(total / 100 - 1) <= SLACK else COUNTS


def _check_counts(key: Hashable, values: Array, is_shared: bool, beside_percentages: bool) -> None:
    """Refuse figures that are unlikely to be counts, and warn if they may be percentages with a slip.

    `is_shared` says that another margin has the same total, as counts of the same people do.
    """
    total, is_whole = values.sum(), not np.any(values % 1)
    is_weighted = values.max(initial=0) >= 1000 or (is_shared and total > 200)
    may_be_percent = not is_shared and NEAR_100[0] <= total <= NEAR_100[1]
    if not (0 < total < math.inf and (is_whole or is_weighted)) or (may_be_percent and beside_percentages):
        raise DataError(
            f"The target shares of {key!r} sum to {total:.7g}. Shares must be within 1% of 1, and percentages of 100. "
            "Look for a level that is left out or mistyped. If they are counts, divide them by their sum."
        )
    if may_be_percent:
        warn(
            f"The target figures of {key!r} sum to {total:g}, and are read as head counts. If they are percentages, a "
            "level is left out or mistyped. If they are counts, divide them by their sum to say so."
        )


def _step(values: Array, coarsest: float) -> float:
    """The largest power of ten, up to the coarsest, of which all are multiples. 0 if they are not rounded."""
    steps = 10.0 ** (math.floor(math.log10(coarsest)) - np.arange(6))
    return float(next((step for step in steps if np.abs(values / step - np.round(values / step)).max() < 1e-6), 0))


def rescaling_notes(totals: Mapping[Hashable, Total]) -> list[str]:
    """One sentence for all the margins that have the same sum."""
    alike: dict[str, list[Hashable]] = {}
    for key, total in totals.items():
        if abs(total.sum - 1) > 1e-6:
            alike.setdefault(f"{total.kind} that sum to {total.sum:,.10g}", []).append(key)
    return [f"the target of {listing(keys)} was rescaled, from {words}" for words, keys in alike.items()]
