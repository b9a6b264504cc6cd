"""What a method hands on to the estimators: weights, and how they depend on the sample (see `influence/`)."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from balancing.data import Study, overridable
from balancing.data.alignment import aligned
from balancing.data.row_functions import RowValue, SamplingWeight
from balancing.errors import DataError, listing
from balancing.modelling.influence.derivative import Influence
from balancing.modelling.influence.sandwich import Sandwich
from balancing.support.arrays import Array, effective_size, gram, padded
from balancing.support.memory import totals
from balancing.support.options import check_choice
from balancing.support.rows import Ends, additive
from balancing.support.symmetric import solve_symmetric


@dataclass(frozen=True)
class Estimated:
    """Values on some rows of a study, such as an arm's weights or an outcome model's predictions.

    Attributes:
        rows: The rows, such as `arm.index`.
        values: One for each of them.
        influence: Given u, the derivative of `u @ values` in the logarithm of the sampling weight of each row of
            the study. None if it is not known.
        design: For predictions, the features that were fitted, with an intercept. Their leverage corrects the
            standard error.
        choice_error: Given u, the standard error of `u @ values` from a choice that `influence` takes as given, such
            as that of a model's terms.
        rule: For weights, it finds the function of a row to which they are proportional. None if there is none.
    """

    rows: slice
    values: Array
    influence: Influence | None = None
    design: Array | None = None
    choice_error: Callable[[Array], float] | None = None
    rule: Callable[[], RowValue] | None = None

    def mean(self, y: Array) -> tuple[float, Array]:
        """As weights: the weighted mean of y, and its derivative in each weight."""
        own = y[self.rows]
        weighted, total, ends = _weighted_sum(self.values, own)
        # Round-off in a constant's mean would pass for an effect without noise.
        mean = ends.low if ends.low == ends.high else weighted / total
        return float(mean), (own - mean) / total

    def within(self, subgroup: Array | None) -> "Estimated":
        """As weights: those of a subgroup, which a mask of the study's rows gives, and 0 for the others."""
        return self if subgroup is None else Estimated(self.rows, self.values * subgroup[self.rows])

    def alone(self) -> "Estimated":
        """Only what an estimate's value needs."""
        return Estimated(self.rows, self.values)

    @cached_property
    def effective_size(self) -> float:
        """As weights: Kish's effective sample size."""
        return effective_size(self.values)

    def term_means(self, study: Study) -> Array:
        """As weights: each term's weighted mean."""
        return totals(self.values, study.lean_X[self.rows]) / self.values.sum()


@additive
def _weighted_sum(p: Array, y: Array) -> tuple[float, float, Ends]:
    """Σ p y and Σ p. Also the ends of the y that have weight, or infinite ones if they plainly differ."""
    weighted, total = float(p @ y), p.sum()
    may_be_constant = abs(weighted - total * y[p.argmax()]) <= 1e-12 * abs(weighted)
    return weighted, total, Ends.of(y[p != 0]) if may_be_constant else Ends(-np.inf, np.inf)


@dataclass(frozen=True, kw_only=True)
class OverlapWeights(Estimated):
    """The weights of the overlap population. The one value of `share` is its size over the sample's: the mean tilt."""

    share: Estimated


def checked_weights(weights: Any, study: Study) -> dict[Hashable, Array]:
    """Each reweighted arm's weights as an array, or an error that names what is wrong with them."""
    if not isinstance(weights, Mapping) or set(weights) != set(study.reweighted):
        found = f"them for {listing(weights) or 'none'}" if isinstance(weights, Mapping) else type(weights).__name__
        raise DataError(f"A method must give weights for exactly the arms {listing(study.reweighted)}, not {found}.")
    checked = {}
    for arm in study.reweighted:
        what = f"The weights of arm {arm!r}"
        if weights[arm] is None:
            raise DataError(f"{what} are None. Solve a problem in arm.w before you return its value.")
        checked[arm] = w = aligned(study, weights[arm], what, study.arms[arm])
        if w.ndim > 1:
            raise DataError(f"{what} have the shape {w.shape}, but must be one number for each row.")
        total = w.sum()
        if not 0 < total < np.inf:
            raise DataError(f"{what} sum to {total:.3g}. They must be finite, with a positive sum.")
    return checked


