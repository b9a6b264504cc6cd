"""The response to a dose: the slope of a weighted straight line, and a curve."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from balancing.data.columns import read_numbers
from balancing.data.frame import column
from balancing.data.model import ModelMatrix
from balancing.designs.residuals.study import ResidualStudy
from balancing.errors import DataError
from balancing.estimation import Estimate, Inference, Question
from balancing.estimation.estimate import as_table
from balancing.estimation.question import question_about
from balancing.estimation.regression import Combinations, coefficients
from balancing.modelling import Task
from balancing.modelling.weighting import Weighting
from balancing.reporting import groups
from balancing.reporting.table import term_means
from balancing.support.arrays import Array, gram, quantiles
from balancing.support.options import as_values, check_count
from balancing.support.symmetric import independent

POINTS, ROWS_A_KNOT = 50, 5


class DoseStudy(ResidualStudy):
    """One treatment, which is a number. Its effect is a slope."""

    no_arms = "needs arms, and a dose has none"
    instead_of_arms = "Use fit.effect(), fit.curve() or fit.regress()."
    correlated = "the dose with a covariate"
    heading = "Correlation with the dose"

    @cached_property
    def doses(self) -> Array:
        return read_numbers(column(self.frame, self.treatment, "dose").iloc[self.positions], self.treatment, "dose")

    def treatment_name(self, period: int) -> str:
        return f"dose {self.treatment!r}"

    def weigh_in_stages(self, task: Task, weigh: object, stabilise: object) -> Weighting:
        raise DataError("This method models the chance of an arm, and a dose has no arms.")

    def effect_question(self, outcome: Any, contrast: Any, scale: str, asked: Array | None = None) -> Question:
        if contrast is not None or scale != "difference":
            raise DataError("contrast= and scale= compare arms, and a dose has none. Use fit.curve() or fit.regress().")
        self.check_outcome(outcome)
        return question_about(self, outcome, tuple(self.arms), "slope", asked)

    def questions_within(self, inference: Inference, subgroups: object, questions: list[Question]) -> list[Question]:
        raise DataError("where= does not go with a dose. Fit those rows alone, for their slope.")

    def effects_table(
        self, inference: Inference, outcome: Any, by: Any, contrast: Any, scale: str | None
    ) -> pd.DataFrame:
        question = self.effect_question(outcome, contrast, "difference" if scale is None else scale)
        if by is not None:
            raise DataError("by= does not go with a dose. Fit each subgroup's rows alone, for a slope in each.")
        index = pd.Index([self.treatment], name="dose", tupleize_cols=False)
        return as_table([self.answer_one(question, inference)], index)

    def answer_one(self, question: Question, inference: Inference) -> Estimate:
        """The slope of the outcome on the dose, by weighted least squares."""
        weighting = inference.weighting
        if inference.settings.outcome_model is not None:
            raise DataError("A dose's slope takes no outcome_model=. To model the outcome, use fit.regress().")
        inference.check_estimator("a dose's slope")
        X = np.column_stack([np.ones(self.size), self.doses - self.doses.mean()])
        design = ModelMatrix(question.name, question.y, ["Intercept", str(self.treatment)], X)
        slope = Combinations(np.array([[0.0, 1.0]]), design.names[1:])
        (estimate,) = coefficients(inference, design, "gaussian", self.zeros(), "weighted", "slope", slope)
        return replace(estimate, max_asmd=float(self.correlations_under(weighting).abs().max()), min_ess=weighting.ess)

    def curve_table(self, inference: Inference, outcome: Any, at: Any, df: int) -> pd.DataFrame:
        """The table of `Fit.curve`: the mean outcome at each dose, from a natural cubic spline."""
        from scipy.interpolate import CubicSpline

        inference.check_estimator("a curve", "wls")
        estimator = "weighted" if inference.is_adjusted else inference.settings.estimator
        check_count("df", df)
        question = self.effect_question(outcome, None, "difference")
        (seen,) = self.arms.values()
        doses, shares = self.doses[seen], self.shares(seen)
        knots = np.unique(quantiles(doses, shares, np.linspace(0, 1, df + 1)))
        if len(knots) <= df:  # many rows share a dose, such as 0
            distinct = np.unique(doses)
            knots = np.unique(quantiles(distinct, np.ones(len(distinct)), np.linspace(0, 1, df + 1)))
        if len(knots) < 2:
            raise DataError(f"The dose {self.treatment!r} has only one value in the rows whose outcome was seen.")
        least = ROWS_A_KNOT * len(knots)
        if len(doses) < least:
            raise DataError(f"A curve with df={df} needs {least:,} rows, and there are {len(doses):,}.")
        low, high = quantiles(doses, shares, np.array([0.05, 0.95]))
        at = np.linspace(low, high, POINTS) if at is None else _checked(at, knots)
        # Each column is the natural spline that is 1 at one knot and 0 at the others. Together they hold the intercept.
        basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        X, names = basis(self.doses), [f"the curve at {knot:g}" for knot in knots]
        if estimator == "wls":
            terms = self.plain.terms
            indices = np.flatnonzero([not term.is_treatment for term in terms])
            X = np.column_stack([X, self.Z[:, 1 + indices]])
            names += [str(terms[index].name) for index in indices]
            kept = independent(gram(X, np.abs(inference.weighting.pooled(self))))
            kept[: len(knots)] = True
            X, names = X[:, kept], [name for name, is_kept in zip(names, kept, strict=True) if is_kept]
        design = ModelMatrix(question.name, question.y, names, X, factors=X[:, : len(knots)])
        points = Combinations(basis(at), at.round(6).tolist())
        found = coefficients(inference, design, "gaussian", self.zeros(), estimator, "mean", points)
        table = as_table(found, pd.RangeIndex(len(at)))
        table.insert(0, "dose", at)
        table.attrs |= {"estimand": self.target.name, "treatment": self.treatment}
        return table.drop(columns="p_value")

    def row_label(self, treatment: Hashable, term: Hashable) -> Hashable:
        return term

    def term_columns(self, weighting: Weighting) -> dict[str, Any]:
        """The covariates' means too, which the weights keep. Over time, only the residuals keep theirs."""
        plain, columns = self.plain, {}
        for stage, weights in ("before", None), ("after", weighting):
            columns[f"mean_{stage}"] = plain.in_units(term_means(plain, groups(plain, weights))[0])
        return columns | super().term_columns(weighting)

    def balance_table(self, weighting: Weighting) -> pd.DataFrame:
        return super().balance_table(weighting).droplevel("treatment")


def _checked(at: Any, knots: Array) -> Array:
    at = at.tolist() if isinstance(at, np.ndarray) else at
    values, slack = as_values("at", at if isinstance(at, Iterable) else [at]), 1e-9 * (knots[-1] - knots[0])
    for each in values:
        if not (isinstance(each, Real) and knots[0] - slack <= each <= knots[-1] + slack):
            raise DataError(f"at= must hold doses from {knots[0]:g} to {knots[-1]:g}, not {each!r}. No row has others.")
    return np.array(values, dtype=float)
