"""The estimates that a Fit gives."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from balancing import estimation
from balancing.data.frame import column, has_column
from balancing.errors import DataError, NoSuchColumn
from balancing.estimation import Estimate, Inference, MeanOptions, Options, Survival, SurvivalBySubgroup
from balancing.estimation.settings import check_options
from balancing.request import Run
from balancing.support.rows import gather


class Estimates:
    """The half of `Fit` that reads outcomes."""

    internals: Run  # what plots and workflows read. It is no part of the public interface.

    def effect(
        self,
        outcome: Any,
        *,
        estimator: str = "auto",
        se: str = "auto",
        contrast: tuple[Hashable, Hashable] | None = None,
        scale: str = "difference",
        quantile: float | None = None,
        per: Any = None,
        where: Any = None,
        cluster: Any = None,
        strata: Any = None,
        fpc: Any = None,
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
                carrying the weight), "fixed" (takes the weights as known), or "none". These refit: "bootstrap",
                "jackknife" and "replicates". "auto" is "replicates" if the fit has replicate weights, or else
                "corrected" where that applies, and otherwise the bootstrap.
            contrast: `(a, b)` is arm `a` against arm `b`. Required with three or more arms.
            scale: "difference", or for a 0/1 outcome "ratio" or "odds_ratio".
            quantile: Compare the arms' quantiles at this share, such as 0.5, in place of their means.
            per: Another outcome, by whose effect this one's is divided, with Fieller's interval. If the treatment is
                an instrument and `per` is what it encourages, that is the effect on those who comply.
            where: 1 for each row to estimate for, and 0 for the others, which may lack outcomes. The weights stay
                those of the whole sample.
            cluster: Each row's cluster, given as the outcome is.
            strata: Each row's stratum, likewise. Clusters lie within strata, so their labels may repeat.
            fpc: In each row, the number of clusters, or else of rows, in its stratum's population. It takes from the
                variance the share of them that was sampled.
            level: The interval's confidence.
            draws: The bootstrap's number of draws.
            seed: Of the bootstrap, of the folds, and of any `random_state` that `outcome_model` leaves open.
            outcome_model: Any scikit-learn regressor, or for a 0/1 outcome a classifier. It is cloned, and
                cross-fitted to the terms in each reweighted arm. Under "auto", it joins the terms of `Stepwise`.
                The weights then correct its predictions.
            folds: The number of its folds. A cluster stays in one.
        """
        options = MeanOptions(estimator=estimator, se=se, strata=strata, fpc=fpc, level=level, draws=draws, seed=seed)
        options |= MeanOptions(outcome_model=outcome_model, folds=folds)
        inference = self._inference(cluster, options, MeanOptions, where, outcome=outcome, per=per)
        study = inference.study
        if (quantile is not None) + (per is not None) + (scale != "difference") > 1:
            raise DataError("quantile=, per= and scale= each say how the arms are compared. Pass only one of them.")

        def ask(given: Any) -> estimation.Question:
            return estimation.in_domain(inference, partial(estimation.effect_question, study, given, contrast, scale))

        if quantile is not None:
            study.need_arms("A quantile's effect")
            return estimation.quantile_of(inference, ask(outcome), quantile)
        if per is not None:
            return estimation.effect_per(inference, ask(outcome), ask(per))
        return estimation.answer_one(study, ask(outcome), inference)

    def mean(
        self,
        outcome: Any,
        arm: Hashable | None = None,
        *,
        where: Any = None,
        cluster: Any = None,
        **options: Unpack[MeanOptions],
    ) -> Estimate:
        """Estimate the target's mean outcome under one arm.

        Args:
            outcome: As for `effect`.
            arm: It may be left out for the AO and after `reweight`, where only one arm has outcomes.
            where: As for `effect`.
            cluster: As for `effect`.
            **options: `estimator`, `se`, `strata`, `fpc`, `level`, `draws`, `seed`, `outcome_model` and `folds`,
                likewise.
        """
        inference = self._inference(cluster, options, MeanOptions, where, outcome=outcome)
        question = estimation.in_domain(inference, partial(estimation.mean_question, inference.study, outcome, arm))
        return estimation.answer_one(inference.study, question, inference)

    def total(
        self,
        outcome: Any,
        arm: Hashable | None = None,
        *,
        where: Any = None,
        cluster: Any = None,
        **options: Unpack[MeanOptions],
    ) -> Estimate:
        """Estimate the population's total of an outcome, which for a 0/1 outcome is a count.

        The population's size is the target's head count. Without one it is the sum of the sampling weights, whose noise
        then counts too. The arguments are those of `mean`.
        """
        inference = self._inference(cluster, options, MeanOptions, where, outcome=outcome)
        asked = inference.domain.rows if inference.domain else None
        question = estimation.mean_question(inference.study, outcome, arm, asked, "total")
        self._check_population("A total")
        return estimation.total_of(inference, question)

    def quantile(
        self,
        outcome: Any,
        q: float,
        arm: Hashable | None = None,
        *,
        where: Any = None,
        cluster: Any = None,
        **options: Unpack[Options],
    ) -> Estimate:
        """Estimate a quantile: the least value whose weighted share at or below it reaches `q`.

        Its interval is Woodruff's. The other arguments are those of `mean`, and `estimator` is "auto" or "weighted".
        """
        inference = self._inference(cluster, options, Options, where, outcome=outcome)
        ask = partial(estimation.mean_question, inference.study, outcome, arm, what="quantile")
        return estimation.quantile_of(inference, estimation.in_domain(inference, ask), q)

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
        event: Any = None,
        entry: Any = None,
        cause: Hashable = None,
        censoring: Any = None,
        ties: str | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Fit a regression under the weights, with standard errors that allow for their being estimated.

        It gives the columns of `effects`, with a row for each coefficient.

        Args:
            formula: Such as `"y ~ treat * sex"`. A formula is code: do not take one from someone you do not trust.
            family: "gaussian", "binomial" (logistic), "poisson", or "cox" for a time to an event on the formula's left.
                The coefficients of the last three are logarithms.
            cluster: As for `effect`.
            offset: A term whose coefficient is 1, such as the logarithm of a time at risk, given as an outcome is.
            event: For "cox", as for `survival`.
            entry: Likewise.
            cause: Likewise.
            censoring: Likewise. By default it is "auto", or "independent" beside `estimator="weighted"`.
            ties: For "cox": "efron", which is the default, or "breslow".
            **options: `estimator` ("auto" or "weighted"), `se`, `strata`, `fpc`, `level`, `draws` and `seed`, as
                for `effect`.
        """
        inference = self._inference(cluster, options, Options, offset=offset, event=event, entry=entry)
        of_cox = {"event": event, "entry": entry, "cause": cause, "censoring": censoring, "ties": ties}
        given = {name: value for name, value in of_cox.items() if value is not None}
        if family != "cox":
            if given:
                raise DataError(f"{next(iter(given))}= belongs to family='cox', and does nothing beside {family!r}.")
            return estimation.regress(inference, formula, family, offset)
        if offset is not None:
            raise DataError(
                "family='cox' takes no offset=. Its rows' times at risk are those of entry= and the outcome."
            )
        gather(inference.study.positions, "Cox's model")
        return estimation.cox_regression(inference, formula, **given)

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

    def survival(
        self,
        time: Any,
        event: Any,
        cluster: Any = None,
        *,
        entry: Any = None,
        cause: Hashable = None,
        censoring: Any = "auto",
        by: Any = None,
        **options: Unpack[Options],
    ) -> Survival | SurvivalBySubgroup:
        """Each arm's weighted curve, from which differences, ratios, medians and a hazard ratio follow.

        After the long form of `balance_over_time`, an arm is the units that have kept to one treatment so far.

        Args:
            time: The time of the event, or when the row was last seen, given as an outcome is.
            event: 1 if the event happened then, and 0 if the row was censored. With `cause`, any other label is one.
            cluster: As for `effect`. If a person has several rows, it must say whose each is.
            entry: The time after which the row is at risk, if that is not from the start.
            cause: The kind of event to estimate for. The others compete with it.
            censoring: "independent"; or covariates, as a list or a formula, for censoring weights from Cox's model in
                each arm. "auto" uses the fit's terms, in an arm where they predict both censoring and the event.
            by: Each row's subgroup, as for `effects`. The result's members then give tables.
            **options: `estimator` ("auto" or "weighted"), `se`, `strata`, `fpc`, `level`, `draws` and `seed`, as
                for `effect`.
        """
        gather(self.internals.study.positions, "fit.survival()")
        inference = self._inference(cluster, options, Options, time=time, event=event, entry=entry, subgroup=by)
        cohort = estimation.cohort_of(inference, time, event, entry, cause, censoring)
        return Survival(cohort) if by is None else SurvivalBySubgroup(cohort, inference.study.subgroups_by(by))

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
        fpc: Any = None,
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
        options = Options(estimator=estimator, strata=strata, fpc=fpc, level=level, seed=seed)
        if draws is not None:
            options |= Options(se="bootstrap", draws=draws)
        elif self.internals.replicates and any(each is not None for each in (cluster, strata, fpc)):
            options |= Options(se="corrected")  # there is no se= here, so a design that is named takes their place
        inference = self._inference(cluster, options, Options, outcome=outcome)
        question = estimation.main_question(inference.study, outcome, contrast, scale)
        return estimation.sensitivity_table(inference, question, gamma, solver)

    def _inference(
        self, cluster: Any, options: Mapping[str, Any], kind: Any, where: Any = None, **columns: Any
    ) -> Inference:
        """How to estimate, from options of some `kind`. The estimate's own `columns` are checked to exist."""
        check_options(options, kind)
        self._check_labels(
            **columns, where=where, cluster=cluster, strata=options.get("strata"), fpc=options.get("fpc")
        )
        run = self.internals
        return replace(run.inference(cluster=cluster, **options), domain=run.study.domain(where))

    def _check_population(self, what: str) -> None:
        run = self.internals
        estimation.check_population(run.study, run.weighting, run.request.sample_weights is not None, what)

    def _check_labels(self, **given: Any) -> None:
        """A label that is not found may be that of a column which the user added after the fit."""
        try:
            for role, label in given.items():
                if np.isscalar(label) and not has_column(self.internals.study.frame, label):
                    column(self.internals.study.frame, label, role)
        except NoSuchColumn as error:
            hint = "A Fit keeps the data as it was: pass a column that was added since as a Series."
            raise NoSuchColumn(f"{error} {hint}") from None
