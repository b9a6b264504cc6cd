"""A Fit: its weights and their diagnostics. `estimates.py` has the rest."""

import dataclasses
import os
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import cvxpy as cp
import pandas as pd

from balancing import estimation, notation, reporting, rules
from balancing.data import Study
from balancing.data.frequencies import as_given
from balancing.errors import DataError, InfeasibleError, NoSuchColumn, collected, suggestion, warn
from balancing.fit.estimates import Estimates
from balancing.modelling import Method
from balancing.modelling.changes import check_unchanged
from balancing.modelling.toolkit.kernel import Kernel, as_kernel
from balancing.modelling.weighting import Model
from balancing.notation import Formulation
from balancing.reporting import Report
from balancing.request import Run
from balancing.support.arrays import Array
from balancing.support.display import Summarised, Summary
from balancing.support.internals import Portable
from balancing.support.options import as_values
from balancing.support.rows import gather


class _Problems(dict[Hashable, cp.Problem]):
    def __init__(self, by_name: Mapping[Hashable, cp.Problem], names: Mapping[Hashable, Hashable]):
        super().__init__(by_name)
        self._names = names

    def __missing__(self, arm: Hashable) -> cp.Problem:
        return self[self._names[arm]]


class Fit(Estimates, Portable, Summarised):
    """Verified weights, with their diagnostics and estimators. Made by `balance` and `reweight`.

    A Fit is immutable. It can be pickled to pass it to another process of the same version, but
    that is no format for storage: `save` is.
    """

    def __init__(self, run: Run):
        vars(self).update(internals=run)
        run.replicates  # noqa: B018  (they are checked now, and fitted when first needed)

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError("A Fit is immutable. Use refit() for a changed one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def method(self) -> Method:
        """The method, with its options."""
        return self.internals.request.method

    @property
    def estimand(self) -> str:
        """The estimand in capitals, which is "TATE" under `target=`; or "target mean" after `reweight`."""
        return self.internals.study.target.name

    @property
    def weights(self) -> pd.Series:
        """The final weights, sampling weights included, with the input's index and order.

        They have mean 1 over each arm's rows in use. Rows that are left out have weight 0. Under `frequency_weights`,
        a row has the sum of the weights of all that it stands for.
        """
        return self._by_row(self.internals.weighting.with_mean_one(self.internals.study))

    @property
    def population_weights(self) -> pd.Series:
        """The same weights, scaled so that each arm's sum to the population's size.

        That is the target's head count, or else the sum of the sampling weights in the target's rows.
        """
        self._check_population("fit.population_weights")
        return self._by_row(estimation.population_weights(self.internals.study, self.internals.weighting))

    @property
    def replicate_weights(self) -> pd.DataFrame:
        """The weights that the method finds from each of the replicate weights, scaled as `population_weights` are."""
        run = self.internals
        if run.replicates is None:
            raise DataError(
                "This fit has no replicate weights. Pass replicate_weights= and replicate_scale= to the fit."
            )
        table = run.replicates.by_column(estimation.population_weights, run.refitter(run.replicates))
        return as_given(run.study.frame, table, power=1)

    def _by_row(self, weights: Array) -> pd.Series:
        study = self.internals.study
        return as_given(study.frame, study.by_row(weights, "weight", 0.0), power=1)

    @property
    def ess(self) -> pd.Series:
        """Kish's effective sample size, by arm label."""
        sizes = self.internals.weighting.sizes(self.internals.study)
        return pd.Series(list(sizes.values()), pd.Index(list(sizes), name="arm", tupleize_cols=False), name="ess")

    @property
    def problems(self) -> Mapping[Hashable, cp.Problem]:
        """The solved problems, by arm label or step name, with their variable and dual values.

        If one problem has the weights of several arms, each arm's label finds it too.
        """
        return MappingProxyType(_Problems(self.internals.solver.problems, self.internals.joined))

    def formulation(self, name: Hashable = None) -> Formulation:
        """The problems that were solved, in mathematical notation, with your constraints and which of them bind.

        Print the result, call its `latex()`, or leave it as the last line of a notebook's cell. A problem with the
        form of an earlier one is given in brief.

        Args:
            name: A key of `problems`, to show that problem alone.
        """
        run = self.internals
        gather(run.study.positions, "fit.formulation()")
        names = list(run.posed)
        if name is not None:
            if not isinstance(name, Hashable) or (name not in run.posed and name not in run.joined):
                hint = suggestion(name, names) if names else "It has solved none."
                raise DataError(f"This fit has no problem named {name!r}. {hint}")
            names = [name if name in run.posed else run.joined[name]]
        return notation.of_fit(self.method, run.solver, run.posed, names, run.request.outcome is not None)

    @property
    def solves(self) -> pd.DataFrame:
        """One row a solve: problem, solver, status, iterations, seconds, violation, warm and note.

        The note says why our own solver passed a problem on to a general one.
        """
        return self.internals.solver.table()

    @property
    def duals(self) -> pd.DataFrame:
        """What balance costs, by term and arm: the objective's fall for each standardised unit that a term gives.

        It has no columns if the method has no balance constraints, and 0 for a term that they leave free.
        """
        return pd.DataFrame(dict(self.internals.weighting.duals), index=self.internals.study.names, copy=True)

    @property
    def model(self) -> Model:
        """What only this method has, such as `model.propensity`. Each method's page lists it."""
        return Model(self.internals.weighting.model, partial(as_given, self.internals.study.frame))

    def balance_table(self, covariates: Any = None, *, missing: str | None = None) -> pd.DataFrame:
        """One row a term: means in your units, and `smd_`, `variance_ratio_` and `ks_`, before and after.

        With three or more arms, each statistic is that of its worst pair. If values were filled in, `filled`
        is the share of rows in which a term rests on one. Under `by=`, each subgroup has its own rows. A dose, and
        treatments over time, have `correlation_before` and `correlation_after`.

        Args:
            covariates: Other terms than those that were fitted, as a list of columns or a formula.
            missing: For gaps in those: "raise", or "indicator" to fill them and show the missingness. By default it is
                "indicator" only if the fit's was.
        """
        return reporting.balance_table(self._described(covariates, missing), self.internals.weighting)

    def report(
        self, covariates: Any = None, *, labels: Mapping[Hashable, str] | None = None, missing: str | None = None
    ) -> Report:
        """A paper's first table: sizes, means and standardised differences, before and after weighting.

        Print it, or call its `to_latex()`, `to_markdown()` or `to_html()`. The other options are those of
        `balance_table`.

        Args:
            labels: What to show in place of a covariate's name, a term's, or an arm's heading.
        """
        study = self._described(covariates, missing)
        return reporting.paper_table(study, self.internals.weighting, self.method.short_name, labels)

    def _described(self, covariates: Any, missing: str | None) -> Study:
        try:
            return self.internals.described(covariates, missing)
        except NoSuchColumn as error:
            raise NoSuchColumn(
                f"{error} A Fit keeps the data as it was, without columns that were added since."
            ) from None

    def diagnostics(self, *, kernel: Method | Kernel | None = None) -> pd.Series:
        """Summaries of the balance after weighting, and of the weights.

        The kernel distance is in the method's own kernel, or `KDB()`'s if it has none. For another, pass the `KDB`
        that has it as `kernel`. The result's `attrs["kernel"]` names the one used.
        """
        gather(self.internals.study.positions, "fit.diagnostics()")
        return reporting.summarise(self.internals.study, self.internals.weighting, as_kernel(kernel, self.method))

    def predict(
        self,
        rows: Any,
        *,
        sample_weights: Any = None,
        frequency_weights: Any = None,
        by: Any = None,
        observed: Any = None,
    ) -> pd.Series:
        """The weights that the fitted rule gives to any rows, with their index. For the fit's own, they are `weights`.

        Each row's weight depends on that row alone. So new rows are balanced only up to sampling error, and their
        weights are not scaled to mean 1.

        Args:
            rows: A table with the fit's covariates and treatment. A Dask DataFrame gives a lazy Dask Series.
            sample_weights: As for `balance`, if the fit had them. By default, the column that the fit read.
            frequency_weights: Likewise.
            by: Likewise.
            observed: Likewise.

        Raises:
            DataError: The fit has no rule, or the rows have a level, a gap or a value for which it gives no weight.
        """
        return self._rule.predict(
            rows, sample_weights=sample_weights, frequency_weights=frequency_weights, by=by, observed=observed
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule of `predict` as JSON, without any row of the data. `load` reads it.

        The file is written whole, or else any old one stays. A rule that needs rows of the data is refused.
        """
        rules.save(self._rule, path)

    @cached_property
    def _rule(self) -> rules.Rule:
        return rules.rule_of(self.internals)

    def refit(self, **changes: Any) -> "Fit":
        """A new Fit with some of the call's arguments, or of the method's options, changed. It starts warm."""
        if "data" not in changes:
            self._check_labels(outcome=changes.get("outcome"))
        return Fit(self.internals.again(changes))

    def path(
        self,
        outcome: Any = None,
        *,
        contrast: tuple[Hashable, Hashable] | None = None,
        estimator: str = "auto",
        **grid: Iterable[Any],
    ) -> pd.DataFrame:
        """Sweep one of the method's options, each fit starting warm from the last.

        `fit.path("re78", tolerance=[0, 0.01, 0.1])` gives one row a value: the option, `ess` (of the
        reweighted arms), `max_asmd`, `estimate` and `min_ess` (of the smallest arm). A value with no
        weights gives NaN and a warning. `contrast` and `estimator` are as for `effect`.
        """
        if len(grid) != 1:
            raise DataError(
                f"path() sweeps exactly one option, as in path(tolerance=[0, 0.1]); it got {list(grid)}. It gives no "
                "intervals: for those, use bl.compare, or call refit() in a loop."
            )
        if "constraints" in grid and "constraints" not in self.method.options:
            raise DataError("path() sweeps a method's option. To vary a constraint, call refit() in a loop.")
        ((option, values),) = grid.items()
        run = self.internals
        outcome = run.request.outcome if outcome is None else outcome
        self._check_labels(outcome=outcome)
        if outcome is None and (contrast is not None or estimator != "auto"):
            raise DataError(f"{'estimator' if contrast is None else 'contrast'}= does nothing without an outcome.")
        estimation.InferenceSettings(estimator=estimator)  # a bad one is refused before any fit
        question = None if outcome is None else estimation.main_question(run.study, outcome, contrast)
        methods = [self.method.with_options({option: value}) for value in as_values(option, values)]
        learned, rows = outcome if run.request.outcome is None else run.request.outcome, []
        task = None
        check_unchanged(run.originals)
        for method in methods:
            row = {option: method.option_values[option]}
            with collected() as messages:
                try:
                    request = run.request.trying(method, learned)
                    if not (task and task.is_sweep):
                        task = request.task(run.study, run.solver.starts)
                        task.is_sweep = option == "tolerance" and method.declares_once
                    run = request.weigh(task)
                    row |= reporting.cells(run)
                    if question is not None:
                        inference = run.inference(estimator=estimator, se="none")
                        row["estimate"] = estimation.answer_one(run.study, question, inference).estimate
                except InfeasibleError as error:
                    warn(f"There are no weights. {error}")
            for message in messages:
                warn(f"At {option}={row[option]!r} on the path: {message}")
            rows.append(row)
        return pd.DataFrame(rows, columns=[option, "ess", "max_asmd", "estimate", "min_ess"])

    def _summary(self) -> Summary:
        return reporting.overview(self.internals, repr(self.method), self.solves["solver"])
