"""The front doors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from balancing.data.convert import from_array, is_dask
from balancing.designs import OverTime, PersonPeriods, Policy, Population, Treatment
from balancing.errors import DataError
from balancing.fit import Fit
from balancing.methods import Entropy
from balancing.modelling.constraints import Constraint
from balancing.modelling.function import AnyMethod
from balancing.notation import Formulation, of_problem
from balancing.partitions import PartitionedRequest
from balancing.request import Request
from balancing.solving import Solver

Covariates: TypeAlias = Sequence[Hashable] | str


def balance(
    data: Any,
    treatment: Hashable,
    covariates: Covariates | None = None,
    method: AnyMethod | str = "auto",
    *,
    estimand: str = "ATT",
    treated: Hashable | None = None,
    target: Any = None,
    target_weights: Any = None,
    target_known: bool = False,
    unlisted: str = "auto",
    by: Any = None,
    observed: Any = None,
    outcome: Any = None,
    sample_weights: Any = None,
    frequency_weights: Any = None,
    replicate_weights: Any = None,
    replicate_scale: float | Sequence[float] | None = None,
    constraints: Sequence[Constraint] = (),
    missing: str = "raise",
    overlap: str = "raise",
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Find weights that make a treatment's arms comparable.

    Args:
        data: A pandas DataFrame, anything with `to_pandas()`, or a Dask DataFrame. It is never changed.
        treatment: The column that holds each row's arm, or its dose.
        covariates: A list of column labels, or a formula such as `"age + I(age**2) + C(educ)"`.
            A formula is code: do not take one from someone you do not trust. Only a `target` of figures needs none.
        method: A method such as `Entropy()`, a `Method` of your own, or any function `arm -> cp.Problem`. "auto" is
            `Entropy()`, or for the ATE of two arms and the AO `Tilting()` where that has weights. If exact balance
            is impossible, it allows a tolerance of up to 0.1.
        estimand: "ATT", "ATC", "ATE", "ATO" (the overlap population), "AO" (the mean of a partly
            missing outcome; `treatment` then flags the observed rows with 1), or "ADRF" (the response to a dose).
        treated: The treated label. Implied for 0/1, booleans and yes/no. With three or more arms, the ATT's target.
        target: A population outside the data, by its rows or its figures, as for `reweight`. Every arm is weighted to
            it. It takes the place of `estimand`, and effects are then the "TATE", the average effect in that target.
        target_weights: As for `reweight`.
        target_known: As for `reweight`.
        unlisted: As for `reweight`. A level that is kept has its share of all the arms together.
        by: Each row's subgroup, given as `sample_weights` are; a list of columns crosses them. The arms are balanced
            within each, as in separate fits, and the subgroups keep the target's shares.
        observed: 1 for each row whose outcome was seen, and 0 for the others. Those get weight 0, but still count in
            the target.
        outcome: Only for methods that learn from it: DCB, ARB, D2VD, adaptive NAWT, and any that reads `arm.y`.
        sample_weights: A column label, an array, or a Series with the frame's index.
        frequency_weights: Whole numbers, given likewise. Each row stands for so many identical rows, in the errors too.
        replicate_weights: A list of columns, or a table of them, that stand in turn for the sampling weights. The
            method is fitted to each, and the default standard error comes from those fits.
        replicate_scale: The factor on Σ (θᵣ − θ)² that gives their variance, or a factor for each column.
        constraints: Such as `MaxWeight(40)`, or any function `arm -> constraint(s)`. Each applies to
            every reweighted arm.
        missing: For covariates: "raise", "drop" (weight 0) or "indicator" (fill, and balance the missingness,
            which can leave a bias). For multiple imputation, see `pool`.
        overlap: For the target's rows that hold a level which a reweighted arm lacks: "raise" keeps them, so that
            exact balance fails, and "trim" gives them weight 0, which changes the target.
        solver: "auto", "NEWTON", or any solver that CVXPY has. A named solver is never replaced.
        solver_options: Passed to the solver, over our tolerances.

    Raises:
        DataError: The data or an option cannot be used.
        InfeasibleError: No weights meet the request.
        SolveError: The solver gave no verified answer.
    """
    return _fit(
        data=data,
        design=Treatment(treatment, estimand, treated, by, observed, target, target_weights, unlisted, target_known),
        covariates=covariates,
        method=method,
        outcome=outcome,
        sample_weights=sample_weights,
        frequency_weights=frequency_weights,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        constraints=constraints,
        missing=missing,
        overlap=overlap,
        solver=solver,
        solver_options=solver_options,
    )


