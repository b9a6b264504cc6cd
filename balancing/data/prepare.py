"""Choose the rows in use, sort them by arm, and build the study."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import covariates as terms
from balancing.data.coding import coded_levels
from balancing.data.columns import Column, read_numbers
from balancing.data.formula import Product, Source
from balancing.data.frame import blank, column, empty_rows, find, has_column, rows_named, vector
from balancing.data.population import is_shares, target_means
from balancing.data.stacking import stack
from balancing.data.study import Sample, Study, build, sample_of, slices
from balancing.data.target import Target
from balancing.data.treatment import arrange, read_treatment, refuse_missing
from balancing.errors import DataError, counted, listing, warn
from balancing.support.arrays import Array
from balancing.support.options import check_choice

SAMPLE, TARGET = "sample", "target"
DROPPED = "dropped for missing covariates"


def prepare(
    frame: pd.DataFrame,
    treatment: Hashable,
    covariates: Any,
    estimand: str,
    treated: Any,
    sample_weights: Any,
    missing: str,
) -> Study:
    """The study of a treatment's arms."""
    arms = read_treatment(column(frame, treatment, "treatment"), treatment)
    products = _specify(frame, covariates, treatment)
    rows = _Rows(frame)
    rows.leave_out_empty(np.flatnonzero(arms.values < 0))
    rows.weigh(sample_weights)
    in_use = arms if rows.kept is None else arms.take(rows.kept)
    if (gaps := in_use.values < 0).any():
        raise refuse_missing(treatment, rows_named(frame, rows.positions[gaps]))
    # Named before rows are dropped for their covariates, so that an arm cannot vanish unnoticed.
    codes, treated = arrange(in_use, estimand, treated)
    recipes = rows.encode(products, missing)
    observed = [treated] if estimand == "AO" else list(codes)
    target = _target_among(list(codes), estimand, treatment, treated)
    return rows.study(arms, codes, observed, target, products, recipes)


def _target_among(labels: list[Hashable], estimand: str, treatment: Hashable, treated: Hashable | None) -> Target:
    """The target that an estimand finds in the sample itself."""
    description = f"{estimand} of {treatment}"
    if treated is not None and labels != [0, 1]:
        description += f", with {treated!r} as {'observed' if estimand == 'AO' else 'treated'}"
    group = {"ATT": treated, "ATC": labels[0]}.get(estimand)
    return Target(name=estimand, description=description, group=group, overlap=estimand == "ATO")


def prepare_population(frame: pd.DataFrame, target: Any, covariates: Any, sample_weights: Any, missing: str) -> Study:
    """The study of one arm, the sample, whose target is a known population."""
    rows = _Rows(frame)
    means_only = not isinstance(target, pd.DataFrame)
    if means_only:
        products, target = _specify_means(frame, target, covariates)
    else:
        products = _specify_rows(frame, target, covariates)
    labels = _labels_of(products)
    first = column(frame, labels[0], "covariate")
    rows.leave_out_empty(np.flatnonzero(blank(first)))
    rows.weigh(sample_weights)
    if not means_only:
        rows.append(target, labels)
        _check_target_weights(target, sample_weights)
    recipes = rows.encode_with_means(products, missing, target) if means_only else rows.encode(products, missing)
    groups = Column(None, (np.arange(rows.size) >= len(frame)).view(np.int8))
    known = Target(name="target mean", description="target mean", group=TARGET, known=True, has_rows=not means_only)
    return rows.study(groups, {SAMPLE: 0, TARGET: 1}, [SAMPLE], known, products, recipes)


def with_other_terms(study: Study, target: Any, covariates: Any, missing: str) -> Study:
    """The same rows with other terms, to show their balance. `target` is a population's, or else None."""
    frame, means_only = study.frame, not study.target.has_rows
    real = slice(study.size - means_only)
    rows = _Rows(frame, study.positions[real], None if study.weights is None else study.weights[real], may_drop=False)
    products = _specify(frame, covariates, study.treatment)
    if means_only:
        read = _columns_of(frame, products)
        wanted = {key: value for key, value in target.items() if find(frame.columns, key) in read}
        products, wanted = _specify_means(frame, wanted, covariates)
        recipes = rows.encode_with_means(products, missing, wanted)
    else:
        if target is not None:
            rows.source = stack(frame, target, _labels_of(products))
        recipes = rows.encode(products, missing)
    notes = tuple(dict.fromkeys([*study.notes, *rows.notes]))
    return _built(replace(sample_of(study), notes=notes), recipes, np.arange(study.size))


