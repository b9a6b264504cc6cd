"""The rows of one call, on their way to a study: profile the tables, fit an encoder, and build the study with it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from balancing.data import faults
from balancing.data.chunk import DATA, TARGET, Chunk, TableReader, Used, taken
from balancing.data.encoder import Encoder, Grouping, units_of
from balancing.data.formula import columns_of
from balancing.data.frame import column
from balancing.data.matrix import RawTerms
from balancing.data.profile import Profile, over_tables, profiled
from balancing.data.recipes import Encoded, Feature, Recipe, with_distinct_names
from balancing.data.sample import Sample, read_observed, sample_of, slices
from balancing.data.scaling import Scaling
from balancing.data.study import Study, build
from balancing.data.target import Target
from balancing.errors import listing, warn
from balancing.support.arrays import Array, padded
from balancing.support.options import check_choice
from balancing.support.rows import added

Result = TypeVar("Result")


class Selection:
    """A design calls `read`, `fit` and `study`, in that order. Each step may refuse the rows, or add to the `notes`.

    Here each table is one chunk in memory. The methods from `profile` on are all that touch the rows, and a subclass
    replaces them for rows that lie elsewhere.
    """

    POLICIES: tuple[str, ...] = ("raise", "drop", "indicator")  # for missing covariates

    reader: TableReader
    profiles: dict[str, Profile]
    encoder: Encoder

    def __init__(self, frame: pd.DataFrame):
        self.frame = frame
        self.tables: dict[str, tuple[pd.DataFrame, Any]] = {DATA: (frame, None)}  # each with its weights
        self.notes: list[str] = []
        self.chunks: dict[str, Chunk] = {}
        self.check_not_empty()

    @property
    def size(self) -> int:
        """The number of rows that are kept, in all the tables."""
        return over_tables(self.profiles, "kept")

    @property
    def units(self) -> Mapping[str, float]:
        """By table, the weight that counts as 1."""
        return units_of(self.profiles)

    def add_target(self, target: pd.DataFrame, weights: Any) -> None:
        """Read a population's rows too. They come after the data's."""
        self.tables[TARGET] = target, weights

    def read(self, reader: TableReader, sample_weights: Any = None) -> None:
        """Profile the tables, and refuse them if a weight or a treatment is missing."""
        check_choice("missing", reader.missing, self.POLICIES)
        self.tables[DATA] = self.frame, sample_weights
        self.reader, self.profiles = profiled(reader, self.profile)
        for table in self.profiles:
            self.notes += faults.check_rows(table, self.profiles, self.reader)

    def check_gaps(self) -> None:
        faults.check_gaps(self.profiles, self.reader, may_drop="drop" in self.POLICIES)

    def fit(self, grouping: Grouping, is_known: bool = False) -> None:
        """Check the covariates, and fit the encoder of their columns. `is_known` is as in `Target.known`."""
        self.encoder = Encoder.fit(self.reader, self.profiles, grouping, self.units, self.distinct)
        self.check_gaps()
        dropped = grouping.dropped(self.profiles)
        if dropped:
            self.notes.append(faults.note_on_dropped(dropped, self.size, is_known))
        filled = dict.fromkeys(fitted.label for fitted in self.encoder.columns.values() if fitted.is_filled)
        if filled:
            self.notes.append(f"missing values filled in {listing(filled)}")

    def study(
        self, recipes: list[Recipe], target: Target, with_outcomes: list[Hashable], treatment: Hashable, observed: Any
    ) -> Study:
        """The study with these terms. `with_outcomes` are its arms, and `observed` is the user's option."""
        self.encoder = replace(self.encoder, recipes=with_distinct_names(recipes))
        rowless = Sample(
            frame=self.frame,
            positions=np.empty(0, dtype=int),
            groups={},
            observed=tuple(with_outcomes),
            target=target,
            weights=None,
            treatment=treatment,
            covariates=columns_of(self.frame, self.reader.products),
            encoder=self.encoder,
            notes=tuple(self.notes),
        )
        study = self.built(rowless, observed)
        warn_of_constants(study)
        faults.check_target_kept(study.without_losses, self.encoder.grouping.dropped(self.profiles))
        return study

    def levels_of(self, reader: TableReader) -> list[Any]:
        """The levels of the one factor that a reader reads, before the call's own covariates are known."""
        factors = self.profile(reader)[DATA].factors
        return [level for labels in factors.values() for level in labels.levels]

    # The rows

    def check_not_empty(self) -> None:
        if not len(self.frame):
            raise faults.refuse_no_rows(DATA)

    def profile(self, reader: TableReader) -> dict[str, Profile]:
        """Each table's profile. The chunks are kept, so that no column is read twice."""
        self.chunks = {table: reader.read(frame, weights, table) for table, (frame, weights) in self.tables.items()}
        return {table: Profile.of(chunk, reader) for table, chunk in self.chunks.items()}

    def total(self, function: Callable[[Encoded], Result]) -> Result:
        """The sum of a function of the encoded rows over all the chunks."""
        return function(self.encoded)

    def distinct(self, label: Hashable) -> int:
        """How many values a column has."""
        parts = [taken(column(each.frame, label, "covariate"), each.used.positions) for each in self.chunks.values()]
        return len(pd.unique(np.concatenate([part.dropna().to_numpy() for part in parts])))

    def head(self, table: str, rows: int) -> pd.DataFrame:
        """A table's first rows."""
        return self.tables[table][0].iloc[:rows]

    def by_row(self, feature: Feature, what: str) -> Array:
        """A feature's value in each row of the data, with 0 in those left out. `what` needs it, and names a refusal."""
        chunk = self.chunks[DATA]
        return padded(self.encoded[feature], chunk.kept(chunk.used.positions), len(self.frame))

    def built(self, rowless: Sample, observed: Any) -> Study:
        """The study, given all of it that has no rows."""
        raw = self.encoder.terms_of(list(self.chunks.values()), self.encoded)
        raw = replace(raw, has_means=not rowless.target.has_rows)
        if observed is not None:
            raw, rowless = self._with_losses(raw, rowless, observed)
        slices(self.encoder.grouping.names, raw.sizes, rowless.treatment)  # raises if a group is empty
        return study_of(rowless, raw)

    @cached_property
    def encoded(self) -> Encoded:
        """The rows that are kept, with any target's under the data's: a formula's code sees them all together."""
        return reduce(added, (self.encoder.encode(chunk) for chunk in self.chunks.values()))

    @property
    def positions(self) -> Array:
        """The data's rows that are in use, as far as is known yet. Some may still be dropped for their gaps."""
        return self.chunks[DATA].used.positions if self.chunks else np.arange(len(self.frame))

    def _with_losses(self, raw: RawTerms, rowless: Sample, observed: Any) -> tuple[RawTerms, Sample]:
        """Put the rows whose outcome was not seen last in their groups, and count them."""
        own = raw.places[raw.places < len(self.frame)]  # a target's rows come after these, and have no outcome to lose
        is_lost = np.zeros(len(raw.places), dtype=bool)
        is_lost[: len(own)] = ~read_observed(self.frame, observed, own)
        if not is_lost.any():
            return raw, rowless
        members = [rows[np.argsort(is_lost[rows], kind="stable")] for rows in raw.members]
        counts = (int(np.count_nonzero(is_lost[rows])) for rows in members)
        lost = {label: count for label, count in zip(self.encoder.grouping.names, counts, strict=True) if count}
        whose = ", ".join(f"{count:,} of arm {label!r}" for label, count in lost.items())
        staying = "" if rowless.target.known else ", but stay in the target"
        note = f"rows whose outcome was not seen get weight 0{staying}: {whose}"
        return replace(raw, members=members), replace(rowless, lost=lost, notes=(*rowless.notes, note))


