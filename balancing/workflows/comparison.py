"""Methods side by side."""

import time
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from balancing.api import Covariates
from balancing.data import Study
from balancing.errors import DataError, warn
from balancing.estimation import main_question
from balancing.estimation.estimate import ESTIMATE_COLUMNS, estimate_cells
from balancing.methods import Entropy
from balancing.modelling import Method
from balancing.modelling.function import AnyMethod, as_method, is_automatic
from balancing.modelling.toolkit.kernel import Kernel, as_kernel, own_kernel, points
from balancing.reporting import cells, kernel_distance
from balancing.support.display import numbered
from balancing.workflows.rows import BALANCE_OPTIONS, EFFECT_OPTIONS, request_for, split_options, tabulate


def compare(
    data: Any,
    treatment: Hashable,
    covariates: Covariates,
    methods: Iterable[AnyMethod | str] | Mapping[Hashable, AnyMethod | str],
    outcome: Any = None,
    *,
    kernel: Method | Kernel | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit several methods to the same data, and return a table with a row for each method.

    A method that fails does not stop the others. Its row has NaN, and the reason is in the column `error`.

    Args:
        data: As for `balance`.
        treatment: As for `balance`.
        covariates: As for `balance`.
        methods: A list of methods, or a mapping from the rows' names to methods.
        outcome: The outcome to estimate the effect on. Methods that learn from an outcome get it too. Without one, the
            table compares only the weights.
        kernel: The kernel in which every method's kernel distance is measured, as for `Fit.diagnostics`. By default it
            is that of the first method that has one, or else `KDB()`'s. The table's `attrs["kernel"]` names it.
        **options: Other arguments of `balance` and of `Fit.effect`.

    Returns:
        A table with the effect in `estimate`, `se`, `ci_low` and `ci_high`. `ess` adds up the reweighted arms'
            effective sizes, and `min_ess` is the smallest arm's. `max_asmd` is the largest absolute standardised mean
            difference, `kernel_distance` compares whole distributions, and `seconds` is the time that the fit took.
            `warning` and `error` hold any messages, or else "".
    """
    fitting, estimating = split_options(options, BALANCE_OPTIONS, EFFECT_OPTIONS)
    if estimating and outcome is None:
        raise DataError(f"{', '.join(estimating)} does nothing without outcome=.")
    named = _named(methods)
    # Faults in the data or the question are every method's, so they raise.
    request = request_for(data, treatment, covariates, Entropy(), fitting)
    study = request.trying(Entropy(), outcome).prepare()
    if outcome is not None:
        main_question(study, outcome, estimating.get("contrast"), estimating.get("scale"))

    shared = _first_kernel(named.values(), study) if kernel is None else as_kernel(kernel)

    def row(method: Method | str) -> dict[str, Any]:
        began = time.perf_counter()
        run = request.trying(method, outcome).run(study)
        found = {"seconds": time.perf_counter() - began, **cells(run)}
        found["kernel_distance"] = kernel_distance(study, run.weighting, shared)
        if own_kernel(method) not in (None, shared):
            warn(f"Its kernel distance is measured in {shared}, which is not the kernel that it balances.")
        return found if outcome is None else found | estimate_cells(run.estimate(outcome, **estimating))

    columns = [*ESTIMATE_COLUMNS, "ess", "max_asmd", "kernel_distance", "seconds"]
    table = tabulate(row, list(named.values()), columns, "methods").set_axis(pd.Index(list(named), name="method"))
    table.attrs |= {"scale": estimating.get("scale") or "difference", "kernel": repr(shared)}
    return table


def _first_kernel(methods: Iterable[Method | str], study: Study) -> Kernel:
    """The first of the methods' own kernels that works on this study, or else the default."""
    for kernel in filter(None, map(own_kernel, methods)):
        with suppress(DataError):  # its own method's row will say so, and the others must not fail with it
            points(study, kernel.bandwidth, kernel.standardize)
            return kernel
    return Kernel()


def _named(methods: Any) -> dict[Hashable, Method | str]:
    if isinstance(methods, str) or not isinstance(methods, Iterable) or not methods:
        raise DataError("methods must be a list of methods, or a mapping from names to methods.")
    if isinstance(methods, Mapping):
        return {name: _checked(method) for name, method in methods.items()}
    chosen = list(map(_checked, methods))
    names = [method if isinstance(method, str) else method.short_name for method in chosen]
    return dict(zip(numbered(names), chosen, strict=True))


def _checked(method: Any) -> Method | str:
    return method if is_automatic(method) else as_method(method)
