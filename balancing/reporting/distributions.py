"""Plots of one covariate in each arm, before and after weighting."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.data.columns import read_covariate
from balancing.data.frame import has_column, vector
from balancing.errors import DataError, counted, suggestion
from balancing.modelling.weighting import Weighting
from balancing.reporting import Group, groups
from balancing.reporting.drawing import Fit, as_text, axes, checked, dodge, labelled_rows, styles
from balancing.support.arrays import Array, chunks, effective_size
from balancing.support.options import check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Curve = Callable[[Array, Array], tuple[Array, Array]]  # from values and their weights to a line's points


class Variable(NamedTuple):
    """A covariate's terms, as `columns` in the user's units. If it `has_levels`, their means describe it fully."""

    name: Hashable
    labels: pd.Index
    columns: Array
    has_levels: bool


def distribution(fit: Fit, covariate: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a covariate's distribution in each arm, before and after weighting.

    A numeric covariate gets its cumulative distribution functions. A factor, or a column with two values, gets its
    shares. For a dose, the two groups are the rows above its median and the rest. For treatments over time, the groups
    are those of the treatment in the covariate's own period, and the plot shows what the past leaves unexplained of the
    covariate.

    Args:
        fit: The Fit.
        covariate: A covariate's label. Or any values, as an array or as a Series with the frame's index.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.
    """
    (name, labels, columns, has_levels), traces = _drawn(checked(fit, "distribution"), covariate)
    if not has_levels:
        return _curves(axes(ax), traces, columns[:, 0], _steps, name, "Share at or below", "steps-post")
    ax = labelled_rows(ax, labels)
    for trace in traces:
        means, rows = trace.group.p @ columns[trace.group.rows], np.arange(len(labels)) + trace.shift
        face, edge = "white" if trace.is_before else trace.colour, trace.colour
        ax.scatter(means, rows, marker=trace.marker, label=trace.label, zorder=2, facecolors=face, edgecolors=edge)
    ax.set_xlabel("Mean")
    ax.legend()
    return ax


def density(fit: Fit, covariate: Any, *, bandwidth: float | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot a numeric covariate's smoothed density in each arm, before and after weighting.

    Args:
        fit: The Fit.
        covariate: As for `distribution`.
        bandwidth: The SD of the Gaussian kernel, in the covariate's units. All curves share it, so that they can be
            compared. By default it follows Silverman's rule, at the smallest effective size.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.
    """
    (name, _, columns, has_levels), traces = _drawn(checked(fit, "density"), covariate)
    if has_levels or not np.ptp(columns):
        raise DataError(f"{name!r} has levels, or too few values for a density. Use plots.distribution().")
    values = columns[:, 0]
    if bandwidth is None:
        sd = min(values.std(), np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34 or np.inf)
        size = min(effective_size(each.group.p) for each in traces if not each.group.is_mean)
        bandwidth = 0.9 * sd * size**-0.2
    check_number("bandwidth", bandwidth, above=0)
    # Outliers can make an even grid too coarse, so it also has points near the values' quantiles.
    quantiles = np.quantile(values, np.linspace(0, 1, 100), method="nearest")
    near = np.add.outer(quantiles, np.linspace(-4, 4, 17) * bandwidth)
    grid = np.union1d(np.linspace(near.min(), near.max(), 500), near)
    return _curves(axes(ax), traces, values, partial(_smoothed, grid, bandwidth), name, "Density", "default")


class Trace(NamedTuple):
    """A group before or after weighting, and how it is drawn."""

    group: Group
    label: str
    is_before: bool
    colour: str
    marker: str
    line: str
    shift: float


def _drawn(fit: Fit, covariate: Any) -> tuple[Variable, list[Trace]]:
    """What to draw: the covariate's values, and each group before and after weighting."""
    study, weighting = fit.internals.study, fit.internals.weighting
    variable, pairs = groups_to_draw(study, weighting, covariate)
    return variable, list(_traces(pairs))


@overridable
def groups_to_draw(study: Study, weighting: Weighting, covariate: Any) -> tuple[Variable, list[tuple[Group, Group]]]:
    """A covariate's values, and the groups to compare in it, each before weighting and after."""
    variable = variable_of(study, covariate)
    pairs = zip(groups(study, None), groups(study, weighting), strict=True)
    # Values that the user passed cover only the sample, so a known population is then left out.
    return variable, [(before, after) for before, after in pairs if before.rows.stop <= len(variable.columns)]


def _traces(pairs: Sequence[Sequence[Group]]) -> Iterator[Trace]:
    """Each group before and after weighting, or only once if its weights did not change."""
    for (before, after), style, shift in zip(pairs, styles(), dodge(len(pairs)), strict=False):
        if has_moved := not np.allclose(before.p, after.p, atol=0):
            yield Trace(before, as_text(f"{before.name}, before"), True, *style, shift)
        yield Trace(after, as_text(after.name + ", after" * has_moved), False, *style, shift)


def _curves(
    ax: "Axes", traces: list[Trace], values: Array, curve: Curve, name: Hashable, height: str, joins: str
) -> "Axes":
    for trace in traces:
        own = values[trace.group.rows]
        style: dict[str, Any] = {"color": trace.colour, "linestyle": trace.line}
        if trace.group.is_mean:
            ax.axvline(own[0], label="target mean", **style)
        else:
            width = 0.7 if trace.is_before else 2
            ax.plot(*curve(own, trace.group.p), drawstyle=joins, linewidth=width, label=trace.label, **style)
    ax.set(xlabel=as_text(name), ylabel=height)
    ax.legend()
    return ax


def _steps(values: Array, p: Array) -> tuple[Array, Array]:
    steps, ties = np.unique(values, return_inverse=True)
    return np.append(steps[0], steps), np.append(0, np.bincount(ties, p).cumsum())


def _smoothed(grid: Array, bandwidth: float, values: Array, p: Array) -> tuple[Array, Array]:
    # Values within a fiftieth of the bandwidth are merged, so that many rows cost little.
    centres, ties = np.unique(np.round((values - grid[0]) / bandwidth * 50) / 50, return_inverse=True)
    mass, indices = np.bincount(ties, p), (grid - grid[0]) / bandwidth
    heights = [np.exp(-np.square(indices[:, None] - centres[each]) / 2) @ mass[each] for each in chunks(len(mass), 512)]
    return grid, np.sum(heights, axis=0) / (bandwidth * np.sqrt(2 * np.pi))


def variable_of(study: Study, given: Any) -> Variable:
    """Read the argument `covariate`: a label of the study's own, or the user's values."""
    series = None if isinstance(given, Hashable) else vector(study.frame, given, "covariate")
    name = given if series is None else "values" if series.name is None else series.name
    indices = [index for index, term in enumerate(study.terms) if term.name == name]
    indices = indices or [index for index, term in enumerate(study.terms) if term.column == name]
    if indices and (series is None or (has_column(study.frame, name) and series.equals(study.frame[name]))):
        columns = np.asarray(study.lean_X[:, indices]) * study.scaling.scale[indices] + study.scaling.centre[indices]
        return Variable(name, study.names[indices], columns, len(indices) > 1 or study.scaling.two_valued[indices[0]])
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
        return Variable(name, labels, found.values.astype(float)[:, None], len(np.unique(found.values)) == 2)
    labels = pd.Index([f"{name}[{level}]" for level in found.levels])
    return Variable(name, labels, found.values[:, None] == np.arange(len(labels)), True)
