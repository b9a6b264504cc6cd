"""The Fit of a Dask DataFrame."""

from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import pandas as pd

from balancing.errors import refuse_spread
from balancing.estimation import Estimate, Settings
from balancing.estimation.question import SCALES, arms_of, mean_arm
from balancing.fit import Fit
from balancing.partitions import effects
from balancing.partitions.cluster import progress
from balancing.partitions.request import SpreadRun
from balancing.partitions.table import balance_table
from balancing.support.options import check_choice


def _refused(name: str) -> Callable[..., Any]:
    def refuse(*arguments: Any, **options: Any) -> NoReturn:
        raise refuse_spread(name, "It has weights, ess, solves, model, balance_table(), effect(), mean() and refit().")

    return refuse


class SpreadFit(Fit):
    """Its `weights` are a Dask Series. What needs all the rows in one process is refused."""

    internals: SpreadRun  # type: ignore[assignment]

    def __init__(self, run: SpreadRun):
        vars(self).update(internals=run)

    @property
    def weights(self) -> Any:
        """The final weights, as a lazy Dask Series with the input's partitions and index."""
        weighed = self.internals.weighed
        return weighed.spread.series(weighed.weigher.with_mean_one, "weight", 0.0)

    def balance_table(self, covariates: Any = None, *, missing: str | None = None) -> pd.DataFrame:
        """As for a fit in memory, for the terms that were fitted."""
        if covariates is not None or missing is not None:
            raise refuse_spread("A balance table with covariates= or missing=")
        with progress():
            return balance_table(self.internals.weighed)

    def effect(self, outcome: Any, *, contrast: Any = None, scale: str = "difference", **options: Any) -> Estimate:
        """As for a fit in memory, with the weighted estimator. The outcome is a column label or a Dask Series."""
        arms = arms_of(self.internals.study, contrast)
        check_choice("scale", scale, SCALES)
        self.internals.study.check_outcome(outcome if isinstance(outcome, str | int | tuple) else None)
        return self._estimate(outcome, arms, scale, Settings(**options))

    def mean(self, outcome: Any, arm: Hashable | None = None, **options: Any) -> Estimate:
        """As `effect`, for the target's mean outcome under one arm."""
        return self._estimate(outcome, (mean_arm(self.internals.study, arm),), "mean", Settings(**options))

    def _estimate(self, outcome: Any, arms: tuple[Hashable, ...], scale: str, settings: Settings) -> Estimate:
        effects.check_settings(settings)
        with progress():
            return effects.estimate(self.internals.weighed, outcome, arms, scale, settings)

    def refit(self, **changes: Any) -> "SpreadFit":
        """A new Fit with some arguments changed. It shares the workers' blocks if the study is the same."""
        return SpreadFit(self.internals.again(changes))

    problems = property(_refused("fit.problems"))
    duals = property(_refused("fit.duals"))
    formulation = _refused("fit.formulation()")
    report = _refused("fit.report()")
    diagnostics = _refused("fit.diagnostics()")
    effects = _refused("fit.effects()")
    regress = _refused("fit.regress()")
    curve = _refused("fit.curve()")
    survival = _refused("fit.survival()")
    sensitivity = _refused("fit.sensitivity()")
    path = _refused("fit.path()")
    __getstate__ = _refused("A pickled Fit")