def known_weights(rows: slice, p: Array, size: int, scaled_by: Estimated | None = None) -> Estimated:
    """Weights that depend only on their own rows' sampling weights, and on a total: by default their own."""
    total_rows, shares = (rows, p) if scaled_by is None else (scaled_by.rows, scaled_by.values)

    def influence(u: Array) -> Array:
        result = padded(p * u, rows, size)
        result[total_rows] -= shares * (p @ u)
        return result

    return Estimated(rows, p, influence, rule=SamplingWeight)


@overridable
def target_weights(study: Study) -> Estimated:
    """The weights of the target's rows, where the method gives them none."""
    return known_weights(study.target_rows, study.shares(study.target_rows), study.size)


def regression_predictions(
    design: Array, rows: slice, s: Array, y: Array, values: Array | None = None, ridge: Array | float = 0.0
) -> Estimated:
    """Least squares on some rows, predicted for all. A penalised fit passes its own `values`."""
    information = gram(design[rows], s) + ridge
    # The mean is taken out first, so that a large one costs no digits.
    centre = s @ y[rows] / s.sum()
    if values is None:
        values = centre + design @ solve_symmetric(information, (s * (y[rows] - centre)) @ design[rows])
    scores = s * (y - values)[rows]

    def influence(u: Array) -> Array:
        sandwich = Sandwich.of(design[rows], scores, information)
        return padded(sandwich.influence(u @ design), rows, len(design))

    return Estimated(slice(None), values, influence, design)


@dataclass(frozen=True)
class OutcomeModel:
    """A method's own predictions of the outcome, which the augmented estimator then uses by default.

    Attributes:
        outcome: What they predict: `task.y`.
        predictions: For each reweighted arm, its predicted outcome in all rows of the study.
        normalise: Whether the weights on the residuals are scaled to sum to 1.
    """

    outcome: Array
    predictions: Mapping[Hashable, Estimated]
    normalise: bool = True