class Reselection(Selection):
    """The rows of a study, to give them other terms. They have their balancing weights, so none can be dropped."""

    POLICIES = ("raise", "indicator")

    def __init__(self, study: Study, target: pd.DataFrame | None = None):
        super().__init__(study.frame)
        self.original = study
        real = slice(None) if study.target.has_rows else study.sampled
        order = np.argsort(study.positions[real])  # the user's
        positions, weights = study.positions[order], study.base(real)[order]
        count = positions.searchsorted(len(self.frame))
        self.used = {DATA: Used(positions[:count], weights[:count])}
        if target is not None:
            self.add_target(target, None)
            self.used[TARGET] = Used(positions[count:] - len(self.frame), weights[count:])

    @property
    def units(self) -> Mapping[str, float]:
        return dict.fromkeys(self.used, 1.0)  # a study's weights are on one scale already

    def profile(self, reader: TableReader) -> dict[str, Profile]:
        for table, used in self.used.items():
            frame = self.tables[table][0]
            if self.original.is_resample:  # a reader takes each row once, so the repeats need a table of their own
                frame, used = frame.iloc[used.positions], Used(np.arange(len(used.positions)), used.weights)
            self.chunks[table] = reader.read_rows(frame, used, table)
        return {table: Profile.of(chunk, reader) for table, chunk in self.chunks.items()}

    def raw_terms(self, recipes: list[Recipe]) -> RawTerms:
        """The recipes' terms, in the order of the original study."""
        study = self.original
        order = np.argsort(np.argsort(study.positions))[: self.size]
        return RawTerms(with_distinct_names(recipes), self.encoded, [order], order, has_means=not study.target.has_rows)

    def with_terms(self, recipes: list[Recipe]) -> Study:
        """The original study, with the recipes' terms in place of its own."""
        study, raw = self.original, self.raw_terms(recipes)
        notes = tuple(dict.fromkeys([*study.notes, *self.notes]))
        found = build(replace(sample_of(study), notes=notes, encoder=None), raw.terms, raw.write, raw.levels)
        warn_of_constants(found)
        return found


def study_of(rowless: Sample, raw: RawTerms, scaling: Scaling | None = None, mean: float | None = None) -> Study:
    """The study of some rows. If they are one chunk of many, all give the `scaling` and the weights' `mean`."""
    assert rowless.encoder is not None
    sample = replace(
        rowless,
        positions=raw.positions(len(rowless.frame)),
        groups=dict(zip(rowless.encoder.grouping.names, raw.spans, strict=True)),
        weights=raw.weights(mean),
        unit=rowless.encoder.units.get(DATA, 1) * raw.mean_weight(mean),
        repeats=raw.repeats,
    )
    return build(sample, raw.terms, raw.write, raw.levels, scaling)


def warn_of_constants(study: Study) -> None:
    varying = {term.column for term in study.terms}
    constant = dict.fromkeys(term.column for term in study.skipped if term.column not in varying)
    if constant:
        warn(f"Skipping {listing(constant)}: constant in all rows, so balanced under any weights.")
