"""How a study of residuals is weighted, estimated and shown."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from balancing.data import Study, usual
from balancing.data.formula import quoted
from balancing.data.products import Products
from balancing.designs.residuals import adjustment, variation
from balancing.errors import DataError, NoRule, listing, warn
from balancing.estimation.pooling import target_facts
from balancing.estimation.resampling import with_sampling_weights_times
from balancing.modelling.checks.codes import Side, side_of
from balancing.modelling.checks.infeasibility import Balance, Suspects, conflicting_columns
from balancing.modelling.influence.leverage import FeatureBlock
from balancing.modelling.influence.solved import InfluenceFunction, SolvedArm, by_column, on_terms, target_blocks
from balancing.modelling.weighting import Weighting
from balancing.reporting import Group, Report, groups
from balancing.reporting.distributions import Variable, variable_of
from balancing.reporting.report import fixed, size_cells, table_notes, term_labels
from balancing.support.arrays import Array, padded

NO_ROWS = "For a dose, and for treatments over time, the target is a sample without confounding, which no rows show"


class ResidualStudy(Products):
    """One arm, whose weights make each treatment uncorrelated with the residuals of the covariates before it."""

    measure = "correlation"
    advice_on_few_events = ""
    advice_on_few_rows = "Fit a simpler model"

    no_arms: ClassVar[str]  # words to follow the name of whatever needs arms
    instead_of_arms: ClassVar[str]  # the usual advice then
    correlated: ClassVar[str]  # words to follow "correlations of"
    heading: ClassVar[str]  # of a column of correlations

    # The target, which has no rows

    def target_X(self) -> Array:
        warn(f"{NO_ROWS}, so arm.target_X is one row that holds its means, and has no spread.")
        return self.scaling.target[None].copy()

    def target_base(self) -> Array:
        return np.ones(1)

    def check_target_rows(self, what: str) -> None:
        raise DataError(f"{what} needs the target's rows. {NO_ROWS}. Use arm.imbalance.")

    def check_kernel(self) -> None:
        raise DataError(f"A kernel distance compares an arm with a target's rows, and the {self.target.name} has none.")

    def trimmed(self) -> Study:
        name = self.target.name
        raise DataError(f"overlap='trim' leaves out the levels that an arm lacks, and the {name} has no arms.")

    # The weights

    check_solution = variation.check_treatments_vary
    implied_constraints = variation.treatments_kept

    def fitted_parts(self, weighting: Weighting) -> NoReturn:
        raise NoRule(f"the weights of the {self.target.name} have none, for a dose or for treatments over time")

    def warn_of_false_balance(self, weights: Mapping[Hashable, Array]) -> None:
        variation.warn_of_lost_variation(self, *weights.values())

    def cause_of_conflict(self, means: Balance, suspects: Suspects) -> tuple[str, list[Hashable], str]:
        """Names the first period by which the conflict arises."""
        conflict, _ = conflicting_columns(means, suspects)
        last = len(self.treatments) - 1
        period = next((period for period in range(last) if means.conflict(conflict, suspects.held, period)), last)
        cause = f"The {self.treatment_name(period)} cannot be made uncorrelated with {listing(conflict, 30)}."
        return cause, conflict, "leave a covariate out, or merge its rare levels"

    def sides_to_compare(self, weighting: Weighting) -> list[list[Side]]:
        """Two sides for each treatment. A level that is uncorrelated with it has the same share of both."""
        (weights,) = weighting.arms.values()
        p, found = weights.values / weights.values.sum(), []
        for period, label in enumerate(self.treatments):
            for index in self.treatment_columns(period):
                dose = self.Z[weights.rows, index]
                pulls = p * (dose - p @ dose)
                if not pulls.min() < 0 < pulls.max():
                    continue
                level = self.plain.terms[index - 1].level
                names = ("a high", "a low") if level is None else (f"{level!r} as", "another")
                sides = [
                    side_of(f"the rows with {name} {label!r}", weights.rows, np.maximum(sign * pulls, 0))
                    for name, sign in zip(names, (1, -1), strict=True)
                ]
                found.append(sides)
        return found

    # The estimates

    plain_adjustment = adjustment.for_covariates
    adjustment_with_products = adjustment.with_products_of_residuals

    def need_arms(self, what: str, instead: str = "") -> None:
        formula = " + ".join(map(quoted, self.treatments))
        raise DataError(f"{what} {self.no_arms}. {(instead or self.instead_of_arms).format(formula)}")

    def target_blocks(self, arm: SolvedArm) -> list[FeatureBlock]:
        """The terms' target is 0, whatever the sample. Only other features follow its means."""
        others = tuple(each for each in arm.estimated if each.features is not self.lean_design)
        return usual(target_blocks)(self, SolvedArm(arm.rows, arm.weights, sparse.csc_array(arm.terms.shape), others))

    def with_influence_through_terms(
        self, direct: Array, function: InfluenceFunction, arm: SolvedArm, moves: Array, u: Array
    ) -> Array:
        """A change in the terms moves the couplings' totals. Even at fixed dual variables, it moves the weights too."""
        terms = on_terms(arm, self)

        def through(a: Array, c: Array) -> Array:
            return self.influence(padded(a, arm.rows, self.size), c)

        by_totals = by_column(partial(through, arm.weights.w), terms @ moves)
        by_weights = by_column(partial(through, c=terms @ function.duals), function.falls(arm, moves, u))
        return direct + (by_totals - by_weights)

    def with_sampling_weights_times(self, factors: Array) -> Study:
        """Its rows are taken from the `plain` study, whose terms are then made again."""
        plain = with_sampling_weights_times(self.plain, factors)
        return replace(self, weights=plain.weights, plain=plain)

    def functions_of_treatments(self, sides: list[Any]) -> list[Any]:
        """All of them: the weights make the covariates uncorrelated only with the treatments themselves."""
        return sides

    def target_facts(self) -> dict[str, Hashable]:
        return {"treatment": tuple(self.treatments), **usual(target_facts)(self)}

    # The tables and the plots

    def correlations_under(self, weighting: Weighting | None, is_pearson: bool = False) -> pd.Series:
        return self.correlations(None if weighting is None else weighting.of(self, *self.arms).values, is_pearson)

    def row_label(self, treatment: Hashable, term: Hashable) -> Hashable:
        """What a plot or a paper's table calls one correlation."""
        return f"{treatment}: {term}"

    def term_columns(self, weighting: Weighting) -> dict[str, Any]:
        """The balance table's columns that describe a covariate alone."""
        terms = self.plain.terms
        return {"filled": [float(term.filled) for term in terms]} if any(term.filled for term in terms) else {}

    def imbalances(self, weighting: Weighting | None) -> pd.DataFrame:
        found = self.correlations_under(weighting).abs()
        labels = pd.Index([self.row_label(*key) for key in found.index], tupleize_cols=False)
        return found.set_axis(labels).to_frame("")

    def balance_table(self, weighting: Weighting) -> pd.DataFrame:
        table = pd.DataFrame(
            {
                "correlation_before": self.correlations_under(None),
                "correlation_after": self.correlations_under(weighting),
                "pearson_after": self.correlations_under(weighting, is_pearson=True),
            }
        )
        by_term = pd.DataFrame(self.term_columns(weighting), self.plain.names)
        rows = by_term.reindex(table.index.get_level_values("term"))
        return pd.concat([table, rows.set_axis(table.index)], axis=1)

    def paper_table(self, weighting: Weighting, method: str, labels: Any) -> Report:
        names = dict(zip(self.plain.names, term_labels(self.plain, labels), strict=True))
        keys = self.correlations().index
        rows = [self.row_label((labels or {}).get(treatment, treatment), names[term]) for treatment, term in keys]
        columns = [["Rows", "Effective size", *map(str, rows)]]
        for weights in None, weighting:
            sizes = size_cells(self, groups(self, weights)[0])
            columns.append([*sizes, *(fixed(each, 3) for each in self.correlations_under(weights))])
        explanation = (
            f"Cells are correlations of {self.correlated}. Both columns divide the covariance by the SDs before "
            "weighting. Rows are those with weight, and the effective size is Kish's."
        )
        notes, header = table_notes(self, weighting, method, [explanation]), ("", self.heading, self.heading)
        return Report(("Before weighting", "After weighting"), header, tuple(zip(*columns, strict=True)), notes)

    def has_distributions(self) -> bool:
        return False

    def t_statistics(self, compared: list[Group]) -> Array:
        return np.full(len(self.terms), np.nan)

    def love_label(self, studies: list[Study]) -> str:
        return "Absolute correlation with the treatment"

    def variable_to_draw(self, covariate: Any) -> tuple[Variable, int]:
        """A covariate's values, and the period by whose treatment they are compared."""
        return variable_of(self.plain, covariate), 0

    def groups_to_draw(self, weighting: Weighting, covariate: Any) -> tuple[Variable, list[tuple[Group, Group]]]:
        variable, period = self.variable_to_draw(covariate)
        before, after = groups(self, None)[0], groups(self, weighting)[0]
        pairs = []
        for name, is_in in _sides(self, period):
            if all(each.p @ is_in[each.rows] > 0 for each in (before, after)):
                pairs.append((_within(before, name, is_in), _within(after, name, is_in)))
        return variable, pairs


def _within(group: Group, name: str, is_in: Array) -> Group:
    p = group.p * is_in[group.rows]
    return Group(name, group.rows, p / p.sum())


def _sides(study: Products, period: int) -> list[tuple[str, Array]]:
    """A treatment's levels, or its two halves, each with its rows."""
    label, (codes, levels, has_arms) = study.treatments[period], study.treatment_labels(period)
    if has_arms:
        return [(f"{label} = {level}", codes == code) for code, level in enumerate(levels)]
    cut = min(int(np.median(codes[codes >= 0])), len(levels) - 2)
    return [(f"{label} ≤ {levels[cut]:.4g}", codes <= cut), (f"{label} > {levels[cut]:.4g}", codes > cut)]