@dataclass(frozen=True)
class Weighting:
    """A method's result.

    Attributes:
        arms: The weights of each reweighted arm. They sum to 1, or for inverse probabilities to about 1: their sum
            over the target's size.
        target: The weights of the target's rows, if the method estimates them or leaves some rows out.
        outcome_model: The method's own predictions, if it has any.
        model: What `Fit.model` shows. A value may be a function, which is called when the value is asked for.
        fallback_se: The default standard error where an influence is unknown: "bootstrap" or "fixed".
        can_bootstrap: False for weights that jump with the data, as matches do.
        notes: Sentences for the summary.
        scope: Whom an estimate is for, if that is only a part of the estimand's target.
        folds: Each row's fold, if the weights are inverse probabilities from a cross-fitted model. Beside a
            cross-fitted outcome model they count as known.
        counts: What each row of the study adds to its arm's total weight, where a regression or a hazard ratio pools
            the arms. By default, its sampling weight.
    """

    arms: Mapping[Hashable, Estimated]
    target: Estimated | None = None
    outcome_model: OutcomeModel | None = None
    model: Mapping[str, Any] = field(default_factory=dict)
    fallback_se: str = "bootstrap"
    can_bootstrap: bool = True
    notes: tuple[str, ...] = ()
    scope: str = ""
    duals: Mapping[Hashable, Array] = field(default_factory=dict)  # the library reads them from the solved problems
    folds: Array | None = None
    counts: Array | None = None

    def __post_init__(self) -> None:
        check_choice("fallback_se", self.fallback_se, ("bootstrap", "fixed"))
        if isinstance(self.notes, str):
            object.__setattr__(self, "notes", (self.notes,))

    @property
    def ess(self) -> float:
        """The effective size of the reweighted arms together."""
        return sum(p.effective_size for p in self.arms.values())

    def values_alone(self) -> "Weighting":
        """Only what an estimate's value needs. The derivatives and the model hold on to the whole study."""

        def plain(found: Mapping[Hashable, Estimated]) -> dict[Hashable, Estimated]:
            return {arm: each.alone() for arm, each in found.items()}

        target, model = self.target, self.outcome_model
        model = model and replace(model, predictions=plain(model.predictions))
        return Weighting(plain(self.arms), target and target.alone(), model, counts=self.counts)

    def sizes(self, study: Study) -> dict[Hashable, float]:
        """The effective size of each arm that has outcomes."""
        return {arm: self.of(study, arm).effective_size for arm in study.observed}

    def of_target(self, study: Study) -> Estimated:
        return self.target or target_weights(study)

    def of(self, study: Study, arm: Hashable) -> Estimated:
        """The weights of any arm that has outcomes."""
        return self.arms[arm] if arm in self.arms else self.of_target(study)

    def with_mean_one(self, study: Study) -> Array:
        """Each row's weight, with mean 1 in its arm. Rows in no arm have 0."""
        weights = study.zeros()
        for arm, rows in study.arms.items():
            p = self.of(study, arm).values
            weights[rows] = p / p.mean() if np.ptp(p) else 1  # equal weights come out as exactly 1
        return weights

    def pooled(self, study: Study) -> Array:
        """Each row's weight beside those of the other arms. Rows in no arm have 0."""
        counts = study.base() if self.counts is None else self.counts
        return self.with_totals(study, {arm: counts[rows].sum() for arm, rows in study.arms.items()})

    def with_totals(self, study: Study, totals: Mapping[Hashable, float]) -> Array:
        """Each row's weight, scaled so that its arm has the total that is given. Rows in no arm have 0."""
        weights = study.zeros()
        for arm, rows in study.arms.items():
            p = self.of(study, arm).values
            weights[rows] = p * (totals[arm] / p.sum())
        return weights


@dataclass(frozen=True, eq=False)
class WeightedStudy:
    """A study with its weights: all that plots need of a Fit."""

    study: Study
    weighting: Weighting


class FittedPart(NamedTuple):
    """Some `rows` of a study that one run of the method has weighted: all of them, or one `subgroup`."""

    subgroup: tuple[Hashable, ...]
    rows: slice | Array
    study: Study
    weighting: Weighting


@overridable
def fitted_parts(study: Study, weighting: Weighting) -> list[FittedPart]:
    """The parts that have a rule for new rows each. A design whose weights have none raises `NoRule`."""
    return [FittedPart((), slice(None), study, weighting)]


def by_arm(series: Mapping[Hashable, pd.Series]) -> pd.Series | pd.DataFrame:
    """For `Fit.model`: one Series if there is one, and otherwise a DataFrame with a column for each arm."""
    first, *others = series.values()
    if not others:
        return first
    return pd.concat([first, *others], axis=1).set_axis(list(series), axis=1)


class Model(Mapping[str, Any]):
    """What only one method has. Read it as `model.rank` or as `model["rank"]`."""

    def __init__(self, entries: Mapping[str, Any], shown: Callable[[Any], Any] | None = None):
        """Each value passes through `shown` on its way out."""
        self._entries, self._shown = dict(entries), shown

    def __getitem__(self, name: str) -> Any:
        entry = self._entries[name]
        value = entry() if callable(entry) else entry  # long Series are built when asked for
        value = self._shown(value) if self._shown else value
        return value.copy() if hasattr(value, "copy") else value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._entries:
            raise AttributeError(f"This method's model has no {name!r}. It has: {', '.join(self) or 'nothing'}.")
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"Model({', '.join(self)})"
