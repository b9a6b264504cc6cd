"""What the plots share: axes, styles, and labels that stay text."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from balancing.errors import DataError
from balancing.modelling import Method
from balancing.modelling.weighting import WeightedStudy
from balancing.support.rows import gather

if TYPE_CHECKING:
    from matplotlib.axes import Axes


COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito
GREY = "#666666"


class Fit(Protocol):
    """What plots read of a `balancing.Fit`."""

    @property
    def internals(self) -> WeightedStudy: ...
    @property
    def method(self) -> Method: ...
    @property
    def ess(self) -> pd.Series: ...
    @property
    def duals(self) -> pd.DataFrame: ...


def axes(ax: "Axes | None", height: float = 4) -> "Axes":
    """The user's Axes, or those of a new figure of this height in inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "set_yticks"):
        raise DataError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def labelled_rows(ax: "Axes | None", labels: pd.Index, height: float = 0.28) -> "Axes":
    """Axes with one labelled row for each term."""
    many = len(labels) > 30
    ax = axes(ax, min(max(2.4, 1.1 + len(labels) * (0.16 if many else height)), 200))
    ax.set_yticks(
        np.arange(len(labels)), [str(label) for label in labels], fontsize=8 if many else 10, parse_math=False
    )
    ax.set_ylim(-0.7, len(labels) - 0.3)
    ax.grid(axis="y", color="#E6E6E6", zorder=0)
    ax.tick_params(axis="x", labeltop=many)
    return ax


def styles() -> Iterator[tuple[str, str, str]]:
    """An endless run of a colour, a marker and a line style."""
    return zip(itertools.cycle(COLOURS), itertools.cycle("os^DvPX*"), itertools.cycle(("-", "--", "-.", ":")))


def dodge(count: int) -> np.ndarray:
    """Vertical shifts that keep equal values from hiding each other."""
    return (np.arange(count)[::-1] - (count - 1) / 2) * min(0.2, 0.7 / count)


def as_text(label: object) -> str:
    """A user's label, kept from being read as mathematics or as a hidden legend entry."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def checked(fit: Any, needs_rows: str = "") -> Fit:
    """The same fit, or a DataError if it is none. A plot that needs the rows passes its own name as `needs_rows`."""
    if not isinstance(getattr(fit, "internals", None), WeightedStudy):
        raise DataError(f"This plot takes a Fit, not a {type(fit).__name__}.")
    if needs_rows:
        advice = "Draw plots.love(), or fit a sample that memory can hold."
        gather(fit.internals.study.positions, f"plots.{needs_rows}()", advice)
    return fit


def check_table(table: Any, columns: list[str], source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise DataError(f"This plot takes the table of {source}, with the columns {', '.join(columns)}.")
