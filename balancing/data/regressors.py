"""The columns that a regression's terms give the rows of a study's arms.

They come from a profile, an encoder and a schema sample, as the covariates do. But formulaic forms the products, since
a factor's first level must be its reference.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from balancing.data.chunk import DATA, Chunk, TableReader, Used
from balancing.data.code import Code, model_columns
from balancing.data.columns import Column, is_category
from balancing.data.encoder import Encoder, Grouping
from balancing.data.formula import Product, Source, labels_of, quoted, sources_of
from balancing.data.frame import column, find
from balancing.data.profile import Profile, profiled
from balancing.data.recipes import Encoded
from balancing.data.schema import schema_sample
from balancing.data.study import Study
from balancing.errors import DataError, MissingValues, listing, warn
from balancing.support.arrays import Array
from balancing.support.rows import map_rows, sum_rows

FormulaTerm: TypeAlias = list[tuple[str, Any]]  # a formula's term, as `read_terms` gives it


@dataclass(frozen=True)
class Known(Source):
    """Something that the study knows of each row, and that goes beside the formula's columns."""


GROUP = Known("group")  # its number
PLACE = Known("place")  # in the chunk, before its rows were put in the user's order


class ArmRows:
    """The rows of a study's arms, with an encoder for the columns that some parts of a formula read."""

    def __init__(self, study: Study, parts: list[Source | Code]):
        self.study = study
        self.parts = [part for part in parts if not self._names_two_arms(part)]
        products: list[Product] = [(part,) for part in self.parts]
        positions, groups = study.of_arms(study.positions, study.arms), study.of_arms(study.group_numbers, study.arms)
        self.size = len(positions)
        self.cells = {label: column(study.frame, label, "covariate").iloc[positions] for label in labels_of(products)}
        self.arrays = positions, groups, list(self.cells.values())
        self.floats: dict[Hashable, bool] = {}  # by column, whether it holds floats
        self.whole: OrderedChunk | None = None  # if the rows are one chunk
        reader, profiles = profiled(TableReader(products, "raise"), self._profile)
        self.encoder = Encoder.fit(reader, profiles, Grouping([]), {}, self._distinct)
        _check_complete(profiles[DATA], products)

    def _profile(self, reader: TableReader) -> dict[str, Profile]:
        profile, self.floats, self.whole = sum_rows(_profile, *self.arrays, reader=reader, size=self.size)
        return {DATA: profile}

    def _distinct(self, label: Hashable) -> int:
        return len(pd.unique(np.concatenate(sum_rows(_distinct, self.cells[label]))))

    def _total(self, function: Callable[[Encoded], Any]) -> Any:
        if self.whole is not None:
            return function(self.whole.encoded(self.encoder))
        return sum_rows(_of_encoded, *self.arrays, encoder=self.encoder, apply=function)

    def columns(self, terms: list[FormulaTerm], text: str, full_rank: bool = True) -> tuple[list[str], Array]:
        """The names and the columns of some terms in these parts, with 0 in the study's other rows."""
        import formulaic
        from formulaic.parser import types

        parts = {label: part for term in terms for label, part in term if part is not None}
        direct = [part for part in parts.values() if isinstance(part, Source)]
        levels = {source: self._levels(source) for source in direct}
        inputs = Inputs(parts, levels, set(filter(self._is_read_as_arms, direct)))
        sample = schema_sample(self._total, [*self.parts, GROUP], self.size)
        factors = (
            [types.Factor(label, eval_method="lookup" if part else "literal") for label, part in term] for term in terms
        )
        formula = formulaic.Formula([types.Term(each) for each in factors])
        spec, found = model_columns(formula, inputs.values(sample), sample.size, text, full_rank)
        if self.whole is not None:  # they were their own sample
            found = _in_study_order(found, sample)
        else:
            found = map_rows(_of_encoded, *self.arrays, encoder=self.encoder, apply=partial(inputs.columns, spec, text))
        return list(spec.column_names), self.study.from_arms(found, self.study.arms)

    def _is_treatment(self, part: Source | Code) -> bool:
        columns, treatment = self.study.frame.columns, self.study.treatment
        if isinstance(part, Code) or treatment is None:
            return False
        return find(columns, part.label) == find(columns, treatment)

    def _names_two_arms(self, part: Source | Code) -> bool:
        """Whether it is a treatment of two arms that are text. The study has read those, in all their spellings."""
        arms = self.study.arms
        return self._is_treatment(part) and len(arms) == 2 and all(isinstance(arm, str) for arm in arms)

    def _is_read_as_arms(self, source: Source) -> bool:
        """Whether it is a treatment that must be coded anew, so that it compares the treated with the controls."""
        arms: list[Any] = list(self.study.arms)
        if not self._is_treatment(source) or len(arms) != 2:
            return False
        is_factor = self._names_two_arms(source) or self.encoder.columns[source].levels is not None
        return is_factor or arms[1] - arms[0] != 1

    def _levels(self, source: Source) -> pd.Index | None:
        """A factor's levels. Any that were floats in the data are floats again, as the names should show them."""
        arms = list(self.study.arms)
        levels = arms if self._is_read_as_arms(source) else self.encoder.columns[source].levels
        if levels is None:
            if self._is_treatment(source) and len(arms) > 2:
                warn(
                    f"The formula takes the arms {listing(arms)} as numbers, and fits one slope through them. For a "
                    f"coefficient for each, write C({quoted(source.label)})."
                )
            return None
        if len(levels) == 1:
            raise DataError(f"The formula's factor {source.label!r} has only one level in these rows. Leave it out.")
        return pd.Index(levels, dtype=float if self.floats.get(source.label) else object, tupleize_cols=False)


