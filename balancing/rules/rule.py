"""Read new rows as the fit's were read, and give each the weight of its arm's rule."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA, Chunk, Used
from balancing.data.columns import Column, crossed, recoded
from balancing.data.convert import as_frame, from_array, is_dask, present
from balancing.data.encoder import Encoder
from balancing.data.faults import refuse_weights, warn_of_empty_rows
from balancing.data.frame import column, rows_named
from balancing.data.frequencies import read_counts
from balancing.data.matrix import RawTerms
from balancing.data.recipes import Encoded
from balancing.data.row_functions import NewRows, RowValue
from balancing.data.sample import read_observed, read_subgroups
from balancing.data.text import folded
from balancing.data.treatment import as_arms, label_among, refuse_missing
from balancing.errors import DataError, counted, listing, warn
from balancing.partitions.tables import map_with_series
from balancing.support.arrays import Array, chunks

AT_ONCE = 20_000  # rows whose terms are written out together
HEAVY = 20  # times the largest weight of the fit, beyond which a weight gets a warning


@dataclass(frozen=True)
class Case:
    """The rule for the rows of one arm, in one subgroup if the fit had any.

    Attributes:
        largest: The largest weight that the fit gave, if it reweighted the arm.
        unseen: The terms of levels that none of those rows had, so that the `weight` knows nothing of them.
    """

    subgroup: tuple[Hashable, ...]
    arm: Hashable
    weight: RowValue
    largest: float = np.inf
    unseen: tuple[Hashable, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """What `load` returns: a fit's rule for new rows, without its data.

    Attributes:
        method: The name of the method.
        estimand: As in `Fit.estimand`.
    """

    method: str
    estimand: str
    encoder: Encoder
    cases: tuple[Case, ...]
    options: Mapping[str, Any]  # the fit's `sample_weights`, `by` and so on, as labels. None if it was given values
    ranges: Mapping[Hashable, tuple[float, float]]  # by numeric column, beyond which a value is far out
    width: int | None  # the number of columns, if the data was an array

    def __repr__(self) -> str:
        columns = dict.fromkeys(source.label for source in self.encoder.columns)
        return f"<Rule of {self.method} for the {self.estimand}, on {listing(columns)}>"

    def predict(
        self,
        rows: Any,
        *,
        sample_weights: Any = None,
        frequency_weights: Any = None,
        by: Any = None,
        observed: Any = None,
    ) -> pd.Series:
        """The weights of some rows, with their index. The arguments are those of `Fit.predict`."""
        given = {"sample_weights": sample_weights, "frequency_weights": frequency_weights, "by": by}
        options = self._chosen({**given, "observed": observed})
        if is_dask(rows):
            return map_with_series(self._weights, rows, options)
        if isinstance(rows, np.ndarray) and self.width is not None:
            rows = from_array(rows, "rows")
            if rows.shape[1] != self.width:
                raise DataError(f"The fit's data had {counted(self.width, 'column')}, but rows has {rows.shape[1]:,}.")
        return self._weights(as_frame(rows, "rows"), options)

    def _chosen(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Each of the fit's options, as it is given here or else by the fit's own label."""
        for name in (name for name, value in given.items() if value is not None and name not in self.options):
            raise DataError(f"The fit had no {name}=, so its rule takes none.")
        chosen = {name: label if given[name] is None else given[name] for name, label in self.options.items()}
        for name in (name for name, value in chosen.items() if value is None):
            raise DataError(f"The fit's {name}= was no column of its data. Pass {name}= for these rows too.")
        return chosen

    def _weights(self, frame: pd.DataFrame, options: Mapping[str, Any]) -> pd.Series:
        """Rows that the fit would have left out get 0."""
        reader, weights = self.encoder.reader, np.zeros(len(frame))
        counts = read_counts(frame, options["frequency_weights"]) if "frequency_weights" in options else None
        chunk = reader.read_rows(frame, self._used(frame, options.get("sample_weights"), counts))
        encoded, positions = self.encoder.encode(chunk), chunk.kept(chunk.used.positions)
        s = np.ones(encoded.size) if chunk.used.weights is None else chunk.kept(chunk.used.weights)
        is_far = self._warn_of_far_rows(frame, encoded, positions)
        is_heavy = np.zeros(len(frame), dtype=bool)
        for case, members in self._members(chunk, positions, options):
            for some in (members[span] for span in chunks(len(members), AT_ONCE)):
                raw = RawTerms(self.encoder.recipes, encoded, [some], positions, typical=AT_ONCE)
                rows = NewRows(raw.matrix, raw.terms, s[some], partial(frame.take, positions[some]))
                with np.errstate(all="ignore"):
                    weights[positions[some]] = found = rows[case.weight]
                _check_seen(case, rows)
                is_heavy[positions[some]] = np.abs(found) > HEAVY * case.largest
        _check_finite(frame, weights)
        if is_heavy.any() and not is_far:
            warn(
                f"The weight is over {HEAVY} times the fit's largest in {rows_named(frame, np.flatnonzero(is_heavy))}, "
                "so the fit saw no row like them. To bound such weights, fit with constraints=[bl.MaxWeight(...)]."
            )
        return pd.Series(weights if counts is None else weights * counts, frame.index, name="weight", copy=False)

    def _used(self, frame: pd.DataFrame, sample_weights: Any, counts: Array | None) -> Used:
        used = self.encoder.reader.used(frame, sample_weights, DATA)
        warn_of_empty_rows(used.empty, DATA)
        if counts is not None:
            is_counted = counts[used.positions] > 0
            used = Used(used.positions[is_counted], None if used.weights is None else used.weights[is_counted])
        if used.weights is not None and (is_bad := ~(np.isfinite(used.weights) & (used.weights > 0))).any():
            raise refuse_weights(DATA, rows_named(frame, used.positions[is_bad]))
        return used

    def _members(self, chunk: Chunk, positions: Array, options: Mapping[str, Any]) -> Iterator[tuple[Case, Array]]:
        """Each case with its rows, by their places among those that are kept. A lost outcome's row is in none."""
        arms = list(dict.fromkeys(case.arm for case in self.cases))
        codes = np.zeros(len(positions), dtype=np.int8) if chunk.treatment is None else _arm_codes(chunk, arms)
        by = options.get("by", [])
        is_crossed = isinstance(by, list | tuple) and len(by) == len(self.cases[0].subgroup)
        subgroups = [read_subgroups(chunk.frame, each, positions)[0] for each in (by if is_crossed else [by])]
        keys: list[tuple[Hashable, ...]] = [(arm,) for arm in arms]
        if subgroups:
            codes, keys = crossed([Column("arm", codes, arms), *subgroups])
        if "observed" in options:
            codes = np.where(read_observed(chunk.frame, options["observed"], positions), codes, -1)
        cases = {(case.arm, *map(folded, case.subgroup)): case for case in self.cases}
        for code, (arm, *cell) in enumerate(keys):
            if (key := (arm, *map(folded, cell))) not in cases:
                named = ", ".join(f"{each.label} = {value!r}" for each, value in zip(subgroups, cell, strict=True))
                raise DataError(f"None of the fit's rows was in the subgroup {named}, so it has no rule.")
            yield cases[key], np.flatnonzero(codes == code)

    def _warn_of_far_rows(self, frame: pd.DataFrame, encoded: Encoded, positions: Array) -> bool:
        columns = {each.label: each.values for each in encoded.columns.values() if each.levels is None}
        far = {
            label: (columns[label] < low) | (columns[label] > high)
            for label, (low, high) in self.ranges.items()
            if encoded.size and not low <= columns[label].min() <= columns[label].max() <= high
        }
        if far:
            where = rows_named(frame, positions[np.logical_or.reduce(list(far.values()))])
            warn(
                f"The values of {listing(far)} lie far outside the fit's range in {where}. The rule extrapolates there."
            )
        return bool(far)


