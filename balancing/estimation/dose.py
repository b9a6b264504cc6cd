"""The response to a dose: the slope of a weighted straight line, and a curve."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from balancing.data import Products
from balancing.data.model import ModelMatrix
from balancing.errors import DataError
from balancing.estimation.estimate import Estimate
from balancing.estimation.question import Question, effect_question
from balancing.estimation.regression import Combinations, coefficients
from balancing.estimation.uncertainty import Inference, as_table
from balancing.support.arrays import Array, gram, quantiles
from balancing.support.options import as_values, check_count
from balancing.support.symmetric import independent

SPLINE_DF, POINTS, ROWS_A_KNOT = 4, 50, 5


def slope(inference: Inference, question: Question) -> Estimate:
    """The slope of the outcome on the dose, by weighted least squares."""
    study, weighting = inference.study, inference.weighting
    assert isinstance(study, Products)
    if inference.settings.outcome_model is not None:
        raise DataError("A dose's slope takes no outcome_model=. To model the outcome, use fit.regress().")
    is_adjusted = inference.adjusts("a dose's slope")
    X = np.column_stack([np.ones(study.size), study.doses - study.doses.mean()])
    design = ModelMatrix(question.name, question.y, ["Intercept", str(study.treatment)], X)
    (estimate,) = coefficients(
        inference,
        design,
        "gaussian",
        np.zeros(study.size),
        is_adjusted,
        Combinations(np.array([[0.0, 1.0]]), design.names[1:]),
        estimator="weighted",
        max_asmd=float(study.correlations(weighting.of(study, *question.arms).values).abs().max()),
        min_ess=weighting.ess,
        scale="slope",
    )
    return _named(estimate)


def curve(inference: Inference, outcome: Any, at: Any, df: int) -> pd.DataFrame:
    """The table of `Fit.curve`: the mean outcome at each dose, from a natural cubic spline."""
    from scipy.interpolate import CubicSpline

    study = inference.study
    if not (isinstance(study, Products) and study.has_dose):
        raise DataError(f"curve() needs a dose, fitted with estimand='ADRF'. This fit is for the {study.target.name}.")
    is_adjusted = inference.adjusts("a curve", "wls")
    estimator = "weighted" if is_adjusted else inference.settings.estimator
    check_count("df", df)
    question = effect_question(study, outcome, None, "difference")
    (seen,) = study.arms.values()
    doses, shares = study.doses[seen], study.shares(seen)
    knots = np.unique(quantiles(doses, shares, np.linspace(0, 1, df + 1)))
    if len(knots) <= df:  # many rows share a dose, such as 0
        distinct = np.unique(doses)
        knots = np.unique(quantiles(distinct, np.ones(len(distinct)), np.linspace(0, 1, df + 1)))
    if len(knots) < 2:
        raise DataError(f"The dose {study.treatment!r} has only one value in the rows whose outcome was seen.")
    if len(doses) < ROWS_A_KNOT * len(knots):
        raise DataError(f"A curve with df={df} needs {ROWS_A_KNOT * len(knots):,} rows, and there are {len(doses):,}.")
    low, high = quantiles(doses, shares, np.array([0.05, 0.95]))
    at = np.linspace(low, high, POINTS) if at is None else _checked(at, knots)
    # Each column is the natural spline that is 1 at one knot and 0 at the others, so together they hold the intercept.
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    X, names = basis(study.doses), [f"the curve at {knot:g}" for knot in knots]
    if estimator == "wls":
        terms = study.plain.terms
        places = np.flatnonzero([not term.is_treatment for term in terms])
        X, names = np.column_stack([X, study.Z[:, 1 + places]]), names + [str(terms[place].name) for place in places]
        kept = independent(gram(X, np.abs(inference.weighting.pooled(study)))) | (np.arange(len(names)) < len(knots))
        X, names = X[:, kept], [name for name, is_kept in zip(names, kept, strict=True) if is_kept]
    design = ModelMatrix(question.name, question.y, names, X, factors=X[:, : len(knots)])
    points, offsets = Combinations(basis(at), at.round(6).tolist()), np.zeros(study.size)
    found = coefficients(inference, design, "gaussian", offsets, is_adjusted, points, estimator=estimator, scale="mean")
    table = as_table([_named(each) for each in found], pd.RangeIndex(len(at)))
    table.insert(0, "dose", at)
    table.attrs["treatment"] = study.treatment
    return table.drop(columns="p_value")


def _named(estimate: Estimate) -> Estimate:
    return replace(estimate, estimator="adjusted") if estimate.adjusted_for else estimate


def _checked(at: Any, knots: Array) -> Array:
    at = at.tolist() if isinstance(at, np.ndarray) else at
    values, slack = as_values("at", at if isinstance(at, Iterable) else [at]), 1e-9 * (knots[-1] - knots[0])
    for each in values:
        if not (isinstance(each, Real) and knots[0] - slack <= each <= knots[-1] + slack):
            raise DataError(f"at= must hold doses from {knots[0]:g} to {knots[-1]:g}, not {each!r}. No row has others.")
    return np.array(values, dtype=float)