@dataclass(frozen=True, eq=False)
class Inputs:
    """What formulaic is to see for each of a formula's `parts`.

    Attributes:
        levels: Those of each column that is a factor, and None for numbers.
        arms: The columns whose codes are the arms' numbers.
    """

    parts: dict[str, Source | Code]
    levels: dict[Source, pd.Index | None]
    arms: set[Source]

    def values(self, rows: Encoded) -> dict[str, Any]:
        return {label: self._value(part, rows) for label, part in self.parts.items()}

    def _value(self, part: Source | Code, rows: Encoded) -> Any:
        if isinstance(part, Code):
            return rows.value_of(part)
        values = rows.columns[GROUP if part in self.arms else part].values
        if self.levels[part] is None:
            return pd.Series(values.astype(float))  # so that no product of whole numbers can overflow
        return pd.Series(pd.Categorical.from_codes(values, self.levels[part]))

    def columns(self, spec: Any, text: str, rows: Encoded) -> Array:
        """One chunk's rows of the columns that a `spec` describes."""
        if not rows.size:
            return np.empty((0, len(spec.column_names)))
        return _in_study_order(model_columns(spec, self.values(rows), rows.size, text)[1], rows)


def _in_study_order(values: Array, rows: Encoded) -> Array:
    found = np.empty_like(values)
    found[rows.columns[PLACE].values] = values
    return found


def _check_complete(profile: Profile, products: list[Product]) -> None:
    gaps = {source.label: profile.gaps[source] for source in sources_of(products) if source in profile.gaps}
    if gaps:
        where = ", and its ".join(f"column {label!r} is missing or infinite in {rows}" for label, rows in gaps.items())
        raise MissingValues(
            f"The formula's {where}. No row is dropped in silence. Impute the values several times, and join the "
            "estimates with bl.pool. A fit without those rows would make the others stand for them, which is right "
            "only if they could have had a value."
        )


# These run on each chunk. `cells` has a Series for each column that the reader reads.


class OrderedChunk(NamedTuple):
    """A chunk in the user's order, which a formula's code such as x.shift() must see, and what is `known` of it."""

    chunk: Chunk
    known: dict[Source, Column]

    @classmethod
    def of(cls, reader: TableReader, positions: Array, groups: Array, cells: list[pd.Series]) -> "OrderedChunk":
        order = np.argsort(positions, kind="stable")
        frame = pd.DataFrame({place: each.array for place, each in enumerate(cells)}, copy=False)
        frame.columns = pd.Index(labels_of(reader.products), dtype=object, tupleize_cols=False)
        frame.index = cells[0].index if cells else pd.RangeIndex(len(order))
        chunk = reader.read_rows(frame.iloc[order], Used(np.arange(len(order))))
        return cls(chunk, {GROUP: Column(GROUP.label, groups[order]), PLACE: Column(PLACE.label, order)})

    def encoded(self, encoder: Encoder) -> Encoded:
        rows = encoder.encode(self.chunk)
        return replace(rows, columns=rows.columns | self.known)


def _profile(
    positions: Array, groups: Array, cells: list[pd.Series], reader: TableReader, size: int
) -> tuple[Profile, dict[Hashable, bool], OrderedChunk | None]:
    """Also which columns hold floats; and the chunk itself if it has all the `size` rows, to spare a second reading."""
    reading = OrderedChunk.of(reader, positions, groups, cells)
    floats = dict(zip(labels_of(reader.products), map(_holds_floats, cells), strict=True))
    return Profile.of(reading.chunk, reader), floats, reading if len(positions) == size else None


def _holds_floats(series: pd.Series) -> bool:
    return (series.cat.categories if is_category(series) else series).dtype.kind == "f"


def _distinct(cells: pd.Series) -> list[Array]:
    return [cells.dropna().drop_duplicates().to_numpy()]


def _of_encoded(
    positions: Array, groups: Array, cells: list[pd.Series], encoder: Encoder, apply: Callable[[Encoded], Any]
) -> Any:
    return apply(OrderedChunk.of(encoder.reader, positions, groups, cells).encoded(encoder))
