"""The result of `Fit.effect` and `Fit.mean`."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

from balancing.display import Summary


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimate with its uncertainty.

    Attributes:
        estimate: The effect or the mean.
        se: Its standard error; NaN under `se="none"`. For a ratio it is on the ratio's own scale.
        ci: The confidence interval. A ratio's is formed on the log scale.
        p_value: Two-sided, against no effect or a mean of 0.
        estimator: The estimator that was used.
        se_method: The standard error that was used.
        estimand: Such as "ATT".
        outcome: The outcome's name.
        arms: The arm of a mean, or the two arms of a contrast.
        scale: "difference", "ratio", "odds_ratio" or "mean".
        level: The interval's confidence.
        clusters: The number of clusters, if there are any.
        draws: The number of bootstrap draws.
        failed_draws: How many of them had no weights, and were left out.
    """

    estimate: float
    se: float
    ci: tuple[float, float]
    p_value: float
    estimator: str
    se_method: str
    estimand: str
    outcome: Hashable
    arms: tuple[Hashable, ...]
    scale: str
    level: float
    clusters: int | None = None
    draws: int = 0
    failed_draws: int = 0

    def _summary(self) -> Summary:
        reference = self.se if self.se > 0 else abs(self.estimate)
        digits = max(2, 2 - math.floor(math.log10(reference))) if 0 < reference < math.inf else 2
        number = (f"{{:,.{digits}f}}" if digits <= 8 else "{:.4g}").format
        arms = " against ".join(map(repr, self.arms))
        lines = [
            ("Outcome", f"{self.outcome}, {self.scale.replace('_', ' ')} of arm {arms}"),
            ("Estimator", self.estimator),
        ]
        if self.se_method == "none":
            return Summary(f"{self.estimand} {number(self.estimate)}", lines)
        how = [self.se_method]
        how += [f"{self.clusters:,} clusters"] if self.clusters else []
        how += [f"{self.draws:,} draws, {self.failed_draws:,} failed"] if self.draws else []
        interval = f"{number(self.ci[0])} to {number(self.ci[1])}, p = {self.p_value:.3g}"
        lines = [(f"{100 * self.level:g}% interval", interval), *lines, ("Standard error", ", ".join(how))]
        return Summary(f"{self.estimand} {number(self.estimate)}, SE {number(self.se)}", lines)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
