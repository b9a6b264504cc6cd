"""The plots that `balancing.plots` offers."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.columns import read_covariate
from balancing.data.frame import has_column, vector
from balancing.errors import DataError, counted, suggestion
from balancing.modelling import Method
from balancing.modelling.weighting import Result
from balancing.reporting import differences, groups
from balancing.support.arrays import Array
from balancing.support.display import numbered
from balancing.support.options import check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito
_GREY = "#666666"


class Fit(Protocol):
    """What plots read of a `balancing.Fit`."""

    @property
    def internals(self) -> Result: ...
    @property
    def method(self) -> Method: ...
    @property
    def ess(self) -> pd.Series: ...
    @property
    def duals(self) -> pd.DataFrame: ...


def love(
    fits: Fit | Iterable[Fit] | Mapping[Hashable, Fit], *, threshold: float | None = 0.1, ax: "Axes | None" = None
) -> "Axes":
    """Each term's absolute standardised difference, before and after weighting.

    Args:
        fits: One Fit, a list of fits to the same data, or a mapping from names to fits. "Before" is
            the first fit's, so give them one estimand.
        threshold: Where to draw a line, or None for no line.
        ax: Where to draw. By default, a new figure whose height suits the terms.
    """
    named = _named(fits)
    sizes = [pd.Series(np.abs(differences(fit.internals.study, None)), fit.internals.study.names) for _, fit in named]
    before = pd.concat(sizes)
    before = before[~before.index.duplicated()].sort_values(kind="stable")
    ax = _rows(ax, before.index)
    rows = np.arange(len(before))
    ax.scatter(before, rows, facecolors="white", edgecolors=_GREY, label="before", zorder=2)
    for (name, fit), (colour, marker, _), shift in zip(named, _styles(), _dodge(len(named)), strict=False):
        after = pd.Series(
            np.abs(differences(fit.internals.study, fit.internals.weighting)), fit.internals.study.names
        ).reindex(before.index)
        ax.scatter(after, rows + shift, color=colour, marker=marker, s=26, label=_text(name), zorder=3)
    if threshold is not None:
        check_number("threshold", threshold)
        ax.axvline(threshold, color=_GREY, linestyle="--", linewidth=0.8)
    worst = ", worst pair of arms" if any(len(fit.internals.study.arms) > 2 for _, fit in named) else ""
    ax.set_xlabel(f"Absolute standardised difference{worst}")
    ax.legend(loc="lower right")
    return ax


def weights(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """A histogram of each reweighted arm's weights, with counts on a log scale."""
    ax = _axes(ax)
    arms = {arm: p.values / p.values.mean() for arm, p in _check(fit).internals.weighting.arms.items()}
    everything = np.concatenate(list(arms.values()))
    bins = np.linspace(min(0, everything.min()), everything.max(), 41)
    for (arm, values), (colour, _, line) in zip(arms.items(), _styles(), strict=False):
        label = _text(f"arm {arm}: effective size {fit.ess[arm]:,.0f} of {len(values):,}")
        ax.stairs(np.histogram(values, bins)[0], bins, color=colour, linestyle=line, linewidth=1.6, label=label)
    ax.set(xlabel="Weight (mean 1)", ylabel="Rows", yscale="log")
    ax.set_ylim(0.7, ax.get_ylim()[1] ** (1 + 0.1 * len(arms)))  # room for the legend
    ax.legend()
    return ax


