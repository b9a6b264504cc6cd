"""Plots of balance, of weights, and of the tables that workflows make."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.errors import DataError
from balancing.reporting import imbalances
from balancing.reporting.drawing import (
    COLOURS,
    GREY,
    Fit,
    as_text,
    axes,
    check_table,
    checked,
    dodge,
    labelled_rows,
    styles,
)
from balancing.reporting.groups import shows_target
from balancing.reporting.report import term_labels
from balancing.support.display import numbered
from balancing.support.options import check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SUBGROUPS = 4  # that a love plot tells apart


def love(
    fits: Fit | Sequence[Fit] | Mapping[Hashable, Fit],
    *,
    threshold: float | None = 0.1,
    ax: "Axes | None" = None,
    labels: Mapping[Hashable, str] | None = None,
) -> "Axes":
    """Draw a Love plot: each term's absolute standardised mean difference, before and after weighting.

    For a dose, and for treatments over time, it shows absolute correlations instead. A single fit with `by=` shows each
    of up to four subgroups. With more subgroups, or several fits, each term shows its worst subgroup.

    Args:
        fits: One Fit, a list of fits to the same data, or a mapping from names to fits. The points for "before" are the
            first fit's, so give all the fits the same estimand.
        threshold: The imbalance at which to draw a dashed line, or None for no line.
        ax: The matplotlib Axes to draw on. By default, those of a new figure whose height suits the terms.
        labels: What to show in place of a covariate's or a term's name, as in `Fit.report`.
    """
    runs = [(name, fit.internals.study, fit.internals.weighting) for name, fit in _named(fits)]
    every = pd.concat([imbalances(study, None) for _, study, _ in runs])
    every = every[~every.index.duplicated()]
    before = every.iloc[np.argsort(every.max(axis=1).to_numpy(), kind="stable")]
    afters = [(name, imbalances(study, weighting).reindex(before.index)) for name, study, weighting in runs]
    is_split = len(runs) == 1 and 1 < before.shape[1] <= MOST_SUBGROUPS  # whether each subgroup has its own points
    studies = [study for _, study, _ in runs]
    series = list(afters[0][1].items()) if is_split else [(name, table.max(axis=1)) for name, table in afters]
    shown = before.index
    if labels is not None:
        plain = studies[0].as_measured
        shown = before.rename(index=dict(zip(plain.names, term_labels(plain, labels), strict=True))).index
    ax, rows = labelled_rows(ax, shown), np.arange(len(before))
    if not is_split:
        ax.scatter(before.max(axis=1), rows, facecolors="white", edgecolors=GREY, label="before", zorder=2)
    for (name, after), (colour, marker, _), shift in zip(series, styles(), dodge(len(series)), strict=False):
        if is_split:
            hollow: dict[str, Any] = {"facecolors": "white", "edgecolors": colour, "marker": marker}
            ax.scatter(before[name], rows + shift, label=as_text(f"{name}, before"), zorder=2, **hollow)
        label = as_text(f"{name}, after" if is_split else name)
        ax.scatter(after, rows + shift, color=colour, marker=marker, s=26, label=label, zorder=3)
    if threshold is not None:
        check_number("threshold", threshold)
        ax.axvline(threshold, color=GREY, linestyle="--", linewidth=0.8)
    if len({study.measure for study in studies}) > 1:
        raise DataError("Some of these fits are measured by correlations, and others by differences. Plot them apart.")
    worst_of = "" if is_split else "".join(dict.fromkeys(study.worst_of for study in studies))
    ax.set_xlabel(love_label(studies[0], studies) + worst_of)
    ax.legend(loc="lower right")
    return ax


@overridable
def love_label(first: Study, studies: list[Study]) -> str:
    """The label of a Love plot's axis, for studies that have one measure."""
    if any(map(shows_target, studies)):
        return "Absolute standardised difference, worst pair, with the target"
    pair = ", worst pair of arms" if any(len(study.arms) > 2 for study in studies) else ""
    return f"Absolute standardised difference{pair}"


