"""Choose a method's options by the cross-validated grid search of Kuang et al. (2019, section 4.4)."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from balancing.api import Covariates
from balancing.data.levels import usable
from balancing.errors import DataError, SolveError, collected, warn
from balancing.estimation import main_question
from balancing.fit import Fit
from balancing.methods.matching import Matching
from balancing.modelling import Method
from balancing.modelling.function import AnyMethod, as_method
from balancing.modelling.toolkit.folds import Folds
from balancing.request import Run
from balancing.support.options import as_values, check_choice, check_count
from balancing.workflows.reference import AdjustedMatching
from balancing.workflows.rows import BALANCE_OPTIONS, request_for, split_options, tabulate

REFERENCES = {"adjusted": AdjustedMatching, "matching": Matching}


@dataclass(frozen=True, repr=False)
class Tuning:
    """What `tune` found.

    Attributes:
        best: The method with the best options.
        fit: That method, fitted to all the data.
        reference: The effect that the search aimed at.
        table: A row for each combination of options. After the options come `estimate`, the mean of the folds'
            estimates, and `rmse`, their root mean squared distance from the reference. `warning` and `error` hold any
            messages, and `min_ess` is the smallest effective size of any arm in any fold.
    """

    best: Method
    fit: Fit
    reference: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"Best: {self.best!r}, nearest to the reference {self.reference:,.4g}\n\n{self.table}"


def tune(
    data: Any,
    treatment: Hashable,
    covariates: Covariates,
    method: AnyMethod,
    grid: Mapping[str, Iterable[Any]],
    *,
    outcome: Any,
    contrast: tuple[Hashable, Hashable] | None = None,
    caliper: float | None = None,
    folds: int = 3,
    seed: int = 0,
    reference: str | float = "adjusted",
    **options: Any,
) -> Tuning:
    """Choose a method's options from a grid, so that its own, unadjusted estimate comes nearest to a reference.

    Each combination of options is fitted once with each fold left out. The one whose estimates have the least mean
    squared distance from the reference wins. The reference is only a rough truth, and the chosen fit's standard error
    does not allow for the search.

    Args:
        data: As for `balance`.
        treatment: As for `balance`.
        covariates: As for `balance`.
        method: The method to tune. Options that the grid does not name keep their values.
        grid: The values to try for each option, such as `{"l1": [0.001, 0.1], "l2": [0.001, 0.1]}`.
        outcome: The outcome, as for `Fit.effect`.
        contrast: As for `Fit.effect`.
        caliper: The caliper of the matching that gives the reference, as for `match`.
        folds: The number of folds, each with its share of every arm.
        seed: The seed of the split into folds.
        reference: The effect to aim at. "matching" is the estimate of `match`, as in Kuang et al. (2019), which is far
            off unless the matches are close. "adjusted" also corrects for the differences that the matches leave, by a
            regression on selected terms and their products. A number is an effect that you know, as from an experiment.
        **options: Other arguments of `balance`.
    """
    (fitting,) = split_options(options, BALANCE_OPTIONS)
    check_count("folds", folds, least=2)
    check_count("seed", seed, least=0)
    _check_reference(reference, caliper)
    if not isinstance(grid, Mapping) or not grid:
        raise DataError("grid must map option names to lists of values.")
    values = itertools.product(*(as_values(name, each) for name, each in grid.items()))
    settings = [dict(zip(grid, combination, strict=True)) for combination in values]
    methods = [as_method(method).with_options(setting) for setting in settings]

    request = request_for(data, treatment, covariates, methods[0], fitting)
    study = request.trying(methods[0], outcome).prepare()
    study.target.need_rows("tune() needs the target's rows, to deal them into folds. With figures, use fit.path().")

    def estimate(run: Run) -> float:
        # The default's adjustment would hide what the options do.
        estimator = "augmented" if run.weighting.outcome_model else "weighted"
        return run.estimate(outcome, contrast, estimator=estimator, se="none").estimate

    if isinstance(reference, str):
        request.design.check_matching()
        plain = request.changed({"constraints": (), "solver": "auto", "solver_options": None})
        with collected() as messages:
            reference = estimate(plain.trying(REFERENCES[reference](caliper), outcome).run(study))
        for message in messages:
            warn(f"In the matching that tune() aims at: {message}")
    else:
        main_question(study, outcome, contrast)  # a fault here would be every row's
    truth = float(reference)
    numbers = Folds.deal(study, folds, seed, None, study.outcome(outcome, study.arms)).numbers

    def row(candidate: Method) -> dict[str, Any]:
        asking = request.trying(candidate, outcome)
        runs = (asking.run(study.take(usable(study, np.flatnonzero(numbers != fold)))) for fold in range(folds))
        estimates, sizes = np.array([(estimate(run), min(run.weighting.sizes(run.study).values())) for run in runs]).T
        rmse = np.sqrt(np.mean((estimates - truth) ** 2))
        return {"estimate": estimates.mean(), "rmse": rmse, "min_ess": sizes.min()}

    table = pd.concat([pd.DataFrame(settings), tabulate(row, methods, ["estimate", "rmse"], "grid")], axis=1)
    if table["rmse"].isna().all():
        raise SolveError(f"Every point of the grid failed. The first said: {table['error'].iloc[0]}")
    index = int(table["rmse"].argmin())
    best = methods[index]
    if message := table["warning"].iloc[index]:
        warn(f"tune() chose {best.short_name}, which warned in the search: {message}")
    return Tuning(best, Fit(request.trying(best, outcome).run(study)), truth, table)


def _check_reference(reference: Any, caliper: float | None) -> None:
    if isinstance(reference, bool) or not (isinstance(reference, Real) and np.isfinite(float(reference))):
        check_choice("reference, if it is no finite number,", reference, tuple(REFERENCES))
    elif caliper is not None:
        raise DataError("caliper= belongs to a reference from matching, and does nothing beside a number.")
