"""Plots of what comes after the weights: survival curves, a dose's curve, and the bounds of a sensitivity analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from balancing.reporting.drawing import COLOURS, GREY, as_text, axes, check_table, styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LINE = 13  # points between the rows of numbers at risk


def survival(
    result: Any, *, risk: bool | None = None, intervals: bool = True, at_risk: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """Plot each arm's weighted curve, above a table of the numbers at risk.

    Args:
        result: What `Fit.survival` returns, or its `curves`.
        risk: Whether to draw the risk, which rises from 0, in place of survival. By default, only after `cause=`.
        intervals: Whether to shade the confidence interval at each time.
        at_risk: Whether to write the numbers at risk under the axis. They count rows, not weights.
        ax: The matplotlib Axes to draw on. If you set its ticks or its limits of time first, the numbers follow them.
    """
    curves = result if isinstance(result, pd.DataFrame) else getattr(result, "curves", None)
    check_table(curves, ["arm", "time", "survival", "ci_low", "ci_high", "at_risk"], "Fit.survival")
    assert curves is not None
    about, names = curves.attrs, []
    risk = about.get("cause") is not None if risk is None else risk
    by = [name for name in about.get("by", []) if name in curves]
    arms = list(curves.groupby([*by, "arm"], sort=False, observed=True))
    ax = axes(ax, 4 + 0.2 * len(arms) * at_risk)
    for (labels, curve), (colour, _, line) in zip(arms, styles(), strict=False):
        pairs = zip([*by, about.get("treatment")], labels, strict=True)
        names.append(as_text(", ".join(str(label) if name is None else f"{name} = {label}" for name, label in pairs)))
        heights, low, high = (
            1 - each if risk else each for each in curve[["survival", "ci_low", "ci_high"]].to_numpy().T
        )
        ax.step([0, *curve["time"]], [1 - risk, *heights], where="post", color=colour, linestyle=line, label=names[-1])
        if intervals:
            ax.fill_between(curve["time"], low, high, step="post", color=colour, alpha=0.15, linewidth=0)
    if ax.get_autoscalex_on():
        ax.set_xlim(0, 1.02 * curves["time"].max() or 1)
    ax.set(xlabel=as_text(about.get("time", "Time")), ylabel="Risk" if risk else "Survival")
    ax.legend(loc="upper left" if risk else "lower left" if curves["survival"].iloc[-1] > 0.5 else "upper right")
    if at_risk:
        _write_numbers_at_risk(ax, [curve for _, curve in arms], names)
    return ax


def _write_numbers_at_risk(ax: "Axes", curves: list[pd.DataFrame], names: list[str]) -> None:
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if max(low, 0) <= tick <= high]
    ax.set_xticks(ticks)  # or they would change with the figure's size

    def write(text: str, index: tuple[float, float], coordinates: Any, shift: float, row: int, **style: Any) -> None:
        offset = shift, -38 - LINE * row
        ax.annotate(text, index, offset, coordinates, "offset points", va="top", fontsize=9, **style)

    margin = -8 - 3 * len(f"{max(curve['at_risk'].max() for curve in curves):,}")
    write("At risk", (0, 0), "axes fraction", margin, 0, ha="right", fontweight="bold")
    for row, (curve, name, (colour, _, _)) in enumerate(zip(curves, names, styles(), strict=False), 1):
        write(name, (0, 0), "axes fraction", margin, row, ha="right", color=colour)
        counts = np.append(curve["at_risk"], 0)[np.searchsorted(curve["time"], ticks)]
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,}", (tick, 0), ("data", "axes fraction"), 0, row, ha="center", color=colour)


def curve(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the table from `Fit.curve`: the mean outcome against the dose, with the interval at each dose shaded."""
    check_table(table, ["dose", "estimate", "ci_low", "ci_high"], "Fit.curve")
    ax, about, table = axes(ax), table.attrs, table.sort_values("dose")
    ax.fill_between(table["dose"], table["ci_low"], table["ci_high"], color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(table["dose"], table["estimate"], color=COLOURS[0], marker="o" if len(table) < 15 else None)
    ax.set(
        xlabel=as_text(about.get("treatment", "Dose")), ylabel=as_text(f"Mean of {about.get('outcome', 'the outcome')}")
    )
    return ax


def sensitivity(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the table from `Fit.sensitivity`: the bounds against Γ, and their confidence interval if it has one.

    A dashed line marks the tipping point, the Γ at which the bounds first allow no effect, if that is in range.
    """
    check_table(table, ["gamma", "lower", "upper"], "Fit.sensitivity")
    ax, about, table = axes(ax), table.attrs, table.sort_values("gamma")
    gamma, scale = table["gamma"], about.get("scale", "difference")
    ax.fill_between(gamma, table["lower"], table["upper"], color=COLOURS[0], alpha=0.2, linewidth=0)
    ax.plot(gamma, table[["lower", "upper"]], color=COLOURS[0], marker="o", markersize=4)[0].set_label("bounds")
    if {"ci_low", "ci_high"} <= set(table.columns):
        lines = ax.plot(gamma, table[["ci_low", "ci_high"]], color=COLOURS[0], linestyle=":", marker="_")
        lines[0].set_label(f"{100 * about['level']:g}% interval" if "level" in about else "interval")
    if scale != "mean":
        ax.axhline(0 if scale == "difference" else 1, color=GREY, linewidth=0.8)
    ends = table.drop(columns="gamma")
    is_ratio = scale in ("ratio", "odds_ratio")
    if is_ratio and 0 < 10 * ends.min(axis=None) < ends.max(axis=None):  # or the lower one is squashed
        from matplotlib.ticker import LogLocator

        ax.set_yscale("log", subs=[])
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
    if (point := about.get("tipping_point", np.inf)) <= gamma.max():
        ax.axvline(point, color=COLOURS[1], linestyle="--", label=f"tipping point, Γ = {point:.3g}")
    what = "Mean of" if scale == "mean" else f"{about.get('estimand', 'Effect')}, {scale.replace('_', ' ')} in"
    ax.set_xlabel("Γ, the largest factor by which a weight may be wrong")
    ax.set_ylabel(as_text(f"{what} {about.get('outcome', 'the outcome')}"))
    ax.legend()
    return ax
