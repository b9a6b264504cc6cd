"""The result of `balance`, `balance_over_time` and `reweight`."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, Unpack

import cvxpy as cp
import numpy as np
import pandas as pd

from balancing import estimation, notation, reporting
from balancing.data import Study
from balancing.data.frame import column, has_column
from balancing.errors import DataError, InfeasibleError, NoSuchColumn, collected, suggestion, warn
from balancing.estimation import Estimate, Inference, MeanOptions, Options, Survival
from balancing.modelling import Method
from balancing.modelling.changes import check_unchanged
from balancing.modelling.toolkit.kernel import Kernel, as_kernel
from balancing.modelling.weighting import Model
from balancing.notation import Formulation
from balancing.reporting import Report
from balancing.request import Run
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


class Fit(Portable, Summarised):
    """Verified weights, with their diagnostics and estimators. Made by `balance` and `reweight`.

    A Fit is immutable. It can be pickled to pass it to another process of the same version, but
    that is no format for storage.
    """

    internals: Run  # what plots and workflows read. It is no part of the public interface.

    def __init__(self, run: Run):
        vars(self).update(internals=run)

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
        """The estimand in capitals, or "target mean" after `reweight`."""
        return self.internals.study.target.name

    @property
    def weights(self) -> pd.Series:
        """The final weights, sampling weights included, with the input's index and order.

        They have mean 1 over each arm's rows in use. Rows that are left out have weight 0.
        """
        study = self.internals.study
        return study.by_row(self.internals.weighting.with_mean_one(study), "weight", 0.0)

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
        return Model(self.internals.weighting.model)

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

    def effect(
        self,
        outcome: Any,
        *,
        estimator: str = "auto",
        se: str = "auto",
        contrast: tuple[Hashable, Hashable] | None = None,
        scale: str = "difference",
        cluster: Any = None,
        strata: Any = None,
        level: float = 0.95,
        draws: int = estimation.DRAWS,
        seed: int = 0,
        outcome_model: Any = None,
        folds: int = estimation.FOLDS,
    ) -> Estimate:
        """Estimate the treatment's effect on an outcome. That of a dose is the slope of a weighted straight line.

        That of a policy, after `reweight`, is the mean under the policy against the sample's own mean.

        Args:
            outcome: A column label, an array, or a Series with the frame's index.
            estimator: "auto" adjusts for the imbalance that the weights leave, in the terms and in the squares and
                products that matter. "weighted" (Hájek) is the weights alone. There are also "horvitz_thompson",
                "augmented" (doubly robust) and "wls".
            se: "linearized" (allows for the estimated weights and target), "corrected" (also for few rows
                carrying the weight), "fixed" (takes the weights as known), "bootstrap" (refits) or "none".
                "auto" is "corrected" where that applies, and otherwise the bootstrap.
            contrast: `(a, b)` is arm `a` against arm `b`. Required with three or more arms.
            scale: "difference", or for a 0/1 outcome "ratio" or "odds_ratio".
            cluster: Each row's cluster, given as the outcome is.
            strata: Each row's stratum, likewise. Clusters lie within strata, so their labels may repeat.
            level: The interval's confidence.
            draws: The bootstrap's number of draws.
            seed: Of the bootstrap, of the folds, and of any `random_state` that `outcome_model` leaves open.
            outcome_model: Any scikit-learn regressor, or for a 0/1 outcome a classifier. It is cloned, and
                cross-fitted to the terms in each reweighted arm. Under "auto", it joins the terms of `Stepwise`.
                The weights then correct its predictions.
            folds: The number of its folds. A cluster stays in one.
        """
        options = MeanOptions(estimator=estimator, se=se, strata=strata, level=level, draws=draws, seed=seed)
        options |= MeanOptions(outcome_model=outcome_model, folds=folds)
        inference = self._inference(cluster, options, MeanOptions, outcome=outcome)
        question = estimation.effect_question(inference.study, outcome, contrast, scale)
        return estimation.answer_one(inference.study, question, inference)

    def mean(
        self, outcome: Any, arm: Hashable | None = None, *, cluster: Any = None, **options: Unpack[MeanOptions]
    ) -> Estimate:
        """Estimate the target's mean outcome under one arm.

        Args:
            outcome: As for `effect`.
            arm: It may be left out for the AO and after `reweight`, where only one arm has outcomes.
            cluster: As for `effect`.
            **options: `estimator`, `se`, `strata`, `level`, `draws`, `seed`, `outcome_model` and `folds`, likewise.
        """
        inference = self._inference(cluster, options, MeanOptions, outcome=outcome)
        question = estimation.mean_question(inference.study, outcome, arm)
        return estimation.answer_one(inference.study, question, inference)

    def effects(
        self,
        outcome: Any,
        by: Any = None,
        *,
        contrast: tuple[Hashable, Hashable] | None = None,
        scale: str | None = None,
        cluster: Any = None,
        **options: Unpack[MeanOptions],
    ) -> pd.DataFrame:
        """A table of effects, with `estimate`, `se`, `ci_low`, `ci_high` and `p_value`.

        It has a row for each subgroup, or for each pair of arms, or for both. Where only one arm has outcomes, it has
        means. The other options are those of `effect`.

        Args:
            outcome: As for `effect`.
            by: Each row's subgroup, given as the outcome is. A list of columns crosses them. By default they are
                the fit's own, if it has `by=`.
            **options: As for `mean`.
        """
        inference = self._inference(cluster, options, MeanOptions, outcome=outcome, subgroup=by)
        return estimation.effects_table(inference.study, inference, outcome, by, contrast, scale)

    def regress(
        self,
        formula: str,
        family: str = "gaussian",
        cluster: Any = None,
        *,
        offset: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Fit a regression under the weights, with standard errors that allow for their being estimated.

        It gives the columns of `effects`, with a row for each coefficient.

        Args:
            formula: Such as `"y ~ treat * sex"`. A formula is code: do not take one from someone you do not trust.
            family: "gaussian", "binomial" (logistic) or "poisson". The coefficients of the last two are logarithms.
            cluster: As for `effect`.
            offset: A term whose coefficient is 1, such as the logarithm of a time at risk, given as an outcome is.
            **options: `estimator` ("auto" or "weighted"), `se`, `strata`, `level`, `draws` and `seed`, as for
                `effect`.
        """
        return estimation.regress(self._inference(cluster, options, Options, offset=offset), formula, family, offset)

    def curve(
        self,
        outcome: Any,
        at: float | Iterable[float] | None = None,
        *,
        df: int = estimation.SPLINE_DF,
        cluster: Any = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """For the ADRF: the mean outcome were everyone given a dose, from a natural cubic spline.

        It gives `dose`, `estimate`, `se`, `ci_low` and `ci_high`.

        Args:
            outcome: As for `effect`.
            at: The doses. By default 50 of them, evenly spaced over the middle 90% of the rows.
            df: The spline's degrees of freedom, beside its level. 1 is a straight line.
            cluster: As for `effect`.
            **options: As for `regress`. `estimator` may also be "wls", which adds the covariates to the regression.
        """
        inference = self._inference(cluster, options, Options, outcome=outcome)
        return estimation.curve_table(inference.study, inference, outcome, at, df)

    def survival(self, time: Any, event: Any, cluster: Any = None, **options: Unpack[Options]) -> Survival:
        """Weighted Kaplan-Meier curves, from which a difference, a restricted mean and a hazard ratio follow.

        Censoring is taken as independent of the covariates.

        Args:
            time: The time to the event, or to when the row was last seen, given as an outcome is.
            event: 1 if the event happened then, and 0 if the row was censored.
            cluster: As for `effect`.
            **options: `estimator` ("auto" or "weighted"), `se`, `strata`, `level`, `draws` and `seed`, as for
                `effect`.
        """
        gather(self.internals.study.positions, "fit.survival()")
        return Survival(self._inference(cluster, options, Options, time=time, event=event), time, event)

    def sensitivity(
        self,
        outcome: Any,
        gamma: float | Iterable[float] = estimation.GAMMAS,
        *,
        contrast: tuple[Hashable, Hashable] | None = None,
        scale: str | None = None,
        estimator: str = "auto",
        draws: int | None = None,
        cluster: Any = None,
        strata: Any = None,
        level: float = 0.95,
        seed: int = 0,
        solver: str = "auto",
    ) -> pd.DataFrame:
        """Bound the estimate, were hidden confounding to make each weight wrong by a factor of up to Γ.

        It gives `gamma`, the bounds `lower` and `upper`, and an interval about them, `ci_low` and `ci_high`. With
        several values of Γ, `attrs["tipping_point"]` is the Γ at which the bounds first allow no effect, and
        `attrs["ci_tipping_point"]` that at which the interval does. The other options are those of `effect`.

        Args:
            outcome: As for `effect`.
            gamma: The values of Γ, from 1 up.
            estimator: "auto" or "weighted".
            draws: If given, the interval comes from the percentiles of so many bootstrap draws.
            solver: For the linear programmes, which `problems.sensitivity_bound` declares.
        """
        gather(self.internals.study.positions, "fit.sensitivity()")
        self.internals.study.need_arms("A sensitivity analysis")
        options = Options(estimator=estimator, strata=strata, level=level, seed=seed)
        if draws is not None:
            options |= Options(se="bootstrap", draws=draws)
        inference = self._inference(cluster, options, Options, outcome=outcome)
        question = estimation.main_question(inference.study, outcome, contrast, scale)
        return estimation.sensitivity_table(inference, question, gamma, solver)

    def _inference(self, cluster: Any, options: Mapping[str, Any], kind: Any, **columns: Any) -> Inference:
        """How to estimate, from options of some `kind`. The estimate's own `columns` are checked to exist."""
        known = ["cluster", *kind.__annotations__]
        for name in options:
            if name not in known:
                raise TypeError(f"This estimate got an unexpected keyword argument {name!r}. {suggestion(name, known)}")
        self._check_labels(**columns, cluster=cluster, strata=options.get("strata"))
        return self.internals.inference(cluster=cluster, **options)

    def _check_labels(self, **given: Any) -> None:
        """A label that is not found may be that of a column which the user added after the fit."""
        try:
            for role, label in given.items():
                if np.isscalar(label) and not has_column(self.internals.study.frame, label):
                    column(self.internals.study.frame, label, role)
        except NoSuchColumn as error:
            hint = "A Fit keeps the data as it was: pass a column that was added since as a Series."
            raise NoSuchColumn(f"{error} {hint}") from None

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