def balance_over_time(
    data: Any,
    treatments: Sequence[Hashable] | Hashable,
    covariates: Sequence[Covariates] | Covariates,
    method: AnyMethod | str | None = None,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    censored: Any = None,
    observed: Any = None,
    outcome: Any = None,
    sample_weights: Any = None,
    frequency_weights: Any = None,
    replicate_weights: Any = None,
    replicate_scale: float | Sequence[float] | None = None,
    constraints: Sequence[Constraint] = (),
    missing: str = "raise",
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Find weights for a treatment that is given anew in each period. Estimate with `fit.regress("y ~ a1 + a2")`.

    In the *wide* form, a row is a unit. A declared method does residual balancing (Zhou and Wodtke, 2020), and `IPW()`
    multiplies stabilised weights. In the *long* form, a row is one period of one unit, and its weight is a product over
    that unit's periods so far. `fit.survival` then compares the units that keep to one treatment. The other arguments
    are those of `balance`.

    Args:
        data: One row a unit. One who left has missing treatments from some period on, and `observed` 0. With `unit`
            and `time`, one row for each period until the unit's event or departure.
        treatments: Each period's column, in order. A treatment may be 0 or 1, a number, or a label. In the long form,
            the one column that has each row's, which takes a few values.
        covariates: A list or a formula for each period: what was measured since the last treatment, and before its own.
            In the long form, one list or formula. The period and the last treatment need not be in it.
        method: By default `Entropy()`. In the long form the default is "auto": the first of `Tilting()`, `Entropy()`
            and `IPW()` that has weights.
        unit: For the long form, the column that says whose each row is.
        time: For the long form, the column that says which period it is.
        censored: For the long form, 1 in the row in which a unit leaves unseen, and 0 in the others. That row gets
            weight 0, and those who stay stand for it.
    """
    is_long = any(each is not None for each in (unit, time, censored))
    if is_long and observed is not None:
        raise DataError("observed= belongs to the wide form. Beside unit= and time=, mark who leaves with censored=.")
    design = PersonPeriods(treatments, unit, time, censored) if is_long else OverTime(treatments, observed)
    if method is None:
        method = "auto" if is_long else Entropy()
    request = Request.of(
        data=data,
        design=design,
        covariates=covariates,
        method=method,
        outcome=outcome,
        sample_weights=sample_weights,
        frequency_weights=frequency_weights,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        constraints=constraints,
        missing=missing,
        solver=solver,
        solver_options=solver_options,
    )
    return Fit(request.run())


def reweight(
    data: Any,
    target: Any,
    covariates: Covariates | None = None,
    method: AnyMethod = Entropy(),
    *,
    outcome: Any = None,
    sample_weights: Any = None,
    frequency_weights: Any = None,
    replicate_weights: Any = None,
    replicate_scale: float | Sequence[float] | None = None,
    target_weights: Any = None,
    target_known: bool = False,
    unlisted: str = "auto",
    constraints: Sequence[Constraint] = (),
    missing: str = "raise",
    overlap: str = "raise",
    solver: str = "auto",
    solver_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Weight one sample to a known population. Estimate with `fit.mean(outcome)`.

    The other arguments are those of `balance`.

    Args:
        data: The sample. It may be a Dask DataFrame or a NumPy array, and then so may the population's rows. An array's
            columns are labelled 0, 1, …
        target: The population's rows as a DataFrame, or a mapping from each column to its figures:
            a mean, as in `{"age": 41.5}`; published summaries, as in `{"age": {"mean": 48, "sd": 10, "median": 47}}`;
            or its levels' shares, percentages or counts, as in `{"sex": {"F": 51.2, "M": 48.8}}`. A tuple of columns
            crosses them. A long table with the columns `variable`, `level` and `value` may stand for the mapping.
            A function, such as `lambda d: d.assign(dose=d.dose + 1)`, is a policy: given a pandas copy of the data, it
            returns the same rows as they would then be. `fit.effect` compares that with the sample as it is.
        covariates: Required with a DataFrame of rows or a policy. Otherwise they are the columns that the target names,
            or all those of two arrays.
        target_weights: The weights of the population's rows, given as `sample_weights` are. Whole numbers count as
            repeated rows.
        target_known: Whether those rows are the population itself. Otherwise they are a sample of it, whose noise
            counts in the standard errors. Figures are always taken as known.
        unlisted: For rows whose level the target omits, or is missing under `missing="indicator"`. "zero" gives them
            the share 0, with a warning. "keep" holds them at their share of the sample, and scales the listed shares
            to the rest. "auto" is "keep" for a target of figures, and "zero" for one of rows.
    """
    if isinstance(data, np.ndarray):
        data, target, covariates = _as_tables(data, target, covariates)
    design = Policy if callable(target) else Population
    return _fit(
        data=data,
        design=design(target, target_weights, unlisted, target_known),
        covariates=covariates,
        method=method,
        outcome=outcome,
        sample_weights=sample_weights,
        frequency_weights=frequency_weights,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        constraints=constraints,
        missing=missing,
        overlap=overlap,
        solver=solver,
        solver_options=solver_options,
    )


def _as_tables(data: np.ndarray, target: Any, covariates: Any) -> tuple[pd.DataFrame, Any, Any]:
    """An array's columns are known only by their places. Those of two arrays are all covariates, by default."""
    table = from_array(data, "data")
    if not isinstance(target, np.ndarray):
        return table, target, covariates
    rows = from_array(target, "target")
    if rows.shape[1] != table.shape[1]:
        raise DataError(
            f"data has the shape {data.shape} and target {target.shape}, but they need the same columns. For a target "
            "of means, pass dict(enumerate(means))."
        )
    return table, rows, list(table.columns) if covariates is None else covariates


def _fit(**arguments: Any) -> Fit:
    request = PartitionedRequest if is_dask(arguments["data"]) else Request
    return Fit(request.of(**arguments).run())


def solve(
    problem: cp.Problem, solver: str = "auto", *, solver_options: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """Solve and verify a bare CVXPY problem, as a fit would. The values and dual values are left in the problem.

    Args:
        problem: Any convex problem.
        solver: "auto", "NEWTON", or a solver that CVXPY has.
        solver_options: Options for the solver, over our own.

    Returns:
        The record that `Fit.solves` holds: a row for each solver that ran.
    """
    if not isinstance(problem, cp.Problem):
        raise DataError(f"solve() takes a cp.Problem, not a {type(problem).__name__}.")
    if not problem.variables():
        raise DataError("The problem has no variable, so there is nothing to solve.")
    chooser = Solver(solver, solver_options)
    chooser.solve(0, problem)
    return chooser.table()


def formulation(problem: cp.Problem, *, names: Mapping[str, Any] | None = None) -> Formulation:
    """Any CVXPY problem in mathematical notation. If it has been solved, the result says which constraints bind.

    Print the result, call its `latex()`, or leave it as the last line of a notebook's cell.

    Args:
        problem: It need not be convex, nor solved.
        names: Symbols for the problem's arrays or expressions, such as `{"X": X, "m: the target": m}`. Whatever has
            no name here, and no name or label of its own, gets a free letter.
    """
    if not isinstance(problem, cp.Problem):
        hint = " For a Fit, call fit.formulation()." * isinstance(problem, Fit)
        raise DataError(f"formulation() takes a cp.Problem, not a {type(problem).__name__}.{hint}")
    if not isinstance(names, Mapping | None):
        raise DataError(f"names must be a mapping such as {{'X': X}}, not a {type(names).__name__}.")
    return of_problem(problem, names or {})
