"""One number with its uncertainty: the result of `Fit.effect`, `Fit.mean` and their like."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from typing import Any

import pandas as pd

from balancing.errors import DataError, counted
from balancing.estimation.intervals import LEAST_P_VALUE
from balancing.estimation.sources import Sources
from balancing.support.display import Summarised, Summary

RATIOS = {"ratio": "risk ratio", "odds_ratio": "odds ratio", "hazard_ratio": "hazard ratio"}
LEVELS = "mean", "total", "quantile"  # the scales of one arm, on which 0 is no natural hypothesis
IN_ATTRS = "estimand", "outcome", "scope", "estimator", "scale", "level", "se_method", "se_reason", "failed_draws"
ESTIMATE_COLUMNS = ["estimate", "se", "ci_low", "ci_high"]


@dataclass(frozen=True, repr=False)
class Estimate(Summarised):
    """An estimate with its uncertainty. Print it for a summary.

    Attributes:
        estimate: The effect or the mean.
        se: Its standard error, which for a ratio is on the ratio's own scale. It is NaN under `se="none"`, and where
            the data cannot show the noise, which a warning then explains.
        ci: The lower and upper ends of the confidence interval. A ratio's interval is formed on the log scale. The mean
            of a 0/1 outcome gets Korn and Graubard's interval, which stays between 0 and 1.
        p_value: The two-sided p-value, against no effect or a mean of 0.
        estimator: The estimator that was used, such as "weighted". For an effect or a mean it is "adjusted" if the
            default had something to adjust for.
        se_method: The kind of standard error that was used, such as "corrected".
        estimand: The name of the estimand, such as "ATT".
        outcome: The outcome's name.
        arms: The arm of a mean, or the two arms of an effect, which is the first against the second.
        scale: "difference", "ratio", "odds_ratio", "hazard_ratio", "mean", "total", "quantile", for a dose "slope", or
            after `combine` "combination".
        level: The interval's confidence level, such as 0.95.
        clusters: The number of clusters, or None without `cluster=`.
        draws: The number of resamples, or 0 if the error comes from a formula.
        failed_draws: How many of those draws gave no estimate, and were left out.
        max_asmd: The largest absolute standardised mean difference of any term after weighting. It is between the two
            arms, or for a mean between the arm and the target. Under `target=`, that always counts too. For a dose it
            is the largest absolute correlation.
        min_ess: The smallest effective sample size among `arms`.
        scope: Whom the estimate is for, if that is only a part of the estimand's target. Otherwise "".
        se_reason: A sentence that says what the standard error rests on, or why `se="auto"` could use no formula.
        df: The degrees of freedom of the interval's t distribution. They are infinite for a normal interval.
        strata: The number of strata, or None if there are not several.
        outcome_model: The learner and its number of folds, under `outcome_model=`. Otherwise "".
        is_share: Whether it is the mean of a 0/1 outcome, with Korn and Graubard's interval.
        weights_alone: The estimate without any adjustment, as `estimator="weighted"` gives it.
        adjusted_for: Words for what the default estimator adjusted for, or "" if the weights left nothing.
        events: For a time to an event, how many of the arms' rows with weight had it, at any time. Otherwise None.
        censored: Likewise, how many were censored.
        competing: Likewise, how many had a competing event.
        censoring: Words for the censoring weights, or "" if there were none.
        population: Facts that tell its treatment and its target from others, by name. `pool` compares them.
        dominant_row: Words for any row that holds over a quarter of the variance, or "".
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
    max_asmd: float | None = field(default=None, compare=False)
    min_ess: float | None = field(default=None, compare=False)
    scope: str = field(default="", compare=False)
    se_reason: str = field(default="", compare=False)
    df: float = field(default=math.inf, compare=False)
    strata: int | None = field(default=None, compare=False)
    outcome_model: str = field(default="", compare=False)
    is_share: bool = field(default=False, compare=False)
    weights_alone: float = field(default=math.nan, compare=False)
    adjusted_for: str = field(default="", compare=False)
    events: int | None = field(default=None, compare=False)
    censored: int | None = field(default=None, compare=False)
    competing: int | None = field(default=None, compare=False)
    censoring: str = field(default="", compare=False)
    population: Mapping[str, Hashable] = field(default_factory=dict, compare=False)
    dominant_row: str = field(default="", compare=False)
    _sources: InitVar[Sources | None] = None  # replace() keeps it, but as it is no field, asdict() stays plain

    def __post_init__(self, _sources: Sources | None) -> None:
        vars(self).update(_sources=_sources)

    @property
    def internals(self) -> Sources | None:
        """What `combine` reads. It is no part of the public interface."""
        return vars(self)["_sources"]

    @property
    def influence(self) -> pd.Series | None:
        """Each row's influence on the estimate, with the data's index. Rows that are left out have 0.

        Its squares sum to the linearized variance of independent rows, but for any noise of an outside target. It is
        None where there is no standard error, where no formula gives the influence, and after `pool`.
        """
        return self.internals.influence_by_row() if self.internals else None

    def _summary(self) -> Summary:
        # The standard error sets the digits. That of a share of 0 or 1 is mere round-off, so its interval does.
        width = self.ci[1] - self.ci[0] if self.scale in LEVELS else 0
        reference = width if self.se < 1e-6 * width else self.se if self.se > 0 else abs(self.estimate)
        digits = max(2, 2 - math.floor(math.log10(reference))) if 0 < reference < math.inf else 2
        number = (f"{{:,.{digits}f}}" if digits <= 8 else "{:.4g}").format
        kind = "slope" if self.scale == "slope" else RATIOS.get(self.scale)
        name = f"{self.estimand} {kind}" if kind else self.estimand
        heading, arms = [f"{name} {number(self.estimate)}"], " against ".join(map(repr, self.arms))
        what = "for each unit of the dose" if self.scale == "slope" else f"{self.scale.replace('_', ' ')} of arm {arms}"
        lines = [
            ("Outcome", f"{self.outcome}, {what}" if self.arms else str(self.outcome)),
            ("Estimator", f"{self.estimator}, by {self.outcome_model}" if self.outcome_model else self.estimator),
        ]
        if self.events is not None:
            competing = f", {self.competing:,} with a competing one" if self.competing else ""
            lines.insert(1, ("Rows", f"{self.events:,} with the event{competing}, {self.censored:,} censored"))
        lines += [("Censoring", self.censoring)] if self.censoring else []
        if not math.isnan(self.weights_alone) and number(self.weights_alone) != number(self.estimate):
            lines += [("Adjusted for", self.adjusted_for)] if self.adjusted_for else []
            lines.append(("Weights alone", number(self.weights_alone)))
        if self.se_method != "none":
            heading.append("SE unknown" if math.isnan(self.se) else f"SE {number(self.se)}")
            lines.append(("Standard error", ", ".join(self._se_details())))
            lines += [("Why", self.se_reason)] if self.se_reason else []
            if not math.isnan(self.se):
                test = (
                    ""
                    if self.scale in LEVELS
                    else f", p {'<' if self.p_value == LEAST_P_VALUE else '='} {self.p_value:.3g}"
                )
                lines.insert(0, (f"{100 * self.level:g}% interval", " to ".join(map(number, self.ci)) + test))
        lines += [("Beware", self.dominant_row)] if self.dominant_row else []
        heading += [f"for {self.scope}"] if self.scope else []
        worst = "Worst |correlation|" if self.scale == "slope" else "Worst |SMD|"
        lines += [] if self.max_asmd is None else [(worst, f"{self.max_asmd:.4f}")]
        lines += [] if self.min_ess is None else [("Smallest ESS", f"{self.min_ess:,.1f}")]
        return Summary(", ".join(heading), lines)

    def _se_details(self) -> Iterator[str]:
        yield self.se_method
        if self.clusters:
            yield counted(self.clusters, "cluster")
        if self.strata:
            yield f"{self.strata:,} strata"
        if self.se_method in ("corrected", "pooled", "jackknife", "replicates") and self.df < math.inf:
            yield f"{self.df:,.1f} degrees of freedom"
        if self.draws:
            yield f"{counted(self.draws, 'draw')}, {self.failed_draws:,} failed"