def _arm_codes(chunk: Chunk, arms: list[Hashable]) -> Array:
    """Each kept row's place among the fit's arms."""
    assert chunk.treatment is not None
    treatment = as_arms(chunk.treatment)
    if (gaps := treatment.missing()) is not None:
        cells = column(chunk.frame, treatment.label, "treatment").iloc[chunk.used.positions[gaps]]
        raise refuse_missing(treatment.label, rows_named(chunk.frame, chunk.used.positions[gaps]), cells)
    levels = treatment.levels or []
    pairs = zip(levels, present(treatment.values, len(levels)), strict=True)
    places = [arms.index(label_among(level, arms, str(treatment.label))) if occurs else -1 for level, occurs in pairs]
    return recoded(chunk.kept(treatment.values), places, len(arms))


def _check_seen(case: Case, rows: NewRows) -> None:
    if case.unseen and (held := np.ones(len(rows.weights)) @ rows.terms(case.unseen) != 0).any():
        whose = f"in the subgroup {listing(case.subgroup)}" if case.subgroup else "in use"
        raise DataError(
            f"Some rows have {listing(np.array(case.unseen, dtype=object)[held])}, which none of the fit's rows "
            f"{whose} has. Merge it with a level that they have, or leave those rows out."
        )


def _check_finite(frame: pd.DataFrame, weights: Array) -> None:
    if len(bad := np.flatnonzero(~np.isfinite(weights))):
        raise DataError(
            f"The rule gives no finite weight to {rows_named(frame, bad)}, as the fit's arm had none so extreme. "
            "Leave them out, or fit with a cap such as constraints=[bl.MaxWeight(50)], or with IPW(clip=0.01)."
        )
