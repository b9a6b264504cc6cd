"""Plots of a panel: an event study, and a synthetic control's paths."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from balancing.errors import DataError
from balancing.reporting.drawing import COLOURS, GREY, as_text, axes, check_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS = 7


def event_study(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the table from `PanelFit.effects(outcome, by="event")`: the effects before and after adoption.

    A thin bar is the band that holds for all the periods at once, and a thick one is the period's own interval. The
    hollow point is the period from which changes are measured.
    """
    source = "PanelFit.effects(outcome, by='event')"
    check_table(table, ["estimate", "ci_low", "ci_high", "pointwise_low", "pointwise_high"], source)
    if table.index.names != ["event"]:
        raise DataError(f"This plot takes the table of {source}, whose index is 'event'.")
    ax, about = axes(ax), table.attrs
    sides = ("before adoption", table[table.index < 0], "s"), ("after adoption", table[table.index >= 0], "o")
    for (name, rows, marker), colour in zip(sides, COLOURS, strict=False):
        if len(rows):
            ax.vlines(rows.index, rows["ci_low"], rows["ci_high"], color=colour, linewidth=1)
            ax.vlines(rows.index, rows["pointwise_low"], rows["pointwise_high"], color=colour, linewidth=3)
            ax.plot(rows.index, rows["estimate"], marker, color=colour, markersize=7, label=name)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.plot(-1, 0, "o", color=GREY, markerfacecolor="white")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Periods since adoption", ylabel=as_text(f"Effect on {about.get('outcome', 'the outcome')}"))
    ax.legend()
    return ax


def paths(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the treated units' outcome beside the synthetic one. The treated times are shaded.

    Args:
        result: What `synthetic_control` or `synthetic_did` returns, or its `paths`.
        ax: The matplotlib Axes to draw on.
    """
    table: Any = result if isinstance(result, pd.DataFrame) else getattr(result, "paths", None)
    check_table(table, ["treated", "synthetic", "after"], "SyntheticFit.paths")
    ax, times = axes(ax), table.index
    if times.dtype.kind not in "iufM":  # labels are spaced evenly
        times = np.arange(len(table))
        ticks = times[:: -(-len(times) // MOST_TICKS)]
        ax.set_xticks(ticks, [str(label) for label in table.index[ticks]], parse_math=False)
    elif times.dtype.kind != "M":
        ax.locator_params(axis="x", integer=times.dtype.kind != "f")
    ax.plot(times, table["treated"], color=COLOURS[0], label="treated")
    ax.plot(times, table["synthetic"], color=COLOURS[1], linestyle="--", label="synthetic")
    if len(after := times[table["after"].to_numpy()]):
        ax.axvspan(after[0], after[-1], color=GREY, alpha=0.12, zorder=0)
    ax.set(xlabel=as_text(table.index.name), ylabel=as_text(table.attrs.get("outcome", "Outcome")))
    ax.legend()
    return ax