def distribution(fit: Fit, covariate: Any, *, ax: "Axes | None" = None) -> "Axes":
    """A covariate's distribution in each arm, before and after: distribution functions, or a factor's shares.

    Args:
        fit: The fit.
        covariate: A covariate's label. Or any values, as an array or as a Series with the frame's index.
        ax: Where to draw.
    """
    study = _check(fit).internals.study
    name, labels, columns, shares = _variable(study, covariate)
    ax = _rows(ax, labels) if shares else _axes(ax)
    pairs = list(zip(groups(study, None), groups(study, fit.internals.weighting), strict=True))
    pairs = [pair for pair in pairs if pair[0].rows.stop <= len(columns)]  # a population lacks the user's own values
    for (before, after), (colour, marker, line), shift in zip(pairs, _styles(), _dodge(len(pairs)), strict=False):
        stages = (
            [(after, "", 1.0)]
            if np.allclose(before.p, after.p, atol=0)
            else [(before, ", before", 0.35), (after, ", after", 1.0)]
        )
        for group, stage, strength in stages:
            label = _text(group.name + stage)
            if shares:
                means = group.p @ columns[group.rows]
                face = colour if strength == 1 else "white"
                ax.scatter(
                    means,
                    np.arange(len(labels)) + shift,
                    facecolors=face,
                    edgecolors=colour,
                    marker=marker,
                    label=label,
                    zorder=2,
                )
                continue
            values = columns[group.rows, 0]
            if not study.target.has_rows and group.rows == study.target_rows:
                ax.axvline(values[0], color=colour, linestyle=line, label="target mean")
                continue
            steps, ties = np.unique(values, return_inverse=True)
            heights = np.append(0, np.bincount(ties, group.p).cumsum())
            ax.step(
                np.append(steps[0], steps),
                heights,
                where="post",
                color=colour,
                linestyle=line,
                linewidth=2 * strength,
                label=label,
            )
    ax.set(**{"xlabel": "Mean"} if shares else {"xlabel": _text(name), "ylabel": "Share at or below"})
    ax.legend()
    return ax


def path(table: pd.DataFrame, y: str = "ess", *, ax: "Axes | None" = None) -> "Axes":
    """The trade-off in a `Fit.path` table: `y` against the worst imbalance, labelled with the option."""
    _check_table(table, ["max_asmd", y], "Fit.path")
    ax, table = _axes(ax), table.dropna(subset=["max_asmd"])
    ax.plot(table["max_asmd"], table[y], color=_COLOURS[0], marker="o")
    points, last = table[["max_asmd", y]].to_numpy(dtype=float), np.full(2, np.inf)
    for value, point in zip(table.iloc[:, 0], points, strict=True):
        # Labels that would overlap the last one are left out.
        if np.any(np.abs(point - last) > 0.08 * np.ptp(points, axis=0)):
            ax.annotate(
                _text(f"{value:.3g}" if isinstance(value, float) else value),
                tuple(point),
                (6, -11),
                textcoords="offset points",
                fontsize=8,
            )
            last = point
    ax.margins(0.1)
    ylabel = {"ess": "Effective sample size", "min_ess": "Smallest arm's effective size"}.get(y, y.capitalize())
    ax.set(xlabel="Largest absolute standardised difference", ylabel=ylabel, title=f"By {table.columns[0]}")
    return ax