def _built(sample: Sample, recipes: list[terms.Recipe], order: Array) -> Study:
    named = terms.named_apart([recipe.term for recipe in recipes])
    study = build(sample, named, lambda place, out: recipes[place].write(order, out), coded_levels(recipes, order))
    varying = {term.column for term in study.terms}
    if constant := list(dict.fromkeys(term.column for term in study.skipped if term.column not in varying)):
        warn(f"Skipping {listing(constant)}: constant in all rows, so balanced under any weights.")
    return study


def _specify(frame: pd.DataFrame, covariates: Any, treatment: Hashable) -> list[Product]:
    products = terms.specify(frame, covariates, treatment)
    if treatment is not None and find(frame.columns, treatment) in _columns_of(frame, products):
        raise DataError(f"The treatment {treatment!r} is among the covariates. Leave it out.")
    return products


def _labels_of(products: list[Product]) -> list[Hashable]:
    return list(dict.fromkeys(source.label for source in terms.sources_of(products)))


def _columns_of(frame: pd.DataFrame, products: list[Product]) -> frozenset[Hashable]:
    return frozenset(find(frame.columns, label) for label in _labels_of(products))


def _specify_rows(frame: pd.DataFrame, target: pd.DataFrame, covariates: Any) -> list[Product]:
    if covariates is None:
        raise DataError("With a DataFrame as the target, name the covariates: its columns may hold the outcome.")
    return terms.specify(frame, covariates, None)


def _specify_means(
    frame: pd.DataFrame, target: Mapping[Hashable, Any], covariates: Any
) -> tuple[list[Product], dict[Hashable, Any]]:
    """The covariates, and the target with its keys spelled as they are."""
    products = terms.specify(frame, list(target) if covariates is None else covariates, None)
    if not all(len(product) == 1 and isinstance(product[0], Source) for product in products):
        raise DataError("A target of means needs plain columns as covariates. Add the formula's terms as columns.")
    labels = [product[0].label for product in products]
    known = pd.Index(labels, tupleize_cols=False)
    target = {key if find(known, key) in target else find(known, key): value for key, value in target.items()}
    if odd := [label for label in (*labels, *target) if (label in labels) != (label in target)]:
        raise DataError(f"The target and the covariates must name the same columns, but only one has {listing(odd)}.")
    return [(Source(label, as_factor=is_shares(target[label])),) for label in labels], target


def _check_target_weights(target: pd.DataFrame, sample_weights: Any) -> None:
    name = getattr(sample_weights, "name", sample_weights)
    if name is not None and has_column(target, name):
        warn(
            f"The target has a column {name!r} too, but sample_weights applies only to the sample: each row of the "
            "target counts equally. To use its weights, pass its weighted means and shares as the target. If equal "
            "rows are what you mean, drop that column from it."
        )


