"""Put a fit's rule together, and check it against the fit's own weights."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Study
from balancing.data.chunk import DATA, NEGLIGIBLE, TableReader
from balancing.data.encoder import Encoder, Grouping
from balancing.data.formula import Source
from balancing.data.frame import has_column
from balancing.data.recipes import CodeColumn
from balancing.data.row_functions import NewRows, RowValue, Where, has_value
from balancing.errors import NoRule
from balancing.modelling.checks.exclusion import lost_outside_target, wanted_means
from balancing.modelling.weighting import FittedPart, fitted_parts
from balancing.request import Run
from balancing.rules.rule import AT_ONCE, Case, Rule
from balancing.support.arrays import Array, chunks
from balancing.support.rows import Ends, map_rows

AGREEMENT = 1e-4  # with the fit's weights, which a general solver finds less closely than the rule gives them


def rule_of(run: Run) -> Rule:
    study, request = run.study, run.request
    try:
        parts = fitted_parts(study, run.weighting)
        encoder, weights = _encoder(study), run.weighting.with_mean_one(study)
        cases = [
            case
            for place, part in enumerate(parts)
            for case in _cases(part, weights[part.rows], [each[1:] for each in study.lost_levels if each[0] == place])
        ]
    except NoRule as reason:
        raise NoRule(f"This fit of {request.method.name} has no rule for new rows: {reason}.") from None
    given = {"sample_weights": request.sample_weights, "frequency_weights": request.frequency_weights}
    given |= {name: getattr(request.design, name, None) for name in ("by", "observed")}
    options = {name: _as_label(request.data, value) for name, value in given.items() if value is not None}
    ranges = {each.label: _widened(each.ends) for each in encoder.columns.values() if each.ends}
    is_array = list(request.data.columns) == list(range(len(request.data.columns)))
    width = len(request.data.columns) if is_array else None
    return Rule(request.method.name, study.target.name, encoder, tuple(cases), options, ranges, width)


def _encoder(study: Study) -> Encoder:
    """The study's encoder, for rows of the data alone."""
    fitted = study.encoder
    assert fitted is not None
    codes = [each.code for recipe in fitted.recipes for each, _ in recipe.parts if isinstance(each, CodeColumn)]
    for each in (each for each in codes if not each.is_row_by_row):
        raise NoRule(f"the value of {each.code.label!r} in one row depends on other rows. Make it a column")
    # A category's type lists all its labels, which may be names, so it is kept only if some code needs it.
    typed = {Source(label) for each in codes if each.reads_types for label in each.code.variables}
    direct = fitted.reader.direct
    columns = {
        source: each if source in typed else each.untyped(source in direct) for source, each in fitted.columns.items()
    }
    recipes = {each.term.name: each for each in (*fitted.recipes, *(recipe for recipe, _ in study.target.bounds))}
    own = fitted.reader
    least = {DATA: float(f"{NEGLIGIBLE * fitted.units.get(DATA, 1):.2g}")}  # rounded, as it comes from one row
    reader = TableReader(own.products, own.missing, own.treatment, least=least, as_labels=own.as_labels)
    return Encoder(reader, columns, Grouping([]), recipes=list(recipes.values()))


def _cases(part: FittedPart, weights: Array, trimmed: list[Any]) -> Iterator[Case]:
    """A case for each arm. `weights` are the fit's for the part's rows, and `trimmed` the levels that it left out."""
    study = part.study
    assert study.encoder is not None
    levels = {each.term.name for each in study.encoder.recipes if any(code is not None for _, code in each.parts)}
    levels -= {name for name, _ in trimmed}
    unseen = tuple(term.name for term in study.skipped if term.name in levels and not term.value)
    for arm, rows in study.groups.items():
        if arm in study.arms:
            own = weights[study.arms[arm]]
            weight = _checked(_proportional(part, arm), study, study.arms[arm], own)
            for term, value in (each for each in trimmed if not _holds(study, arm, *each)):
                weight = Where(has_value(term, value), 0.0, weight)
            case = Case(part.subgroup, arm, weight)
            yield replace(case, largest=float(np.abs(own).max()), unseen=unseen) if arm in study.reweighted else case
        elif rows.stop <= study.sampled.stop:  # its rows only describe the target, as those without an outcome do
            yield Case(part.subgroup, arm, 0.0)


def _proportional(part: FittedPart, arm: Hashable) -> RowValue:
    """An arm's weights on some scale. A value that the target lacks gets exactly 0, where a solver only came near."""
    study, weights = part.study, part.weighting.of(part.study, arm)
    if weights.rule is None:
        raise NoRule(
            "its weights come neither from a solved problem in arm.w nor from a propensity model's coefficients"
        )
    function = weights.rule()
    for place in lost_outside_target(study, arm, weights) if arm in study.reweighted else ():
        value = study.in_units(wanted_means(study, arm))[place]
        is_inside = has_value(study.terms[place].name, value, study.scale[place] + 1e-6 * abs(value))
        function = Where(is_inside, function, 0.0)
    return function


def _holds(study: Study, arm: Hashable, name: Hashable, value: float) -> bool:
    """Whether some row of an arm has this value of a two-valued term."""
    if name not in study.names:
        return False
    ends = (study.in_units(end)[study.names.get_loc(name)] for end in study.range_of(arm))
    return any(math.isclose(end, value, abs_tol=1e-9) for end in ends)


def _checked(function: RowValue, study: Study, rows: slice, weights: Array) -> RowValue:
    """The function on the scale of some rows' weights, if it gives those."""
    frame = study.frame if isinstance(study.frame, pd.DataFrame) else None  # only a rule in memory reads it
    shared = {"function": function, "frame": frame, "terms": study.terms, "scaling": study.scaling}
    with np.errstate(all="ignore"):
        found = map_rows(_evaluated, study.lean_X[rows], study.as_given(rows), study.positions[rows], **shared)
        scale = weights.sum() / found.sum()
        gap = np.max(np.abs(found * scale - weights) / np.maximum(np.abs(weights), 1))
    if not gap <= AGREEMENT:
        raise NoRule(
            "its weights do not follow from each row's covariates and sampling weight. They may depend on other "
            "columns or on the outcome, or the optimum may not be unique"
        )
    return function * float(scale)


def _evaluated(X: Any, s: Array, positions: Array, *, function: RowValue, frame: Any, **units: Any) -> Array:
    found = np.empty(len(s))
    for some in chunks(len(s), AT_ONCE):
        table = partial(pd.DataFrame.take, frame, positions[some])
        found[some] = NewRows.of(X[some], s[some], table, **units)[function]
    return found


def _as_label(frame: Any, given: Any) -> Any:
    """An option as a column's label, or a list of them. None if it was given by values that no column has."""
    if has_column(frame, given):
        return given
    if isinstance(given, list) and len(given) != len(frame) and all(has_column(frame, each) for each in given):
        return given
    is_column = isinstance(given, pd.Series) and has_column(frame, given.name) and given.equals(frame[given.name])
    return given.name if is_column else None


def _widened(ends: Ends) -> tuple[float, float]:
    """A range with half its length added on each side. It is rounded outward, so that it gives no row's value away."""
    low, high = float(ends.low), float(ends.high)
    if not 0 < high - low < np.inf:
        return low, high
    step = 10.0 ** math.floor(math.log10(high - low) - 1)
    return step * math.floor((low - (high - low) / 2) / step), step * math.ceil((high + (high - low) / 2) / step)