def duals(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """What each term's balance constraint costs."""
    table = _check(fit).duals
    if table.empty:
        raise DataError(f"{fit.method.name} has no balance constraints, so it has no duals to plot.")
    table = table.iloc[np.argsort(table.max(axis=1).to_numpy(), kind="stable")]
    ax, height = _rows(ax, table.index), 0.8 / table.shape[1]
    for place, ((arm, costs), (colour, _, _), hatch) in enumerate(
        zip(table.items(), _styles(), itertools.cycle(("", "///", "...", "xx")), strict=False)
    ):
        rows = np.arange(len(table)) - 0.4 + height * (place + 0.5)
        ax.barh(rows, costs, height, color=colour, hatch=hatch, edgecolor="white", label=_text(f"arm {arm}"), zorder=2)
    ax.set_xlabel("Dual value: the objective's fall per unit of tolerance")
    if table.shape[1] > 1:
        ax.legend(loc="lower right")
    return ax


def convergence(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The objective by round, for a Fit whose `model` has a `history`, or for the result of `alternate`."""
    history = getattr(getattr(result, "model", result), "history", None)
    if history is None:
        raise DataError(
            "This result has no history of its objective: only alternating methods have one. Yours can return "
            "task.weighting(weights, model={'history': rounds.history})."
        )
    ax = _axes(ax)
    ax.plot(np.arange(1, len(history) + 1), history, color=_COLOURS[0], marker="o", markersize=4)
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="Round", ylabel="Objective")
    return ax


def forest(table: pd.DataFrame, *, reference: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """The estimates and intervals of a `compare` or `rank_features` table.

    Args:
        table: The table.
        reference: Where to draw a second line, such as an experiment's answer.
        ax: Where to draw.
    """
    _check_table(table, ["estimate", "ci_low", "ci_high"], "compare")
    table = table.iloc[::-1]
    ax, rows = _rows(ax, table.index, height=0.35), np.arange(len(table))
    ax.hlines(rows, table["ci_low"], table["ci_high"], color=_COLOURS[0], linewidth=1.6)
    ax.scatter(table["estimate"], rows, color=_COLOURS[0], zorder=3)
    for row in rows[table["estimate"].isna()]:
        ax.annotate(
            "no estimate", (0.5, row), xycoords=("axes fraction", "data"), color=_GREY, ha="center", va="center"
        )
    ax.axvline(0 if table.attrs.get("scale", "difference") == "difference" else 1, color=_GREY, linewidth=0.8)
    if reference is not None:
        ax.axvline(reference, color=_COLOURS[1], linestyle="--", label="reference")
        ax.legend()
    ax.set_xlabel("Estimate and confidence interval")
    return ax


def _variable(study: Study, given: Any) -> tuple[Hashable, pd.Index, Array, bool]:
    """A variable's name, its terms' labels and values in the user's units, and whether their means say it all."""
    series = None if isinstance(given, Hashable) else vector(study.frame, given, "covariate")
    name = given if series is None else "values" if series.name is None else series.name
    places = [place for place, term in enumerate(study.terms) if name in (term.name, term.column)]
    if places and (series is None or (has_column(study.frame, name) and series.equals(study.frame[name]))):
        columns = np.asarray(study.lean_X[:, places]) * study.scaling.scale[places] + study.scaling.centre[places]
        return name, study.names[places], columns, len(places) > 1 or study.scaling.two_valued[places[0]]
    if series is None:
        known = dict.fromkeys(study.columns)
        raise DataError(
            f"{name!r} is not a covariate of this fit. {suggestion(name, known)} Pass any other column as a Series."
        )
    found = read_covariate(series.iloc[study.positions[study.sampled]], name)
    if (missing := found.missing()) is not None:
        raise DataError(f"{name!r} is missing or infinite in {counted(missing.sum(), 'row')}. Fill them to plot it.")
    if found.levels is None:
        labels = pd.Index([name], tupleize_cols=False)
        return name, labels, found.values.astype(float)[:, None], len(np.unique(found.values)) == 2
    labels = pd.Index([f"{name}[{level}]" for level in found.levels])
    return name, labels, found.values[:, None] == np.arange(len(labels)), True


def _axes(ax: "Axes | None", height: float = 4) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not hasattr(ax, "set_yticks"):
        raise DataError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def _rows(ax: "Axes | None", labels: pd.Index, height: float = 0.28) -> "Axes":
    """Axes with one labelled row for each term."""
    many = len(labels) > 30
    ax = _axes(ax, min(max(2.4, 1.1 + len(labels) * (0.16 if many else height)), 200))
    ax.set_yticks(
        np.arange(len(labels)), [str(label) for label in labels], fontsize=8 if many else 10, parse_math=False
    )
    ax.set_ylim(-0.7, len(labels) - 0.3)
    ax.grid(axis="y", color="#E6E6E6", zorder=0)
    ax.tick_params(axis="x", labeltop=many)
    return ax


def _styles() -> Iterator[tuple[str, str, str]]:
    return zip(itertools.cycle(_COLOURS), itertools.cycle("os^DvPX*"), itertools.cycle(("-", "--", "-.", ":")))


def _dodge(count: int) -> np.ndarray:
    """Vertical shifts that keep equal values from hiding each other."""
    return (np.arange(count)[::-1] - (count - 1) / 2) * min(0.2, 0.7 / count)


def _text(label: object) -> str:
    """A user's label, kept from being read as mathematics or as a hidden legend entry."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _check(fit: Any) -> Fit:
    if not isinstance(getattr(fit, "internals", None), Result):
        raise DataError(f"This plot takes a Fit, not a {type(fit).__name__}.")
    return fit


def _check_table(table: Any, columns: list[str], source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns):
        raise DataError(f"This plot takes the table of {source}, with the columns {', '.join(columns)}.")


def _named(fits: Any) -> list[tuple[Hashable, Fit]]:
    if isinstance(fits, Mapping | list | tuple) and not fits:
        raise DataError("There are no fits to plot.")
    if isinstance(fits, Mapping):
        return [(name, _check(fit)) for name, fit in fits.items()]
    if isinstance(fits, list | tuple):
        return list(zip(numbered([_check(fit).method.short_name for fit in fits]), fits, strict=True))
    return [("after", _check(fits))]