def traced(sources: Sources | None) -> dict[str, Any]:
    """The fields of an Estimate that its sources of error give."""
    return {"_sources": sources, "dominant_row": sources.dominant_row() if sources else ""}


def estimate_cells(estimate: Estimate) -> dict[str, float]:
    return dict(zip(ESTIMATE_COLUMNS, (estimate.estimate, estimate.se, *estimate.ci), strict=True))


def as_table(estimates: Sequence[Estimate], index: pd.Index) -> pd.DataFrame:
    """A table with a row for each estimate. Its `attrs` has what the rows share, as the first estimate gives it.

    It also has what `from_table` needs, as plain values, since pandas writes `attrs` to Parquet as JSON.
    """
    table = pd.DataFrame([estimate_cells(each) | {"p_value": each.p_value} for each in estimates], index)
    table.attrs = {name: getattr(estimates[0], name) for name in IN_ATTRS}
    table.attrs["adjusted_for"] = "; ".join(dict.fromkeys(each.adjusted_for for each in estimates if each.adjusted_for))
    facts = {"arms": estimates[0].arms, "rows' names": tuple(index.names), **estimates[0].population}
    table.attrs["population"] = {name: str(fact) for name, fact in facts.items()}
    # Six digits are plenty, and leave out the round-off in which equal fits differ.
    table.attrs["by_row"] = {
        str(label): [float(f"{each.df:.6g}"), float(f"{each.min_ess:.6g}") if each.is_share else None]
        for label, each in zip(index, estimates, strict=True)
    }
    return table


def from_table(table: pd.DataFrame) -> list[Estimate]:
    """The reverse of `as_table`, as far as `pool` needs it."""
    by_row, estimates = table.attrs.get("by_row", {}), []
    if not ({"estimate", "se"} <= set(table.columns) and all(str(label) in by_row for label in table.index)):
        raise DataError(
            "pool() takes tables as fit.effects(), fit.regress() and fit.curve() give them, with their index and their "
            "attrs. This one is of another kind, or has lost those."
        )
    shared = {name: table.attrs[name] for name in (*IN_ATTRS, "adjusted_for", "population")}
    for label, value, se in zip(table.index, table["estimate"], table["se"], strict=True):
        df, ess = by_row[str(label)]
        unknown = (math.nan, math.nan), math.nan
        estimates.append(Estimate(value, se, *unknown, arms=(), df=df, min_ess=ess, is_share=ess is not None, **shared))
    return estimates