@dataclass
class _Rows:
    """The rows still in use, as each check leaves some out."""

    frame: pd.DataFrame
    kept: Array | None = None  # positions; None for all
    weights: Array | None = None  # of the kept rows
    dropped: Array | None = None  # positions, for missing covariates
    notes: list[str] = field(default_factory=list)
    may_drop: bool = True  # not once the rows have their weights

    def __post_init__(self) -> None:
        self.source, self.size = self.frame, len(self.frame)
        if not self.size:
            raise DataError("The data has 0 rows.")

    @property
    def positions(self) -> Array:
        return np.arange(self.size) if self.kept is None else self.kept

    def leave_out(self, mask: Array, one: str, many: str) -> None:
        """The reason is worded for one row, and for many."""
        self.kept = self.positions[~mask]
        self.weights = None if self.weights is None else self.weights[~mask]
        self.notes.append(counted(np.count_nonzero(mask), "row", one, many))
        if not len(self.kept):
            raise DataError(f"No rows are left: {self.notes[-1]}.")

    def leave_out_empty(self, suspects: Array, where: str = "") -> None:
        if len(empty := empty_rows(self.frame, suspects)):
            reasons = f"{where}is wholly empty, and gets weight 0", f"{where}are wholly empty, and get weight 0"
            self.leave_out(np.isin(self.positions, empty), *reasons)
            warn(f"{self.notes[-1]}.")

    def weigh(self, given: Any) -> None:
        if given is None:
            return
        series = vector(self.frame, given, "sample_weights")
        weights = read_numbers(series.iloc[self.positions], series.name or "sample_weights", "sample_weights")
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            rows = rows_named(self.frame, self.positions[bad])
            raise DataError(f"sample_weights is negative, missing or infinite in {rows}.")
        self.weights = weights / (weights.max() or 1)
        if not weights.all():
            self.leave_out(weights == 0, "has sample_weights of 0", "have sample_weights of 0")

    def extend(self, kept: Array, size: int) -> None:
        """Add a population's rows after the frame's."""
        self.kept = np.concatenate([self.positions, self.size + kept])
        self.size += size
        if self.weights is not None:
            self.weights = np.concatenate([self.weights, np.full(len(kept), self.weights.mean())])

    def append(self, target: pd.DataFrame, labels: list[Hashable]) -> None:
        self.source = stack(self.frame, target, labels)
        if not len(target):
            raise DataError("The target has 0 rows.")
        population = _Rows(target)
        population.leave_out_empty(population.positions, "of the target ")
        self.extend(population.positions, len(target))

    def encode(self, products: list[Product], missing: str) -> list[terms.Recipe]:
        check_choice("missing", missing, ("raise", "drop", "indicator") if self.may_drop else ("raise", "indicator"))
        columns = terms.read(self.source, products, self.kept)
        gaps = terms.gaps_in(columns, missing, self.may_drop)
        indicators = []
        if gaps and missing == "drop":
            incomplete = np.logical_or.reduce(list(gaps.values()))
            self.dropped = self.positions[incomplete]
            self.leave_out(incomplete, DROPPED, DROPPED)
            columns = {source: values.take(~incomplete) for source, values in columns.items()}
        elif gaps:
            indicators = terms.fill(products, columns, gaps, self.weights)
            self.notes.append(f"missing values filled in {listing(source.label for source in gaps)}")
        size = self.size if self.kept is None else len(self.kept)
        return terms.encode(products, columns, gaps if missing == "indicator" else {}, size) + indicators

    def encode_with_means(
        self, products: list[Product], missing: str, target: Mapping[Hashable, Any]
    ) -> list[terms.Recipe]:
        """With one more row, which holds a population's means."""
        if missing == "indicator":
            raise DataError("missing='indicator' needs the target as a DataFrame: means do not give the missingness.")
        recipes = self.encode(products, missing)
        self.extend(np.arange(1), size=1)
        return [replace(each, mean=mean) for each, mean in zip(recipes, target_means(target, recipes), strict=True)]

    def study(
        self,
        groups: Column,
        codes: dict[Hashable, int],
        observed: list[Hashable],
        target: Target,
        products: list[Product],
        recipes: list[terms.Recipe],
    ) -> Study:
        values = groups.values if self.kept is None else groups.values[self.kept]
        members = [np.flatnonzero(values == code) for code in codes.values()]
        order = np.concatenate(members)
        lost = self._lost(groups, codes)
        if lost:
            self.notes[-1] += ": " + ", ".join(f"{count:,} of {_whose(each, target)}" for each, count in lost.items())
        sample = Sample(
            frame=self.frame,
            positions=order if self.kept is None else self.kept[order],
            groups=slices(list(codes), np.array([len(rows) for rows in members]), groups.label),
            observed=tuple(observed),
            target=target,
            weights=None if self.weights is None else self.weights[order] / self.weights.mean(),
            treatment=groups.label,
            covariates=_columns_of(self.frame, products),
            notes=tuple(self.notes),
        )
        study = _built(sample, recipes, order)
        _check_target_kept(study, lost)
        return study

    def _lost(self, arms: Column, codes: dict[Hashable, int]) -> dict[Hashable, int]:
        """How many rows each arm lost for missing covariates, if any."""
        if self.dropped is None:
            return {}
        values = arms.values[self.dropped]
        return {arm: count for arm, code in codes.items() if (count := int(np.count_nonzero(values == code)))}


def _whose(group: Hashable, target: Target) -> str:
    return f"the {group}" if target.known else f"arm {group!r}"


def _check_target_kept(study: Study, lost: dict[Hashable, int]) -> None:
    """Dropping rows of a reweighted arm leaves the question as it was. Dropping the target's does not."""
    arm = study.target.group
    if count := sum(lost.values()) if arm is None else lost.get(arm, 0):
        left = study.size if arm is None else study.count(arm)
        whose = "the data" if arm is None else _whose(arm, study.target)
        warn(
            f"The target has changed: missing='drop' left out {count:,} of the {left + count:,} rows of {whose}, so "
            f"estimates describe only the {counted(left, 'row')} with complete covariates. To keep them all, pass "
            "missing='indicator'."
        )