def weights(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a histogram of each reweighted arm's weights, scaled to mean 1. The counts are on a log scale."""
    solved, ax = checked(fit, "weights").internals.weighting.arms, axes(ax)
    arms = {arm: p.values / p.values.mean() for arm, p in solved.items()}
    everything = np.concatenate(list(arms.values()))
    bins = np.linspace(min(0, everything.min()), everything.max(), 41)
    for (arm, values), (colour, _, line) in zip(arms.items(), styles(), strict=False):
        label = as_text(f"arm {arm}: effective size {fit.ess[arm]:,.0f} of {len(values):,}")
        ax.stairs(np.histogram(values, bins)[0], bins, color=colour, linestyle=line, linewidth=1.6, label=label)
    ax.set(xlabel="Weight (mean 1)", ylabel="Rows", yscale="log")
    ax.set_ylim(0.7, ax.get_ylim()[1] ** (1 + 0.1 * len(arms)))  # room for the legend
    ax.legend()
    return ax


def path(table: pd.DataFrame, y: str = "ess", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the trade-off in the table from `Fit.path`: one of its columns against the worst imbalance.

    Args:
        table: The table. The points are labelled with the values of the option that it sweeps.
        y: The column for the vertical axis, such as "ess", "min_ess" or "estimate".
        ax: The matplotlib Axes to draw on. By default, those of a new figure.
    """
    check_table(table, ["max_asmd", y], "Fit.path")
    ax, table = axes(ax), table.dropna(subset=["max_asmd"])
    ax.plot(table["max_asmd"], table[y], color=COLOURS[0], marker="o")
    points, last = table[["max_asmd", y]].to_numpy(dtype=float), np.full(2, np.inf)
    for value, point in zip(table.iloc[:, 0], points, strict=True):
        # Labels that would overlap the last one are left out.
        if np.any(np.abs(point - last) > 0.08 * np.ptp(points, axis=0)):
            label = as_text(f"{value:.3g}" if isinstance(value, float) else value)
            ax.annotate(label, tuple(point), (6, -11), textcoords="offset points", fontsize=8)
            last = point
    ax.margins(0.1)
    ylabel = {"ess": "Effective sample size", "min_ess": "Smallest arm's effective size"}.get(y, y.capitalize())
    ax.set(xlabel="Largest absolute standardised difference", ylabel=ylabel, title=f"By {table.columns[0]}")
    return ax


def duals(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot `Fit.duals` as bars. A long bar marks a term whose balance costs much of the objective."""
    table = checked(fit).duals
    if table.empty:
        raise DataError(f"{fit.method.name} has no balance constraints, so it has no duals to plot.")
    table = table.iloc[np.argsort(table.max(axis=1).to_numpy(), kind="stable")]
    ax, height = labelled_rows(ax, table.index), 0.8 / table.shape[1]
    hatches = itertools.cycle(("", "///", "...", "xx"))
    for index, ((arm, costs), (colour, _, _), hatch) in enumerate(zip(table.items(), styles(), hatches, strict=False)):
        rows = np.arange(len(table)) - 0.4 + height * (index + 0.5)
        label = as_text(dual_label(fit.internals.study, arm))
        ax.barh(rows, costs, height, color=colour, hatch=hatch, edgecolor="white", label=label, zorder=2)
    ax.set_xlabel("Dual value: the objective's fall per unit of tolerance")
    if table.shape[1] > 1:
        ax.legend(loc="lower right")
    return ax


@overridable
def dual_label(study: Study, key: Any) -> str:
    """Words for a column of `Fit.duals`."""
    return f"arm {key}"


def convergence(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the objective after each round, for a Fit whose `model` has a `history`, or for what `alternate` returns."""
    history = getattr(getattr(result, "model", result), "history", None)
    if history is None:
        raise DataError(
            "This result has no history of its objective: only alternating methods have one. Yours can return "
            "task.weighting(weights, model={'history': rounds.history})."
        )
    ax = axes(ax)
    histories = history if isinstance(history, Mapping) else {"": history}  # under by=, one for each subgroup
    for (name, each), (colour, marker, _) in zip(histories.items(), styles(), strict=False):
        ax.plot(np.arange(1, len(each) + 1), each, color=colour, marker=marker, markersize=4, label=as_text(name))
    if len(histories) > 1:
        ax.legend()
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="Round", ylabel="Objective")
    return ax


def forest(table: pd.DataFrame, *, reference: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a forest plot: each row's estimate and confidence interval, with a line at no effect.

    Args:
        table: A table from `compare`, `rank_features`, `Fit.effects` or `Fit.regress`.
        reference: A value at which to draw a second line, such as an experiment's answer.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.
    """
    check_table(table, ["estimate", "ci_low", "ci_high"], "compare")
    table = table.iloc[::-1]
    ax, rows = labelled_rows(ax, _row_labels(table), height=0.35), np.arange(len(table))
    ax.hlines(rows, table["ci_low"], table["ci_high"], color=COLOURS[0], linewidth=1.6)
    ax.scatter(table["estimate"], rows, color=COLOURS[0], zorder=3)
    for row in rows[table["estimate"].isna()]:
        ax.annotate("no estimate", (0.5, row), xycoords=("axes fraction", "data"), color=GREY, ha="center", va="center")
    if (scale := table.attrs.get("scale", "difference")) != "mean":
        ax.axvline(0 if scale == "difference" else 1, color=GREY, linewidth=0.8)
    if reference is not None:
        ax.axvline(reference, color=COLOURS[1], linestyle="--", label="reference")
        ax.legend()
    ax.set_xlabel("Estimate and confidence interval")
    return ax


def _row_labels(table: pd.DataFrame) -> pd.Index:
    """A forest plot's labels. Those of subgroups and arms get their column's name, as in "sex = 1"."""
    if "se_method" not in table.attrs or table.index.name == "coefficient":
        return table.index
    forms = {"arm": ", arm {value}", "against": " against {value}"}
    labels = []
    for key in table.index:
        cells = zip(table.index.names, key if table.index.nlevels > 1 else [key], strict=True)
        words = (forms.get(name, ", {name} = {value}").format(name=name, value=value) for name, value in cells)
        labels.append("".join(words).lstrip(", "))
    return pd.Index(labels)


def _named(fits: Any) -> list[tuple[Hashable, Fit]]:
    if isinstance(fits, Mapping | list | tuple) and not fits:
        raise DataError("There are no fits to plot.")
    if isinstance(fits, Mapping):
        return [(name, checked(fit)) for name, fit in fits.items()]
    if isinstance(fits, list | tuple):
        return list(zip(numbered([checked(fit).method.short_name for fit in fits]), fits, strict=True))
    return [("after", checked(fits))]
