"""Difference in differences, with each cohort's controls weighted by any method."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from balancing.api import Covariates
from balancing.data.covariates import NoCovariates
from balancing.data.panel import Panel
from balancing.designs import Treatment
from balancing.errors import DataError, warn
from balancing.estimation.replicate_weights import replicate_columns
from balancing.modelling.calling import is_users
from balancing.modelling.constraints import Constraint
from balancing.modelling.function import AnyMethod
from balancing.panels.comparisons import Units, compare, skips_method
from balancing.panels.result import Compared, PanelFit
from balancing.request import Request
from balancing.support.options import check_choice


def balance_panel(
    data: Any,
    treatment: Hashable,
    covariates: Covariates | None = None,
    method: AnyMethod | str = "auto",
    *,
    unit: Hashable,
    time: Hashable,
    controls: str = "never",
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
) -> PanelFit:
    """Find weights for a difference in differences (Callaway and Sant'Anna, 2021).

    A *cohort* is the units that adopt the treatment at one time. The method weights the controls to resemble each
    cohort in turn. The other arguments are those of `balance`, and a unit's weights may not change with time.

    Args:
        data: A row for every unit at every time.
        treatment: The column that is 0 until a unit adopts the treatment, and 1 from then on.
        covariates: A list or a formula, or None. They are read in the last period before each cohort adopts.
        unit: The column that says whose each row is.
        time: The column that says when: numbers, dates or an ordered category.
        controls: "never" for the units that are never treated, or "not_yet" to add those that are not treated yet.
        outcome: Only for methods that learn from it. They are given each unit's mean change after the cohort adopts.

    Raises:
        DataError: The data or an option cannot be used.
        InfeasibleError: No cohort can be balanced. If only some cannot, a regression stands in for their weights.
        SolveError: The solver gave no verified answer.
    """
    check_choice("controls", controls, ("never", "not_yet"))
    panel = Panel.read(data, treatment, unit, time)
    has_none = covariates is None or (isinstance(covariates, list | tuple | pd.Index) and not len(covariates))
    request = Request.of(
        design=Treatment(treatment),
        data=panel.frame.iloc[:0],
        covariates=NoCovariates() if has_none else covariates,
        method=method,
        outcome=outcome,
        replicate_scale=replicate_scale,
        constraints=constraints,
        missing=missing,
        overlap=overlap,
        solver=solver,
        solver_options=solver_options,
    )
    _check_honoured(request, panel)
    given = {"sample_weights": sample_weights, "frequency_weights": frequency_weights, "replicate_weights": None}
    weights = {option: panel.by_unit(each, option) for option, each in given.items()}
    if replicate_weights is not None:
        columns = replicate_columns(replicate_weights).items()
        weights["replicate_weights"] = pd.DataFrame(
            {name: panel.by_unit(each, "replicate_weights") for name, each in columns}
        )
    units = Units(panel, weights)
    compared = Compared(units, compare(units, request, controls), controls)
    for note in compared.notes:
        warn(note)
    return PanelFit(compared)


def _check_honoured(request: Request, panel: Panel) -> None:
    """Refuse the options that could not take effect."""
    for name, value in request.method.option_values.items():
        if getattr(value, "shape", ())[:1] == (len(panel.frame),):  # the method sees one cohort's units at a time
            raise DataError(f"In a panel, the option {name!r} cannot be a value for each row. Pass a column's label.")
    if not skips_method(request):
        return
    options = {
        "A method of your own": is_users(request.method),
        "outcome=": request.outcome is not None,
        "constraints=": request.constraints,
        "solver=": request.solver != "auto" or request.solver_options,
    }
    for name in (name for name, is_given in options.items() if is_given):
        raise DataError(f"{name} does nothing without covariates, as nothing is solved. Name some, or leave it out.")
